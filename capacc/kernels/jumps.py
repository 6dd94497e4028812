"""The jumps of demand response, as prices on what the programmes give and owe.

A call is spent by its first MW, and a debt's window opens with its first MWh and closes with its
last. So unserved energy F jumps where such a flow or debt y passes 0, which is an *edge*. The slope
of its mean is then the pathwise slope plus, for each edge,

    (density of y at 0) E[(F just past the edge - F just short of it) dy/dθ].

This is smoothed perturbation analysis (Gong and Ho, 1987). Where y is within a width h of 0, one
replay with the call not counted, or the debt forgiven, gives the jump. That times K(y / h) / h is a
price on y, which the backward pass carries to every resource. The kernel K integrates to 1 and has
no first moment, so the bias is of order h².
"""

from typing import NamedTuple

import numpy as np

from capacc.kernels.dispatch import dispatch
from capacc.kernels.jit import helper, inline, int64
from capacc.kernels.layout import Fleet, Query
from capacc.kernels.replay import arrive
from capacc.kernels.responses import FREE
from capacc.kernels.storage import spec_at
from capacc.kernels.tape import CALL, DEBT, Tape

# `row` counts from the sample's first. y is `near` times `width_mwh`, for a programme of its size.
EDGE = np.dtype(
    [(name, np.int64) for name in ("row", "response", "kind")]
    + [(name, np.float64) for name in ("near", "width_mwh")]
)


class Edges(NamedTuple):
    """Room for one sample's."""

    found: np.ndarray  # EDGE
    undone: np.ndarray  # (row, response, CALL or DEBT): whether a replay takes it to be 0
    before: np.ndarray  # (response, 2): its count of calls and the day of its last
    is_check: bool  # Whether to weigh by K less the kernel of half its width, to see the bias.


@inline
def _kernel(u: float) -> float:
    """It is 0 at the edge itself, so that a tie there has no weight."""
    return 12.0 * u * (1.0 - u) * (3.0 - 5.0 * u) if u < 1.0 else 0.0


@inline
def _reach_mw(fleet: Fleet, i: int, t: int, flow_mw: float) -> float:
    """The most that a programme can move in the direction of this flow."""
    response = fleet.responses[i]
    spec = spec_at(fleet.response_specs, response, t)
    most_mw = spec.give_mw if flow_mw > 0.0 else min(spec.take_mw, response.nameplate_mw)
    return min(most_mw, spec.energy_mwh / fleet.step_h)


@inline
def _width_mwh(fleet: Fleet, tape: Tape, k: int, t: int, i: int) -> float:
    """Programmes that move together share the width of their zone, up to all that they can move."""
    zone, width_mw2, moving_mw = tape.regions[k, fleet.responses[i].region].zone, 0.0, 0.0
    for r in range(fleet.regions.size):
        width_mw2 += fleet.regions[r].width_mw2 * (tape.regions[k, r].zone == zone)
    for j, response in enumerate(fleet.responses):
        noted = tape.responses[k, j]
        is_marginal = 0.0 < abs(noted.flow_mw) < noted.limit_mw
        if j == i or (is_marginal and tape.regions[k, response.region].zone == zone):
            moving_mw += response.size * _reach_mw(fleet, j, t, noted.flow_mw)
    share = min(np.sqrt(width_mw2) / moving_mw, 1.0)
    return share * _reach_mw(fleet, i, t, tape.responses[k, i].flow_mw) * fleet.step_h


@inline
def _note_edges(fleet: Fleet, tape: Tape, k: int, t: int, found: np.ndarray, count: int) -> int:
    """Insert those of one row among found[:count], which run from the nearest."""
    for i, response in enumerate(fleet.responses):
        noted = tape.responses[k, i]
        if not (noted.flow_mw and response.size and (response.is_rationed or response.can_owe)):
            continue
        width_mwh = _width_mwh(fleet, tape, k, t, i)
        for kind in (CALL, DEBT):
            mwh = noted.flow_mw * fleet.step_h * (response.max_calls != FREE)
            if kind == DEBT:
                mwh = noted.debt_mwh * (response.can_owe and (noted.opens or noted.flow_mw < 0.0))
            if 0.0 < mwh < width_mwh:
                at = count
                while at and found[at - 1].near > mwh / width_mwh:
                    found[at], at = found[at - 1], at - 1
                edge, count = found[at], count + 1
                edge.row, edge.response, edge.kind = k, i, kind
                edge.near, edge.width_mwh = mwh / width_mwh, width_mwh
    return count


@helper
def _unserved_mwh(fleet: Fleet, query: Query, first: int, rows: range, edges: Edges) -> float:
    """In these rows of the sample that begins at `first`, with some calls and debts undone."""
    steps, episodes, total_mw = query.steps, query.episodes, 0.0
    for k in rows:
        arrive(fleet, episodes, first + k)
        for i, response in enumerate(fleet.responses):
            edges.before[i, 0], edges.before[i, 1] = response.calls, response.call_day
        mw = dispatch(fleet, steps, episodes.t[first + k], episodes.out[first + k])
        total_mw += mw * episodes.counted[first + k]
        for i, response in enumerate(fleet.responses):
            if edges.undone[k, i, CALL]:
                response.calls, response.call_day = edges.before[i, 0], edges.before[i, 1]
                response.call_steps = 0
            if edges.undone[k, i, DEBT]:
                response.debt_mwh = 0.0
    return total_mw * fleet.step_h


@inline
def _price_episode(
    fleet: Fleet, query: Query, first: int, rows: range, tape: Tape, edges: Edges
) -> bool:
    """Edges are undone one after another, the nearest first, as more power would undo them."""
    found, count, is_priced = edges.found, int64(0), False
    for k in rows:
        count = _note_edges(fleet, tape, k, query.episodes.t[first + k], found, count)
    was_mwh = _unserved_mwh(fleet, query, first, rows, edges) if count else 0.0
    for at in range(count):
        edge = found[at]
        edges.undone[edge.row, edge.response, edge.kind] = True
        if (
            at + 1 < count
            and found[at + 1].near - edge.near < 1e-9
            and found[at + 1].row == edge.row
        ):
            continue  # Programmes that move together have one edge.
        mwh = _unserved_mwh(fleet, query, first, rows, edges)
        weight = _kernel(edge.near) - 2.0 * _kernel(2.0 * edge.near) * edges.is_check
        price = (was_mwh - mwh) * weight / edge.width_mwh
        tape.edges[edge.row, edge.response, edge.kind] = price
        was_mwh, is_priced = mwh, is_priced or price != 0.0
    return is_priced


@helper
def price_edges(
    fleet: Fleet, query: Query, first: int, last: int, tape: Tape, edges: Edges
) -> bool:
    """Fill in `tape.edges` for the sample that was just taped. Returns whether any has a price."""
    tape.edges[: last - first], edges.undone[: last - first] = 0.0, False
    opened, is_priced = 0, False
    for k in range(1, last - first + 1):
        if first + k == last or query.episodes.restart[first + k]:
            is_priced |= _price_episode(fleet, query, first, range(opened, k), tape, edges)
            opened = k
    return is_priced
