"""Physical constants, in SI units."""

RADIUS = 6.37122e6
ROTATION = 7.292e-5
GRAVITY = 9.80616
HEAT_CAPACITY = 1004.0
LATENT_HEAT = 2.5e6
KAPPA = 2 / 7
GAS_CONSTANT = KAPPA * HEAT_CAPACITY
REFERENCE_PRESSURE = 1e5
REFERENCE_TEMPERATURE = 300.0  # of the semi-implicit scheme and of the energy norm
LAPSE_RATE = 0.0065  # K/m, for extrapolating below the lowest level
HOUR, DAY = 3600.0, 86400.0
