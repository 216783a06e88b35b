"""How often `fdxd line` misses a fault of the wiring, and how often it reports one that is not there."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.estimator.known_channel import as_solved
from fdxd.model.channel import Channel
from fdxd.model.frozen import altered
from fdxd.model.profile import Profile
from fdxd.model.standards import BANDS_HZ
from fdxd_tools.findings import Finding, in_the_channel
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.synthetic.binder import Binder, tones_of
from fdxd_tools.synthetic.cable import CABLES
from fdxd_tools.synthetic.estimate import Estimator

Array = NDArray[Any]

KINDS = ("cut", "tap", "ingress")

_LINES = (None, *KINDS)  # the fault of each line in a binder, before they are shuffled
_LENGTHS_M = (20, 250)
_TAPS_M = (1, 30)
_INGRESS_DB = (15, 40)
_NOISE_SPREAD_DB = 1.0  # of the reported noise, from tone to tone
_LENGTH_TOLERANCE = 0.15
_EDGE_TOLERANCE_HZ = 1e6


class Case(NamedTuple):
    """One line of a binder."""

    fault: Finding | None  # that it has
    found: list[Finding]  # in a noisy estimate


def _band_hz(rng: np.random.Generator, hz: Array) -> tuple[float, float]:
    """FM, DAB, an amateur band, or any other; as far as it holds some of these tones."""
    while True:
        low_hz = rng.uniform(hz[0], hz[-1])
        amateur = BANDS_HZ["amateur"][rng.integers(len(BANDS_HZ["amateur"]))]
        choices = (*BANDS_HZ["fm"], *BANDS_HZ["dab"], amateur, (low_hz, low_hz + rng.uniform(0.5e6, 10e6)))
        low_hz, high_hz = choices[rng.integers(len(choices))]
        inside = hz[(low_hz <= hz) & (hz <= high_hz)]
        if len(inside):
            return inside[0], inside[-1]


def _spoiled(true: Channel, hz: Array, rng: np.random.Generator) -> tuple[Channel, list[Finding | None]]:
    """With one fault of each kind, on different lines, and noise that slopes and is reported roughly."""
    home = np.ones((true.tones, true.lines), complex)
    slope_db = rng.uniform(-15, 5, (2, 1, true.lines)) * (hz / hz[-1])[:, None]
    noise_db = slope_db + rng.normal(0, _NOISE_SPREAD_DB, slope_db.shape)
    faults: list[Finding | None] = []
    for line, index in enumerate(rng.permutation(len(_LINES))):
        fault: Finding = {"kind": _LINES[index]}
        if fault["kind"] == "cut":  # the two ends still couple like a small capacitor
            home[:, line] = 1j * 10 ** (rng.uniform(-90, -45) / 20) * hz / 1e8
        elif fault["kind"] == "tap":
            fault["length_m"] = np.exp(rng.uniform(*np.log(_TAPS_M)))
            gamma = CABLES[str(rng.choice(list(CABLES)))].propagation_per_m(hz)
            home[:, line] = 2 / (2 + np.tanh(gamma * fault["length_m"]))
        elif fault["kind"] == "ingress":
            fault["low_hz"], fault["high_hz"] = _band_hz(rng, hz)
            noise_db[1, (fault["low_hz"] <= hz) & (hz <= fault["high_hz"]), line] += rng.uniform(*_INGRESS_DB)
        faults.append(fault if fault["kind"] else None)
    noise_up, noise_down = true.noise_down * 10 ** (noise_db / 10)
    paths = {"h_up": true.h_up * home[:, None, :], "h_down": home[:, :, None] * true.h_down}
    return altered(true, noise_up=noise_up, noise_down=noise_down, **paths), faults


def cases(binders: int, seed: int = 0) -> Iterator[Case]:
    """Four lines of each binder. Cables, profiles, grids and smoothing take turns."""
    rng = np.random.default_rng(seed)
    for index in range(binders):
        profile = Profile.preset(str(rng.choice(["106a", "212a"])), smoothing=bool(index % 2))
        tone = tones_of(profile, int(rng.choice([1, 2, 4])))
        cable = list(CABLES)[index % len(CABLES)]
        lengths_m = tuple(rng.uniform(*_LENGTHS_M, len(_LINES)))
        binder = Binder(lengths_m, cable=cable, seed=index, fext_db=rng.uniform(0, 10))
        true, faults = _spoiled(binder.channel(tone), tone * profile.tone_spacing_hz, rng)
        known = as_solved(Estimator(64, rng.uniform(-45, -30), seed=index).channel(true), profile)
        for line, fault in enumerate(faults):
            yield Case(fault, in_the_channel(known, profile, line))


def is_right(finding: Finding, fault: Finding | None) -> bool:
    if fault is None or finding["kind"] != fault["kind"]:
        return False
    if fault["kind"] == "tap":
        return bool(abs(finding["length_m"] / fault["length_m"] - 1) <= _LENGTH_TOLERANCE)
    edges = ("low_hz", "high_hz") if fault["kind"] == "ingress" else ()
    return all(abs(finding[edge] - fault[edge]) <= _EDGE_TOLERANCE_HZ for edge in edges)


def misses_and_false_alarms(scale: Scale) -> str:
    """The faults that `fdxd line` misses, and the lines on which it reports one wrongly."""
    lines = 0
    faults: Counter[str] = Counter()
    missed: Counter[str] = Counter()
    false: Counter[str] = Counter()
    for fault, found in cases(2 if scale.quick else 200, seed=1):
        lines += 1
        false.update({each["kind"] for each in found if not is_right(each, fault)})
        if fault:
            faults[fault["kind"]] += 1
            missed[fault["kind"]] += not any(is_right(each, fault) for each in found)
    rows = [[kind, f"{missed[kind]} of {faults[kind]}", f"{false[kind]} of {lines}"] for kind in KINDS]
    return markdown(["finding", "faults missed", "lines with a false one"], rows)


STUDIES = (misses_and_false_alarms,)
