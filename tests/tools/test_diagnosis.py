"""The rule of `fdxd line`, and its figures by tone."""

from dataclasses import replace

import numpy as np
import pytest

import fdxd
from fdxd.config import Config
from fdxd.model.checks import WAYS
from fdxd_tools.diagnosis import diagnose
from fdxd_tools.reference.audit import sinrs
from fdxd_tools.studies.causes import trials
from fdxd_tools.tone_report import tone_report
from support import PROFILE, altered, binder, estimated, profile, with_alien_noise

LENGTHS_M, LINE = (60, 65, 70, 80), 1
QUIET = binder(LENGTHS_M, next_db=-100)
BASE = Config(PROFILE).with_solver(objective="fair", tolerance=1e-3, threads=1)


def solved(channel, config):
    return fdxd.solve(channel, config.profile, config.solver).allocation


def studied(name, *case):
    """A case for the study of causes, which solves once for each cause and direction."""
    return pytest.param(*case, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("channel", "config", "causes"),
    [
        studied(
            "plan", QUIET, BASE.with_solver(max_rate_up_bps=3e6, max_rate_down_bps=3e6), ["plan", "plan"]
        ),
        pytest.param(QUIET, replace(BASE, profile=profile(max_bits=3)), ["bit cap", "bit cap"], id="bit cap"),
        studied("noise", binder(LENGTHS_M, next_db=-100, noise_dbm_hz=-115), BASE, ["noise", "noise"]),
        studied("estimate", estimated(QUIET, floor_db=-25), BASE, ["estimate", "estimate"]),
        studied("next", binder((40, 41, 42, 43), next_db=25), BASE, ["sharing", "next"]),
    ],
)
def test_the_rule_names_the_cause_whose_lifting_gains_most_in_a_solve(channel, config, causes):
    for trial, cause in zip(trials(channel, config, LINE), causes, strict=True):
        assert trial.said.limit == cause and trial.agrees
        assert 0.5 < trial.said.gains_bps[cause] / trial.solved_bps[cause] < 2


@pytest.mark.slow
def test_a_pair_that_a_linear_transceiver_cannot_tell_from_its_neighbour_has_crosstalk():
    short = binder((30, 30, 30, 30), next_db=-100, fext_db=-20)
    mixed = np.eye(4)
    mixed[:2, :2] = [[0.7, 0.69], [0.69, 0.7]]
    channel = altered(short, h_up=short.h_up @ mixed, h_down=mixed @ short.h_down)
    for trial in trials(channel, BASE.with_solver(transceiver="linear"), LINE):
        assert trial.said.limit == "crosstalk" and trial.agrees


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
def test_the_snr_is_the_auditors(transceiver):
    channel = estimated(with_alien_noise(binder(echo_db=40)))
    config = BASE.with_solver(transceiver=transceiver, max_iterations=5)
    allocation = solved(channel, config)
    for line in range(channel.lines):
        report = tone_report(channel, allocation, config, line)
        for way, sinr in zip(WAYS, sinrs(channel, allocation, transceiver), strict=True):
            sent = sinr[:, line] > 0
            assert sent.any() and np.isnan(report[f"snr_{way}"][~sent]).all()
            assert np.allclose(report[f"snr_{way}"][sent], 10 * np.log10(sinr[sent, line]), atol=0.006)


def test_lines_that_are_dead_inactive_or_switched_off():
    alive = np.array([0, 1, 1, 1])
    channel = altered(QUIET, [True, True, False, True], h_down=QUIET.h_down * alive[:, None])
    config = BASE.with_solver(weights_down=(1, 0, 1, 1), max_rate_down_bps=(1e9, 1e9, 1e9, 0))
    allocation = solved(channel, config)
    found = [diagnose(channel, allocation, config, line, "down") for line in range(4)]
    assert [said.limit for said in found] == ["noise", "plan", "inactive", "plan"]
    assert [max(said.gains_bps.values()) > 0 for said in found] == [False, True, False, True]


def test_a_share_of_the_tones_stands_for_all(monkeypatch):
    channel, config = binder(every=4), Config(fdxd.Profile(power_down_dbm=-5)).with_solver(max_iterations=3)
    allocation = solved(channel, config)
    some = diagnose(channel, allocation, config, 3, "down")
    monkeypatch.setattr("fdxd_tools.diagnosis._MOST_TONES", channel.tones)
    whole = diagnose(channel, allocation, config, 3, "down")
    assert some.gains_bps != whole.gains_bps
    assert some.gains_bps == pytest.approx(whole.gains_bps, abs=0.01 * whole.rate_bps)
