"""Finding, refusing and switching modes, and plugins from elsewhere."""

import ast
import importlib
import os
import re
import subprocess
import sys

import pytest

import fdxd
from support import (
    PROFILE,
    ROOT,
    assert_feasible,
    binder,
    events,
    fdxd_process,
    install_plugin,
    running,
    settle,
)


def test_our_plugins_use_only_the_public_interface():
    for path in (ROOT / "plugins").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "fdxd":
                assert node.module in ("fdxd", "fdxd.modes", "fdxd.kernels"), path
                assert {alias.name for alias in node.names} <= set(
                    importlib.import_module(node.module).__all__
                )


def test_the_example_in_the_docs_installs_and_runs_in_the_daemon(tmp_path):
    code, project = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/modes.md").read_text(), re.DOTALL)
    assert len(code.splitlines()) < 50
    (tmp_path / "fdd.py").write_text(code)
    (tmp_path / "pyproject.toml").write_text(project)
    install = [
        "install",
        "--quiet",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        tmp_path,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    with running({"PYTHONPATH": str(tmp_path / "site")}, modes={"fdd": {"upstream_share": 0.5}}) as (
        _,
        client,
    ):
        client.snapshot(binder())
        client.set(mode="fdd")
        header, allocation = settle(client)
    assert header["mode"] == "fdd" and not header["fault"]
    assert allocation.bits_up.any(axis=1).tolist() == [True] * 32 + [False] * 32
    assert_feasible(binder(), allocation)


def test_broken_plugins_take_nothing_else_down(tmp_path):
    install_plugin(tmp_path, "unloadable", "raise SystemExit('no licence')")
    source = "from fdxd.modes import Mode\nclass Plugin(Mode):\n    def step(self): return 1 / 0"
    environment = install_plugin(tmp_path, "failing", source)
    listing = fdxd_process("modes", env=os.environ | environment).stdout
    assert re.search("unloadable BROKEN.*no licence", listing) and "refuses h_echo" in listing
    with (
        running(environment, modes={"unloadable": {"a": 1}}) as (daemon, client),
        events(daemon) as next_event,
    ):
        with pytest.raises(fdxd.InputError, match="no licence"):
            client.set(mode="unloadable")
        client.set(mode="failing")
        client.snapshot(binder())
        assert "ZeroDivisionError" in next_event()["error"]
        header, allocation = settle(client)
        assert_feasible(binder(), allocation)
        assert header["weighted_rate_bps"] > 0 and client.status()["faults"] == 1
        client.set(mode="pd-dsb")
        assert settle(client)[0]["status"] == "converged"


def test_modes_switch_live_and_hand_over():
    channel = binder((20, 60, 150, 250))
    with running() as (_, client):
        client.snapshot(channel)
        rates = {"pd-dsb": settle(client)[0]["weighted_rate_bps"]}
        for mode in ("co-asb", "dd-dsb", "zf", "iwf"):
            client.set(mode=mode)
            header, allocation = settle(client)
            assert header["mode"] == mode
            assert_feasible(channel, allocation)
            rates[mode] = header["weighted_rate_bps"]
    cold = fdxd.solve(channel, PROFILE, fdxd.SolverSettings(mode="co-asb")).weighted_rate_bps
    assert rates["co-asb"] > 0.99 * rates["pd-dsb"] > max(cold, rates["zf"], rates["iwf"])


@pytest.mark.parametrize(
    ("solver", "channel", "reason"),
    [
        ({"mode": "osb"}, binder((30, 40), echo_db=30), "cannot take h_echo: MAC-BC duality"),
        ({"mode": "dd-dsb"}, binder(echo_db=30), "cannot take h_echo"),
        ({"mode": "osb"}, binder((30,) * 6), "would not finish"),
        ({"mode": "wmmse"}, binder(), "cannot use the nonlinear transceiver"),
        ({"mode": "wmmse", "transceiver": "linear"}, binder(), "needs snr_gap_db = 0"),
    ],
)
def test_a_mode_refuses_at_once_and_says_why(solver, channel, reason):
    with pytest.raises(fdxd.InputError, match=reason):
        fdxd.iterate(channel, PROFILE, fdxd.SolverSettings(**solver))
