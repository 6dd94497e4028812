"""The size of the increment, which users give as `step`: presets, and the least that is clear."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capacc.analyses.accreditation.marginal import Method
from capacc.engine.perturbation import Perturbation
from capacc.errors import InputError

PRESETS_MW = {"pjm": 100.0, "nyiso": 100.0, "iso-ne": 0.5}
"""The increments that the paper cites for these markets. No tariff's method is claimed."""

LARGE = 0.25
"""As a share of the mean depth of a shortfall, over which risk changes by a factor of e."""

CLEAR = 3
"""An effect is lost in noise below this many of its standard errors."""

REFERENCE_CLEAR = 20
"""Every factor is divided by the reference's effect, so that must stand well clear."""

NEARLY_BEST = 0.8
"""With few samples no increment may be that clear. One with this share of the best will do."""

LADDER_SPAN = 2000
"""The increments that are tried go down to the largest over this, far below any use."""


def parse_increment(given: float | str) -> float | None:
    """Return the MW of an increment, or None if it is to be chosen.

    >>> parse_increment("PJM"), parse_increment("2.5"), parse_increment("auto")
    (100.0, 2.5, None)
    """
    word = str(given).strip().lower().replace("isone", "iso-ne")
    if word == "auto":
        return None
    try:
        mw = PRESETS_MW.get(word) or float(word)
    except ValueError:
        mw = math.nan
    if not 1e-4 <= mw <= 1e6:
        raise InputError(
            f"The step {given!r} will not do. Give MW from 0.0001 up, auto, or one of "
            f"{', '.join(PRESETS_MW)}."
        )
    return mw


def _clearances(method: Method, increments: Sequence[Perturbation]) -> np.ndarray:
    """Return the fall in risk for each increment, in its standard errors."""
    whole = replace(method, risk=method.risk.fixed, increment_mw=1.0)
    savings = whole.savings(increments, "step size")
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(savings.value > 0, savings.value / savings.plain_stderr, 0)


def ladder_mw(most_mw: float) -> list[float]:
    """Return the round increments that `auto` chooses from.

    >>> ladder_mw(187)
    [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0]
    """
    top = math.floor(math.log10(most_mw))
    sizes = [float(f"{digit}e{power}") for power in range(top - 4, top + 1) for digit in (1, 2, 5)]
    return [mw for mw in sizes if most_mw / LADDER_SPAN <= mw <= most_mw]


def smallest_clear(method: Method, ways: Sequence[Perturbation], most_mw: float) -> float:
    """Return the least increment whose effect is clear for the reference and for these ways.

    A way whose effect is hardly clear even at the largest increment is not waited for.
    """
    ladder = ladder_mw(most_mw)
    of_reference = _clearances(method, [method.firm * mw for mw in ladder])
    of_reference = np.nan_to_num(of_reference, posinf=1e9)
    enough = min(REFERENCE_CLEAR, NEARLY_BEST * of_reference.max())
    *smaller, largest = ladder[int(np.argmax(of_reference >= enough)) :]
    is_hopeful = _clearances(method, [way * largest for way in ways]) >= 2 * CLEAR
    waiting = [way for way, keep in zip(ways, is_hopeful, strict=True) if keep]
    for mw in smaller:
        if not waiting or (_clearances(method, [way * mw for way in waiting]) >= CLEAR).all():
            return mw
    return largest
