"""Output in a pipe, on a narrow terminal and on a serial console, and times across changes of the clock."""

import io
import os
import pty
import re
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from rich.console import Console

from daemon_support import serving
from fdxd import InputError
from fdxd_tools.commands import history
from fdxd_tools.commands.status_view import Watch, full_status
from support import binder, eventually, fdxd, settle

NUMBER = re.compile(r"\d+\.\d+")


@pytest.fixture(scope="module")
def served():
    with serving(solver={"search": False, "objective": "fair"}) as (daemon, client):
        client.snapshot(binder())
        settle(client)
        yield daemon, client


def test_a_pipe_keeps_a_message_on_one_line(served):
    daemon, client = served
    client.update({"tone": [43], "noise_of_the_downstream_receivers": [[1.0] * 4]})
    with pytest.raises(InputError):
        client.flush()
    cause = client.status()["last_rejection"]
    assert len(cause) > 80
    assert all(cause in fdxd(name, "--config", daemon.config_path).stdout for name in ("status", "history"))


def shown(view, width):
    console = Console(file=io.StringIO(), width=width, height=40)
    console.print(view(console))
    assert max(map(len, console.file.getvalue().splitlines())) <= width
    return set(NUMBER.findall(console.file.getvalue()))


@pytest.mark.parametrize("width", [30, 40, 60])
def test_a_narrow_terminal_splits_no_number(served, width):
    status = served[1].status()
    assert shown(lambda _: full_status(status), width) == shown(lambda _: full_status(status), 200)
    rates = {f"{rate / 1e6:.1f}" for rate in status["rate_up_bps"] + status["rate_down_bps"]}
    narrow, wide = (shown(lambda console: Watch(console).screen(status), each) for each in (width, 200))
    assert rates <= narrow <= wide


@pytest.mark.parametrize("terminal", ["dumb", "xterm"])
def test_a_watch_outlives_the_daemon(served, terminal):
    daemon, _ = served
    screen, keyboard = pty.openpty()

    def has_shown(word):
        return select.select([screen], [], [], 0)[0] and word in os.read(screen, 1 << 16)

    command = [sys.executable, "-m", "fdxd_tools", "status", "--watch", "--config", daemon.config_path]
    with subprocess.Popen(command, stdout=keyboard, env=os.environ | {"TERM": terminal}) as watch:
        try:
            eventually(lambda: has_shown(b"pd-dsb"))
            daemon.stop()
            eventually(lambda: has_shown(b"no daemon"))
            daemon.start()
            eventually(lambda: has_shown(b"pd-dsb"))
        finally:
            watch.kill()
            os.close(screen)
            os.close(keyboard)


def test_each_time_has_its_own_zone(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        labels = [history.local_time(unix_s) for unix_s in (1792888200, 1792891800)]
    time.tzset()
    assert labels == ["2026-10-25 02:30:00 CEST", "2026-10-25 02:30:00 CET"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_picture_keeps_to_the_latest_clock(order, monkeypatch):
    times = np.array([20.0, 1.7e9])[::order]
    monkeypatch.setattr(time, "time", lambda: times[-1] + 60)
    events, arrays = history._to_draw([{"time": each} for each in times], {"time": times})
    assert events == [{"time": times[-1]}] and arrays["time"].tolist() == [times[-1]]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_stopped_watch_shows_the_cursor_again(served, number):
    screen, keyboard = pty.openpty()
    seen = bytearray()

    def has_shown(code):
        while select.select([screen], [], [], 0)[0]:
            seen.extend(os.read(screen, 1 << 16))
        return code in seen

    command = [sys.executable, "-m", "fdxd_tools", "status", "--watch", "--config", served[0].config_path]
    with subprocess.Popen(
        ["env", "--default-signal", *command], stdout=keyboard, env=os.environ | {"TERM": "xterm"}
    ) as watch:
        try:
            eventually(lambda: has_shown(b"pd-dsb"))
            assert has_shown(b"\x1b[?25l") and not has_shown(b"\x1b[?25h")
            watch.send_signal(number)
            eventually(lambda: has_shown(b"\x1b[?25h"))
            assert watch.wait(10) == -number
        finally:
            watch.kill()
