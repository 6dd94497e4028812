"""Whole days of availability, from which each day of a sample draws one."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge

DAY_S = 86_400
HOUR_S = 3600

CLOCKS_CHANGE_BEFORE_H = 4
"""Clocks change in the small hours. A later hour that is missing or repeated is a fault."""

Texts = Sequence[str] | np.ndarray


class Labels(NamedTuple):
    """Many texts of which few differ: the distinct ones in order, and which each is."""

    names: tuple[str, ...] = ()
    codes: np.ndarray = np.zeros(0, np.int64)

    @staticmethod
    def of(texts: Texts) -> "Labels":
        codes, names = pd.factorize(np.array(texts, object), sort=True)
        return Labels(tuple(map(str, names)), codes.astype(np.int64))

    @property
    def texts(self) -> np.ndarray:
        return np.array(self.names, object)[self.codes]


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The tables `history`, `history_days` and `day_bins`. Make one with `whole_days`.

    Every day has the steps of 24 hours by the clock. Days are in order, and so are the columns.
    """

    dates: np.ndarray  # (day,)
    step_s: int
    names: tuple[str, ...]
    values: np.ndarray  # (row, column): shares of capacity. Each day has `day_steps` rows.
    temperature: np.ndarray  # (row,), or empty
    weights: np.ndarray  # (day,)
    bins: Labels = Labels()  # Each day's, unless they are to be made from the temperature.
    # The rows of `day_bins`. A row for every scenario has "" as its scenario.
    day_dates: np.ndarray = None  # type: ignore[assignment]
    day_scenarios: Labels = Labels()
    day_bins: Labels = Labels()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.day_dates is None:
            object.__setattr__(self, "day_dates", np.zeros(0, "datetime64[D]"))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __reduce__(self) -> tuple:
        return History, tuple(getattr(self, each.name) for each in fields(self))

    def __dask_tokenize__(self) -> tuple:
        return self.digest, self.notes

    def __repr__(self) -> str:
        return f"<History: {self.dates.size:,} days of {len(self.names):,} columns>"

    @property
    def day_steps(self) -> int:
        return DAY_S // self.step_s

    @property
    def time(self) -> np.ndarray:
        """The clock at the start of each row."""
        offsets = np.arange(self.day_steps) * np.timedelta64(self.step_s, "s")
        return (self.dates[:, None] + offsets).ravel()

    @cached_property
    def column_of(self) -> Mapping[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def column(self, name: str) -> np.ndarray:
        return self.values[:, self.column_of[name]]

    @cached_property
    def figures(self) -> np.ndarray:
        """The least, the greatest and the mean value of each column, by (column, figure)."""
        values = self.values
        return np.column_stack([values.min(axis=0), values.max(axis=0), values.mean(axis=0)])

    @cached_property
    def digest(self) -> str:
        """A hash of all that bears on results. Stores keep it, so it must never change."""
        described, arrays = self.to_plain()
        del described["notes"]
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
        for name in sorted(arrays):
            digest.update(np.ascontiguousarray(arrays[name]).ravel().data)
        return digest.hexdigest()[:32]

    def to_plain(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return data that is fit for JSON, and arrays of numbers, which hold all of it."""
        described: dict[str, Any] = {}
        arrays = {}
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, Labels):
                described[each.name], value = value
            if not isinstance(value, np.ndarray):
                described[each.name] = value
            else:
                is_dates = value.dtype.kind == "M"
                arrays[f"history_{each.name}"] = value.astype(np.int64) if is_dates else value
        return described, arrays

    @staticmethod
    def from_plain(described: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "History":
        found: dict[str, Any] = {}
        for each in fields(History):
            text = described.get(each.name)
            text = tuple(text) if isinstance(text, list) else text
            array = arrays.get(f"history_{each.name}")
            if array is None:
                found[each.name] = text
            elif text is not None:
                found[each.name] = Labels(text, array)
            else:
                is_dates = each.name.endswith("dates")
                found[each.name] = array.astype("datetime64[D]") if is_dates else array
        return History(**found)

    def with_days(
        self, dates: np.ndarray, bins: Sequence[str] | None, weights: np.ndarray | None
    ) -> "History":
        """Return the history with the columns of `history_days`, which lists each of its days."""
        dates = np.asarray(dates, "datetime64[D]")
        distinct, first, counts = np.unique(dates, return_index=True, return_counts=True)
        for wrong, text in (
            (distinct[counts > 1], "history_days has {} more than once. Keep one row for a day."),
            (np.setdiff1d(distinct, self.dates), "history_days has {}, but history does not."),
            (
                np.setdiff1d(self.dates, distinct),
                "history has {}, but history_days gives no bin for that. Add a row for each day. "
                "A weight of 0 leaves one out.",
            ),
        ):
            if wrong.size:
                raise InputError(text.format(abridge(map(str, wrong), 4)))
        weights = self.weights if weights is None else np.asarray(weights, float)[first]
        wrong = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))
        if wrong.size:
            raise InputError(
                f"history_days: the weight of {self.dates[wrong[0]]} must be 0 or more, not "
                f"{weights[wrong[0]]:g}."
            )
        labels = Labels() if bins is None else Labels.of(np.array(bins, object)[first])
        return replace(self, weights=weights, bins=labels)

    def with_day_bins(
        self, dates: np.ndarray, bins: Texts, scenarios: Texts | None = None
    ) -> "History":
        """Return the history with the columns of `day_bins`. A blank scenario stands for all."""
        dates = np.asarray(dates, "datetime64[D]")
        named = Labels.of([""] * dates.size if scenarios is None else scenarios)
        order = np.lexsort((dates, named.codes))
        dates = dates[order]
        named = named._replace(codes=named.codes[order])
        repeats = np.flatnonzero((np.diff(dates).astype(int) == 0) & (np.diff(named.codes) == 0))
        if repeats.size:
            raise InputError(
                f"day_bins has {dates[repeats[0]]} more than once. Keep one row, or give each "
                "its own scenario."
            )
        labels = Labels.of(np.array(bins, object)[order])
        return replace(self, day_dates=dates, day_scenarios=named, day_bins=labels)

    def for_scenario(self, name: str) -> "History":
        """Return the history without the rows of `day_bins` that are for other scenarios."""
        scenarios = self.day_scenarios.texts
        kept = np.isin(scenarios, ["", name])
        if kept.all():
            return self
        return self.with_day_bins(self.day_dates[kept], self.day_bins.texts[kept], scenarios[kept])


class Clock(NamedTuple):
    """How the rows that a user gave make whole days of 24 hours."""

    dates: np.ndarray
    rows: np.ndarray  # For each step of each day, the given row that it takes.
    notes: tuple[str, ...]


def _is_clock_change(odd_slots: np.ndarray, step_s: int) -> bool:
    """Return whether these steps of a day make up just one of its small hours."""
    is_one_hour = odd_slots.size * step_s == HOUR_S and np.ptp(odd_slots) + 1 == odd_slots.size
    return bool(is_one_hour and odd_slots[0] * step_s < CLOCKS_CHANGE_BEFORE_H * HOUR_S)


def _part_of_a_day(date: np.datetime64, counts: np.ndarray, step_s: int) -> str:
    slot = int(np.argmax(counts != 1))
    clock = str(np.datetime64(slot * step_s, "s"))[11:16]
    fault = "comes more than once" if counts[slot] else "is missing"
    return (
        f"history needs whole days, but {date} has {counts.sum()} of its {counts.size} steps, and "
        f"{clock} {fault}. Mend that day, or leave all of it out."
    )


def clock_of(time: np.ndarray, step_s: int) -> Clock:
    """Sort the times of a history into whole days, or refuse them.

    A day of 23 hours repeats the hour after the one that it lacks. One of 25 keeps the first of
    its repeated hour.
    """
    if DAY_S % step_s:
        raise InputError(f"history needs steps that make up a day, not of {step_s / 3600:g} h.")
    seconds = np.asarray(time, "datetime64[s]").astype(np.int64)
    days, day = np.unique(seconds // DAY_S, return_inverse=True)
    dates = days.astype("datetime64[D]")
    day_steps = DAY_S // step_s
    places, first = np.unique(day * day_steps + seconds % DAY_S // step_s, return_index=True)
    counts = np.bincount(day * day_steps + seconds % DAY_S // step_s, None, days.size * day_steps)

    changes: dict[int, list[str]] = {0: [], 2: []}  # By how often the odd hour comes.
    problems = []
    by_day = counts.reshape(-1, day_steps)
    for index in np.flatnonzero((by_day != 1).any(axis=1)):
        odd_slots = np.flatnonzero(by_day[index] != 1)
        times = set(by_day[index, odd_slots].tolist())
        earlier = changes.get(times.pop()) if len(times) == 1 else None
        date = str(dates[index])
        is_first_of_year = earlier is not None and not any(x[:4] == date[:4] for x in earlier)
        if earlier is not None and is_first_of_year and _is_clock_change(odd_slots, step_s):
            earlier.append(date)
        else:
            problems.append(_part_of_a_day(dates[index], by_day[index], step_s))
    if problems:
        more = f" The same goes for {len(problems) - 1:,} more days." if problems[1:] else ""
        raise InputError(problems[0] + more)

    wanted = np.arange(counts.size) + (counts == 0) * (HOUR_S // step_s)
    notes = []
    if changes[0]:
        notes.append(
            f"In the history, a day of 23 hours takes the next hour for the one that it lacks: "
            f"{abridge(changes[0], 4)}."
        )
    if changes[2]:
        notes.append(
            f"In the history, a day of 25 hours keeps the first of the hour that comes twice: "
            f"{abridge(changes[2], 4)}."
        )
    return Clock(dates, first[places.searchsorted(wanted)], tuple(notes))


def whole_days(
    time: np.ndarray,
    step_s: int,
    columns: Mapping[str, np.ndarray],
    temperature: np.ndarray | None = None,
) -> History:
    """Return the history of these columns, whose rows begin at these times on the local clock."""
    clock = clock_of(time, step_s)
    names = tuple(sorted(columns))
    values = np.empty((clock.rows.size, len(names)))
    for index, name in enumerate(names):  # One at a time, as each may be read only now.
        values[:, index] = np.asarray(columns[name])[clock.rows]
    degrees = np.zeros(0) if temperature is None else np.asarray(temperature, float)[clock.rows]
    weights = np.ones(clock.dates.size)
    return History(clock.dates, step_s, names, values, degrees, weights, notes=clock.notes)
