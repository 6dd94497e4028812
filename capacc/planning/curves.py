"""Reliability and MRI against firm capacity, and the demand curve that follows from them."""

import numpy as np
import xarray as xr

from capacc.accreditation.roots import STRIDE
from capacc.baseline.baseline import Baseline
from capacc.errors import InputError, expect
from capacc.options import Curve, takes
from capacc.planning import calibration
from capacc.planning.calibration import calibrate, installed_mw
from capacc.questions import perturbation
from capacc.questions.estimator import Estimator, change
from capacc.risk.metrics import ACCREDITED, METRICS
from capacc.risk.noise import Noise
from capacc.system import System

MOST_POINTS = 2001


def check(system: System, options: Curve) -> None:
    calibration.check(system, options)
    if not 0 <= options.span < options.step * MOST_POINTS / 2:
        raise InputError(
            f"A step of {options.step:g} MW over {options.span:g} MW each way will not do. Give a "
            f"step that makes at most {MOST_POINTS:,} points."
        )


@takes(Curve)
def curve(baseline: Baseline, options: Curve) -> xr.Dataset:
    """Metrics and MRI over `firm_mw`, in steps of `step` MW to `span` on each side.

    The centre is the requirement that meets `target`, or the system as it is. `mri` is the MWh
    of EUE that one more firm MW saves. The demand curve is `price` at the centre, and elsewhere
    in proportion to the MRI.
    """
    expect(baseline, Baseline, "simulate")
    check(baseline.system, options)
    target, price, reference = options.target, options.price, options.reference
    each_way = int(options.span / options.step + 1e-9)
    offsets, centre_mw = np.arange(-each_way, each_way + 1) * float(options.step), 0.0
    if target is None:
        baseline._warn()
    else:
        centre_mw = float(calibrate(baseline, target, adjust="firm", reference=reference).firm_mw)
    evaluator = baseline._evaluator()
    firm, nudge = perturbation.firm(evaluator.model, reference), evaluator.model.carry_step_mw
    points = [firm * (centre_mw + offset) for offset in offsets]
    if baseline.focus and max(abs(centre_mw), options.span) > evaluator.model.size_mw * STRIDE:
        evaluator = evaluator.aimed_at([points[0], points[each_way], points[-1]])
    evaluator.hold(points)
    variables = {
        "capacity_mw": (
            "firm_mw",
            installed_mw(baseline.system) + centre_mw + offsets,
            {"units": "MW"},
        )
    }

    def add(name: str, unit: str, values: np.ndarray, noises: list[Noise]) -> None:
        stderr = [noise.stderr for noise in noises]
        variables[name] = ("firm_mw", values, {"units": unit})
        variables[f"{name}_stderr"] = (
            "firm_mw",
            np.where(values > 0, stderr, np.nan),
            {"units": unit},
        )

    for metric in ACCREDITED:
        moments = Estimator(evaluator, metric).estimate(
            f"curve {metric}", [[(1.0, p)] for p in points]
        )
        add(metric, METRICS[metric][0], moments.mean, moments.noise())
    savings = [change(p, p + firm * nudge, 1 / nudge) for p in (firm * centre_mw, *points)]
    moments = Estimator(evaluator).estimate("curve mri", savings)
    add("mri", "MWh/MW", moments.mean[1:], moments.noise()[1:])
    if price is not None:
        if not moments.mean[0] > 0:
            raise InputError(
                "There is no shortfall at the centre, so no demand curve passes through that "
                "price. Give a --target, or raise the load with --load-scale."
            )
        noises = [noise.scaled(price) for noise in moments.ratio_noise()]
        add("price", "", price * moments.ratio[1:], noises[1:])
    attributes = {"centre_mw": centre_mw, "reference": reference or "load share"}
    attributes |= {} if target is None else {"target": target}
    return xr.Dataset(
        variables, {"firm_mw": centre_mw + offsets}, baseline._attributes() | attributes
    )
