"""Each of the estimator's kernels against the plain NumPy twin, at sizes that do not fill their lanes."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from estimator import twin_comparison, twin_fit, twin_kalman, twin_scatter, twin_verdict
from fdxd.estimator.scatter import Scatter
from fdxd.kernels.chance import chance_bound
from fdxd.kernels.innovation import POOL, Last, blend, columns_of, compare
from fdxd.kernels.kalman import _EMPHASIS_UNDER_SMOOTHING, Evidence, Mean, Verdict, weigh
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.phases import Rotation, best_factors, correlate, no_rotation
from fdxd.kernels.pools import correlated_share, excess, usual_steps
from fdxd.kernels.rows import PAIRS
from fdxd.kernels.scatter import KEPT
from fdxd.kernels.smoothing import WINDOW, Counted, Renewal, Solved, new_scratch, renew
from fdxd.model.checks import MAX_VARIANCE
from fdxd.model.combs import Reach
from support import complex_normal

both_ways = pytest.mark.parametrize("is_downstream", [False, True], ids=["up", "down"])


class Case:
    """An estimate of some of a channel's tones, which are uneven. One line in four is inactive."""

    def __init__(self, tones, lines):
        self.rng = np.random.default_rng([tones, lines])
        self.tones, self.lines = self.rows = tones, lines
        self.pools = -(-tones // POOL), lines
        self.active = np.arange(lines) % 4 != 1
        self.tone = 40 + np.cumsum(self.rng.choice([1, 1, 1, 1, 1, 2, 5], tones))
        self.channel_tones = tones + 5
        self.at = np.sort(self.rng.choice(self.channel_tones, tones, replace=False))

    def matrices(self, tones):
        return complex_normal(self.rng, tones, self.lines, self.lines).astype(np.complex64)

    def positive(self, shape=None):
        return self.rng.uniform(0.5, 2, shape or self.rows)

    def flags(self, share, shape=None):
        return self.rng.random(shape or self.rows) < share

    def rotation(self, is_downstream):
        factors = np.exp(2j * np.pi * self.rng.random(self.rows))
        return Rotation(factors.astype(np.complex64), is_downstream)

    def nothing_remembered(self):
        shape = self.channel_tones, self.lines
        return Last(np.full((*shape, WIDTH), np.nan, np.float32), np.full(shape, np.nan, np.complex64))

    def compared(self, estimate, rotation, last, solved):
        is_adjacent = twin_comparison.adjacency(self.tone)[1]
        return compare(estimate, self.at, is_adjacent, rotation, columns_of(self.active), last, solved)

    def comparison(self):
        """Make one with the right shapes."""
        estimate, solved = self.matrices(self.tones), self.matrices(self.channel_tones)
        return self.compared(estimate, no_rotation(self.lines, True), self.nothing_remembered(), solved)


@pytest.fixture(params=[(1, 3), (7, 1), (603, 3), (64, 8), (99, 9), (21, 17)], ids=str)
def case(request):
    return Case(*request.param)


@pytest.mark.parametrize("entries", [1, 1.5, 2, 3, 8, 48, 64, 512, 4096, 1e5])
def test_chance_passes_the_bound_about_once_in_a_hundred_million(entries):
    def quantile(probability):
        return chi2.isf(probability, 2 * entries) / (2 * entries)

    # The normal tail beyond 5.6 standard deviations is 1.07e-8, and many entries come near that.
    assert quantile(1.1e-8) <= chance_bound(entries) <= 1.25 * quantile(1e-8)
    assert chance_bound(entries) == pytest.approx(twin_verdict.chance_bound(entries))


@both_ways
def test_correlate(case, is_downstream):
    estimate, known = case.matrices(2 * case.tones), case.matrices(case.channel_tones)
    rows, variance = 2 * np.arange(case.tones), case.positive()
    expected = twin_comparison.correlate(estimate[rows], known[case.at], 1 / variance, is_downstream)
    assert_allclose(correlate(estimate, rows, known, case.at, variance, is_downstream), expected, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e25])
