"""Reliability targets as users write them: one criterion or several, like "lold=0.1,neue=20"."""

import math
from collections.abc import Callable
from typing import NamedTuple

from capacc.errors import InputError, choose
from capacc.messages import INPUT
from capacc.stats.metrics import ACCREDITED, check_metric
from capacc.system import System, calendar

CHANCE = "shortfall_probability"
TARGETS = (*ACCREDITED, "neue", CHANCE)

ABOUT_A_YEAR = 0.05
"""A study period within this share of a year, such as 52 weeks, is taken for one."""


class Target(NamedTuple):
    """The most that a metric may be."""

    metric: str
    value: float

    @staticmethod
    def parse(text: str, known: Callable[[str], str] = check_metric) -> "Target":
        """Read one criterion. `known` checks and spells its metric.

        >>> Target.parse("LOLD = 0.1")
        Target(metric='lold', value=0.1)
        """
        metric, _, number = str(text).partition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not 0 < value < math.inf:
            raise InputError(f"The target {text!r} will not do. Give one above 0, like lold=0.1.")
        return Target(known(metric), value)

    def __str__(self) -> str:
        return f"{self.metric}={self.value:g}"

    def check_period(self, system: System) -> None:
        """Warn if the study period is not a year, which is what targets are customarily for."""
        years = calendar.years(system)
        if self.metric == "neue" or abs(years - 1) <= ABOUT_A_YEAR:  # A share suits any period.
            return
        length = f"{years:.3g} years" if years > 1 else f"{years * 365.25:.3g} days"
        INPUT.warn(
            f"The target {self} is for each study period, which is {length} here, not a year. "
            f"The same rate a year would be {self.metric}={self.value * years:.3g}."
        )


CUSTOMARY = Target("lold", 0.1)
"""One day in ten years. Unlike a target that is given, it is for a year."""


def _metric(word: str) -> str:
    word = word.strip().lower()
    return check_metric(word) if word == "lole" else choose("metric", word, TARGETS)


def _criterion(text: str) -> Target:
    found = Target.parse(text, _metric)
    if found.metric == CHANCE and found.value >= 1:
        raise InputError(f"The target {text!r} will not do. Give a chance below 1, like 0.05.")
    return found


def criteria(text: str) -> list[Target]:
    """Read the criteria of a standard, all of which are to be met.

    >>> [str(each) for each in criteria("LOLD = 0.1, neue=20")]
    ['lold=0.1', 'neue=20']
    """
    pieces = str(text).split(",")
    if not all("=" in piece for piece in pieces):  # The comma is then in a number, like 1,000.
        pieces = [str(text)]
    found = [_criterion(piece) for piece in pieces]
    if len({each.metric for each in found}) < len(found):
        raise InputError(f"The target {text!r} names a metric twice. Keep one.")
    return found


def spelled(text: str) -> str:
    """Return a standard in its one spelling."""
    return ",".join(map(str, criteria(text)))


def of_whole_periods(text: str | None) -> str | None:
    """Return what a standard asks that only whole periods can tell, if it asks any such thing.

    Short days come in clusters, so the chance of a short period does not follow from the chances
    of its days, which only give LOLD as a limit to it.
    """
    is_chance = text is not None and any(each.metric == CHANCE for each in criteria(text))
    return "The chance of a short period" if is_chance else None
