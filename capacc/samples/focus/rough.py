"""A rough model of each day's risk, from which the first proposal comes. No result rests on it.

A day is short once a steady outage passes some MW. The chance of that is about the saddle-point
tail of the outages at its tightest step, and the saddle point is the tilt that centres them there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.caching import Memo, key_of, unlocked_property
from capacc.engine.kernels import layout, rough
from capacc.engine.kernels.layout import FLAT, INJECTION, RESPONSE_SIZE, STORAGE_SIZE, TRANSFER, Aim
from capacc.engine.kernels.tilts import streams_inside
from capacc.engine.model.days import strain_mw
from capacc.engine.model.model import Model
from capacc.samples.drawing.proposals import NEGLIGIBLE, Proposal, as_aim, distinct, tilts_of
from capacc.samples.focus.tails import DEEPEST, Bins, Tail
from capacc.system import bins, calendar, demand
from capacc.system.description import is_home

LEAD_H = 96  # Storages are run from full for this long before a day, to see a drain of a few days.
DURATIONS_H = (24, 6, 3)  # Storages between these durations are merged, as four are quick to run.
REMEMBERED_AREAS = 32  # One fit asks about no more areas than this.
FLATTENING = 0.92  # Chances go by this power of the risks, as those are rough.


class View:
    """A change to the system, as far as the rough model can see it. `terms` is of layout.TERM."""

    def __init__(self, model: Model, terms: np.ndarray) -> None:
        fleet = model.fleet
        levels = model.chains.levels

        def added(kind: int, size: int) -> np.ndarray:
            some = terms[terms["kind"] == kind]
            return np.bincount(some["index"], some["amount"], size)

        storages = fleet.storages
        responses = fleet.responses
        self.storage_sizes = np.maximum(storages["size"] + added(STORAGE_SIZE, storages.size), 0)
        self.response_sizes = np.maximum(
            responses["size"] + added(RESPONSE_SIZE, responses.size), 0
        )
        self.transfer_mw = added(TRANSFER, fleet.links.size)
        # A term that acts only from some load level up counts by the chance of those levels.
        chance_of_bit = dict(
            zip(model.bits.below_level[1:], 1 - levels["cumulative"], strict=False)
        )
        self.shaped_mw = np.zeros((fleet.regions.size, model.shapes.means.size))  # (region, shape)
        for term in terms[terms["kind"] == INJECTION]:
            mean_mw = term["amount"] * chance_of_bit.get(term["bit"], 1)
            self.shaped_mw[term["index"], term["shape"]] += mean_mw
        self._key = key_of(terms)

    def __dask_tokenize__(self) -> str:
        """Identify this view to `caching.key_of`, among the views of one model."""
        return self._key


def _counted_days(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each day that counts, and the row after its last."""
    first = np.flatnonzero(np.diff(model.steps["day"], prepend=-1))
    end = np.r_[first[1:], model.steps.size]
    counted = model.steps["counted"][first] > 0
    return first[counted], end[counted]


