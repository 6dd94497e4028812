"""Add the jumps of demand response to the slope, as prices on the steps that decide them.

The idea. A call is spent by its first MW, and a debt's payback time starts with its first MWh and
ends with its last. So unserved energy F jumps where such a flow or debt y passes 0, which is an
*edge*. The pathwise slope cannot see a jump. The slope of the mean of F is the pathwise slope, plus
each jump times the density of being at its edge.

Its name. This is smoothed perturbation analysis (Gong and Ho, 1987).

The formula. Each day is tried with m widths more load, for m from -1 to 1, and a search finds the
m of every edge in that band. There the jump J of F is measured, and a backward pass gives dy/dθ,
where θ is the size of a perturbation. The edge then adds

    J K(m) (dy/dθ) / (dy/dm)

to the slope. K is the bell of bell.py, so the bias is of the order of the width squared. Edges on
one side of the sample alone would need a kernel with nine times the variance.
"""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels import bell
from capacc.engine.kernels.dispatch import dispatch
from capacc.engine.kernels.jit import helper, inline, int64, optional
from capacc.engine.kernels.layout import Fleet, Query
from capacc.engine.kernels.prices import EDGE, JUMPS, Edge, Worth, backward
from capacc.engine.kernels.replay import arrive
from capacc.engine.kernels.responses import FREE
from capacc.engine.kernels.tape import Stretch, Tape, forward, rewind
from capacc.engine.kernels.tolerances import DUST_MW

# A width is cut into this many notches, and an edge is placed between two. More would tell smaller
# jumps from a slope, and would take more runs wherever the search has to bisect.
NOTCHES = 1 << 13
# Over one notch, a day's slope can change unserved energy by 24 hours of the notch's MW. A change
# must be twice that to count as a jump.
LEAST_JUMP_H = 48
# The flags of a programme after a step. Outcomes jump only where they change.
CALLED = 1  # It has limited calls, and one is under way.
OWES = 2  # It has a debt that can outlast the step.
# The runs of a day whose flags are kept: on either side of an edge, in the search for it, and with
# the most load. A TRIAL stops as soon as its flags differ from those BELOW.
BELOW, ABOVE, TRIAL, TOP = range(4)

_density = inline(bell.density)


class Edges(NamedTuple):
    """The band in which to look for one sample's edges, and room to find them."""

    width_mw: np.ndarray  # (region,): the half-width of the band
    less_mw: np.ndarray  # (region,): what the run at hand takes from the margin
    flags: np.ndarray  # (run, row, response)
    amounts: np.ndarray  # (run, row, response): the flow of a call, or else the debt
    debt_steps: int  # The most steps that a debt can last.


class _Day(NamedTuple):
    """One day of a sample. Its rows count from the sample's first, which is row `origin`."""

    origin: int
    first: int
    end: int
    owed_until: int  # The end of the rows in which its debts may still be open.
    felt_until: int  # The end of their episode.


@inline
def _load(edges: Edges, notch: int) -> None:
    """Set `less_mw` to the load that a day has added at this notch."""
    for r in range(edges.width_mw.size):
        edges.less_mw[r] = edges.width_mw[r] * (notch / NOTCHES)


@helper
def _run(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, day: _Day, asked: tuple[int, int, int]
) -> float:
    """Run from a day's start with more load on that day, and return the MWh unserved.

    `asked` has the notch, the row to stop before, and the run under which to keep the flags.
    """
    notch, until, run = asked
    episodes = query.episodes
    total_mw = 0.0
    rewind(fleet, tape, day.first)
    _load(edges, notch)
    for k in range(day.first, until):
        row = day.origin + k
        arrive(fleet, episodes, row)
        if k < day.end:
            for r in range(fleet.regions.size):
                fleet.regions[r].net_mw -= edges.less_mw[r]
        mw = dispatch(fleet, query.steps, episodes.t[row], episodes.out[row])
        if episodes.counted[row]:
            total_mw += mw
        differs = False
        for i, response in enumerate(fleet.responses):
            is_called = response.max_calls != FREE and response.call_steps > 0
            owes = response.can_owe and response.debt_mwh > DUST_MW * fleet.step_h
            flags = (CALLED if is_called else 0) + (OWES if owes else 0)
            edges.flags[run, k, i] = flags if response.size > 0.0 else 0
            edges.amounts[run, k, i] = response.flow_mw if is_called else response.debt_mwh
            differs |= edges.flags[run, k, i] != edges.flags[BELOW, k, i]
        if differs and run == TRIAL:
            break
    return total_mw * fleet.step_h


@inline
def _first_change(flags: np.ndarray, day: _Day, run: int) -> tuple[int, int]:
    """Return the row and the programme at which a run first differs from BELOW, or (-1, -1)."""
    for k in range(day.first, day.owed_until):
        for i in range(flags.shape[2]):
            if flags[run, k, i] != flags[BELOW, k, i]:
                return k, i
    return -1, -1


@inline
def _by_load(worth: Worth, edges: Edges, first: int, end: int, step_h: float) -> float:
    """Return dy/dm for the edge at hand, if the load of these rows moved with m."""
    total = 0.0
    for k in range(first, end):
        for r in range(edges.width_mw.size):
            total -= worth.price[EDGE, k, r] * edges.width_mw[r] * step_h
    return total


@inline
def _add(total: np.ndarray, values: np.ndarray, weight: float) -> None:
    """Add `weight` times the values to a total, in place and with no temporary array."""
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += weight * values[i, j]


