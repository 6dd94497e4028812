"""What a worker does with one chunk of samples: get its episodes, and run a function on them."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from capacc.cluster import graph
from capacc.engine.evaluate import shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.engine.model.smoothing import Smoothing
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch
from capacc.engine.runs import added_up
from capacc.samples.drawing.samplers import Draws, Sampler
from capacc.samples.episodes import Held, episodes_of
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.stats.sums import Sums
from capacc.system import Resource, System
from capacc.system.weather_years import FEWEST_YEARS, year_of_scenario

Outcomes = Callable[[Model, Episodes], Iterable[tuple[np.ndarray, np.ndarray]]]
"""A function that yields positions in `episodes.sample`, each time with values[position, column].

The values hold the samples' weights. A sample that is never yielded has the value 0.
"""


class Source(NamedTuple):
    """Where a task gets its episodes, and how it changes them before it asks its question."""

    store: Store
    candidates: tuple[Resource, ...]
    need: Need
    redrawn: Sampler | None  # If there is one, it draws the samples and the store's are not read.
    counted: np.ndarray | None = None
    injected: Perturbation = NOTHING
    smoothing: Smoothing | None = None

    @property
    def model(self) -> Model:
        return chunks.stored_model(self.store, self.candidates)

    def job(self, function: Callable[..., Any], *arguments: Any) -> graph.Job:
        """Return the job that calls function(source, *arguments, chunk)."""
        shared = [self.redrawn] if self.redrawn else []
        return graph.Job(function, self, *arguments, shared=shared)

    def slices(self, samples: range) -> Iterable[tuple[range, Episodes]]:
        """Return the episodes of these samples, in as many slices as memory calls for."""
        if not self.redrawn:
            return episodes_of(self.store, self.model, samples, self.need)
        model = self.model if self.counted is None else self.model.counting(self.counted)
        return self.redrawn.episodes(model, samples, self.need)


def load(source: Source, samples: range) -> list[Held]:
    """Return the episodes of a chunk in the form in which a worker keeps them."""
    return [Held.of(*each) for each in source.slices(samples)]


def held_bytes(chunk: list[Held]) -> int:
    return sum(each.size for each in chunk)


def answer(
    source: Source,
    function: Callable[[Model, range, Episodes], Any],
    merge: Callable[[Any, Any], Any],
    chunk: range | list[Held],
) -> Any:
    """Run a function on each slice of a chunk, and merge what it returns."""
    model = source.model.smoothed(source.smoothing) if source.smoothing else source.model
    injected = as_batch([source.injected]).terms

    def answers() -> Iterator[Any]:
        slices = source.slices(chunk) if isinstance(chunk, range) else map(Held.opened, chunk)
        for samples, episodes in slices:
            if source.counted is not None:
                episodes = episodes._replace(counted=episodes.counted & source.counted[episodes.t])
            if injected.size:
                _, episodes = shifted(model, episodes, injected)
            yield function(model, samples, episodes)

    return reduce(merge, answers())


class Years(NamedTuple):
    """The weather years that are left out in turn."""

    of_scenario: np.ndarray
    total: int  # It is 0 if there are too few years to leave any out.

    @staticmethod
    def of(system: System) -> "Years":
        of_scenario = year_of_scenario(system)
        total = int(of_scenario.max()) + 1
        return Years(of_scenario, total if total >= FEWEST_YEARS else 0)

    def of_samples(self, model: Model, episodes: Episodes) -> np.ndarray:
        """Return the weather year of each sample in `episodes.sample`."""
        first_steps = episodes.t[episodes.first[:-1]]
        return self.of_scenario[model.steps["scenario"][first_steps]]

    def summed(self, by_scenario: np.ndarray) -> np.ndarray:
        """Add up the figures of the scenarios of each year."""
        return np.bincount(self.of_scenario, by_scenario)[: self.total]

    def sizes(self, draws: Draws, model: Model, samples: range) -> np.ndarray:
        """Count the samples that drew each year."""
        if not self.total:
            return np.zeros(0)
        return self.summed(draws.counts(model, samples).sum(axis=0))


def summed(
    outcomes: Outcomes,
    columns: int,
    draws: Draws,
    years: Years,
    model: Model,
    samples: range,
    episodes: Episodes,
) -> Sums:
    """Sum the outcomes of one slice of samples by batch and by weather year."""
    sums = Sums.zeros(samples, columns, years.sizes(draws, model, samples))
    year = years.of_samples(model, episodes)
    # The values of samples with two runs wait until both are known, as their sum gets squared.
    has_two_runs = episodes.share != 1
    paired = np.flatnonzero(has_two_runs)
    waiting = np.zeros((paired.size, columns))
    for positions, values in outcomes(model, episodes):
        waits = has_two_runs[positions]
        if waits.any():
            waiting[paired.searchsorted(positions[waits])] = values[waits]
            positions, values = positions[~waits], values[~waits]
        sums.include(episodes.sample[positions], year[positions], values)
    if paired.size:
        first, values = added_up(episodes.sample[paired], waiting)
        sums.include(episodes.sample[paired[first]], year[paired[first]], values)
    return sums
