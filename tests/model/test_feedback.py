"""The whole chain: allocation, feedback, and QAM symbols through the true channel."""

from dataclasses import replace

import numpy as np
import pytest

import fdxd
from fdxd_tools.studies.common import Case
from fdxd_tools.studies.data_path import excess, with_gaussian_next
from fdxd_tools.studies.prediction import predicted_error_rate, predicted_for_loading
from fdxd_tools.studies.qam import Qam
from fdxd_tools.studies.table_feed import Loaded
from fdxd_tools.studies.transmission import transmit
from fdxd_tools.synthetic.binder import Binder
from support import altered, binder, complex_normal, profile, with_alien_noise

GAP_DB, SYMBOLS = 5.0, 600
PREDICTED = predicted_error_rate(GAP_DB)
BOTH = pytest.mark.parametrize("transceiver", ["nonlinear", "linear"])


def solved(channel, transceiver="nonlinear", **limits):
    settings = fdxd.SolverSettings(transceiver=transceiver, whole_bits=True, objective="fair", tolerance=1e-3)
    return fdxd.solve(channel, profile(snr_gap_db=GAP_DB, **limits), settings).allocation


def sent(true, known, allocation, transceiver="nonlinear"):
    return transmit(true, allocation, fdxd.Feedback.of(known, allocation, transceiver), transceiver, SYMBOLS)


def assert_as_predicted(channel, allocation, transceiver="nonlinear"):
    """The gap assumes Gaussian disturbance. NEXT from QAM symbols does less harm."""
    outcome = sent(channel, channel, allocation, transceiver)
    gaussian = sent(with_gaussian_next(channel, allocation), channel, allocation, transceiver)
    assert 0.6 * PREDICTED < gaussian.errors_down < 1.25 * PREDICTED
    assert 0 < outcome.errors_down < 1.25 * PREDICTED
    assert 0.6 * PREDICTED < outcome.errors_up_unpropagated < 1.25 * PREDICTED
    assert outcome.errors_up < 2 * PREDICTED


@BOTH
@pytest.mark.parametrize("coefficient_bits", [0, 10])
def test_symbols_arrive_with_the_error_rate_that_the_gap_predicts(transceiver, coefficient_bits):
    channel = binder((50, 30, 80, 35))
    allocation = solved(channel, transceiver, coefficient_bits=coefficient_bits)
    assert_as_predicted(channel, allocation, transceiver)


@pytest.mark.slow
def test_odd_bits_raise_the_error_rate_by_what_their_checkerboard_predicts():
    """A user with one bit errs five times as often as the gap predicts, and this loading has many."""
    channel = binder()
    allocation = solved(channel)
    gaussian, feedback = with_gaussian_next(channel, allocation), fdxd.Feedback.of(channel, allocation)
    outcome = transmit(gaussian, allocation, feedback, "nonlinear", 16 * SYMBOLS)
    predicted = predicted_for_loading(allocation.bits_down, GAP_DB)
    assert predicted > 1.1 * PREDICTED
    assert outcome.errors_down == pytest.approx(predicted, rel=0.05)


def test_with_echo_alien_noise_and_an_inactive_line():
    channel = altered(with_alien_noise(binder(echo_db=30)), active=[True, False, True, True])
    assert_as_predicted(channel, solved(channel))


def test_the_chain_fails_without_feedback_and_feels_next():
    channel = binder()
    allocation = solved(channel)
    bare = transmit(
        channel, allocation, fdxd.Feedback.of(channel, allocation, "linear"), "nonlinear", SYMBOLS
    )
    assert min(bare.errors_up, bare.errors_down) > 20 * PREDICTED
    assert sent(altered(channel, h_next=2 * channel.h_next), channel, allocation).errors_down > 5 * PREDICTED


@BOTH
def test_an_estimate_with_its_errors_and_a_margin_is_safe_on_the_true_channel(transceiver):
    true, rng, guesses, errors = binder(), np.random.default_rng(0), {}, {}
    for way in ("up", "down"):
        h = getattr(true, f"h_{way}")
        errors[f"error_{way}"] = variance = 1e-3 * (abs(h.astype(complex)) ** 2).mean(axis=2)
        guesses[f"h_{way}"] = h + np.sqrt(variance / 2)[..., None] * complex_normal(rng, *h.shape)
    careful, trusting = (
        sent(true, known, solved(known, transceiver, margin_db=3), transceiver)
        for known in (altered(true, **guesses, **errors), altered(true, **guesses))
    )
    assert max(careful.errors_up, careful.errors_down) < PREDICTED / 2
    assert min(trusting.errors_up, trusting.errors_down) > 10 * PREDICTED


def test_beams_and_filters_may_have_any_length_and_phase():
    channel = binder((50, 30, 80, 35))
    allocation = solved(channel)
    beam, receiver = complex_normal(np.random.default_rng(0), 2, channel.tones, channel.lines)
    rescaled = replace(
        allocation,
        precoder=allocation.precoder * beam[:, None],
        psd_down=allocation.psd_down / abs(beam) ** 2,
        receiver=allocation.receiver * receiver[:, None],
    )
    assert_as_predicted(channel, rescaled)


