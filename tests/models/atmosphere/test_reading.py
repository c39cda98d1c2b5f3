"""Analyses on pressure levels, however they are written."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import qilib
from benchmarks.real_weather import height_errors
from qilib.experiments import era5

MODEL = qilib.Atmosphere(10, 6, orography="flat")
LEVELS = [100, 200, 300, 500, 700, 850, 1000]
GRIB = ("UGRD", "VGRD", "TMP", "HGT")
NAMES = [
    ("u", "v", "t", "z", "pressure_level", "latitude", "longitude"),
    ("uwnd", "vwnd", "air", "hgt", "level", "lat", "lon"),
    ("U", "V", "T", "GH", "isobaricInhPa", "Latitude", "Longitude"),
    ("ua", "va", "ta", "zg", "plev", "lat", "lon"),
    ("U", "V", "T", "H", "lev", "lat", "lon"),
    ("U", "V", "T", "Z3", "lev_2", "lat", "lon"),
    (*(f"{name}_GDS0_ISBL" for name in GRIB), "lv_ISBL1", "g0_lat_2", "g0_lon_3"),
    (*(f"{name}_P0_L100_GLL0" for name in GRIB), "lv_ISBL0", "lat_0", "lon_0"),
    ("var1", "var2", "var3", "var4", "k", "j", "i"),
]
STANDARD = (
    "eastward_wind",
    "northward_wind",
    "air_temperature",
    "geopotential_height",
    "air_pressure",
    "latitude",
    "longitude",
)
GRIDS = {
    "poles": np.linspace(-90, 90, 37),
    "no poles": np.arange(-88, 90, 4.0),
    "half polar cells": np.r_[-89, np.arange(-86, 87, 4.0), 89],
    "gaussian": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0])),
}


def weather(latitude=GRIDS["poles"], longitude=None):
    """A jet, a wave, and a flow across the poles, in closed form."""
    longitude = np.arange(0, 360, 7.5) if longitude is None else longitude
    grid = xr.Dataset(coords={"level": LEVELS, "lat": latitude, "lon": longitude})
    phi, lam, depth = np.radians(grid.lat), np.radians(grid.lon), np.log(1000 / grid.level)
    wave = np.cos(phi) ** 3 * np.sin(phi) * np.cos(3 * lam)
    temperature = 260 + 20 * np.cos(phi) ** 2 + 9 * wave
    u = 10 * depth * np.cos(phi) + 5 * np.sin(phi) * np.cos(lam)
    fields = {
        "u": u,
        "v": -5 * np.sin(lam),
        "t": temperature - 25 * depth,
        "z": 100 * wave + 29.25 * depth * (temperature - 12.5 * depth),
    }
    units = {"u": "m s**-1", "v": "m/s", "t": "K", "z": "gpm"}
    data = xr.Dataset(
        {name: (f + 0 * u).assign_attrs(units=units[name]) for name, f in fields.items()}
    )
    data.level.attrs["units"] = "millibar"
    return data


def load(data):
    return MODEL.from_xarray(data, initialize=False)


@cache
def reference():
    return load(weather())


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    names=st.sampled_from(NAMES),
    grid=st.sampled_from(list(GRIDS)),
    first=st.sampled_from([0, -180, 2.5]),
    order=st.permutations(["level", "lat", "lon"]),
    flipped=st.sets(st.sampled_from(["level", "lat"])),
    forms=st.sets(
        st.sampled_from(["end", "Pa", "C", "phi", "knots", "float32", "packed", "extra", "bare"])
    ),
)
def test_the_same_weather_gives_the_same_state(names, grid, first, order, flipped, forms):
    data = weather(GRIDS[grid], first + 7.5 * np.arange(48 + ("end" in forms)))
    if "Pa" in forms:
        data["level"] = (data.level * 100).assign_attrs(units="Pa")
    if "C" in forms:
        data["t"] = (data.t - 273.15).assign_attrs(units="degC")
    if "phi" in forms:
        data["z"] = (data.z * 9.80616).assign_attrs(units="m**2 s**-2")
    if "knots" in forms and "bare" not in forms:
        data["u"] = (data.u * 3600 / 1852).assign_attrs(units="knots")
    if "bare" in forms:
        data = data.drop_attrs()
    if "float32" in forms:
        data = data.astype("float32").assign_coords(lat=data.lat.astype("float32"))
    if "packed" in forms:
        scale, offset = np.ptp(data.t.values) / 6e4, data.t.values.mean()
        packed = np.round((data.t - offset) / scale / 2).astype("int16")
        data["t"] = packed.assign_attrs(data.t.attrs, scale_factor=2 * scale, add_offset=offset)
    data = data.transpose(*order).isel({dim: slice(None, None, -1) for dim in flipped})
    if "extra" in forms:
        data = data.expand_dims(time=[np.datetime64("1995-03-24")], number=[0])
    data = data.rename(dict(zip(("u", "v", "t", "z", "level", "lat", "lon"), names, strict=True)))
    if names[0] == "var1":
        for name, standard in zip(names, STANDARD, strict=True):
            data[name].attrs["standard_name"] = standard
    assert MODEL.energy(load(data) - reference()) < 1e-4  # a wind of about 1 cm/s


def test_the_state_holds_the_weather_that_went_in():
    found = MODEL.to_pressure_levels(reference(), 500)
    expected = weather(found.latitude.values, found.longitude.values).sel(level=500)
    for ours, theirs, tolerance in [
        ("u", "u", 0.01),
        ("v", "v", 0.01),
        ("temperature", "t", 0.01),
        ("height", "z", 5),
    ]:
        np.testing.assert_allclose(
            found[ours], expected[theirs].transpose("lat", "lon"), atol=tolerance
        )


def test_fine_scales_are_dropped_and_not_aliased():
    data = weather(np.linspace(-90, 90, 181), np.arange(360.0))
    data["t"] += (
        5
        * np.cos(np.radians(data.lat)) ** 2
        * (np.cos(np.radians(31 * data.lon)) + np.cos(np.radians(64 * data.lat)))
    )
    assert MODEL.energy(load(data) - reference()) < 1e-3


def test_the_round_trip_through_pressure_levels_loses_little():
    model = qilib.Atmosphere()
    x = model.initial_state()
    data = model.to_pressure_levels(x, np.arange(25, 1001, 25))
    for source in (data, data.drop_vars("height")):
        back = qilib.Atmosphere.for_data(source).from_xarray(source, initialize=False)
        error = model.to_xarray(back) - model.to_xarray(x)
        assert qilib.rms(error.u).mean() < 0.5 and qilib.rms(error.temperature).mean() < 0.5
        assert qilib.rms(error.surface_pressure) < 60


def test_gaps_below_ground_are_filled_and_orography_is_derived(caplog):
    data = weather()
    hill = 1010 - 260 * np.exp(-((data.lat - 30) ** 2 + (data.lon - 90) ** 2) / 900)
    buried = data.where(data.level <= hill).assign(ps=hill)
    model = qilib.Atmosphere.for_data(buried, 10, 6)
    filled, whole = (model.from_xarray(source, initialize=False) for source in (buried, data))
    assert model.energy(filled - whole) < 0.2
    assert "derived from surface pressure" in caplog.text
    expected = data.z.interp(level=750).sel(lat=30, lon=90)
    assert model.orography.max() == pytest.approx(expected.item(), rel=0.03)
    assert qilib.Atmosphere.for_data(data).orography == "flat" and "flat" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.sel(lat=slice(20, 80)), "whole globe.*use global data"),
        (lambda d: d.sel(lon=slice(0, 200)), "whole globe"),
        (lambda d: d.sel(level=[300, 500, 850]), "too few pressure levels"),
        (lambda d: d.sel(level=slice(100, 700)), "too few pressure levels"),
        (lambda d: d.sel(level=500), "no u on several pressure levels"),
        (lambda d: d.drop_vars("v"), "no v on several.*rename it"),
        (lambda d: d.drop_vars("z"), "no height or geopotential"),
        (lambda d: d.where((d.level != 700) | (d.lat != 0)), "holes above the ground"),
        (lambda d: d.where((d.level < 300) | (d.lat != 0)), "holes above the ground"),
        (lambda d: d.expand_dims(time=2), r"2 entries along 'time'.*isel\(time=0\)"),
        (lambda d: d.assign(t=(d.t * 1.8).drop_attrs(deep=False)), "t has no units.*without doubt"),
        (lambda d: d.assign(t=d.t.assign_attrs(units="degC")), "t has units 'degC'"),
        (lambda d: d.assign(u=d.u.assign_attrs(units="K")), "u has units 'K'"),
        (
            lambda d: d.isel(level=[0, 1]).astype("float32").isel(lat=np.zeros(140_000, int)),
            "at most 6,500,000 points",
        ),
        (lambda d: d.expand_dims(time=2, step=3), r"isel\(time=0, step=0\)"),
        (lambda d: d.assign(u=d.u.where(d.lat != 0, -999)), "impossible values"),
        (
            lambda d: d.assign(t=d.t.copy(data=d.t * (1000 / d.level) ** 0.286)),
            "t has units|potential",
        ),
        (lambda d: d.assign(t=d.t.assign_attrs(long_name="Virtual temperature")), "no temperature"),
        (
            lambda d: d.assign_coords(level=d.level.assign_attrs(units="K")),
            "'level'.*units are 'K'",
        ),
        (lambda d: d.rename(level="k").drop_attrs(), "axis 'k'.*If it is pressure"),
        (
            lambda d: d.assign_coords(lat=d.lat.assign_attrs(standard_name="grid_latitude")),
            "rotated",
        ),
        (lambda d: d.u, "must be an xarray.Dataset"),
    ],
)
def test_unusable_data_get_the_cause_and_the_cure(spoil, message):
    with pytest.raises(ValueError, match=message):
        load(spoil(weather()))


def test_a_wind_in_knots_with_no_units_is_noticed():
    data = era5.sample()
    knots = {name: (data[name] * 1.94).drop_attrs(deep=False) for name in data if "wind" in name}
    with pytest.raises(ValueError, match="times the geostrophic wind"):
        load(data.assign(knots))


def test_the_digital_filter_calms_pressure_and_keeps_the_weather():
    model = qilib.Atmosphere(orography="flat")
    raw, calm = (model.from_xarray(era5.sample(), initialize=choice) for choice in (False, True))
    pressure = model.to_xarray(
        model.trajectory([raw, calm], 9), dims=("step", "run")
    ).surface_pressure
    noise = qilib.rms(pressure.diff("step")).mean("step")
    assert noise[1] < noise[0] / 2
    assert model.energy(calm - raw) < 0.02 * model.energy_norm("kinetic").squared(raw)


@pytest.mark.parametrize("method", ["quasi-inverse", "adjoint"])
def test_the_initial_error_resembles_a_planted_one_and_saves(method, tmp_path):
    model = qilib.Atmosphere()
    truth = model.initial_state()
    x = truth + 0.1 * (model.forecast(truth, 18) - truth)
    error = qilib.initial_error(model, x, model.forecast(truth, 36), method=method)
    planted = model.to_pressure_levels([truth, x], 500).height.diff("member")
    assert qilib.anomaly_correlation(error.height.sel(pressure=500), planted, 0) > 0.4
    assert error.attrs["remaining"] < 0.4
    error.to_netcdf(tmp_path / "error.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "error.nc"), error)
    assert error.attrs["format_version"] == 1 and error.height.attrs["units"] == "m"


@pytest.fixture
def real():
    if not os.environ.get("QILIB_TEST_DATA"):
        pytest.skip("QILIB_TEST_DATA names no folder of real files")
    return lambda name: xr.load_dataset(Path(os.environ["QILIB_TEST_DATA"]) / name)


def test_a_real_file_on_hybrid_levels_is_refused_even_when_relabelled(real):
    data = real("cam_hybrid_levels.nc")
    for version in (data, data.assign_coords(lev=data.lev.assign_attrs(units="hPa"))):
        with pytest.raises(ValueError, match=r"hybrid.*Interpolate"):
            qilib.Atmosphere.for_data(version)


@pytest.mark.parametrize(
    "name",
    ["era5_tl31_19590102T00.nc", "grads_model_198701.nc", "gfs_20111011.nc", "ncep_climatology.nc"],
)
@pytest.mark.parametrize("terrain", [False, True])
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_real_files_run_five_days(real, name, terrain):
    data = real(name).isel(time=0, missing_dims="ignore")
    model = (
        qilib.Atmosphere(orography=real("terrain_t63.nc").orog)
        if terrain
        else qilib.Atmosphere.for_data(data)
    )
    fields = model.to_pressure_levels(
        model.forecast(model.from_xarray(data), model.steps(days=5)), 500
    )
    assert 4500 < fields.height.min() < fields.height.max() < 6050
    assert 20 < abs(fields.u).max() < 80


def test_forecasts_beat_persistence_and_corrections_beat_them(real):
    persistence, forecast, adjoint, inverse = height_errors(real("grads_model_198701.nc")).values()
    assert (
        (forecast < persistence).all() and (adjoint < forecast).all() and (inverse < forecast).all()
    )


@pytest.mark.parametrize(
    "name",
    ["era5_tl31_19590102T00.nc", "grads_model_198701.nc", "gfs_20111011.nc", "ncep_climatology.nc"],
)
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_a_correction_written_into_a_real_file_is_read_back(real, name, tmp_path):
    data = real(name).isel(time=[0], missing_dims="ignore")
    model = qilib.Atmosphere.for_data(data)
    x = model.from_xarray(data, initialize=False)
    dx = 0.05 * (model.forecast(x, model.steps(days=1)) - x)
    model.increment_on(data, x, dx).to_netcdf(tmp_path / "change.nc")
    change = xr.load_dataset(tmp_path / "change.nc")
    mended = data.assign({n: data[n].copy(data=(data[n] + change[n]).values) for n in change})
    found = model.from_xarray(mended, initialize=False) - x
    assert model.energy(found - dx) < 0.15 * model.energy(dx)
