"""Shortfalls as sparse records, and the metrics of each sample."""

from typing import NamedTuple

import numpy as np

TALLIED = ("lolf", "lolh", "lold", "eue")
EVENT = np.dtype(
    [("sample", int), ("t", int), ("steps", int), ("energy_mwh", float), ("peak_mw", float)]
)


class Shortfalls(NamedTuple):
    """The steps with unserved load, in order of sample and time."""

    sample: np.ndarray
    t: np.ndarray
    mw: np.ndarray  # (row, region)
    weight: np.ndarray  # Of the row's sample.
    under_way: np.ndarray  # (row, region): it goes on from a shortfall before the window's day

    def where(self, keep: np.ndarray) -> "Shortfalls":
        return Shortfalls(*(array[keep] for array in self))

    def in_region(self, region: int) -> "Shortfalls":
        here = self._replace(mw=self.mw[:, [region]], under_way=self.under_way[:, [region]])
        return here.where(self.mw[:, region] > 0)

    @property
    def opens_sample(self) -> np.ndarray:
        return np.diff(self.sample, prepend=-1) != 0

    @property
    def opens_event(self) -> np.ndarray:
        """An event is a run of consecutive steps with a shortfall."""
        return self.opens_sample | (np.diff(self.t, prepend=-2) != 1)

    def events(self, step_h: float) -> np.ndarray:
        first, mw = np.flatnonzero(self.opens_event), self.mw.sum(axis=1)
        events = np.zeros(first.size, EVENT)
        if first.size:
            events["sample"], events["t"] = self.sample[first], self.t[first]
            events["steps"] = np.diff(first, append=mw.size)
            events["energy_mwh"] = np.add.reduceat(mw, first) * step_h
            events["peak_mw"] = np.maximum.reduceat(mw, first)
        return events

    def tally(self, day: np.ndarray, step_h: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples with a shortfall, and their weighted metrics as (TALLIED, sample)."""
        opens_sample = self.opens_sample
        first = np.flatnonzero(opens_sample)
        if not first.size:
            return first, np.zeros((len(TALLIED), 0))
        opens_day = opens_sample | (np.diff(day[self.t], prepend=0) != 0)
        hours = np.diff(first, append=self.t.size) * step_h
        begins = self.opens_event & ~self.under_way.any(axis=1)
        events, days, energy = (
            np.add.reduceat(values, first, dtype=float)
            for values in (begins, opens_day, self.mw.sum(axis=1) * step_h)
        )
        return self.sample[first], np.array([events, hours, days, energy]) * self.weight[first]
