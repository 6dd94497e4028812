"""A series' values: gaps filled if asked, steps averaged, and times matched to the load's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import DAY, near_clock_change
from capacc.io.reading.timeline import NO_ROW, Timeline, show


def _interpolated(line: Timeline, header: str, values: np.ndarray, log: Log) -> np.ndarray:
    table, rows, per_step = line.table, line.order.ravel(), line.order.shape[1]
    opens, step_s = np.repeat(line.opens_scenario(), per_step), line.step_s // per_step
    opens &= np.arange(rows.size) % per_step == 0
    edges = np.flatnonzero(np.diff(np.r_[0, np.isnan(values), 0])).reshape(-1, 2)
    listed: dict[str, list[str]] = {}
    for first, last in edges:
        start = show(line.clock[first // per_step] + first % per_step * step_s)
        is_row = rows[first:last] != NO_ROW
        place = table.place(rows[first:last][is_row][0] if is_row.any() else None, header)
        if last == rows.size or opens[first : last + 1].any():
            raise InputError(
                f"{place}: the gap at {start} is at an end of its scenario. Fill it in."
            )
        if (hours := (last - first) * step_s / 3600) > (table.options.fill_gaps_h or 0):
            raise InputError(
                f"{place}: the gap at {start} lasts {hours:g} h, over fill_gaps_h. Fill it in."
            )
        values[first:last] = np.linspace(values[first - 1], values[last], last - first + 2)[1:-1]
        where = table.place(None, header if is_row.any() else None)
        listed.setdefault(where, []).append(f"{hours:g} h from {start}")
    for where, gaps in listed.items():
        log.warn(f"{where}: these gaps are filled by interpolation: {', '.join(gaps)}.")
    return values


def read(line: Timeline, header: str, shares: bool, log: Log) -> np.ndarray:
    """One value for each step."""
    rows, table = line.order.ravel(), line.table
    if not table.options.fill_gaps_h:
        values = line.in_order.numbers(header, shares)
    else:
        values = np.full(rows.size, np.nan)
        values[rows != NO_ROW] = line.in_order.numbers(header, shares, blanks=True)
        values = _interpolated(line, header, values, log)
    if rows.size == line.clock.size:
        return values
    return np.average(values.reshape(line.order.shape), axis=1, weights=line.shares)


def step_of(line: Timeline) -> int:
    """Its own step, or the longer one that step_h asks for."""
    return max(line.step_s, round(3600 * (line.table.options.step_h or 0)))


def averaged(line: Timeline, step_s: int, log: Log) -> Timeline:
    """The timeline in the load's steps, or in those of step_h, if they are longer than its own."""
    asked_s = round(3600 * (line.table.options.step_h or 0))
    if 0 < asked_s < line.step_s == step_s:
        log.warn(f"{line.table.source}: step_h is shorter than its steps, so it is not used.")
    if (step_s := max(step_s, asked_s)) <= line.step_s or line.clock.size == 1:
        return line
    count, source = step_s // line.step_s, line.table.source
    lengths = np.diff(np.flatnonzero(np.r_[line.opens_scenario(), True]))
    if step_s % line.step_s or (lengths % count).any():
        raise InputError(
            f"{source}: its steps of {line.step_s / 60:g} minutes do not make up whole steps of "
            f"{step_s / 60:g}. Give all tables the same times, or another step_h."
        )
    why = "as step_h asks" if step_s == asked_s else "to match the load"
    log.warn(
        f"{source}: its steps of {line.step_s / 60:g} minutes are averaged to {step_s / 60:g}, "
        f"{why}."
    )
    first = line.taken(np.arange(0, line.clock.size, count))
    order = line.order.reshape(first.clock.size, -1)
    shares = None if line.shares is None else line.shares.reshape(order.shape)
    return replace(first, order=order, step_s=step_s, shares=shares)


def _past(line: Timeline, other: Timeline) -> np.ndarray:
    """How far each step begins into one of the other table's."""
    if line.offset is None or other.offset is None or other.step_s >= DAY:
        return (line.clock - other.clock[0]) % other.step_s
    return (line.instants() - other.instants()[0]) % other.step_s


def observed(other: Timeline, load: Timeline, log: Log) -> Timeline:
    """Observations, such as those at 51 minutes past, go with the step in which they fall."""
    if other.step_s != load.step_s or not (past_s := _past(other, load)).any():
        return other
    log.warn(
        f"{other.table.source}: its times are {past_s.max() / 60:g} minutes past the load's, so "
        "each is matched to the step in which it falls."
    )
    return replace(other, clock=other.clock - past_s)


def _held(other: Timeline, load: Timeline, log: Log) -> np.ndarray:
    """`align` for a table of longer steps. The load is never coarsened to suit it."""
    minutes = f"{other.table.source}: its steps of {other.step_s / 60:g} minutes"
    past_s = _past(load, other)
    if other.step_s % load.step_s or (past_s % load.step_s).any():
        raise InputError(f"{minutes} are not whole steps of the load. Give both the same times.")
    instead = f" To average the load instead, give --step-h {other.step_s / 3600:g}."
    log.warn(
        f"{minutes} are longer than the load's, so each value holds through several."
        + instead * (other.step_s <= 3600)
    )
    coarse = replace(load, clock=load.clock - past_s, step_s=other.step_s)
    if other.step_s >= DAY:  # A day is matched by its date, whatever the clocks do in it.
        coarse, other = replace(coarse, offset=None), replace(other, offset=None)
    is_new = load.opens_scenario() | np.r_[True, np.diff(coarse.instants()) != 0]
    return align(other, coarse.taken(is_new), log)[np.cumsum(is_new) - 1]


