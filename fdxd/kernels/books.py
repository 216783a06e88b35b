"""Keeps books on some tones of a binder. These kernels check their positions themselves.

The books are (direction, line, tone) for all tones, and a part has the same axes for its own tones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.layout import Indices, aligned, positions
from fdxd.kernels.moves import are_a_run, are_within, copy_row

Floats = NDArray[np.float32]
ByUser = NDArray[np.float64]  # (direction, line)

_RUN = 4 * WIDTH  # tones that share one running minimum


@inline
def _require_within(book: Any, tones: Any) -> None:
    if not are_within(tones, book.shape[2]):
        raise IndexError("a tone position is outside the books")


@inline
def _require_fit(book: Any, tones: Any, part: Any) -> None:
    _require_within(book, tones)
    if book.shape[:2] != part.shape[:2] or len(tones) > part.shape[2]:
        raise ValueError("the part does not fit the books")


@kernel
def _sums_on(spectra: Any, tones: Any, sums: Any) -> None:
    for number in range(len(spectra)):
        spectrum = spectra[number]
        if len(spectrum) != sums.shape[1] or not are_within(tones, spectrum.shape[1]):
            raise IndexError("a tone position is outside the spectrum, or the spectra differ")
        for n in range(len(spectrum)):
            values, summed = spectrum[n], 0.0
            for place in range(len(tones)):
                summed += values[np.uint64(tones[place])]
            sums[number, n] = summed


def sums_on(spectra: tuple[Floats, ...], tones: Indices) -> NDArray[np.float64]:
    """(spectrum, line): over these tones, in double precision."""
    _sums_on(spectra, positions(tones), sums := np.empty((len(spectra), len(spectra[0]))))
    return sums


@kernel
def _write(books: Any, tones: Any, parts: Any) -> None:
    in_a_run = are_a_run(tones)
    for number in range(len(books)):
        book, part = books[number], parts[number]
        _require_fit(book, tones, part)
        for way in range(len(book)):
            for n in range(book.shape[1]):
                copy_row(part[way, n], None, book[way, n], tones, in_a_run)


def write(tones: Indices, *pairs: tuple[Floats, Floats]) -> None:
    """In each pair of a book and a part, overwrite these tones of the book."""
    books, parts = zip(*pairs, strict=True)
    _write(books, positions(tones), parts)


@kernel
def _renew_minima(book: Any, tones: Any, by_run: Any, least: Any) -> None:
    _require_within(book, tones)
    done = -1
    for tone in tones:
        if tone // _RUN != done:
            done = tone // _RUN
            for way in range(len(book)):
                for n in range(book.shape[1]):
                    by_run[way, n, done] = _least(book[way, n, done * _RUN : (done + 1) * _RUN])
    for way in range(len(book)):
        for n in range(book.shape[1]):
            least[way, n] = _least(by_run[way, n])


@inline
def _least(values: Any) -> np.float32:
    """Of numbers that are not negative. Their bits sort alike, and as integers the search is vectorised."""
    words, least = values.view(np.int32), np.float32(np.inf).view(np.int32)
    for place in range(len(words)):
        least = min(least, words[place])
    return np.int32(least).view(np.float32)


class Minima:
    """A book of numbers that are not negative, which knows each line's least at the cost of the change."""

    def __init__(self, values: Floats) -> None:
        self._values = values
        self.least: ByUser = np.empty(values.shape[:2])
        self._by_run = aligned(*values.shape[:2], -(-values.shape[2] // _RUN))
        _renew_minima(values, np.arange(0, values.shape[2], _RUN), self._by_run, self.least)

    def write(self, tones: Indices, part: Floats, *others: tuple[Floats, Floats]) -> None:
        """As `write`, together with any other books."""
        write(tones, (self._values, part), *others)
        _renew_minima(self._values, positions(tones), self._by_run, self.least)


@kernel
def _gains(books: Any, tones: Any, bits: Any, slopes: Any, by_tone: Any, by_user: Any) -> None:
    gain, users = by_tone[0], by_tone[1]
    _require_fit(books[0], tones, bits)
    _require_fit(books[1], tones, bits)
    for way in range(len(bits)):
        for n in range(bits.shape[1]):
            basis, drift, new, slope, summed = (
                books[0][way, n],
                books[1][way, n],
                bits[way, n],
                slopes[way, n],
                0.0,
            )
            for place in range(len(tones)):
                tone = np.uint64(tones[place])
                more = new[place] - basis[tone] - drift[tone]
                gain[place] += slope * more
                users[place] += slope * min(new[place], 1)
                summed += more
            by_user[way, n] = summed


def gains(
    basis: Floats, drift: Floats, tones: Indices, bits: Floats, slopes: ByUser
) -> tuple[Any, Any, ByUser]:
    """What the part `bits` has beyond `basis` plus `drift`.

    Returns its sum on each tone, weighted by `slopes`; the same sum of the bits up to one, which counts a
    tone's users; and each user's sum over the tones.
    """
    if slopes.shape != bits.shape[:2]:
        raise ValueError("the slopes do not fit the users")
    by_tone, by_user = np.zeros((2, len(tones))), np.empty(slopes.shape)
    _gains((basis, drift), positions(tones), bits, slopes, by_tone, by_user)
    return by_tone[0], by_tone[1], by_user
