"""Mends the tones on which a proposal lacks some user's minimum bits. It serves every mode alike."""

from collections.abc import Callable, Iterator

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.problem.gate import Both, Checked, check
from fdxd.problem.mode import Proposal
from fdxd.problem.nulling import zero_forcing
from fdxd.problem.problem import Problem

_ROUNDING_BITS = 0.1  # that a tone should carry beyond its minimum, since the gate may scale its power down
_AIM = 2.0  # of the SINR that the minimum needs; it also leaves room for the modulo
_ROUNDS = 10
_GIVING_WAY = 0.25  # on the other users' PSDs, in each round that leaves a tone short

InForce = Callable[[Indices], Proposal | None]  # what is in force on these tones, if anything is


def _lacks(problem: Problem, checked: Checked, spare_bits: float) -> Both:
    """Mark the users' tones that carry less than their minimum and so many bits more, or than their cap."""
    least = problem.min_bits
    assert least is not None
    wanted = np.maximum(least, np.minimum(least + spare_bits, problem.up.max_bits[:, None]))
    return np.asarray((least > 0) & (checked.loadings < wanted), np.float32)


def _by_power_control(problem: Problem, own: Checked) -> Iterator[Checked]:
    """Null the crosstalk, give each user with a minimum the power that it needs, and turn the others down."""
    least = problem.min_bits
    assert least is not None
    has_minimum = least > 0
    flat = np.array([problem.flat_psd(problem.up), problem.flat_psd(problem.down)])
    aim = _AIM * problem.up.gap[:, None] * 2.0**least
    psd = np.where(has_minimum, flat, [own.proposal.psd_up, own.proposal.psd_down])
    for done in range(_ROUNDS):
        beams = zero_forcing(problem.paths.down, psd[1], problem.down.dual_order).vectors
        checked = check(problem, Proposal(psd[0], psd[1], beams))
        if done:  # the flat PSD is far more than most need
            yield checked
        is_short = _lacks(problem, checked, _ROUNDING_BITS).any(axis=(0, 1))
        sent = np.array([checked.proposal.psd_up, checked.proposal.psd_down])
        needed = np.minimum(sent * aim / np.maximum(checked.sinrs, 1e-6), flat)
        # At last they fall silent: with nobody else to null, a beam keeps more of its gain.
        giving_way = 1 if not done else _GIVING_WAY if done < _ROUNDS - 4 else 0
        others = np.where(is_short, giving_way * psd, psd)
        psd = np.where(has_minimum, needed, others).astype(np.float32)


def _put(target: Proposal, tones: Indices, source: Checked, rows: Indices) -> None:
    assert target.filters is not None
    target.psd_up[:, tones] = source.proposal.psd_up[:, rows]
    target.psd_down[:, tones] = source.proposal.psd_down[:, rows]
    target.beams.put(tones, source.proposal.beams, rows)
    target.filters.put(tones, source.filters, rows)


def with_min_bits(problem: Problem, checked: Checked, in_force: InForce) -> Checked:
    """Give each tone the first candidate that leaves the fewest users short. The mode's own comes first."""
    if problem.min_bits is None:
        return checked
    tones = np.flatnonzero(_lacks(problem, checked, _ROUNDING_BITS).any(axis=(0, 1)))
    if not len(tones):
        return checked
    part, own = problem.take(tones), checked.take(tones)

    def shortness(candidate: Checked) -> Both:
        lacks = _lacks(part, candidate, 0) + 0.01 * _lacks(part, candidate, _ROUNDING_BITS)
        return np.asarray(lacks.sum(axis=(0, 1))[: len(tones)])

    def candidates() -> Iterator[Checked]:
        yield from _by_power_control(part, own)
        before = in_force(tones)
        if before:
            yield check(part, before)

    sent = checked.proposal
    mended = Proposal(sent.psd_up.copy(), sent.psd_down.copy(), sent.beams.copy(), checked.filters.copy())
    best = shortness(own)
    for candidate in candidates():
        rows = (shortness(candidate) < best).nonzero()[0]
        if len(rows):
            _put(mended, tones[rows], candidate, rows)
            best = np.minimum(best, shortness(candidate))
        if not best.any():
            break
    return check(problem, mended)
