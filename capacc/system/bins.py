"""The weather bins: which historical days each of a system's days may draw.

They are the user's own, from the tables `history_days` and `day_bins`. Without those they are made
from temperature: summer days by their highest, and winter days by their lowest.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, in_full, suggest
from capacc.system import calendar
from capacc.system.description import Description, shared
from capacc.system.history import History

SUMMER_MONTHS = range(5, 11)
"""May to October, as for ratings. The other months are winter."""

MOST_BINS = 500
"""One wild reading must not ask for millions of empty bins."""


class Bins(NamedTuple):
    """The bins, and the bin of every day."""

    names: list[str]
    of_history: np.ndarray  # (historical day,)
    chances: np.ndarray  # (historical day,): its chance within its bin
    of_day: np.ndarray  # (day of the system,)
    cautions: list[str]


def _history(system: Description) -> History:
    assert system.history is not None
    return system.history


def _first_rows(system: Description) -> np.ndarray:
    """Return the first row of each of the system's days."""
    return np.flatnonzero(np.diff(calendar.day_of(system), prepend=-1))


def _day_name(system: Description, row: int) -> str:
    date = str(system.time[row].astype("datetime64[D]"))
    scenario = system.scenarios[int(calendar.starts(system).searchsorted(row, "right")) - 1]
    return f"{date} in {scenario.name}" if len(system.scenarios) > 1 else date


# The user's own bins.


def _listed_rows(system: Description, first_rows: np.ndarray) -> np.ndarray:
    """Return each day's row of `day_bins`, or -1. One for its scenario goes before one for all."""
    history = _history(system)
    known = {scenario.name: index + 1 for index, scenario in enumerate(system.scenarios)}
    for name in history.day_scenarios.names:
        if name and name not in known:
            raise InputError(f"day_bins: the load has no scenario {name!r}. {suggest(name, known)}")
    numbers = np.array([known.get(name, 0) for name in history.day_scenarios.names])
    keys = history.day_dates.astype(np.int64) * (len(known) + 1)
    keys += numbers[history.day_scenarios.codes]
    order = np.argsort(keys)

    for_all = system.time[first_rows].astype("datetime64[D]").astype(np.int64) * (len(known) + 1)
    own = for_all + calendar.starts(system).searchsorted(first_rows, "right")
    rows = np.full(first_rows.size, -1)
    for wanted in (for_all, own):
        nearest = order[np.minimum(keys.searchsorted(wanted, sorter=order), keys.size - 1)]
        rows = np.where(keys[nearest] == wanted, nearest, rows)
    return rows


def _given(system: Description) -> tuple[list[str], np.ndarray, np.ndarray, list[str]]:
    history = _history(system)
    if not history.day_dates.size:
        raise InputError("history_days has bins, so give each of the load's days one, in day_bins.")
    if not history.bins.names:
        raise InputError("day_bins has bins, so give each historical day one, in history_days.")
    first_rows = _first_rows(system)
    rows = _listed_rows(system, first_rows)
    if (rows < 0).any():
        days = [_day_name(system, row) for row in first_rows[rows < 0][:3]]
        raise InputError(
            f"day_bins gives no bin for {np.count_nonzero(rows < 0):,} of the load's days, such as "
            f"{', '.join(days)}. Add a row for each."
        )
    names = list(history.bins.names)
    asked = history.day_bins.codes[rows]
    for code in np.unique(asked):
        name = history.day_bins.names[code]
        if name not in names:
            raise InputError(
                f"day_bins puts {_day_name(system, first_rows[np.argmax(asked == code)])} in the "
                f"bin {name!r}, which has no historical day. {suggest(name, names)}"
            )
    number_of = np.searchsorted(names, history.day_bins.names)
    cautions = []
    if system.min_bin_days != Description.min_bin_days:
        cautions.append("min_bin_days is not used, as the bins are given in history_days.")
    return names, history.bins.codes, number_of[asked], cautions


# Bins by temperature.


