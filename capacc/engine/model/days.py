"""A system's history as the arrays from which kernels/days.py draws, and the MW that it takes.

The margin with no outage counts each unit that follows the history at the highest value of its
column. A historical hour then takes MW from that margin, just as an outage does.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.model.shapes import ShapeTable
from capacc.system import System, Unit, bins, calendar, operation
from capacc.system.description import maintenance_of


def build_days(system: System) -> layout.Days:
    """Return the bins in the form that the kernels draw from. With no history it is empty."""
    if system.history is None:
        nothing = np.zeros(0, np.int32)
        return layout.Days(nothing, nothing, np.zeros(0, layout.DAY), np.zeros(0, layout.MEMBER), 0)
    found = bins.bins_of(system)
    drawable = np.flatnonzero(found.chances)
    in_order = drawable[np.argsort(found.of_history[drawable], kind="stable")]
    edges = np.searchsorted(found.of_history[in_order], np.arange(len(found.names) + 1))
    members = np.zeros(in_order.size, layout.MEMBER)
    members["day"] = in_order
    members["chance"] = found.chances[in_order]
    by_bin = np.split(members["chance"], edges[1:-1])
    members["cumulative"] = np.concatenate([np.cumsum(chances) for chances in by_bin])

    day = calendar.day_of(system)
    first_days = day[calendar.starts(system)[:-1]]
    table = np.zeros(found.of_day.size, layout.DAY)
    counts = np.diff(first_days, append=table.size)
    table["number"] = np.arange(table.size) - np.repeat(first_days, counts)
    table["first"] = edges[found.of_day]
    table["end"] = edges[found.of_day + 1]
    slot = bins.slot_of(system).astype(np.int32)
    return layout.Days(day.astype(np.int32), slot, table, members, system.history.day_steps)


def _lost_mw(system: System, units: Sequence[Unit], shapes: ShapeTable) -> np.ndarray:
    """Return by (region, row of the history) how far the units are below their highest."""
    sizes = defaultdict(list)
    for unit in units:
        share, shape = shapes.outputs[unit.name].whole
        if shape < 0:
            sizes[operation.region_of(system, unit), shape].append(unit.capacity_mw * share)
    by_shape_mw = np.zeros((len(system.regions), shapes.means.size))
    for place, capacities in sizes.items():
        by_shape_mw[place] = math.fsum(capacities)
    return np.array(
        [math.fsum(mw * shapes.range[1]) - shapes.drawn_total(mw) for mw in by_shape_mw]
    )


def _units_by_bit(
    system: System, units: Sequence[Unit], shapes: ShapeTable, bits: Mapping[str, int]
) -> np.ndarray:
    """Return a DRAWN_UNIT for each outage bit, or none if no such unit has planned outages."""
    drawn = [unit for unit in units if shapes.outputs[unit.name].whole.shape < 0]
    maintained = [unit for unit in drawn if unit.name in maintenance_of(system)]
    last_bit = max((bits[unit.name] for unit in maintained), default=-1)
    table = np.zeros(last_bit + 1, layout.DRAWN_UNIT)
    for unit in maintained:
        share, shape = shapes.outputs[unit.name].whole
        region = operation.region_of(system, unit)
        table[bits[unit.name]] = region, shape, unit.capacity_mw * share, shapes.range[1, shape]
    return table


def strain_mw(system: System, lost_mw: np.ndarray, absent: frozenset[str]) -> np.ndarray:
    """Return the units' loss by (region, row of the history), less what hybrids feed the grid."""
    mw = lost_mw.copy()
    for storage in system.storage:
        if operation.is_drawn(system, storage) and storage.name not in absent:
            mw[operation.region_of(system, storage)] -= operation.feed_mw(system, storage)
    return mw


def build_losses(
    system: System,
    units: Sequence[Unit],
    shapes: ShapeTable,
    bits: Mapping[str, int],
    candidates: frozenset[str],
) -> layout.DrawnLosses:
    """Return what each historical hour takes from the margin. With no history it is empty."""
    lost_mw = _lost_mw(system, units, shapes)
    excess_mw = lost_mw
    most_kw = np.zeros(lost_mw.shape, np.int64)
    if system.history:
        by_day_mw = lost_mw.reshape(len(lost_mw), -1, system.history.day_steps)
        most_kw = np.ceil(by_day_mw.max(axis=2) * 1000).astype(np.int64) + 1
        strains_mw = strain_mw(system, lost_mw, candidates)
        excess_mw = np.array([bins.above_mean(system, mw) for mw in strains_mw])
    by_bit = _units_by_bit(system, units, shapes, bits)
    return layout.DrawnLosses(
        shapes.arrays.drawn, shapes.means, lost_mw, most_kw, excess_mw, by_bit
    )
