"""From the bits that the SINRs carry to those that are sent: whole ones, and no more than the maximum rates.

Rounding down and sending only the power that those bits need frees some of each budget, and lowers the
crosstalk. That is spent on the cheapest further bits. Beams and filters are held.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Crosstalk, Spectrum, couple, crosstalk, transform
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.loading import Gains, Users, load_whole_bits
from fdxd.problem.gate import Both, Checked, carried_bits, check
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import Problem, Table, column
from fdxd.problem.sinr import TINY, noise_at_filters, spill_up

_SINR_MARGIN = 1.002  # so that the gate, which rounds against itself, still finds each bit
_POWER_MARGIN = 1 - 1e-4  # so that it scales nothing
_SATED = 0.97  # of the most that a user may have
_START_SINR = 0.993  # of each SINR: with the margins, the bits that this carries need no more power


def _doubt(heard: Crosstalk, psd: Spectrum, at_filters: bool) -> Spectrum:
    """What the gate adds to the leakage for rounding; doubled, since some PSDs will rise."""
    return 2 * np.maximum(heard.bounds(psd, at_filters)[1] - couple(heard.leakage, psd, at_filters), 0)


def _within_rates(checked: Checked, most: Table, whole: bool) -> Checked:
    """With no user above `most` bits per symbol. Its tones give up bits in proportion, and gain margin."""
    if not (over := checked.bits > np.maximum(most, 0)).any():
        return checked
    loadings, allowed = checked.loadings.copy(), np.maximum(np.floor(most) if whole else most, 0)
    share = (allowed[over] / checked.bits[over])[:, None]
    if whole:
        loadings[over] = np.diff(np.rint(loadings[over].cumsum(axis=1, dtype=float) * share), prepend=0)
    else:
        loadings[over] *= share * (1 - 3 * ROUNDING)
    return checked.with_loadings(loadings)


def _whole_bits(problem: Problem, checked: Checked, sated: NDArray[np.bool_] | bool) -> Checked:
    """A feasible continuous loading as a whole one, which has been through the gate again.

    Users who are `sated` (direction, line) only round to the nearest bit, and leave spare power unspent.
    """
    paths, start, filters = problem.paths, checked.proposal, checked.filters
    up, down = problem.crosstalk_up(filters), problem.crosstalk_down(start.beams)
    echo = crosstalk(transform(paths.echo, start.beams), filters, True).leakage if paths.echo else None
    carried, wire = (values.reshape(2 * problem.lines, -1) for values in (checked.loadings, checked.wires))
    budgets = np.concatenate([problem.up.budget, problem.down.budget]) * _POWER_MARGIN
    noise_up = noise_at_filters(problem, filters) + _doubt(up, start.psd_up, at_filters=True)
    ways, nothing = (problem.up, problem.down), np.zeros_like(start.psd_up)
    caps, gaps = (np.concatenate([getattr(way, name) for way in ways]) for name in ("max_bits", "gap"))
    spill = nothing if paths.error_up is None else spill_up(problem, filters)
    has_weight = np.concatenate([problem.weights_up, problem.weights_down]) > 0
    users = Users(
        carried=carried,
        start=np.floor(carried_bits(problem, checked.sinrs * _START_SINR)[0]).reshape(carried.shape),
        most=np.where(has_weight, column(caps), np.float32(0)),  # a product would make NaN of no cap
        per_sinr=column(gaps * _SINR_MARGIN) / (np.vstack([up.direct, down.direct]) + TINY),
        noise=np.concatenate([noise_up, paths.noise_down + _doubt(down, start.psd_down, at_filters=False)]),
        spill=np.concatenate([spill, nothing if paths.error_down is None else paths.error_down]),
        wire=wire * column(budgets / (checked.spent.ravel() + TINY)),
        mask=np.concatenate([way.mask for way in ways]) * _POWER_MARGIN,
    )
    heaviest_first = np.concatenate([way.weights for way in ways]).argsort(kind="stable")[::-1]
    least = np.where(np.ravel(sated), 0.5, -np.inf)
    gains = Gains(up.leakage, down.leakage, paths.next, echo, start.beams)
    psd = load_whole_bits(gains, users, heaviest_first, least, problem.modulo)[1]
    loaded = check(problem, Proposal(psd[: problem.lines], psd[problem.lines :], start.beams, filters))
    return loaded.with_loadings(np.floor(loaded.loadings))


class Loaded(NamedTuple):
    sent: Checked
    untrimmed: Table  # bits per symbol, had there been no maximum
    basis: Both  # the continuous bits behind those sent, trimmed alike


def load(problem: Problem, checked: Checked, whole: bool, most: Table | None, share: float = 1.0) -> Loaded:
    """What to send for a continuous loading, with no user above `most` bits per symbol.

    These tones are a `share` of all, and whole bits get no more than that share of the spare power.
    """
    loaded = checked
    if whole:
        budgets = checked.spent + share * (problem.budgets - checked.spent)
        sated = most is not None and checked.bits > _SATED * most
        loaded = _whole_bits(problem.with_budgets(*budgets), checked, sated)
    if most is None:
        return Loaded(loaded, loaded.bits, checked.loadings)
    sent = _within_rates(loaded, most, whole)
    kept = np.where(sent.bits < loaded.bits, sent.bits / loaded.bits, 1).astype(np.float32)
    return Loaded(sent, loaded.bits, checked.loadings * kept[:, :, None])
