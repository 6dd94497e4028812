"""Seasons that the user defines, side by side from one baseline."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from capacc.engine import perturbation
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING
from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError
from capacc.messages import ESTIMATE, INPUT, METHOD, collected
from capacc.options import Accreditation
from capacc.results.table import Table
from capacc.risk.risk import Risk
from capacc.samples import side_by_side
from capacc.samples.baselines import for_season
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate, least_stderr
from capacc.stats.metrics import FEW_SHORTFALLS
from capacc.system import System, calendar

Given = str | Sequence[str] | Mapping[str, str]
Accredit = Callable[[Samples], list[Table]]


def parse(given: Given) -> dict[str, str]:
    """Return the months of each season, by its name.

    >>> parse("Hot = 6-9, winter")
    {'Hot': '6-9', 'winter': 'winter'}
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        items = given.split(",") if isinstance(given, str) else map(str, given)
        pairs = [(item.partition("=")[0], item.rpartition("=")[2]) for item in items]
    found = {str(name).strip(): str(months).strip() for name, months in pairs}
    if "" in found or len(found) < len(pairs):
        raise InputError(f"Give each season once, like summer=5-10,winter=11-4, not {given!r}.")
    return found


def steps_of(system: System, given: Given) -> dict[str, np.ndarray]:
    """Return, for each season, whether each step is in it."""
    found = {name: calendar.in_months(system, months) for name, months in parse(given).items()}
    for name, steps in found.items():
        if not (steps & calendar.counted(system)).any():
            raise InputError(f"No step that counts is in the season {name!r}. Check its months.")
    return found


def _by_season(
    metric: str, seasons: Sequence[np.ndarray], model: Model, episodes: Episodes
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each sample's metric in all, and then in each season."""
    shortfalls = find_shortfalls(model, episodes)
    parts = [shortfalls, *(shortfalls.where(steps[shortfalls.t]) for steps in seasons)]
    values = np.zeros((episodes.sample.size, len(parts)))
    for column, part in enumerate(parts):
        short, tallied = part.tally(model.steps["day"], model.system.step_h)
        values[episodes.sample.searchsorted(short), column] = tallied[TALLIED.index(metric)]
    yield np.arange(len(values)), values


def risk_shares(samples: Samples, metric: str, seasons: Sequence[np.ndarray]) -> Estimate:
    """Return each season's share of the mean of a metric."""
    means = samples.mean("seasons", partial(_by_season, metric, seasons), 1 + len(seasons))
    shares = (means[1:] / means[0]).without_weather()
    # A share of 0 or 1 shows no spread, though one more shortfall could have fallen elsewhere.
    least = least_stderr(samples.model.is_random, samples.effective_shortfalls)
    return shares.with_least_error(np.where(shares.plain_stderr > 0, 0.0, least))


def _weights(risk: Risk, reference: str | None, seasons: Sequence[np.ndarray]) -> Estimate:
    """Return each season's share of the risk that a perfect MW removes.

    A marginal factor is a ratio to that MW, so these shares weigh the seasons' into the year's.
    """
    firm = perturbation.firm(risk.model, reference)
    views = [risk.samples, *map(risk.samples.within, seasons)]
    with collected():  # The factors have their own warnings.
        saved = Estimate.stack(
            [risk.on(each).slope([NOTHING], [firm], "seasons")[0, 0] for each in views]
        )
    return (saved[1:] / saved[0]).without_weather()


def _factors(name: str, samples: Samples, accredit: Accredit) -> list[Table] | None:
    """Return the tables of one season, or None with a warning if it has no factors."""
    if not samples.short_samples:
        METHOD.warn(f"No sample has a shortfall in {name}, so that season has no factors.", name)
        return None
    for caution in samples.cautions:
        ESTIMATE.warn(f"In {name}: {caution}", name)
    if samples.effective_shortfalls < FEW_SHORTFALLS and samples.model.is_random:
        ESTIMATE.warn(
            f"Few samples have a shortfall in {name}, so its factors and their errors are rough. "
            f"Give {samples.remedy_for_few_shortfalls}."
        )
    try:
        with collected() as messages:
            tables = accredit(samples)
    except InputError as error:
        METHOD.warn(f"{name} has no factors. {error}", name)
        return None
    for message in messages:
        if message.kind == ESTIMATE and message.weight == "warning":
            ESTIMATE.warn(f"In {name}: {message}", name)
    return tables


def added_to(
    samples: Samples, options: Accreditation, tables: Sequence[Table], accredit: Accredit
) -> list[Table]:
    """Add to the tables the factors of each season, its share of the risk, and its weight."""
    given = options.seasons or ""
    metric = options.metric
    seasons = steps_of(samples.system, given)
    for a, b in itertools.combinations(seasons, 2):
        if (seasons[a] & seasons[b]).any():
            INPUT.warn(f"The seasons {a} and {b} overlap, so some of the risk counts in both.")
    shares = risk_shares(samples, metric, list(seasons.values()))
    # A share of 0 or 1 shows no spread here either.
    weights = _weights(Risk(samples, metric), options.reference, list(seasons.values()))
    weights = weights.with_least_error(np.where(weights.plain_stderr > 0, 0.0, shares.stderr))
    of_seasons = {"risk_share": shares, "factor_weight": weights}

    def of_season(name: str) -> list[Table] | None:
        return _factors(name, for_season(samples, seasons[name]), accredit)

    found = side_by_side.run("seasons", [partial(of_season, name) for name in seasons])
    labels = {"season": list(seasons), "months": list(parse(given).values())}
    widened = []
    for index, table in enumerate(tables):
        unknown = table.estimates["factor"] * math.nan
        factors = [each[index].estimates["factor"] if each else unknown for each in found]
        table = table.with_labels("season", labels).with_columns("season", of_seasons)
        by_season = {"season_factor": Estimate.stack(factors)}
        widened.append(table.with_columns(("season", "resource"), by_season))
    return widened
