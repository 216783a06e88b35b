"""What a plugin may use, beside `fdxd` and `fdxd.kernels`. See docs/plugins.md."""

from fdxd.solver.downstream import aim, hold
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
    "hold",
    "listen",
    "zero_forcing",
]
