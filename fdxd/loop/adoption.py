"""Decides what goes in force: the one way from a mode's step to the subscribers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.link.gate import Checked, check
from fdxd.link.loading import whole_bits, within_rates
from fdxd.link.mode import Proposal
from fdxd.link.problem import Problem, Table
from fdxd.loop.driver import Step
from fdxd.loop.entry import Entry
from fdxd.loop.fallback import safe_allocation
from fdxd.loop.in_force import InForce, Totals
from fdxd.loop.situation import Situation
from fdxd.model.allocation import Allocation

_SATED = 0.97  # of a maximum rate


class Verdict(NamedTuple):
    """Bits per symbol of a step, whether or not it was adopted."""

    carried: Table  # on its own tones, before any rounding
    loaded: Table  # of the whole allocation with it, before any trimming to a maximum rate


class Adoption:
    """For one set of tones and lines. A step is adopted unless what is in force is safe and better."""

    in_force: InForce

    def __init__(self, situation: Situation, start: Allocation | None) -> None:
        self._situation, self._start = situation, start
        self._is_empty, self._is_safe = True, False
        self._nothing = Totals(*np.zeros((2, 2, situation.configured.lines)))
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
        if not self._is_empty and self._situation.ordering.orders:
            problem = problem.ordered(previous.order_up.astype(int), previous.order_down.astype(int))
        last = Proposal.of(previous)
        up, down = last.psd_up * (problem.weights_up > 0), last.psd_down * (problem.weights_down > 0)
        self._adopt_whole(problem, check(problem, replace(last, psd_up=up, psd_down=down)))
        if self.entry and self.entry.is_over(self.in_force):
            self.entry = None

    def fall_back(self) -> None:
        problem, self.entry = self._situation.steered(), None
        self._adopt_whole(problem, safe_allocation(problem, self.previous()))

    def begin_entry(self) -> None:
        self.entry = None
        self.carry_on()
        self.entry = Entry(self.in_force.bits.sums)

    def end_entry(self) -> None:
        """Once the mode has got where it is going."""
        if self._withheld and not self._is_better(self.in_force, self._withheld.totals):
            self.in_force = self._withheld
        self.entry = self._withheld = None

    def offer(self, step: Step) -> Verdict:
        checked = check(step.problem, step.proposal)
        others = self._nothing if step.tones is None else self.in_force.totals_without(step.tones)
        loaded, sent = self._load(step.problem, checked, others)
        if self.entry is None or self.entry.allows(sent.bits, self.in_force):
            self._adopt(step.tones, step.problem, sent, others)
        else:
            self._temper(self.entry, step.problem, checked, sent)
        return Verdict(checked.bits, others.bits + loaded.bits)

    def _temper(self, entry: Entry, problem: Problem, checked: Checked, sent: Checked) -> None:
        if not (self._withheld and self._is_better(self._withheld, self._nothing.plus(sent))):
            self._withheld = InForce(problem, sent, self._situation.tone)
        if mixed := entry.tempered(problem, checked, sent.bits, self.in_force):
            sent = self._load(problem, mixed, self._nothing)[1]
            if entry.allows(sent.bits, self.in_force):
                self._adopt(None, problem, sent, self._nothing)

    def _load(self, problem: Problem, checked: Checked, others: Totals) -> tuple[Checked, Checked]:
        """With the bits that a modem can load; and with no more than the maximum rates leave."""
        service, whole = self._situation.service, self._situation.plan.settings.whole_bits
        if whole:
            checked = whole_bits(problem, checked, others.bits + checked.bits > _SATED * service.maximum)
        return checked, within_rates(
            checked, service.maximum - others.bits, whole
        ) if service.has_maximum else checked

    def _is_better(self, books: InForce, totals: Totals) -> bool:
        return self._situation.service.rank(*books.totals) > self._situation.service.rank(*totals)

    def _adopt_whole(self, problem: Problem, checked: Checked) -> None:
        self._adopt(None, problem, self._load(problem, checked, self._nothing)[1], self._nothing)

    def _adopt(self, tones: Indices | None, problem: Problem, sent: Checked, others: Totals) -> None:
        if self._is_safe and self._is_better(self.in_force, others.plus(sent)):
            return
        if tones is None:
            self.in_force = InForce(problem, sent, self._situation.tone)
        else:
            self.in_force.rewrite(tones, problem, sent)
        self._is_empty, self._is_safe, self._start = False, True, None
