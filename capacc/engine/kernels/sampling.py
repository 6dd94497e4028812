"""Sample outages and find the tight steps, without visiting the quiet ones.

A step is quiet when every region has its headroom, with the help of the lines. An upper bound on
the outages in each span of steps clears most spans, and only the rest are worked out step by step.
Outages fall on *slots*: one for each region, then one for each link.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from capacc.engine.kernels.cuts import MOST_REGIONS, find_least_cut
from capacc.engine.kernels.days import NO_TILT, DayKey, day_key, drawn_day
from capacc.engine.kernels.jit import helper, inline, int64, vectorised_kernel
from capacc.engine.kernels.layout import (
    FLAT,
    SPAN,
    SPAN_BITS,
    Chains,
    Days,
    Fleet,
    Lanes,
    Rows,
    Screen,
)
from capacc.engine.kernels.network import route
from capacc.engine.kernels.streams import check_room, draw_all, is_out, pick_level, pick_scenario
from capacc.engine.kernels.tolerances import MARGIN_MW, MARGINS_PER_MW

u64 = np.uint64  # An unsigned index spares the test for a negative one.


class Work(NamedTuple):
    """Room for one sample.

    A span is *doubtful* if the bound cannot clear it. A *place* is a step's number among the steps
    of the doubtful spans only.
    """

    regions: np.ndarray
    links: np.ndarray
    spells: np.ndarray  # (stream, start or end, spell)
    bound_kw: np.ndarray  # (slot, span): the size of all that is out at any time in the span
    doubtful: np.ndarray  # The spans that the bound cannot clear.
    before: np.ndarray  # (span,): how many of those lie ahead of it
    lost_mw: np.ndarray  # (slot, place). In the end, the regions' rows hold their margins.
    row_of: np.ndarray  # (place,): the first row at or after it
    lists: np.ndarray  # Of each stream's spells. Empty if no unit has partial outages.
    terms: np.ndarray  # (row, span or place), as in cuts.py. Empty if the screen has no cuts.
    drawn: np.ndarray  # The historical day of each day, from the first. Empty with no history.
    history_row: np.ndarray  # (place,)


class Drawn(NamedTuple):
    """One sample's number, load level and days, and how many of its spells are in `Work.spells`."""

    sample: int
    level: int
    days: DayKey
    spells: int


@inline
def _quiet(
    regions: np.ndarray, links: np.ndarray, transfer_mw: np.ndarray, lost: np.ndarray, unit: float
) -> bool:
    """Return whether the surpluses in `regions` can cover the deficits, over the links.

    `lost` has what is out by slot, and `unit` turns that into MW.
    """
    total = 0.0
    least = np.inf
    for r in range(regions.size):
        total += regions[r].surplus_mw
        least = min(least, regions[r].surplus_mw)
    if least >= 0.0 or total < 0.0:
        return least >= 0.0
    for i in range(links.size):
        links[i].forward_mw = max(0.0, transfer_mw[i, 0] - lost[regions.size + i] * unit)
        links[i].reverse_mw = max(0.0, transfer_mw[i, 1] - lost[regions.size + i] * unit)
    return route(regions, links, 0)


@helper
def _bound_outages(
    streams: np.ndarray, spells: np.ndarray, count: int, spans: int, bound_kw: np.ndarray
) -> None:
    """Fill in `bound_kw`, the size of all that is out at any time in each span.

    Each spell adds its size at its first span and takes it off after its last, and a running sum
    does the rest.
    """
    bound_kw[:, : spans + 2] = 0
    for k in range(count):
        stream = streams[u64(spells[0, k])]
        bound_kw[u64(stream.slot), u64(spells[1, k] >> SPAN_BITS)] += stream.most_kw
        bound_kw[u64(stream.slot), u64((spells[2, k] + SPAN - 1) >> SPAN_BITS)] -= stream.most_kw
    for slot in range(bound_kw.shape[0]):
        total = 0
        for span in range(spans):
            total += bound_kw[slot, span]
            bound_kw[slot, span] = total


