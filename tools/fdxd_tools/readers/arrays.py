"""From named arrays in any layout to a channel's. Shapes are judged before an array is unpacked."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import ARRAYS, MATRICES, NOISES, check_arrays
from fdxd.model.errors import InputError
from fdxd_tools.readers.gains import require_cable_gains, warn_of_silence
from fdxd_tools.readers.grid import is_tone_grid, on_tones, without_repeats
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
_LEVELS = tuple(name for name in ARRAYS if name not in ("tone", *MATRICES))  # real, for each tone and line
_ALWAYS_WRITTEN = {"tone", "h_up", "h_down", "h_next", *NOISES}
LINE_FLAGS = ("active", "training")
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


def _tones(name: str, stored: Stored, is_frequency: bool, reading: Reading) -> tuple[Array, Array | None]:
    """Each entry's nearest tone, and its frequency in Hz if the file gives frequencies."""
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
        return np.rint(values), None
    if not unit and values.max() < _LOWEST_TOP_HZ:
        raise InputError(f"{name} ends at {values.max():g}, which is low for Hz; give --frequency-unit")
    hz = values * HZ_PER_UNIT[unit or "hz"]
    if hz.min() < 0:
        raise InputError(f"{name} has negative frequencies; give only those from 0 up")
    return np.rint(hz / reading.config.profile.tone_spacing_hz), hz


def _from_frequencies(name: str, hz: Array, arrays: dict[str, Array], reading: Reading) -> dict[str, Array]:
    """`hz` is sorted, and `arrays` has the nearest tones."""
    if not np.diff(hz).all():
        kept = without_repeats(hz, np.hstack([arrays["h_up"], arrays["h_down"]]), reading)
        hz, arrays = hz[kept], {ours: values[kept] for ours, values in arrays.items()}
    spacing_hz = reading.config.profile.tone_spacing_hz
    if is_tone_grid(hz, spacing_hz):
        moved = ", each moved to the nearest" if abs(hz / spacing_hz - arrays["tone"]).max() > 0.01 else ""
        reading.notice(f"{name} is taken as frequencies, on tones {spacing_hz:g} Hz apart{moved}")
        return arrays
    # Checked first, because interpolation would spread a wrong value or hide it.
    given = {ours: values for ours, values in arrays.items() if ours != "tone"}
    checked = check_arrays(given, arrays["tone"].astype(np.int32), arrays["h_up"].shape[1])
    reading.notice(
        f"{name} is taken as frequencies, typically {np.median(np.diff(hz)):g} Hz apart, and interpolated "
        f"onto tones {spacing_hz:g} Hz apart (profile.tone_spacing_hz)"
    )
    return on_tones(hz, checked, reading)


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


def _levels(ours: str, name: str, stored: Stored, tones: int, lines: int, axis: str | None) -> Array:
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


def stored_arrays(channel: Channel) -> dict[str, Array]:
    """What its file holds: `active` too if a line is not, `training` if one is, and `smoothed` if it is."""
    arrays = channel.arrays()
    if not channel.line_is_active.all():
        arrays["active"] = channel.line_is_active
    if channel.line_is_training.any():
        arrays["training"] = channel.line_is_training
    if channel.smoothed:
        arrays["smoothed"] = np.array(True)
    return arrays


def take_smoothed(stored: dict[str, Stored]) -> dict[str, Array]:
    """Remove `smoothed` and return it, if it is as `stored_arrays` gives it. Any other stays."""
    if not _ALWAYS_WRITTEN | {"smoothed"} <= stored.keys() or stored["smoothed"].shape != ():
        return {}
    with suppress(InputError):
        if stored["smoothed"].load().dtype == bool:
            return {"smoothed": stored.pop("smoothed").load()}
    return {}


def take_flags(stored: dict[str, Stored], reading: Reading) -> dict[str, Array]:
    """Remove `active` and `training` and return them, if they are as `stored_arrays` gives them."""
    if not _ALWAYS_WRITTEN <= stored.keys() <= {*ARRAYS, *LINE_FLAGS}:
        return {}
    flags = {}
    for name in stored.keys() & LINE_FLAGS:
        shape = stored[name].shape
        if shape == stored["h_up"].shape[1:2] and math.prod(shape) <= reading.config.daemon.max_lines:
            with suppress(InputError):
                if stored[name].load().dtype == bool:
                    flags[name] = stored.pop(name).load()
    return flags


def arrange(stored: Mapping[str, Stored], reading: Reading, may_be_ours: bool = False) -> dict[str, Array]:
    """With `may_be_ours`, a file with just the interface's names is in the interface's layout."""
    found = _found(stored, reading)
    source = found.get("tone") or found["frequency"]
    for theirs in (source, *(found[ours] for ours in found if ours != "frequency")):
        if kind := stored[theirs].object_class:
            raise InputError(f"{theirs} is a MATLAB {kind}, which cannot be read; save it as a numeric array")
    tone, hz = _tones(source, stored[source], "tone" not in found, reading)
    tones, lines = len(tone), _lines(found["h_up"], stored[found["h_up"]].shape, len(tone))
    reading.config.daemon.require_within_limits(found["h_up"], tones, lines)
    exact = may_be_ours and _ALWAYS_WRITTEN <= stored.keys() <= set(ARRAYS)
    axis, arrays = reading.tone_axis or ("first" if exact else None), {}

    for ours in MATRICES:
        if name := found.get(ours):
            arrays[ours] = _tone_first(name, stored[name], [(tones, lines, lines)], axis)
    as_we_write = exact and all(map(np.iscomplexobj, arrays.values()))
    require_cable_gains(arrays, tone, reading, trusted=as_we_write)
    warn_of_silence(arrays, reading)
    for ours in _LEVELS:
        if name := found.get(ours):
            arrays[ours] = _levels(ours, name, stored[name], tones, lines, axis)

    if "h_next" not in arrays:
        arrays["h_next"] = _filled_next(tones, lines, reading)
    elif reading.next_db is not None:
        reading.notice("the file has h_next, so --next-db is not used")
    if missing := [name for name in NOISES if name not in arrays]:
        ways = [name.removeprefix("noise_") for name in missing]
        noise_w_hz = reading.filled_noise_w_hz(" or ".join(missing), ways)
        arrays |= dict.fromkeys(missing, np.full((tones, lines), noise_w_hz))
    elif reading.noise_dbm_hz is not None:
        reading.notice("the file has its noise, so --noise-dbm-hz is not used")
    if unused := [name for name in stored if name not in found.values()]:
        reading.notice(f"not used: {listing(unused)} (--name maps a name)")
    position = tone if hz is None else hz
    rising = slice(None) if (np.diff(position) > 0).all() else np.argsort(position, kind="stable")
    arrays = {name: values[rising] for name, values in (arrays | {"tone": tone}).items()}
    if hz is not None:
        return _from_frequencies(source, hz[rising], arrays, reading)
    if not as_we_write and tones > 2 and (step := np.diff(arrays["tone"]).min()) > 1:
        reading.notice(
            f"{source} has at most one tone in {step:.0f}, and only those carry data; frequencies "
            "in its place would be interpolated"
        )
    return arrays
