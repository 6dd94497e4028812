"""What is read off the samples of the system as it is. Each function takes one slice of them."""

from collections.abc import Sequence

import numpy as np

from capacc.engine.evaluate import find_shortfalls, shadow_prices
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.runs import sample_of
from capacc.engine.shortfalls import Shortfalls
from capacc.samples.drawing.samplers import Draws


def _by_sample(model: Model, samples: range, shortfalls: Shortfalls) -> np.ndarray:
    short, values = shortfalls.tally(model.steps["day"], model.system.step_h)
    dense = np.zeros((len(values), len(samples)))
    np.add.at(dense.T, sample_of(short) - samples.start, values.T)
    return dense


def sample_outcomes(
    regions: Sequence[int] | None, model: Model, samples: range, episodes: Episodes
) -> list[np.ndarray]:
    """Return the metrics by (metric, region, sample), in a list so that slices add up.

    They have no weights. With no `regions`, the whole system is the only one.
    """
    shortfalls = find_shortfalls(model, episodes._replace(weight=episodes.share))
    parts = [shortfalls] if regions is None else map(shortfalls.in_region, regions)
    return [np.stack([_by_sample(model, samples, part) for part in parts], axis=1)]


def step_sums(
    draws: Draws, model: Model, samples: range, episodes: Episodes
) -> dict[str, np.ndarray]:
    """Sum the shortfalls and the prices of each step, and count the samples of each scenario."""
    shortfalls = find_shortfalls(model, episodes)
    prices = shadow_prices(model, episodes)
    steps = model.steps.size
    unserved_mw = shortfalls.mw.sum(axis=1) * shortfalls.weight
    in_regions = [shortfalls.in_region(region) for region in range(shortfalls.mw.shape[1])]
    return {
        "region_short": np.column_stack([np.bincount(x.t, x.weight, steps) for x in in_regions]),
        "region_mw": np.column_stack(
            [np.bincount(x.t, x.mw[:, 0] * x.weight, steps) for x in in_regions]
        ),
        "drawn": draws.counts(model, samples).sum(axis=0),
        "short": np.bincount(shortfalls.t, shortfalls.weight, steps),
        "unserved_mw": np.bincount(shortfalls.t, unserved_mw, steps),
        "price": np.column_stack([np.bincount(episodes.t, price, steps) for price in prices.T]),
    }


def keep_worst(count: int, *parts: np.ndarray) -> np.ndarray:
    """Return the `count` events with the most unserved energy, the worst first."""
    events = np.concatenate(parts)
    return events[np.argsort(-events["energy_mwh"], kind="stable")[:count]]


def worst_events(count: int, model: Model, _: range, episodes: Episodes) -> np.ndarray:
    return keep_worst(count, find_shortfalls(model, episodes).events(model.system.step_h))
