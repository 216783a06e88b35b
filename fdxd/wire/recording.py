"""One file of a recording: MCAP, with a topic for each kind of message. docs/protocol.md has the format."""

import fcntl
import io
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import msgspec
from mcap import records
from mcap.exceptions import EndOfFile
from mcap.stream_reader import StreamReader
from mcap.writer import CompressionType, IndexType, Writer

from fdxd.model.errors import InputError
from fdxd.wire.codec import Frames

FORMAT_VERSION = 2
MAGIC = b"\x89MCAP0\r\n"
_PROFILE = "fdxd-recording-"  # and the format version, in the file's header record
_METADATA = "fdxd"
_BLOCK_BYTES = 2**16

_ENCODINGS = {
    "update": "msgpack",
    "checkpoint": "npz",
    "settings": "msgpack",
    "event": "json",
    "summary": "json",
}


def _schema(**kinds: list[str]) -> dict[str, Any]:
    """Make a JSON schema from the names of each type. `numbers` is a list of them, which may hold nulls."""
    types = {"numbers": {"type": "array", "items": {"type": ["number", "null"]}}}
    properties = {name: types.get(kind, {"type": kind}) for kind, names in kinds.items() for name in names}
    return {"type": "object", "properties": properties}


_SCHEMAS = {
    "event": _schema(number=["id", "time", "line", "count", "last_time"], string=["kind", "text"]),
    "summary": _schema(
        number=["seq", "update_seq", "iteration", "weighted_rate_bps", "fair_rate_bps"],
        string=["run_id", "update_source", "mode", "transceiver", "status"],
        boolean=["restored", "settled", "modulo"],
        numbers=[
            key.format(way) for key in ("rate_{}_bps", "power_{}_w", "margin_{}_db") for way in ("up", "down")
        ],
    ),
}


class Part(msgspec.Struct, frozen=True):
    """Where a file belongs in its recording."""

    run_id: str = ""  # of the daemon; empty for format 1, and for a simulated recording
    number: int = 0  # of the file in that run, from 1
    follows_on: bool = False  # nothing is missing between the file before and this one
    has_checkpoint: bool = False  # which already holds any update before it


_ALONE = Part()


def packed_update(frames: Frames) -> bytes:
    """Make a message of the frames after an update's topic."""
    return bytes(msgpack.packb(list(frames)))


class RecordingWriter:
    """Creates a file, never over one that exists. Each message is a chunk with a CRC of its own."""

    def __init__(self, path: Path, part: Part = _ALONE) -> None:
        self.path = path
        self._part = part
        self._file = path.open("x+b")
        self._channels: dict[str, int] = {}  # by topic
        self._has_a_channel = False  # an update or a checkpoint has been written
        self._writer = Writer(
            self._file,
            chunk_size=1,
            compression=CompressionType.NONE,
            index_types=IndexType.NONE,  # an index would grow in memory for as long as the file is open
            enable_crcs=True,
        )

    def write(self, time_ns: int, topic: str, data: bytes) -> None:
        if not self._channels:
            self._writer.start(profile=f"{_PROFILE}{FORMAT_VERSION}", library="fdxd")
            self._writer.add_metadata(_METADATA, {"part": msgspec.json.encode(self._part).decode()})
        if topic not in self._channels:
            schema = json.dumps(_SCHEMAS[topic]).encode() if topic in _SCHEMAS else None
            schema_id = self._writer.register_schema(f"fdxd.{topic}", "jsonschema", schema) if schema else 0
            self._channels[topic] = self._writer.register_channel(topic, _ENCODINGS[topic], schema_id)
        self._writer.add_message(self._channels[topic], time_ns, data, time_ns)
        self._file.flush()
        self._has_a_channel |= topic in ("update", "checkpoint")

    def restore_if_deleted(self) -> bool:
        """Make the file again if its name is gone, with all that it held. Returns whether it was."""
        if self.path.exists():
            return False
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("x+b") as again:
            self._file.seek(0)
            shutil.copyfileobj(self._file, again)
            again.flush()
            os.dup2(again.fileno(), self._file.fileno(), inheritable=False)
        return True

    def abandon(self) -> None:
        """After a failed write: the file stays as one that was cut off, unless it holds nothing to play."""
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            if not self._has_a_channel:
                self.path.unlink()

    def close(self) -> None:
        with self._file:
            self._writer.finish()


class Message(NamedTuple):
    time_ns: int  # Unix time
    topic: str
    data: bytes


def is_recording(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


class _WrittenPart(io.BufferedReader):
    """A file that ends where only zeros follow: a power cut can leave those in place of the last writes.

    A read that begins before them is whole, since an update may end in zeros of its own. Its CRC decides.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self.end = self.seek(0, io.SEEK_END)
        while self.end:
            start = self.seek(max(self.end - _BLOCK_BYTES, 0))
            self.end = start + len(super().read(self.end - start).rstrip(b"\0"))
            if self.end > start:
                break
        self.seek(0)

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size) if self.tell() < self.end else b""


class RecordingFile:
    """An open file. Until it is closed, no daemon deletes it to make room."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version = FORMAT_VERSION
        self.part = _ALONE
        self.cut_off = False  # known once `messages` has ended
        self._file = _WrittenPart(path)
        try:
            with suppress(OSError):  # some file systems have no locks
                fcntl.flock(self._file, fcntl.LOCK_SH)
            first = next(self.messages(), None)
        except BaseException:
            self.close()
            raise
        self.start_ns = first.time_ns if first else 0

    @property
    def size_bytes(self) -> int:
        return self._file.end

    @property
    def read_bytes(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        self._file.close()

    def messages(self) -> Iterator[Message]:
        """Read from the beginning, up to any cut, and past topics that are not fdxd's."""
        file = self._file
        topics: dict[int, str] = {}
        updates = 0
        file.seek(0)
        try:
            for record in StreamReader(file, validate_crcs=True, record_size_limit=2**32).records:
                if isinstance(record, records.Header):
                    self.version = _version_of(record.profile)
                elif isinstance(record, records.Metadata) and record.name == _METADATA:
                    self.part = msgspec.json.decode(record.metadata["part"], type=Part)
                elif isinstance(record, records.Channel):
                    topics[record.id] = record.topic
                elif isinstance(record, records.Message) and topics[record.channel_id] in _ENCODINGS:
                    updates += topics[record.channel_id] == "update"
                    yield Message(record.log_time, topics[record.channel_id], record.data)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except OSError:
            raise
        except Exception as error:  # the reader has no one exception for bytes that make no sense
            if not isinstance(error, EndOfFile) and file.tell() < file.end:
                place = f"after {updates} updates, near byte {file.tell()}"
                raise InputError(f"{self.path}: damaged {place}: {error}") from None
            self.cut_off = True


def delete_unless_open(path: Path) -> bool:
    """Delete a file, unless it is open as a `RecordingFile`. Returns whether it is gone."""
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # some file systems have no locks
        path.unlink()
    return True


def _version_of(profile: str) -> int:
    if not profile.startswith(_PROFILE):
        raise InputError("an MCAP file, but not a recording made by fdxd")
    version = profile.removeprefix(_PROFILE)
    if version not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(f"recording format {version[:20]} needs a newer fdxd")
    return int(version)
