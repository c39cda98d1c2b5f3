"""How far to trust the quasi-inverse, learnt from observations that the analysis did not use."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from qilib import checks
from qilib.checks import Array
from qilib.methods.cycling.analysis_step import Cycle
from qilib.methods.cycling.cycles import checked_control
from qilib.methods.cycling.filters import Method
from qilib.methods.observing.networks import Network
from qilib.methods.tracing.sensitivity import Sensitivity
from qilib.models.base import Model, fixed_parameters
from qilib.progress import progress


@fixed_parameters()
def regularising_weights(
    model: Model,
    network: Network,
    method: Method,
    control: xr.Dataset,
    at: Sequence[int],
    lead: int,
    *,
    adjoint: bool = False,
    withheld: float = 0.2,
    seed: int = 0,
) -> Array:
    """Estimate the weights for `Sensitivity.regularised` by cross-validation, without the truth.

    Each analysis is made again without some of its observations, and the cycle is repeated from it
    for ``lead`` cycles. The weights are those whose corrections best explain the innovations of
    the withheld observations, by least squares. So they are best for the places that are observed.

    Parameters
    ----------
    model, network, method, control
        As for `iterated_cycle`. The control's "truth", if it has one, is not read.
    at : sequence of int
        The cycles whose analyses are corrected: from 1, and at least ``lead`` before the last.
    lead : int
        The lead time of the forecast error, in cycles.
    adjoint : bool
        Whether to fit a second weight, for the gradient.
    withheld : float
        The share of the observations that is withheld, between 0 and 1.
    seed : int
        Chooses which.

    Returns
    -------
    ndarray, shape (1,) or (2,)
        The weight of the quasi-inverse, and then that of the gradient.
    """
    cycle, random = Cycle(model, network, method, seed=0), checks.generator(seed)
    analyses, values = checked_control(cycle, control)
    times = checks.indices("at", at, len(analyses))
    if times.min() < 1 or times.max() + checks.integer("lead", lead) >= len(analyses):
        raise ValueError(f"at must lie from 1 to {len(analyses) - lead - 1}, for a lead of {lead}")
    if checks.positive("withheld", withheld) >= 1:
        raise ValueError(f"withheld must be less than 1, not {withheld}")

    rows, scale = [], np.sqrt(cycle.batch.weights)
    for then in progress(times, "cross-validating"):
        data = values[then : then + lead + 1].copy()
        unused = (random.random(scale.size) < withheld) & ~np.isnan(data[0])
        data[0, unused] = np.nan
        repeated = cycle.run(analyses[then - 1], data)
        problem = Sensitivity(model, repeated[0], {lead * network.every: repeated[-1]})
        parts = [problem.quasi_inverse().increment, *([-problem.gradient()] if adjoint else [])]
        sound, _ = cycle.screened(repeated[:1], values[then])
        unused &= ~np.isnan(sound)
        innovations = sound - cycle.batch.see(repeated[0])
        rows.append((scale * np.vstack([cycle.batch.see(np.array(parts)), innovations]))[:, unused])
    *effects, innovations = np.hstack(rows)
    if innovations.size <= len(effects):
        raise ValueError("too few observations were withheld: give more cycles in at")
    return np.linalg.lstsq(np.transpose(effects), innovations)[0]
