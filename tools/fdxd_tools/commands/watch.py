"""`fdxd status --watch`, which goes on while the daemon is away."""

import time
from collections.abc import Iterator

import click
from rich.live import Live
from rich.text import Text

from fdxd.wire.codec import Header
from fdxd.wire.text import printable
from fdxd_tools.commands.options import Target, results
from fdxd_tools.commands.status_view import Watch, full_status
from fdxd_tools.commands.tables import strict_json

_INTERVAL_S = 1.0
_TIMEOUT_S = 5.0


def _replies(daemon: Target) -> Iterator[Header]:
    """One each second. While no daemon answers, they have `ok` false and an `error`."""
    with daemon.client(timeout_s=_TIMEOUT_S) as client:
        while True:
            try:
                reply = client.status()
            except ConnectionError as error:
                reply = {"ok": False, "error": str(error)}
            yield reply
            time.sleep(_INTERVAL_S)


def _absence(reply: Header) -> Text:
    return Text(printable(f"waiting, as no daemon answers: {reply['error']}"))


def follow(daemon: Target, as_json: bool) -> None:
    """Redraw one screen. Where the cursor cannot be moved, one follows the other."""
    view = Watch(results)
    if as_json:
        for reply in _replies(daemon):
            click.echo(strict_json(reply))
    elif not results.is_terminal:
        for reply in _replies(daemon):
            results.print(full_status(reply) if reply["ok"] else _absence(reply))
    elif results.is_dumb_terminal:
        for reply in _replies(daemon):
            results.print(view.screen(reply) if reply["ok"] else _absence(reply), "")
    else:
        with Live(console=results, auto_refresh=False) as live:
            for reply in _replies(daemon):
                live.update(view.screen(reply) if reply["ok"] else _absence(reply), refresh=True)
