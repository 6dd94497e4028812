"""Clear a capacity market with the simulation inside, and beside it as auctions are run today."""

import logging
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from capacc.accreditation.directions import candidates_in
from capacc.baseline.samples import SampleSet
from capacc.baseline.trials import sampled
from capacc.errors import InputError, abridge
from capacc.formats.tables.candidates import candidate
from capacc.market import auction, pricing, search
from capacc.market.offers import Demand, Offers, read_demand, read_offers
from capacc.market.pricing import Outcome
from capacc.messages import ESTIMATE, METHOD, collected
from capacc.options import Calibration, Clearing, Sampling
from capacc.planning.calibration import Target, calibrate
from capacc.risk.batches import BATCHES
from capacc.risk.metrics import ACCREDITED, FEW_SHORTFALLS
from capacc.system import Resource, System, summary

log = logging.getLogger("capacc")
SIMULATED, FIXED = "simulated", "fixed factors"


class Market(NamedTuple):
    existing: System
    candidates: tuple[Resource, ...]
    system: System  # With the candidates.
    offers: Offers
    aim: float | Target | Demand  # A float is the value of lost load.


def plan(existing: System, options: Clearing) -> Market:
    """All that can be found wrong before sampling."""
    if [options.voll, options.target].count(None) + (options.demand is None) != 2:
        raise InputError("A market clears by one of --voll, --target and --demand. Give one.")
    if options.offers is None:
        raise InputError("Give --offers, a table with the name and price of each.")
    candidates = candidates_in(map(candidate, options.candidates), existing)
    system = existing.add(*candidates) if candidates else existing
    offers = read_offers(options.offers, system)
    if unoffered := [part.name for part in candidates if part.name not in offers.names]:
        raise InputError(f"There is no offer for the candidate {abridge(unoffered)}. Add one.")
    aim: Any = options.voll
    if options.target is not None:
        aim = Target.parse(options.target)
    elif options.demand is not None:
        aim = read_demand(options.demand, system)
    return Market(existing, candidates, system, offers, aim)


def _out_of_reach(market: Market, target: Target, value: float, sampling: Sampling) -> InputError:
    everything = market.offers.cleared_mw(np.ones(market.offers.mw.size))
    with collected():
        baseline = sampled(market.offers.built(market.system, everything), sampling)
        short_mw = float(calibrate(baseline, Calibration(str(target), adjust="firm")).firm_mw)
    return InputError(
        f"All the offers together cannot meet {target}: they leave {target.metric}={value:.4g}. "
        f"The shortfall is {max(short_mw, 0):,.4g} MW of perfect capacity. Add offers, or ease "
        "the target."
    )


def _simulated(market: Market, aim: float | Target, sampling: Sampling) -> tuple[Outcome, float]:
    """With the fleet's EUE on the clearing's own samples."""
    log.info("Clearing with the simulation inside.")
    finder, found = search.find(market.system, market.offers, aim, sampling)
    if isinstance(aim, Target) and (value := found.cut.metric.mean()) > aim.value:
        raise _out_of_reach(market, aim, value, sampling)
    outcome, simulation = pricing.outcome(finder, found), finder.simulation
    if not found.is_converged:
        ESTIMATE.warn(
            f"The clearing did not converge in {len(finder.cuts)} simulations. Its gap is "
            f"{outcome.gap:.2%}: a fleet that much cheaper may exist, and the prices are rough."
        )
    for caution in simulation.baseline.evaluator().cautions:
        ESTIMATE.warn(caution)
    if simulation.model.is_random and simulation.baseline.effective_shortfalls < FEW_SHORTFALLS:
        ESTIMATE.warn(
            "Few samples have a shortfall at the cleared fleet, so it, its prices and their "
            "errors are rough. Give more --samples."
        )
    return outcome, float(found.cut.eue.mean())


def _fixed(market: Market, target: Target | None, sampling: Sampling) -> Outcome:
    log.info("Clearing with fixed factors.")
    ratings = auction.rate(market.existing, market.candidates, market.offers, target, sampling)
    demand = market.aim if isinstance(market.aim, Demand) else None
    if not isinstance(market.aim, Demand | Target):
        demand = auction.mri_demand(ratings, market.aim)
    return auction.clear(market.offers, ratings, demand)


