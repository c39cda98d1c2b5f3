"""The initial state that best fits a long series of analyses, found over a growing window."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import BlowUpError
from qilib.linear.norms import Norm
from qilib.methods.tracing.sensitivity import HALVINGS, Correction, Sensitivity
from qilib.models.base import Model, fixed_parameters
from qilib.progress import progress


@fixed_parameters()
def growing_window(
    model: Model,
    x: ArrayLike,
    verifying: Mapping[int, ArrayLike],
    windows: Sequence[int] | None = None,
    *,
    loops: int = 2,
    iterations: int = 4,
    norm: Norm | None = None,
) -> list[Correction]:
    """Optimise an initial state with hindsight, over a window that is lengthened by stages.

    Over a long window the cost of `Sensitivity` has many minima. Each stage starts from the answer
    to the one before, whose forecast is good enough for the linear model to hold a little longer.

    Parameters
    ----------
    model, x, verifying, norm
        As for `Sensitivity`.
    windows : sequence of int, optional
        The length of each stage, in steps and in increasing order; by default each lead time.
        A stage fits all of ``verifying`` that lies within it.
    loops : int
        How often each stage renews the forecast about which the model is linearised.
    iterations : int
        The conjugate gradients in each loop. Their result is halved until the true cost falls.

    Returns
    -------
    list of Correction
        The whole change to ``x`` after each stage, with that stage's "cost". The "integrations"
        are summed from the start, in units of the last window and rounded up.
    """
    if not isinstance(verifying, Mapping) or not verifying:
        raise ValueError("verifying must map each lead time, in steps, to a state")
    leads = sorted(checks.integer("each lead time", lead) for lead in verifying)
    stages = (
        leads if windows is None else [checks.integer("each window", w, leads[0]) for w in windows]
    )
    if not stages or (np.diff(stages) <= 0).any():
        raise ValueError(f"windows must be in increasing order, not {stages}")
    x, loops = checks.vector("x", x, model.size), checks.integer("loops", loops)
    increment, results, work = np.zeros(model.size), [], 0
    for window in progress(stages, "lengthening"):
        within = {lead: verifying[lead] for lead in leads if lead <= window}
        for _ in range(loops):
            problem = Sensitivity(model, x + increment, within, norm=norm)
            step, cost = problem.conjugate_gradients(iterations)[-1], problem.cost()
            work += max(within) * (1 + step.integrations)
            for change in (step.increment / 2**n for n in range(HALVINGS)):
                work += max(within)
                with suppress(BlowUpError):
                    if (lower := problem.cost(change)) < cost:
                        increment, cost = increment + change, lower
                        break
        results.append(Correction(increment, -(-work // stages[-1]), cost=cost))
    return results
