"""The background writer, and what each file's owner does with its failures."""

import errno
import threading
import weakref
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
from structlog.testing import capture_logs

from fdxd.config import Config, DaemonSettings
from fdxd.daemon.intake import Intake
from fdxd.daemon.store import recorder as recorder_module
from fdxd.daemon.store import state_store
from fdxd.daemon.store import writer as writer_module
from fdxd.daemon.store.override_store import OverrideStore, load_overrides
from fdxd.daemon.store.recorder import Recorder
from fdxd.daemon.store.state import Override, State, packed
from fdxd.daemon.store.state_store import StateStore
from fdxd.daemon.store.writer import Skipped, Writer
from fdxd.wire.update import Update
from support import binder, recorded_updates

OVERRIDES = {"weights_up": Override(2.0, 1.0)}
FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def writer():
    return Writer("state", "state not saved")


def fail(error):
    raise error


def do(writer, write):
    assert writer.submit(write) and writer.wait(30)


def test_writes_go_in_order_and_nobody_waits_for_them(writer):
    go, done = threading.Event(), []
    writer.submit(go.wait)
    for number in range(100):
        writer.submit(partial(done.append, number))
    assert writer.is_busy and not writer.wait(0.01) and not done
    go.set()
    assert writer.wait(30) and not writer.is_busy and done == list(range(100))


@pytest.mark.parametrize(
    ("error", "cause"), [(FULL, str(FULL)), (MemoryError(), "MemoryError"), (TypeError("x"), "TypeError: x")]
)
def test_it_knows_whether_its_last_write_worked(writer, error, cause):
    assert writer.failure is None and not writer.has_just_failed
    with capture_logs() as logged:
        do(writer, partial(fail, error))
    assert [(entry["event"], entry["error"]) for entry in logged] == [("state not saved", cause)]
    assert writer.failure == cause and writer.has_just_failed
    do(writer, partial(fail, Skipped()))
    assert writer.failure == cause
    do(writer, lambda: None)
    assert (writer.failure, writer.failures) == (None, 1)


def test_only_a_later_write_makes_up_for_a_refusal(writer):
    go = threading.Event()
    writer.submit(go.wait)
    writer.refuse("the disk cannot keep up")
    go.set()
    assert writer.wait(30) and writer.failure == "the disk cannot keep up"
    do(writer, lambda: None)
    assert writer.failure is None


def test_a_thread_that_cannot_start_costs_a_warning(writer, monkeypatch):
    done = []
    with monkeypatch.context() as patched, capture_logs() as logged:
        patched.setattr(threading.Thread, "start", lambda _: fail(RuntimeError("can't start new thread")))
        assert not writer.submit(partial(done.append, "lost"))
    assert [entry["event"] for entry in logged] == ["state not saved"]
    assert "can't start" in writer.failure and not writer.is_busy
    do(writer, partial(done.append, "written"))
    assert done == ["written"] and writer.failure is None


def test_it_lets_go_of_what_it_has_written(writer):
    array = np.zeros(1)
    held = weakref.ref(array)
    do(writer, array.sum)
    del array
    assert held() is None


def test_a_set_is_durable_while_the_state_is_still_being_written(tmp_path, monkeypatch):
    go = threading.Event()
    monkeypatch.setattr(state_store, "save_arrays", lambda *_: go.wait())
    with ExitStack() as stack:
        stack.callback(go.set)
        store = StateStore(stack, str(tmp_path))
        store.save_if_due("changed", lambda: State({}), 0)
        store.overrides.keep(OVERRIDES)
        assert store.overrides.writer.wait(30) and store.overrides.why_not_durable() is None
        assert store.writer.is_busy and load_overrides(tmp_path / "overrides.json") == OVERRIDES


def test_overrides_are_tried_again_after_a_pause(tmp_path, monkeypatch):
    path = tmp_path / "overrides.json"
    path.mkdir()
    store = OverrideStore(path)
    monkeypatch.setattr(writer_module, "_RETRY_S", 3600)
    store.keep(OVERRIDES)
    assert store.writer.wait(30) and "not a regular file" in store.why_not_durable()
    path.rmdir()
    store.retry_if_due()
    assert store.writer.wait(30) and not path.exists()
    monkeypatch.setattr(writer_module, "_RETRY_S", 0)
    store.retry_if_due()
    assert store.writer.wait(30) and store.why_not_durable() is None and store.writer.failure is None
    assert load_overrides(path) == OVERRIDES


def test_a_recording_that_falls_behind_pauses_and_goes_on_in_a_new_file(tmp_path, monkeypatch):
    intake = Intake(lambda lines: Config().setup(), DaemonSettings())
    recorder = Recorder(tmp_path / "day.mcap", 10**7, "run", lambda: packed(State({}, intake.checkpoint({}))))
    recorder.note_settings({})
    go = threading.Event()

    def record(seq):
        update = Update.of(binder(), seq) if seq == 1 else Update(seq, False, active=[True] * 4)
        intake.apply(update)
        recorder.record(update.frames(), update.snapshot)

    monkeypatch.setattr(recorder_module, "_BACKLOG_BYTES", 0)
    monkeypatch.setattr(writer_module, "_RETRY_S", 3600)
    recorder.writer.submit(go.wait)
    record(1)
    record(2)
    go.set()
    assert recorder.writer.wait(30) and recorder.writer.failure == "the disk cannot keep up"
    record(3)
    monkeypatch.setattr(writer_module, "_RETRY_S", 0)
    record(4)
    assert recorder.writer.wait(30) and recorder.writer.failure is None
    record(5)
    recorder.close()
    with pytest.warns(match="some updates were not recorded before .*day.1.mcap"):
        updates = recorded_updates(*tmp_path.glob("*.mcap"))
    found = [(update.seq, update.snapshot) for update in updates]
    assert found == [(1, True), (4, True), (5, False)]
