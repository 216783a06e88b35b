"""Values that nobody writes to: read-only arrays, and frozen dataclasses with helpers that are quick."""

from typing import Any

from numpy.typing import NDArray

_new, _set = object.__new__, object.__setattr__


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view of the array that refuses writes."""
    (view := array.view()).setflags(write=False)
    return view


def copied[T](original: T, **changes: Any) -> T:
    """A copy with changes that no cached property depends on: that is kept, or given anew."""
    changed = _new(type(original))
    _set(changed, "__dict__", original.__dict__ | changes)
    return changed


def altered[T](original: T, **changes: Any) -> T:
    """A copy with these fields changed, and nothing cached. It runs no `__post_init__`."""
    kind: Any = type(original)
    changed, values = _new(kind), original.__dict__ | changes
    if len(values) > len(kind.__dataclass_fields__):  # what was cached may no longer hold
        values = {name: value for name, value in values.items() if name in kind.__dataclass_fields__}
    _set(changed, "__dict__", values)
    return changed
