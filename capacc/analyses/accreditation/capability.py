"""The *capability* of a fleet: the firm load that it carries beyond the baseline's, at its risk.

Every credit of a large change is a difference of capabilities. Along the way from one fleet to
another, capability grows at the rate of the marginal factor.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from capacc.analyses.accreditation import weather
from capacc.analyses.accreditation.directions import single
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.accreditation.roots import (
    STRIDE,
    Equation,
    aimed_at_roots,
    flat_stretches,
    from_afar,
    solve,
)
from capacc.engine.perturbation import NOTHING, Perturbation, extent_mw
from capacc.samples.estimator import Contrast, change, scaled
from capacc.samples.sample_set import SampleSet
from capacc.stats.noise import Noise
from capacc.stats.solvers import Search

Fleet = Mapping[str, float]
"""Each resource's MW less the baseline's."""

NO_CREDIT = Credit(math.nan, Noise(math.nan), 0, ())


def plus(fleet: Fleet, members: Fleet, times: float = 1.0) -> Fleet:
    return {**fleet, **{name: fleet.get(name, 0) + mw * times for name, mw in members.items()}}


def aimed(method: Method, moves: Sequence[Perturbation], baseline: SampleSet) -> Method:
    """For changes that are larger than a shortfall is deep, and so may move the risk elsewhere.

    Windows are aimed at the systems whose risk the method compares. A forward difference needs
    none of that, as what an addition saves is a part of the baseline's risk.
    """
    estimator, firm = method.estimator, method.firm
    if not estimator.evaluator.is_aimed:
        return method
    ends = {move: extent_mw(estimator.model, move) for move in moves}
    sizes = {move: high - low for move, (low, high) in ends.items()}
    least_mw = baseline.depth_mw / (
        4 if method.name == "mri" else 1
    )  # The others restore the risk.
    large = sorted((move for move in sizes if sizes[move] > least_mw), key=sizes.__getitem__)
    if not large or (method.name == "mri" and not method.central):
        return method
    if method.name == "mri":
        points = [NOTHING, *(move * -1 for move in large), firm * -method.step_mw]
        evaluator = estimator.evaluator.aimed_at(points)
        return replace(method, estimator=replace(estimator, evaluator=evaluator))
    equations = [
        Equation(partial(method.balance, move), _search(method, *ends[move])) for move in large
    ]
    return replace(method, estimator=aimed_at_roots(estimator, equations)[0])


def _search(method: Method, low: float, high: float) -> Search:
    """For the worth of a change that takes -low MW away, and adds high."""
    most, smooth = 2 * method.estimator.model.size_mw + high - low, method.estimator.is_smooth
    return Search(
        low, high, method.tolerance, (low + high) / 2, limits=(-most, most), smooth=smooth
    )


class Capabilities:
    """Of fleets that lie among those that it is made for. Each is found once, in MW."""

    def __init__(self, method: Method, baseline: SampleSet, fleets: Iterable[Fleet]) -> None:
        self.model, self._per_mw = method.estimator.model, dict[str, Perturbation]()
        method = replace(method, name="elcc", central=False)
        self.method = aimed(method, list(map(self._moved, fleets)), baseline)
        risk = self.method.estimator.estimate("risk", [[(1.0, NOTHING)]])
        self._level, self._left_out = float(risk.mean[0]), risk.left_out[:, 0]
        # This stops if no amount of firm capacity has any effect.
        replace(self.method, name="mri", step_mw=self.model.size_mw).credits([])
        # A count is uneven over a short distance, so its slope is measured over a longer one.
        self._width_mw = baseline.depth_mw / 10 if not self.method.estimator.is_smooth else 0.0
        self._known: dict[Perturbation, Credit] = {}

    def _moved(self, fleet: Fleet) -> Perturbation:
        for name in fleet.keys() - self._per_mw.keys():
            self._per_mw[name] = single(self.model, name).per_mw
        return Perturbation.total(self._per_mw[name] * mw for name, mw in sorted(fleet.items()))

    def _loaded(self, moved: Perturbation, carried_mw: float, more_mw: float) -> Perturbation:
        return moved - self.method.firm * (carried_mw + more_mw)

    def _equation(self, fleet: Fleet) -> Equation:
        method, moved = self.method, self._moved(fleet)
        low, high = (math.fsum(bound(mw, 0) for mw in fleet.values()) for bound in (min, max))
        search = _search(method, low, high if high > low else self.model.size_mw * STRIDE)
        search = search if moved != NOTHING else replace(search, start=0.0)
        return Equation(partial(method.balance, moved), search, level=self._level)

    def of(self, fleets: Sequence[Fleet]) -> list[Credit]:
        """The MW are in `factor`. The baseline's are 0, but a count may be flat around that."""
        estimator, moves = self.method.estimator, list(map(self._moved, fleets))
        wanted = {
            moved: self._equation(fleet)
            for moved, fleet in zip(moves, fleets, strict=True)
            if moved not in self._known and (moved != NOTHING or not estimator.is_smooth)
        }
        equations = [*wanted.values()]
        solutions = solve(
            estimator, "elcc", from_afar(estimator, "elcc", equations), self.method.solver
        )
        stretches = flat_stretches(estimator, "elcc", equations, solutions)
        found = {m: Credit.of(*each) for m, each in zip(wanted, stretches, strict=True)}
        solved = {m: c for m, c in found.items() if m != NOTHING and not math.isnan(c.factor)}
        strains = [partial(self._loaded, moved, c.factor) for moved, c in solved.items()]
        shifts = weather.root_shifts(estimator, strains, self._left_out)
        for (moved, credit), each in zip(solved.items(), shifts, strict=True):
            found[moved] = replace(credit, noise=credit.noise._replace(shifts=each))
        self._known |= found
        flat_mw = self._known.get(NOTHING, NO_CREDIT).flat_mw
        still = Noise(0.0, shifts=np.zeros(self._left_out.size))
        self._known[NOTHING] = Credit(0.0, still, 0, (), flat_mw=flat_mw)
        return [self._known[moved] for moved in moves]

    def _saving(self, at: Perturbation, way: Perturbation) -> Contrast:
        if self._width_mw:
            return change(at, at + way * self._width_mw)
        return self.method.estimator.saving(at, way)

    def _slopes_at(
        self, points: Sequence[Perturbation], ways: Sequence[Perturbation]
    ) -> list[list[Credit]]:
        steps = self.method.firm, *ways
        savings = [self._saving(at, way) for at in points for way in steps]
        moments, found = self.method.estimator.estimate("slopes", savings), []
        saved, left_out = moments.mean.tolist(), moments.left_out.T
        for firm in range(0, len(savings), len(steps)):
            found.append(row := [NO_CREDIT] * len(ways))
            for i in range(firm + 1, firm + len(steps)) if saved[firm] > 0 else ():
                factor = saved[i] / saved[firm]
                error = scaled([*savings[i], *scaled(savings[firm], -factor)], 1 / saved[firm])
                with np.errstate(invalid="ignore", divide="ignore"):
                    noise = Noise(0.0, shifts=left_out[i] / left_out[firm] - factor)
                row[i - firm - 1] = Credit(factor, noise, 1, error)
        return found

    def slopes(self, fleets: Sequence[Fleet], ways: Sequence[Perturbation]) -> list[list[Credit]]:
        """For each fleet, with its capability used up: the marginal factor along each way."""
        capabilities, points, further = self.of(fleets), [], []
        reaches = [weather.furthest(carried.noise.shifts) for carried in capabilities]
        for fleet, carried, (more_mw, _) in zip(fleets, capabilities, reaches, strict=True):
            mw = 0.0 if math.isnan(carried.factor) else carried.factor
            points.append(self._loaded(self._moved(fleet), mw, 0.0))
            further.append(self._loaded(self._moved(fleet), mw, more_mw))
        here = self._slopes_at(points, ways)
        there = here if further == points else self._slopes_at(further, ways)
        return [
            [NO_CREDIT] * len(ways)
            if math.isnan(carried.factor)
            else [weather.followed(a, a, b, shares) for a, b in zip(*rows, strict=True)]
            for carried, (_, shares), *rows in zip(capabilities, reaches, here, there, strict=True)
        ]
