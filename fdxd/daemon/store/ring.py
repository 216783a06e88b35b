"""The files of the recording: NAME.mcap, then NAME.1.mcap and so on, of which the oldest are deleted."""

import re
from contextlib import closing, suppress
from pathlib import Path

from fdxd.model.errors import InputError
from fdxd.wire.recording import RecordingFile, delete_unless_open, is_recording


class Ring:
    """A NAME.mcap from before this run is never touched, and nor is a file that is being played."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._path = path  # NAME.mcap
        self._limit_bytes = limit_bytes  # for all the files together
        self._first_is_ours = False  # this run made NAME.mcap, and so may delete it

    def files(self) -> list[Path]:
        """List those that it may delete, the oldest first."""
        numbered = self._numbered_files()
        files = [self._path] * self._first_is_ours + [numbered[number] for number in sorted(numbered)]
        return [file for file in files if file.is_file() and is_recording(file)]

    def next_path(self, room_bytes: int) -> Path:
        """Name a new file, and delete the oldest until there is so much room for it."""
        path = self._path
        path.parent.mkdir(parents=True, exist_ok=True)
        numbered = self._numbered_files()
        if not numbered and not path.exists() and not path.is_symlink():
            self._first_is_ours = True
            return path
        sizes_bytes = {file: file.stat().st_size for file in self.files()}
        for file in list(sizes_bytes):
            if sum(sizes_bytes.values()) + room_bytes > self._limit_bytes:
                delete_unless_open(file)
                del sizes_bytes[file]  # one that stays for a while must not cost a newer one its place
        return path.with_stem(f"{path.stem}.{max(numbered, default=0) + 1}")

    def start_ns(self) -> int | None:
        """Find when the oldest file that can be read begins."""
        for path in self.files():
            with suppress(InputError), closing(RecordingFile(path)) as file:
                if file.start_ns:
                    return file.start_ns
        return None

    def _numbered_files(self) -> dict[int, Path]:
        path = self._path
        pattern = re.compile(rf"{re.escape(path.stem)}\.([1-9]\d{{0,6}}){re.escape(path.suffix)}")
        numbered = {}
        for file in path.parent.iterdir() if path.parent.is_dir() else ():
            found = pattern.fullmatch(file.name)
            if found:
                numbered[int(found[1])] = file
        return numbered
