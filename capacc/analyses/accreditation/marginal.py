"""Marginal factors: the IPA, MRI, ELCC and EFC of a small increment along each direction.

Let R be the risk, d an increment of a resource, and f one firm MW.

    MRI   (R(0) - R(d)) / (R(0) - R(|d| f)), and IPA is its limit as d shrinks
    ELCC  the x for which R(d - x f) = R(0), over |d|
    EFC   the x for which R(x f) = R(d), over |d|
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capacc.engine import perturbation
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.errors import InputError
from capacc.risk.count_slopes import DifferentiableCount
from capacc.risk.equations import Equation
from capacc.risk.risk import REFERENCE, Risk
from capacc.risk.solving import solve
from capacc.stats.estimate import Estimate, weighted_sum
from capacc.stats.roots import Search
from capacc.system.description import home_regions

RESOLUTION = 1 / 50_000
"""As a share of the system's size: a distance too short to matter to a planner."""

FACTOR_TOLERANCE = 0.01
"""A search ends on a bracket of this share of the increment, and interpolates far closer."""

CEILING_SHORTFALLS = 300
"""The ceiling of the factors only scales their least errors, so a rough one will do."""

START_GRID = 1 / 16
"""A search by a count ends on a bracket that depends on its start. So the start is rounded to this
share of the increment, and the unit of power or the last digits of a slope do not move it."""


@dataclass(frozen=True)
class Credit:
    """What something is worth in firm MW, with how that was found."""

    factor: Estimate
    evaluations: int = 0
    mri: Estimate | None = None  # The fall in risk for each MW, if the method measures it.
    reference_clearance: float = math.inf  # The effect of a firm increment, in standard errors.
    flat_mw: float = 0.0  # The length of the stretch of load over which a count does not move.

    def allowing_for_bias(self, bias: float) -> "Credit":
        """Widen the error by the bias of smoothing, which is given in standard errors."""
        return replace(self, factor=self.factor.widened(math.hypot(1, bias))) if bias else self

    def allowing_for_flats(self, size_mw: float) -> "Credit":
        """Widen the error by any flat stretch, as every load along it would do as well.

        A stretch of over half the size of what is credited leaves no factor.
        """
        if self.flat_mw > size_mw / 2:
            return replace(self, factor=self.factor * math.nan)
        if not self.factor.plain_stderr:  # Every sample agrees on a credit of nothing or of all.
            return self
        return replace(self, factor=self.factor.with_error(self.flat_mw / size_mw / math.sqrt(12)))


def combined(weights: Sequence[float], credits: Sequence[Credit]) -> Credit:
    """Return a weighted sum of credits."""
    return Credit(
        weighted_sum(weights, [credit.factor for credit in credits]),
        sum(credit.evaluations for credit in credits),
        flat_mw=max(credit.flat_mw for credit in credits),
    )


