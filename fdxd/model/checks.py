"""Validation of the channel's arrays, for whole channels and for updates to some tones alike."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.errors import InputError

WAYS = ("up", "down")  # the directions, in the order in which arrays of both hold them
MATRICES = ("h_up", "h_down", "h_next", "h_echo")
ESTIMATED = ("h_up", "h_down")  # the matrices that have errors
NOISES = ("noise_up", "noise_down")
ERRORS = ("error_up", "error_down")
MIN_BITS = ("min_bits_up", "min_bits_down")
ARRAYS = ("tone", *MATRICES, *NOISES, *ERRORS, *MIN_BITS)
OPTIONAL = ("h_echo", *ERRORS, *MIN_BITS)
SNRS = ("snr_up_db", "snr_down_db")  # an update may hold these too
LACKING = ("lacking_up", "lacking_down")  # and a recorded one these: the noise that its SNRs showed, in W/Hz

MAX_TONE_STEP = 8
TRAINING_BITS = 2  # on each tone of a line that is being initialised
_MOST_MIN_BITS = 15  # no DSL loads more
_SNR_RANGE_DB = (-50.0, 150.0)
_SINGLE = np.dtype(np.complex64)
_MAX_TRANSFER = 1e6  # far above any passive cable, far below where single precision overflows
MAX_VARIANCE = _MAX_TRANSFER**2  # of an estimate's error; so much counts as infinite


def require_known(names: Collection[str]) -> None:
    for name in names:
        if name not in ARRAYS:
            raise InputError(f"unknown array {name[:40]!r}; a channel has {', '.join(ARRAYS)}")


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return array


def _refuse(name: str, wrong: NDArray[np.bool_], tone: NDArray[np.int32], cause: str) -> None:
    if wrong.any():
        row, *rest = np.argwhere(wrong)[0].tolist()
        raise InputError(f"{name} {cause} on tone {tone[row]}" + (f", at {rest}" if rest else ""))


def check_tones(values: ArrayLike) -> NDArray[np.int32]:
    """Distinct tone indices, in the order given."""
    tone = _numbers("tone", values)
    if tone.ndim != 1 or not len(tone):
        raise InputError(f"tone must list one tone or more, but its shape is {tone.shape}")
    if tone.dtype.kind == "c" or not ((tone >= 0) & (tone < 2**31) & (tone == np.floor(tone))).all():
        raise InputError("tone must hold whole numbers from 0 to 2**31 - 1")
    ordered = np.sort(tone)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InputError(f"tone lists {twice[0]:.0f} twice")
    return tone.astype(np.int32)


def check_active(values: ArrayLike, lines: int, name: str = "active") -> NDArray[np.bool_]:
    """One flag for each line, as `active` and `training` have."""
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != lines:
        raise InputError(f"{name} must list one boolean for each of the {lines} lines")
    if not all(isinstance(flag, bool | np.bool_) for flag in values):
        raise InputError(f"{name} must hold only true and false")
    return np.array(values, bool)


def _are_ready(matrices: NDArray[Any]) -> bool:
    return matrices.dtype is _SINGLE and (flags := matrices.flags).c_contiguous and flags.aligned


def _are_plainly_sound(matrices: NDArray[Any]) -> bool:
    """Whether all are below two: from there up, and for NaN, the top bit of a float's exponent is set."""
    return not int(np.bitwise_or.reduce(matrices.view(np.uint32), axis=None)) & 1 << 30