def cell_of(model: Model, t: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the cell of each row at its load level.

    Cells run through the days that count, once for each load level.
    """
    first, _ = _counted_days(model)
    return level * first.size + np.searchsorted(first, t, "right") - 1


def areas_of(model: Model) -> np.ndarray:
    """Return by (area, region) the areas that are aimed at first.

    They are each home region, all of home, home with each neighbour, and the whole.
    """
    home = is_home(model.system)
    alone = np.eye(home.size, dtype=bool)
    return np.unique([*alone[home], home, *(alone[~home] | home), home | ~home], axis=0)


class AreaRisk(NamedTuple):
    """The rough risk of one area. Each array but the first is by (cell, half of the day)."""

    area: np.ndarray  # (region,): whether it is in the area
    log_risk: np.ndarray
    per_mw: np.ndarray  # The tilt toward that risk.
    anchor: np.ndarray


class RoughModel:
    """Guesses the risk of each half of each day, and of each area as one region with full lines.

    Halves are seen apart because a night can be short from the evening before, or a morning from
    its own peak, with outages that are over by evening.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        steps = model.steps
        first, end = _counted_days(model)
        origin = model.scenarios["origin"][steps["scenario"][first]]
        begin = np.maximum(first - round(LEAD_H / model.system.step_h), origin)
        noon = (first + end) // 2
        # Each half of a day gets a row, in the form that the kernel `first_short` takes.
        halves = np.column_stack([first, np.maximum(noon, first + 1), noon, end]).reshape(-1, 2)
        lead_in = np.repeat([begin, begin == origin], 2, axis=1)
        self.halves = np.column_stack([lead_in[0], halves, lead_in[1]])
        self.scales, chances = demand.levels(model.system)
        self.cells = np.zeros(first.size * chances.size, layout.CELL)
        self.cells["level"] = np.repeat(np.arange(chances.size), first.size)
        self.cells["first"] = np.tile(first, chances.size)
        self.cells["end"] = np.tile(end, chances.size)
        self.cells["scenario"] = np.tile(steps["scenario"][first], chances.size)
        self.prior = calendar.probabilities(model.system)[self.cells["scenario"]]
        self.prior *= chances[self.cells["level"]]
        self.day_of_scenario = np.tile(steps["day"][first] - steps["day"][origin], chances.size)
        self._tails = Memo[Tail](REMEMBERED_AREAS)
        self._thresholds = Memo[tuple[np.ndarray, np.ndarray]](REMEMBERED_AREAS)

    @staticmethod
    def of(model: Model) -> "RoughModel":
        """Return the rough model of a model, which keeps it."""
        return model.aims.get("rough", lambda: RoughModel(model))

    @property
    def screen(self) -> layout.Screen:
        return self.model.plain_screen

    @unlocked_property
    def usual_mw(self) -> np.ndarray:
        """The margin by (region, t) with no outage, and with any drawn day as its bin's mean."""
        model = self.model
        if model.system.history is None:
            return self.screen.full_mw
        strains_mw = strain_mw(model.system, model.drawn_losses.lost_mw, model.candidates)
        return self.screen.full_mw - [bins.expected(model.system, mw) for mw in strains_mw]

    def _added_mw(self, by_shape_mw: np.ndarray) -> np.ndarray:
        """Return by step the mean MW of some injections."""
        shapes = self.model.shapes
        timed = shapes.arrays.timed
        mw = timed @ by_shape_mw[: timed.shape[1]]
        if by_shape_mw[timed.shape[1] :].any():
            mw += bins.expected(self.model.system, shapes.drawn_total(by_shape_mw))
        return mw

    def _storages(self, area: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return an area's storages merged by duration, the longest first."""
        fleet = self.model.fleet
        merged = np.zeros((len(DURATIONS_H) + 1, 4))
        for storage, size in zip(fleet.storages, sizes, strict=True):
            if not area[storage["region"]]:
                continue
            specs = self.model.specs(storage, fleet.storage_specs)
            power_mw = specs["give_mw"].mean()
            if power_mw > 0:
                per_mwh = specs["mw_per_drawn"].mean()  # Energy is counted in MW for one step.
                energy = specs["energy_mwh"].mean() * per_mwh
                gain = (specs["take_mw"] * specs["stored_per_mw"] + specs["spare_mwh"]).mean()
                initial = min((storage["initial_mwh"] + specs["grant_mwh"][0]) * per_mwh, energy)
                duration_h = energy * fleet.step_h / power_mw
                group = sum(duration_h < hours for hours in DURATIONS_H)
                merged[group] += size * np.array([power_mw, energy, gain * per_mwh, initial])
        return np.ascontiguousarray(merged[merged[:, rough.POWER] > 0])

    def _neighbour_mw(self, region: int) -> tuple[float, np.ndarray]:
        """Return the MW that a neighbour usually has out, and those that it then has to spare."""
        chains = self.model.chains
        streams = chains.streams[chains.streams["slot"] == region]
        mean_shape = self.model.shapes.means[streams["shape"]]
        out_mw = float(streams["mw"] @ (mean_shape * self.model.mean_shares_out(streams)))
        return out_mw, np.maximum(self.usual_mw[region] - out_mw, 0)

    def _margin_mw(self, area: np.ndarray, view: View) -> np.ndarray:
        """Return an area's margin with no outage, and with all inflows, responses and imports.

        A neighbour's own shortfall is no risk, so with its usual outages it counts for at least 0.
        """
        model = self.model
        fleet = self.model.fleet
        home = is_home(model.system)
        margin_mw = self.usual_mw[area & home].sum(axis=0)
        for region in np.flatnonzero(area & ~home).tolist():
            margin_mw += sum(self._neighbour_mw(region))
        if view.shaped_mw[area].any():
            margin_mw += self._added_mw(view.shaped_mw[area].sum(axis=0))
        for parts, sizes, specs, field in (
            (fleet.storages, view.storage_sizes, fleet.storage_specs, "feed_mw"),
            (fleet.responses, view.response_sizes, fleet.response_specs, "give_mw"),
        ):
            for part, size in zip(parts, sizes, strict=True):
                mw = model.specs(part, specs)[field]
                is_drawn = field == "feed_mw" and part["drawn"]  # The usual margin has that.
                if area[part["region"]] and home[part["region"]] and mw.any() and not is_drawn:
                    margin_mw += size * mw
        for index, link in enumerate(fleet.links):
            inside, outside = link["end"], link["origin"]
            way = "forward_mw"
            if area[outside]:
                inside, outside = outside, inside
                way = "reverse_mw"
            if area[inside] and not area[outside] and (home[inside] or not home[outside]):
                lines = fleet.lines[fleet.lines["link"] == index]
                each = [model.specs(line, fleet.transfer_specs)[way] for line in lines]
                total = sum(np.minimum(mw, 2 * model.size_mw) for mw in each)
                if not home[outside]:
                    total = np.minimum(total, self._neighbour_mw(outside)[1])
                margin_mw += np.minimum(total, model.specs(link, fleet.transfer_specs)[way])
                margin_mw += view.transfer_mw[index]
        return margin_mw

    def _find_thresholds(self, view: View, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margin_mw = self._margin_mw(area, view)
        storages = self._storages(area & is_home(self.model.system), view.storage_sizes)
        # Storage is taken to be worth as much at each level of load as at the forecast.
        with_storage_mw, tightest = rough.first_short(margin_mw, self.halves, storages)
        storage_worth_mw = with_storage_mw - margin_mw[tightest]
        scaling_mw = self.screen.scaling_mw[area].sum(axis=0)
        by_level = [
            rough.first_short(margin_mw - (scale - 1) * scaling_mw, self.halves, storages[:0])
            for scale in self.scales
        ]
        lost_mw = np.array([mw for mw, _ in by_level]) + storage_worth_mw
        anchors = np.array([rows for _, rows in by_level])
        return lost_mw.reshape(-1, 2), anchors.reshape(-1, 2)

    def thresholds(self, view: View, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by (cell, half) the least outage that makes an area short, and its anchor."""
        return self._thresholds.get((view, area), lambda: self._find_thresholds(view, area))

    def _find_tail(self, area: np.ndarray) -> Tail:
        """Return the distribution of an area's outages, at the tightest step of each half day."""
        model = self.model
        margin_mw = self.usual_mw[area].sum(axis=0)
        rows = rough.first_short(margin_mw, self.halves, np.zeros((0, 4)))[1]
        streams = model.chains.streams
        streams = streams[streams_inside(streams, model.fleet.links, area[None])[0]]
        most_mw = float(min(streams["mw"].max(initial=0), 2 * model.size_mw))
        chains = model.chains._replace(streams=streams)

        # Halves share a distribution if their outages and their hour of a bin are alike.
        varies = ((streams["table"] >= 0) | (streams["shape"] > FLAT)).any()
        of_outages = rows if varies else self.screen.pattern[rows] * streams["maintained"].any()
        place = bins.place_of(model.system)[rows] if model.system.history else 0 * rows
        first, kind = distinct(of_outages, place)
        sums = rough.outages_by_size(chains, self.screen, rows[first], most_mw)
        if model.system.history is None:
            return Tail(sums, kind)
        excess_mw = model.drawn_losses.excess_mw[area].sum(axis=0)
        return Tail(sums, kind, Bins(bins.members(model.system, excess_mw), place[first]))

    def tail(
        self, area: np.ndarray, cell: np.ndarray, half: int, mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of each cell's chance to come with over `mw` out, and the tilt for it."""
        halves = (2 * cell + half) % len(self.halves)  # All load levels have the same outages.
        tail = self._tails.get(area, lambda: self._find_tail(area))
        log_risk, per_mw = tail.beyond(halves, mw)
        return log_risk + np.log(self.prior[cell]), per_mw

    def risk_of(self, view: View, area: np.ndarray, less_mw: float = 0.0) -> AreaRisk:
        """Return an area's risk, if it has `less_mw` less to spare than the rough model finds."""
        cells = np.arange(self.cells.size)
        lost_mw, anchor = self.thresholds(view, area)
        by_half = [self.tail(area, cells, half, lost_mw[:, half] - less_mw) for half in range(2)]
        log_risk, per_mw = np.stack(by_half, axis=-1)
        return AreaRisk(area, log_risk, per_mw, anchor)

    def aim(self, proposal: Proposal, former: Aim | None = None) -> Aim:
        """Return the aim that draws from a proposal over this model's cells."""
        return as_aim(proposal, self.cells, self.prior, former)


def proposal_by(risks: Sequence[AreaRisk]) -> Proposal:
    """Return a proposal that draws each (cell, half, area) by its rough risk."""
    log_risk = np.stack([each.log_risk for each in risks], axis=-1)
    per_mw = np.stack([each.per_mw for each in risks], axis=-1)
    anchor = np.stack([each.anchor for each in risks], axis=-1)
    # Each cell's share is floored, so that none underflows and is left without a component.
    cell_risk = log_risk.max(axis=(1, 2), keepdims=True)
    within_cell = np.exp(FLATTENING * (log_risk - cell_risk))
    of_cell = np.exp(np.maximum(FLATTENING * (cell_risk - cell_risk.max()), -DEEPEST))
    live = np.nonzero(within_cell > NEGLIGIBLE)
    cell, _, area_number = live
    shares = (within_cell * of_cell)[live]
    tilts = tilts_of(anchor[live], area_number, per_mw[live], shares / shares.sum())
    return Proposal(cell, tilts, np.array([each.area for each in risks]))