def _tabulate(market: Market, outcome: Outcome, sampling: Sampling) -> xr.Dataset:
    """With the reliability of the fleet on these samples."""
    offers, taken, errors = market.offers, outcome.taken, outcome.errors
    cleared_mw, cost = offers.cleared_mw(taken), offers.summed(taken * offers.mw * offers.price)
    accredited_mw = np.where(cleared_mw > 0, outcome.factor * cleared_mw, 0)
    payment = np.nan_to_num(accredited_mw) * outcome.price
    make_whole = np.where(cost - payment > 1e-6 * np.abs(cost), cost - payment, 0)
    variables: dict[str, Any] = {
        "cleared_mw": ("offer", cleared_mw),
        "factor": ("offer", outcome.factor + 0.0),
        "stderr": ("offer", errors["factor"]),
        "accredited_mw": ("offer", accredited_mw),
        "cost": ("offer", cost),
        "payment": ("offer", payment),
        "make_whole": ("offer", make_whole),
        "step_cleared_mw": ("step", taken * offers.mw),
        "region_price": ("region", outcome.region_price),
        "price": ((), outcome.price),
        "offer_cost": ((), offers.cost(taken)),
        "payments": ((), payment.sum()),
        "make_whole_payments": ((), make_whole.sum()),
        "gap": ((), outcome.gap),
    }
    for name in ("cleared_mw", "payment", "region_price", "price", "offer_cost"):
        dims, values = variables[name]  # Once its factors are fixed, an auction is exact.
        variables[f"{name}_stderr"] = dims, errors.get(name, np.zeros_like(values))
    estimates = sampled(offers.built(market.system, cleared_mw), sampling).estimates()
    for name in ACCREDITED:
        variables |= {name: estimates[name].value, f"{name}_stderr": estimates[name].stderr}
    if not isinstance(voll := market.aim, Demand | Target):
        variables["total_cost"] = offers.cost(taken) + voll * estimates["eue"].value
        variables["total_cost_stderr"] = voll * estimates["eue"].stderr
    return xr.Dataset(variables, {"guarantee": np.array(outcome.guarantee, object)})


def _check_fresh(table: xr.Dataset, eue: float) -> None:
    """The clearing's own estimate has about the same error as the fresh one."""
    if abs(table.eue - eue) > 4 * math.sqrt(2) * table.eue_stderr + 1e-6 * eue:
        ESTIMATE.warn(
            f"On fresh samples the cleared fleet has an EUE of {float(table.eue):.4g}, against "
            f"{eue:.4g} on those that chose it. It may owe much to chance. Give more --samples."
        )


def run(existing: System, sampling: Sampling, options: Clearing) -> xr.Dataset:
    """Fleets are chosen on the next seed, so that `sampling` gives fresh samples to judge them."""
    market, sampling = plan(existing, options), replace(sampling, store=None, target_rse=None)
    if sampling.samples < 10 * BATCHES:
        raise InputError(f"A clearing needs {10 * BATCHES} samples or more, and is best with many.")
    aim, offers, tables = market.aim, market.offers, {}
    choosing = replace(sampling, seed=(sampling.seed + 1) % 2**63)
    if isinstance(aim, Demand):
        tables[FIXED] = _tabulate(market, _fixed(market, None, choosing), sampling)
        eue = float(tables[FIXED].eue)
    else:
        if isinstance(aim, Target):
            aim.check_period(existing)
        outcome, eue = _simulated(market, aim, choosing)
        tables[SIMULATED] = _tabulate(market, outcome, sampling)
        _check_fresh(tables[SIMULATED], eue)
    target = aim if isinstance(aim, Target) else Target("eue", eue) if eue else None
    try:
        if SIMULATED in tables:
            tables[FIXED] = _tabulate(market, _fixed(market, target, choosing), sampling)
        elif target:
            tables[SIMULATED] = _tabulate(market, _simulated(market, target, choosing)[0], sampling)
    except InputError as error:
        METHOD.warn(
            f"The other kind of market could not be cleared, to stand beside this one. {error}"
        )
    coords = {
        "market": np.array(list(tables), object),
        "offer": np.array(offers.names, object),
        "class": (
            "offer",
            np.array([market.system.resources[n].class_ for n in offers.names], object),
        ),
        "nameplate_mw": ("offer", offers.nameplate_mw),
        "step_of": ("step", np.array(offers.names, object)[offers.owner]),
        "step_mw": ("step", offers.mw),
        "step_price": ("step", offers.price),
        "region": np.array(existing.regions, object),
    }
    attributes = summary.label(existing) | {"samples": sampling.samples, "seed": sampling.seed}
    attributes |= {key: x for key in ("voll", "target") if (x := getattr(options, key)) is not None}
    found = xr.concat(list(tables.values()), "market", coords="all", data_vars="all")
    return found.assign_coords(coords).assign_attrs(attributes)


def of_baseline(baseline: SampleSet, options: Clearing) -> xr.Dataset:
    return run(baseline.system, baseline.sampling, options)
