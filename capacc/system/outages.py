"""From a part's outage figures to the transition probabilities of its Markov chains.

A unit with partial outages has a second chain, independent of the first. It is derated while the
second is down and the first is up.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from capacc.system import calendar, weather
from capacc.system.description import Description, shared, values_of
from capacc.system.parts import Fallible, Unit

DEFAULT_MTTR_H = 24.0
"""The repair time of a part that gives none. One day is a guess, so its use gets a warning."""
ENDLESS_H = 1e30
"""Stands for an infinite spell beside an outage rate: the part stays in the state it starts in."""

Pair = tuple[np.ndarray, np.ndarray]
"""The rates or chances of failure and of repair. Each is one value, or one for each step."""


def derate_of(part: Fallible) -> float:
    """Return the share of capacity that a partial outage takes, or 0 if the part has none."""
    return (part.partial_derate or 0) if isinstance(part, Unit) and part.partial_outage_rate else 0


def has_endless_spells(system: Description, part: Fallible) -> bool:
    """Return whether a part has an outage rate beside an infinite mttr_h or mttf_h."""
    hours = [value for value in (part.mttr_h, part.mttf_h) if value is not None]
    has_rate = bool(part.forced_outage_rate) and len(hours) == 1
    return has_rate and bool(np.isinf(values_of(system, hours[0])).any())


def _repair_rate(system: Description, mttr_h: float | str | None) -> np.ndarray:
    return 1 / np.minimum(values_of(system, mttr_h, DEFAULT_MTTR_H), ENDLESS_H)


def _with_share(share: np.ndarray, repair: np.ndarray) -> Pair:
    """Return the rates of a chain that has this rate of repair, and is out for this share."""
    failure, repair = np.broadcast_arrays(repair * (share / (1 - share)), repair)
    return failure, repair


def _own_rates(system: Description, part: Fallible) -> Pair:
    """Return a part's hourly rates from its own figures, by FOR = MTTR / (MTTF + MTTR)."""
    if part.forced_outage_rate == 0 or not (part.forced_outage_rate or part.mttf_h):
        return np.zeros(1), np.ones(1)
    if part.mttf_h is None:
        share = values_of(system, part.forced_outage_rate)
        return _with_share(share, _repair_rate(system, part.mttr_h))
    if part.mttr_h is not None:
        failure = 1 / values_of(system, part.mttf_h)
        repair = 1 / values_of(system, part.mttr_h)
    else:
        share = values_of(system, part.forced_outage_rate)
        odds = share / (1 - share)
        failure = np.where(odds > 0, 1 / np.minimum(values_of(system, part.mttf_h), ENDLESS_H), 0)
        repair = np.divide(failure, odds, out=np.ones_like(failure), where=odds > 0)
    failure, repair = np.broadcast_arrays(failure, repair)
    return failure, repair


def _exposed_repair_rate(system: Description, part: Fallible) -> np.ndarray:
    """Return the hourly rate of repair of a part whose outage rate follows the temperature."""
    failure, repair = _own_rates(system, part)
    return repair if failure.any() else _repair_rate(system, part.mttr_h or None)


def rates_per_hour(system: Description, part: Fallible, partial: bool = False) -> Pair:
    """Return a part's hourly rates of failure and repair, for full outages or partial ones.

    A part whose outage rate follows the temperature keeps its own repair time.
    """
    failure, repair = _own_rates(system, part)
    exposure = weather.exposure(system, part)
    if exposure:
        repair = _exposed_repair_rate(system, part)
        failure, repair = _with_share(weather.share_out(system, *exposure), repair)
    if not partial:
        return failure, repair
    if not (isinstance(part, Unit) and derate_of(part)):
        return np.zeros(1), np.ones(1)
    while_up = values_of(system, part.partial_outage_rate) / (1 - stationary(failure, repair))
    return _with_share(np.minimum(while_up, 1 - 1e-12), _repair_rate(system, part.partial_mttr_h))


class Tracked(NamedTuple):
    """A share out that follows the temperature. Chains with the same `key` have the same share."""

    key: tuple
    share: Callable[[], np.ndarray]
    repair_per_hour: float


def tracked_share(system: Description, part: Fallible, partial: bool = False) -> Tracked | None:
    """Describe a chain by its share out, if that follows the temperature and nothing else varies.

    Return None for any other chain. With this, no rates need be worked out for each step.
    """
    exposure = weather.exposure(system, part)
    if not (exposure and weather.varies(system, *exposure)):
        return None
    full = weather.share_out(system, *exposure)
    if not partial:
        repair = _exposed_repair_rate(system, part)
        return Tracked(exposure, lambda: full, repair.item()) if repair.size == 1 else None
    if not (isinstance(part, Unit) and derate_of(part)):
        return None
    rate = part.partial_outage_rate
    repair = _repair_rate(system, part.partial_mttr_h)
    if isinstance(rate, str) or repair.size > 1:
        return None
    return Tracked(
        (*exposure, rate), lambda: np.minimum(rate / (1 - full), 1 - 1e-12), repair.item()
    )


