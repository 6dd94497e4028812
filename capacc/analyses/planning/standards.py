"""A reliability standard: one criterion or several, like "lold=0.1,neue=20", all to be met."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from capacc.analyses.accreditation import accredit
from capacc.analyses.accreditation.settling import settled
from capacc.analyses.accreditation.totals import AS_GIVEN
from capacc.analyses.planning import calibration
from capacc.analyses.planning.calibration import RSE_PER_PRECISION, Target, shifts_of
from capacc.errors import InputError, choose
from capacc.messages import ESTIMATE, collected, send
from capacc.options import Accreditation, Calibration, Curve
from capacc.samples import views
from capacc.samples.sample_set import SampleSet
from capacc.samples.simulate import simulate
from capacc.samples.trials import sampled
from capacc.stats.measures import MEAN, Risk
from capacc.stats.metrics import ACCREDITED, FEW_SHORTFALLS, METRICS, Z95, check_metric
from capacc.stats.noise import weather_stderr
from capacc.system import System, Unit, calendar, demand

CHANCE = "shortfall_probability"
TARGETS = (*ACCREDITED, "neue", CHANCE)
MOST_ROUNDS, SAME_ENERGY = 6, 1e-3
ROUGH_SAMPLES = 128
FIRM_RSE_PER_PRECISION = 3.0
"""Finer than for a load, as the MW to add are themselves an answer."""


class _ShareOfLoad(Target):
    """It holds for a period of any length."""

    def check_period(self, system: System) -> None:
        pass


class _AsEnergy(_ShareOfLoad):
    """The EUE that a share of the load comes to. Messages name it as it was given."""

    given: Target

    def __str__(self) -> str:
        return str(self.given)


def _metric(word: str) -> str:
    word = word.strip().lower()
    return check_metric(word) if word == "lole" else choose("metric", word, TARGETS)


def _criterion(text: str) -> Target:
    metric, value = Target.parse(text, _metric)
    if metric == CHANCE and value >= 1:
        raise InputError(f"The target {text!r} will not do. Give a chance below 1, like 0.05.")
    return (_ShareOfLoad if metric == "neue" else Target)(metric, value)


def criteria(text: str) -> list[Target]:
    """
    >>> [str(each) for each in criteria("LOLD = 0.1, neue=20")]
    ['lold=0.1', 'neue=20']
    """
    pieces = str(text).split(",")  # A piece with no metric is the rest of a number, like 1,000.
    found = list(map(_criterion, pieces if all("=" in x for x in pieces) else [str(text)]))
    if len({each.metric for each in found}) < len(found):
        raise InputError(f"The target {text!r} names a metric twice. Keep one.")
    return found


def spelled(text: str) -> str:
    return ",".join(map(str, criteria(text)))


def of_whole_periods(text: str | None) -> str | None:
    """What a standard asks that windows cannot tell.

    A window is one day. Short days come in clusters, so the chance of a short period does not
    follow from the chances of its days, which only give LOLD as a limit to it.
    """
    is_chance = text is not None and any(each.metric == CHANCE for each in criteria(text))
    return "The chance of a short period" if is_chance else None


def check(system: System, options: Calibration | Curve) -> None:
    """All that can be found wrong before sampling."""
    risk = Risk.parse(getattr(options, "risk", "mean"))
    if of_whole_periods(options.target) and risk != MEAN:
        raise InputError(f"{CHANCE} is a chance, which has no {risk}. Leave out --risk.")
    if options.reference is not None:
        choose("region", options.reference, system.regions)


def _as_energy(system: System, goal: Target, scale: float) -> _AsEnergy:
    energy_mwh = calendar.probabilities(system) @ views.energy_by_scenario_mwh(system, views.WHOLE)
    if not energy_mwh > 0:
        raise InputError(f"The load has no energy, so {goal} has no meaning.")
    found = _AsEnergy("eue", goal.value * 1e-6 * float(energy_mwh) * scale)
    found.given = goal
    return found


def _in_ppm(found: xr.Dataset, system: System, goal: Target) -> xr.Dataset:
    per_mwh = goal.value / _as_energy(system, goal, float(found.load_scale)).value
    achieved = {key: x * per_mwh for key, x in found.items() if str(key).startswith("achieved")}
    return found.assign(achieved).assign_attrs(target=str(goal), unit=METRICS["neue"][0])


def _one(baseline: SampleSet, options: Calibration, goal: Target, rse: float) -> xr.Dataset:
    if goal.metric != "neue":
        return calibration.calibrate(baseline, options, goal, rse=rse)
    # The MWh allowed follow the load, but EUE grows so much faster that few rounds settle it.
    scale, evaluations = 1.0, 0
    for _ in range(MOST_ROUNDS):
        with collected() as messages:
            in_mwh = _as_energy(baseline.system, goal, scale)
            found = calibration.calibrate(baseline, options, in_mwh, rse=rse)
        before, scale = scale, float(found.load_scale)
        evaluations += int(found.evaluations)
        if abs(scale / before - 1) < SAME_ENERGY:
            break
    else:
        ESTIMATE.warn(f"The load for {goal} did not settle. `achieved` says how near it came.")
    for message in messages:
        send(message)
    return _in_ppm(found.assign(evaluations=evaluations), baseline.system, goal)


def _with_weather(found: xr.Dataset, each: Sequence[xr.Dataset], key: str) -> xr.Dataset:
    """Without a year, another criterion may be the one that binds."""
    if not shifts_of(found).size:
        return found
    scale, firm_mw = np.array(float(found.load_scale)), np.array(float(found.firm_mw))
    if key == "load_scale":
        scale = np.min([float(x.load_scale) * (1 + shifts_of(x)) for x in each], axis=0)
        shifts = scale / float(found.load_scale) - 1
    else:
        firm_mw = np.max([float(x.firm_mw) + shifts_of(x) for x in each], axis=0)
        shifts = firm_mw - float(found.firm_mw)
    peak_mw = float(found.peak_mw / found.load_scale) * scale
    required_mw = float(found.requirement_mw - found.firm_mw) + firm_mw
    left_out = {"load_scale": scale, "firm_mw": firm_mw, "peak_mw": peak_mw}
    left_out |= {"requirement_mw": required_mw, "reserve_margin": required_mw / peak_mw}
    errors = {f"{name}_weather_stderr": weather_stderr(x) for name, x in left_out.items()}
    return found.assign(errors).assign_attrs(weather_shifts=shifts)


def _strictest(each: Sequence[xr.Dataset]) -> xr.Dataset:
    by_load = each[0].attrs["adjust"] == "load"
    key, names = "load_scale" if by_load else "firm_mw", [x.attrs["target"] for x in each]
    values, errors = (np.array([float(x[k]) for x in each]) for k in (key, f"{key}_stderr"))
    at = int(values.argmin() if by_load else values.argmax())
    is_near = np.abs(values - values[at]) <= Z95 * np.hypot(errors, errors[at])
    if is_near.sum() > 1:
        ESTIMATE.note(
            f"The criteria {' and '.join(np.array(names)[is_near])} are within sampling error of "
            "each other, so either may be the one that binds."
        )
    found = _with_weather(each[at], each, key).assign(
        {
            f"{key}_stderr": errors[is_near].max() if is_near.any() else errors[at],
            "evaluations": sum(int(x.evaluations) for x in each),
        }
    )
    own = [k for k in (key, f"{key}_stderr", f"{key}_weather_stderr") if k in found]
    alone = {f"criterion_{k}": ("criterion", [float(x[k]) for x in each]) for k in own}
    found = found.assign(alone).assign_coords(criterion=np.array(names, object))
    return found.assign_attrs(target=",".join(names), binding=names[at])


def calibrate(baseline: SampleSet, options: Calibration, *, rse: float = math.inf) -> xr.Dataset:
    """`capacc.calibrate` describes the result. Samples are added until each risk has this `rse`."""
    check(baseline.system, options)
    if what := of_whole_periods(options.target):
        baseline.sampler.require_whole_periods(what)
    each = [_one(baseline, options, goal, rse) for goal in criteria(options.target)]
    return _strictest(each) if each[1:] else each[0].assign_attrs(binding=each[0].attrs["target"])


def load_for(baseline: SampleSet, target: str, precision: float | None) -> xr.Dataset:
    """A calibration of this baseline's load, made close enough for factors of this precision."""
    if of_whole_periods(target) and baseline.focus:
        baseline = sampled(baseline.system, replace(baseline.sampling, focus=False))
    return calibrate(baseline, Calibration(target), rse=RSE_PER_PRECISION * (precision or math.inf))


