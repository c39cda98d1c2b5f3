import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import qilib
from qilib.methods.cycling import filters

MODEL, NETWORK = qilib.Lorenz96(), qilib.Network(sites=range(40), error=1.0, every=1)
EVERYTHING = ["truth", "background", "analysis", "observations"]


def score(method, cycles=5000):
    return qilib.twin_experiment(MODEL, NETWORK, method, cycles)["analysis_rmse"][200:].mean()


def test_3dvar_scores_the_published_value():
    climate = np.cov(MODEL.trajectory(MODEL.initial_state(1), 20_000).T)
    assert score(qilib.ThreeDVar(0.02 * climate)) == pytest.approx(0.41, abs=0.03)


def test_the_enkf_scores_the_published_value():
    assert score(qilib.EnKF(members=40, inflation=1.06)) == pytest.approx(0.22, abs=0.02)


def test_the_enkf_tends_to_the_kalman_filter_on_a_linear_system():
    A = np.array([[0, 1.0], [-1.0, 0]])
    model = qilib.CustomModel(lambda x: A @ x, lambda x: -0.1 * x, 2, 0.3)
    network, random = qilib.Network([0], error=0.5), np.random.default_rng(0)
    L, y = model.forecast(np.eye(2), 1).T, random.standard_normal((5, 1))
    x, P, kalman = np.zeros(2), np.eye(2), []
    for value in y:
        x, P = L @ x, L @ P @ L.T + 0.2**2 * np.eye(2)
        gain = P[:, 0] / (P[0, 0] + 0.25)
        x, P = x + gain * (value[0] - x[0]), P - np.outer(gain, P[0])
        kalman.append(x)

    def distance(members, seed):
        start = np.random.default_rng(seed + 9).standard_normal((members, 2))
        means = qilib.assimilate(model, network, qilib.EnKF(members, noise=0.2), start, y, seed)
        return np.mean((means - kalman) ** 2)

    few, many = np.mean([distance(20, seed) for seed in range(8)]), distance(2000, 0)
    assert many < 0.04**2
    assert many < few / 10


@pytest.mark.parametrize("members", [5, 60])
def test_the_enkf_mean_is_the_kalman_analysis_of_its_own_covariance(members):
    start = MODEL.initial_state() + np.random.default_rng(0).standard_normal((members, 40))
    network, y = qilib.Network(range(0, 40, 2), error=np.linspace(0.5, 2, 20)), np.ones((1, 20))
    background = MODEL.forecast(start, 1)
    B, mean = np.cov(background.T), background.mean(axis=0)
    expected = mean + B[:, ::2] @ np.linalg.solve(
        B[::2, ::2] + np.diag(network.error**2), y[0] - mean[::2]
    )
    np.testing.assert_allclose(
        qilib.assimilate(MODEL, network, qilib.EnKF(members), start, y)[0], expected
    )


@pytest.mark.parametrize("largest_gain", [0, 10**6])
def test_3dvar_is_its_formula_whether_it_iterates_or_not(monkeypatch, largest_gain):
    monkeypatch.setattr(filters, "LARGEST_GAIN", largest_gain)
    random, x = np.random.default_rng(0), MODEL.initial_state()
    root, H, y = (random.standard_normal(shape) for shape in [(40, 40), (7, 40), (1, 7)])
    B, background = root @ root.T / 40, MODEL.forecast(x, 2)
    expected = background + B @ H.T @ np.linalg.solve(
        H @ B @ H.T + 4 * np.eye(7), y[0] - H @ background
    )
    method = qilib.ThreeDVar(aslinearoperator(B), tolerance=1e-12)
    found = qilib.assimilate(MODEL, qilib.Network(error=2.0, every=2, operator=H), method, x, y)
    np.testing.assert_allclose(found[0], expected)


def test_replacement_copies_observations_of_the_stated_error():
    run = qilib.twin_experiment(
        MODEL, qilib.Network([3, 9], 0.3), qilib.Replacement(), 2000, keep=EVERYTHING
    )
    np.testing.assert_array_equal(run.analysis[:, [3, 9]], run.observations)
    np.testing.assert_array_equal(run.analysis[:, 10:], run.background[:, 10:])
    assert (run.observations.values - run.truth.values[:, [3, 9]]).std() == pytest.approx(
        0.3, rel=0.05
    )
    assert NETWORK.observe(MODEL, np.zeros((500, 40))).std() == pytest.approx(1, rel=0.03)


