"""A band of margin, within which tones are left alone."""

import numpy as np
import pytest

import fdxd
from fdxd import SolverSettings
from fdxd.loop.api import results
from fdxd.loop.loop import Loop
from fdxd.model.live import LiveChannel
from fdxd.problem.setup import Setup
from fdxd_tools.reference.audit import violations
from support import altered, binder, profile, with_and_without_search

CHANNEL = binder((30, 30, 35, 40, 50, 60), every=16)
BAND = profile(margin_db=6.0, min_margin_db=5.0, power_up_dbm=-8.0, power_down_dbm=-8.0)
SERVICES = {
    "plain": {},
    "co-asb": {"mode": "co-asb"},
    "retail": {"objective": "fair", "weights_down": 4.0, "whole_bits": True},
    "plans": {"min_rate_down_bps": 60e6, "max_rate_up_bps": 40e6, "whole_bits": True},
}


class Tracker:
    def __init__(self, limits=BAND, **solver):
        self.setup, self.loop, self.live = (
            Setup.of(limits, SolverSettings(**solver), {}),
            Loop(),
            LiveChannel(CHANNEL),
        )
        self.last = None
        self.rest()

    def rest(self):
        """The share of the tones rewritten on the way. Every allocation must be feasible."""
        channel, changes = self.live.take()
        self.loop.change(channel, self.setup, changes)
        rewritten = np.zeros(CHANNEL.tones, bool)
        for result in results(self.loop):
            limits, settings = self.setup.profile, self.setup.settings
            assert not violations(channel, limits, settings.transceiver, result.tables, settings)
            if self.last:
                for name in ("psd_up", "psd_down", "bits_up", "bits_down"):
                    rewritten |= (
                        getattr(result.allocation, name) != getattr(self.last.allocation, name)
                    ).any(axis=1)
            self.last = result
        return rewritten.mean()

    def value(self):
        rates = np.array([self.last.rate_up_bps, self.last.rate_down_bps])
        weights = self.setup.settings.both_ways("weights_{}", CHANNEL.lines)
        fair = self.setup.settings.objective == "fair"
        return np.exp(np.average(np.log(rates), weights=weights)) if fair else self.last.weighted_rate_bps

    def report(self, rows=slice(None), **arrays):
        self.live.patch({"tone": CHANNEL.tone[rows]} | {name: array[rows] for name, array in arrays.items()})
        return self.rest()


def jittered(rng):
    return {
        name: getattr(CHANNEL, name) * 10 ** rng.uniform(-0.03, 0.03, CHANNEL.noise_up.shape)
        for name in ("noise_up", "noise_down")
    }


@pytest.mark.parametrize("service", SERVICES)
def test_jitter_rewrites_next_to_nothing_and_a_burst_little_more_than_its_own_tones(service):
    tracker, rng = Tracker(**SERVICES[service]), np.random.default_rng(0)
    tracker.report(**jittered(rng))  # if the held tones lag by nearly all they may, they catch up once
    before = tracker.value()
    assert np.mean([tracker.report(**jittered(rng)) for _ in range(6)]) < 0.01
    assert 5 <= min(tracker.last.margin_up_db + tracker.last.margin_down_db) < 5.9
    hit = slice(100, 112)
    rewritten = tracker.report(hit, noise_up=100 * CHANNEL.noise_up, noise_down=1e3 * CHANNEL.noise_down)
    if service != "plans":  # rate limits move the weights, and with them every tone
        assert 0.04 < rewritten < 0.3
    tracker.report(hit, noise_up=CHANNEL.noise_up, noise_down=CHANNEL.noise_down)
    assert tracker.value() > 0.99 * before and not tracker.last.unmet


def test_a_snapshot_is_held_too_and_equal_margins_hold_nothing():
    tracker, rng = Tracker(), np.random.default_rng(0)
    tracker.live = LiveChannel(altered(CHANNEL, **jittered(rng)))
    assert tracker.rest() < 0.01
    assert Tracker(profile(margin_db=6.0)).report(**jittered(rng)) == 1


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize("step_db", [-0.5, 0.5])
@with_and_without_search
def test_a_slow_drift_is_followed_within_the_band(service, step_db, search):
    tracker = Tracker(search=search, **SERVICES[service])
    for step in range(1, 7):
        noises = {
            name: getattr(CHANNEL, name) * 10 ** (step * step_db / 10) for name in ("noise_up", "noise_down")
        }
        tracker.report(**noises)
        assert not tracker.last.unmet
    wary = profile(margin_db=7.0, power_up_dbm=-8.0, power_down_dbm=-8.0)
    fresh = fdxd.solve(tracker.live.current(), wary, tracker.setup.settings)
    assert tracker.last.weighted_rate_bps > 0.99 * fresh.weighted_rate_bps


def test_nothing_is_held_for_a_line_that_has_left():
    tracker = Tracker()
    tracker.live.patch({}, active=[True, False, True, True, True, True])
    assert tracker.rest() == 1 and not tracker.last.allocation.psd_up[:, 1].any()


@pytest.mark.parametrize("tones", [slice(None), slice(10, 20)])
def test_no_filter_is_kept_that_hears_a_port_whose_noise_has_left_the_scale(tones):
    tracker = Tracker(search=False)
    for noise_w_hz in (1e8, 1e60):
        noise = CHANNEL.noise_up.copy()
        noise[:, 1] = noise_w_hz
        tracker.live.patch({"tone": CHANNEL.tone[tones], "noise_up": noise[tones]})
        tracker.rest()
    assert not tracker.last.tables.receiver[tones, 1].any() and tracker.last.tables.bits_up[tones].any()
