import numpy as np
import pytest

from support import fdxd


@pytest.fixture
def convert(tmp_path):
    """Returns the arrays, or None on a refusal, and what was said."""

    def run(path, *options, status=0):
        said = fdxd("convert", path, "--out", tmp_path / "out.npz", *options, status=status).stderr
        if status:
            assert path.name in said and not list(tmp_path.glob("*out.npz*"))
            return None, said
        with np.load(tmp_path / "out.npz") as saved:
            arrays = dict(saved)
        (tmp_path / "out.npz").unlink()
        return arrays, said

    return run