def test_silent_users_and_dead_lines_get_zeros():
    alive = np.array([1, 1, 0, 1])
    channel = binder()
    channel = altered(channel, h_up=channel.h_up * alive, h_down=channel.h_down * alive[:, None])
    allocation = solved(channel, notches_hz=((20e6, 40e6),))
    feedback = fdxd.Feedback.of(channel, allocation)
    for way in ("up", "down"):
        matrix, gain = getattr(feedback, way), getattr(feedback, f"gain_{way}")
        bits, psd, order = (getattr(allocation, f"{name}_{way}") for name in ("bits", "psd", "order"))
        assert np.isfinite(matrix).all() and matrix.any() and not bits[:, 2].any()
        assert np.array_equal(gain != 0, bits > 0)
        assert not matrix[bits == 0].any() and not matrix.swapaxes(1, 2)[psd == 0].any()
        assert not np.triu(matrix[:, order][:, :, order]).any()


@pytest.mark.parametrize(("bits", "extra_db"), [(1, 1.25), (2, 1.25), (3, 0.28), (4, 0.28), (6, 0.07)])
def test_the_modulo_adds_the_power_that_the_docs_state(bits, extra_db):
    qam, rng = Qam(np.array([bits]), np.array([2.0])), np.random.default_rng(0)
    symbols = qam.draw(rng, 100_000)
    folded = qam.fold(symbols + 100 * complex_normal(rng, *symbols.shape))
    assert len(np.unique(symbols)) == 2**bits and np.mean(abs(symbols) ** 2) == pytest.approx(2, rel=0.01)
    assert 10 * np.log10(np.mean(abs(folded) ** 2) / 2) == pytest.approx(extra_db, abs=0.03)


def test_the_wire_keeps_mask_and_budget_once_the_modulo_is_counted():
    """Sampling leaves a tone's power uncertain by 0.03 dB, and a line's by 0.01 dB."""

    def measured(modulo):
        limits = {"margin_db": 6, "modulo": modulo, "mask_dbm_hz": ((2e6, -72), (106e6, -72))}
        case = Case.of(Binder((250, 280, 310, 340), fext_db=25), 128, "106a", **limits)
        result = case.solve(objective="fair", whole_bits=True, tolerance=1e-3)
        return excess(case, Loaded(result.tables, result.transceiver, result.modulo), 16384, dither=True)

    plain, counted = measured(False), measured(True)
    assert plain.line_db > 0.05 and plain.tone_db > 0.2
    assert counted.line_db < 0.02 and counted.tone_db < 0.1 and 0 < counted.user_db < 0.1


@pytest.mark.parametrize("dither", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_smaller_constellations_arrive_with_the_error_rate_that_the_gap_predicts(dither):
    channel = binder((250, 280, 310, 340), fext_db=25)
    counted, plain = (
        transmit(
            with_gaussian_next(channel, allocation),
            allocation,
            fdxd.Feedback.of(channel, allocation, modulo=True),
            "nonlinear",
            2 * SYMBOLS,
            dither=dither,
        ).errors_down
        for allocation in (solved(channel, modulo=True), solved(channel))
    )
    assert 0.6 * PREDICTED < counted < 1.6 * PREDICTED < plain


def test_only_a_counted_modulo_shrinks_the_constellations():
    channel = binder()
    bits = np.resize(np.float32([0, 1, 2, 3, 4, 5]), (channel.tones, 4))
    allocation = replace(solved(channel), bits_down=bits)
    shares = fdxd.Feedback.of(channel, allocation, modulo=True).share_down
    assert shares.ravel()[:6].tolist() == [1, 3 / 4, 3 / 4, 15 / 16, 15 / 16, 63 / 64]
    for arguments in (("nonlinear",), ("linear", True)):
        assert (fdxd.Feedback.of(channel, allocation, *arguments).share_down == 1).all()


@BOTH
def test_tables_unpack_to_what_their_channel_gives(transceiver):
    channel = binder((50, 30, 80, 35))
    settings = fdxd.SolverSettings(transceiver=transceiver, whole_bits=True, objective="fair", tolerance=1e-3)
    tables = fdxd.solve(channel, profile(modulo=True), settings).tables
    unpacked = fdxd.Feedback.from_tables(tables, modulo=True)
    computed = fdxd.Feedback.of(channel, tables, transceiver, modulo=True)
    for name, array in vars(computed).items():
        np.testing.assert_allclose(getattr(unpacked, name), array, rtol=1e-3, atol=1e-5 * abs(array).max())


def test_an_allocation_for_another_channel_is_refused():
    allocation = solved(binder())
    for arguments, cause in (
        ((binder((30, 40)), allocation), "4 lines, but the channel has 2"),
        ((binder(every=128), allocation), "different tones"),
        ((binder(), allocation, "thp"), "nonlinear or linear"),
    ):
        with pytest.raises(fdxd.InputError, match=cause):
            fdxd.Feedback.of(*arguments)
