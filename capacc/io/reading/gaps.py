"""Breaks in a sorted timeline: allow a missing leap day, fill short gaps, and refuse the rest.

A break is a step that does not start where the step before it, in the same scenario, ends.
`breaks` holds the positions of such steps.
"""

from dataclasses import replace

import numpy as np

from capacc.errors import InputError
from capacc.io.reading import years, zones
from capacc.io.reading.log import MOST_ALIKE, Doubt, first_few
from capacc.io.reading.stamps import DAY, Stamps, near_clock_change
from capacc.io.reading.timeline import NO_ROW, Timeline, place_in_run, show


def _missing_s(line: Timeline, breaks: np.ndarray) -> np.ndarray:
    """Return the seconds that are missing at each break. They are negative if steps overlap."""
    instants = line.instants()
    return instants[breaks] - instants[breaks - 1] - line.step_s


def _skips_extra_day(line: Timeline, breaks: np.ndarray) -> np.ndarray:
    """Return whether just 29 February, or 31 December of a leap year, is missing at each break."""
    first_missing = line.clock[breaks - 1] + line.step_s
    resumes_with_a_day = line.clock[breaks] % DAY < line.step_s
    lacks_one_day = _missing_s(line, breaks) == DAY
    return lacks_one_day & resumes_with_a_day & years.is_extra_day(first_missing)


def mended(line: Timeline, breaks: np.ndarray, stamps: Stamps) -> Timeline:
    """Return a timeline with steps in the gaps that fill_gaps_h covers, and refuse other breaks.

    With year_days = 365, the extra day of a leap year may be missing, and is not filled.
    """
    is_allowed = _skips_extra_day(line, breaks) & (line.table.options.year_days == 365)
    breaks = breaks[~is_allowed]
    is_wrong = ~_can_be_filled(line, breaks)
    if is_wrong.any():
        raise refusal(line, breaks[is_wrong], stamps)
    return _with_empty_steps(line, breaks)


def _can_be_filled(line: Timeline, breaks: np.ndarray) -> np.ndarray:
    """Return whether each break is a gap of whole steps that fill_gaps_h covers."""
    missing_s = _missing_s(line, breaks)
    is_gap = (missing_s > 0) & (missing_s % line.step_s == 0)
    return is_gap & (missing_s <= 3600 * (line.table.options.fill_gaps_h or 0))


def with_short_ones_filled(line: Timeline, breaks: np.ndarray) -> Timeline:
    """Return a timeline with steps in the gaps that fill_gaps_h covers. Other breaks stay."""
    return _with_empty_steps(line, breaks[_can_be_filled(line, breaks)])


def _with_empty_steps(line: Timeline, breaks: np.ndarray) -> Timeline:
    """Return a timeline whose gaps at these breaks hold steps with NO_ROW, to be interpolated."""
    if not breaks.size:
        return line
    # The step before each gap is repeated, and its copies are moved on into the gap.
    copies = np.ones(line.clock.size, int)
    copies[breaks - 1] += _missing_s(line, breaks) // line.step_s
    line = line.taken(np.repeat(np.arange(copies.size), copies))
    steps_into_gap = place_in_run(copies)  # It is 0 for the steps that the table has.
    is_added = steps_into_gap > 0
    order = np.where(is_added[:, None], NO_ROW, line.order)
    line = replace(line, clock=line.clock + steps_into_gap * line.step_s, order=order)

    options = line.table.options
    if is_added.any() and line.offset is not None and options.timezone:
        # The clocks may change within a gap, and then the copied offsets are wrong.
        clock, offset = zones.on_clock(line.instants(), zones.zone_named(options.timezone))
        line = replace(line, clock=clock, offset=offset)
    return line


def refusal(line: Timeline, breaks: np.ndarray, stamps: Stamps) -> InputError:
    """Return an error that explains the first few of these breaks, and counts the others."""
    problems = [_explain(line, stamps, index) for index in breaks[:MOST_ALIKE]]
    most = 1 if isinstance(problems[0], Doubt) else MOST_ALIKE  # One remedy may settle them all.
    return InputError(*first_few(problems, most, total=breaks.size))


def _explain(line: Timeline, stamps: Stamps, index: int) -> str:
    """Say what is wrong at the break before step `index`, quoting times as the file has them."""
    missing_s = _missing_s(line, np.array([index]))[0]
    table = line.table
    row_before, row = line.order[index - 1 : index + 1, 0]
    before = stamps.written[row_before].as_py()
    now = stamps.written[row].as_py()
    other = table.row_number(row_before)
    choices: list[dict] = []
    if missing_s == -line.step_s:
        what = f"{now} repeats row {other}. Remove one, or add a scenario column."
    elif _skips_extra_day(line, np.array([index]))[0]:
        day = "29 February" if "-03-01" in show(line.clock[index]) else "31 December of a leap year"
        what = f"{day} is missing. Add it, or if the years have 365 days, give --year-days 365."
        choices = [{"year_days": 365}]
    elif missing_s > 0 and (missing_s % line.step_s == 0 or missing_s > line.step_s / 2):
        what = f"there is a gap between {before} (row {other}) and {now}. Add the missing rows"
        what += ", or have short gaps interpolated." if missing_s <= DAY else "."
        choices = [{"fill_gaps_h": float(missing_s / 3600)}] if missing_s <= DAY else []
    else:
        what = (
            f"{now} is not {line.step_s / 60:g} minutes after row {other}. Name the step, as in "
            "--step-h 1, and each is the mean over its time."
        )
        choices = [{"step_h": h} for h in dict.fromkeys((round(line.step_s / 3600, 6), 1.0))]
    if (
        missing_s % line.step_s == 0
        and zones.written_in(table) is None
        and near_clock_change(line.clock[index : index + 1])[0]
    ):
        what += " If this is daylight saving, give the zone, as in --timezone America/New_York."
        choices = [{"timezone": "America/New_York"}]
    reason = f"{line.place(index)}: {what}"
    return table.block.doubt(reason, *choices) if choices else reason
