"""The estimator against its plain NumPy twin, on short streams."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from estimator.mixes import Mix
from estimator.twin import Twin
from fdxd import Averager, Channel
from fdxd.model.checks import WAYS

ESTIMATES = 16
# Single precision may flip a threshold. One row of one window then differs, until it is renewed.
MOST_SHARE_APART = 0.02
PLAIN = replace(
    Mix.drawn(0),
    lines=3,
    tones=201,
    is_wired=False,
    steps=(1, 1),
    rotates=False,
    width=4096,
    smoothing=True,
    align_phases=False,
    phases_move=False,
    alike=1,
    repeating=0,
    impulse_share=0,
    bad_tones=0,
    drift_rad=0,
)
MIXES = {
    "averaging alone": replace(PLAIN, seed=1, smoothing=False, drift_rad=3e-4),
    "two bands of scatter": replace(PLAIN, seed=2, smoothing=False, lines=9, tones=401, alike=3),
    "errors that repeat": replace(PLAIN, seed=3, repeating=0.5, is_wired=True),
    "impulses and bad tones": replace(PLAIN, seed=4, impulse_share=0.3, bad_tones=3),
    "moving phases": replace(PLAIN, seed=5, align_phases=True, phases_move=True),
    "aligned bands": replace(PLAIN, seed=6, width=72, align_phases=True, alike=3),
    "bands whose phases move": replace(PLAIN, seed=7, width=72, align_phases=True, phases_move=True),
    "a fixed comb": replace(PLAIN, seed=8, steps=(4, 4), bad_tones=3),
    "a rotating comb": replace(PLAIN, seed=9, steps=(2, 2), rotates=True, tones=200, impulse_share=0.2),
    "a comb in bands, downstream": replace(PLAIN, seed=10, steps=(1, 4), rotates=True, width=128),
}


class SideBySide:
    """Gives each update to both, and notes which rows then lie apart."""

    def __init__(self, snapshot, profile):
        arrays, _, tone_step = snapshot
        self.averager = Averager(Channel(**arrays), profile, tone_step)
        self.twins = {way: Twin(way, Channel(**arrays), profile, tone_step) for way in WAYS}
        self.is_apart = []
        self._compare()

    def update(self, arrays, active=None, tone_step=1):
        self.averager.update(arrays, active, tone_step)
        for way, twin in self.twins.items():
            twin.update(arrays.get("tone"), arrays.get(f"h_{way}"), active, tone_step)
        self._compare()

    def _compare(self):
        channel = self.averager.channel()
        for way, twin in self.twins.items():
            distance = np.mean(abs(getattr(channel, f"h_{way}") - twin.h) ** 2, axis=2)
            has_same_error = np.isclose(getattr(channel, f"error_{way}"), twin.error, rtol=0.01, atol=0)
            self.is_apart.append(~(has_same_error & (distance < 1e-4 * twin.error)))

    def assert_agreement(self):
        assert np.mean(self.is_apart) <= MOST_SHARE_APART, np.mean(self.is_apart, axis=(1, 2)).round(2)


def updates_of(mix, estimates):
    return [update for sent in mix.stream(estimates) for update in sent.updates]


def run(updates, profile):
    both = SideBySide(updates[0], profile)
    for update in updates[1:]:
        both.update(*update)
    return both


@pytest.mark.parametrize("mix", MIXES.values(), ids=MIXES)
def test_the_twin_agrees(mix):
    both = run(updates_of(mix, ESTIMATES), mix.profile)
    both.assert_agreement()
    if mix.impulse_share:
        assert all(twin.impulses for twin in both.twins.values())


@pytest.mark.parametrize(("averaging", "steps"), [(1, (1, 1)), (3, (4, 4)), (4, (1, 1))])
def test_the_twin_agrees_on_a_short_memory(averaging, steps):
    mix = replace(PLAIN, seed=11, steps=steps, rotates=True, tones=121)
    run(updates_of(mix, 8), structs.replace(mix.profile, averaging=averaging)).assert_agreement()


@pytest.mark.parametrize("smoothing", [False, True])
def test_the_twin_agrees_when_a_line_leaves_and_returns(smoothing):
    mix = replace(PLAIN, seed=12, smoothing=smoothing, tones=121)
    estimates = [arrays for arrays, _, _ in updates_of(mix, 12)]
    both = run([(arrays, None, 1) for arrays in estimates[:4]], mix.profile)
    active = np.array([True, False, True])
    is_measured = active & active[:, None]
    both.update({}, active)
    for arrays in estimates[4:8]:
        both.update(arrays | {f"h_{way}": arrays[f"h_{way}"] * is_measured for way in WAYS})
    both.update({}, np.ones(3, bool))
    for arrays in estimates[8:]:
        both.update(arrays)
    both.assert_agreement()


def test_the_twin_agrees_on_estimates_that_are_sent_twice():
    mix = replace(PLAIN, seed=13, tones=121)
    snapshot, *updates = updates_of(mix, 8)
    run([snapshot, *(update for update in updates for _ in range(2))], mix.profile).assert_agreement()


def test_the_twin_agrees_on_errors_that_are_larger_than_stated():
    mix = replace(PLAIN, seed=14, tones=121)
    both = run(updates_of(mix, ESTIMATES), structs.replace(mix.profile, probes=256, error_floor_db=-46))
    both.assert_agreement()
    assert min(both.averager.scatter_up_db) > 3