def can_fail(system: Description, part: Fallible, partial: bool = False) -> bool:
    """Return whether a part ever has a full outage, or with `partial`, a partial one."""
    if partial and not derate_of(part):
        return False
    is_tracked = tracked_share(system, part, partial) is not None
    return is_tracked or bool(rates_per_hour(system, part, partial)[0].any())


def most_rates_per_hour(system: Description, part: Fallible) -> tuple[float, float]:
    """Return a part's greatest hourly rate of failure in any step, and its greatest of repair."""
    if tracked := tracked_share(system, part):
        most = shared(system, ("most out", tracked.key), lambda: tracked.share().max())
        return tracked.repair_per_hour * most / (1 - most), tracked.repair_per_hour
    failure, repair = rates_per_hour(system, part)
    return failure.max(), repair.max()


def typed_share(system: Description, part: Fallible, partial: bool = False) -> np.ndarray:
    """Return the share out as the user gave it, which is what each step's rates tend to."""
    if partial and not derate_of(part):
        return np.zeros(1)
    if tracked := tracked_share(system, part, partial):
        return tracked.share()
    return stationary(*rates_per_hour(system, part, partial))


def figures(system: Description, part: Fallible, partial: bool = False) -> tuple:
    """Return all that a chain depends on. Parts with equal figures have equal transitions."""
    full = (part.forced_outage_rate, part.mttr_h, part.mttf_h, weather.exposure(system, part))
    if partial and isinstance(part, Unit):
        return (*full, part.partial_outage_rate, part.partial_mttr_h)
    return full


def follows_share(system: Description, part: Fallible) -> bool:
    """Return whether a varying rate is the share out in each step, not what that tends to."""
    return system.varying_outages == "share" or weather.exposure(system, part) is not None


def _tracking(system: Description, failure: np.ndarray, repair: np.ndarray) -> Pair:
    """Return the chances that take the share out from each step's own rate to that of the next.

    The chance of repair stays as it is, so spells keep their length, unless the share falls faster
    than repairs allow, or rises faster than even certain failure would.
    """
    share = stationary(failure, repair)
    before = np.r_[share[0], share[:-1]]
    first_rows = calendar.starts(system)[:-1]
    before[first_rows] = share[first_rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        least = 1 - share / before  # The chance of repair that gives this share with no failure.
        most = (1 - share) / before  # The one that gives it if all that are up fail.
        mended = np.where(before > 0, np.clip(repair, least, most), repair)
        failed = np.clip((share - before * (1 - mended)) / (1 - before), 0, 1)
    is_steady = share == before
    return np.where(is_steady, failure, np.nan_to_num(failed)), np.where(is_steady, repair, mended)


def transitions(system: Description, part: Fallible, partial: bool = False) -> Pair:
    """Return the chances of failure and of repair in a step.

    A spell cannot be shorter than a step, so a faster chain is slowed. That keeps its outage rate.
    """
    failure, repair = (rate * system.step_h for rate in rates_per_hour(system, part, partial))
    excess = np.maximum(1, np.maximum(failure, repair))
    failure, repair = failure / excess, repair / excess
    if failure.size > 1 and follows_share(system, part):
        return _tracking(system, failure, repair)
    return failure, repair


def stationary(failure: np.ndarray, repair: np.ndarray) -> np.ndarray:
    """Return the long-run chance of being out."""
    return np.divide(failure, failure + repair, out=np.zeros(failure.shape), where=failure > 0)


def chance_down(system: Description, part: Fallible, partial: bool = False) -> np.ndarray:
    """Return the chance that a chain is down: one figure, or one for each step if rates vary."""
    if follows_share(system, part):
        return typed_share(system, part, partial)
    failure, repair = transitions(system, part, partial)
    shares = stationary(failure, repair)
    if shares.size == 1:
        return shares

    def advance(down: float, chances: tuple[float, float]) -> float:
        fails, is_repaired = chances
        return down * (1 - is_repaired) + (1 - down) * fails

    for first, end in pairwise(calendar.starts(system)):
        later = slice(first + 1, end)
        chances = zip(failure[later].tolist(), repair[later].tolist(), strict=True)
        shares[first:end] = list(accumulate(chances, advance, initial=shares[first]))
    return shares


def outage_rate(system: Description, part: Fallible) -> float:
    """Return the equivalent forced outage rate, as a mean over the steps if it varies."""
    full = typed_share(system, part)
    partial = typed_share(system, part, partial=True)
    if not derate_of(part):
        return float(full.mean())
    return float((full + (1 - full) * partial * derate_of(part)).mean())
