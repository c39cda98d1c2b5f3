"""Ways to bring observations into a forecast at one time: replacement, 3D-Var and the EnKF."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import vector_operator
from qilib.linear.portable import Portable
from qilib.methods.cycling.noise import checked_noise, scaled_noise
from qilib.methods.observing.gain import (
    checked_covariance,
    covariance_times,
    innovation_weights,
    three_dvar_gain,
)
from qilib.methods.observing.observations import Batch, root_mean_square
from qilib.methods.observing.screening import typical_errors
from qilib.models.base import Model

Generator = np.random.Generator
Analyser = Callable[[Array, Array, Generator], Array]
LARGEST_GAIN = 200_000  # entries; beyond that 3D-Var iterates and forms no matrix
WORST_CONDITION = 1e12  # of a system among the members, whose weights then err by about 10⁻⁴


class Method(Portable):
    """A step of the cycle, on an ensemble of shape (members, size). See `CustomMethod`."""

    members: int = 1
    inflation: float | None = 1.0

    @property
    def _cure(self) -> str:
        return "check the size of the observations, and of the errors that the analysis assumes"

    def _spread(self, batch: Batch, ensemble: Array) -> Array | None:
        """Return the standard deviation of the background's error at each report, if known."""
        return batch.see(ensemble).std(axis=0, ddof=1) if self.members > 1 else None

    def _endurance(self, model: Model, reports: int) -> tuple[float, str]:
        """Return for how many analyses this method can follow the model, and why no longer."""
        return np.inf, ""

    def _with_noise(self, model: Model, ensemble: Array, steps: int, random: Generator) -> Array:
        return ensemble

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        """Return the map from a background and observed values to the analysis.

        Some of the values may be NaN, for "not observed", but not all.
        """
        raise NotImplementedError

    def _gain(self, batch: Batch, model: Model, ensemble: Array, present: Array) -> LinearOperator:
        """Return the K that takes the innovations which are ``present`` to the mean's increment."""
        raise ValueError(f"method must be a ThreeDVar, EnKF or LETKF to have a gain, not {self!r}")


@dataclass(frozen=True)
class Replacement(Method):
    """Overwrite each observed variable with its observation, and leave the others alone."""

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        if (sites := batch.sites) is None:
            raise ValueError("network must have sites, not an operator, to be used by Replacement")

        def analyse(ensemble: Array, values: Array, random: Generator) -> Array:
            analysis, present = ensemble.copy(), ~np.isnan(values)
            analysis[:, sites[present]] = values[present]
            return analysis

        return analyse


@dataclass(frozen=True, eq=False)
class ThreeDVar(Method):
    """The analysis x_b + B Hᵀ (H B Hᵀ + R)⁻¹ (y − H x_b), with a fixed B.

    Parameters
    ----------
    covariance : float, array_like of shape (size,) or (size, size), or LinearOperator
        B: variances, or the symmetric matrix.
    tolerance : float
        The relative residual at which conjugate gradients stop. They go on if some observations,
        such as ordinary ones among very accurate ones, are then still fitted much worse than that.
        Small problems are solved exactly.
    """

    covariance: ArrayLike | LinearOperator
    _: KW_ONLY
    tolerance: float = 1e-2

    def __post_init__(self) -> None:
        checks.positive("tolerance", self.tolerance)
        object.__setattr__(self, "_matrix", checked_covariance("covariance", self.covariance))

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        if "_matrix" not in state:  # as pickled by the first release
            self.__post_init__()

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        matrix = vars(self)["_matrix"]
        small = np.prod(batch.operator.shape) <= LARGEST_GAIN
        increment = three_dvar_gain(batch, matrix, "covariance", None if small else self.tolerance)
        return lambda ensemble, values, random: (
            ensemble + increment(values - batch.see(ensemble)[0])
        )

    def _spread(self, batch: Batch, ensemble: Array) -> Array:
        times_b = partial(covariance_times, vars(self)["_matrix"])
        return root_mean_square(batch.see(typical_errors(times_b, ensemble.shape[1])))

    def _gain(self, batch: Batch, model: Model, ensemble: Array, present: Array) -> LinearOperator:
        H, times_b = batch.operator, partial(covariance_times, vars(self)["_matrix"])
        tolerance = 1e-10 if np.prod(H.shape) <= LARGEST_GAIN else self.tolerance
        solve = innovation_weights(batch, vars(self)["_matrix"], tolerance)

        def weights(innovations: Array) -> Array:
            return solve(np.where(present, innovations, np.nan))

        return vector_operator(
            H.shape[::-1], lambda d: times_b(H.T @ weights(d)), lambda g: weights(H @ times_b(g))
        )


