"""Allocation files, as `fdxd solve` writes them."""

import math
import zipfile
from dataclasses import fields
from pathlib import Path

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.errors import InputError
from fdxd.model.tables import FEEDBACK, GAINS, Tables, tables_or_allocation
from fdxd_tools.readers import npz


def read_allocation(path: Path, config: Config) -> Allocation | None:
    """Read the tables, or an older file's bare allocation. None if it is another kind of file."""
    if not zipfile.is_zipfile(path):
        return None
    try:
        with npz.opened(path) as stored:
            if "h_up" in stored or "precoder" not in stored:
                return None
            wanted = {field.name: stored[field.name] for field in fields(Tables) if field.name in stored}
            for name, (shape, *_) in wanted.items():
                if math.prod(shape) > config.daemon.max_tones * config.daemon.max_lines**2:
                    raise InputError(f"{name} has shape {shape}, past daemon.max_tones and daemon.max_lines")
            arrays = {name: array.load() for name, array in wanted.items()}
            for name, array in arrays.items():
                if name not in ("precoder", "receiver", *GAINS, *FEEDBACK) and array.dtype.kind == "c":
                    raise InputError(f"{name} must be real, but is complex")
            return tables_or_allocation(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
