"""The steps of a series, and the rows of the user's table that give each step its value."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capacc.io.reading.table import Table

NO_ROW = -1  # Stands for a row that the table lacks, and whose value is to be interpolated.

Steps = np.ndarray | slice
"""The positions of some steps. A slice stands for all in order, which need no copy."""


@dataclass(frozen=True)
class Timeline:
    """A table's rows as steps. `TimelineReader` gives them sorted by scenario and then by time.

    Most often each step has one row: a file with rows for 01:00, 00:00 and 03:00, whose gap is to
    be filled, has the `order` [[1], [0], [NO_ROW], [2]]. Half hours that are averaged to hours have
    [[0, 1], [2, 3]]. An uneven row that reaches into two steps is listed in both.
    """

    table: Table  # The user's table as it was read, not a `results.Table`.
    headers: list[str]  # The columns that give the time, and then any that names the scenario.
    order: np.ndarray  # By (step, slot): the positions in `table` of the rows to average.
    scenario: np.ndarray | None  # By step: the scenario's name. None if there are no scenarios.
    clock: np.ndarray  # By step: its start on the local clock, in seconds since 1970.
    offset: np.ndarray | None  # By step: local clock less UTC, in seconds. -18,000 is UTC-5.
    step_s: int
    shares: np.ndarray | None = None  # By (step, slot): each row's weight. None if all are equal.

    @cached_property
    def in_order(self) -> Table:
        """Return the table with its rows as `order` lists them, so a row may be repeated."""
        return self.table.taken(self.order[self.order != NO_ROW])

    def row(self, index: int) -> int | None:
        """Return the first row of a step, or None if the table has none for it."""
        return None if self.order[index, 0] == NO_ROW else int(self.order[index, 0])

    def place(self, index: int) -> str:
        """Name the place of a step's time in the file, for a message."""
        return self.table.place(self.row(index), self.headers[0])

    def instants(self) -> np.ndarray:
        """Return the times in UTC, or on the local clock if the offsets are not known."""
        return self.clock if self.offset is None else self.clock - self.offset

    def opens_scenario(self) -> np.ndarray:
        """Return whether each step is the first of its scenario."""
        names = np.zeros(self.clock.size) if self.scenario is None else self.scenario
        return np.r_[True, names[1:] != names[:-1]]

    def taken(self, steps: np.ndarray) -> "Timeline":
        """Return the timeline of some steps, given by their positions or by a mask."""
        if is_all_in_order(steps, self.clock.size):
            return self
        return replace(
            self,
            order=self.order[steps],
            scenario=None if self.scenario is None else self.scenario[steps],
            clock=self.clock[steps],
            offset=None if self.offset is None else self.offset[steps],
            shares=None if self.shares is None else self.shares[steps],
        )


def is_all_in_order(positions: np.ndarray, size: int) -> bool:
    """Return whether these positions would take all of so many items, just as they stand."""
    is_as_long = positions.size == size and positions.dtype != bool
    return is_as_long and bool((positions[1:] > positions[:-1]).all())


def show(seconds: int) -> str:
    """Write a time for a message, like 2030-01-31 17:00."""
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def natural(name: str) -> list:
    """Return a key that sorts the numbers within names by their size: "y9" before "y10"."""
    pieces = re.split(r"([0-9]{1,18})", name)  # Every other piece is a number.
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def place_in_run(lengths: np.ndarray) -> np.ndarray:
    """Number the items of consecutive runs of these lengths, from 0 within each run.

    >>> place_in_run(np.array([2, 1, 3])).tolist()
    [0, 1, 0, 0, 1, 2]
    """
    run_starts = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) - np.repeat(run_starts, lengths)
