"""Takes an update through the estimators of both directions: whole, or not at all."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.estimator import Estimator, Prepared, Report
from fdxd.kernels.rows import Flags
from fdxd.kernels.threads import side_by_side
from fdxd.model.checks import WAYS
from fdxd.model.combs import Reach
from fdxd.model.live import LiveChannel, Staged
from fdxd.model.positions import Positions
from fdxd.model.profile import Profile


class Flaws(NamedTuple):
    """What was found wrong with an estimate. Each direction counts by itself."""

    impulses: int = 0  # directions that an impulse had hit
    bad_tones: int = 0  # tones on which some row lay far from its neighbours'


class Applied(NamedTuple):
    """What an update turned out to hold."""

    positions: slice | Positions  # of the tones that it is news of
    frozen_rows: Mapping[str, Flags] = {}  # by direction, on those tones: copies of the last estimate
    flaws: Flaws = Flaws()
    lacking: Mapping[str, NDArray[Any]] = {}  # by the names in `LACKING`: what its SNRs showed, on its tones


def reports_in(values: Mapping[str, NDArray[Any]], reach: Reach, profile: Profile) -> dict[str, Report]:
    """Split an update's arrays by direction. One of which it says nothing is left out."""
    reports = {}
    for way in WAYS:
        h, error = values.get(f"h_{way}"), values.get(f"error_{way}")
        if h is not None or error is not None or (f"noise_{way}" in values and profile.derives_errors):
            reports[way] = Report(reach, None if h is None else h.astype(np.complex64, copy=False), error)
    return reports


def apply_both_ways(
    estimators: Mapping[str, Estimator],
    live: LiveChannel,
    staged: Staged,
    profile: Profile,
    reports: Mapping[str, Report],
    renews_all: bool = False,
) -> Applied:
    """Have both estimators prepare, and only then commit."""
    estimated = [report.h for report in reports.values() if report.h is not None]
    cost = estimated[0].size if len(estimated) == len(WAYS) else 0

    def prepare(way: str) -> Prepared:
        return estimators[way].prepare(staged, profile, reports.get(way), renews_all)

    up, down = side_by_side(partial(prepare, "up"), partial(prepare, "down"), cost)
    live.commit(staged)
    side_by_side(partial(estimators["up"].commit, up), partial(estimators["down"].commit, down), cost)
    return _findings({"up": up, "down": down})


def _findings(prepared: Mapping[str, Prepared]) -> Applied:
    frozen_rows = {way: each.is_frozen for way, each in prepared.items() if each.is_frozen is not None}
    impulses = sum(each.has_impulse for each in prepared.values())
    bad_tones = sum(int(each.is_bad.sum()) for each in prepared.values())
    return Applied(slice(0), frozen_rows, Flaws(impulses, bad_tones))
