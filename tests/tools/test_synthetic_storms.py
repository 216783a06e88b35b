import json

import numpy as np
import pytest

from fdxd.model.channel import Channel
from fdxd.model.errors import InputError
from fdxd_tools.synthetic.binder import Binder
from fdxd_tools.synthetic.storms import KINDS, calm, storm
from support import fdxd_process

CHANNEL = Binder((30, 60, 90), seed=1).channel(np.arange(100, 2000, 100), 51750.0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line", [1, None])
def test_a_storm_is_a_valid_change_to_its_own_receivers(kind, line):
    before, during = calm(CHANNEL, kind), storm(CHANNEL, line, kind)
    Channel.from_arrays(CHANNEL.arrays() | during)
    assert before.keys() == during.keys()
    for name, array in during.items():
        changed = [not np.array_equal(array[:, n], before[name][:, n]) for n in range(3)]
        assert changed == [line is None, True, line is None]


def test_a_storm_of_noise_keeps_a_covariance_valid():
    covariance = (np.eye(3) + 0.5) * CHANNEL.noise_up[:, :1, None]
    channel = Channel.from_arrays(CHANNEL.arrays() | {"noise_up": covariance})
    stormy = Channel.from_arrays(channel.arrays() | storm(channel, 0, "noise at the DPU"))
    assert np.allclose(stormy.noise_up_w_hz / channel.noise_up_w_hz, [1e6, 1, 1])


@pytest.mark.parametrize(("line", "kind", "cause"), [(3, "cut pair", "no line 3"), (0, "hail", "hail")])
def test_a_storm_that_cannot_be_is_refused(line, kind, cause):
    with pytest.raises(InputError, match=cause):
        storm(CHANNEL, line, kind)


@pytest.mark.slow
def test_a_soak_with_a_storm_and_a_slow_reader_of_changes(tmp_path):
    (config := tmp_path / "f.toml").write_text(
        "[solver]\nsearch = false\norder = 'index'\ntolerance = 1e-4\n"
    )
    options = ("--topic", "changes", "--slow-reader", "--storms", 1, "--config", config)
    report = json.loads(fdxd_process("soak", "--minutes", 0.05, "--kills", 0, *options).stdout)
    assert report["allocations"]["audited"] > 1 and report["violations"] == {}
    storms = report["storms"]
    assert storms["count"] == 1 and not storms["solver faults"]
    assert storms["least share of the rate back"] >= 0.98
