"""`set` for one line, which must hold whatever the number of lines becomes."""

import shutil
from math import inf

import pytest

from daemon_support import serving
from fdxd import InputError
from fdxd.config import Config
from fdxd.daemon.live_config import LiveConfig
from support import ROOT, binder, settle

KEY = "max_rate_down_bps"


def maximums(client, lines):
    client.snapshot(binder(tuple(range(30, 30 + lines))))
    header, _ = settle(client)
    limits = client.status()["limits"][KEY]
    assert all(rate <= (most or inf) for rate, most in zip(header["rate_down_bps"], limits, strict=True))
    return limits


def test_a_lines_plan_outlasts_other_binders_and_a_restart():
    with serving(solver={"search": False}) as (daemon, client):
        with pytest.raises(InputError, match="none yet"):
            client.set_line(0, weights_up=2)
        maximums(client, 3)
        client.set(**{KEY: 9e6})
        assert client.set_line(2, **{KEY: 5e6})["overrides"] == {KEY: [9e6, 9e6, 5e6]}
        assert maximums(client, 4) == [9e6, 9e6, 5e6, 9e6]
        assert maximums(client, 2) == [9e6, 9e6]
        assert client.status()["line_overrides"] == {KEY: [[2, 5e6]]}
        with pytest.raises(InputError, match="line 2"):  # it could not come back
            client.set(min_rate_down_bps=6e6)
        daemon.stop()
        daemon.start()
        assert client.status()["lines"] == 2 and maximums(client, 3) == [9e6, 9e6, 5e6]
        client.set(**{KEY: 8e6})
        assert maximums(client, 3) == [8e6] * 3
        for line in (3, -1, "1", True):
            with pytest.raises(InputError, match="has 3 lines"):
                client.set_line(line, weights_up=2)


@pytest.mark.parametrize(
    ("in_file", "for_all", "new", "in_force"),
    [
        (1, None, 3, [1, 3, 1]),
        (1, 2, None, [2, 1, 2]),
        ([4, 5, 6], None, 3, [4, 3, 6]),
        ([4, 5, 6], 2, None, [2, 5, 2]),
        (1, [1, 7, 1], None, None),
        (1, None, 1, None),
    ],
)
def test_nil_gives_a_line_the_files_value(in_file, for_all, new, in_force):
    config = LiveConfig(Config.from_tables({"solver": {"weights_up": in_file}}))
    config = config.with_set({"weights_up": for_all}).with_set_for(1, {"weights_up": new})
    assert config.changed_keys(3).get("weights_up") == in_force


def test_format_1_of_the_overrides_opens(tmp_path):
    shutil.copy(ROOT / "tests/formats/overrides-1.json", tmp_path / "overrides.json")
    with serving(solver={"search": False}, daemon={"state_dir": str(tmp_path)}) as (_, client):
        assert maximums(client, 4) == [None, 5e6, None, None]
        assert client.set_line(1, **{KEY: None})["overrides"] == {}
