"""Levels, grounds, grids and units that are not what they seem, or are spelled another way."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qilib
from qilib.experiments import klinker, measures, observed
from qilib.models.atmosphere.files import units
from tools.chapters import ROOT

MODEL = qilib.Atmosphere(10, 8)
X = MODEL.initial_state(spin_up=12)
ON_SIGMA = MODEL.to_xarray(X)
DATA = MODEL.to_pressure_levels(X, [50, 100, 200, 300, 400, 500, 700, 850, 1000])


def on_hybrid_levels(name="lev", values=1000 * ON_SIGMA.sigma.values, **labels):
    data = ON_SIGMA.rename(sigma=name).drop_vars("height")
    return data.assign_coords({name: (name, values, labels)})


@pytest.mark.parametrize(
    "data",
    [
        ON_SIGMA,
        on_hybrid_levels(units="hPa", standard_name="atmosphere_sigma_coordinate"),
        on_hybrid_levels(units="hPa", long_name="hybrid level at midpoints (1000*(A+B))"),
        on_hybrid_levels(units="hPa", formula_terms="a: x b: y p0: z ps: surface_pressure"),
        on_hybrid_levels(units="level").assign(hybm=("lev", ON_SIGMA.sigma.values)),
        on_hybrid_levels("pfull", units="mb"),
        on_hybrid_levels("level", np.arange(1, 9)),
        on_hybrid_levels(values=ON_SIGMA.sigma.values),
        on_hybrid_levels().pipe(lambda d: d.assign(PL=d.lev * d.surface_pressure / 1000)),
        on_hybrid_levels().assign(z=(("lev", "latitude", "longitude"), ON_SIGMA.height.values)),
    ],
)
def test_levels_that_follow_the_terrain_are_refused_by_name(data):
    with pytest.raises(ValueError, match=r"hybrid.*Interpolate the data to pressure levels"):
        MODEL.from_xarray(data)


def ground_of(data):
    return qilib.Atmosphere.for_data(data, 10).to_xarray(X).orography


@pytest.mark.parametrize("level", [1000, 850, 500, 50])
@pytest.mark.parametrize("name", ["z", "hgt"])
@pytest.mark.parametrize("with_pressure", [False, True])
def test_the_height_of_a_pressure_level_is_not_the_ground(level, name, with_pressure, caplog):
    data = DATA.drop_vars(["orography"] + ["surface_pressure"] * (not with_pressure))
    found = ground_of(data.assign({name: DATA.height.sel(pressure=level, drop=True)}))
    assert abs(found - with_pressure * DATA.orography).max() < 60
    assert "not taken as orography" in caplog.text


@pytest.mark.parametrize(
    ("name", "factor", "unit"),
    [("z", 9.80616, "m**2 s**-2"), ("PHIS", 9.80616, "m+2 s-2"), ("HGT_P0_L1_GLL0", 1, "gpm")],
)
def test_the_true_ground_is_found_under_other_names(name, factor, unit, caplog):
    given = xr.DataArray(factor * DATA.orography.values, DATA.orography.coords, DATA.orography.dims)
    data = DATA.drop_vars("orography").assign({name: given.assign_attrs(units=unit)})
    np.testing.assert_allclose(ground_of(data), DATA.orography, atol=1e-3)
    model = qilib.Atmosphere(10, 8, orography=data[name])
    np.testing.assert_allclose(model.to_xarray(X).orography, DATA.orography, atol=1e-3)
    assert not caplog.text


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (slice(300, None), "300 hPa: 2 of 8 .* above"),
        (slice(None, 850), "850 hPa: 1 of 8 .* below"),
    ],
)
def test_levels_beyond_the_data_are_announced(levels, message, caplog):
    MODEL.from_xarray(DATA, initialize=False)
    assert not caplog.text
    MODEL.from_xarray(DATA.sel(pressure=levels), initialize=False)
    assert re.search(message, caplog.text)


@pytest.mark.parametrize("filled", [1, 5])
def test_of_two_versions_of_era5_the_one_with_data_is_read(filled):
    both = DATA.expand_dims(expver=[filled]).reindex(expver=[1, 5])
    np.testing.assert_array_equal(MODEL.from_xarray(both), MODEL.from_xarray(DATA))


@pytest.mark.parametrize(
    ("quantity", "factor", "offset", "spellings"),
    [
        (units.WIND, 1, 0, "m s-1|m.s-1|m*s^-1|m s**-1|meter second-1|Meters/Second|m per s|m·s⁻¹"),
        (units.WIND, 1, 0, "metres per second|m/sec|m-s-1|M/S|(m/s)"),
        (units.WIND, 0.01, 0, "cm/s|cm s-1|0.01 m s-1|1e-2 m/s"),
        (units.WIND, 1852 / 3600, 0, "knots|kt|kts|nautical_mile/hour"),
        (units.WIND, 1 / 3.6, 0, "km/h|km hr-1"),
        (units.PRESSURE, 100, 0, "hPa|mb|millibars|mbar|hectopascals|100 Pa|HPA"),
        (units.PRESSURE, 1, 0, "Pa|Pascal|N m-2|kg m-1 s-2|kg/m/s2"),
        (units.HEIGHT, 1, 0, "m|gpm|meters|Metre|geopotential metre"),
        (units.HEIGHT, 1 / 9.80616, 0, "m2 s-2|m+2 s-2|m^2/s^2|J kg-1|J/kg|m²/s²|meter2 second-2"),
        (units.HEIGHT, 1000, 0, "km|kilometers"),
        (units.TEMPERATURE, 1, 0, "K|degK|deg_K|Kelvin|degrees_K|degree_kelvin|°K"),
        (units.TEMPERATURE, 1, 273.15, "degC|degree_Celsius|deg C|°C|celsius|K @ 273.15"),
        (units.TEMPERATURE, 5 / 9, 459.67 * 5 / 9, "degF|fahrenheit"),
    ],
)
def test_units_are_read_however_they_are_spelled(quantity, factor, offset, spellings):
    for spelling in spellings.split("|"):
        assert units.to_si(spelling, quantity) == pytest.approx((factor, offset)), spelling
    for other in ("kg", "1", "sigma_level", "days since 1900-01-01", "%", "9**9**9**9"):
        assert units.to_si(other, quantity) is None


def test_fields_on_the_models_own_grid_are_placed_by_their_coordinates():
    turned = ON_SIGMA.assign_coords(longitude=(ON_SIGMA.longitude + 180) % 360 - 180)
    turned["temperature"] = (turned.temperature - 273.15).assign_attrs(units="degC")
    for fields in (
        turned,
        turned.sortby("longitude").sortby(["latitude", "sigma"], ascending=False),
    ):
        assert MODEL.energy(MODEL.from_sigma_levels(fields) - X) < 1e-12
    for dim, values in [
        ("longitude", ON_SIGMA.longitude + 5),
        ("latitude", np.linspace(-90, 90, 16)),
        ("sigma", ON_SIGMA.sigma**2),
    ]:
        with pytest.raises(ValueError, match=f"own values of {dim}"):
            MODEL.from_sigma_levels(ON_SIGMA.assign_coords({dim: values}))


@pytest.mark.parametrize(
    "other", [qilib.Atmosphere(21, 8), qilib.Atmosphere(10, 8, orography="flat")]
)
def test_rest_is_still_rest_on_another_models_ground(other):
    rest = MODEL.initial_state(spin_up=0)
    expected = other.to_pressure_levels(other.initial_state(spin_up=0), 500).height
    moved, padded = (
        qilib.rms(other.to_pressure_levels(take(MODEL, rest), 500).height - expected)
        for take in (other.state_from, other.from_model)
    )
    assert moved < 2 and padded > 30


def test_a_coarser_forecast_starts_wrong_only_by_the_waves_that_it_lacks():
    settings = observed.Settings(days=17, cases=1)
    forecast = klinker.in_two_models(settings).sel(scheme="control", lead=0)
    error = measures.scores(settings, forecast).rms.sel(region="north", day=10)
    assert error.sel(resolution="fine") == 0 and error.sel(resolution="coarse") < 12


def test_scores_of_fields_on_different_grids_say_so():
    height = DATA.height.sel(pressure=500)
    other = height.assign_coords(longitude=height.longitude + 1)
    for call in (
        lambda: qilib.rms(height - other),
        lambda: qilib.anomaly_correlation(height, other, 0),
    ):
        with pytest.raises(ValueError, match="different grids"):
            call()


def grib_recipe(path):
    """Run the chapter's own lines on a file."""
    cells = json.loads((ROOT / "book/real-weather.ipynb").read_text("utf-8"))["cells"]
    blocks = re.findall(r"```python\n(.*?)```", "".join("".join(c["source"]) for c in cells), re.S)
    (recipe,) = (block for block in blocks if "cfgrib" in block)
    namespace = {"xr": xr}
    exec(recipe.replace('"analysis.grib"', repr(str(path))), namespace)
    return namespace["data"]


