"""How a root, and what is measured at it, moves as each weather year is left out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.analyses.accreditation.marginal import Credit
from capacc.analyses.accreditation.roots import STRIDE
from capacc.engine.perturbation import Perturbation
from capacc.samples.estimator import Estimator
from capacc.stats.noise import NO_SHIFTS

MOST_ROUNDS = 4
FIRST_STRIDES = 3
SHORTFALLS = 2500

Strain = Callable[[float], Perturbation]
"""The system at some MW past a root. Risk rises with them."""


class AtRoots(NamedTuple):
    left_out: np.ndarray  # (root, year): the risk without it
    short_samples: int


def _crossing(mw: np.ndarray, excess: np.ndarray) -> float:
    """Where a rising function is 0: between its points, or beyond them along their chord."""
    mw, excess = mw[np.isfinite(excess)], excess[np.isfinite(excess)]
    if mw.size < 2 or excess[-1] <= excess[0]:
        return np.nan
    beyond = min(-excess[0], 0) + max(-excess[-1], 0)
    within_mw = np.interp(0, np.maximum.accumulate(excess), mw)
    return float(within_mw + beyond * (mw[-1] - mw[0]) / (excess[-1] - excess[0]))


def _corrected(risk: np.ndarray, at_root: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """A risk from a part of the samples, given theirs at the root and that of the `whole` there.

    It shares the root's error only as far as it is made of the same shortfalls.
    """
    shared = np.minimum(at_root / risk, 1)
    return np.where(at_root * risk > 0, risk * (whole / at_root) ** shared, risk)


def root_shifts(
    estimator: Estimator,
    strains: Sequence[Strain],
    levels: np.ndarray | float,
    at_roots: AtRoots | None = None,
) -> list[np.ndarray]:
    """For each root, the MW by which it moves. `levels` is the risk to meet without each year.

    One year may hold most of the risk, and the root then moves too far for a slope to tell. So the
    logarithm of the risk is measured out to where the roots fall, and is interpolated.
    How it grows from the root is clear from a part of the samples.
    """
    if not (estimator.compares_years and strains):
        return [NO_SHIFTS] * len(strains)
    stride_mw = FIRST_STRIDES * STRIDE * estimator.model.size_mw
    if at_roots is None:
        moments = estimator.estimate("weather", [[(1.0, strain(0.0))] for strain in strains])
        at_roots = AtRoots(moments.left_out.T, int(moments.nonzero.min()))
    few = estimator.with_about(SHORTFALLS, at_roots.short_samples)
    risks: list[dict[float, np.ndarray]] = [{} for _ in strains]
    asked, found = [(i, mw) for i in range(len(strains)) for mw in (0.0, stride_mw)], {}
    for _ in range(MOST_ROUNDS):
        if not asked:
            break
        systems = [strains[i](mw) for i, mw in asked]
        few.hold(systems, stride_mw / estimator.model.fleet.regions.size)
        moments = few.estimate("weather", [[(1.0, system)] for system in systems])
        for (i, mw), left_out in zip(asked, moments.left_out.T, strict=True):
            risks[i][mw] = left_out
        unsettled = {i for i, _ in asked}
        asked = []
        for i in sorted(unsettled):
            at = np.array(sorted(risks[i]))
            with np.errstate(divide="ignore", invalid="ignore"):
                known = [_corrected(risks[i][mw], risks[i][0], at_roots.left_out[i]) for mw in at]
                excess = np.log(known / np.asarray(levels)).T
            found[i] = np.array([_crossing(at, each) for each in excess])
            reach_mw = 6 * (at[-1] - at[0])  # The risk may be flat, or nil, at the points so far.
            ends = np.clip(np.nan_to_num(found[i], nan=np.inf), at[0] - reach_mw, at[-1] + reach_mw)
            for mw in {ends.min(), ends.max()} if np.all(levels) else ():
                if np.abs(at - mw).min() > max(stride_mw, abs(mw) / 4):
                    asked.append((i, float(mw)))
    return [found[i] for i in range(len(strains))]


def followed(credit: Credit, here: Credit, there: Credit, shares: np.ndarray) -> Credit:
    """With the load moved too as each year is left out, by these shares of the way to `there`.

    `here` is the credit on the same samples as that.
    """
    if not (credit.noise.shifts.size and shares.size == credit.noise.shifts.size):
        return credit
    ours, theirs = (x.noise.shifts if x.noise.shifts.size else np.nan for x in (here, there))
    shifts = credit.noise.shifts + shares * (there.factor + theirs - here.factor - ours)
    return replace(credit, noise=credit.noise._replace(shifts=shifts))


def furthest(shifts: np.ndarray) -> tuple[float, np.ndarray]:
    """The size of the largest shift, and each as a share of that."""
    size = float(np.nan_to_num(np.abs(shifts)).max(initial=0))
    return size, shifts / (size or 1)
