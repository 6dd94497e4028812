"""What is read off the unperturbed baseline. Each function here takes one slice of samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capacc.engine.evaluate import find_shortfalls, shadow_prices
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.engine.shortfalls import Shortfalls
from capacc.samples.drawing.samplers import Draws
from capacc.samples.episodes import episodes_of
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.stats.moments import Moments
from capacc.stats.noise import FEWEST_SCENARIOS
from capacc.system import System, calendar, demand

Group = tuple[str, int]
WHOLE: Group = ("system", 0)


def groups(system: System) -> dict[str, dict[int, str]]:
    """The ways to break the metrics down, each with its members by index."""
    seasons, names = (
        np.unique(calendar.season_of(system)[calendar.counted(system)]),
        [*calendar.SEASONS],
    )
    return {
        "region": dict(enumerate(system.regions)),
        "scenario": {index: scenario.name for index, scenario in enumerate(system.scenarios)},
        "season": {int(index): names[index] for index in seasons},
        "load_level": {i: f"{scale:.10g}" for i, scale in enumerate(demand.levels(system)[0])},
    }


def energy_by_scenario_mwh(system: System, group: Group) -> np.ndarray:
    by, index = group
    counted = calendar.counted(system)
    if by == "season":
        counted = counted & (calendar.season_of(system) == index)
    load_mw = system.load_mw[:, index] if by == "region" else system.load_mw.sum(axis=1)
    scales, chances = demand.levels(system)
    scale = scales[index] if by == "load_level" else scales @ chances
    return np.add.reduceat(load_mw * counted, calendar.starts(system)[:-1]) * system.step_h * scale


def _tally(model: Model, shortfalls: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
    return shortfalls.tally(model.steps["day"], model.system.step_h)


@dataclass(frozen=True)
class Tallies:
    """The metrics of each group, and the unserved MWh of all samples in each day."""

    groups: dict[Group, Moments]
    by_day_mwh: np.ndarray

    def __add__(self, other: "Tallies") -> "Tallies":
        return Tallies(merge_groups(self.groups, other.groups), self.by_day_mwh + other.by_day_mwh)


def tallies(
    draws: Draws, season_of: np.ndarray, model: Model, samples: range, episodes: Episodes
) -> Tallies:
    """A scenario's figures rest on the samples that drew it, and so do those of a load level."""
    shortfalls, scenarios = find_shortfalls(model, episodes), model.scenarios.size
    counts, step_h = draws.counts(model, samples), model.system.step_h
    drawn = counts.sum(axis=0)

    def summed(some: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
        """The scenario of each short sample, and its values of metrics.SUMMED."""
        (short, values), events = _tally(model, some), some.events(step_h)
        depths = np.bincount(np.searchsorted(short, events["sample"]), events["peak_mw"])
        scenario = model.steps["scenario"][some.t[some.opens_sample]]
        return scenario, np.vstack([values, np.ones(short.size), depths])

    def moments(scenario: np.ndarray, values: np.ndarray, drawn: np.ndarray = drawn) -> Moments:
        """Given that a period is among those `drawn`."""
        share = draws.share_drawn(drawn, samples)
        values, drawn = values / share, drawn / share
        found = Moments.of(values, round(drawn.sum()))
        if drawn.size < FEWEST_SCENARIOS:
            return found
        totals = [np.bincount(scenario, row, scenarios) for row in values]
        return found.by_scenario(drawn, np.transpose(totals))

    scenario, values = summed(shortfalls)
    found, regions = {WHOLE: moments(scenario, values)}, model.fleet.regions.size
    for index in range(scenarios):
        found["scenario", index] = moments(scenario, values[:, scenario == index], drawn[[index]])
    for index in range(regions):
        here = moments(*summed(shortfalls.in_region(index))) if regions > 1 else found[WHOLE]
        found["region", index] = here
    level = episodes.level[np.searchsorted(episodes.sample, shortfalls.sample)]
    for index, some in enumerate(counts):
        found["load_level", index] = found[WHOLE]
        if len(counts) > 1:
            found["load_level", index] = moments(*summed(shortfalls.where(level == index)), some)
    season = season_of[shortfalls.t]
    goes_on = shortfalls.under_way & (season == season_of[shortfalls.t - 1])[:, None]
    for index in range(len(calendar.SEASONS)):  # An event counts in each season that it touches.
        some = shortfalls._replace(under_way=goes_on).where(season == index)
        found["season", index] = moments(*summed(some))
    day, energy_mwh = model.steps["day"], shortfalls.mw.sum(axis=1) * step_h * shortfalls.weight
    return Tallies(found, np.bincount(day[shortfalls.t], energy_mwh, day.max() + 1))


def merge_groups(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    return {group: left[group] + right[group] for group in left}


def sample_outcomes(model: Model, samples: range, episodes: Episodes) -> list[np.ndarray]:
    """Not weighted."""
    unweighted = episodes._replace(weight=np.ones(episodes.weight.size))
    short, values = _tally(model, find_shortfalls(model, unweighted))
    dense = np.zeros((len(values), len(samples)))
    dense[:, short - samples.start] = values
    return [dense]


def step_sums(
    draws: Draws, model: Model, samples: range, episodes: Episodes
) -> dict[str, np.ndarray]:
    shortfalls, steps = find_shortfalls(model, episodes), model.steps.size
    prices, weight = shadow_prices(model, episodes), shortfalls.weight
    return {
        "drawn": draws.counts(model, samples).sum(axis=0),
        "short": np.bincount(shortfalls.t, weight, steps),
        "unserved_mw": np.bincount(shortfalls.t, shortfalls.mw.sum(axis=1) * weight, steps),
        "price": np.column_stack([np.bincount(episodes.t, price, steps) for price in prices.T]),
    }


def sample_labels(store: Store, samples: range) -> list[np.ndarray]:
    """The rows of `Labels`."""
    return [np.array(chunks.read_labels(store, samples))]


def keep_worst(count: int, *parts: np.ndarray) -> np.ndarray:
    events = np.concatenate(parts)
    return events[np.argsort(-events["energy_mwh"], kind="stable")[:count]]


def worst_events(count: int, model: Model, _: range, episodes: Episodes) -> np.ndarray:
    return keep_worst(count, find_shortfalls(model, episodes).events(model.system.step_h))


def dense_shortfall(need: Need, store: Store, samples: range) -> np.ndarray:
    model, (_, _, begin, steps, _) = chunks.stored_model(store), chunks.read_labels(store, samples)
    dense = np.where(np.arange(store.settings.steps) < steps[:, None], 0.0, np.nan)
    for _, episodes in episodes_of(store, model, samples, need):
        shortfalls = find_shortfalls(model, episodes)
        sample = shortfalls.sample - samples.start
        dense[sample, shortfalls.t - begin[sample]] = shortfalls.mw.sum(axis=1)
    return dense
