"""fdxd as an operator meets it. Only `make test-systemd` runs this, as root in its throwaway container."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

CONFIG, STATE = Path("/etc/fdxd/fdxd.toml"), Path("/var/lib/fdxd/state.npz")
GIVEN_CONFIG = Path("/srv/given/fdxd.toml")
GIVEN_CHANNEL = next(Path("/srv/given").glob("channel/*"), None)
CHANNEL = GIVEN_CHANNEL or Path("/srv/binder.npz")
DROP_IN = Path("/etc/systemd/system/fdxd.service.d/checks.conf")
INSTALLED = [
    "/opt/fdxd",
    "/usr/local/bin/fdxd",
    "/etc/systemd/system/fdxd.service",
    "/etc/sysusers.d/fdxd.conf",
]


def run(*command, user=None, status=0):
    """Both outputs. A `status` of None stands for any failure."""
    command = ["runuser", "-u", user, "--", *command] if user else command
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode != 0 if status is None else done.returncode == status, done.stdout + done.stderr
    return done


def fdxd(*arguments, user="member", status=0):
    return run("fdxd", *arguments, user=user, status=status)


def daemon_status(*arguments, user="member"):
    return json.loads(fdxd("status", "--json", *arguments, user=user).stdout)


def unit(name):
    return run("systemctl", "show", "--value", "--property", name, "fdxd").stdout.strip()


def journal():
    """Since the daemon last started."""
    run("journalctl", "--sync")
    return run("journalctl", "--output=cat", f"_SYSTEMD_INVOCATION_ID={unit('InvocationID')}").stdout


def eventually(holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, journal()
        time.sleep(0.2)


def configure(**changes):
    """Change keys in the installed file. JSON spells these values as TOML does."""
    tables = tomllib.loads(CONFIG.read_text())
    for name, keys in changes.items():
        tables[name] = tables.get(name, {}) | keys
    write = "import json, sys, tomli_w; print(tomli_w.dumps(json.loads(sys.argv[1])))"
    CONFIG.write_text(run("/opt/fdxd/bin/python", "-c", write, json.dumps(tables)).stdout)


def solve(config=CONFIG):
    before = daemon_status("--config", config)["updates_applied"]
    fdxd("replay", CHANNEL, "--speed", "0", "--config", config)
    fdxd("wait", "--config", config, "--timeout", "600")
    status = daemon_status("--config", config)
    assert status["updates_applied"] > before and not status["faults"] and not status["restored"]
    assert sum(status["rate_up_bps"]) + sum(status["rate_down_bps"]) > 0
    return status


def await_restart(pid):
    eventually(lambda: unit("MainPID") not in ("0", str(pid)) and unit("SubState") == "running")


@pytest.fixture(scope="module")
def installed():
    if GIVEN_CONFIG.exists():
        CONFIG.parent.mkdir()
        shutil.copy(GIVEN_CONFIG, CONFIG)
    needs_reader = CHANNEL.suffix not in (".npz", ".csv", ".mcap")
    run("make", "install", *["EXTRAS=all"] * needs_reader)
    for user in ("member", "outsider"):
        run("useradd", "--create-home", user)
    run("usermod", "-aG", "fdxd", "member")
    if not GIVEN_CHANNEL:
        fdxd("simulate", "--lengths", "30,50,80", "--config", CONFIG, "--out", CHANNEL, user=None)
    return CONFIG.read_text()


@pytest.fixture(autouse=True)
def _running_as_installed(installed):
    if CONFIG.read_text() != installed or unit("SubState") != "running":
        CONFIG.write_text(installed)
        run("systemctl", "restart", "fdxd")


@pytest.fixture
def drop_in():
    """A function that restarts the service with these lines added to its unit, and with no saved channel."""

    def restart_with(*lines):
        run("systemctl", "stop", "fdxd")
        STATE.unlink(missing_ok=True)
        DROP_IN.parent.mkdir(exist_ok=True)
        DROP_IN.write_text("\n".join(["[Service]", *lines, ""]))
        run("systemctl", "daemon-reload")
        run("systemctl", "start", "fdxd")

    yield restart_with
    restart_with()


def test_it_starts_confined_at_the_first_try():
    assert Path("/proc/1/comm").read_text() == "systemd\n"
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    assert (unit("UnitFileState"), unit("NRestarts")) == ("enabled", "0")
    process = Path(f"/proc/{unit('MainPID')}")
    assert process.owner() == "fdxd" and "Seccomp:\t2" in (process / "status").read_text()
    assert daemon_status()["state"] == "waiting"
    assert list(Path("/var/cache/fdxd").glob("*/*"))


def test_every_thread_has_priority():
    threads = Path(f"/proc/{unit('MainPID')}/task").iterdir()
    assert {os.getpriority(os.PRIO_PROCESS, int(thread.name)) for thread in threads} == {-15}
    assert unit("CPUWeight") == "3000"


def test_a_member_of_the_group_replays_a_channel():
    solve()
    print(fdxd("status").stdout)
    eventually(lambda: unit("StatusText").startswith("converged"))


def test_nobody_else_gets_in():
    assert "group" in fdxd("status", user="outsider", status=None).stderr


def test_a_reload_takes_the_file_and_keeps_the_process():
    pid = unit("MainPID")
    configure(solver={"mode": "zf"})
    run("systemctl", "reload", "fdxd")
    eventually(lambda: daemon_status()["mode"] == "zf")
    assert unit("MainPID") == pid


def test_a_refused_reload_says_why_and_changes_nothing():
    pid = unit("MainPID")
    configure(solver={"no_such_key": 1})
    run("systemctl", "reload", "fdxd", status=None)
    assert "no_such_key" in journal()
    assert daemon_status()["state"] and unit("MainPID") == pid
    assert "no_such_key" in fdxd("health", status=1).stdout
    eventually(lambda: "Trouble: configuration refused" in unit("StatusText"))


def test_after_kill_9_it_resumes_from_its_state():
    configure(daemon={"state_interval_s": 0.5})
    run("systemctl", "stop", "fdxd")
    STATE.unlink(missing_ok=True)  # so that only a save made while running can be restored
    run("systemctl", "start", "fdxd")
    before = solve()
    eventually(STATE.exists)
    os.kill(pid := int(unit("MainPID")), signal.SIGKILL)
    await_restart(pid)
    eventually(lambda: daemon_status()["state"] == "converged")
    after = daemon_status()
    assert after["restored"] and after["run_id"] != before["run_id"]
    assert (after["lines"], after["tones"]) == (before["lines"], before["tones"])
    assert after["weighted_rate_bps"] > 0
    solve()


def test_a_set_outlasts_kill_9_with_several_folders_listed(drop_in):
    drop_in("StateDirectory=extra", "CacheDirectory=extra")
    fdxd("set", "max_iterations=77")
    os.kill(pid := int(unit("MainPID")), signal.SIGKILL)
    await_restart(pid)
    assert daemon_status()["overrides"] == {"max_iterations": 77}
    assert STATE.with_name("overrides.json").exists()
    fdxd("set", "max_iterations=")


@pytest.mark.parametrize(("limit", "figure"), [("MemoryMax", "VmRSS"), ("LimitDATA", "VmData")])
def test_what_is_accepted_under_a_memory_limit_fits(drop_in, limit, figure):
    """Past MemoryMax the daemon would be killed, and past LimitDATA its solver would fail."""
    if limit == "MemoryMax" and "memory" not in Path("/sys/fs/cgroup/cgroup.controllers").read_text():
        pytest.skip("the host's cgroup2 does not offer the memory controller, so MemoryMax does nothing")
    configure(solver={"max_iterations": 3, "search": False, "threads": 1})
    drop_in()
    rows = Path(f"/proc/{unit('MainPID')}/status").read_text().splitlines()
    idle_kb = next(int(row.split()[1]) for row in rows if row.startswith(figure))
    drop_in(f"{limit}={idle_kb + 400_000}K", "MemorySwapMax=0")
    pid = unit("MainPID")
    done = run("/opt/fdxd/bin/python", "tests/machines/growing_channels.py", CONFIG)
    print(done.stdout)
    assert "accepted" in done.stdout and "MB of memory" in done.stdout
    assert unit("MainPID") == pid and not daemon_status()["faults"]


def test_the_watchdog_is_fed_and_restarts_a_frozen_daemon():
    fed = unit("WatchdogTimestampMonotonic")
    eventually(lambda: unit("WatchdogTimestampMonotonic") != fed)
    os.kill(pid := int(unit("MainPID")), signal.SIGSTOP)
    await_restart(pid)
    assert "Failed with result 'watchdog'" in run("journalctl", "--unit=fdxd").stdout
    solve()


def test_a_bad_configuration_fails_once_and_names_the_key():
    configure(profile={"no_such_key": 1})
    run("systemctl", "restart", "fdxd", status=None)
    # A unit that is going to be tried again is `activating` instead.
    assert (unit("ActiveState"), unit("ExecMainStatus")) == ("failed", "2")
    assert "no_such_key" in journal() and "Traceback" not in journal()


def test_curve_as_documented():
    server_key = fdxd("keygen", "/etc/fdxd/dpu.key", user=None).stdout.strip()
    run("chown", "fdxd", "/etc/fdxd/dpu.key")
    keys, files = {}, {}
    for user in ("member", "outsider"):
        keys[user] = fdxd("keygen", f"/home/{user}/nms.key", user=user).stdout.strip()
        files[user] = Path(f"/home/{user}/nms.toml")
        files[user].write_text(
            f'[daemon]\ncontrol = "tcp://127.0.0.1:5557"\n'
            f'[client]\nkey_file = "/home/{user}/nms.key"\nserver_key = "{server_key}"\n'
        )
    # The key alone admits a client over tcp, so the one that is allowed is the one outside the group.
    guard = {"key_file": "/etc/fdxd/dpu.key", "allowed_clients": [keys["outsider"]]}
    configure(daemon={"control": "tcp://*:5557", **guard})
    run("systemctl", "restart", "fdxd")

    run_id = daemon_status("--config", files["outsider"], user="outsider")["run_id"]
    fdxd("status", "--config", files["member"], status=None)
    assert "client refused" in journal()
    for user in (None, "member"):
        assert daemon_status(user=user)["run_id"] == run_id
        assert daemon_status("--config", CONFIG, user=user)["run_id"] == run_id
    solve()

    configure(solver={"mode": "zf"})
    run("systemctl", "reload", "fdxd")
    eventually(lambda: daemon_status()["mode"] == "zf")
    configure(solver={"no_such_key": 1})
    run("systemctl", "reload", "fdxd", status=None)
    assert "no_such_key" in journal()


def test_metrics_and_a_recording_get_through_the_sandbox():
    configure(daemon={"metrics_port": 9100, "record": "/var/lib/fdxd/day.mcap"})
    run("systemctl", "restart", "fdxd")
    solve()
    scrape = "import urllib.request as web; print(web.urlopen('http://127.0.0.1:9100/metrics').read())"
    assert "fdxd_rate_bits_per_second{" in run("python3", "-c", scrape).stdout
    run("systemctl", "stop", "fdxd")
    assert unit("Result") == "success" and Path("/var/lib/fdxd/day.mcap").stat().st_size > 1000


@pytest.mark.skipif(GIVEN_CONFIG.exists(), reason="the walk is for the shipped configuration")
def test_the_first_walk_as_documented():
    run("make", "install", "EXTRAS=all")
    run("systemctl", "set-property", "user.slice", "CPUWeight=10")
    after_install = Path("docs/start.md").read_text().partition("## 2.")[2]
    script = "\n".join(["cd", *re.findall(r"```sh\n(.*?)```", after_install, re.DOTALL)])
    said = run("bash", "-ec", script, user="member").stdout
    assert "held back most by: noise" in said and "\nfeasible" in said


def test_an_upgrade_and_an_uninstall_keep_the_configuration_and_state():
    CONFIG.write_text(edited := CONFIG.read_text() + "# the operator's\n")
    before = solve()
    run("make", "install")
    after = daemon_status()
    assert after["run_id"] != before["run_id"] and after["restored"]
    for _ in range(2):
        run("make", "uninstall")
    assert (unit("LoadState"), unit("MainPID")) == ("not-found", "0")
    assert not [path for path in [*INSTALLED, "/var/cache/fdxd", "/run/fdxd"] if os.path.lexists(path)]
    assert CONFIG.read_text() == edited and STATE.exists()