def test_best_factors(case, scale):
    phases_rad = case.rng.normal(size=case.lines)
    slopes_rad = case.rng.uniform(-0.3, 0.3, case.lines) * (case.tones > 1)
    offset = case.tone - case.tone[0]
    expected = twin_comparison.phase_ramps(phases_rad, slopes_rad, offset)
    correlation = (scale * case.positive() / expected).astype(np.complex64)
    assert_allclose(best_factors(correlation, offset, offset), expected, atol=1e-5)


@both_ways
def test_compare(case, is_downstream):
    solved = case.matrices(case.channel_tones)
    before = case.matrices(case.tones)
    rotation = case.rotation(is_downstream)
    last = case.nothing_remembered()
    first = case.compared(before, rotation, last, solved)
    assert np.isnan(first.step).all()
    assert not first.is_copy.any()

    last.fingerprint[case.at] = first.fingerprint
    blend(before, case.at, rotation, columns_of(case.active), np.zeros(case.rows), last, solved.copy())
    is_forgotten, is_copy = case.flags(0.1), case.flags(0.1)
    last.sketch[case.at] = np.where(is_forgotten[:, :, None], np.nan, last.sketch[case.at])
    estimate = np.where(is_copy[:, :, None], before, case.matrices(case.tones))
    seen = case.compared(estimate, rotation, last, solved)

    expected = twin_comparison.compare(
        h=twin_comparison.rotated(estimate.astype(complex), *rotation),
        solved=solved[case.at],
        last=np.where(is_forgotten[:, :, None], np.nan, twin_comparison.rotated(before, *rotation)),
        is_copy=is_copy,
        is_adjacent=twin_comparison.adjacency(case.tone)[1],
        active=case.active,
    )
    is_adjacent = twin_comparison.adjacency(case.tone)[1]
    expected.across_tones = expected.across_tones, twin_verdict.pairs(~is_copy, is_adjacent)
    expected.step_across_tones = expected.step_across_tones, twin_verdict.pairs(seen.step > 0, is_adjacent)
    expected.across_estimates = (
        np.maximum(expected.across_estimates, 0),
        twin_verdict.pool_sums(seen.step >= 0),
    )
    assert_array_equal(seen.fresh_tones.sum(axis=0), np.sum(~is_copy, axis=0))
    for name, values in vars(expected).items():
        assert_allclose(getattr(seen, name), values, rtol=1e-4, atol=1e-4, err_msg=name)


@both_ways
def test_blend(case, is_downstream):
    estimate, mean = case.matrices(case.tones), case.matrices(case.channel_tones)
    rotation = case.rotation(is_downstream)
    kalman_gain = np.clip(case.rng.uniform(-0.2, 1.2, case.rows), 0, 1)
    derotated = twin_comparison.rotated(estimate.astype(complex), *rotation)
    expected_mean = mean.astype(complex)
    expected_mean[case.at] = twin_kalman.blend(mean[case.at], derotated, kalman_gain, case.active)
    expected_sketch = np.full((case.channel_tones, case.lines, PAIRS), np.nan, complex)
    expected_sketch[case.at] = twin_comparison.sketch(derotated, case.active)

    last = case.nothing_remembered()
    blend(estimate, case.at, rotation, columns_of(case.active), kalman_gain, last, mean)
    assert_allclose(mean, expected_mean, atol=1e-5)
    assert_allclose(last.sketch.view(np.complex64), expected_sketch, atol=1e-5)


@pytest.mark.parametrize("entries", [1, 8])
def test_excess(case, entries):
    of_receiver = np.resize([1.6, 1, 1.2], case.lines)
    of_pool = twin_verdict.on_tones(np.where(case.flags(0.1, case.pools), 4, 1), case.tones)
    of_tone = np.where(case.flags(0.03), 50, 1)
    expected = case.positive()
    power = expected * of_receiver * of_pool * of_tone * case.rng.gamma(entries, 1 / entries, case.rows)
    correlation = 0.2 * complex_normal(case.rng, *case.pools)
    found = excess(power, 0.75 * expected, 0.25 * expected, correlation, entries)
    assert_allclose(found.counted, 0.25)
    for name, values in vars(twin_verdict.excess(power, expected, correlation, entries)).items():
        assert_allclose(getattr(found, name), values, err_msg=name)


