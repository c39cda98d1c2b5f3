"""The moist atmosphere: its budgets, its climate, and the methods on its dry linear models."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import qilib
from qilib.models.atmosphere import water

MODEL = qilib.MoistAtmosphere(10, 5)
DRY, DAY = MODEL.dry, MODEL.steps(days=1)


@pytest.fixture(scope="module")
def x():
    return MODEL.initial_state()


def test_saturation_is_that_of_the_tables():
    # The vapour pressure over water is 6.11, 12.3 and 23.4 hPa at 0, 10 and 20 °C.
    found = water.saturated(273.15 + np.array([0.0, 10, 20])) / 0.622 * 1000
    np.testing.assert_allclose(found, [6.11, 12.3, 23.4], rtol=0.015)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([0.0, 0.1]))
def test_condensation_and_mixing_conserve_moist_energy(seed, softness):
    c = water.column(qilib.Moisture(softness=softness), MODEL._layout, MODEL.dt)
    random = np.random.default_rng(seed)
    air = random.uniform(200, 300, (5, 9)), random.uniform(-1e-3, 0.03, (5, 9))
    thinness, (warming, wetting) = random.uniform(0.95, 1.3, 9), np.zeros((2, 5, 9))
    water.condense(c, *air, thinness, warming, wetting)
    assert wetting.max() <= 0 < -wetting.min()
    np.testing.assert_allclose(1004 * warming, -2.5e6 * wetting * thinness, atol=1e-15)
    moved = np.zeros((2, 5, 9))
    water.mix(c, *air, 10 * thinness, *moved)
    water.fill_holes(c, air[1], moved[1])
    assert (abs(moved.sum(axis=1)).max(axis=1) < 1e-12 * abs(moved).max(axis=(1, 2))).all()


def test_a_leap_of_condensation_ends_at_the_threshold():
    c = water.column(qilib.Moisture(condensation=99), MODEL._layout, MODEL.dt)
    T, rates = np.full((5, 1), 280.0), np.zeros((2, 5, 1))
    q = 0.92 * water.saturated(T) / c.sigma[:, None]
    water.condense(c, T, q, np.ones(1), *rates)
    full = water.saturated(T + c.span * rates[0]) / c.sigma[:, None]
    np.testing.assert_allclose((q + c.span * rates[1]) / full, 0.9, atol=2e-4)


def test_with_its_physics_off_water_is_conserved_and_the_weather_is_the_dry_models(x):
    end = replace(MODEL, moisture=qilib.Moisture.none()).forecast(x, 2 * DAY)
    before, after = (MODEL._layout.matrix(one)[0, MODEL._layout.water].sum() for one in (x, end))
    assert after == pytest.approx(before, rel=1e-12)
    dry = DRY.forecast(DRY.from_model(MODEL, x), 2 * DAY)
    assert DRY.energy(DRY.from_model(MODEL, end) - dry) < 1e-18


@pytest.mark.parametrize("off", [None, "condensation", "evaporation"])
def test_the_budget_of_water_closes(x, off):
    model = replace(MODEL, moisture=qilib.Moisture(**{off: 0} if off else {}))
    budget = model.water_budget(model.trajectory(x, 5 * DAY)).map(qilib.area_mean)
    rain, evaporation = (budget[name][:-2].mean().item() for name in ("rain", "evaporation"))
    gained = (budget["water"][-1] - budget["water"][0]).item() / 5
    assert gained == pytest.approx(evaporation - rain, abs=0.03 * max(rain, evaporation))
    assert (rain == 0, evaporation == 0) == (off == "condensation", off == "evaporation")


def test_the_climate_has_tropical_rain_storm_tracks_and_jets():
    model = qilib.MoistAtmosphere(precision="single")
    states = model.trajectory(model.initial_state(), model.steps(days=40), model.steps(days=1))
    rain = model.water_budget(states)["rain"].mean("member")
    zonal = rain.mean("longitude")
    assert qilib.area_mean(rain) == pytest.approx(3.0, abs=0.4)
    assert abs(zonal.idxmax()) < 10
    for side in (1, -1):
        dry, stormy = zonal.interp(latitude=[18 * side, 37 * side])
        assert stormy > 1.4 * dry
    wind = model.to_xarray(states)["u"].mean(["member", "longitude"])
    assert 35 < wind.max() < 58 and wind[-1].sel(latitude=slice(-20, 20)).max() < 0


def test_the_linear_models_are_the_dry_ones_along_the_moist_run(x):
    dx = qilib.bred_vectors(MODEL, x, 6, 4, 1e-3).vectors[0]
    assert qilib.adjoint_test(MODEL, x, 12) < 1e-12
    for model, low, high in (
        (replace(MODEL, moisture=qilib.Moisture.none()), 0, 1e-6),
        (MODEL, 1e-3, 1),
    ):
        run = model.linearize(x, 12)
        actual = DRY.from_model(model, model.forecast(x + dx, 12) - run.trajectory[-1])
        assert (
            low < DRY.energy(DRY.from_model(model, run @ dx) - actual) / DRY.energy(actual) < high
        )
        assert not model.to_xarray(run.quasi_inverse() @ dx)["humidity"].any()


def test_every_method_runs_on_it(x):
    dx = qilib.bred_vectors(MODEL, x, 6, 4, 0.5).vectors[0]
    later, dry = MODEL.forecast(x + dx, 6), MODEL.energy_norm(latent=0)
    problem = qilib.Sensitivity(MODEL, x, {6: later}, norm=dry)
    found = [problem.quasi_inverse(), problem.gradient_step(), problem.pseudo_inverse(2)]
    found += [problem.krylov(2)[-1], problem.conjugate_gradients(2, nonlinear=True)[-1]]
    assert all(problem.cost(one.increment) < problem.cost() for one in found)
    assert qilib.initial_error(MODEL, x, later, 6).attrs["remaining"] < 1
    for fit in (qilib.four_dvar, qilib.inverse_3dvar):
        cost = fit(MODEL, x, later, 6, iterations=2).cost
        assert cost[-1] < cost[0]
    assert dry.squared(MODEL.backcast(MODEL.forecast(x, 4), 4) - x) < dry.squared(x - later)
    copy = pickle.loads(pickle.dumps(problem.propagator))
    np.testing.assert_array_equal(copy @ dx, problem.propagator @ dx)


def test_both_filters_follow_it_and_the_ensemble_mends_its_humidity(x):
    network = qilib.Stations.scattered(MODEL, 80).network(0.5, 0.3, 0.3)
    B = qilib.balanced_covariance(MODEL, 1.0)
    for method in (qilib.LETKF(10, 1500, relaxation=0.7), qilib.ThreeDVar(B)):
        keep = ["analysis", "background", "innovations"]
        run = qilib.twin_experiment(MODEL, network, method, 12, keep=keep)
        assert (run["analysis_rmse"] - run["background_rmse"]).mean() < 0
        change = MODEL._layout.matrix((run["analysis"] - run["background"]).values[-1])
        assert change[:, MODEL._layout.water].any() == (method.members > 1)
    estimate = qilib.estimate_covariance(MODEL, network, run["analysis"], run["innovations"], 2)
    assert MODEL._layout.matrix(estimate @ (network.operator.T @ np.ones(80 * 16)))[:, -1].any()


def test_states_go_between_resolutions_and_between_moist_and_dry(x):
    fine = qilib.MoistAtmosphere(15, 5, orography="mountains")
    np.testing.assert_array_equal(MODEL.from_model(fine, fine.from_model(MODEL, x)), x)
    for model, state in (
        (fine, fine.state_from(MODEL, x)),
        (MODEL, MODEL.state_from(DRY, DRY.state_from(MODEL, x))),
    ):
        assert 10 < qilib.area_mean(model.water_budget(state)["water"]) < 40
    assert MODEL.energy(MODEL.from_sigma_levels(MODEL.to_xarray(x)) - x) < 1e-12


def test_humidity_is_read_in_any_usual_form(x, caplog):
    data = MODEL.to_pressure_levels(x, np.arange(50, 1001, 50))
    q, rest = data["humidity"], data.drop_vars("humidity")
    relative = 100 * q * q["pressure"] / 1000 / water.saturated(data["temperature"].values)
    files = [data, rest.assign(q=(1000 * q).drop_attrs(deep=False))]
    files.append(rest.assign(r=relative.drop_attrs(deep=False).assign_attrs(units="%")))
    true = MODEL.water_budget(x)["water"]
    for file in files:
        found = MODEL.water_budget(MODEL.from_xarray(file, initialize=False))["water"]
        assert qilib.rms(found - true) < 0.08 * qilib.rms(true)
    assert "No humidity" not in caplog.text
    MODEL.from_xarray(rest)
    assert "No humidity" in caplog.text


@pytest.mark.parametrize("name", ["era5_tl31_19590102T00.nc", "ncep_climatology.nc"])
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_a_real_analysis_brings_its_water_and_rains(name, caplog):
    if not os.environ.get("QILIB_TEST_DATA"):
        pytest.skip("QILIB_TEST_DATA names no folder of real files")
    data = xr.load_dataset(Path(os.environ["QILIB_TEST_DATA"]) / name)
    data = data.isel(time=0, missing_dims="ignore")
    model = qilib.MoistAtmosphere.for_data(data)
    run = model.trajectory(model.from_xarray(data), model.steps(days=3), model.steps(days=3))
    budget = model.water_budget(run).map(qilib.area_mean)
    assert "No humidity" not in caplog.text
    assert 18 < budget["water"][0] < 30 and 1 < budget["rain"][1] < 6  # the Earth holds 25 mm


@pytest.mark.parametrize(("truncation", "levels"), [(5, 2), (13, 7), (15, 4), (26, 20)])
def test_it_runs_at_any_resolution(truncation, levels):
    model = qilib.MoistAtmosphere(truncation, levels, orography="mountains")
    start = model.initial_state(spin_up=0)
    water = model.water_budget([start, model.forecast(start, 12)])["water"]
    assert qilib.area_mean(water[1]) == pytest.approx(qilib.area_mean(water[0]).item(), rel=0.1)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="mixing must be at least 0"):
        qilib.Moisture(mixing=-1)
    with pytest.raises(ValueError, match="moisture must be"):
        qilib.MoistAtmosphere(moisture=0.9)