@inline
def _price_edge(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, worth: Worth, day: _Day, notch: int
) -> None:
    """Add the part of the edge just above this notch. The flags of both its sides are left set."""
    above_mwh = _run(fleet, query, tape, edges, day, (notch + 1, day.felt_until, ABOVE))
    below_mwh = _run(fleet, query, tape, edges, day, (notch, day.felt_until, BELOW))
    jump_mwh = above_mwh - below_mwh
    if abs(jump_mwh) <= LEAST_JUMP_H * edges.width_mw.sum() / NOTCHES:
        return

    # Find the flow or debt y that passes 0, and differentiate it on the side where it is above 0.
    k, i = _first_change(edges.flags, day, ABOVE)
    changed = edges.flags[ABOVE, k, i] ^ edges.flags[BELOW, k, i]
    flag = CALLED if changed & CALLED else OWES
    rewind(fleet, tape, day.first)
    _load(edges, notch + 2 if edges.flags[ABOVE, k, i] & flag else notch - 1)
    stretch = Stretch(day.origin, day.first, k + 1, day.end)
    forward(fleet, query, stretch, 0, edges.less_mw, tape)
    edge = Edge(k, i, flag == CALLED)
    backward(fleet, query, (day.origin, day.origin + k + 1), edge, tape, worth, EDGE)

    # A debt's edge may move with several days. It belongs to the last of them.
    by_load = _by_load(worth, edges, day.first, min(day.end, k + 1), fleet.step_h)
    by_later_load = _by_load(worth, edges, day.end, k + 1, 1.0)
    if abs(by_load) <= DUST_MW or abs(by_later_load) > DUST_MW:
        return
    m = (notch + 0.5) / NOTCHES
    weight = jump_mwh * _density(m) / by_load
    _add(worth.price[JUMPS, : k + 1], worth.price[EDGE], weight)
    _add(worth.gradient[JUMPS], worth.gradient[EDGE], weight)


@inline
def _next_edge(fleet: Fleet, query: Query, tape: Tape, edges: Edges, day: _Day, low: int) -> int:
    """Return the notch just under the next edge above `low`, given that there is one.

    Above an edge, the flow or debt that it begins is linear in the load. So the secant through two
    runs on that side points at the edge. Until there are two, the search bisects.
    """
    high = NOTCHES
    row, response = _first_change(edges.flags, day, TOP)
    amount = edges.amounts[TOP, row, response]
    secant = -np.inf
    while high - low > 1:
        notch = min(int64(np.ceil(secant)), high - 1) if secant > low else (low + high) >> 1
        _run(fleet, query, tape, edges, day, (notch, day.owed_until, TRIAL))
        k, i = _first_change(edges.flags, day, TRIAL)
        if k < 0:
            low = notch
            continue
        less = edges.amounts[TRIAL, k, i]
        secant = -np.inf
        if k == row and i == response and 0.0 < less < amount:
            secant = notch - (high - notch) * less / (amount - less)
        high = notch
        row = k
        response = i
        amount = less
    return low


@inline
def _price_day(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, worth: Worth, day: _Day
) -> None:
    """Find a day's edges from the least load up, and add the part of each."""
    flags = edges.flags
    until = day.owed_until
    low = -NOTCHES
    _run(fleet, query, tape, edges, day, (NOTCHES, until, TOP))
    flags[BELOW, day.first : until] = 0
    if _first_change(flags, day, TOP)[0] < 0:  # With less load, no programme is called either.
        return
    _run(fleet, query, tape, edges, day, (low, until, BELOW))
    while low < NOTCHES and _first_change(flags, day, TOP)[0] >= 0:
        low = _next_edge(fleet, query, tape, edges, day, low)
        _price_edge(fleet, query, tape, edges, worth, day, low)
        low += 1  # The search for the next edge begins just above this one.
        for k in range(day.first, until):
            for i in range(flags.shape[2]):
                flags[BELOW, k, i] = flags[ABOVE, k, i]


@inline
def _days_are_apart(fleet: Fleet, tape: Tape, edges: Edges, rows: int) -> bool:
    """Return whether no call can tell on a later day, by a debt, storage or a want of calls."""
    are_apart = not (edges.debt_steps or fleet.calls_early)
    for k in range(rows):
        for before in tape.before[k]:
            are_apart &= before.max_calls == FREE or before.calls + 2 < before.max_calls
    return are_apart


@optional
def price_edges(
    fleet: Fleet, query: Query, rows: tuple[int, int], tape: Tape, edges: Edges, worth: Worth
) -> None:
    """Fill in the part JUMPS of `worth`, for the sample that was just taped.

    The days go from the last to the first, as each writes over the tape from its start on.
    """
    origin, last = rows
    steps = query.steps
    episodes = query.episodes
    t = episodes.t[origin:last]
    count = last - origin
    worth.price[JUMPS, :count] = 0.0
    worth.gradient[JUMPS] = 0.0
    are_apart = _days_are_apart(fleet, tape, edges, count)
    end = count
    while end:
        # Find the rows of the day that ends here, and whether any of them counts.
        first = end
        today = steps[t[end - 1]].day
        counts = False
        while first and steps[t[first - 1]].day == today:
            first -= 1
            counts |= episodes.counted[origin + first]
        # Find how far its debts may reach, and then the end of that episode.
        owed = end
        while owed < count and steps[max(t[owed] - edges.debt_steps, t[0])].day <= today:
            owed += 1
        felt = owed
        while felt < count and not episodes.restart[origin + felt]:
            felt += 1
        runs_on = end < count and t[end] == t[end - 1] + 1  # A call may last past midnight.
        if counts or runs_on or not are_apart:
            _price_day(fleet, query, tape, edges, worth, _Day(origin, first, end, owed, felt))
        end = first
