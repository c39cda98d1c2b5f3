"""What makes the atmosphere fast must leave its numbers alone: kernels, threads and precision."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import qilib
from qilib.models.atmosphere import kernels, transforms

DOUBLE = qilib.Atmosphere(21, 8)
SINGLE = replace(DOUBLE, precision="single")
properties = settings(max_examples=10, deadline=None, derandomize=True)


def weather(model):
    x = model.initial_state(spin_up=4)
    return x, model.initial_state(seed=1, spin_up=4) - x


def distance(model, ours, expected):
    return np.sqrt(model.energy(ours - expected) / model.energy(expected)).max()


@properties
@given(rows=st.integers(1, 40), columns=st.integers(1, 40), seed=st.integers(0, 99))
def test_a_matrix_cut_into_diagonals_multiplies_as_scipy_does(rows, columns, seed):
    random = np.random.default_rng(seed)
    matrix = sparse.csr_array(random.normal(size=(rows, columns)).round())
    x, room = random.normal(size=columns), kernels.Room(*np.full((8, 64), np.nan))
    ours = kernels.banded(transforms._bands(matrix, np.float64), x, 2.0, room)
    np.testing.assert_allclose(ours, 2 * matrix @ x, atol=1e-12)


@properties
@given(truncation=st.integers(5, 27), levels=st.integers(2, 11))
def test_any_resolution_has_the_derivative_of_its_forecast_and_the_transpose(truncation, levels):
    model = qilib.Atmosphere(truncation, levels)
    x, dx = weather(model)
    ahead, behind = model.forecast([x + 1e-3 * dx, x - 1e-3 * dx], 3)
    assert distance(model, model.linearize(x, 3) @ dx, (ahead - behind) / 2e-3) < 1e-6
    assert qilib.adjoint_test(model, x, 3) < 1e-12


def test_single_precision_agrees_with_double_to_its_own_rounding():
    x, dx = weather(DOUBLE)

    def runs(model):
        run = model.linearize(x, 36)
        linear = [operator @ dx for operator in (run, run.adjoint(), run.quasi_inverse())]
        return [model.forecast(x, 36) - x, model.backcast(x, 36) - x, *linear]

    for single, double in zip(runs(SINGLE), runs(DOUBLE), strict=True):
        assert single.dtype == np.float64
        assert 1e-9 < distance(DOUBLE, single, double) < 1e-4
    assert qilib.adjoint_test(SINGLE, x, 36) < 1e-5


@pytest.mark.parametrize("size", [0, 1e-200, 1e-40, 1e40, 1e150])
def test_single_precision_carries_a_perturbation_of_any_size(size):
    x, dx = weather(DOUBLE)
    run = SINGLE.linearize(x, 4)
    for operator in (run, run.adjoint(), run.quasi_inverse()):
        result = operator @ (size * dx)
        assert distance(DOUBLE, result / size, operator @ dx) < 1e-5 if size else not result.any()


def test_the_precision_is_checked_and_kept_and_an_old_pickle_is_double():
    with pytest.raises(ValueError, match="precision must be"):
        qilib.Atmosphere(precision="half")
    assert pickle.loads(pickle.dumps(SINGLE)).precision == "single"
    old = replace(DOUBLE)
    del vars(old)["precision"]
    assert pickle.loads(pickle.dumps(old)).precision == "double"


@pytest.mark.parametrize("model", [DOUBLE, SINGLE, replace(DOUBLE, linear_truncation=17)])
def test_threads_give_each_member_exactly_what_it_gets_alone(model, monkeypatch):
    monkeypatch.setenv("QILIB_WORKERS", "3")
    x, dx = weather(DOUBLE)
    changes, run = np.outer(np.linspace(-1, 1, 5), dx), model.linearize(x, 3)
    alone = [model.forecast(x + change, 3) for change in changes]
    np.testing.assert_array_equal(model.forecast(x + changes, 3), alone)
    for operator in (run, run.T, run.quasi_inverse()):
        np.testing.assert_array_equal((operator @ changes.T).T, [operator @ c for c in changes])


@pytest.mark.parametrize("model", [DOUBLE, SINGLE])
def test_an_ensemble_blows_up_clearly_and_spoils_no_later_run(model, monkeypatch):
    monkeypatch.setenv("QILIB_WORKERS", "2")
    x, dx = weather(DOUBLE)
    before = model.forecast([x, x + dx], 2)
    with pytest.raises(qilib.BlowUpError, match="step 1 of 2"):
        model.forecast([x + 1e200 * dx, x + 1e30 * dx], 2)
    np.testing.assert_array_equal(model.forecast([x, x + dx], 2), before)
