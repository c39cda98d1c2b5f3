import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, cg, gmres

import qilib

MODEL = qilib.Lorenz96(n=12)
X = MODEL.initial_state()
TRUE_CHANGE = 1e-3 * np.random.default_rng(0).standard_normal(12)


def problem(leads=(6,), **options):
    return qilib.Sensitivity(
        MODEL, X, {k: MODEL.forecast(X + TRUE_CHANGE, k) for k in leads}, **options
    )


@pytest.mark.parametrize("inner", ["total", "enstrophy-like"])
@pytest.mark.parametrize("leads", [(6,), (2, 4, 6)])
@pytest.mark.parametrize("region", [None, qilib.Region(30, 90)])
def test_each_gradient_passes_a_finite_difference_test(inner, leads, region):
    model = qilib.Atmosphere(10, 4)
    x, other = (model.initial_state(seed, spin_up=20) for seed in (0, 1))
    verifying = {k: model.forecast(other, k) for k in leads}
    case = qilib.Sensitivity(model, x, verifying, norm=model.energy_norm(region=region))
    norm, d = model.energy_norm(inner), 1e-3 * (other - x)
    slope = (case.cost(d) - case.cost(-d)) / 2
    assert norm.inner(case.gradient(norm), d) == pytest.approx(slope, rel=1e-6)


def test_the_iterates_are_those_of_scipys_solvers():
    case = problem()
    L, Q, e = case.propagator, case.propagator.quasi_inverse(), case.errors[0]
    ours = case.conjugate_gradients(3)[3]
    np.testing.assert_allclose(ours.increment, cg(L.T @ L, -(L.T @ e), maxiter=3, rtol=0)[0])
    assert ours.predicted_cost == pytest.approx(MODEL.energy(e + L @ ours.increment) / 2)
    burgers = qilib.Burgers(viscosity=0.05)
    u = burgers.initial_state()
    case = qilib.Sensitivity(burgers, u, {40: np.abs(u)})
    L, Q, e = case.propagator, case.propagator.quasi_inverse(), case.errors[0]
    expected = Q @ gmres(L @ Q, -e, restart=3, maxiter=1, rtol=0)[0]
    np.testing.assert_allclose(case.krylov(3)[3].increment, expected, atol=1e-10)


@pytest.mark.parametrize("leads", [(6,), (3, 6)])
def test_derbers_step_is_the_minimum_along_the_gradient(leads):
    case = problem(leads)
    step = case.gradient_step().increment
    assert case.cost(step) < min(case.cost(0.98 * step), case.cost(1.02 * step))
    np.testing.assert_array_equal(case.gradient_step(0.1).increment, -0.1 * case.gradient())


def test_converged_methods_find_the_true_change():
    case = problem()
    for correction in [
        case.quasi_inverse("exact"),
        problem((2, 6)).quasi_inverse("exact"),
        case.pseudo_inverse(12),
        case.krylov(15)[-1],
        case.conjugate_gradients(15)[-1],
        case.conjugate_gradients(60, nonlinear=True)[-1],
    ]:
        assert MODEL.energy(correction.increment - TRUE_CHANGE) < 1e-4 * MODEL.energy(TRUE_CHANGE)


def test_the_pseudo_inverse_is_the_truncated_svd():
    case = problem()
    u, s, vt = np.linalg.svd(case.propagator @ np.eye(12))
    expected = -vt[:3].T @ (u[:, :3].T @ case.errors[0] / s[:3])
    np.testing.assert_allclose(
        case.pseudo_inverse(3, tolerance=1e-10).increment, expected, atol=1e-10
    )


def test_reported_integrations_are_the_runs_that_were_made(monkeypatch):
    case, runs = problem((3, 6)), []
    for owner, name in [
        (qilib.Model, "_run"),
        *((qilib.Propagator, n) for n in ("at_steps", "transpose_sum", "quasi_inverse_sum")),
    ]:
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original: runs.append(f) or f(*a))
    for method in [
        case.quasi_inverse,
        case.gradient_step,
        lambda: case.gradient_step(0.01),
        lambda: case.krylov(3)[-1],
        lambda: case.conjugate_gradients(3)[-1],
        lambda: case.conjugate_gradients(3, nonlinear=True)[-1],
    ]:
        runs.clear()
        assert method().integrations == len(runs)


def test_a_perfect_forecast_needs_no_correction():
    case = qilib.Sensitivity(MODEL, X, {4: MODEL.forecast(X, 4)})
    for correction in (case.gradient_step(), case.krylov(2)[-1], case.conjugate_gradients(2)[-1]):
        assert not correction.increment.any()


SYSTEM = (MODEL, qilib.Network(range(0, 12, 2), 0.3), qilib.ThreeDVar(0.3))
CONTROL = qilib.twin_experiment(*SYSTEM, 30, keep=["analysis", "observations"])


