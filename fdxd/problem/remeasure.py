"""Measures published tables on the channel as it is now, by the gate's own rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Crosstalk, Vectors, spectrum
from fdxd.kernels.crosstalk import among_senders
from fdxd.kernels.feedback import as_written
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, Spectrum, take_all
from fdxd.model.checks import WAYS
from fdxd.model.frozen import copied
from fdxd.model.tables import FEEDBACK
from fdxd.problem.frozen_tables import FrozenTables
from fdxd.problem.gate import Both, carried_bits, further_arrays, measure, transfers
from fdxd.problem.mode import Proposal
from fdxd.problem.paths import PSD_UNIT_W_HZ
from fdxd.problem.problem import Problem

_WINDOW_ENTRIES = 1_000_000  # tones times lines squared: their beams and filters then stay in the cache

Rows = dict[str, NDArray[Any]]  # gains and feedback by name, with a row for each of some tones


class Measured(NamedTuple):
    """Some tones of the tables on a new channel, and what it takes to make them safe."""

    fresh_sinrs: Both  # with feedback that fits the channel
    sinrs: Both  # as they will be: the fresh ones on the `rewritten` tones, and as written on the others
    bits: Both  # that can stay
    is_trimmed: NDArray[np.bool_]  # for each tone, whether some user has fewer bits than it had
    rewritten: Indices  # the tones that are trimmed, or need new feedback, by their place among these
    rows: Rows  # the gains and the feedback of those


def fits_the_cache(problem: Problem) -> bool:
    """Say whether the binder is small enough to be measured in one window."""
    return problem.tones * problem.lines**2 <= _WINDOW_ENTRIES


class InLanes(NamedTuple):
    """Some tones of the tables, in the kernels' layout."""

    psd_up: Spectrum  # in pW/Hz
    psd_down: Spectrum  # likewise
    beams: Vectors  # the precoder's columns
    filters: Vectors  # the receiver's
    feedback: dict[str, Vectors]  # by its name in the tables; empty if there is none that can go out of date

    def put_feedback(self, tones: Indices, rows: Rows) -> None:
        """Overwrite the feedback of these tones."""
        for name, written in self.feedback.items():
            written.put(tones, Vectors.of(rows[name][:, :, None]), np.arange(len(tones)))


def in_lanes(tables: FrozenTables, tones: Indices, psd_up: Spectrum) -> InLanes:
    """Copy these tones of the tables into the kernels' layout. `psd_up` is in it already."""
    psd_down = spectrum(tables.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
    beams = tables.vectors("precoder", tones)
    filters = tables.vectors("receiver", tones)
    names = [name for name in FEEDBACK if name in tables.names and beams.lines > 1]
    return InLanes(psd_up, psd_down, beams, filters, {name: tables.vectors(name, tones) for name in names})


def _are_over(problem: Problem, bits: Both, sinrs: Both) -> NDArray[np.bool_]:
    """Where the bits lack their least margin, or an SINR is not a number."""
    return ~(bits <= carried_bits(problem, sinrs, least=True)[0])


def _written_sinrs(
    problem: Problem, sent: InLanes, up: Crosstalk, down: Crosstalk, bits: Both, fresh_sinrs: Both
) -> tuple[Both, Rows]:
    """Compute the SINRs under the feedback as written, and the gains and feedback that would be fresh."""
    spectra = (
        (bits[0], sent.psd_up, up.norms, up.channel_norms, fresh_sinrs[0]),
        (bits[1], sent.psd_down, down.channel_norms, down.norms, fresh_sinrs[1]),
    )
    sinrs = np.empty_like(fresh_sinrs)
    rows = {}
    for index, transfer in enumerate(transfers(problem, sent.beams, sent.filters)):
        way = WAYS[index]
        written = sent.feedback[f"feedback_{way}"]
        sinrs[index], gains, feedback = as_written(transfer, written, spectra[index], problem.tones)
        rows[f"gain_{way}"] = gains
        rows[f"feedback_{way}"] = feedback
    return sinrs, rows


def measured(part: Problem, sent: InLanes, books: tuple[Both, Both, Spectrum], whole: bool) -> Measured:
    """Measure the tones of the tables that `part` and `sent` hold.

    `books` are the bits as written, the most that may stay, and the downstream's PSD on the wire. A user
    whose margin is gone even with fresh feedback keeps the bits that a new loading would give it, and those
    are `whole` or not. Where only the feedback is out of date, it is renewed and the bits stay.
    """
    written_bits, bits, wire_down = books
    up = among_senders(part.paths.up, sent.filters, part.up.disturbers.T, sent.psd_up)
    down = among_senders(part.paths.down, sent.beams, part.down.disturbers, sent.psd_down)
    fresh_sinrs = measure(
        part, Proposal(sent.psd_up, sent.psd_down, sent.beams), sent.filters, wire_down, up, down
    )
    is_over = _are_over(part, bits, fresh_sinrs)
    if is_over.any():
        fewer = np.nan_to_num(carried_bits(part, fresh_sinrs)[0][is_over])
        bits = bits.copy()
        bits[is_over] = np.floor(fewer) if whole else fewer
    is_trimmed = (bits != written_bits).any(axis=(0, 1))[: part.tones]

    if not sent.feedback:
        sinrs = fresh_sinrs
        rewritten = is_trimmed.nonzero()[0]
        rows = further_arrays(part, sent.beams, sent.filters, bits) if len(rewritten) else {}
    else:
        sinrs, rows = _written_sinrs(part, sent, up, down, bits, fresh_sinrs)
        is_stale = _are_over(part, bits, sinrs)[:, :, : part.tones].any(axis=(0, 1))
        rewritten = (is_trimmed | is_stale).nonzero()[0]
        sinrs[:, :, rewritten] = fresh_sinrs[:, :, rewritten]
    rows = {name: array[rewritten] for name, array in rows.items()}
    return Measured(fresh_sinrs, sinrs, bits, is_trimmed, rewritten, rows)


def measured_in_windows(
    problem: Problem, tables: FrozenTables, written_bits: Both, most_bits: Both, wires: Both, whole: bool
) -> Measured:
    """Measure all tones, window by window. No matrix of the channel is copied, and no new one is as large."""
    window_tones = max(_WINDOW_ENTRIES // problem.lines**2 // WIDTH, 1) * WIDTH
    windows = []
    for first in range(0, problem.tones, window_tones):
        tones = np.arange(first, min(first + window_tones, problem.tones))
        part = copied(problem, paths=problem.paths.take(tones, as_view=True))  # no limit by tone is read
        taken = take_all((*written_bits, *most_bits, *wires), tones)
        sent = in_lanes(tables, tones, taken[4])
        window = measured(part, sent, (taken[0:2], taken[2:4], taken[5]), whole)
        windows.append(window._replace(rewritten=tones[window.rewritten]))
    with_rows = [window.rows for window in windows if len(window.rewritten)]
    names = list(with_rows[0]) if with_rows else []
    return Measured(
        fresh_sinrs=np.concatenate([window.fresh_sinrs for window in windows], axis=2),
        sinrs=np.concatenate([window.sinrs for window in windows], axis=2),
        bits=np.concatenate([window.bits for window in windows], axis=2),
        is_trimmed=np.concatenate([window.is_trimmed for window in windows]),
        rewritten=np.concatenate([window.rewritten for window in windows]),
        rows={name: np.concatenate([rows.pop(name) for rows in with_rows]) for name in names},
    )
