"""What a mode may offer beyond `Mode`, by deriving from these as well. The loop asks for nothing else."""

from abc import abstractmethod
from collections.abc import Callable, Generator
from typing import Self

from fdxd.kernels.layout import Indices
from fdxd.problem.mode import Mode, Proposal
from fdxd.problem.problem import Problem
from fdxd.problem.slices import Slices, finished

Orders = tuple[Indices, Indices]  # of decoding and of encoding
# Yields between short slices of work. Returns the orders' merit, and the weighted rate in the same unit.
Appraisal = Generator[None, None, tuple[float, float]]


class Tonewise(Mode):
    """It can iterate on a few tones alone, so that the cost of an update follows its size.

    `update` then comes only before a step on all tones, and names those that `narrowed` was not given.
    """

    settling_steps = 8  # the most that a changed tone gets alone

    @abstractmethod
    def narrowed(self, part: Problem, tones: Indices) -> Self:
        """Make a mode for these tones, which `part` holds as they are now, with the budgets left to them."""

    @abstractmethod
    def widen(self, narrow: Self, tones: Indices) -> float:
        """Take over what `narrow` has reached. Returns the weighted nats that a whole step may now gain."""


class Sliced(Mode):
    """It can pause within an iteration, so that on a large binder no answer waits for a whole one."""

    @abstractmethod
    def slices(self) -> Slices[Proposal]:
        """Do one outer iteration, and yield after each pass over the matrices.

        At any yield the channel's values may change, a few tones may be narrowed and widened, or the rest
        may be dropped.
        """

    def step(self) -> Proposal:
        return finished(self.slices())


class Admitting(Mode):
    """It can give a say to users who had none. Other modes start cold, as silence is a local optimum."""

    @abstractmethod
    def admit(self, before: Problem) -> None:
        """After `update`: let in the lines or tones that have a weight that they lacked in `before`."""


class Scouted(Mode):
    """It can start from what one of its kind has found on a few tones."""

    @abstractmethod
    def follow(self, scout: Self, nearest: Indices) -> None:
        """Before `update`: set each tone as the scout has the one at this position among its own."""


class TriesOrders(Mode):
    """It can judge decoding and encoding orders. Other modes get those of a rule of thumb."""

    @abstractmethod
    def order_trial(self) -> Callable[[Orders], Appraisal]:
        """Make a judge of orders. It works on a copy of the present state, so that it outlasts updates."""