def test_the_iterated_cycle_follows_its_recipe_one_off_and_continuously():
    analyses, y = CONTROL.analysis.values, CONTROL.observations.values

    def iterate(old, latest, now):
        change = qilib.Sensitivity(MODEL, old, {4: latest}).quasi_inverse().increment
        return qilib.assimilate(*SYSTEM, old + change, y[now - 3 : now + 1])[-1]

    first = iterate(analyses[6], analyses[10], 10)
    carried_on = iterate(first, qilib.assimilate(*SYSTEM, first, y[11:15])[-1], 14)
    for continuous, second in [
        (False, iterate(analyses[10], analyses[14], 14)),
        (True, carried_on),
    ]:
        run = qilib.iterated_cycle(
            *SYSTEM,
            CONTROL,
            [10, 14],
            [4],
            estimate=qilib.Sensitivity.quasi_inverse,
            continuous=continuous,
        )
        np.testing.assert_allclose(run.analysis, [first, second])


def test_bad_input_is_named():
    for call, message in [
        (lambda: qilib.Sensitivity(MODEL, X, X), "verifying must map"),
        (lambda: qilib.Sensitivity(MODEL, X, {0: X}), "lead time must be at least 1"),
        (lambda: qilib.Sensitivity(MODEL, X, {1: X[1:]}), r"verifying\[1\] must have shape"),
        (lambda: problem().gradient_step(-1), "length must be positive"),
        (lambda: problem().krylov(0), "iterations must be at least 1"),
        (lambda: problem((1, 2)).pseudo_inverse(1), "single lead time"),
        (lambda: qilib.iterated_cycle(*SYSTEM, CONTROL, [3], [4]), "leads must be from 0 to 3"),
        (lambda: qilib.iterated_cycle(*SYSTEM, CONTROL, [9, 8], [4]), "increasing"),
        (lambda: qilib.iterated_cycle(*SYSTEM, CONTROL[["analysis"]], [8], [4]), "must hold"),
        (lambda: qilib.iterated_cycle(*SYSTEM[:2], qilib.EnKF(), CONTROL, [8], [4]), "ensemble"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", ["total", "kinetic", "enstrophy-like"])
def test_the_quasi_inverses_of_regions_add_up_to_the_whole(kind):
    model = qilib.Atmosphere(10, 4)
    x = model.initial_state(spin_up=200)
    later = {1: model.forecast(x, 12)}  # one step, in which no wave goes far
    north, south, whole = (
        qilib.Sensitivity(model, x, later, norm=model.energy_norm(kind, region=region))
        .regularised(1.0)
        .increment
        for region in (qilib.Region(0, 90), qilib.Region(-90, 0), None)
    )
    assert model.energy(north + south - whole) < 1e-6 * model.energy(whole)
    far_south = model.energy_norm(region=qilib.Region(-90, -30))
    assert far_south.squared(north) < 0.05 * far_south.squared(whole)


def test_the_quasi_inverse_traces_what_the_norm_sees():
    mask, whole = np.arange(12) < 5, problem()
    expected = -(whole.propagator.quasi_inverse() @ (mask * whole.errors[0]))
    full = np.eye(12) + 0.5
    for weights in (3.0 * mask, full * np.outer(mask, mask)):
        found = problem(norm=qilib.Norm(weights)).quasi_inverse().increment
        np.testing.assert_allclose(found, expected, atol=1e-15)
    for weights in (1.0 + mask, full, aslinearoperator(full)):
        found = problem(norm=qilib.Norm(weights)).quasi_inverse().increment
        np.testing.assert_array_equal(found, whole.quasi_inverse().increment)
    with pytest.raises(ValueError, match="does not say which"):
        problem(norm=qilib.Norm(aslinearoperator(np.diag(1.0 * mask)))).quasi_inverse()


def test_a_nonlinear_descent_never_raises_its_cost():
    rejected = 0
    for start in X + 0.3 * np.random.default_rng(0).standard_normal((6, 12)):
        hard = qilib.Sensitivity(MODEL, start, {40: MODEL.forecast(X, 40)})
        steps = hard.conjugate_gradients(20, nonlinear=True)
        costs = [hard.cost(step.increment) for step in steps]
        assert (np.diff(costs) <= 0).all() and costs[-1] < costs[0]
        rejected += steps[-1].integrations - 3 * 20
    assert rejected > 0


def test_a_nonlinear_descent_knows_the_cost_of_each_step_and_a_linear_one_does_not():
    case = problem((2, 6))
    steps = case.conjugate_gradients(4, nonlinear=True)
    assert [step.cost for step in steps] == pytest.approx(
        [case.cost(s.increment) for s in steps], rel=1e-9
    )
    assert case.conjugate_gradients(1)[1].cost is None and case.gradient_step().cost is None
