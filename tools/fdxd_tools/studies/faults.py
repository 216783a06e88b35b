"""What each fault of real receivers costs, with averaging alone and with the remedies."""

import time
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

import fdxd
from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.objective import objective_bps
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.synthetic.binder import Binder, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.following import as_followed
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Stream

Tables = dict[str, dict[str, Any]]

_BINDER = Binder((30, 45, 60, 80), fext_db=10)
_WIRED = replace(_BINDER, stubs=2, late_echo_ns=200)
_STALE_AFTER_S = 2.0
_FROZEN_AT_S = 1.0


class _Case(NamedTuple):
    receivers: Receivers = Receivers()
    binder: Binder = _BINDER
    drift_deg_s: float = 0.0


_CASES = {
    "none": _Case(),
    "two stubs and late echoes in each home": _Case(binder=_WIRED),
    "100 ps of jitter": _Case(Receivers(jitter_ps=100)),
    "any phase, and 2 ns of jitter": _Case(Receivers(phase_deg=600, jitter_ps=2000)),
    "impulses in a fifth of the estimates": _Case(Receivers(impulse_share=0.2)),
    "12 bad tones": _Case(Receivers(bad_tones=12)),
    "every fourth tone": _Case(Receivers(tone_step=4)),
    "variances soar, and fall again": _Case(Receivers(doubted_s=(0.3, 1.0))),
    "paths drift by 0.1° a second": _Case(drift_deg_s=0.1),
    "errors are alike on 4 tones": _Case(Receivers(alike_tones=4)),
    "jitter, impulses, bad tones and a rotating comb at once": _Case(
        Receivers(jitter_ps=100, impulse_share=0.2, bad_tones=12, tone_step=4, rotating=True), _WIRED
    ),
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


def _stream(config: Config, drift_deg_s: float = 0.0) -> Stream:
    return Stream(Estimator(config.profile.probes, config.profile.error_floor_db), drift_deg_s)


def _outcome(daemon: PrivateDaemon, true: Channel, case: _Case, count: int) -> _Outcome:
    """Send so many estimates, and let the daemon come to rest after each."""
    config = daemon.config
    profile = config.profile
    # Without smoothing a comb cannot rotate.
    receivers = replace(case.receivers, rotating=case.receivers.rotating and profile.smoothing)
    moments = receivers.moments(_stream(config, case.drift_deg_s).moments(true))
    # Without smoothing it knows only the reported tones.
    rows = slice(None, None, 1 if profile.smoothing else case.receivers.tone_step)
    overloaded = 0.0
    with daemon.client() as client:
        for moment in islice(moments, count):
            client.send(moment.update if profile.smoothing else replace(moment.update, tone_step=1))
            for _ in client.tables(until_rest=True):
                pass
            header, known, written = client.export_tables()
            now = Channel.from_arrays({name: array[rows] for name, array in moment.true.arrays().items()})
            if profile.align_phases:
                now = as_followed(now, known)
            found = audit(now, profile, header["transceiver"], written, is_true=True)
            overloaded = max(overloaded, found.overloaded_share)
    rates_bps = np.array([header["rate_up_bps"], header["rate_down_bps"]])
    return _Outcome(objective_bps(rates_bps, config.solver), overloaded)


def _frozen_row(true: Channel) -> str:
    """Send estimates at a DPU's pace while one row is frozen, and say what the status makes of it."""
    with PrivateDaemon(DEPLOYED | {"daemon": {"stale_after_s": _STALE_AFTER_S}}) as daemon:
        stream = _stream(daemon.config)
        moments = Receivers(frozen_at_s=_FROZEN_AT_S).moments(stream.moments(true))
        with daemon.client() as client:
            for moment in islice(moments, stream.estimates_in(_FROZEN_AT_S + 1.5 * _STALE_AFTER_S)):
                time.sleep(stream.period_s)
                client.send(moment.update)
            client.flush()
            status = client.status()
    return (
        f"With line {true.lines - 1}'s row frozen, the last update is {status['channel_age_s']:.1f} s old. "
        f"By its rows the channel is {status['matrices_age_s']:.1f} s old, "
        f"and stale_after_s = {_STALE_AFTER_S:g} names lines {status['stale_lines']}."
    )


def _cell(outcome: _Outcome, exact_bps: float) -> str:
    return f"{outcome.rate_bps / exact_bps:.1%}, {outcome.overloaded:.2%}"


def faults(scale: Scale) -> str:
    """Rate against the exact channel's, and tones overloaded, for each fault of the receivers."""
    tone = tones_of(Config.from_tables(DEPLOYED).profile, 1)
    count = 64
    cases = _CASES
    if scale.quick:
        tone = tone[1000:1129]
        count = 2
        cases = dict(islice(_CASES.items(), 5, 7))
    channels = {case.binder: case.binder.channel(tone) for case in cases.values()}
    exact_bps = {binder: _exact_bps(true) for binder, true in channels.items()}
    rows = [[name] for name in cases]
    for has_remedies in _WAYS.values():
        with PrivateDaemon(_tables(has_remedies)) as daemon:
            for row, case in zip(rows, cases.values(), strict=True):
                outcome = _outcome(daemon, channels[case.binder], case, count)
                row.append(_cell(outcome, exact_bps[case.binder]))
    cells = f"the share of the exact channel's fair rate after {count} estimates, and the most overloaded"
    return f"{markdown(['fault', *_WAYS], rows)}\n\nA cell has {cells}.\n\n{_frozen_row(channels[_BINDER])}"
