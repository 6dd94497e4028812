"""Exact figures of a system in which nothing is random, from one run of each study period."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np

from capacc.engine import perturbation
from capacc.engine.evaluate import Question, evaluate, find_shortfalls
from capacc.engine.model.model import Model
from capacc.samples.drawing.episodes import find_episodes
from capacc.samples.drawing.rows import draw
from capacc.system import calendar, demand

SEED = 0  # Any would do, as nothing is left to chance.


def _sure_of(table: np.ndarray, index: int) -> np.ndarray:
    """Return a table of scenarios or of load levels from which one row is always drawn."""
    sure = table.copy()
    sure["cumulative"] = np.arange(table.size) >= index
    return sure


def _each_period(model: Model) -> Iterator[tuple[int, float, Model]]:
    """Yield the load level, the chance and a model that draws it, for each scenario and level."""
    chains = model.chains
    by_scenario = enumerate(calendar.probabilities(model.system))
    by_level = list(enumerate(demand.levels(model.system)[1]))
    for (scenario, chance), (level, level_chance) in itertools.product(by_scenario, by_level):
        sure = copy.copy(model)
        sure.chains = chains._replace(
            scenarios=_sure_of(chains.scenarios, scenario), levels=_sure_of(chains.levels, level)
        )
        yield level, chance * level_chance, sure


def replayed(model: Model, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the unserved MW by (load level, step), and the EUE that one more MW saves.

    The savings are of a perfect MW, and then of each of the named resources.
    """
    ways = [perturbation.firm(model), *(perturbation.more_of(model, name) for name in names)]
    question = Question(perturbation.as_batch(ways), slope="pathwise")
    need = perturbation.need_of(model, [way * (4 * model.carry_step_mw) for way in ways], np.inf)
    screen = model.screen(need)
    short_mw = np.zeros((model.chains.levels.size, model.steps.size))
    saved = np.zeros(len(ways))
    for level, chance, sure in _each_period(model):
        ((_, rows),) = draw(sure, screen, SEED, range(1))
        episodes = find_episodes(sure, SEED, rows, need)
        shortfalls = find_shortfalls(model, episodes)
        short_mw[level, shortfalls.t] = shortfalls.mw.sum(axis=1)
        for _, slopes in evaluate(model, episodes, question):
            saved -= chance * slopes.sum(axis=0)
    return short_mw, saved
