"""The warnings that a run of factors calls for."""

import math
from collections.abc import Mapping, Sequence

from capacc.analyses.accreditation import smoothed_counts, steps
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.errors import in_full
from capacc.messages import ESTIMATE, METHOD
from capacc.samples import cautions
from capacc.samples.sample_set import SampleSet
from capacc.stats.metrics import FEW_SHORTFALLS
from capacc.system import maintenance

FEW_EFFECTIVE = 5
MATERIAL_ERROR = 0.01
SURELY = 5  # Standard errors, which chance seldom gives even among a thousand resources.


def _no_factor(method: Method, credits: Mapping[str, Credit]) -> None:
    missing = {name: c.flat_mw for name, c in credits.items() if math.isnan(c.factor)}
    if flat := {name: mw for name, mw in missing.items() if mw}:
        span = "any" if math.isinf(most := max(flat.values())) else f"{most:.3g} MW of"
        METHOD.warn(
            f"There is no factor for {in_full(flat)}: {method.estimator} stays the same over "
            f"{span} added load, so it cannot tell what is carried. Use --metric eue, or try a "
            "larger --step or more --samples.",
            *flat,
        )
    if failed := [name for name in missing if name not in flat]:
        METHOD.warn(
            f"The {method.solver} search did not converge: no factor for {in_full(failed)}.",
            *failed,
        )


def warn_of_few_samples(baseline: SampleSet, method: Method, credits: Mapping[str, Credit]) -> None:
    method.estimator.risk.warn_if_thin(baseline.samples)
    if baseline.short_samples < FEW_SHORTFALLS:
        ESTIMATE.warn(
            f"Only {baseline.short_samples} of the samples have a shortfall, so the factors and "
            "their errors are rough. Give more --samples, or --target-rse."
        )
    elif few := [
        name
        for name, credit in credits.items()
        if credit.noise.effective_size < FEW_EFFECTIVE and credit.noise.stderr > MATERIAL_ERROR
    ]:
        ESTIMATE.warn(
            f"The factor of {in_full(few)} rests on few samples, so its error is widened and is "
            "itself rough. Give more --samples.",
            *few,
        )


def _lost_in_noise(method: Method, credits: Mapping[str, Credit]) -> None:
    # With a count, an exact zero may only mean that the step was too short to move it.
    lost = [
        name
        for name, credit in credits.items()
        if abs(credit.factor) < steps.CLEAR * credit.noise.plain_stderr
        or (credit.factor == 0 and not method.estimator.is_smooth)
        or credit.reference_clearance < steps.CLEAR
    ]
    if lost:
        ESTIMATE.warn(
            f"The effect of a {method.step_mw:g} MW step is lost in sampling noise for "
            f"{in_full(lost)}. Give a larger --step, --step auto, or more --samples.",
            *lost,
        )


def _not_marginal(method: Method, rows: Sequence[Direction], depth_mw: float) -> None:
    """A factor holds for amounts that are small beside the depth of a shortfall."""
    if not method.is_pathwise and method.step_mw > steps.LARGE * depth_mw:
        METHOD.warn(
            f"A step of {method.step_mw:g} MW is large for this system, whose shortfalls average "
            f"{depth_mw:.3g} MW. The factors are those of that whole step, and may be far from the "
            f"marginal ones. For those, use ipa or a --step under {steps.LARGE * depth_mw:.2g}."
        )
    measured_mw = max(depth_mw, 0 if method.is_pathwise else method.step_mw)
    if large := [r.name for r in rows if r.is_new and r.members and r.nameplate_mw > measured_mw]:
        METHOD.warn(
            f"The accredited MW of {in_full(large)} is its marginal factor times its nameplate. "
            "So large an addition can be worth far less as a whole. For that figure, give "
            "--addition last-in.",
            *large,
        )


def _jumps(baseline: SampleSet, method: Method, credits: Mapping[str, Credit]) -> None:
    """Their density is smoothed over a width. Half of that must give the same factors."""
    estimator = method.estimator
    if estimator.takes_paired_step:
        METHOD.warn(
            f"Demand response that is paid back or rationed makes {estimator} jump, so IPA uses a "
            f"paired step of {estimator.step_mw:.3g} MW. Its errors do not cover the choice of "
            "step, which --method mri with another --step would show."
        )
        return
    some = estimator.head(baseline.for_side_tables().samples)
    bias = some.estimate("jumps", [credit.error for credit in credits.values()], "bias")
    if moved := {
        name: abs(mean)
        for (name, credit), mean, noise in zip(
            credits.items(), bias.mean, bias.noise(), strict=True
        )
        if abs(mean) > max(SURELY * noise.stderr, credit.noise.stderr, 1e-6)
    }:
        ESTIMATE.warn(
            f"The factor of {in_full(moved)} may be off by {max(moved.values()):.2g}, which its "
            "error does not cover. Demand response makes unserved energy jump, and with so few "
            "sizes of outage and hours of risk, the jumps do not average out. Compare --method mri "
            "at the step that matters to you.",
            *moved,
        )


def warn_of_all(
    baseline: SampleSet,
    method: Method,
    rows: Sequence[Direction],
    credits: Mapping[str, Credit],
    is_marginal: bool,
) -> None:
    evaluator, model = method.estimator.evaluator, method.estimator.model
    baseline.warn(evaluator)
    if storages := {name for row in rows for name in row.members} & model.index_of.keys():
        for caution in cautions.empty_start(evaluator, baseline.short_samples, storages):
            if caution not in baseline.doubts:
                ESTIMATE.warn(caution)
    _no_factor(method, credits)
    smoothed_counts.note(method)
    factors = {name: (credit.factor, credit.noise.stderr) for name, credit in credits.items()}
    maintenance.warn_if_like_units_differ(baseline.system, factors)
    if model.is_random:
        warn_of_few_samples(baseline, method, credits)
    if is_marginal:
        _not_marginal(method, rows, baseline.depth_mw)
        if model.is_random and not method.is_pathwise:
            _lost_in_noise(method, credits)
        if method.name == "ipa" and model.has_jumps:
            _jumps(baseline, method, credits)
