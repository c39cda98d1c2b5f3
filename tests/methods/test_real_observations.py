"""Observations as they really come: with gaps, in parts, and through any operator."""

import pickle
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import qilib
from qilib.methods.cycling import filters

MODEL = qilib.Lorenz96(n=12)
X = MODEL.initial_state()
ERRORS = np.linspace(0.5, 1, 12)
NETWORK = qilib.Network(error=ERRORS)
VALUES = NETWORK.observe(MODEL, MODEL.trajectory(X, 12)[1:])
B = 0.3 * 0.5 ** np.abs(np.arange(12) - np.arange(12)[:, None])
METHODS = {
    "replacement": qilib.Replacement(),
    "3D-Var": qilib.ThreeDVar(B, tolerance=1e-12),
    "EnKF": qilib.EnKF(30, 1.1, surprise=2),
    "small EnKF": qilib.EnKF(4, 1.1),
    "default LETKF": qilib.LETKF(8),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def start(method):
    return X + np.random.default_rng(1).standard_normal((method.members, 12))


@every_method
@pytest.mark.parametrize("largest_gain", [0, 10**6])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(kept=st.sets(st.integers(0, 11), min_size=1).map(sorted))
def test_gaps_equal_a_smaller_and_slower_network(method, largest_gain, kept):
    gappy = np.full_like(VALUES, np.nan)
    gappy[1::2, kept] = VALUES[1::2, kept]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filters, "LARGEST_GAIN", largest_gain)
        found = qilib.assimilate(MODEL, NETWORK, method, start(method), gappy)
    smaller = qilib.Network(kept, ERRORS[kept], every=2)
    expected = qilib.assimilate(MODEL, smaller, method, start(method), VALUES[1::2, kept])
    np.testing.assert_allclose(found[1::2], expected, atol=1e-8)


def test_a_missing_value_is_skipped_however_it_is_marked(tmp_path):
    gappy = VALUES.copy()
    gappy[2, 3] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(gappy, nan=-999), -999)
    path, problem = tmp_path / "y.nc", (MODEL, NETWORK, METHODS["3D-Var"], X)
    xr.Dataset({"y": (("t", "s"), gappy)}).to_netcdf(path, encoding={"y": {"_FillValue": -999.0}})
    undecoded, expected = (
        xr.load_dataset(path, mask_and_scale=False).y,
        qilib.assimilate(*problem, gappy),
    )
    with netCDF4.Dataset(path) as file:
        for form in (
            masked,
            list(masked),
            [list(row) for row in masked],
            file["y"],
            undecoded,
            xr.DataArray(masked.data, attrs={"valid_range": [-50.0, 50.0]}),
            xr.DataArray(masked.data, attrs={"valid_min": -50}),
            undecoded.copy(data=masked).drop_attrs().chunk(),
            pd.DataFrame(gappy).astype("Float64"),
        ):
            np.testing.assert_array_equal(qilib.assimilate(*problem, form), expected)
            with pytest.raises(ValueError, match="NaN, infinite or masked"):
                MODEL.forecast(form, 1)
    with pytest.raises(ValueError, match="finite, or NaN"):
        qilib.assimilate(*problem, np.inf * VALUES)


@every_method
def test_a_cycle_continues_to_the_bit_after_pickling(method):
    values = np.where(np.arange(12)[:, None] == 4, np.nan, VALUES)
    cycle = qilib.Assimilation(MODEL, NETWORK, method, start(method), seed=3)
    first = cycle.run(values[:5])
    later = pickle.loads(pickle.dumps(cycle))
    whole = qilib.assimilate(MODEL, NETWORK, method, start(method), values, seed=3)
    np.testing.assert_array_equal(np.vstack([first, later.run(values[5:])]), whole)
    np.testing.assert_allclose(later.ensemble.mean(axis=0), whole[-1])


NOT_LINEAR = {
    "square": np.square,
    "offset": lambda x: x + 273.15,
    "logarithm": np.log,
    "saturating": lambda x: np.minimum(x, 50),
    "speed": np.abs,
}


