"""Observations that are made just once, what a cycle keeps, and where to make them on the globe."""

import numpy as np
import pytest
import xarray as xr
from scipy.sparse.linalg import aslinearoperator

import qilib

RING, GLOBE = qilib.Lorenz96(), qilib.Atmosphere(10, 4)
START = RING.initial_state() + np.random.default_rng(0).standard_normal((8, 40))
BOX = qilib.Region(30, 60, 340, 30)


@pytest.fixture(scope="module")
def ensemble():
    B, x = qilib.balanced_covariance(GLOBE, 1.0), GLOBE.initial_state()
    white = GLOBE.norm.apply(
        (GLOBE.norm.inverse_root @ np.random.default_rng(0).standard_normal((GLOBE.size, 6))).T
    )
    errors = np.array([B @ row for row in white])
    return x + errors / np.sqrt(GLOBE.energy(errors))[:, None]


@pytest.mark.parametrize(
    "method", [qilib.ThreeDVar(1.0), qilib.Replacement(), qilib.EnKF(8), qilib.LETKF(8, 3, 1.1)]
)
def test_an_extra_observation_is_like_a_site_that_reports_once(method):
    whole, start = np.ones((4, 4)), START[: method.members]
    whole[[0, 1, 3], 3] = whole[2, :3] = np.nan
    extra = {2: qilib.Observations([1.0], sites=[30], error=0.5)}
    np.testing.assert_allclose(
        qilib.assimilate(
            RING, qilib.Network([1, 2, 3], 0.5), method, start, whole[:, :3], extra=extra
        ),
        qilib.assimilate(RING, qilib.Network([1, 2, 3, 30], 0.5), method, start, whole),
    )


def test_a_history_holds_the_ensembles_and_innovations_and_counts_on():
    cycle = qilib.Assimilation(RING, qilib.Network([4, 5]), qilib.LETKF(8, 3, 1), START)
    cycle.run(np.ones((2, 2)))
    keep = ["ensemble", "background_ensemble", "innovations"]
    run = cycle.history([[1, np.nan], [2, 3]], keep)
    assert list(run["cycle"]) == [2, 3] and np.isnan(run["innovations"][0, 1])
    np.testing.assert_array_equal(run["ensemble"][-1], cycle.ensemble)
    np.testing.assert_allclose(run["background_ensemble"][1], RING.forecast(run["ensemble"][0], 1))
    seen = run["background_ensemble"][1, :, 4:6].mean("member")
    np.testing.assert_allclose(run["innovations"][1], [2, 3] - seen)


def test_a_twin_experiment_keeps_them_too():
    keep = ["ensemble", "innovations", "background", "observations"]
    run = qilib.twin_experiment(RING, qilib.Network(), qilib.LETKF(8, 3), 5, keep=keep)
    spread = np.sqrt(run["ensemble"].var("member", ddof=1).mean("entry"))
    np.testing.assert_allclose(spread, run["spread"])
    np.testing.assert_allclose(run["innovations"], run["observations"] - run["background"].values)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([1.0], "extra must map"),
        ({2: qilib.Observations([1.0], sites=[0], error=1)}, "each key of extra"),
        ({0: qilib.Observations([1.0], sites=[0])}, "must have an error"),
        ({0: [1.0]}, "extra must be"),
    ],
)
def test_bad_extra_observations_are_named(extra, message):
    with pytest.raises(ValueError, match=message):
        qilib.assimilate(
            RING, qilib.Network(), qilib.Replacement(), START[0], START[:2], extra=extra
        )


def test_points_read_what_the_pressure_levels_show_and_have_a_true_transpose():
    x, levels = GLOBE.initial_state(), [50, 400, 1000]
    column = GLOBE.to_pressure_levels(x, levels).isel(latitude=11, longitude=3)
    names = ["u"] * 3 + ["temperature"] * 3 + ["log_surface_pressure"]
    place = column["latitude"], column["longitude"] - 360
    H = qilib.Points(GLOBE, names, *place, pressure=[*levels, *levels, 0], state=x)
    shown = [*column["u"], *column["temperature"], np.log(column["surface_pressure"] / 1e5)]
    np.testing.assert_allclose(H @ x, np.array(shown, float))
    assert (H.T @ np.arange(7.0)) @ x == pytest.approx(np.arange(7.0) @ (H @ x))


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        ("u", {}, "either as sigma"),
        ("u", {"pressure": 500}, "with a state"),
        ("u", {"sigma": 500}, "must lie in the air"),
        ("u", {"sigma": [0.1, 0.2, 0.3]}, "must be alike"),
        ("wind", {"sigma": 0.5}, "field must be"),
    ],
)
def test_bad_points_are_named(field, options, message):
    with pytest.raises(ValueError, match=message):
        qilib.Points(GLOBE, field, [10, 20], 0, **options)


def test_one_accurate_point_draws_the_letkf_to_itself(ensemble):
    H, network = (
        qilib.Points(GLOBE, "v", 40, 200, sigma=0.5),
        qilib.Stations(GLOBE, [0], [0]).network(),
    )
    y, none = H @ ensemble[0], np.full(13, np.nan)
    extra = qilib.Observations(y, operator=H, error=0.01)
    after = qilib.analyse(GLOBE, network, qilib.LETKF(6, 3000), ensemble, none, extra=extra)
    assert abs(H @ after.mean(axis=0) - y) < 0.1 * abs(H @ ensemble.mean(axis=0) - y)


