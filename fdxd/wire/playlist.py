"""A recording's files in a row, as one stream of entries."""

import io
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, Self

import msgpack
import numpy as np

from fdxd.model.errors import InputError
from fdxd.model.folders import expand_home
from fdxd.wire.codec import Arrays, Header, decode
from fdxd.wire.recording import Message, RecordingFile, is_recording


class Entry(NamedTuple):
    """One thing that happened."""

    time_ns: int  # Unix time
    topic: str  # `update`, `settings`, `event` or `summary`
    header: Header  # as in the protocol
    arrays: Arrays  # an update's
    state: Arrays | None = None  # the arrays of a checkpoint, where this snapshot stands for one

    @property
    def time_s(self) -> float:
        return self.time_ns / 1e9


def _snapshot_of(time_ns: int, state: Arrays) -> Entry:
    progress = json.loads(state["record"].tobytes())["progress"]
    header = {
        "v": 1,
        "seq": progress["update_seq"],
        "snapshot": True,
        "source": progress["update_source"],
        "active": state["active"].tolist(),
    }
    if "training" in state:
        header["training"] = state["training"].tolist()
    arrays = {
        name.removeprefix("channel."): array for name, array in state.items() if name.startswith("channel.")
    }
    return Entry(time_ns, "update", header, arrays, state)


def _entry(message: Message) -> Entry:
    time_ns, topic, data = message
    if topic == "update":
        return Entry(time_ns, topic, *decode(msgpack.unpackb(data)))
    if topic == "checkpoint":
        with np.lib.npyio.NpzFile(io.BytesIO(data)) as state:
            return _snapshot_of(time_ns, dict(state))
    return Entry(time_ns, topic, dict(msgpack.unpackb(data) if topic == "settings" else json.loads(data)), {})


def _in_order(files: list[RecordingFile]) -> list[RecordingFile]:
    """Sort by time. The files of one run stay together, by their numbers, whatever the clock did."""

    def place(file: RecordingFile) -> tuple[int, str, int]:
        run_id = file.part.run_id
        of_its_run = [other for other in files if run_id and other.part.run_id == run_id] or [file]
        return min(other.start_ns for other in of_its_run), run_id, file.part.number

    return sorted(files, key=place)


def _break_between(before: RecordingFile, file: RecordingFile) -> str | None:
    """Say why a file does not simply go on from the one before it."""
    if not (before.part.run_id or file.part.run_id):
        return None  # nothing tells, and each begins with a snapshot
    if before.part.run_id != file.part.run_id:
        return f"{file.path} is from another run of the daemon than {before.path}"
    missing = file.part.number - before.part.number - 1
    if missing > 0:
        return f"{missing} {'file is' if missing == 1 else 'files are'} missing before {file.path}"
    if missing < 0:
        return f"{file.path} is a copy of {before.path}"
    if before.cut_off or not file.part.follows_on:
        return f"some updates were not recorded before {file.path}"
    return None


class Playlist:
    """Some files of recordings, in whatever order they are named. Use it in a `with` block.

    `notice` hears of each cut and each break between the files. None of those loses what the files hold.
    """

    def __init__(self, *paths: Path, notice: Callable[[str], None] = warnings.warn) -> None:
        self._notice = notice
        self._done_bytes = 0  # of the files before the one that is being read
        self._reading: RecordingFile | None = None
        with ExitStack() as stack:
            files = []
            for path in {path.resolve(): path for path in paths}.values():
                if not is_recording(path):
                    raise InputError(f"{path}: not a recording")
                files.append(stack.enter_context(closing(RecordingFile(path))))
            self.files = _in_order(files)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def share_read(self) -> float:
        read_bytes = self._done_bytes + (self._reading.read_bytes if self._reading else 0)
        return read_bytes / max(sum(file.size_bytes for file in self.files), 1)

    def messages(self) -> Iterator[Message]:
        """Yield what there is to play. A checkpoint is left out where the files before it lead there."""
        self._done_bytes = 0
        before = None
        has_channel = False
        for file in self.files:
            self._reading = file
            cause = _break_between(before, file) if before else None
            if cause:
                self._notice(f"{cause}; it goes on from its own beginning")
            needs_checkpoint = file.part.has_checkpoint and (cause is not None or not has_channel)
            for message in file.messages():
                is_left_out = message.topic == ("update" if needs_checkpoint else "checkpoint")
                needs_checkpoint &= message.topic != "checkpoint"
                if not is_left_out:
                    has_channel |= message.topic in ("update", "checkpoint")
                    yield message
            if file.cut_off:
                self._notice(f"{file.path} is cut off, or still being written; it is read as far as it goes")
            self._done_bytes += file.size_bytes
            before = file
        self._reading = None
        if not has_channel:
            named = ", ".join(str(file.path) for file in self.files)
            raise InputError(f"{named}: the recording holds no whole update")

    def entry(self, message: Message) -> Entry:
        """Decode the message that was last yielded."""
        try:
            return _entry(message)
        except Exception as error:  # each decoder raises its own
            assert self._reading is not None
            raise InputError(
                f"{self._reading.path}: a message on {message.topic} is damaged: {error}"
            ) from None

    def __iter__(self) -> Iterator[Entry]:
        return map(self.entry, self.messages())


def read_recording(*paths: Path | str) -> Iterator[Entry]:
    """Yield all that the files of a recording hold, in order. The first update is a snapshot.

    A cut or a break between the files is a warning, and damage raises `InputError`.
    """
    with Playlist(*(Path(expand_home(str(path))) for path in paths)) as playlist:
        yield from playlist
