"""The jumps of demand response, as prices on the margins of the steps that decide them.

A call is spent by its first MW, and a debt's window opens with its first MWh and closes with its
last. So unserved energy F jumps where such a flow or debt y passes 0, which is an *edge*. The slope
of its mean is then the pathwise slope, plus each jump times the density of being at its edge. This
is smoothed perturbation analysis (Gong and Ho, 1987).

Each day is tried with m widths more load, for m from -1 to 1, and bisection finds the m of every
edge. There the jump J of F is measured, and a backward pass gives dy/dθ. The edge then adds

    J K(m) (dy/dθ) / (dy/dm)

to the slope. The kernel K is Epanechnikov's, so the bias is of the order of the width squared.
Edges on one side of the sample alone would need a kernel with nine times the variance.
"""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.dispatch import dispatch
from capacc.engine.kernels.jit import helper, inline, int64
from capacc.engine.kernels.layout import Fleet, Query
from capacc.engine.kernels.prices import EDGE, JUMPS, Edge, Worth, backward
from capacc.engine.kernels.replay import arrive
from capacc.engine.kernels.responses import FREE
from capacc.engine.kernels.tape import Stretch, Tape, forward, rewind
from capacc.engine.kernels.tolerances import DUST_MW

NOTCHES = 1 << 13  # In a width. An edge is placed between two of them.
CALLED, OWES = 1, 2  # The flags of a programme after a step. Outcomes jump only where they change.
BELOW, ABOVE, TOP = range(3)  # Runs: on either side of an edge, and with the most load.


class Edges(NamedTuple):
    """How to weigh one sample's, and room to find them."""

    width_mw: np.ndarray  # (region,)
    less_mw: np.ndarray  # (region,): of margin, in the run at hand
    flags: np.ndarray  # (run, row, response)
    debt_steps: int
    is_check: bool  # Whether to weigh by K less the kernel of half its width, to see the bias.


class _Day(NamedTuple):
    """Its rows count from the sample's first, which is row `origin`."""

    origin: int
    first: int
    end: int
    owed_until: int  # The end of the rows in which its debts may still be open.
    felt_until: int  # The end of their episode.


@inline
def _kernel(m: float) -> float:
    return 0.75 * max(1.0 - m * m, 0.0)


@inline
def _load(edges: Edges, notch: int) -> None:
    for r in range(edges.width_mw.size):
        edges.less_mw[r] = edges.width_mw[r] * (notch / NOTCHES)


@helper
def _run(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, day: _Day, asked: tuple[int, int, int]
) -> float:
    """From the day's start: at a notch, up to a row, as one of the runs. Gives the MWh unserved."""
    (notch, until, run), episodes, total_mw = asked, query.episodes, 0.0
    rewind(fleet, tape, day.first)
    _load(edges, notch)
    for k in range(day.first, until):
        row = day.origin + k
        arrive(fleet, episodes, row)
        for r in range(fleet.regions.size if k < day.end else 0):
            fleet.regions[r].net_mw -= edges.less_mw[r]
        mw = dispatch(fleet, query.steps, episodes.t[row], episodes.out[row])
        total_mw += mw * episodes.counted[row]
        for i, response in enumerate(fleet.responses):
            is_called = response.max_calls != FREE and response.call_steps > 0
            owes = response.can_owe and response.debt_mwh > DUST_MW * fleet.step_h
            edges.flags[run, k, i] = (CALLED * is_called + OWES * owes) * (response.size > 0.0)
    return total_mw * fleet.step_h


@inline
def _first_change(flags: np.ndarray, day: _Day, run: int) -> tuple[int, int]:
    """The row and the programme at which a run first differs from BELOW, or -1."""
    for k in range(day.first, day.owed_until):
        for i in range(flags.shape[2]):
            if flags[run, k, i] != flags[BELOW, k, i]:
                return k, i
    return -1, -1


@inline
def _by_load(worth: Worth, edges: Edges, first: int, end: int, step_h: float) -> float:
    """dy/dm, if the load of these rows moved with m."""
    total = 0.0
    for k in range(first, end):
        for r in range(edges.width_mw.size):
            total -= worth.price[EDGE, k, r] * edges.width_mw[r] * step_h
    return total


@inline
def _add(total: np.ndarray, values: np.ndarray, weight: float) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += weight * values[i, j]


