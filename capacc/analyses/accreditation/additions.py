"""Credits of whole units, classes or portfolios: each by itself, or shares of all together.

Last-in, the rest of the fleet is all there. First-in, the rest has no resource with a profile, no
storage and no demand response. The Delta rule and the path share out what the members are worth
together, last-in.
"""

import math
from collections.abc import Sequence

import numpy as np

from capacc.analyses.accreditation.capability import Capabilities, Fleet, plus
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.errors import InputError
from capacc.messages import METHOD
from capacc.samples.sample_set import SampleSet
from capacc.stats.noise import NO_SHIFTS
from capacc.system import Unit

Terms = list[tuple[float, Credit]]
"""A weighted sum of credits, which comes to MW."""

MOST_LEVERAGE = 3
"""Of the Delta rule's weights, as the sum of their sizes. It is 1 where all have one sign."""

PATH_INTERVALS = (8, 16, 32)
PATH_ACCURACY = 0.002  # In each factor.


def _without(rows: Sequence[Direction], fleet: Fleet) -> Fleet:
    """What is new is not there to begin with."""
    return {**fleet, **{n: -mw for r in rows if not r.is_new for n, mw in r.members.items()}}


def _each_alone(
    method: Method, baseline: SampleSet, rows: Sequence[Direction], first_in: bool
) -> tuple[Method, list[Terms]]:
    model = method.estimator.model
    rest = {
        name: -model.system.nameplate_mw(part)
        for name, part in model.system.resources.items()
        if first_in and name not in model.candidates
        if not isinstance(part, Unit) or part.profile
    }
    befores = [_without([row], rest) for row in rows]
    fleets = [f for row, b in zip(rows, befores, strict=True) for f in (b, plus(b, row.members))]
    capabilities = Capabilities(method, baseline, fleets)
    found = capabilities.of(fleets)
    return capabilities.method, [
        [(-1, before), (1, after)] for before, after in zip(found[::2], found[1::2], strict=True)
    ]


def _ends(rows: Sequence[Direction]) -> tuple[Fleet, Fleet]:
    """With none of the members, and with all."""
    everyone = none = _without(rows, {})
    for row in rows:
        everyone = plus(everyone, row.members)
    return none, everyone


def _by_delta(
    method: Method, baseline: SampleSet, rows: Sequence[Direction]
) -> tuple[Method, list[Terms]]:
    """Each gets its last-in credit L, and a share of what those leave of the whole.

    The shares go by L less the first-in credit F. The rule scales with the capabilities, so its
    derivatives by them are weights that give both the credit and its error.
    """
    (none, everyone), count = _ends(rows), len(rows)
    fleets = [none, everyone, *(plus(none, row.members) for row in rows)]
    fleets += [plus(everyone, row.members, -1) for row in rows]
    capabilities = Capabilities(method, baseline, fleets)
    found, pick = capabilities.of(fleets), np.eye(len(fleets))
    first, last = pick[2 : 2 + count] - pick[0], pick[1] - pick[2 + count :]
    left, gaps = pick[1] - pick[0] - last.sum(axis=0), last - first
    mw = np.array([credit.factor for credit in found])
    left_mw, gaps_mw, dust_mw = left @ mw, gaps @ mw, method.tolerance * count
    if count < 3 or abs(left_mw) <= dust_mw or math.isnan(left_mw):  # Two always share equally.
        weights = last + left / count
    elif abs(gaps_mw.sum()) <= 1e-6 * dust_mw:
        raise InputError(
            "The Delta rule has no answer here: the members' last-in and first-in credits differ "
            "by nothing in all. Use --addition path."
        )
    else:
        shares = gaps_mw[:, None] / gaps_mw.sum()
        drift = (gaps - shares * gaps.sum(axis=0)) * left_mw / gaps_mw.sum()
        weights = last + shares * left + drift
        is_material = np.abs(shares * left_mw).max() > 0.01 * abs(mw[1] - mw[0])
        if np.abs(shares).sum() > MOST_LEVERAGE and is_material:
            METHOD.warn(
                "The Delta rule gives no stable answer here: some members gain from the others "
                "about as much as the rest lose, so it divides by almost nothing. The credits add "
                "up, but may be far from fair. Use --addition path."
            )
    return capabilities.method, [
        [(w, credit) for w, credit in zip(row.tolist(), found, strict=True) if w] for row in weights
    ]


def _simpson(intervals: int) -> np.ndarray:
    return np.r_[1, np.tile([4, 2], intervals // 2)[:-1], 1] / (3 * intervals)


def _by_path(
    method: Method, baseline: SampleSet, rows: Sequence[Direction]
) -> tuple[Method, list[Terms]]:
    """Each member's marginal factor, integrated while all grow together and risk is held.

    What the integrals miss of the whole is shared by their sizes, and counts in each one's error,
    as does how far they moved when the points were last doubled.
    """
    (none, everyone), sizes = _ends(rows), np.array([row.nameplate_mw for row in rows])
    growth = plus(everyone, none, -1)
    capabilities = Capabilities(method, baseline, [plus(none, growth, t / 4) for t in range(5)])
    whole = list(zip((-1.0, 1.0), capabilities.of([none, everyone]), strict=True))
    known: dict[float, list[Credit]] = {}
    for intervals in PATH_INTERVALS:
        points = (np.arange(intervals + 1) / intervals).tolist()
        new = [t for t in points if t not in known]
        fleets = [everyone if t == 1 else plus(none, growth, t) for t in new]
        known |= zip(new, capabilities.slopes(fleets, [row.per_mw for row in rows]), strict=True)
        factors = np.array([[credit.factor for credit in known[t]] for t in points])
        means, weights = _simpson(intervals) @ factors, _simpson(intervals).tolist()
        missed_mw = sum(w * credit.factor for w, credit in whole) - means @ sizes
        shares = np.abs(means * sizes) + 1e-12 * sizes
        shares /= shares.sum()
        moved = means - _simpson(intervals // 2) @ factors[::2]
        doubts_mw = np.hypot((moved * sizes - shares * (moved @ sizes)) / 2, shares * missed_mw)
        if not (doubts_mw / sizes).max() > PATH_ACCURACY or len(rows) == 1:
            break
    integrals = [
        [(w * row.nameplate_mw, known[t][i]) for w, t in zip(weights, points, strict=True)]
        for i, row in enumerate(rows)
    ]
    missed = whole + [(-w, credit) for terms in integrals for w, credit in terms]
    (rest,) = capabilities.method.combine([missed])
    quadrature_errors = doubts_mw * (len(rows) > 1)
    return capabilities.method, [
        [
            *terms,
            (share, rest),
            (1.0, Credit(0.0, rest.noise._replace(numerical=numerical, shifts=NO_SHIFTS), 0, ())),
        ]
        for terms, share, numerical in zip(
            integrals, shares.tolist(), quadrature_errors.tolist(), strict=True
        )
    ]


def whole_credits(
    method: Method, baseline: SampleSet, rows: Sequence[Direction], addition: str
) -> tuple[Method, list[Credit]]:
    """The method that comes back has the samples that the credits' errors refer to."""
    if addition in ("delta", "path"):
        method, sums = (_by_delta if addition == "delta" else _by_path)(method, baseline, rows)
    else:
        method, sums = _each_alone(method, baseline, rows, addition == "first-in")
    per_mw = [
        [(w / row.nameplate_mw, credit) for w, credit in terms]
        for row, terms in zip(rows, sums, strict=True)
    ]
    return method, [
        credit.allowing_for_flats(row.nameplate_mw)
        for row, credit in zip(rows, method.combine(per_mw), strict=True)
    ]
