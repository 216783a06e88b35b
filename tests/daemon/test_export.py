"""An allocation together with the channel and the settings that it is feasible for."""

import threading

import numpy as np
import pytest

from daemon_support import serving
from fdxd.config import Config
from fdxd.wire.client import DaemonError
from support import assert_feasible, binder, estimated


@pytest.mark.parametrize("averaging", [1, 8])
def test_the_pair_belongs_together_under_a_stream_of_updates(averaging):
    true, done, active = binder(), threading.Event(), [True, False, True, True]
    limits = {"averaging": averaging, "group": [{"lines": [2], "max_bits": 6}]}

    def stream():
        rng = np.random.default_rng(0)
        with daemon.client() as sender:
            while not done.wait(0.001):
                noise = true.noise_down * 10 ** rng.uniform(0, 2, true.noise_down.shape)
                sender.update(estimated(true, seed=sender.seq).arrays() | {"noise_down": noise})

    with serving(profile=limits) as (daemon, client):
        with pytest.raises(DaemonError, match="no channel yet"):
            client.export()
        client.snapshot(estimated(true))
        client.update(active=active)
        client.flush()
        client.set(transceiver="linear")
        (sender := threading.Thread(target=stream)).start()
        try:
            seen = set()
            while len(seen) < 8 and sender.is_alive():
                header, channel, allocation = client.export()
                config = Config.from_tables(header["config"])
                assert_feasible(channel, allocation, config.profile, "linear")
                seen.add(header["update_seq"])
        finally:
            done.set()
            sender.join()
        assert len(seen) == 8 and channel.active.tolist() == active and channel.is_estimate
        assert config.setup() == daemon.config.with_solver(transceiver="linear").setup()