@inline
def _price_edge(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, worth: Worth, day: _Day, notch: int
) -> None:
    """The one just above this notch. It leaves the flags of the run above it."""
    jump_mwh = _run(fleet, query, tape, edges, day, (notch + 1, day.felt_until, int64(ABOVE)))
    jump_mwh -= _run(fleet, query, tape, edges, day, (notch, day.felt_until, int64(BELOW)))
    if abs(jump_mwh) <= 48 * edges.width_mw.sum() / NOTCHES:  # A day's slope could make half that.
        return
    k, i = _first_change(edges.flags, day, ABOVE)
    flag = CALLED if (edges.flags[ABOVE, k, i] ^ edges.flags[BELOW, k, i]) & CALLED else OWES
    rewind(fleet, tape, day.first)
    _load(edges, notch + 2 if edges.flags[ABOVE, k, i] & flag else notch - 1)  # Where y > 0.
    stretch = Stretch(day.origin, day.first, k + 1, day.end)
    forward(fleet, query, stretch, int64(0), edges.less_mw, tape)
    edge = Edge(k, i, flag == CALLED)
    backward(fleet, query, (day.origin, day.origin + k + 1), edge, tape, worth, int64(EDGE))
    by_load = _by_load(worth, edges, day.first, min(day.end, k + 1), fleet.step_h)
    # A debt's edge may move with several days. It belongs to the last of them.
    if abs(by_load) <= DUST_MW or abs(_by_load(worth, edges, day.end, k + 1, 1.0)) > DUST_MW:
        return
    m = (notch + 0.5) / NOTCHES
    weight = jump_mwh * (_kernel(m) - 2.0 * _kernel(2.0 * m) * edges.is_check) / by_load
    _add(worth.price[JUMPS, : k + 1], worth.price[EDGE], weight)
    _add(worth.gradient[JUMPS], worth.gradient[EDGE], weight)


@inline
def _price_day(
    fleet: Fleet, query: Query, tape: Tape, edges: Edges, worth: Worth, day: _Day
) -> None:
    flags, until, low = edges.flags, day.owed_until, int64(-NOTCHES)
    _run(fleet, query, tape, edges, day, (int64(NOTCHES), until, int64(TOP)))
    flags[BELOW, day.first : until] = 0
    if _first_change(flags, day, TOP)[0] < 0:  # With less load, no programme is called either.
        return
    _run(fleet, query, tape, edges, day, (low, until, int64(BELOW)))
    while low < NOTCHES and _first_change(flags, day, TOP)[0] >= 0:
        high = int64(NOTCHES)
        while high - low > 1:
            middle = (low + high) >> 1
            _run(fleet, query, tape, edges, day, (middle, until, int64(ABOVE)))
            is_below = _first_change(flags, day, ABOVE)[0] < 0
            low, high = (middle, high) if is_below else (low, middle)
        _price_edge(fleet, query, tape, edges, worth, day, low)
        low = high
        for k in range(day.first, until):
            for i in range(flags.shape[2]):
                flags[BELOW, k, i] = flags[ABOVE, k, i]


@inline
def _days_are_apart(fleet: Fleet, tape: Tape, edges: Edges, rows: int) -> bool:
    """Whether a call changes nothing after its day: no debt, no storage, no want of calls."""
    are_apart = not (edges.debt_steps or fleet.calls_early)
    for k in range(rows):
        for before in tape.before[k]:
            are_apart &= before.max_calls == FREE or before.calls + 2 < before.max_calls
    return are_apart


@helper
def price_edges(
    fleet: Fleet, query: Query, rows: tuple[int, int], tape: Tape, edges: Edges, worth: Worth
) -> None:
    """Fill in the part JUMPS of `worth`, for the sample that was just taped.

    The days go from the last to the first, as each writes over the tape from its start on.
    """
    (origin, last), steps, episodes = rows, query.steps, query.episodes
    t, count = episodes.t[origin:last], last - origin
    worth.price[JUMPS, :count], worth.gradient[JUMPS] = 0.0, 0.0
    are_apart, end = _days_are_apart(fleet, tape, edges, count), count
    while end:
        first, today, counts = end, steps[t[end - 1]].day, False
        while first and steps[t[first - 1]].day == today:
            first -= 1
            counts |= episodes.counted[origin + first]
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
