"""What a plugin may use, beside `fdxd` and `fdxd.kernels`. See docs/plugins.md."""

from fdxd.solver.downstream import aim
from fdxd.solver.gate import noise_after
from fdxd.solver.iterate import Iterate, zero_forcing
from fdxd.solver.mode import Mode, ModeSettings, Proposal
from fdxd.solver.problem import Problem
from fdxd.solver.upstream import listen

__all__ = [
    "Iterate",
    "Mode",
    "ModeSettings",
    "Problem",
    "Proposal",
    "aim",
    "listen",
    "noise_after",
    "zero_forcing",
]
