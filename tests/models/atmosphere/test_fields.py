"""Transforms, norms, labelled output and scores."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import sph_harm_y

import qilib
from qilib.models.atmosphere.layout import Layout, _layouts
from qilib.models.atmosphere.sphere import sphere_of

MODEL = qilib.Atmosphere(10, 4, orography="flat")
RADIUS = 6.37122e6
KINDS = ["total", "kinetic", "enstrophy", "enstrophy-like"]


def perturbation(seed):
    dx = MODEL.norm.inverse_root @ np.random.default_rng(seed).standard_normal(MODEL.size)
    dx[: 2 * MODEL.levels] = 0  # the global means of vorticity and divergence
    return dx / 100


def solid_rotation():
    fields = MODEL.to_xarray(np.zeros(MODEL.size))
    fields["u"] = fields.u + 20 * np.cos(np.radians(fields.latitude))
    fields["temperature"] += 250
    return MODEL.from_sigma_levels(fields)


def test_harmonics_are_scipys():
    sphere, latitude, longitude = sphere_of(21), np.array([-1.2, 0.3]), np.array([0.7, 4.0])
    m = sphere.order
    theirs = sph_harm_y(sphere.degree, m, np.pi / 2 - latitude[:, None], longitude[:, None])
    real = np.where((sphere.wave % 2 == 0) & (m > 0), theirs.imag, theirs.real)
    expected = real * np.sqrt(4 * np.pi * np.where(m, 2, 1)) * (-1.0) ** m
    np.testing.assert_allclose(sphere.harmonics_at(latitude, longitude), expected, atol=1e-11)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_fields_and_states_convert_both_ways(seed):
    dx = perturbation(seed)
    assert MODEL.energy(MODEL.from_sigma_levels(MODEL.to_xarray(dx)) - dx) < 1e-20 * MODEL.energy(
        dx
    )


def test_solid_rotation_has_its_closed_forms():
    fields = MODEL.to_xarray(solid_rotation()).isel(sigma=0, longitude=0)
    sine = np.sin(np.radians(fields.latitude))
    np.testing.assert_allclose(fields.vorticity, 40 / RADIUS * sine, atol=1e-18)
    np.testing.assert_allclose(fields.streamfunction, -20 * RADIUS * sine, atol=1e-3)
    assert MODEL.energy_norm("kinetic").squared(solid_rotation()) == pytest.approx(400 / 3)
    enstrophy = MODEL.energy_norm("enstrophy").squared(solid_rotation())
    assert enstrophy * RADIUS**2 == pytest.approx(800 / 3)


@pytest.mark.parametrize("pressure", [50, 300, 500, 850])
def test_height_of_an_isothermal_atmosphere(pressure):
    height = MODEL.to_pressure_levels(solid_rotation(), pressure).height
    np.testing.assert_allclose(height, 1004 * 2 / 7 * 250 / 9.80616 * np.log(1000 / pressure))


def test_total_energy_is_the_integral_of_its_formula():
    dx = perturbation(0)
    f = MODEL.to_xarray(dx)
    mass = 1004 * 2 / 7 * 300 * np.log(f.surface_pressure / 1e5) ** 2
    density = (f.u**2 + f.v**2 + 1004 / 300 * f.temperature**2 + mass) / 2
    assert qilib.area_mean(density).mean() == pytest.approx(MODEL.energy(dx), rel=5e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_regions_and_levels_add_up_to_the_whole(kind):
    a, b = perturbation(0), perturbation(1)
    regions = [qilib.Region(0, 90), qilib.Region(-90, 0, -31, 99), qilib.Region(-90, 0, 99, -31)]
    parts = [MODEL.energy_norm(kind, levels=k, region=r) for r in regions for k in ([0], [1, 2, 3])]
    whole = MODEL.energy_norm(kind)
    assert sum(part.inner(a, b) for part in parts) / whole.inner(a, b) == pytest.approx(1)
    assert MODEL.energy_profile(a, kind).mean() / whole.squared(a) == pytest.approx(1)
    top = MODEL.energy_profile(a, kind, region=regions[0])[0]
    assert top / 4 / parts[0].squared(a) == pytest.approx(1)


def test_output_is_cf_and_can_be_saved(tmp_path):
    fields = MODEL.to_pressure_levels([solid_rotation()] * 2, [500, 850], dims=("time",))
    fields.to_netcdf(tmp_path / "fields.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fields.nc"), fields)
    assert all({"standard_name", "units"} <= set(field.attrs) for field in fields.values())


def test_scores_have_their_closed_forms():
    grid = MODEL.to_xarray(np.zeros(MODEL.size)).orography
    wave, shifted = (grid + np.cos(np.radians(grid.longitude - shift)) for shift in (0, 60))
    north = qilib.Region(20, 80)
    assert qilib.anomaly_correlation(wave + 7, shifted + 5, 3, north) == pytest.approx(0.5)
    assert qilib.rms(wave, north) == pytest.approx(0.5**0.5)
    assert qilib.area_mean(grid + np.sin(np.radians(grid.latitude)) ** 2) == pytest.approx(
        1 / 3, 0.02
    )


def test_orography_from_a_fine_grid_is_truncated_without_aliasing():
    lat, lon = np.linspace(90, -90, 181), np.arange(-180, 180.0)
    smooth = 500 + 400 * np.cos(np.radians(lat))[:, None] * np.cos(np.radians(lon))
    rough = 100 * np.cos(np.radians(lat))[:, None] ** 8 * np.cos(31 * np.radians(lon))
    model = qilib.Atmosphere(
        10, 4, orography=xr.DataArray(smooth + rough, {"lat": lat, "lon": lon})
    )
    found = model.to_xarray(np.zeros(model.size)).orography
    expected = 500 + 400 * np.cos(np.radians(found.latitude)) * np.cos(np.radians(found.longitude))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_bad_input_is_named():
    x, field = solid_rotation(), MODEL.to_xarray(solid_rotation()).orography
    for call, message in [
        (lambda: MODEL.energy_norm("potential"), "kind must be one of"),
        (lambda: MODEL.energy_norm(levels=[4]), "levels must be from 0 to 3"),
        (lambda: MODEL.energy_norm(region=qilib.Region(0.1, 0.2)), "at least one grid point"),
        (lambda: qilib.Region(80, 20), "south < north"),
        (lambda: MODEL.to_pressure_levels(x, 50000), "in hPa"),
        (lambda: MODEL.from_sigma_levels(MODEL.to_xarray(x).drop_vars("v")), "must hold 'v'"),
        (lambda: MODEL.from_model(qilib.Atmosphere(), x), "cannot take the states"),
        (lambda: qilib.Atmosphere(orography=field[4:]), "whole globe"),
        (lambda: qilib.rms(field[0]), "latitude and longitude"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_perturbation_is_not_taken_for_air():
    model, finer = qilib.Atmosphere(5, 2), qilib.Atmosphere(10, 2)
    x = model.initial_state(spin_up=0)
    both = [x, model.forecast(x, 9) - x]
    for call in (
        lambda: model.to_pressure_levels(both, 500),
        lambda: finer.state_from(model, both),
    ):
        with pytest.raises(ValueError, match="must be a whole state"):
            call()


def test_only_the_layout_knows_the_order_of_the_fields(monkeypatch):
    def results():
        _layouts.cache_clear()
        model = qilib.Atmosphere(6, 3)
        x = model.forecast(model.initial_state(spin_up=0), 6)
        finer, stations = qilib.Atmosphere(8, 3), qilib.Stations.scattered(model, 3)
        network, B = stations.network(), qilib.balanced_covariance(model)
        analysis = qilib.assimilate(model, network, qilib.ThreeDVar(B), x, [stations @ x])[0]
        again = model.from_sigma_levels(model.to_xarray(analysis))
        profile = model.energy_profile(again - x, region=qilib.Region(0, 90)).to_dataset(name="e")
        moved = finer.to_pressure_levels(finer.state_from(model, again), 500)
        return moved, stations.to_xarray(stations @ x), profile

    def reordered(self, *arguments):
        usual(self, *arguments)
        self.pressure, first = np.array([0]), 1 + self.levels
        self.temperature, self.wind = np.arange(1, first), slice(first, None)
        self.divergence, self.vorticity = np.arange(first, self.columns).reshape(2, -1)
        self.u, self.v = self.vorticity, self.divergence

    expected, usual = results(), Layout.__init__
    monkeypatch.setattr(Layout, "__init__", reordered)
    try:
        for found, wanted in zip(results(), expected, strict=True):
            xr.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)
    finally:
        _layouts.cache_clear()
