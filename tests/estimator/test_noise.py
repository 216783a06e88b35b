import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdxd
from fdxd import Averager, InputError
from fdxd.estimator.known_channel import KnownChannel
from fdxd.estimator.noise.shortfall import predict
from fdxd.estimator.noise.stage import InForce
from fdxd.problem.frozen_tables import FrozenTables
from fdxd_tools.reference.audit import sinrs
from fdxd_tools.synthetic.noises import Noises, measured_snrs
from support import altered, binder, complex_normal, estimated, profile, with_alien_noise

TRUE = binder(every=16)
HOLD_S = 100
KEYS = {"noise_averaging": 16, "noise_hold_s": HOLD_S}
PROFILE = profile(margin_db=6, **KEYS)
BURST = np.s_[40:120, 2]


def louder(db, where=BURST, name="noise_down", channel=TRUE):
    noise = getattr(channel, name).copy()
    noise[where] *= 10 ** (db / 10)
    return altered(channel, **{name: noise})


def over_db(channel, reference=TRUE, name="noise_down"):
    return 10 * np.log10(getattr(channel, name) / getattr(reference, name))


def report(known, true, now_s=0, scatter_db=0, rng=None, rows=np.s_[:], step=1):
    arrays = {"tone": true.tone} | Noises(scatter_db).report(true, rng or np.random.default_rng(0))
    known.patch({name: array[rows] for name, array in arrays.items()}, None, step, now_s)
    return known.current()


def solved(channel, transceiver="nonlinear"):
    solver = fdxd.SolverSettings(transceiver=transceiver, search=False, max_iterations=5, objective="fair")
    return fdxd.solve(channel, PROFILE, solver).tables


def measure(known, true, tables, transceiver="nonlinear", now_s=0, rewritten=(), seed=0):
    snrs = measured_snrs(true, tables, PROFILE, transceiver, np.random.default_rng(seed))
    known.patch(snrs, now_s=now_s, in_force=InForce(FrozenTables(tables), np.array(rewritten, int)))
    return known.current()


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.3, 0.8]))
def test_a_long_mix_of_scatter_bands_and_steps_is_never_counted_far_too_low(seed, scatter_db):
    rng, known, true = np.random.default_rng(seed), KnownChannel(TRUE, PROFILE), TRUE
    for now_s in range(120):
        if rng.random() < 0.1:
            first = rng.integers(TRUE.tones)
            true = louder(rng.uniform(6, 30), np.s_[first : first + rng.integers(1, 80), rng.integers(4)])
        rows = np.s_[:] if rng.random() < 0.7 else np.s_[rng.integers(100) : 150]
        counted = report(known, true, 10 * now_s, scatter_db, rng, rows)
        assert over_db(counted, true)[rows].min() > -6.5 * scatter_db
        assert np.mean(over_db(counted, true)[rows] < -2) < 0.02


def test_scatter_is_averaged_out_and_then_hands_on_next_to_nothing():
    rng, known = np.random.default_rng(1), KnownChannel(TRUE, PROFILE)
    counted = [over_db(report(known, TRUE, 0, 0.8, rng)) for _ in range(60)]
    assert abs(counted[-1].mean()) < 0.05 and counted[-1].std() < 0.3
    assert np.mean(np.diff(counted[30:], axis=0) != 0) < 0.01


@pytest.mark.parametrize("db", [0.01, -0.2, 3, -20])
def test_exact_reports_lose_nothing(db):
    true = louder(db)
    assert np.array_equal(report(KnownChannel(TRUE, PROFILE), true).noise_down, true.noise_down)


def test_a_report_that_changes_nothing_marks_nothing():
    known = KnownChannel(TRUE, PROFILE)
    known.take()
    report(known, TRUE)
    assert known.take()[1] == {}
    report(known, louder(10))
    assert {name: at.tolist() for name, at in known.take()[1].items()} == {"noise_down": list(range(40, 120))}


def test_the_hold_begins_with_the_second_burst_and_ends_after_its_time():
    known = KnownChannel(TRUE, PROFILE)
    course = [(0, 15, 15), (1, 0, 0), (2, 15, 15), (3, 0, 15), (60, 6, 15), (61, 0, 15), (102, 0, 15)]
    course += [(104, 0, 0), (300, 15, 15), (301, 0, 0)]
    for now_s, db, counted_db in course:
        assert np.allclose(over_db(report(known, louder(db), now_s))[BURST], counted_db), now_s


def test_the_averager_holds_by_the_times_that_it_is_given():
    averager = Averager(TRUE, PROFILE)
    for time_s, db in [(0, 15), (1, 0), (2, 15), (3, 0), (3 + HOLD_S, 0)]:
        averager.update({"tone": TRUE.tone, "noise_down": louder(db).noise_down}, time_s=time_s)
        assert over_db(averager.channel()).max() == pytest.approx(15 if time_s == 3 else db)


