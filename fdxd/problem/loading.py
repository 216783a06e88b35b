"""From the bits that the SINRs carry to those that are sent: whole ones, and no more than the maximum rates.

Rounding down and sending only the power that those bits need frees some of each budget, and lowers the
crosstalk. That is spent on the cheapest further bits. Beams and filters are held.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Crosstalk, Spectrum, couple, crosstalk, transform
from fdxd.kernels.layout import window
from fdxd.kernels.loading import RUN_TONES, Gains, Users, load_whole_bits
from fdxd.model.frozen import copied
from fdxd.model.positions import span
from fdxd.problem.capping import within_rates
from fdxd.problem.gate import Both, Checked, carried_bits, check
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import Paths
from fdxd.problem.problem import ByUser, Problem, column
from fdxd.problem.sinr import TINY, noise_at_filters, spill_up
from fdxd.problem.slices import Slices

_SINR_MARGIN = 1.002  # so that the gate, which rounds against itself, still finds each bit
_POWER_MARGIN = 1 - 1e-4  # so that it scales nothing
_SLICE_ENTRIES = 2_400_000  # tones times lines squared that are loaded without a pause
_SATED = 0.97  # of the most that a user may have
_START_SINR = 0.993  # of each SINR: with the margins, the bits that this carries need no more power

NewerChannel = Callable[[], Paths | None]  # the same tones as they are now; None if they have not changed


def _rounding_noise(heard: Crosstalk, psd: Spectrum, at_filters: bool) -> Spectrum:
    """Bound what the gate adds to the leakage for rounding; doubled, since some PSDs will rise."""
    return 2 * np.maximum(heard.bounds(psd, at_filters)[1] - couple(heard.leakage, psd, at_filters), 0)


def _users(problem: Problem, checked: Checked, up: Crosstalk, down: Crosstalk) -> Users:
    """Describe both directions' users to the kernel, as (2 x lines, width) with the upstream first."""
    paths = problem.paths
    sent = checked.proposal
    carried = checked.loadings.reshape(2 * problem.lines, -1)
    start = np.floor(carried_bits(problem, checked.sinrs * _START_SINR)[0])
    has_weight = np.concatenate([problem.weights_up, problem.weights_down]) > 0
    if paths.min_bits is not None:
        has_weight |= paths.min_bits > 0
    caps = np.concatenate([problem.up.max_bits, problem.down.max_bits])
    gaps = np.concatenate([problem.up.gap, problem.down.gap])

    noise_up = noise_at_filters(problem, checked.filters) + _rounding_noise(up, sent.psd_up, at_filters=True)
    noise_down = paths.noise_down + _rounding_noise(down, sent.psd_down, at_filters=False)
    nothing = np.zeros_like(sent.psd_up)
    spilt_up = nothing if paths.error_up is None else spill_up(problem, checked.filters)
    spilt_down = nothing if paths.error_down is None else paths.error_down

    wire = checked.wires.reshape(carried.shape)
    budgets = np.concatenate([problem.up.budget, problem.down.budget]) * _POWER_MARGIN
    return Users(
        carried=carried,
        start=start.reshape(carried.shape),
        most=np.where(has_weight, column(caps), np.float32(0)),  # a product would make NaN of no cap
        per_sinr=column(gaps * _SINR_MARGIN) / (np.vstack([up.direct, down.direct]) + TINY),
        noise=np.concatenate([noise_up, noise_down]),
        spill=np.concatenate([spilt_up, spilt_down]),
        wire=wire * column(budgets / (checked.spent.ravel() + TINY)),
        mask=np.concatenate([problem.up.mask, problem.down.mask]) * _POWER_MARGIN,
    )


