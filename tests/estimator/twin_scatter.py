"""The twin's measurement of the errors, from the steps between successive estimates."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from estimator.twin_verdict import chance_bound, independent_share, on_tones, pairs, pool_sums
from fdxd.estimator.scatter import _BAND_ENTRIES
from fdxd.kernels.innovation import POOL
from fdxd.kernels.pools import _JUMP
from fdxd.kernels.rows import PAIRS
from fdxd.kernels.scatter import CONVINCING, KEPT


def usual_steps(seen, stated, stated_before, gain_before, entries):
    """Sum each pool's steps over what is stated, and count them, without those that are no scatter."""
    bound = 2 * chance_bound(entries)
    ratio = seen.step / (stated + stated_before)
    pooled = pool_sums(ratio) / POOL
    around = on_tones(np.fmin(np.roll(pooled, 1, axis=0), np.roll(pooled, -1, axis=0)), len(ratio))
    keeps_its_gain = (seen.gain < _JUMP * gain_before) & (gain_before < _JUMP * seen.gain)
    is_of_this_estimate = seen.step <= bound * np.maximum(seen.innovation, stated)
    is_like_its_band = (ratio <= bound) | (ratio <= bound * around)
    is_usual = keeps_its_gain & is_of_this_estimate & is_like_its_band
    return pool_sums(np.where(is_usual, ratio, 0)), pool_sums(is_usual)


@dataclass
class _Measurement:
    """Sums over one band of one receiver."""

    ratios: float = 0
    rows: int = 0
    correlations: complex = 0j
    pairs: int = 0
    spacing: int = 0

    @property
    def ratio(self):
        return self.ratios / self.rows


def _agreeing(history, entries, expects_impulses):
    """Keep the measurements that agree with their median."""
    if not history:
        return []
    ratios = [each.ratio for each in history]
    median = np.quantile(ratios, 0.5, method="lower")
    if expects_impulses and median > 1:
        median = np.quantile(ratios, 0.25, method="lower")
    return [
        each
        for each in history
        if max(each.ratio, median) <= chance_bound(entries * each.rows) * min(each.ratio, median)
    ]


def _believed(history, entries, spacing, expects_impulses):
    agreeing = _agreeing(history, entries, expects_impulses)
    rows = max(sum(each.rows for each in agreeing), 1)
    ratio = sum(each.ratios for each in agreeing) / rows
    is_measured = len(history) >= CONVINCING
    is_noise = is_measured or ratio < chance_bound(entries * rows)
    alike = [each for each in agreeing if is_noise and each.spacing == spacing]
    correlation = sum(each.correlations for each in alike) / (sum(each.pairs for each in alike) + 1)
    is_lacking = ratio * chance_bound(entries * max(rows * independent_share(correlation), 1)) < 1
    return SimpleNamespace(
        is_measured=is_measured,
        scale=max(ratio, 1) if is_measured else 1,
        repeating=1 - ratio if is_lacking else 0,
        correlation=correlation,
    )


class Scatter:
    """Each of its dictionaries has a value for each (band, receiver)."""

    def __init__(self, tones, lines):
        self.tones, self.lines = tones, lines
        self.bands = max(round(tones * min(lines, PAIRS) / _BAND_ENTRIES), 1)
        self.band = np.arange(tones) * self.bands // tones
        places = list(np.ndindex(self.bands, lines))
        self.gathered = {place: _Measurement() for place in places}
        self.history = {place: [] for place in places}
        self.beliefs = {place: _believed([], 1, 0, False) for place in places}

    def believed(self, name, at):
        """Look up one of the beliefs on the tones at these positions."""
        by_band = np.reshape([getattr(each, name) for each in self.beliefs.values()], (self.bands, -1))
        return by_band[self.band[at]]

    def gather(self, seen, steps, own, spacing, is_adjacent):
        """Add the `usual_steps` of each pool to the band of its first tone."""
        ratios, rows = steps
        step_pairs = pairs(seen.step > 0, is_adjacent)
        for pool, n in np.ndindex(ratios.shape):
            gathered = self.gathered[self.band[own[POOL * pool]], n]
            gathered.ratios += ratios[pool, n]
            gathered.rows += rows[pool, n]
            gathered.correlations += seen.step_across_tones[pool, n]
            gathered.pairs += step_pairs[pool, n]
            gathered.spacing = spacing

    def complete(self, last_position, step):
        """A measurement takes a band's worth of tones, or half that once the estimates have passed it."""
        band_tones = self.tones / self.bands
        for (band, n), gathered in self.gathered.items():
            is_passed = (band + 1) * band_tones <= last_position + step + 0.5
            if step * gathered.rows >= (0.5 if is_passed else 1) * band_tones:
                self.history[band, n] = [*self.history[band, n], gathered][-KEPT:]
                self.gathered[band, n] = _Measurement()

    def believe(self, entries, spacing, expects_impulses):
        for place, history in self.history.items():
            self.beliefs[place] = _believed(history, entries, spacing, expects_impulses)
