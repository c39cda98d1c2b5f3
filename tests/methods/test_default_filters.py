"""Filters with no settings follow the truth, or say why they cannot."""

import pickle

import numpy as np
import pytest

import qilib
from qilib import LETKF, EnKF, Lorenz63, Lorenz96, Network

pytestmark = pytest.mark.filterwarnings("error")
HALF = Network(range(0, 40, 2))


def late_error(model, network, method, cycles=1200, **options):
    run = qilib.twin_experiment(model, network, method, cycles, **options)
    return run["analysis_rmse"][cycles // 3 :].mean().item()


@pytest.mark.parametrize("method", [EnKF(), LETKF(), LETKF(7, 4), LETKF(radius=4, relaxation=0.1)])
def test_they_score_what_dapper_publishes_for_a_tuned_filter(method):
    assert late_error(Lorenz96(), Network(), method) < 1.15 * 0.22


@pytest.mark.parametrize(
    ("model", "network", "nature", "options", "fixed"),
    [
        (Lorenz96(forcing=7.6), Network(), Lorenz96(), {}, 1.11),
        (Lorenz96(forcing=7.6), HALF, Lorenz96(), {"radius": 4}, 1.045),
        (Lorenz63(), Network(every=8), Lorenz63(), {}, 1.01),
        (Lorenz63(rho=26.0), Network(every=10), Lorenz63(), {}, 2),
    ],
)
def test_they_come_near_the_best_fixed_inflation(model, network, nature, options, fixed):
    own, tuned = (
        late_error(model, network, LETKF(inflation=factor, **options), nature=nature)
        for factor in (None, fixed)
    )
    assert own < 1.25 * tuned  # one sample of each


def test_they_find_the_truth_from_a_start_that_knows_nothing():
    assert late_error(Lorenz96(), Network(error=0.1), EnKF(), 600, start_error=4.0) < 0.03


def test_the_spread_does_not_run_away_where_nothing_is_observed():
    # The second variable never changes, and the first needs much inflation to follow nature.
    model, nature = (
        qilib.StepModel(lambda x, d=d: x + np.array([d, 0]), 2, 1, positions=[0, 9]) for d in (0, 1)
    )
    start = np.random.default_rng(0).standard_normal((20, 2))
    cycle = qilib.Assimilation(model, Network([0]), LETKF(20, 1), start)
    found = cycle.run(nature.trajectory([0, 0], 80)[1:, :1])
    assert cycle.inflation > 1.2 and abs(found[-1, 0] - 80) < 3
    np.testing.assert_allclose(cycle.ensemble[:, 1], start[:, 1])


def test_on_the_globe_the_radius_that_is_named_beats_3dvar():
    air = qilib.Atmosphere(15, 5)
    network = qilib.Stations.scattered(air, 120).network()
    for method in (LETKF(), LETKF(inflation=1.05), LETKF(radius=1e6)):
        with pytest.raises(ValueError, match=r"too few.*LETKF\(20, radius=1200\)"):
            qilib.twin_experiment(air, network, method, 2)
    plain = late_error(air, network, qilib.ThreeDVar(qilib.balanced_covariance(air)), 60)
    assert late_error(air, network, LETKF(20, 1200), 60) < plain


@pytest.mark.parametrize(
    ("network", "method"), [(Network(), EnKF(10)), (Network(range(0, 40, 4)), EnKF())]
)
def test_too_few_members_for_the_ring_are_refused(network, method):
    with pytest.raises(ValueError, match=r"too few.*radius"):
        qilib.twin_experiment(Lorenz96(), network, method, 30)


def test_a_readers_model_that_the_filter_loses_is_refused_without_the_truth():
    ring = Lorenz96(200)
    own = qilib.StepModel(lambda x: ring.forecast(x, 1), 200, ring.dt, check=False)
    truth = ring.trajectory(ring.initial_state(), 300)
    start = truth[0] + np.random.default_rng(0).standard_normal((10, 200))
    with pytest.raises(ValueError, match=r"lost the truth.*radius"):
        qilib.assimilate(own, Network(), LETKF(10), start, Network().observe(ring, truth[1:]))


def test_the_estimate_is_stored_with_the_cycle_and_learns_from_extra_reports():
    model, random = Lorenz96(forcing=7.0), np.random.default_rng(0)
    truth = Lorenz96().trajectory(Lorenz96().initial_state(), 120)
    extra = {}
    for row, x in enumerate(truth[1:]):
        sites = random.choice(40, 25, replace=False)
        extra[row] = qilib.Observations(x[sites] + random.standard_normal(25), sites=sites, error=1)
    system = model, Network([]), LETKF(radius=4), truth[0] + random.standard_normal((20, 40))
    whole = qilib.assimilate(*system, np.empty((120, 0)), extra=extra)
    assert np.std(whole[60:] - truth[61:]) < 0.7
    cycle = qilib.Assimilation(*system)
    cycle.run(np.empty((90, 0)), {row: extra[row] for row in range(90)})
    later = pickle.loads(pickle.dumps(cycle))
    rest = later.run(np.empty((30, 0)), {row: extra[90 + row] for row in range(30)})
    assert cycle.inflation > 1.02
    np.testing.assert_array_equal(rest, whole[90:])


@pytest.mark.parametrize("scale", [1e-3, 100])
@pytest.mark.parametrize("form", [np.asarray, lambda matrix: lambda x: matrix @ x])
def test_the_default_start_does_not_depend_on_the_observations_units(scale, form):
    network = Network(error=scale, operator=form(scale * np.eye(40)))
    runs = (qilib.twin_experiment(Lorenz96(), one, EnKF(), 1) for one in (Network(), network))
    plain, scaled = (run["background_rmse"].item() for run in runs)
    assert scaled == pytest.approx(plain, rel=1e-5)


def test_a_blow_up_is_laid_to_the_time_step_only_if_the_model_fails_alone():
    x, values = Lorenz96().initial_state(), np.zeros((40, 40))
    wild = qilib.CustomMethod(lambda evidence: 30 * evidence.ensemble)
    with pytest.raises(qilib.BlowUpError, match="free run is stable") as caught:
        qilib.assimilate(Lorenz96(), Network(), wild, x, values)
    assert "dt" not in str(caught.value)
    with pytest.raises(qilib.BlowUpError, match="smaller dt"):
        qilib.assimilate(Lorenz96(dt=0.5), Network(), qilib.ThreeDVar(1e-6), x, values)
