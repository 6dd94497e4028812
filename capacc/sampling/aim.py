"""Aim windows at the days, and the outages, that a rough reckoning finds risky.

A day is short once a steady outage passes some MW. The chance of that is about the saddle-point
tail of the outages at its tightest step, and the saddle point is the tilt that centres them there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.kernels import layout, rough
from capacc.kernels.layout import Aim
from capacc.model.model import Model
from capacc.system import calendar, demand

EVENLY = 0.04
"""The share of windows that go to all days alike, so that each keeps a chance."""

NEGLIGIBLE = 0.002  # Half a day with less than this of the day's share is not tilted for.
LEAD_H = 96
DURATIONS_H = (24, 6, 3)  # Stores are merged between these.
DEEPEST = 30.0  # No tilt aims at outages that are rarer than exp(-DEEPEST).


class View(NamedTuple):
    """A change to the system, as far as the rough reckoning can see it."""

    added_mw: np.ndarray  # (region, t), or one t for all
    store_sizes: np.ndarray


class Sighting(NamedTuple):
    """By (cell, half of the day, area), and the anchors by (cell, half)."""

    log_risk: np.ndarray
    tilt: np.ndarray
    anchor: np.ndarray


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

    def beyond(self, mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each day, the log of the chance that more is out, and the tilt toward that."""
        days, bounds = np.arange(mw.size), self.log_mgf - self.tilts * mw[:, None]
        best = bounds.argmin(axis=1)
        log_risk = bounds[days, best] - np.log1p(2.5 * self.tilts[best] * self.spread[days, best])
        high = np.clip((self.mean < mw[:, None]).sum(axis=1), 1, np.maximum(self.deepest, 1))
        below, above = self.mean[days, high - 1], self.mean[days, high]
        part = np.clip((mw - below) / np.maximum(above - below, 1e-12), 0, 1)
        return log_risk, self.tilts[high - 1] + part * np.diff(self.tilts)[high - 1]


