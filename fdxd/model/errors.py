"""The exceptions for wrong input and for a failed mode, and checks that raise the first."""

import math
import os
import re
import shlex
import sys
from importlib import import_module
from typing import Any, get_args, get_type_hints

import msgspec

from fdxd.model.plain import plain


class InputError(ValueError):
    """Bad input. The message names the file, array or key, and the cause."""


class ModeFault(RuntimeError):
    """A mode raised an exception, or proposed something that is not a number."""


def require_within(key: str, value: float, low: float, high: float = math.inf) -> None:
    """NaN and infinity never pass."""
    if not (low <= value <= high and abs(value) != math.inf):
        expected = f"{low:g} or more, and finite" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{key} must be {expected}, not {value}")


def convert[T](table: Any, kind: type[T], name: str) -> T:
    """A table from TOML or a message as a struct. An error names the key as `name.key`."""
    try:
        return msgspec.convert(plain(table), kind)
    except (msgspec.ValidationError, OverflowError) as error:
        cause, _, where = str(error).partition(" - at `$")
        if unknown := re.fullmatch("Object contains unknown field `(.*)`", cause, re.DOTALL):
            known = ", ".join(getattr(kind, "__struct_fields__", ())) or "none"
            raise InputError(f"unknown key {name}.{unknown[1][:60]}; the keys are: {known}") from None
        if choices := cause.startswith("Invalid enum") and get_args(
            get_type_hints(kind).get(where.strip(".`"))
        ):
            cause = f"{cause[:80]}; it can be {', '.join(map(str, choices))}"
        raise InputError(f"{name}{where.rstrip('`')}: {cause[:300]}") from None


def import_extra(module: str, extra: str) -> Any:
    """Import a module that needs one of fdxd's extras."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        # A bare `pip` would be the system's, and the service has a Python of its own.
        who = "" if os.access(sys.prefix, os.W_OK) else ", as root,"
        command = f"{shlex.quote(sys.executable)} -m pip install 'fdxd[{extra}]'"
        raise InputError(f"this needs {error.name}; install it{who} with: {command}") from None
