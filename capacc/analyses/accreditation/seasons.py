"""Seasons that the user defines, side by side from one baseline."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError
from capacc.messages import ESTIMATE, INPUT, METHOD
from capacc.samples.sample_set import SampleSet
from capacc.samples.trials import sampled
from capacc.stats.metrics import FEW_SHORTFALLS
from capacc.stats.moments import Moments
from capacc.stats.noise import least_stderr
from capacc.system import System, calendar

Given = str | Sequence[str] | Mapping[str, str]
FAIR_SHARE = 0.25


def parse(given: Given) -> dict[str, str]:
    """The months of each.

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
    """Whether each step is in each season."""
    found = {name: calendar.in_months(system, months) for name, months in parse(given).items()}
    for name, steps in found.items():
        if not (steps & calendar.counted(system)).any():
            raise InputError(f"No step that counts is in the season {name!r}. Check its months.")
    return found


def _moments(
    metric: str, seasons: Sequence[np.ndarray], model: Model, samples: range, episodes: Episodes
) -> Moments:
    """Of the metric in all, and in each season."""
    shortfalls, day = find_shortfalls(model, episodes), model.steps["day"]
    short = np.unique(shortfalls.sample)
    values = np.zeros((1 + len(seasons), short.size))
    parts = [shortfalls, *(shortfalls.where(steps[shortfalls.t]) for steps in seasons)]
    for row, part in zip(values, parts, strict=True):
        some, tallied = part.tally(day, model.system.step_h)
        row[np.searchsorted(short, some)] = tallied[TALLIED.index(metric)]
    return Moments.of(values, len(samples))


def _narrowed(baseline: SampleSet, steps: np.ndarray) -> SampleSet:
    """Windows go where the risk is, so for a season with little of it they are aimed again."""
    narrowed, system = baseline.within(steps), baseline.system
    evaluator = narrowed.evaluator()
    has_its_share = narrowed.short_samples > FAIR_SHARE * baseline.short_samples
    if not evaluator.is_aimed or (has_its_share and not evaluator.cautions):
        return narrowed
    months = np.unique(calendar.month_of(system)[steps & calendar.counted(system)]).tolist()
    return sampled(system.replace(months=months), baseline.sampling)


def _factors(
    name: str, baseline: SampleSet, accredit: Callable[[SampleSet], list[xr.Dataset]]
) -> list[xr.Dataset] | None:
    if not baseline.short_samples:
        METHOD.warn(f"No sample has a shortfall in {name}, so that season has no factors.", name)
        return None
    evaluator = baseline.evaluator()
    for caution in evaluator.cautions:
        ESTIMATE.warn(f"In {name}: {caution}", name)
    if baseline.effective_shortfalls < FEW_SHORTFALLS and evaluator.model.is_random:
        ESTIMATE.warn(
            f"Few samples have a shortfall in {name}, so its factors and their errors are rough. "
            f"Give {'more --samples' if evaluator.is_aimed else '--focus, or more --samples'}."
        )
    try:
        return accredit(baseline)
    except InputError as error:
        METHOD.warn(f"{name} has no factors. {error}", name)
        return None


def side_by_side(
    baseline: SampleSet,
    given: Given,
    metric: str,
    tables: Sequence[xr.Dataset],
    accredit: Callable[[SampleSet], list[xr.Dataset]],
) -> list[xr.Dataset]:
    """The tables, with the factors of each season and its share of the mean of the metric."""
    seasons = steps_of(baseline.system, given)
    for a, b in itertools.combinations(seasons, 2):
        if (seasons[a] & seasons[b]).any():
            INPUT.warn(f"The seasons {a} and {b} overlap, so some of the risk counts in both.")
    moments = baseline.evaluator().reduce("seasons", partial(_moments, metric, [*seasons.values()]))
    # A share of 0 or 1 shows no spread, though one more shortfall could have fallen elsewhere.
    least = least_stderr(baseline.evaluator().model.is_random, baseline.effective_shortfalls)
    stderr = [noise.stderr for noise in moments.ratio_noise()[1:]]
    shares = {
        "risk_share": ("season", moments.ratio[1:]),
        "risk_share_stderr": ("season", np.where(np.less(stderr, 1e-9), least, stderr)),
    }
    found = [
        _factors(name, _narrowed(baseline, steps), accredit) for name, steps in seasons.items()
    ]
    coords = {"season": list(seasons), "months": ("season", list(parse(given).values()))}
    widened = []
    for index, table in enumerate(tables):
        blank, columns = np.full(table.factor.size, np.nan), {}
        for key in ("factor", "stderr", "weather_stderr"):
            if key in table:
                rows = [each[index].get(key, blank) if each else blank for each in found]
                columns[f"season_{key}"] = ("season", "resource"), np.array(rows)
        widened.append(table.assign(shares | columns).assign_coords(coords))
    return widened
