"""The channel in the form that the kernels work on. PSDs are in pW/Hz."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Coupling, Spectrum, Vectors, quadratic, spectrum, wire_psd
from fdxd.kernels.layout import Indices, overwrite, repack, seal, take_all, take_tones, window
from fdxd.model.channel import Channel
from fdxd.model.checks import cholesky
from fdxd.model.estimates import counted_variance, with_errors
from fdxd.model.frozen import copied, read_only
from fdxd.model.limits import masks_w_hz
from fdxd.model.live import ChangedTones
from fdxd.model.positions import span
from fdxd.model.profile import Profile
from fdxd.problem.lengths import Lengths

PSD_UNIT_W_HZ = 1e-12

_NOISE_RANGE_W_HZ = (1e-25, 1e9)  # raising the noise is safe, and the top counts as infinite
_MAX_VARIANCE = 1e12  # likewise
_MATRICES = ("up", "down", "next", "echo", "noise_columns")
_SPECTRA = ("noise_up", "noise_down", "error_up", "error_down", "wires")


def _noise(psd_w_hz: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.clip(psd_w_hz, *_NOISE_RANGE_W_HZ) / PSD_UNIT_W_HZ


def _variance(values: NDArray[np.float64] | None) -> Spectrum | None:
    return None if values is None else spectrum(np.minimum(values, _MAX_VARIANCE))


def _split_covariance(covariance: NDArray[np.complex128]) -> tuple[NDArray[Any], NDArray[Any]]:
    """A negligible diagonal for the MMSE sweep to start from, and Cholesky columns for it to absorb."""
    factor = cholesky(covariance)
    smallest = (np.einsum("kii->ki", factor).real ** 2).min(axis=1, keepdims=True)
    return _noise(np.repeat(1e-6 * smallest, factor.shape[1], axis=1)), factor / np.sqrt(PSD_UNIT_W_HZ)


def _packed(
    h: NDArray[Any], active: NDArray[np.bool_], adjoint: bool = False, wires: Spectrum | None = None
) -> Vectors:
    vectors = Vectors.of(h, adjoint)
    if False in active.tolist():
        vectors.clear(vectors=np.flatnonzero(~active))
    if wires is not None:
        vectors.keep_lines(wires)
    return vectors


def _usable_wires(channel: Channel, profile: Profile) -> Spectrum | None:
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

    tones: int
    active: NDArray[np.bool_]
    up: Vectors  # vector n: from NT n into the DPU's receivers
    down: Vectors  # vector n: h with y_n = h^H x, the conjugate of row n of h_down
    next: Coupling  # |h_next|^2
    echo: Vectors | None  # the columns of h_echo
    noise_up: Spectrum  # the covariance is diag(noise_up) + C C^H, ...
    noise_columns: Vectors | None  # ... with these columns C if the noise is correlated
    noise_down: Spectrum
    error_up: Spectrum | None  # the variance of each entry's error, by receiver
    error_down: Spectrum | None
    lengths: Lengths | None  # if the profile backs off
    wires: Spectrum | None  # 0 where a wire alone is silent downstream, and 1 elsewhere; None if nowhere
    _profile: Profile
    _stamps: dict[str, object] = field(default_factory=lambda: defaultdict(object))

    @classmethod
    def of(cls, channel: Channel, profile: Profile, lengths: Lengths | None = None) -> Self:
        """`lengths` are those of an earlier channel with the same tones, lines and profile."""
        if lengths is not None:
            lengths.put(np.arange(channel.tones), channel.h_up)
        correlated = channel.noise_up.ndim == 3
        diagonal, columns = (
            _split_covariance(channel.noise_up) if correlated else (_noise(channel.noise_up), None)
        )
        counted = with_errors(channel, profile)
        active, wires = channel.line_is_active, _usable_wires(channel, profile)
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
            lengths=lengths or Lengths(channel, profile) if profile.backs_off else None,
            wires=wires,
            _profile=profile,
        )

    def put(self, channel: Channel, changes: ChangedTones) -> None:
        """Copy what has changed in the channel."""
        for name, rows in changes.items():
            self._put(name, rows, getattr(channel, name))
        for way in ("up", "down") if self._profile.derives_errors else ():
            if sources := [rows for name, rows in changes.items() if name.endswith(f"_{way}")]:
                at = span(np.bincount(np.concatenate(sources)).nonzero()[0])
                variance = counted_variance(channel, self._profile, way, at)
                getattr(self, f"error_{way}")[:, at] = np.minimum(variance, _MAX_VARIANCE).T
                self._stamps.pop(f"error_{way}", None)

    def _put(self, name: str, rows: Indices, array: NDArray[Any]) -> None:
        """Copy these tones (increasing positions) from the channel's array of this name."""
        (kind, way), at = name.split("_"), span(rows)
        self._stamps.pop(name, None)
        if name == "h_next":
            overwrite(self.next, rows, Coupling.of(array[at]))
        elif kind == "h":
            wires = self.wires if way == "down" else None
            repack(getattr(self, way), array, rows, way == "down", (~self.active).nonzero()[0], wires)
        elif name == "noise_up" and self.noise_columns is not None:
            diagonal, columns = _split_covariance(array[at])
            self.noise_up[:, rows] = diagonal.T
            overwrite(self.noise_columns, rows, Vectors.of(columns))
        else:
            getattr(self, name)[:, at] = (_noise(array[at]) if kind == "noise" else array[at]).T
        if name == "h_up" and self.lengths:
            self.lengths.put(rows, array[at])

    def lent(self) -> Self:
        """A read-only view for a mode, which follows every `put`."""
        values = vars(self)
        seal(*[values[name] for name in _MATRICES])
        views = {name: read_only(values[name]) for name in (*_SPECTRA, "active") if values[name] is not None}
        return copied(self, **views)

    def stamp(self, name: str) -> object:
        """The same object for as long as the channel's array of this name is unchanged."""
        return self._stamps[name]

    def noise_up_psd(self) -> Spectrum:
        """At each DPU receiver, also where the noise is correlated."""
        columns = self.noise_columns
        return self.noise_up if columns is None else self.noise_up + wire_psd(columns, 1.0)

    def hearing_ports(self) -> Spectrum | None:
        """0 where a DPU receiver's noise is off the scale, so that no filter may use it; None if nowhere."""
        top = np.float32(_NOISE_RANGE_W_HZ[1] / PSD_UNIT_W_HZ)
        return (self.noise_up < top).astype(np.float32) if np.count_nonzero(self.noise_up >= top) else None

    def noise_through(self, filters: Vectors) -> Spectrum:
        """The noise that each filter passes, r^H diag(noise_up) r; read-only."""
        stamp = self.stamp("noise_up")
        return filters.remembered("noise", stamp, lambda: read_only(quadratic(filters, self.noise_up)))

    def take(self, tones: Indices, as_view: bool = False) -> Self:
        """These tones (positions, which may repeat) alone. `as_view` makes each matrix a `window`."""
        values = vars(self)
        taken = {
            name: window(matrix, tones) if as_view else matrix.take(tones)
            for name in _MATRICES
            if (matrix := values[name]) is not None
        }
        noises = take_all((self.noise_up, self.noise_down), tones, padding=1)
        for name in ("error_up", "error_down", "wires"):
            if values[name] is not None:
                taken[name] = take_tones(values[name], tones)
        taken["noise_up"], taken["noise_down"] = noises[0], noises[1]
        return copied(self, tones=len(tones), _stamps=defaultdict(object), **taken)
