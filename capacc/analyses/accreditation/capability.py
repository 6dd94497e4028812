"""The *capability* of a mix: the firm load that it carries beyond the baseline's, at the same risk.

Every credit of a large change is a difference of capabilities. Along the way from one mix to
another, capability grows at the rate of the marginal factor.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from capacc.analyses.accreditation.directions import Direction, single
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.engine.perturbation import NOTHING, Perturbation, extent_mw
from capacc.risk.equations import Equation, near_roots, stride_mw
from capacc.risk.risk import REFERENCE, Risk
from capacc.risk.solving import solve
from capacc.samples.drift import reach
from capacc.stats.estimate import Estimate, where
from capacc.stats.roots import Search

Mix = Mapping[str, float]
"""Each resource's MW less the baseline's."""

CENTRAL_DEPTHS = 0.25
"""Taking away this share of a shortfall's depth may move the risk. A root restores the risk, so
there it takes a whole depth."""


def plus(mix: Mix, members: Mix, times: float = 1.0) -> Mix:
    """Return a mix with some members added, each this many times."""
    return {**mix, **{name: mix.get(name, 0) + mw * times for name, mw in members.items()}}


def _search(method: Method, low_mw: float, high_mw: float) -> Search:
    """Return the search for the worth of a change that takes -low MW away and adds high MW."""
    most_mw = 2 * method.risk.model.size_mw + high_mw - low_mw
    middle_mw = (low_mw + high_mw) / 2
    limits = -most_mw, most_mw
    return Search(
        low_mw, high_mw, method.tolerance, middle_mw, limits=limits, smooth=method.risk.is_smooth
    )


def near_changes(method: Method, changes: Sequence[Perturbation]) -> Method:
    """Bring the samples near the systems that a method compares, for any large changes.

    A change is large beside the depth of a shortfall, and may then move the risk elsewhere. A
    forward difference needs no new samples, as what an addition saves is part of the present risk.
    """
    risk = method.risk
    extents = {change: extent_mw(risk.model, change) for change in changes}
    sizes_mw = {change: high - low for change, (low, high) in extents.items()}
    least_mw = risk.samples.depth_mw * (CENTRAL_DEPTHS if method.name == "mri" else 1)
    large = sorted((x for x in sizes_mw if sizes_mw[x] > least_mw), key=sizes_mw.__getitem__)
    if not large or (method.name == "mri" and not method.is_central):
        return method
    if method.name == "mri":
        points = [NOTHING, *(change * -1 for change in large), method.firm * -method.increment_mw]
        return replace(method, risk=risk.near(points))
    equations = [method.equation(change, _search(method, *extents[change])) for change in large]
    return replace(method, risk=near_roots(risk, equations)[0])


class Capabilities:
    """Finds the capabilities of mixes like those that it is made for, and each only once."""

    def __init__(self, method: Method, mixes: Iterable[Mix]) -> None:
        self._model = method.risk.model
        self._per_mw: dict[str, Perturbation] = {}
        self._known: dict[Perturbation, Credit] = {}
        elcc = replace(method, name="elcc", is_central=False)
        self.method = near_changes(elcc, [self._change(mix) for mix in mixes])
        # This raises an error if no amount of firm capacity has any effect.
        plenty = replace(self.method, risk=self.method.risk.fixed, increment_mw=self._model.size_mw)
        saving = plenty.savings([method.firm], "risk")[0]
        plenty.clearance(saving)
        self._zero = Estimate.exact(0.0, saving.year_count)

    def _change(self, mix: Mix) -> Perturbation:
        for name in mix.keys() - self._per_mw.keys():
            self._per_mw[name] = single(self._model, name).per_mw
        return Perturbation.total(self._per_mw[name] * mw for name, mw in sorted(mix.items()))

    def _equation(self, mix: Mix) -> Equation:
        change = self._change(mix)
        taken_mw = math.fsum(min(mw, 0) for mw in mix.values())
        added_mw = math.fsum(max(mw, 0) for mw in mix.values())
        if added_mw == taken_mw:
            added_mw = stride_mw(self._model)
        equation = self.method.equation(change, _search(self.method, taken_mw, added_mw))
        return equation.searched(start=0.0) if change == NOTHING else equation

    def of(self, mixes: Sequence[Mix]) -> list[Credit]:
        """Return the capability of each mix, whose MW are in `factor`.

        The baseline's is 0, but a count may be flat around that, so it is searched for too.
        """
        risk = self.method.risk
        changes = [self._change(mix) for mix in mixes]
        if risk.is_smooth:
            self._known[NOTHING] = Credit(self._zero)
        wanted = {
            change: self._equation(mix)
            for change, mix in zip(changes, mixes, strict=True)
            if change not in self._known
        }
        solutions = solve(risk, "elcc", list(wanted.values()), self.method.solver, with_pilot=True)
        for change, found in zip(wanted, solutions, strict=True):
            credit = Credit(self._zero) if change == NOTHING else Credit(found.x, found.evaluations)
            self._known[change] = replace(credit, flat_mw=found.flat_mw)
        return [self._known[change] for change in changes]

    def marginal_factors(self, mixes: Sequence[Mix], rows: Sequence[Direction]) -> Estimate:
        """Return the factors by (mix, row), where each mix carries all the load that it can.

        That load has errors of its own, so the factors are measured at a higher one too, on a part
        of the samples. Each replicate moves along the chord between the two.
        """
        firm = self.method.firm
        ways = [firm, *(row.per_mw for row in rows)]
        changes = [self._change(mix) for mix in mixes]
        carried = Estimate.stack([credit.factor for credit in self.of(mixes)])

        def factors(risk: Risk, loads_mw: np.ndarray, names: list[str] | None = None) -> Estimate:
            pairs = zip(changes, np.nan_to_num(loads_mw), strict=True)
            slopes = risk.slope([x - firm * mw for x, mw in pairs], ways, "slopes", names)
            return where(slopes.value[:, :1] > 0, slopes[:, 1:] / slopes[:, :1], math.nan)

        found = factors(self.method.risk, carried.value, [REFERENCE, *(row.name for row in rows)])
        chords_mw = np.nan_to_num(reach(carried))
        if chords_mw.any():
            few = self.method.risk.side
            rises = factors(few, carried.value + chords_mw) - factors(few, carried.value)
            shares = (carried - carried.value) / np.where(chords_mw > 0, chords_mw, np.inf)
            moves = rises * shares[:, None]
            found = where(np.isnan(moves.value), found, found + moves)
        return where(np.isnan(carried.value)[:, None], found * math.nan, found)
