"""Recordings: updates in an MCAP file, each a msgpack list of its frames."""

import io
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgpack
from mcap.exceptions import EndOfFile
from mcap.records import Channel, Header, Message
from mcap.stream_reader import StreamReader
from mcap.writer import CompressionType, IndexType, Writer

from fdxd.model.errors import InputError
from fdxd.wire.codec import Frames
from fdxd.wire.update import Update

FORMAT_VERSION = 1
MAGIC = b"\x89MCAP0\r\n"
_PROFILE = "fdxd-recording-"  # and the format version, in the file's header record
_TOPIC = "update"
_BLOCK_BYTES = 2**16


class RecordingWriter:
    """Creates a file, never over one that exists. Each update is a chunk with a CRC of its own."""

    def __init__(self, path: Path) -> None:
        self.path, self._file, self._count = path, path.open("xb"), 0
        self._writer = Writer(
            self._file,
            chunk_size=1,
            compression=CompressionType.NONE,
            index_types=IndexType.NONE,  # an index would grow in memory for as long as the file is open
            enable_crcs=True,
        )

    def write(self, time_ns: int, frames: Frames) -> None:
        """`frames` are those after the topic."""
        if not self._count:
            self._writer.start(profile=f"{_PROFILE}{FORMAT_VERSION}", library="fdxd")
            self._channel = self._writer.register_channel(_TOPIC, "msgpack", schema_id=0)
        self._writer.add_message(self._channel, time_ns, msgpack.packb(list(frames)), time_ns)
        self._file.flush()
        self._count += 1

    def abandon(self) -> None:
        """After a failed write: the file stays as one that was cut off, unless it holds nothing."""
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            if not self._count:
                self.path.unlink()

    def close(self) -> None:
        with self._file:
            self._writer.finish()


class Recorded(NamedTuple):
    time_ns: int
    update: Update
    position: int  # bytes of the file read so far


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


class Recording:
    """Iterates over a file's updates, past any other topic. Then `cut_off` says whether it ended early."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_off = False

    def __iter__(self) -> Iterator[Recorded]:
        count, other_topics = 0, set()
        with _WrittenPart(self.path) as file:
            try:
                for record in StreamReader(file, validate_crcs=True, record_size_limit=2**32).records:
                    if isinstance(record, Header):
                        _require_readable(record.profile)
                    elif isinstance(record, Channel) and record.topic != _TOPIC:
                        other_topics.add(record.id)
                    elif isinstance(record, Message) and record.channel_id not in other_topics:
                        update = Update.from_frames(msgpack.unpackb(record.data))
                        count += 1
                        yield Recorded(record.log_time, update, file.tell())
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
            except OSError:
                raise
            except Exception as error:  # the reader has no one exception for bytes that make no sense
                if not isinstance(error, EndOfFile) and file.tell() < file.end:
                    place = f"after {count} updates, near byte {file.tell()}"
                    raise InputError(f"{self.path}: damaged {place}: {error}") from None
                self.cut_off = True
        if not count:
            raise InputError(f"{self.path}: the recording holds no whole update")


def _require_readable(profile: str) -> None:
    if not profile.startswith(_PROFILE):
        raise InputError("an MCAP file, but not a recording made by fdxd")
    if (version := profile.removeprefix(_PROFILE)) != str(FORMAT_VERSION):
        raise InputError(f"recording format {version[:20]} needs a newer fdxd")
