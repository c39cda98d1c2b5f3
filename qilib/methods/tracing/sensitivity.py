"""Forecast sensitivity: estimates of the initial error from the error of a forecast."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array, BlowUpError
from qilib.linear.norms import Norm, checked_norm, seen_part
from qilib.linear.propagator import Propagator
from qilib.linear.stepping import Dissipation
from qilib.methods.tracing.vectors import singular_vectors
from qilib.models.base import Model

TRIAL_SIZE = 0.01  # of the forecast error: large beside rounding, small beside nonlinearity
HALVINGS = 10


@dataclass(frozen=True)
class Correction:
    """An estimate of what should have been added to the initial state.

    Attributes
    ----------
    increment : ndarray, shape (size,)
        The change to the initial state: minus the estimated initial error.
    integrations : int
        The runs over the window that it took, not counting the original forecast.
    predicted_cost : float or None
        The J that linear evolution of the increment would leave, where the method knows it.
    cost : float or None
        The J of the nonlinear forecast from the corrected state, where the method has made it.
    """

    increment: Array
    integrations: int
    predicted_cost: float | None = None
    cost: float | None = None


class Sensitivity:
    """A forecast, its error, and the ways to trace that error back.

    The cost is J = ½ Σ ‖M(x) − verifying‖², summed over the lead times.

    Parameters
    ----------
    model : Model
        M.
    x : array_like, shape (size,)
        The initial state.
    verifying : mapping of int to array_like of shape (size,)
        The state to verify against at each lead time, in steps.
    norm : Norm, optional
        Measures the forecast error, perhaps in one region; the model's own by default.

    Attributes
    ----------
    propagator : Propagator
        L along the forecast, up to the last lead time.
    errors : ndarray, shape (leads, size)
        Forecast minus verifying state, earliest first.
    """

    def __init__(
        self,
        model: Model,
        x: ArrayLike,
        verifying: Mapping[int, ArrayLike],
        *,
        norm: Norm | None = None,
    ) -> None:
        if not isinstance(verifying, Mapping) or not verifying:
            raise ValueError("verifying must map each lead time, in steps, to a state")
        self._model, self._x = model, checks.vector("x", x, model.size).copy()
        self._leads = sorted(checks.integer("each lead time", lead) for lead in verifying)
        self._targets = np.array(
            [checks.vector(f"verifying[{k}]", verifying[k], model.size) for k in self._leads]
        )
        self._norm = model.norm if norm is None else checked_norm("norm", norm, model.size)
        self.propagator = model.linearize(self._x, self._leads[-1])
        self.errors = self.propagator.trajectory[self._leads] - self._targets

    def cost(self, increment: ArrayLike | None = None) -> float:
        """Return J of the nonlinear forecast from x + ``increment``, or of the original one."""
        errors = self.errors
        if increment is not None:
            errors = self._errors_with(checks.vector("increment", increment, self._model.size))
        return self._dot(errors, errors) / 2

    def gradient(self, inner: Norm | None = None) -> Array:
        """Return ∇J, of shape (size,), in an inner product: the model's own by default."""
        return self._adjoint(inner)(self.propagator, self.errors)

    def gradient_step(
        self, length: float | None = None, *, inner: Norm | None = None
    ) -> Correction:
        """Return −length × `gradient`; by default with Derber's length, found from a trial run.

        As in the papers, the step is taken whatever it does to J. ``conjugate_gradients(1,
        nonlinear=True)`` takes the same step, and shortens it if J would rise.
        """
        if length is None:
            return self._descend(1, self._adjoint(inner), nonlinear=True, checked=False)[-1]
        return Correction(-checks.positive("length", length) * self.gradient(inner), 1)

    def conjugate_gradients(
        self, iterations: int, *, inner: Norm | None = None, nonlinear: bool = False
    ) -> list[Correction]:
        """Minimise J with the adjoint, and return the correction after 0, 1, … iterations.

        Parameters
        ----------
        iterations : int
            How many to make.
        inner : Norm, optional
            The inner product of the gradients; the model's own by default.
        nonlinear : bool
            If False, increments evolve by L, and an iteration costs two runs. The iterates are
            then those of any quasi-Newton method with exact line searches. If True, each step is
            sized by a nonlinear trial and the forecast is then renewed: three runs. A step that
            would raise J is halved until it does not, at one more run each time.
        """
        return self._descend(iterations, self._adjoint(inner), nonlinear)

    def quasi_inverse(self, dissipation: Dissipation = "flip") -> Correction:
        """Run the error backward, once. With several lead times, average their estimates.

        If the norm counts only a region, or some levels or fields, the rest is first set to zero.
        """
        return Correction(-self._backward(dissipation)(self.propagator, self.errors), 1)

    def regularised(self, weights: ArrayLike) -> Correction:
        """Return a share of the `quasi_inverse`, and perhaps of a step down the `gradient`.

        The whole quasi-inverse blames the initial state for the model's error too. This stands in
        for the optimal smoother, which lies between the inverse and the adjoint.

        Parameters
        ----------
        weights : float, or array_like of shape (1,) or (2,)
            The share of the quasi-inverse, and then the length of the step down the gradient.
            Each takes one integration. `regularising_weights` estimates them from a cycle.
        """
        shares = np.atleast_1d(checks.finite_array("weights", weights))
        if shares.shape not in ((1,), (2,)):
            raise ValueError(f"weights must be one number or two, not of shape {shares.shape}")
        increment = shares[0] * self.quasi_inverse().increment
        if shares.size == 2:
            increment -= shares[1] * self.gradient()
        return Correction(increment, shares.size)

    def krylov(self, iterations: int, dissipation: Dissipation = "flip") -> list[Correction]:
        """Solve L δ = −e by GMRES preconditioned with the quasi-inverse, at two runs an iteration.

        Returns the correction after 0, 1, … iterations.
        """
        return self._descend(iterations, self._backward(dissipation), nonlinear=False)

    def pseudo_inverse(self, count: int, *, tolerance: float = 1e-3) -> Correction:
        """Invert L within its leading ``count`` singular vectors, for a single lead time."""
        if len(self._leads) > 1:
            raise ValueError("verifying must hold a single lead time for the pseudo-inverse")
        found = singular_vectors(self.propagator, count, final_norm=self._norm, tolerance=tolerance)
        shares = self._norm.inner(found.final, self.errors[0])
        seen = found.values > 1e-8 * found.values[0]
        increment = -(shares[seen] / found.values[seen]) @ found.initial[seen]
        return Correction(
            increment, found.integrations, self.cost() - shares[seen] @ shares[seen] / 2
        )

    def _descend(
        self,
        iterations: int,
        carry_back: Callable[[Propagator, Array], Array],
        nonlinear: bool,
        checked: bool = True,
    ) -> list[Correction]:
        """Carry the error back, orthogonalise its effect to earlier ones, and step; repeat."""
        run, errors, increment = self.propagator, self.errors, np.zeros(self._model.size)
        results, work = [Correction(increment, 0, self.cost(), self.cost())], 0
        earlier: list[tuple[Array, Array]] = []
        for _ in range(checks.count("iterations", iterations, increment.size + 50)):
            if nonlinear:
                earlier = earlier[-1:]  # older effects belong to other trajectories
            direction = carry_back(run, errors)
            effect = (
                self._trial(increment, direction, errors)
                if nonlinear
                else run.at_steps(direction, self._leads)
            )
            work += 2
            whole = self._dot(effect, effect)
            for old_direction, old_effect in earlier:
                overlap = self._dot(effect, old_effect)
                direction, effect = (
                    direction - overlap * old_direction,
                    effect - overlap * old_effect,
                )
            new, step = self._dot(effect, effect), 0.0
            if new > 1e-16 * whole:  # otherwise nothing new is left to try
                length = np.sqrt(new)
                earlier.append((direction / length, effect / length))
                step = self._dot(errors, effect) / length**2
            if nonlinear and checked and step:
                share, renewed, runs = self._downhill(increment, -step * direction, errors)
                step, run, work = share * step, renewed or run, work + runs
                if not share:
                    earlier.clear()
            increment, predicted = increment - step * direction, errors - step * effect
            errors = run.trajectory[self._leads] - self._targets if nonlinear else predicted
            actual = self._dot(errors, errors) / 2 if nonlinear and checked else None
            results.append(Correction(increment, work, self._dot(predicted, predicted) / 2, actual))
        return results

    def _downhill(
        self, increment: Array, change: Array, errors: Array
    ) -> tuple[float, Propagator | None, int]:
        """Return a share of a change that does not raise J, its run, and the runs that it took."""
        for rejected in range(HALVINGS):
            with suppress(BlowUpError):
                start = self._x + (increment + change / 2**rejected)
                run = self._model.linearize(start, self._leads[-1])
                left = run.trajectory[self._leads] - self._targets
                if self._dot(left, left) <= self._dot(errors, errors):
                    return 1 / 2**rejected, run, rejected + 1
        return 0.0, None, HALVINGS

    def _trial(self, increment: Array, direction: Array, errors: Array) -> Array:
        energy = self._model.energy
        if not energy(direction):
            return np.zeros_like(errors)
        scale = -TRIAL_SIZE * np.sqrt(energy(self.errors[-1]) / energy(direction))
        return (self._errors_with(increment + scale * direction) - errors) / scale

    def _errors_with(self, increment: Array) -> Array:
        every = math.gcd(*self._leads)
        states = self._model.trajectory(self._x + increment, self._leads[-1], every)
        return states[[lead // every for lead in self._leads]] - self._targets

    def _adjoint(self, inner: Norm | None) -> Callable[[Propagator, Array], Array]:
        norm = self._model.norm if inner is None else checked_norm("inner", inner, self._model.size)
        return lambda run, errors: norm.solve(
            run.transpose_sum(self._timed(self._norm.apply(errors)))
        )

    def _backward(self, dissipation: Dissipation) -> Callable[[Propagator, Array], Array]:
        return lambda run, errors: run.quasi_inverse_sum(
            self._timed(seen_part(self._norm, errors) / len(errors)), dissipation
        )

    def _timed(self, rows: Array) -> dict[int, ArrayLike]:
        return dict(zip(self._leads, rows, strict=True))

    def _dot(self, a: Array, b: Array) -> float:
        return float(self._norm.inner(a, b).sum())
