"""Reasons to distrust a baseline's figures that their standard errors do not show."""

import math
import operator
from collections.abc import Collection

import numpy as np

from capacc.engine import perturbation
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.errors import in_full
from capacc.samples import views
from capacc.samples.estimator import Estimator
from capacc.samples.evaluator import Evaluator
from capacc.stats.metrics import FEW_SHORTFALLS, SUMMED
from capacc.stats.noise import FEWEST_SCENARIOS
from capacc.system import System, calendar, demand, operation

EUE = SUMMED.index("eue")
FEW_DRAWS = 10
FEW_DAYS = 5
FEW_EFFECTIVE = 100
SHORTFALLS_TO_CHECK_THE_START = 300
START_MATTERS = 0.02
"""As a share of EUE, or as a change in a storage's factor."""


def rare_draws(system: System, tallies: views.Tallies) -> list[str]:
    """The error of a mean knows nothing of a year, or a level of load, that no sample drew."""
    found, groups = [], views.groups(system)
    for by, chances in (
        ("scenario", calendar.probabilities(system)),
        ("load_level", demand.levels(system)[1]),
    ):
        drawn = [tallies.groups[by, index].count for index in groups[by]]
        rare = sorted((i for i in groups[by] if drawn[i] < FEW_DRAWS), key=drawn.__getitem__)
        if rare and len(drawn) > 1:
            names = in_full(f"{groups[by][i]} ({drawn[i] or 'none'})" for i in rare)
            found.append(
                f"Few of the {sum(drawn):,} samples drew the {by.replace('_', ' ')} {names}, so "
                "the figures and their errors may miss its risk. Give --samples "
                f"{math.ceil(3 * FEW_DRAWS / chances[rare].min())} or more."
            )
    return found


def uneven_weights(short: int, effective: int) -> list[str]:
    if effective >= FEW_EFFECTIVE or effective >= short / 10:
        return []
    return [
        f"A few weights dominate: the {short:,} windows with a shortfall count as only {effective} "
        "of equal weight, so the figures and their errors are rough. Give more --samples, or "
        "sample without --focus."
    ]


def concentration(system: System, tallies: views.Tallies) -> list[str]:
    """Where one weather year or a few days hold most of the risk, so do the factors."""
    whole, found = tallies.groups[views.WHOLE], []
    if len(system.scenarios) < FEWEST_SCENARIOS or whole.nonzero[EUE] < FEW_SHORTFALLS:
        return []
    shares = whole.totals[:, EUE] / whole.totals[:, EUE].sum()
    if shares.max() > 0.5:
        name = system.scenarios[shares.argmax()].name
        found.append(f"the weather year {name} holds {shares.max():.0%}")
    days = np.sort(tallies.by_day_mwh)[::-1]
    held = np.cumsum(days[:FEW_DAYS]) / days.sum()
    count = int(np.argmax(held > 0.5)) + 1
    if held[-1] > 0.5 and days.size >= 20 * count:
        verb = "holds" if count == 1 else "hold"
        found.append(f"{count} of the {days.size:,} days {verb} {held[count - 1]:.0%}")
    if not found:
        return []
    return [
        f"The risk rests on little weather: of all unserved energy, {', and '.join(found)}. "
        "Other years could give other figures. The weather error shows how far, and more samples "
        "do not lower it."
    ]


def _start_remembered(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """For each storage: whether an episode begins before it must have filled, from any start."""
    bridges = episodes.bridges[episodes.bridge[episodes.restart]]
    return (bridges["gain_mwh"] < bridges["ceiling_mwh"]).any(axis=0)


def empty_start(
    evaluator: Evaluator,
    short_samples: int,
    accredited: Collection[str] = (),
    at: Perturbation = NOTHING,
) -> list[str]:
    """Whether the storages that start empty would change EUE, or their own factors, if full.

    The first of the shortfalls are enough to tell. `at` is where the system is checked.
    """
    model = evaluator.model
    empty = [storage.name for storage in model.system.storage if operation.starts_empty(storage)]
    if not (empty and short_samples):
        return []
    wanted = np.clip(short_samples / 8, FEW_SHORTFALLS, SHORTFALLS_TO_CHECK_THE_START)
    share = wanted / short_samples
    estimator = Estimator(evaluator.head(math.ceil(evaluator.samples * share)))
    remembered = estimator.evaluator.reduce("empty start", _start_remembered, [at], operator.or_)
    if not (names := [name for name in empty if remembered[model.index_of[name]]]):
        return []
    remedy = "If they would not be empty then, give them an initial_charge."
    full = at + Perturbation.total(perturbation.full_start(model, name) for name in names)
    cold, warm = estimator.estimate("empty start", [[(1.0, at)], [(1.0, full)]]).mean
    if cold - warm > START_MATTERS * cold:
        own = [name for name in names if name not in model.candidates]
        return [
            f"These storage units start empty, which changes the answer: {in_full(own)}. "
            f"Starting full, they would lower EUE by about {1 - warm / cold:.0%}. {remedy}"
        ]
    if not (names := [name for name in names if name in accredited]):
        return []
    ways = [perturbation.firm(model), *(perturbation.more_of(model, name) for name in names)]
    savings = [estimator.saving(start, way) for start in (at, full) for way in ways]
    saved = estimator.estimate("empty start", savings).mean.reshape(2, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        gains = np.diff(saved[:, 1:] / saved[:, :1], axis=0)[0]
    moved = [
        f"{n} ({gain:+.2f})" for n, gain in zip(names, gains, strict=True) if gain > START_MATTERS
    ]
    if not moved:
        return []
    return [
        "These storage units start empty, which changes the answer. Starting full, their marginal "
        f"factors would be higher: {in_full(moved)}. {remedy}"
    ]
