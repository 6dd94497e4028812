"""A series' values: gaps filled if asked, steps averaged, and times matched to the load's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import DAY, near_clock_change
from capacc.io.reading.timeline import NO_ROW, Steps, Timeline, show


def _interpolated(line: Timeline, header: str, values: np.ndarray, log: Log) -> np.ndarray:
    """Fill each run of NaN along a straight line, and warn of it. `values` has one for each row.

    A gap is refused if it is longer than fill_gaps_h, or is at an end of its scenario.
    """
    table = line.table
    rows = line.order.ravel()
    rows_per_step = line.order.shape[1]
    row_s = line.step_s // rows_per_step
    opens_scenario = np.repeat(line.opens_scenario(), rows_per_step)
    opens_scenario &= np.arange(rows.size) % rows_per_step == 0

    # Each gap is (first NaN, first value after it). So [5, NaN, NaN, 8] has the gap (1, 3).
    gap_edges = np.flatnonzero(np.diff(np.r_[0, np.isnan(values), 0]))
    gaps = gap_edges.reshape(-1, 2)
    filled: dict[str, list[str]] = {}
    for first, end in gaps:
        start = show(line.clock[first // rows_per_step] + first % rows_per_step * row_s)
        blank_rows = rows[first:end][rows[first:end] != NO_ROW]  # The others are missing.
        place = table.place(blank_rows[0] if blank_rows.size else None, header)
        if end == rows.size or opens_scenario[first : end + 1].any():
            raise InputError(
                f"{place}: the gap at {start} is at an end of its scenario. Fill it in."
            )
        hours = (end - first) * row_s / 3600
        if hours > (table.options.fill_gaps_h or 0):
            raise InputError(
                f"{place}: the gap at {start} lasts {hours:g} h, over fill_gaps_h. Fill it in."
            )
        values[first:end] = np.linspace(values[first - 1], values[end], end - first + 2)[1:-1]
        where = table.place(None, header if blank_rows.size else None)
        filled.setdefault(where, []).append(f"{hours:g} h from {start}")
    for where, listed in filled.items():
        log.warn(f"{where}: these gaps are filled by interpolation: {', '.join(listed)}.")
    return values


def read(line: Timeline, header: str, shares: bool, log: Log) -> np.ndarray:
    """Return a column's value in each step. A step with several rows gets their mean.

    `shares` is passed on to `Table.numbers`, and has nothing to do with `Timeline.shares`.
    """
    rows = line.order.ravel()
    if not line.table.options.fill_gaps_h:
        values = line.in_order.numbers(header, shares)
    else:
        values = np.full(rows.size, np.nan)
        values[rows != NO_ROW] = line.in_order.numbers(header, shares, blanks=True)
        values = _interpolated(line, header, values, log)
    if rows.size == line.clock.size:
        return values
    return np.average(values.reshape(line.order.shape), axis=1, weights=line.shares)


def step_of(line: Timeline) -> int:
    """Return the seconds in a table's own step, or in the longer one that step_h asks for."""
    return max(line.step_s, round(3600 * (line.table.options.step_h or 0)))


def averaged(line: Timeline, step_s: int, log: Log) -> Timeline:
    """Return the timeline in steps of `step_s` or of step_h, if those are longer than its own."""
    asked_s = round(3600 * (line.table.options.step_h or 0))
    if 0 < asked_s < line.step_s == step_s:
        log.warn(f"{line.table.source}: step_h is shorter than its steps, so it is not used.")
    step_s = max(step_s, asked_s)
    if step_s <= line.step_s or line.clock.size == 1:
        return line
    count = step_s // line.step_s
    source = line.table.source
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
    """Return how many seconds after the start of a step of `other` each step of `line` begins.

    If `other` has whole hours, a step of `line` at 17:15 gives 900.
    """
    if line.offset is None or other.offset is None or other.step_s >= DAY:
        return (line.clock - other.clock[0]) % other.step_s
    return (line.instants() - other.instants()[0]) % other.step_s


