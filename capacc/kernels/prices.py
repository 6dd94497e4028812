"""Shadow prices: the derivative of a sample's unserved energy, by a backward pass.

A zone that sheds load has the price -1, and one that spills has 0. Otherwise its last MWh goes to
or from the marginal stores, which move together, and the price is what their energy is worth later.
Or it goes to the marginal demand responses, and the price is what their debt costs later.

At a kink the two sides differ. So the pass runs on paths whose margins are nudged up and down, in
a direction with no pattern to it. If the two sides agree, the result holds for every direction. If
not, the sample is reported as tied, and the caller carries each direction forward through it. A
store that empties just as a step ends is a kink only in its own duration, so durations are nudged
too: a longer one gives the value of more energy, and a shorter one that of more power.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.kernels.dispatch import (
    BORROW,
    SHED,
    SPILL,
    ceiling_slope_mwh,
    cross,
    dispatch,
    spec_at,
)
from capacc.kernels.episodes import is_final
from capacc.kernels.jit import helper, inline, kernel
from capacc.kernels.layout import (
    FLAT,
    INJECTION,
    RESPONSE_SIZE,
    STORE_DURATION,
    STORE_SIZE,
    TRANSFER,
    Batch,
    Episodes,
    Fleet,
)
from capacc.kernels.replay import arrive
from capacc.kernels.streams import GAMMA, is_out, uniforms

NUDGE_MW, NUDGE_DURATION = 1e-6, 1e-10
PATHS = ((1.0, 1.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0))  # Signs of the two nudges.
FOLLOWS, EMPTIED, FILLED, MARGINAL = range(4)

# `chain` and `stretch` are the derivatives of a store's energy at the start of a step, by its
# energy at the end of the last row and by its duration. `worth` is MWh at the grid for each MWh.
STORE_TAPE = np.dtype(
    [("state", np.int64)]
    + [(name, np.float64) for name in ("chain", "stretch", "worth", "output_mw")]
)
# Of each MWh owed after the last row, `carried` is owed at the start of this step and `excess` is
# over the limit. `limited` is 1 if the debt, or the room for more, is what bounds `limit_mw`.
RESPONSE_TAPE = np.dtype(
    [(name, np.float64) for name in ("carried", "excess", "limited", "due")]
    + [(name, np.float64) for name in ("limit_mw", "flow_mw", "unpaid_mwh")]
)
REGION_TAPE = np.dtype([("zone", np.int64), ("tier", np.int64)])


class Tape(NamedTuple):
    """What the forward pass notes for each row and part."""

    stores: np.ndarray
    regions: np.ndarray
    responses: np.ndarray
    pressed: np.ndarray


@inline
def _tape_arrival(fleet: Fleet, episodes: Episodes, row: int, tape: np.ndarray) -> None:
    t = episodes.t[row]
    for i in range(fleet.stores.size):
        store, chain, stretch = fleet.stores[i], 1.0, 0.0
        energy_mwh = store.energy_mwh
        if episodes.restart[row]:
            energy_mwh, chain, stretch = store.initial_mwh * store.duration, 0.0, store.initial_mwh
        if episodes.bridge[row] >= 0:
            bridge = episodes.bridges[episodes.bridge[row], i]
            unbounded_mwh = bridge.slope * energy_mwh + bridge.gain_mwh
            energy_mwh = cross(bridge, energy_mwh, store.duration)
            if energy_mwh < unbounded_mwh:
                chain, stretch = 0.0, ceiling_slope_mwh(bridge, store.duration)
            else:
                chain, stretch = chain * bridge.slope, stretch * bridge.slope
        spec = spec_at(fleet.store_specs, store, t)
        spare_mwh = 0.0 if is_out(episodes.out[row], store.bit) else spec.spare_mwh
        if spec.carryover * energy_mwh + spare_mwh > spec.energy_mwh * store.duration:
            tape[i].chain, tape[i].stretch = 0.0, spec.energy_mwh
        else:
            tape[i].chain, tape[i].stretch = chain * spec.carryover, stretch * spec.carryover


@inline
def _tape_outcome(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    for i in range(fleet.stores.size):
        store = fleet.stores[i]
        spec, tier = spec_at(fleet.store_specs, store, t), fleet.regions[store.region].tier
        giving = tier <= SHED
        tape[i].worth = fleet.step_h * (spec.mw_per_drawn if giving else spec.mw_per_stored)
        tape[i].output_mw = store.feed_mw + store.flow_mw
        tape[i].state = FOLLOWS
        if 0.0 < store.share < 1.0:
            tape[i].state = MARGINAL
        elif store.share == 1.0 and giving and store.give_mw < spec.give_mw:
            tape[i].state = EMPTIED
        elif store.share == 1.0 and not giving and store.take_mw < spec.take_mw:
            tape[i].state = FILLED


@inline
def _tape_debts_arriving(fleet: Fleet, episodes: Episodes, row: int, tape: np.ndarray) -> None:
    for i in range(fleet.responses.size):
        response = fleet.responses[i]
        spec = spec_at(fleet.response_specs, response, episodes.t[row])
        growth = spec.growth if episodes.bridge[row] < 0 else 0.0
        tape[i].excess = growth if growth * response.debt_mwh > spec.energy_mwh else 0.0
        tape[i].carried = growth - tape[i].excess


@inline
def _tape_debts_leaving(fleet: Fleet, t: int, tape: np.ndarray) -> None:
    for i in range(fleet.responses.size):
        response, noted = fleet.responses[i], tape[i]
        spec, borrows = spec_at(fleet.response_specs, response, t), response.flow_mw > 0.0
        noted.limit_mw = response.give_mw if borrows else response.take_mw
        noted.limited = noted.limit_mw < (spec.give_mw if borrows else spec.take_mw)
        noted.flow_mw, noted.due = response.flow_mw, response.due
        noted.unpaid_mwh = response.unpaid_mwh


@helper
def _forward(
    fleet: Fleet,
    steps: np.ndarray,
    episodes: Episodes,
    first: int,
    last: int,
    path: int,
    tape: Tape,
) -> int:
    """Returns a hash of the branches taken."""
    regions, (side, lengthening), branches = fleet.regions, PATHS[path], 0
    for store in fleet.stores:
        store.duration = 1.0 + lengthening * NUDGE_DURATION
    for row in range(first, last):
        t, k = episodes.t[row], row - first
        _tape_arrival(fleet, episodes, row, tape.stores[k])
        _tape_debts_arriving(fleet, episodes, row, tape.responses[k])
        arrive(fleet, episodes, row)
        for r in range(regions.size):
            u, _ = uniforms(np.uint64(t * regions.size + r + 1) * GAMMA)
            regions[r].net_mw += side * NUDGE_MW * (1.0 + u)
        dispatch(fleet, t, episodes.out[row], is_final(steps, t))
        _tape_outcome(fleet, t, tape.stores[k])
        for r in range(regions.size):
            tape.regions[k, r].zone, tape.regions[k, r].tier = regions[r].zone, regions[r].tier
            branches = (branches * 8191 + regions[r].zone) * 31 + regions[r].tier
        for noted in tape.stores[k]:
            branches = (branches * 31 + noted.state) * 31 + (noted.chain == 0.0)
        _tape_debts_leaving(fleet, t, tape.responses[k])
        for i in range(fleet.links.size):
            tape.pressed[k, i] = fleet.links[i].pressed
    return branches


@helper
def _backward(
    fleet: Fleet,
    steps: np.ndarray,
    times: np.ndarray,
    through_storage: bool,
    tape: Tape,
    zone_sums: np.ndarray,
    price: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill price[row, region] in MWh for each MWh, and gradient[kind of term, index].

    A last column of `price` gets a digest of the worth of all stored energy, for comparing paths.
    gradient[INJECTION] is scratch: the derivative by each store's energy, then by each debt.
    """
    stores, responses, by_energy = fleet.stores, fleet.responses, gradient[INJECTION]
    by_debt = by_energy[stores.size :]
    gradient[:] = 0.0
    for k in range(times.size - 1, -1, -1):
        t = times[k]
        for zone in range(fleet.regions.size):
            zone_sums[zone, 0] = zone_sums[zone, 1] = 0.0
        for i in range(stores.size):
            if tape.stores[k, i].state == MARGINAL and stores[i].size:
                pace = 1.0 / spec_at(fleet.store_specs, stores[i], t).hours_per_mwh
                zone = tape.regions[k, stores[i].region].zone
                zone_sums[zone, 0] += by_energy[i] * pace
                zone_sums[zone, 1] += stores[i].size * tape.stores[k, i].worth * pace
        for i in range(responses.size):
            debt = tape.responses[k, i]
            if debt.due:
                by_debt[i] = responses[i].size * steps[t].counted
            if 0.0 < abs(debt.flow_mw) < debt.limit_mw:
                zone = tape.regions[k, responses[i].region].zone
                zone_sums[zone, 0] -= by_debt[i] * debt.limit_mw
                zone_sums[zone, 1] += responses[i].size * debt.limit_mw
        for r in range(fleet.regions.size):
            zone, tier = tape.regions[k, r].zone, tape.regions[k, r].tier
            price[k, r] = 0.0
            if tier == SHED or (tier == BORROW and is_final(steps, t)):
                price[k, r] = -steps[t].counted
            elif through_storage and tier != SPILL and zone_sums[zone, 1] > 0.0:
                price[k, r] = zone_sums[zone, 0] / zone_sums[zone, 1]
        price[k, fleet.regions.size] = 0.0
        for i in range(stores.size):
            noted, here = tape.stores[k, i], price[k, stores[i].region]
            gradient[STORE_SIZE, i] += here * noted.output_mw * fleet.step_h
            at_grid = here * stores[i].size * noted.worth
            if noted.state == FILLED:
                capacity_mwh = spec_at(fleet.store_specs, stores[i], t).energy_mwh
                gradient[STORE_DURATION, i] += (by_energy[i] - at_grid) * capacity_mwh
            at_start = by_energy[i] if noted.state == FOLLOWS else at_grid
            gradient[STORE_DURATION, i] += at_start * noted.stretch
            by_energy[i] = at_start * noted.chain
            price[k, fleet.regions.size] += by_energy[i] * np.sqrt(2.0 + i)
        for i in range(responses.size):
            debt, here = tape.responses[k, i], price[k, responses[i].region]
            lost_mwh = steps[t].counted * debt.unpaid_mwh
            gradient[RESPONSE_SIZE, i] += here * debt.flow_mw * fleet.step_h + lost_mwh
            if debt.limited and debt.flow_mw:  # More debt is then less borrowed, or more repaid.
                share = abs(debt.flow_mw) / debt.limit_mw
                by_debt[i] -= share * (by_debt[i] + here * responses[i].size)
            by_excess = responses[i].size * steps[t].counted
            by_debt[i] = by_debt[i] * debt.carried + by_excess * debt.excess
        for i in range(fleet.links.size):
            spread = price[k, fleet.links[i].end] - price[k, fleet.links[i].origin]
            gradient[TRANSFER, i] += spread * tape.pressed[k, i] * fleet.step_h


