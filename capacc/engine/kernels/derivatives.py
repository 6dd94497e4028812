"""From shadow prices to the derivative of each sample's unserved energy along perturbations.

This is infinitesimal perturbation analysis (IPA): the mean of dEUE/dθ = Σ price(t) dMW(t)/dθ, plus
the same for each storage's limits, is the derivative of the mean.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.days import shape_at
from capacc.engine.kernels.jit import helper, inline, kernel
from capacc.engine.kernels.jumps import TOP, Edges, price_edges
from capacc.engine.kernels.layout import (
    FLAT,
    INJECTION,
    RESPONSE,
    STORAGE_DURATION,
    TRANSFER,
    Batch,
    Episodes,
    Fleet,
    Query,
    Shapes,
)
from capacc.engine.kernels.prices import JUMPS, Worth, is_tied, trace
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tape import PATHS, REGION_TAPE, RESPONSE_TAPE, STORAGE_TAPE, Tape

# The kinds of derivative.
SHORTAGE = 0  # It counts only the steps of shortfall.
PATHWISE = 1  # It also counts what storage and debts carry to those steps.
EXACT = 2  # It adds the jumps too.
ONE_SIDED = 3  # It is EXACT on one path, which is quicker, and takes either side of a kink.


@inline
def _derivative(term: Any, gradient: np.ndarray) -> float:
    """Return the derivative along a term that is not an injection."""
    upper = gradient[0, term.kind, term.index]
    lower = gradient[1, term.kind, term.index]
    if term.kind == STORAGE_DURATION:
        return term.amount * (upper if term.amount > 0.0 else lower)
    return term.amount * (upper + lower) / 2  # The two nudges cancel.


@helper
def _with_jumps(gradient: np.ndarray, pathwise: float, has_jumps: bool, paths: int) -> None:
    """Scale the gradients of both sides by `pathwise`, and add that of the jumps.

    If only one path was run, it stands for both sides.
    """
    for kind in range(gradient.shape[1]):
        for i in range(gradient.shape[2]):
            jump = gradient[JUMPS, kind, i] if has_jumps else 0.0
            if paths == 1:
                gradient[1, kind, i] = gradient[0, kind, i]
            for side in range(2):
                gradient[side, kind, i] = gradient[side, kind, i] * pathwise + jump


class Marginal(NamedTuple):
    """The shadow price by (row, region), and the tier of dispatch that sets it."""

    price: np.ndarray
    tier: np.ndarray


class Slopes(NamedTuple):
    """What `differentiate` finds.

    A sample is *tied* if it sits on a kink. Its values are then the part of the jumps alone, and
    the caller adds the rest.
    """

    values: np.ndarray  # (chosen sample, perturbation)
    tied: np.ndarray  # (chosen sample,)
    marginal: Marginal  # Only the rows of the chosen samples are filled in.


class Priced(NamedTuple):
    """A sample's rows that have a price in any region, and what they come to together."""

    rows: np.ndarray  # Their places in the episodes.
    t: np.ndarray
    mwh_per_mw: np.ndarray  # (region, row)
    firm: np.ndarray  # (region,): the sum over the rows
    ever_out: np.ndarray  # (word,): the bits that are set in any of them


@inline
def _find_priced(
    episodes: Episodes, first: int, last: int, prices: np.ndarray, step_h: float, priced: Priced
) -> int:
    """Fill in `priced` for the rows from `first` up to `last`, and return how many have a price."""
    count = 0
    priced.firm[:] = 0.0
    priced.ever_out[:] = 0
    for row in range(first, last):
        any_price = False
        for r in range(priced.firm.size):
            priced.mwh_per_mw[r, count] = prices[row - first, r] * step_h
            priced.firm[r] += prices[row - first, r] * step_h
            any_price |= prices[row - first, r] != 0.0
        if any_price:
            priced.rows[count] = row
            priced.t[count] = episodes.t[row]
            for word in range(priced.ever_out.size):
                priced.ever_out[word] |= episodes.out[row, word]
            count += 1
    return count


@inline
def _injection(term: Any, shapes: Shapes, out: np.ndarray, priced: Priced, count: int) -> float:
    """Return the derivative along an injection, from the first `count` priced rows.

    Most units are up in all of a sample's few priced rows, and so their bits need no test.
    """
    region = np.uint64(term.index)
    total = 0.0
    if term.shape < 0 or is_out(priced.ever_out, term.bit):
        for k in range(count):
            bits = out[priced.rows[k]]
            up = np.float64(not is_out(bits, term.bit))
            value = shape_at(shapes, term.shape, priced.t[k], bits)
            total += priced.mwh_per_mw[region, k] * value * up
    elif term.shape == FLAT:
        total = priced.firm[region]
    else:
        for k in range(count):
            total += priced.mwh_per_mw[region, k] * shapes.timed[priced.t[k], np.uint64(term.shape)]
    return term.amount * total


