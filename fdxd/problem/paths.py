"""The channel in the form that the kernels work on. PSDs are in pW/Hz."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Coupling, Spectrum, Vectors, quadratic, spectrum, wire_psd
from fdxd.kernels.layout import Indices, overwrite, repack, seal, take_all, take_tones, window
from fdxd.model.channel import Channel
from fdxd.model.checks import ERRORS, MAX_VARIANCE, WAYS, cholesky
from fdxd.model.duplex import NEAR_END, as_heard
from fdxd.model.estimates import counted_variance, with_errors
from fdxd.model.frozen import copied, read_only
from fdxd.model.limits import masks_w_hz
from fdxd.model.live import ChangedTones
from fdxd.model.positions import span
from fdxd.model.profile import Profile
from fdxd.problem.lengths import Lengths

PSD_UNIT_W_HZ = 1e-12
ANY_ARRAY = "any"  # the name of the stamp that changes with each of the arrays

_NOISE_RANGE_W_HZ = (1e-25, 1e9)  # raising the noise is safe, and the top counts as infinite
_MATRICES = ("up", "down", "next", "echo", "noise_columns")
_OPTIONAL_SPECTRA = ("error_up", "error_down", "wires", "min_bits")
_SPECTRA = ("noise_up", "noise_down", *_OPTIONAL_SPECTRA)


def _noise(psd_w_hz: NDArray[np.float64]) -> NDArray[np.float64]:
    """Convert a noise PSD to pW/Hz, within the range that single precision can work with."""
    return np.clip(psd_w_hz, *_NOISE_RANGE_W_HZ) / PSD_UNIT_W_HZ


def _variance(values: NDArray[np.float64] | None) -> Spectrum | None:
    """Lay out error variances as a spectrum. The largest that a channel may have counts as infinite."""
    return None if values is None else spectrum(np.minimum(values, MAX_VARIANCE))


def _split_covariance(covariance: NDArray[np.complex128]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Split it into a negligible diagonal that the MMSE sweep starts from, and Cholesky columns to absorb."""
    factor = cholesky(covariance)
    smallest = (np.einsum("kii->ki", factor).real ** 2).min(axis=1, keepdims=True)
    diagonal = _noise(np.repeat(1e-6 * smallest, factor.shape[1], axis=1))
    return diagonal, factor / np.sqrt(PSD_UNIT_W_HZ)


def _packed(
    h: NDArray[Any], active: NDArray[np.bool_], adjoint: bool = False, wires: Spectrum | None = None
) -> Vectors:
    """Lay out matrices for the kernels, with zeros for inactive lines and silent wires."""
    vectors = Vectors.of(h, adjoint)
    if False in active.tolist():
        vectors.clear(vectors=np.flatnonzero(~active))
    if wires is not None:
        vectors.keep_lines(wires)
    return vectors


def _usable_wires(channel: Channel, profile: Profile) -> Spectrum | None:
    """Work out `Paths.wires` from the downstream masks and the active lines."""
    if not profile.group and channel.line_is_active.all():
        return None
    allowed = masks_w_hz(profile, channel.tone, channel.lines, None)[1] > 0
    usable = (allowed | ~allowed.any(axis=0)) & channel.line_is_active[:, None]
    return None if usable.all() else spectrum(usable.T)


