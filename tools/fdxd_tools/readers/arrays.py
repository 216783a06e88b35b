"""From named arrays in any layout to a channel's. Shapes are judged before an array is unpacked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.checks import ARRAYS, MATRICES, NOISES
from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import HZ_PER_UNIT, Reading, Stored, listing, plain

Array = NDArray[Any]

_FREQUENCIES = {
    stem + unit: unit
    for stem in ("f", "freq", "freqs", "frequency", "frequencies")
    for unit in ("", *HZ_PER_UNIT)
}
_SPELLINGS = {name: {plain(name)} for name in ARRAYS} | {
    "tone": {"tone", "tones"},
    "frequency": set(_FREQUENCIES),
}
_LARGEST_INDEX = 100_000  # anything above is a frequency in Hz
_LOWEST_TOP_HZ = 1e6  # no DSL band ends below this


def _found(stored: Mapping[str, Stored], reading: Reading) -> dict[str, str]:
    """The file's name for each of ours that it has."""
    names, found = reading.names or {}, {}
    if unknown := names.keys() - _SPELLINGS.keys():
        raise InputError(f"--name can map {', '.join(_SPELLINGS)}, not {listing(unknown)}")
    for ours, spellings in _SPELLINGS.items():
        wanted = {plain(names[ours])} if ours in names else spellings
        fits = [name for name in stored if wanted & {plain(name), plain(name.rpartition(".")[2])}]
        if names.get(ours) in stored:
            fits = [names[ours]]
        elif ours in names and not fits:
            raise InputError(f"--name {ours}={names[ours]}: the file has only {listing(stored)}")
        if len(fits) > 1 and not (ours == "frequency" and "tone" in found):
            raise InputError(f"{listing(fits)} could each be {ours}; choose with --name {ours}=NAME")
        if fits:
            found[ours] = fits[0]
    if "frequency" in names and "tone" not in names:
        found.pop("tone", None)
    for ours in ("h_up", "h_down", "frequency" if "frequency" in found else "tone"):
        if ours not in found:
            raise InputError(f"no {ours} among {listing(stored)}; say which it is with --name {ours}=NAME")
    return found