@dataclass(frozen=True)
class Method:
    """A method of accreditation with all its settings."""

    name: str
    risk: Risk
    firm: Perturbation  # One MW of the perfect reference.
    increment_mw: float
    is_central: bool = False
    solver: str = "secant"
    tolerance_mw: float | None = None

    @property
    def is_pathwise(self) -> bool:
        return self.name.startswith("ipa")

    @property
    def tolerance(self) -> float:
        """The MW to which a root is found: fine for the factor, and for the system."""
        finest_mw = self.risk.model.size_mw * RESOLUTION
        return self.tolerance_mw or min(self.increment_mw * FACTOR_TOLERANCE, finest_mw)

    def savings(self, ways: Sequence[Perturbation], label: str) -> Estimate:
        """Return the fall in risk for each MW along each way."""
        if self.name == "ipa":
            return self.risk.slope([NOTHING], ways, label)[0]
        if self.name == "ipa-paper":
            return self.risk.derivative(ways, "shortage", label)
        after = [way * self.increment_mw for way in ways]
        before = [more * -1 if self.is_central else NOTHING for more in after]
        risk_before, risk_after = self.risk.value([*before, *after], label).reshape(2, -1)
        return (risk_before - risk_after) / (self.increment_mw * (2 if self.is_central else 1))

    @cached_property
    def ceiling(self) -> float:
        """The factor of a perfect MW that is in every region at once, which none can exceed."""
        model = self.risk.model
        regions = home_regions(model.system)
        if len(regions) == 1:
            return 1.0
        everywhere = Perturbation.total(perturbation.firm(model, r) for r in regions)
        rough = replace(self, risk=self.risk.side_with(CEILING_SHORTFALLS))
        of_firm, of_everywhere = rough.savings([self.firm, everywhere], f"{self.name} errors")
        return float(of_everywhere / of_firm)

    def credits(self, ways: Sequence[Perturbation]) -> list[Credit]:
        """Return the marginal factor along each way."""
        is_search = self.name in ("elcc", "efc")
        found = self._equivalents(ways) if is_search else self._ratios(ways)
        return [credit.allowing_for_bias(self.risk.usual_bias) for credit in found]

    def warn_of_smoothing(self, ways: Sequence[Perturbation], names: Sequence[str]) -> None:
        """Warn of any bias in the credits of these ways. Their slopes are still remembered."""
        if self.name == "ipa" and not self.risk.is_locally_straight:
            self.risk.slope([NOTHING], [self.firm, *ways], self.name, [REFERENCE, *names])

    def _ratios(self, ways: Sequence[Perturbation]) -> list[Credit]:
        """Return the IPA or the MRI factor along each way."""
        reference, *savings = self.savings([self.firm, *ways], self.name)
        clearance = self.clearance(reference)
        evaluations = 0 if self.is_pathwise else 1 + self.is_central
        return [Credit(saving / reference, evaluations, saving, clearance) for saving in savings]

    def clearance(self, reference: Estimate) -> float:
        """Return the effect of firm capacity in standard errors. It is an error if it has none."""
        if not reference.value > 0:
            amount = f"{self.increment_mw:g} MW of firm capacity"
            raise InputError(
                f"{'Firm capacity' if self.is_pathwise else amount} at the reference does not "
                f"lower {self.risk}, so any effect is lost in noise and there are no factors. Try "
                "a larger --step, more --samples, another --risk or --reference, or --metric eue."
            )
        error = float(reference.plain_stderr)
        return float(reference) / error if error > 0 else math.inf

    def equation(
        self, added: Perturbation, search: Search, unit: Estimate | None = None
    ) -> Equation:
        """Return the equation whose root is the ELCC of an addition, or its EFC, in MW."""
        if self.name == "elcc":
            return Equation(lambda mw: added - self.firm * mw, lambda _: NOTHING, search, unit)
        return Equation(lambda _: added, lambda mw: self.firm * mw, search, unit)

    def _equivalents(self, ways: Sequence[Perturbation]) -> list[Credit]:
        """Return the ELCC or the EFC of an increment along each way."""
        size_mw = self.increment_mw
        if not self.risk.is_smooth:  # The last root shows the baseline's own flat stretch.
            ways = [*ways, NOTHING]
        increments = [way * size_mw for way in ways]
        most_mw = max(self.risk.model.size_mw, 100 * size_mw)
        search = Search(
            0.0,
            size_mw,
            self.tolerance,
            slope=1.0,
            limits=(-most_mw, most_mw),
            smooth=self.risk.is_smooth,
            leftmost=self.name == "efc",
        )
        ends = [self.equation(x, search).systems(mw) for x in increments for mw in (0, size_mw)]
        self.risk.hold([system for pair in ends for system in pair])

        # The MRI is a close first guess at the root, for the price of one evaluation.
        is_guided = self.solver in ("secant", "newton")
        label = f"{self.name} start"
        by_mri = is_guided and not self.risk.is_plain_count
        savings = self.savings([self.firm, *(ways if by_mri else ())], label)
        reference = savings[0]
        clearance = self.clearance(reference)
        shares = savings.value[1:] / reference.value if by_mri else np.zeros(len(ways))
        if is_guided and not by_mri:  # A count's MRI is noisy, and takes a replay for each way.
            smoothed = DifferentiableCount.of(self.risk.fixed, None)
            of_firm, *slopes = smoothed.slope([NOTHING], [self.firm, *ways], label)[0].value
            shares = np.round(np.divide(slopes, of_firm or math.inf) / START_GRID) * START_GRID
        equations = [
            self.equation(increment, replace(search, start=start_mw), reference)
            for increment, start_mw in zip(increments, shares.clip(0, 1) * size_mw, strict=True)
        ]

        solutions = solve(self.risk, self.name, equations, self.solver)
        baseline_flat_mw = 0.0 if self.risk.is_smooth else solutions.pop().flat_mw
        return [
            Credit(
                solution.x / size_mw,
                solution.evaluations + is_guided,
                reference_clearance=clearance,
                flat_mw=max(solution.flat_mw, baseline_flat_mw),
            ).allowing_for_flats(size_mw)
            for solution in solutions
        ]
