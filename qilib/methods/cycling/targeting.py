"""More observations in each cycle, at places that a strategy chooses."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from qilib import checks
from qilib.checks import Array
from qilib.methods.cycling.analysis_step import Cycle
from qilib.methods.cycling.filters import ensemble_mean
from qilib.methods.cycling.nature import Nature
from qilib.methods.observing.networks import Network, template
from qilib.models.base import Model


@dataclass(frozen=True)
class Situation:
    """What a targeting strategy knows when it chooses a site: the fixed observations are in.

    Attributes
    ----------
    model : Model
        The forecast model.
    network : Network
        The network; a strategy returns one of its ``candidates``, if it has any.
    state : ndarray, shape (size,)
        The analysis so far; for an ensemble, its mean.
    ensemble : ndarray, shape (members, size)
        Its members; a single row for a method without an ensemble.
    observations : ndarray, shape (p,)
        The fixed observations.
    random : numpy.random.Generator
        For the strategy alone, so that its draws leave the experiment's noise unchanged.
    measure : callable
        ``measure(site)`` is what observing that site reads. Only the chosen site may be looked at
        by a strategy that could be used in practice.
    analysis_with : callable
        ``analysis_with(site)`` is the analysis mean that would result; not available in practice.
    future_truth : callable
        ``future_truth(steps)`` is the true state that many steps on; not available in practice.
    background : ndarray, shape (members, size), optional
        The ensemble before the fixed observations came in.
    """

    model: Model
    network: Network
    state: Array
    ensemble: Array
    observations: Array
    random: np.random.Generator
    measure: Callable[[int], float]
    analysis_with: Callable[[int], Array]
    future_truth: Callable[[int], Array]
    background: Array | None = None

    def largest(self, score: Array) -> int:
        """Return the candidate at which ``score``, of shape (size,), is largest in magnitude."""
        candidates = candidates_of(self.network)
        return int(
            candidates[np.abs(checks.vector("score", score, self.model.size))[candidates].argmax()]
        )


Strategy = Callable[[Situation], int | Network | None]


def candidates_of(network: Network) -> np.ndarray:
    """Return the sites among which a strategy may choose."""
    if not len(network.candidates):
        raise ValueError("network must have candidates for this strategy to choose from")
    return np.asarray(network.candidates)


class Targeting:
    """Asks a strategy where to observe, and assimilates what is seen there."""

    def __init__(self, cycle: Cycle, nature: Nature, strategy: Strategy, seeds: list[int]) -> None:
        network = cycle.network
        if not callable(strategy):
            raise ValueError(f"strategy must be a function of a Situation, not {strategy!r}")
        self._cycle, self._nature, self._strategy = cycle, nature, deepcopy(strategy)
        self._noise, self._random = map(checks.generator, seeds)
        self._analysers = {
            site: cycle.method._analyser(
                template(
                    replace(network, sites=[site], operator=None, positions=None), cycle.model
                ),
                cycle.model,
            )
            for site in network.candidates
        }

    def observe_more(
        self, background: Array, ensemble: Array, values: Array, hidden: Array, truth: Array
    ) -> tuple[dict[str, int], Array]:
        """Return the choice and the new analysis. ``hidden`` is the truth in nature's variables."""
        model, network = self._cycle.model, self._cycle.network
        error = network.error if self._analysers else 0
        readings = truth + np.multiply(error, self._noise.standard_normal(truth.size))

        def checked(site: object) -> int:
            candidates_of(network)
            if not isinstance(site, int | np.integer) or site not in self._analysers:
                raise ValueError(
                    f"strategy must return one of the network's candidates, not {site!r}"
                )
            return int(site)

        def analyse(site: int, random: np.random.Generator) -> Array:
            return self._analysers[checked(site)](ensemble, readings[site : site + 1], random)

        def measure(site: int) -> float:
            candidates_of(network)  # without them, the error of one site is not known
            return float(readings[site])

        situation = Situation(
            model,
            network,
            ensemble_mean(ensemble),
            ensemble.copy(),
            values,
            self._random,
            measure=measure,
            analysis_with=lambda site: ensemble_mean(analyse(site, self._random)),
            future_truth=lambda steps: self._nature.later(hidden, steps),
            background=background.copy(),
        )
        choice = self._strategy(situation)
        if self._analysers or not isinstance(choice, Network | None):
            return {"site": checked(choice)}, analyse(checked(choice), self._cycle.random)
        if choice is None:
            return {"added": 0}, ensemble
        values = choice.observe(model, truth, int(self._noise.integers(2**62)))
        analyser = self._cycle.method._analyser(template(choice, model, truth), model)
        return {"added": values.size}, analyser(ensemble, values, self._cycle.random)
