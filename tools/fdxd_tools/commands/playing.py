"""What the commands that read recordings share."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource
from rich.progress import Progress

from fdxd.config import Config
from fdxd.wire.playlist import Entry, Playlist
from fdxd.wire.text import printable
from fdxd_tools.commands.options import notices

if TYPE_CHECKING:
    from fdxd_tools.playback import Playback


def notice(text: str) -> None:
    notices.print(printable(text), soft_wrap=True)


@contextmanager
def with_progress(paths: Iterable[Path], doing: str) -> Iterator[Iterator[Entry]]:
    """Open these files, and give their entries. A terminal shows how far they have been read."""
    with (
        Playlist(*paths, notice=notice) as playlist,
        Progress(console=notices, disable=not notices.is_terminal, transient=True) as progress,
    ):
        bar = progress.add_task(doing, total=1)

        def entries() -> Iterator[Entry]:
            for entry in playlist:
                yield entry
                progress.update(bar, completed=playlist.share_read)

        yield entries()


def playback_under(config: Config, option: str, changes: Mapping[str, Any]) -> Playback:
    """`config` is from the parameter of that name. It replaces recorded settings only if it was typed."""
    from fdxd_tools.playback import Playback, Settings  # it loads Numba

    is_typed = click.get_current_context().get_parameter_source(option) is ParameterSource.COMMANDLINE
    return Playback(Settings(config, is_typed, changes), notice)
