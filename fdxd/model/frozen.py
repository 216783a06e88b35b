"""Values that nobody writes to: read-only arrays, and frozen dataclasses with helpers that are quick."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from numpy.typing import NDArray

T = TypeVar("T")

_new, _set = object.__new__, object.__setattr__


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view of the array that refuses writes."""
    (view := array.view()).setflags(write=False)
    return view


def copied(original: T, **changes: Any) -> T:
    """A copy with changes that nothing `cached` depends on: that is kept, or given anew."""
    changed = _new(type(original))
    _set(changed, "__dict__", original.__dict__ | changes)
    return changed


def altered(original: T, **changes: Any) -> T:
    """A copy with these fields changed, and nothing cached. It runs no `__post_init__`."""
    kind: Any = type(original)
    changed, values = _new(kind), original.__dict__ | changes
    if len(values) > len(kind.__dataclass_fields__):  # what was cached may no longer hold
        values = {name: value for name, value in values.items() if name in kind.__dataclass_fields__}
    _set(changed, "__dict__", values)
    return changed


class cached(Generic[T]):
    """A property that is computed once, without the lock that Python 3.11's `cached_property` takes."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