def test_singular_vectors_of_a_covariance_are_those_of_its_inverse_as_a_norm():
    run, root = RING.linearize(START[0], 4), np.eye(40) + 0.1 * START.T @ START / 100
    ours = qilib.singular_vectors(run, 2, root=aslinearoperator(root))
    norms = {"norm": qilib.Norm(np.linalg.inv(root @ root.T)), "final_norm": RING.norm}
    theirs = qilib.singular_vectors(run, 2, **norms)
    np.testing.assert_allclose(ours.values, theirs.values)
    np.testing.assert_allclose(ours.initial, theirs.initial, atol=1e-5)


def test_the_map_of_spread_adds_up_to_the_ensembles_variance(ensemble):
    through = np.array([GLOBE._layout.from_grid(GLOBE._layout.to_grid(x)) for x in ensemble])
    variance = GLOBE.energy(through - through.mean(axis=0)).sum() / 5
    spread = qilib.SensitiveAreas(GLOBE, ensemble).spread()
    assert qilib.area_mean(spread) == pytest.approx(variance, rel=0.01)


def test_the_ensemble_transform_predicts_what_a_sounding_does_to_a_linear_forecast(ensemble):
    small = ensemble[0] + 1e-3 * (ensemble - ensemble[0])
    errors, norm = (1e-3, 1e-3, 1e-3), GLOBE.energy_norm(region=BOX)
    removed = qilib.SensitiveAreas(GLOBE, small, 12).ensemble_transform(BOX, errors)[12, 30]
    sonde = qilib.Stations(GLOBE, [removed["latitude"]], [removed["longitude"]]).network(*errors)
    after = qilib.analyse(GLOBE, sonde, qilib.LETKF(6), small, sonde.operator @ small[0])
    ends = GLOBE.forecast([small, after], GLOBE.steps(hours=12))
    old, new = norm.squared(ends - ends.mean(axis=1, keepdims=True)).sum(axis=1) / 5
    assert removed == pytest.approx(old - new, rel=0.01)


def test_the_backward_guides_point_at_the_region_over_a_short_time(ensemble):
    areas, near = qilib.SensitiveAreas(GLOBE, ensemble, 4), qilib.Region(15, 75, 320, 50)
    maps = [areas.singular_vector(BOX, weighted=w) for w in (False, True)]
    for field in (*maps, areas.quasi_inverse(BOX)):
        assert near.contains(*areas.peaks(field, 1))


def test_peaks_keep_their_distance_and_their_box():
    field = xr.DataArray([[9, 8, 1, 7, 99]], {"latitude": [0], "longitude": [0, 1, 10, 20, 50]})
    box = qilib.Region(-5, 5, 0, 30)
    assert list(qilib.SensitiveAreas.peaks(field, 3, within=box)[1]) == [0, 20, 10]
    with pytest.raises(ValueError, match="count must be at most 3"):
        qilib.SensitiveAreas.peaks(field, 4, within=box)


def test_dropsondes_fly_when_they_are_due_and_narrow_the_ensemble():
    system = GLOBE, qilib.Stations.scattered(GLOBE, 10).network(), qilib.LETKF(8, 2000), 3
    strategy = qilib.strategies.Dropsondes(qilib.SensitiveAreas.spread, 4, every=2)
    plain, flown = (qilib.twin_experiment(*system, strategy=s) for s in (None, strategy))
    assert list(flown["added"]) == [4 * 13, 0, 4 * 13]
    assert (flown["spread"] < plain["spread"]).all()


def test_the_error_of_a_region_is_traced_back_onto_a_files_own_grid(ensemble):
    x, truth = ensemble[:2]
    later, levels = GLOBE.forecast(truth, GLOBE.steps(hours=6)), [50, 300, 500, 850, 1000]
    fields = GLOBE.to_pressure_levels(x, levels)[["u", "v", "temperature", "height"]]
    fields["height"] = (fields["height"] / 10).assign_attrs(units="dam")
    file = fields.rename(latitude="lat", u="uwnd").isel(lat=slice(None, None, -1))
    file = file.expand_dims(time=[np.datetime64("2020-01-02", "ns")])
    usual = qilib.initial_error(GLOBE, x, later, 6, region=BOX, pressure=levels)
    own = qilib.initial_error(GLOBE, x, later, 6, region=BOX, like=file)
    assert own["uwnd"].dims == file["uwnd"].dims and own.coords.equals(file.coords)
    same = own.isel(time=0, lat=slice(None, None, -1), pressure=slice(1, None))
    np.testing.assert_allclose(
        same["uwnd"], usual["u"][1:], atol=0.02 * abs(usual["u"]).max().item()
    )
    np.testing.assert_allclose(
        10 * same["height"], usual["height"][1:], atol=0.02 * abs(usual["height"]).max().item()
    )
    np.testing.assert_allclose(own["v"][0, 0, ::-1], usual["v"][0] * 50 / 125, atol=0.05)
    far = qilib.Region(-90, 0)
    assert qilib.rms(usual["u"], far).max() < 0.1 * qilib.rms(usual["u"], BOX).max()
