"""The regularised quasi-inverse, on many independent copies of one variable."""

import numpy as np
import pytest
import xarray as xr

import qilib

SIZE, FACTOR, KICK, VARIANCE = 3000, 0.8, 1.0, 1.5
MODEL = qilib.StepModel(
    lambda x: FACTOR * x,
    SIZE,
    1.0,
    backward=lambda x: x / FACTOR,
    transpose=lambda x, dy: FACTOR * dy,
)
SYSTEM = (MODEL, qilib.Network(error=1.0), qilib.ThreeDVar(VARIANCE))


@pytest.fixture(scope="module")
def control():
    random, truth = np.random.default_rng(0), [np.zeros(SIZE)]
    for _ in range(40):
        truth.append(FACTOR * truth[-1] + KICK * random.standard_normal(SIZE))
    values = truth[1:] + random.standard_normal((40, SIZE))
    values[:, ::10] = np.nan  # real records have gaps
    analyses = qilib.assimilate(*SYSTEM, truth[0], values)
    variables = {"analysis": analyses, "observations": values}
    return xr.Dataset({name: (("cycle", "entry"), rows) for name, rows in variables.items()})


def test_the_weight_is_the_closed_form(control):
    gain = VARIANCE / (VARIANCE + 1)
    background = ((FACTOR * gain) ** 2 + KICK**2) / (1 - (FACTOR * (1 - gain)) ** 2)
    carried = FACTOR**2 * background  # a withheld variable keeps its background's error
    expected = carried / (gain * (carried + KICK**2 + 1))
    (weight,) = qilib.regularising_weights(*SYSTEM, control, range(10, 39), lead=1)
    assert weight == pytest.approx(expected, abs=0.05)


def test_two_weights_share_that_where_the_adjoint_is_parallel_to_the_inverse(control):
    (alone,) = qilib.regularising_weights(*SYSTEM, control, [10, 20], 1)
    inverse, adjoint = qilib.regularising_weights(*SYSTEM, control, [10, 20], 1, adjoint=True)
    assert inverse + FACTOR**2 * adjoint == pytest.approx(alone) and adjoint > 0.1


def test_the_correction_is_the_weighted_sum_and_counts_its_runs():
    problem = qilib.Sensitivity(MODEL, np.zeros(SIZE), {1: np.ones(SIZE)})
    one, two = problem.regularised(0.4), problem.regularised([0.4, 0.1])
    np.testing.assert_allclose(one.increment, 0.4 / FACTOR)
    np.testing.assert_allclose(two.increment, 0.4 / FACTOR + 0.1 * FACTOR)
    assert (one.integrations, two.integrations) == (1, 2)
    with pytest.raises(ValueError, match="weights must be one number or two"):
        problem.regularised([1, 2, 3])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"at": [0]}, "at must lie from 1 to 38"),
        ({"at": [39]}, "at must lie from 1 to 38"),
        ({"withheld": 1}, "withheld must be less than 1"),
        ({"withheld": 1e-9}, "too few observations"),
    ],
)
def test_bad_input_is_named(control, change, message):
    with pytest.raises(ValueError, match=message):
        qilib.regularising_weights(*SYSTEM, control, **{"at": [10], "lead": 1} | change)


def test_initial_error_offers_it():
    model = qilib.Atmosphere()
    x = model.initial_state()
    given = (model, x + 0.01 * (model.forecast(x, 18) - x), model.forecast(x, 9), 6)
    whole, half = (
        qilib.initial_error(*given),
        qilib.initial_error(*given, "regularised", weights=0.5),
    )
    assert qilib.rms(half.u - whole.u / 2).max() < 0.01 * qilib.rms(whole.u).min()
    for options in ({"method": "regularised"}, {"weights": 0.5}):
        with pytest.raises(ValueError, match="weights must be given with"):
            qilib.initial_error(*given, **options)


@pytest.mark.parametrize(
    "made_with, change",
    [
        (qilib.ThreeDVar(0.3), {"network": qilib.Network(every=4)}),
        (qilib.ThreeDVar(0.3), {"network": qilib.Network(error=2)}),
        (qilib.ThreeDVar(0.3), {"method": qilib.ThreeDVar(0.6)}),
        (qilib.ThreeDVar(0.3), {"model": qilib.Lorenz96(forcing=7)}),
        (qilib.Replacement(), {"network": qilib.Network(every=4)}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_control_from_another_system_is_refused(made_with, change):
    system = {"model": qilib.Lorenz96(), "network": qilib.Network(), "method": made_with}
    run = qilib.twin_experiment(**system, cycles=12, keep=("analysis", "observations"))
    qilib.iterated_cycle(**system, control=run.astype("float32"), at=[5], leads=[1])
    with pytest.raises(ValueError, match="do not repeat the control"):
        qilib.iterated_cycle(**system | change, control=run, at=[5], leads=[1])
    with pytest.raises(ValueError, match="do not repeat the control"):
        qilib.regularising_weights(**system | change, control=run, at=[5, 6], lead=1)
