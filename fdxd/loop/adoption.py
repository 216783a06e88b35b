"""Decides what goes in force: the one way from a mode's step to the subscribers."""

from dataclasses import replace
from typing import NamedTuple

from fdxd.kernels.layout import Indices
from fdxd.link.gate import Checked, check
from fdxd.link.loading import whole_bits
from fdxd.link.mode import Proposal
from fdxd.link.problem import Problem, Table
from fdxd.loop.driver import Step
from fdxd.loop.entry import Entry
from fdxd.loop.fallback import safe_allocation
from fdxd.loop.in_force import InForce
from fdxd.loop.situation import Situation
from fdxd.model.allocation import Allocation


class Verdict(NamedTuple):
    """Bits per symbol of a step, whether or not it was adopted."""

    carried: Table  # on its own tones, before any rounding
    loaded: Table  # of the whole allocation with it


class Adoption:
    """For one set of tones and lines. A step is adopted unless what is in force is safe and better."""

    in_force: InForce

    def __init__(self, situation: Situation, start: Allocation | None) -> None:
        self._situation, self._start = situation, start
        self._is_empty, self._is_safe = True, False
        self.entry: Entry | None = None
        self._withheld: InForce | None = None  # the best step on this channel that the entry has kept back

    def previous(self) -> Allocation | None:
        """For a new mode to take over."""
        return self._start if self._is_empty else self.in_force.edition.rows()

    def doubt(self) -> None:
        """The channel or the limits have changed, so the next step must cover the tones concerned."""
        self._is_safe, self._withheld = False, None

    def carry_on(self) -> None:
        """Keep the last spectra and beams, with the bits that they carry now, until the mode has better."""
        problem, previous = self._situation.steered(), self.previous()
        assert previous is not None
        if not self._is_empty and problem.up.order is not None:
            problem = problem.ordered(previous.order_up.astype(int), previous.order_down.astype(int))
        last = Proposal.of(previous)
        up, down = last.psd_up * (problem.weights_up > 0), last.psd_down * (problem.weights_down > 0)
        checked = check(problem, replace(last, psd_up=up, psd_down=down))
        self._adopt(None, problem, self._loaded(problem, checked))
        if self.entry and self.entry.is_over(self.in_force):
            self.entry = None

    def begin_entry(self) -> None:
        self.entry = None
        self.carry_on()
        self.entry = Entry(self.in_force.bits.sums)

    def end_entry(self) -> None:
        """Once the mode has got where it is going."""
        if self._withheld and not self._is_better(self.in_force, self._withheld.bits.sums):
            self.in_force = self._withheld
        self.entry = self._withheld = None

    def _is_better(self, books: InForce, bits: Table) -> bool:
        rank = self._situation.service.rank
        return rank(books.bits.sums) > rank(bits)

    def fall_back(self) -> None:
        problem, self.entry = self._situation.steered(), None
        self._adopt(None, problem, self._loaded(problem, safe_allocation(problem, self.previous())))

    def offer(self, step: Step) -> Verdict:
        checked = check(step.problem, step.proposal)
        loaded = self._loaded(step.problem, checked)
        bits = loaded.bits if self._is_empty else self.in_force.bits_with(step.tones, loaded)
        if self.entry is None or self.entry.allows(bits, self.in_force):
            self._adopt(step.tones, step.problem, loaded)
            return Verdict(checked.bits, bits)
        if not (self._withheld and self._is_better(self._withheld, bits)):
            self._withheld = InForce(step.problem, loaded, self._situation.tone)
        if mixed := self.entry.tempered(step.problem, checked, bits, self.in_force):
            mixed = self._loaded(step.problem, mixed)
            if self.entry.allows(mixed.bits, self.in_force):
                self._adopt(None, step.problem, mixed)
        return Verdict(checked.bits, bits)

    def _loaded(self, problem: Problem, checked: Checked) -> Checked:
        return whole_bits(problem, checked) if self._situation.plan.settings.whole_bits else checked

    def _adopt(self, tones: Indices | None, problem: Problem, checked: Checked) -> None:
        if self._is_safe and self._is_better(self.in_force, self.in_force.bits_with(tones, checked)):
            return
        if tones is None:
            self.in_force = InForce(problem, checked, self._situation.tone)
        else:
            self.in_force.rewrite(tones, problem, checked)
        self._is_empty, self._is_safe, self._start = False, True, None
