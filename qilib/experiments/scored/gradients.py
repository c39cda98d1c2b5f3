"""Where the two-day error is sensitive, in two seasons and in two models."""

from dataclasses import replace

import xarray as xr

from qilib.experiments import klinker, measures, observed
from qilib.experiments.klinker import NORTH
from qilib.experiments.observed import CYCLES_A_DAY, INDEPENDENT_DAYS, TRAINING_DAYS, Settings
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.sweeps import stack
from qilib.methods.globe.scores import anomaly_correlation, rms
from qilib.models.atmosphere.regions import Region


def _daily(world: Settings) -> Settings:
    """Return settings with a case on every day of up to seven blocks of five."""
    return replace(world, spacing=1, cases=INDEPENDENT_DAYS * (min(8, world.cases) - 1))


def _in_blocks(runs: xr.Dataset) -> xr.Dataset:
    return runs.assign_coords(block=(runs["day"] - runs["day"][0]) // INDEPENDENT_DAYS)


def _on_levels(world: Settings, gradients: xr.DataArray) -> xr.Dataset:
    return world.model.to_xarray(gradients.values, ("day",)).assign_coords(gradients.coords)


def season_maps(settings: Settings) -> xr.Dataset:
    """Return the RMS "sensitivity" and "two-day error", and the "Eady index", of each "block"."""
    winter = settings.independent()
    summer = winter.shortened(min(8, winter.cases), contrast=40.0, stability=30.0)
    # Its errors grow slowly, so its cycle needs longer to settle.
    later = TRAINING_DAYS - summer.first_day
    summer = replace(summer, first_day=TRAINING_DAYS, days=summer.days + later)
    both = {"Summer": summer, "Winter": winter}
    return stack("season", both, lambda name: _season(both[name]))


def _season(world: Settings) -> xr.Dataset:
    runs = _in_blocks(klinker.gradients(_daily(world)))
    gradient = _on_levels(world, runs["gradient"])["temperature"].sel(sigma=0.73, method="nearest")
    analyses = observed.control(world)["analysis"].sel(cycle=CYCLES_A_DAY * (runs["day"] + 2))
    forecast, analysed = (
        measures.fields(world, x, 500)["height"] for x in (analyses + runs["error"], analyses)
    )
    maps = gathered({"sensitivity": gradient, "two-day error": forecast - analysed})
    flows = analyses.groupby(runs["block"]).mean().transpose("block", ...).values
    eady = xr.concat([klinker.eady_index(world.model, flow) for flow in flows], "block")
    return ((maps**2).groupby(runs["block"]).mean() ** 0.5).assign({"Eady index": eady})


@experiment
def seasons(settings: Settings) -> xr.Dataset:
    """Return the northern "rms" of each of the `season_maps`, by "season" and "block".

    Also the correlation of sensitivity and the Eady index: as a "whole", and in their "waves".
    """
    maps = season_maps(settings)

    def likeness(of: xr.Dataset) -> xr.DataArray:
        return anomaly_correlation(of["sensitivity"], of["Eady index"], 0, Region(20, 90))

    size, waves = rms(maps.to_dataarray("map"), NORTH), maps - maps.mean("longitude")
    return gathered({"rms": size, "whole": likeness(maps), "waves": likeness(waves)})


def worse_world(settings: Settings) -> Settings:
    """Return the same truth and stations, with a model whose physics is twice as wrong."""
    settings = settings.independent()
    return settings.shortened(
        min(8, settings.cases), model_error=2.0, background_wind=settings.assumed_wind
    )


@experiment
def better_model(settings: Settings) -> xr.Dataset:
    """Return the gradient's RMS "vorticity" at each σ, and the "error", by "model" and "day".

    Both adjoints have the better model's physics. On the middle day of each block, the mean over σ
    is also given for the worse model's "own" adjoint.
    """
    better, worse = _daily(settings.independent()), _daily(worse_world(settings))
    lent = replace(worse.fast_model, linear_physics=better.model._linear_physics)
    runs = {
        "Worse model": klinker.gradients(worse, lent),
        "Better model": klinker.gradients(better),
    }

    def score(run: xr.Dataset) -> xr.Dataset:
        vorticity = rms(_on_levels(settings, run["gradient"])["vorticity"], NORTH)
        return gathered({"vorticity": vorticity, "error": measures.energy(settings, run["error"])})

    middles = replace(
        worse,
        first_day=worse.first_day + 2,
        spacing=INDEPENDENT_DAYS,
        cases=worse.cases // INDEPENDENT_DAYS,
    )
    own = score(klinker.gradients(middles))["vorticity"].mean("sigma")
    scores = stack("model", runs, lambda name: score(runs[name]))
    return _in_blocks(gathered({**scores, "own": own}))
