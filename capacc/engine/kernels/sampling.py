"""Sample outages and find the tight steps, without visiting the quiet ones.

A step is quiet when every region has its headroom, with the help of the lines. An upper bound on
the outages in each span of steps clears most spans, and only the rest are worked out step by step.
Outages fall on *slots*: one for each region, then one for each link.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.cuts import MOST_REGIONS, find_least_cut
from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import FLAT, SPAN, SPAN_BITS, Chains, Fleet, Lanes, Rows, Screen
from capacc.engine.kernels.network import route
from capacc.engine.kernels.streams import check_room, draw_all, is_out, pick_level, pick_scenario
from capacc.engine.kernels.tolerances import MARGIN_MW, MARGINS_PER_MW

u64 = np.uint64  # An unsigned index spares the test for a negative one.


class Work(NamedTuple):
    """Room for one sample. A *place* counts the steps of the doubtful spans only."""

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


class Drawn(NamedTuple):
    sample: int
    level: int
    spells: int


@inline
def _quiet(
    regions: np.ndarray, links: np.ndarray, transfer_mw: np.ndarray, lost: np.ndarray, unit: float
) -> bool:
    """Whether the surpluses in `regions` cover the deficits, with `lost * unit` MW out by slot."""
    total, least = 0.0, np.inf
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


@inline
def _cut_spans(screen: Screen, work: Work, slack_mw: np.ndarray, first_span: int) -> None:
    regions, spans = work.regions.size, u64(slack_mw.shape[0])
    for r in range(regions):
        mw, lost_kw = work.terms[r], work.bound_kw[r]
        for span in range(spans):
            mw[span] = slack_mw[span, r] - lost_kw[span] * 1e-3
    for row in range(2 * work.links.size):
        mw, lost_kw = work.terms[regions + row], work.bound_kw[regions + row // 2]
        transfer_mw = screen.transfer_mw[first_span:, row // 2, row % 2]
        for span in range(spans):
            mw[span] = max(0.0, transfer_mw[span] - lost_kw[span] * 1e-3)
    find_least_cut(screen.cuts, work.terms, slack_mw.shape[0])


@helper
def _doubtful_spans(screen: Screen, work: Work, level: int, first_span: int, spans: int) -> int:
    """List the spans that the bound cannot clear, and return how many they are."""
    regions, links, _, bound_kw, doubtful, before, _, _, _, terms = work
    slack_mw = screen.slack_mw[level, first_span : first_span + spans]
    for span in range(spans):  # For one region, this is the whole test.
        before[span] = bound_kw[0, span] * 1e-3 <= slack_mw[span, 0]
    if screen.cuts.size:
        _cut_spans(screen, work, slack_mw, first_span)
        for span in range(spans):
            before[span] = terms[-1, span] >= 0.0
    for span in range(spans if regions.size > 1 and not screen.cuts.size else 0):
        for r in range(regions.size):
            regions[r].surplus_mw = slack_mw[span, r] - bound_kw[r, span] * 1e-3
        transfer_mw = screen.transfer_mw[u64(first_span + span)]
        before[span] = _quiet(regions, links, transfer_mw, bound_kw[:, span], 1e-3)
    count, until, debt_spans = 0, -1, (screen.debt_steps + SPAN - 1) >> SPAN_BITS
    for span in range(spans):
        until = until if before[span] else span + debt_spans
        before[span], doubtful[u64(count)] = count, span
        count += span <= until
    before[spans] = count
    return count


@inline
def _place(before: np.ndarray, step: int) -> int:
    """How many steps of doubtful spans lie ahead of a step."""
    span = u64(step >> SPAN_BITS)
    inside = before[span + u64(1)] - before[span]
    return (before[span] << SPAN_BITS) + inside * (step & (SPAN - 1))


@helper
def _narrow(spells: np.ndarray, count: int, before: np.ndarray) -> int:
    """Keep the spells that touch a doubtful span, and renumber their steps by `_place`."""
    kept = 0
    for k in range(count):
        stream, start, end, at = spells[0, k], spells[1, k], spells[2, k], u64(kept)
        spells[0, at], spells[1, at], spells[2, at] = stream, start, end
        kept += before[u64(start >> SPAN_BITS)] != before[u64((end + SPAN - 1) >> SPAN_BITS)]
    for k in range(kept):
        spells[1, k], spells[2, k] = _place(before, spells[1, k]), _place(before, spells[2, k])
    return kept


@inline
def _row_at(doubtful: np.ndarray, scenario: Any, place: int) -> int:
    return scenario.origin + (doubtful[u64(place >> SPAN_BITS)] << SPAN_BITS) + (place & (SPAN - 1))


@helper
def _find_overlaps(streams: np.ndarray, spells: np.ndarray, count: int, lists: np.ndarray) -> int:
    """Append the stretches of partial outages in which the unit is fully out. Returns the count.

    Each stream's spells come in order of time, so one walk along its list of full outages will do.
    """
    waiting, following, total = lists[0], lists[1], count
    waiting[: streams.size] = -1
    for k in range(count - 1, -1, -1):
        following[k], waiting[u64(spells[0, k])] = waiting[u64(spells[0, k])], k
    for k in range(count):
        full = streams[u64(spells[0, k])].full
        j = waiting[u64(full)] if full >= 0 else -1
        while j >= 0 and spells[1, j] < spells[2, k]:
            start, end = max(spells[1, k], spells[1, j]), min(spells[2, k], spells[2, j])
            spells[0, total], spells[1, total], spells[2, total] = spells[0, k], start, end
            total += start < end
            if spells[2, j] > spells[2, k]:  # It may reach into the next partial outage too.
                break
            waiting[u64(full)] = j = following[j]
    return total


@helper
def _sum_outages(
    streams: np.ndarray, screen: Screen, scenario: Any, work: Work, count: int, total: int
) -> None:
    """The spells from `count` up to `total` are overlaps, and are taken off."""
    spells, doubtful, lost_mw = work.spells, work.doubtful, work.lost_mw
    for k in range(total):
        stream, start, end = streams[u64(spells[0, k])], spells[1, k], spells[2, k]
        lost, shape = lost_mw[u64(stream.slot)], screen.shapes[u64(stream.shape)]
        mw = stream.mw if k < count else -stream.mw
        while mw and start < end:  # One span at a time, as the spans need not be neighbours.
            t, steps = _row_at(doubtful, scenario, start), min(end - start, SPAN - start % SPAN)
            if stream.maintained and screen.pattern[t] != screen.pattern[t + steps - 1]:
                steps = 1
            if stream.maintained and is_out(screen.planned[screen.pattern[t]], stream.bit):
                pass
            elif stream.shape == FLAT:
                steps = steps if stream.maintained else end - start
                for i in range(u64(steps)):
                    lost[u64(start) + i] += mw
            else:
                for i in range(u64(steps)):
                    lost[u64(start) + i] += mw * shape[u64(t) + i]
            start += steps


@helper
def _scale_load(screen: Screen, scenario: Any, work: Work, places: int, scale: float) -> None:
    """Load above the forecast tells on the margin just as an outage does."""
    for r in range(work.regions.size):
        for place in range(places):
            t = _row_at(work.doubtful, scenario, place)
            work.lost_mw[r, place] = (scale - 1.0) * screen.scaling_mw[r, u64(t)]


@inline
def _losses_to_margins(screen: Screen, scenario: Any, work: Work, places: int) -> None:
    """Overwrite the regions' rows of `lost_mw`, a span at a time, which vectorises."""
    for r in range(work.regions.size):
        mw, full_mw = work.lost_mw[r], screen.full_mw[r]
        for first in range(0, places, SPAN):
            t = u64(_row_at(work.doubtful, scenario, first))
            for i in range(u64(min(places - first, SPAN))):
                margin_mw = full_mw[t + i] - mw[u64(first) + i]
                mw[u64(first) + i] = np.rint(margin_mw * MARGINS_PER_MW) / MARGINS_PER_MW


