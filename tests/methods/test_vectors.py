import numpy as np
import pytest

import qilib


def test_lorenz63_has_the_published_lyapunov_spectrum():
    model = qilib.Lorenz63()
    exponents = qilib.lyapunov_exponents(model, model.initial_state(), 60_000, every=25)
    np.testing.assert_allclose(exponents, [0.906, 0, -14.57], atol=0.04)
    assert exponents.sum() == pytest.approx(-13.667, abs=1e-3)


def test_lorenz96_has_the_published_lyapunov_spectrum():
    model = qilib.Lorenz96()
    exponents = qilib.lyapunov_exponents(model, model.initial_state(), 20_000)
    assert exponents[0] == pytest.approx(1.7, abs=0.12)
    # Thirteen are positive. The fourteenth is the flow's own zero, whose estimate has either sign.
    assert exponents[12] > 0
    assert abs(exponents[13]) < 0.03
    assert exponents[14] < -0.03
    assert exponents.sum() == pytest.approx(-40, abs=0.05)


@pytest.mark.parametrize("count", [1, 4, 12])
def test_singular_vectors_match_a_dense_svd_in_any_norms(count):
    model = qilib.Lorenz96(n=12)
    L = model.linearize(model.initial_state(), 6)
    root = np.eye(12) + 0.1 * np.random.default_rng(0).standard_normal((12, 12))
    first, last = qilib.Norm(root.T @ root), qilib.Norm(np.arange(1.0, 13) ** 2)
    found = qilib.singular_vectors(L, count, norm=first, final_norm=last)
    dense = np.diag(np.arange(1.0, 13)) @ (L @ np.linalg.inv(root))
    np.testing.assert_allclose(found.values, np.linalg.svd(dense)[1][:count])
    np.testing.assert_allclose(
        found.initial @ first.apply(found.initial).T, np.eye(count), atol=1e-8
    )
    np.testing.assert_allclose(L @ found.initial.T, found.values * found.final.T, atol=1e-10)


def test_the_final_norm_may_cover_one_region():
    model = qilib.Lorenz96()
    L = model.linearize(model.initial_state(), 6)
    found = qilib.singular_vectors(L, 2, final_norm=qilib.Norm(1.0 * (np.arange(40) < 5)))
    np.testing.assert_allclose(found.values, np.linalg.svd((L @ np.eye(40))[:5])[1][:2])
    assert found.integrations < 80


def test_small_bred_vectors_grow_at_the_leading_lyapunov_rate():
    model = qilib.Lorenz63()
    bred = qilib.bred_vectors(model, model.initial_state(), 25, 2000, 1e-6, count=2)
    assert np.log(bred.growth).mean() / 0.25 == pytest.approx(0.906, abs=0.05)
    np.testing.assert_allclose(model.energy(bred.vectors), 1e-12)
    assert abs(bred.vectors[0] @ bred.vectors[1]) == pytest.approx(1e-12, rel=1e-3, abs=0)


def test_bad_input_is_named():
    model = qilib.Lorenz63()
    x = model.initial_state()
    for call, message in [
        (lambda: qilib.singular_vectors(model.linearize(x, 1), 4), "count must be from 1 to 3"),
        (lambda: qilib.singular_vectors(np.eye(3)), "propagator must be"),
        (lambda: qilib.bred_vectors(model, x, 1, 1, 0.0), "amplitude must be positive"),
        (lambda: qilib.bred_vectors(model, x, 1, 1, 1e-30), "lost in rounding"),
        (lambda: qilib.lyapunov_exponents(model, x, 0), "steps must be at least 1"),
        (lambda: qilib.lyapunov_exponents(model, x, 500, every=500), "every must be smaller"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "model",
    [
        qilib.Atmosphere(15, 5, precision="single"),
        qilib.StepModel(lambda x: np.float32(1.1 * x), 3, 1.0, check=False),
    ],
)
def test_a_perturbation_that_single_precision_would_lose_is_refused(model):
    x = model.initial_state(spin_up=3)
    dx = qilib.bred_vectors(model, x, 6, 1, 0.1).vectors[0]
    with pytest.raises(ValueError, match=r"amplitude must be larger.*precision"):
        qilib.bred_vectors(model, x, 6, 1, 1e-6)
    with pytest.raises(ValueError, match=r"dx must be larger.*precision"):
        qilib.nonlinearity(model, x, 1e-5 * dx, 6)


def test_the_least_amplitude_that_is_allowed_breeds_as_double_precision_does():
    x = qilib.Atmosphere(15, 5).initial_state()
    single, double = (
        qilib.bred_vectors(qilib.Atmosphere(15, 5, precision=precision), x, 6, 4, 5e-3).growth
        for precision in ("single", "double")
    )
    np.testing.assert_allclose(single, double, rtol=0.01)
