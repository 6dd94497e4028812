"""A system, and any candidates, compiled to the arrays that the kernels take."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from capacc.caching import Memo
from capacc.engine.kernels import layout
from capacc.engine.kernels.cuts import cuts_of
from capacc.engine.kernels.responses import FREE
from capacc.engine.kernels.safety import Gauge
from capacc.engine.kernels.tolerances import CARRY_STEPS_MW
from capacc.engine.model.bits import Bits
from capacc.engine.model.chains import Chain, build_chains
from capacc.engine.model.days import build_days, build_losses
from capacc.engine.model.fleet import Exchange, build_fleet, exchanges_of, ordered, specs_of
from capacc.engine.model.gauge import build_gauge
from capacc.engine.model.need import Need
from capacc.engine.model.shapes import ShapeTable
from capacc.engine.model.smoothing import Scale, Smoothing
from capacc.system import Resource, System, Unit, calendar, demand, identity, outages
from capacc.system.description import is_home, maintenance_of, size_mw
from capacc.system.operation import in_service, region_of

# Stands in for an infinite transfer limit, so that outages can still be subtracted from it.
UNLIMITED_MW = 1e9


def _with_candidates(system: System, candidates: Sequence[Resource]) -> System:
    """Return the system with candidates, whose planned outages are placed as if each were alone."""
    if not candidates:
        return system
    planned_outages = [
        outage
        for part in candidates
        if isinstance(part, Unit) and part.maintenance_weeks
        for outage in maintenance_of(system.add(part))[part.name]
    ]
    return system.add(*candidates, *planned_outages)


class Model:
    """A system compiled for the kernels. It is read-only once built, so threads share it.

    Candidates are present at size zero. They come last in every table, so that the system's own
    outage bits mean the same with or without them.
    """

    def __init__(self, system: System, candidates: Sequence[Resource] = ()) -> None:
        self.built_from = system, tuple(candidates)
        self.candidates = frozenset(candidate.name for candidate in candidates)
        self.system = system = _with_candidates(system, candidates)
        self.parts = ordered([*system.resources.values(), *system.lines], self.candidates)
        self.units = [
            p for p in self.parts if isinstance(p, Unit) and p.name not in self.candidates
        ]
        self._maintained = maintenance_of(system).keys()
        self.failing = {
            p.name for p in self.parts if outages.can_fail(system, p) or outages.derate_of(p)
        }
        flagged = [p for p in self.parts if p.name in self._maintained or p.name in self.failing]
        levels = demand.levels(system)[0].size
        self.bits = Bits(flagged, self.candidates, levels, system.history is not None)
        self.shapes = ShapeTable(system, [part for part in self.parts if isinstance(part, Unit)])

        self.steps = np.zeros(system.time.size, layout.STEP)
        self.steps["scenario"] = calendar.scenario_of(system)
        self.steps["day"] = calendar.day_of(system)
        self.steps["counted"] = calendar.counted(system)

        self.fleet = build_fleet(system, self.bits.out, self.candidates)
        self.index_of = {
            part.name: index
            for table in (system.storage, system.demand_response)
            for index, part in enumerate(ordered(table, self.candidates))
        }
        # Each set of chains comes with the count of spells that one sample needs room for.
        fields = self._stream_fields()
        own = [part for part in self.parts if part.name not in self.candidates]
        days = build_days(system)
        self.chains, self.room = build_chains(system, own, fields, days)
        self.candidate_chains, self.candidate_room = build_chains(system, candidates, fields, days)
        self.storage_chains, self.storage_room = build_chains(system, system.storage, fields, days)
        storage_of = {bit: i for i, bit in enumerate(self.fleet.storages["bit"])}
        self.storage_of_stream = np.array(
            [storage_of[bit] for bit in self.storage_chains.streams["bit"]], np.int64
        )
        self.scenarios = self.chains.scenarios
        self.longest = int(self.scenarios["steps"].max())
        self._extended = Memo[Model](2)
        self._screens = Memo[layout.Screen](3)
        self.aims = Memo[Any](4)  # Its rough model, and its Aiming by the steps that count.
        self.smoothing = Smoothing((0.0,) * len(system.regions))  # So slopes are pathwise.
        self.scales = Memo[Scale](8)  # By the samples that they are of.

    def forget(self) -> None:
        """Drop the largest things that it has worked out, which it can work out again.

        Aims refer back to their model, which would otherwise wait for the garbage collector.
        """
        self.aims.clear()
        self._screens.clear()

    def with_candidates(self, candidates: tuple[Resource, ...]) -> "Model":
        """Return the model of the same system with these candidates added at size zero."""
        if not candidates:
            return self
        return self._extended.get(candidates, lambda: Model(self.system, candidates))

    @property
    def is_random(self) -> bool:
        """Return whether samples can differ, by their outages, days, scenario or load level."""
        return self.is_random_within or self.scenarios.size > 1 or self.chains.levels.size > 1

    @property
    def is_random_within(self) -> bool:
        """Return whether two samples of the same scenario and load level can differ."""
        days = self.chains.days.table
        return bool(self.failing) or bool((days["end"] - days["first"] > 1).any())

    @cached_property
    def drawn_losses(self) -> layout.DrawnLosses:
        """Return what each hour of the history takes from the margin."""
        return build_losses(self.system, self.units, self.shapes, self.bits.out, self.candidates)

    @cached_property
    def gauge(self) -> Gauge:
        """Return what the quick proof of safety needs to know of the storages."""
        return build_gauge(self.fleet, self.steps.size)

    def specs(self, part: np.void, specs: np.ndarray) -> np.ndarray:
        """Return a part's own records in `specs`: one, or one for each step if they vary."""
        return specs_of(part, specs, self.steps.size)

    def _stream_fields(self) -> dict[Chain, dict[str, float]]:
        """Return each chain's STREAM fields but for its rates: its bit, and the MW it takes.

        Only outages of units and lines take MW. They take them from a *slot*, which is a region or
        a link.
        """
        fields: dict[Chain, dict[str, float]] = {
            (name, partial): {"bit": bit}
            for partial, bits in ((False, self.bits.out), (True, self.bits.reduced))
            for name, bit in bits.items()
        }

        def place(chain: Chain, slot: int, mw: float, shape: int = layout.FLAT) -> None:
            if chain not in fields:  # The part has no outages of this kind.
                return
            # Whole kW add up exactly, and rounding up keeps their sum a bound.
            most_kw = math.ceil(mw * self.shapes.range[1, shape] * 1000) + 1
            fields[chain] |= {"slot": slot, "mw": mw, "shape": shape, "most_kw": most_kw}
            fields[chain]["maintained"] = chain[0] in self._maintained

        for unit in self.units:
            slot = region_of(self.system, unit)
            whole, _, lost = self.shapes.outputs[unit.name]
            place((unit.name, False), slot, unit.capacity_mw * whole.share, whole.shape)
            place((unit.name, True), slot, unit.capacity_mw * lost.share, lost.shape)
        names = sorted(line.name for line in self.system.lines)
        for name, line in zip(names, self.fleet.lines, strict=True):
            specs = self.specs(line, self.fleet.transfer_specs)
            mw = min(max(specs["forward_mw"].max(), specs["reverse_mw"].max()), UNLIMITED_MW)
            place((name, False), len(self.system.regions) + line["link"], mw)
        return fields

    def smoothed(self, smoothing: Smoothing) -> "Model":
        """Return a copy of the model whose slopes smooth jumps over these bands."""
        model = copy.copy(self)
        model.smoothing = smoothing
        return model

    def counting(self, counted: np.ndarray) -> "Model":
        """Return a copy of the model in which a step counts only if it is also in this mask."""
        model = copy.copy(self)
        model.steps = self.steps.copy()
        model.steps["counted"] *= counted
        return model

    def mean_shares_out(self, streams: np.ndarray) -> np.ndarray:
        """Return the share of all the time for which each of some of its streams is out."""
        share = streams["out_share"].copy()
        varies = streams["table"] >= 0
        share[varies] = self.chains.series.mean(axis=1)[streams["shares"][varies]]
        return share

    @cached_property
    def outage_variances(self) -> np.ndarray:
        """Return by region the variance of the MW that its units have out at a usual time.

        A region whose units never fail gets the variance of its lines. A neighbour gets 0.
        """
        streams = self.chains.streams
        links = self.fleet.links
        regions = self.fleet.regions.size
        share = self.mean_shares_out(streams)
        mean_shape = self.shapes.means[streams["shape"]]
        mw = np.minimum(streams["mw"] * mean_shape, self.size_mw)
        variances = mw**2 * share * (1 - share)
        by_slot = np.bincount(streams["slot"], variances, regions + links.size)
        if self.system.history:
            by_slot = by_slot + np.pad(self.drawn_losses.excess_mw.var(axis=1), (0, links.size))
        # A line takes nothing from a zone that holds both its ends, so it counts only by default.
        by_line = sum(np.bincount(links[e], by_slot[regions:], regions) for e in ("origin", "end"))
        return np.where(by_slot[:regions] > 0, by_slot[:regions], by_line) * is_home(self.system)

    @cached_property
    def exchanges(self) -> dict[int, list[Exchange]]:
        """Return the Exchanges of storages and responses, by the kind of term for their size."""
        return exchanges_of(self.fleet, self.steps.size)

    @cached_property
    def charging_mw(self) -> np.ndarray:
        """Return by region the most MW that the system's own storages and debts can draw."""
        mw = np.zeros(len(self.system.regions))
        tables = (self.fleet.storages, self.fleet.responses)
        for parts, exchanges in zip(tables, self.exchanges.values(), strict=True):
            for size, part in zip(parts["size"], exchanges, strict=True):
                mw[part.region] += size * part.take_mw
        return mw

    @cached_property
    def renewals(self) -> np.ndarray:
        """Return for each row the earliest row at which a budget now in force was granted.

        With no budgets, that is the row itself.
        """
        budgets = {part.budget for part in self.system.storage if part.budget}
        rows = np.arange(self.steps.size)
        for budget in sorted(budgets):
            first = calendar.periods(self.system, budget)[0]
            lengths = np.diff(first, append=rows.size)
            rows = np.minimum(rows, np.repeat(first, lengths))
        return rows

    @cached_property
    def debt_steps(self) -> int:
        """Return the most steps for which demand response can be owed, or 0 if it never is."""
        responses = self.fleet.responses
        specs = self.fleet.response_specs
        owing = [response for response in responses if response["can_owe"]]
        payback_steps = [self.specs(response, specs)["payback_steps"].max() for response in owing]
        return int(max(payback_steps, default=0))

    @property
    def rations_calls(self) -> bool:
        """Return whether demand response can run out of calls, or of energy that is not repaid."""
        return bool(self.fleet.responses["is_rationed"].any())

    @property
    def has_jumps(self) -> bool:
        """Return whether a tiny change of MW can change an outcome by a finite amount.

        That is so with debts or limited calls, as the first MWh starts a payback time or spends a
        call.
        """
        return bool(self.debt_steps or (self.fleet.responses["max_calls"] != FREE).any())

    @cached_property
    def size_mw(self) -> float:
        return size_mw(self.system)

    @cached_property
    def default_allowance_mw(self) -> float:
        """Return the loss of MW that a baseline leaves room for, unless the user gives one.

        It is five default increments, or 2% of the peak of a small system. It also covers the
        widest smoothing of jumps, so that IPA draws nothing again.
        """
        widest = Smoothing.of(self.outage_variances, Scale(math.inf, 1.0)).widest_mw
        increments_mw = min(50, max(math.ceil(self.system.peak_mw * 0.02), 1))
        band_mw = math.ceil(max(widest)) if self.has_jumps else 0
        return float(max(increments_mw, band_mw))

    @cached_property
    def carry_step_mw(self) -> float:
        """The step over which a slope is measured where no backward pass gives it.

        Unserved energy is piecewise linear, so a very short step gives the slope just past a kink.
        It stays well above the dust that counts as no shortfall.
        """
        return float(np.clip(self.size_mw * 1e-6, *CARRY_STEPS_MW))

    @cached_property
    def paired_step_mw(self) -> float:
        """The step for the slope of a tail where outcomes jump, as a jump can cross its edge.

        It must span many jumps, the more so the larger the programmes that cause them, and still
        be short beside a shortfall, whose depth goes with the spread of the outages.
        """
        streams = self.chains.streams
        responses = self.fleet.responses
        units_mw = streams["mw"][streams["slot"] < self.fleet.regions.size]
        response_mw = responses["size"] @ responses["nameplate_mw"]
        step_mw = min(response_mw / 50, math.hypot(*units_mw) / 400)
        return float(f"{max(step_mw, self.size_mw * 1e-5):.2g}")

    def _at_best(self, shape: int) -> np.ndarray:
        """Return a shape by step. One that is drawn from history is at its highest throughout."""
        if shape < 0:
            return np.broadcast_to(self.shapes.range[1, shape], self.steps.size)
        return self.shapes.arrays.timed[:, shape]

    @cached_property
    def _supply(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the margin with no forced outage, and which units are in maintenance when.

        These are the fields `full_mw`, `planned` and `pattern` of a Screen. A *pattern* is a
        stretch of steps in which the same units are in maintenance.
        """
        sizes = defaultdict(list)
        for unit in self.units:
            share, shape = self.shapes.outputs[unit.name].whole
            sizes[region_of(self.system, unit), shape].append(unit.capacity_mw * share)
        full_mw = np.ascontiguousarray(-demand.required_mw(self.system).T)
        for (region, shape), capacities in sorted(sizes.items()):
            full_mw[region] += math.fsum(capacities) * self._at_best(shape)

        away = {
            unit.name: np.flatnonzero(~in_service(self.system, unit.name))
            for unit in self.units
            if unit.name in self._maintained
        }
        # A new pattern begins wherever a planned outage begins or ends.
        changes = np.zeros(self.steps.size + 1, bool)
        for rows in away.values():
            changes[np.setxor1d(rows, rows + 1, assume_unique=True)] = True
        pattern = np.cumsum(changes[:-1])
        planned = np.zeros((pattern[-1] + 1, self.bits.stored_words), np.uint64)
        for unit in self.units:
            if unit.name in away:
                rows = away[unit.name]
                mask = self.bits.mask(self.bits.of(unit.name))
                planned[np.unique(pattern[rows])] |= mask[: self.bits.stored_words]
                share, shape = self.shapes.outputs[unit.name].whole
                mw = unit.capacity_mw * share * self._at_best(shape)[rows]
                full_mw[region_of(self.system, unit), rows] -= mw
        return full_mw, planned, pattern

    @cached_property
    def shapes_by_row(self) -> np.ndarray:
        """Return the timed shapes by (shape, t), so that each is contiguous in time."""
        return np.ascontiguousarray(self.shapes.arrays.timed.T)

    def _least_by_span(self, values: np.ndarray) -> np.ndarray:
        """Return the least value in each span of steps, along the last axis."""
        edges = [
            np.arange(s["origin"], s["origin"] + s["steps"], layout.SPAN) for s in self.scenarios
        ]
        values = np.broadcast_to(values, (*values.shape[:-1], self.steps.size))
        return np.minimum.reduceat(values, np.concatenate(edges), axis=-1)

    @cached_property
    def _transfer_mw(self) -> np.ndarray:
        """Return the least transfer capacity with no forced outage, by (span, link, way).

        It is 0 toward a neighbour, whose storage fills only if it has power of its own to spare.
        """
        fleet = self.fleet
        spans = self._least_by_span(np.zeros(1)).size
        least = np.zeros((spans, fleet.links.size, 2))
        for index, link in enumerate(fleet.links):
            lines = fleet.lines[fleet.lines["link"] == index]
            for way, field in enumerate(("forward_mw", "reverse_mw")):
                mw = np.minimum(self.specs(link, fleet.transfer_specs)[field], UNLIMITED_MW)
                total = sum(self.specs(line, fleet.transfer_specs)[field] for line in lines)
                toward = fleet.regions[link["origin" if way else "end"]]
                if not toward["neighbour"]:
                    least[:, index, way] = self._least_by_span(np.minimum(mw, total))
        return least

    @property
    def least_transfer_mw(self) -> float:
        """Return the least MW that any link carries either way, with all its fallible lines out."""
        fleet = self.fleet
        least = [np.inf]
        failing = np.isin(fleet.lines["bit"], self.chains.streams["bit"])
        for index, link in enumerate(fleet.links):
            firm = fleet.lines[(fleet.lines["link"] == index) & ~failing]
            for way in ("forward_mw", "reverse_mw"):
                total = sum(self.specs(line, fleet.transfer_specs)[way] for line in firm)
                least.append(np.minimum(self.specs(link, fleet.transfer_specs)[way], total).min())
        return float(min(least))

    def need(
        self, loss_mw: np.ndarray | float = 0.0, charging_mw: np.ndarray | float = 0.0
    ) -> Need:
        """Return the need of perturbations that take up to loss_mw[region, t] from the margin."""
        nothing = np.zeros((self.fleet.regions.size, 1))
        adds_state = not self.candidates.isdisjoint(self.index_of)
        return Need(
            nothing + loss_mw, nothing + charging_mw, self.debt_steps, adds_state=adds_state
        )

    @property
    def plain_screen(self) -> layout.Screen:
        """Return the screen for the system as it is, with no room for perturbations."""
        return self.screen(self.need())

    def screen(self, need: Need) -> layout.Screen:
        """Return what the sampler needs to tell which steps are tight under this need."""
        return self._screens.get(need, lambda: self._screen(need))

    def _screen(self, need: Need) -> layout.Screen:
        full_mw, planned, pattern = self._supply
        need_mw = np.zeros(full_mw.shape) + self.charging_mw[:, None] + need.most_mw
        scaling_mw = self.shapes_by_row[self.shapes.first_load :][: len(full_mw)]
        # The 1e-6 MW keeps rounding from clearing a span that has a tight step.
        slack_mw = [
            self._least_by_span(full_mw - need_mw - (scale - 1) * scaling_mw).T - 1e-6
            for scale in self.chains.levels["scale"]
        ]
        return layout.Screen(
            full_mw,
            scaling_mw,
            need_mw,
            np.ascontiguousarray(slack_mw),
            self._transfer_mw,
            self.shapes_by_row,
            planned,
            pattern,
            need.debt_steps,
            cuts_of(self.fleet.regions.size, self.fleet.links),
            self.drawn_losses,
        )


LARGE_LOAD = 2_000_000
"""A model takes about 100 bytes for each value of its load. One with more counts as two."""

MODELS = Memo[Model](
    4,
    on_evict=lambda _, model: model.forget(),
    weight=lambda _, model: 2 if model.system.load_mw.size > LARGE_LOAD else 1,
)
"""The models that this process has built, by the fingerprints of their systems.

A task then need carry only the path of a store.
"""


def model_of(system: System, candidates: tuple[Resource, ...] = ()) -> Model:
    """Return the model of a system with these candidates, and build it only if it is not cached."""
    model = MODELS.get(identity.fingerprint(system), lambda: Model(system))
    return model.with_candidates(candidates)
