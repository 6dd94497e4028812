"""Shadow prices: the derivative of a sample's unserved energy, by a backward pass.

It is the adjoint method, or reverse-mode differentiation, of dispatch.

A zone that sheds load has the price -1, and one that spills has 0. Otherwise its last MWh goes to
or from the marginal storages, which move together, and the price is what their energy is worth
later. Or it goes to the marginal demand responses, and the price is what their debt costs later.

At a kink the two sides differ. So the pass runs on paths whose margins are nudged up and down, in
a direction with no pattern to it. If the two sides agree, the result holds for every direction. If
not, the sample is reported as tied, and the caller carries each direction forward through it. A
storage that empties just as a step ends is a kink only in its own duration, so durations are nudged
too: a longer one gives the value of more energy, and a shorter one that of more power.

Where outcomes jump, the same pass gives the derivative of the flow or debt at an edge (jumps.py).
"""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.dispatch import BORROW, BORROW_EARLY, SHED, SPILL
from capacc.engine.kernels.jit import helper, inline, optional
from capacc.engine.kernels.layout import (
    RESPONSE_SIZE,
    STORAGE_DURATION,
    STORAGE_SIZE,
    TRANSFER,
    Fleet,
    Query,
)
from capacc.engine.kernels.responses import is_final
from capacc.engine.kernels.storage import spec_at
from capacc.engine.kernels.tape import (
    FILLED,
    FOLLOWS,
    MARGINAL,
    PACED,
    PATHS,
    Stretch,
    Tape,
    forward,
)
from capacc.engine.kernels.tolerances import SAME_FLOWS_MWH, SAME_PRICE, SAME_WORTH_MWH

# The arrays of a Worth have a place for each path, and then these two.
EDGE = len(PATHS)  # The derivatives of the flow or debt at the edge at hand.
JUMPS = len(PATHS) + 1  # The part that all the jumps add to the derivatives of unserved energy.

# In place of its row, an Edge has one of these to ask for the derivative of unserved energy.
UNSERVED = -1  # It is followed back through storage and debts.
SHORT_STEPS = -2  # Only the short steps themselves get a price.


class Edge(NamedTuple):
    """What a backward pass is the derivative of.

    That is the MWh which a programme gives in a row if `is_call`, and otherwise the MWh that it
    owes after the row. With a row below 0 it is unserved energy.
    """

    row: int
    response: int
    is_call: bool


class Worth(NamedTuple):
    """The derivatives of one sample's unserved MWh on each path, and room to work them out."""

    price: np.ndarray  # (path, row, region): by a MWh at the grid
    gradient: np.ndarray  # (path, kind of term, part)
    fingerprint: np.ndarray  # (path, row): of the next two, to compare paths without keeping all
    by_energy: np.ndarray  # (storage,): by its energy after the row at hand
    by_debt: np.ndarray  # (response,): by its debt after the row at hand
    marginal: np.ndarray  # (zone, 2): the cost and the MWh of moving its marginal parts together


@inline
def _weigh_marginal_parts(fleet: Fleet, tape: Tape, k: int, t: int, worth: Worth) -> None:
    """Fill in `worth.marginal` for row k, whose ratio is the price in a zone that is balanced.

    One more MWh moves all of a zone's marginal parts together, each at its own pace. A neighbour's
    parts are not among them, as they move only for the neighbour itself.
    """
    marginal = worth.marginal
    for zone in range(fleet.regions.size):
        marginal[zone, 0] = marginal[zone, 1] = 0.0
    for i, storage in enumerate(fleet.storages):
        is_home = not fleet.regions[storage.region].neighbour
        if tape.storages[k, i].state == MARGINAL and storage.size and is_home:
            pace = 1.0 / spec_at(fleet.storage_specs, storage, t).hours_per_mwh
            zone = tape.regions[k, storage.region].zone
            marginal[zone, 0] += worth.by_energy[i] * pace
            marginal[zone, 1] += storage.size * tape.storages[k, i].worth * pace
    for i, response in enumerate(fleet.responses):
        debt = tape.responses[k, i]
        zone = tape.regions[k, response.region].zone
        is_home = not fleet.regions[response.region].neighbour
        if 0.0 < abs(debt.flow_mw) < debt.limit_mw and is_home:
            marginal[zone, 0] -= worth.by_debt[i] * debt.limit_mw
            marginal[zone, 1] += response.size * debt.limit_mw


