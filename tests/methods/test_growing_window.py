"""Optimising an initial state over a growing window, and running back a step with no reverse."""

import pickle

import numpy as np
import pytest

import qilib

RING = qilib.Lorenz96()
TRUTH = RING.trajectory(RING.initial_state(), 60)
GUESS = TRUTH[0] + 0.3 * np.random.default_rng(0).standard_normal(40)
VERIFYING = {lead: TRUTH[lead] for lead in range(4, 61, 4)}


def test_a_growing_window_finds_a_minimum_that_the_whole_window_at_once_does_not():
    whole = qilib.Sensitivity(RING, GUESS, VERIFYING)
    stages = qilib.growing_window(RING, GUESS, VERIFYING)
    (at_once,) = qilib.growing_window(RING, GUESS, VERIFYING, [60], loops=16)
    assert at_once.integrations >= stages[-1].integrations
    assert stages[-1].cost == pytest.approx(whole.cost(stages[-1].increment))
    assert stages[-1].cost < 0.01 * whole.cost() < at_once.cost <= whole.cost()


def test_on_a_linear_model_it_is_least_squares():
    random = np.random.default_rng(1)
    M, targets = np.eye(3) + 0.3 * random.standard_normal((3, 3)), random.standard_normal((2, 3))
    model = qilib.StepModel(lambda x: M @ x, 3, 1.0, transpose="jacobian")
    found = qilib.growing_window(model, np.zeros(3), {1: targets[0], 2: targets[1]})[-1]
    np.testing.assert_allclose(
        found.increment, np.linalg.lstsq(np.vstack([M, M @ M]), targets.ravel())[0]
    )


@pytest.mark.parametrize(("windows", "message"), [([8, 4], "increasing"), ([2], "each window")])
def test_bad_windows_are_named(windows, message):
    with pytest.raises(ValueError, match=message):
        qilib.growing_window(RING, GUESS, VERIFYING, windows)


def advance(x):
    xp = x.__array_namespace__()
    return x + 0.02 * ((xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8)


@pytest.mark.parametrize("derivative", ["complex-step", "finite-difference", "jax"])
def test_solving_with_the_tangent_is_the_exact_inverse(derivative):
    if derivative == "jax":
        pytest.importorskip("jax")
    options = {"derivative": derivative, "transpose": None if derivative == "jax" else "jacobian"}
    model = qilib.StepModel(advance, 40, 0.02, backward="solve", **options)
    run, dx = model.linearize(TRUTH[0], 5), GUESS - TRUTH[0]
    np.testing.assert_allclose(run.quasi_inverse() @ (run @ dx), dx, atol=1e-6)
    np.testing.assert_allclose(run.quasi_inverse("exact").T @ (run.T @ dx), dx, atol=1e-6)
    copy = pickle.loads(pickle.dumps(run))
    np.testing.assert_allclose(copy.quasi_inverse() @ (run @ dx), dx, atol=1e-6)


def test_what_solving_cannot_do_is_named():
    model = qilib.StepModel(lambda x: x * [1, 0], 2, 1.0, backward="solve")
    run = model.linearize(np.ones(2), 1)
    for call, message in [
        (lambda: run.quasi_inverse() @ np.ones(2), "could not invert"),
        (lambda: run.quasi_inverse("drop") @ np.ones(2), "inverts the whole step"),
        (lambda: model.backcast(np.ones(2), 1), "only perturbations"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