class Reckoning:
    """Cells run through the days that count, once for each load level."""

    def __init__(self, model: Model) -> None:
        self.model, self.screen, steps = model, model.screen(model.need()), model.steps
        first = np.flatnonzero(np.diff(steps["day"], prepend=-1))
        end, counted = np.r_[first[1:], steps.size], steps["counted"][first] > 0
        first, end = first[counted], end[counted]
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
        regions = np.arange(model.fleet.regions.size)
        self.areas = [regions, *(regions[:, None] if regions.size > 1 else ())]
        self._tails: dict[int, _Tail] = {}

    def _stores(self, area: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Merged by duration, the longest first."""
        fleet, merged = self.model.fleet, np.zeros((len(DURATIONS_H) + 1, 4))
        for store, size in zip(fleet.stores, sizes, strict=True):
            specs = self.model.specs(store, fleet.store_specs)
            if store["region"] in area and (power_mw := specs["give_mw"].mean()) > 0:
                per_mwh = specs["mw_per_drawn"].mean()
                energy = specs["energy_mwh"].mean() * per_mwh
                gain = (specs["take_mw"] * specs["stored_per_mw"] + specs["spare_mwh"]).mean()
                initial = min((store["initial_mwh"] + specs["grant_mwh"][0]) * per_mwh, energy)
                group = sum(energy * fleet.step_h / power_mw < hours for hours in DURATIONS_H)
                merged[group] += size * np.array([power_mw, energy, gain * per_mwh, initial])
        return np.ascontiguousarray(merged[merged[:, rough.POWER] > 0])

    def _margin_mw(self, area: np.ndarray, view: View) -> np.ndarray:
        """With no outage, and with all that inflows, demand response and imports can give."""
        model, fleet = self.model, self.model.fleet
        margin_mw = (self.screen.full_mw + view.added_mw)[area].sum(axis=0)
        for parts, sizes, specs, column in (
            (fleet.stores, view.store_sizes, fleet.store_specs, "feed_mw"),
            (fleet.responses, fleet.responses["size"], fleet.response_specs, "give_mw"),
        ):
            for part, size in zip(parts, sizes, strict=True):
                mw = model.specs(part, specs)[column]
                margin_mw += size * mw if part["region"] in area and mw.any() else 0
        for index, link in enumerate(fleet.links if area.size == 1 else ()):
            if area[0] in (link["origin"], link["end"]):
                way = "forward_mw" if link["end"] == area[0] else "reverse_mw"
                lines = fleet.lines[fleet.lines["link"] == index]
                each = [model.specs(line, fleet.transfer_specs)[way] for line in lines]
                total = sum(np.minimum(mw, 2 * model.size_mw) for mw in each)
                margin_mw += np.minimum(total, model.specs(link, fleet.transfer_specs)[way])
        return margin_mw

    def _tail(self, index: int, anchors: np.ndarray) -> _Tail:
        if index not in self._tails:
            model, area, links = self.model, self.areas[index], self.model.fleet.links
            ties = np.flatnonzero(np.isin(links["origin"], area) != np.isin(links["end"], area))
            slots = np.r_[area, model.fleet.regions.size + ties]
            streams = model.chains.streams[np.isin(model.chains.streams["slot"], slots)]
            most_mw = float(min(streams["mw"].max(initial=0), 2 * model.size_mw))
            chains = model.chains._replace(streams=streams)
            sums = rough.outages_by_size(chains, model.hindsight, self.screen, anchors, most_mw)
            self._tails[index] = _Tail(sums)
        return self._tails[index]

    def thresholds(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """By (area, level, half day): the least outage that makes it short, and its anchor."""
        shape = len(self.areas), self.scales.size, len(self.halves)
        lost_mw, anchors = np.zeros(shape), np.zeros(shape, np.int64)
        for index, area in enumerate(self.areas):
            margin_mw, stores = self._margin_mw(area, view), self._stores(area, view.store_sizes)
            scaling_mw = self.screen.scaling_mw[area].sum(axis=0)
            for level, scale in enumerate(self.scales):
                found = rough.first_short(margin_mw - (scale - 1) * scaling_mw, self.halves, stores)
                lost_mw[index, level], anchors[index, level] = found
        return lost_mw, anchors

    def sight(self, lost_mw: np.ndarray, anchors: np.ndarray, firm_mw: float = 0.0) -> Sighting:
        """With firm MW added, spread by load share."""
        shares, found = demand.load_shares(self.model.system), []
        for index, area in enumerate(self.areas):
            tail = self._tail(index, anchors[index, -1])
            by_level = [tail.beyond(mw + firm_mw * shares[area].sum()) for mw in lost_mw[index]]
            found.append(np.hstack(by_level))
        shape = -1, 2, len(self.areas)
        log_risk, tilt = (x.reshape(shape) for x in np.transpose(found, (1, 2, 0)))
        by_cell = anchors.reshape(len(self.areas), -1).T.reshape(shape)
        anchor = np.take_along_axis(by_cell, log_risk.argmax(axis=2, keepdims=True), 2)[..., 0]
        return Sighting(log_risk + np.log(self.prior)[:, None, None], tilt, anchor)

    def at_risk(self, view: View, log_risk: float) -> Sighting:
        """With the firm capacity that brings all days together to this risk."""
        thresholds, firm_mw, width_mw = self.thresholds(view), 0.0, self.model.size_mw
        for _ in range(12):
            sighting = self.sight(*thresholds, firm_mw)
            firm_mw += width_mw if total_log_risk(sighting) > log_risk else -width_mw
            width_mw /= 2
        return sighting


def total_log_risk(sighting: Sighting) -> float:
    return float(np.logaddexp.reduce(sighting.log_risk, axis=None))


def _shares(log_risk: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    """A little flatter than the risks, as those are rough."""
    flattened = np.exp(0.92 * (log_risk - log_risk.max(axis, keepdims=True)))
    return flattened / flattened.sum(axis, keepdims=True)


def chances_of(aim: Aim) -> np.ndarray:
    return np.diff(aim.cells["cumulative"], prepend=0)


def _rounded(values: np.ndarray) -> np.ndarray:
    """To a few digits, so that the last bits of a logarithm on another machine change nothing."""
    mantissa, exponent = np.frexp(values)
    return np.ascontiguousarray(np.ldexp(np.round(mantissa * 256) / 256, exponent))


def with_chances(aim: Aim, prior: np.ndarray, chances: np.ndarray) -> Aim:
    cells = aim.cells.copy()
    totals = np.cumsum(_rounded((1 - EVENLY) * chances / chances.sum() + EVENLY / chances.size))
    cells["cumulative"] = totals / totals[-1]
    cells["weight"] = prior / np.diff(cells["cumulative"], prepend=0)
    return aim._replace(cells=cells)


def aim_at(reckoning: Reckoning, sightings: Sequence[Sighting], lead: int) -> Aim:
    """Sightings share the windows equally. A day is tilted for the one that it serves most."""
    shares = np.array([_shares(each.log_risk).sum(axis=(1, 2)) for each in sightings])
    best = shares.argmax(axis=0), np.arange(shares.shape[1])
    log_risk, tilt, anchor = (np.array(x)[best] for x in zip(*sightings, strict=True))
    ways = _shares(log_risk, (1, 2))
    is_live = ways.sum(axis=2, keepdims=True) > NEGLIGIBLE
    ways = _rounded(is_live * (ways + 0.1 / ways.shape[2]))
    ways /= ways.sum(axis=(1, 2), keepdims=True)
    aim = Aim(reckoning.cells, np.ascontiguousarray(anchor), _rounded(tilt), ways, lead)
    return with_chances(aim, reckoning.prior, shares.mean(axis=0))
