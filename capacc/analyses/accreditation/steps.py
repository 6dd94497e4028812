"""The size of the step: presets, and the smallest that clears the noise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capacc.analyses.accreditation.marginal import Method
from capacc.engine.perturbation import Perturbation
from capacc.errors import InputError

PRESETS_MW = {"pjm": 100.0, "nyiso": 100.0, "iso-ne": 0.5}
"""The steps that the paper cites for these markets. No tariff's method is claimed."""

LARGE = 0.25
"""As a share of the mean depth of a shortfall. Over that depth, risk changes by a factor of e."""

CLEAR = 3
"""An effect is lost in noise below this many of its standard errors."""

REFERENCE_CLEAR = 20
"""Every factor is divided by the reference's effect, so that must stand well clear."""


def parse_step(step: float | str) -> float | None:
    """MW, or None for auto.

    >>> parse_step("PJM"), parse_step("2.5"), parse_step("auto")
    (100.0, 2.5, None)
    """
    word = str(step).strip().lower().replace("isone", "iso-ne")
    if word == "auto":
        return None
    try:
        step_mw = PRESETS_MW.get(word) or float(word)
    except ValueError:
        step_mw = math.nan
    if not 1e-4 <= step_mw <= 1e6:
        raise InputError(
            f"The step {step!r} will not do. Give MW from 0.0001 up, auto, or one of "
            f"{', '.join(PRESETS_MW)}."
        )
    return step_mw


def _clearance(method: Method, trials: Sequence[tuple[float, Perturbation]]) -> np.ndarray:
    savings = [replace(method, step_mw=mw).saving(direction) for mw, direction in trials]
    moments = method.measure("step size", savings)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(moments.mean > 0, moments.mean / moments.stderr, 0)


def ladder_mw(most_mw: float) -> list[float]:
    """The round steps that `auto` chooses from.

    >>> ladder_mw(187)
    [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0]
    """
    top = math.floor(math.log10(most_mw))
    steps = [float(f"{digit}e{power}") for power in range(top - 4, top + 1) for digit in (1, 2, 5)]
    return [mw for mw in steps if most_mw / 2000 <= mw <= most_mw]


def smallest_clear_step(
    method: Method, directions: Sequence[Perturbation], most_mw: float
) -> float:
    """With few samples no step may clear the bar. Then the least that nears the best is taken."""
    ladder = ladder_mw(most_mw)
    clearance = np.nan_to_num(_clearance(method, [(mw, method.firm) for mw in ladder]), posinf=1e9)
    ladder = ladder[int(np.argmax(clearance >= min(REFERENCE_CLEAR, 0.8 * clearance.max()))) :]
    hopeful = _clearance(method, [(ladder[-1], d) for d in directions]) >= 2 * CLEAR
    waiting = [d for d, keep in zip(directions, hopeful, strict=True) if keep]
    for step_mw in ladder[:-1]:
        if not waiting or (_clearance(method, [(step_mw, d) for d in waiting]) >= CLEAR).all():
            return float(step_mw)
    return float(ladder[-1])