@pytest.mark.parametrize("h", NOT_LINEAR.values(), ids=NOT_LINEAR)
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_enkf_applies_any_operator_and_the_others_refuse_it(h, wrapped):
    still = qilib.StepModel(np.copy, 2, 1.0)
    operator = LinearOperator((2, 2), h, h, dtype=float) if wrapped else h
    network = qilib.Network(error=1e-3, operator=operator)
    members = 5 + 0.05 * np.random.default_rng(0).standard_normal((200, 2))
    y = h(np.array([[5.1, np.nan]]))
    analysis = qilib.assimilate(still, network, qilib.EnKF(200), members, y)[0]
    np.testing.assert_allclose(analysis, [5.1, 5.0], atol=0.02)
    seen = qilib.Observations([1, 1], operator=operator)
    for call in (
        lambda: qilib.assimilate(still, network, qilib.ThreeDVar(1.0), members[0], y),
        lambda: qilib.four_dvar(still, members[0], seen, 1),
        lambda: qilib.inverse_3dvar(still, members[0], seen, 1, background_covariance=1.0),
    ):
        with pytest.raises(ValueError, match="operator must be linear"):
            call()


def test_a_function_and_its_matrix_give_the_same_filter():
    runs = [
        qilib.twin_experiment(MODEL, qilib.Network(operator=H), qilib.EnKF(20), 10)
        for H in (B[:5], lambda x: B[:5] @ x)
    ]
    xr.testing.assert_allclose(*runs)


@pytest.mark.parametrize(("back", "message"), [(None, "rmatvec"), (np.cumsum, "not its transpose")])
def test_a_missing_or_wrong_transpose_is_refused_only_where_it_is_used(back, message):
    network = qilib.Network(operator=LinearOperator((12, 12), np.cumsum, back, dtype=float))
    assert qilib.twin_experiment(MODEL, network, qilib.EnKF(), 2).analysis_rmse.max() < 1
    with pytest.raises(ValueError, match=message):
        qilib.twin_experiment(MODEL, network, qilib.ThreeDVar(1.0), 2)


@pytest.mark.parametrize("spread", [0, 1e-9])
def test_an_ensemble_without_spread_is_refused_unless_noise_will_give_it_some(spread):
    members = X + spread * start(qilib.EnKF(20))
    with pytest.raises(ValueError, match="no spread"):
        qilib.assimilate(MODEL, NETWORK, qilib.EnKF(20, 1.05), members, VALUES[:1])
    for once in (qilib.analyse, qilib.analysis_gain):
        with pytest.raises(ValueError, match="no spread"):
            once(MODEL, NETWORK, qilib.LETKF(20, 2), members, VALUES[0])
    qilib.assimilate(MODEL, NETWORK, qilib.EnKF(20, noise=0.1), members, VALUES[:1])


def test_a_filter_that_has_lost_only_what_it_does_not_observe_warns():
    def step(x, drift):  # the second variable is never seen, and only nature's drifts
        return np.array([0.9 * x[0], x[1] + drift])

    def run(drift):
        model, nature = (qilib.StepModel(lambda x, d=d: step(x, d), 2, 1) for d in (0, drift))
        method = qilib.EnKF(30, noise=0.05)
        qilib.twin_experiment(
            model, qilib.Network([0]), method, 200, nature=nature, nature_start=[0, 0]
        )

    with warnings.catch_warnings(action="error"):
        run(0)
    with pytest.warns(qilib.FilterDivergenceWarning, match="its errors are far beyond"):
        run(0.1)


def test_without_the_truth_one_lost_site_among_many_warns():
    model = qilib.StepModel(lambda x: 0 * x, 100, 1)
    values = np.random.default_rng(0).standard_normal((100, 100))
    problem = (model, qilib.Network(check=False), qilib.EnKF(20, noise=0.1), values[:20])
    qilib.assimilate(*problem, values)
    values[:, 7] += 10
    with pytest.warns(qilib.FilterDivergenceWarning, match="a part of it"):
        qilib.assimilate(*problem, values)


@every_method
@pytest.mark.parametrize("stop", [KeyboardInterrupt, MemoryError])
@pytest.mark.filterwarnings("ignore::qilib.FilterDivergenceWarning")
def test_an_interrupted_call_can_be_made_again(method, stop):
    calls = iter(range(10**6))

    def step(x):
        if next(calls) == 6 * method.members:
            raise stop
        return MODEL.forecast(x, 1)

    model = qilib.StepModel(step, 12, MODEL.dt, check=False)
    cycle = qilib.Assimilation(model, NETWORK, method, start(method))
    first = cycle.run(VALUES[:2])
    with pytest.raises(stop):
        cycle.run(VALUES[2:])
    whole = qilib.assimilate(model, NETWORK, method, start(method), VALUES)
    np.testing.assert_array_equal([*first, *cycle.run(VALUES[2:])], whole)
