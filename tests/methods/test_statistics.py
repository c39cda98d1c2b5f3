import numpy as np
import pytest
from scipy import signal, stats

import qilib


def test_independent_samples_give_students_interval():
    samples = np.random.default_rng(0).standard_normal(9)
    estimate = qilib.estimate_mean(samples)
    interval = (estimate.mean - estimate.margin, estimate.mean + estimate.margin)
    assert interval == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())


@pytest.mark.parametrize(("length", "least"), [(15, 0.88), (200, 0.92)])
def test_intervals_cover_the_mean_of_correlated_series(length, least):
    noise = np.random.default_rng(0).standard_normal((600, length + 50))
    series = signal.lfilter([1], [1, -0.6], noise)[:, 50:]

    def coverage(**options):
        return np.mean([qilib.estimate_mean(s, **options).above(0) is None for s in series])

    assert least < coverage(consecutive=True) < 0.985
    assert coverage() < 0.75


def test_a_difference_of_independent_means_has_welchs_interval():
    rng = np.random.default_rng(0)
    a, b = rng.normal(1, 1, 400), rng.normal(3, 2, 900)
    difference = qilib.estimate_mean(a).minus(qilib.estimate_mean(b))
    low, high = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    assert difference.mean == pytest.approx((low + high) / 2)
    # Each margin keeps its own t, where Welch pools the degrees of freedom.
    assert difference.margin == pytest.approx((high - low) / 2, rel=2e-3)


def test_comparisons_have_three_answers():
    estimate = qilib.Estimate(1.0, 0.2)
    assert [estimate.above(v) for v in (0.7, 0.9, 1.3)] == [True, None, False]
    assert [estimate.below(v) for v in (0.7, 0.9, 1.3)] == [False, None, True]
    assert [estimate.between(*v) for v in [(0, 2), (0.9, 2), (1.5, 2)]] == [True, None, False]
    assert f"{estimate:+.1f}" == "+1.0 ± 0.2"