class EnsembleFilter(Method):
    """What the ensemble filters share: the ways to keep up their spread."""

    noise: Any

    def _check_ensemble(self) -> None:
        checks.integer("members", self.members, minimum=2)
        if self.inflation is not None:
            checks.number("inflation", self.inflation, minimum=1)
        object.__setattr__(self, "noise", checked_noise(self.noise))

    def _endurance(self, model: Model, reports: int) -> tuple[float, str]:
        radius, members, analyses = getattr(self, "radius", None), self.members, np.inf
        # Left to its defaults it needs more members than there are growing directions, and more
        # again if few variables are observed. Any one analysis is sound.
        covered = np.clip(2 * reports / model.size, 0.55, 1) ** 2 if reports else 1
        if (radius or np.inf) > model._radius_holding(max((8 if radius else 2) * members, 20)):
            analyses = 1
        elif self.inflation is None and not radius:
            analyses = 20 if model._radius_holding(0.7 * covered * members) < np.inf else np.inf
        advised = float(f"{model._radius_holding(members / 3):.2g}")
        return analyses, (
            f"{members} members are too few to follow this {type(model).__name__} "
            f"{f'with a radius of {radius:g}' if radius else 'without localisation'}: use many "
            f"more, or LETKF({members}, radius={advised:g})"
        )

    @property
    def _cure(self) -> str:
        less = [
            f"less {name}"
            for name, used in (("inflation", self.inflation != 1), ("noise", self.noise))
            if used
        ]
        return f"use {', '.join([*less, 'more members'])} or more observations"

    def _with_noise(self, model: Model, ensemble: Array, steps: int, random: Generator) -> Array:
        if self.noise:
            width = self.noise.shape[1] if isinstance(self.noise, LinearOperator) else model.size
            white = anomalies(random.standard_normal((len(ensemble), width)))
            ensemble += scaled_noise(model, self.noise, steps, white)
        return ensemble


