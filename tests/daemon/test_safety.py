"""Nothing unsafe leaves the daemon, and it mends its own faults."""

import itertools
import time

import numpy as np
import pytest
import zmq

from daemon_support import serving
from fdxd import Allocation, Profile
from fdxd.loop.loop import Loop
from fdxd.wire.codec import decode
from fdxd_plugins.zf import ZeroForcing
from support import altered, assert_feasible, binder, eventually, raw_socket, settle


def test_a_stream_of_settings_holds_back_no_answer_and_none_goes_out_under_old_ones(monkeypatch):
    def slow_step(self, step=ZeroForcing.step):
        time.sleep(0.05)
        return step(self)

    channel = binder()
    with serving(solver={"mode": "zf"}) as (_, client):
        monkeypatch.setattr(ZeroForcing, "step", slow_step)
        client.snapshot(channel)
        settle(client)
        client.update({"tone": channel.tone, "noise_down": 1e3 * channel.noise_down})
        client.flush()
        for step in range(1, 6):
            client.set(max_rate_up_bps=1e6 / step)
            acknowledged = client.status()["seq"]
        header, allocation = client.allocation()
        assert header["update_seq"] == 2
        assert_feasible(altered(channel, noise_down=1e3 * channel.noise_down), allocation)
        for header, _ in client.allocations(until_rest=True):
            assert header["seq"] <= acknowledged or max(header["rate_up_bps"]) <= 2e5


@pytest.mark.parametrize(
    ("owner", "method", "error"),
    [(ZeroForcing, "step", OverflowError), (Loop, "change", MemoryError), (Loop, "change", KeyError)],
)
def test_after_a_fault_it_tries_again_with_no_update(monkeypatch, owner, method, error):
    """It fails three times: in the mode, or outside it, where not even a safe allocation can be made."""
    errors, original = [error] * 3, getattr(owner, method)

    def failing(*arguments):
        if errors:
            raise errors.pop()
        return original(*arguments)

    with serving(solver={"mode": "zf"}) as (_, client):
        monkeypatch.setattr(owner, method, failing)
        client.snapshot(binder())
        eventually(lambda: client.status()["state"] == "converged")
        status = client.status()
        assert (status["faults"], status["fault"], status["pending"]) == (3, None, False)
        assert_feasible(binder(), client.allocation()[1])


def test_a_message_that_waits_for_a_slow_subscriber_stays_as_it_was():
    limits, rng = Profile(notches_hz=((106e6, 213e6),)), np.random.default_rng(0)
    known = {1: binder((30,) * 6, every=1)}
    powers = {"power_up_dbm": 4, "power_down_dbm": 4, "notches_hz": limits.notches_hz}
    with serving(profile=powers, solver={"mode": "iwf", "tolerance": 1e-2}) as (daemon, client):
        client.snapshot(known[1])
        client.flush()
        eventually(lambda: client.status()["state"] == "converged")
        with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"changes", queue=1) as socket:
            socket.poll()
            for seq, rows in zip(range(2, 8), itertools.cycle([slice(1990), slice(1500, 1700)])):
                h_down = known[seq - 1].h_down.copy()
                h_down[rows] *= 1 + 0.2 * rng.normal(size=h_down[rows].shape)
                known[seq] = altered(known[seq - 1], h_down=h_down)
                client.update({"tone": known[1].tone[rows], "h_down": h_down[rows]})
                client.flush()
                eventually(lambda: not (now := client.status())["pending"] and now["state"] != "running")
            header, arrays = decode(socket.recv_multipart()[1:])
            mirror = {name: array.copy() for name, array in arrays.items()}
            while header["update_seq"] < 7:
                header, arrays = decode(socket.recv_multipart()[1:], allow_empty=True)
                for name in mirror.keys() - {"order_up", "order_down"}:
                    mirror[name][np.searchsorted(mirror["tone"], arrays["tone"])] = arrays[name]
                assert_feasible(known[header["update_seq"]], Allocation(**mirror), limits)