def _tones(name: str, stored: Stored, is_frequency: bool, reading: Reading) -> Array:
    if sum(size != 1 for size in stored.shape) > 1 or not math.prod(stored.shape):
        raise InputError(f"{name} must be a row or a column with one entry for each tone, not {stored.shape}")
    reading.config.daemon.require_within_limits(name, math.prod(stored.shape), 0)
    values = np.ravel(stored.load())
    if not (np.isfinite(values).all() and np.isreal(values).all()):
        raise InputError(f"{name} must be real and finite")
    values = values.real.astype(float)
    unit = reading.frequency_unit or _FREQUENCIES.get(plain(name.rpartition(".")[2]))
    if not (unit or is_frequency or values.max() > _LARGEST_INDEX):
        if abs(values - np.rint(values)).max() > 1e-3:
            raise InputError(f"{name} must hold whole tone indices; for frequencies give --frequency-unit")
        return np.rint(values)
    if not unit and values.max() < _LOWEST_TOP_HZ:
        raise InputError(f"{name} ends at {values.max():g}, which is low for Hz; give --frequency-unit")
    spacing_hz = reading.config.profile.tone_spacing_hz
    exact = values * HZ_PER_UNIT[unit or "hz"] / spacing_hz
    tone = np.rint(exact)
    if len(np.unique(tone)) < len(tone):
        raise InputError(
            f"{name} has two frequencies on one tone; is profile.tone_spacing_hz = {spacing_hz:g} right?"
        )
    moved = ", each moved to the nearest" if abs(exact - tone).max() > 0.01 else ""
    reading.notice(f"{name} is taken as frequencies, on tones {spacing_hz:g} Hz apart{moved}")
    return tone


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _lines(name: str, shape: tuple[int, ...], tones: int) -> int:
    lines = math.isqrt(math.prod(shape) // tones)
    if not lines or _squeezed(shape) not in (
        _squeezed((tones, lines, lines)),
        _squeezed((lines, lines, tones)),
    ):
        raise InputError(f"{name} has shape {shape}, not ({tones} tones, N, N) or (N, N, {tones} tones)")
    return lines


def _tone_first(name: str, stored: Stored, shapes: list[tuple[int, ...]], axis: str | None) -> Array:
    """`shapes` are those allowed, with the tone axis first. Axes of length one may be missing or extra."""
    have = _squeezed(stored.shape)
    for shape in shapes:
        first, last = have == _squeezed(shape), have == _squeezed((*shape[1:], shape[0]))
        if first and last and shape[0] > 1 and len(have) > 1 and axis is None:
            raise InputError(
                f"{name} has as many tones as lines, {stored.shape}; give --tone-axis first or last"
            )
        if first and not (last and axis == "last"):
            return np.reshape(stored.load(), shape)
        if last:
            return np.moveaxis(np.reshape(stored.load(), (*shape[1:], shape[0])), -1, 0)
    raise InputError(
        f"{name} has shape {stored.shape}, not {' or '.join(map(str, shapes))}, with tones first or last"
    )


def _noise(ours: str, name: str, stored: Stored, tones: int, lines: int, axis: str | None) -> Array:
    """One level may stand for every tone, every line or both."""
    have = _squeezed(stored.shape)
    if have == () or (have in ((tones,), (lines,)) and tones != lines):
        values = np.reshape(stored.load(), (-1, 1) if have == (tones,) else (1, -1))
        return np.broadcast_to(values, (tones, lines))
    shapes = [(tones, lines), (tones, lines, lines)]
    return _tone_first(name, stored, shapes if ours == "noise_up" else shapes[:1], axis)


def _filled_next(tones: int, lines: int, reading: Reading) -> Array:
    if lines > 1:
        level = "none, which flatters full duplex" if reading.next_db is None else f"{reading.next_db:g} dB"
        reading.notice(f"no h_next in the file; NEXT between the NTs is taken as {level} (--next-db)")
    gain = 0.0 if reading.next_db is None else 10 ** (reading.next_db / 20)
    return np.tile(gain * (1 - np.eye(lines)), (tones, 1, 1))


def arrange(
    stored: Mapping[str, Stored], reading: Reading, tone_first_if_exact: bool = False
) -> dict[str, Array]:
    """With `tone_first_if_exact`, a file with just the interface's names is in the interface's layout."""
    found = _found(stored, reading)
    source = found.get("tone") or found["frequency"]
    tone = _tones(source, stored[source], "tone" not in found, reading)
    tones, lines = len(tone), _lines(found["h_up"], stored[found["h_up"]].shape, len(tone))
    reading.config.daemon.require_within_limits(found["h_up"], tones, lines)
    exact = tone_first_if_exact and stored.keys() | {"h_echo"} == set(ARRAYS)
    axis, arrays = reading.tone_axis or ("first" if exact else None), {}

    for ours in MATRICES:
        if name := found.get(ours):
            arrays[ours] = values = _tone_first(name, stored[name], [(tones, lines, lines)], axis)
            if not np.iscomplexobj(values) and values.max() <= 0 and np.median(values) < -3:
                raise InputError(f"{name} looks like dB; give complex voltage transfers, 10**(dB / 20)")
    for ours in NOISES:
        if name := found.get(ours):
            arrays[ours] = _noise(ours, name, stored[name], tones, lines, axis)

    if "h_next" not in arrays:
        arrays["h_next"] = _filled_next(tones, lines, reading)
    elif reading.next_db is not None:
        reading.notice("the file has h_next, so --next-db is not used")
    if missing := [name for name in NOISES if name not in arrays]:
        arrays |= dict.fromkeys(
            missing, np.full((tones, lines), reading.filled_noise_w_hz(" or ".join(missing)))
        )
    elif reading.noise_dbm_hz is not None:
        reading.notice("the file has its noise, so --noise-dbm-hz is not used")
    if unused := [name for name in stored if name not in found.values()]:
        reading.notice(f"not used: {listing(unused)} (--name maps a name)")
    rising = slice(None) if (np.diff(tone) > 0).all() else np.argsort(tone)
    return {name: values[rising] for name, values in (arrays | {"tone": tone}).items()}
