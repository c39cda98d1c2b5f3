"""One analysis by itself, its gain, and what each observation did to a forecast."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import Norm, checked_norm
from qilib.methods.cycling.analysis_step import Cycle
from qilib.methods.cycling.cycles import checked_extra, checked_observations
from qilib.methods.cycling.filters import EnKF, Method, anomalies, ensemble_mean
from qilib.methods.cycling.letkf import LETKF, scaled_departures
from qilib.methods.cycling.localisation import patches
from qilib.methods.observing.networks import Network
from qilib.methods.observing.observations import Batch, Observations
from qilib.methods.observing.screening import announce
from qilib.models.atmosphere.moist import MoistAtmosphere
from qilib.models.base import Model, fixed_parameters


def analyse(
    model: Model,
    network: Network,
    method: Method,
    background: ArrayLike,
    observations: ArrayLike,
    seed: int = 0,
    *,
    extra: Observations | None = None,
) -> Array:
    """Make one analysis, with no forecast before it.

    Parameters
    ----------
    model, network, method, seed
        As for `assimilate`.
    background : array_like, shape (size,) or (members, size)
        The state or ensemble at the time of the observations.
    observations : array_like, shape (p,)
        The network's values. NaN or a mask means "not observed".
    extra : Observations, optional
        More, to be analysed together with those.

    Returns
    -------
    ndarray
        The analysis, of the background's shape.
    """
    cycle, ensemble, values = _checked(model, network, method, background, observations, seed)
    more = None if extra is None else checked_extra(model, extra, ensemble[0])
    return cycle.analyse(ensemble, *_sound(cycle, ensemble, values, more)).reshape(
        np.shape(background)
    )


def analysis_gain(
    model: Model, network: Network, method: Method, background: ArrayLike, observations: ArrayLike
) -> LinearOperator:
    """Return the gain K of `analyse`: the mean's increment is K times the innovations.

    K has shape (size, p), and its transpose is the adjoint of the analysis. Of the ``observations``
    it matters only which are present and pass the background check; K ignores the innovations of
    the others. The ``method`` must be a `ThreeDVar`, an `LETKF`, or an `EnKF` without
    ``surprise``.
    """
    cycle, ensemble, values = _checked(model, network, method, background, observations)
    _require_a_gain(cycle, ensemble)
    with suppress(ValueError):  # values that all fail merely mark which are present
        values, _ = _sound(cycle, ensemble, values)
    return _with_same_mean(method)._gain(cycle.batch, model, ensemble, ~np.isnan(values))


@fixed_parameters()
def observation_impact(
    model: Model,
    network: Network,
    method: Method,
    background: ArrayLike,
    observations: ArrayLike,
    verifying: Mapping[int, ArrayLike],
    *,
    norm: Norm | None = None,
    by: Literal["adjoint", "ensemble"] = "adjoint",
) -> Array:
    """Share out among the observations what their analysis did to the error of a forecast.

    Parameters
    ----------
    model, network, method, background, observations
        As for `analysis_gain`.
    verifying : mapping of int to array_like of shape (size,)
        One lead time, in steps, and the state to verify against then.
    norm : Norm, optional
        Measures the forecast error, perhaps in one region; the model's own by default. With a
        `MoistAtmosphere`, the adjoint needs one that leaves out humidity.
    by : {"adjoint", "ensemble"}
        Whether the error goes back through the adjoints of the model and of the analysis, or
        through the forecasts of the analysis ensemble (Kalnay, Ota, Miyoshi and Liu 2012). That
        needs no adjoint, but its localisation does not move with the wind, so it suits short leads.

    Returns
    -------
    ndarray, shape (p,)
        Each observation's part of ‖error from the analysis‖² − ‖error from the background‖², for
        forecasts from the ensemble's mean. A negative one helped. It is 0 where none was made,
        or the background check left it out.
    """
    cycle, ensemble, values = _checked(model, network, method, background, observations)
    if not isinstance(verifying, Mapping) or len(verifying) != 1:
        raise ValueError("verifying must map one lead time, in steps, to a state")
    ((steps, state),) = verifying.items()
    steps = checks.integer("the lead time", steps, minimum=0)
    target = checks.vector(f"verifying[{steps}]", state, model.size)
    weigh = (model.norm if norm is None else checked_norm("norm", norm, model.size)).apply
    _require_a_gain(cycle, ensemble)
    values, _ = _sound(cycle, ensemble, values)
    batch, present, plain = cycle.batch, ~np.isnan(values), _with_same_mean(method)
    innovations = np.where(present, values - ensemble_mean(batch.see(ensemble)), 0)
    before = ensemble_mean(ensemble)

    if checks.choice("by", by, ("adjoint", "ensemble")) == "adjoint":
        if isinstance(model, MoistAtmosphere):
            _require_dry(model, weigh)
        gain = plain._gain(batch, model, ensemble, present)
        runs = (model.linearize(x, steps) for x in (before, before + gain @ innovations))
        gradient = sum(run.T @ weigh(run.trajectory[-1] - target) for run in runs)
        return innovations * (gain.T @ gradient)

    if not isinstance(plain, LETKF):
        raise ValueError(f"by='ensemble' needs an EnKF or an LETKF, not {method!r}")
    analysis = plain._analyser(batch, model)(ensemble, values, cycle.random)
    ends = model.forecast(np.vstack([before, ensemble_mean(analysis), analysis]), steps)
    local = patches(model, batch, plain.radius, plain.depth)
    gradient = local.gradient(weigh(ends[0] + ends[1] - 2 * target))
    alignments = local.shares @ (gradient[:, None] * local.values(anomalies(ends[2:])))
    seen = scaled_departures(batch, analysis)[0]
    pull = np.einsum("ij,ij->i", local.tapers.T @ alignments, seen) / (len(analysis) - 1)
    return innovations * np.sqrt(batch.weights) * pull


def _require_a_gain(cycle: Cycle, ensemble: Array) -> None:
    if not cycle.batch.values.size:
        raise ValueError("network must observe something, to have a gain")
    cycle.require_spread(ensemble, cycle.batch)


def _require_dry(model: MoistAtmosphere, weigh: Callable[[Array], Array]) -> None:
    some = checks.generator(0).standard_normal(model.size)
    if weigh(some - model.from_model(model.dry, model.dry.from_model(model, some))).any():
        raise ValueError(
            "the norm weighs humidity, whose share the dry adjoint cannot trace: pass "
            "norm=model.energy_norm(latent=0), or use by='ensemble'"
        )


def _sound(
    cycle: Cycle, ensemble: Array, values: Array, extra: Batch | None = None
) -> tuple[Array, Batch | None]:
    """Return the observations that pass the background check, and tell of the others."""
    given = np.append(values, [] if extra is None else extra.values)
    passed = cycle.screened(ensemble, values, extra)
    announce(list(cycle.rejected), "cycle", given)
    return passed


def _with_same_mean(method: Method) -> Method:
    """Return a method with the same mean, whose members hold just the analysis covariance."""
    if isinstance(method, EnKF):
        if method.surprise is not None:
            raise ValueError("an EnKF with surprise has no gain, since it is not linear")
        return LETKF(method.members)
    return replace(method, relaxation=0) if isinstance(method, LETKF) else method


def _checked(
    model: Model,
    network: Network,
    method: Method,
    background: ArrayLike,
    observations: ArrayLike,
    seed: int = 0,
) -> tuple[Cycle, Array, Array]:
    ensemble = np.atleast_2d(checks.states("background", background, model.size)).copy()
    cycle = Cycle(model, network, method, seed, ensemble.reshape(-1, model.size)[0])
    if ensemble.shape != (shape := (method.members, model.size)):
        raise ValueError(f"background must have shape {shape}, not {ensemble.shape}")
    values, count = checks.real_array("observations", observations), cycle.batch.values.size
    if values.shape != (count,):
        raise ValueError(f"observations must have shape ({count},), not {values.shape}")
    return cycle, ensemble, checked_observations(values[None], count)[0]
