"""Decides what goes in force: the one way from a mode's step to the subscribers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdxd.kernels.layout import Indices
from fdxd.link.gate import Checked, check
from fdxd.link.loading import Loaded, load
from fdxd.link.mode import Proposal
from fdxd.link.problem import Problem, Table
from fdxd.loop.driver import Step
from fdxd.loop.entry import Entry
from fdxd.loop.fallback import safe_allocation
from fdxd.loop.holding import Holding
from fdxd.loop.in_force import InForce, Totals
from fdxd.loop.situation import Situation
from fdxd.model.allocation import Allocation

_ROUNDING_ROOM = 1e-5  # of a budget: what the gate's sums of PSDs may be short by


class Verdict(NamedTuple):
    """Bits per symbol of a step, whether or not it was adopted."""

    carried: Table  # on its own tones, before any rounding
    loaded: Table  # likewise, as a modem would load them, but not trimmed to a maximum rate


class Adoption:
    """For one set of tones and lines. A step is adopted unless what is in force is safe and better."""

    in_force: InForce

    def __init__(self, situation: Situation, start: Allocation | None) -> None:
        self._situation, self._start = situation, start
        self._is_empty = True
        self._unsafe: Indices | None = np.arange(len(situation.tone))  # tones not gated since they changed
        self.may_hold = False  # set once the rate has settled, since holding would stop a mode short before
        self._holding: Holding | None = None
        self._rounding_bits: Table | float = 0.0  # what whole bits added at the last rewriting of all tones
        self._nothing = Totals(*np.zeros((2, 2, situation.configured.lines)))
        self.entry: Entry | None = None
        self._withheld: tuple[InForce, Holding | None] | None = None  # the best that the entry kept back

    @property
    def is_holding(self) -> bool:
        return self.may_hold and self._holding is not None

    def previous(self) -> Allocation | None:
        """For a new mode to take over."""
        return self._start if self._is_empty else self.in_force.edition.rows()

    def doubt(self, changed: Indices | None, keep_holding: bool) -> None:
        """The channel has changed on these tones, or on any. The next step must cover them."""
        self._unsafe = (
            changed if changed is not None and len(changed) else np.arange(len(self._situation.tone))
        )
        self._withheld = None
        self.may_hold &= keep_holding

    def carry_on(self) -> None:
        """Keep the last spectra and beams, with the bits that they carry now, until the mode has better."""
        problem, previous = self._situation.steered(), self.previous()
        assert previous is not None
        if not self._is_empty and self._situation.ordering.orders:
            problem = problem.ordered(previous.order_up.astype(int), previous.order_down.astype(int))
        last = Proposal.of(previous)
        up, down = last.psd_up * (problem.weights_up > 0), last.psd_down * (problem.weights_down > 0)
        self._adopt(None, problem, check(problem, replace(last, psd_up=up, psd_down=down)))
        if self.entry and self.entry.is_over(self.in_force):
            self.entry = None

    def fall_back(self) -> None:
        problem, self.entry = self._situation.steered(), None
        self._adopt(None, problem, safe_allocation(problem, self.previous()))

    def begin_entry(self) -> None:
        self.entry = None
        self.carry_on()
        self.entry = Entry(self.in_force.bits.sums)

    def end_entry(self) -> None:
        """Once the mode has got where it is going."""
        if self._withheld and not self._is_better(self.in_force, self._withheld[0].totals):
            self.in_force, self._holding = self._withheld
        self.entry = self._withheld = None

    def offer(self, step: Step) -> Verdict:
        problem, checked = step.problem, check(step.problem, step.proposal)
        holding = self._holding if self.may_hold and self.in_force.has_orders_of(problem) else None
        if holding and self._adopt_some(holding, step.tones, problem, checked):
            return Verdict(checked.bits, checked.bits + self._rounding_bits)
        if self.entry:
            return Verdict(checked.bits, self._adopt_gently(self.entry, problem, checked))
        return Verdict(checked.bits, self._adopt(step.tones, problem, checked))

    def _adopt_some(
        self, holding: Holding, tones: Indices | None, problem: Problem, checked: Checked
    ) -> bool:
        """Hold what can be held and rewrite the rest; or return False if all these tones should go."""
        in_force, service = self.in_force, self._situation.service
        tones = np.arange(problem.tones) if tones is None else tones
        if (unsafe := self._unsafe) is not None:
            part = problem if len(unsafe) == len(tones) else problem.take(np.searchsorted(tones, unsafe))
            measured = in_force.measure(part, unsafe)
            if measured is None and part is problem:
                return False
            if measured is None:
                holding.note_unsafe(unsafe)
            else:
                holding.note_measured(part, unsafe, in_force.bits.at(unsafe), *measured)
            if (must_go := holding.must_go(tones)).all():
                return False
            self._unsafe = tones[must_go] if must_go.any() else None
        rows = holding.choose(tones, checked, in_force, service).nonzero()[0]
        if len(rows) == len(tones):
            return False
        if len(rows):
            tones, checked = tones[rows], checked.take(rows)
            room = in_force.room(tones)
            if (over := (checked.spent > room * (1 - _ROUNDING_ROOM)).any()) or self._is_whole:
                problem = problem.part(rows, room)
            self._adopt(tones, problem, check(problem, checked.proposal) if over else checked)
        return True

    def _adopt_gently(self, entry: Entry, problem: Problem, checked: Checked) -> Table:
        loaded = self._load(problem, checked, self._nothing)
        if entry.allows(loaded.sent.bits, self.in_force):
            self._commit(None, problem, loaded, self._nothing)
            return loaded.untrimmed
        if not (self._withheld and self._is_better(self._withheld[0], self._nothing.plus(loaded.sent))):
            self._withheld = self._books(problem, loaded)
        if mixed := entry.tempered(problem, checked, loaded.sent.bits, self.in_force):
            gentle = self._load(problem, mixed, self._nothing)
            if entry.allows(gentle.sent.bits, self.in_force):
                self._commit(None, problem, gentle, self._nothing)
        return loaded.untrimmed

    def _adopt(self, tones: Indices | None, problem: Problem, checked: Checked) -> Table:
        """Returns the bits as loaded."""
        others = self._nothing if tones is None else self.in_force.totals_without(tones)
        self._commit(tones, problem, loaded := self._load(problem, checked, others), others)
        if tones is None:
            self._rounding_bits = loaded.untrimmed - checked.bits
        return loaded.untrimmed

    @property
    def _is_whole(self) -> bool:
        return self._situation.plan.settings.whole_bits

    def _load(self, problem: Problem, checked: Checked, others: Totals) -> Loaded:
        service, share = self._situation.service, problem.tones / len(self._situation.tone)
        most = service.maximum - others.bits if service.has_maximum else None
        return load(problem, checked, self._is_whole, most, share)

    def _is_better(self, books: InForce, totals: Totals) -> bool:
        return self._situation.service.rank(*books.totals) > self._situation.service.rank(*totals)

    def _books(self, problem: Problem, loaded: Loaded) -> tuple[InForce, Holding | None]:
        situation = self._situation
        holding = Holding(problem, loaded, self.may_hold) if situation.has_band else None
        return InForce(problem, loaded.sent, situation.tone, situation.budgets), holding

    def _commit(self, tones: Indices | None, problem: Problem, loaded: Loaded, others: Totals) -> None:
        totals = others.plus(loaded.sent)
        if self._unsafe is None and self._is_better(self.in_force, totals):
            return
        if tones is None:
            self.in_force, self._holding = self._books(problem, loaded)
        else:
            self.in_force.rewrite(tones, problem, loaded.sent, totals)
            if self._holding:
                self._holding.note_written(tones, loaded)
        self._is_empty, self._unsafe, self._start = False, None, None
