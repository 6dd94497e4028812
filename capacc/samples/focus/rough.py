"""A rough model of each day's risk, from which the first proposal comes. No result rests on it.

A day is short once a steady outage passes some MW. The chance of that is about the saddle-point
tail of the outages at its tightest step, and the saddle point is the tilt that centres them there.
"""

from collections.abc import Sequence

import numpy as np

from capacc.engine.kernels import layout, rough
from capacc.engine.kernels.layout import INJECTION, RESPONSE_SIZE, STORAGE_SIZE, TRANSFER, Aim
from capacc.engine.kernels.tilts import streams_inside
from capacc.engine.model.model import Model
from capacc.samples.drawing.proposals import NEGLIGIBLE, Proposal, as_aim, tilts_of
from capacc.system import calendar, demand

LEAD_H = 96
DURATIONS_H = (24, 6, 3)  # Storages are merged between these.
DEEPEST = 30.0  # No tilt aims at outages that are rarer than exp(-DEEPEST).
FLATTENING = 0.92  # Chances go by this power of the risks, as those are rough.


class View:
    """A change to the system, as far as the rough model can see it."""

    def __init__(self, model: Model, terms: np.ndarray) -> None:
        fleet, levels = model.fleet, model.chains.levels

        def added(kind: int, size: int) -> np.ndarray:
            some = terms[terms["kind"] == kind]
            return np.bincount(some["index"], some["amount"], size)

        self.storage_sizes, self.response_sizes = (
            np.maximum(parts["size"] + added(kind, parts.size), 0)
            for kind, parts in ((STORAGE_SIZE, fleet.storages), (RESPONSE_SIZE, fleet.responses))
        )
        self.transfer_mw = added(TRANSFER, fleet.links.size)
        acts = dict(zip(model.bits.below_level[1:], 1 - levels["cumulative"], strict=False))
        self.shaped_mw = np.zeros((fleet.regions.size, model.shapes.shape[1]))
        for term in terms[terms["kind"] == INJECTION]:
            self.shaped_mw[term["index"], term["shape"]] += term["amount"] * acts.get(
                term["bit"], 1
            )


