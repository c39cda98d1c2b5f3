"""A reader's own analysis, as one function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.methods.cycling.filters import Analyser, Generator, Method
from qilib.methods.observing.observations import Batch
from qilib.models.base import Model


@dataclass(frozen=True)
class Evidence:
    """What an analysis has to go on at one time. Missing observations have been left out.

    Attributes
    ----------
    ensemble : ndarray, shape (members, size)
        The background: a copy, which may be overwritten. It has a single row if there is no
        ensemble.
    observations, error : ndarray, shape (p,)
        The values, and the standard deviations of their independent errors.
    observe : callable
        ``observe(x)`` is what states (..., size) would read, of shape (..., p).
    operator : LinearOperator of shape (p, size), or None
        H, if it is linear.
    sites : ndarray of int, shape (p,), or None
        The entries that were observed, if the network has sites.
    random : numpy.random.Generator
        The source of any randomness, so that the seed decides the run.
    """

    ensemble: Array
    observations: Array
    error: Array
    observe: Callable[[Array], Array]
    operator: LinearOperator | None
    sites: np.ndarray | None
    random: np.random.Generator


@dataclass(frozen=True)
class CustomMethod(Method):
    """An analysis of your own, which works wherever `ThreeDVar` or the `EnKF` does.

    Parameters
    ----------
    analyse : callable
        Takes the `Evidence` of one time, and returns the analysis, of shape (members, size). It is
        not called at a time with no observations, and is called again for a targeted one. It should
        remember nothing between calls, for cycles may be repeated.
    members : int
        The size of the ensemble; 1 for none.

    Examples
    --------
    >>> def nudge(evidence):
    ...     if evidence.sites is None:
    ...         raise ValueError("nudging needs a network with sites")
    ...     x = evidence.ensemble
    ...     x[:, evidence.sites] += 0.3 * (evidence.observations - evidence.observe(x))
    ...     return x
    >>> method = qilib.CustomMethod(nudge)
    """

    analyse: Callable[[Evidence], ArrayLike]
    members: int = 1

    def __post_init__(self) -> None:
        if not callable(self.analyse):
            raise ValueError(f"analyse must be a function of the Evidence, not {self.analyse!r}")
        checks.integer("members", self.members)

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        def analyse(ensemble: Array, values: Array, random: Generator) -> Array:
            present = ~np.isnan(values)
            seen = batch if present.all() else batch.subset(present)
            evidence = Evidence(
                ensemble.copy(),
                values[present],
                seen.weights**-0.5,
                lambda x: np.array(seen.see(checks.states("x", x, ensemble.shape[1]))),
                seen.operator if seen.is_linear else None,
                None if seen.sites is None else seen.sites.copy(),
                random,
            )
            result = np.array(
                checks.finite_array("what analyse returns", self.analyse(evidence)), ndmin=2
            )
            if result.shape != ensemble.shape:
                raise ValueError(f"analyse must return shape {ensemble.shape}, not {result.shape}")
            return result

        return analyse
