"""The model's error that a filter allows for."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import flat
from qilib.linear.norms import diagonal_of
from qilib.models.base import Model


def checked_noise(noise: Any) -> float | tuple[float, ...] | LinearOperator:
    """Return one standard deviation, one for each variable, or the root of a covariance."""
    if isinstance(noise, LinearOperator):
        return noise
    if not np.ndim(noise):
        return checks.number("noise", noise, minimum=0)
    deviations = checks.finite_array("noise", noise)
    if deviations.ndim != 1 or not deviations.size or deviations.min() < 0:
        raise ValueError("noise must be a number or have shape (size,), and not be negative")
    return tuple(deviations.tolist())


def scaled_noise(model: Model, noise: Any, steps: int, white: Array) -> Array:
    """Turn rows of unit variance into the model's errors over some steps."""
    if isinstance(noise, LinearOperator):
        if noise.shape[0] != model.size:
            raise ValueError(f"noise must have shape ({model.size}, k), not {noise.shape}")
        return np.sqrt(steps) * (flat(noise) @ white.T).T
    if np.ndim(noise):
        return checks.vector("noise", noise, model.size) * np.sqrt(steps) * white
    norm, diagonal = model.norm, diagonal_of(model.norm)
    alike = diagonal is not None and np.ptp(diagonal) == 0
    if not alike:
        # The variables differ in their units, so each direction gets an equal share of the norm.
        with suppress(ValueError):  # it is an operator, or ignores some variables
            root = norm.inverse_root
            white = (root @ white.T).T / model._rms(root @ np.ones(model.size))
    return noise * np.sqrt(steps) * white
