"""`fdxd demo`."""

import statistics
import threading
import time
from collections import deque

import click
from rich.console import Group
from rich.live import Live
from rich.text import Text

from fdxd.daemon.line_limits import LineLimits, line_limits
from fdxd.model.errors import require_within
from fdxd.wire.codec import Header
from fdxd.wire.recording import Recording
from fdxd.wire.update import Update
from fdxd_tools.commands.options import notices, results
from fdxd_tools.commands.pacing import paced
from fdxd_tools.commands.tables import line_table
from fdxd_tools.rig.private_daemon import PrivateDaemon
from fdxd_tools.synthetic.binder import SCENARIOS, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.timeline import save_recording, timeline

_UPDATES_PER_S = 2.0
_SETTLING_S = 15.0

# config/fdxd.toml, which an installed package does not have.
DEPLOYED = {
    "profile": {
        "preset": "212a",
        "margin_db": 6,
        "min_margin_db": 5,
        "probes": 64,
        "error_floor_db": -40,
        "modulo": True,
    },
    "solver": {"objective": "fair", "weights_down": 4, "whole_bits": True},
}


class _Scoreboard:
    """Matches allocations to the updates that they answer."""

    def __init__(self, limits: LineLimits) -> None:
        self._limits = limits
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
            line_table(header | self._active | {"limits": self._limits}),
            Text(f"update {header['update_seq']}: {self._event}; {header['seq']} allocations so far"),
            Text(f"reaction, socket to socket: {times[-1]:.1f} ms, median {statistics.median(times):.1f} ms"),
        )


@click.command()
@click.option("--seconds", default=15.0, help="The length of the recording.")
def demo(seconds: float) -> None:
    """Watch a real daemon serve a synthetic 10-line binder, as config/fdxd.toml would."""
    require_within("--seconds", seconds, 0.5, 3600)
    notices.print("Starting a daemon. The first start compiles its kernels, which takes a little longer.")
    with PrivateDaemon(DEPLOYED) as daemon, daemon.client() as client:
        profile, path = daemon.config.profile, daemon.folder / "demo.mcap"
        channel = SCENARIOS["building-short"].channel(tones_of(profile))
        board = _Scoreboard(line_limits(profile, daemon.config.solver, channel.lines))
        estimator = Estimator(profile.probes, profile.error_floor_db)
        last_seq = save_recording(path, estimator.updates(timeline(channel, seconds, _UPDATES_PER_S, seed=1)))
        results.print(
            f"Replaying estimates of a synthetic binder: {channel.lines} lines, {channel.tones} tones."
        )
        results.print("Fair shares, mostly downstream, in whole bits. A line leaves and returns.\n")
        follower = threading.Thread(target=board.follow, args=(daemon, last_seq), daemon=True)
        follower.start()
        with Live(board, console=results, refresh_per_second=4):
            for recorded in paced(Recording(path), speed=1):
                board.sending(recorded.update)
                client.send(recorded.update)
            follower.join(_SETTLING_S)
        if not results.is_terminal:
            results.line()