@inline
def _is_tied(fleet: Fleet, price: np.ndarray, gradient: np.ndarray, rows: int, paths: int) -> bool:
    """Whatever a store's own kink can change is compared between paths of the same duration."""
    tied = False
    for path in range(1, paths):
        for k in range(rows):
            for r in range(price.shape[2]):
                alike = path % 2 if r == price.shape[2] - 1 else 0
                tied |= abs(price[path, k, r] - price[alike, k, r]) > 1e-9
        for kind in range(STORE_SIZE, gradient.shape[1]):
            # Flows, which give the values of size, differ by about the nudge itself.
            alike, most = (path % 2, 1e-7) if kind == STORE_DURATION else (0, 1e-3)
            for i in range(gradient.shape[2]):
                scale = 1.0  # A part under 1 MW has flows that are small in proportion.
                if kind == STORE_SIZE and i < fleet.stores.size:
                    scale = min(fleet.stores[i].nameplate_mw, 1.0)
                elif kind == RESPONSE_SIZE and i < fleet.responses.size:
                    scale = min(fleet.responses[i].nameplate_mw, 1.0)
                tied |= abs(gradient[path, kind, i] - gradient[alike, kind, i]) > most * scale
    return tied


@inline
def _derivative(term: Any, gradient: np.ndarray) -> float:
    """The derivative along a term that is not an injection."""
    upper, lower = gradient[0, term.kind, term.index], gradient[1, term.kind, term.index]
    if term.kind == STORE_DURATION:
        return term.amount * (upper if term.amount > 0.0 else lower)
    return term.amount * (upper + lower) / 2  # The two nudges cancel.