def correlations(case):
    count = case.rng.integers(0, POOL, case.pools).astype(float)
    coefficient = case.rng.random(case.pools) ** 2 * np.exp(0.5j * case.rng.normal(size=case.pools))
    usual = np.resize([0, 0.2 + 0.1j, -0.3, 0.7], case.lines) * np.ones(case.pools)
    allowed = 0.1 * case.positive(case.pools)
    return np.array([count * coefficient, count]), usual, allowed, 4 * case.positive(case.pools)


def test_correlated_share(case):
    sums, *others = correlations(case)
    expected = twin_verdict.correlated_share(sums[0], sums[1].real, *others)
    assert_allclose(correlated_share(sums, *others), expected)


def test_usual_steps(case):
    of_pool = twin_verdict.on_tones(np.where(case.flags(0.4, case.pools), 40, 1), case.tones)
    step = 2 * case.positive() * of_pool * np.where(case.flags(0.1), 300, 1)
    seen = case.comparison()._replace(
        gain=case.rng.choice([1e-3, 1, 1e3], case.rows, p=[0.05, 0.9, 0.05]),
        innovation=np.where(case.flags(0.2), 1, step),
        step=np.where(case.flags(0.03), np.nan, step),
    )
    arguments = seen, case.positive(), case.positive(), case.positive(), 4
    assert_allclose(usual_steps(*arguments), twin_scatter.usual_steps(*arguments))


@pytest.mark.parametrize("expects_impulses", [False, True])
def test_gather_and_believed(case, expects_impulses):
    """Through `Scatter`, over more estimates than it keeps, of which some are rough and some have gaps."""
    scatter, twin = Scatter.begun(*case.rows), twin_scatter.Scatter(*case.rows)
    reach = Reach.of(case.tone, np.arange(case.tones), 1)
    pairs = twin_verdict.pairs(np.ones(case.rows, bool), reach.is_adjacent)
    for _ in range(3 * KEPT):
        rows = twin_verdict.pool_sums(case.flags(case.rng.choice([0.3, 1])))
        steps = rows * case.positive(case.pools) * case.rng.choice([0.3, 1, 1, 30], case.lines), rows * 1.0
        correlations = 0.3 * pairs * complex_normal(case.rng, *case.pools)
        seen = SimpleNamespace(step_across_tones=np.array([correlations, pairs]))
        scatter = scatter.measuring(steps, seen, reach, 8, expects_impulses)

        seen = SimpleNamespace(step=np.ones(case.rows), step_across_tones=correlations)
        twin.gather(seen, steps, reach.own, reach.spacing, reach.is_adjacent)
        twin.complete(case.tones - 1, 1)
        twin.believe(8, reach.spacing, expects_impulses)
        for name in "scale", "repeating", "correlation":
            found = scatter.on(getattr(scatter.errors, name), reach.own)
            assert_allclose(found, twin.believed(name, reach.own), err_msg=name)


def any_mean(case, **given):
    scattered = np.where(case.flags(0.1), np.inf, 10 ** case.rng.uniform(-2, 0, case.rows))
    drawn = Mean(
        h=case.matrices(case.tones),
        scattered=scattered,
        repeated=case.positive(),
        variance=scattered * 1.5,
        doubt=case.positive(),
        blame=case.positive() * case.flags(0.2),
        is_raw=case.flags(0.5),
        has_news=np.zeros(case.rows, bool),
        gain=case.positive(),
        stated=case.positive(),
        tone_step=np.ones(case.tones, int),
        passed_over=np.where(case.flags(0.1, case.tones), np.inf, 0),
    )
    return drawn._replace(**given)


