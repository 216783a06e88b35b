"""The history, on clocks that the tests move."""

import zlib

import numpy as np
import pytest
from structlog.testing import capture_logs

from fdxd.daemon.history import history_store
from fdxd.daemon.history.event_log import MAX_EVENTS
from fdxd.daemon.history.history import History
from fdxd.daemon.history.rate_log import MAX_PERIODS
from fdxd.daemon.history.status_watch import StatusWatch
from support import ROOT

DAY_S, START = 86400, 1.8e9


class Run:
    """One start of a daemon."""

    def __init__(self, folder, wall=START):
        self.wall, self.steady = wall, 100.0
        self.history = History(folder, lambda: self.wall, lambda: self.steady)
        self.note = self.history.note

    def wait(self, seconds, rates=(1e6, 2e6), step=1):
        for _ in range(seconds // step):
            self.wall, self.steady = self.wall + step, self.steady + step
            self.history.tick(rates, [4 * rate for rate in rates])
            assert self.history.writer.wait(60)

    def events(self, kind=None):
        return [event for event in self.history.reply()[0]["events"] if kind in (None, event["kind"])]

    def arrays(self):
        return self.history.reply()[1]


def test_a_day_is_kept_in_bounded_room_and_the_last_minutes_by_the_second():
    run = Run(None)
    run.wait(2 * DAY_S, step=25)
    run.wait(900)
    times = run.arrays()["time"]
    assert times[-1] - times[0] > DAY_S and len(times) < MAX_PERIODS + 700
    assert (np.diff(times) > 0).all() and (np.diff(times[-600:]) == 1).all()
    assert (run.arrays()["rate_down_bps"] == [4e6, 8e6]).all()


def test_a_stop_loses_nothing_and_a_crash_under_a_minute(tmp_path):
    run = Run(tmp_path)
    run.note("set", "a")
    run.wait(130)
    run.history.close()
    again = Run(tmp_path, run.wall)
    assert again.events() == run.events() and np.array_equal(again.arrays()["time"], run.arrays()["time"])
    again.note("set", "b")
    again.wait(59, rates=(3e6, 3e6))
    after_crash = Run(tmp_path, again.wall)
    assert [event["text"] for event in after_crash.events()] == ["a", "b"]
    assert after_crash.arrays()["rate_up_bps"][-2:, 0].tolist() == [1e6, 3e6]


def test_the_file_is_appended_to_until_it_is_too_long(tmp_path, monkeypatch):
    monkeypatch.setattr(history_store, "_MAX_ROWS", 40)
    run, contents = Run(tmp_path), [b""]
    for _ in range(24):
        run.note("gap", "again")
        run.wait(50, step=50)
        contents.append((tmp_path / "history.log").read_bytes())
    rewrites = [not contents[n + 1].startswith(contents[n]) for n in range(24)]
    assert sum(rewrites) == 1 and max(each.count(b"\n") for each in contents) <= 40
    assert Run(tmp_path).events() == run.events() and len(Run(tmp_path).arrays()["time"]) == 24


@pytest.mark.parametrize("wording", [lambda _: "same", "tone {}".format, lambda n: chr(0x4E00 + n)])
def test_a_flood_is_counted(wording):
    run = Run(None)
    run.note("rejected", "the one that matters")
    for n in range(5000):
        run.note("rejected", wording(n))
    first, *rest = run.events()
    assert first["text"] == "the one that matters" and len(rest) < 30
    assert sum(event.get("count", 1) for event in rest) == 5000 and rest[-1]["text"] == wording(4999)


def test_a_setting_that_comes_back_is_not_counted_with_its_first_time():
    run = Run(None)
    for mode in ("zf", "iwf", "zf"):
        run.note("set", f"mode = {mode}")
    assert [event["text"] for event in run.events()] == ["mode = zf", "mode = iwf", "mode = zf"]


def test_a_start_is_saved_at_once_so_that_a_series_of_crashes_shows(tmp_path):
    for _ in range(3):
        (run := Run(tmp_path)).note("start", "again")
        run.wait(1)
    assert len(Run(tmp_path).events("start")) == 3


def test_a_slow_flood_pushes_out_only_its_like():
    run = Run(None)
    run.note("set", "mode = zf")
    run.note("rate", "fell", 1)
    for n in range(MAX_EVENTS // 5):
        for m in range(10):
            run.note("rate", f"moved {n} {m}", 0)
        run.wait(61, step=61)
    events = run.events()
    assert [event["text"] for event in events[:2]] == ["mode = zf", "fell"] and len(events) <= MAX_EVENTS
    assert events[-1]["text"] == f"moved {n} {m}"


def test_text_from_a_client_is_short_and_plain():
    run = Run(None)
    run.note("gap", "\x1b[2J\n\u202e\ud800" + "x" * 10_000)
    (event,) = run.events()
    assert event["text"].isprintable() and len(event["text"]) <= 300


def test_lines_come_and_go(tmp_path):
    run = Run(tmp_path)
    assert run.arrays()["rate_up_bps"].shape == (0, 0)
    for rates in ((1, 2), (1, 2, 3), (), (5,)):
        run.wait(1, rates)
    expected = [[1, 2, np.nan], [1, 2, 3], [5, np.nan, np.nan]]
    np.testing.assert_array_equal(run.arrays()["rate_up_bps"], expected)
    run.wait(50, ())
    np.testing.assert_allclose(Run(tmp_path).arrays()["rate_up_bps"], [[7 / 3, 2, 3]], rtol=1e-6)


@pytest.mark.parametrize("step_s", [-1e9, -30, 1e9])
def test_a_step_of_the_clock_moves_what_this_start_has_kept(tmp_path, step_s):
    (earlier := Run(tmp_path)).note("start", "earlier")
    earlier.history.close()
    run = Run(tmp_path, START + 1000)
    run.note("start", "now")
    run.wait(70)
    run.wall += step_s
    run.wait(70)
    assert np.array_equal(run.arrays()["time"], START + 1001 + step_s + np.arange(140))
    after_crash = Run(tmp_path, run.wall)
    assert [event["time"] for event in after_crash.events("start")] == [START, START + 1000 + step_s]
    assert len(after_crash.events("clock")) == 1
    assert np.array_equal(after_crash.arrays()["time"], run.arrays()["time"][:100])


SAMPLE = (ROOT / "tests/formats/history-1.log").read_bytes()
RECORD_1 = b'{"version":1,"period":{"id":9,"mean":[1800000100.0,"ACR0SQAkdEk="]}}'
MEAN_1 = b"%08x %s\n" % (zlib.crc32(RECORD_1), RECORD_1)


def opened(folder, content):
    (folder / "history.log").write_bytes(content)
    with capture_logs() as logged:
        return Run(folder, START + 200), [entry["event"] for entry in logged]


def test_format_1_opens(tmp_path):
    run, warnings = opened(tmp_path, SAMPLE)
    found = [(event["kind"], event.get("line"), event.get("count")) for event in run.events()]
    assert found == [("start", None, None), ("gap", None, 2), ("rate", 1, None)] and not warnings
    assert run.arrays()["time"].tolist() == [START + 10, START + 20, START + 30]
    assert run.arrays()["rate_down_bps"].tolist() == [[4e6, 8e6]] * 3


@pytest.mark.parametrize(
    ("content", "events"),
    [(SAMPLE[:-9], 3), (SAMPLE.replace(b"gap", b"gag"), 2), (SAMPLE + bytes(4096), 3), (b"\xff\n" * 99, 0)],
    ids=["cut", "flipped", "zeros", "rubbish"],
)
def test_damage_costs_a_warning_and_the_records_that_it_touches(tmp_path, content, events):
    run, warnings = opened(tmp_path, content)
    assert warnings == ["history damaged"] and len(run.events()) == events
    run.note("start", "again")
    run.history.close()
    mended, warnings = opened(tmp_path, (tmp_path / "history.log").read_bytes())
    assert not warnings and len(mended.events()) == events + 1


def test_a_later_format_is_set_aside(tmp_path):
    content = b"%08x %s\n" % (zlib.crc32(record := b'{"version":3,"event":[]}'), record)
    run, warnings = opened(tmp_path, content)
    assert warnings == ["history set aside"] and not run.events()
    assert (tmp_path / "history.set-aside.log").read_bytes() == content


def test_what_could_not_be_saved_is_saved_later(tmp_path):
    run = Run(folder := tmp_path / "state")
    folder.write_text("in the way")
    run.note("set", "a")
    with capture_logs() as logged:
        run.wait(50, step=50)
    folder.unlink()
    run.wait(50)
    assert [entry["event"] for entry in logged] == ["history not saved"]
    assert Run(folder).events() == run.events() and len(Run(folder).arrays()["time"]) == 51


USUAL = {"settled": True, "state": "running", "pending": False, "troubles": [], "active": [True, True]}
USUAL |= {"lines": 2, "tones": 9, "transceiver": "linear"}


def status_of(down_mbps, **changes):
    rates = [1e6 * each for each in down_mbps]
    return USUAL | {"rate_up_bps": [0.0] * len(rates), "rate_down_bps": rates} | changes


def trouble(kind, **line):
    return {"troubles": [{"kind": kind, "text": f"it is {kind}"} | line]}


def test_the_status_gives_events_only_when_something_has_changed():
    run = Run(None)
    watch = StatusWatch(run.history, run.note)

    def news(down_mbps, **changes):
        known = len(run.events())
        watch.check(status_of(down_mbps, **changes))
        return [(event["kind"], event.get("line")) for event in run.events()[known:]]

    assert (
        news([1, 1], settled=False, **trouble("unmet", line=0)) == news([100, 100]) == news([100, 85]) == []
    )
    assert news([100, 80]) == [("rate", 1)] and run.events()[-1]["text"] == "down from 100.0 to 80.0 Mbit/s"
    for kind, line in (("unmet", 1), ("silent", 0), ("stale", 1), ("disk", None), ("crashing", None)):
        assert news([100, 80], **trouble(kind, line=line)) == [(kind, line)]
        assert run.events()[-1]["text"] == f"it is {kind}"
        assert news([100, 80], **trouble(kind, line=line)) == []
        assert news([100, 80]) == [(kind, line)]
    assert news([0, 80], active=[False, True]) == [("active", 0), ("rate", 0)] == news([100, 80])
    assert news([5, 5, 5], active=[True] * 3) == []


def test_a_cold_starts_climb_is_left_out_but_a_later_dip_is_not():
    run = Run(None)
    watch = StatusWatch(run.history, run.note)
    for mbps, changes in (
        (1, {"settled": False}),
        (100, {}),
        (2, {"settled": False}),
        (100, {"tones": 5, "pending": True}),
        (3, {"tones": 5, "settled": False}),
        (50, {"tones": 5}),
    ):
        watch.check(status_of([mbps] * 2, **changes))
    assert run.arrays()["least_down_bps"][:, 0].tolist() == [100e6, 2e6, 50e6]


def test_an_outage_of_seconds_outlasts_its_period_a_crash_and_a_step_of_the_clock(tmp_path):
    run = Run(tmp_path)
    run.wait(20)
    run.wait(2, rates=(0, 2e6))
    run.wall += 1000
    run.wait(800)
    for arrays in (run.arrays(), Run(tmp_path, run.wall).arrays()):
        assert arrays["least_up_bps"][:2].tolist() == [[0, 2e6], [1e6, 2e6]]
        assert arrays["rate_up_bps"][0].tolist() == [0.96e6, 2e6]


def test_a_repeat_is_not_folded_past_another_event():
    run = Run(None)
    kinds = ["snapshot", "set"] * 15 + ["snapshot"]
    for kind in (*kinds, "snapshot"):
        run.note(kind, "the same")
    assert [event["kind"] for event in run.events()] == kinds and run.events()[-1]["count"] == 2


def test_format_1s_means_stand_in_for_its_lowest_seconds(tmp_path):
    arrays = opened(tmp_path, MEAN_1)[0].arrays()
    assert arrays["least_up_bps"][-1].tolist() == arrays["rate_up_bps"][-1].tolist() == [1e6]