class Priced(NamedTuple):
    """A sample's rows that have a price in any region, and what they come to together."""

    rows: np.ndarray
    t: np.ndarray
    mwh_per_mw: np.ndarray  # (region, row)
    firm: np.ndarray  # (region,): the sum over the rows
    ever_out: np.ndarray  # (word,)


@inline
def _find_priced(
    episodes: Episodes, first: int, last: int, prices: np.ndarray, step_h: float, priced: Priced
) -> int:
    count = 0
    priced.firm[:] = 0.0
    priced.ever_out[:] = 0
    for row in range(first, last):
        any_price = False
        for r in range(priced.firm.size):
            priced.mwh_per_mw[r, count] = prices[row, r] * step_h
            priced.firm[r] += prices[row, r] * step_h
            any_price |= prices[row, r] != 0.0
        if any_price:
            priced.rows[count], priced.t[count] = row, episodes.t[row]
            for word in range(priced.ever_out.size):
                priced.ever_out[word] |= episodes.out[row, word]
            count += 1
    return count


@inline
def _injection(term: Any, shapes: np.ndarray, out: np.ndarray, priced: Priced, count: int) -> float:
    """The derivative along an injection. Most units are up in all of a sample's few priced rows."""
    region, shape, total = np.uint64(term.index), np.uint64(term.shape), 0.0
    if is_out(priced.ever_out, term.bit):
        for k in range(count):
            up = np.float64(not is_out(out[priced.rows[k]], term.bit))
            total += priced.mwh_per_mw[region, k] * shapes[priced.t[k], shape] * up
    elif term.shape == FLAT:
        total = priced.firm[region]
    else:
        for k in range(count):
            total += priced.mwh_per_mw[region, k] * shapes[priced.t[k], shape]
    return term.amount * total