def with_firm(system: System, firm_mw: float) -> System:
    """As `perturbation.firm` changes it. Neither load levels nor a reserve share scale these MW."""
    if firm_mw <= 0:
        return system.replace(reserve_mw=system.reserve_mw - firm_mw)
    label = "Perfect MW to reach the target"
    units = [
        Unit(name=f"{label}, {region}", class_=label, region=region, capacity_mw=firm_mw * share)
        for region, share in zip(system.regions, demand.load_shares(system).tolist(), strict=True)
    ]
    return system.add(*units)


def firm_for(baseline: SampleSet, target: str, precision: float, samples: int) -> xr.Dataset:
    """A calibration by firm MW, made close enough for factors of this precision.

    Windows follow the search by themselves. Whole periods far from the target are slow, or say
    little about it. So a few of them find the MW roughly, and with those the system gets `samples`
    anew. Of the result, only `achieved`, the firm MW and their errors are of the baseline's system.
    """
    options, near, rough_mw = Calibration(target, adjust="firm"), baseline, 0.0
    if not (baseline.focus and baseline.effective_shortfalls >= FEW_SHORTFALLS):
        with collected():
            few = replace(baseline, samples=min(baseline.samples, ROUGH_SAMPLES))
            rough = calibrate(few, options)
        rough_mw = float(rough.firm_mw)
        sampling = replace(baseline.sampling, samples=samples)
        near = sampled(with_firm(baseline.system, rough_mw), sampling)
    found = calibrate(near, options, rse=FIRM_RSE_PER_PRECISION * precision)
    moved = [key for key in ("firm_mw", "criterion_firm_mw") if key in found]
    return found.assign({key: found[key] + rough_mw for key in moved})


def accredit_at_target(baseline: SampleSet, options: Accreditation) -> xr.Dataset:
    """If the options have a target, the system is sampled again at the load that meets it."""
    options, load = settled(options), AS_GIVEN
    if not options.calibrate:
        return accredit.run(baseline, options, load)[0]
    accredit.plan(baseline.system, options)
    found = load_for(baseline, options.calibrate, options.precision)
    load = calibration.scale_of(found)
    baseline = simulate(baseline.system.scale_load(load.scale), baseline.sampling)
    return accredit.run(baseline, options, load)[0].assign_attrs(binding=found.attrs["binding"])
