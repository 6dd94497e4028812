"""What helps factors to reach a precision: pooling like resources, and smoothing a count."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import Credits
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.messages import METHOD
from capacc.risk.smoothed_counts import REACH, SmoothedCount
from capacc.stats.estimate import Estimate, weighted_sum
from capacc.stats.smoothing import smoothing_bias
from capacc.system.description import derates_of, maintenance_of

UNEVEN = 0.2
"""Thresholds are taken to bunch if a narrower bell changes their density by this share."""

NEAR_WIDTHS = 1 / 16
"""Their density at the load is measured over this share of the width, inside the narrowest bell."""


def pooled(method: Method, rows: Sequence[Direction], found: Credits) -> Credits:
    """Give resources that are alike in all but name their mean credit, as the true one is equal."""
    system = method.risk.model.system
    alike = defaultdict(list)
    for row in rows:
        if list(row.members) != [row.name]:
            continue
        part = system.resources[row.name]
        if system.storage_policy == "priority" and hasattr(part, "priority"):
            continue  # There the name breaks ties.
        planned = [*maintenance_of(system).get(row.name, ()), *derates_of(system).get(row.name, ())]
        outages = frozenset(Counter(replace(outage, name="") for outage in planned).items())
        alike[replace(part, name=""), outages, row.is_new].append(row.name)
    shared: Credits = {}
    for names in alike.values():
        for kind in ("factor", "power_factor", "energy_factor"):
            if len(names) == 1 or (kind, names[0]) not in found:
                continue
            credits = [found[kind, name] for name in names]
            weights = np.full(len(names), 1 / len(names))
            factor = weighted_sum(weights, [credit.factor for credit in credits])
            mris = [credit.mri for credit in credits if credit.mri is not None]
            mri = weighted_sum(weights, mris) if mris else None
            for name, credit in zip(names, credits, strict=True):
                shared[kind, name] = replace(credit, factor=factor, mri=mri)
    return shared


def _is_borne_out(
    method: Method, counts: SmoothedCount, ways: Sequence[Perturbation], precision: float
) -> bool:
    """Return whether narrower bells see the same MRI factors and the same density of thresholds."""
    near_mw = min(NEAR_WIDTHS * counts.bell.width_mw, method.increment_mw)

    def slopes(share: float) -> Estimate:
        narrower = counts.fixed.narrowed(share)
        strained, own = narrower.value([method.firm * -near_mw, NOTHING], method.name)
        savings = replace(method, risk=narrower).savings([method.firm, *ways], method.name)
        return Estimate.stack([(strained - own) / near_mw, *savings])

    wide = slopes(1.0).value
    reference = wide[1]
    if not reference > 0 or (np.abs(wide[2:]) >= REACH * reference).any():
        return False

    def figures(share: float) -> Estimate:
        """Give the two densities, then how far each factor is from that under the widest bell."""
        found = slopes(share)
        return (found - np.r_[0, 0, wide[2:] / reference] * found[1]) / reference

    allowed = np.r_[UNEVEN * wide[:2] / reference, np.full(len(ways), precision)]
    return bool((smoothing_bias(figures) <= allowed).all())


def measured(
    method: Method,
    ways: Sequence[Perturbation],
    measure: Callable[[Method], Credits],
    precision: float,
) -> tuple[Method, Credits]:
    """Return what `measure` finds along these ways, with a smoothed count if that serves."""
    if method.is_pathwise:
        return method, measure(method)
    signs = (1, -1) if method.is_central else (1,)
    increments = [way * (sign * method.increment_mw) for way in ways for sign in signs]
    counts = SmoothedCount.of(method.risk, increments, method.firm, method.increment_mw, precision)
    if counts and _is_borne_out(method, counts, ways, precision):
        smoothed = replace(method, risk=counts)
        found = measure(smoothed)
        if all(abs(credit.factor.value) < REACH for credit in found.values()):
            METHOD.note(
                f"To reach the precision sooner, {counts.metric} is averaged over loads within "
                f"{counts.bell.width_mw:.3g} MW of the system's. Without --precision, it is not."
            )
            return smoothed, found
    return method, measure(method)
