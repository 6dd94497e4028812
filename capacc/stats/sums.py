"""Sums of outcomes by batch and by weather year. They add up across chunks, and give means."""

from dataclasses import dataclass

import numpy as np

from capacc.engine.kernels.sums import add_rows
from capacc.stats.estimate import BATCHES, ROUNDING, Estimate


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of some columns of outcomes over some samples."""

    by_batch: np.ndarray  # (batch, column)
    by_year: np.ndarray  # (year, column). It has no rows if years are not left out.
    batch_sizes: np.ndarray  # (batch,): the count of samples
    year_sizes: np.ndarray  # (year,): the same
    nonzero: np.ndarray  # (column,): the count of samples whose outcome is not 0

    @staticmethod
    def zeros(samples: range, columns: int, year_sizes: np.ndarray) -> "Sums":
        """Return the sums of these samples while all their outcomes are 0."""
        batch_sizes = np.bincount(np.arange(samples.start, samples.stop) % BATCHES, None, BATCHES)
        by_batch = np.zeros((BATCHES, columns))
        by_year = np.zeros((year_sizes.size, columns))
        return Sums(by_batch, by_year, batch_sizes, year_sizes, np.zeros(columns, np.int64))

    @staticmethod
    def of(outcomes: np.ndarray, year: np.ndarray | None = None) -> "Sums":
        """Sum outcomes[sample, column], where `year` has the weather year of each sample."""
        count, columns = outcomes.shape
        year_sizes = np.zeros(0) if year is None else np.bincount(year)
        sums = Sums.zeros(range(count), columns, year_sizes)
        sums.include(np.arange(count), np.zeros(count, int) if year is None else year, outcomes)
        return sums

    @staticmethod
    def of_groups(by_group: np.ndarray, count: int) -> "Sums":
        """Take sums[group, column] of `count` samples, which were dealt into fewer batches."""
        groups, columns = by_group.shape
        sums = Sums.zeros(range(0), columns, np.zeros(0))
        sums.by_batch[:groups] = by_group
        sums.batch_sizes[:groups] = count // groups + (np.arange(groups) < count % groups)
        return sums

    def include(self, sample: np.ndarray, year: np.ndarray, outcomes: np.ndarray) -> None:
        """Add outcomes[row, column] in place, given the sample number and the year of each row."""
        rows = np.ascontiguousarray(outcomes, float)
        batch = (sample % BATCHES).astype(np.int64)
        add_rows(rows, batch, year.astype(np.int64), self.by_batch, self.by_year, self.nonzero)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.by_batch + other.by_batch,
            self.by_year + other.by_year,
            self.batch_sizes + other.batch_sizes,
            self.year_sizes + other.year_sizes,
            self.nonzero + other.nonzero,
        )

    def mean(self) -> Estimate:
        """Return the mean of each column. With a single sample, its error is unknown."""
        count = self.batch_sizes.sum()
        total = self.by_batch.sum(axis=0)
        value = total / count
        used = np.count_nonzero(self.batch_sizes)
        with np.errstate(invalid="ignore", divide="ignore"):
            lacking = np.outer(value, self.batch_sizes) - self.by_batch.T
            moves = lacking / (count - self.batch_sizes) * np.sqrt((used - 1) / used)
            years = (total[:, None] - self.by_year.T) / (count - self.year_sizes)
        moves[np.abs(moves) < ROUNDING * np.abs(value[:, None]) / BATCHES] = 0
        # A column that one year holds alone is exactly 0 without it, whatever the rounding.
        years[np.abs(years) < ROUNDING * np.abs(value[:, None])] = 0
        return Estimate(value, value[:, None] + moves, years, np.zeros(value.shape))
