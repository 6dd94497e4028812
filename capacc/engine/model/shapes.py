"""The series that MW are multiplied by, and which of them each unit follows.

A *shape* has a number. From 0 up it is a column by step: all ones, a profile, or a region's load.
Below 0 it is a column by row of the history, where -1 is the first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.days import ROW_MASK
from capacc.system import System, Unit, demand, operation, outages
from capacc.system.description import derates_of


class Output(NamedTuple):
    """Some of a unit's output: a share of its capacity, times a shape."""

    share: float
    shape: int


class Outputs(NamedTuple):
    """What a unit gives while it is up, and the two pieces that a partial outage cuts that into."""

    whole: Output
    kept: Output
    lost: Output


def history_rows(out: np.ndarray) -> np.ndarray:
    """Return the row of the history that each row of outage words names."""
    return (out[:, 0].astype(np.int64) >> 1) & ROW_MASK


class ShapeTable:
    """All the shapes of a model. Later `units` never change the numbers of earlier ones."""

    def __init__(self, system: System, units: Sequence[Unit]) -> None:
        names = sorted(system.profiles)
        history = system.history
        self._number: dict[object, int] = {name: i for i, name in enumerate([None, *names])}
        self.first_load = len(self._number)
        self._timed = [np.ones(system.time.size), *(system.profiles[name] for name in names)]
        self._timed += list(demand.scaling_mw(system).T)
        self._given = history.values if history else np.zeros((0, 0))
        self._drawn: list[np.ndarray] = []
        self._number |= {name: -1 - i for i, name in enumerate(history.names if history else ())}
        self.outputs = {unit.name: self._outputs(system, unit) for unit in units}

        timed = np.column_stack(self._timed)
        drawn = np.column_stack([self._given, *self._drawn]) if self._drawn else self._given.view()
        drawn.flags.writeable = False  # Kernels are compiled for one kind of array.
        self.arrays = layout.Shapes(timed, drawn)

        # The least, the greatest and the mean of each shape. A shape's number is its index.
        figures = [[each.min(), each.max(), each.mean()] for each in self._timed]
        figures += [[each.min(), each.max(), each.mean()] for each in self._drawn[::-1]]
        figures += list(history.figures[::-1]) if history else []
        self.range = np.transpose(figures)[:2]
        self.means = np.transpose(figures)[2]
        del self._timed, self._drawn

    def _added(self, key: tuple, values: np.ndarray, is_drawn: bool) -> int:
        """Return the number of a shape that is made from another, and add it if it is new."""
        if key not in self._number:
            columns = self._drawn if is_drawn else self._timed
            position = len(columns) + (self._given.shape[1] if is_drawn else 0)
            self._number[key] = -1 - position if is_drawn else position
            columns.append(values)
        return self._number[key]

    def _outputs(self, system: System, unit: Unit) -> Outputs:
        shape = self._number[unit.profile]
        derate = outages.derate_of(unit)
        if not operation.is_capped(system, unit):
            return Outputs(Output(1.0, shape), Output(1 - derate, shape), Output(derate, shape))
        whole = operation.capped_share(system, unit)
        if not derate:
            pieces = {"whole": whole}
        else:
            kept = operation.capped_share(system, unit, derate)
            pieces = {"whole": whole, "kept": kept, "lost": whole - kept}
        own_name = unit.name if unit.name in derates_of(system) else None  # No other shares those.
        found = {}
        for name, values in pieces.items():
            if shape == layout.FLAT and not own_name:
                found[name] = Output(float(values[0]), shape)
            else:
                key = name, shape, unit.injection_mw, unit.capacity_mw, derate, own_name
                found[name] = Output(1.0, self._added(key, values, shape < 0))
        return Outputs(**{"kept": found["whole"], "lost": Output(0.0, layout.FLAT)} | found)

    def values(self, shape: int, t: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Return a shape's value in some rows, given their steps and their outage words."""
        if shape >= 0:
            return self.arrays.timed[t, shape]
        return self.arrays.drawn[history_rows(out), -1 - shape]

    def drawn_total(self, by_shape: np.ndarray) -> np.ndarray:
        """Return by row of the history the sum of its shapes, each times a number.

        `by_shape` has a number for every shape. A matrix product would round differently from one
        machine to the next.
        """
        drawn = self.arrays.drawn
        weights = by_shape[::-1][: drawn.shape[1]]
        pieces = np.array_split(drawn, drawn.size // 2**16 + 1)  # Each fits the processor's cache.
        return np.concatenate([(piece * weights).sum(axis=1) for piece in pieces])
