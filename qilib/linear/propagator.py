"""The four ways to move a perturbation, as SciPy linear operators."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.checkpoints import Checkpointed
from qilib.linear.linearization import Linearization, Sweep
from qilib.linear.norms import Norm, checked_norm
from qilib.linear.portable import Operator
from qilib.linear.stepping import FORWARD, Dissipation, Signs, backward_signs

RowMap = Callable[[Array], Array]


class StateOperator(Operator):
    """A square operator from two functions of rows (..., size): its action, and its transpose's."""

    def __init__(self, size: int, action: RowMap, transpose: RowMap) -> None:
        super().__init__(np.float64, (size, size))
        self._action, self._transposed_action = action, transpose

    def dot(self, x: Any) -> Any:
        """Apply the operator to a vector (size,) or to the columns of a matrix (size, k)."""
        if not (isinstance(x, LinearOperator) or np.isscalar(x)):
            x = checks.finite_array("the perturbation", x)  # before SciPy drops any mask
            size, shape = self.shape[1], x.shape
            if len(shape) not in (1, 2) or shape[0] != size:
                raise ValueError(
                    f"the perturbation must have shape ({size},) or ({size}, k), not {shape}"
                )
        return super().dot(x)

    # From SciPy 1.18, both may be given a batch along leading axes.
    def _matvec(self, x: Array) -> Array:
        x = checks.finite_array("the perturbation", x)
        return self._action(x.ravel() if x.shape == (self.shape[1], 1) else x)

    def _matmat(self, x: Array) -> Array:
        return self._action(checks.finite_array("the perturbation", x).mT).mT

    def _adjoint(self) -> "StateOperator":
        return StateOperator(self.shape[0], self._transposed_action, self._action)

    _transpose = _adjoint

    def _rmatvec(self, x: Array) -> Array:
        return self._adjoint()._matvec(x)


class Propagator(StateOperator):
    """The tangent linear model L along one trajectory. Get one from `Model.linearize`.

    ``L @ dx`` runs a perturbation forward and ``L.T @ dy`` applies the exact transpose. Both take
    a vector (size,) or the columns of a matrix (size, k). As a `scipy.sparse.linalg.LinearOperator`
    it can be multiplied by others and handed to SciPy's solvers. Threads may share it, and it
    can be pickled if its model can.

    Attributes
    ----------
    steps : int
        The length of the window.
    norm : Norm
        The model's own norm.
    """

    def __init__(self, linearization: Linearization, steps: int, norm: Norm) -> None:
        self._linearization = linearization
        self.steps = steps
        self.norm = norm
        super().__init__(norm.size, *self._maps(FORWARD))

    @property
    def trajectory(self) -> Array | Checkpointed:
        """The nonlinear run about which L is linear, of shape (steps + 1, size); read-only.

        Beyond 1 GiB it is kept as about √(8 steps) states and recomputed when indexed. A further
        0.5 GiB may hold grid fields.
        """
        states, last = self._linearization.states, self.steps
        return states.head(last) if isinstance(states, Checkpointed) else states[: last + 1]

    def adjoint(self, norm: Norm | None = None) -> LinearOperator:
        """Return the adjoint L* = W⁻¹ Lᵀ W, for which ⟨L a, b⟩ = ⟨a, L* b⟩.

        Parameters
        ----------
        norm : Norm, optional
            The inner product W; the model's own by default. (``L.H`` is always the transpose.)
        """
        inner = self.norm if norm is None else checked_norm("norm", norm, self.shape[0])
        return StateOperator(
            self.shape[0],
            partial(_in_turn, inner.apply, self._transposed_action, inner.solve),
            partial(_in_turn, inner.solve, self._action, inner.apply),
        )

    def quasi_inverse(self, dissipation: Dissipation = "flip") -> LinearOperator:
        """Return the tangent linear model run backward in time along the same trajectory.

        Parameters
        ----------
        dissipation : {"flip", "drop", "exact", "selective"}
            What dissipation does on the way back. With "flip" it still damps: the quasi-inverse
            of the papers. "drop" leaves it out. With "exact" it amplifies: the true inverse, up
            to the error of the time scheme. "selective" reverses drag and relaxation exactly and
            flips scale-selective diffusion.

        Notes
        -----
        Applying it raises `BlowUpError` if the perturbation grows by more than 10¹².
        """
        return StateOperator(self.shape[0], *self._maps(backward_signs(dissipation)))

    def until(self, step: int) -> "Propagator":
        """Return the propagator from the start to ``step``, which shares this trajectory."""
        step = checks.integer("step", step, 0, self.steps)
        return Propagator(self._linearization, step, self.norm)

    def at_steps(self, dx: ArrayLike, steps: ArrayLike) -> Array:
        """Return ``L.until(k) @ dx`` for each of several steps, as rows, from one forward run."""
        dx = checks.vector("dx", dx, self.shape[0])
        wanted = checks.indices("steps", steps, self.steps + 1)
        rows = np.tile(dx, (wanted.size, 1))
        sweep = Sweep(self._linearization, FORWARD, int(wanted.max()))
        for step, state in enumerate(sweep.along({0: dx}), start=1):
            rows[wanted == step] = state
        return rows

    def transpose_sum(self, perturbations: Mapping[int, ArrayLike]) -> Array:
        """Return the sum of ``L.until(k).T @ dy`` over several times, in one backward run.

        Parameters
        ----------
        perturbations : mapping of int to array_like, shape (size,)
            The vector ``dy`` at each step ``k``.
        """
        return Sweep(self._linearization, FORWARD, self.steps).transpose(self._timed(perturbations))

    def quasi_inverse_sum(
        self, perturbations: Mapping[int, ArrayLike], dissipation: Dissipation = "flip"
    ) -> Array:
        """Return the sum of ``L.until(k).quasi_inverse() @ dy``, in one backward run.

        Parameters
        ----------
        perturbations : mapping of int to array_like, shape (size,)
            The vector ``dy`` at each step ``k``.
        dissipation : str
            As for `quasi_inverse`.
        """
        sweep = Sweep(self._linearization, backward_signs(dissipation), self.steps)
        return sweep.run({self.steps - k: dy for k, dy in self._timed(perturbations).items()})

    def _maps(self, signs: Signs) -> tuple[RowMap, RowMap]:
        sweep = Sweep(self._linearization, signs, self.steps)
        return sweep.carry, sweep.carry_transposed

    def _timed(self, perturbations: Mapping[int, ArrayLike]) -> dict[int, Array]:
        if not isinstance(perturbations, Mapping) or not perturbations:
            raise ValueError("perturbations must map at least one step to a vector")
        return {
            checks.integer("each step of perturbations", step, 0, self.steps): checks.vector(
                f"perturbations[{step}]", dy, self.shape[0]
            )
            for step, dy in perturbations.items()
        }


def _in_turn(first: RowMap, second: RowMap, third: RowMap, x: Array) -> Array:
    return third(second(first(x)))