def observed(other: Timeline, load: Timeline, log: Log) -> Timeline:
    """Move observations, such as those at 51 minutes past, to the step in which they fall."""
    if other.step_s != load.step_s:
        return other
    past_s = _past(other, load)
    if not past_s.any():
        return other
    log.warn(
        f"{other.table.source}: its times are {past_s.max() / 60:g} minutes past the load's, so "
        "each is matched to the step in which it falls."
    )
    return replace(other, clock=other.clock - past_s)


def _held(other: Timeline, load: Timeline, log: Log) -> np.ndarray:
    """Align a table of longer steps by holding each value. The load is never coarsened for it."""
    minutes = f"{other.table.source}: its steps of {other.step_s / 60:g} minutes"
    past_s = _past(load, other)
    if other.step_s % load.step_s or (past_s % load.step_s).any():
        raise InputError(f"{minutes} are not whole steps of the load. Give both the same times.")
    warning = f"{minutes} are longer than the load's, so each value holds through several."
    if other.step_s <= 3600:
        warning += f" To average the load instead, give --step-h {other.step_s / 3600:g}."
    log.warn(warning)
    coarse = replace(load, clock=load.clock - past_s, step_s=other.step_s)
    if other.step_s >= DAY:  # A day is matched by its date, whatever the clocks do in it.
        coarse = replace(coarse, offset=None)
        other = replace(other, offset=None)
    is_new = load.opens_scenario() | np.r_[True, np.diff(coarse.instants()) != 0]
    steps = np.arange(other.clock.size)[align(other, coarse.taken(is_new), log)]
    return steps[np.cumsum(is_new) - 1]


def _time_of_year(clock: np.ndarray) -> np.ndarray:
    """Return a number that is equal for the same month, day and time in any year."""
    times = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    return np.asarray(times.month * 32 + times.day, np.int64) * DAY + clock % DAY


def _steps_in(other: Timeline, load: Timeline, by_scenario: bool, any_year: bool) -> np.ndarray:
    """Return the other table's step for each step of the load, or -1 where the table has none.

    Steps match by their time. With `by_scenario`, their scenarios must match too. With `any_year`,
    only the month, the day and the time of day are compared.
    """

    def times_of(line: Timeline) -> np.ndarray:
        if any_year:
            return _time_of_year(line.clock)
        are_zoned = load.offset is not None and other.offset is not None
        return line.instants() if are_zoned else line.clock

    def keys(line: Timeline) -> pd.MultiIndex:
        times = times_of(line)
        unnamed = np.zeros(times.size)
        names = unnamed if line.scenario is None else line.scenario
        # A time can come twice, as when the clocks go back. The second is matched to the second.
        counted_apart = names if by_scenario or line is load else unnamed
        repeat = pd.Series(times).groupby([counted_apart, times]).cumcount()
        return pd.MultiIndex.from_arrays([names if by_scenario else unnamed, times, repeat])

    return keys(other).get_indexer(keys(load))


def _year_in(name: str) -> str:
    """Return the first number of four digits in a scenario's name, or else the name."""
    numbers = "".join(c if c.isdigit() else " " for c in name).split()
    return next((number for number in numbers if len(number) == 4), name)


def _steps_by_own_year(other: Timeline, load: Timeline, scenario: np.ndarray) -> np.ndarray:
    """Match each year of the other table to the load's scenario that is named for that year.

    The load's weather years may be laid on one calendar, while the other table keeps their own.
    """
    names, inverse = np.unique(scenario, return_inverse=True)
    load_years = np.array([_year_in(name) for name in names])[inverse]
    own_years = other.clock.astype("datetime64[s]").astype("datetime64[Y]").astype(str)
    other = replace(other, scenario=own_years)
    load = replace(load, scenario=load_years)
    return _steps_in(other, load, by_scenario=True, any_year=True)


