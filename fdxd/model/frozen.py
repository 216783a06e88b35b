"""Changed copies of frozen dataclasses, where `dataclasses.replace` would be slow or validate again."""

from typing import Any, TypeVar

T = TypeVar("T")


def altered(original: T, **changes: Any) -> T:
    """It runs no `__post_init__`, and keeps no cached property."""
    kind: Any = type(original)
    changed, values = object.__new__(kind), vars(original)
    vars(changed).update({name: values[name] for name in kind.__dataclass_fields__}, **changes)
    return changed
