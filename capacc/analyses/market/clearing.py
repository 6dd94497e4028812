"""Clear a capacity market with the simulation inside, and beside it as auctions are run today."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from capacc.analyses.accreditation.directions import candidates_in
from capacc.analyses.market import auction, pricing, reporting
from capacc.analyses.market.auction import Market
from capacc.analyses.market.offers import (
    Demand,
    Offers,
    built,
    offer_fields,
    read_demand,
    read_offers,
    with_counts,
)
from capacc.analyses.market.pricing import Outcome
from capacc.analyses.market.reporting import Result
from capacc.analyses.market.search import GUIDE_SHARE, LEAST_GUIDE, Search
from capacc.analyses.market.setting import Replicates, Setting
from capacc.analyses.market.zones import read_zones
from capacc.analyses.planning.standards import calibrate
from capacc.analyses.planning.targets import Target
from capacc.analyses.reliability.figures import intervals
from capacc.cluster import progress, usual
from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables.candidates import new_resources
from capacc.messages import ESTIMATE, METHOD, collected
from capacc.options import Calibration, Clearing, Sampling
from capacc.results.table import Table
from capacc.samples import side_by_side
from capacc.samples.baselines import sampled
from capacc.samples.drift import Drift
from capacc.samples.mixes import Space, all_drifts
from capacc.stats import halves, metrics
from capacc.stats.estimate import Estimate
from capacc.system import System, outages, summary
from capacc.system.description import home_resources

log = logging.getLogger("capacc")

SIMULATED = "simulated"
FIXED = "fixed factors"

LEAST_SAMPLES = 10 * halves.GROUPS
"""The errors come from groups of samples, which need about ten each."""

LEAST_EUE_SHARE = 0.01
"""A replicate's EUE is at least this share of the whole's, so that a market can match it."""

SOME_RISK = 1e-3
"""With no risk left, factors are fixed for one step that is short by this share of the load."""

NEAR_ERRORS = 3
"""Other samples could well move a block's worth by this many standard errors."""

SURELY = 4 * math.sqrt(2)
"""Two estimates with the same error seldom differ by this many of it."""


def plan(existing: System, options: Clearing) -> Market:
    """Read and check all that a market is given, before any sampling."""
    aims = [options.voll, options.target, options.demand]
    if sum(aim is not None for aim in aims) != 1:
        raise InputError("A market clears by one of --voll, --target and --demand. Give one.")
    if options.offers is None:
        raise InputError("Give --offers, a table with the name and price of each.")
    fields = offer_fields(options.offers)
    candidates = candidates_in(with_counts(fields, new_resources(options.candidates)), existing)
    system = existing.add(*candidates) if candidates else existing
    offers = read_offers(fields, system)
    unoffered = [part.name for part in candidates if part.name not in offers.names]
    if unoffered:
        raise InputError(f"There is no offer for the candidate {abridge(unoffered)}. Add one.")

    aim: float | Target | Demand
    if options.voll is not None:
        aim = options.voll
    elif options.target is not None:
        aim = Target.parse(options.target)
    else:
        aim = read_demand(options.demand, system)
    zones = None if options.zones is None else read_zones(options.zones, system)
    return Market(system, candidates, offers, zones, aim)


def run(
    existing: System, sampling: Sampling, options: Clearing, drifts: Sequence[Drift] = ()
) -> Table:
    """Clear the market that was asked for, and then the other kind to stand beside it.

    `drifts` are what any calibration did to the system. Their errors go into the market's.
    """
    market = plan(existing, options)
    if sampling.samples < LEAST_SAMPLES:
        raise InputError(
            f"A clearing needs {LEAST_SAMPLES} samples or more, and is best with many."
        )
    sampling = replace(sampling, store=None, target_rse=None)
    drifts = all_drifts(existing, sampling, drifts)
    clearing = _Clearing(market, sampling, Replicates.of(market.system, drifts))

    aim = market.aim
    size = clearing.replicates.size
    if isinstance(aim, Demand):
        with progress.followed_by(options.compare):
            eue = clearing.fixed(None)
        if options.compare:
            _beside(clearing.simulated_to_match, eue)
    elif isinstance(aim, Target):
        aim.check_period(existing)
        # A count is met when no firm MW are lacking.
        level = np.full(size, 0.0 if market.count else aim.value)
        markets: list[Callable[[], object]] = [partial(clearing.simulated, level)]
        if options.compare:
            markets.append(partial(_beside, clearing.fixed, level))
        side_by_side.run("markets", markets)
    else:
        with progress.followed_by(options.compare):
            eue = clearing.simulated(np.full(size, math.inf))
        if options.compare:
            _beside(clearing.fixed, eue)

    attributes = summary.label(existing) | {"samples": sampling.samples, "seed": sampling.seed}
    asked = {"voll": options.voll, "target": options.target}
    attributes |= {key: value for key, value in asked.items() if value is not None}
    order = (FIXED, SIMULATED) if isinstance(aim, Demand) else (SIMULATED, FIXED)
    results = {kind: clearing.results[kind] for kind in order if kind in clearing.results}
    return reporting.table_of(market, results).with_attributes(attributes)


