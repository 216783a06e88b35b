import time
from contextlib import contextmanager

import pytest

from fdxd_tools.rig import watcher
from support import binder, eventually, running

CHANNEL = binder((30, 40), every=64)


@pytest.fixture(autouse=True)
def _short_history(monkeypatch):
    monkeypatch.setattr(watcher, "_HISTORY", 20)


@contextmanager
def watched():
    with running() as (daemon, client):
        auditor = watcher.Watcher(daemon.config.daemon.allocations, daemon.config)
        auditor.start()
        try:
            yield auditor, client
        finally:
            auditor.stopping = True
            auditor.join()


def test_a_slow_audit_holds_back_the_updates_and_blames_no_allocation(monkeypatch):
    audit = watcher.audit
    monkeypatch.setattr(watcher, "audit", lambda *given: time.sleep(0.03) or audit(*given))
    with watched() as (auditor, client):
        for seq in range(1, 61):
            auditor.expect(seq, CHANNEL, None)
            client.snapshot(CHANNEL)
            client.flush()
    assert auditor.counts["audited"] > 20 and not auditor.violations


def test_an_allocation_for_an_unknown_update_is_a_violation():
    with watched() as (auditor, client):

        def audited():
            client.snapshot(CHANNEL)  # again, since the first may be answered before the auditor subscribes
            client.flush()
            return auditor.counts["audited"]

        eventually(audited)
    assert set(auditor.violations) == {"its update_seq is not a recent one"}


def test_an_audit_that_has_ended_is_not_waited_for():
    with watched() as (auditor, _):
        pass
    with pytest.raises(RuntimeError, match="the audit has stopped"):
        for seq in range(1, 21):
            auditor.expect(seq, CHANNEL, None)