@inline
def _cut_places(screen: Screen, scenario: Any, work: Work, places: int) -> None:
    regions = work.regions.size
    for first in range(0, places, SPAN):
        t, at = u64(_row_at(work.doubtful, scenario, first)), u64(first)
        steps = u64(min(places - first, SPAN))
        for r in range(regions):
            mw, margin_mw, need_mw = work.terms[r], work.lost_mw[r], screen.need_mw[r]
            for i in range(steps):
                mw[at + i] = margin_mw[at + i] - need_mw[t + i]
        transfer_mw = screen.transfer_mw[scenario.first_span + work.doubtful[first // SPAN]]
        for row in range(2 * work.links.size):
            mw, lost_mw = work.terms[regions + row], work.lost_mw[regions + row // 2]
            most_mw = transfer_mw[row // 2, row % 2]
            for i in range(steps):
                mw[at + i] = max(0.0, most_mw - lost_mw[at + i])
    find_least_cut(screen.cuts, work.terms, places)


@helper
def _record_tight(
    screen: Screen, scenario: Any, work: Work, places: int, rows: Rows, filled: int
) -> int:
    """Append the tight steps to `rows`. A quiet one is written too, and then written over."""
    regions, links, _, _, doubtful, _, margin_mw, row_of, _, terms = work
    _losses_to_margins(screen, scenario, work, places)
    until, has_cuts, spare_mw = -1, screen.cuts.size > 0, terms[-1]
    if has_cuts:
        _cut_places(screen, scenario, work, places)
    for place in range(u64(places)):
        t, row = _row_at(doubtful, scenario, int64(place)), u64(filled)
        if has_cuts and spare_mw[place] > MARGIN_MW and t > until:  # Flows decide the close ones.
            row_of[place] = filled
            continue
        row_of[place], rows.t[row], rows.margin_mw[row, 0] = filled, t, margin_mw[0, place]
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
    """Flip each spell's bit at its first row and after its last, then carry the bits down."""
    first, out, words = row_of[0], rows.out, rows.out.shape[1]
    out[first : filled + 1] = 0
    for k in range(count):
        bit = streams[u64(spells[0, k])].bit
        for edge in (1, 2):
            out[u64(row_of[u64(spells[edge, k])]), u64(bit >> 6)] ^= u64(1) << u64(bit & 63)
    for row in range(u64(first + 1), u64(filled)):
        for word in range(words):
            out[row, word] ^= out[row - u64(1), word]
    for row in range(first, filled if screen.planned.shape[0] > 1 else first):
        for word in range(words):
            out[row, word] |= screen.planned[screen.pattern[rows.t[row]], word]


def make_work(chains: Chains, fleet: Fleet, spells: np.ndarray) -> Work:
    longest, has_partial = chains.scenarios["steps"].max(), (chains.streams["full"] >= 0).any()
    slots, spans = fleet.regions.size + fleet.links.size, (longest >> SPAN_BITS) + 3
    has_cuts = 1 < fleet.regions.size <= MOST_REGIONS
    return Work(
        fleet.regions,
        fleet.links,
        spells,
        np.empty((slots, spans), np.int64),
        np.zeros(spans, np.int64),
        np.zeros(spans, np.int64),
        np.empty((slots, longest)),
        np.empty(longest + 1, np.int64),
        np.empty((2, spells.shape[1] * has_partial), np.int32),
        np.empty((slots + fleet.links.size + 2, (longest + 3) * has_cuts)),
    )


@inline
def find_tight(
    chains: Chains, screen: Screen, scenario: Any, work: Work, drawn: Drawn, rows: Rows, filled: int
) -> int:
    """Append a sample's tight steps to `rows`, given its spells. Returns the count of rows."""
    (sample, level, count), streams, spells = drawn, chains.streams, work.spells
    check_room(count, spells.shape[1] // 2)  # The rest is for overlaps, which are no more.
    spans = (scenario.steps + SPAN - 1) >> SPAN_BITS
    _bound_outages(streams, spells, count, spans, work.bound_kw)
    if not _doubtful_spans(screen, work, level, scenario.first_span, spans):
        return filled
    count, places = _narrow(spells, count, work.before), _place(work.before, scenario.steps)
    work.lost_mw[:, :places] = 0.0
    if chains.levels[level].scale != 1.0:
        _scale_load(screen, scenario, work, places, chains.levels[level].scale)
    total = _find_overlaps(streams, spells, count, work.lists) if work.lists.size else count
    _sum_outages(streams, screen, scenario, work, count, total)
    first, filled = filled, _record_tight(screen, scenario, work, places, rows, filled)
    if filled > first:
        rows.sample[first:filled] = sample
        _record_states(streams, screen, spells, count, work.row_of, filled, rows)
    return filled


@kernel
def sample_rows(
    chains: Chains, screen: Screen, lanes: Lanes, work: Work, first: int, last: int, rows: Rows
) -> tuple[int, int]:
    """Fill `rows` for samples from `first`. Returns the next sample and the count of rows.

    It stops short of `last` when another sample might not fit.
    """
    filled = int64(0)
    for sample in range(first, last):
        if filled + work.lost_mw.shape[1] >= rows.t.size:
            return sample, filled
        picked, level = pick_scenario(chains, sample), pick_level(chains, sample)
        scenario = chains.scenarios[picked]
        count = draw_all(chains, lanes, sample, picked, scenario.steps, work.spells)
        drawn = Drawn(sample, level, count)
        filled = find_tight(chains, screen, scenario, work, drawn, rows, filled)
    return last, filled
