"""`fdxd demo`."""

import statistics
import threading
import time
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice

import click

from fdxd.daemon.line_limits import line_limits
from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.errors import require_within
from fdxd.model.tables import Tables
from fdxd.wire.codec import Header
from fdxd_tools.commands.options import notices, results
from fdxd_tools.commands.tables import line_table, total_mbps
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.synthetic.binder import SCENARIOS, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Moment, Stream

_DISTURBED_AT = 0.8  # of the time
_SHOWN = 4  # estimates after the start and after the disturbance, and then one in so many
_BAR_WIDTH = 12
_PATIENCE_S = 15.0


@dataclass
class _Answer:
    """All the allocations for one estimate."""

    sent_s: float = 0.0
    reaction_ms: float | None = None  # to the first
    rewritten: set[int] = field(default_factory=set)
    header: Header = field(default_factory=dict)  # of the latest


class _Follower(threading.Thread):
    """Matches allocations to the estimates that they answer, by `seq`."""

    def __init__(self, daemon: PrivateDaemon, disturbed_seq: int, last_seq: int) -> None:
        super().__init__(daemon=True)
        self.answers: defaultdict[int, _Answer] = defaultdict(_Answer)
        self.answer_to_disturbance: Tables | None = None
        self._served, self._disturbed_seq, self._last_seq = daemon, disturbed_seq, last_seq

    def run(self) -> None:
        with self._served.client() as client:
            for header, changed, whole in client.tables():
                answer = self.answers[seq := header["update_seq"]]
                answer.reaction_ms = answer.reaction_ms or 1e3 * (time.perf_counter() - answer.sent_s)
                answer.rewritten.update(changed.tone.tolist())
                answer.header = header
                if seq >= self._disturbed_seq and self.answer_to_disturbance is None:
                    self.answer_to_disturbance = deepcopy(whole)
                if seq == self._last_seq:
                    return


def _row(moment: Moment, answer: _Answer) -> str:
    start, note = f"{moment.update.seq:8}", "  a pair is moved" * moment.is_disturbance
    if not (header := answer.header):
        return f"{start}  no answer before the next{note}"
    up, down = (total_mbps(header, way) / 1e3 for way in WAYS)
    share = len(answer.rewritten) / moment.true.tones
    bar = "#" * round(_BAR_WIDTH * share)
    return f"{start}{up:9.2f}{down:11.2f}{answer.reaction_ms:7.0f} ms{share:7.1%} {bar}{note}"


def _overloaded(daemon: PrivateDaemon, true: Channel, tables: Tables) -> str:
    profile, transceiver = daemon.config.profile, daemon.config.solver.transceiver
    return f"{audit(true, profile, transceiver, tables, is_true=True).overloaded_share:.2%}"


@click.command()
@click.option("--seconds", default=28.0, help="The length of the stream.")
def demo(seconds: float) -> None:
    """Watch a real daemon learn a synthetic 10-line binder from its estimates, with the shipped settings."""
    from fdxd_tools.synthetic.following import as_followed  # it loads Numba, which `--help` must not

    require_within("--seconds", seconds, 0.5, 3600)
    notices.print("Starting a daemon. The first start also compiles its kernels.")
    with PrivateDaemon(DEPLOYED) as daemon, daemon.client() as client:
        profile = daemon.config.profile
        channel = SCENARIOS["building-short"].channel(tones_of(profile))
        stream = Stream(Estimator(profile.probes, profile.error_floor_db))
        period_s = stream.period_s
        count = stream.estimates_in(seconds)
        calm = int(_DISTURBED_AT * count)  # estimates before the disturbance
        results.print(
            f"A synthetic binder of {channel.lines} lines and {channel.tones} tones, "
            f"estimated afresh every {1e3 * period_s:.0f} ms\nwith Gaussian errors. "
            f"fdxd averages up to {profile.averaging} estimates.\n\n"
            "estimate  Gbit/s up     down  reaction  tones rewritten"
        )
        follower = _Follower(daemon, calm + 1, count)
        follower.start()
        moments = replace(stream, disturbed_at_s=calm * period_s).moments(channel)
        began_s = time.monotonic()
        before = None  # the tables in force when the pair is moved
        for moment in islice(moments, count):
            if moment.is_disturbance:
                before = client.latest_tables()
            answer = follower.answers[seq := moment.update.seq]
            answer.sent_s = time.perf_counter()
            client.send(moment.update)
            time.sleep(max(began_s + moment.seconds + period_s - time.monotonic(), 0))
            if seq == count:
                follower.join(_PATIENCE_S)
            if seq <= _SHOWN or 0 <= seq - calm <= _SHOWN or seq % _SHOWN == 0 or seq == count:
                results.print(_row(moment, answer), highlight=False)
        if not answer.header:
            raise click.ClickException(f"the daemon did not answer the last estimate:\n{daemon.log()}")
        limits = line_limits(profile, daemon.config.solver, channel.lines)
        results.print("", line_table(answer.header | {"limits": limits}))
        reactions_ms = [each.reaction_ms for each in follower.answers.values() if each.reaction_ms]
        results.print(f"Median reaction, socket to socket: {statistics.median(reactions_ms):.0f} ms.")
        if before and (after := follower.answer_to_disturbance):
            true = as_followed(moment.true, client.export()[1])
            old, new = (_overloaded(daemon, true, tables) for tables in (before[1], after))
            results.print(f"The moved pair overloaded {old} of the tones; the first answer left {new}.")
            results.print("That is for a data path that follows each NT's phase, as align_phases needs.")
