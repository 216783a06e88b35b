"""Work that an update can come between: a generator that yields after each pass over the matrices."""

from collections.abc import Generator

type Slices[T] = Generator[None, None, T]


def finished[T](slices: Slices[T]) -> T:
    """Do all that is left at once, and return the result."""
    while True:
        try:
            next(slices)
        except StopIteration as ended:
            return ended.value
