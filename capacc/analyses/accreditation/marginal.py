"""Marginal factors: IPA, MRI, ELCC and EFC of a small step along each direction.

With R the risk, d a step of the resource and f one firm MW: MRI is (R(0) - R(d)) / (R(0) - R(|d|
f)) and IPA its limit. ELCC is the x with R(d - x f) = R(0), and EFC that with R(x f) = R(d), over
|d|.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from capacc.analyses.accreditation.roots import (
    RESOLUTION,
    Equation,
    Solution,
    flat_stretches,
    solve,
)
from capacc.engine import perturbation
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.errors import InputError
from capacc.samples.estimator import Contrast, Estimator, change, scaled, systems_of
from capacc.stats.moments import Moments
from capacc.stats.noise import NO_SHIFTS, Noise
from capacc.stats.solvers import Search

CEILING_WINDOWS = 2000

Sum = Sequence[tuple[float, int]]
"""Weights, each with a position among some directions."""


@dataclass(frozen=True)
class Credit:
    """`error` is a contrast whose sampling error is that of the factor, for use in combinations."""

    factor: float
    noise: Noise
    evaluations: int
    error: Contrast
    mri: float = math.nan
    mri_stderr: float = math.nan
    reference_clearance: float = math.inf  # The effect of a perfect step, in standard errors.
    flat_mw: float = 0.0  # The length of the stretch of load over which a count does not move.

    @staticmethod
    def of(solution: Solution, flat_mw: float, per_mw: float = 1.0) -> "Credit":
        x, noise, evaluations, error, _ = solution
        return Credit(
            x * per_mw, noise.scaled(per_mw), evaluations, scaled(error, per_mw), flat_mw=flat_mw
        )

    def allowing_for_flats(self, size_mw: float) -> "Credit":
        """Any load along a flat stretch would do as well, so a long one leaves no factor."""
        if self.flat_mw > size_mw / 2:
            return replace(self, factor=math.nan, noise=self.noise.scaled(math.nan))
        numerical = math.hypot(self.noise.numerical, self.flat_mw / size_mw / math.sqrt(12))
        return replace(self, noise=self.noise._replace(numerical=numerical)) if self.error else self


def _error_of(terms: Sequence[tuple[float, Credit]]) -> Contrast:
    return [term for w, credit in terms for term in scaled(credit.error, w)]


def _summed(terms: Sequence[tuple[float, Credit]], noise: Noise) -> Credit:
    parts = [credit.noise.scaled(w) for w, credit in terms]
    noise = noise._replace(
        shifts=np.sum([part.shifts for part in parts if part.shifts.size] or [NO_SHIFTS], axis=0),
        numerical=math.hypot(*(part.numerical for part in parts)),
    )
    return Credit(
        math.fsum(w * credit.factor for w, credit in terms),
        noise.scaled(math.nan if any(math.isnan(part.stderr) for part in parts) else 1.0),
        sum(credit.evaluations for _, credit in terms),
        _error_of(terms),
        flat_mw=max(credit.flat_mw for _, credit in terms),
    )


@dataclass(frozen=True)
class Method:
    """A method with all its settings. `firm` is one MW of the perfect reference."""

    name: str
    estimator: Estimator
    firm: Perturbation
    step_mw: float
    central: bool
    solver: str
    tolerance_mw: float | None

    @property
    def is_pathwise(self) -> bool:
        return self.name.startswith("ipa")

    @property
    def tolerance(self) -> float:
        """Of a search for the worth of `step_mw`: fine for the factor, and for the system."""
        return self.tolerance_mw or min(
            self.step_mw / 100, self.estimator.model.size_mw * RESOLUTION
        )

    def measure(self, label: str, contrasts: Sequence[Contrast]) -> Moments:
        """Of outcomes, or for IPA of their slopes."""
        slope = {"ipa": "exact", "ipa-paper": "shortage"}.get(self.name)
        return self.estimator.estimate(label, contrasts, slope)

    def saving(self, per_mw: Perturbation) -> Contrast:
        """The fall in risk for each MW along a direction."""
        if self.is_pathwise:
            return [(-1.0, per_mw)]
        step = per_mw * self.step_mw
        if self.central:
            return change(step * -1, step, 0.5 / self.step_mw)
        return change(NOTHING, step, 1 / self.step_mw)

    @cached_property
    def ceiling(self) -> float:
        """The factor of a perfect MW that is in every region at once."""
        model = self.estimator.model
        if len(model.system.regions) == 1:
            return 1.0
        everywhere = Perturbation.total(perturbation.firm(model, r) for r in model.system.regions)
        savings = [self.saving(self.firm), self.saving(everywhere)]
        few = self.estimator
        few = few.head(CEILING_WINDOWS) if few.evaluator.is_aimed else few
        return float(replace(self, estimator=few).measure(f"{self.name} errors", savings).ratio[1])

    def credits(self, directions: Sequence[Perturbation], sums: Sequence[Sum] = ()) -> list[Credit]:
        """Of the directions, and after those, of each weighted sum of them."""
        if self.name not in ("elcc", "efc"):
            return self._ratios(directions, sums)
        found = self._equivalents(directions)
        return found + self.combine([[(w, found[i]) for w, i in terms] for terms in sums])

    def _ratios(self, directions: Sequence[Perturbation], sums: Sequence[Sum]) -> list[Credit]:
        reference, *savings = (self.saving(d) for d in (self.firm, *directions))
        summed = [[term for w, i in terms for term in scaled(savings[i], w)] for terms in sums]
        moments = self.measure(self.name, [reference, *savings, *summed])
        clearance, noises = self._check_reference(moments), moments.ratio_noise()[1:]
        evaluations = 0 if self.is_pathwise else 1 + self.central
        columns = (moments.ratio[1:].tolist(), noises, moments.mean[1:], moments.noise()[1:])
        found = [
            Credit(
                factor,
                noise,
                evaluations,
                scaled([*saving, *scaled(reference, -factor)], 1 / moments.mean[0]),
                float(mri),
                mri_noise.stderr,
                clearance,
            )
            for saving, factor, noise, mri, mri_noise in zip(savings, *columns, strict=False)
        ]
        return found + [
            _summed([(w, found[i]) for w, i in terms], noise)
            for terms, noise in zip(sums, noises[len(found) :], strict=True)
        ]

    def _check_reference(self, moments: Moments) -> float:
        if not moments.mean[0] > 0:
            amount = (
                "Firm capacity" if self.is_pathwise else f"{self.step_mw:g} MW of firm capacity"
            )
            raise InputError(
                f"{amount} at the reference does not lower {self.estimator}, so any effect is "
                "lost in noise and there are no factors. Try a larger --step, more --samples, "
                "another --risk or --reference, or --metric eue."
            )
        return moments.mean[0] / moments.stderr[0] if moments.stderr[0] > 0 else math.inf

    def balance(self, step: Perturbation, mw: float) -> Contrast:
        """It is 0 where `mw` is the ELCC of a step, or its EFC."""
        firm = self.firm * mw
        return change(step - firm) if self.name == "elcc" else change(step, firm)

    def _equivalents(self, directions: Sequence[Perturbation]) -> list[Credit]:
        """ELCC: the load that the step carries. EFC: the firm capacity that does as much good."""
        step_mw, firm, is_elcc = self.step_mw, self.firm, self.name == "elcc"
        if not self.estimator.is_smooth:  # To see how long the baseline's own flat stretch is.
            directions = [*directions, NOTHING]
        steps, reference = [d * step_mw for d in directions], self.saving(firm)
        ends = systems_of(self.balance(step, mw) for step in steps for mw in (0, step_mw))
        self.estimator.hold(ends)
        # The MRI is the value of the equation at 0. It is a close first guess, for one evaluation.
        guided = self.solver in ("secant", "newton")
        first = self.measure(
            f"{self.name} start", [reference, *map(self.saving, directions if guided else ())]
        )
        clearance = self._check_reference(first)
        most_mw = max(self.estimator.model.size_mw, 100 * step_mw)
        search = Search(
            0.0,
            step_mw,
            self.tolerance,
            slope=first.mean[0],
            limits=(-most_mw, most_mw),
            smooth=self.estimator.is_smooth,
            leftmost=not is_elcc,
        )
        starts = np.clip(first.ratio[1:], 0, 1) * step_mw if guided else np.zeros(len(steps))
        equations = [
            Equation(partial(self.balance, step), replace(search, start=float(start)))
            for step, start in zip(steps, starts, strict=True)
        ]
        solutions = solve(self.estimator, self.name, equations, self.solver, reference)
        found = flat_stretches(self.estimator, self.name, equations, solutions)
        baseline_flat_mw = 0.0 if self.estimator.is_smooth else found.pop()[1]
        return [
            replace(
                Credit.of(solution, max(flat_mw, baseline_flat_mw), 1 / step_mw),
                evaluations=solution.evaluations + guided,
                reference_clearance=clearance,
            ).allowing_for_flats(step_mw)
            for solution, flat_mw in found
        ]

    def combine(self, sums: Sequence[Sequence[tuple[float, Credit]]]) -> list[Credit]:
        """Weighted sums of credits. Their errors are paired, so they take one more pass."""
        if not sums:
            return []
        noises = self.measure(f"{self.name} errors", list(map(_error_of, sums))).noise()
        return list(map(_summed, sums, noises))
