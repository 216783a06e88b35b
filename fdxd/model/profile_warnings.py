"""Warnings about settings that are valid, but silence a direction or touch no tone. Most are in a wrong unit.

A line is silent in a direction if no tone could carry one bit, even with no crosstalk.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.checks import WAYS
from fdxd.model.limits import electrical_length_db, length_tones
from fdxd.model.profile import Group, Profile, all_notches_hz, dbm_to_w, mask_of
from fdxd.model.rates import bps_per_bit
from fdxd.model.settings import SolverSettings
from fdxd.model.standards import band_hz

Array = NDArray[Any]

_LIKELY_TONES = (43, 2**15)  # without a channel, a profile's band is expected to reach into these
_USUAL_NOISE_W_HZ = 1e-17
_USUAL_PSD_W_HZ = 1e-11  # a line that carries nothing at -80 dBm/Hz is too long, whatever the settings
_USUAL_GAP_DB = 10.0
_LEAST_BACKED_OFF_SHARE = 0.01  # of a line's bits without back-off
_MASK_UNITS = "a mask is in [Hz, dBm/Hz]"
_NOTCH_UNITS = "a notch is in Hz, not MHz or tones"


class _Lines(NamedTuple):
    """What the settings are held against."""

    number: Array  # of each line; -1 stands for any that is in no group
    tone: Array
    floor_w_hz: Array  # (direction, line, tone): the PSD that gives an SNR of 1
    length_db: Array

    @classmethod
    def of(cls, profile: Profile, channel: Channel, rows: Array) -> Self:
        def direct(array: Array) -> Array:
            return abs((np.einsum("knn->kn", array) if array.ndim == 3 else array)[rows]).astype(float)

        ends = (channel.noise_up, channel.h_up), (channel.noise_down, channel.h_down)
        floor = np.array([(direct(noise) / direct(h) ** 2).T for noise, h in ends])
        at = length_tones(channel.tones)
        up, hz = np.einsum("knn->kn", channel.h_up)[at], channel.tone[at] * profile.tone_spacing_hz
        length_db = electrical_length_db(up, hz) if profile.backs_off else np.zeros(channel.lines)
        return cls(np.arange(channel.lines), channel.tone[rows], floor, length_db)

    @classmethod
    def lossless(cls, profile: Profile, tone: Array) -> Self:
        number = np.array([-1, *sorted({line for group in profile.group for line in group.lines})])
        floor = np.broadcast_to(_USUAL_NOISE_W_HZ, (2, len(number), len(tone)))
        return cls(number, tone, floor, np.zeros(len(number)))


class _Limit(NamedTuple):
    key: str
    units: str
    members: Array  # whether it applies to each line
    psd_w_hz: Array  # broadcasts to (line, tone)
    is_back_off: bool = False


def _tables(profile: Profile, number: Array) -> Iterator[tuple[str, Profile | Group, Array]]:
    """Each table that applies to any of these lines: its name, itself, and to which."""
    yield "profile", profile, np.ones(len(number), bool)
    for at, group in enumerate(profile.group):
        if (members := np.array([line in group.lines for line in number.tolist()])).any():
            yield f"profile.group[{at}]", group, members


def _value(table: Profile | Group, key: str) -> Any:
    return table.value(key) if isinstance(table, Group) else getattr(table, key)


def _key(name: str, table: Profile | Group, key: str) -> str:
    return f"{name}.{'preset' if getattr(table, key) is None else key}"


def _last_given(profile: Profile, key: str, number: Array) -> Iterator[tuple[str, float, Array]]:
    """For a key that a group replaces: where it is given, its value, and the lines for which that counts."""
    open_lines = np.ones(len(number), bool)
    for name, table, members in reversed(list(_tables(profile, number))):
        if (value := _value(table, key)) is not None:
            yield _key(name, table, key), value, members & open_lines
            open_lines &= ~members


def _limits(profile: Profile, way: str, lines: _Lines) -> Iterator[_Limit]:
    tone, spacing_hz = lines.tone, profile.tone_spacing_hz
    for name, table, members in _tables(profile, lines.number):
        for key in ("mask_dbm_hz", f"mask_{way}_dbm_hz"):
            if (mask := _value(table, key)) is not None and len(mask):
                units = f"{_MASK_UNITS}, and profile.tone_spacing_hz is {spacing_hz:g}"
                yield _Limit(_key(name, table, key), units, members, mask_of(mask, (), tone, spacing_hz))
        bands = all_notches_hz(table)
        for key, own in (("notches_hz", table.notches_hz), ("notches", bands[len(table.notches_hz) :])):
            if len(own):
                units = "a notch is a band to leave silent"
                yield _Limit(f"{name}.{key}", units, members, mask_of((), own, tone, spacing_hz))
        if way == "up" and table.upbo_a is not None and table.upbo_b is not None:
            slope = np.minimum(lines.length_db[:, None] - table.upbo_b, 1e3)
            psd = dbm_to_w(slope * np.sqrt(tone * spacing_hz / 1e6) - table.upbo_a)
            units = "the back-off lets -upbo_a - upbo_b * sqrt(MHz) dBm/Hz reach the DPU"
            yield _Limit(f"{name}.upbo_a with upbo_b", units, members, psd, is_back_off=True)
    for key, dbm, members in _last_given(profile, f"power_{way}_dbm", lines.number):
        yield _Limit(key, "it is a line's total power in dBm", members, dbm_to_w(dbm) / spacing_hz)


def _lowest(limits: list[_Limit], shape: tuple[int, ...]) -> Array:
    psd = np.full(shape, np.inf)
    for limit in limits:
        np.minimum(psd, limit.psd_w_hz, out=psd, where=limit.members[:, None])
    return psd


def _culprits(profile: Profile, way: int, lines: _Lines) -> Iterator[tuple[str, str, Array]]:
    """The keys that silence lines in one direction, what their units are, and which lines."""
    floor, limits = lines.floor_w_hz[way], list(_limits(profile, WAYS[way], lines))
    margins = list(_last_given(profile, "margin_db", lines.number))
    gap_db = profile.snr_gap_db + np.sum([db * members for _, db, members in margins], axis=0)[:, None]
    needed, usually_needed = (floor * 10 ** (db / 10) for db in (gap_db, np.minimum(gap_db, _USUAL_GAP_DB)))

    def carries(psd: Array, least: Array = usually_needed) -> Array:
        return np.asarray((psd / least >= 1).any(axis=1))

    def without(*left_out: _Limit) -> Array:
        return _lowest([each for each in limits if all(each is not out for out in left_out)], floor.shape)

    def bits(psd: Array) -> Array:
        return np.nansum(np.log2(1 + psd / needed), axis=1)

    psd = without()
    loaded = carries(psd, needed)
    if back_offs := [limit for limit in limits if limit.is_back_off]:
        least_bits = _LEAST_BACKED_OFF_SHARE * bits(free := without(*back_offs))
        for limit in back_offs:
            starved = bits(np.minimum(free, limit.psd_w_hz)) < least_bits
            yield limit.key, limit.units, loaded & starved & limit.members
    if loaded.all():
        return
    for key, _, members in margins:
        yield f"profile.snr_gap_db with {key}", "both are in dB", members & ~loaded & carries(psd)
    is_shut = np.isfinite(floor).any(axis=1) & ~psd.any(axis=1)
    is_short = carries(np.array(_USUAL_PSD_W_HZ))
    unexplained = silent = ~carries(psd) & (is_short | is_shut)
    for limit in limits:
        alone = _lowest([limit], floor.shape)
        blamed = silent & np.where(is_short, ~carries(alone), ~alone.any(axis=1))
        unexplained = unexplained & ~blamed
        yield limit.key, limit.units, blamed
    if unexplained.any():  # each leaves some tones, but not the same ones
        narrow = [(limit, (limit.psd_w_hz < usually_needed).any(axis=1) & limit.members) for limit in limits]
        for line in np.flatnonzero(unexplained):
            keys = " with ".join(limit.key for limit, is_narrow in narrow if is_narrow[line])
            yield keys, "together they leave no tone", np.arange(len(floor)) == line


def _silences(profile: Profile, lines: _Lines) -> list[str]:
    found: dict[tuple[str, str], Array] = {}
    for way in range(len(WAYS)):
        for keys, units, silent in _culprits(profile, way, lines):
            if silent.any():
                found.setdefault((keys, units), np.zeros((2, len(silent)), bool))[way] |= silent

    def whose(silent: Array) -> str:
        numbers = lines.number[silent & (lines.number >= 0)]
        if silent.all() or silent[lines.number < 0].any():
            return ""
        return f" of line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"

    warnings = []
    for (keys, units), silent in found.items():
        parts = [f"the {way}stream{whose(row)}" for way, row in zip(WAYS, silent, strict=True) if row.any()]
        warnings.append(f"{keys} silences {' and '.join(parts)}; {units}")
    return warnings


def _idle_notches(profile: Profile, number: Array, tone: Array) -> Iterator[str]:
    """Those below or above all the tones. One between two bands, or two thinned tones, is in its place."""
    spacing_hz = profile.tone_spacing_hz
    low_hz, high_hz = tone.min() * spacing_hz, tone.max() * spacing_hz
    outside = f"outside every tone ({low_hz:.0f} to {high_hz:.0f} Hz)"

    def is_idle(band: tuple[float, float]) -> bool:
        reach_hz = 1.5 * spacing_hz  # by which `mask_of` widens a notch at most
        return band[1] < spacing_hz or band[1] + reach_hz <= low_hz or band[0] - reach_hz >= high_hz

    for name, table, _ in _tables(profile, number):
        if idle := [f"[{low:.10g}, {high:.10g}]" for low, high in table.notches_hz if is_idle((low, high))]:
            yield f"{name}.notches_hz has {', '.join(idle)} {outside}; {_NOTCH_UNITS}"
        if idle := [band for band in table.notches if all(map(is_idle, band_hz(band)))]:
            yield f"{name}.notches has {', '.join(idle)} {outside}, which changes nothing"


def _caps_below_a_bit(profile: Profile, settings: SolverSettings, number: Array) -> Iterator[str]:
    for key, cap, members in _last_given(profile, "max_bits", number):
        if cap < 1 and members.any() and settings.whole_bits:
            yield f"{key} is below 1, which with solver.whole_bits silences both directions"
    for way, (bit_bps,) in zip(WAYS, bps_per_bit(profile), strict=True):
        rates_bps = np.ravel(getattr(settings, f"max_rate_{way}_bps"))
        if ((rates_bps > 0) & (rates_bps < bit_bps)).any():
            yield f"solver.max_rate_{way}_bps, below a bit a symbol, silences the {way}stream; it is in bit/s"


@np.errstate(all="ignore")  # a gain may be zero, and a noise at either end of a float's range
def profile_warnings(
    profile: Profile, settings: SolverSettings, channel: Channel | None = None, known: Collection[str] = ()
) -> list[str]:
    """Each names its key. Without a channel, the lines are taken as lossless, with noise at -140 dBm/Hz.

    Warnings that are `known` from before need hold only on a sample of the tones, which is much quicker.
    """
    tone = np.arange(1, _LIKELY_TONES[1]) if channel is None else channel.tone
    in_band = tone[mask_of(profile.mask_dbm_hz, (), tone, profile.tone_spacing_hz) > 0]
    if channel is None:
        is_likely = len(profile.mask_dbm_hz) and in_band.max(initial=0) >= _LIKELY_TONES[0]
        tone = in_band = in_band if is_likely else np.arange(*_LIKELY_TONES)

    def lines_at(rows: Array) -> _Lines:
        return _Lines.lossless(profile, tone[rows]) if channel is None else _Lines.of(profile, channel, rows)

    # A sample of the tones clears a sound profile quickly, but only all of them can prove a silence.
    sample = lines_at(length_tones(len(tone)))
    warnings = _silences(profile, sample)
    if set(warnings).difference(known) and len(sample.tone) < len(tone):
        warnings = _silences(profile, lines_at(np.arange(len(tone))))
    return [
        *warnings,
        *_idle_notches(profile, sample.number, in_band if len(in_band) else tone),
        *_caps_below_a_bit(profile, settings, sample.number),
    ]
