"""`fdxd set`, `status` and `wait`, and where the commands find the daemon."""

import io
import json
import math

import pytest
from rich.console import Console

from fdxd import InputError, connect, solve
from fdxd.config import Config
from fdxd.wire.update import Update
from fdxd_tools.cli import main
from fdxd_tools.commands import options
from fdxd_tools.commands.assignments import changes_of, unit_warnings
from fdxd_tools.commands.dry_run import continued
from fdxd_tools.commands.status_view import Watch, full_status
from fdxd_tools.synthetic.timeline import save_recording
from support import PROFILE, binder, fdxd, fdxd_process, running, settle


@pytest.fixture(scope="module")
def served():
    with running(solver={"weights_down": [4, 3, 2, 1], "objective": "fair", "search": False}) as (
        daemon,
        client,
    ):
        client.snapshot(binder())
        yield daemon, client


@pytest.fixture
def daemon_and_client(served):
    _, client = served
    client.set(**dict.fromkeys(client.status()["overrides"]))
    settle(client)
    return served


@pytest.mark.parametrize(
    ("text", "value", "warns"),
    [
        ("4.1M", 4_100_000, False),
        ("64k,.5G, inf,0", [64e3, 5e8, math.inf, 0], False),
        ("[1e6, 2 M]", [1e6, 2e6], False),
        ("500", 500, True),
        ("1G,300", [1e9, 300], True),
    ],
)
def test_rates_take_prefixes(text, value, warns):
    changes = changes_of([f"solver.max_rate_up_bps={text}", "weights_up=2"])
    assert changes == {"max_rate_up_bps": value, "weights_up": 2}
    assert len(list(unit_warnings(changes))) == warns


def test_one_line_changes_alone_and_goes_back(daemon_and_client):
    daemon, client = daemon_and_client
    config = "--config", daemon.config_path
    fdxd("set", "--line", 1, "weights_down=9", "max_rate_up_bps=5M", *config)
    assert "Mbit/s" in fdxd("set", "--line", 3, "max_rate_up_bps=500", *config).stderr
    expected = {"weights_down": [4, 9, 2, 1], "max_rate_up_bps": [math.inf, 5e6, math.inf, 500]}
    assert client.status()["overrides"] == expected
    for line in (1, 3):
        fdxd("set", "--line", line, "weights_down=", "max_rate_up_bps=", *config)
    assert client.status()["overrides"] == {}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--line", 4, "weights_up=2"], "has 4 lines"),
        (["--line", -1, "weights_up=2"], "has 4 lines"),
        (["--line", 0, "mode=zf"], "mode cannot be set for one line"),
        (["--line", 0, "weights_up=1,2"], "one number"),
        (["max_rate_up_bps=5m"], "500M"),
        (["--json", "weights_up=2"], "--dry-run"),
        (["--dry-run", "wieghts=2"], "solver.wieghts"),
    ],
)
def test_a_bad_change_is_explained(daemon_and_client, arguments, cause):
    daemon, client = daemon_and_client
    assert cause in fdxd("set", *arguments, "--config", daemon.config_path, status=2).stderr
    assert client.status()["overrides"] == {}


def test_a_dry_run_foretells_the_change_and_makes_none(daemon_and_client):
    daemon, client = daemon_and_client
    client.set(max_rate_up_bps=5e6, min_rate_down_bps=1e7)
    before, _ = settle(client)
    change = "set", "min_rate_down_bps=", "max_rate_down_bps=2M,inf,inf,inf", "--config", daemon.config_path
    trial = json.loads(fdxd_process(*change, "--dry-run", "--json").stdout)  # it lowers its own priority
    assert client.status()["seq"] == before["seq"]
    fdxd(*change)
    after, _ = settle(client)
    for key in ("rate_up_bps", "rate_down_bps"):
        assert trial["before"][key] == before[key]
        assert trial["unchanged"][key] == pytest.approx(before[key], rel=0.05)
        assert trial["after"][key] == pytest.approx(after[key], rel=0.12)  # another local optimum
    assert trial["after"]["rate_down_bps"][0] <= 2e6 and max(trial["after"]["rate_up_bps"]) <= 5e6


def test_a_dry_run_questions_the_orders_only_when_the_daemon_would():
    channel, config = binder(), Config(PROFILE)
    by_index = solve(channel, PROFILE, config.with_solver(order="index").solver).allocation

    def order_after(**changes):
        *_, last = continued(channel, by_index, config, config.with_solver(**changes))
        return last.allocation.order_up.tolist()

    assert order_after(max_rate_down_bps=2e7) == [0, 1, 2, 3] != order_after(weights_up=(9, 1, 1, 1))


def test_wait_and_the_log_give_both_directions(daemon_and_client):
    daemon, client = daemon_and_client
    up, down = (sum(client.status()[f"rate_{way}_bps"]) / 1e6 for way in ("up", "down"))
    assert (
        f"{up:.1f} Mbit/s up, {down:.1f} Mbit/s down" in fdxd("wait", "--config", daemon.config_path).stdout
    )
    assert "up_mbps=" in daemon.log() and "down_mbps=" in daemon.log()


