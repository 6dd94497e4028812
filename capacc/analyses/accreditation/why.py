"""Why a factor is not 1: what a MW loses at each step from a perfect one to the resource itself.

A MW is worth the shadow prices of the steps in which it gives power. In turn it is held to the
resource's output, taken out at its outage rate by chance alone, and moved to its place. Then it is
out when the resource really is, which is more often in a shortfall. Demand response then waits its
turn in the order of dispatch. What is left is energy.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from capacc.analyses.accreditation.directions import Direction
from capacc.engine import perturbation
from capacc.engine.evaluate import Question, evaluate, prices_and_tiers
from capacc.engine.kernels.dispatch import BORROW, BORROW_EARLY
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.bits import are_set
from capacc.engine.model.model import Model
from capacc.samples.evaluator import Evaluator
from capacc.stats.batches import BATCHES, EVENLY, HALVES, add_by_batch, spread
from capacc.system import DemandResponse, Unit, operation, outages
from capacc.system.demand import load_shares

PARTS = ("output", "outage_rate", "place", "own_outage", "order", "energy_limit")
"""In the order in which they are taken."""


def _sums(ways: Batch, model: Model, _: range, episodes: Episodes) -> tuple[Any, np.ndarray]:
    """By batch: the prices of each step, and the EUE saved along each way.

    Prices are in each region, then for each storage or demand response while it is out, and then
    for each demand response while it is up but dispatch stops short of its tier.
    """
    (prices, tiers), fleet = prices_and_tiers(model, episodes), model.fleet
    rows = np.flatnonzero(prices.any(axis=1))
    batch = np.repeat(episodes.sample, np.diff(episodes.first))[rows] % BATCHES
    region, bit = (np.r_[fleet.storages[key], fleet.responses[key]] for key in ("region", "bit"))
    prices, is_out = prices[rows] * model.system.step_h, are_set(episodes.out[rows], bit)
    own_tier = np.where(fleet.responses["is_early"], BORROW_EARLY, BORROW)
    place = fleet.responses["region"]
    waits = (tiers[rows][:, place] < own_tier) & ~is_out[:, fleet.storages.size :]
    values = np.c_[prices, prices[:, region] * is_out, prices[:, place] * waits]
    row, column = np.nonzero(values)
    by_step = sparse.csc_array(
        (values[row, column], (column * BATCHES + batch[row], episodes.t[rows][row])),
        (values.shape[1] * BATCHES, model.steps.size),
    )
    saved = np.zeros((BATCHES, ways.first.size - 1))
    for chosen, slopes in evaluate(model, episodes, Question(ways, slope="exact")):
        add_by_batch(saved, episodes.sample[chosen], -slopes)
    return by_step, saved


def _added(left: tuple, right: tuple) -> tuple:
    return left[0] + right[0], left[1] + right[1]


def _worth(
    model: Model, name: str, t: np.ndarray, prices: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """By batch, of a MW with its output, its outage rate, its place, its outages and its turn."""
    system, part = model.system, model.system.resources[name]

    def at(values: Any) -> np.ndarray:
        return np.broadcast_to(values, system.time.size)[t]

    here, output = (
        prices[operation.region_of(system, part)],
        at(operation.output_share(system, part)),
    )
    serving = output * at(operation.in_service(system, name))
    full, reduced = (at(outages.chance_down(system, part, each)) for each in (False, True))
    expected = serving * (1 - full) * (1 - reduced * outages.derate_of(part))
    placed = own = in_turn = here @ expected
    if not isinstance(part, Unit):
        before = len(system.regions) + len(system.storage) * isinstance(part, DemandResponse)
        column = before + model.index_of[name]
        own = in_turn = (here - prices[column]) @ serving
        if isinstance(part, DemandResponse):
            in_turn = own - prices[column + len(system.demand_response)] @ serving
    return np.array([reference @ output, reference @ expected, placed, own, in_turn])


def _last_cause(model: Model, name: str) -> str:
    """The last that can apply to a resource."""
    part = model.system.resources[name]
    if isinstance(part, Unit):
        return "own_outage" if name in model.failing else "output"
    if isinstance(part, DemandResponse) and operation.is_unlimited(model.system, part):
        return "order"
    return "energy_limit"


def _losses(model: Model, name: str, worth: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """In the order of PARTS. What the prices do not explain goes to the last that can apply."""
    losses = dict(zip(PARTS, -np.diff([np.ones_like(factor), *worth, factor], axis=0), strict=True))
    rest, losses["energy_limit"] = losses["energy_limit"], np.zeros_like(factor)
    losses[_last_cause(model, name)] += rest
    return np.array([*losses.values()])


def explained(
    evaluator: Evaluator, tables: Sequence[tuple[xr.Dataset, Sequence[Direction]]]
) -> list[xr.Dataset]:
    """The tables of these rows, each with parts that add up to 1 less its factor.

    The parts are of the marginal factor by EUE. For another, `why_method` is the difference.
    """
    model, settings = evaluator.model, tables[0][0].attrs
    names = sorted({name for _, rows in tables for row in rows for name in row.members})
    reference, shares = settings["reference"], load_shares(model.system)
    if reference != "load share":
        shares = np.equal(model.system.regions, reference) * 1.0
    firm = perturbation.firm(model, None if reference == "load share" else reference)
    ways = [firm, *(perturbation.more_of(model, name) for name in names)]
    function = partial(_sums, perturbation.as_batch(ways))
    moves = [way * model.carry_step_mw for way in ways]
    by_step, saved = evaluator.reduce("why", function, moves, _added)
    t = np.flatnonzero(np.diff(by_step.indptr))
    prices = by_step[:, t].toarray().reshape(-1, BATCHES, t.size)
    perfect = np.tensordot(shares, prices[: shares.size], 1)

    weights = np.vstack([EVENLY, HALVES]).T  # So the first of each figure is that of all samples.
    is_own = [settings[key] for key in ("method", "risk", "addition")] == [
        "ipa",
        "mean",
        "marginal",
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        per_mw = weights / (perfect.sum(axis=1) @ weights)
        factors = dict(zip(names, saved.T[1:] @ weights / (saved[:, 0] @ weights), strict=True))
        losses = {
            name: _losses(model, name, _worth(model, name, t, prices, perfect) @ per_mw, factor)
            for name, factor in factors.items()
        }
    found = []
    for table, rows in tables:
        parts = np.array([sum(s * losses[name] for name, s in row.shares.items()) for row in rows])
        values, errors = parts[..., 0], spread(np.moveaxis(parts[..., 1:], 2, 0), parts[..., 0])
        rest = 1 - values.sum(axis=1) - table.factor.values
        if is_own:  # Alike resources may share a mean, and at a kink a mix is not its members' sum.
            last = [max(PARTS.index(_last_cause(model, n)) for n in row.members) for row in rows]
            values[range(len(rows)), last] += rest
        columns = {f"why_{part}": values[:, i] for i, part in enumerate(PARTS)}
        columns |= {f"why_{part}_stderr": errors[:, i] for i, part in enumerate(PARTS)}
        columns |= {} if is_own else {"why_method": rest}
        clean = {key: ("resource", np.where(abs(x) < 1e-9, 0, x)) for key, x in columns.items()}
        found.append(table.assign(clean))
    return found
