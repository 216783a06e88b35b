"""NumPy's values as Python's own, so that settings can come from a sweep over an array."""

from typing import Any

import msgspec
import numpy as np


def plain(value: Any) -> Any:
    """Turn scalars into numbers and arrays into tuples, inside lists, tuples and tables too."""
    if isinstance(value, np.ndarray | np.generic):
        return tuple(map(plain, np.asarray(value))) if value.ndim else value.item()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return {key: plain(each) for key, each in value.items()} if isinstance(value, dict) else value


def make_plain(settings: msgspec.Struct) -> None:
    """Make each field `plain`. Call it first in `__post_init__`."""
    for key in settings.__struct_fields__:
        msgspec.structs.force_setattr(settings, key, plain(getattr(settings, key)))
