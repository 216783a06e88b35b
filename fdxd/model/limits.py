"""A profile as it applies to each line of one channel."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.profile import Group, Profile, all_notches_hz, dbm_to_w, mask_of

PerLine = NDArray[np.float64]

_LENGTH_TONES = 128


def length_tones(tones: int) -> NDArray[np.int64]:
    """The positions of the tones from which electrical lengths are taken."""
    return np.arange(0, tones, -(-tones // _LENGTH_TONES))


def electrical_length_db(direct: NDArray[Any], hz: NDArray[Any]) -> PerLine:
    """kl0: each line's median loss over the root of the MHz, from its direct path (tones, lines).

    Tones without a path are left out, and a line with none at all is infinitely long.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = -20 * np.log10(abs(direct).astype(float)) / np.sqrt(hz / 1e6)[:, None]
    known = np.isfinite(ratio)
    ordered = np.sort(np.where(known, ratio, np.inf), axis=0)
    return ordered[np.maximum(known.sum(axis=0) - 1, 0) // 2, np.arange(ratio.shape[1])]


def _per_line(profile: Profile, key: str, lines: int) -> PerLine:
    """The last value that applies to each line; NaN where none does."""
    values = np.full(lines, getattr(profile, key), float)
    for group in profile.group:
        if (value := group.value(key)) is not None:
            values[_members(group, lines)] = value
    return values


def _members(table: Profile | Group, lines: int) -> list[int]:
    return (
        list(range(lines)) if isinstance(table, Profile) else [line for line in table.lines if line < lines]
    )


def masks_w_hz(
    profile: Profile, tone: NDArray[Any], lines: int, length_db: PerLine | None
) -> NDArray[np.float64]:
    """(direction, line, tone): the lowest mask that applies. Without `length_db`, nothing is backed off."""
    masks, spacing_hz = np.full((2, lines, len(tone)), np.inf), profile.tone_spacing_hz
    root_mhz = np.sqrt(tone * spacing_hz / 1e6)
    tables: tuple[Profile | Group, ...] = (profile, *profile.group)
    for table in tables:
        members = _members(table, lines)
        both = table.mask_dbm_hz if isinstance(table, Profile) else table.value("mask_dbm_hz")
        common = mask_of(() if both is None else both, all_notches_hz(table), tone, spacing_hz)
        for way, own in enumerate((table.mask_up_dbm_hz, table.mask_down_dbm_hz)):
            masks[way, members] = np.minimum(
                masks[way, members], np.minimum(common, mask_of(own, (), tone, spacing_hz))
            )
        if table.upbo_a is not None and table.upbo_b is not None and length_db is not None:
            level_dbm_hz = -table.upbo_a + np.minimum(length_db[members, None] - table.upbo_b, 1e3) * root_mhz
            masks[0, members] = np.minimum(masks[0, members], dbm_to_w(np.clip(level_dbm_hz, -300, 300)))
    return masks


@dataclass(frozen=True, eq=False)
class Limits:
    mask_w_hz: NDArray[np.float64]  # (direction, line, tone), upstream first; it may be infinite
    power_w: NDArray[np.float64]  # (direction, line)
    max_bits: PerLine
    margin_db: PerLine  # that a new loading keeps
    min_margin_db: PerLine  # that any allocation keeps

    @classmethod
    def of(cls, profile: Profile, tone: NDArray[Any], lines: int, length_db: PerLine | None = None) -> Self:
        margin_db, least_db = (_per_line(profile, key, lines) for key in ("margin_db", "min_margin_db"))
        least_db = np.where(np.isnan(least_db), margin_db, least_db)
        return cls(
            mask_w_hz=masks_w_hz(profile, tone, lines, length_db),
            power_w=dbm_to_w([_per_line(profile, f"power_{way}_dbm", lines) for way in ("up", "down")]),
            max_bits=_per_line(profile, "max_bits", lines),
            margin_db=np.maximum(margin_db, least_db),  # one may come from a group, and the other not
            min_margin_db=least_db,
        )

    @classmethod
    def for_channel(cls, profile: Profile, channel: Channel) -> Self:
        """With the back-off that this channel's own electrical lengths give."""
        rows = length_tones(channel.tones)
        direct, hz = np.einsum("knn->kn", channel.h_up[rows]), channel.tone[rows] * profile.tone_spacing_hz
        return cls.of(profile, channel.tone, channel.lines, electrical_length_db(direct, hz))
