"""What each fault of real receivers costs, with averaging alone and with the remedies."""

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

import fdxd
from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.reference.audit import audit
from fdxd_tools.rig.private_daemon import PrivateDaemon
from fdxd_tools.rig.shipped import DEPLOYED
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.studies.objective import objective_bps
from fdxd_tools.synthetic.binder import Binder, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Stream

Tables = dict[str, dict[str, Any]]

_BINDER = Binder((30, 45, 60, 80), fext_db=10)
_WIRED = replace(_BINDER, stubs=2, late_echo_ns=200)
_CASES = {
    "none": (_BINDER, Receivers()),
    "two stubs and late echoes in each home": (_WIRED, Receivers()),
    "100 ps of jitter": (_BINDER, Receivers(jitter_ps=100)),
    "any phase, and 2 ns of jitter": (_BINDER, Receivers(phase_deg=600, jitter_ps=2000)),
    "impulses in a fifth of the estimates": (_BINDER, Receivers(impulse_share=0.2)),
    "12 bad tones": (_BINDER, Receivers(bad_tones=12)),
    "every fourth tone": (_BINDER, Receivers(tone_step=4)),
    "variances soar, and fall again": (_BINDER, Receivers(doubted_s=(0.3, 1.0))),
}
_WAYS = {"averaging alone": False, "with smoothing and align_phases": True}


class _Outcome(NamedTuple):
    rate_bps: float  # the fair rate after the last estimate
    overloaded: float  # the largest share in any answer, on the true channel


def _tables(has_remedies: bool) -> Tables:
    keys = {"smoothing": has_remedies, "align_phases": has_remedies}
    return DEPLOYED | {"profile": DEPLOYED["profile"] | keys}


def _exact_bps(true: Channel) -> float:
    profile = {key: DEPLOYED["profile"][key] for key in ("preset", "margin_db", "modulo")}
    config = Config.from_tables(DEPLOYED | {"profile": profile})
    result = fdxd.solve(true, config.profile, config.solver)
    return objective_bps(np.array([result.rate_up_bps, result.rate_down_bps]), config.solver)


def _outcome(
    daemon: PrivateDaemon, tables: Tables, true: Channel, receivers: Receivers, count: int
) -> _Outcome:
    """Send so many estimates, and let the daemon come to rest after each."""
    config = Config.from_tables(tables)
    stream = Stream(Estimator(config.profile.probes, config.profile.error_floor_db))
    moments = islice(receivers.moments(stream.moments(true)), count)
    if not config.profile.smoothing:  # it knows only the reported tones
        rows = slice(None, None, receivers.tone_step)
        true = Channel.from_arrays({name: array[rows] for name, array in true.arrays().items()})
    overloaded = 0.0
    with daemon.client() as client:
        for moment in moments:
            client.send(moment.update if config.profile.smoothing else replace(moment.update, tone_step=1))
            *_, (header, _, written) = client.tables(until_rest=True)
            found = audit(true, config.profile, header["transceiver"], written, is_true=True)
            overloaded = max(overloaded, found.overloaded_share)
    rates_bps = np.array([header["rate_up_bps"], header["rate_down_bps"]])
    return _Outcome(objective_bps(rates_bps, config.solver), overloaded)


def _cell(outcome: _Outcome, exact_bps: float) -> str:
    return f"{outcome.rate_bps / exact_bps:.1%}, {outcome.overloaded:.2%}"


def faults(scale: Scale) -> str:
    """Rate against the exact channel's, and tones overloaded, for each fault of the receivers."""
    tone = tones_of(Config.from_tables(DEPLOYED).profile, 1)
    count = 16
    cases = _CASES
    if scale.quick:
        tone = tone[1000:1129]
        count = 2
        cases = dict(islice(_CASES.items(), 5, 7))
    channels = {binder: binder.channel(tone) for binder, _ in cases.values()}
    exact_bps = {binder: _exact_bps(true) for binder, true in channels.items()}
    rows = [[name] for name in cases]
    for has_remedies in _WAYS.values():
        tables = _tables(has_remedies)
        with PrivateDaemon(tables) as daemon:
            for row, (binder, receivers) in zip(rows, cases.values(), strict=True):
                outcome = _outcome(daemon, tables, channels[binder], receivers, count)
                row.append(_cell(outcome, exact_bps[binder]))
    cells = f"the share of the exact channel's fair rate after {count} estimates, and the most overloaded"
    return f"{markdown(['fault', *_WAYS], rows)}\n\nA cell has {cells}."
