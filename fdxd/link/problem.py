"""Problem (13) in the form that modes and the gate work on.

PSDs are in pW/Hz, which keeps every intermediate value well inside single precision. Spectra are
(lines, width); tones beyond `tones` are padding, with no channel and a mask of zero.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import (
    Coupling,
    Crosstalk,
    Spectrum,
    Vectors,
    crosstalk,
    disturbers,
    quadratic,
    spectrum,
    wire_psd,
)
from fdxd.kernels.layout import Indices, take_tones
from fdxd.model.channel import Channel
from fdxd.model.checks import cholesky
from fdxd.model.live import Changes
from fdxd.model.profile import Profile, dbm_to_w
from fdxd.model.settings import SolverSettings

PSD_UNIT_W_HZ = 1e-12

_NOISE_RANGE_W_HZ = (1e-25, 1e9)  # raising the noise is safe, and nothing is carried near the top
_NO_CAP_SINR = 1e15

PerLine = NDArray[np.float64]
Table = NDArray[np.float64]  # (direction, line), upstream first


def _noise(psd_w_hz: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.clip(psd_w_hz, *_NOISE_RANGE_W_HZ) / PSD_UNIT_W_HZ


def _split_covariance(covariance: NDArray[np.complex128]) -> tuple[NDArray[Any], NDArray[Any]]:
    """A negligible diagonal for the MMSE sweep to start from, and Cholesky columns for it to absorb."""
    factor = cholesky(covariance)
    smallest = (np.einsum("kii->ki", factor).real ** 2).min(axis=1, keepdims=True)
    return _noise(np.repeat(1e-6 * smallest, factor.shape[1], axis=1)), factor / np.sqrt(PSD_UNIT_W_HZ)


@dataclass(frozen=True, eq=False)
class Paths:
    """The channel. An inactive line's transmitters reach nothing, and nothing reaches its NT."""

    tones: int
    active: NDArray[np.bool_]
    up: Vectors  # vector n: from NT n into the DPU's receivers
    down: Vectors  # vector n: h with y_n = h^H x, the conjugate of row n of h_down
    next: Coupling  # |h_next|^2
    echo: Vectors | None  # the columns of h_echo
    noise_up: Spectrum  # the covariance is diag(noise_up) + C C^H, ...
    noise_columns: Vectors | None  # ... with these columns C if the noise is correlated
    noise_down: Spectrum
    _stamps: dict[str, object] = field(default_factory=lambda: defaultdict(object))

    @classmethod
    def of(cls, channel: Channel) -> Self:
        correlated = channel.noise_up.ndim == 3
        diagonal, columns = (
            _split_covariance(channel.noise_up) if correlated else (_noise(channel.noise_up), None)
        )
        paths = cls(
            tones=channel.tones,
            active=channel.line_is_active,
            up=Vectors.of(channel.h_up),
            down=Vectors.of(channel.h_down, adjoint=True),
            next=Coupling.of(channel.h_next),
            echo=None if channel.h_echo is None else Vectors.of(channel.h_echo),
            noise_up=spectrum(diagonal, padding=1),
            noise_columns=None if columns is None else Vectors.of(columns),
            noise_down=spectrum(_noise(channel.noise_down), padding=1),
        )
        paths._disconnect_inactive()
        return paths

    def updated(self, channel: Channel, changes: Changes | None) -> "Paths":
        """These paths with the changed tones overwritten, or new ones if more than values changed."""
        if (
            changes is None
            or not np.array_equal(channel.line_is_active, self.active)
            or (channel.h_echo is None) != (self.echo is None)
            or (channel.noise_up.ndim == 2) != (self.noise_columns is None)
        ):
            return Paths.of(channel)
        for name, rows in changes.items():
            self._stamps.pop(name, None)
            values, given = getattr(channel, name)[rows], np.arange(len(rows))
            if name == "h_next":
                self.next.put(rows, Coupling.of(values), given)
            elif name.startswith("h_"):
                getattr(self, name[2:]).put(rows, Vectors.of(values, adjoint=name == "h_down"), given)
            elif name == "noise_up" and self.noise_columns is not None:
                diagonal, columns = _split_covariance(values)
                self.noise_up[:, rows] = diagonal.T
                self.noise_columns.put(rows, Vectors.of(columns), given)
            else:
                getattr(self, name)[:, rows] = _noise(values).T
        if any(name.startswith("h_") for name in changes):
            self._disconnect_inactive()
        return self

    def stamp(self, name: str) -> object:
        """The same object for as long as the channel's array of this name is unchanged."""
        return self._stamps[name]

    def noise_up_psd(self) -> Spectrum:
        """At each DPU receiver, also where the noise is correlated."""
        columns = self.noise_columns
        return self.noise_up if columns is None else self.noise_up + wire_psd(columns, 1.0)

    def noise_through(self, filters: Vectors) -> Spectrum:
        """r^H diag(noise_up) r. Leave it unchanged: it is remembered."""
        return filters.remembered("noise", self.stamp("noise_up"), lambda: quadratic(filters, self.noise_up))

    def _disconnect_inactive(self) -> None:
        if len(inactive := np.flatnonzero(~self.active)):
            self.up.clear(vectors=inactive)
            self.down.clear(vectors=inactive, lines=inactive)
            if self.echo is not None:
                self.echo.clear(vectors=inactive)

    def take(self, tones: Indices) -> Self:
        """These tones (positions, which may repeat) alone."""
        taken: dict[str, Any] = {
            name: value.take(tones)
            for name, value in vars(self).items()
            if isinstance(value, Vectors | Coupling)
        }
        taken |= {name: take_tones(getattr(self, name), tones, 1) for name in ("noise_up", "noise_down")}
        return replace(self, tones=len(tones), _stamps=defaultdict(object), **taken)


