"""The background check: absurd reports are left out or refused, and sound ones pass."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qilib

pytestmark = pytest.mark.filterwarnings("error::qilib.GrossErrorWarning")
RING, NETWORK = qilib.Lorenz96(), qilib.Network(error=0.5)
TRUTH = RING.trajectory(RING.initial_state(), 3)
VALUES = NETWORK.observe(RING, TRUTH[1:])
NOISE = np.random.default_rng(1).standard_normal((20, 40))


def window(values):
    return [qilib.Observations(row, step + 1, error=0.5) for step, row in enumerate(values)]


def cycled(method):
    return lambda x, values: qilib.assimilate(
        RING, NETWORK, method, x + 0.3 * (method.members > 1) * NOISE[: method.members], values
    )


def as_extra(x, values):
    extra = {row: qilib.Observations(one, error=0.5) for row, one in enumerate(values)}
    return qilib.assimilate(
        RING, qilib.Network([]), qilib.ThreeDVar(0.1), x, values[:, :0], extra=extra
    )


def fitted(method, covariance):
    return lambda x, values: (
        method(RING, x, window(values), 3, 3, background_covariance=covariance).state
    )


METHODS = {
    "3D-Var": cycled(qilib.ThreeDVar(0.1)),
    "EnKF": cycled(qilib.EnKF(20)),
    "LETKF": cycled(qilib.LETKF(20, 4)),
    "replacement": cycled(qilib.Replacement()),
    "extra": as_extra,
    "smoother": lambda x, values: qilib.kalman_smoother(RING, NETWORK, x, 0.1, values, lag=1),
    "4D-Var": fitted(qilib.four_dvar, 0.1),
    "4D-Var with no B": fitted(qilib.four_dvar, None),
    "inverse 3D-Var": fitted(qilib.inverse_3dvar, 0.1),
    "inverse 3D-Var with no B": fitted(qilib.inverse_3dvar, None),
}
every_method = pytest.mark.parametrize("name", METHODS)


@every_method
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 39), min_size=1, max_size=8), st.sampled_from([-999, 9999, 1e20]))
def test_flags_are_left_out_as_if_they_were_missing_and_are_named(name, places, flag):
    flagged, gappy, places = VALUES.copy(), VALUES.copy(), sorted(places)
    flagged[1, places], gappy[1, places] = flag, np.nan
    with pytest.warns(qilib.GrossErrorWarning) as caught:
        found = METHODS[name](TRUTH[0] + 0.3 * NOISE[0], flagged)
    np.testing.assert_array_equal(found, METHODS[name](TRUTH[0] + 0.3 * NOISE[0], gappy))
    (warning,) = caught
    assert warning.message.reports == [
        (2 if "Var" in name and name != "3D-Var" else 1, p) for p in places
    ]
    assert warning.filename == __file__


@every_method
@pytest.mark.parametrize("wrong", [VALUES + 273, np.full_like(VALUES, -999)])
def test_a_whole_kind_in_other_units_is_refused(name, wrong):
    with pytest.raises(ValueError, match=r"reports of the kind whose error is 0\.5 are absurd"):
        METHODS[name](TRUTH[0], wrong)


@every_method
@pytest.mark.parametrize(
    "guess",
    [
        RING.initial_state(7),
        np.zeros(40),
        8 + 0.01 * NOISE[0],
        0.01 * NOISE[0],
        np.where(np.arange(40) < 6, -TRUTH[0], TRUTH[0]),
    ],
    ids=["another day", "zero", "at rest", "tiny", "lost in one place"],
)
def test_sound_reports_pass_after_a_poor_first_guess(name, guess):
    assert np.isfinite(METHODS[name](guess, VALUES)).all()  # a warning would be an error


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 1999), st.integers(0, 1999), st.sets(st.integers(0, 2), min_size=1))
def test_on_lorenz_63_any_state_may_be_the_first_guess_for_any_other(first, second, sites):
    network = qilib.Network(sorted(sites), 0.01)
    y = BUTTERFLY[second, sorted(sites)]
    found = qilib.analyse(qilib.Lorenz63(), network, qilib.ThreeDVar(4.0), BUTTERFLY[first], y)
    np.testing.assert_allclose(found[sorted(sites)], y, atol=0.01)


BUTTERFLY = qilib.Lorenz63().trajectory(qilib.Lorenz63().initial_state(), 2000)


def test_a_single_report_is_judged_by_the_backgrounds_error():
    system, x = (RING, qilib.Network([3]), qilib.ThreeDVar(1.0)), TRUTH[0]
    with pytest.warns(qilib.GrossErrorWarning, match="value 0 of cycle 0"):
        np.testing.assert_array_equal(qilib.analyse(*system, x, [-999]), x)
    with pytest.raises(ValueError, match="all 3 reports are absurd"):
        qilib.assimilate(*system, x, np.full((3, 1), -999))
    assert qilib.analyse(*system[:2], qilib.ThreeDVar(1e8), x, [-999])[3] == pytest.approx(-999)
    unchecked = qilib.analyse(RING, replace(system[1], check=False), system[2], x, [-999])
    assert unchecked[3] == pytest.approx((x[3] - 999) / 2)


def test_4dvar_allows_for_the_growth_of_the_backgrounds_error():
    doubling = qilib.StepModel(lambda x: 2 * x, 1, 1.0, transpose="jacobian")
    seen = qilib.Observations([2.0**12], error=1.0)
    assert qilib.four_dvar(doubling, [1e-3], seen, 12, background_covariance=1.0).state[
        0
    ] == pytest.approx(1)


def test_the_results_say_what_was_left_out():
    warnings.simplefilter("ignore", qilib.GrossErrorWarning)
    flagged, system = VALUES.copy(), (RING, NETWORK, qilib.ThreeDVar(0.1))
    flagged[1, 7] = -999
    cycle = qilib.Assimilation(*system, TRUTH[0])
    extra = {1: qilib.Observations([TRUTH[3, 0], -999], sites=[0, 1], error=0.5)}
    cycle.run(flagged[:1])
    kept = cycle.history(flagged[1:], ["innovations", "observations"], extra)
    assert cycle.rejected == [(1, 7), (2, 41)]
    assert np.argwhere(np.isnan(kept["innovations"].values)).tolist() == [[0, 7]]
    assert kept["observations"][0, 7] == -999
    assert qilib.four_dvar(RING, TRUTH[0], window(flagged), 3, 1).rejected == [(2, 7)]
    smoothed = qilib.kalman_smoother(RING, NETWORK, TRUTH[0], 0.1, flagged)
    assert (*smoothed.rejected_cycles, *smoothed.rejected_places) == (1, 7)
    once = *system, TRUTH[2], flagged[1]
    assert qilib.observation_impact(*once, {1: TRUTH[3]})[7] == 0
    assert not (qilib.analysis_gain(*once) @ np.eye(40)[7]).any()


def test_a_time_with_nothing_but_gaps_drops_out_of_a_window():
    gappy = window([VALUES[0], np.full(40, np.nan), VALUES[2]])
    found = qilib.inverse_3dvar(RING, TRUTH[0] + 0.1, gappy, 3, time_weights=[1, 5, 2])
    expected = qilib.inverse_3dvar(RING, TRUTH[0] + 0.1, gappy[::2], 3, time_weights=[1, 2])
    np.testing.assert_array_equal(found.state, expected.state)
    with pytest.raises(ValueError, match="nothing to fit"):
        qilib.four_dvar(RING, TRUTH[0], gappy[1], 3)


AIR = qilib.Atmosphere(15, 5)
SONDES = qilib.Stations.scattered(AIR, 60).network()
ON_AIR = AIR, SONDES, qilib.ThreeDVar(qilib.balanced_covariance(AIR))
FIELD = np.tile(np.repeat(["wind", "temperature", "surface pressure"], [10, 5, 1]), 60)


@pytest.fixture(scope="module")
def x():
    return AIR.initial_state()


@pytest.mark.parametrize(
    ("field", "converted"),
    [
        ("temperature", lambda kelvin: kelvin - 273.15),
        ("surface pressure", lambda logarithm: 1000 * np.exp(logarithm)),
        ("surface pressure", np.exp),
        ("wind", lambda speed: 100 * speed),
    ],
)
def test_on_the_globe_the_field_with_the_wrong_units_is_named(x, field, converted):
    y = SONDES.observe(AIR, x)
    y[field == FIELD] = converted(y[field == FIELD])
    with pytest.raises(ValueError, match=f"reports of {field} are absurd"):
        qilib.analyse(*ON_AIR, x, y)


@pytest.mark.parametrize(("place", "error"), [(3, 80), (12, -40), (15, 0.06)])
def test_on_the_globe_a_gross_error_need_not_be_a_flag(x, place, error):
    y = SONDES.observe(AIR, x)
    y[place] += error
    with pytest.warns(qilib.GrossErrorWarning) as caught:
        qilib.analyse(*ON_AIR, x, y)
    assert caught[0].message.reports == [(0, place)]


@pytest.mark.parametrize("opposed", [False, True])
def test_a_jet_that_the_forecast_missed_at_one_station_is_kept(x, opposed):
    x = x + opposed * (x - AIR.initial_state(spin_up=0))  # winds twice as strong
    y = SONDES.observe(AIR, x)
    jet = np.argmax(np.where(FIELD == "wind", y, 0))
    miss = 1.8 * y[jet] if opposed else 55
    assert (miss > 70) == opposed
    y[jet] -= miss
    unchecked = replace(SONDES, check=False)
    np.testing.assert_array_equal(
        qilib.analyse(*ON_AIR, x, y), qilib.analyse(AIR, unchecked, ON_AIR[2], x, y)
    )


def test_on_the_globe_other_weather_or_none_is_merely_a_poor_guess(x):
    for guess in (AIR.forecast(x, AIR.steps(days=10)), AIR.initial_state(spin_up=0)):
        assert AIR.energy(qilib.analyse(*ON_AIR, guess, SONDES.observe(AIR, x)) - x) < AIR.energy(
            guess - x
        )


def test_a_flag_among_the_innovations_does_not_widen_b():
    innovations = 2 * SONDES.error * np.random.default_rng(0).standard_normal((4, FIELD.size))
    innovations[2, 3] = -999
    with pytest.warns(qilib.GrossErrorWarning):
        found = qilib.background_variances(AIR, SONDES, 1.0, innovations)
    assert found["observed"].sel(field="wind").max() < 4 * 2.5**2


def test_extra_reports_in_other_units_are_refused_among_sound_ones(x):
    H = qilib.Points(AIR, "temperature", 40, 200, sigma=[0.3, 0.5, 0.7])
    extra = qilib.Observations(H @ x - 273.15, operator=H, error=1.0)
    with pytest.raises(ValueError, match="reports of temperature are absurd, 3 of them"):
        qilib.analyse(*ON_AIR, x, SONDES.observe(AIR, x), extra=extra)


def test_a_small_flag_is_left_out_though_it_is_the_only_one_of_its_kind():
    system = RING, NETWORK, qilib.ThreeDVar(0.1), TRUTH[1], VALUES[0]
    with pytest.warns(qilib.GrossErrorWarning, match="value 40"):
        found = qilib.analyse(*system, extra=qilib.Observations([-99.9], sites=[0], error=0.01))
    np.testing.assert_allclose(found, qilib.analyse(*system))