def test_a_rotating_comb_is_averaged_on_its_own_tones_and_fills_its_gaps():
    true = binder(every=1)
    true = fdxd.Channel.from_arrays({name: array[500:900] for name, array in true.arrays().items()})
    rng, known = np.random.default_rng(2), KnownChannel(true, profile(smoothing=True, **KEYS))
    for count in range(80):
        counted = report(known, true, 0, 0.8, rng, np.s_[count % 4 :: 4], 4)
    assert abs(over_db(counted, true).mean()) < 0.3
    counted = report(known, louder(12, channel=true), 0, 0.8, rng, np.s_[::4], 4)
    assert over_db(counted, true)[40:117, 2].min() > 9


def test_a_covariance_is_taken_as_it_comes():
    known = KnownChannel(with_alien_noise(TRUE), PROFILE)
    for now_s, seed in enumerate([1, 2, 1, 2]):
        true = with_alien_noise(TRUE, seed)
        assert np.allclose(report(known, true, now_s).noise_up, true.noise_up, rtol=1e-12, atol=0)


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
def test_the_prediction_is_the_audits(transceiver):
    echo = 1e-5 * complex_normal(np.random.default_rng(0), *TRUE.h_up.shape)
    tables = solved(estimated(TRUE, seed=1), transceiver)
    channel = estimated(with_alien_noise(altered(TRUE, h_echo=echo)), seed=2)
    for way, expected in zip(("up", "down"), sinrs(channel, tables, transceiver), strict=True):
        found = predict(channel, getattr(channel, f"error_{way}"), np.arange(TRUE.tones), tables, way)
        is_loaded = getattr(tables, f"bits_{way}") > 0
        assert np.allclose(
            found.signal[is_loaded] / found.disturbance[is_loaded], expected[is_loaded], rtol=0.01
        )


@pytest.mark.parametrize("transceiver", ["linear", "nonlinear"])
@pytest.mark.parametrize("way", ["up", "down"])
def test_a_shortfall_is_found_at_its_receiver_outlasts_reports_and_ends(transceiver, way):
    known, tables = KnownChannel(TRUE, PROFILE), solved(TRUE, transceiver)
    true, name = louder(8, np.s_[:, 2], f"noise_{way}"), f"noise_{way}"
    assert np.mean(over_db(measure(known, TRUE, tables, transceiver), name=name) != 0) < 0.01
    measure(known, true, tables, transceiver)
    counted = report(known, TRUE)
    index, is_loaded = ("up", "down").index(way), getattr(tables, f"bits_{way}") > 0
    believed, real = (sinrs(each, tables, transceiver)[index][is_loaded] for each in (counted, true))
    assert np.quantile(believed / real, 0.99) < 1.5
    shortfall_db = known.shortfall_db(way)
    assert shortfall_db.pop(2) > 3 * max(shortfall_db)
    measure(known, TRUE, tables, transceiver, seed=1)
    assert max(known.shortfall_db(way)) < 0.2


def test_a_receiver_that_the_filters_turn_away_from_is_not_blamed_ever_more():
    known, true = KnownChannel(TRUE, PROFILE), louder(12, np.s_[:, 2], "noise_up")
    for seed in range(12):
        counted = measure(known, true, solved(known.current(), "linear"), "linear", seed=seed)
    assert over_db(counted, name="noise_up").max() < 30


def test_one_bad_report_costs_10_db_at_most_and_only_for_the_hold():
    known, tables = KnownChannel(TRUE, PROFILE), solved(TRUE)
    counted = measure(known, louder(60, np.s_[:]), tables)
    is_loaded = tables.bits_down > 0
    before, after = (sinrs(each, tables, "nonlinear")[1][is_loaded] for each in (TRUE, counted))
    assert np.allclose(before / after, 10, rtol=0.01)
    assert np.array_equal(report(known, TRUE, HOLD_S).noise_down, TRUE.noise_down)


def test_a_better_snr_and_a_rewritten_tone_change_nothing():
    known, tables = KnownChannel(TRUE, PROFILE), solved(TRUE)
    assert not over_db(measure(known, louder(-10, np.s_[:]), tables)).any()
    assert not over_db(measure(known, louder(20), tables, rewritten=range(40, 120))).any()


@pytest.mark.parametrize(
    ("snr_db", "cause"),
    [
        (np.full((TRUE.tones, 4), np.inf), "must be from -50 to 150 dB, or NaN for none"),
        (np.full((TRUE.tones, 4), 1e4), "must be from -50 to 150 dB"),
        (np.zeros((TRUE.tones, 3)), "must have the shape"),
        (np.full((TRUE.tones, 4), 1j), "must be real"),
    ],
)
def test_bad_snrs_are_rejected_with_the_rest_of_their_update(snr_db, cause):
    known = KnownChannel(TRUE, PROFILE)
    with pytest.raises(InputError, match=f"snr_up_db {cause}"):
        known.patch({"tone": TRUE.tone, "noise_down": louder(9).noise_down, "snr_up_db": snr_db})
    assert not over_db(known.current()).any()
