"""Problem (13) in the form that modes and the gate work on.

PSDs are in pW/Hz, which keeps every intermediate value well inside single precision. Spectra are
(lines, width); tones beyond `tones` are padding, with no channel and a mask of zero.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import (
    Crosstalk,
    Spectrum,
    Vectors,
    crosstalk,
    disturbers,
    spectrum,
)
from fdxd.kernels.layout import Indices, take_all
from fdxd.model.checks import TRAINING_BITS
from fdxd.model.frozen import altered, copied
from fdxd.model.limits import Limits
from fdxd.model.profile import Profile
from fdxd.model.rates import bps_per_bit
from fdxd.model.settings import SolverSettings
from fdxd.problem.paths import PSD_UNIT_W_HZ, Paths

_NO_CAP_SINR = 1e15

PerLine = NDArray[np.float64]
ByUser = NDArray[np.float64]  # (direction, line), upstream first


@lru_cache(64)
def _disturbers(lines: int, order: tuple[int, ...] | None) -> NDArray[np.bool_]:
    pairs = disturbers(lines, None if order is None else np.array(order))
    pairs.flags.writeable = False
    return pairs


def _cap_sinr(gap: Any, max_bits: Any) -> Any:
    return np.minimum(gap * (2.0**max_bits - 1) * (1 + 1e-4), _NO_CAP_SINR)


@dataclass(frozen=True, eq=False)
class Direction:
    """Limits and weights of one direction."""

    budget: PerLine  # the most that a line's PSD may sum to over the tones, in pW/Hz
    weights: PerLine  # of a bit in each symbol; the largest configured in either direction is 1
    order: Indices | None  # later lines disturb; None for a linear transceiver, where all do
    mask: Spectrum  # in pW/Hz, and finite: at most the larger budget; zero on inactive lines
    gap: PerLine  # the SNR gap, linear, with the margin that a new loading keeps
    least_gap: PerLine  # likewise, with the margin that any allocation keeps
    max_bits: PerLine  # the bit cap of a tone; infinite if there is none
    cap_sinr: PerLine  # carries `max_bits`, and a little more so that rounding leaves the tone at the cap
    least_level: PerLine | float = 0.0  # a floor for lambda, in nats per pW/Hz; it may leave power unspent

    @property
    def dual_order(self) -> Indices | None:
        """The order in which each user is disturbed by those whom it disturbs here."""
        return None if self.order is None else self.order[::-1]

    @cached_property
    def listed_order(self) -> NDArray[np.int32]:
        """The order as in an allocation, where a linear transceiver lists the lines by index."""
        return np.array(np.arange(len(self.weights)) if self.order is None else self.order, np.int32)

    @cached_property
    def level_span(self) -> NDArray[np.float64]:
        """The bounds on lambda as a column, for a budget of one on each tone."""
        return np.array([[1e-7], [max(sum(self.weights.tolist()), 1)]])

    @cached_property
    def disturbers(self) -> NDArray[np.bool_]:
        """Who disturbs whom under this order, [victim, source]."""
        order = None if self.order is None else tuple(self.order.tolist())
        return _disturbers(len(self.weights), order)


class UtilityCurve(NamedTuple):
    """The weights w are the slopes of a concave utility: nearby, w r - curvature (r - at_nats)^2 / 2."""

    at_nats: ByUser  # the rates at which the weights are its slopes, in nats per symbol
    curvature: ByUser  # how far a weight falls for each further nat per symbol


@dataclass(frozen=True, eq=False)
class Problem:
    """A channel with its limits and weights. A mode gets one that is `lent`."""

    paths: Paths  # the channel
    up: Direction  # the upstream's limits and weights, with each line's own mask, gap and cap
    down: Direction  # likewise for the downstream
    mask: Spectrum  # the more lenient of the two directions' masks, in pW/Hz
    gap: float  # the widest of the lines' gaps, linear
    max_bits: float  # the highest of the lines' bit caps
    bps_per_nat: float  # turns a sum of weights times nats into the weighted rate
    as_in_the_paper: bool  # see `SolverSettings.as_in_the_paper`
    coefficient_bits: int = 0  # the gate rounds beams and filters to this word length; 0 for no rounding
    fair: bool = False  # the weights will move until the rates are in proportion to those configured
    bend: UtilityCurve | None = None  # how the weights move with the rates; None if they hold at any
    modulo: bool = False  # the gate takes what the precoder's modulo costs from the downstream's SINRs
    trellis: bool = False  # the gate takes a trellis code's share from each user's sum of bits

    @classmethod
    def of(cls, paths: Paths, tone: NDArray[np.int32], profile: Profile, settings: SolverSettings) -> Self:
        """Pose the problem for a channel on the tones with these indices. The lines are ordered by index."""
        lines = len(paths.active)
        lengths_db = paths.lengths.in_use_db if paths.lengths else None
        limits = Limits.of(profile, tone, lines, lengths_db)
        budgets = limits.power_w / profile.tone_spacing_hz / PSD_UNIT_W_HZ
        order = None if settings.transceiver == "linear" else np.arange(lines)

        weights = settings.both_ways("weights_{}", lines)
        per_bit_bps = bps_per_bit(profile)
        if settings.objective == "sum":  # to fairness, a share of a rate is worth the same at any rate
            weights *= per_bit_bps / per_bit_bps.max()
        scale = float(weights.max()) or 1.0
        weights *= np.where(paths.active, 1 / scale, 0)

        masks = np.minimum(limits.mask_w_hz / PSD_UNIT_W_HZ, budgets.max())
        masks[:, ~paths.active] = 0
        mask_up = spectrum(masks[0].T)
        if profile.is_uniform:
            mask_down = mask_up  # one array for all three, so that `part` copies it once
            mask = mask_up
        else:
            mask_down = spectrum(masks[1].T)
            mask = np.maximum(mask_up, mask_down)

        gap = 10 ** ((profile.snr_gap_db + limits.margin_db) / 10)
        least_gap = 10 ** ((profile.snr_gap_db + limits.min_margin_db) / 10)
        max_bits = np.where(paths.training, np.minimum(limits.max_bits, TRAINING_BITS), limits.max_bits)
        cap_sinr = _cap_sinr(gap, max_bits)
        return cls(
            paths=paths,
            up=Direction(budgets[0], weights[0], order, mask_up, gap, least_gap, max_bits, cap_sinr),
            down=Direction(budgets[1], weights[1], order, mask_down, gap, least_gap, max_bits, cap_sinr),
            mask=mask,
            gap=float(gap.max()),
            max_bits=float(limits.max_bits.max()),
            bps_per_nat=float(scale * per_bit_bps.max() / np.log(2)),
            as_in_the_paper=settings.as_in_the_paper,
            coefficient_bits=profile.coefficient_bits,
            fair=settings.objective == "fair",
            modulo=profile.modulo and order is not None,
            trellis=profile.trellis,
        )

    @property
    def lines(self) -> int:
        return len(self.mask)

    @property
    def tones(self) -> int:
        return self.paths.tones

    @property
    def cap_sinr(self) -> float:
        """The SINR that carries `max_bits` over `gap`, linear."""
        return float(_cap_sinr(self.gap, self.max_bits))

    @cached_property
    def weights_up(self) -> Spectrum:
        """Each line's weight on the tones that it may use, and zero elsewhere."""
        return column(self.up.weights) * (self.up.mask > 0)

    @cached_property
    def weights_down(self) -> Spectrum:
        """As `weights_up`, for the downstream."""
        return column(self.down.weights) * (self.down.mask > 0)

    @cached_property
    def silent_wires(self) -> NDArray[np.bool_] | None:
        """Where a wire must be silent downstream while others are not, (line, tone); None if nowhere."""
        if self.paths.wires is None:
            return None
        silent = self.down.mask == 0
        silent &= ~silent.all(axis=0)
        return silent if silent.any() else None

    @property
    def min_bits(self) -> Spectrum | None:
        """The bits that each tone must keep, (direction, line, tone); None if there are none."""
        bits = self.paths.min_bits
        return None if bits is None else bits.reshape(2, self.lines, -1)

    @cached_property
    def weights(self) -> ByUser:
        return np.array([self.up.weights, self.down.weights])

    @cached_property
    def budgets(self) -> ByUser:
        return np.array([self.up.budget, self.down.budget])

    def crosstalk_up(self, filters: Vectors) -> Crosstalk:
        """Compute the upstream's power gains through these filters. The leakage is [source, victim]."""
        return crosstalk(self.paths.up, filters, self.up.disturbers.T)

    def crosstalk_down(self, beams: Vectors) -> Crosstalk:
        """Compute the downstream's power gains through these beams. The leakage is [victim, source]."""
        return crosstalk(self.paths.down, beams, self.down.disturbers)

    def flat_psd(self, direction: Direction) -> Spectrum:
        """Spread the budget evenly over the usable tones, and cut it to the mask."""
        usable = np.maximum(np.count_nonzero(direction.mask, axis=1), 1)
        return np.minimum(direction.mask, column(direction.budget / usable))

    def level_bounds(self, direction: Direction) -> tuple[PerLine, PerLine]:
        """Bound lambda: by a floor, as a mask or a cap takes it to zero, and a level too high to spend."""
        bounds = np.maximum(direction.level_span * self.paths.tones / direction.budget, direction.least_level)
        return bounds[0], bounds[1]

    def flat_level(self, direction: Direction) -> PerLine:
        """Guess lambda: the one under which `flat_psd` is what a clean line would choose."""
        flat = self.flat_psd(direction).max(axis=1) + 1e-20
        return np.clip(direction.weights.mean() / flat, *self.level_bounds(direction))

    def ordered(self, up: Indices, down: Indices) -> Self:
        """Pose the problem with these decoding and encoding orders."""
        return altered(self, up=altered(self.up, order=up), down=altered(self.down, order=down))

    def with_budgets(self, up: PerLine, down: PerLine) -> Self:
        """Pose the problem with these budgets, in pW/Hz summed over the tones."""
        return self.rationed(np.array([up, down]), self.up.least_level, self.down.least_level)

    def rationed(self, budgets: ByUser, least_up: PerLine | float, least_down: PerLine | float) -> Self:
        """Pose the problem with these budgets, and these floors for lambda."""
        up = copied(self.up, budget=budgets[0], least_level=least_up)
        down = copied(self.down, budget=budgets[1], least_level=least_down)
        return copied(self, up=up, down=down, budgets=budgets)

    def only(self, up: NDArray[np.bool_], down: NDArray[np.bool_]) -> Self:
        """Pose the problem with weights for these transmitters alone, each (lines, tones)."""
        narrowed = altered(self)
        vars(narrowed).update(
            weights_up=self.weights_up * spectrum(up.T), weights_down=self.weights_down * spectrum(down.T)
        )
        return narrowed

    def lent(self) -> Self:
        """Copy the problem for a mode, which gets its own limits and weights, and a read-only channel."""
        copies: dict[int, Any] = {}  # so that what was one array still is

        def own(holder: Any) -> dict[str, Any]:
            arrays = [(name, value) for name, value in vars(holder).items() if type(value) is np.ndarray]
            return {name: copies.setdefault(id(array), array.copy()) for name, array in arrays}

        up, down = (copied(way, **own(way)) for way in (self.up, self.down))
        return copied(self, paths=self.paths.lent(), up=up, down=down, **own(self))

    def take(self, tones: Indices) -> Self:
        """Copy these tones (positions, which may repeat) alone, with the whole budget."""
        return self.part(tones, self.budgets)

    def part(self, tones: Indices, budgets: ByUser) -> Self:
        """Copy these tones (positions, which may repeat) alone, with these budgets."""
        spectra = self.weights_up, self.weights_down, self.mask
        if self.up.mask is self.down.mask is self.mask:
            taken = take_all(spectra, tones)
            mask = mask_up = mask_down = taken[2]
        else:
            taken = take_all((*spectra, self.up.mask, self.down.mask), tones)
            mask = taken[2]
            mask_up = taken[3]
            mask_down = taken[4]
        part = copied(
            self,
            paths=self.paths.take(tones),
            up=copied(self.up, budget=budgets[0], mask=mask_up),
            down=copied(self.down, budget=budgets[1], mask=mask_down),
            mask=mask,
            weights_up=taken[0],
            weights_down=taken[1],
            budgets=budgets,
        )
        vars(part).pop("silent_wires", None)  # it was cached for other tones
        return part


def column(per_line: PerLine) -> NDArray[np.float32]:
    """Shape per-line values to combine with a spectrum."""
    return per_line.astype(np.float32)[:, None]


def weighted(weights: ByUser, values: ByUser) -> float:
    """Sum the products of weights and values."""
    return float(weights.ravel().dot(values.ravel()))