def test_the_books_grib_recipe_keeps_the_surface_fields(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    data = DATA.interp(latitude=np.arange(80, -81, -10.0), longitude=np.arange(0, 341, 20.0))
    messages = [
        ("sp", "surface", 0, data.surface_pressure),
        ("z", "surface", 0, 9.80616 * data.orography),
    ]
    for level in data.pressure.values:
        on = data.sel(pressure=level)
        fields = {"u": on.u, "v": on.v, "t": on.temperature, "z": 9.80616 * on.height}
        messages += [(name, "isobaricInhPa", int(level), f) for name, f in fields.items()]
    messages += [
        ("t", "surface", 0, on.temperature),
        ("2t", "heightAboveGround", 2, on.temperature),
    ]
    grid = {
        "Ni": 18,
        "Nj": 17,
        "iDirectionIncrementInDegrees": 20,
        "jDirectionIncrementInDegrees": 10,
    }
    for end, north, east in (("First", 80, 0), ("Last", -80, 340)):
        grid[f"latitudeOf{end}GridPointInDegrees"] = north
        grid[f"longitudeOf{end}GridPointInDegrees"] = east
    with open(tmp_path / "one.grib", "wb") as file:
        for name, kind, level, field in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib1")
            for key, value in (
                grid | {"shortName": name, "typeOfLevel": kind, "level": level}
            ).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set(message, "bitsPerValue", 24)
            eccodes.codes_set_values(message, field.values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    found = grib_recipe(tmp_path / "one.grib")
    np.testing.assert_allclose(ground_of(found), ground_of(data), atol=0.1)
    assert MODEL.energy(MODEL.from_xarray(found) - MODEL.from_xarray(data)) < 1e-4


def test_the_recipe_reads_a_real_grib_file_whose_forecast_beats_persistence():
    pytest.importorskip("cfgrib")
    if not os.environ.get("QILIB_TEST_DATA"):
        pytest.skip("QILIB_TEST_DATA names no folder of real files")
    data = grib_recipe(Path(os.environ["QILIB_TEST_DATA"]) / "ecmwf_10deg_202406.grib")
    days = [data.isel(time=time, step=0) for time in (0, 2)]
    model = qilib.Atmosphere.for_data(days[0])
    first, second = map(model.from_xarray, days)
    states = [second, first, model.forecast(first, model.steps(days=1))]
    height = model.to_pressure_levels(states, 500).height
    _, persistence, forecast = qilib.rms(height - height[0])
    assert forecast < persistence


@pytest.mark.parametrize(
    "spelling, quantity, expected",
    [
        ("Hectopascal(hPa)", units.PRESSURE, (100, 0)),
        ("Pascal [Pa]", units.PRESSURE, (1, 0)),
        ("degrees Celsius (C)", units.TEMPERATURE, (1, 273.15)),
        ("m (s-1)", units.WIND, (1, 0)),
        ("Hectopascal(Pa)", units.PRESSURE, None),
    ],
)
def test_a_unit_may_be_followed_by_its_symbol(spelling, quantity, expected):
    assert units.to_si(spelling, quantity) == expected


@pytest.mark.parametrize("axis", ["latitude", "longitude"])
def test_a_slice_against_the_order_of_its_axis(axis):
    empty = DATA.sortby(axis, ascending=False).sel({axis: slice(-90, 360)})
    for call in (lambda: MODEL.from_xarray(empty), lambda: qilib.rms(empty.u)):
        with pytest.raises(ValueError, match=f"empty along {axis}"):
            call()


@pytest.mark.parametrize("names", [("lat", "lon"), ("g0_lat_2", "g0_lon_3"), ("j", "i")])
def test_scores_take_the_axes_that_the_reader_takes(names):
    other = DATA.rename(latitude=names[0], longitude=names[1])
    north = qilib.Region(20, 80)
    xr.testing.assert_equal(qilib.rms(other.u, north), qilib.rms(DATA.u, north))
    xr.testing.assert_equal(
        qilib.anomaly_correlation(other.u, DATA.v, other.u.mean(names[1])),
        qilib.anomaly_correlation(DATA.u, DATA.v, DATA.u.mean("longitude")),
    )


def load(data):
    return MODEL.from_xarray(data, initialize=False)


def test_a_derived_variable_is_not_taken_for_the_one_whose_labels_it_inherits(caplog):
    derived = DATA.assign(a_speed=DATA.u.copy(data=np.hypot(DATA.u, DATA.v)))
    np.testing.assert_array_equal(load(derived), load(DATA))
    assert "u is taken as u, and a_speed is not" in caplog.text


@pytest.mark.parametrize(
    "name, twin",
    [("u", "uwnd"), ("temperature", "t"), ("surface_pressure", "sp"), ("orography", "orog")],
)
def test_two_candidates_must_agree(name, twin):
    np.testing.assert_array_equal(load(DATA.assign({twin: DATA[name]})), load(DATA))
    differing = DATA.assign({twin: DATA[name].copy(data=1.05 * DATA[name])})
    with pytest.raises(ValueError, match=f"both .*{twin}.* they differ"):
        qilib.Atmosphere.for_data(differing, 10).from_xarray(differing)


def test_height_and_geopotential_are_no_rivals():
    z = DATA.height.copy(data=9.80665 * DATA.height)
    both = DATA.assign(z=z.assign_attrs(standard_name="geopotential", units="m2 s-2"))
    np.testing.assert_array_equal(load(both), load(DATA))


@pytest.mark.parametrize(
    "labels",
    [
        {"standard_name": "eastward_wind standard_error"},
        {"standard_name": "eastward_wind status_flag"},
        {"cell_methods": "time: variance"},
        {"standard_name": "wind_speed"},
    ],
)
def test_a_statistic_of_the_wind_is_not_the_wind(labels):
    with pytest.raises(ValueError, match="dataset has no u"):
        load(DATA.assign(u=DATA.u.assign_attrs(labels)))


ABOVE = 100 * DATA.pressure < DATA.surface_pressure


@pytest.mark.parametrize(
    "labels, packing",
    [
        ({"valid_range": [150.0, 350.0]}, {}),
        ({"valid_max": 350}, {}),
        ({"valid_range": np.int16([-5000, 5000])}, {"scale_factor": 0.02, "add_offset": 250.0}),
        ({"valid_range": np.float32([150, 350])}, {"scale_factor": 0.02, "add_offset": 250.0}),
    ],
)
def test_values_outside_the_valid_range_are_missing(labels, packing):
    def state(fill, **attributes):
        field = DATA.temperature.where(ABOVE, fill).assign_attrs(units="K", **attributes)
        field.encoding = packing
        return load(DATA.assign(temperature=field))

    np.testing.assert_array_equal(state(400, **labels), state(np.nan))
    np.testing.assert_array_equal(state(np.nan, valid_range=[-100.0, 60.0]), state(np.nan))


@pytest.mark.parametrize("fill", [0, -999, -777])
@pytest.mark.parametrize("dropped", [[], ["surface_pressure"]])
def test_an_undeclared_fill_in_geopotential_is_missing(fill, dropped):
    def state(value):
        z = DATA.height.copy(data=9.80665 * DATA.height).drop_attrs(deep=False)
        data = DATA.assign(z=z.assign_attrs(units="m2 s-2")).drop_vars(["height", *dropped])
        return load(
            data.assign({n: data[n].where(ABOVE, value) for n in ("u", "v", "temperature", "z")})
        )

    found, expected = (MODEL.to_xarray(state(value)) for value in (fill, np.nan))
    assert abs(found.surface_pressure - expected.surface_pressure).max() < 1
    assert abs(found.u - expected.u).max() < 0.01


@pytest.mark.parametrize("dropped", [[], ["surface_pressure"]])
def test_a_fill_in_the_heights_alone_is_missing(dropped):
    found, expected = (
        MODEL.to_xarray(load(DATA.assign(height=DATA.height.where(ABOVE, v)).drop_vars(dropped)))
        for v in (0, np.nan)
    )
    assert abs(found.surface_pressure - expected.surface_pressure).max() < (500 if dropped else 1)


def test_a_hole_is_reported_at_its_own_level():
    holed = DATA.drop_vars("surface_pressure").copy(deep=True)
    holed["height"].loc[{"pressure": 700}][3, 3] = np.nan
    with pytest.raises(ValueError, match=r"height has holes .* at 700 hPa"):
        load(holed)
    load(holed.drop_sel(pressure=700))
