"""The metrics of the system as it is, summed for the whole and for each breakdown."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.shapes import history_rows
from capacc.engine.runs import added_up
from capacc.engine.shortfalls import Shortfalls
from capacc.samples.drawing.samplers import Draws
from capacc.samples.tasks import Years
from capacc.stats.estimate import Estimate
from capacc.stats.moments import Moments
from capacc.system import System, calendar, demand
from capacc.system.description import home_load_mw, home_regions

Group = tuple[str, int]
"""A breakdown, such as "region", and the index of one of its members."""

WHOLE: Group = ("system", 0)

HISTORY_BATCHES = 64
"""A history has thousands of days, so their risk is summed in fewer batches than other figures."""


def groups(system: System) -> dict[str, dict[int, str]]:
    """Return each way to break the metrics down, with the names of its members by index."""
    seasons = np.unique(calendar.season_of(system)[calendar.counted(system)])
    season_names = list(calendar.SEASONS)
    load_scales, _ = demand.levels(system)
    return {
        "region": {system.regions.index(name): name for name in home_regions(system)},
        "scenario": {index: scenario.name for index, scenario in enumerate(system.scenarios)},
        "season": {int(index): season_names[index] for index in seasons},
        "load_level": {index: f"{scale:.10g}" for index, scale in enumerate(load_scales)},
    }


def energy_mwh(system: System, group: Group = WHOLE) -> Estimate:
    """Return the expected load of a group in one study period, and that without each year."""
    by, index = group
    counted = calendar.counted(system)
    if by == "season":
        counted = counted & (calendar.season_of(system) == index)
    load_mw = system.load_mw[:, index] if by == "region" else home_load_mw(system)
    scales, level_chances = demand.levels(system)
    scale = scales[index] if by == "load_level" else scales @ level_chances
    starts = calendar.starts(system)[:-1]
    by_scenario = np.add.reduceat(load_mw * counted, starts) * system.step_h * scale
    if by == "scenario":
        return Estimate.exact(by_scenario[index])
    chances = calendar.probabilities(system)
    years = Years.of(system)
    expected = chances @ by_scenario
    left_out = (expected - years.summed(chances * by_scenario)) / (1 - years.summed(chances))
    return replace(Estimate.exact(expected), years=left_out)


def merge_groups(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    return {group: left[group] + right[group] for group in left}


@dataclass(frozen=True)
class Tallies:
    """The moments of `metrics.SUMMED` in each group, and the unserved MWh of each day."""

    groups: dict[Group, Moments]
    by_day_mwh: np.ndarray
    by_history_mwh: np.ndarray  # By (batch, historical day that was drawn).

    def __add__(self, other: "Tallies") -> "Tallies":
        return Tallies(
            merge_groups(self.groups, other.groups),
            self.by_day_mwh + other.by_day_mwh,
            self.by_history_mwh + other.by_history_mwh,
        )


def _by_sample(model: Model, shortfalls: Shortfalls) -> tuple[np.ndarray, np.ndarray]:
    """Return the scenario of each short sample, and values[metric, sample] of `metrics.SUMMED`."""
    step_h = model.system.step_h
    short, values = shortfalls.tally(model.steps["day"], step_h)
    events = shortfalls.events(step_h)
    depths_mw = np.bincount(np.searchsorted(short, events["sample"]), events["peak_mw"])
    scenario = model.steps["scenario"][shortfalls.t[shortfalls.opens_sample]]
    first, summed = added_up(short, np.vstack([values, np.ones(short.size), depths_mw]).T)
    return scenario[first], summed.T


def _by_history(
    model: Model, episodes: Episodes, shortfalls: Shortfalls, unserved_mwh: np.ndarray
) -> np.ndarray:
    """Sum the unserved MWh by (batch, historical day). With no history there are no days."""
    history = model.system.history
    sums = np.zeros((HISTORY_BATCHES, history.dates.size if history else 0))
    if history:
        day = history_rows(episodes.out[shortfalls.row]) // history.day_steps
        np.add.at(sums, (shortfalls.sample % HISTORY_BATCHES, day), unserved_mwh)
    return sums


def tally(
    draws: Draws,
    years: Years,
    season_of: np.ndarray,
    model: Model,
    samples: range,
    episodes: Episodes,
) -> Tallies:
    """Tally one slice of samples.

    A scenario's figures rest on the samples that drew it, and so do those of a load level.
    """
    shortfalls = find_shortfalls(model, episodes)
    drawn_by_level = draws.counts(model, samples)
    drawn = drawn_by_level.sum(axis=0)

    def moments(some: Shortfalls, among: np.ndarray = drawn) -> Moments:
        """Sum some shortfalls over the periods `among`, which are counted by scenario."""
        return summed(*_by_sample(model, some), among)

    def summed(scenario: np.ndarray, values: np.ndarray, among: np.ndarray) -> Moments:
        share = draws.share_drawn(among, samples)
        found = Moments.of(values / share, round(among.sum() / share))
        by_year = [years.summed(np.bincount(scenario, row, among.size)) for row in values / share]
        return found.with_years(years.summed(among / share), np.transpose(by_year))

    scenario, values = _by_sample(model, shortfalls)
    found = {WHOLE: summed(scenario, values, drawn)}

    for index in range(drawn.size):
        share = draws.share_drawn(drawn[[index]], samples)
        own = values[:, scenario == index] / share
        found["scenario", index] = Moments.of(own, round(drawn[index] / share))

    regions = model.fleet.regions.size
    for index in range(regions):
        is_alone = regions == 1
        found["region", index] = found[WHOLE] if is_alone else moments(shortfalls.in_region(index))

    level = np.repeat(episodes.level, np.diff(episodes.first))[shortfalls.row]
    for index, among in enumerate(drawn_by_level):
        is_alone = len(drawn_by_level) == 1
        own_moments = found[WHOLE] if is_alone else moments(shortfalls.where(level == index), among)
        found["load_level", index] = own_moments

    # An event counts in each season that it touches.
    season = season_of[shortfalls.t]
    goes_on = shortfalls.under_way & (season == season_of[shortfalls.t - 1])[:, None]
    cut_at_seasons = shortfalls._replace(under_way=goes_on)
    for index in range(len(calendar.SEASONS)):
        found["season", index] = moments(cut_at_seasons.where(season == index))

    day = model.steps["day"]
    unserved_mwh = shortfalls.mw.sum(axis=1) * model.system.step_h * shortfalls.weight
    by_day_mwh = np.bincount(day[shortfalls.t], unserved_mwh, day[-1] + 1)
    return Tallies(found, by_day_mwh, _by_history(model, episodes, shortfalls, unserved_mwh))
