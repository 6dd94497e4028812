"""Why a factor is not 1: what a MW loses at each step from a perfect one to the resource itself.

A MW is worth the shadow prices of the steps in which it gives power. In turn it is held to the
resource's output, taken out at its outage rate by chance alone, and moved to its place. Then it is
out when the resource really is, which is more often in a shortfall. Demand response then waits its
turn in the order of dispatch. What is left is energy.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.accreditation.directions import Direction
from capacc.engine import perturbation
from capacc.engine.evaluate import Question, evaluate, prices_and_tiers
from capacc.engine.kernels.dispatch import BORROW, BORROW_EARLY
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.bits import are_set
from capacc.engine.model.model import Model
from capacc.engine.model.shapes import history_rows
from capacc.results.table import Table
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate, weighted_sum, where
from capacc.stats.sums import Sums
from capacc.system import DemandResponse, Resource, Unit, operation, outages
from capacc.system.demand import load_shares

PARTS = ("output", "outage_rate", "place", "own_outage", "order", "energy_limit")
"""The causes, in the order in which they are taken."""

GROUPS = 64
"""Prices are kept for every step, so they are summed in fewer batches than other figures are."""

DUST = 1e-9
"""A part below this is the rounding of one that is 0."""


class _Prices(NamedTuple):
    """Sums over samples, by their group."""

    by_step: Any
    """A sparse matrix by (column and group, step). With a history, a step has a place for each
    row of that.

    The columns are the price in each region; then that of each storage or demand response while it
    is out; then that of each demand response while it is up but dispatch stops short of its tier.
    """

    saved: np.ndarray  # (group, way): the EUE that one more MW saves

    def merged(self, other: "_Prices") -> "_Prices":
        return _Prices(self.by_step + other.by_step, self.saved + other.saved)


def _places_per_step(model: Model) -> int:
    return len(model.shapes.arrays.drawn) or 1


def _prices(ways: Batch, model: Model, _: range, episodes: Episodes) -> _Prices:
    fleet = model.fleet
    prices, tiers = prices_and_tiers(model, episodes)
    rows = np.flatnonzero(prices.any(axis=1))
    prices = prices[rows] * model.system.step_h
    group = np.repeat(episodes.sample, np.diff(episodes.first))[rows] % GROUPS

    region = np.r_[fleet.storages["region"], fleet.responses["region"]]
    is_out = are_set(episodes.out[rows], np.r_[fleet.storages["bit"], fleet.responses["bit"]])
    own_tier = np.where(fleet.responses["is_early"], BORROW_EARLY, BORROW)
    response_region = fleet.responses["region"]
    is_waiting = (tiers[rows][:, response_region] < own_tier) & ~is_out[:, fleet.storages.size :]
    values = np.c_[prices, prices[:, region] * is_out, prices[:, response_region] * is_waiting]

    row, column = np.nonzero(values)
    step = episodes.t[rows].astype(np.int64) * _places_per_step(model)
    if model.system.history:
        step += history_rows(episodes.out[rows])
    places = column * GROUPS + group[row], step[row]
    shape = values.shape[1] * GROUPS, model.steps.size * _places_per_step(model)
    saved = np.zeros((GROUPS, ways.first.size - 1))
    for positions, slopes in evaluate(model, episodes, Question(ways, slope="exact")):
        np.subtract.at(saved, episodes.sample[positions] % GROUPS, slopes)
    return _Prices(sparse.csr_array((values[row, column], places), shape), saved)


class _Worths:
    """Works out what a MW of each resource is worth at each stage, by group of samples."""

    def __init__(self, model: Model, by_step: Any, reference_shares: np.ndarray) -> None:
        self.model = model
        priced, place = np.unique(by_step.indices, return_inverse=True)
        self.steps, self.history_rows = np.divmod(priced, _places_per_step(model))
        shape = by_step.shape[0], priced.size
        self.by_step = sparse.csr_array((by_step.data, place, by_step.indptr), shape)
        self.in_region = [self._column(index) for index in range(reference_shares.size)]
        self.at_reference = sum(
            x * share for x, share in zip(self.in_region, reference_shares, strict=True)
        )

    def _column(self, index: int) -> Any:
        return self.by_step[index * GROUPS : (index + 1) * GROUPS]

    def _in_steps(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, self.model.steps.size)[self.steps]

    def _by_profile(self, part: Resource, values: np.ndarray) -> np.ndarray:
        """Return in the priced steps some values that have the shape of a part's profile."""
        if operation.is_drawn(self.model.system, part) and values.size > 1:
            return values[self.history_rows]
        return self._in_steps(values)

    @property
    def perfect(self) -> np.ndarray:
        return self.at_reference @ np.ones(self.steps.size)

    def of(self, name: str) -> list[np.ndarray]:
        """Return the worth with its output, outage rate, place, own outages and turn."""
        system = self.model.system
        part = system.resources[name]
        prices = self.in_region[operation.region_of(system, part)]
        output = self._by_profile(part, operation.output_by_profile(system, part))
        serving = output * self._in_steps(operation.in_service(system, name))
        chance_out = self._in_steps(outages.chance_down(system, part, False))
        chance_reduced = self._in_steps(outages.chance_down(system, part, True))
        expected = serving * (1 - chance_out)
        if isinstance(part, Unit):
            derate = operation.derated_share(system, part, outages.derate_of(part))
            expected *= 1 - chance_reduced * self._by_profile(part, derate)
        placed = prices @ expected
        own = in_turn = placed
        if not isinstance(part, Unit):
            is_response = isinstance(part, DemandResponse)
            before = len(system.regions) + (len(system.storage) if is_response else 0)
            column = before + self.model.index_of[name]
            own = in_turn = prices @ serving - self._column(column) @ serving
            if is_response:
                in_turn = own - self._column(column + len(system.demand_response)) @ serving
        return [self.at_reference @ output, self.at_reference @ expected, placed, own, in_turn]