def _check_matrices(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[Any]:
    single = values.dtype in (np.complex64, np.float32)
    matrices = np.ascontiguousarray(values, np.complex64 if single else np.complex128)
    matrices = matrices if matrices.flags.aligned else matrices.copy()
    parts = matrices.view(matrices.real.dtype)
    if not -_MAX_TRANSFER <= parts.min() <= parts.max() <= _MAX_TRANSFER:
        _refuse(name, ~np.isfinite(matrices), tone, "is not finite")
        too_large = np.maximum(abs(matrices.real), abs(matrices.imag)) > _MAX_TRANSFER
        _refuse(name, too_large, tone, f"is above {_MAX_TRANSFER:g}, too large for a voltage transfer,")
    return matrices


def _real(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[np.float64]:
    if values.dtype.kind == "c":
        _refuse(name, values.imag != 0, tone, "must be real, but is complex")
    return np.require(values.real, np.float64, ["C", "A"])


def _check_variance(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[np.float64]:
    variance = _real(name, values, tone)
    if not 0 <= variance.min() <= variance.max() <= MAX_VARIANCE:
        _refuse(name, ~np.isfinite(variance), tone, "is not finite")
        _refuse(name, variance < 0, tone, "must be 0 or more (a variance, not dB), but is negative")
        _refuse(name, variance > MAX_VARIANCE, tone, "is too large for the variance of a voltage transfer")
    return variance


def _check_bits(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[np.int32]:
    bits = _real(name, values, tone)
    cause = f"must be a whole number from 0 to {_MOST_MIN_BITS}, but is not"
    _refuse(name, ~np.isin(bits, range(_MOST_MIN_BITS + 1)), tone, cause)
    return bits.astype(np.int32)


def _check_psd(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[np.float64]:
    psd = _real(name, values, tone)
    if not 0 < psd.min() <= psd.max() < np.inf:
        _refuse(name, ~np.isfinite(psd), tone, "is not finite")
        if psd.max() < -1:
            raise InputError(f"{name} is negative and looks like dBm/Hz; give W/Hz, 10**(dBm / 10 - 3)")
        _refuse(name, psd <= 0, tone, "must be positive (W/Hz, not dBm/Hz), but is not")
    return psd


def check_measured(
    arrays: Mapping[str, ArrayLike], tone: NDArray[np.int32], lines: int
) -> dict[str, NDArray[np.float64]]:
    """Check the arrays in `SNRS` and `LACKING`. NaN stands for no measurement."""
    checked = {}
    for name, given in arrays.items():
        values = _numbers(name, given)
        if values.shape != (len(tone), lines):
            raise InputError(f"{name} must have the shape {(len(tone), lines)}, not {values.shape}")
        checked[name] = values = _real(name, values, tone)
        low, high = _SNR_RANGE_DB if name in SNRS else (0.0, MAX_VARIANCE)
        unit = "dB" if name in SNRS else "W/Hz"
        cause = f"must be from {low:g} to {high:g} {unit}, or NaN for none, but is not"
        _refuse(name, (values < low) | (values > high), tone, cause)
    return checked


def cholesky(covariance: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Lower triangular L with L L^H = covariance, all tones at once; NaN where it is not definite."""
    factor = np.zeros_like(covariance)
    with np.errstate(all="ignore"):
        for j in range(covariance.shape[1]):
            known = np.einsum("kim,km->ki", factor[:, j:, :j], factor[:, j, :j].conj())
            column = covariance[:, j:, j] - known
            pivot = column[:, :1].real
            factor[:, j:, j] = column / np.sqrt(np.where(pivot > 0, pivot, np.nan))
    return factor


def _check_covariance(name: str, values: NDArray[Any], tone: NDArray[np.int32]) -> NDArray[np.complex128]:
    covariance = values.astype(np.complex128)
    _refuse(name, ~(np.maximum(abs(covariance.real), abs(covariance.imag)) < 1e12), tone, "is not finite")
    root = np.sqrt(_check_psd(name, np.einsum("kii->ki", covariance).real, tone))
    adjoint = covariance.conj().transpose(0, 2, 1)
    skewed = abs(covariance - adjoint) > 1e-5 * root[:, :, None] * root[:, None, :]
    _refuse(name, skewed, tone, "is not Hermitian")
    covariance = (covariance + adjoint) / 2
    _refuse(name, np.isnan(np.einsum("kii->k", cholesky(covariance))), tone, "is not positive definite")
    return covariance


def check_arrays(
    arrays: Mapping[str, ArrayLike], tone: NDArray[np.int32], lines: int, unread: Collection[str] = ()
) -> dict[str, Any]:
    """The arrays given, checked against these tones and converted to their working types.

    The values of the matrices named `unread` may be left for the caller to check.
    """
    flat, square = (len(tone), lines), (len(tone), lines, lines)
    result = {}
    for name, values in arrays.items():
        array = _numbers(name, values)
        shapes = [square] if name in MATRICES else [flat, square] if name == "noise_up" else [flat]
        if array.shape not in shapes:
            raise InputError(f"{name} has shape {array.shape}, not {' or '.join(map(str, shapes))}")
        if name in MATRICES and _are_ready(array) and (name in unread or _are_plainly_sound(array)):
            result[name] = array
            continue
        check = _check_matrices if name in MATRICES else _check_psd if array.ndim == 2 else _check_covariance
        check = _check_variance if name in ERRORS else _check_bits if name in MIN_BITS else check
        with np.errstate(invalid="ignore"):  # a signalling NaN would warn as it is converted
            result[name] = check(name, array, tone)
    return result


def check_tone_step(step: object) -> int:
    """How many tone indices lie from one reported tone to the next."""
    if isinstance(step, bool) or not isinstance(step, int | np.integer) or not 1 <= step <= MAX_TONE_STEP:
        raise InputError(f"tone_step must be a whole number from 1 to {MAX_TONE_STEP}, not {str(step)[:40]}")
    return int(step)
