"""What a plugin may use, beside `fdxd` and `fdxd.kernels`. See docs/plugins.md."""

from fdxd.dsb.downstream import aim, hold
from fdxd.dsb.iterate import Iterate, zero_forcing
from fdxd.dsb.upstream import listen
from fdxd.link.mode import Mode, ModeSettings, Proposal
from fdxd.link.problem import Problem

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
