"""The local ensemble transform Kalman filter, against the Kalman update and published scores."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import qilib
from qilib.methods.cycling.localisation import REACH, gaspari_cohn, taper

RING = qilib.Lorenz96()
GLOBE = qilib.Atmosphere(10, 4)


def still(size, **options):
    return qilib.StepModel(lambda x: x, size, 1.0, check=False, **options)


def analysed(model, network, method, ensemble, values):
    cycle = qilib.Assimilation(model, network, method, ensemble)
    cycle.run([values])
    return cycle.ensemble


def kalman(ensemble, H, variances, y):
    mean, B = ensemble.mean(axis=0), np.cov(ensemble.T)
    K = B @ H.T @ np.linalg.inv(H @ B @ H.T + np.diag(variances))
    return mean + K @ (y - H @ mean), B - K @ H @ B


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(1, 9), st.floats(-3, 2), st.integers(0, 99))
def test_without_a_radius_it_is_the_kalman_update(members, count, exponent, seed):
    random = np.random.default_rng(seed)
    ensemble, H = random.standard_normal((members, 6)), random.standard_normal((count, 6))
    error, y = 10**exponent * random.uniform(1, 2, count), random.standard_normal(count)
    network = qilib.Network(operator=H, error=error)
    ours = analysed(still(6), network, qilib.LETKF(members), ensemble, y)
    mean, covariance = kalman(ensemble, H, error**2, y)
    np.testing.assert_allclose(ours.mean(axis=0), mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(ours.T), covariance, atol=1e-6)


def test_each_site_gets_the_symmetric_transform_of_its_own_tapered_observations():
    random, sites = np.random.default_rng(0), np.array([0, 3, 4, 11])
    ensemble, y = random.standard_normal((5, 12)), random.standard_normal(4)
    ring = still(12, positions=range(12), period=12)
    ours = analysed(ring, qilib.Network(sites, 0.7), qilib.LETKF(5, 1.0), ensemble, y)
    mean = ensemble.mean(axis=0)
    X = ensemble - mean
    for site in range(12):
        distance = np.minimum((sites - site) % 12, (site - sites) % 12)
        C = X[:, sites] * taper(distance, 1.0) / 0.7**2
        P = np.linalg.inv(4 * np.eye(5) + C @ X[:, sites].T)
        weights = P @ C @ (y - mean[sites]) + linalg.sqrtm(4 * P)
        np.testing.assert_allclose(ours[:, site], mean[site] + weights @ X[:, site], atol=1e-10)


def test_the_taper_is_gaspari_and_cohns():
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 1, 2, 3.0])), [1, 5 / 24, 0, 0])
    np.testing.assert_allclose(taper(np.array([3, 3 * REACH]), 3), [np.exp(-0.5), 0], atol=1e-9)


def test_seven_members_score_dappers_published_value():
    run = qilib.twin_experiment(RING, qilib.Network(), qilib.LETKF(7, 4, 1.04), 4000)
    assert run["analysis_rmse"][200:].mean() == pytest.approx(0.22, abs=0.02)


def test_twenty_members_follow_a_ring_of_a_thousand_for_which_the_enkf_is_refused():
    system = qilib.Lorenz96(1000), qilib.Network()
    local = qilib.twin_experiment(*system, qilib.LETKF(20, 6, 1.03), 150)
    assert local["analysis_rmse"][100:].mean() < 0.25
    with pytest.raises(ValueError, match=r"too few.*LETKF\(20, radius=8\)"):
        qilib.twin_experiment(*system, qilib.EnKF(20, 1.03), 150)


def test_a_gap_is_as_if_the_observation_were_not_in_the_network():
    ensemble = RING.initial_state() + np.random.default_rng(0).standard_normal((7, 40))
    y, method = np.where(np.arange(40) % 3, 1.0, np.nan), qilib.LETKF(7, 2, relaxation=0.5)
    fewer = qilib.Network(np.flatnonzero(y == 1))
    np.testing.assert_allclose(
        analysed(RING, qilib.Network(), method, ensemble, y),
        analysed(RING, fewer, method, ensemble, y[y == 1]),
    )


def test_an_operator_with_positions_is_localised_like_sites():
    ensemble = RING.initial_state() + np.random.default_rng(0).standard_normal((7, 40))
    networks = [
        qilib.Network([0, 9]),
        qilib.Network(operator=np.eye(40)[[0, 9]], positions=[40, 9]),
        qilib.Network(operator=lambda x: x[[0, 9]], positions=[0, -31]),
    ]
    first, *others = (analysed(RING, n, qilib.LETKF(7, 2), ensemble, [1, 2]) for n in networks)
    np.testing.assert_allclose(others, [first, first])


def test_full_relaxation_restores_the_spread_and_keeps_the_mean():
    ensemble = np.random.default_rng(0).standard_normal((6, 8))
    system = still(8, positions=range(8)), qilib.Network()
    plain, relaxed = (
        analysed(*system, qilib.LETKF(6, 1, relaxation=r), ensemble, np.ones(8)) for r in (0, 1)
    )
    np.testing.assert_allclose(relaxed.std(axis=0), ensemble.std(axis=0))
    np.testing.assert_allclose(relaxed.mean(axis=0), plain.mean(axis=0))


def test_a_pickled_cycle_goes_on_to_the_bit():
    start = RING.initial_state() + np.random.default_rng(0).standard_normal((7, 40))
    y, system = np.ones((6, 40)), (RING, qilib.Network(), qilib.LETKF(7, 4, 1.04, noise=0.1))
    cycle = qilib.Assimilation(*system, start)
    cycle.run(y[:3])
    later = pickle.loads(pickle.dumps(cycle)).run(y[3:])
    np.testing.assert_array_equal(later, qilib.assimilate(*system, start, y)[3:])


def globe_ensemble():
    white = np.random.default_rng(0).standard_normal((GLOBE.size, 6))
    white[: GLOBE._layout.columns] = 0  # no wind has a mean vorticity
    return GLOBE.initial_state(spin_up=20) + 0.05 * (GLOBE.norm.inverse_root @ white).T


def test_on_the_globe_an_endless_radius_gives_the_kalman_update():
    ensemble, network = globe_ensemble(), qilib.Stations.scattered(GLOBE, 5).network()
    y = network.observe(GLOBE, ensemble[0])
    wide, whole = (
        analysed(GLOBE, network, method, ensemble, y)
        for method in (qilib.LETKF(6, 1e9, depth=1e6), qilib.LETKF(6))
    )
    change = whole - GLOBE.forecast(ensemble, network.every)
    assert GLOBE.energy(wide - whole).max() < 1e-10 * GLOBE.energy(change).max()


def test_on_the_globe_a_station_changes_only_its_neighbourhood():
    ensemble, network = globe_ensemble(), qilib.Stations(GLOBE, [45], [0]).network(0.1, 0.1, 0.1)
    y, near = network.observe(GLOBE, ensemble[0]), qilib.Region(5, 85, -70, 70)

    def share_nearby(radius):
        analysis = analysed(GLOBE, network, qilib.LETKF(6, radius), ensemble, y)
        change = (analysis - GLOBE.forecast(ensemble, network.every)).mean(axis=0)
        return GLOBE.energy_norm(region=near).squared(change) / GLOBE.energy(change)

    assert share_nearby(1000) > 0.95 and share_nearby(None) < 0.4


@pytest.mark.parametrize(
    ("model", "network", "options", "message"),
    [
        (still(4), qilib.Network(), {"radius": 1}, "StepModel has no positions"),
        (RING, qilib.Network(operator=np.eye(40)), {"radius": 1}, "observations have no positions"),
        (RING, qilib.Network(), {"radius": 1, "depth": 1}, "depth needs"),
        (RING, qilib.Network(), {"radius": 0}, "radius must be"),
        (RING, qilib.Network(), {"relaxation": 2}, "relaxation must be"),
        (RING, qilib.Network(positions=[1, 2]), {}, "positions must have shape"),
    ],
)
def test_bad_input_is_named(model, network, options, message):
    with pytest.raises(ValueError, match=message):
        qilib.Assimilation(model, network, qilib.LETKF(3, **options), np.ones((3, model.size)))


@pytest.mark.parametrize("method", [qilib.LETKF(20), qilib.LETKF(20, 1e6), qilib.EnKF(20)])
@pytest.mark.parametrize("sites", [range(0, 40, 8), [0, 0, 9, 9] * 7, range(40)])
@pytest.mark.parametrize("exponent", range(3, 13))
def test_nearly_exact_observations_are_fitted_or_refused(method, sites, exponent):
    ensemble = np.random.default_rng(0).standard_normal((20, 40))
    X, sites = ensemble - ensemble.mean(axis=0), list(sites)
    y = (ensemble.mean(axis=0) + X[0] - X[1])[sites]
    exact = ensemble.mean(axis=0) + (X[0] - X[1])[sites] @ np.linalg.pinv(X[:, sites], 1e-10) @ X
    try:
        found = qilib.analyse(RING, qilib.Network(sites, 10.0**-exponent), method, ensemble, y)
    except ValueError as error:
        assert exponent > 5 and "dwarfs the observation error" in str(error)
    else:
        np.testing.assert_allclose(found.mean(axis=0), exact, atol=2e-3)


@pytest.mark.parametrize(
    ("options", "sigma"), [({"radius": 10}, 0.375), ({"radius": 2000, "depth": 0.01}, 0.5)]
)
def test_on_the_globe_a_taper_that_reaches_nothing_is_refused(options, sigma):
    H = qilib.Points(GLOBE, "u", np.linspace(-60, 60, 9), np.arange(9) * 37, sigma=sigma)
    with pytest.raises(ValueError, match=r"reach next to nothing.*km"):
        qilib.Assimilation(
            GLOBE, qilib.Network(operator=H), qilib.LETKF(6, **options), globe_ensemble()
        )


@pytest.mark.parametrize("positions", [1000 * np.arange(12), np.arange(12) - 50])
def test_positions_in_other_units_are_refused(positions):
    network = qilib.Network(operator=np.eye(12), positions=positions)
    with pytest.raises(ValueError, match="units of the model's positions"):
        qilib.Assimilation(
            still(12, positions=range(12)), network, qilib.LETKF(3, 2), np.eye(3, 12)
        )
