"""Two experiments at the papers' own size: ``python -m benchmarks.paper_scale NAME``."""

import sys
import time
from dataclasses import replace

import qilib
from qilib.experiments import measures, observed, pu1997a, weather


def recovery() -> None:
    """Run one bred perturbation back and forth over 24 hours at T62L28."""
    settings = replace(weather.Settings.sized("paper"), cases=1)
    model, case = settings.model, weather.bred_cases(settings).isel(case=0)
    x, dx, day = case["state"].values, case["perturbation"].values, model.steps(days=1)
    propagator = model.linearize(x, day)
    error = model.forecast(x + dx, day) - propagator.trajectory[-1]
    for name in ("flip", "selective"):
        miss = propagator @ (propagator.quasi_inverse(name) @ error) - error
        loss = model.energy_profile(miss, "kinetic") / model.energy_profile(error, "kinetic")
        print(
            f"{name}: {model.energy(miss) / model.energy(error):.3f} of total energy; kinetic "
            f"{loss.sel(sigma=slice(0, 0.7)).mean():.3f} above σ = 0.7, {loss[-1]:.3f} lowest"
        )
    bare = replace(model, linear_physics=qilib.Physics.none()).linearize(x, day)
    forward, backward = model.energy([bare @ dx, bare.quasi_inverse() @ error])
    print(
        f"no dissipation: {forward / model.energy(error):.2f} times the true energy forward, "
        f"{backward / model.energy(dx):.2f} backward"
    )


def sensitivity() -> None:
    """Set the adjoint against the quasi-inverse in one case of a T62L28 cycle."""
    settings = observed.Settings(62, 28, station_count=700, cases=1, days=17)
    forecasts = pu1997a.corrected_forecasts(settings)["forecast"].squeeze("day")
    errors = measures.energy(settings, forecasts - observed.verifying(settings, forecasts))
    truth = measures.energy(settings, forecasts - observed.verifying(settings, forecasts, "truth"))
    table = measures.scores(settings, forecasts)["correlation"].sel(lead=5).T.to_pandas()
    table["day-1 error"] = (errors / errors.sel(scheme="control")).sel(lead=1)
    table["true initial error"] = (truth / truth.sel(scheme="control")).sel(lead=0)
    print(table.round(3).to_string())


if __name__ == "__main__":
    start = time.monotonic()
    {run.__name__: run for run in (recovery, sensitivity)}[sys.argv[1]]()
    print(f"{(time.monotonic() - start) / 60:.0f} minutes")
