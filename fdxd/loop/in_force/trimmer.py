"""Decides whether tones may be made safe by taking bits off, or whether that loses too much."""

import numpy as np

from fdxd.loop.deciding.tone_record import ToneRecord
from fdxd.loop.in_force.books import InForce
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.problem.problem import Problem

_MOST_DIP = 0.05  # of the value: an answer that would lose more by trimming solves first
_EMERGENCY = 0.1  # of the loaded line-tones: with so many overloaded, a slow solve comes second


class Trimmer:
    """Remembers what trimming has lost since the mode's last step, so that small losses cannot add up."""

    def __init__(self, live: LiveProblem, record: ToneRecord) -> None:
        self._live = live  # has the setup and the utility
        self._record = record  # which tones are unsafe
        self._kept = 1.0  # the share of the value that is left

    def note_step(self) -> None:
        self._kept = 1.0

    def trim(self, in_force: InForce, problem: Problem, is_solving_slow: bool) -> bool:
        """Trim the unsafe tones; or return False and change nothing."""
        setup = self._live.setup
        utility = self._live.steering.utility
        old_bits = np.minimum(in_force.totals.bits, utility.fitting)
        trimming = in_force.trimming(problem, self._record.unsafe, utility.maximum, setup.settings.whole_bits)
        if trimming.loses_min_bits:
            return False
        bits = trimming.bits
        kept = self._kept * min(utility.value(bits) / (utility.value(old_bits) or 1), 1)
        loses_minimum = ((bits < utility.minimum) & (old_bits >= utility.minimum)).any()
        # Where a step on the changed tones is quick, they may lose no more of their own share.
        share = self._record.unsafe_share if self._record.are_few(trimming.found.tones) else 1
        dips = kept < 1 - _MOST_DIP or (not is_solving_slow and kept < self._kept * (1 - _MOST_DIP * share))
        if dips or loses_minimum:
            # In an emergency, but only once, or a channel that never stands still would end with nothing.
            if not is_solving_slow or self._kept < 1 - _MOST_DIP:
                return False
            gap = 10 ** (setup.profile.snr_gap_db / 10)
            if in_force.overloaded_share(problem, trimming.found, gap) <= _EMERGENCY:
                return False
        in_force.trim(problem, trimming)
        self._kept = kept
        return True
