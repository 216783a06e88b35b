"""A binder from its geometry: pairs share a riser from the DPU, and each leaves it on a drop to its NT."""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from fdxd.model.channel import Channel
from fdxd.model.errors import require_within
from fdxd.model.profile import Profile, dbm_to_w
from fdxd.model.standards import uncut
from fdxd_tools.synthetic.cable import CABLES

_FEXT_AT_1_MHZ_1_KM_DB = -45.0  # the usual worst-case levels of one disturber
_NEXT_AT_1_MHZ_DB = -50.0
_FEXT_STEEPENS_HZ = 75e6
_TYPICAL_PAIR_DB, _PAIR_SPREAD_DB = -6.0, 5.0  # against the worst case
_SHORTEST_STUB_M = 1.0
_LATE_ECHO = 0.3  # of a crosstalk's amplitude
_HOME_CABLE = "CAT5"
_FIRST_TONE, _TONES_WITHOUT_MASK = 43, 4096


@dataclass(frozen=True)
class Binder:
    lengths_m: tuple[float, ...]  # DPU to NT, with the drop
    drop_m: float = 3.0
    cable: str = "B05a"
    seed: int = 0
    fext_db: float = 0.0  # added to every pair's coupling
    next_db: float = 0.0
    echo_db: float | None = None  # the DPU's cancellation depth; None is perfect
    noise_dbm_hz: float = -140.0
    stubs: int = 0  # open ends of wire in each home
    stub_m: float = 20.0  # the longest; each is from 1 m to that
    late_echo_ns: float = 0.0  # some of each crosstalk also comes up to so much later

    def __post_init__(self) -> None:
        require_within("the drop in m", self.drop_m, 0, 1000)
        for length_m in self.lengths_m:
            require_within("a length in m, which includes the drop,", length_m, self.drop_m, 10000)
        for name in ("fext_db", "next_db", "echo_db"):
            require_within(name, getattr(self, name) or 0, -300, 300)
        require_within("the noise in dBm/Hz", self.noise_dbm_hz, -200, 0)
        require_within("the number of stubs", self.stubs, 0, 10)
        require_within("the longest stub in m", self.stub_m, _SHORTEST_STUB_M, 1000)
        require_within("the latest echo in ns", self.late_echo_ns, 0, 1e5)

    def channel(self, tone: NDArray[np.int32], tone_spacing_hz: float = 51750.0) -> Channel:
        """The same seed gives the same cable, whichever tones are asked for."""
        rng, length_m = np.random.default_rng(self.seed), np.array(self.lengths_m, float)
        hz = np.maximum(tone * tone_spacing_hz, 1.0)[:, None, None]
        gamma, riser_m = CABLES[self.cable].propagation_per_m(hz), length_m - self.drop_m
        lines = len(length_m)

        def couplings(level_db: float) -> NDArray[Any]:
            """Symmetric, with a zero diagonal. A weaker, later second path gives each pair its ripple."""
            size_db = level_db + rng.normal(_TYPICAL_PAIR_DB, _PAIR_SPREAD_DB, (lines, lines))
            turns, delay_s = rng.random((2, lines, lines)), rng.uniform(0, 15e-9, (2, lines, lines))
            first, second = (np.exp(2j * np.pi * (turns[i] - hz * delay_s[i] * (1 + i))) for i in range(2))
            upper = np.triu(10 ** (size_db / 20) * (first + 0.5 * second) / np.sqrt(1.25), 1)
            return upper + upper.transpose(0, 2, 1)

        shared_km = np.minimum.outer(riser_m, riser_m) / 1e3
        growth = hz / 1e6 * np.sqrt(shared_km * (1 + (hz / _FEXT_STEEPENS_HZ) ** 2))
        fext = growth * couplings(_FEXT_AT_1_MHZ_1_KM_DB + self.fext_db)
        fext /= np.sqrt(1 + abs(fext) ** 2)  # far-end crosstalk saturates near the direct path
        if self.late_echo_ns:
            fext = fext * self._late_echoes(hz)
        h_down = np.exp(-gamma * length_m[:, None]) * (np.eye(lines) + fext)
        h_down /= np.maximum(np.linalg.norm(h_down, 2, axis=(1, 2), keepdims=True), 1)  # a cable has no gain

        near_end = (hz / 1e6) ** 0.75 * 10 ** (_NEXT_AT_1_MHZ_DB / 20)
        separation_m = abs(np.subtract.outer(riser_m, riser_m)) + 2 * self.drop_m
        matrices = {
            "h_up": h_down.transpose(0, 2, 1),
            "h_down": h_down,
            "h_next": near_end * couplings(self.next_db) * np.exp(-gamma * separation_m),
        }
        if self.stubs:
            home = self._through_homes(hz)
            matrices["h_up"] = matrices["h_up"] * home.mT
            matrices["h_down"] = home * matrices["h_down"]
            matrices["h_next"] = home * matrices["h_next"] * home.mT
        if self.echo_db is not None:
            matrices["h_echo"] = near_end * couplings(-self.echo_db)
        noise = np.full((len(tone), lines), dbm_to_w(self.noise_dbm_hz))
        arrays = {name: matrix.astype(np.complex64, order="C") for name, matrix in matrices.items()}
        return Channel.from_arrays(arrays | {"tone": tone, "noise_up": noise, "noise_down": noise.copy()})

    def _late_echoes(self, hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """A factor for each tone and pair of lines. Like the stubs, it leaves the cable's own draws alone."""
        lines = len(self.lengths_m)
        delay_s = np.random.default_rng([self.seed, 4]).uniform(0, 1e-9 * self.late_echo_ns, (lines, lines))
        return np.asarray(1 + _LATE_ECHO * np.exp(-2j * np.pi * hz * delay_s), complex)

    @property
    def stub_lengths_m(self) -> NDArray[np.float64]:
        """(line, stub)."""
        shape = len(self.lengths_m), self.stubs
        return np.random.default_rng([self.seed, 5]).uniform(_SHORTEST_STUB_M, self.stub_m, shape)

    def _through_homes(self, hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """(tone, line, 1): what passes each home's stubs. Each shunts the line by tanh(gamma L) / Z."""
        gamma = CABLES[_HOME_CABLE].propagation_per_m(hz)
        return np.asarray((2 / (2 + np.tanh(gamma * self.stub_lengths_m))).prod(axis=2, keepdims=True))


def _building(drop_m: float) -> Binder:
    risers_m = (25, 25, 25, 29, 29, 29, 33, 33, 37, 37)  # four floors
    return Binder(tuple(riser_m + drop_m for riser_m in risers_m), drop_m, seed=1)


# Like the two networks of the paper's Fig. 2: NTs on one floor are 10 m or 2 m of cable apart.
SCENARIOS = {"building-long": _building(5.0), "building-short": _building(1.0)}


def tones_of(profile: Profile, every: int = 1) -> NDArray[np.int32]:
    """From tone 43 to the end of the mask."""
    mask = uncut(profile.mask_dbm_hz)
    end = mask[-1][0] / profile.tone_spacing_hz if mask else _TONES_WITHOUT_MASK
    return np.arange(_FIRST_TONE, max(int(min(end, 2**20)), _FIRST_TONE + 1), every, dtype=np.int32)


def thinned(profile: Profile, every: int) -> Profile:
    """For a channel with one tone in `every`: the power shrinks alike, so the spectra stay the same."""
    less_db = float(10 * np.log10(every))
    up, down = profile.power_up_dbm - less_db, profile.power_down_dbm - less_db
    groups = []
    for group in profile.group:
        powers = {key: group.value(key) for key in ("power_up_dbm", "power_down_dbm")}
        lower = {key: dbm - less_db for key, dbm in powers.items() if dbm is not None}
        groups.append(msgspec.structs.replace(group, **lower))
    return msgspec.structs.replace(profile, power_up_dbm=up, power_down_dbm=down, group=tuple(groups))
