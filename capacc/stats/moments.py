"""Moments of single samples, which merge across chunks (Chan, Golub and LeVeque, 1983).

The metrics of a baseline take their sampling errors from these. They are a little sharper than the
errors of an `Estimate`, and they give the counts that an interval for rare events needs.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from capacc.stats.estimate import Estimate


@dataclass(frozen=True)
class Moments:
    """The moments of several quantities over the same samples."""

    count: int
    mean: np.ndarray
    squares: np.ndarray  # The sum of squared deviations from the mean.
    products: np.ndarray  # The sum of products of deviations with those of the first quantity.
    nonzero: np.ndarray  # The count of samples that are not 0.
    year_sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))  # Counts of samples.
    by_year: np.ndarray = field(default_factory=lambda: np.zeros(0))  # Sums by (year, quantity).

    @staticmethod
    def of(values: np.ndarray, count: int) -> "Moments":
        """Return the moments of values[quantity, sample] and of zeros, up to `count` samples.

        >>> Moments.of(np.array([[1.0, 3.0]]), 4).mean
        array([1.])
        """
        quantities, given = values.shape
        zeros = Moments(count - given, *np.zeros((4, quantities)))
        if not given:
            return zeros
        # Summing about one of the samples keeps a mean of equal values exact.
        mean = values[:, 0] + (values - values[:, :1]).mean(axis=1)
        deviations = values - mean[:, None]
        squares = np.square(deviations).sum(axis=1)
        products = (deviations * deviations[0]).sum(axis=1)
        return zeros + Moments(given, mean, squares, products, (values != 0).sum(axis=1))

    def with_years(self, year_sizes: np.ndarray, by_year: np.ndarray) -> "Moments":
        return replace(self, year_sizes=year_sizes, by_year=by_year)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        gap = other.mean - self.mean
        weighted_gap = gap * (self.count * other.count / count)
        return Moments(
            count,
            self.mean + gap * (other.count / count),
            self.squares + other.squares + weighted_gap * gap,
            self.products + other.products + weighted_gap * gap[0],
            self.nonzero + other.nonzero,
            self.year_sizes + other.year_sizes,
            self.by_year + other.by_year,
        )

    def _error(self, squares: np.ndarray) -> np.ndarray:
        if self.count < 2:
            return np.full(squares.shape, np.nan)
        return np.sqrt(np.maximum(squares, 0) / (self.count * (self.count - 1.0)))

    @property
    def stderr(self) -> np.ndarray:
        return self._error(self.squares)

    @property
    def ratio(self) -> np.ndarray:
        """Each mean over the first."""
        return self.mean / self.mean[0]

    @property
    def ratio_stderr(self) -> np.ndarray:
        """The error of each ratio, by the delta method."""
        ratio = self.ratio
        residual = self.squares - 2 * ratio * self.products + ratio * ratio * self.squares[0]
        return self._error(residual) / abs(self.mean[0])

    def effective_size(self, quantity: int) -> float:
        """Return how many equal samples a sum is worth: (Σ y)² / Σ y², by Kish's formula."""
        total = self.count * self.mean[quantity]
        return float(total**2 / (self.squares[quantity] + total * self.mean[quantity]))

    @property
    def over_years(self) -> Estimate:
        """The means with their weather errors, and with no sampling error."""
        means = Estimate.exact(self.mean)
        if not self.year_sizes.size:
            return means
        others = self.by_year.sum(axis=0) - self.by_year
        with np.errstate(invalid="ignore", divide="ignore"):
            return replace(means, years=others.T / (self.count - self.year_sizes))
