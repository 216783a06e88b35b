"""Frozen dataclasses on the way of an update, where the standard library's helpers are too slow."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def altered(original: T, **changes: Any) -> T:
    """As `dataclasses.replace`, but it runs no `__post_init__`."""
    kind: Any = type(original)
    changed = object.__new__(kind)
    values = vars(changed)
    values.update(vars(original), **changes)
    if len(values) > len(kind.__dataclass_fields__):  # what was cached may no longer hold
        for name in values.keys() - kind.__dataclass_fields__.keys():
            del values[name]
    return changed


class cached(Generic[T]):
    """As `functools.cached_property`, without the lock that Python 3.11 takes."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
