import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qilib
from qilib import Observations
from qilib.experiments.kalnay2000 import tuned_lbfgs

ROTATION = np.array([[0, 1, 0], [-1, 0, 2], [0, -2, 0.3]])
LINEAR = qilib.CustomModel(lambda x: ROTATION @ x, lambda x: -0.2 * x, 3, 0.02)
BOTH = [qilib.inverse_3dvar, qilib.four_dvar]


def twin(model, steps, factor, seed=0):
    truth = model.initial_state(seed)
    return model, factor * truth, model.forecast(truth, steps), steps


def test_burgers_converges_in_four_iterations_ahead_of_a_tuned_lbfgs():
    problem = twin(qilib.Burgers(), 71, 1.5)
    result, baseline = qilib.inverse_3dvar(*problem, iterations=4), tuned_lbfgs(*problem, 1e-12)
    assert result.cost[4] <= 1e-12 * result.cost[0]
    assert result.adjoint_runs == 0
    assert list(result.integrations) == [1, 3, 5, 7, 9]
    assert baseline.cost[-1] <= 1e-12 * baseline.cost[0]
    assert 9 < baseline.integrations[-1] <= 22


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32))
@example(seed=286718402)  # conjugate gradients are slow on this one
def test_on_a_linear_model_both_give_the_kalman_analysis(seed):
    random = np.random.default_rng(seed)
    background, y = random.standard_normal(3), random.standard_normal(2)
    root, H = np.eye(3) + 0.2 * random.standard_normal((3, 3)), random.standard_normal((2, 3))
    L = LINEAR.forecast(np.eye(3), 10).T
    B, R = root @ root.T, np.diag([0.25, 4.0])
    P = L @ B @ L.T
    expected = L @ background + P @ H.T @ np.linalg.solve(H @ P @ H.T + R, y - H @ L @ background)
    problem = (LINEAR, np.ones(3), Observations(y, operator=H, error=[0.5, 2.0]), 10)
    inverse = qilib.inverse_3dvar(
        *problem, 1, "exact", background=background, background_covariance=P
    )
    np.testing.assert_allclose(L @ inverse.state, expected, atol=1e-6)
    for method in ("lbfgs", "cg"):
        adjoint = qilib.four_dvar(
            *problem, 200, method, background=background, background_covariance=B
        )
        np.testing.assert_allclose(L @ adjoint.state, expected, atol=1e-6)
        assert adjoint.cost[-1] == pytest.approx(inverse.cost[-1], rel=1e-6)


@pytest.mark.parametrize("backward", ["tangent", "nonlinear"])
def test_several_times_give_the_weighted_mean_of_their_solutions(backward):
    starts = np.random.default_rng(0).standard_normal((3, 3))
    observed = [
        Observations(LINEAR.forecast(x, k), k) for k, x in zip((0, 4, 9), starts, strict=True)
    ]
    options = {"time_weights": [1, 2, 5], "backward": backward, "safeguard": False}
    result = qilib.inverse_3dvar(LINEAR, np.ones(3), observed[::-1], 10, 1, "exact", **options)
    np.testing.assert_allclose(result.state, np.average(starts, 0, [1, 2, 5]), atol=1e-7)


def test_two_sets_at_one_time_are_combined_by_their_errors():
    observed = [Observations([1, 1, 1], 0, error=1), Observations([6], 0, sites=[2], error=0.5)]
    for method in BOTH:
        np.testing.assert_allclose(method(LINEAR, np.zeros(3), observed, 1, 10).state, [1, 1, 5])


def test_the_safeguard_rescues_a_step_that_overshoots():
    problem = twin(qilib.Lorenz63(), 50, 1.1)
    with pytest.raises(qilib.BlowUpError, match="safeguard=True"):
        qilib.inverse_3dvar(*problem, 20, "exact", safeguard=False)
    result = qilib.inverse_3dvar(*problem, 20, "exact")
    assert (np.diff(result.cost) <= 0).all()
    assert result.cost[-1] < 1e-14 * result.cost[0]


@pytest.mark.parametrize("method", BOTH)
def test_reported_integrations_are_the_runs_that_were_made(method, monkeypatch):
    problem, runs = twin(qilib.Lorenz63(), 50, 1.1), []
    for owner, name in [
        (qilib.Model, "_run"),
        (qilib.Propagator, "transpose_sum"),
        (qilib.Propagator, "quasi_inverse_sum"),
    ]:
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original: runs.append(f) or f(*a))
    result = method(*problem, 12, background_covariance=100.0)
    assert result.integrations[-1] == len(runs)


@pytest.mark.parametrize("method", BOTH)
def test_a_perfect_first_guess_stays(method):
    problem = twin(qilib.Lorenz63(), 10, 1.0)
    result = method(*problem, 3)
    assert result.stalled
    assert list(result.cost) == [0, 0, 0, 0]
    np.testing.assert_array_equal(result.state, problem[1])


def test_4dvar_does_not_depend_on_units():
    costs = [
        qilib.four_dvar(LINEAR, unit * np.ones(3), np.zeros(3), 30, 3).cost for unit in (1, 1e-9)
    ]
    np.testing.assert_allclose(costs[0] / costs[0][0], costs[1] / costs[1][0], rtol=1e-6)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first_guess": np.ones(4)}, "first_guess must have shape"),
        ({"observed": [1, np.inf, 1]}, "observed must be finite"),
        ({"observed": []}, "observed must have shape"),
        ({"observed": [Observations([1, 1, 1]), 2]}, "nothing but"),
        ({"observed": Observations([1, 1, 1], 11)}, "step must be from 0 to 10"),
        ({"observed": Observations([1], sites=[3])}, "sites must be from 0 to 2"),
        ({"observed": Observations([1], sites=[0, 1])}, "values must have shape"),
        ({"observed": Observations([1], operator=np.ones((1, 2)))}, "operator must have shape"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"iterations": 0}, "iterations must be at least 1"),
        ({"tolerance": -1}, "tolerance must be positive"),
        ({"background_covariance": 0}, "background_covariance must be positive"),
        ({"background_covariance": np.ones(2)}, "background_covariance must be a number or"),
        ({"background": np.ones(3)}, "background_covariance must be given"),
    ],
)
def test_bad_input_is_named(method, change, message):
    with pytest.raises(ValueError, match=message):
        method(LINEAR, **{"first_guess": np.ones(3), "observed": np.zeros(3), "steps": 10} | change)


def test_gaps_need_a_background_and_errors_must_be_positive():
    with pytest.raises(ValueError, match="background_covariance must be given unless"):
        qilib.inverse_3dvar(LINEAR, np.ones(3), Observations([1], sites=[0]), 10)
    with pytest.raises(ValueError, match="error must be positive"):
        Observations([1.0], error=0)
