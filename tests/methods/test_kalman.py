"""The Kalman smoother, against Gaussian conditioning."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import qilib

SITES, ERROR, CYCLES = [0, 2], 0.5, 5
NETWORK = qilib.Network(SITES, ERROR)


def conditioned(matrix, start, covariance, noise, values):
    """Every state's mean given the values, from the joint distribution of the whole history."""
    powers = [np.linalg.matrix_power(matrix, n) for n in range(CYCLES + 1)]
    history = np.block(
        [[powers[abs(k - j)] * (j <= k) for j in range(CYCLES + 1)] for k in range(1, CYCLES + 1)]
    )
    joint = history @ linalg.block_diag(covariance, noise**2 * np.eye(3 * CYCLES)) @ history.T
    prior, present = history[:, :3] @ start, ~np.isnan(values.ravel())
    seen = (3 * np.arange(CYCLES)[:, None] + SITES).ravel()[present]
    spread = joint[np.ix_(seen, seen)] + ERROR**2 * np.eye(seen.size)
    innovations = values.ravel()[present] - prior[seen]
    return (prior + joint[:, seen] @ np.linalg.solve(spread, innovations)).reshape(CYCLES, 3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), noise=st.sampled_from([0, 0.3]), lag=st.integers(0, 6))
def test_each_lag_is_the_mean_given_the_data_so_far(seed, noise, lag):
    random = np.random.default_rng(seed)
    matrix, root = random.standard_normal((2, 3, 3)) / 2
    start, values = random.standard_normal(3), random.standard_normal((CYCLES, 2))
    values[1], values[3, 0] = np.nan, np.nan
    model, covariance = qilib.StepModel(lambda x: matrix @ x, 3, 1.0), root @ root.T + np.eye(3)
    found = qilib.kalman_smoother(model, NETWORK, start, covariance, values, lag=lag, noise=noise)
    for cycle in range(CYCLES):
        for wait in range(lag + 1):
            known = np.where(np.arange(CYCLES)[:, None] <= cycle + wait, values, np.nan)
            expected = conditioned(matrix, start, covariance, noise, known)[cycle]
            np.testing.assert_allclose(found.sel(cycle=cycle, lag=wait), expected, atol=1e-10)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"covariance": np.ones(2)}, "covariance must have shape"),
        ({"covariance": -1.0}, "covariance"),
        ({"observations": np.zeros((4, 3))}, "observations must have shape"),
        ({"lag": -1}, "lag must be"),
        ({"lag": 10**13}, "lag must be smaller"),
        ({"covariance": 1e40}, "too vague"),
        ({"noise": [1, 2]}, "noise must have shape"),
        ({"inflation": 0.5}, "inflation must be"),
        ({"network": qilib.Network(operator=lambda x: x[:2] ** 2)}, "must be linear"),
        ({"model": qilib.Lorenz96(n=2001)}, "at most 2000 variables"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"model": qilib.Lorenz63(), "network": NETWORK, "start": np.ones(3), "covariance": 1.0}
    with pytest.raises(ValueError, match=message):
        qilib.kalman_smoother(**given | {"observations": np.zeros((4, 2))} | change)


@pytest.mark.parametrize("variance", [1e8, 1e12, 1e18])
def test_a_vague_prior_gives_the_least_squares_line(variance):
    model = qilib.StepModel(lambda x: np.array([x[0] + x[1], x[1]]), 2, 1.0)
    time, error = np.arange(1, 31), 1e-4
    y = 2 + 0.5 * time + error * np.random.default_rng(0).standard_normal(30)
    network = qilib.Network([0], error)
    found = qilib.kalman_smoother(model, network, [0, 0], variance, y[:, None], lag=30)
    line = np.polyval(np.polyfit(time, y, 1), time)
    np.testing.assert_allclose(found.sel(lag=30, entry=0), line, atol=0.01 * error, rtol=0)


@pytest.fixture(scope="module")
def ring():
    model = qilib.Lorenz96()
    truth = model.trajectory(model.initial_state(), 400)
    return model, truth[0] + 0.3, qilib.Network().observe(model, truth[1:])


def test_times_with_no_data_are_a_longer_interval(ring):
    model, start, values = ring
    kept = np.arange(80) % 4 == 3
    gaps = np.where(kept[:, None], values[:80], np.nan)
    found = qilib.kalman_smoother(model, qilib.Network(), start, 1.0, gaps, inflation=1.2, lag=4)
    slower = qilib.Network(every=4)
    expected = qilib.kalman_smoother(model, slower, start, 1.0, gaps[kept], inflation=1.2, lag=1)
    np.testing.assert_allclose(found.values[::4, kept], expected, atol=1e-8)


def test_it_warns_when_it_is_lost_or_deaf_and_only_then(ring):
    model, start, values = ring
    with pytest.warns(qilib.FilterDivergenceWarning, match="lost the truth.*inflation$"):
        qilib.kalman_smoother(model, qilib.Network(), start, 1.0, values, inflation=1)
    with pytest.warns(qilib.FilterDivergenceWarning, match="no spread"):
        qilib.kalman_smoother(model, qilib.Network(), start, 0.0, values[:1])
    found = qilib.kalman_smoother(model, qilib.Network(), start, 1.0, values, inflation=1.06)
    assert np.std(found.values[0, -100:] - values[-100:]) < 1.05


def test_by_default_it_inflates_if_it_would_otherwise_be_lost(ring):
    model, start, values = ring
    own, tuned = (
        qilib.kalman_smoother(model, qilib.Network(), start, 1.0, values, inflation=factor)
        for factor in (None, 1.06)
    )
    assert np.std((own - tuned).values[0, -100:]) < 0.2


def test_many_observations_are_one_accurate_one_and_need_no_matrix_between_them():
    given = qilib.Lorenz63(), np.ones(3), 1.0
    tracemalloc.start()
    many = qilib.kalman_smoother(
        given[0], qilib.Network([0] * 10**4), *given[1:], np.ones((2, 10**4))
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    one = qilib.kalman_smoother(given[0], qilib.Network([0], 0.01), *given[1:], np.ones((2, 1)))
    np.testing.assert_allclose(many, one)
    assert peak < 20e6
