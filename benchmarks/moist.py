"""What a moist step costs beside a dry one, and the climate of long moist runs."""

from benchmarks.timing import best_times  # isort: skip

from functools import partial

import qilib


def cost(truncation: int, levels: int, precision: str) -> str:
    """Return the time of a moist step, in dry ones."""
    model = qilib.MoistAtmosphere(truncation, levels, precision=precision)  # type: ignore[arg-type]
    x = model.initial_state(spin_up=10)
    runs = {
        name: partial(one.forecast, one.from_model(model, x), 30)
        for name, one in {"moist": model, "dry": model.dry}.items()
    }
    moist, dry = best_times(runs, 10).values()
    return f"T{truncation}L{levels}, {precision}: {moist / dry:.2f} dry steps"


def climate(truncation: int, levels: int, days: int) -> str:
    """Return the means of a run that follows the spin-up."""
    model = qilib.MoistAtmosphere(truncation, levels, precision="single")
    states = model.trajectory(model.initial_state(), model.steps(days=days), model.steps(days=1))
    budget = model.water_budget(states)
    rain, evaporation = (qilib.area_mean(budget[name]).mean() for name in ("rain", "evaporation"))
    gain = qilib.area_mean(budget["water"][-1] - budget["water"][0]) / days
    wind = model.to_xarray(states[::3])["u"].mean(["member", "longitude"])
    jet = wind.sel(sigma=0.2, method="nearest").max()
    return (
        f"T{truncation}L{levels}, {days} days: rain {rain:.2f} mm/day, of which the budget misses "
        f"{gain + rain - evaporation:.3f}; jet near 200 hPa {jet:.0f} m/s"
    )


if __name__ == "__main__":
    for size in ((21, 8), (31, 8), (62, 10)):
        print(cost(*size, "double"), cost(*size, "single"), sep="\n", flush=True)
    for run in ((21, 8, 365), (31, 8, 365), (62, 10, 30)):
        print(climate(*run), flush=True)
