"""Copies tones from one place to another. These kernels check their positions themselves."""

from typing import Any

import numpy as np

from fdxd.kernels.jit import inline, kernel
from fdxd.kernels.lanes import WIDTH, real_lanes, where

_SHORTEST_RUN = 3  # fewer neighbouring tones are quicker one by one


@inline
def are_within(positions: Any, width: int) -> bool:
    for position in positions:  # noqa: SIM110, Numba has no generators
        if not 0 <= position < width:
            return False
    return True


@inline
def are_a_run(positions: Any) -> bool:
    """Whether each is one more than the last, as most updates' tones are."""
    for place in range(1, len(positions)):
        if positions[place] != positions[0] + place:
            return False
    return len(positions) > 0


@inline
def copy_row(source: Any, source_tones: Any, target: Any, tones: Any, in_runs: bool) -> None:
    """Either list of positions may be None, for the first so many."""
    count = len(source_tones if tones is None else tones)
    if in_runs:  # this loop is vectorised
        given = source[0 if source_tones is None else source_tones[0] :]
        kept = target[0 if tones is None else tones[0] :]
        for place in range(count):
            kept[place] = given[place]
    else:
        for place in range(count):
            value = source[np.uint64(place if source_tones is None else source_tones[place])]
            target[np.uint64(place if tones is None else tones[place])] = value


@kernel
def gather_columns(sources: Any, tones: Any, out: Any, ones: int, padding: float) -> None:
    in_a_run = are_a_run(tones)
    for number in range(len(sources)):
        source = sources[number]
        if len(source) != out.shape[1] or not are_within(tones, source.shape[1]):
            raise IndexError("a tone position is outside the spectrum, or the spectra differ")
        for row in range(len(source)):
            copy_row(source[row], tones, out[number, row], None, in_a_run)
            for column in range(len(tones), out.shape[2]):
                out[number, row, column] = padding if number < len(sources) - ones else 1


@kernel
def transpose_columns(sources: Any, factors: Any, out: Any) -> None:
    for number in range(len(sources)):
        source, target = sources[number], out[number]
        if len(factors) != len(sources) or len(source) != target.shape[1] or source.shape[1] < len(target):
            raise ValueError("source and target do not match")
        for column in range(len(target)):
            for row in range(len(source)):
                target[column, row] = source[row, column] * factors[number]


@kernel
def move_columns(sources: Any, source_tones: Any, targets: Any, tones: Any) -> None:
    in_runs = are_a_run(source_tones) and are_a_run(tones)
    for number in range(len(targets)):
        source, target = sources[number], targets[number]
        if len(tones) != len(source_tones) or len(source) != len(target) or len(sources) != len(targets):
            raise ValueError("source and target do not match")
        if not (are_within(source_tones, source.shape[1]) and are_within(tones, target.shape[1])):
            raise IndexError("a tone position is outside the spectrum")
        for row in range(len(target)):
            copy_row(source[row], source_tones, target[row], tones, in_runs)


@kernel
def move_lanes(source_: Any, source_tones: Any, target_: Any, tones: Any) -> None:
    """The arrays are (blocks, ..., WIDTH). Neighbouring tones move together, as shifted lanes."""
    if len(tones) != len(source_tones) or source_.shape[1:] != target_.shape[1:]:
        raise ValueError("source and target do not match")
    source, target = source_.reshape(len(source_), -1), target_.reshape(len(target_), -1)
    if not (are_within(source_tones, len(source) * WIDTH) and are_within(tones, len(target) * WIDTH)):
        raise IndexError("a tone position is outside the blocks")
    size, first, numbers = source.shape[1], 0, np.arange(WIDTH).astype(np.float32)
    while first < len(tones):
        (from_block, from_lane), (to_block, to_lane) = (
            divmod(source_tones[first], WIDTH),
            divmod(tones[first], WIDTH),
        )
        run, longest = 1, min(WIDTH - max(from_lane, to_lane), len(tones) - first)
        while (
            run < longest
            and source_tones[first + run] - source_tones[first] == run == tones[first + run] - tones[first]
        ):
            run += 1
        first += run
        # Shifted lanes would reach outside the block at its first and last entry.
        together = run >= _SHORTEST_RUN and size > 2 * WIDTH
        for start in range(0, size, size - WIDTH if together else WIDTH):
            for lane in range(run):
                target[to_block, start + to_lane + lane] = source[from_block, start + from_lane + lane]
        if together:
            shift = from_lane - to_lane
            given = real_lanes(source[from_block, WIDTH + shift : size - WIDTH + shift])
            kept, offset = (
                real_lanes(target[to_block, WIDTH : size - WIDTH]),
                real_lanes(numbers)[0] - to_lane,
            )
            inside = where(offset < 0.0, np.float32(WIDTH), offset) < run
            for entry in range(len(kept)):
                kept[entry] = where(inside, given[entry], kept[entry])
    numbers[0] = 0  # the view of it counts no reference
