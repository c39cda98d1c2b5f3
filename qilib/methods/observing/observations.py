"""Observations, and how they see a model state."""

from collections.abc import Sequence, Sized
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import Norm, diagonal_of
from qilib.linear.portable import Portable
from qilib.methods.observing import operators
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.base import Model


@dataclass(frozen=True, eq=False)
class Observations(Portable):
    """The measurements made at one time.

    Parameters
    ----------
    values : array_like, shape (p,)
        What was measured. NaN or a mask means "not observed".
    step : int, optional
        When, in steps from the start of the window; at its end by default.
    sites : array_like of int, shape (p,), optional
        The entries of the state that were measured, counting from 0; all by default.
    operator : array_like, sparse matrix or LinearOperator, shape (p, size), optional
        The linear observation operator H, in place of ``sites``.
    error : float or array_like of shape (p,), optional
        The standard deviation of the errors, which are uncorrelated. Without it, a complete state
        is weighed by the model's norm and anything else has an error of 1.
    positions, check
        As for a `Network`.
    """

    values: ArrayLike
    step: int | None = None
    _: KW_ONLY
    sites: ArrayLike | None = None
    operator: ArrayLike | LinearOperator | None = None
    error: ArrayLike | None = None
    positions: ArrayLike | None = None
    check: bool = True

    def __post_init__(self) -> None:
        values = checks.reported("values", self.values)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"values must have shape (p,) with p at least 1, not {values.shape}")
        object.__setattr__(self, "values", values.copy())
        if self.step is not None:
            checks.integer("step", self.step, minimum=0)
        if self.sites is not None and self.operator is not None:
            raise ValueError("give sites or operator, not both")
        if self.error is not None:
            if np.shape(self.error) == values.shape:  # a missing report has no error either
                error = checks.real_array("error", self.error)
                object.__setattr__(self, "error", np.where(np.isnan(values), 1, error))
            standard_deviations(self.error, values.size)


Observed = ArrayLike | Observations | Sequence[Observations]


@dataclass(frozen=True)
class Batch(Portable):
    """All the observations of one time, as y, H and R⁻¹."""

    values: Array
    operator: Any  # a LinearOperator or, for the EnKF alone, an operators.Function
    weights: Array
    sites: np.ndarray | None  # None if H is a general operator
    norm: Norm | None = None  # R⁻¹ in place of the weights, for a whole state in a full norm
    positions: Array | None = None  # (p, axes)
    check: bool = True  # whether the background check applies

    def see(self, x: Array) -> Array:
        """Return H x, of shape (..., p), for states (..., size). It may be a view of ``x``."""
        if self._stretch is not None:
            return x[..., self._stretch]
        if self.sites is not None:
            return x.take(self.sites, axis=-1)
        if not self.is_linear:
            return self.operator(x)
        return (self.operator @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)

    @property
    def is_linear(self) -> bool:
        """Whether H may be applied to differences between states."""
        return isinstance(self.operator, LinearOperator)

    def response(self, x: Array) -> Array:
        """Return how far each value moves (p,) for a random error of 1 in each entry of ``x``."""
        if self.sites is not None:
            return np.ones(self.sites.size)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (16, x.size))
        step = 1e-6 * (np.abs(x).mean() or 1.0)
        return root_mean_square((self.see(x + step * signs) - self.see(x)) / step)

    def subset(self, kept: np.ndarray) -> "Batch":
        """Return the observations at which ``kept``, of shape (p,), is true."""
        if self.is_linear:
            operator = _selection(np.flatnonzero(kept), kept.size) @ self.operator
        else:
            shape = (int(kept.sum()), self.operator.shape[1])
            operator = operators.Function(lambda x: self.operator(x)[kept], shape)
        sites = None if self.sites is None else self.sites[kept]
        positions = None if self.positions is None else self.positions[kept]
        return Batch(self.values[kept], operator, self.weights[kept], sites, None, positions)

    def misfit(self, x: Array) -> Array:
        """Return y − H x."""
        return self.values - self.see(x)

    def cost(self, x: Array) -> float:
        """Return ½ (y − H x)ᵀ R⁻¹ (y − H x)."""
        misfit = self.misfit(x)
        return float(self.norm.squared(misfit) if self.norm else self.weights @ misfit**2) / 2

    def gradient(self, x: Array) -> Array:
        """Return the gradient of `cost`."""
        return -self.pull(self.misfit(x))

    def pull(self, misfit: Array) -> Array:
        """Return Hᵀ R⁻¹ misfit."""
        return self.norm.apply(misfit) if self.norm else self.operator.T @ (self.weights * misfit)

    @cached_property
    def _stretch(self) -> slice | None:
        """The sites as a slice, which needs no copy, if they are consecutive."""
        if self.sites is None or not self.sites.size or (np.diff(self.sites) != 1).any():
            return None
        return slice(int(self.sites[0]), int(self.sites[-1]) + 1)


