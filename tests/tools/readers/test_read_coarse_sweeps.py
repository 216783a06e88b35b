"""Sweeps whose phase turns far from one point to the next."""

import numpy as np
import pytest

from support import binder


@pytest.fixture
def swept(tmp_path, convert):
    """Returns the largest typical error of any far-end path against its own gain, and what was said."""

    def run(lengths_m, points):
        true = binder(lengths_m, every=1, fext_db=0)
        gains = {name: getattr(true, name)[points] for name in ("h_up", "h_down")}
        np.savez(tmp_path / "sweep.npz", f=true.tone[points] * 51750.0, **gains)
        got, said = convert(tmp_path / "sweep.npz")
        errors = [abs(got[name] / getattr(true, name)[: len(got["tone"])] - 1) for name in gains]
        return np.quantile(errors, 0.95, axis=1).max(), said

    return run


@pytest.mark.parametrize(
    ("lengths_m", "points"),
    [
        ((100, 100), np.s_[::5]),
        ((100, 100), np.s_[::20]),
        ((40, 120), np.s_[::20]),
        ((200, 180), np.r_[0:400:4, 400:4000:25]),
        ((150, 100), np.unique(np.geomspace(43, 4000, 600).astype(int)) - 43),
    ],
    ids=["fine", "half a turn", "unequal lines", "segments", "logarithmic"],
)
def test_the_delay_is_taken_out(swept, lengths_m, points):
    error, said = swept(lengths_m, points)
    assert error < 0.03 and "warning" not in said


@pytest.mark.parametrize("every", [35, 42, 80, 200, 500])
def test_a_phase_that_cannot_be_followed_gets_a_warning(swept, every):
    error, said = swept((100, 100), np.s_[::every])
    assert error > 0.1 and "warning: the phase of h_down cannot be followed" in said