def _unmatched(other: Timeline, load: Timeline, is_missing: np.ndarray, by_scenario: bool) -> str:
    """Return the doubt about steps of the load that the other table lacks, with a likely remedy."""
    index = int(is_missing.argmax())
    when = show(load.clock[index])
    if by_scenario and load.scenario is not None:
        when += f" in scenario {str(load.scenario[index])!r}"
    reason = (
        f"{load.place(index)}: {other.table.source} has no step at {when} ({is_missing.sum():,} "
        f"such rows). It runs from {show(other.clock.min())} to {show(other.clock.max())}. Give "
        "both tables the same times."
    )
    if (other.clock[0] - load.clock[0]) % load.step_s == load.step_s // 2:
        return other.table.block.doubt(reason, {"stamps": "middle"})
    if is_missing.all():
        reason += " Or match them by the day of the year."
        return other.table.block.doubt(reason, {"ignore_year": True})
    both = load.clock[~is_missing]
    first_day = show(both.min() + DAY - 1)[:10]
    last_day = show(both.max() + load.step_s - DAY)[:10]
    reason += " Or keep the days that both have."
    return load.table.block.doubt(reason, {"dates": f"{first_day}..{last_day}"})


def align(other: Timeline, load: Timeline, log: Log) -> Steps:
    """Return the other table's step for each step of the load. Refuse a table that lacks one."""
    if other.step_s > load.step_s and other.clock.size > 1:
        return _held(other, load, log)
    table = other.table
    by_scenario = table.find("scenario") is not None
    if by_scenario and load.scenario is None:
        raise InputError(
            f"{table.source} has scenarios but {load.table.source} has none. Add them."
        )
    if (load.offset is None) != (other.offset is None):
        bare, zoned = (load, other) if load.offset is None else (other, load)
        log.warn(
            f"{zoned.table.source} has a time zone and {bare.table.source} has none, so they are "
            "matched by their clocks as written. If those differ, give each a timezone."
        )
    fields = ("clock", "offset", "scenario")
    if all(np.array_equal(getattr(other, name), getattr(load, name)) for name in fields):
        return slice(None)

    found = _steps_in(other, load, by_scenario, table.options.ignore_year)
    if (found < 0).any() and not by_scenario and load.scenario is not None:
        by_year = _steps_by_own_year(other, load, load.scenario)
        if by_year.min() >= 0:
            log.keep(
                f"{table.source}: each of its years goes with the load's scenario of that name."
            )
            found = by_year
    if (found < 0).any():
        raise InputError(_unmatched(other, load, found < 0, by_scenario))
    unused = other.clock.size - np.unique(found).size
    if unused:
        log.warn(f"{table.source}: {unused:,} of its steps are not in the load, and are not used.")
    return found


def flag_clock_faults(load: Timeline, header: str, load_mw: np.ndarray, log: Log) -> None:
    """Warn of a load that jumps for an hour when the clocks change.

    Sources that force 24 rows into each day leave a zero in spring and a doubled hour in autumn.
    """
    reach = max(3600 // load.step_s, 1)  # The steps in an hour.
    before = load_mw[: -2 * reach]
    now = load_mw[reach:-reach]
    after = load_mw[2 * reach :]
    lower = np.minimum(before, after)
    higher = np.maximum(before, after)
    is_odd = (lower > 0) & ((now > 1.5 * higher) | (now < 0.55 * lower))
    suspects = np.flatnonzero(is_odd) + reach
    changes = np.zeros(load.clock.size, bool)
    changes[suspects] = near_clock_change(load.clock[suspects])
    if load.offset is not None:
        for index in np.flatnonzero(np.diff(load.offset)).tolist():
            changes[max(index - reach, 0) : index + reach + 2] = True
    odd = changes[reach:-reach] & is_odd
    opens_run = odd & ~np.r_[False, odd[:-1]]
    for index in np.flatnonzero(opens_run).tolist():
        kind = "spike" if now[index] > higher[index] else "zero" if now[index] == 0 else "dip"
        log.warn(
            f"{load.table.place(load.row(index + reach), header)}: a load {kind} at a "
            f"daylight-saving clock change, {now[index]:,.0f} MW at "
            f"{show(load.clock[index + reach])} between {before[index]:,.0f} and "
            f"{after[index]:,.0f}. It is used as given. Correct it: one doubled hour can "
            "outweigh a year's real risk."
        )
