"""What the standard and the operator allow on a line: power, mask, notches, bit cap and margins."""

import math
from typing import Any, Literal, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdxd.model.errors import InputError, require_within
from fdxd.model.plain import make_plain
from fdxd.model.standards import MASK_212, TONE_SPACING_HZ, Pairs, band_hz, preset_values, uncut


def dbm_to_w(dbm: ArrayLike) -> NDArray[np.float64]:
    """Also dBm/Hz to W/Hz."""
    return 10 ** (np.asarray(dbm, float) / 10 - 3)


def w_to_dbm(watts: ArrayLike) -> NDArray[np.float64]:
    """Also W/Hz to dBm/Hz. Zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.asarray(watts, float)) + 30


def _require_valid(table: Profile | Group) -> None:
    """The keys that a profile and a group share."""
    for key, low, high in (
        ("power_up_dbm", -100, 100),
        ("power_down_dbm", -100, 100),
        ("margin_db", 0, 60),
        ("min_margin_db", 0, 60),
        ("upbo_a", 0, 200),
        ("upbo_b", 0, 100),
    ):
        if (value := getattr(table, key)) is not None:
            require_within(key, value, low, high)
    if table.max_bits not in (None, math.inf):
        require_within("max_bits (inf for no cap)", table.max_bits or 0, 0.1, 64)
    if table.margin_db is not None and (table.min_margin_db or 0) > table.margin_db:
        raise InputError(f"min_margin_db, {table.min_margin_db:g}, is above margin_db, {table.margin_db:g}")
    if (table.upbo_a is None) != (table.upbo_b is None):
        raise InputError("upbo_a and upbo_b go together: give both or neither")
    for key in ("mask_dbm_hz", "mask_up_dbm_hz", "mask_down_dbm_hz"):
        breakpoints, previous_hz = getattr(table, key), 0.0
        if breakpoints is not None and len(breakpoints) == 1:
            raise InputError(f"{key} needs two breakpoints or more, or none for no mask")
        for hz, level in () if breakpoints is None else breakpoints:
            require_within(f"{key}: frequencies may not fall, so the next", hz, previous_hz)
            require_within(f"{key}: a level", level, -200, 60)
            previous_hz = hz
    for low_hz, high_hz in all_notches_hz(table):
        require_within("notches_hz: a band's low edge", low_hz, 0)
        require_within("notches_hz: a band's high edge", high_hz, low_hz)


def all_notches_hz(table: Profile | Group) -> Pairs:
    return (*table.notches_hz, *(band for name in table.notches for band in band_hz(name)))


def mask_of(breakpoints: Pairs, notches_hz: Pairs, tone: ArrayLike, spacing_hz: float) -> NDArray[np.float64]:
    """The limit on each tone index in W/Hz: infinite with no breakpoints, zero outside and in a notch."""
    index = np.asarray(tone, float)
    limit = np.full(index.shape, np.inf)
    if len(breakpoints):
        corners_hz, levels = np.transpose(breakpoints)
        limit = dbm_to_w(np.interp(index * spacing_hz, corners_hz, levels, left=-np.inf, right=-np.inf))
    for low_hz, high_hz in notches_hz:
        # A tone is half a spacing wide on each side, and the notch is rounded outwards.
        first, last = math.floor(low_hz / spacing_hz - 0.5), math.ceil(high_hz / spacing_hz + 0.5)
        limit[(float(first) <= index) & (index <= float(last))] = 0
    return limit


class Group(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A `[[profile.group]]` table. Masks and notches add to the profile's; other keys replace its own."""

    lines: tuple[int, ...]
    preset: str | None = None  # gives the mask, powers and cap that the keys below leave open
    mask_dbm_hz: Pairs | None = None
    mask_up_dbm_hz: Pairs = ()
    mask_down_dbm_hz: Pairs = ()
    notches_hz: Pairs = ()
    notches: tuple[str, ...] = ()
    upbo_a: float | None = None
    upbo_b: float | None = None
    power_up_dbm: float | None = None
    power_down_dbm: float | None = None
    max_bits: float | None = None
    margin_db: float | None = None
    min_margin_db: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        for line in self.lines:
            require_within("lines: each counts from 0, so it", line, 0)
        if self.preset is not None:
            preset_values(self.preset)
        _require_valid(self)

    def value(self, key: str) -> Any:
        """Its own, or its preset's, or None."""
        own = getattr(self, key)
        return preset_values(self.preset).get(key) if own is None and self.preset else own


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The `[profile]` table. Powers are per line."""

    tone_spacing_hz: float = TONE_SPACING_HZ
    symbol_rate_hz: float = 48000.0
    snr_gap_db: float = 10.0
    max_bits: float = 12.0
    power_up_dbm: float = 4.0
    power_down_dbm: float = 4.0
    mask_dbm_hz: Pairs = MASK_212
    notches_hz: Pairs = ()
    notches: tuple[str, ...] = ()  # radio bands by name
    mask_up_dbm_hz: Pairs = ()
    mask_down_dbm_hz: Pairs = ()
    upbo_a: float | None = None  # upstream power back-off, in dBm/Hz
    upbo_b: float | None = None  # and in dBm/Hz over the root of MHz
    margin_db: float = 0.0
    min_margin_db: float | None = None  # None: as margin_db
    coefficient_bits: int = 0
    # For a channel that comes without the variance of its errors:
    probes: int = 0
    probe_dbm_hz: float = -76.0
    error_floor_db: float = -math.inf
    group: tuple[Group, ...] = ()
    modulo: bool = False  # the non-linear downstream's PSDs are those after the precoder's modulo
    averaging: int = 1  # a tone's matrices are averaged over about so many estimates at most
    smoothing: bool = False  # each path is fitted across neighbouring tones
    align_phases: bool = False  # each NT's own phase and delay are taken out of each new estimate
    duplex: Literal["full", "tdd"] = "full"  # both directions at once, or in turns
    frame_symbols: int = 36  # the symbol periods of a TDD frame
    downstream_symbols: int = 28  # of those; the upstream has all but one of the rest
    trellis: bool = False  # a trellis code takes a quarter of each tone's first two bits
    efficiency: float = 1.0  # the share of a rate that is left after framing and coding
    noise_averaging: int = 1  # a tone's noise is averaged over about so many reports at most
    noise_hold_s: float = 0.0  # noise that comes back within this time is counted until it has stayed away

    def __post_init__(self) -> None:
        make_plain(self)
        require_within("tone_spacing_hz", self.tone_spacing_hz, 1e-3, 1e10)
        require_within("symbol_rate_hz", self.symbol_rate_hz, 1e-3, 1e10)
        require_within("snr_gap_db", self.snr_gap_db, 0, 60)
        if self.coefficient_bits:
            require_within("coefficient_bits (0 for any number)", self.coefficient_bits, 2, 32)
        require_within("averaging (1 for none)", self.averaging, 1, 1e6)
        require_within("noise_averaging (1 for none)", self.noise_averaging, 1, 1e6)
        require_within("noise_hold_s (0 for none)", self.noise_hold_s, 0, 1e9)
        require_within("probes", self.probes, 0, 1e9)
        require_within("probe_dbm_hz", self.probe_dbm_hz, -200, 60)
        if self.error_floor_db != -math.inf:
            require_within("error_floor_db (-inf for none)", self.error_floor_db, -200, 0)
        require_within("efficiency (a share, not a percentage)", self.efficiency, 0.01, 1)
        self._require_valid_frame()
        if not all(isinstance(group, Group) for group in self.group):
            raise InputError("group must hold fdxd.Group objects")
        _require_valid(self)
        if self.tone_spacing_hz != TONE_SPACING_HZ:
            self._uncut_presets()

    def _uncut_presets(self) -> None:
        """The standard's first and last tone mean nothing at another spacing, so the masks alone hold."""
        groups = list(self.group)
        for place, group in enumerate(groups):
            if group.preset:
                groups[place] = msgspec.structs.replace(group, mask_dbm_hz=uncut(group.value("mask_dbm_hz")))
        msgspec.structs.force_setattr(self, "group", tuple(groups))
        msgspec.structs.force_setattr(self, "mask_dbm_hz", uncut(self.mask_dbm_hz))

    def _require_valid_frame(self) -> None:
        if self.duplex not in ("full", "tdd"):
            raise InputError(f"duplex must be full or tdd, not {self.duplex!r}")
        require_within("frame_symbols", self.frame_symbols, 3, 1000)
        name = f"downstream_symbols (of {self.frame_symbols} frame_symbols, the upstream needs two)"
        require_within(name, self.downstream_symbols, 1, self.frame_symbols - 2)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> Self:
        """`106a`, `106b`, `106c`, `212a`, `212c` or `paper`, with any fields changed."""
        return cls(**preset_values(name) | overrides)

    @property
    def tracks_noise(self) -> bool:
        return self.noise_averaging > 1 or self.noise_hold_s > 0

    @property
    def derives_errors(self) -> bool:
        return self.probes > 0 or self.error_floor_db > -math.inf

    @property
    def backs_off(self) -> bool:
        return self.upbo_a is not None or any(group.upbo_a is not None for group in self.group)

    @property
    def is_uniform(self) -> bool:
        """Whether one mask, gap and cap hold for every line in both directions."""
        return not (self.group or len(self.mask_up_dbm_hz) or len(self.mask_down_dbm_hz) or self.backs_off)

    def mask_w_hz(self, tone: ArrayLike) -> NDArray[np.float64]:
        """The PSD limit that holds for every line and direction: infinite with no mask, zero in a notch."""
        return mask_of(self.mask_dbm_hz, all_notches_hz(self), tone, self.tone_spacing_hz)
