"""Reports from awkward places: the poles, the surface, valleys and the stratosphere."""

import numpy as np
import pytest

import qilib

AIR = qilib.Atmosphere(15, 5)
SEA = {"latitude": -30, "longitude": 200}


@pytest.fixture(scope="module")
def x():
    return AIR.initial_state()


@pytest.mark.parametrize("pole", [-90, 90])
def test_a_pole_has_one_temperature_and_one_wind_seen_from_any_meridian(x, pole):
    def read(field, latitude=pole):
        return qilib.Points(AIR, field, latitude, [0, 90, 180], sigma=0.5) @ x

    for field in ("u", "v", "temperature"):
        np.testing.assert_allclose(read(field), read(field, pole * 0.9999), atol=0.02)
    assert np.ptp(read("temperature")) < 0.01 and np.ptp(np.hypot(read("u"), read("v"))) < 0.01
    assert read("u")[0] == pytest.approx(-read("u")[2], abs=0.01)


def test_surface_pressure_needs_no_level(x):
    alone = qilib.Points(AIR, "log_surface_pressure", **SEA)
    mixed = qilib.Points(AIR, ["u", "log_surface_pressure"], **SEA, pressure=[500, np.nan], state=x)
    assert (mixed @ x)[1] == (alone @ x)[0]


@pytest.mark.parametrize(("latitude", "longitude", "height"), [(34, 88, 2000), (-30, 200, 600)])
def test_a_barometer_at_another_height_reads_the_pressure_of_that_height(
    x, latitude, longitude, height
):
    near = {"latitude": latitude, "longitude": longitude}
    at = {
        name: float(axis)
        for name, axis in AIR.to_xarray(x).sel(near, method="nearest").coords.items()
        if name in near
    }
    H = qilib.Points(AIR, ["log_surface_pressure", "temperature"], **at, height=height, state=x)
    for state in (x, AIR.forecast(x, AIR.steps(days=1))):
        logarithm, temperature = H @ state
        there = AIR.to_pressure_levels(state, 1000 * np.exp(logarithm)).sel(at)
        ground = AIR.to_pressure_levels(state, there["surface_pressure"].item() / 100).sel(at)
        rise = there["height"] - ground["height"]
        assert ground["orography"] + rise == pytest.approx(height, abs=2)
        assert there["temperature"] == pytest.approx(temperature, abs=0.1)
    assert (H.T @ [1.0, 2.0]) @ x == pytest.approx([1.0, 2.0] @ (H @ x))


def test_reports_from_beyond_the_models_air_are_left_out_and_the_rest_are_used(x):
    places = [-30, 34, -30], [200, 88, 200]
    H = qilib.Points(AIR, "temperature", *places, pressure=[10, 1000, 500], state=x)
    system = AIR, qilib.Network([]), qilib.ThreeDVar(qilib.balanced_covariance(AIR)), x, []

    def analysis(misses):
        return qilib.analyse(*system, extra=qilib.Observations(H @ x + misses, operator=H, error=1))

    with pytest.warns(qilib.GrossErrorWarning, match="outside the model") as caught:
        found = analysis([4, 4, 4])
    assert caught[0].message.reports == [(0, 0), (0, 1)]
    np.testing.assert_array_equal(found, analysis([np.nan, np.nan, 4]))
    assert (H @ (found - x))[2] > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pressure": 50000}, "in hPa"),
        ({"pressure": np.nan}, "give its height"),
        ({"height": -999}, "height must be in m"),
    ],
)
def test_levels_that_cannot_be_meant_are_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        qilib.Points(AIR, "u", **SEA, **options, state=x)
