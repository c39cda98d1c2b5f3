"""Means with confidence intervals, and comparisons that can answer "too close to call"."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qilib import checks


@dataclass(frozen=True)
class Estimate:
    """A mean and the half-width of its confidence interval. ``f"{e:.2f}"`` gives "1.00 ± 0.10"."""

    mean: float
    margin: float

    def above(self, threshold: float) -> bool | None:
        """Say whether the mean exceeds ``threshold``; None if the interval contains it."""
        return None if abs(self.mean - threshold) <= self.margin else self.mean > threshold

    def below(self, threshold: float) -> bool | None:
        """Say whether the mean is less than ``threshold``; None if the interval contains it."""
        return None if abs(self.mean - threshold) <= self.margin else self.mean < threshold

    def between(self, low: float, high: float) -> bool | None:
        """Say whether the mean lies in a range; None if the interval straddles an end."""
        answers = (self.above(low), self.below(high))
        return False if False in answers else None if None in answers else True

    def minus(self, other: "Estimate") -> "Estimate":
        """Return the difference from an *independent* estimate: the margins add in squares.

        If both come from the same cases, pass their paired differences to `estimate_mean` instead.
        """
        return Estimate(self.mean - other.mean, float(np.hypot(self.margin, other.margin)))

    def __format__(self, spec: str) -> str:
        spec = spec or ".3g"
        return f"{self.mean:{spec}} ± {self.margin:{spec.lstrip('+')}}"


def estimate_mean(
    samples: ArrayLike, *, consecutive: bool = False, confidence: float = 0.95
) -> Estimate:
    """Estimate a mean with Student's t. To compare two methods, pass their paired differences.

    Parameters
    ----------
    samples : array_like, shape (n,)
        At least two values.
    consecutive : bool
        Whether the samples follow one another in time. If so they count as n (1 − r) / (1 + r)
        independent ones, never more than n nor fewer than 3, where r is their lag-one
        autocorrelation corrected for its bias in short series. It is itself uncertain: with 15
        samples and r = 0.6, a 95% interval covers the mean about 90% of the time.
    confidence : float
        The probability that the interval covers the true mean.
    """
    values = checks.finite_array("samples", samples)
    if values.ndim != 1 or values.size < 2:
        raise ValueError(f"samples must have shape (n,) with n at least 2, not {values.shape}")
    if checks.positive("confidence", confidence) >= 1:
        raise ValueError(f"confidence must be less than 1, not {confidence}")
    n, anomalies = values.size, values - values.mean()
    spread, independent = float(anomalies @ anomalies), float(n)
    if consecutive and spread > 0:
        r = float(anomalies[1:] @ anomalies[:-1]) / spread
        r = float(np.clip(r + (1 + 4 * r) / n, 0, 1))
        independent = max(min(n, 3.0), n * (1 - r) / (1 + r))
    t = special.stdtrit(independent - 1, (1 + confidence) / 2)
    return Estimate(float(values.mean()), float(t * np.sqrt(spread / (n - 1) / independent)))
