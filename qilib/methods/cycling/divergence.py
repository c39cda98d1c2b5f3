"""Noticing that a filter no longer follows the truth."""

from collections import deque

import numpy as np

from qilib import checks
from qilib.checks import Array

EVERY, SAMPLES = 4, 12  # one cycle in four is a large enough sample, at a quarter of the cost
# In units of the variance that the ensemble expects, a healthy filter's squared misses average 1.
LOST_EVERYWHERE, LOST_SOMEWHERE = 10.0, 25.0
UNFITTED, PATIENCE = 2.5, 100  # the same for the analyses' misfit, and the analyses to wait


class FilterDivergenceWarning(RuntimeWarning):
    """A filter has lost the truth, or some part of it, or has no spread to follow it."""


class Watch:
    """Keeps the latest squared misses over their expected variances, and warns once."""

    cure = "Add noise or inflation, or use more members"
    start = "Let the members differ by the initial error"
    samples = SAMPLES

    def __init__(self) -> None:
        self._records: dict[str, deque[Array]] = {}
        self._warned = False

    @staticmethod
    def is_due(analyses: int) -> bool:
        """Say whether to `compare` at the analysis with this number, counted from 1."""
        return analyses == 1 or analyses % EVERY == 0

    def compare(self, cycle: int, analyses: int, innovations: Array, variances: Array) -> None:
        """Judge innovations by the forecast's variances, both in units of the observation error."""
        if analyses > 1:
            self.record("innovations", cycle, innovations**2 / (1 + variances))
        elif variances.max() < 1e-8:
            self.warn(
                "the forecast has next to no spread in what is observed, so the filter ignores the "
                f"observations. {self.start}, or add noise"
            )

    def record(self, kind: str, cycle: int, ratios: Array) -> None:
        """Note one time's ratios of one kind; NaN where there is none."""
        record = self._records.setdefault(kind, deque(maxlen=self.samples))
        record.append(ratios)
        if len(record) < self.samples or not (ratios > LOST_EVERYWHERE).any():
            return
        table = np.array(record)
        known = np.isfinite(table)
        # A lasting fault in a few places hardly moves the mean of many.
        somewhere = (table > LOST_SOMEWHERE).sum(axis=0) > np.maximum(4, 0.75 * known.sum(axis=0))
        means = np.nanmean(table, axis=1)
        if self._is_lost(cycle, kind, means) or somewhere.any():
            self.lost(cycle, kind)

    def lost(self, cycle: int, kind: str) -> None:
        """Act on finding that the filter has lost the truth."""
        self.warn(
            f"the filter has lost the truth, or a part of it, by cycle {cycle}: its {kind} are "
            f"far beyond its spread. {self.cure}"
        )

    def follow(self, cycle: int, misfit: float) -> None:
        """Note the `Inflation.misfit` of a filter that has one."""

    def _is_lost(self, cycle: int, kind: str, means: Array) -> bool:
        # Errors come in bursts that the filter survives, so only a lasting one counts.
        overall = means.mean() if kind == "innovations" else np.quantile(means, 0.25)
        return bool(overall > LOST_EVERYWHERE)

    def warn(self, message: str) -> None:
        """Warn, unless that has been done."""
        if not self._warned:
            self._warned = True
            checks.warn(FilterDivergenceWarning(message))


class StrictWatch(Watch):
    """For a filter that tunes itself. It has time to recover, and is refused if it does not."""

    cure = "Use more members or observations, add noise, or localise with an LETKF's radius"
    samples, _unfitted = PATIENCE // EVERY, 0

    def follow(self, cycle: int, misfit: float) -> None:
        """Refuse to go on if the analyses have long failed to fit the observations."""
        self._unfitted = self._unfitted + 1 if misfit > UNFITTED else 0
        if self._unfitted >= PATIENCE:
            raise self._error(cycle)

    def _is_lost(self, cycle: int, kind: str, means: Array) -> bool:
        lost = bool(np.quantile(means, 0.25) > LOST_EVERYWHERE)
        if lost and kind == "innovations":
            raise self._error(cycle)
        return lost  # the errors may lie where no filter could see them, and the scores show them

    def _error(self, cycle: int) -> ValueError:
        return ValueError(
            f"the filter has lost the truth by cycle {cycle}: its innovations stay far beyond its "
            f"spread, and inflation has not mended that. {self.cure}. Check too that the "
            "observations' errors are not understated"
        )
