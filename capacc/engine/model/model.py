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
from capacc.engine.model.fleet import Exchange, build_fleet, exchanges_of, ordered, specs_of
from capacc.engine.model.gauge import build_gauge
from capacc.engine.model.need import Need
from capacc.engine.model.smoothing import Scale, Smoothing
from capacc.system import Resource, System, Unit, calendar, demand, identity, outages
from capacc.system.description import maintenance_of
from capacc.system.operation import in_service, region_of

UNLIMITED_MW = 1e9


def _with_candidates(system: System, candidates: Sequence[Resource]) -> System:
    """Each one's maintenance is placed as if it alone were built."""
    windows = [
        window
        for part in candidates
        if isinstance(part, Unit) and part.maintenance_weeks
        for window in maintenance_of(system.add(part))[part.name]
    ]
    return system.add(*candidates, *windows) if candidates else system


class Model:
    """Read-only once built, so threads share it.

    Candidates are present at size zero. They come last in every table, so that the system's own
    outage bits mean the same with or without them.
    """

    def __init__(self, system: System, candidates: Sequence[Resource] = ()) -> None:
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
        self.bits = Bits(flagged, self.candidates, demand.levels(system)[0].size)

        self.shape_of = {name: i for i, name in enumerate([None, *sorted(system.profiles)])}
        profiles = [system.profiles[name] for name in sorted(system.profiles)]
        self.first_load_shape = len(self.shape_of)
        self.shapes = np.ascontiguousarray(
            np.column_stack([np.ones(system.time.size), *profiles, demand.scaling_mw(system)])
        )
        self.shape_range = np.array([self.shapes.min(axis=0), self.shapes.max(axis=0)])

        self.steps = np.zeros(system.time.size, layout.STEP)
        self.steps["scenario"] = calendar.scenario_of(system)
        self.steps["day"], self.steps["counted"] = calendar.day_of(system), calendar.counted(system)

        self.fleet = build_fleet(system, self.bits.out, self.candidates)
        self.index_of = {
            part.name: index
            for table in (system.storage, system.demand_response)
            for index, part in enumerate(ordered(table, self.candidates))
        }
        fields = self._stream_fields()
        own = [part for part in self.parts if part.name not in self.candidates]
        self.chains, self.room = build_chains(system, own, fields)
        self.candidate_chains, self.candidate_room = build_chains(system, candidates, fields)
        self.storage_chains, self.storage_room = build_chains(system, system.storage, fields)
        storage_of = {bit: i for i, bit in enumerate(self.fleet.storages["bit"])}
        self.storage_of_stream = np.array(
            [storage_of[bit] for bit in self.storage_chains.streams["bit"]], np.int64
        )
        self.scenarios = self.chains.scenarios
        self.longest = int(self.scenarios["steps"].max())
        self._extended, self._screens = Memo[Model](2), Memo[layout.Screen](3)
        self.aims = Memo[Any](3)  # What aims windows at it, by the steps that count.
        self.smoothing = Smoothing((0.0,) * len(system.regions))  # So slopes are pathwise.
        self.scales = Memo[Scale](8)  # By the samples that they are of.

    def with_candidates(self, candidates: tuple[Resource, ...]) -> "Model":
        if not candidates:
            return self
        return self._extended.get(candidates, lambda: Model(self.system, candidates))

    @property
    def is_random(self) -> bool:
        return bool(self.failing) or self.scenarios.size > 1 or self.chains.levels.size > 1

    @cached_property
    def gauge(self) -> Gauge:
        return build_gauge(self.fleet, self.steps.size)

    def specs(self, part: np.void, specs: np.ndarray) -> np.ndarray:
        return specs_of(part, specs, self.steps.size)

    def _stream_fields(self) -> dict[Chain, dict[str, float]]:
        """What each outage takes from which slot. Only those of units and lines take anything."""
        fields: dict[Chain, dict[str, float]] = {
            (name, partial): {"bit": bit}
            for partial, bits in ((False, self.bits.out), (True, self.bits.reduced))
            for name, bit in bits.items()
        }

        def place(chain: Chain, slot: int, mw: float, shape: int = layout.FLAT) -> None:
            most_kw = math.ceil(mw * self.shape_range[1, shape] * 1000) + 1
            if chain in fields:
                fields[chain] |= {"slot": slot, "mw": mw, "shape": shape, "most_kw": most_kw}
                fields[chain]["maintained"] = chain[0] in self._maintained

        for unit in self.units:
            slot, shape = region_of(self.system, unit), self.shape_of[unit.profile]
            place((unit.name, False), slot, unit.capacity_mw, shape)
            place((unit.name, True), slot, unit.capacity_mw * outages.derate_of(unit), shape)
        names = sorted(line.name for line in self.system.lines)
        for name, line in zip(names, self.fleet.lines, strict=True):
            specs = self.specs(line, self.fleet.transfer_specs)
            mw = min(max(specs["forward_mw"].max(), specs["reverse_mw"].max()), UNLIMITED_MW)
            place((name, False), len(self.system.regions) + line["link"], mw)
        return fields

    def smoothed(self, smoothing: Smoothing) -> "Model":
        model = copy.copy(self)
        model.smoothing = smoothing
        return model

    def counting(self, counted: np.ndarray) -> "Model":
        """Only these steps, of those that count."""
        model = copy.copy(self)
        model.steps = self.steps.copy()
        model.steps["counted"] *= counted
        return model

    @cached_property
    def outage_variances(self) -> np.ndarray:
        """By region, of the MW that its units have out at a usual time, or else its lines."""
        streams, links, regions = self.chains.streams, self.fleet.links, self.fleet.regions.size
        share, varies = streams["out_share"].copy(), streams["table"] >= 0
        share[varies] = self.chains.series.mean(axis=1)[streams["shares"][varies]]
        mw = np.minimum(streams["mw"] * self.shapes.mean(axis=0)[streams["shape"]], self.size_mw)
        by_slot = np.bincount(streams["slot"], mw**2 * share * (1 - share), regions + links.size)
        # A line takes nothing from a zone that holds both its ends, so it counts only by default.
        by_line = sum(np.bincount(links[e], by_slot[regions:], regions) for e in ("origin", "end"))
        return np.where(by_slot[:regions] > 0, by_slot[:regions], by_line)

    @cached_property
    def exchanges(self) -> dict[int, list[Exchange]]:
        """Of each storage and demand response, by the kind of term that changes its size."""
        return exchanges_of(self.fleet, self.steps.size)

    @cached_property
    def charging_mw(self) -> np.ndarray:
        """By region, the most that the system's own storages and debts can draw from the grid."""
        mw, sizes = np.zeros(len(self.system.regions)), (self.fleet.storages, self.fleet.responses)
        for parts, exchanges in zip(sizes, self.exchanges.values(), strict=True):
            for size, part in zip(parts["size"], exchanges, strict=True):
                mw[part.region] += size * part.take_mw
        return mw

    @cached_property
    def renewals(self) -> np.ndarray:
        """For each row, the earliest at which a budget in force was granted, or else itself."""
        budgets = {part.budget for part in self.system.storage if part.budget}
        rows = np.arange(self.steps.size)
        for first in (calendar.periods(self.system, budget)[0] for budget in sorted(budgets)):
            rows = np.minimum(rows, np.repeat(first, np.diff(first, append=rows.size)))
        return rows

    @cached_property
    def debt_steps(self) -> int:
        """The most steps for which demand response can be owed. 0 if all debts are forgiven."""
        responses, specs = self.fleet.responses, self.fleet.response_specs
        windows = [self.specs(r, specs)["window"].max() for r in responses if r["can_owe"]]
        return int(max(windows, default=0))

    @property
    def rations_calls(self) -> bool:
        """Whether demand response can run out of calls, or of energy that it never gets back."""
        return bool(self.fleet.responses["is_rationed"].any())

    @property
    def has_jumps(self) -> bool:
        """A debt's window opens with its first MWh, and a call is spent by it, so outcomes jump."""
        return bool(self.debt_steps or (self.fleet.responses["max_calls"] != FREE).any())

    @cached_property
    def size_mw(self) -> float:
        """The scale of the system, which sets every quantity that a user does not give."""
        return float(np.abs(self.system.load_mw).sum(axis=1).max()) or 1.0

    @cached_property
    def default_allowance_mw(self) -> float:
        """Room for perturbations: five default steps, or less on a small system.

        It covers the widest smoothing of jumps, so that IPA draws nothing again.
        """
        widest = Smoothing.of(self.outage_variances, Scale(math.inf, 1.0)).widest_mw
        steps_mw = min(50, max(math.ceil(self.system.peak_mw * 0.02), 1))
        return float(max(steps_mw, math.ceil(max(widest)) * self.has_jumps))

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
        streams, responses = self.chains.streams, self.fleet.responses
        units_mw = streams["mw"][streams["slot"] < self.fleet.regions.size]
        response_mw = responses["size"] @ responses["nameplate_mw"]
        step_mw = min(response_mw / 50, math.hypot(*units_mw) / 400)
        return float(f"{max(step_mw, self.size_mw * 1e-5):.2g}")

    @cached_property
    def _supply(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The margin with no forced outage, and the patterns of units in maintenance."""
        sizes = defaultdict(list)
        for unit in self.units:
            sizes[region_of(self.system, unit), self.shape_of[unit.profile]].append(
                unit.capacity_mw
            )
        full_mw = np.ascontiguousarray(-demand.required_mw(self.system).T)
        for (region, shape), capacities in sorted(sizes.items()):
            full_mw[region] += math.fsum(capacities) * self.shapes[:, shape]

        away = {
            unit.name: np.flatnonzero(~in_service(self.system, unit.name))
            for unit in self.units
            if unit.name in self._maintained
        }
        changes = np.zeros(self.steps.size + 1, bool)
        for rows in away.values():
            changes[np.setxor1d(rows, rows + 1, assume_unique=True)] = True
        pattern = np.cumsum(changes[:-1])
        planned = np.zeros((pattern[-1] + 1, self.bits.stored_words), np.uint64)
        for unit in self.units:
            if unit.name in away:
                rows, mask = away[unit.name], self.bits.mask(self.bits.of(unit.name))
                planned[np.unique(pattern[rows])] |= mask[: self.bits.stored_words]
                shape = self.shapes[rows, self.shape_of[unit.profile]]
                full_mw[region_of(self.system, unit), rows] -= unit.capacity_mw * shape
        return full_mw, planned, pattern

    @cached_property
    def shapes_by_row(self) -> np.ndarray:
        return np.ascontiguousarray(self.shapes.T)

    def _least_by_span(self, values: np.ndarray) -> np.ndarray:
        edges = [
            np.arange(s["origin"], s["origin"] + s["steps"], layout.SPAN) for s in self.scenarios
        ]
        values = np.broadcast_to(values, (*values.shape[:-1], self.steps.size))
        return np.minimum.reduceat(values, np.concatenate(edges), axis=-1)

    @cached_property
    def _transfer_mw(self) -> np.ndarray:
        fleet, spans = self.fleet, self._least_by_span(np.zeros(1)).size
        least = np.zeros((spans, fleet.links.size, 2))
        for index, link in enumerate(fleet.links):
            lines = fleet.lines[fleet.lines["link"] == index]
            for way, column in enumerate(("forward_mw", "reverse_mw")):
                mw = np.minimum(self.specs(link, fleet.transfer_specs)[column], UNLIMITED_MW)
                total = sum(self.specs(line, fleet.transfer_specs)[column] for line in lines)
                least[:, index, way] = self._least_by_span(np.minimum(mw, total))
        return least

    @property
    def least_transfer_mw(self) -> float:
        """The least that any interface carries either way, with all its fallible lines out."""
        fleet, least = self.fleet, [np.inf]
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
        """Of perturbations that take up to loss_mw[region, t] from the margin."""
        nothing = np.zeros((self.fleet.regions.size, 1))
        adds_state = not self.candidates.isdisjoint(self.index_of)
        return Need(
            nothing + loss_mw, nothing + charging_mw, self.debt_steps, adds_state=adds_state
        )

    @property
    def plain_screen(self) -> layout.Screen:
        """For the system as it is."""
        return self.screen(self.need())

    def screen(self, need: Need) -> layout.Screen:
        return self._screens.get(need.key, lambda: self._screen(need))

    def _screen(self, need: Need) -> layout.Screen:
        full_mw, planned, pattern = self._supply
        need_mw = np.zeros(full_mw.shape) + self.charging_mw[:, None] + need.most_mw
        scaling_mw = self.shapes_by_row[self.first_load_shape :]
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
        )


MODELS = Memo[Model](4, on_evict=lambda _, model: model.aims.clear())
"""This process's, by the fingerprints of their systems, so that tasks need carry only a path.

Aims refer back to their model, which would otherwise wait for the garbage collector.
"""


def model_of(system: System, candidates: tuple[Resource, ...] = ()) -> Model:
    return MODELS.get(identity.fingerprint(system), lambda: Model(system)).with_candidates(
        candidates
    )