@inline
def _back_through_storages(
    fleet: Fleet, tape: Tape, k: int, t: int, worth: Worth, path: int
) -> None:
    """Take `by_energy` back through row k, and add the row's part of the storages' gradients."""
    by_energy = worth.by_energy
    gradient = worth.gradient
    fingerprint = 0.0
    for i, storage in enumerate(fleet.storages):
        noted = tape.storages[k, i]
        here = worth.price[path, k, storage.region]
        gradient[path, STORAGE_SIZE, i] += here * noted.output_mw * fleet.step_h
        at_grid = here * storage.size * noted.worth
        if noted.state in (FILLED, PACED):
            spec = spec_at(fleet.storage_specs, storage, t)
            limit_mwh = spec.energy_mwh if noted.state == FILLED else spec.paced_mwh
            gradient[path, STORAGE_DURATION, i] += (by_energy[i] - at_grid) * limit_mwh
        at_start = by_energy[i] if noted.state == FOLLOWS else at_grid
        gradient[path, STORAGE_DURATION, i] += at_start * noted.by_duration
        by_energy[i] = at_start * noted.by_energy
        fingerprint += by_energy[i] * np.sqrt(2.0 + i)  # Weights that no simple swap cancels.
    worth.fingerprint[path, k] = fingerprint


@optional
def _back_through_debts(
    fleet: Fleet, tape: Tape, k: int, counted: float, edge: Edge, worth: Worth, path: int
) -> None:
    """Take `by_debt` back through row k, and add the row's part of the programmes' gradients."""
    by_debt = worth.by_debt
    for i, response in enumerate(fleet.responses):
        debt = tape.responses[k, i]
        here = worth.price[path, k, response.region]
        saved_mwh = here * debt.flow_mw * fleet.step_h
        worth.gradient[path, RESPONSE_SIZE, i] += saved_mwh + counted * debt.unpaid_mwh
        if debt.limited and debt.flow_mw:  # More debt is then less borrowed, or more repaid.
            share = abs(debt.flow_mw) / debt.limit_mw
            by_debt[i] -= share * (by_debt[i] + here * response.size)
        if edge.is_call and k == edge.row and i == edge.response:
            by_debt[i] -= 1.0  # What is given is the debt after the step, less that before it.
        by_debt[i] = by_debt[i] * debt.carried + response.size * counted * debt.excess
        worth.fingerprint[path, k] += by_debt[i] * np.sqrt(np.pi + i)


