"""What a mode is: it only computes. The loop does the I/O, judges convergence and guards feasibility."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from fdxd.kernels import Spectrum, Vectors, spectrum
from fdxd.kernels.layout import Indices
from fdxd.model.allocation import Allocation
from fdxd.model.profile import Profile
from fdxd.problem.paths import PSD_UNIT_W_HZ
from fdxd.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mode's iterate, with PSDs in pW/Hz. It need not be feasible: the gate scales it down until it is."""

    psd_up: Spectrum  # what each NT sends, in pW/Hz
    psd_down: Spectrum  # of each user's symbols before its beam, in pW/Hz
    beams: Vectors  # vector n: user n's column of the precoder
    filters: Vectors | None = None  # vector n: user n's column of the receiver; None for the MMSE filters

    @classmethod
    def from_arrays(
        cls, psd_up: ArrayLike, psd_down: ArrayLike, precoder: ArrayLike, receiver: ArrayLike | None = None
    ) -> Self:
        """Make a proposal from plain arrays, shaped as in an allocation and in W/Hz."""
        up, down = (spectrum(np.asarray(psd, float) / PSD_UNIT_W_HZ) for psd in (psd_up, psd_down))
        filters = None if receiver is None else Vectors.of(receiver)
        return cls(up, down, Vectors.of(precoder), filters)

    @classmethod
    def of(cls, allocation: Allocation) -> Self:
        """Make the proposal that an allocation stands for."""
        return cls.from_arrays(
            allocation.psd_up, allocation.psd_down, allocation.precoder, allocation.receiver
        )


class ModeSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of a mode's own `[modes.NAME]` table. Give every field a default."""


class Mode(ABC):
    """An algorithm that improves an allocation one outer iteration at a time."""

    Settings: ClassVar[type[ModeSettings]] = ModeSettings  # the type of its `[modes.NAME]` table
    transceivers: ClassVar[tuple[str, ...]] = ("nonlinear", "linear")  # those that it can solve for
    takes_echo: ClassVar[bool] = True  # whether it accepts a channel with `h_echo`
    takes_errors: ClassVar[bool] = True  # an estimate's; the gate counts them even if the mode does not
    takes_mixed_lines: ClassVar[bool] = True  # limits that differ by line or by direction; likewise
    explores_through_updates: ClassVar[bool] = False  # whether the generator of `explore` outlasts an update
    limits: ClassVar[str] = ""  # why it refuses what it does, for messages and `fdxd modes`

    busy = False  # while true, a steady rate does not count as converged
    details: Mapping[str, float] = MappingProxyType({})  # the mode's own figures, published in the header
    # Set by the loop. A step that takes seconds calls it with the share done, which also feeds the watchdog.
    progress: Callable[[float], None] = staticmethod(lambda share: None)

    def __init__(self, problem: Problem, settings: Any, previous: Proposal | None) -> None:
        """`previous` is the allocation that this mode takes over, or None for a cold start."""
        self.problem = problem  # as of the last `update`
        self.settings = settings  # an instance of `Settings`

    @classmethod  # noqa: B027
    def check(cls, profile: Profile, settings: Any, lines: int, tones: int) -> None:
        """Raise `InputError` to refuse a combination. Until there is a channel, `lines` and `tones` are 0."""

    def update(self, problem: Problem, tones: Indices) -> None:
        """Take a problem that has changed on these tones (positions), or in weights or orders; never size."""
        self.problem = problem

    def answer(self, part: Problem, tones: Indices) -> Proposal | None:
        """Optional, before `update`: a quick proposal for a few changed tones, which `part` holds alone.

        Its budgets are what the other tones leave. The mode's own state must stay as it is; to keep the work,
        derive from `Tonewise` instead.
        """
        return None

    def explore(self) -> Iterator[bool]:
        """With `search`: look for a better optimum, and come to an end.

        Yield at least once in the time of an iteration. After True the loop takes a few steps, which should
        go on from what was found. An update abandons the generator, unless `explores_through_updates`.
        """
        return iter(())

    @abstractmethod
    def step(self) -> Proposal:
        """Do one outer iteration."""
