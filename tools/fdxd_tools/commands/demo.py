"""`fdxd demo`."""

import statistics
import threading
import time
from collections import deque

import click
from rich.console import Group
from rich.live import Live
from rich.text import Text

from fdxd.model.errors import require_within
from fdxd.wire.codec import Header
from fdxd.wire.recording import Recording
from fdxd.wire.update import Update
from fdxd_tools.commands.options import notices, results
from fdxd_tools.commands.pacing import paced
from fdxd_tools.commands.tables import line_table
from fdxd_tools.rig.private_daemon import PrivateDaemon
from fdxd_tools.synthetic.binder import SCENARIOS, tones_of
from fdxd_tools.synthetic.timeline import save_recording, timeline

_UPDATES_PER_S = 2.0
_SETTLING_S = 15.0


class _Scoreboard:
    """Matches allocations to the updates that they answer."""

    def __init__(self) -> None:
        self._unanswered: deque[tuple[int, float]] = deque()
        self._reactions_ms: list[float] = []
        self._header: Header | None = None
        self._active: Header = {}
        self._event = ""

    def sending(self, update: Update) -> None:
        self._unanswered.append((update.seq, time.perf_counter()))
        if update.snapshot:
            self._event = "the first snapshot"
        elif update.active is not None:
            self._active = {"active": update.active}
            self._event = "a line returns" if all(update.active) else "a line leaves"
        else:
            self._event = (
                "a noise burst begins or ends" if "noise_down" in update.arrays else "the channel drifts"
            )

    def follow(self, daemon: PrivateDaemon, last_seq: int) -> None:
        with daemon.client() as client:
            for header, _ in client.allocations():
                while self._unanswered and self._unanswered[0][0] <= header["update_seq"]:
                    self._reactions_ms.append(1e3 * (time.perf_counter() - self._unanswered.popleft()[1]))
                self._header = header
                if header["update_seq"] == last_seq and header["status"] != "running":
                    return

    def __rich__(self) -> Group:
        if not (header := self._header) or not (times := list(self._reactions_ms)):
            return Group(Text("waiting for the first allocation"))
        return Group(
            line_table(header | self._active),
            Text(f"update {header['update_seq']}: {self._event}; {header['seq']} allocations so far"),
            Text(f"reaction, socket to socket: {times[-1]:.1f} ms, median {statistics.median(times):.1f} ms"),
        )


@click.command()
@click.option("--seconds", default=15.0, help="The length of the recording.")
def demo(seconds: float) -> None:
    """Watch a real daemon track a synthetic 10-line binder."""
    require_within("--seconds", seconds, 0.5, 3600)
    notices.print("Starting a daemon. The first start compiles its kernels, which takes a little longer.")
    with PrivateDaemon({"profile": {"preset": "paper"}}) as daemon, daemon.client() as client:
        channel = SCENARIOS["building-short"].channel(tones_of(daemon.config.profile))
        path, board = daemon.folder / "demo.mcap", _Scoreboard()
        last_seq = save_recording(path, timeline(channel, seconds, _UPDATES_PER_S, seed=1))
        results.print(f"Replaying a synthetic binder: {channel.lines} lines, {channel.tones} tones.\n")
        follower = threading.Thread(target=board.follow, args=(daemon, last_seq), daemon=True)
        follower.start()
        with Live(board, console=results, refresh_per_second=4):
            for recorded in paced(Recording(path), speed=1):
                board.sending(recorded.update)
                client.send(recorded.update)
            follower.join(_SETTLING_S)
        if not results.is_terminal:
            results.line()
