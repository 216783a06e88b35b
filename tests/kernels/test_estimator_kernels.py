"""Each of the estimator's kernels against the plain NumPy twin, at sizes that do not fill their lanes."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from estimator import twin_comparison, twin_fit, twin_kalman, twin_scatter, twin_verdict
from fdxd.kernels.chance import chance_bound
from fdxd.kernels.innovation import POOL, Last, blend, columns_of, compare
from fdxd.kernels.kalman import Evidence, Rows, weigh
from fdxd.kernels.lanes import WIDTH
from fdxd.kernels.phases import Rotation, correlate, no_rotation, phase_ramps
from fdxd.kernels.pools import Correlations, correlated_share, excess, pool_sums, usual_steps
from fdxd.kernels.rows import PAIRS
from fdxd.kernels.smoothing import WINDOW, Due, Mean, Solved, new_scratch, renew
from fdxd.model.checks import MAX_VARIANCE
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
        return Last(np.full((*shape, WIDTH), np.nan, np.float32), *np.full((2, *shape), np.nan))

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


def test_phase_ramps(case):
    phases_rad, slopes_rad = case.rng.normal(size=(2, case.lines))
    expected = twin_comparison.phase_ramps(phases_rad, slopes_rad, case.tone)
    assert_allclose(phase_ramps(phases_rad, slopes_rad, case.tone), expected, atol=1e-6)


@both_ways
def test_correlate(case, is_downstream):
    estimate, known = case.matrices(case.tones), case.matrices(case.channel_tones)
    rows = np.arange(0, case.tones, 2)
    weight = case.positive()[rows]
    expected = twin_comparison.correlate(estimate[rows], known[case.at[rows]], weight, is_downstream)
    assert_allclose(
        correlate(estimate, rows, known, case.at[rows], weight, is_downstream), expected, atol=1e-4
    )


@both_ways
def test_compare(case, is_downstream):
    solved = case.matrices(case.channel_tones)
    before = case.matrices(case.tones)
    rotation = case.rotation(is_downstream)
    last = case.nothing_remembered()
    first = case.compared(before, rotation, last, solved)
    assert np.isnan(first.step).all()
    assert not first.is_copy.any()

    last.gain[case.at], last.checksum[case.at] = first.gain, first.checksum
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


def test_pool_sums(case):
    for by_row in case.positive(), case.flags(0.5):
        assert_allclose(pool_sums(by_row), twin_verdict.pool_sums(by_row))


@pytest.mark.parametrize("entries", [1, 8])
def test_excess(case, entries):
    of_receiver = np.resize([1.6, 1, 1.2], case.lines)
    of_pool = twin_verdict.on_tones(np.where(case.flags(0.1, case.pools), 4, 1), case.tones)
    of_tone = np.where(case.flags(0.03), 50, 1)
    expected = case.positive()
    power = expected * of_receiver * of_pool * of_tone * case.rng.gamma(entries, 1 / entries, case.rows)
    correlation = 0.2 * complex_normal(case.rng, *case.pools)
    found = excess(power, expected, correlation, entries)
    for name, values in vars(twin_verdict.excess(power, expected, correlation, entries)).items():
        assert_allclose(getattr(found, name), values, err_msg=name)


def correlations(case):
    count = case.rng.integers(0, POOL, case.pools).astype(float)
    coefficient = case.rng.random(case.pools) ** 2 * np.exp(0.5j * case.rng.normal(size=case.pools))
    return Correlations(
        sums=count * coefficient,
        coefficients=count,
        usual=np.resize([0, 0.2 + 0.1j, -0.3, 0.7], case.lines) * np.ones(case.pools),
        allowed=0.1 * case.positive(case.pools),
        entries=4 * case.positive(case.pools),
    )


def test_correlated_share(case):
    given = correlations(case)
    assert_allclose(correlated_share(given), twin_verdict.correlated_share(*given))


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


def rows_and_evidence(case):
    scattered = np.where(case.flags(0.1), np.inf, 10 ** case.rng.uniform(-2, 0, case.rows))
    old = Rows(
        scattered=scattered,
        repeated=case.positive(),
        variance=scattered * 1.5,
        doubt=case.positive(),
        is_raw=case.flags(0.5),
        gain=case.positive(),
        stated=case.positive(),
    )
    new = Evidence(
        gain=case.positive(),
        stated=case.positive(),
        usual_noise=case.positive(),
        noise=2 * case.positive(),
        repeating=case.rng.random(case.pools),
        change=case.positive() * case.flags(0.2),
        doubt=case.positive(),
        blame=case.positive() * case.flags(0.2),
        is_old=case.flags(0.2),
        is_exact=case.flags(0.1),
        may_hide_a_step=case.flags(0.1),
        is_afresh=case.flags(0.1, case.tones),
    )
    return old, new


@pytest.mark.parametrize(("most", "emphasis"), [(2, 1.0), (32, 16.0)])
def test_weigh(case, most, emphasis):
    old, new = rows_and_evidence(case)
    weighed = weigh(old, new, most, emphasis)
    expected = twin_kalman.weigh(old, new, most, emphasis)
    assert_allclose(weighed.kalman_gain, expected.kalman_gain)
    assert_array_equal(weighed.has_jumped, expected.has_jumped)
    for name, values in weighed.rows._asdict().items():
        assert_allclose(values, expected.rows[name], err_msg=name)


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
    return SimpleNamespace(
        h=(true + deviation[:, :, None] * case.matrices(case.tones)).astype(np.complex64),
        variance=np.where(is_known[:, None], variance, np.inf),
        doubt=case.rng.choice([0, 1e-3, np.inf], case.rows),
        is_raw=case.flags(0.1),
        restated=case.positive(),
        tone=case.tone,
        tone_step=np.where(is_in_gap, 0, tone_step),
    )


def solved_before(case, mean):
    """Every other receiver has fallen far behind the mean."""
    is_behind = np.arange(case.lines) % 2 == 0
    return SimpleNamespace(
        h=mean.h + is_behind[:, None].astype(np.float32),
        error=np.full(case.rows, 0.01),
        variance=np.full(case.rows, 0.01),
        blame=case.positive(),
        made_from=case.positive(),
        is_renewed=np.zeros(case.tones, bool),
        is_bad=np.zeros(case.tones, bool),
    )


def for_the_kernel(kind, arrays):
    """The arrays are shared, so the kernel writes to them."""
    return kind(arrays.h.view(np.float32), *(getattr(arrays, name) for name in kind._fields[1:]))


@pytest.mark.parametrize(
    ("smooths", "tone_step", "is_downstream"), [(False, 2, True), (True, 1, False), (True, 3, True)]
)
def test_renew(case, smooths, tone_step, is_downstream):
    mean = noisy_mean(case, tone_step)
    solved = solved_before(case, mean)
    expected = deepcopy(solved)
    due = np.resize(np.int8([Due.RENEWAL, Due.AUDIT, Due.AUDIT, Due.NOTHING, Due.RENEWAL]), windows_of(case))
    twin_fit.renew(due, mean, case.active, is_downstream, smooths, expected)
    how = columns_of(case.active), is_downstream, smooths, new_scratch(case.lines, tone_step)
    renew(due, for_the_kernel(Mean, mean), *how, for_the_kernel(Solved, solved))

    distance = np.mean(abs(solved.h - expected.h) ** 2, axis=2)
    assert (distance < 1e-4 * expected.variance).all()
    for name in "variance", "blame", "made_from", "is_renewed", "is_bad":
        assert_allclose(getattr(solved, name), getattr(expected, name), rtol=1e-3, err_msg=name)
    is_renewed = expected.variance != 0.01
    error = np.minimum(solved.variance * mean.restated, MAX_VARIANCE)
    assert_allclose(solved.error, np.where(is_renewed, error, 0.01))


def windows_of(case):
    return -(-case.tones // WINDOW), case.lines


def fitting_arguments(case):
    """For each wrapper, give arguments that it takes."""
    estimate, known = case.matrices(case.tones), case.matrices(case.channel_tones)
    rotation, columns, last = case.rotation(True), columns_of(case.active), case.nothing_remembered()
    mean = noisy_mean(case, 1)
    renewed = for_the_kernel(Solved, solved_before(case, mean))
    due = np.full(windows_of(case), Due.RENEWAL, np.int8)
    return {
        phase_ramps: (np.zeros(case.lines), np.zeros(case.lines), case.tone),
        correlate: (estimate, np.arange(case.tones), known, case.at, case.positive(), True),
        compare: (estimate, case.at, np.ones(case.tones, bool), rotation, columns, last, known),
        blend: (estimate, case.at, rotation, columns, case.positive(), last, known),
        excess: (case.positive(), case.positive(), np.zeros(case.pools, complex), 8),
        correlated_share: (correlations(case),),
        usual_steps: (case.comparison(), case.positive(), case.positive(), case.positive(), 8),
        weigh: (*rows_and_evidence(case), 32, 1.0),
        renew: (due, for_the_kernel(Mean, mean), columns, True, True, new_scratch(case.lines, 1), renewed),
    }


# The place of an argument, and those of its fields that must fit too.
MUST_FIT = {
    phase_ramps: {0: (), 1: ()},
    correlate: {0: (), 1: (), 2: (), 3: (), 4: ()},
    compare: {0: (), 1: (), 2: (), 3: ("factors",), 4: ("is_active",), 5: Last._fields, 6: ()},
    blend: {0: (), 1: (), 2: ("factors",), 3: ("is_active",), 4: (), 5: Last._fields, 6: ()},
    excess: {0: (), 1: (), 2: ()},
    correlated_share: {0: Correlations._fields},
    usual_steps: {0: ("step",), 1: (), 2: (), 3: ()},
    weigh: {0: Rows._fields, 1: Evidence._fields},
    renew: {0: (), 1: Mean._fields, 2: ("is_active",), 6: Solved._fields},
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


@pytest.mark.parametrize("wrapper", [compare, blend], ids=lambda wrapper: wrapper.__name__)
@pytest.mark.parametrize("shift", [-6, 6])
def test_a_wrapper_refuses_positions_outside_the_channel(wrapper, shift):
    estimate, at, *others = fitting_arguments(Case(99, 9))[wrapper]
    with pytest.raises(ValueError, match="does not fit"):
        wrapper(estimate, at + shift, *others)


@pytest.mark.parametrize(("lines", "most_tone_step"), [(8, 1), (9, 0)])
def test_renew_refuses_working_memory_that_is_too_small(lines, most_tone_step):
    *others, _, solved = fitting_arguments(Case(99, 9))[renew]
    with pytest.raises(ValueError, match="do not fit"):
        renew(*others, new_scratch(lines, most_tone_step), solved)