@dataclass(frozen=True)
class EnKF(EnsembleFilter):
    """The ensemble Kalman filter with perturbed observations, and no localisation.

    Parameters
    ----------
    members : int
        The size of the ensemble, at least 2.
    inflation : float, optional
        A factor of at least 1 on each member's departure from the mean, after each analysis. By
        default it is estimated from the innovations as the filter runs; 1 turns it off.
    noise : float, sequence of shape (size,), or LinearOperator of shape (size, k)
        The standard deviation of the model's error in each variable over one step. Random noise of
        that size, with zero ensemble mean, is added at the end of each forecast. If the weights of
        the model's norm differ, a single number is measured in that norm, like the scores of
        `twin_experiment`: on the atmosphere it is the root of a total energy. An operator U gives
        correlated errors of covariance U Uᵀ: try a multiple of an estimated B's ``square_root``.
    surprise : float, optional
        Guards against overconfidence. Where an observation lies further from the forecast than this
        many standard deviations, of spread and observation error together, noise of the size of the
        miss is first added at that site. The network must have ``sites``.
    """

    members: int = 40
    inflation: float | None = None
    noise: float | Sequence[float] | LinearOperator = 0.0
    _: KW_ONLY
    surprise: float | None = None

    def __post_init__(self) -> None:
        self._check_ensemble()
        if self.surprise is not None:
            checks.positive("surprise", self.surprise)

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        if self.surprise is not None and batch.sites is None:
            raise ValueError("network must have sites, not an operator, for an EnKF with surprise")
        return partial(self._analyse, batch)

    def _analyse(self, batch: Batch, ensemble: Array, values: Array, random: Generator) -> Array:
        if (missing := np.isnan(values)).any():
            batch, values = batch.subset(~missing), values[~missing]
        if self.surprise is not None:
            ensemble = _widened(ensemble, batch, values, self.surprise, random)
        mean, freedom = ensemble_mean(ensemble), self.members - 1
        departures = ensemble - mean
        if batch.is_linear:
            expected, seen = batch.see(mean), batch.see(departures)
        else:
            expected = ensemble_mean(seen := batch.see(ensemble))
            seen = seen - expected
        innovations = random.standard_normal(seen.shape)
        innovations *= batch.weights**-0.5
        innovations += values - expected - ensemble_mean(innovations)
        innovations -= seen
        # Solve among the observations or among the members, whichever are fewer.
        if values.size <= self.members:
            cross = seen.T @ departures
            gram = batch.see(cross) if batch.is_linear else seen.T @ seen
            analysis = innovations @ _solve(gram, freedom / batch.weights, cross)
        else:
            weighted = seen * batch.weights
            if (gram := weighted @ seen.T).trace() > WORST_CONDITION * freedom:
                raise too_exact()
            shares = _solve(gram, freedom, weighted @ innovations.T)
            analysis = shares.T @ departures
        analysis += ensemble
        return analysis


def _widened(
    ensemble: Array, batch: Batch, values: Array, limit: float, random: Generator
) -> Array:
    """Add spread where it is plainly too small, lest a huge miss be passed to the other sites."""
    seen = batch.see(ensemble)
    mean = ensemble_mean(seen)
    expected = ensemble_mean((seen - mean) ** 2) + 1 / batch.weights
    (far,) = np.nonzero((values - mean) ** 2 / expected > limit**2)
    if not far.size:
        return ensemble
    miss = (values - batch.see(ensemble_mean(ensemble)))[far]
    widened = ensemble.copy()
    noise = anomalies(random.standard_normal((len(ensemble), far.size)))
    widened[:, np.asarray(batch.sites)[far]] += miss * noise
    return widened


def _solve(gram: Array, ridge: Array | float, rhs: Array) -> Array:
    """Return (gram + diag ridge)⁻¹ rhs. LAPACK is called directly: SciPy's checks cost as much."""
    system = gram.copy()
    system.flat[:: len(system) + 1] += ridge
    _, solution, failed = lapack.dposv(system.T, rhs, overwrite_a=True)
    if failed:
        raise too_exact()
    return solution


def too_exact() -> ValueError:
    """Return the refusal of an analysis that rounding would spoil."""
    return ValueError(
        "the ensemble's spread dwarfs the observation error, beyond what double precision can "
        "weigh. Give errors of at least 10⁻⁵ of the spread or, if it ran away, less inflation"
    )


def ensemble_mean(ensemble: Array) -> Array:
    """Return the mean of the rows, several times faster than `numpy.mean` on a small array."""
    return _equal_weights(len(ensemble)) @ ensemble


def inflated(ensemble: Array, factor: float) -> Array:
    """Return the rows with their departures from the mean multiplied."""
    if factor != 1:
        ensemble = factor * ensemble
        ensemble -= (1 - 1 / factor) * ensemble_mean(ensemble)
    return ensemble


def anomalies(ensemble: Array) -> Array:
    """Return the rows less their mean."""
    return ensemble - ensemble_mean(ensemble)


@cache
def _equal_weights(members: int) -> Array:
    return np.full(members, 1 / members)
