"""The forward pass of a derivative: run a sample on a nudged path, and note what each part did."""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.days import point_hybrids
from capacc.engine.kernels.dispatch import dispatch
from capacc.engine.kernels.jit import helper, inline, int64, optional
from capacc.engine.kernels.layout import Episodes, Fleet, Query
from capacc.engine.kernels.replay import arrive
from capacc.engine.kernels.responses import IDLE
from capacc.engine.kernels.storage import ceiling_slope_mwh, cross, held_mwh, own_gain_mwh, spec_at
from capacc.engine.kernels.streams import GAMMA, is_out, uniforms
from capacc.engine.kernels.tolerances import NUDGE_DURATION, NUDGE_MW

# A *path* is a run with tiny nudges. Each has the sign of its nudge to margins, and to durations.
PATHS = ((1.0, 1.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0))

# What sets a storage's energy after a step.
FOLLOWS = 0  # Its energy before the step, as it is idle or at its full power.
EMPTIED = 1  # A fixed floor, which is 0 or the energy that a plant keeps.
FILLED = 2  # Its energy limit.
MARGINAL = 3  # The common level, as only a part of its offer was taken.
PACED = 4  # The energy that a plant keeps, where that grows with its duration.

STORAGE_TAPE = np.dtype(
    [
        ("state", np.int64),  # One of the five above.
        ("before_mwh", np.float64),  # Its energy after the row before.
        ("by_energy", np.float64),  # The derivative of its energy as this step begins, by that.
        ("by_duration", np.float64),  # The derivative of the same energy by its duration.
        ("worth", np.float64),  # The MWh at the grid for each MWh that it holds.
        ("output_mw", np.float64),
    ]
)
# What a programme that repays nothing has given that day counts as its debt here.
RESPONSE_TAPE = np.dtype(
    [
        ("carried", np.float64),  # What is owed as the step begins, for each MWh owed before.
        ("excess", np.float64),  # What goes over the energy limit, for each MWh owed before.
        ("limited", np.float64),  # 1 if the debt, or the room for more, is what sets `limit_mw`.
        ("due", np.float64),  # 1 if the debt fell due in this step.
        ("opens", np.float64),  # 1 if no deadline is running, so that a debt would start one.
        ("limit_mw", np.float64),  # The most that it could give, or take if it gave nothing.
        ("flow_mw", np.float64),
        ("unpaid_mwh", np.float64),
    ]
)
REGION_TAPE = np.dtype([("zone", np.int64), ("tier", np.int64), ("own_tier", np.int64)])


class Tape(NamedTuple):
    """What the forward pass notes for each row and part."""

    storages: np.ndarray  # (row, storage) of STORAGE_TAPE
    regions: np.ndarray  # (row, region) of REGION_TAPE
    responses: np.ndarray  # (row, response) of RESPONSE_TAPE
    binding: np.ndarray  # (row, link): as in LINK
    before: np.ndarray  # (row, response) of RESPONSE: each as it was after the last row


class Stretch(NamedTuple):
    """Some rows of a sample. They count from its first, which is row `origin` of the episodes."""

    origin: int
    first: int
    end: int
    strained_until: int  # The rows before this one have less margin.


@inline
def rewind(fleet: Fleet, tape: Tape, k: int) -> None:
    """Put the fleet as it was before a row that has been taped."""
    for i, storage in enumerate(fleet.storages):
        storage.energy_mwh = tape.storages[k, i].before_mwh
    for i in range(fleet.responses.size):
        fleet.responses[i] = tape.before[k, i]


@inline
def _tape_arrival(fleet: Fleet, episodes: Episodes, row: int, tape: np.ndarray) -> None:
    """Note how each storage's energy at the start of a row depends on its past and its duration.

    This follows `arrive` and `held_mwh`, and changes nothing in the fleet.
    """
    t = episodes.t[row]
    for i in range(fleet.storages.size):
        storage = fleet.storages[i]
        by_energy = 1.0
        by_duration = 0.0
        energy_mwh = storage.energy_mwh
        tape[i].before_mwh = energy_mwh
        if episodes.restart[row]:
            energy_mwh = storage.initial_mwh * storage.duration
            by_energy = 0.0
            by_duration = storage.initial_mwh
        if episodes.bridge[row] >= 0:
            bridge = episodes.bridges[episodes.bridge[row], i]
            unbounded_mwh = bridge.slope * energy_mwh + bridge.gain_mwh
            energy_mwh = cross(bridge, energy_mwh, storage.duration)
            if energy_mwh < unbounded_mwh:
                by_energy = 0.0
                by_duration = ceiling_slope_mwh(bridge, storage.duration)
            else:
                by_energy = by_energy * bridge.slope
                by_duration = by_duration * bridge.slope
        spec = spec_at(fleet.storage_specs, storage, t)
        gain_mwh = own_gain_mwh(spec, 0.0 if is_out(episodes.out[row], storage.bit) else 1.0)
        unbounded_mwh = spec.carryover * energy_mwh + gain_mwh
        if held_mwh(spec, energy_mwh, gain_mwh, storage.duration) < unbounded_mwh:
            tape[i].by_energy = 0.0
            tape[i].by_duration = spec.energy_mwh
        else:
            tape[i].by_energy = by_energy * spec.carryover
            tape[i].by_duration = by_duration * spec.carryover