@helper
def _bound_days(days: Days, screen: Screen, scenario: Any, key: DayKey, work: Work) -> None:
    """Draw the sample's days, and add the most that they take in each span to `bound_kw`."""
    end = scenario.origin + scenario.steps
    first_day = days.day[scenario.origin]
    for day in range(first_day, days.day[end - 1] + 1):
        work.drawn[day - first_day] = drawn_day(days, key, day)
    for r in range(work.regions.size):
        most_kw = screen.history.most_kw[r]
        for span, t in enumerate(range(scenario.origin, end, SPAN)):
            worst_kw = 0
            for day in range(days.day[t], days.day[min(t + SPAN, end) - 1] + 1):
                worst_kw = max(worst_kw, most_kw[work.drawn[day - first_day]])
            work.bound_kw[r, span] += worst_kw


@inline
def _cut_spans(screen: Screen, work: Work, slack_mw: np.ndarray, first_span: int) -> None:
    """Leave in the last row of `work.terms` a bound on the MW that each span has to spare."""
    regions = work.regions.size
    spans = u64(slack_mw.shape[0])
    for r in range(regions):
        mw = work.terms[r]
        lost_kw = work.bound_kw[r]
        for span in range(spans):
            mw[span] = slack_mw[span, r] - lost_kw[span] * 1e-3
    for row in range(2 * work.links.size):
        mw = work.terms[regions + row]
        lost_kw = work.bound_kw[regions + row // 2]
        transfer_mw = screen.transfer_mw[first_span:, row // 2, row % 2]
        for span in range(spans):
            mw[span] = max(0.0, transfer_mw[span] - lost_kw[span] * 1e-3)
    find_least_cut(screen.cuts, work.terms, slack_mw.shape[0])


@helper
def _doubtful_spans(screen: Screen, work: Work, level: int, first_span: int, spans: int) -> int:
    """List the spans that the bound cannot clear, fill in `before`, and return their count."""
    regions = work.regions
    bound_kw = work.bound_kw
    slack_mw = screen.slack_mw[level, first_span : first_span + spans]
    is_clear = work.before  # It holds these flags first, and the last loop writes over them.
    if screen.cuts.size:
        _cut_spans(screen, work, slack_mw, first_span)
        for span in range(spans):
            is_clear[span] = work.terms[-1, span] >= 0.0
    elif regions.size > 1:
        for span in range(spans):
            for r in range(regions.size):
                regions[r].surplus_mw = slack_mw[span, r] - bound_kw[r, span] * 1e-3
            transfer_mw = screen.transfer_mw[u64(first_span + span)]
            is_clear[span] = _quiet(regions, work.links, transfer_mw, bound_kw[:, span], 1e-3)
    else:
        for span in range(spans):
            is_clear[span] = bound_kw[0, span] * 1e-3 <= slack_mw[span, 0]

    # The spans after a doubtful one are listed too, for as long as a debt may last.
    debt_spans = (screen.debt_steps + SPAN - 1) >> SPAN_BITS
    before = work.before
    doubtful = work.doubtful
    count = 0
    until = -1
    for span in range(spans):
        until = until if is_clear[span] else span + debt_spans
        before[span] = count
        doubtful[u64(count)] = span
        count += span <= until
    before[spans] = count
    return count


@inline
def _place(before: np.ndarray, step: int) -> int:
    """Return how many steps of doubtful spans come before a step."""
    span = u64(step >> SPAN_BITS)
    is_doubtful = before[span + u64(1)] - before[span]  # 1 or 0
    return (before[span] << SPAN_BITS) + is_doubtful * (step & (SPAN - 1))


@helper
def _narrow(spells: np.ndarray, count: int, before: np.ndarray) -> int:
    """Keep the spells that touch a doubtful span, turn their steps into places, and count them."""
    kept = 0
    for k in range(count):
        stream = spells[0, k]
        start = spells[1, k]
        end = spells[2, k]
        at = u64(kept)
        spells[0, at] = stream
        spells[1, at] = start
        spells[2, at] = end
        first_span = u64(start >> SPAN_BITS)
        end_span = u64((end + SPAN - 1) >> SPAN_BITS)
        kept += before[first_span] != before[end_span]
    for k in range(kept):
        spells[1, k] = _place(before, spells[1, k])
        spells[2, k] = _place(before, spells[2, k])
    return kept


@inline
def _row_at(doubtful: np.ndarray, scenario: Any, place: int) -> int:
    """Return the row of the series that a place stands for."""
    span = doubtful[u64(place >> SPAN_BITS)]
    return scenario.origin + (span << SPAN_BITS) + (place & (SPAN - 1))


@helper
def _find_overlaps(streams: np.ndarray, spells: np.ndarray, count: int, lists: np.ndarray) -> int:
    """Append the stretches of partial outages in which the unit is fully out. Return the count.

    Each stream's spells come in order of time, so one walk along its list of full outages will do.
    """
    # Link each stream's spells: `waiting` has its first, and `following` the next after each.
    waiting = lists[0]
    following = lists[1]
    total = count
    waiting[: streams.size] = -1
    for k in range(count - 1, -1, -1):
        stream = u64(spells[0, k])
        following[k] = waiting[stream]
        waiting[stream] = k
    for k in range(count):
        full = streams[u64(spells[0, k])].full
        j = waiting[u64(full)] if full >= 0 else -1
        while j >= 0 and spells[1, j] < spells[2, k]:
            start = max(spells[1, k], spells[1, j])
            end = min(spells[2, k], spells[2, j])
            spells[0, total] = spells[0, k]
            spells[1, total] = start
            spells[2, total] = end
            total += start < end
            if spells[2, j] > spells[2, k]:  # It may reach into the next partial outage too.
                break
            j = following[j]
            waiting[u64(full)] = j
    return total


@helper
def _sum_outages(
    streams: np.ndarray, screen: Screen, scenario: Any, work: Work, count: int, total: int
) -> None:
    """Add the MW of each spell to `work.lost_mw`, at each of its places.

    The spells from `count` up to `total` are overlaps, and are taken off.
    """
    spells = work.spells
    doubtful = work.doubtful
    lost_mw = work.lost_mw
    for k in range(total):
        stream = streams[u64(spells[0, k])]
        start = spells[1, k]
        end = spells[2, k]
        lost = lost_mw[u64(stream.slot)]
        shape = screen.shapes[max(stream.shape, FLAT)]
        mw = stream.mw if k < count else -stream.mw
        while mw and start < end:  # One span at a time, as the spans need not be neighbours.
            t = _row_at(doubtful, scenario, start)
            steps = min(end - start, SPAN - start % SPAN)
            if stream.maintained and screen.pattern[t] != screen.pattern[t + steps - 1]:
                steps = 1  # A planned outage may begin or end within these steps.
            if stream.maintained and is_out(screen.planned[screen.pattern[t]], stream.bit):
                pass  # The margin already lacks a unit that is in maintenance.
            elif stream.shape == FLAT:
                steps = steps if stream.maintained else end - start
                for i in range(u64(steps)):
                    lost[u64(start) + i] += mw
            elif stream.shape < 0:
                for place in range(start, start + steps):
                    row = work.history_row[place]
                    lost[place] += mw * screen.history.shapes[row, -1 - stream.shape]
            else:
                for i in range(u64(steps)):
                    lost[u64(start) + i] += mw * shape[u64(t) + i]
            start += steps


@helper
def _scale_load(screen: Screen, scenario: Any, work: Work, places: int, scale: float) -> None:
    """Start `work.lost_mw` at the load above the forecast, which tells just as an outage does."""
    for r in range(work.regions.size):
        for place in range(places):
            t = _row_at(work.doubtful, scenario, place)
            work.lost_mw[r, place] = (scale - 1.0) * screen.scaling_mw[r, u64(t)]


@inline
def _history_row(days: Days, scenario: Any, work: Work, t: int) -> int:
    return work.drawn[days.day[t] - days.day[scenario.origin]] * days.steps + days.slot[t]


@helper
def _add_days(days: Days, screen: Screen, scenario: Any, work: Work, places: int) -> None:
    """Add to `work.lost_mw` what the drawn days take, and fill in `work.history_row`."""
    history = screen.history
    for place in range(places):
        t = _row_at(work.doubtful, scenario, place)
        row = _history_row(days, scenario, work, t)
        work.history_row[place] = row
        for r in range(work.regions.size):
            work.lost_mw[r, place] += history.lost_mw[r, row]
        # The margin already lacks all of a unit that is in maintenance, so it loses no more.
        for word in range((history.units.size + 63) // 64):
            bits = screen.planned[screen.pattern[t], word]
            while bits:
                bit = 64 * word + int64(trailing_zeros(bits))  # type: ignore[call-arg]
                bits &= bits - u64(1)  # Clear the lowest bit that is set.
                if bit < history.units.size and history.units[bit].mw:
                    unit = history.units[bit]
                    lacking = unit.highest - history.shapes[row, -1 - unit.shape]
                    work.lost_mw[unit.region, place] -= unit.mw * lacking


@inline
def _losses_to_margins(screen: Screen, scenario: Any, work: Work, places: int) -> None:
    """Turn the regions' rows of `lost_mw` into margins, a span at a time, which vectorises."""
    for r in range(work.regions.size):
        mw = work.lost_mw[r]
        full_mw = screen.full_mw[r]
        for first in range(0, places, SPAN):
            t = u64(_row_at(work.doubtful, scenario, first))
            for i in range(u64(min(places - first, SPAN))):
                margin_mw = full_mw[t + i] - mw[u64(first) + i]
                mw[u64(first) + i] = np.rint(margin_mw * MARGINS_PER_MW) / MARGINS_PER_MW


@inline
def _cut_places(screen: Screen, scenario: Any, work: Work, places: int) -> None:
    """Leave in the last row of `work.terms` the MW that each place has to spare."""
    regions = work.regions.size
    for first in range(0, places, SPAN):
        t = u64(_row_at(work.doubtful, scenario, first))
        at = u64(first)
        steps = u64(min(places - first, SPAN))
        for r in range(regions):
            mw = work.terms[r]
            margin_mw = work.lost_mw[r]
            need_mw = screen.need_mw[r]
            for i in range(steps):
                mw[at + i] = margin_mw[at + i] - need_mw[t + i]
        transfer_mw = screen.transfer_mw[scenario.first_span + work.doubtful[first // SPAN]]
        for row in range(2 * work.links.size):
            mw = work.terms[regions + row]
            lost_mw = work.lost_mw[regions + row // 2]
            most_mw = transfer_mw[row // 2, row % 2]
            for i in range(steps):
                mw[at + i] = max(0.0, most_mw - lost_mw[at + i])
    find_least_cut(screen.cuts, work.terms, places)


@helper
def _record_tight(
    screen: Screen, scenario: Any, work: Work, places: int, rows: Rows, filled: int
) -> int:
    """Append the tight steps to `rows`, fill in `work.row_of`, and return the new count of rows.

    The steps after a tight one are kept too, for as long as a debt may last. A quiet step may be
    written, and is then written over.
    """
    regions = work.regions
    links = work.links
    doubtful = work.doubtful
    row_of = work.row_of
    margin_mw = work.lost_mw
    _losses_to_margins(screen, scenario, work, places)
    until = -1  # The last step that must be kept for a debt.
    has_cuts = screen.cuts.size > 0
    spare_mw = work.terms[-1]
    if has_cuts:
        _cut_places(screen, scenario, work, places)
    for place in range(u64(places)):
        t = _row_at(doubtful, scenario, int64(place))
        row = u64(filled)
        if has_cuts and spare_mw[place] > MARGIN_MW and t > until:  # Flows decide the close ones.
            row_of[place] = filled
            continue
        row_of[place] = filled
        rows.t[row] = t
        rows.margin_mw[row, 0] = margin_mw[0, place]
        is_quiet = margin_mw[0, place] >= screen.need_mw[0, u64(t)]  # All, with one region.
        if regions.size > 1:
            for r in range(regions.size):
                rows.margin_mw[row, r] = margin_mw[r, place]
                regions[r].surplus_mw = margin_mw[r, place] - screen.need_mw[r, u64(t)]
            span = scenario.first_span + doubtful[place // u64(SPAN)]
            is_quiet = _quiet(regions, links, screen.transfer_mw[span], work.lost_mw[:, place], 1.0)
        until = until if is_quiet else t + screen.debt_steps
        filled += t <= until
    row_of[places] = filled
    return filled


@helper
def _record_states(
    streams: np.ndarray,
    screen: Screen,
    spells: np.ndarray,
    count: int,
    row_of: np.ndarray,
    filled: int,
    rows: Rows,
) -> None:
    """Set the outage bits of the rows that were just appended.

    Each spell's bit is flipped at its first row and after its last, and the bits are then carried
    down the rows. Those of units in maintenance are added last.
    """
    first = row_of[0]
    out = rows.out
    words = rows.out.shape[1]
    out[first : filled + 1] = 0
    for k in range(count):
        bit = streams[u64(spells[0, k])].bit
        for edge in (1, 2):  # Its start and its end.
            edge_row = u64(row_of[u64(spells[edge, k])])
            out[edge_row, u64(bit >> 6)] ^= u64(1) << u64(bit & 63)
    for row in range(u64(first + 1), u64(filled)):
        for word in range(words):
            out[row, word] ^= out[row - u64(1), word]
    if screen.planned.shape[0] > 1:
        for row in range(first, filled):
            for word in range(words):
                out[row, word] |= screen.planned[screen.pattern[rows.t[row]], word]


def make_work(chains: Chains, fleet: Fleet, spells: np.ndarray) -> Work:
    """Allocate one thread's room for a sample, around its fleet and its buffer of spells."""
    longest = chains.scenarios["steps"].max()
    has_partial = (chains.streams["full"] >= 0).any()
    slots = fleet.regions.size + fleet.links.size
    spans = (longest >> SPAN_BITS) + 3
    has_cuts = 1 < fleet.regions.size <= MOST_REGIONS
    term_rows = fleet.regions.size + 2 * fleet.links.size + 2
    return Work(
        regions=fleet.regions,
        links=fleet.links,
        spells=spells,
        bound_kw=np.empty((slots, spans), np.int64),
        doubtful=np.zeros(spans, np.int64),
        before=np.zeros(spans, np.int64),
        lost_mw=np.empty((slots, longest)),
        row_of=np.empty(longest + 1, np.int64),
        lists=np.empty((2, spells.shape[1] if has_partial else 0), np.int32),
        terms=np.empty((term_rows, longest + 3 if has_cuts else 0)),
        drawn=np.empty(longest if chains.days.steps else 0, np.int64),
        history_row=np.empty(longest if chains.days.steps else 0, np.int64),
    )


@inline
def find_tight(
    chains: Chains, screen: Screen, scenario: Any, work: Work, drawn: Drawn, rows: Rows, filled: int
) -> int:
    """Append a sample's tight steps to `rows`, given its spells, and return the count of rows."""
    sample, level, key, count = drawn
    days = chains.days
    streams = chains.streams
    spells = work.spells
    check_room(count, spells.shape[1] // 2)  # The rest is for overlaps, which are no more.
    spans = (scenario.steps + SPAN - 1) >> SPAN_BITS
    _bound_outages(streams, spells, count, spans, work.bound_kw)
    if days.steps:
        _bound_days(days, screen, scenario, key, work)
    if not _doubtful_spans(screen, work, level, scenario.first_span, spans):
        return filled
    count = _narrow(spells, count, work.before)
    places = _place(work.before, scenario.steps)
    work.lost_mw[:, :places] = 0.0
    if chains.levels[level].scale != 1.0:
        _scale_load(screen, scenario, work, places, chains.levels[level].scale)
    if days.steps:
        _add_days(days, screen, scenario, work, places)
    total = _find_overlaps(streams, spells, count, work.lists) if work.lists.size else count
    _sum_outages(streams, screen, scenario, work, count, total)
    first = filled
    filled = _record_tight(screen, scenario, work, places, rows, filled)
    if filled > first:
        rows.sample[first:filled] = sample
        _record_states(streams, screen, spells, count, work.row_of, filled, rows)
    if days.steps:
        for row in range(first, filled):
            rows.out[row, 0] = key.tilted | _history_row(days, scenario, work, rows.t[row]) << 1
    return filled


@vectorised_kernel
def sample_rows(
    chains: Chains, screen: Screen, lanes: Lanes, work: Work, first: int, last: int, rows: Rows
) -> tuple[int, int]:
    """Fill `rows` for the samples from `first` on, and return the next sample and the row count.

    It stops short of `last` when another sample might not fit.
    """
    filled = 0
    for sample in range(first, last):
        if filled + work.lost_mw.shape[1] >= rows.t.size:
            return sample, filled
        picked = pick_scenario(chains, sample)
        level = pick_level(chains, sample)
        scenario = chains.scenarios[picked]
        count = draw_all(chains, lanes, sample, picked, scenario.steps, work.spells)
        drawn = Drawn(sample, level, day_key(chains.seed, sample, NO_TILT), count)
        filled = find_tight(chains, screen, scenario, work, drawn, rows, filled)
    return last, filled
