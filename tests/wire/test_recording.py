from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from mcap.reader import NonSeekingReader
from mcap.writer import Writer

from fdxd import InputError
from fdxd.wire import recording
from fdxd.wire.recording import RecordingFile
from fdxd.wire.update import Update
from fdxd_tools.synthetic.timeline import save_recording, timeline
from support import binder, fdxd, recorded_updates, running, settle


@pytest.fixture
def recorded(tmp_path):
    save_recording(path := tmp_path / "made.mcap", timeline(binder(), seconds=5, rate_hz=4, seed=0))
    return path


def ends_of(path):
    with closing(RecordingFile(path)) as file:
        return [file.read_bytes for _ in file.messages()]


def updates_up_to_the_cut(path):
    with pytest.warns(match="is cut off"):
        return len(recorded_updates(path))


def test_what_is_replayed_is_recorded_again_unchanged(recorded, tmp_path):
    with running(daemon={"record": str(tmp_path / "again.mcap")}) as (daemon, client):
        assert "21 updates" in fdxd("replay", recorded, "--config", daemon.config_path, "--speed", 0).stdout
        assert settle(client)[0]["update_seq"] == 21 and client.status()["gaps"] == 0
        daemon.process.terminate()
        daemon.process.wait()
    for sent, kept in zip(recorded_updates(recorded), recorded_updates(tmp_path / "again.mcap"), strict=True):
        again = replace(kept, receipt="", replay=False)  # those are the replaying client's own
        assert kept.replay
        assert list(map(bytes, sent.frames())) == list(map(bytes, again.frames()))


def test_a_file_cut_anywhere_reads_up_to_the_cut(recorded):
    whole, ends = recorded.read_bytes(), ends_of(recorded)
    for size in np.random.default_rng(0).integers(ends[0], ends[-1], 40).tolist() + list(
        range(ends[3], ends[3] + 70)
    ):
        recorded.write_bytes(whole[:size])
        assert updates_up_to_the_cut(recorded) == sum(end <= size for end in ends)


@pytest.mark.parametrize("zeros", [1, 4096, 200_000])
def test_zeros_after_a_power_cut_are_a_cut(recorded, zeros):
    whole, ends = recorded.read_bytes(), ends_of(recorded)
    for size in (*range(ends[3], ends[3] + 90), ends[4] - 100, ends[-1]):
        recorded.write_bytes(whole[:size] + bytes(zeros))
        assert updates_up_to_the_cut(recorded) == sum(end <= size for end in ends)


def test_an_update_that_ends_in_zeros_is_whole(tmp_path):
    arrays = binder().arrays()
    del arrays["h_next"]
    writer = recording.RecordingWriter(path := tmp_path / "open.mcap")
    update = Update(1, arrays=arrays | {"h_next": np.zeros_like(arrays["h_up"])}, snapshot=True)
    writer.write(1, "update", recording.packed_update(update.frames()))
    writer.abandon()
    assert path.read_bytes().endswith(bytes(100)) and updates_up_to_the_cut(path) == 1


def test_other_topics_are_passed_over(recorded, tmp_path):
    with recorded.open("rb") as source, (tmp_path / "noted.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start("fdxd-recording-1")
        notes, updates = (
            writer.register_channel("notes", "json", 0),
            writer.register_channel("update", "msgpack", 0),
        )
        for _, _, message in NonSeekingReader(source).iter_messages():
            writer.add_message(notes, message.log_time, b"{}", 0)
            writer.add_message(updates, message.log_time, message.data, 0)
        writer.finish()
    assert [update.seq for update in recorded_updates(tmp_path / "noted.mcap")] == list(range(1, 22))


def test_damage_in_the_middle_is_reported(recorded):
    data = bytearray(recorded.read_bytes())
    data[ends_of(recorded)[5] - 9] ^= 1
    recorded.write_bytes(data)
    with pytest.raises(InputError, match="damaged after 5 updates"):
        recorded_updates(recorded)


def test_a_later_format_is_refused(recorded, monkeypatch):
    monkeypatch.setattr(recording, "FORMAT_VERSION", 0)
    with pytest.raises(InputError, match="needs a newer fdxd"):
        recorded_updates(recorded)
