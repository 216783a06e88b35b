"""Which deaths count against the saved state. A new `Probation` sees what the next start would."""

import pytest

from fdxd.daemon.store import probation as probation_module
from fdxd.daemon.store.probation import Probation


@pytest.fixture
def path(tmp_path):
    """After one death."""
    Probation(tmp_path / "state.starts").begin()
    return tmp_path / "state.starts"


@pytest.mark.parametrize(("runs_saved_mode", "deaths"), [(True, 2), (False, 1)])
def test_the_warm_up_counts_only_while_it_runs_a_saved_mode(path, runs_saved_mode, deaths):
    with Probation(path).warming_up(runs_saved_mode=runs_saved_mode):
        assert Probation(path).deaths == deaths
    assert Probation(path).deaths == 1


@pytest.mark.parametrize(
    ("channel", "settings", "at_first", "after_snapshots"),
    [(True, True, 2, 2), (True, False, 2, 2), (False, True, 1, 2), (False, False, 0, 0)],
)
def test_serving_counts_once_saved_state_is_at_work(path, channel, settings, at_first, after_snapshots):
    probation = Probation(path)
    probation.begin_serving(has_saved_channel=channel, has_saved_settings=settings)
    assert Probation(path).deaths == at_first
    probation.note_snapshot()
    probation.note_snapshot()
    assert Probation(path).deaths == after_snapshots


def test_long_service_clears_all_marks(path, monkeypatch):
    probation = Probation(path)
    probation.begin_serving(has_saved_channel=True, has_saved_settings=False)
    probation.note_time()
    assert Probation(path).deaths == 2
    monkeypatch.setattr(probation_module, "_PROOF_S", -1)
    probation.note_time()
    assert not path.exists()