def _in_windows(
    gains: Gains, users: Users, load: Callable[[Gains, Users], tuple[Spectrum, Spectrum]]
) -> Slices[tuple[Spectrum, Spectrum]]:
    """Load the tones a window at a time, with a pause after each. Returns the bits and the PSDs."""
    width = gains.beams.width
    window_tones = max(_SLICE_ENTRIES // gains.beams.lines**2 // RUN_TONES, 1) * RUN_TONES
    if width <= window_tones:
        whole = load(gains, users)
        yield
        return whole
    parts = []
    for first in range(0, width, window_tones):
        tones = np.arange(first, min(first + window_tones, width))
        part_gains: list[Any] = [None if matrix is None else window(matrix, tones) for matrix in gains]
        parts.append(load(Gains(*part_gains), Users(*(values[:, span(tones)] for values in users))))
        yield
    bits, psd = np.concatenate(parts, axis=2)
    return bits, psd


def _whole_bits(
    problem: Problem, checked: Checked, sated: NDArray[np.bool_] | bool, newer_channel: NewerChannel
) -> Slices[tuple[Problem, Checked]]:
    """Turn a feasible continuous loading into a whole one, and pass that through the gate again.

    Users who are `sated` (direction, line) only round to the nearest bit, and leave spare power unspent.
    Returns the problem that the gate used, too.
    """
    paths = problem.paths
    beams = checked.proposal.beams
    filters = checked.filters
    up = problem.crosstalk_up(filters)
    down = problem.crosstalk_down(beams)
    echo = crosstalk(transform(paths.echo, beams), filters, True).leakage if paths.echo else None
    gains = Gains(up.leakage, down.leakage, paths.next, echo, beams)
    users = _users(problem, checked, up, down)
    heaviest_first = np.concatenate([problem.up.weights, problem.down.weights]).argsort(kind="stable")[::-1]
    least = np.where(np.ravel(sated), 0.5, -np.inf)
    load = partial(load_whole_bits, order=heaviest_first, least=least, modulo=problem.modulo)
    yield
    planned_bits, psd = yield from _in_windows(gains, users, load)
    del gains, users, up, down  # the gate may have to measure anew, and can use their memory

    newer = newer_channel()
    if newer is not None:
        problem = copied(problem, paths=newer)
    loaded = check(problem, Proposal(psd[: problem.lines], psd[problem.lines :], beams, filters))
    bits = np.floor(loaded.loadings)
    if newer is not None:
        # The PSDs leave nothing to spare, so any change would cost half of the tones a bit. They count as
        # written before it, and keep their bits while they have the least margin.
        planned_bits = planned_bits.reshape(bits.shape)
        may_stay = planned_bits <= carried_bits(problem, loaded.sinrs, least=True)[0]
        bits = np.where(may_stay, planned_bits, bits)
    return problem, loaded.with_loadings(bits)


class Loaded(NamedTuple):
    """What to send, and what it was made from."""

    problem: Problem  # of these tones, with the channel that they were gated on
    sent: Checked  # within the maximum rates, and in whole bits if those were asked for
    untrimmed: ByUser  # bits per symbol, had there been no maximum
    basis: Both  # the continuous bits behind those sent, trimmed alike


def loading(
    problem: Problem,
    checked: Checked,
    whole: bool,
    most: ByUser | None,
    share: float,
    newer_channel: NewerChannel,
) -> Slices[Loaded]:
    """Work out what to send for a continuous loading, with no user above `most` bits per symbol.

    These tones are a `share` of all, and whole bits get no more than that share of the spare power.
    Only whole bits pause. After the last pause they are gated on the `newer_channel`, if there is one.
    """
    loaded = checked
    if whole:
        budgets = checked.spent + share * (problem.budgets - checked.spent)
        sated = False if most is None else checked.bits > _SATED * most
        problem, loaded = yield from _whole_bits(
            problem.with_budgets(*budgets), checked, sated, newer_channel
        )
    if most is None:
        return Loaded(problem, loaded, loaded.bits, checked.loadings)
    loadings = within_rates(loaded.loadings, loaded.bits, most, whole, problem.trellis, problem.min_bits)
    sent = loaded if loadings is loaded.loadings else loaded.with_loadings(loadings)
    kept = np.where(sent.bits < loaded.bits, sent.bits / loaded.bits, 1).astype(np.float32)
    return Loaded(problem, sent, loaded.bits, checked.loadings * kept[:, :, None])