def _last_cause(model: Model, name: str) -> int:
    """Return the place in PARTS of the last cause that can apply to a resource."""
    part = model.system.resources[name]
    if isinstance(part, Unit):
        return PARTS.index("own_outage" if name in model.failing else "output")
    if isinstance(part, DemandResponse) and operation.is_unlimited(model.system, part):
        return PARTS.index("order")
    return PARTS.index("energy_limit")


def _means(names: Sequence[str], reference: str | None, samples: Samples) -> Estimate:
    """Return the worth of a perfect MW by prices and by its slope, then each resource's stages.

    A resource's last stage is its own slope.
    """
    model = samples.model
    ways = [perturbation.firm(model, reference), *(perturbation.more_of(model, n) for n in names)]
    function = partial(_prices, perturbation.as_batch(ways))
    moves = [way * model.carry_step_mw for way in ways]
    by_step, saved = samples.reduce("why", function, moves, _Prices.merged)
    shares = load_shares(model.system)
    if reference is not None:
        shares = np.equal(model.system.regions, reference) * 1.0
    worths = _Worths(model, by_step, shares)
    columns = [worths.perfect, saved[:, 0]]
    for name, own_saved in zip(names, saved.T[1:], strict=True):
        columns += [*worths.of(name), own_saved]
    return Sums.of_groups(np.transpose(columns), samples.count).mean()


def _losses(samples: Samples, names: Sequence[str], reference: str | None) -> dict[str, Estimate]:
    """Return what each resource loses to each of PARTS.

    What the prices do not explain goes to the last cause that can apply.
    """
    means = samples.with_drift(partial(_means, names, reference))
    is_slope = np.arange(len(PARTS)) == len(PARTS) - 1
    stages = means[2:].reshape(len(names), -1) / where(is_slope, means[1], means[0])
    found = {}
    for name, after in zip(names, stages, strict=True):
        losses = Estimate.stack([1.0, *after[:-1]]) - after
        is_last_cause = np.arange(len(PARTS)) == _last_cause(samples.model, name)
        found[name] = where(is_slope, 0.0, losses) + where(is_last_cause, losses[-1], 0.0)
    return found


def explained(
    samples: Samples, tables: Sequence[Table], rows_of_tables: Sequence[Sequence[Direction]]
) -> list[Table]:
    """Add to each table the parts that add up to 1 less each factor.

    The parts are of the marginal factor by EUE. For any other, `why_method` is the difference.
    """
    settings = tables[0].dataset.attrs
    reference = None if settings["reference"] == "load share" else settings["reference"]
    asked = [settings[key] for key in ("method", "metric", "risk", "addition")]
    is_own_method = asked == ["ipa", "eue", "mean", "marginal"]
    names = sorted({name for rows in rows_of_tables for row in rows for name in row.members})
    losses = _losses(samples, names, reference)
    found = []
    for table, rows in zip(tables, rows_of_tables, strict=True):
        parts = Estimate.stack(
            [weighted_sum([*row.shares.values()], [losses[n] for n in row.shares]) for row in rows]
        )
        rest = 1 - parts.value.sum(axis=1) - table.dataset.factor.values
        if is_own_method:
            # Like resources may share a mean, and at a kink a mix is not the sum of its members.
            last = [max(_last_cause(samples.model, name) for name in row.members) for row in rows]
            parts = parts + np.eye(len(PARTS))[last] * rest[:, None]
        is_dust = np.abs(parts.value) < DUST
        parts = where(is_dust & (parts.stderr < DUST), 0.0, parts - parts.value * is_dust)
        columns: dict[str, Any] = {f"why_{part}": parts[:, i] for i, part in enumerate(PARTS)}
        if not is_own_method:
            columns["why_method"] = np.where(np.abs(rest) < DUST, 0, rest)
        found.append(table.with_columns("resource", columns))
    return found