def test_only_commands_for_the_daemon_read_the_services_file(daemon_and_client, monkeypatch, tmp_path):
    daemon, _ = daemon_and_client
    monkeypatch.delenv("FDXD_CONFIG", raising=False)
    monkeypatch.setattr(options, "SERVICE_CONFIG", daemon.config_path)
    fdxd("simulate", "--every", 500, "--out", tmp_path / "c.npz")
    assert json.loads(fdxd("status", "--json").stdout)["lines"] == 4

    (broken := tmp_path / "fdxd.toml").write_text("nonsense = 1")
    monkeypatch.setattr(options, "SERVICE_CONFIG", broken)
    monkeypatch.setattr("fdxd.config.default_folder", lambda: daemon.folder)
    for command in (["wait"], ["reload"], ["set", "threads=1"]):
        assert str(broken) in fdxd(*command).stderr
    assert str(broken) in fdxd("replay", tmp_path / "c.npz", status=2).stderr
    fdxd("status", "--config", daemon.config_path)
    fdxd("convert", tmp_path / "c.npz", "--out", tmp_path / "d.npz")
    fdxd("check-config")


@pytest.fixture
def edited(daemon_and_client):
    """A function that replaces some text in the daemon's file until the test ends, and returns its path."""
    path = daemon_and_client[0].config_path
    text = path.read_text()

    def edit(old, new):
        assert old in text
        path.write_text(text.replace(old, new))
        return path

    yield edit
    path.write_text(text)
    daemon_and_client[1].reload()  # or a refusal would stay a trouble


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("[solver]", "[solver]\nno_such_key = 1", "no_such_key"),
        ("[solver]", "[slover]", "slover"),
        ("[daemon]", "[daemon]\nmax_lines = 'many'", "max_lines"),
        ("[daemon]", "[daemon]\nkey_file = 'none.key'", "allowed_clients"),
        ("[daemon]", "[daemon]\nrecord = day.mcap", "Invalid value"),
        ("[solver]", "[solver", "Expected ']'"),
    ],
)
def test_a_mistake_elsewhere_in_the_file_costs_only_a_warning(edited, monkeypatch, tmp_path, old, new, named):
    monkeypatch.chdir(tmp_path)
    path = edited(old, new)
    monkeypatch.setattr(options, "SERVICE_CONFIG", path)
    save_recording(tmp_path / "r.mcap", iter([(0.0, Update(1, False, active=[True] * 4))]))
    export = "export --channel c.npz --allocation a.npz"
    for command in ("status", "health", "history", "line 0", export, "set threads=", "replay r.mcap", "wait"):
        for config in ([], ["--config", path]):
            assert named in fdxd(*command.split(), *config).stderr
    warning, refusal = fdxd("reload", status=2).stderr.splitlines()
    assert named in warning and named in refusal
    with connect(path) as client:
        assert client.status()["lines"] == 4


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("control =", "contrl ="),
        ("[daemon]", "[deamon]"),
        ("[daemon]", "[daemon"),
        ('control = "', "control = "),
        ('control = "ipc', 'control = "icp'),
    ],
)
def test_a_mistake_in_the_endpoints_is_refused_unless_the_file_was_not_asked_for(
    edited, monkeypatch, old, new
):
    path = edited(old, new)
    monkeypatch.setattr("fdxd.config.default_folder", lambda: path.parent)
    assert str(path) in fdxd("set", "threads=1", "--config", path, status=2).stderr
    with pytest.raises(InputError, match=path.name):
        connect(path)
    monkeypatch.setattr(options, "SERVICE_CONFIG", path)
    assert "trying the default endpoints" in fdxd("status").stderr


def test_help_puts_every_command_in_a_group():
    text = fdxd("--help").stdout
    assert text.index("Running a daemon") < text.index(" status") < text.index("Working on files")
    assert all(f"\n  {name} " in text for name in main.commands)


def widened(status, times):
    """As if the binder had so many times the lines."""

    def repeat(table):
        return {key: each * times if isinstance(each, list) else each for key, each in table.items()}

    return repeat(status) | {"lines": status["lines"] * times, "limits": repeat(status["limits"])}


def drawn(view, encoding="utf-8"):
    console = Console(file=io.TextIOWrapper(io.BytesIO(), encoding), width=80, height=24)
    console.print(view(console))
    return console.file.buffer.getvalue().decode(encoding).splitlines()


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_the_watch_fits_48_lines_with_trouble_first(daemon_and_client, encoding):
    well, ill = (widened(daemon_and_client[1].status(), 12) for _ in range(2))
    ill |= {"unmet": ["up:40", "down:40"], "stale": True, "last_rejection": "long " * 50, "fault": "a\nb"}
    ill["rate_down_bps"][33] /= 2
    ill["scatter_up_db"] = [7.0 if line == 20 else 0.1 for line in range(48)]

    def view(console):
        (watch := Watch(console)).screen(well)
        return watch.screen(ill)

    rows = drawn(view, encoding)
    lines = [row for row in rows if row.split()[0].isdigit()]
    assert len(rows) < 24 and max(map(len, rows)) <= 80 and "STALE" in rows[1]
    assert [row.split()[0] for row in lines[:3]] == ["40", "33", "20"]
    assert "unmet: up, down" in lines[0] and "down fell 50%" in lines[1] and "7.0" in lines[2]
    assert rows[-1].startswith(f"{48 - len(lines) + 1} more lines")


def test_a_clients_words_stay_plain_text(daemon_and_client):
    daemon, client = daemon_and_client
    status = client.status() | {"last_rejection": "[red]a\x1b[2J\x9b:smile:\n"}
    for view in (lambda _: full_status(status), lambda console: Watch(console).screen(status)):
        assert r"last rejection: [red]a\x1b[2J\x9b:smile:\n" in drawn(view)
    assert r"solver.a\x1b[2J" in fdxd("set", "a\x1b[2J=1", "--config", daemon.config_path, status=2).stderr
