"""The auction as it is run today: factors fixed beforehand, and accredited MW against a curve."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.accreditation import accredit
from capacc.baseline.samples import SampleSet
from capacc.baseline.trials import sampled
from capacc.market import master
from capacc.market.master import Goal, Planes
from capacc.market.offers import Demand, Offers
from capacc.market.pricing import Outcome, uniform_price
from capacc.messages import collected
from capacc.options import Accreditation, Calibration, Sampling
from capacc.planning.calibration import CUSTOMARY, Target, calibrate
from capacc.questions import perturbation
from capacc.questions.estimator import Estimator
from capacc.system import Resource, System, Unit, calendar
from capacc.system.demand import load_shares

ROUGH_SAMPLES, TANGENTS = 1000, 400
CURVE_DEPTHS = np.linspace(-2, 3, 26)
"""Where the MRI curve has its points, in mean depths of a shortfall from the requirement."""


class Ratings(NamedTuple):
    """What is fixed before the auction."""

    baseline: SampleSet
    factor: np.ndarray  # (resource on offer,)
    stderr: np.ndarray
    region_factor: np.ndarray
    unoffered_mw: float  # Accredited, of what stays whole.
    requirement_mw: float  # Accredited, of the fleet at the risk for which the factors are.
    note: str


def _with_firm(system: System, mw: float) -> System:
    """Spread by load share. Less firm capacity is more reserve to hold."""
    if mw <= 0:
        return system.replace(reserve_mw=system.reserve_mw - mw)
    return system.add(
        *(
            Unit(name=f"(perfect in {name})", class_="Perfect", region=name, capacity_mw=mw * share)
            for name, share in zip(system.regions, load_shares(system).tolist(), strict=True)
        )
    )


def _at_risk(system: System, target: Target | None, sampling: Sampling) -> tuple[SampleSet, float]:
    """With the firm MW that bring it to the target. With none, one that has risk stays put."""
    if target is None:
        baseline, years = sampled(system, sampling), calendar.years(system)
        if baseline.estimates()[CUSTOMARY.metric].value >= CUSTOMARY.value * years / 10:
            return baseline, 0.0
        target = Target(CUSTOMARY.metric, CUSTOMARY.value * max(years, 1))
    firm_mw = 0.0
    rough = replace(sampling, samples=min(ROUGH_SAMPLES, sampling.samples), focus=False)
    for stage in (rough, sampling):
        baseline = sampled(_with_firm(system, firm_mw), stage)
        with collected():
            firm_mw += float(calibrate(baseline, Calibration(str(target), adjust="firm")).firm_mw)
    return sampled(_with_firm(system, firm_mw), sampling), firm_mw


def rate(
    system: System,
    candidates: Sequence[Resource],
    offers: Offers,
    target: Target | None,
    sampling: Sampling,
) -> Ratings:
    """Marginal factors by IPA, in the system without the candidates."""
    baseline, firm_mw = _at_risk(system, target, sampling)
    with collected():
        asked = Accreditation("ipa", resources=[*system.resources, *candidates])
        table = accredit.run(baseline, asked)[0][["factor", "stderr"]].to_dataframe()
        places = accredit.run(baseline, replace(asked, resources=[], by="region"))[0]
    given = {n: x for n, x in zip(offers.names, offers.factor, strict=True) if not math.isnan(x)}
    factors = table.factor.to_dict() | given
    accredited = {name: factors[name] * system.nameplate_mw(name) for name in system.resources}
    note = "Factors are those of the system as it is given" + ", less candidates" * bool(candidates)
    if firm_mw:
        lold = baseline.estimates()["lold"].value
        note += f", with {firm_mw:+,.0f} MW of perfect capacity, so that LOLD is {lold:.2g}"
    return Ratings(
        baseline,
        np.array([factors[name] for name in offers.names]),
        np.where(np.isnan(offers.factor), table.stderr[offers.names], 0),
        places.factor.values,
        math.fsum(accredited[name] for name in accredited.keys() - offers.names),
        math.fsum(accredited.values()) + firm_mw,
        f"{note}. Those in the table of offers are used as given." if given else f"{note}.",
    )


def mri_demand(ratings: Ratings, voll: float) -> Demand:
    """The value of lost load times the EUE that each further accredited MW would save."""
    evaluator, offsets = ratings.baseline.evaluator(), CURVE_DEPTHS * ratings.baseline.depth_mw
    points = [perturbation.firm(evaluator.model) * mw for mw in offsets]
    # Further on, the price is too low for a share of it to matter.
    evaluator = evaluator.aimed_at(
        [p for p, at in zip(points, CURVE_DEPTHS, strict=True) if at <= 1]
    )
    eue = Estimator(evaluator).estimate("demand curve", [[(1.0, point)] for point in points]).mean
    price = np.minimum.accumulate(np.maximum(voll * -np.diff(eue) / np.diff(offsets), 0))
    return Demand(ratings.requirement_mw + (offsets[1:] + offsets[:-1]) / 2, price)


def _price_at(demand: Demand, mw: np.ndarray | float) -> np.ndarray:
    return np.interp(mw, demand.mw, demand.price, right=0)


def _demanded_mw(demand: Demand, price: float) -> float:
    """The most for which it pays this price."""
    if price <= 0 or price > demand.price[0]:
        return math.inf if price <= 0 else -math.inf
    last = int((demand.price >= price).sum()) - 1
    ends = slice(last, last + 2)
    return float(np.interp(-price, -demand.price[ends], demand.mw[ends]))


def _lumps(offers: Offers, ratings: Ratings, demand: Demand) -> master.Choice:
    """The master problem, whose risk is here the area under the curve that is left unbought."""
    first, last = demand.mw[[0, -1]]
    least_mw = min(ratings.unoffered_mw, first) - 1
    edges = np.unique(np.r_[least_mw, demand.mw, np.linspace(first, last, TANGENTS)])
    price = _price_at(demand, (edges[1:] + edges[:-1]) / 2)
    left = np.cumsum((price * np.diff(edges))[::-1])[::-1]
    heights = left + price * (edges[:-1] - ratings.unoffered_mw)
    planes = Planes(heights, np.outer(price, ratings.factor), left[0] / 1e4 or 1.0)
    choice = master.choose(offers, planes, Goal(voll=1))
    assert choice, "With no level to meet, there is always a choice."
    return choice


def _by_price(prices: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """These steps from the cheapest up, with those that tie together."""
    steps = steps[np.argsort(prices[steps], kind="stable")]
    is_dearer = ~np.isclose(prices[steps[1:]], prices[steps[:-1]], rtol=1e-12, atol=0)
    return np.split(steps, np.flatnonzero(is_dearer) + 1) if steps.size else []


def clear(offers: Offers, ratings: Ratings, demand: Demand | None) -> Outcome:
    """In order of price for each accredited MW, and pro rata among steps that tie.

    With no demand curve, it buys the requirement.
    """
    size_mw = offers.mw * np.maximum(ratings.factor[offers.owner], 0)
    worthless = np.where(offers.price < 0, -np.inf, np.inf)
    each = np.divide(offers.price * offers.mw, size_mw, out=worthless, where=size_mw > 0)
    highest = float(each[np.isfinite(each)].max(initial=1))
    curve = demand or Demand(np.array([ratings.requirement_mw]), np.array([1000 * highest]))
    has_lump, taken, gap = offers.has_lump, 0 * size_mw, 0.0
    if has_lump.any():
        choice = _lumps(offers, ratings, curve)
        taken, cost = choice.taken * has_lump, offers.cost(choice.taken) + choice.risk
        gap = max(cost - choice.bound, 0) / (abs(cost) or 1)
    bought_mw = ratings.unoffered_mw + taken @ size_mw
    for steps in _by_price(each, np.flatnonzero(~has_lump)):
        price, offered_mw = each[steps[0]], size_mw[steps].sum()
        room_mw = _demanded_mw(curve, price) - bought_mw
        share = min(room_mw / offered_mw, 1) if offered_mw else float(price < 0)
        taken[steps] = share if share > 1e-12 else 0
        bought_mw += taken[steps[0]] * offered_mw
    before, after = _price_at(curve, bought_mw + np.array([-1, 1]) * 1e-12 * (1 + abs(bought_mw)))
    most, least = (before, after) if demand else (math.inf, 0.0)
    price = max(uniform_price(offers, taken, ratings.factor, most), least)
    errors = {"factor": ratings.stderr}
    return Outcome(
        taken, ratings.factor, price, price * ratings.region_factor, errors, gap, ratings.note
    )
