"""The warnings that a run of factors calls for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from capacc.analyses.accreditation import increments
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.reliability import cautions
from capacc.engine import perturbation
from capacc.errors import each_of, in_full
from capacc.messages import ESTIMATE, METHOD
from capacc.risk.risk import Risk
from capacc.stats.estimate import Estimate
from capacc.stats.metrics import ENERGY, FEW_SHORTFALLS
from capacc.system import Unit, maintenance

FEW_EFFECTIVE = 5
"""An error that rests on fewer samples is rough even after it has been widened."""

MATERIAL_ERROR = 0.01
"""A rough error below this could not change a decision."""

MOST_OF_THE_RISK = 0.9
"""With this share of the unserved energy, a region sets the factors nearly alone."""

FAR_ABOVE_ONE = 1.5
"""Outages alone never take a plain generator's factor above this."""

NEAR_ZERO = 0.05
"""Outages alone never take a plain generator's factor below this."""


def _no_factor(method: Method, credits: Mapping[str, Credit]) -> None:
    missing = {name: c.flat_mw for name, c in credits.items() if math.isnan(c.factor.value)}
    flat = {name: mw for name, mw in missing.items() if mw}
    if flat:
        longest_mw = max(flat.values())
        span = "any" if math.isinf(longest_mw) else f"{longest_mw:.3g} MW of"
        METHOD.warn(
            f"There is no factor for {in_full(flat)}: {method.risk} stays the same over "
            f"{span} added load, so it cannot tell what is carried. Use --metric eue, or try a "
            "larger --step or more --samples.",
            *flat,
        )
    failed = [name for name in missing if name not in flat]
    if failed:
        METHOD.warn(
            f"The {method.solver} search did not converge: no factor for {in_full(failed)}.",
            *failed,
        )


def _remedy(risk: Risk, row: Direction) -> str:
    """Say how to get a closer factor. A place's is usually from a side table, on few samples."""
    by = {"Interface": "interface", "Firm capacity": "region"}.get(row.class_)
    if by and not row.members:
        return f"For a closer one, give --by {by} and a finer --precision."
    return f"Give a finer --precision, or more --samples than these {risk.samples.count:,}."


def warn_of_few_samples(risk: Risk, rows: Sequence[Direction], factors: Estimate) -> None:
    """Warn if the whole risk, or the factor of any of these rows, rests on few samples."""
    risk.measure.warn_if_thin(risk.samples.count)
    if risk.samples.short_samples < FEW_SHORTFALLS:
        ESTIMATE.warn(
            f"Only {risk.samples.short_samples} of the samples have a shortfall, so the factors "
            "and their errors are rough. Give more --samples, or --target-rse."
        )
        return
    is_rough = (factors.effective_size < FEW_EFFECTIVE) & (factors.stderr > MATERIAL_ERROR)
    is_rough &= factors.plain_stderr > 0
    rough = {row.name: row for row, keep in zip(rows, is_rough, strict=True) if keep}
    if rough:
        remedy = _remedy(risk, next(iter(rough.values())))
        ESTIMATE.warn(
            f"The factor of {each_of(list(rough))} rests on few samples, so its error is widened "
            f"and is itself rough. {remedy}",
            *rough,
        )


def _lost_in_noise(method: Method, credits: Mapping[str, Credit]) -> None:
    def is_lost(credit: Credit) -> bool:
        factor = credit.factor
        # With a count, an exact zero may only mean that the increment was too short to move it.
        return bool(
            abs(factor.value) < increments.CLEAR * factor.plain_stderr
            or (factor.value == 0 and not method.risk.is_smooth)
            or credit.reference_clearance < increments.CLEAR
        )

    lost = [name for name, credit in credits.items() if is_lost(credit)]
    if lost:
        ESTIMATE.warn(
            f"The effect of a {method.increment_mw:g} MW step is lost in sampling noise for "
            f"{in_full(lost)}. Give a larger --step, --step auto, or more --samples.",
            *lost,
        )


def _not_marginal(method: Method, rows: Sequence[Direction]) -> None:
    """Warn of amounts that are large beside the depth of a shortfall, where no factor holds."""
    depth_mw = method.risk.samples.depth_mw
    most_mw = increments.LARGE * depth_mw
    if not method.is_pathwise and method.increment_mw > most_mw:
        METHOD.warn(
            f"A step of {method.increment_mw:g} MW is large for this system, whose shortfalls "
            f"average {depth_mw:.3g} MW. The factors are those of that whole step, and may be far "
            f"from the marginal ones. For those, use ipa or a --step under {most_mw:.2g}."
        )
    measured_mw = depth_mw if method.is_pathwise else max(depth_mw, method.increment_mw)
    additions = [row for row in rows if row.is_new and row.members]
    large = [row.name for row in additions if row.nameplate_mw > measured_mw]
    if large:
        METHOD.warn(
            f"The accredited MW of {each_of(large)} is its marginal factor times its nameplate. "
            "So large an addition can be worth far less as a whole. For that figure, give "
            "--addition last-in.",
            *large,
        )


def _one_region_holds_the_risk(
    method: Method, rows: Sequence[Direction], credits: Mapping[str, Credit]
) -> None:
    """Warn of factors that say more about where the risk is than about the resources."""
    samples = method.risk.samples
    system = samples.system
    if system.external_regions or len(system.regions) == 1:
        return
    groups = samples.tallies.groups
    eue = np.array([groups["region", i].mean[ENERGY] for i in range(len(system.regions))])
    if not eue.max() > MOST_OF_THE_RISK * eue.sum():
        return
    tight = system.regions[int(eue.argmax())]

    def is_extreme(row: Direction) -> bool:
        factor = float(credits[row.name].factor)
        parts = [system.resources.get(name) for name in row.members]
        is_firm = all(isinstance(part, Unit) and not part.profile for part in parts)
        return factor > FAR_ABOVE_ONE or (factor < NEAR_ZERO and is_firm and row.region != tight)

    extreme = [row.name for row in rows if row.members and is_extreme(row)]
    if extreme:
        METHOD.warn(
            f"{tight} has {eue.max() / eue.sum():.0%} of the unserved energy, behind full lines. "
            f"That is why the factor of {each_of(extreme)} is far above 1 or near 0. If the study "
            "is about only some of the regions, name the others in external_regions. If it is "
            f"about all, --reference {tight} gives factors against a perfect MW there."
        )


def warn_of_all(
    method: Method, rows: Sequence[Direction], credits: Mapping[str, Credit], is_marginal: bool
) -> None:
    samples = method.risk.samples
    is_random = samples.model.is_random
    storages = {name for row in rows for name in row.members} & samples.model.index_of.keys()
    cautions.warn(samples, storages)
    _no_factor(method, credits)
    if method.firm == perturbation.firm(samples.model):
        _one_region_holds_the_risk(method, rows, credits)
    factors = Estimate.stack([credit.factor for credit in credits.values()])
    figures = zip(factors.value.tolist(), factors.stderr.tolist(), strict=True)
    maintenance.warn_if_like_units_differ(samples.system, dict(zip(credits, figures, strict=True)))
    if is_random:
        warn_of_few_samples(method.risk, list({row.name: row for row in rows}.values()), factors)
    if is_marginal:
        _not_marginal(method, rows)
    if is_marginal and is_random and not method.is_pathwise:
        _lost_in_noise(method, credits)
