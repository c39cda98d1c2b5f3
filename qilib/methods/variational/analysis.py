"""What the variational methods share: the cost function and the record of iterations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qilib import checks
from qilib.checks import Array
from qilib.linear.propagator import Propagator
from qilib.methods.observing.observations import Batch
from qilib.methods.variational.background import Background, Constrained
from qilib.models.base import Model

MOST_PADDING = 2**27  # values: 1 GiB


@dataclass(frozen=True)
class Analysis:
    """The result of an iterative search for the initial state.

    Each array has an entry for the first guess and one more per iteration. Once no step lowers
    the cost, the remaining entries repeat the last, unless that would take over 1 GiB. Reaching
    ``tolerance`` also cuts them short.

    Attributes
    ----------
    state : ndarray, shape (size,)
        The final estimate of the state at the start of the window.
    cost : ndarray, shape (iterations + 1,)
        The cost function J.
    integrations : ndarray of int, shape (iterations + 1,)
        The work done so far. Each run over the window counts one, whether nonlinear, tangent,
        adjoint or backward, and rejected trials count too.
    adjoint_runs : int
        How many of all the integrations were of the adjoint.
    iterates : ndarray, shape (iterations + 1, size)
        The successive estimates.
    stalled : bool
        Whether the search ended early because no step lowered the cost. It is then at a minimum,
        perhaps a local one, as nearly as rounding allows.
    rejected : sequence of (int, int)
        The reports that the background check left out: the step of each, and its place among the
        values of that step.
    """

    state: Array
    cost: Array
    integrations: np.ndarray
    adjoint_runs: int
    iterates: Array
    stalled: bool
    rejected: Sequence[tuple[int, int]] = ()


class History:
    """Counts integrations and keeps the iterates of one search."""

    def __init__(self, iterations: int, tolerance: float | None) -> None:
        self.iterations = checks.integer("iterations", iterations)
        self._tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
        self.integrations = self.adjoint_runs = 0
        self._entries: list[tuple[Array, float, int]] = []

    def record(self, x: Array, cost: float) -> None:
        """Keep one iterate."""
        self._entries.append((x, cost, self.integrations))

    @property
    def finished(self) -> bool:
        """Whether the iterations are used up or the tolerance is reached."""
        if len(self._entries) > self.iterations:
            return True
        first, last = self._entries[0][1], self._entries[-1][1]
        return self._tolerance is not None and last <= self._tolerance * first

    def analysis(self, rejected: Sequence[tuple[int, int]]) -> Analysis:
        """Return the result."""
        stalled = not self.finished
        x, cost, _ = self._entries[-1]
        missing = self.iterations + 1 - len(self._entries) if stalled else 0
        repeats = np.ones(len(self._entries) + 1, dtype=int)
        repeats[-1] = missing if missing * (x.size + 2) <= MOST_PADDING else 0
        columns = zip(*self._entries, (x, cost, self.integrations), strict=True)
        iterates, costs, integrations = (np.repeat(column, repeats, axis=0) for column in columns)
        return Analysis(
            x.copy(), costs, integrations, self.adjoint_runs, iterates, stalled, rejected
        )


class Cost:
    """A sum of background and observation terms at given steps, with its runs counted.

    ``first`` is the run from the first guess, which the background check has made already.
    """

    def __init__(
        self,
        model: Model,
        first: Propagator,
        terms: Sequence[tuple[int, Background | Batch | Constrained]],
        history: History,
    ) -> None:
        self._model, self._steps, self._terms, self._history = model, first.steps, terms, history
        self._first: Propagator | None = first

    def evaluate(self, x: Array) -> tuple[float, Propagator]:
        """Return J(x) and the propagator along the run from ``x``."""
        self._history.integrations += 1
        run, self._first = self._first, None
        if run is None or not np.array_equal(x, run.trajectory[0]):
            run = self._model.linearize(x, self._steps)
        return sum(term.cost(run.trajectory[k]) for k, term in self._terms), run

    def gradient(self, run: Propagator) -> Array:
        """Return the Euclidean gradient of J at the start of ``run``."""
        forcing: dict[int, Array] = {}
        for k, term in self._terms:
            forcing[k] = forcing.get(k, 0.0) + term.gradient(run.trajectory[k])
        gradient = run.transpose_sum(forcing)
        self._history.integrations += 1
        self._history.adjoint_runs += 1
        return gradient