def any_evidence(case):
    """It is of every tone. The test of the whole against its twin has the combs."""
    verdict = Verdict(
        change=case.positive() * case.flags(0.2),
        usual_noise=case.positive() * np.where(case.flags(0.1), 1e-20, 1),
        noise=2 * case.positive(),
        doubt=case.positive(),
        is_surprising=case.flags(0.2),
        may_hide_a_step=case.flags(0.1),
    )
    seen = case.comparison()._replace(is_copy=case.flags(0.2))
    own, edges = np.arange(case.tones), np.arange(case.tones + 1)
    return Evidence(own, own, edges, 1, seen, verdict, case.positive(), case.rng.random(case.pools))


@pytest.mark.parametrize(("most", "smooths"), [(2, False), (32, True)])
def test_weigh(case, most, smooths):
    mean, new, kalman_gain = any_mean(case), any_evidence(case), np.empty(case.rows)
    for_the_twin = SimpleNamespace(
        **new.verdict._asdict(),
        gain=new.seen.gain,
        stated=new.stated,
        repeating=new.repeating,
        blame=mean.blame,
        is_old=new.seen.is_copy & ~new.verdict.is_surprising,
        is_exact=new.verdict.usual_noise < 1e-10,
        is_afresh=np.isinf(mean.passed_over),
    )
    expected = twin_kalman.weigh(mean, for_the_twin, most, _EMPHASIS_UNDER_SMOOTHING if smooths else 1)
    weigh(mean, case.nothing_remembered(), new, most, smooths, kalman_gain)
    assert_allclose(kalman_gain, expected.kalman_gain)
    for name, values in expected.rows.items():
        assert_allclose(getattr(mean, name), values, err_msg=name)


def noisy_mean(case, tone_step):
    """Make delayed paths with an echo, a few outliers, and a gap that no estimate has spoken for."""
    delays_rad = case.rng.uniform(0.05, 0.15, (case.lines, case.lines))
    tone = case.tone[:, None, None]
    true = 0.1 * case.matrices(1) * np.exp(-1j * delays_rad * tone) * (1 + 0.1 * np.exp(-0.05j * tone))
    variance = 1e-4 * case.positive()
    deviation = np.sqrt(variance / 2) * np.where(case.flags(0.02), 30, 1)
    place = np.arange(case.tones)
    is_in_gap = (place >= 300) & (place < 310)
    is_known = (place % tone_step == 0) & ~is_in_gap
    return any_mean(
        case,
        h=(true + deviation[:, :, None] * case.matrices(case.tones)).astype(np.complex64),
        variance=np.where(is_known[:, None], variance, np.inf),
        doubt=case.rng.choice([0, 1e-3, np.inf], case.rows),
        is_raw=case.flags(0.1),
        has_news=case.flags(0.003),
        tone_step=np.where(is_in_gap, 0, tone_step),
    )