def _edges(degrees: np.ndarray, fewest: int) -> np.ndarray:
    """Return the temperatures between bins that each hold at least so many of these days.

    They start at the equal widths of Freedman and Diaconis. The thinnest bin then joins the
    thinner of its neighbours, until none is too thin.
    """
    low, high = np.percentile(degrees, [25, 75])
    width = 2 * (high - low) / degrees.size ** (1 / 3)
    count = min(int(np.ceil(np.ptp(degrees) / width)), MOST_BINS) if width else MOST_BINS
    edges = list(np.linspace(degrees.min(), degrees.max(), count + 1)[1:-1])
    counts = np.bincount(np.searchsorted(edges, degrees, "right"), minlength=count).tolist()
    while edges and min(counts) < fewest:
        thinnest = int(np.argmin(counts))
        beside = [each for each in (thinnest - 1, thinnest + 1) if 0 <= each < len(counts)]
        lower = min(thinnest, min(beside, key=counts.__getitem__))
        counts[lower : lower + 2] = [counts[lower] + counts[lower + 1]]
        del edges[lower]
    return np.array(edges)


def _names(season: str, edges: np.ndarray) -> list[str]:
    """Name the bins on either side of some temperatures.

    >>> _names("summer", np.array([20.0, 31.25]))
    ['summer below 20', 'summer 20 to 31.25', 'summer from 31.25']
    """
    if not edges.size:
        return [season]
    between = [f"{season} {low:.4g} to {high:.4g}" for low, high in itertools.pairwise(edges)]
    return [f"{season} below {edges[0]:.4g}", *between, f"{season} from {edges[-1]:.4g}"]