def _time_of_year(clock: np.ndarray) -> np.ndarray:
    times = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    return np.asarray(times.month * 32 + times.day, np.int64) * DAY + clock % DAY


def _steps_in(other: Timeline, load: Timeline, by_scenario: bool, any_year: bool) -> np.ndarray:
    """For each step of the load, that of the other table, or -1."""
    zoned = load.offset is not None and other.offset is not None and not any_year

    def keys(line: Timeline) -> pd.MultiIndex:
        times = line.instants() if zoned else _time_of_year(line.clock) if any_year else line.clock
        names = np.zeros(times.size) if line.scenario is None else line.scenario
        apart = names if by_scenario or line is load else np.zeros(times.size)
        repeat = pd.Series(times).groupby([apart, times]).cumcount()
        return pd.MultiIndex.from_arrays(
            [names if by_scenario else np.zeros(times.size), times, repeat]
        )

    return keys(other).get_indexer(keys(load))


def _year_in(name: str) -> str:
    years = [
        word for word in "".join(c if c.isdigit() else " " for c in name).split() if len(word) == 4
    ]
    return years[0] if years else name


def align(other: Timeline, load: Timeline, log: Log) -> np.ndarray:
    """For each step of the load, the step of the other table."""
    if other.step_s > load.step_s and other.clock.size > 1:
        return _held(other, load, log)
    table, by_scenario = other.table, other.table.find("scenario") is not None
    if by_scenario and load.scenario is None:
        raise InputError(
            f"{table.source} has scenarios but {load.table.source} has none. Add them."
        )
    if (load.offset is None) != (other.offset is None):
        bare = (load if load.offset is None else other).table.source
        zoned = (other if load.offset is None else load).table.source
        log.warn(
            f"{zoned} has a time zone and {bare} has none, so they are matched by their clocks as "
            "written. If those differ, give each a timezone."
        )
    if all(
        np.array_equal(getattr(other, a), getattr(load, a)) for a in ("clock", "offset", "scenario")
    ):
        return np.arange(load.clock.size)
    found = _steps_in(other, load, by_scenario, table.options.ignore_year)
    if (found < 0).any() and not by_scenario and load.scenario is not None:
        # The load's weather years may be laid on one calendar, while this table keeps their own.
        names, inverse = np.unique(load.scenario, return_inverse=True)
        by_year = replace(load, scenario=np.array([_year_in(name) for name in names])[inverse])
        own = other.clock.astype("datetime64[s]").astype("datetime64[Y]").astype(str)
        if (again := _steps_in(replace(other, scenario=own), by_year, True, True)).min() >= 0:
            log.note(
                f"{table.source}: each of its years goes with the load's scenario of that name."
            )
            found = again
    for index in np.flatnonzero(found < 0)[:1]:
        scenario = (
            f" in scenario {str(load.scenario[index])!r}"
            if by_scenario and load.scenario is not None
            else ""
        )
        reason = (
            f"{load.place(index)}: {table.source} has no step at "
            f"{show(load.clock[index])}{scenario} ({(found < 0).sum():,} such rows). It runs from "
            f"{show(other.clock.min())} to {show(other.clock.max())}. Give both tables the same "
            "times."
        )
        if (other.clock[0] - load.clock[0]) % load.step_s == load.step_s // 2:
            raise InputError(table.block.doubt(reason, {"stamps": "middle"}))
        if (found < 0).all():
            raise InputError(
                table.block.doubt(
                    f"{reason} Or match them by the day of the year.", {"ignore_year": True}
                )
            )
        both = load.clock[found >= 0]
        days = f"{show(both.min() + DAY - 1)[:10]}..{show(both.max() + load.step_s - DAY)[:10]}"
        raise InputError(
            load.table.block.doubt(f"{reason} Or keep the days that both have.", {"dates": days})
        )
    if unused := other.clock.size - np.unique(found).size:
        log.warn(f"{table.source}: {unused:,} of its steps are not in the load, and are not used.")
    return found


def flag_clock_faults(load: Timeline, header: str, load_mw: np.ndarray, log: Log) -> None:
    """Sources that force 24 rows into each day leave a zero in spring and a doubled autumn hour."""
    reach = max(3600 // load.step_s, 1)
    before, now, after = load_mw[: -2 * reach], load_mw[reach:-reach], load_mw[2 * reach :]
    lower, higher = np.minimum(before, after), np.maximum(before, after)
    changes = near_clock_change(load.clock)
    if load.offset is not None:
        for index in np.flatnonzero(np.diff(load.offset)).tolist():
            changes[max(index - reach, 0) : index + reach + 2] = True
    odd = changes[reach:-reach] & (lower > 0) & ((now > 1.5 * higher) | (now < 0.55 * lower))
    for index in np.flatnonzero(odd & ~np.r_[False, odd[:-1]]).tolist():
        kind = "spike" if now[index] > higher[index] else "zero" if now[index] == 0 else "dip"
        log.warn(
            f"{load.table.place(load.row(index + reach), header)}: a load {kind} at a "
            f"daylight-saving clock change, {now[index]:,.0f} MW at "
            f"{show(load.clock[index + reach])} between {before[index]:,.0f} and "
            f"{after[index]:,.0f}. It is used as given. Correct it: one doubled hour can "
            "outweigh a year's real risk."
        )
