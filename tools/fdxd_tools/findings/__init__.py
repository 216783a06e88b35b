"""What a technician can mend on one line: found in its channel, or told by the daemon."""

from collections.abc import Iterator

from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.profile import Profile
from fdxd.wire.codec import Header
from fdxd_tools.findings.ingress import ingress
from fdxd_tools.findings.noise import beyond_the_reports
from fdxd_tools.findings.pair import Finding, Pair, cut
from fdxd_tools.findings.taps import taps
from fdxd_tools.unmeasured import is_unmeasured

__all__ = ["Finding", "beyond_the_reports", "in_the_channel", "in_the_daemon"]


def in_the_channel(channel: Channel, profile: Profile, line: int) -> list[Finding]:
    """A cut; or else taps and ingress, the worst of each first. A line that nobody measures has none."""
    if not channel.line_is_active[line] or all(is_unmeasured(channel, way).all() for way in WAYS):
        return []
    pair = Pair.of(channel, profile, line)
    return cut(pair) or [*taps(pair), *ingress(pair)]


def in_the_daemon(header: Header, status: Header, line: int) -> Iterator[Finding]:
    """An unmet minimum, and what makes the channel doubtful. `header` is the exported allocation's."""
    ways = [f"{way}stream" for way in ("up", "down") if f"{way}:{line}" in header["unmet"]]
    if ways:
        text = f"A minimum is not met {' or '.join(ways)}. Mend what holds it back, or ask for less."
        yield {"kind": "unmet", "text": text}
    if line in status["stale_lines"]:
        text = "Its estimates are stale, so the line may have changed. Check the DPU's publisher and the NT."
        yield {"kind": "stale", "text": text}
    if header["restored"]:
        text = "The channel is the one saved by an earlier run. Have the DPU send a snapshot."
        yield {"kind": "restored", "text": text}