@inline
def _tape_outcome(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    """Note each storage's output in the step just dispatched, and what set its energy."""
    for i in range(fleet.storages.size):
        storage = fleet.storages[i]
        spec = spec_at(fleet.storage_specs, storage, t)
        giving = storage.flow_mw > 0.0
        tape[i].worth = fleet.step_h * (spec.mw_per_drawn if giving else spec.mw_per_stored)
        tape[i].output_mw = storage.feed_mw + storage.flow_mw
        tape[i].state = FOLLOWS
        if 0.0 < storage.share < 1.0:
            tape[i].state = MARGINAL
        elif 0.0 < storage.flow_mw < spec.give_mw:
            is_paced = spec.paced_mwh * storage.duration < spec.kept_mwh
            tape[i].state = PACED if is_paced and storage.flow_mw == storage.ahead_mw else EMPTIED
        elif 0.0 < -storage.flow_mw < spec.take_mw:
            tape[i].state = FILLED


@optional
def _tape_debts_arriving(fleet: Fleet, query: Query, row: int, tape: np.ndarray) -> None:
    """Note how each programme's debt at the start of a row depends on its debt before."""
    episodes = query.episodes
    for i in range(fleet.responses.size):
        response = fleet.responses[i]
        spec = spec_at(fleet.response_specs, response, episodes.t[row])
        growth = spec.growth if episodes.bridge[row] < 0 else 0.0
        tape[i].excess = growth if growth * response.debt_mwh > spec.energy_mwh else 0.0
        tape[i].carried = growth - tape[i].excess
        if response.is_rationed and not response.is_repaid and not episodes.restart[row]:
            tape[i].carried = query.steps[episodes.t[row]].day == response.day


@optional
def _tape_debts_leaving(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    """Note each programme's flow in the step just dispatched, and what limited it."""
    for i in range(fleet.responses.size):
        response = fleet.responses[i]
        noted = tape[i]
        spec = spec_at(fleet.response_specs, response, t)
        borrows = response.flow_mw > 0.0
        noted.limit_mw = response.give_mw if borrows else response.take_mw
        noted.limited = noted.limit_mw < (spec.give_mw if borrows else spec.take_mw)
        noted.flow_mw = response.flow_mw
        noted.due = response.due
        noted.unpaid_mwh = response.unpaid_mwh
        noted.opens = response.steps_left == IDLE


@helper
def forward(
    fleet: Fleet, query: Query, stretch: Stretch, path: int, less_mw: np.ndarray, tape: Tape
) -> int:
    """Run some rows on one path and fill in their tape. Return a hash of the branches taken.

    Two paths with the same hash have met no kink. The rows before `stretch.strained_until` have
    `less_mw` less margin in each region.
    """
    steps = query.steps
    episodes = query.episodes
    regions = fleet.regions
    side, lengthening = PATHS[path]
    branches = 0
    for storage in fleet.storages:
        storage.duration = 1.0 + lengthening * NUDGE_DURATION
    for k in range(stretch.first, stretch.end):
        row = stretch.origin + k
        t = episodes.t[row]
        for i in range(fleet.responses.size):
            tape.before[k, i] = fleet.responses[i]
        if fleet.has_drawn:
            point_hybrids(fleet, t, episodes.out[row])
        _tape_arrival(fleet, episodes, row, tape.storages[k])
        _tape_debts_arriving(fleet, query, row, tape.responses[k])
        arrive(fleet, episodes, row)
        for r in range(regions.size):
            # Nudges differ by step and region, so that no two of them cancel.
            u, _ = uniforms(np.uint64(t * regions.size + r + 1) * GAMMA)
            regions[r].net_mw += side * NUDGE_MW * (1.0 + u)
        if k < stretch.strained_until:
            for r in range(regions.size):
                regions[r].net_mw -= less_mw[r]
        dispatch(fleet, steps, t, episodes.out[row])
        _tape_outcome(fleet, t, tape.storages[k])
        for r in range(regions.size):
            tape.regions[k, r].zone = regions[r].zone
            tape.regions[k, r].tier = regions[r].tier
            tape.regions[k, r].own_tier = regions[r].own_tier
            branches = (branches * 8191 + regions[r].zone) * 31 + regions[r].tier
        for noted in tape.storages[k]:
            branches = (branches * 31 + noted.state) * 31 + (noted.by_energy == 0.0)
        _tape_debts_leaving(fleet, t, tape.responses[k])
        for noted in tape.responses[k]:
            moves = (noted.flow_mw != 0.0) + (abs(noted.flow_mw) == noted.limit_mw)
            flags = noted.limited + 2 * noted.due + 4 * noted.opens + 8 * (noted.excess != 0.0)
            branches = (branches * 31 + moves) * 31 + int64(flags)
        for i in range(fleet.links.size):
            tape.binding[k, i] = fleet.links[i].binding
    return branches
