"""The iterated analysis cycle: correct an old analysis, and assimilate the same data again."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from qilib import checks
from qilib.methods.cycling.analysis_step import Cycle
from qilib.methods.cycling.cycles import checked_control
from qilib.methods.cycling.filters import Method
from qilib.methods.observing.networks import Network
from qilib.methods.tracing.sensitivity import Correction, Sensitivity
from qilib.models.base import Model, fixed_parameters
from qilib.netcdf import described
from qilib.progress import progress


@fixed_parameters()
def iterated_cycle(
    model: Model,
    network: Network,
    method: Method,
    control: xr.Dataset,
    at: Sequence[int],
    leads: Sequence[int],
    *,
    estimate: Callable[[Sensitivity], Correction] = Sensitivity.gradient_step,
    continuous: bool = False,
) -> xr.Dataset:
    """Use the error of a recent forecast to improve the latest analysis (Pu et al. 1997).

    At each time, go back by the longest lead, correct that analysis with the error of the forecast
    from it, and repeat the cycle up to the present.

    Parameters
    ----------
    model, network, method
        As for `twin_experiment`; the method must have no ensemble.
    control : xarray.Dataset
        The ordinary cycle: `twin_experiment` with ``keep=("analysis", "observations")``.
    at : sequence of int
        The cycles at which to iterate, in increasing order.
    leads : sequence of int
        The lead times, in cycles, whose errors enter the cost.
    estimate : callable
        Turns a `Sensitivity` into a `Correction`: for instance ``Sensitivity.quasi_inverse``. By
        default one adjoint step of Derber's length.
    continuous : bool
        If True, the cycle carries on from each iterated analysis. If False, each time starts
        afresh from the control.

    Returns
    -------
    xarray.Dataset
        Along "cycle": the iterated "analysis", and the "integrations" over the window spent on the
        correction, its forecast included.
    """
    cycle = Cycle(model, network, method, seed=0)
    analyses, values = checked_control(cycle, control)
    analyses = analyses.copy()
    times = checks.indices("at", at, len(analyses))
    if (np.diff(times) <= 0).any():
        raise ValueError("at must be in increasing order")
    window = int(checks.indices("leads", leads, times[0] + 1).max())

    results, work, current = [], [], times[0]
    for now in progress(times, "iterating"):
        if continuous and now > current:
            analyses[current + 1 : now + 1] = cycle.run(
                analyses[current], values[current + 1 : now + 1]
            )
        then, current = now - window, now
        verifying = {lead * network.every: analyses[then + lead] for lead in leads}
        correction = estimate(Sensitivity(model, analyses[then], verifying))
        repeated = cycle.run(analyses[then] + correction.increment, values[then + 1 : now + 1])
        if continuous:
            analyses[then + 1 : now + 1] = repeated
        results.append(repeated[-1])
        work.append(correction.integrations + 1)
    variables = {
        "analysis": (("cycle", "entry"), np.array(results)),
        "integrations": ("cycle", work),
    }
    return described(xr.Dataset(variables, {"cycle": times}))
