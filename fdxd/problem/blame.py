"""Tells a mode's errors from the loop's own. Every call into a mode goes through here."""

from collections.abc import Generator, Iterator
from typing import Any

from fdxd.model.errors import ModeFault


class in_the_mode:
    """Whatever is raised inside this context becomes a `ModeFault`."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, Exception | SystemExit) and not isinstance(error, ModeFault):
            raise ModeFault(f"{type(error).__name__}: {error}") from error


def slices_in_the_mode[T](slices: Iterator[T]) -> Generator[T, None, Any]:
    """Pass on what a mode's generator yields and returns."""
    with in_the_mode():
        return (yield from slices)