def _by_day(dates: np.ndarray, degrees: np.ndarray, first: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return whether each day is in summer, and its highest temperature if so, else its lowest."""
    is_summer = np.isin(dates.astype("datetime64[M]").astype(int) % 12 + 1, SUMMER_MONTHS)
    highest = np.maximum.reduceat(degrees, first)
    return is_summer, np.where(is_summer, highest, np.minimum.reduceat(degrees, first))


def _by_temperature(system: Description) -> tuple[list[str], np.ndarray, np.ndarray, list[str]]:
    history = _history(system)
    if not (history.temperature.size and system.temperature):
        lacking = "the system has no table" if history.temperature.size else "it has no column"
        raise InputError(
            f"history needs bins, and {lacking} temperature to make them from. Add that, or give "
            "the tables history_days and day_bins."
        )
    first_rows = _first_rows(system)
    stations = [system.temperature[name] for name in sorted(system.temperature)]
    degrees = stations[0] if len(stations) == 1 else sum(stations) / len(stations)
    is_summer, own = _by_day(system.time[first_rows], np.asarray(degrees), first_rows)
    day_starts = np.arange(history.dates.size) * history.day_steps
    was_summer, past = _by_day(history.dates, history.temperature, day_starts)

    names: list[str] = []
    of_history = np.zeros(past.size, np.int64)
    of_day = np.zeros(own.size, np.int64)
    cautions = []
    for season, sign, extreme in (("summer", 1, "hotter"), ("winter", -1, "colder")):
        days = is_summer == (sign > 0)
        members = was_summer == (sign > 0)
        drawable = past[members & (history.weights > 0)]
        if not drawable.size and days.any():
            raise InputError(
                f"The load has {season} days, but history has none with a weight to draw for them."
            )
        if not members.any():
            continue
        edges = _edges(drawable, int(system.min_bin_days)) if drawable.size else np.zeros(0)
        of_history[members] = len(names) + edges.searchsorted(past[members], "right")
        of_day[days] = len(names) + edges.searchsorted(own[days], "right")
        names += _names(season, edges)
        if not days.any():
            continue
        if drawable.size < system.min_bin_days:
            cautions.append(
                f"The history has only {drawable.size} {season} days, which is fewer than "
                "min_bin_days. They make one bin."
            )
        record = sign * (sign * drawable).max()
        beyond = np.flatnonzero(days & (sign * own > sign * record))
        if beyond.size:
            worst = beyond[np.argmax(sign * own[beyond])]
            cautions.append(
                f"{beyond.size:,} of the load's {season} days are {extreme} than any in the "
                f"history: {_day_name(system, first_rows[worst])} reaches {own[worst]:.4g}, and "
                f"the history {record:.4g}. They draw from the most extreme bin, so their outages "
                "may be too low."
            )
    return names, of_history, of_day, cautions


def _bins_of(system: Description) -> Bins:
    history = _history(system)
    is_given = history.bins.names or history.day_dates.size
    names, of_history, of_day, cautions = (_given if is_given else _by_temperature)(system)
    totals = np.bincount(of_history, history.weights, len(names))
    empty = [repr(names[index]) for index in np.unique(of_day) if not totals[index] > 0]
    if empty:
        raise InputError(
            f"history_days: the weights of the bin {abridge(empty, 4)} sum to 0, so its days have "
            "nothing to draw. Give one of them a weight."
        )
    chances = history.weights / np.where(totals > 0, totals, 1)[of_history]
    return Bins(names, of_history, chances, of_day, cautions)


def bins_of(system: Description) -> Bins:
    """Return the bins of a system that has a history, or raise an error if it can have none."""
    return shared(system, ("bins",), lambda: _bins_of(system))


# Means over the days of a bin.


def slot_of(system: Description) -> np.ndarray:
    """Return the step of a historical day that each row takes. It goes by the clock."""
    history = _history(system)
    return system.time.view(np.int64) // history.step_s % history.day_steps


def place_of(system: Description) -> np.ndarray:
    """Return for each row its bin times the steps in a day, plus its step of the day."""
    of_row = bins_of(system).of_day[calendar.day_of(system)]
    return of_row * _history(system).day_steps + slot_of(system)


def members(system: Description, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each bin the chances of its days, and their values by (day, step of the day).

    `values` has one for each row of the history. A bin with no chances gets one day of zeros.
    """
    found = bins_of(system)
    by_day = values.reshape(found.chances.size, -1)
    days = [(found.of_history == index) & (found.chances > 0) for index in range(len(found.names))]
    nothing = np.ones(1), np.zeros((1, by_day.shape[1]))
    return [(found.chances[own], by_day[own]) if own.any() else nothing for own in days]


def _means(system: Description, values: np.ndarray) -> np.ndarray:
    """Return the mean of some values of the history, by (bin, step of the day)."""
    found = bins_of(system)
    weighted = values.reshape(found.chances.size, -1) * found.chances[:, None]
    sums = [np.bincount(found.of_history, each, len(found.names)) for each in weighted.T]
    return np.column_stack(sums)


def expected(system: Description, values: np.ndarray) -> np.ndarray:
    """Return for each of the system's steps the mean of the history's values that it may draw."""
    return _means(system, values).ravel()[place_of(system)]


def above_mean(system: Description, values: np.ndarray) -> np.ndarray:
    """Return how far each value of the history is above the mean of its bin at that hour."""
    return values - _means(system, values)[bins_of(system).of_history].ravel()


# What the user is told.


def rows(system: Description) -> list[dict[str, Any]]:
    """Return a row for each bin, with its historical days and its days in a study period."""
    found = bins_of(system)
    count = len(found.names)
    scenario = calendar.scenario_of(system)[_first_rows(system)]
    days = np.bincount(found.of_day, calendar.probabilities(system)[scenario], count)
    historical = np.bincount(found.of_history, found.chances > 0, count)
    return [
        {"bin": name, "history_days": int(past), "days_per_period": float(own)}
        for name, past, own in zip(found.names, historical, days, strict=True)
    ]


def notes(system: Description) -> Iterator[str]:
    """Yield what is assumed about the history of a system."""
    history = _history(system)
    yield (
        f"Each day draws one of {history.dates.size:,} historical days from its own bin, and all "
        "columns take their hours from that day. Days are drawn independently, so a storm's "
        "second day does not follow its first."
    )
    if not history.bins.names:
        several = len(system.temperature) > 1
        yield (
            "Bins go by the highest temperature of a day from May to October, and by the lowest "
            f"in the other months. Each has at least {system.min_bin_days:g} historical days."
            + (f" The temperature is the mean of {in_full(system.temperature)}." if several else "")
        )
    yield from history.notes
    if system.utc_offset_min is not None and np.ptp(system.utc_offset_min):
        yield "The load's days of 23 and 25 hours take their hours of history by the clock."
    used = {getattr(part, "profile", None) for part in system.resources.values()}
    spare = [name for name in history.names if name not in used]
    if spare:
        yield f"No part follows these columns of the history: {in_full(spare)}."
