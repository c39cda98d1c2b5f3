"""The initial error of a weather forecast, as labelled fields."""

from typing import Literal

import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.methods.tracing.sensitivity import Sensitivity
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.regions import Region

STANDARD_LEVELS = (1000, 850, 700, 500, 300, 200, 100)


def initial_error(
    model: Atmosphere,
    x: ArrayLike,
    verifying: ArrayLike,
    hours: float = 24,
    method: Literal["quasi-inverse", "adjoint", "regularised"] = "quasi-inverse",
    *,
    iterations: int = 3,
    pressure: ArrayLike = STANDARD_LEVELS,
    weights: ArrayLike | None = None,
    region: Region | None = None,
    like: xr.Dataset | None = None,
) -> xr.Dataset:
    """Estimate the error of one analysis from a later one. `Sensitivity` offers more choices.

    Parameters
    ----------
    model : Atmosphere
        The forecast model, whose own errors become part of the estimate.
    x, verifying : array_like, shape (size,)
        The two analyses, from `Atmosphere.from_xarray`.
    hours : float
        The time between them.
    method : {"quasi-inverse", "adjoint", "regularised"}
        One backward run; conjugate gradients in the total energy norm; or
        `Sensitivity.regularised`, which allows for the model's error.
    iterations : int
        How many the adjoint makes.
    pressure : array_like
        The levels of the result, in hPa.
    weights : float, or array_like of shape (1,) or (2,)
        For "regularised" alone, which needs them: see `regularising_weights`.
    region : Region, optional
        Trace back only the forecast's error in this box, as for a bust. "remaining" is then that
        of the box too.
    like : xarray.Dataset, optional
        The file that ``x`` came from. The result then has its names, units, grid, levels and date,
        as from `Atmosphere.increment_on`, and can be subtracted from it.

    Returns
    -------
    xarray.Dataset
        The analysis minus the corrected analysis, ready for ``to_netcdf``. Its attributes hold the
        "integrations" used and the fraction of the forecast error's energy that is "remaining".
    """
    checks.instance("model", model, Atmosphere)
    checks.choice("method", method, ("quasi-inverse", "adjoint", "regularised"))
    if (weights is None) == (method == "regularised"):
        raise ValueError("weights must be given with method='regularised', and only with it")
    x, steps = checks.vector("x", x, model.size), model.steps(hours=checks.positive("hours", hours))
    later = {steps: checks.vector("verifying", verifying, model.size)}
    problem = Sensitivity(model, x, later, norm=model.energy_norm(region=region))
    if weights is not None:
        correction = problem.regularised(weights)
    elif method == "adjoint":
        correction = problem.conjugate_gradients(iterations)[-1]
    else:
        correction = problem.quasi_inverse()

    if like is None:
        error = _on_levels(model, x, correction.increment, pressure)
    else:
        error = model.increment_on(like, x, correction.increment)
        for name, field in error.items():
            field.values = -field.values
            field.attrs["long_name"] = f"estimated error of {name}"
    remaining = problem.cost(correction.increment) / problem.cost() if problem.cost() else 0.0
    error.attrs |= {
        "title": f"Initial error by the {method} method, from a {hours:g} h forecast",
        "source": f"qilib Atmosphere T{model.truncation}L{model.levels}",
        "integrations": correction.integrations,
        "remaining": remaining,
    }
    return error


def _on_levels(model: Atmosphere, x: Array, increment: Array, pressure: ArrayLike) -> xr.Dataset:
    before, after = (model.to_pressure_levels(s, pressure) for s in (x, x + increment))
    error = (before - after).drop_vars("orography")
    for name, field in error.items():
        # A difference may not carry the standard name of the quantity itself.
        meaning = before[name].attrs["standard_name"].replace("_", " ")
        field.attrs = {
            "long_name": f"estimated error of {meaning}",
            "units": before[name].attrs["units"],
        }
    error.attrs = dict(before.attrs)
    return error
