"""The state of FDX-PD-DSB, and the moves that Algorithm 3 makes on it."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fdxd.dsb.downstream import (
    Aim,
    Multipliers,
    Served,
    aim,
    sensitivity_down,
    serve,
)
from fdxd.dsb.upstream import Filled, fill_up, sensitivity_up
from fdxd.kernels import Filters, Spectrum, Vectors, couple, transform, wire_psd
from fdxd.kernels.books import sums_on
from fdxd.kernels.layout import Indices, floats, put_all, take_all
from fdxd.kernels.products import blend
from fdxd.model.frozen import copied
from fdxd.problem.mode import Proposal
from fdxd.problem.nulling import flat_start
from fdxd.problem.problem import ByUser, PerLine, Problem, column
from fdxd.problem.sinr import TINY, beyond_fext_up, listen, outside_noise, spill_up, with_spill_down
from fdxd.problem.slices import finished
from fdxd.problem.spread import evenly_spread

_SPECTRA = (
    "psd_up",
    "cost_up",
    "gain_up",
    "direct_up",
    "psd_down",
    "gain_down",
    "signal",
    "fext",
    "wire",
    "diagonal",  # last, since it is padded with ones
)
_spectra_of = attrgetter(*_SPECTRA)
_RECOVERY_ROUNDS = 8
_QUIET_START = 1e-4  # of the flat upstream PSD
_ENTRY_PRICE = 2  # times the multiplier of a flat spectrum


def _like_the_others(psd: Spectrum, others: NDArray[np.bool_], flat: Spectrum) -> Spectrum:
    """The mean PSD of `others` on each tone, up to `flat`; or `flat` where there are none."""
    count = others.sum(axis=0, dtype=np.float32)
    return np.where(count > 0, np.minimum(flat, (psd * others).sum(axis=0) / np.maximum(count, 1)), flat)


@dataclass(eq=False)
class Iterate:
    """An allocation, what each receiver hears under it, and the multipliers. Only the levels couple tones."""

    psd_up: Spectrum
    cost_up: Spectrum
    filters: Vectors
    gain_up: Spectrum
    direct_up: Spectrum
    level_up: PerLine

    beams: Vectors
    psd_down: Spectrum
    gain_down: Spectrum
    signal: Spectrum
    fext: Spectrum  # with what the estimate's errors let through
    wire: Spectrum
    level_down: PerLine
    diagonal: Spectrum

    @classmethod
    def _at(cls, problem: Problem, psd_up: Spectrum, beams: Vectors, psd_down: Spectrum) -> Self:
        filters, gain, direct = listen(problem, psd_up, (beams, psd_down))
        level_down, heard = problem.flat_level(problem.down), problem.crosstalk_down(beams)
        wire = wire_psd(beams, psd_down)
        return cls(
            psd_up=psd_up,
            cost_up=np.full_like(psd_up, 1e6),
            filters=filters,
            gain_up=gain,
            direct_up=direct,
            level_up=problem.flat_level(problem.up),
            beams=beams,
            psd_down=psd_down,
            gain_down=np.zeros_like(psd_down),
            signal=heard.direct * psd_down,
            fext=with_spill_down(problem, couple(heard.leakage, psd_down), wire),
            wire=wire,
            level_down=level_down,
            diagonal=column(level_down) * np.ones_like(psd_up),
        )

    @classmethod
    def zero_forcing(cls, problem: Problem) -> Self:
        """The paper's start: zero-forcing beams (by QR if non-linear) and flat spectra."""
        flat = flat_start(problem)
        return cls._at(problem, flat.psd_up, flat.beams, flat.psd_down)

    @classmethod
    def start(cls, problem: Problem, previous: Proposal | None) -> Self:
        """From `previous`, or cold. For fairness, a cold start divides the tones between the directions."""
        if previous:
            return cls.resume(problem, previous)
        state = cls.zero_forcing(problem)
        if problem.fair:
            state.quieten_upstream(problem, problem.down.weights.sum() / (problem.weights.sum() + TINY))
        return state

    @classmethod
    def resume(cls, problem: Problem, previous: Proposal) -> Self:
        """At an allocation from elsewhere, with the multipliers under which it is stationary."""
        state = cls._at(problem, previous.psd_up.copy(), previous.beams.copy(), previous.psd_down.copy())
        for _ in range(_RECOVERY_ROUNDS):
            _, state.cost_up, state.level_up = state.best_upstream(problem)
            served = state.best_downstream(problem, passes=3)
            state.gain_down, (state.level_down, state.diagonal) = served.gain, served.multipliers
        return state

    def quieten_upstream(self, problem: Problem, share: float) -> None:
        """On this share of the tones. NEXT runs one way, so from flat spectra the upstream keeps them."""
        self.psd_up[:, evenly_spread(problem.tones, share)] *= _QUIET_START
        self.listen(problem)

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.psd_up, self.psd_down, self.beams, self.filters)

    @property
    def levels(self) -> ByUser:
        return np.array([self.level_up, self.level_down])

    def spent_on(self, tones: Indices) -> ByUser:
        """The PSD on each wire, summed over these tones."""
        return sums_on((floats(self.psd_up), floats(self.wire)), tones)

    def noise_down(self, problem: Problem) -> Spectrum:
        """Psi in equation (37)."""
        return outside_noise(problem, self.psd_up, self.fext)

    def _sensitivity_up(self, problem: Problem) -> Spectrum:
        heard = Filters(self.filters, self.gain_up, self.direct_up)
        return sensitivity_up(problem, heard, self.psd_up, self.cost_up)

    def price_up(self, problem: Problem) -> Spectrum:
        """Equation (40a)."""
        phi = sensitivity_down(problem, self.signal, self.noise_down(problem), self.gain_down)
        return self.fext_price_up(problem) + couple(problem.paths.next, phi, transposed=True)

    def fext_price_up(self, problem: Problem) -> Spectrum:
        """The term of (40a) that the other upstream users lose, and what all lose to estimation error."""
        sensitivity = self._sensitivity_up(problem)
        price = couple(problem.crosstalk_up(self.filters).leakage, sensitivity)
        if problem.paths.error_up is not None:
            price += np.einsum("nk,nk->k", sensitivity, spill_up(problem, self.filters))
        return price

    def price_down(
        self, problem: Problem, noise: Spectrum
    ) -> tuple[Spectrum, tuple[Vectors, Spectrum] | None]:
        """Equation (40b) as the arguments of `aim`: phi, and what residual echo costs the upstream."""
        return sensitivity_down(problem, self.signal, noise, self.gain_down), self.echo_price(problem)

    def echo_price(self, problem: Problem) -> tuple[Vectors, Spectrum] | None:
        if (echo := problem.paths.echo) is None:
            return None
        return transform(echo, self.filters, adjoint=True), self._sensitivity_up(problem)

    def best_upstream(self, problem: Problem, search: bool = True, price: Spectrum | None = None) -> Filled:
        """Function mUS: the upstream's answer to this iterate, at its own prices unless others are given."""
        price = self.price_up(problem) if price is None else price
        return fill_up(problem, self.gain_up, price, self.level_up, search)

    def best_downstream(
        self,
        problem: Problem,
        passes: int,
        accuracy: float = 0.0,
        search: bool = True,
        beams_for: Aim | None = None,
    ) -> Served:
        """Function mDS: the downstream's answer to this iterate."""
        noise = self.noise_down(problem)
        beams_for = beams_for or aim(problem, *self.price_down(problem, noise))
        multipliers = Multipliers(self.level_down, self.diagonal)
        return finished(serve(problem, beams_for, noise, multipliers, passes, accuracy, search))

    def move_upstream(self, filled: Filled, step: float = 1.0) -> None:
        """Line 9 of Algorithm 3. The filters are stale until `listen`."""
        self.psd_up = filled.psd if step == 1 else (1 - step) * self.psd_up + step * filled.psd
        self.cost_up, self.level_up = filled.cost, filled.level

    def move_downstream(self, problem: Problem, served: Served, step: float = 1.0) -> None:
        """Lines 9 and 10 of Algorithm 3."""
        if step == 1:
            self.beams, self.psd_down, self.wire = served.beams, served.psd, served.wire
        else:
            self.beams = blend(self.beams, served.beams, step)
            self.psd_down = (1 - step) * self.psd_down + step * served.psd
            self.wire = wire_psd(self.beams, self.psd_down)
        self.measure(problem)
        self.gain_down, (self.level_down, self.diagonal) = served.gain, served.multipliers

    def listen(self, problem: Problem) -> None:
        """Bring the upstream filters up to date."""
        self.filters, self.gain_up, self.direct_up = listen(problem, self.psd_up, (self.beams, self.psd_down))

    def listen_as_before(self, problem: Problem) -> None:
        """Bring the upstream gains up to date, but keep the filters."""
        heard = problem.crosstalk_up(self.filters)
        noise = couple(heard.leakage, self.psd_up, transposed=True)
        noise += beyond_fext_up(problem, self.filters, self)
        self.direct_up = heard.direct
        self.gain_up = self.direct_up / (noise + TINY)

    def measure(self, problem: Problem) -> None:
        """Bring what the NTs hear up to date."""
        heard = problem.crosstalk_down(self.beams)
        self.signal = heard.direct * self.psd_down
        self.fext = with_spill_down(problem, couple(heard.leakage, self.psd_down), self.wire)

    def admit(self, problem: Problem, before: Problem) -> None:
        """Let the users who had no weight in `before` use each tone as the others there do, so that they are
        priced. A wire that was silent has a multiplier of nearly zero; it begins with a high one instead.
        """
        flat = Iterate.zero_forcing(problem)
        new_up = (problem.weights_up > 0) & (before.weights_up == 0)
        new_down = (problem.weights_down > 0) & (before.weights_down == 0)
        psd_up = _like_the_others(self.psd_up, before.weights_up > 0, flat.psd_up)
        psd_down = _like_the_others(self.psd_down, before.weights_down > 0, flat.psd_down)
        direct = problem.crosstalk_down(flat.beams).direct

        level_up, level_down = (problem.flat_level(way) for way in (problem.up, problem.down))
        unused_up, unused_down = (
            (weights == 0).all(axis=1) for weights in (before.weights_up, before.down.mask)
        )
        unused_down |= ~(before.weights_down > 0).any()
        self.level_up = np.where(unused_up, level_up, self.level_up)
        self.level_down = np.where(unused_down, _ENTRY_PRICE * level_down, self.level_down)
        new_wire = (before.down.mask == 0) | ~(before.weights_down > 0).any(axis=0)
        self.diagonal = np.where(
            new_wire & (problem.down.mask > 0), _ENTRY_PRICE * column(level_down), self.diagonal
        )

        self.psd_up = np.where(new_up, psd_up, self.psd_up)
        self.signal = np.where(new_down, direct * psd_down, self.signal)
        self.fext = np.where(new_down, np.float32(0), self.fext)
        self.gain_down = np.where(new_down, direct / self.diagonal, self.gain_down)
        self.listen(problem)

    def take(self, tones: Indices, when_read: bool = False) -> Self:
        """A copy of these tones (positions, which may repeat) alone; see `Vectors.take_when_read`."""
        take = Vectors.take_when_read if when_read else Vectors.take
        taken = take_all(_spectra_of(self), tones, ones=1)
        spectra = {name: taken[index] for index, name in enumerate(_SPECTRA)}
        return copied(self, filters=take(self.filters, tones), beams=take(self.beams, tones), **spectra)

    def put(self, tones: Indices, source: Self, source_tones: Indices) -> None:
        """Overwrite `tones` with `source_tones` of `source`. The levels stay."""
        self.filters.put(tones, source.filters, source_tones)
        self.beams.put(tones, source.beams, source_tones)
        self.put_spectra(tones, source, source_tones)

    def put_spectra(self, tones: Indices, source: Self, source_tones: Indices) -> None:
        """As `put`, for a caller that will make new beams and filters before it uses any."""
        mine = tuple(map(floats, _spectra_of(self)))  # copies of those that the vectors remember
        vars(self).update(zip(_SPECTRA, mine, strict=True))
        put_all(mine, tones, _spectra_of(source), source_tones)
