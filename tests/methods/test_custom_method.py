"""A reader's own analysis, beside the built-in ones that it imitates."""

import doctest
import pickle

import numpy as np
import pytest

import qilib

MODEL = qilib.Lorenz96(12)
X = MODEL.initial_state()


def optimal_interpolation(evidence):
    H, x = evidence.operator @ np.eye(12), evidence.ensemble[0]
    spread = 0.4 * H @ H.T + np.diag(evidence.error**2)
    return x + 0.4 * H.T @ np.linalg.solve(spread, evidence.observations - evidence.observe(x))


def replace(evidence):
    evidence.ensemble[:, evidence.sites] = evidence.observations
    return evidence.ensemble


def square_root_filter(evidence):
    x = evidence.ensemble
    departures, seen = 1.05 * (x - x.mean(0)), evidence.observe(x) / evidence.error
    mean, seen = seen.mean(0), 1.05 * (seen - seen.mean(0))
    values, vectors = np.linalg.eigh(seen @ seen.T + (len(x) - 1) * np.eye(len(x)))
    shift = vectors / values @ vectors.T @ seen @ (evidence.observations / evidence.error - mean)
    return x.mean(0) + (shift + vectors * np.sqrt((len(x) - 1) / values) @ vectors.T) @ departures


def test_it_equals_3dvar_with_gaps_and_after_a_pickle():
    network = qilib.Network(range(0, 12, 2), np.linspace(0.5, 1, 6))
    values = network.observe(MODEL, MODEL.trajectory(X, 8)[1:])
    values[2], values[4, :3] = np.nan, np.nan
    cycle = qilib.Assimilation(MODEL, network, qilib.CustomMethod(optimal_interpolation), X + 1)
    found = [*cycle.run(values[:3]), *pickle.loads(pickle.dumps(cycle)).run(values[3:])]
    expected = qilib.assimilate(MODEL, network, qilib.ThreeDVar(0.4), X + 1, values)
    np.testing.assert_allclose(found, expected)


def test_it_takes_a_targeted_observation_and_leaves_the_background_alone():
    network = qilib.Network(range(6), 0.2, candidates=range(6, 12))
    ours, theirs = (
        qilib.twin_experiment(MODEL, network, method, 20, strategy=qilib.strategies.analysis_error)
        for method in (qilib.CustomMethod(replace), qilib.Replacement())
    )
    assert ours.identical(theirs)


def test_a_square_root_filter_does_about_as_well_as_the_enkf():
    method = qilib.CustomMethod(square_root_filter, members=28)
    run = qilib.twin_experiment(qilib.Lorenz96(), qilib.Network(), method, 1500)
    assert 0.17 < run["analysis_rmse"][200:].mean() < 0.25


@pytest.mark.parametrize(
    "analyse, message",
    [
        (lambda evidence: evidence.observations[:3], r"must return shape \(1, 12\)"),
        (lambda evidence: np.nan * evidence.ensemble, "what analyse returns must be finite"),
        (lambda evidence: None, "what analyse returns"),
        (0.3, "analyse must be a function"),
    ],
)
def test_a_wrong_analysis_is_named(analyse, message):
    with pytest.raises(ValueError, match=message):
        qilib.assimilate(MODEL, qilib.Network(), qilib.CustomMethod(analyse), X, [X])


def test_the_documented_example_nudges_its_sites_and_refuses_a_network_without_any():
    scope, model = {"qilib": qilib}, qilib.Lorenz63()
    for example in doctest.DocTestParser().get_examples(qilib.CustomMethod.__doc__):
        exec(example.source, scope)
    given = scope["method"], np.zeros(3), [1.0]
    np.testing.assert_allclose(qilib.analyse(model, qilib.Network([1]), *given), [0, 0.3, 0])
    with pytest.raises(ValueError, match="sites"):
        qilib.analyse(model, qilib.Network(operator=np.eye(3)[:1]), *given)
