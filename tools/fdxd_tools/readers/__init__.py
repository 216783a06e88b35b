"""Channel files."""

import zipfile
from pathlib import Path

import numpy as np

from fdxd.model.channel import Channel
from fdxd.model.errors import InputError


def read_channel(path: Path) -> Channel:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as saved:
            return Channel.from_arrays(dict(saved))
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: {error}") from None