def _counted_days(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each, and its end."""
    first = np.flatnonzero(np.diff(model.steps["day"], prepend=-1))
    end, counted = np.r_[first[1:], model.steps.size], model.steps["counted"][first] > 0
    return first[counted], end[counted]


def cell_of(model: Model, t: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Cells run through the days that count, once for each load level."""
    first, _ = _counted_days(model)
    return level * first.size + np.searchsorted(first, t, "right") - 1


class _Tail:
    """The outages of one area on each day, under each tilt of a grid."""

    def __init__(self, sums: np.ndarray) -> None:
        weight = np.maximum(sums[0], 1e-300)
        share, mw = np.clip(sums[1] / weight, 1e-300, 1 - 1e-12), sums[2] / weight
        count = sums[0] / share
        spread_mw = np.sqrt((sums[0] * (1 - share) * mw**2).sum(axis=1).max()) or 1.0
        least_mw = min(np.median(mw[mw > 0]) if mw.any() else 1.0, spread_mw)
        self.tilts = np.r_[0, np.geomspace(0.05 / spread_mw, 20 / least_mw, 31)]
        self.log_mgf, self.mean, self.spread = np.zeros((3, len(mw), self.tilts.size))
        for i, tilt in enumerate(self.tilts):
            ease = np.exp(-np.minimum(tilt * mw, 600))
            scale = share + (1 - share) * ease
            tilted = share / scale
            self.log_mgf[:, i] = (count * (np.log(scale) + np.minimum(tilt * mw, 600))).sum(axis=1)
            self.mean[:, i] = (count * tilted * mw).sum(axis=1)
            self.spread[:, i] = np.sqrt((count * tilted * (1 - tilted) * mw**2).sum(axis=1))
        self.deepest = (self.log_mgf - self.tilts * self.mean > -DEEPEST).cumprod(1).sum(1) - 1

    def beyond(self, days: np.ndarray, mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these: the log of the chance that more is out, and the tilt toward that."""
        bounds = self.log_mgf[days] - self.tilts * mw[:, None]
        best = bounds.argmin(axis=1)
        log_risk = bounds.min(axis=1) - np.log1p(2.5 * self.tilts[best] * self.spread[days, best])
        passed = (self.mean[days] < mw[:, None]).sum(axis=1)
        high = np.clip(passed, 1, np.maximum(self.deepest[days], 1))
        below, above = self.mean[days, high - 1], self.mean[days, high]
        part = np.clip((mw - below) / np.maximum(above - below, 1e-12), 0, 1)
        return log_risk, self.tilts[high - 1] + part * np.diff(self.tilts)[high - 1]


class RoughModel:
    """It sees each half of a day by itself, and each area as one region with its lines full.

    A night can be short from the evening before, or a morning from its own peak, with outages that
    are over by evening.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.screen, steps = model, model.plain_screen, model.steps
        first, end = _counted_days(model)
        origin = model.scenarios["origin"][steps["scenario"][first]]
        begin = np.maximum(first - round(LEAD_H / model.system.step_h), origin)
        noon = (first + end) // 2
        halves = np.column_stack([first, np.maximum(noon, first + 1), noon, end]).reshape(-1, 2)
        lead_in = np.repeat([begin, begin == origin], 2, axis=1)
        self.halves = np.column_stack([lead_in[0], halves, lead_in[1]])
        self.scales, chances = demand.levels(model.system)
        self.cells = np.zeros(first.size * chances.size, layout.CELL)
        self.cells["level"] = np.repeat(np.arange(chances.size), first.size)
        for name, values in (
            ("first", first),
            ("end", end),
            ("scenario", steps["scenario"][first]),
        ):
            self.cells[name] = np.tile(values, chances.size)
        self.prior = calendar.probabilities(model.system)[self.cells["scenario"]]
        self.prior *= chances[self.cells["level"]]
        self.day_of_scenario = np.tile(steps["day"][first] - steps["day"][origin], chances.size)
        regions = np.eye(model.fleet.regions.size, dtype=bool)
        self.areas = np.unique([regions.any(axis=0), *regions], axis=0)  # The whole, and each.
        self._tails: dict[bytes, _Tail] = {}
        self._thresholds: dict[tuple[View, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def _storages(self, area: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Merged by duration, the longest first."""
        fleet, merged = self.model.fleet, np.zeros((len(DURATIONS_H) + 1, 4))
        for storage, size in zip(fleet.storages, sizes, strict=True):
            specs = self.model.specs(storage, fleet.storage_specs)
            if area[storage["region"]] and (power_mw := specs["give_mw"].mean()) > 0:
                per_mwh = specs["mw_per_drawn"].mean()
                energy = specs["energy_mwh"].mean() * per_mwh
                gain = (specs["take_mw"] * specs["stored_per_mw"] + specs["spare_mwh"]).mean()
                initial = min((storage["initial_mwh"] + specs["grant_mwh"][0]) * per_mwh, energy)
                group = sum(energy * fleet.step_h / power_mw < hours for hours in DURATIONS_H)
                merged[group] += size * np.array([power_mw, energy, gain * per_mwh, initial])
        return np.ascontiguousarray(merged[merged[:, rough.POWER] > 0])

    def _margin_mw(self, area: np.ndarray, view: View) -> np.ndarray:
        """With no outage, and with all that inflows, demand response and imports can give."""
        model, fleet = self.model, self.model.fleet
        margin_mw = self.screen.full_mw[area].sum(axis=0)
        if view.shaped_mw[area].any():
            margin_mw += model.shapes @ view.shaped_mw[area].sum(axis=0)
        for parts, sizes, specs, column in (
            (fleet.storages, view.storage_sizes, fleet.storage_specs, "feed_mw"),
            (fleet.responses, view.response_sizes, fleet.response_specs, "give_mw"),
        ):
            for part, size in zip(parts, sizes, strict=True):
                mw = model.specs(part, specs)[column]
                margin_mw += size * mw if area[part["region"]] and mw.any() else 0
        for index, link in enumerate(fleet.links):
            if area[link["origin"]] != area[link["end"]]:
                way = "forward_mw" if area[link["end"]] else "reverse_mw"
                lines = fleet.lines[fleet.lines["link"] == index]
                each = [model.specs(line, fleet.transfer_specs)[way] for line in lines]
                total = sum(np.minimum(mw, 2 * model.size_mw) for mw in each)
                margin_mw += np.minimum(total, model.specs(link, fleet.transfer_specs)[way])
                margin_mw += view.transfer_mw[index]
        return margin_mw

    def thresholds(self, view: View, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (cell, half): the least outage in the area that makes it short, and its anchor."""
        if (key := (view, area.tobytes())) not in self._thresholds:
            margin_mw, storages = (
                self._margin_mw(area, view),
                self._storages(area, view.storage_sizes),
            )
            scaling_mw = self.screen.scaling_mw[area].sum(axis=0)
            # Storage is taken to be worth as much at each level of load as at the forecast.
            held_mw, tightest = rough.first_short(margin_mw, self.halves, storages)
            held_mw -= margin_mw[tightest]
            by_level = [
                rough.first_short(margin_mw - (scale - 1) * scaling_mw, self.halves, storages[:0])
                for scale in self.scales
            ]
            lost_mw, anchors = (np.array(x) for x in zip(*by_level, strict=True))
            self._thresholds[key] = (lost_mw + held_mw).reshape(-1, 2), anchors.reshape(-1, 2)
        return self._thresholds[key]

    def prepare(self, view: View, area: np.ndarray) -> None:
        """The slow part of a proposal, which threads can do for several areas at once."""
        self.thresholds(view, area)
        self._tail_of(area)

    def _tail_of(self, area: np.ndarray) -> _Tail:
        """At the step of each half with the least margin."""
        if (key := area.tobytes()) in self._tails:
            return self._tails[key]
        model, margin_mw = self.model, self.screen.full_mw[area].sum(axis=0)
        rows = rough.first_short(margin_mw, self.halves, np.zeros((0, 4)))[1]
        streams = model.chains.streams
        streams = streams[streams_inside(streams, model.fleet.links, area[None])[0]]
        most_mw = float(min(streams["mw"].max(initial=0), 2 * model.size_mw))
        chains = model.chains._replace(streams=streams)
        sums = rough.outages_by_size(chains, self.screen, rows, most_mw)
        return self._tails.setdefault(key, _Tail(sums))

    def tail(
        self, area: np.ndarray, cell: np.ndarray, half: int, mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of the chance that a period has each cell with more MW out, and the tilt."""
        log_risk, per_mw = self._tail_of(area).beyond((2 * cell + half) % len(self.halves), mw)
        return log_risk + np.log(self.prior[cell]), per_mw

    def proposal(
        self, view: View, areas: Sequence[np.ndarray] = (), less_mw: float = 0.0
    ) -> Proposal:
        """For these areas, or else the system and each region, with so many MW less to spare."""
        groups, cells = (
            np.unique(areas, axis=0) if areas else self.areas,
            np.arange(self.cells.size),
        )
        log_risk, per_mw = np.zeros((2, cells.size, 2, len(groups)))
        anchor = np.zeros(log_risk.shape, int)
        for index, area in enumerate(groups):
            lost_mw, anchor[..., index] = self.thresholds(view, area)
            for half in range(2):
                found = self.tail(area, cells, half, lost_mw[:, half] - less_mw)
                log_risk[:, half, index], per_mw[:, half, index] = found
        most = log_risk.max(axis=(1, 2), keepdims=True)
        within = np.exp(FLATTENING * (log_risk - most))
        shares = within * np.exp(np.maximum(FLATTENING * (most - most.max()), -DEEPEST))
        live = np.nonzero(within > NEGLIGIBLE)
        tilts = tilts_of(anchor[live], live[2], per_mw[live], shares[live] / shares[live].sum())
        return Proposal(live[0], tilts, groups)

    def aim(self, proposal: Proposal, lead: int) -> Aim:
        return as_aim(proposal, self.cells, self.prior, lead)
