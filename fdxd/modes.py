"""What a plugin may use, beside `fdxd` and `fdxd.kernels`. See docs/modes.md."""

from fdxd.dsb.downstream import aim, hold
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.iterate_mode import IterateMode
from fdxd.problem.mode import Mode, ModeSettings, Proposal
from fdxd.problem.nulling import separated, zero_forcing
from fdxd.problem.offers import Admitting, Scouted, Sliced, Tonewise, TriesOrders
from fdxd.problem.problem import Problem
from fdxd.problem.sinr import listen

__all__ = [
    "Admitting",
    "Iterate",
    "IterateMode",
    "Mode",
    "ModeSettings",
    "Problem",
    "Proposal",
    "Scouted",
    "Sliced",
    "Tonewise",
    "TriesOrders",
    "aim",
    "hold",
    "listen",
    "separated",
    "zero_forcing",
]