@dataclass(frozen=True, eq=False)
class Direction:
    """Limits and aims of one direction."""

    budget: PerLine  # the most that a line's PSD may sum to over the tones
    weights: PerLine  # scaled so that the largest configured in either direction is 1
    order: Indices | None  # later lines disturb; None for a linear transceiver, where all do
    least_level: PerLine | float = 0.0  # lambda stays above it, even if that leaves power unspent

    @property
    def dual_order(self) -> Indices | None:
        """The order in which each user is disturbed by those whom it disturbs here."""
        return None if self.order is None else self.order[::-1]

    @property
    def listed_order(self) -> NDArray[np.int32]:
        """As in an allocation, where a linear transceiver lists the lines by index."""
        return np.array(np.arange(len(self.weights)) if self.order is None else self.order, np.int32)

    @cached_property
    def disturbers(self) -> NDArray[np.bool_]:
        """[victim, source]."""
        return disturbers(len(self.weights), self.order)


@dataclass(frozen=True, eq=False)
class Problem:
    """A channel with its limits and weights. Modes read it and leave it unchanged."""

    paths: Paths
    up: Direction
    down: Direction
    mask: Spectrum  # finite: at most the larger budget; zero on inactive lines
    gap: float  # linear
    max_bits: float
    bps_per_nat: float  # turns a sum of weights times nats into the weighted rate
    as_in_the_paper: bool  # see `SolverSettings.as_in_the_paper`

    @classmethod
    def of(cls, paths: Paths, tone: NDArray[np.int32], profile: Profile, settings: SolverSettings) -> Self:
        lines = len(paths.active)
        powers_w = dbm_to_w([profile.power_up_dbm, profile.power_down_dbm])
        budgets = powers_w / profile.tone_spacing_hz / PSD_UNIT_W_HZ
        weights = settings.both_ways("weights_{}", lines)
        scale = weights.max() or 1
        weights *= paths.active / scale
        order = None if settings.transceiver == "linear" else np.arange(lines)
        up, down = (Direction(np.full(lines, budgets[way]), weights[way], order) for way in range(2))
        limit = np.minimum(profile.mask_w_hz(tone) / PSD_UNIT_W_HZ, budgets.max())
        mask = spectrum(np.outer(limit, paths.active))
        gap, bps_per_nat = 10 ** (profile.snr_gap_db / 10), scale * profile.symbol_rate_hz / np.log(2)
        return cls(paths, up, down, mask, gap, profile.max_bits, float(bps_per_nat), settings.as_in_the_paper)

    @property
    def lines(self) -> int:
        return len(self.mask)

    @property
    def tones(self) -> int:
        return self.paths.tones

    @property
    def cap_sinr(self) -> float:
        """The SINR that carries `max_bits`, and a little more so that rounding leaves the tone at the cap."""
        return min(self.gap * (2.0**self.max_bits - 1) * (1 + 1e-4), _NO_CAP_SINR)

    @cached_property
    def weights_up(self) -> Spectrum:
        """Each line's weight on the tones that it may use, and zero elsewhere."""
        return column(self.up.weights) * (self.mask > 0)

    @cached_property
    def weights_down(self) -> Spectrum:
        return column(self.down.weights) * (self.mask > 0)

    @property
    def weights(self) -> Table:
        return np.array([self.up.weights, self.down.weights])

    @property
    def budgets(self) -> Table:
        return np.array([self.up.budget, self.down.budget])

    def crosstalk_up(self, filters: Vectors) -> Crosstalk:
        """Its leakage is [source, victim]."""
        return crosstalk(self.paths.up, filters, self.up.disturbers.T)

    def crosstalk_down(self, beams: Vectors) -> Crosstalk:
        """Its leakage is [victim, source]."""
        return crosstalk(self.paths.down, beams, self.down.disturbers)

    def flat_psd(self, direction: Direction) -> Spectrum:
        """The budget spread evenly over the usable tones, and cut to the mask."""
        usable = np.maximum(np.count_nonzero(self.mask, axis=1), 1)
        return np.minimum(self.mask, column(direction.budget / usable))

    def level_bounds(self, direction: Direction) -> tuple[PerLine, PerLine]:
        """A floor for lambda, which reaches zero under a mask or a cap, and a level too high to spend."""
        per_psd = self.tones / direction.budget
        floor = np.maximum(1e-7 * per_psd, direction.least_level)
        return floor, np.maximum(max(direction.weights.sum(), 1) * per_psd, floor)

    def flat_level(self, direction: Direction) -> PerLine:
        """A first guess at lambda: the one under which `flat_psd` is what a clean line would choose."""
        flat = self.flat_psd(direction).max(axis=1) + 1e-20
        return np.clip(direction.weights.mean() / flat, *self.level_bounds(direction))

    def ordered(self, up: Indices, down: Indices) -> Self:
        """With these decoding and encoding orders."""
        return replace(self, up=replace(self.up, order=up), down=replace(self.down, order=down))

    def with_budgets(self, up: PerLine, down: PerLine) -> Self:
        return replace(self, up=replace(self.up, budget=up), down=replace(self.down, budget=down))

    def only(self, up: NDArray[np.bool_], down: NDArray[np.bool_]) -> Self:
        """With weights for these transmitters alone, each (lines, tones)."""
        narrowed = replace(self)
        vars(narrowed).update(
            weights_up=self.weights_up * spectrum(up.T), weights_down=self.weights_down * spectrum(down.T)
        )
        return narrowed

    def take(self, tones: Indices) -> Self:
        """These tones (positions, which may repeat) alone, with the whole budget."""
        return replace(self, paths=self.paths.take(tones), mask=take_tones(self.mask, tones))


def column(per_line: PerLine) -> NDArray[np.float32]:
    """Per-line values, shaped to combine with a spectrum."""
    return per_line.astype(np.float32)[:, None]
