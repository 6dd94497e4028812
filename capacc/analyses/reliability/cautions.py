"""Reasons to distrust a baseline's figures that their standard errors do not show."""

import math
import operator
from collections.abc import Collection

import numpy as np

from capacc.analyses.reliability import history
from capacc.engine import perturbation
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.errors import in_full
from capacc.messages import ESTIMATE
from capacc.risk.risk import Risk
from capacc.samples import tallies
from capacc.samples.samples import Samples
from capacc.stats.metrics import ENERGY, FEW_SHORTFALLS
from capacc.system import calendar, demand, operation
from capacc.system.weather_years import year_names

FEW_DRAWS = 10
"""A year or a load level that fewer samples drew could hide a risk of one period in ten."""


DAYS_AMONG = 20
"""That is news only if they are at most one day in this many."""

FEW_EFFECTIVE = 100
"""Uneven weights matter if they leave fewer equal samples than this, and under a tenth of all."""

SHORTFALLS_TO_CHECK_THE_START = 300
"""This many shortfalls show a change of START_MATTERS, as the two starts share their samples."""

START_MATTERS = 0.02
"""As a share of EUE, or as a change in a storage's factor: more than a usual error bar."""


def rare_draws(samples: Samples) -> list[str]:
    """Name the years and load levels that few samples drew, of which an error knows nothing."""
    system = samples.system
    groups = tallies.groups(system)
    chances_by = {
        "scenario": calendar.probabilities(system),
        "load_level": demand.levels(system)[1],
    }
    found = []
    for by, chances in chances_by.items():
        drawn = [samples.tallies.groups[by, index].count for index in groups[by]]
        rare = sorted((i for i in groups[by] if drawn[i] < FEW_DRAWS), key=drawn.__getitem__)
        if rare and len(drawn) > 1:
            names = in_full(f"{groups[by][i]} ({drawn[i] or 'none'})" for i in rare)
            enough = math.ceil(3 * FEW_DRAWS / chances[rare].min())
            found.append(
                f"Few of the {sum(drawn):,} samples drew the {by.replace('_', ' ')} {names}, so "
                f"the figures and their errors may miss its risk. Give --samples {enough} or more."
            )
    return found


def uneven_weights(short: int, effective: int) -> list[str]:
    """Say so if the short samples count as far fewer of equal weight."""
    if effective >= FEW_EFFECTIVE or effective >= short / 10:
        return []
    return [
        f"A few weights dominate: the {short:,} windows with a shortfall count as only {effective} "
        "of equal weight, so the figures and their errors are rough. Give more --samples, or "
        "sample without --focus."
    ]


def concentration(samples: Samples) -> list[str]:
    """Say so if one weather year or a few days hold most of the risk, as the factors then do."""
    if not samples.years.total or samples.moments.nonzero[ENERGY] < FEW_SHORTFALLS:
        return []
    found = []
    by_year = samples.moments.by_year[:, ENERGY]
    shares = by_year / by_year.sum()
    if shares.max() > 0.5:
        name = year_names(samples.system)[shares.argmax()]
        found.append(f"the weather year {name} holds {shares.max():.0%}")
    days = np.sort(samples.tallies.by_day_mwh)[::-1]
    held = np.cumsum(days[: history.FEW_DAYS]) / days.sum()
    count = int(np.argmax(held > 0.5)) + 1
    if held[-1] > 0.5 and days.size >= DAYS_AMONG * count:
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
    """Return, for each storage, whether an episode begins before it must have filled."""
    bridges = episodes.bridges[episodes.bridge[episodes.restart]]
    return (bridges["gain_mwh"] < bridges["ceiling_mwh"]).any(axis=0)


def empty_start(
    samples: Samples,
    short_samples: int,
    accredited: Collection[str] = (),
    at: Perturbation = NOTHING,
) -> list[str]:
    """Say so if the storages that start empty would change EUE, or their own factors, if full.

    The system is checked as `at` changes it, where `short_samples` of the samples are short.
    """
    model = samples.model
    empty = [storage.name for storage in model.system.storage if operation.starts_empty(storage)]
    if not (empty and short_samples):
        return []
    wanted = np.clip(short_samples / 8, FEW_SHORTFALLS, SHORTFALLS_TO_CHECK_THE_START)
    few = samples.fixed.head(math.ceil(samples.count * wanted / short_samples))
    remembered = few.reduce("empty start", _start_remembered, [at], operator.or_, remember=True)
    names = [name for name in empty if remembered[model.index_of[name]]]
    if not names:
        return []
    remedy = "If they would not be empty then, give them an initial_charge."
    full = at + Perturbation.total(perturbation.full_start(model, name) for name in names)
    cold, warm = Risk(few).value([at, full], "empty start").value
    if cold - warm > START_MATTERS * cold:
        own = [name for name in names if name not in model.candidates]
        return [
            f"These storage units start empty, which changes the answer: {in_full(own)}. "
            f"Starting full, they would lower EUE by about {1 - warm / cold:.0%}. {remedy}"
        ]
    names = [name for name in names if name in accredited]
    if not names:
        return []
    ways = [perturbation.firm(model), *(perturbation.more_of(model, name) for name in names)]
    slopes = Risk(few).slope([at, full], ways, "empty start")
    when_empty, when_full = (slopes[:, 1:] / slopes[:, :1]).value
    gains = zip(names, when_full - when_empty, strict=True)
    moved = [f"{name} ({gain:+.2f})" for name, gain in gains if gain > START_MATTERS]
    if not moved:
        return []
    return [
        "These storage units start empty, which changes the answer. Starting full, their marginal "
        f"factors would be higher: {in_full(moved)}. {remedy}"
    ]


def warn(samples: Samples, accredited: Collection[str] = ()) -> None:
    """Give every caution about the stored samples, and about any that were brought elsewhere.

    `accredited` names the storages whose factors are asked for.
    """
    stored = samples.as_stored
    short = stored.short_samples
    found = [
        *rare_draws(stored),
        *stored.cautions,
        *uneven_weights(short, stored.effective_shortfalls),
        *concentration(stored),
        *history.concentration(stored),
        *empty_start(stored, short),
        *(samples.cautions if samples.checked else ()),
        *(empty_start(samples, short, accredited) if accredited else ()),
    ]
    for caution in dict.fromkeys(found):
        ESTIMATE.warn(caution)
