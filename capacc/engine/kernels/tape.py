"""The forward pass of a derivative: run a sample on a nudged path, and note what each part did."""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.dispatch import dispatch
from capacc.engine.kernels.jit import helper, inline, int64
from capacc.engine.kernels.layout import Episodes, Fleet, Query
from capacc.engine.kernels.replay import arrive
from capacc.engine.kernels.responses import IDLE
from capacc.engine.kernels.storage import ceiling_slope_mwh, cross, held_mwh, own_gain_mwh, spec_at
from capacc.engine.kernels.streams import GAMMA, is_out, uniforms
from capacc.engine.kernels.tolerances import NUDGE_DURATION, NUDGE_MW

PATHS = ((1.0, 1.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0))  # Signs of the two nudges.
# A storage's energy after a step follows from that before it, or is fixed by a limit or the level.
# A plant that stops at the energy which it keeps is PACED if that grows with it, and else EMPTIED.
FOLLOWS, EMPTIED, FILLED, MARGINAL, PACED = range(5)

# `by_energy` and `by_duration` are the derivatives of a storage's energy at the start of a step, by
# its energy after the last row and by its duration. `worth` is MWh at the grid for each MWh held.
# `before_mwh` is its energy after the last row.
STORAGE_TAPE = np.dtype(
    [("state", np.int64)]
    + [(name, np.float64) for name in ("by_energy", "by_duration", "worth", "output_mw")]
    + [("before_mwh", np.float64)]
)
# Of each MWh owed after the last row, `carried` is owed at the start of this step and `excess` is
# over the limit. `limited` is 1 if the debt, or the room for more, is what bounds `limit_mw`.
# What a programme that repays nothing has given that day counts as its debt.
# It `opens` a window if it owed nothing before.
RESPONSE_TAPE = np.dtype(
    [(name, np.float64) for name in ("carried", "excess", "limited", "due", "opens")]
    + [(name, np.float64) for name in ("limit_mw", "flow_mw", "unpaid_mwh")]
)
REGION_TAPE = np.dtype([("zone", np.int64), ("tier", np.int64)])


class Tape(NamedTuple):
    """What the forward pass notes for each row and part."""

    storages: np.ndarray
    regions: np.ndarray
    responses: np.ndarray
    binding: np.ndarray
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
    t = episodes.t[row]
    for i in range(fleet.storages.size):
        storage, by_energy, by_duration = fleet.storages[i], 1.0, 0.0
        energy_mwh = tape[i].before_mwh = storage.energy_mwh
        if episodes.restart[row]:
            energy_mwh, by_energy, by_duration = (
                storage.initial_mwh * storage.duration,
                0.0,
                storage.initial_mwh,
            )
        if episodes.bridge[row] >= 0:
            bridge = episodes.bridges[episodes.bridge[row], i]
            unbounded_mwh = bridge.slope * energy_mwh + bridge.gain_mwh
            energy_mwh = cross(bridge, energy_mwh, storage.duration)
            if energy_mwh < unbounded_mwh:
                by_energy, by_duration = 0.0, ceiling_slope_mwh(bridge, storage.duration)
            else:
                by_energy, by_duration = by_energy * bridge.slope, by_duration * bridge.slope
        spec = spec_at(fleet.storage_specs, storage, t)
        gain_mwh = own_gain_mwh(spec, 0.0 if is_out(episodes.out[row], storage.bit) else 1.0)
        unbounded_mwh = spec.carryover * energy_mwh + gain_mwh
        if held_mwh(spec, energy_mwh, gain_mwh, storage.duration) < unbounded_mwh:
            tape[i].by_energy, tape[i].by_duration = 0.0, spec.energy_mwh
        else:
            tape[i].by_energy, tape[i].by_duration = (
                by_energy * spec.carryover,
                by_duration * spec.carryover,
            )


@inline
def _tape_outcome(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    for i in range(fleet.storages.size):
        storage = fleet.storages[i]
        spec, giving = spec_at(fleet.storage_specs, storage, t), storage.flow_mw > 0.0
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


@inline
def _tape_debts_arriving(fleet: Fleet, query: Query, row: int, tape: np.ndarray) -> None:
    episodes = query.episodes
    for i in range(fleet.responses.size):
        response = fleet.responses[i]
        spec = spec_at(fleet.response_specs, response, episodes.t[row])
        growth = spec.growth if episodes.bridge[row] < 0 else 0.0
        tape[i].excess = growth if growth * response.debt_mwh > spec.energy_mwh else 0.0
        tape[i].carried = growth - tape[i].excess
        if response.is_rationed and not response.is_repaid and not episodes.restart[row]:
            tape[i].carried = query.steps[episodes.t[row]].day == response.day


@inline
def _tape_debts_leaving(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    for i in range(fleet.responses.size):
        response, noted = fleet.responses[i], tape[i]
        spec, borrows = spec_at(fleet.response_specs, response, t), response.flow_mw > 0.0
        noted.limit_mw = response.give_mw if borrows else response.take_mw
        noted.limited = noted.limit_mw < (spec.give_mw if borrows else spec.take_mw)
        noted.flow_mw, noted.due = response.flow_mw, response.due
        noted.unpaid_mwh, noted.opens = response.unpaid_mwh, response.steps_left == IDLE


@helper
def forward(
    fleet: Fleet, query: Query, stretch: Stretch, path: int, less_mw: np.ndarray, tape: Tape
) -> int:
    """Returns a hash of the branches taken."""
    steps, episodes = query.steps, query.episodes
    regions, (side, lengthening), branches = fleet.regions, PATHS[path], 0
    for storage in fleet.storages:
        storage.duration = 1.0 + lengthening * NUDGE_DURATION
    for k in range(stretch.first, stretch.end):
        row = stretch.origin + k
        t = episodes.t[row]
        for i in range(fleet.responses.size):
            tape.before[k, i] = fleet.responses[i]
        _tape_arrival(fleet, episodes, row, tape.storages[k])
        _tape_debts_arriving(fleet, query, row, tape.responses[k])
        arrive(fleet, episodes, row)
        for r in range(regions.size):
            u, _ = uniforms(np.uint64(t * regions.size + r + 1) * GAMMA)
            regions[r].net_mw += side * NUDGE_MW * (1.0 + u)
        for r in range(regions.size if k < stretch.strained_until else 0):
            regions[r].net_mw -= less_mw[r]
        dispatch(fleet, steps, t, episodes.out[row])
        _tape_outcome(fleet, t, tape.storages[k])
        for r in range(regions.size):
            tape.regions[k, r].zone, tape.regions[k, r].tier = regions[r].zone, regions[r].tier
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
