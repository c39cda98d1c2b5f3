"""One analysis, its adjoint, and the impact of each observation."""

import numpy as np
import pytest

import qilib

RING, NETWORK = qilib.Lorenz96(), qilib.Network(error=0.3)
GLOBE = qilib.Atmosphere(10, 4)
RANDOM = np.random.default_rng(0)
ENSEMBLE = RING.initial_state() + 0.3 * RANDOM.standard_normal((8, 40))
GAPPY = np.where(np.arange(40) % 7, ENSEMBLE[0] + 0.3 * RANDOM.standard_normal(40), np.nan)
METHODS = [qilib.ThreeDVar(0.1), qilib.EnKF(8), qilib.LETKF(8, 3, relaxation=0.5)]


def check_gain(model, network, method, background, y, tolerance):
    K = qilib.analysis_gain(model, network, method, background, y)
    after, before = qilib.analyse(model, network, method, background, y), background
    exact = background if network.operator is None else (network.operator @ background.T).T
    d, increment = np.nan_to_num(y - exact.mean(axis=0)), (after - before).mean(axis=0)
    assert model.energy(K @ d - increment) < tolerance**2 * model.energy(increment)
    g = model.norm.apply(increment)
    assert (K.T @ g) @ d == pytest.approx(g @ (K @ d), rel=tolerance)
    assert not (K.T @ g)[np.isnan(y)].any()
    np.testing.assert_allclose((K @ np.column_stack([d, d]))[:, 1], K @ d)


@pytest.mark.parametrize("method", METHODS)
def test_the_gain_makes_the_increment_and_has_a_true_transpose(method):
    check_gain(RING, NETWORK, method, ENSEMBLE[: method.members], GAPPY, 1e-8)


@pytest.mark.parametrize("local", [False, True])
def test_so_it_does_on_the_globe(local):
    network, B = qilib.Stations.scattered(GLOBE, 30).network(), qilib.balanced_covariance(GLOBE)
    method = qilib.LETKF(5, 2000, depth=0.3) if local else qilib.ThreeDVar(B, tolerance=1e-8)
    states = GLOBE.trajectory(GLOBE.initial_state(spin_up=20), 20, 4)
    y = network.observe(GLOBE, states[-1])
    y[::5] = np.nan
    check_gain(GLOBE, network, method, states[: method.members], y, 1e-6)


@pytest.mark.parametrize("by", ["adjoint", "ensemble"])
def test_in_a_linear_model_the_impacts_add_up_exactly(by):
    M = np.eye(40) + 0.2 * np.random.default_rng(1).standard_normal((40, 40))
    model = qilib.StepModel(lambda x: M @ x, 40, 1.0, transpose="jacobian")
    case, norm = (model, NETWORK, qilib.LETKF(8), ENSEMBLE, GAPPY), qilib.Norm(np.arange(40.0))
    impacts = qilib.observation_impact(*case, {2: np.ones(40)}, norm=norm, by=by)
    starts = [qilib.analyse(*case).mean(axis=0), ENSEMBLE.mean(axis=0)]
    after, before = norm.squared(model.forecast(starts, 2) - 1)
    assert impacts.sum() == pytest.approx(after - before)
    assert not impacts[::7].any() and impacts[1]


@pytest.fixture(scope="module")
def biased():
    """Return a cycle in which site 11 reads too high by twice its error."""
    truth, method = RING.trajectory(RING.initial_state(), 160), qilib.LETKF(12, 4, 1.05)
    y = NETWORK.observe(RING, truth[1:]) + 0.6 * (np.arange(40) == 11)
    start = truth[0] + 0.3 * np.random.default_rng(2).standard_normal((12, 40))
    keep = ["background_ensemble", "background", "analysis", "observations"]
    return method, truth[1:], qilib.Assimilation(RING, NETWORK, method, start).history(y, keep)


@pytest.mark.parametrize(("by", "tolerance"), [("adjoint", 0.05), ("ensemble", 0.2)])
def test_a_biased_station_stands_out_and_the_sum_is_near_the_true_change(biased, by, tolerance):
    (method, truth, run), impacts, changes = biased, [], []
    for n in range(30, 158):
        now = run.sel(cycle=n)
        case = RING, NETWORK, method, now["background_ensemble"], now["observations"]
        impacts.append(qilib.observation_impact(*case, {2: truth[n + 2]}, by=by))
        ends = RING.forecast([now["analysis"], now["background"]], 2)
        changes.append(-np.diff(RING.energy(ends - truth[n + 2]))[0])
    mean = np.mean(impacts, axis=0)
    assert mean.argmax() == 11 and mean[11] > 3 * np.delete(mean, 11).std()
    assert mean.sum() == pytest.approx(np.mean(changes), rel=tolerance)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (qilib.Replacement(), {}, "to have a gain"),
        (qilib.EnKF(8, surprise=3), {}, "not linear"),
        (qilib.ThreeDVar(1.0), {"by": "ensemble"}, "needs an EnKF or an LETKF"),
        (qilib.ThreeDVar(1.0), {"verifying": {}}, "one lead time"),
        (qilib.ThreeDVar(1.0), {"observations": GAPPY[1:]}, r"observations must have shape \(40,"),
        (qilib.EnKF(9), {}, "background must have shape"),
    ],
)
def test_bad_input_is_named(method, options, message):
    given = {"observations": GAPPY, "verifying": {1: ENSEMBLE[0]}} | options
    with pytest.raises(ValueError, match=message):
        qilib.observation_impact(RING, NETWORK, method, ENSEMBLE[: method.members], **given)
