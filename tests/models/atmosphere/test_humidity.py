"""Humidity in files, in increments and in impacts, and the ground under fields on σ levels."""

import numpy as np
import pytest
import xarray as xr

import qilib
from qilib.experiments import era5
from qilib.models.atmosphere import water

MODEL = qilib.MoistAtmosphere(15, 8)
LEVELS = [50, 100, 200, 300, 400, 500, 600, 700, 850, 925, 1000]


@pytest.fixture(scope="module")
def data():
    names = ["u_component_of_wind", "v_component_of_wind", "temperature", "geopotential"]
    sample = era5.sample().sel(level=LEVELS)
    return sample[names].assign(q=sample["specific_humidity"].drop_attrs(deep=False))


def profile(data):
    return qilib.area_mean(MODEL.to_xarray(MODEL.from_xarray(data, initialize=False))["humidity"])[
        -5:
    ]


def relative(data):
    return (
        data["q"] * data["level"] / 1000 / water.saturated(data["temperature"].values.astype(float))
    )


@pytest.mark.parametrize("fill", [np.nan, -999, 0, 1e20])
@pytest.mark.parametrize("lost", [[850], [700], [925, 1000], [50, 100, 200]])
def test_a_missing_level_is_made_up_from_its_neighbours(data, lost, fill):
    spoilt = data.assign(q=data["q"].where(~data["level"].isin(lost), fill))
    np.testing.assert_allclose(profile(spoilt), profile(data), rtol=0.15)


@pytest.mark.parametrize("name", ["q", "u_component_of_wind"])
@pytest.mark.parametrize(
    "hole",
    [
        lambda d: (abs(d["latitude"]) < 30) & (d["level"] >= 500),
        lambda d: (abs(d["latitude"]) < 4) & (d["level"] == 700),
        lambda d: d["level"] >= 500,
    ],
)
def test_a_hole_in_the_air_is_refused(data, name, hole):
    with pytest.raises(ValueError, match=f"{name} has holes"):
        profile(data.assign({name: data[name].where(~hole(data))}))


@pytest.mark.parametrize("fill", [np.nan, 0])
def test_a_hole_under_the_ground_is_filled(data, fill):
    ground = xr.where(data["latitude"] < -70, 700e2, 1010e2) + 0 * data["longitude"]
    buried = data.assign(q=data["q"].where(100 * data["level"] <= ground, fill), sp=ground)
    found, expected = (
        MODEL.to_xarray(MODEL.from_xarray(one, initialize=False))["humidity"][-1, :2].mean()
        for one in (buried, data)
    )
    assert found > 0.3 * expected


@pytest.mark.parametrize(
    "form",
    [
        lambda d: {"mixing_ratio": 1000 * d["q"] / (1 - d["q"])},
        lambda d: {"humidity": relative(d).drop_attrs(deep=False)},
        lambda d: {"humidity": (100 * relative(d)).assign_attrs(units="%")},
    ],
)
def test_each_kind_gives_the_same_water(data, form):
    np.testing.assert_allclose(
        profile(data.drop_vars("q").assign(form(data))), profile(data), rtol=0.1
    )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda d: {"q": relative(d).drop_attrs(deep=False)}, "falls too little with height"),
        (lambda d: {"dewpoint": d["temperature"].drop_attrs(deep=False) - 5}, "measures humidity"),
    ],
)
def test_a_kind_that_cannot_be_read_is_neither_misread_nor_made_up(data, form, message):
    with pytest.raises(ValueError, match=message):
        profile(data.drop_vars("q").assign(form(data)))


@pytest.mark.parametrize("kind", ["q", "r"])
@pytest.mark.parametrize("order", [1, -1])
def test_an_increment_takes_the_files_water_where_it_takes_the_models(data, kind, order):
    if kind == "r":
        data = data.drop_vars("q").assign(r=(100 * relative(data)).assign_attrs(units="%"))
    data = data.isel(level=slice(None, None, order)).swap_dims(latitude="y", longitude="x")
    x = MODEL.from_xarray(data, initialize=False)
    wetter = MODEL.to_xarray(x)
    wetter["humidity"] *= 0.8
    change = MODEL.increment_on(data, x, MODEL.from_sigma_levels(wetter) - x)
    assert change[kind].dims == data[kind].dims and (data[kind] + change[kind]).min() >= min(
        0, data[kind].min()
    )
    after = data.assign({kind: (data[kind] + change[kind]).assign_attrs(data[kind].attrs)})
    np.testing.assert_allclose(profile(after), 0.8 * profile(data), rtol=0.04)


def test_fields_on_sigma_levels_may_hold_grams_but_not_per_cent():
    fields = MODEL.to_xarray(x := MODEL.initial_state(spin_up=0))
    bare = fields["humidity"].drop_attrs(deep=False)
    assert MODEL.energy(MODEL.from_sigma_levels(fields.assign(humidity=1000 * bare)) - x) < 1e-12
    for wrong in (fields["humidity"].copy(data=1000 * bare), 0 * bare + 80):
        with pytest.raises(ValueError, match="humidity has"):
            MODEL.from_sigma_levels(fields.assign(humidity=wrong))


@pytest.mark.parametrize("kind", [qilib.Atmosphere, qilib.MoistAtmosphere])
@pytest.mark.parametrize("grounds", [("mountains", "flat"), ("flat", "mountains")])
def test_fields_on_sigma_levels_move_to_the_models_ground(kind, grounds):
    theirs, ours = (kind(15, 5, orography=ground) for ground in grounds)
    fields = theirs.to_xarray(theirs.initial_state(spin_up=0))
    found, expected = (
        ours.to_xarray(x)["surface_pressure"]
        for x in (ours.from_sigma_levels(fields), ours.initial_state(spin_up=0))
    )
    np.testing.assert_allclose(found, expected, atol=300)
    with pytest.raises(ValueError, match="add their 'orography'"):
        ours.from_sigma_levels(fields.drop_vars("orography"))


def test_impacts_add_up_with_humidity_by_the_ensemble_and_without_it_by_the_adjoint():
    model = qilib.MoistAtmosphere(10, 5)
    days = model.trajectory(x := model.initial_state(), 12 * 12, 12)[1:]
    ensemble = x + 0.02 * (days - days.mean(axis=0))
    network = qilib.Stations.scattered(model, 40).network(0.1, 0.1, 0.1)
    given = model, network, qilib.LETKF(12), ensemble, network.observe(model, ensemble[0])
    ends = model.forecast([x, qilib.analyse(*given).mean(axis=0), ensemble[0]], 4)
    for by, norm in (("ensemble", model.norm), ("adjoint", model.energy_norm(latent=0))):
        before, after = norm.squared(ends[:2] - ends[2])
        impact = qilib.observation_impact(*given, {4: ends[2]}, norm=norm, by=by)
        assert impact.sum() == pytest.approx(after - before, rel=0.1)
    with pytest.raises(ValueError, match="latent=0"):
        qilib.observation_impact(*given, {4: ends[2]})
