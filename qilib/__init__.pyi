from . import strategies
from .checks import BlowUpError
from .fingerprints import versioned
from .linear.norms import Norm
from .linear.propagator import Propagator
from .methods.cycling.custom_method import CustomMethod, Evidence
from .methods.cycling.cycles import Assimilation, assimilate
from .methods.cycling.divergence import FilterDivergenceWarning
from .methods.cycling.filters import EnKF, Replacement, ThreeDVar
from .methods.cycling.impact import analyse, analysis_gain, observation_impact
from .methods.cycling.kalman import kalman_smoother
from .methods.cycling.letkf import LETKF
from .methods.cycling.targeting import Situation
from .methods.cycling.twin import twin_experiment
from .methods.globe.areas import SensitiveAreas
from .methods.globe.balance import balanced_covariance
from .methods.globe.calibration import background_variances, estimate_covariance
from .methods.globe.initial_error import initial_error
from .methods.globe.points import Points
from .methods.globe.scores import anomaly_correlation, area_mean, rms
from .methods.globe.stations import Stations
from .methods.observing.networks import Network
from .methods.observing.observations import Observations
from .methods.observing.screening import GrossErrorWarning
from .methods.statistics import Estimate, estimate_mean
from .methods.tracing.growing import growing_window
from .methods.tracing.iterated import iterated_cycle
from .methods.tracing.regularising import regularising_weights
from .methods.tracing.sensitivity import Correction, Sensitivity
from .methods.tracing.vectors import (
    BredVectors,
    SingularVectors,
    bred_vectors,
    lyapunov_exponents,
    singular_vectors,
)
from .methods.tracing.verification import adjoint_test, nonlinearity, taylor_test
from .methods.variational.adjoint_descent import four_dvar
from .methods.variational.analysis import Analysis
from .methods.variational.inverse_descent import inverse_3dvar
from .models.atmosphere.model import Atmosphere
from .models.atmosphere.moist import MoistAtmosphere
from .models.atmosphere.physics import Physics
from .models.atmosphere.regions import Region
from .models.atmosphere.water import Moisture
from .models.base import Model
from .models.burgers import Burgers
from .models.lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from .models.user.by_scheme import StepModel
from .models.user.by_tendencies import CustomModel

__version__: str
__all__ = [
    "LETKF",
    "Analysis",
    "Assimilation",
    "Atmosphere",
    "BlowUpError",
    "BredVectors",
    "Burgers",
    "Correction",
    "CustomMethod",
    "CustomModel",
    "EnKF",
    "Estimate",
    "Evidence",
    "FilterDivergenceWarning",
    "GrossErrorWarning",
    "Lorenz63",
    "Lorenz96",
    "Model",
    "MoistAtmosphere",
    "Moisture",
    "Network",
    "Norm",
    "Observations",
    "Physics",
    "Points",
    "Propagator",
    "Region",
    "Replacement",
    "SensitiveAreas",
    "Sensitivity",
    "SingularVectors",
    "Situation",
    "Stations",
    "StepModel",
    "ThreeDVar",
    "TwoScaleLorenz96",
    "adjoint_test",
    "analyse",
    "analysis_gain",
    "anomaly_correlation",
    "area_mean",
    "assimilate",
    "background_variances",
    "balanced_covariance",
    "bred_vectors",
    "estimate_covariance",
    "estimate_mean",
    "four_dvar",
    "growing_window",
    "initial_error",
    "inverse_3dvar",
    "iterated_cycle",
    "kalman_smoother",
    "lyapunov_exponents",
    "nonlinearity",
    "observation_impact",
    "regularising_weights",
    "rms",
    "singular_vectors",
    "strategies",
    "taylor_test",
    "twin_experiment",
    "versioned",
]
