"""The chapters' experiments: each takes settings, and returns a few scores for every case.

Those in `EXPERIMENTS` can be recorded at any size. They change as the chapters do, so these names
are not part of the stable interface.
"""

from qilib.experiments.scored.adaptive import (
    enkf_race,
    filter_health,
    floors,
    forcing_race,
    lever_runs,
    levers,
    lorenz_emanuel,
    noise_levels,
    norms_by_enkf,
    norms_by_replacement,
    perfect_race,
    ranks,
    replacement_race,
    structural_duel,
    structural_race,
    targeted_cycle,
    twins,
    two_scales,
)
from qilib.experiments.scored.culling import FAULTY_STATION, impacts, rejections
from qilib.experiments.scored.declaring import EXPERIMENTS
from qilib.experiments.scored.explaining import centred, race, same_weather, stretched
from qilib.experiments.scored.flights import (
    MISSIONS,
    dropsondes,
    filter_on_globe,
    flights_on,
    guides,
)
from qilib.experiments.scored.gradients import better_model, season_maps, seasons
from qilib.experiments.scored.hindsight import control_skill, corrections, sensitivity, solvers
from qilib.experiments.scored.known_perturbations import (
    large_recovery,
    linear_range,
    losses,
    recovery,
    simple_physics,
    treatments,
    with_mixing,
)
from qilib.experiments.scored.minimising import (
    PACIFIC,
    finer_model,
    in_two_models,
    key_errors,
    known_error,
    known_pattern,
    krylov_filter,
    planted,
    waiting,
)
from qilib.experiments.scored.raining import (
    rain_accuracy,
    rain_hindsight,
    rain_physics,
    rain_recovery,
)
from qilib.experiments.scored.repeats import (
    UNITED_STATES,
    daily_forecasts,
    daily_with_narrow_b,
    iterated_daily,
    iterated_once,
    once_with_narrow_b,
    trials_with_narrow_b,
    whole_trials,
)
from qilib.experiments.scored.small_models import (
    burgers_race,
    head_start,
    kinship,
    lorenz_noise,
    noisy_burgers,
    noisy_lorenz,
    observing_times,
    partly_observed,
    viscosities,
)
from qilib.experiments.scored.ten_days import long_window
from qilib.experiments.scored.two_ends import best_factors, conditions, regularised
from qilib.experiments.scored.weighting import control_health, crossed, crossed_worlds
