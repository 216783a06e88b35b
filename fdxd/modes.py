"""What a plugin may use, beside `fdxd` and `fdxd.kernels`. See docs/modes.md."""

from fdxd.dsb.downstream import aim, hold
from fdxd.dsb.iterate import Iterate
from fdxd.dsb.iterate_mode import IterateMode
from fdxd.link.mode import Mode, ModeSettings, Proposal
from fdxd.link.nulling import separated, zero_forcing
from fdxd.link.offers import Admitting, Scouted, Sliced, Tonewise, TriesOrders
from fdxd.link.problem import Problem
from fdxd.link.sinr import listen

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
