"""`fdxd plot`, `fdxd compare`, and what `fdxd solve` writes."""

import csv
import json

import numpy as np
import pytest
from rich.console import Console

from fdxd import Group, SolverSettings, solve
from fdxd.config import Config
from fdxd_tools import comparison
from fdxd_tools.pictures import plots
from support import PROFILE, altered, binder, fdxd, profile, replayed_rates


@pytest.fixture(params=[pytest.param("30", marks=pytest.mark.slow), "30,40,60"])
def channel_file(request, tmp_path):
    fdxd("simulate", "--lengths", request.param, "--every", 64, "--out", tmp_path / "binder.npz")
    return tmp_path / "binder.npz"


def test_solve_writes_the_same_rates_in_each_format(channel_file, tmp_path):
    outs = [tmp_path / f"result.{kind}" for kind in ("npz", "csv", "json")]
    printed = fdxd("solve", channel_file, "--format", "json", *(f"--out={out}" for out in outs)).stdout
    header = json.loads(outs[2].read_text())
    assert json.loads(printed) == header
    assert [float(row["rate_up_bps"]) for row in csv.DictReader(outs[1].open())] == header["rate_up_bps"]
    assert np.load(outs[0])["bits_up"].sum(axis=0) * 48000 == pytest.approx(header["rate_up_bps"], rel=1e-5)


def test_an_output_never_replaces_the_input(channel_file):
    before = channel_file.read_bytes()
    assert "would be lost" in fdxd("solve", channel_file, "--out", channel_file, status=2).stderr
    assert channel_file.read_bytes() == before


def test_each_kind_of_file_gets_its_picture(channel_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fdxd("solve", channel_file, "--out", "solved.npz")
    fdxd("simulate", "--lengths", "30,40", "--every", 64, "--seconds", 2, "--out", "day.mcap")
    for name, title in (
        (channel_file, "Channel of"),
        ("solved.npz", "Allocation in"),
        ("day.mcap", "Rates over"),
    ):
        fdxd("plot", name, "--out", "picture.svg")
        assert title in (tmp_path / "picture.svg").read_text()
    assert "TDD, zf" in fdxd("compare", channel_file).stdout
    assert (tmp_path / "binder-compare.png").read_bytes()[1:4] == b"PNG"
    assert ".svg" in fdxd("plot", channel_file, "--out", "picture.doc", status=2).stderr


def test_the_channel_picture_shows_decibels_against_megahertz():
    channel = binder()
    mhz, db = plots.channel("x", channel, PROFILE).axes[1].lines[2].get_data()
    assert mhz == pytest.approx(channel.tone * 0.05175)
    assert db == pytest.approx(20 * np.log10(abs(channel.h_down[:, 2, 2])), abs=1e-3)


def test_the_channel_picture_shows_an_estimates_error():
    channel = binder()
    *_, up, down = plots.channel(
        "x", altered(channel, error_down=0 * channel.noise_down + 1e-6), PROFILE
    ).axes
    assert down.lines[0].get_ydata() == pytest.approx(-60) and up.texts[0].get_text() == "none"


def test_the_allocation_picture_shows_each_lines_own_limits():
    old = Group(lines=(1,), preset="106a", max_bits=8)
    config = Config(profile(group=(old,)), SolverSettings(max_rate_down_bps=(5e6, np.inf, np.inf, np.inf)))
    axes = plots.allocation("x", solve(binder(), config.profile, config.solver).allocation, config).axes
    masks = {curve.get_label(): curve.get_data() for curve in axes[1].lines}
    ends = (masks[f"mask of {whose}"] for whose in ("line 1", "lines 0, 2-3"))
    assert [mhz[np.isfinite(level)].max() for mhz, level in ends] == pytest.approx([106, 212], abs=4)
    assert {text.get_text(): text.get_position()[1] for text in axes[3].texts}["cap of line 1"] == 8
    assert [mark[0, 1] for mark in axes[5].collections[0].get_segments()] == [5]
    assert [mark[0, 1] for mark in axes[7].collections[0].get_segments()] == pytest.approx(
        [-14, 4, -14, -14], abs=0.1
    )


def test_back_off_is_drawn_from_the_allocations_own_channel(channel_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fdxd.toml").write_text("[profile]\nupbo_a = 70\nupbo_b = 3")
    fdxd("solve", channel_file, "--config", "fdxd.toml", "--out", "solved.npz")
    plot = "plot", "solved.npz", "--config", "fdxd.toml", "--out", "picture.svg"
    for more in ((), ("--channel", channel_file)):
        fdxd(*plot, *more)
        assert ("to see the back-off" in (tmp_path / "picture.svg").read_text()) == (not more)
    fdxd("simulate", "--lengths", "30,40", "--every", 64, "--out", "other.npz")
    assert "other tones or lines" in fdxd(*plot, "--channel", "other.npz", status=2).stderr


def test_a_recordings_rates_show_the_line_that_leaves(tmp_path):
    fdxd("simulate", "--lengths", "30,40,50", "--every", 64, "--seconds", 5, "--out", tmp_path / "day.mcap")
    times_s, rates = replayed_rates(tmp_path / "day.mcap", Config())
    assert times_s[-1] == pytest.approx(5, abs=0.3) and rates[[0, -1]].all()
    assert np.count_nonzero(rates[len(rates) // 2].sum(axis=0)) == 2


def test_with_no_next_full_duplex_gives_each_direction_all_the_time():
    found = dict(
        s[:2] for s in comparison.schemes(binder(next_db=-300), Config(PROFILE), Console(quiet=True))
    )
    for mode in ("pd-dsb", "zf"):
        shares = found[f"TDD, {mode}"].sum(axis=1) / found[f"FDX, {mode}"].sum(axis=1)
        assert shares == pytest.approx([7 / 36, 28 / 36], rel=2e-3)
