"""CURVE keys."""

import os
from pathlib import Path
from typing import NamedTuple

import zmq
import zmq.auth
from zmq.utils import z85

from fdxd.model.errors import InputError


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes


def require_key(name: str, key: str) -> None:
    try:
        valid = len(key) == 40 and z85.encode(z85.decode(key)).decode() == key
    except Exception:  # the decoder raises whatever its tables and `struct` do
        valid = False
    if not valid:
        raise InputError(f"{name} must be a key of 40 characters, as `fdxd keygen` prints it")


def load_key_pair(name: str, path: str) -> KeyPair:
    try:
        secret = zmq.auth.load_certificate(path)[1]
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{name}: cannot read a key from {path}: {error}") from None
    if secret is None:
        raise InputError(f"{name}: {path} holds no secret key")
    require_key(f"{name}: the secret in {path}", secret.decode(errors="replace"))
    return KeyPair(zmq.curve_public(secret), secret)


def create_key_pair(path: Path) -> str:
    """Write a new ZeroMQ certificate that only its owner can read, and return the public key."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists, and a key is never overwritten") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(f'curve\n    public-key = "{public}"\n    secret-key = "{secret}"\n')
    return public
