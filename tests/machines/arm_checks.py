"""A real daemon on the emulated CPU. Only `make test-arm` runs this."""

import platform
from pathlib import Path

import llvmlite.binding

from support import assert_feasible, binder, running, settle


def test_the_kernels_are_compiled_for_a_cortex_a53():
    features = llvmlite.binding.get_host_cpu_features()
    assert platform.machine() == "aarch64" and not features.get("lse") and not features.get("sve")


def test_a_daemon_solves_a_binder():
    with running(forked=False) as (daemon, client):
        assert "cortex-a53" in Path(f"/proc/{daemon.process.pid}/cmdline").read_text()
        client.snapshot(channel := binder())
        header, allocation = settle(client)
    assert header["status"] == "converged" and not header["fault"]
    assert min(header["rate_up_bps"]) > 0 and min(header["rate_down_bps"]) > 0
    assert_feasible(channel, allocation)