def batches(model: Model, observed: Observed, steps: int) -> list[tuple[int, Batch]]:
    """Check observations against a model and a window, and return each set with its step."""
    if isinstance(observed, Observations):
        sets = [observed]
    elif isinstance(observed, Sequence) and any(isinstance(o, Observations) for o in observed):
        sets = list(observed)  # type: ignore[arg-type]
        if not all(isinstance(o, Observations) for o in sets):
            raise ValueError("observed must be one state, or hold nothing but qilib.Observations")
    else:
        state = checks.reported("observed", observed)  # type: ignore[arg-type]
        checks.vector("observed", np.nan_to_num(state), model.size)
        sets = [Observations(state)]
    timed = []
    for one in sets:
        step = steps if one.step is None else checks.integer("step", one.step, 0, steps)
        timed.append((step, batch_of(model, one)))
        operators.transposable(timed[-1][1].operator)
    return timed


def root_mean_square(rows: Array) -> Array:
    """Return that of each column."""
    return np.sqrt(np.mean(np.square(rows), axis=0))


def standard_deviations(error: ArrayLike, count: int) -> Array:
    """Return one positive standard deviation for each of ``count`` observations."""
    array = checks.finite_array("error", error)
    if array.shape not in ((), (count,)):
        raise ValueError(f"error must be a number or have shape ({count},), not {array.shape}")
    if (array <= 0).any():
        raise ValueError(f"error must be positive, not {array.min():g}")
    return array * np.ones(count)


def measurement(
    model: Model, sites: Any, operator: Any, example: Array | None = None
) -> tuple[Any, np.ndarray | None]:
    """Return H and its sites, if it has any. With an ``example`` state, H may be nonlinear."""
    if operator is None:
        sites = range(model.size) if sites is None else sites
        none = isinstance(sites, Sized) and not len(sites)  # all the reports may be extra ones
        sites = np.arange(0) if none else checks.indices("sites", sites, model.size)
        return _selection(sites, model.size), sites
    if sites is not None:
        raise ValueError("give sites or operator, not both")
    return operators.checked(operator, model.size, example), None


def located(model: Model, operator: Any, sites: np.ndarray | None, given: Any) -> Array | None:
    """Return where observations are: as given, as their operator knows, or at their sites."""
    places = model._positions
    if given is None:
        return (
            getattr(operator, "positions", None)
            if sites is None or places is None
            else places[sites]
        )
    positions = checks.positions("positions", given, operator.shape[0])
    if isinstance(model, Atmosphere):
        if positions.shape[1] != 3 or np.abs(positions[:, 0]).max() > 90:
            raise ValueError("positions must hold a latitude, a longitude and a σ in each row")
    elif places is not None and positions.shape[1] != places.shape[1]:
        raise ValueError(f"positions must have {places.shape[1]} axes, as the model's have")
    return positions


def _selection(sites: np.ndarray, size: int) -> LinearOperator:
    rows = (np.ones(sites.size), sites, np.arange(sites.size + 1))
    return aslinearoperator(sparse.csr_array(rows, (sites.size, size)))


def batch_of(model: Model, one: Observations, example: Array | None = None) -> Batch:
    """Check observations against a model. With an ``example`` state, H may be nonlinear."""
    operator, sites = measurement(model, one.sites, one.operator, example)
    values = np.asarray(one.values)
    checks.vector("values", np.nan_to_num(values), operator.shape[0])
    if one.error is None and one.sites is None and one.operator is None:
        if (weights := diagonal_of(model.norm)) is None:
            return Batch(values, operator, np.ones(model.size), sites, model.norm, check=one.check)
    else:
        weights = standard_deviations(1.0 if one.error is None else one.error, values.size) ** -2
    positions = located(model, operator, sites, one.positions)
    return Batch(values, operator, weights, sites, None, positions, one.check)


def require_independent(batch: Batch) -> None:
    """Refuse a whole state that is weighed by a norm with terms off its diagonal."""
    if batch.norm is not None:
        raise ValueError(
            "the model's norm is not diagonal, so it cannot stand for independent observation "
            "errors here: pass Observations(state, error=...)"
        )


def joined(parts: list[Batch]) -> Batch:
    """Return the observations of one time as one batch."""
    parts = [part for part in parts if part.values.size]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        require_independent(part)

    def together(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    values, sites = together("values"), together("sites")
    shape = values.size, parts[0].operator.shape[1]
    splits = np.cumsum([part.values.size for part in parts])[:-1]

    def see(x: Array) -> Array:
        return np.concatenate([part.see(x.ravel()) for part in parts])

    def spread(y: Array) -> Array:
        pairs = zip(parts, np.split(y, splits), strict=True)
        return np.sum([part.operator.T @ own for part, own in pairs], axis=0)

    if sites is not None:
        operator = _selection(sites, shape[1])
    elif all(part.is_linear for part in parts):
        operator = LinearOperator(shape, see, spread, dtype=float)
    else:
        operator = operators.Function(see, shape)
    return Batch(values, operator, together("weights"), sites, None, together("positions"))