def test_every_method_and_strategy_meets_the_same_truth_and_noise():
    network = qilib.Network(range(20, 40), 0.2, candidates=range(20))
    a, b = (
        qilib.twin_experiment(MODEL, network, method, 30, 5, strategy=strategy, keep=EVERYTHING)
        for method, strategy in [
            (qilib.Replacement(), None),
            (qilib.EnKF(60), qilib.strategies.random_site),
        ]
    )
    assert a.truth.equals(b.truth) and a.observations.equals(b.observations)
    assert set(qilib.twin_experiment(MODEL, network, qilib.Replacement(), 3)) == {
        "analysis_rmse",
        "background_rmse",
    }


def test_a_filter_that_loses_the_truth_warns_and_one_that_explodes_raises():
    with pytest.warns(qilib.FilterDivergenceWarning, match="lost the truth"):
        qilib.twin_experiment(MODEL, NETWORK, qilib.EnKF(5, inflation=1), 400)
    with pytest.raises(qilib.BlowUpError, match=r"EnKF blew up in cycle \d+.*less inflation"):
        qilib.twin_experiment(MODEL, qilib.Network([0]), qilib.EnKF(inflation=5.0), 100)


@pytest.mark.parametrize("miss", [0.05, 10.0])
def test_the_guard_keeps_a_surprise_at_its_own_site_and_is_otherwise_idle(miss):
    still = qilib.CustomModel(np.zeros_like, np.zeros_like, 2, 1.0)
    # An overconfident ensemble, in which the second site moves five times as far as the first.
    start = np.outer(np.linspace(-0.2, 0.2, 200), [1, 5])

    def analysis(**options):
        method = qilib.EnKF(200, **options)
        return qilib.assimilate(still, qilib.Network([0], 0.01), method, start, [[miss]])[0]

    np.testing.assert_allclose(analysis(), [miss, 5 * miss], rtol=0.02)
    if miss < 1:
        np.testing.assert_array_equal(analysis(surprise=6), analysis())
    else:
        np.testing.assert_allclose(analysis(surprise=6), [miss, 0], atol=0.2)


@pytest.mark.parametrize("sites", [range(5, 9), [8, 7, 6, 5], [5, 5, 6, 8]])
def test_sites_in_any_order_read_the_right_variables(sites):
    x = np.arange(40.0)
    np.testing.assert_allclose(qilib.Network(sites, 1e-12).observe(MODEL, x), sites)


def test_bad_input_is_named():
    def run(network=NETWORK, method=None, cycles=2, **options):
        return qilib.twin_experiment(
            MODEL, network, method or qilib.Replacement(), cycles, **options
        )

    adaptive = qilib.Network([0], candidates=[1, 2])
    for call, message in [
        (lambda: qilib.Network(error=0), "error must be positive"),
        (lambda: qilib.Network(every=0), "every must be at least 1"),
        (lambda: qilib.EnKF(members=1), "members must be at least 2"),
        (lambda: qilib.EnKF(inflation=0), "inflation must be at least 1"),
        (lambda: qilib.EnKF(noise=-1), "noise must be at least 0"),
        (lambda: qilib.EnKF(surprise=0), "surprise must be positive"),
        (
            lambda: run(qilib.Network(operator=np.eye(40)), qilib.EnKF(surprise=6)),
            "must have sites",
        ),
        (lambda: qilib.ThreeDVar([1, -1]), "covariance must not be negative"),
        (lambda: run(method=qilib.ThreeDVar(np.eye(3))), "covariance must have shape"),
        (lambda: run(qilib.Network([40])), "sites must be from 0 to 39"),
        (lambda: run(qilib.Network([])), "sites must be a list"),
        (lambda: run(qilib.Network([0], error=[1, 2])), "error must be a number or"),
        (lambda: run(qilib.Network(operator=np.eye(40))), "not an operator"),
        (lambda: run(method="EnKF"), "method must be"),
        (lambda: run(cycles=0), "cycles must be at least 1"),
        (lambda: run(keep=["members"]), "keep must be one of"),
        (lambda: run(nature=qilib.Lorenz63()), "cannot take the states"),
        (lambda: run(nature=qilib.Lorenz96(dt=0.03)), "dt that divides"),
        (lambda: run(strategy=qilib.strategies.random_site), "must have candidates"),
        (lambda: run(adaptive, strategy=lambda situation: 0), "one of the network's candidates"),
        (
            lambda: run(adaptive, strategy=qilib.strategies.analysis_uncertainty),
            "needs an ensemble",
        ),
        (
            lambda: qilib.assimilate(MODEL, NETWORK, qilib.EnKF(), np.ones(40), np.ones((1, 40))),
            "start must",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
