import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import qilib
from qilib.experiments import weather
from qilib.experiments.baroclinic_wave import baroclinic_jet

MODEL = qilib.Atmosphere()


def test_the_balanced_jet_stays_steady():
    model, x = baroclinic_jet(21, 8, bump=0)
    start, end = (model.to_xarray(s) for s in (x, model.forecast(x, model.steps(days=9))))
    assert abs(end.surface_pressure - 1e5).max() < 50
    assert abs(end.u - start.u).max() < 1
    assert end.u.std("longitude").max() < 1e-6


def test_the_held_suarez_climate_has_its_jets():
    model = replace(MODEL, orography="flat")
    wind = model.to_xarray(weather.daily_states(model, 60).state.mean("day")).u.mean("longitude")
    for hemisphere in (slice(-90, 0), slice(0, 90)):
        strongest = wind.sel(latitude=hemisphere).max("sigma")
        assert 25 < strongest.max() < 45
        assert 25 < abs(strongest.idxmax()) < 55
    surface = wind.isel(sigma=-1)
    assert surface.where(abs(surface.latitude) < 20).mean() < -1
    assert surface.max() > 3


def test_mass_and_energy_are_nearly_conserved_without_forcing():
    model = replace(MODEL, physics=qilib.Physics.none())
    f = model.to_xarray(model.trajectory(MODEL.initial_state(), 72, every=72))
    kinetic = qilib.area_mean(f.surface_pressure * (f.u**2 + f.v**2) / 2).mean("sigma")
    other = qilib.area_mean(f.surface_pressure * (1004 * f.temperature + 9.80616 * f.orography))
    total, mass = kinetic + other.mean("sigma"), qilib.area_mean(f.surface_pressure)
    assert abs(mass[1] / mass[0] - 1) < 2e-5
    assert abs(total[1] - total[0]) < 0.05 * abs(kinetic[0])
    assert abs(total[1] - total[0]) < 0.2 * abs(kinetic[1] - kinetic[0])


def test_a_bred_perturbation_is_recovered_over_a_day():
    cases = weather.bred_cases(weather.Settings())
    profiles = {"error": [], "flip": [], "selective": []}
    for x, dx in zip(cases.state.values, cases.perturbation.values, strict=True):
        L = MODEL.linearize(x, 36)
        e = MODEL.forecast(x + dx, 36) - L.trajectory[-1]
        profiles["error"].append(MODEL.energy_profile(e))
        for name in ("flip", "selective"):
            profiles[name].append(MODEL.energy_profile(L @ (L.quasi_inverse(name) @ e) - e))
    error, flip, selective = (sum(profile) for profile in profiles.values())
    assert selective.sum() < flip.sum() < 0.12 * error.sum()
    assert (flip / error).values.argmax() == MODEL.levels - 1


@pytest.mark.parametrize(("dissipation", "sign"), [("flip", -1), ("drop", 0), ("selective", 1)])
@pytest.mark.parametrize("drag", [{"drag": 2.0}, {"surface_drag": 2.0 * (0.875 - 0.7) / 0.3}])
def test_drag_on_a_weak_flow_follows_its_closed_form(dissipation, sign, drag):
    physics = replace(qilib.Physics.none(), **drag)
    model = qilib.Atmosphere(10, 4, 60.0, physics=physics, orography="flat")
    x = model.initial_state(spin_up=0)
    fields = model.to_xarray(x)
    fields["u"] = fields.u + np.cos(np.radians(fields.latitude))
    dx = model.from_sigma_levels(fields) - x
    back = model.linearize(x, 4).quasi_inverse(dissipation) @ dx
    gain = (model.to_xarray(back).u / model.to_xarray(dx).u).isel(sigma=-1).mean()
    rate = 2.0 / 86400 * (0.875 - 0.7) / 0.3
    assert np.log(gain) / (rate * 240) == pytest.approx(sign, abs=0.1)


def test_simpler_linear_models_keep_an_exact_adjoint_and_the_same_trajectory():
    x = MODEL.initial_state()
    simple = replace(MODEL, linear_physics=qilib.Physics.none(), linear_truncation=15)
    full, cheap = MODEL.linearize(x, 9), simple.linearize(x, 9)
    np.testing.assert_array_equal(full.trajectory, cheap.trajectory)
    assert qilib.adjoint_test(simple, x, 9) < 1e-12
    dx = MODEL.from_model(
        coarse := qilib.Atmosphere(8), coarse.from_model(MODEL, full.trajectory[-1] - x)
    )
    assert 1e-4 < MODEL.energy(cheap @ dx - full @ dx) / MODEL.energy(full @ dx) < 0.2
    assert not (cheap @ dx)[qilib.Atmosphere(15).size :].any()


def test_an_exact_inverse_of_strong_diffusion_blows_up_clearly():
    model = replace(MODEL, physics=qilib.Physics(hyperdiffusion=25))
    L = model.linearize(MODEL.initial_state(), 72)
    with pytest.raises(qilib.BlowUpError, match=r"Atmosphere blew up at step \d+ of 72: .*'flip'"):
        L.quasi_inverse("exact") @ (L.trajectory[-1] - L.trajectory[0])


def test_a_model_survives_pickling_after_use():
    x = MODEL.initial_state(spin_up=1)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(MODEL)).forecast(x, 2), MODEL.forecast(x, 2)
    )


@pytest.mark.parametrize(
    "setting",
    [
        {"truncation": 0},
        {"truncation": 1279},
        {"levels": 1},
        {"robert": -1},
        {"physics": None},
        {"orography": "alps"},
        {"linear_truncation": 22},
    ],
)
def test_impossible_settings(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        qilib.Atmosphere(**setting)


def test_impossible_physics_and_periods():
    with pytest.raises(ValueError, match="drag must be at least 0"):
        qilib.Physics(drag=-1)
    with pytest.raises(ValueError, match="multiple of dt"):
        MODEL.steps(hours=1)


def test_threads_that_share_a_model_do_not_share_its_workspace():
    model = qilib.Atmosphere(10, 4)
    starts = [model.initial_state(seed, spin_up=0) for seed in range(8)]

    def run(x):
        return model.linearize(x, 30) @ (x - starts[0] / 2)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            together = list(pool.map(run, starts))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(together, list(map(run, starts)))
