"""From shadow prices to the derivative of each sample's unserved energy along perturbations.

This is infinitesimal perturbation analysis (IPA): the mean of dEUE/dθ = Σ price(t) dMW(t)/dθ, plus
the same for each storage's limits, is the derivative of the mean.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.jit import helper, inline, int64, kernel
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
)
from capacc.engine.kernels.prices import JUMPS, Worth, is_tied, trace
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tape import PATHS, REGION_TAPE, RESPONSE_TAPE, STORAGE_TAPE, Tape

SHORTAGE, PATHWISE, EXACT, BIAS, ONE_SIDED = range(5)
"""The kinds of derivative.

The first counts only the steps of shortfall, and the second also what storage carries to them. The
third adds the jumps. The fourth is how far their part would move if the kernel were half as wide.
The last is the third on one path, which is quicker, and takes either side of a kink.
"""


@inline
def _derivative(term: Any, gradient: np.ndarray) -> float:
    """The derivative along a term that is not an injection."""
    upper, lower = gradient[0, term.kind, term.index], gradient[1, term.kind, term.index]
    if term.kind == STORAGE_DURATION:
        return term.amount * (upper if term.amount > 0.0 else lower)
    return term.amount * (upper + lower) / 2  # The two nudges cancel.


@helper
def _with_jumps(gradient: np.ndarray, pathwise: float, has_jumps: bool) -> None:
    """Scale the gradients of both sides by `pathwise`, and add that of the jumps."""
    for kind in range(gradient.shape[1]):
        for i in range(gradient.shape[2]):
            jump = gradient[JUMPS, kind, i] if has_jumps else 0.0
            for side in range(2):
                gradient[side, kind, i] = gradient[side, kind, i] * pathwise + jump


class Marginal(NamedTuple):
    """By (row, region): the shadow price, and the tier of dispatch that sets it."""

    price: np.ndarray
    tier: np.ndarray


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
            priced.mwh_per_mw[r, count] = prices[row - first, r] * step_h
            priced.firm[r] += prices[row - first, r] * step_h
            any_price |= prices[row - first, r] != 0.0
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


@kernel
def differentiate(
    fleet: Fleet,
    query: Query,
    kind: int,
    chosen: np.ndarray,
    smoothing: tuple[np.ndarray, int],
    marginal: Marginal,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each chosen sample's unserved energy along each perturbation.

    Also says which samples are tied, whose values are then the part of the jumps alone. It fills
    the chosen samples' rows of `marginal`. `smoothing` has the widths by (chosen sample, region),
    and the most steps that a debt lasts.
    """
    (_, shapes, episodes, batch, _), (prices, tiers) = query, marginal
    longest, regions, storages = 0, fleet.regions.size, fleet.storages.size
    responses, through_storage = fleet.responses.size, kind != SHORTAGE
    for active in chosen:
        longest = max(longest, episodes.first[active + 1] - episodes.first[active])
    tape = Tape(
        np.empty((longest, storages), STORAGE_TAPE),
        np.empty((longest, regions), REGION_TAPE),
        np.empty((longest, responses), RESPONSE_TAPE),
        np.empty((longest, fleet.links.size)),
        np.empty((longest, responses), RESPONSE),
    )
    (widths_mw, debt_steps), less_mw = smoothing, np.empty(regions)
    flags = np.empty((TOP + 1, longest, responses), np.uint8)
    worth = Worth(
        np.empty((JUMPS + 1, longest, regions)),
        np.empty((JUMPS + 1, TRANSFER + 1, max(storages, responses, fleet.links.size))),
        np.empty((JUMPS + 1, longest)),
        np.empty(storages),
        np.empty(responses),
        np.empty((regions, 2)),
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
        rows, price, gradient = last - first, worth.price, worth.gradient
        asked = through_storage, int64(1 if kind >= BIAS else len(PATHS))
        paths = trace(fleet, query, (first, last), asked, tape, worth)
        for k in range(rows):
            for r in range(regions):
                tiers[first + k, r] = tape.regions[k, r].tier
        has_jumps = kind >= EXACT and widths_mw[i].any()
        if has_jumps:
            edges = Edges(widths_mw[i], less_mw, flags, debt_steps, kind == BIAS)
            price_edges(fleet, query, (first, last), tape, edges, worth)
        # More transfer moves two margins apart, which can meet several kinks at once.
        tied[i] = kind in (PATHWISE, EXACT) and (
            (has_transfer and paths > 2) or is_tied(fleet, worth, rows, paths)
        )
        pathwise = 0.0 if tied[i] or kind == BIAS else 1.0
        if kind >= BIAS:
            gradient[1] = gradient[0]  # That path was not run.
        if has_jumps or not pathwise:
            _with_jumps(gradient, pathwise, has_jumps)
        for k in range(rows):
            for r in range(regions):
                jump = price[JUMPS, k, r] if has_jumps else 0.0
                prices[first + k, r] = price[0, k, r] + jump
                price[0, k, r] = price[0, k, r] * pathwise + jump
        count = _find_priced(episodes, first, last, price[0], fleet.step_h, priced)
        _derivatives(batch, shapes, episodes.out, priced, count, gradient, values[i])
    return values, tied
