"""What each receiver hears: the terms of the SINRs (4) and (10)."""

from typing import Protocol

import numpy as np

from fdxd.kernels import Filters, Spectrum, Vectors, crosstalk, mmse, quadratic, transform, wire_psd
from fdxd.kernels.crosstalk import ROUNDING
from fdxd.kernels.products import couple_onto
from fdxd.model.frozen import read_only
from fdxd.problem.problem import Problem

TINY = 1e-20  # stands in for a gain of zero in a denominator


def listen(problem: Problem, psd_up: Spectrum, downstream: tuple[Vectors, Spectrum] | None = None) -> Filters:
    """Compute the MMSE filters, (5) and (6), with correlated noise, estimation error and the echo in Psi."""
    paths = problem.paths
    extra = None  # further disturbers: their vectors, and their PSDs
    if paths.noise_columns is not None:
        extra = paths.noise_columns, np.ones_like(psd_up)
    if paths.echo is not None and downstream is not None:
        beams, psd_down = downstream
        echoes = transform(paths.echo, beams)
        if extra is None:
            extra = echoes, psd_down
        else:
            columns, loads = extra
            extra = columns.joined(echoes), np.vstack([loads, psd_down])
    noise = paths.noise_up
    if paths.error_up is not None:
        noise = noise + paths.error_up * psd_up.sum(axis=0)
    return mmse(paths.up, psd_up, noise, problem.up.order, extra)


def noise_at_filters(problem: Problem, filters: Vectors) -> Spectrum:
    """Bound r^H R r from above, for the covariance R of the noise alone. Leave the result unchanged."""
    paths = problem.paths
    if paths.noise_columns is None:
        return paths.noise_through(filters)
    correlated = crosstalk(paths.noise_columns, filters, True).bounds(1.0, at_filters=True)[1]
    return paths.noise_through(filters) + correlated


def spill_up(problem: Problem, filters: Vectors) -> Spectrum:
    """Compute the share of all upstream PSD that the errors let through each filter. It is read-only."""
    variance = problem.paths.error_up
    assert variance is not None
    stamp = problem.paths.stamp("error_up")
    return filters.remembered("spill", stamp, lambda: read_only(quadratic(filters, variance)))


class Sent(Protocol):
    """What the transmitters send."""

    @property
    def psd_up(self) -> Spectrum: ...
    @property
    def psd_down(self) -> Spectrum: ...
    @property
    def beams(self) -> Vectors: ...


def beyond_fext_up(problem: Problem, filters: Vectors, sent: Sent) -> Spectrum:
    """Bound the denominator of (4) without FEXT from above, for any filters. Leave the result unchanged."""
    paths = problem.paths
    noise = noise_at_filters(problem, filters)
    if paths.error_up is not None:
        noise = noise + spill_up(problem, filters) * sent.psd_up.sum(axis=0)
    if paths.echo is not None:
        beams = sent.beams
        psd_down = sent.psd_down
        heard = crosstalk(transform(paths.echo, beams), filters, True).bounds(psd_down, at_filters=True)[1]
        # E t can be a null as well, so the rounding of E needs a bound of its own.
        size = quadratic(paths.echo, 1.0).sum(axis=0) * wire_psd(beams, psd_down).sum(axis=0)
        echo = np.sqrt(heard) + 1.1 * ROUNDING * np.sqrt(size * quadratic(filters, 1.0))
        noise = noise + np.square(echo, dtype=np.float32)
    return noise


def outside_noise(problem: Problem, psd_up: Spectrum, *more: Spectrum) -> Spectrum:
    """Sum the denominator of (10) without FEXT: NEXT and noise, and any `more`."""
    return couple_onto((problem.paths.noise_down, *more), problem.paths.next, psd_up)


def with_spill_down(problem: Problem, fext: Spectrum, wire: Spectrum) -> Spectrum:
    """Add to `fext`, in place, what the estimate's errors let through of all the PSD sent downstream."""
    if problem.paths.error_down is not None:
        fext += problem.paths.error_down * wire.sum(axis=0)
    return fext
