"""Sums of outcomes by batch and by weather year. They add up across chunks, and give means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capacc.engine.kernels.sums import add_rows
from capacc.stats.estimate import BATCHES, ROUNDING, Estimate

LEAST_REST = 1e-5
"""A smaller share of a column's noise is lost to rounding in a difference of sums of squares."""


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of some columns of outcomes over some samples."""

    by_batch: np.ndarray  # (batch, column)
    by_year: np.ndarray  # (year, column). It has no rows if years are not left out.
    batch_sizes: np.ndarray  # (batch,): the count of samples
    year_sizes: np.ndarray  # (year,): the same
    nonzero: np.ndarray  # (column,): the count of samples whose outcome is not 0
    squares: np.ndarray  # (column,): the sum of the squared outcomes
    products: np.ndarray  # (column,): that of the outcomes times those of the first column

    @staticmethod
    def zeros(samples: range, columns: int, year_sizes: np.ndarray) -> "Sums":
        """Return the sums of these samples while all their outcomes are 0."""
        batch_sizes = np.bincount(np.arange(samples.start, samples.stop) % BATCHES, None, BATCHES)
        by_batch = np.zeros((BATCHES, columns))
        by_year = np.zeros((year_sizes.size, columns))
        nonzero = np.zeros(columns, np.int64)
        return Sums(by_batch, by_year, batch_sizes, year_sizes, nonzero, *np.zeros((2, columns)))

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

    @staticmethod
    def side_by_side(parts: Sequence["Sums"]) -> "Sums":
        """Join the columns of several sums of the same samples. They have no `sharp_mean`."""
        return replace(
            parts[0],
            by_batch=np.hstack([part.by_batch for part in parts]),
            by_year=np.hstack([part.by_year for part in parts]),
            nonzero=np.hstack([part.nonzero for part in parts]),
            squares=np.hstack([part.squares for part in parts]),
            products=np.hstack([part.products * np.nan for part in parts]),
        )

    def include(self, sample: np.ndarray, year: np.ndarray, outcomes: np.ndarray) -> None:
        """Add outcomes[row, column] in place, given the sample number and the year of each row."""
        rows = np.ascontiguousarray(outcomes, float)
        batch = (sample % BATCHES).astype(np.int64)
        add_rows(rows, batch, year.astype(np.int64), self.by_batch, self.by_year, self.nonzero)
        self.squares[:] += np.einsum("ij,ij->j", rows, rows)
        self.products[:] += np.einsum("ij,ij->j", rows, rows[:, :1])

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: own + vars(other)[name] for name, own in vars(self).items()})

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

    def sharp_mean(self) -> Estimate:
        """Return the means, for figures that are each a column over the first.

        Batches tell an error to about 4%, and single samples far better. That matters where the
        largest of many errors decides when to stop. So each column's moves are split into a part
        that follows the first column and a rest, and each part is scaled to the size that the
        single samples give it.
        """
        mean = self.mean()
        count = self.batch_sizes.sum()
        if not mean.plain_stderr[0] > 0:
            return mean
        variances = (self.squares / count - mean.value**2) / (count - 1)
        covariances = (self.products / count - mean.value * mean.value[0]) / (count - 1)
        if not variances[0] > 0:
            return mean
        moves = mean.batch_moves
        first = moves[0] / np.linalg.norm(moves[0])
        rest = moves - np.outer((moves * first).sum(axis=1), first)
        following = covariances / np.sqrt(variances[0])
        wanted = np.sqrt(np.maximum(variances - following**2, 0))
        sizes = np.linalg.norm(rest, axis=1)
        is_noise = sizes > LEAST_REST * np.linalg.norm(moves, axis=1)
        scales = np.divide(wanted, sizes, out=np.ones(sizes.size), where=is_noise)
        sharp = np.outer(following, first) + rest * scales[:, None]
        return replace(mean, batches=mean.value[:, None] + sharp)