@dataclass(frozen=True, eq=False)
class Paths:
    """The channel. An inactive line's transmitters reach nothing, and nothing reaches its NT.

    Nor does a wire reach anyone on a tone where it must be silent, so no mode's beams make use of it.
    """

    tones: int  # how many there are, without the padding
    active: NDArray[np.bool_]  # for each line, whether it is in service
    up: Vectors  # vector n: the voltage transfers from NT n into the DPU's receivers
    down: Vectors  # vector n: h with y_n = h^H x, the conjugate of row n of h_down
    next: Coupling  # |h_next|^2, the power gains from NT to NT; zeros under TDD
    echo: Vectors | None  # the columns of h_echo; None if the channel has none, and under TDD
    noise_up: Spectrum  # in pW/Hz: the covariance is diag(noise_up) + C C^H
    noise_columns: Vectors | None  # the columns of C, in the root of pW/Hz; None if the noise is uncorrelated
    noise_down: Spectrum  # at each NT, in pW/Hz
    error_up: Spectrum | None  # the variance of each entry's error in h_up, by receiver; None if it is exact
    error_down: Spectrum | None  # likewise for h_down
    lengths: Lengths | None  # the lines' electrical lengths, if the profile backs off
    wires: Spectrum | None  # 0 where a wire alone is silent downstream, and 1 elsewhere; None if nowhere
    training: NDArray[np.bool_]  # for each line, whether it is being initialised
    min_bits: Spectrum | None  # that each tone must keep, for the upstream's lines and then the downstream's
    _profile: Profile  # says how the errors that are not reported are derived
    # By an array's name in the channel, an object that is dropped when the array changes.
    _stamps: dict[str, object] = field(default_factory=lambda: defaultdict(object))

    @classmethod
    def of(cls, channel: Channel, profile: Profile, lengths: Lengths | None = None) -> Self:
        """Copy a channel. `lengths` are those of an earlier one with the same tones, lines and profile."""
        channel = as_heard(channel, profile)
        if lengths is not None:
            lengths.put(np.arange(channel.tones), channel.h_up)
        if not profile.backs_off:
            lengths = None
        elif lengths is None:
            lengths = Lengths(channel, profile)
        if channel.noise_up.ndim == 3:
            diagonal, columns = _split_covariance(channel.noise_up)
        else:
            diagonal = _noise(channel.noise_up)
            columns = None
        counted = with_errors(channel, profile)
        active = channel.line_is_active
        wires = _usable_wires(channel, profile)
        min_bits = channel.min_bits
        return cls(
            tones=channel.tones,
            active=active,
            up=_packed(channel.h_up, active),
            down=_packed(channel.h_down, active, adjoint=True, wires=wires),
            next=Coupling.of(channel.h_next),
            echo=None if channel.h_echo is None else _packed(channel.h_echo, active),
            noise_up=spectrum(diagonal, padding=1),
            noise_columns=None if columns is None else Vectors.of(columns),
            noise_down=spectrum(_noise(channel.noise_down), padding=1),
            error_up=_variance(counted.error_up),
            error_down=_variance(counted.error_down),
            lengths=lengths,
            wires=wires,
            training=channel.line_is_training,
            min_bits=None if min_bits is None else spectrum(np.hstack(list(min_bits))),
            _profile=profile,
        )

    def put(self, channel: Channel, changes: ChangedTones) -> None:
        """Copy what has changed in the channel."""
        self._stamps.pop(ANY_ARRAY, None)
        derives_errors = self._profile.derives_errors
        for name, rows in changes.items():
            if derives_errors and name in ERRORS:
                continue  # what is reported is only one source of what is counted
            if name in NEAR_END and self._profile.duplex == "tdd":
                continue
            self._put(name, rows, getattr(channel, name))
        if not derives_errors:
            return
        for way in WAYS:
            sources = [rows for name, rows in changes.items() if name.endswith(f"_{way}")]
            if sources:
                at = span(np.bincount(np.concatenate(sources)).nonzero()[0])
                variance = counted_variance(channel, self._profile, way, at)
                getattr(self, f"error_{way}")[:, at] = np.minimum(variance, MAX_VARIANCE).T
                self._stamps.pop(f"error_{way}", None)

    def _put(self, name: str, rows: Indices, array: NDArray[Any]) -> None:
        """Copy these tones (increasing positions) from the channel's array of this name."""
        kind, way = name.split("_")
        at = span(rows)
        self._stamps.pop(name, None)
        if name == "h_next":
            overwrite(self.next, rows, Coupling.of(array[at]))
        elif kind == "h":
            is_down = way == "down"
            wires = self.wires if is_down else None
            inactive = (~self.active).nonzero()[0]
            repack(getattr(self, way), array, rows, is_down, inactive, wires)
        elif name == "noise_up" and self.noise_columns is not None:
            diagonal, columns = _split_covariance(array[at])
            self.noise_up[:, rows] = diagonal.T
            overwrite(self.noise_columns, rows, Vectors.of(columns))
        elif kind == "noise":
            getattr(self, name)[:, at] = _noise(array[at]).T
        else:
            getattr(self, name)[:, at] = array[at].T
        if name == "h_up" and self.lengths:
            self.lengths.put(rows, array[at])

    def lent(self) -> Self:
        """Make a read-only view for a mode, which follows every `put`."""
        values = vars(self)
        seal(*[values[name] for name in _MATRICES])
        views = {
            name: read_only(values[name])
            for name in (*_SPECTRA, "active", "training")
            if values[name] is not None
        }
        return copied(self, **views)

    def stamp(self, name: str) -> object:
        """Return the same object for as long as the channel's array of this name is unchanged."""
        return self._stamps[name]

    def noise_up_psd(self) -> Spectrum:
        """Compute the noise at each DPU receiver, in pW/Hz, also where it is correlated."""
        columns = self.noise_columns
        return self.noise_up if columns is None else self.noise_up + wire_psd(columns, 1.0)

    def hearing_ports(self) -> Spectrum | None:
        """Mark the DPU receivers that a filter may use: 0 where noise is off the scale; None if nowhere."""
        top = np.float32(_NOISE_RANGE_W_HZ[1] / PSD_UNIT_W_HZ)
        if not np.count_nonzero(self.noise_up >= top):
            return None
        return (self.noise_up < top).astype(np.float32)

    def noise_through(self, filters: Vectors) -> Spectrum:
        """Compute the noise that each filter passes, r^H diag(noise_up) r; read-only."""
        stamp = self.stamp("noise_up")
        return filters.remembered("noise", stamp, lambda: read_only(quadratic(filters, self.noise_up)))

    def take(self, tones: Indices, as_view: bool = False) -> Self:
        """Copy these tones (positions, which may repeat) alone. `as_view` makes each matrix a `window`."""
        values = vars(self)
        taken: dict[str, Any] = {}
        for name in _MATRICES:
            matrix = values[name]
            if matrix is not None:
                taken[name] = window(matrix, tones) if as_view else matrix.take(tones)
        noises = take_all((self.noise_up, self.noise_down), tones, padding=1)
        taken["noise_up"] = noises[0]
        taken["noise_down"] = noises[1]
        for name in _OPTIONAL_SPECTRA:
            if values[name] is not None:
                taken[name] = take_tones(values[name], tones)
        return copied(self, tones=len(tones), _stamps=defaultdict(object), **taken)