def _beside(clear: Callable[[np.ndarray | None], object], level: np.ndarray | None) -> None:
    """Clear the market that is only there for comparison, or warn that it cannot be."""
    try:
        clear(level)
    except InputError as error:
        METHOD.warn(
            f"The other kind of market could not be cleared, to stand beside this one. {error}"
        )


class _Clearing:
    """Clears each kind of market, and keeps their results.

    Mixes are chosen on the next seed, so that the given one has fresh samples to judge them by.
    """

    def __init__(self, market: Market, sampling: Sampling, replicates: Replicates) -> None:
        self.market = market
        self.replicates = replicates
        self.results: dict[str, Result] = {}
        self._fresh = sampling
        self._choosing = replace(sampling, seed=(sampling.seed + 1) % 2**63)
        self._setting = Setting(Space(market.system, market.offers.names), replicates)

    def simulated(self, level: np.ndarray) -> np.ndarray:
        """Clear with the simulation inside, and return the EUE for the auction to match."""
        log.info("Clearing with the simulation inside.")
        market = self.market
        search = Search(replace(self._setting, count=market.count), self._choosing)
        with progress.followed_by(usual.AFTER["a clearing"]):
            solved = pricing.solve(search, market.offers, market.voll, level)
        if not solved.is_met and isinstance(market.aim, Demand):
            raise InputError("The auction takes all that helps, so no cheaper fleet has its EUE.")
        if not solved.is_met:
            raise _out_of_reach(market, market.count or Target("eue", level[0]), self._choosing)
        search.risk.check_slopes(solved.found.cut.point)

        outcome = pricing.outcome(search, solved)
        fresh = self._fresh_metrics(outcome)
        own = solved.again.risk
        eue = own + (float(fresh["eue"]) - own[0]) if market.voll else None
        self.results[SIMULATED] = Result(outcome, fresh, eue)
        _check_edges("the simulation inside", market.offers, outcome, sets_target=False)
        _check_fresh(fresh, market.count, own[0])
        if len(market.offers.names) > 1:
            for caution in search.risk.cautions_for_a_mix:
                ESTIMATE.warn(caution)

        if search.risk.is_random and own[0] > 0:
            return np.maximum(own, LEAST_EUE_SHARE * own[0])
        return np.maximum(own, SOME_RISK * search.space.size_mw * market.system.step_h)

    def simulated_to_match(self, eue: np.ndarray | None) -> None:
        """Clear with the simulation inside, to the EUE of the auction's fleet."""
        if eue is None or not eue[0]:
            raise InputError("The auction's fleet has no shortfall, and so no EUE to match.")
        self.simulated(eue)

    def fixed(self, level: np.ndarray | None) -> np.ndarray | None:
        """Clear with fixed factors, and return the EUE for the other market to match, if any."""
        log.info("Clearing with fixed factors.")
        market = self.market
        with progress.followed_by(usual.AFTER["a clearing"]):
            outcome = auction.clear(market, level, self._choosing, self.replicates)
        fresh = self._fresh_metrics(outcome)
        eue = None if isinstance(market.aim, Target) else self._fresh_eue(outcome, fresh["eue"])
        self.results[FIXED] = Result(outcome, fresh, eue)
        _check_edges(FIXED, market.offers, outcome, sets_target=isinstance(market.aim, Demand))
        return eue

    def _fresh_metrics(self, outcome: Outcome) -> dict[str, Estimate]:
        """Return the reliability of the mix as it cleared, on the fresh samples."""
        offers = self.market.offers
        system = built(self.market.system, offers.names, offers.cleared_mw(outcome.taken[0]))
        samples = sampled(system, self._fresh)
        means = samples.with_drift(lambda some: some.moments.over_years)
        if not samples.short_samples:  # The spread between years is then unknown, and not 0.
            means = replace(means, years=np.full(means.years.shape, np.nan))
        found = intervals(samples)
        return {
            name: means[metrics.SUMMED.index(name)].with_error(found[name].stderr)
            for name in metrics.ACCREDITED
        }

    def _fresh_eue(self, outcome: Outcome, eue: Estimate) -> np.ndarray:
        """Return the EUE of each replicate's mix on the fresh samples, given that of the whole's.

        A few of those samples give the slopes by which it is carried there. Their own error is
        independent of the choice, so it is added to the halves.
        """
        cleared_mw = np.array([self.market.offers.cleared_mw(taken) for taken in outcome.taken])
        points = self._setting.points(cleared_mw)
        count = self._fresh.samples
        few = replace(self._fresh, samples=min(count, max(count // GUIDE_SHARE, LEAST_GUIDE)))
        plane = self._setting.risk(few, points[0], is_checked=False).plane(points[0])
        risk = self.replicates.values(plane.risk)
        saved = self.replicates.values(plane.saved)
        risk[halves.OF_HALVES] = risk[0]
        saved[halves.OF_HALVES] = saved[0]

        found = np.full(len(points), float(eue))
        if risk[0]:
            found *= _carried(risk, saved, points - points[0]) / risk[0]
        noise = Estimate.exact(0.0).with_error(np.nan_to_num(eue.stderr))
        found[: halves.GROUPS] += halves.replicates_of(noise)
        return np.maximum(found, LEAST_EUE_SHARE * found[0])


def _carried(eue: np.ndarray, saved: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Carry each replicate's EUE over its own move, along the slope of its logarithm.

    Beyond a factor of e it goes on in a straight line, as EUE does not grow so fast for long.
    """
    falls = np.sum(saved * moves, axis=1)
    log_rises = np.divide(-falls, eue, out=np.zeros(falls.size), where=eue > 0)
    return eue * np.exp(np.minimum(log_rises, 1)) * np.maximum(log_rises, 1)


def _out_of_reach(market: Market, target: Target, sampling: Sampling) -> InputError:
    """Return the error for a target that all the offers miss, with the MW that are lacking."""
    offers = market.offers
    with collected():
        samples = sampled(built(market.system, offers.names, offers.summed(offers.mw)), sampling)
        calibrated = calibrate(samples, Calibration(str(target), adjust="firm"))
    short_mw = max(float(calibrated.dataset.firm_mw), 0)
    left = intervals(samples)[target.metric].value
    return InputError(
        f"All the offers together cannot meet {target}: they leave {target.metric}={left:.4g}. "
        f"The shortfall is {short_mw:,.4g} MW of perfect capacity. {_remedy(market)}"
    )


def _remedy(market: Market) -> str:
    """Say what to do about offers that fall short, which may be one giant unit meant as many."""
    system = market.system
    existing = [part for part in home_resources(system).values() if part not in market.candidates]
    largest_mw = max(map(system.nameplate_mw, existing), default=math.inf)
    for part in market.candidates:
        if system.nameplate_mw(part) > largest_mw and outages.can_fail(system, part):
            return (
                f"{part.name} is one unit of {system.nameplate_mw(part):,.6g} MW, so all of it "
                "fails at once, however much is built. If it stands for several, give the size of "
                "one and their count."
            )
    return "Add offers, or ease the target."


def _check_edges(kind: str, offers: Offers, outcome: Outcome, sets_target: bool) -> None:
    """Warn of blocks that clear on some samples and not on others. No one error describes those."""
    taken = outcome.taken[: halves.GROUPS]
    worth = (outcome.factor * outcome.paid)[:, offers.owner]
    rounding = 1e-9 * np.abs(offers.price)
    is_near = np.abs(worth[0] - offers.price) < NEAR_ERRORS * halves.stderr(worth) - rounding
    is_ever_whole = ((taken == 0) | (taken == 1)).any(axis=0)
    does_move = (taken != taken[0]).any(axis=0)
    is_edge = is_ever_whole & (is_near | does_move)
    names = [offers.names[index] for index in np.unique(offers.owner[is_edge])]
    if not names:
        return
    text = (
        f"In the market with {kind}, other samples could take all or none of a step of "
        f"{in_full(names)}. So the errors of their MW and payments are rough, as are those of the "
        "price and the totals if these offers are large."
    )
    if sets_target:
        text += " So are all those of the other market, which must match its EUE."
    ESTIMATE.warn(text, *names)


def _check_fresh(fresh: dict[str, Estimate], count: Target | None, eue: float) -> None:
    """Warn if fresh samples clearly disagree with those that chose the mix.

    A count may well end below its target, as it moves in jumps.
    """
    metric, own = count or ("eue", eue)
    figure = fresh[metric]
    off = float(figure) - own if count else abs(float(figure) - own)
    if off > SURELY * figure.stderr + 1e-6 * own:
        ESTIMATE.warn(
            f"On fresh samples the cleared fleet has {metric}={float(figure):.4g}, against "
            f"{own:.4g} on those that chose it. It may owe much to chance. Give more --samples."
        )
