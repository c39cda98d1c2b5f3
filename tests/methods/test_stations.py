import numpy as np
import pytest

import qilib
from qilib.experiments import klinker, observed

MODEL = qilib.Atmosphere()


def test_stations_on_grid_points_read_the_grid_and_have_an_exact_transpose():
    x = MODEL.initial_state()
    point = MODEL.to_xarray(x).isel(latitude=25, longitude=7)
    stations = qilib.Stations(MODEL, [point.latitude], [point.longitude])
    report = stations.to_xarray(stations @ x).squeeze()
    for name in ("u", "v", "temperature"):
        np.testing.assert_allclose(report[name], point[name])
    assert 1e5 * np.exp(report.log_surface_pressure) == pytest.approx(point.surface_pressure)
    y = np.arange(25.0)
    assert (stations @ x) @ y == pytest.approx(x @ (stations.T @ y), rel=1e-12)


def test_the_network_is_dense_in_the_north_and_has_the_stated_errors():
    stations = qilib.Stations.scattered(MODEL)
    assert (stations.latitude > 20).sum() > 3 * (stations.latitude < -20).sum()
    errors = stations.to_xarray(stations.network().error).mean()
    assert [errors[name] for name in errors] == pytest.approx([2.5, 2.5, 1.2, 1e-3])
    with pytest.raises(ValueError, match="latitude must be from"):
        qilib.Stations(MODEL, [91], [0])


def test_the_covariance_has_the_stated_wind_and_is_geostrophic():
    B, station = (
        qilib.balanced_covariance(MODEL, wind=2.0, degree=8, depth=1.0),
        qilib.Stations(MODEL, [-50], [100]),
    )
    column = B @ (station.T @ np.eye(25)[4])
    assert (station @ column)[4] == pytest.approx(2.0**2 * (1 + 0.35**2), rel=0.05)
    x = MODEL.initial_state(spin_up=0)
    change = MODEL.to_pressure_levels(x + column, 560) - MODEL.to_pressure_levels(x, 560)
    slope = change.height.differentiate("latitude") / np.radians(6.37122e6)
    geostrophic = -9.80616 * slope / (2 * 7.292e-5 * np.sin(np.radians(change.latitude)))
    near = qilib.Region(-70, -30, 70, 130)
    assert qilib.anomaly_correlation(geostrophic, change.u, 0, near) > 0.9
    assert 0.7 < qilib.rms(geostrophic, near) / qilib.rms(change.u, near) < 1.2


def test_the_cycle_is_stable_for_sixty_days_and_analyses_beat_backgrounds():
    run = observed.control(observed.Settings()).isel(cycle=slice(40, None))
    assert run.cycle[-1] == 240
    assert run.analysis_rmse.max() < 1.5 * run.analysis_rmse[:40].mean() < 5
    assert (run.analysis_rmse < run.background_rmse).mean() > 0.9


def test_the_closed_form_of_the_observation_parabola_is_the_fitted_one():
    settings = observed.Settings()
    x, y = observed.state(settings, 10), observed.state(settings, 10, "observations")
    dx, alphas = observed.state(settings, 10, "truth") - x, [-1, 0, 1, 3]
    misfits = [(settings.stations @ (x + a * dx) - y) / settings.network.error for a in alphas]
    a, b, c = np.polyfit(alphas, np.sum(np.square(misfits), axis=1), 2)
    closed = klinker.observation_parabola(settings, 10, dx)
    assert [closed[name] for name in closed] == pytest.approx([c, a + b + c, -b / (2 * a), a**-0.5])


def test_a_filter_that_does_nothing_scores_worst_unless_it_starts_on_the_truth():
    model, x, stations = MODEL, MODEL.initial_state(), qilib.Stations.scattered(MODEL)
    B = qilib.balanced_covariance(model)

    def error(covariance, **options):
        system = model, stations.network(), qilib.ThreeDVar(covariance)
        return qilib.twin_experiment(*system, 12, nature_start=x, **options)["analysis_rmse"][-1]

    assert error(B) < 0.75 * error(1e-14 * B)
    assert error(1e-14 * B, start_error=0.1) < 0.2 * error(B, start_error=0.1)
    with pytest.raises(ValueError, match="start_error"):
        error(B, start_error=-1)


@pytest.mark.parametrize("every", [1, 2])
def test_restarting_at_every_step_or_two_follows_one_long_run(every):
    x = MODEL.initial_state()
    expected = MODEL.forecast(x, 144)
    gaps = np.full((144 // every, 1), np.nan)
    cycled = qilib.assimilate(MODEL, qilib.Network([0], every=every), qilib.Replacement(), x, gaps)
    assert MODEL.energy(cycled[-1] - expected) < 1e-3 * MODEL.energy(x - expected)
    bred = qilib.bred_vectors(MODEL, x, every, 4, 0.1)
    np.testing.assert_allclose(bred.state, cycled[3])


def test_a_blow_up_is_blamed_only_on_what_was_used():
    model, network = qilib.Lorenz96(dt=0.5), qilib.Network(every=20)
    for method in (qilib.ThreeDVar(1.0), qilib.EnKF(2)):
        start = 10 * np.random.default_rng(0).standard_normal((method.members, 40))
        with pytest.raises(qilib.BlowUpError, match="smaller dt") as caught:
            qilib.assimilate(model, network, method, start, np.zeros((1, 40)))
        assert "inflation" not in str(caught.value)
