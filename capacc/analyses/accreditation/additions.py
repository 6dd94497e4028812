"""Credits of whole units, classes or portfolios: each by itself, or as shares of all together.

Last-in, the rest of the system is all there. First-in, the rest has no resource with a profile, no
storage and no demand response. The Delta rule and the path share out what the members are worth
together, last-in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.analyses.accreditation.capability import Capabilities, Mix, plus
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.errors import InputError
from capacc.messages import METHOD
from capacc.stats.estimate import Estimate
from capacc.system import Unit
from capacc.system.description import home_resources

MOST_LEVERAGE = 3
"""The sizes of the Delta rule's shares add up to 1 if all have one sign. More are unstable."""

MATERIAL_SHARE = 0.01
"""An unstable share is worth a warning if it comes to this much of the whole."""

PATH_INTERVALS = (8, 16, 32)
"""Each count of intervals reuses the points of the one before. Past the last, noise dominates."""

PATH_ACCURACY = 0.002
"""The integral of each factor is refined until it is this close, like a usual sampling error."""


class _Worth(NamedTuple):
    """The MW that each row is credited with, and the capabilities that each rests on."""

    method: Method
    mw: Estimate
    sources: Sequence[Sequence[Credit]]


def _stacked(credits: Sequence[Credit]) -> Estimate:
    return Estimate.stack([credit.factor for credit in credits])


def _without(rows: Sequence[Direction], mix: Mix) -> Mix:
    """Take some rows out of a mix. One that is new is not there to begin with."""
    existing = [row for row in rows if not row.is_new]
    return {**mix, **{name: -mw for row in existing for name, mw in row.members.items()}}


def _each_alone(method: Method, rows: Sequence[Direction], is_first_in: bool) -> _Worth:
    model = method.risk.model
    rest = {}
    for name, part in home_resources(model.system).items():
        is_plain = isinstance(part, Unit) and not part.profile
        if is_first_in and not is_plain and name not in model.candidates:
            rest[name] = -model.system.nameplate_mw(part)
    mixes: list[Mix] = []
    for row in rows:
        before = _without([row], rest)
        mixes += [before, plus(before, row.members)]
    capabilities = Capabilities(method, mixes)
    found = capabilities.of(mixes)
    befores = found[::2]
    afters = found[1::2]
    sources = list(zip(befores, afters, strict=True))
    return _Worth(capabilities.method, _stacked(afters) - _stacked(befores), sources)


def _ends(rows: Sequence[Direction]) -> tuple[Mix, Mix]:
    """Return the mix with none of the members, and that with all."""
    none = _without(rows, {})
    everyone = none
    for row in rows:
        everyone = plus(everyone, row.members)
    return none, everyone


def _by_delta(method: Method, rows: Sequence[Direction]) -> _Worth:
    """Give each member its last-in credit, and a share of what those leave of the whole.

    The shares go by how far each last-in credit is above the first-in one.
    """
    none, everyone = _ends(rows)
    alone = [plus(none, row.members) for row in rows]
    all_but_one = [plus(everyone, row.members, -1) for row in rows]
    mixes = [none, everyone, *alone, *all_but_one]
    capabilities = Capabilities(method, mixes)
    found = capabilities.of(mixes)
    carried = _stacked(found)
    count = len(rows)
    whole = carried[1] - carried[0]
    first_in = carried[2 : 2 + count] - carried[0]
    last_in = carried[1] - carried[2 + count :]
    left = whole - last_in.sum()
    gaps = last_in - first_in

    dust_mw = method.tolerance * count
    if count < 3 or not abs(left.value) > dust_mw:  # Two members always share equally.
        return _Worth(capabilities.method, last_in + left / count, [found] * count)
    if abs(gaps.value.sum()) <= 1e-6 * dust_mw:
        raise InputError(
            "The Delta rule has no answer here: the members' last-in and first-in credits differ "
            "by nothing in all. Use --addition path."
        )
    shares = gaps / gaps.sum()
    is_material = np.abs(shares.value * left.value).max() > MATERIAL_SHARE * abs(whole.value)
    if np.abs(shares.value).sum() > MOST_LEVERAGE and is_material:
        METHOD.warn(
            "The Delta rule gives no stable answer here: some members gain from the others "
            "about as much as the rest lose, so it divides by almost nothing. The credits add "
            "up, but may be far from fair. Use --addition path."
        )
    return _Worth(capabilities.method, last_in + shares * left, [found] * count)


def _simpson(intervals: int) -> np.ndarray:
    """Return the weights of Simpson's rule over the range from 0 to 1."""
    return np.r_[1, np.tile([4, 2], intervals // 2)[:-1], 1] / (3 * intervals)


def _by_path(method: Method, rows: Sequence[Direction]) -> _Worth:
    """Integrate each member's marginal factor while all grow together and the risk is held.

    What the integrals miss of the whole is shared by their sizes. It counts in each one's error,
    as does how far they moved when the points were last doubled.
    """
    none, everyone = _ends(rows)
    growth = plus(everyone, none, -1)
    sizes_mw = np.array([row.nameplate_mw for row in rows])
    capabilities = Capabilities(method, [plus(none, growth, part / 4) for part in range(5)])
    ends = capabilities.of([none, everyone])
    whole = ends[1].factor - ends[0].factor
    known: dict[float, Estimate] = {}
    for intervals in PATH_INTERVALS:
        points = (np.arange(intervals + 1) / intervals).tolist()
        new = [point for point in points if point not in known]
        mixes = [everyone if point == 1 else plus(none, growth, point) for point in new]
        known |= zip(new, capabilities.marginal_factors(mixes, rows), strict=True)
        factors = Estimate.stack([known[point] for point in points])
        integrals = (factors * _simpson(intervals)[:, None]).sum() * sizes_mw
        missed = whole - integrals.sum()
        shares = np.abs(integrals.value) + 1e-12 * sizes_mw
        shares /= shares.sum()
        moved_mw = integrals.value - _simpson(intervals // 2) @ factors.value[::2] * sizes_mw
        doubts_mw = np.hypot((moved_mw - shares * moved_mw.sum()) / 2, shares * missed.value)
        if len(rows) == 1:  # A member that is alone gets the whole, whatever its integral.
            return _Worth(capabilities.method, whole.reshape(1), [ends])
        if not (doubts_mw / sizes_mw).max() > PATH_ACCURACY:
            break
    along = Credit(whole, len(known))  # Each point counts as an evaluation.
    worth = (integrals + shares * missed).with_error(doubts_mw)
    return _Worth(capabilities.method, worth, [[*ends, along]] * len(rows))


def whole_credits(
    method: Method, rows: Sequence[Direction], addition: str
) -> tuple[Method, list[Credit]]:
    """Return the method with the samples that were used, and the credit of each whole row."""
    if addition == "delta":
        worth = _by_delta(method, rows)
    elif addition == "path":
        worth = _by_path(method, rows)
    else:
        worth = _each_alone(method, rows, addition == "first-in")
    credits = []
    for row, mw, sources in zip(rows, worth.mw, worth.sources, strict=True):
        evaluations = sum(source.evaluations for source in sources)
        flat_mw = max(source.flat_mw for source in sources)
        credit = Credit(mw / row.nameplate_mw, evaluations, flat_mw=flat_mw)
        credits.append(credit.allowing_for_flats(row.nameplate_mw))
    return worth.method, credits
