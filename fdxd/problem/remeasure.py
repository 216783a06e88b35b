"""Measures published tables on the channel as it is now, by the gate's own rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels import Crosstalk, Vectors, spectrum
from fdxd.kernels.crosstalk import among_senders
from fdxd.kernels.feedback import as_written
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, Spectrum, is_a_window, take_all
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

    tones: Indices  # their positions; the other arrays are for these
    fresh_sinrs: Both  # with feedback that fits the channel
    sinrs: Both  # as they will be: the fresh ones on the `rewritten` tones, and as written on the others
    bits: Both  # that can stay
    is_trimmed: NDArray[np.bool_]  # for each tone, whether some user has fewer bits than it had
    rewritten: Indices  # the tones that are trimmed, or need new feedback, by their place among these
    rows: Rows  # the gains and the feedback of those


class Books(NamedTuple):
    """What is known of the tables beside their arrays."""

    written_bits: Both
    most_bits: Both  # that may stay
    wires: Both  # the PSD on each wire, in pW/Hz

    def take(self, tones: Indices) -> Books:
        taken = take_all((*self.written_bits, *self.most_bits, *self.wires), tones)
        return Books(taken[0:2], taken[2:4], taken[4:6])


class _InLanes(NamedTuple):
    """Some tones of the tables, in the kernels' layout."""

    psd_up: Spectrum  # in pW/Hz
    psd_down: Spectrum  # likewise
    beams: Vectors  # the precoder's columns
    filters: Vectors  # the receiver's
    feedback: dict[str, Vectors]  # by its name in the tables; empty if there is none that can go out of date


def _in_lanes(tables: FrozenTables, tones: Indices, psd_up: Spectrum) -> _InLanes:
    """Copy these tones of the tables into the kernels' layout. `psd_up` is in it already."""
    psd_down = spectrum(tables.values("psd_down", tones) / np.float64(PSD_UNIT_W_HZ))
    beams = tables.vectors("precoder", tones)
    filters = tables.vectors("receiver", tones)
    names = [name for name in FEEDBACK if name in tables.names and beams.lines > 1]
    return _InLanes(psd_up, psd_down, beams, filters, {name: tables.vectors(name, tones) for name in names})


def _are_over(problem: Problem, bits: Both, sinrs: Both) -> NDArray[np.bool_]:
    """Where the bits lack their least margin, or an SINR is not a number."""
    return ~(bits <= carried_bits(problem, sinrs, least=True)[0])


def _avoids_deaf_ports(receiver: NDArray[Any], hearing: Spectrum) -> NDArray[np.bool_]:
    """Say for each user and tone whether its filter shuns each port whose noise is off the scale."""
    is_deaf = hearing[:, : len(receiver)].T == 0
    return np.asarray(~((receiver != 0) & is_deaf[:, :, None]).any(axis=1).T)


def _written_sinrs(
    problem: Problem, sent: _InLanes, up: Crosstalk, down: Crosstalk, bits: Both, fresh_sinrs: Both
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


def measured(part: Problem, tables: FrozenTables, tones: Indices, books: Books, whole: bool) -> Measured:
    """Measure these tones of the tables. `part` and `books` hold them alone.

    A user whose margin is gone even with fresh feedback keeps the bits that a new loading would give it, and
    those are `whole` or not. Where only the feedback is out of date, it is renewed and the bits stay.
    """
    written_bits, bits, (psd_up, wire_down) = books
    sent = _in_lanes(tables, tones, psd_up)
    up = among_senders(part.paths.up, sent.filters, part.up.disturbers.T, sent.psd_up)
    down = among_senders(part.paths.down, sent.beams, part.down.disturbers, sent.psd_down)
    fresh_sinrs = measure(
        part, Proposal(sent.psd_up, sent.psd_down, sent.beams), sent.filters, wire_down, up, down
    )
    hearing = part.paths.hearing_ports()
    if hearing is not None:  # the gate takes such a port out of new filters, but these are written already
        fresh_sinrs[0, :, : part.tones] *= _avoids_deaf_ports(tables.values("receiver", tones), hearing)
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
    return Measured(tones, fresh_sinrs, sinrs, bits, is_trimmed, rewritten, rows)


def measured_in_windows(
    problem: Problem, tables: FrozenTables, tones: Indices, books: Books, whole: bool
) -> Measured:
    """Measure these tones of the whole problem, a window at a time, so that no new matrix is large."""
    window_tones = max(_WINDOW_ENTRIES // problem.lines**2 // WIDTH, 1) * WIDTH
    windows = []
    for first in range(0, len(tones), window_tones):
        own = tones[first : first + window_tones]
        is_view = is_a_window(own) and (own[-1] + 1 == problem.tones or not len(own) % WIDTH)
        part = copied(problem, paths=problem.paths.take(own, is_view))  # no limit by tone is read
        window = measured(part, tables, own, books.take(own), whole)
        windows.append(window._replace(rewritten=first + window.rewritten))
    if len(windows) == 1:
        return windows[0]
    with_rows = [window.rows for window in windows if len(window.rewritten)]
    names = list(with_rows[0]) if with_rows else []
    return Measured(
        tones=tones,
        fresh_sinrs=np.concatenate([window.fresh_sinrs for window in windows], axis=2),
        sinrs=np.concatenate([window.sinrs for window in windows], axis=2),
        bits=np.concatenate([window.bits for window in windows], axis=2),
        is_trimmed=np.concatenate([window.is_trimmed for window in windows]),
        rewritten=np.concatenate([window.rewritten for window in windows]),
        rows={name: np.concatenate([rows.pop(name) for rows in with_rows]) for name in names},
    )
