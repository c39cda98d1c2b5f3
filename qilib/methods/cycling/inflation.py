"""Inflation that a filter estimates from its innovations as it runs.

Measure everything in observation errors, and let s be the forecast's variance along some direction
and d the innovation. The analysis has the increment s d / (1 + s), the residual d / (1 + s) and the
variance s / (1 + s). If s is right, d² averages 1 + s, and so

- increment times residual averages the analysis variance. Their difference, summed over the
  directions, is the slope of the innovations' likelihood in ln s, which the estimate climbs;
- innovation times residual averages 1. This also sees the directions in which the ensemble has no
  spread, so a lasting excess means that the filter is losing the truth, and gets a quick remedy.

Unless it is being lost, an ensemble gets back less spread in each value than its analyses took from
that value. So the spread cannot run away where nothing is observed. The constants were chosen on
Lorenz 63 and 96, where `benchmarks.inflation` scores them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from qilib.checks import Array
from qilib.methods.cycling.filters import anomalies, ensemble_mean
from qilib.methods.cycling.localisation import grid_of
from qilib.methods.observing.observations import Batch
from qilib.models.base import Model

RATE, HASTE, EARLY = 0.002, 5, 20  # the climb is 1 + HASTE times as fast at first
MARGIN = 1.03  # too much spread does less harm than too little
LEAST, MOST = -0.01, math.log(3)  # bounds on the logarithm; under 0, chance does not lift it
MEMORY, TOLERATED, REMEDY = 0.1, 1.5, 0.3
WILDEST = 30  # no one time counts for more than this many times what was expected
FRESH = 0.3  # the latest analysis's weight in what has been removed
RESTORED = [2, 3], [0.9, 1.3]  # at these misfits, the most of the removed spread to give back
RESTORED_IF_LARGE, LARGE = 0.8, 25  # the same, with over so many variables for each member
TINY = 1e-300


@dataclass(frozen=True)
class Inflation:
    """The estimate after ``count`` analyses.

    Attributes
    ----------
    logarithm : float
        That of the factor, without the quick remedy.
    misfit : float
        The recent mean of innovation times residual.
    removed : ndarray, shape (values,)
        The share of an ensemble's variance that recent analyses took from each value of the `Grid`.
    """

    logarithm: float = 0.0
    misfit: float = 1.0
    removed: Array | float = 0.0
    count: int = 0

    @property
    def factor(self) -> float:
        """What multiplies the standard deviations, where the observations act."""
        remedy = REMEDY * max(0, self.misfit - TOLERATED)
        return math.exp(min(max(0, self.logarithm + remedy), MOST))

    def applied(self, model: Model, ensemble: Array, relaxation: float) -> Array:
        """Return an inflated analysis ensemble, to which its filter gave some ``relaxation``."""
        # In a large model, spread also feeds the chance correlations with what is not observed.
        large = model.size > LARGE * len(ensemble)
        share = RESTORED_IF_LARGE if large else np.interp(self.misfit, *RESTORED)
        share *= 1 - 2 * relaxation  # a half is enough by itself, and more spread then does harm
        if (factor := self.factor) == 1 or share <= 0:
            return ensemble
        grid, lost = grid_of(model), np.maximum(1 - self.removed, 1e-6) ** -0.5 - 1
        more = np.minimum(factor - 1, share * lost)
        return ensemble + grid.states(more[:, None] * grid.values(anomalies(ensemble)))

    def learnt(self, increments: Array, residuals: Array, variance: float) -> "Inflation":
        """Learn from one analysis, as its p reports see it. ``variance`` is the sum over them."""
        gained = float(increments @ residuals)
        slope = min(MARGIN * gained, WILDEST * variance) - variance
        # Over its own noise, but with a limit, lest very many reports make the estimate swing.
        step = RATE * slope / math.sqrt((1 + variance) * (1 + variance / 25))
        logarithm = self.logarithm + (1 + HASTE / (1 + self.count / EARLY)) * step
        misfit = min((gained + float(residuals @ residuals)) / residuals.size, WILDEST)
        misfit = self.misfit + MEMORY * (misfit - self.misfit)
        return Inflation(min(max(LEAST, logarithm), MOST), misfit, self.removed, self.count + 1)

    def after(
        self, model: Model, batch: Batch, values: Array, background: Array, analysis: Array
    ) -> "Inflation":
        """Learn from an ensemble's analysis of ``values``, with NaN for any that is missing."""
        present, scale = ~np.isnan(values), np.sqrt(batch.weights)
        first, seen = ensemble_mean(batch.see(background)), batch.see(analysis)
        last = ensemble_mean(seen)
        departures = (seen - last) * (scale * present)
        variance = float(np.vdot(departures, departures)) / (len(seen) - 1)
        fit = (scale * (last - first))[present], (scale * (values - last))[present]

        grid = grid_of(model)
        before, after = (grid.values(anomalies(one)) for one in (background, analysis))
        old, new, change = (np.vecdot(one, one) for one in (before, after, after - before))
        # With perturbed observations the first is mostly noise, but the second has the same mean.
        share = np.maximum(old - new, change) / (old + TINY)
        removed = self.removed + max(FRESH, 1 / (1 + self.count)) * (share - self.removed)
        return replace(self.learnt(*fit, variance), removed=removed)
