"""Small systems in which demand response makes unserved energy jump, and their true factors."""

import numpy as np
from systems import per_sample, small, store, unit

import capacc
from capacc import DemandResponse, Line
from capacc.engine.perturbation import firm, more_of
from capacc.stats.estimate import Z95

NAMES = ["G0", "Sun", "B", "P"]
"""The sun has nearly set when load is shed, so all its worth comes through the others."""

PROGRAMMES = {
    "calls": {"max_calls": 2, "max_call_h": 2},
    "early calls": {"max_calls": 2, "max_call_h": 3, "energy_mwh": 90, "before_storage": True},
    "debts": {"window_h": 5, "payback_mw": 25},
    "both, in two regions": {"max_calls": 2, "max_call_h": 3, "window_h": 6},
}


def system_with(kind):
    rng, hour = np.random.default_rng(4), np.arange(96)
    sizes = rng.uniform(8, 45, 60)
    shape = 0.68 + 0.2 * np.exp(-(((hour % 24 - 18) / 4.5) ** 2)) + rng.normal(0, 0.012, 96)
    regions = ["A", "B"] if "regions" in kind else ["A"]
    units = [
        unit(f"G{i}", mw, forced_outage_rate=0.09, mttr_h=30, region=regions[i % len(regions)])
        for i, mw in enumerate(sizes)
    ]
    shares = [sum(u.capacity_mw for u in units if u.region == r) for r in regions]
    return small(
        shape[:, None] * shares,
        regions=regions,
        units=[*units, unit("Sun", 40, profile="sun", class_="Solar", region="A")],
        storage=[store("B", 25, 50, initial_charge=1, round_trip_efficiency=0.85, region="A")],
        demand_response=[
            DemandResponse(name=name, class_="DR", power_mw=mw, region=region, **PROGRAMMES[kind])
            for name, mw, region in (("P", 40, "A"), ("Q", 20, regions[-1]))
        ],
        lines=[Line(name="L", from_="A", to="B", capacity_mw=35)] if regions[1:] else [],
        profiles={"sun": np.clip(np.cos((hour % 24 - 12) / 12 * np.pi) + 0.05, 0, 1) ** 2},
    )


def slopes(baseline, step_mw=None, slope="exact"):
    """By sample, for a firm MW and each of NAMES: by IPA, or by a central difference."""
    evaluator = baseline._samples
    ways = [firm(evaluator.model), *(more_of(evaluator.model, name) for name in NAMES)]
    if step_mw is None:
        return per_sample(evaluator, ways, slope=slope)
    outcomes = per_sample(evaluator, [way * mw for way in ways for mw in (step_mw, -step_mw)])
    return (outcomes[:, ::2] - outcomes[:, 1::2]) / (2 * step_mw)


def factors_of(values):
    """The factors, and each sample's influence on them."""
    factors = values[:, 1:].mean(axis=0) / values[:, 0].mean()
    return factors, (values[:, 1:] - factors * values[:, :1]) / values[:, 0].mean()


def coverage(kind, seeds, samples, long_run):
    """Of the factors by a central difference on a long run, for each of NAMES.

    Its noise falls with its step, and must be small beside the errors that are judged.
    """
    system = system_with(kind)
    truth = factors_of(slopes(capacc.simulate(system, long_run, seed=10**6), 3.0))[0]
    found = [
        capacc.accredit(capacc.simulate(system, samples, seed), resources=NAMES)
        for seed in range(seeds)
    ]
    return np.mean([abs(each.factor - truth) <= Z95 * each.stderr for each in found], axis=0)
