"""Shortfalls as sparse records, and the metrics of each sample."""

from typing import NamedTuple

import numpy as np

# The metrics that `Shortfalls.tally` returns, in its order.
TALLIED = ("lolf", "lolh", "lold", "eue")
EVENT = np.dtype(
    [("sample", int), ("t", int), ("steps", int), ("energy_mwh", float), ("peak_mw", float)]
)


class Shortfalls(NamedTuple):
    """The steps with unserved load, in order of sample and time."""

    sample: np.ndarray
    t: np.ndarray
    mw: np.ndarray  # (row, region)
    weight: np.ndarray  # The weight of the row's sample.
    under_way: np.ndarray  # (row, region): whether it continues a shortfall of a window's lead-in
    row: np.ndarray  # Its row in the episodes.

    def where(self, keep: np.ndarray) -> "Shortfalls":
        """Return the rows that a mask or a list of positions selects."""
        return Shortfalls(*(array[keep] for array in self))

    def in_region(self, region: int) -> "Shortfalls":
        """Return the shortfalls of one region alone."""
        here = self._replace(mw=self.mw[:, [region]], under_way=self.under_way[:, [region]])
        return here.where(self.mw[:, region] > 0)

    @property
    def opens_sample(self) -> np.ndarray:
        """Return whether each row is the first of its sample."""
        return np.diff(self.sample, prepend=-1) != 0

    @property
    def opens_event(self) -> np.ndarray:
        """Return whether each row begins an event, which is a run of consecutive short steps."""
        return self.opens_sample | (np.diff(self.t, prepend=-2) != 1)

    def events(self, step_h: float) -> np.ndarray:
        """Return one EVENT record for each run of consecutive short steps."""
        first = np.flatnonzero(self.opens_event)
        mw = self.mw.sum(axis=1)
        events = np.zeros(first.size, EVENT)
        if first.size:
            events["sample"] = self.sample[first]
            events["t"] = self.t[first]
            events["steps"] = np.diff(first, append=mw.size)
            events["energy_mwh"] = np.add.reduceat(mw, first) * step_h
            events["peak_mw"] = np.maximum.reduceat(mw, first)
        return events

    def tally(self, day: np.ndarray, step_h: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples with a shortfall, and their weighted metrics by (TALLIED, sample).

        `day` has the day of each row of the system's series.
        """
        opens_sample = self.opens_sample
        first = np.flatnonzero(opens_sample)
        if not first.size:
            return first, np.zeros((len(TALLIED), 0))
        opens_day = opens_sample | (np.diff(day[self.t], prepend=0) != 0)
        hours = np.diff(first, append=self.t.size) * step_h
        begins = self.opens_event & ~self.under_way.any(axis=1)
        events = np.add.reduceat(begins, first, dtype=float)
        days = np.add.reduceat(opens_day, first, dtype=float)
        energy = np.add.reduceat(self.mw.sum(axis=1) * step_h, first, dtype=float)
        return self.sample[first], np.array([events, hours, days, energy]) * self.weight[first]
