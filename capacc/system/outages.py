"""From a part's outage figures to the transition probabilities of its Markov chain."""

import numpy as np

from capacc.system.description import Description
from capacc.system.parts import Fallible

DEFAULT_MTTR_H = 24.0
ENDLESS_H = 1e30
"""Stands for an infinite spell beside an outage rate: the part stays in the state it starts in."""


def lacks_repair_time(part: Fallible) -> bool:
    return bool(part.forced_outage_rate) and part.mttr_h is None and part.mttf_h is None


def has_endless_spells(system: Description, part: Fallible) -> bool:
    hours = [value for value in (part.mttr_h, part.mttf_h) if value is not None]
    has_rate = bool(part.forced_outage_rate) and len(hours) == 1
    return has_rate and bool(np.isinf(system._values(hours[0])).any())


def rates_per_hour(system: Description, part: Fallible) -> tuple[np.ndarray, np.ndarray]:
    """Failure and repair rates: one value each, or one a step. FOR = MTTR / (MTTF + MTTR)."""
    if part.forced_outage_rate == 0 or not (part.forced_outage_rate or part.mttf_h):
        return np.zeros(1), np.ones(1)
    if part.mttf_h is not None and part.mttr_h is not None:
        failure, repair = 1 / system._values(part.mttf_h), 1 / system._values(part.mttr_h)
    else:
        share = system._values(part.forced_outage_rate)
        odds = share / (1 - share)
        if part.mttf_h is None:
            repair = 1 / np.minimum(system._values(part.mttr_h, DEFAULT_MTTR_H), ENDLESS_H)
            failure = repair * odds
        else:
            failure = np.where(odds > 0, 1 / np.minimum(system._values(part.mttf_h), ENDLESS_H), 0)
            repair = np.divide(failure, odds, out=np.ones_like(failure), where=odds > 0)
    failure, repair = np.broadcast_arrays(failure, repair)
    return failure, repair


def transitions(system: Description, part: Fallible) -> tuple[np.ndarray, np.ndarray]:
    """The chances of failure and of repair in a step.

    A spell cannot be shorter than a step, so a faster chain is slowed. That keeps its outage rate.
    """
    failure, repair = (rate * system.step_h for rate in rates_per_hour(system, part))
    excess = np.maximum(1, np.maximum(failure, repair))
    return failure / excess, repair / excess


def stationary(failure: np.ndarray, repair: np.ndarray) -> np.ndarray:
    """The long-run chance of being out."""
    return np.divide(failure, failure + repair, out=np.zeros(failure.shape), where=failure > 0)


def outage_rate(system: Description, part: Fallible) -> float:
    """The forced outage rate, as a mean over the steps where it varies."""
    return float(stationary(*rates_per_hour(system, part)).mean())
