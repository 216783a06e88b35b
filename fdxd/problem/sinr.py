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
    """Equations (5) and (6), with correlated noise, estimation error and the downstream's echo in Psi."""
    paths, extra = problem.paths, None
    if paths.noise_columns is not None:
        extra = paths.noise_columns, np.ones_like(psd_up)
    if paths.echo is not None and downstream is not None:
        beams, psd_down = downstream
        echoes = transform(paths.echo, beams)
        extra = (extra[0].joined(echoes), np.vstack([extra[1], psd_down])) if extra else (echoes, psd_down)
    noise = paths.noise_up if paths.error_up is None else paths.noise_up + paths.error_up * psd_up.sum(axis=0)
    return mmse(paths.up, psd_up, noise, problem.up.order, extra)


def noise_at_filters(problem: Problem, filters: Vectors) -> Spectrum:
    """An upper bound on r^H R r, for the covariance R of the noise alone. Leave it unchanged."""
    paths = problem.paths
    if paths.noise_columns is None:
        return paths.noise_through(filters)
    correlated = crosstalk(paths.noise_columns, filters, True).bounds(1.0, at_filters=True)[1]
    return paths.noise_through(filters) + correlated


def spill_up(problem: Problem, filters: Vectors) -> Spectrum:
    """What the estimate's errors let through each filter, of all the upstream's PSD. Leave it unchanged."""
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
    """An upper bound on the denominator of (4) without FEXT, for any filters. Leave it unchanged."""
    paths, noise = problem.paths, noise_at_filters(problem, filters)
    if paths.error_up is not None:
        noise = noise + spill_up(problem, filters) * sent.psd_up.sum(axis=0)
    if paths.echo is not None:
        beams, psd_down = sent.beams, sent.psd_down
        heard = crosstalk(transform(paths.echo, beams), filters, True).bounds(psd_down, at_filters=True)[1]
        # E t can be a null as well, so the rounding of E needs a bound of its own.
        size = quadratic(paths.echo, 1.0).sum(axis=0) * wire_psd(beams, psd_down).sum(axis=0)
        noise = noise + (np.sqrt(heard) + 1.1 * ROUNDING * np.sqrt(size * quadratic(filters, 1.0))) ** 2
    return noise


def outside_noise(problem: Problem, psd_up: Spectrum, *more: Spectrum) -> Spectrum:
    """The denominator of (10) without FEXT: NEXT and noise, and any `more`."""
    return couple_onto((problem.paths.noise_down, *more), problem.paths.next, psd_up)


def with_spill_down(problem: Problem, fext: Spectrum, wire: Spectrum) -> Spectrum:
    """`fext`, to which it adds what the estimate's errors let through of all the PSD sent downstream."""
    if problem.paths.error_down is not None:
        fext += problem.paths.error_down * wire.sum(axis=0)
    return fext
