"""Takes tables that the data path already holds through the gate, so that it need not load them again."""

from dataclasses import replace

import numpy as np

from fdxd.kernels import spectrum
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.loop.in_force.books import InForce
from fdxd.loop.posing.live_problem import LiveProblem
from fdxd.model.allocation import Allocation
from fdxd.model.tables import Tables
from fdxd.problem.gate import Checked, check, power_margin
from fdxd.problem.loading import Loaded
from fdxd.problem.mode import Proposal
from fdxd.problem.problem import Problem


def proposal_from(problem: Problem, allocation: Allocation) -> Proposal:
    """Make a proposal of an allocation, in which the users who have no weight are silent."""
    return _without_the_unweighted(problem, Proposal.of(allocation))


def _without_the_unweighted(problem: Problem, proposal: Proposal, psd_factor: float = 1.0) -> Proposal:
    psd_up = psd_factor * proposal.psd_up * (problem.weights_up > 0)
    psd_down = psd_factor * proposal.psd_down * (problem.weights_down > 0)
    return replace(proposal, psd_up=psd_up, psd_down=psd_down)


def _is_unchanged(checked: Checked, given: Proposal) -> bool:
    """Say whether the gate has left a proposal as it was, but for the rounding of a change of unit."""
    gated = checked.proposal
    return (
        given.filters is not None
        and np.array_equal(gated.beams.memory, given.beams.memory)
        and np.array_equal(checked.filters.memory, given.filters.memory)
        and np.allclose(gated.psd_up, given.psd_up, 8 * ROUNDING, 0)
        and np.allclose(gated.psd_down, given.psd_down, 8 * ROUNDING, 0)
    )


def kept(live: LiveProblem, problem: Problem, tables: Tables) -> InForce | None:
    """Keep tables under new limits, as they are but for any bits that they have lost.

    Returns None if the gate would change a PSD, a beam or a filter, or a tone would lose its minimum.
    """
    whole_bits = live.setup.settings.whole_bits
    bits = np.array([spectrum(tables.bits_up), spectrum(tables.bits_down)])
    has_same_transceiver = (tables.feedback_up is None) == (problem.up.order is None)
    if not has_same_transceiver or (whole_bits and not np.array_equal(bits, np.floor(bits))):
        return None
    given = Proposal.of(tables)
    ungated = _without_the_unweighted(problem, given, 1 / power_margin(problem))  # they have had that margin
    checked = check(problem.with_budgets(*live.budgets), ungated)
    if not _is_unchanged(checked, given):
        return None
    sent = checked.with_loadings(bits)
    loaded = Loaded(problem, sent, sent.bits, checked.loadings)
    in_force = InForce(loaded, live, was_just_written=False, tables=tables)
    maximum = live.steering.utility.maximum
    trimming = in_force.trimming(problem, np.arange(problem.tones), maximum, whole_bits)
    if trimming.loses_min_bits:
        return None
    in_force.trim(problem, trimming)
    return in_force