@helper
def backward(
    fleet: Fleet,
    query: Query,
    rows: tuple[int, int],
    edge: Edge,
    tape: Tape,
    worth: Worth,
    path: int,
) -> None:
    """Go back over a taped sample, and fill in the prices and gradients at the place `path`.

    `rows` has the sample's first row in the episodes, and the row after the last to go through.
    """
    price = worth.price[path]
    marginal = worth.marginal
    first, last = rows
    steps = query.steps
    episodes = query.episodes
    worth.gradient[path] = 0.0
    worth.by_energy[:] = 0.0
    worth.by_debt[:] = 0.0
    for k in range(last - first - 1, -1, -1):
        t = episodes.t[first + k]
        counted = np.float64(episodes.counted[first + k] and edge.row < 0)
        for i, response in enumerate(fleet.responses):
            if tape.responses[k, i].due:
                worth.by_debt[i] = response.size * counted
        if k == edge.row:
            worth.by_debt[edge.response] = 1.0
        _weigh_marginal_parts(fleet, tape, k, t, worth)
        for r in range(fleet.regions.size):
            zone = tape.regions[k, r].zone
            tier = tape.regions[k, r].tier
            price[k, r] = 0.0
            # What is borrowed in the last step is unserved, unless it need not be repaid.
            borrows = tier in (BORROW_EARLY, BORROW)
            borrows_too_late = borrows and is_final(steps, t) and marginal[zone, 0] != 0.0
            if tier == SHED or borrows_too_late:
                price[k, r] = -counted
            elif edge.row != SHORT_STEPS and tier != SPILL and marginal[zone, 1] > 0.0:
                price[k, r] = marginal[zone, 0] / marginal[zone, 1]
        for i, link in enumerate(fleet.links):
            spread = price[k, link.end] - price[k, link.origin]
            worth.gradient[path, TRANSFER, i] += spread * tape.binding[k, i] * fleet.step_h
        # One more MWh stays with a neighbour whose own parts are marginal. What it may be worth to
        # home later is not followed, as no neighbour's resource gets a factor.
        for r in range(fleet.regions.size):
            if fleet.regions[r].neighbour and SPILL < tape.regions[k, r].own_tier < SHED:
                price[k, r] = 0.0
        _back_through_storages(fleet, tape, k, t, worth, path)
        _back_through_debts(fleet, tape, k, counted, edge, worth, path)


@inline
def trace(
    fleet: Fleet,
    query: Query,
    rows: tuple[int, int],
    asked: tuple[bool, int],
    tape: Tape,
    worth: Worth,
) -> int:
    """Run one sample forward and back on each path that it needs, and return how many that is.

    `asked` says whether to follow energy through storage, and how many paths to run at most.
    """
    through_storage, paths = asked
    whole = Stretch(rows[0], 0, rows[1] - rows[0], 0)
    no_strain_mw = worth.by_debt[:0]  # Any empty array will do, and a helper cannot allocate one.
    branches_before = 0
    unserved = Edge(UNSERVED if through_storage else SHORT_STEPS, 0, False)
    for path in range(paths):
        branches = forward(fleet, query, whole, path, no_strain_mw, tape)
        backward(fleet, query, rows, unserved, tape, worth, path)
        if path == 1 and branches == branches_before:  # There is no kink at all.
            return 2
        branches_before = branches
    return paths


@inline
def is_tied(fleet: Fleet, worth: Worth, rows: int, paths: int) -> bool:
    """Return whether the paths disagree, so that the sample's slope depends on the direction.

    Whatever a storage's own kink can change is compared between paths of the same duration.
    """
    price = worth.price
    gradient = worth.gradient
    tied = False
    for path in range(1, paths):
        alike = path % 2  # The first path with the same nudge to durations.
        for k in range(rows):
            tied |= abs(worth.fingerprint[path, k] - worth.fingerprint[alike, k]) > SAME_PRICE
            for r in range(price.shape[2]):
                tied |= abs(price[path, k, r] - price[0, k, r]) > SAME_PRICE
        # A part under 1 MW has flows that are small in proportion.
        for i, storage in enumerate(fleet.storages):
            gap = gradient[path, STORAGE_SIZE, i] - gradient[0, STORAGE_SIZE, i]
            tied |= abs(gap) > SAME_FLOWS_MWH * min(storage.nameplate_mw, 1.0)
            gap = gradient[path, STORAGE_DURATION, i] - gradient[alike, STORAGE_DURATION, i]
            tied |= abs(gap) > SAME_WORTH_MWH
        for i, response in enumerate(fleet.responses):
            gap = gradient[path, RESPONSE_SIZE, i] - gradient[0, RESPONSE_SIZE, i]
            tied |= abs(gap) > SAME_FLOWS_MWH * min(response.nameplate_mw, 1.0)
    return tied
