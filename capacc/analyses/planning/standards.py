"""Calibration to a reliability standard, whose criteria must all be met."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.analyses.planning import calibration, targets
from capacc.analyses.planning.calibration import Calibrated
from capacc.analyses.reliability.peaks import median_peak_mw
from capacc.errors import InputError
from capacc.messages import ESTIMATE, collected
from capacc.options import Calibration, Curve
from capacc.results.table import Table
from capacc.samples.baselines import in_whole_periods, sampled
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.estimate import Z95, Estimate
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import METRICS
from capacc.system import System, Unit, demand
from capacc.system.description import home_region
from capacc.system.service import installed_mw

RSE_PER_PRECISION = 6.0
"""A factor seldom moves by 0.1 as risk grows e times. So risk need be known only this well."""

FIRM_RSE_PER_PRECISION = 3.0
"""That is finer for firm MW, as the MW to add are themselves an answer."""


def check(system: System, options: Calibration | Curve) -> None:
    """Raise an error for all that can be found wrong before sampling."""
    measure = Measure.parse(getattr(options, "risk", "mean"))
    if targets.of_whole_periods(options.target) and measure != MEAN:
        raise InputError(f"{targets.CHANCE} is a chance, which has no {measure}. Leave out --risk.")
    if options.reference is not None:
        home_region(system, options.reference)


def _strictest(each: Sequence[Calibrated]) -> tuple[Calibrated, Estimate]:
    """Return the criterion that binds, and the strain that all allow.

    Without a batch or a year, another criterion may be the one that binds.
    """
    strains = Estimate.stack([found.strain_mw for found in each])
    binding = int(strains.value.argmin())
    least = functools.reduce(np.minimum, strains)  # type: ignore[arg-type]
    gaps_mw = strains.value - least.value
    is_near = gaps_mw <= Z95 * np.hypot(strains.stderr, strains.stderr[binding])
    if is_near.sum() > 1:
        names = [str(found.goal) for found, keep in zip(each, is_near, strict=True) if keep]
        ESTIMATE.note(
            f"The criteria {' and '.join(names)} are within sampling error of each other, so "
            "either may be the one that binds."
        )
        least = least.with_least_error(strains.stderr[is_near].max())
    return each[binding], least


def _adjustments(system: System, strain_mw: Estimate, by_load: bool) -> dict[str, Estimate]:
    """Return the load scale and the firm MW that a strain stands for."""
    nothing = Estimate.exact(np.zeros(strain_mw.shape), strain_mw.year_count)
    if by_load:
        return {"load_scale": 1 + strain_mw / system.peak_mw, "firm_mw": nothing}
    return {"load_scale": 1 + nothing, "firm_mw": -strain_mw}


def _table(samples: Samples, options: Calibration, each: Sequence[Calibrated]) -> Table:
    """Return the result for the system of these samples. `capacc.calibrate` describes it."""
    system = samples.system
    by_load = options.adjust == "load"
    adjusted = "load_scale" if by_load else "firm_mw"
    binding, strain_mw = _strictest(each)
    figures: dict[str, Any] = _adjustments(system, strain_mw, by_load)
    figures["peak_mw"] = system.peak_mw * figures["load_scale"] * binding.samples.load_ratio
    figures["requirement_mw"] = installed_mw(system) + figures["firm_mw"]
    figures["median_peak_mw"] = median_peak_mw(samples) * figures["load_scale"]
    figures["planning_reserve_margin"] = figures["requirement_mw"] / figures["median_peak_mw"] - 1
    figures["reserve_margin"] = figures["requirement_mw"] / figures["peak_mw"] - 1
    figures["achieved"] = binding.achieved
    figures["evaluations"] = sum(found.evaluations for found in each)
    table = Table("calibration").with_columns((), figures)

    names = [str(found.goal) for found in each]
    if len(each) > 1:
        strains_mw = Estimate.stack([found.strain_mw for found in each])
        alone = _adjustments(system, strains_mw, by_load)[adjusted]
        table = table.with_labels("criterion", {"criterion": np.array(names, object)})
        table = table.with_columns("criterion", {f"criterion_{adjusted}": alone})

    settings = binding.samples.attributes | {
        "target": ",".join(names),
        "binding": str(binding.goal),
        "unit": METRICS[binding.goal.metric][0],
        "adjust": options.adjust,
        "risk": str(Measure.parse(options.risk)),
        "reference": options.reference or "load share",
    }
    if strain_mw.year_count:
        amount = figures[adjusted]
        settings["weather_shifts"] = amount.year_moves / (amount.value if by_load else 1)
    return table.with_attributes(settings)


def _each(samples: Samples, options: Calibration, rse: float | None) -> list[Calibrated]:
    check(samples.system, options)
    if what := targets.of_whole_periods(options.target):
        samples.sampler.require_whole_periods(what)
    goals = targets.criteria(options.target)
    return [calibration.calibrate(samples, options, goal, rse) for goal in goals]


def calibrate(samples: Samples, options: Calibration, *, rse: float | None = None) -> Table:
    """Bring a system to a standard. Samples are added until each risk has any `rse`."""
    return _table(samples, options, _each(samples, options, rse))


def drift_of(calibrated: Table) -> Drift:
    """Return what a calibration does to its system, for the samples of the new one to carry."""
    if calibrated.dataset.attrs["adjust"] == "load":
        return Drift("load", calibrated.estimates["load_scale"])
    return Drift("firm", calibrated.estimates["firm_mw"])


def with_firm(system: System, firm_mw: float) -> System:
    """Return the system with firm MW added or taken away, as `perturbation.firm` changes it.

    Neither load levels nor a reserve share scale these MW.
    """
    if firm_mw <= 0:
        return system.replace(reserve_mw=system.reserve_mw - firm_mw)
    label = "Perfect MW to reach the target"
    shares = demand.load_shares(system).tolist()
    units = [
        Unit(name=f"{label}, {region}", class_=label, region=region, capacity_mw=firm_mw * share)
        for region, share in zip(system.regions, shares, strict=True)
        if region not in system.external_regions
    ]
    return system.add(*units)


def _strained(system: System, adjust: str, strain_mw: float) -> System:
    """Return the system with so many MW more peak load, or so many firm MW fewer."""
    if not strain_mw:
        return system
    if adjust == "load":
        return system.scale_load(1 + strain_mw / system.peak_mw)
    return with_firm(system, -strain_mw)


def from_nearby(
    samples: Samples, options: Calibration, rse: float | None, count: int
) -> dict[str, Table]:
    """Calibrate a system whose target may be far off, on the way to questions at that target.

    For an `rse`, it is first brought roughly there, and sampled `count` times. Beside the
    calibration is a table from which `stand_in` rebuilds that nearby system.
    """
    system = samples.system
    check(system, options)
    goals = targets.criteria(options.target)
    rough_mw = 0.0
    if rse is not None:  # Otherwise the result is the very one that `calibrate` gives.
        with collected():
            rough_mw = min(calibration.rough_strain_mw(samples, options, goal) for goal in goals)
    near = samples
    if rough_mw:
        nearby_system = _strained(system, options.adjust, rough_mw)
        near = sampled(nearby_system, replace(samples.sampling, samples=count))
        near = near.with_drifts(samples.drifts)
    each = _each(near, options, rse)
    from_start = [found._replace(strain_mw=found.strain_mw + rough_mw) for found in each]
    binding = min(each, key=lambda found: float(found.strain_mw))
    nearby = {"strain_mw": rough_mw, "serves": int(not binding.samples.was_aimed_again)}
    return {
        "calibration": _table(samples, options, from_start),
        "nearby": Table("nearby").with_attributes(nearby),
    }


def stand_in(system: System, found: Mapping[str, Table]) -> System | None:
    """Return the system whose aim and check served a calibration, and so will serve at its result.

    `found` is what `load_for` or `firm_for` returned for this system.
    """
    nearby = found["nearby"].dataset.attrs
    adjust = found["calibration"].dataset.attrs["adjust"]
    return _strained(system, adjust, nearby["strain_mw"]) if nearby["serves"] else None


def load_for(samples: Samples, target: str, precision: float | None) -> dict[str, Table]:
    """Calibrate the load, closely enough for factors of this precision."""
    if targets.of_whole_periods(target):
        samples = in_whole_periods(samples)
    rse = RSE_PER_PRECISION * precision if precision else None
    return from_nearby(samples, Calibration(target), rse, samples.count)


def firm_for(samples: Samples, target: str, precision: float, count: int) -> dict[str, Table]:
    """Calibrate by firm MW, closely enough for factors of this precision."""
    options = Calibration(target, adjust="firm")
    return from_nearby(samples, options, FIRM_RSE_PER_PRECISION * precision, count)
