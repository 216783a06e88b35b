"""What is wrong with the daemon now. Every way of asking reads this one list.

A trouble is worked out afresh each time from what the daemon's parts know, so it ends with its cause.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fdxd.daemon.configurator import Configurator
from fdxd.daemon.intake import Intake
from fdxd.daemon.line_limits import may_send
from fdxd.daemon.store.crashes import Crashes
from fdxd.daemon.store.writer import Writer
from fdxd.daemon.tally import Tally
from fdxd.model.checks import WAYS
from fdxd.model.rates import is_silent
from fdxd.wire.codec import Header
from fdxd.wire.text import printable

_MOST_CRASHES = 2  # in an hour
_CAUSE_LENGTH = 300  # the status must fit a header


def _trouble(kind: str, cause: str, remedy: str, line: int | None = None) -> Header:
    trouble: Header = {"kind": kind, "text": f"{printable(cause[:_CAUSE_LENGTH])}; {remedy}"}
    if line is not None:
        trouble["line"] = line
    return trouble


def _stale(status: Header) -> Iterator[Header]:
    if not status["stale"]:
        return
    age_s = status["matrices_age_s"]
    lines = status["stale_lines"]
    if math.isinf(age_s):
        cause = "stale channel: it is from disk, and the clock cannot tell its age"
        yield _trouble("stale", cause, "have the DPU send a snapshot")
    elif len(lines) == sum(status["active"]):
        cause = f"stale channel: the oldest matrices are {age_s:.0f} s old"
        yield _trouble("stale", cause, "check the DPU's publisher")
    else:
        for line in lines:
            yield _trouble("stale", f"stale estimates of line {line}", "check its NT's reports", line)


def _is_in_service(status: Header, line: int) -> bool:
    return line < status["lines"] and status["active"][line] and not status["training"][line]


def _unmet(status: Header) -> Iterator[Header]:
    names_by_line: dict[int, list[str]] = {}
    for name in status["unmet"]:
        names_by_line.setdefault(int(name.partition(":")[2]), []).append(name)
    for line, names in sorted(names_by_line.items()):
        if _is_in_service(status, line):
            has_plan = any(status["limits"][f"min_rate_{name.partition(':')[0]}_bps"][line] for name in names)
            cause = f"{'minimum rate' if has_plan else 'min_bits'} unmet: {', '.join(names)}"
            yield _trouble("unmet", cause, f"`fdxd line {line}` says why", line)


def _silent(status: Header, is_allowed: Sequence[Sequence[bool]]) -> Iterator[Header]:
    lines = status["lines"]
    per_line = (status["rate_up_bps"], status["active"], status["limits"].get("max_bits", ()), *is_allowed)
    if any(len(values) != lines for values in per_line):  # a channel of another size is being solved
        return
    for line in range(lines):
        ways = [
            f"{way}stream"
            for index, way in enumerate(WAYS)
            if is_allowed[index][line]
            and is_silent(status[f"rate_{way}_bps"][line], status["limits"][f"max_rate_{way}_bps"][line])
        ]
        if ways and _is_in_service(status, line):
            cause = f"line {line} is silent {' and '.join(ways)}"
            yield _trouble("silent", cause, f"`fdxd line {line}` says why", line)


@dataclass(eq=False)
class Troubles:
    """Only reads, as `Status` does."""

    intake: Intake  # knows who may send
    tally: Tally  # knows of rejections
    configurator: Configurator  # knows of a refused file
    writers: Sequence[Writer]  # each knows whether its last write worked
    crashes: Crashes  # of earlier runs

    def report(self, status: Header) -> list[Header]:
        """Maps of `kind`, `text` and perhaps `line`. `status` has all its other keys."""
        return [*self._of_the_service(status), *self._of_the_daemon()]

    def _of_the_service(self, status: Header) -> Iterator[Header]:
        if not status["lines"]:
            yield _trouble("waiting", "no channel", "have the DPU send a snapshot")
        yield from _stale(status)
        if status["fault"]:
            # Either goes on from the allocation in force, and so keeps the service.
            other = "pd-dsb" if status["mode"] == "co-asb" else "co-asb"
            yield _trouble("fault", f"fault: {status['fault']}", f"if it lasts, try `fdxd set mode={other}`")
        if status["replay_guard_s"] and self.intake.origin.is_mixed:
            cause = "replayed channel: a publisher's updates are being applied to one that `fdxd replay` sent"
            yield _trouble("replayed", cause, "have the DPU send a snapshot")
        yield from _unmet(status)
        setup, known, _ = self.intake.situation
        if known:
            yield from _silent(
                status, may_send(setup.profile, setup.settings, known.lines, known.tone.tobytes())
            )

    def _of_the_daemon(self) -> Iterator[Header]:
        refusal = self.configurator.refusal
        if refusal:
            yield _trouble("config", f"configuration refused: {refusal}", "mend it, then `fdxd reload`")
        rejection = self.tally.snapshot_rejection
        if rejection:
            yield _trouble("rejected", f"snapshot rejected: {rejection}", "have the DPU send a sound one")
        rejection = self.tally.lasting_rejection()
        if rejection:
            yield _trouble("rejected", f"updates keep being rejected: {rejection}", "mend the DPU's reports")
        for writer in self.writers:
            failure = writer.failure
            if failure:
                cause = f"cannot write the {writer.name}: {failure}"
                yield _trouble("disk", cause, "check the folder's room and permissions")
        crashes = len(self.crashes.recent_s())
        if crashes > _MOST_CRASHES:
            cause = f"crashing: it has ended without a clean stop {crashes} times in the last hour"
            yield _trouble("crashing", cause, "see `journalctl -u fdxd`")