@helper
def _derivatives(
    batch: Batch,
    shapes: np.ndarray,
    out: np.ndarray,
    priced: Priced,
    count: int,
    gradient: np.ndarray,
    values: np.ndarray,
) -> None:
    for p in range(values.size):
        total = 0.0
        for j in range(np.uint64(batch.first[p]), np.uint64(batch.first[p + 1])):
            if batch.terms[j].kind == INJECTION:
                total += _injection(batch.terms[j], shapes, out, priced, count)
            else:
                total += _derivative(batch.terms[j], gradient)
        values[p] = total


@helper
def _trace(
    fleet: Fleet,
    steps: np.ndarray,
    episodes: Episodes,
    first: int,
    last: int,
    through_storage: bool,
    tape: Tape,
    zone_sums: np.ndarray,
    price: np.ndarray,
    gradient: np.ndarray,
) -> int:
    """Run one sample forward and back along each path that it needs. Returns how many."""
    times, upper = episodes.t[first:last], 0
    for path in range(len(PATHS)):
        branches = _forward(fleet, steps, episodes, first, last, path, tape)
        _backward(
            fleet, steps, times, through_storage, tape, zone_sums, price[path], gradient[path]
        )
        if path == 1 and branches == upper:  # There is no kink at all.
            return 2
        upper = branches
    return len(PATHS)


@kernel
def differentiate(
    fleet: Fleet,
    steps: np.ndarray,
    shapes: np.ndarray,
    episodes: Episodes,
    batch: Batch,
    through_storage: bool,
    chosen: np.ndarray,
    prices: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each chosen sample's unserved energy along each perturbation.

    Also says which samples are tied, and fills their rows of prices[row, region].
    """
    longest, regions, stores = 0, fleet.regions.size, fleet.stores.size
    for active in chosen:
        longest = max(longest, episodes.first[active + 1] - episodes.first[active])
    tape = Tape(
        np.empty((longest, stores), STORE_TAPE),
        np.empty((longest, regions), REGION_TAPE),
        np.empty((longest, fleet.responses.size), RESPONSE_TAPE),
        np.empty((longest, fleet.links.size)),
    )
    price, zone_sums = np.empty((len(PATHS), longest, regions + 1)), np.empty((regions, 2))
    gradient = np.empty(
        (len(PATHS), TRANSFER + 1, max(stores + fleet.responses.size, fleet.links.size))
    )
    values, tied = np.empty((chosen.size, batch.first.size - 1)), np.zeros(chosen.size, np.bool_)
    priced = Priced(
        np.empty(longest, np.uint64),
        np.empty(longest, np.uint64),
        np.empty((regions, longest)),
        np.empty(regions),
        np.empty(episodes.out.shape[1], np.uint64),
    )
    has_transfer = False
    for term in batch.terms:
        has_transfer |= term.kind == TRANSFER

    for i in range(chosen.size):
        first, last = episodes.first[chosen[i]], episodes.first[chosen[i] + 1]
        paths = _trace(
            fleet, steps, episodes, first, last, through_storage, tape, zone_sums, price, gradient
        )
        # More transfer moves two margins apart, which can meet several kinks at once.
        tied[i] = through_storage and (
            (has_transfer and paths > 2) or _is_tied(fleet, price, gradient, last - first, paths)
        )
        for row in range(first, last):
            for r in range(regions):
                prices[row, r] = price[0, row - first, r]
        count = _find_priced(episodes, first, last, prices, fleet.step_h, priced)
        _derivatives(batch, shapes, episodes.out, priced, count, gradient, values[i])
    return values, tied
