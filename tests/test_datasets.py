"""Every dataset that the library returns says what it holds, and saves as it is."""

import inspect

import numpy as np
import pytest
import xarray as xr

import qilib
from qilib.experiments import earth, era5, hansen2000, kalnay2000, smoothing

RING, NETWORK, AIR = qilib.Lorenz96(), qilib.Network(), qilib.MoistAtmosphere(8, 4)
SYSTEM, STATIONS = (RING, NETWORK, qilib.ThreeDVar(0.5)), qilib.Stations.scattered(AIR, 30)


def weather():
    return AIR.initial_state(spin_up=3)


def twin():
    return qilib.twin_experiment(*SYSTEM, 6, keep=["analysis", "observations"])


def variances():
    network = STATIONS.network()
    innovations = 2 * np.outer([1, -1], network.error)
    return qilib.background_variances(AIR, network, qilib.balanced_covariance(AIR), innovations)


def fields_of(model):
    return lambda: model.to_xarray(np.ones((2, model.size)))


MAKERS = {
    "Lorenz63": fields_of(qilib.Lorenz63()),
    "Lorenz96": fields_of(RING),
    "TwoScaleLorenz96": fields_of(qilib.TwoScaleLorenz96()),
    "Burgers": fields_of(qilib.Burgers()),
    "StepModel": fields_of(qilib.StepModel(np.sin, 3, 0.1)),
    "to_xarray": lambda: AIR.to_xarray(weather()),
    "to_pressure_levels": lambda: AIR.to_pressure_levels(weather(), [500, 850]),
    "water_budget": lambda: AIR.water_budget(weather()),
    "Stations": lambda: STATIONS.to_xarray(STATIONS @ weather()),
    "twin_experiment": twin,
    "history": lambda: qilib.Assimilation(*SYSTEM, RING.initial_state()).history(
        twin()["observations"], ["analysis"]
    ),
    "iterated_cycle": lambda: qilib.iterated_cycle(*SYSTEM, twin(), [3], [1]),
    "background_variances": variances,
    "initial_error": lambda: qilib.initial_error(AIR, weather(), weather(), hours=6),
    "terrain": earth.terrain,
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_dataset_has_its_version_and_cf_attributes(name, tmp_path):
    dataset = MAKERS[name]()
    assert (dataset.attrs["format_version"], dataset.attrs["Conventions"]) == (1, "CF-1.8")
    assert all({"standard_name", "long_name"} & set(field.attrs) for field in dataset.values())
    for variable in dataset.variables.values():
        assert "units" in variable.attrs or "standard_name" not in variable.attrs
    dataset.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "saved.nc"), dataset)


def test_no_function_that_returns_a_dataset_is_left_out():
    functions = [one for name in qilib.__all__ if inspect.isfunction(one := getattr(qilib, name))]
    found = {one.__name__ for one in functions if one.__annotations__["return"] is xr.Dataset}
    assert found and found <= set(MAKERS)


def test_the_sigma_axis_names_the_surface_pressure_only_where_that_is_beside_it():
    fields = AIR.to_xarray(weather())
    assert fields["sigma"].standard_name == "atmosphere_sigma_coordinate"
    words = fields["sigma"].formula_terms.split()
    sigma, ground = (fields[words[words.index(term) + 1]] for term in ("sigma:", "ps:"))
    assert (sigma * ground).max() == pytest.approx(875e2, rel=0.03)
    assert "formula_terms" not in AIR.energy_profile(weather())["sigma"].attrs


def test_the_sample_and_the_experiments_other_results_have_a_version():
    results = [
        era5.sample(),
        hansen2000.evaluate(hansen2000.Settings("replacement", cycles=100, spin_up=0), None),
        kalnay2000.lorenz_cases(kalnay2000.Settings(cases=2), 5, {"": qilib.inverse_3dvar}),
        smoothing.twin(smoothing.Settings(cases=1)),
    ]
    assert [one.attrs["format_version"] for one in results] == [1] * 4


def test_cycles_that_are_turned_into_days_are_not_labelled_as_cycles():
    assert not (twin()["cycle"] / 4).attrs
