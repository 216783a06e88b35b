"""The faults of the wiring that `fdxd line` names."""

import json

import numpy as np
import pytest

from fdxd import Profile
from fdxd_tools.findings import in_the_channel
from fdxd_tools.studies.findings import cases, is_right
from fdxd_tools.synthetic.binder import Binder, tones_of
from support import altered, binder, estimated, fdxd

TRUE = binder((40, 90), every=8)
HZ = TRUE.tone * 51750.0


def found(channel, line=0):
    return in_the_channel(channel, Profile(), line)


def leaking(low_hz, high_hz, channel=TRUE):
    louder = np.where((low_hz <= HZ) & (high_hz >= HZ), 100, 1)
    return altered(channel, noise_down=channel.noise_down * np.column_stack([louder, np.ones(len(HZ))]))


def test_each_simulated_fault_is_found_and_nothing_else():
    for fault, findings in cases(3):
        assert [is_right(each, fault) for each in findings] == ([True] if fault else [])


@pytest.mark.parametrize(
    ("band_hz", "service"),
    [((88e6, 108e6), "fm"), ((174e6, 230e6), "dab"), ((28e6, 29.7e6), "amateur"), ((120e6, 130e6), None)],
)
def test_a_band_is_named_if_it_is_a_known_one(band_hz, service):
    (finding,) = found(leaking(*band_hz))
    assert finding["service"] == service and finding["low_hz"] == pytest.approx(band_hz[0], abs=0.5e6)
    assert not found(leaking(*band_hz), 1)


def test_two_taps_in_one_home_are_both_found():
    home = Binder((40, 60), stubs=2, seed=3)
    lengths_m = [each["length_m"] for each in found(estimated(home.channel(TRUE.tone), 64, -40))]
    assert sorted(lengths_m) == pytest.approx(sorted(home.stub_lengths_m[0]), rel=0.05)


@pytest.mark.parametrize("length_m", [5, 500])
@pytest.mark.parametrize("every", [1, 300, 5000])
def test_a_sound_line_of_any_length_on_any_grid_has_none(length_m, every):
    assert not found(estimated(Binder((length_m, 30)).channel(tones_of(Profile(), every))))


def test_a_dead_line_is_cut_unless_it_is_out_of_service():
    dead = {name: getattr(TRUE, name) * np.float32([[0, 0], [0, 1]]) for name in ("h_up", "h_down")}
    assert [each["kind"] for each in found(altered(TRUE, **dead))] == ["cut"]
    assert not found(altered(TRUE, [False, True], **dead))
    assert not found(altered(TRUE, h_up=0 * TRUE.h_up))  # only one direction was measured


def test_findings_come_first_in_the_text_and_are_marked_in_the_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("c.npz", **leaking(88e6, 108e6, Binder((40, 90), stubs=1).channel(TRUE.tone)).arrays())
    (tmp_path / "f.toml").write_text("[solver]\nsearch = false\n")
    fdxd("solve", "c.npz", "--out", "a.npz", "--config", "f.toml")
    line = "line", 0, "--channel", "c.npz", "--allocation", "a.npz"
    rows = fdxd(*line, "--out", "line.svg").stdout.splitlines()
    assert [row.partition(":")[0] for row in rows[1:4]] == ["tap", "ingress", "upstream"] and "FM" in rows[2]
    assert all(label in (tmp_path / "line.svg").read_text() for label in ("tap of", "ingress, fm"))
    assert [each["kind"] for each in json.loads(fdxd(*line, "--json").stdout)["findings"]] == [
        "tap",
        "ingress",
    ]
