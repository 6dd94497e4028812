"""Clear a capacity market with the simulation inside, and beside it as auctions are run today."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.accreditation.directions import candidates_in
from capacc.analyses.market import auction, pricing
from capacc.analyses.market.auction import Market
from capacc.analyses.market.offers import Demand, Offers, built, read_demand, read_offers
from capacc.analyses.market.pricing import Outcome
from capacc.analyses.market.replicates import FRESH_SCORES, OF_HALVES, Replicates, errors, stderr
from capacc.analyses.market.search import GUIDE_SHARE, Search
from capacc.analyses.market.simulation import Simulation, Space
from capacc.analyses.market.zones import read_zones
from capacc.analyses.planning.standards import calibrate
from capacc.analyses.planning.targets import Target
from capacc.analyses.reliability import figures as reliability
from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables.candidates import candidate
from capacc.messages import ESTIMATE, METHOD, collected
from capacc.options import Calibration, Clearing, Sampling
from capacc.samples.baselines import sampled
from capacc.samples.drift import Drift
from capacc.stats.batches import BATCHES
from capacc.stats.metrics import ACCREDITED
from capacc.system import System, summary
from capacc.system.demand import load_shares

log = logging.getLogger("capacc")
SIMULATED, FIXED = "simulated", "fixed factors"
SLOPE_SAMPLES = 1024  # Enough to tell how a fleet's EUE would move with it.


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
    zones = None if options.zones is None else read_zones(options.zones, system)
    return Market(system, candidates, offers, zones, aim)


def _out_of_reach(market: Market, target: Target, sampling: Sampling) -> InputError:
    offers = market.offers
    with collected():
        baseline = sampled(built(market.system, offers.names, offers.summed(offers.mw)), sampling)
        short_mw = float(
            calibrate(baseline, Calibration(str(target), adjust="firm")).dataset.firm_mw
        )
    return InputError(
        f"All the offers together cannot meet {target}: they leave {target.metric}="
        f"{reliability.intervals(baseline)[target.metric].value:.4g}. The shortfall is "
        f"{max(short_mw, 0):,.4g} MW of perfect capacity. Add offers, or ease the target."
    )


class _Clearing:
    """Fleets are chosen on the next seed, so that `sampling` gives fresh samples to judge them."""

    def __init__(self, market: Market, sampling: Sampling, load: Sequence[Drift]) -> None:
        self.market, self.fresh, self.replicates = (
            market,
            sampling,
            Replicates.of(market.system, load),
        )
        self.choosing = replace(sampling, seed=(sampling.seed + 1) % 2**63)
        self.space = Space(market.system, market.offers.names, self.replicates)
        self.tables: dict[str, xr.Dataset] = {}
        self.zones = xr.Dataset()

    def _fresh_eue(self, cleared_mw: np.ndarray, eue: dict[str, float]) -> np.ndarray:
        """Of each replicate's fleet, on fresh samples, which have an error of their own."""
        points, samples = self.space.points(cleared_mw), self.fresh.samples
        few = replace(self.fresh, samples=min(samples, max(samples // GUIDE_SHARE, SLOPE_SAMPLES)))
        cut = Simulation(self.space, few, points[0], is_checked=False).cut(points[0])
        cut.risk[OF_HALVES], cut.saved[OF_HALVES] = cut.risk[0], cut.saved[0]
        found = eue["value"] * (
            cut.carried_to(points) / cut.risk[0] if cut.risk[0] else np.ones(len(points))
        )
        found[OF_HALVES] += np.nan_to_num(eue["stderr"]) * FRESH_SCORES
        return np.maximum(found, found[0] / 100)

    def _tabulate(self, name: str, outcome: Outcome, own: np.ndarray | None = None) -> np.ndarray:
        """With the reliability of the fleet. Returns the EUE of each replicate's, unless it is of
        no use. That moves as its `own` does on the clearing's samples, where those tell.
        """
        market, offers, taken = self.market, self.market.offers, outcome.taken
        cleared_mw = np.array(list(map(offers.cleared_mw, taken)))
        cost = np.array(list(map(offers.summed, taken * offers.mw * offers.price)))
        accredited_mw = np.where(cleared_mw > 0, outcome.factor * cleared_mw, 0)
        payment = np.nan_to_num(accredited_mw) * outcome.paid
        make_whole = np.where(cost - payment > 1e-6 * np.abs(cost), cost - payment, 0)
        figures: dict[str, Any] = {
            "cleared_mw": ("offer", cleared_mw),
            "factor": ("offer", outcome.factor + 0.0),
            "accredited_mw": ("offer", accredited_mw),
            "cost": ("offer", cost),
            "payment": ("offer", payment),
            "make_whole": ("offer", make_whole),
            "region_price": ("region", outcome.region_price),
            "price": ((), outcome.region_price @ load_shares(market.system)),
            "offer_cost": ((), cost.sum(axis=1)),
            "payments": ((), payment.sum(axis=1)),
            "make_whole_payments": ((), make_whole.sum(axis=1)),
        }
        fresh = reliability.figures(
            sampled(built(market.system, offers.names, cleared_mw[0]), self.fresh)
        )
        eue = np.zeros(0)
        if own is not None:
            eue = own + (fresh["eue"]["value"] - own[0])
        elif not isinstance(market.aim, Target):
            eue = self._fresh_eue(cleared_mw, fresh["eue"])
        if market.voll:
            figures["total_cost"] = (), cost.sum(axis=1) + market.voll * eue
        _check_edges(name, offers, outcome, name == FIXED and isinstance(market.aim, Demand))
        table = _with_errors(figures)
        table = table.rename({key: key.removeprefix("factor_") for key in errors("factor", cost)})
        table["stderr"] = np.maximum(table.stderr, outcome.least_stderr)
        table = table.assign(step_cleared_mw=("step", taken[0] * offers.mw), gap=outcome.gap)
        for metric in ACCREDITED:
            table[metric] = fresh[metric]["value"]
            table.update(
                {f"{metric}_{key}": x for key, x in fresh[metric].items() if key.endswith("stderr")}
            )
        self.tables[name] = table.assign_coords(guarantee=np.array(outcome.guarantee, object))
        return eue

    def simulated(self, level: np.ndarray) -> np.ndarray:
        """Returns the risk of each replicate's fleet, on the clearing's own samples."""
        log.info("Clearing with the simulation inside.")
        market = self.market
        search = Search(replace(self.space, count=market.count), self.choosing)
        solved = pricing.solve(search, market.offers, market.voll, level)
        if not solved.is_met and isinstance(market.aim, Demand):
            raise InputError("The auction takes all that helps, so no cheaper fleet has its EUE.")
        if not solved.is_met:
            raise _out_of_reach(market, market.count or Target("eue", level[0]), self.choosing)
        self._tabulate(SIMULATED, pricing.outcome(search, solved), solved.again.risk)
        _check_fresh(self.tables[SIMULATED], market.count, solved.again.risk[0])
        if market.count and search.simulation.model.has_jumps and len(market.offers.names) > 1:
            ESTIMATE.warn(
                f"With demand response that is rationed or paid back, {market.count.metric} is far "
                "from convex. Another mix may cost about as little as the cleared fleet, and have "
                "prices and MW that are many errors away. Try another --seed, or a target in eue."
            )
        risk = solved.again.risk
        if search.simulation.model.is_random and risk[0] > 0:
            return np.maximum(risk, risk[0] / 100)
        return np.maximum(
            risk, 1e-3 * self.space.size_mw * market.system.step_h
        )  # Some, for factors.

    def fixed(self, level: np.ndarray | None) -> np.ndarray:
        log.info("Clearing with fixed factors.")
        market = self.market
        outcome = auction.clear(market, level, self.choosing, self.replicates)
        if outcome.zones and outcome.zone_figures:
            regions = np.array(market.system.regions)
            figures = {f"zone_{key}": ("zone", x) for key, x in outcome.zone_figures.items()}
            self.zones = _with_errors(figures).assign_coords(
                zone=np.array([zone.name for zone in outcome.zones], object),
                zone_regions=(
                    "zone",
                    np.array(["; ".join(regions[z.regions]) for z in outcome.zones], object),
                ),
            )
        return self._tabulate(FIXED, outcome)


def _with_errors(figures: dict[str, Any]) -> xr.Dataset:
    """From the dimensions of each figure, and its values by replicate."""
    return xr.Dataset(
        {
            key: (dims, x)
            for name, (dims, values) in figures.items()
            for key, x in ({name: values[0]} | errors(name, values)).items()
        }
    )


def _check_edges(market: str, offers: Offers, outcome: Outcome, sets_target: bool) -> None:
    """A step that clears on some samples and not on others has no error of the usual kind."""
    taken, value = outcome.taken[: OF_HALVES.stop], (outcome.factor * outcome.paid)[:, offers.owner]
    is_near = np.abs(value[0] - offers.price) < 3 * stderr(value) - 1e-9 * np.abs(offers.price)
    is_whole = ((taken == 0) | (taken == 1)).any(axis=0)
    is_edge = is_whole & (is_near | (taken != taken[0]).any(axis=0))
    if names := [offers.names[i] for i in np.unique(offers.owner[is_edge])]:
        ESTIMATE.warn(
            f"In the market with {'the simulation inside' if market == SIMULATED else market}, "
            f"other samples could take all or none of a step of {in_full(names)}. So the errors "
            "of their MW and payments are rough, as are those of the price and the totals if "
            "these offers are large."
            + " So are all those of the other market, which must match its EUE."
            * sets_target,
            *names,
        )


def _check_fresh(table: xr.Dataset, count: Target | None, eue: float) -> None:
    """The clearing's own estimate has about the same error as the fresh one."""
    metric, own = count or ("eue", eue)
    off = float(table[metric]) - own
    if (off if count else abs(off)) > 4 * math.sqrt(2) * table[f"{metric}_stderr"] + 1e-6 * own:
        ESTIMATE.warn(
            f"On fresh samples the cleared fleet has {metric}={float(table[metric]):.4g}, against "
            f"{own:.4g} on those that chose it. It may owe much to chance. Give more --samples."
        )


def run(
    existing: System, sampling: Sampling, options: Clearing, load: Sequence[Drift] = ()
) -> xr.Dataset:
    """`load` is what any calibration did to the system, whose errors go into the market's."""
    market, sampling = plan(existing, options), replace(sampling, store=None, target_rse=None)
    if sampling.samples < 10 * BATCHES:
        raise InputError(f"A clearing needs {10 * BATCHES} samples or more, and is best with many.")
    aim, offers, clearing = market.aim, market.offers, _Clearing(market, sampling, load)
    if isinstance(aim, Demand):
        level = clearing.fixed(None)
    elif isinstance(aim, Target):
        aim.check_period(existing)
        level = np.full(clearing.replicates.size, 0.0 if market.count else aim.value)
        clearing.simulated(level)
    else:
        level = clearing.simulated(np.full(clearing.replicates.size, math.inf))
    try:
        if not isinstance(aim, Demand):
            clearing.fixed(level)
        elif level[0]:
            clearing.simulated(level)
        else:
            raise InputError("The auction's fleet has no shortfall, and so no EUE to match.")
    except InputError as error:
        METHOD.warn(
            f"The other kind of market could not be cleared, to stand beside this one. {error}"
        )
    coords = {
        "market": np.array(list(clearing.tables), object),
        "offer": np.array(offers.names, object),
        "class": (
            "offer",
            np.array([market.system.resources[n].class_ for n in offers.names], object),
        ),
        "nameplate_mw": ("offer", offers.nameplate_mw),
        "offer_price": (
            "offer",
            offers.summed(offers.mw * offers.price) / offers.summed(offers.mw),
        ),
        "step_of": ("step", np.array(offers.names, object)[offers.owner]),
        "step_mw": ("step", offers.mw),
        "step_price": ("step", offers.price),
        "region": np.array(existing.regions, object),
    }
    attributes = summary.label(existing) | {"samples": sampling.samples, "seed": sampling.seed}
    attributes |= {key: x for key in ("voll", "target") if (x := getattr(options, key)) is not None}
    found = xr.concat(list(clearing.tables.values()), "market", coords="all", data_vars="all")
    return found.assign_coords(coords).merge(clearing.zones).assign_attrs(attributes)
