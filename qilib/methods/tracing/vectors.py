"""Singular vectors, bred vectors and Lyapunov exponents."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import flat
from qilib.linear.norms import Norm, checked_norm, whitening
from qilib.linear.propagator import Propagator, StateOperator
from qilib.models.base import WORKING_COPIES, Model, fixed_parameters


@dataclass(frozen=True)
class SingularVectors:
    """The result of `singular_vectors`: ``L @ initial[i] == values[i] * final[i]``.

    Attributes
    ----------
    values : ndarray, shape (count,)
        Growth factors of amplitude, largest first.
    initial, final : ndarray, shape (count, size)
        The vectors at the two ends of the window, each set orthonormal in its norm.
    integrations : int
        The tangent and adjoint runs that were needed.
    """

    values: Array
    initial: Array
    final: Array
    integrations: int


def singular_vectors(
    propagator: Propagator,
    count: int = 1,
    *,
    norm: Norm | None = None,
    final_norm: Norm | None = None,
    tolerance: float = 1e-10,
    seed: int = 0,
    root: LinearOperator | None = None,
) -> SingularVectors:
    """Find the perturbations that grow most, by Lanczos iteration and without forming L.

    Parameters
    ----------
    propagator : Propagator
        L, from `Model.linearize`.
    count : int
        How many to find. Only when all are asked for is the matrix formed.
    norm : Norm, optional
        Measures the initial perturbation; the model's own by default.
    final_norm : Norm, optional
        Measures the final one, and may ignore some directions; ``norm`` by default.
    tolerance : float
        The relative accuracy of the squared singular values.
    seed : int
        Chooses the starting vector.
    root : LinearOperator of shape (size, k), optional
        A root U of the initial error's covariance P = U Uᵀ. The initial perturbation is then
        measured by P⁻¹, which counts likely errors as small. ``count`` must be less than k.
    """
    if not isinstance(propagator, Propagator):
        raise ValueError("propagator must be the result of model.linearize(x, steps)")
    size = propagator.shape[0]
    count = checks.integer("count", count, maximum=size)
    checks.fits("count", WORKING_COPIES * count * size)
    tolerance = checks.positive("tolerance", tolerance)
    first = propagator.norm if norm is None else checked_norm("norm", norm, size)
    last = first if final_norm is None else checked_norm("final_norm", final_norm, size)
    start = first.solve(checks.generator(seed).standard_normal(size))
    integrations = count

    def forward_and_back(rows: Array) -> Array:
        nonlocal integrations
        integrations += 2 * (rows.size // size)
        return (propagator.T @ last.apply((propagator @ rows.T).T).T).T

    # Lᵀ W_final L v = σ² W_initial v
    if root is not None:
        if not isinstance(root, LinearOperator) or root.shape[0] != size or root.shape[1] <= count:
            raise ValueError(f"root must be a LinearOperator of shape ({size}, k), k > {count}")
        root = flat(root)
        growth = root.T @ StateOperator(size, forward_and_back, forward_and_back) @ root
        start = checks.generator(seed).standard_normal(root.shape[1])
        # A rough answer comes sooner from a short basis, which is tested more often.
        basis = min(2 * count + 4, root.shape[1]) if tolerance >= 0.01 else None
        squares, columns = eigsh(growth, count, which="LA", v0=start, ncv=basis, tol=tolerance)
        columns = root @ columns
    elif count == size:
        squares, columns = linalg.eigh(forward_and_back(np.eye(size)), first.apply(np.eye(size)))
    else:
        growth, weights, inverse = (
            StateOperator(size, action, action)
            for action in (forward_and_back, first.apply, first.solve)
        )
        squares, columns = eigsh(
            growth, count, M=weights, Minv=inverse, which="LA", v0=start, tol=tolerance
        )
    initial = columns.T[np.argsort(squares)[::-1]]
    # A singular vector's sign is arbitrary: fix it, so that results repeat between machines.
    initial *= np.sign(initial[np.arange(count), np.abs(initial).argmax(axis=1)])[:, None]
    evolved = (propagator @ initial.T).T
    values = np.sqrt(np.maximum(last.squared(evolved), 0))
    final = evolved / np.where(values > 0, values, 1.0)[:, None]
    return SingularVectors(values, initial, final, integrations)


@dataclass(frozen=True)
class BredVectors:
    """The result of `bred_vectors`.

    Attributes
    ----------
    state : ndarray, shape (size,)
        The control run at the end of the last cycle, where the vectors are valid.
    vectors : ndarray, shape (count, size)
        The bred vectors, rescaled to the chosen amplitude.
    growth : ndarray, shape (cycles, count)
        The growth factor of amplitude in each cycle.
    """

    state: Array
    vectors: Array
    growth: Array


@fixed_parameters()
def bred_vectors(
    model: Model,
    x: ArrayLike,
    steps: int,
    cycles: int,
    amplitude: float,
    *,
    count: int = 1,
    seed: int = 0,
    start: ArrayLike | None = None,
) -> BredVectors:
    """Breed perturbations: run them beside a control, and scale the difference back each cycle.

    Parameters
    ----------
    model : Model
        The nonlinear model.
    x : array_like, shape (size,)
        The start of the control run.
    steps, cycles : int
        The steps between rescalings, and the number of rescalings.
    amplitude : float
        The square root of ``model.energy`` of each vector after rescaling.
    count : int
        The number of independent vectors.
    seed : int
        Chooses the random first perturbations.
    start : array_like, shape (count, size), optional
        The first perturbations, in place of ``count`` and ``seed``: to continue earlier breeding.
    """
    x = checks.vector("x", x, model.size)
    steps, cycles = checks.integer("steps", steps), checks.integer("cycles", cycles)
    amplitude = checks.positive("amplitude", amplitude)
    if start is None:
        count = checks.count("count", count, WORKING_COPIES * model.size)
        start = random_directions(model.norm, count, seed)
    vectors = checks.states("start", start, model.size).reshape(-1, model.size)
    if not model.energy(vectors).all():
        raise ValueError("start must hold no zero vector")
    vectors = amplitude * vectors / np.sqrt(model.energy(vectors))[:, None]
    model._require_resolved("amplitude", x, vectors)
    growth = np.empty((checks.count("cycles", cycles, len(vectors)), len(vectors)))
    model, steps = model._restarting(steps)
    for cycle in range(cycles):
        runs = model.forecast(np.vstack([x, x + vectors]), steps)
        x, differences = runs[0], runs[1:] - runs[0]
        growth[cycle] = np.sqrt(model.energy(differences)) / amplitude
        if not growth[cycle].all():
            raise ValueError(f"amplitude must be larger: {amplitude:g} was lost in rounding")
        vectors = differences / growth[cycle, :, None]
    return BredVectors(x, vectors, growth)


@fixed_parameters()
def lyapunov_exponents(
    model: Model,
    x: ArrayLike,
    steps: int,
    *,
    count: int | None = None,
    every: int = 10,
    seed: int = 0,
) -> Array:
    """Estimate the mean growth rates of infinitesimal perturbations, by repeated QR.

    Parameters
    ----------
    model : Model
        The model.
    x : array_like, shape (size,)
        A state on the attractor.
    steps : int
        The length of the run. The sampling error falls as its inverse square root.
    count : int, optional
        How many exponents; all by default, which is refused above 2,000 variables.
    every : int
        The steps between orthogonalisations. The model restarts at each.
    seed : int
        Chooses the first perturbations.

    Returns
    -------
    ndarray, shape (count,)
        The exponents, descending, per unit of model time.
    """
    x = checks.vector("x", x, model.size)
    steps, every = checks.integer("steps", steps), checks.integer("every", every)
    if count is None and model.size > 2000:
        raise ValueError(f"count must be given for a model of {model.size} variables")
    count = checks.integer("count", model.size if count is None else count, maximum=model.size)
    checks.fits("count", WORKING_COPIES * count * model.size)
    # The exponents are the same in every norm.
    norm = (
        Norm(np.ones(model.size)) if isinstance(model.norm._weights, LinearOperator) else model.norm
    )
    root = norm.inverse_root
    basis = np.linalg.qr(checks.generator(seed).standard_normal((model.size, count))).Q
    stretching = np.zeros(count)
    for done in range(0, steps, every):
        stable, length = model._restarting(every)
        propagator = stable.linearize(x, length // every * min(every, steps - done))
        evolved = propagator @ (root @ basis)
        basis, triangle = np.linalg.qr(root.T @ norm.apply(evolved.T).T)
        factors = np.abs(np.diag(triangle))
        if factors.min() <= 1e-13 * factors.max():
            raise ValueError(f"every must be smaller: in {every} steps rounding hides some growth")
        stretching += np.log(factors)
        x = propagator.trajectory[-1]
    return np.sort(stretching)[::-1] / (steps * model.dt)


def random_directions(norm: Norm, count: int, seed: int) -> Array:
    """Return (count, size) random unit vectors, evenly spread in the norm where it has a root."""
    white = checks.generator(seed).standard_normal((count, norm.size))
    directions = (whitening(norm) @ white.T).T
    return directions / np.sqrt(norm.squared(directions))[:, None]
