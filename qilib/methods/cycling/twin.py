"""The twin experiment, which tests an analysis cycle against a known truth."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import whitening
from qilib.methods.cycling.analysis_step import Cycle
from qilib.methods.cycling.divergence import EVERY
from qilib.methods.cycling.filters import Method, anomalies, ensemble_mean
from qilib.methods.cycling.keeping import Keeper, checked_names
from qilib.methods.cycling.nature import Nature
from qilib.methods.cycling.targeting import Strategy, Targeting
from qilib.methods.observing.networks import Network
from qilib.models.base import Model, fixed_parameters
from qilib.progress import progress


def twin_experiment(
    model: Model,
    network: Network,
    method: Method,
    cycles: int,
    seed: int = 0,
    *,
    nature: Model | None = None,
    nature_start: ArrayLike | None = None,
    strategy: Strategy | None = None,
    keep: Iterable[str] = (),
    start_error: float | None = None,
) -> xr.Dataset:
    """Run a truth, observe it, and assimilate the observations.

    Parameters
    ----------
    model : Model
        The forecast model.
    network : Network
        The observations.
    method : ThreeDVar, EnKF, LETKF, Replacement or CustomMethod
        The analysis.
    cycles : int
        The number of observing times.
    seed : int
        Chooses the truth and all noise. Methods and strategies run with one seed meet the same.
    nature : Model, optional
        The model of the truth, if it differs; ``model.state_from`` must accept its states.
    nature_start : array_like, optional
        Its first state; ``nature.initial_state(seed)`` by default.
    strategy : callable, optional
        Takes a `Situation` and returns one of the network's candidates, which is then observed too.
        If there are no candidates, as on the globe, it returns a `Network` to observe with just
        this once, or None. The experiment works on a copy, so a strategy may keep state.
    keep : iterable of str
        What to return in full: the "truth", and whatever `Assimilation.history` can keep. Nothing
        else takes memory.
    start_error : float, optional
        The size of the random error with which the cycle starts, in the units of the scores. By
        default it moves the readings by a tenth of their mean error, which chaos soon forgets. The
        atmosphere takes weeks, so there it is 4, about three times the error of an analysis. Do
        likewise for a slow model of your own, or a filter that does nothing will score best.

    Returns
    -------
    xarray.Dataset
        Along "cycle", counted from 0 at the first observing time: "analysis_rmse" and
        "background_rmse" against the truth (for the atmosphere, the root of total energy), the
        analysis "spread" of an ensemble, the "site" that a strategy chose or the number of values
        that it "added", and what ``keep`` names.
    """
    cycles, nature = checks.integer("cycles", cycles), nature or model
    if start_error is None:
        start_error = model._start_error
    else:
        checks.number("start_error", start_error, minimum=0)
    keep = checked_names(keep)
    hidden = (
        nature.initial_state(seed)
        if nature_start is None
        else checks.vector("nature_start", nature_start, nature.size)
    )
    world, first = Nature(nature, model), model.state_from(nature, hidden)
    cycle = Cycle(model, network, method, streams(seed)[0], first)
    if not cycle.batch.values.size:
        raise ValueError("network's sites must be a list of one or more, for a twin experiment")
    targeting = None if strategy is None else Targeting(cycle, world, strategy, streams(seed)[2:])
    truths = world.run(hidden, network.every, cycles)
    return follow(cycle, first, truths, cycles, seed, keep, targeting, start_error)


def streams(seed: int) -> list[int]:
    """Return separate seeds for the filter, the observations, the extra one and the strategy."""
    return [int(n) for n in checks.generator(seed).integers(2**62, size=4)]


def _score_per_unit(model: Model, error: Array) -> float:
    """Return an error's size in the scores, over its plain RMS."""
    return model._rms(error) / Model._rms(model, error)


@fixed_parameters()
def follow(
    cycle: Cycle,
    first: Array,
    truths: Iterable[tuple[Array, Array]],
    cycles: int,
    seed: int,
    keep: Iterable[str],
    targeting: Targeting | None = None,
    start_error: float | None = None,
) -> xr.Dataset:
    """Observe and assimilate a truth that starts at ``first`` and goes on as `Nature.run` does."""
    model, method = cycle.model, cycle.method
    noise, deviation = checks.generator(streams(seed)[1]), cycle.batch.weights**-0.5

    white = np.vstack(
        [
            noise.standard_normal(model.size),
            cycle.random.standard_normal((method.members, model.size)),
        ]
    )
    errors = (whitening(model.norm) @ white.T).T
    if start_error is None:  # in the state's units, whatever those of the observations
        response = cycle.batch.response(first).mean() or 1.0
        start_error = deviation.mean() / 10 / response * _score_per_unit(model, errors[0])
    errors *= start_error / model._rms(errors[0])
    ensemble = first + errors[0] + anomalies(errors[1:])

    kept = Keeper(keep, cycles, cycle.batch, method.members)
    for index, (hidden, truth) in enumerate(progress(truths, "cycling", cycles)):
        values = cycle.batch.see(truth) + deviation * noise.standard_normal(deviation.size)
        forecast, ensemble = cycle.step(ensemble, values, simulated=True)
        row: dict = {"truth": truth}
        if targeting is not None:
            known = forecast, ensemble, values
            choice, ensemble = targeting.observe_more(*known, hidden, truth)
            row |= choice
        background, analysis = ensemble_mean(forecast), ensemble_mean(ensemble)
        row |= {
            "analysis_rmse": model._rms(analysis - truth),
            "background_rmse": model._rms(background - truth),
        }
        if method.members > 1:
            row["spread"] = model._rms(ensemble - analysis) / np.sqrt(1 - 1 / method.members)
            if cycle.count % EVERY == 0:  # the truth shows what no observation can
                rounding = (1e-10 * truth) ** 2 + 1e-100
                variance = ensemble_mean((ensemble - analysis) ** 2) + rounding
                cycle.watch.record("errors", cycle.count, (analysis - truth) ** 2 / variance)
        kept.add(index, forecast, ensemble, values, row)
    return kept.dataset(cycle.network.every)