def renewal(case, mean, smooths=True):
    """Give the arguments of `renew` but its scratch. Every other receiver has fallen far behind the mean."""
    windows = np.arange(-(-case.tones // WINDOW))
    plan = Renewal(windows, windows % 3 != 1, columns_of(case.active), smooths)
    made_from = mean.variance * np.resize([1, 1, 1.2, 2, 1], case.lines)
    counted = Counted(np.full(case.rows, 0.01), case.positive(), made_from)
    h = mean.h + np.resize(np.float32([1, 0]), (case.lines, 1))
    return plan, mean, case.tone, counted, Solved(h, np.zeros(case.rows), *np.zeros((3, case.tones), bool))


@pytest.mark.parametrize(
    ("smooths", "tone_step", "is_downstream"), [(False, 2, True), (True, 1, False), (True, 3, True)]
)
def test_renew(case, smooths, tone_step, is_downstream):
    plan, mean, tone, counted, solved = renewal(case, noisy_mean(case, tone_step), smooths)
    expected = deepcopy(SimpleNamespace(**counted._asdict(), **solved._asdict(), blame=mean.blame))
    for_the_twin = SimpleNamespace(**mean._asdict(), tone=tone)
    twin_fit.renew(plan.is_audited, for_the_twin, case.active, is_downstream, smooths, expected)
    renew(plan, mean, tone, counted, solved, [new_scratch(case.lines, tone_step, is_downstream)])

    distance = np.mean(abs(solved.h - expected.h) ** 2, axis=2)
    assert (distance < 1e-4 * expected.variance).all()
    found = counted._asdict() | solved._asdict() | {"blame": mean.blame}
    for name in "variance", "blame", "made_from", "is_renewed", "is_bad":
        assert_allclose(found[name], getattr(expected, name), rtol=1e-3, err_msg=name)
    assert_allclose(solved.error, np.minimum(counted.variance * counted.restated, MAX_VARIANCE))
    assert solved.is_recounted.all()


def fitting_arguments(case):
    """For each wrapper, give arguments that it takes."""
    estimate, known = case.matrices(case.tones), case.matrices(case.channel_tones)
    rotation, columns, last = case.rotation(True), columns_of(case.active), case.nothing_remembered()
    return {
        correlate: (estimate, np.arange(case.tones), known, case.at, case.positive(), True),
        best_factors: (rotation.factors, case.tone, case.tone),
        compare: (estimate, case.at, np.ones(case.tones, bool), rotation, columns, last, known),
        blend: (estimate, case.at, rotation, columns, case.positive(), last, known),
        excess: (case.positive(), case.positive(), case.positive(), np.zeros(case.pools, complex), 8),
        correlated_share: correlations(case),
        usual_steps: (case.comparison(), case.positive(), case.positive(), case.positive(), 8),
        weigh: (any_mean(case), last, any_evidence(case), 32, True, case.positive()),
        renew: (*renewal(case, noisy_mean(case, 1)), [new_scratch(case.lines, 1, True)]),
    }


# The place of an argument, and those of its fields that must fit too.
MUST_FIT = {
    correlate: dict.fromkeys(range(5), ()),
    best_factors: {0: (), 1: ()},
    compare: {0: (), 1: (), 2: (), 3: ("factors",), 4: ("is_active",), 5: Last._fields, 6: ()},
    blend: {0: (), 1: (), 2: ("factors",), 3: ("is_active",), 4: (), 5: Last._fields, 6: ()},
    excess: {0: (), 1: (), 2: (), 3: ()},
    correlated_share: {1: (), 2: (), 3: ()},
    usual_steps: {0: ("step",), 1: (), 2: (), 3: ()},
    weigh: {0: Mean._fields, 2: ("own", "spoken", "stated"), 5: ()},
    renew: {0: ("is_audited",), 1: Mean._fields, 2: (), 3: Counted._fields, 4: Solved._fields},
}


def halved(array):
    return array[: len(array) // 2]


@pytest.mark.parametrize("wrapper", MUST_FIT, ids=lambda wrapper: wrapper.__name__)
def test_a_wrapper_refuses_an_array_that_is_too_short(wrapper):
    arguments = fitting_arguments(Case(99, 9))[wrapper]
    wrapper(*arguments)
    for place, fields in MUST_FIT[wrapper].items():
        whole = arguments[place]
        cut = [whole._replace(**{name: halved(getattr(whole, name))}) for name in fields]
        for short in cut or [halved(whole)]:
            with pytest.raises(ValueError, match="not fit"):
                wrapper(*arguments[:place], short, *arguments[place + 1 :])


@pytest.mark.parametrize("wrapper", [correlate, compare, blend], ids=lambda wrapper: wrapper.__name__)
@pytest.mark.parametrize("shift", [-6, 6])
def test_a_wrapper_refuses_positions_outside_the_channel(wrapper, shift):
    estimate, at, *others = fitting_arguments(Case(99, 9))[wrapper]
    with pytest.raises(ValueError, match="does not fit"):
        wrapper(estimate, at + shift, *others)


@pytest.mark.parametrize(("lines", "most_tone_step"), [(8, 1), (9, 0)])
def test_renew_refuses_working_memory_that_is_too_small(lines, most_tone_step):
    *others, _ = fitting_arguments(Case(99, 9))[renew]
    with pytest.raises(ValueError, match="does not fit"):
        renew(*others, [new_scratch(lines, most_tone_step, True)])
