"""The recovery at the paper's own size: ``python -m benchmarks.paper_scale``."""

import time
from dataclasses import replace

import qilib
from qilib.experiments import weather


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


if __name__ == "__main__":
    start = time.monotonic()
    recovery()
    print(f"{(time.monotonic() - start) / 60:.0f} minutes")
