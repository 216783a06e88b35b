"""What an estimate's errors cost, and what ignoring them costs."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.reference.audit import audit
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.studies.faults import faults
from fdxd_tools.studies.learning import learning
from fdxd_tools.studies.noise import noise
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator

_PROBES = 64
_MARGIN_DB = 6.0
_SAFE_SHARE = 1e-3  # the wider gap is just wide enough to overload no more than this
_WIDEST_DB = 32
_WAYS = ("fdxd: count the errors", "trust the estimate", "trust it, with a wider gap")


def _outcome(known: fdxd.Channel, true: fdxd.Channel, profile: fdxd.Profile, more_db: int = 0) -> list[float]:
    """The rate in bit/s and the share overloaded on the true channel, with `more_db` on the gap."""
    result = fdxd.solve(known, msgspec.structs.replace(profile, snr_gap_db=profile.snr_gap_db + more_db))
    assert result.tables is not None
    found = audit(true, profile, result.transceiver, result.tables, is_true=True)
    return [result.weighted_rate_bps, found.overloaded_share]


def _enough_db(trusted: fdxd.Channel, true: fdxd.Channel, profile: fdxd.Profile) -> int:
    """By bisection, with a knowledge of the true channel that no operator has."""
    low, high = -1, _WIDEST_DB
    while high - low > 1:
        middle = (low + high) // 2
        safe = _outcome(trusted, true, profile, middle)[1] <= _SAFE_SHARE
        low, high = (low, middle) if safe else (middle, high)
    return high


def _draw(
    scale: Scale, floors_db: list[int], outcomes: NDArray[Any], exact_gbps: float, more_db: list[int]
) -> None:
    title = f"{'Two' if scale.quick else 'Ten'} synthetic lines, estimated from {_PROBES} probes, "
    title += f"with {_MARGIN_DB:g} dB of margin"
    figure, (rate, overloaded) = new_figure(title, 1, 2)
    for name, style, (gbps, share) in zip(
        _WAYS, ("o-", "s-", "^--"), outcomes.transpose(1, 2, 0), strict=True
    ):
        rate.plot(floors_db, gbps, style, label=name)
        overloaded.plot(floors_db, 100 * share, style)
    rate.axhline(exact_gbps, color="grey", ls=":", label="an exact channel")
    for floor_db, gbps, db in zip(floors_db, outcomes[:, 2, 0], more_db, strict=True):
        rate.annotate(
            f"+{db} dB", (floor_db, gbps), (-14, -17), textcoords="offset points", ha="center", c="C2"
        )
    rate.set(
        title="The rate that is loaded", ylabel="all lines, both ways, Gbit/s", ylim=(0, 1.1 * exact_gbps)
    )
    overloaded.set(title="Tones overloaded on the true channel", ylabel="% of the loaded tones")
    for panel in (rate, overloaded):
        panel.set_xlabel("error floor, dB (worse to the right)")
        panel.margins(x=0.11)
    legend_below(figure, rate)
    save_figure(figure, scale.folder / "estimates.png")


def estimates(scale: Scale) -> str:
    """Rate, and share of tones overloaded on the true channel, against the estimate's error."""
    every, floors_db = (256, [-30]) if scale.quick else (16, [-55, -50, -45, -40, -35, -30])
    profile = thinned(fdxd.Profile(margin_db=_MARGIN_DB), every)
    binder = Binder((30, 40)) if scale.quick else SCENARIOS["building-long"]
    true = binder.channel(tones_of(profile, every))
    measured, more_db = [], []
    for floor_db in floors_db:
        estimate = Estimator(_PROBES, floor_db).channel(true)
        trusted = replace(estimate, error_up=None, error_down=None)
        more_db.append(_enough_db(trusted, true, profile))
        ways = ((estimate, 0), (trusted, 0), (trusted, more_db[-1]))
        measured.append([_outcome(known, true, profile, db) for known, db in ways])
    outcomes = np.array(measured) * [every / 1e9, 1]
    exact_gbps = _outcome(true, true, profile)[0] * every / 1e9
    _draw(scale, floors_db, outcomes, exact_gbps, more_db)
    rows = (
        [f"{floor_db} dB", *(f"{gbps:.1f} Gbit/s, {share:.2%}" for gbps, share in row), f"{db} dB"]
        for floor_db, row, db in zip(floors_db, outcomes, more_db, strict=True)
    )
    table = markdown(["error floor", *_WAYS, "wider by"], rows)
    return f"{table}\n\nThe exact channel carries {exact_gbps:.1f} Gbit/s."


STUDIES = (learning, estimates, faults, noise)