@helper
def _derivatives(
    batch: Batch,
    shapes: Shapes,
    out: np.ndarray,
    priced: Priced,
    count: int,
    gradient: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write to `values` one sample's derivative along each perturbation of a batch."""
    for p in range(values.size):
        total = 0.0
        for j in range(np.uint64(batch.first[p]), np.uint64(batch.first[p + 1])):
            if batch.terms[j].kind == INJECTION:
                total += _injection(batch.terms[j], shapes, out, priced, count)
            else:
                total += _derivative(batch.terms[j], gradient)
        values[p] = total


class Room(NamedTuple):
    """The working arrays of `differentiate`, for one sample at a time."""

    tape: Tape
    worth: Worth
    priced: Priced
    less_mw: np.ndarray  # This and the next two are as in Edges.
    flags: np.ndarray
    amounts: np.ndarray


def make_room(fleet: Fleet, episodes: Episodes, chosen: np.ndarray) -> Room:
    """Allocate room for the longest of the chosen samples."""
    regions = fleet.regions.size
    storages = fleet.storages.size
    responses = fleet.responses.size
    longest = np.diff(episodes.first)[chosen].max(initial=0)
    tape = Tape(
        storages=np.empty((longest, storages), STORAGE_TAPE),
        regions=np.empty((longest, regions), REGION_TAPE),
        responses=np.empty((longest, responses), RESPONSE_TAPE),
        binding=np.empty((longest, fleet.links.size)),
        before=np.empty((longest, responses), RESPONSE),
    )
    worth = Worth(
        price=np.empty((JUMPS + 1, longest, regions)),
        gradient=np.empty((JUMPS + 1, TRANSFER + 1, max(storages, responses, fleet.links.size))),
        fingerprint=np.empty((JUMPS + 1, longest)),
        by_energy=np.empty(storages),
        by_debt=np.empty(responses),
        marginal=np.empty((regions, 2)),
    )
    priced = Priced(
        rows=np.empty(longest, np.uint64),
        t=np.empty(longest, np.uint64),
        mwh_per_mw=np.empty((regions, longest)),
        firm=np.empty(regions),
        ever_out=np.empty(episodes.out.shape[1], np.uint64),
    )
    flags = np.empty((TOP + 1, longest, responses), np.uint8)
    return Room(tape, worth, priced, np.empty(regions), flags, np.empty(flags.shape))


@kernel
def differentiate(
    fleet: Fleet,
    query: Query,
    kind: int,
    chosen: np.ndarray,
    smoothing: tuple[np.ndarray, int],
    room: Room,
    found: Slopes,
) -> None:
    """Fill in `found` for the chosen samples, with a derivative of unserved energy of this kind.

    `smoothing` has the half-widths by (chosen sample, region), and the most steps of a debt.
    """
    episodes = query.episodes
    batch = query.batch
    widths_mw, debt_steps = smoothing
    tape, worth, priced, less_mw, flags, amounts = room
    values, tied, marginal = found
    regions = fleet.regions.size

    has_transfer = False
    for term in batch.terms:
        has_transfer |= term.kind == TRANSFER
    through_storage = kind != SHORTAGE
    most_paths = 1 if kind == ONE_SIDED else len(PATHS)
    price = worth.price
    gradient = worth.gradient
    for i in range(chosen.size):
        first = episodes.first[chosen[i]]
        last = episodes.first[chosen[i] + 1]
        rows = last - first
        paths = trace(fleet, query, (first, last), (through_storage, most_paths), tape, worth)
        for k in range(rows):  # The tiers are read now, as pricing the edges writes over the tape.
            for r in range(regions):
                marginal.tier[first + k, r] = tape.regions[k, r].tier
        has_jumps = False
        for width_mw in widths_mw[i]:
            has_jumps |= width_mw != 0.0 and kind >= EXACT
        if has_jumps:
            edges = Edges(widths_mw[i], less_mw, flags, amounts, debt_steps)
            price_edges(fleet, query, (first, last), tape, edges, worth)

        # More transfer moves two margins apart, which can meet several kinks at once. A neighbour
        # with exactly nothing to spare is such a kink, which no nudge of its margin shows.
        if PATHWISE <= kind <= EXACT:
            may_have_kinks = paths > 2 or fleet.neighbours > 0
            tied[i] = (has_transfer and may_have_kinks) or is_tied(fleet, worth, rows, paths)
        pathwise = 0.0 if tied[i] else 1.0
        if has_jumps or tied[i] or paths == 1:
            _with_jumps(gradient, pathwise, has_jumps, paths)
        for k in range(rows):
            for r in range(regions):
                jump = price[JUMPS, k, r] if has_jumps else 0.0
                marginal.price[first + k, r] = price[0, k, r] + jump
                price[0, k, r] = price[0, k, r] * pathwise + jump
        count = _find_priced(episodes, first, last, price[0], fleet.step_h, priced)
        _derivatives(batch, query.shapes, episodes.out, priced, count, gradient, values[i])
