"""Means and variances that merge across chunks (Chan, Golub and LeVeque)."""

from dataclasses import dataclass, replace

import numpy as np

from capacc.stats.noise import Noise


@dataclass(frozen=True)
class Moments:
    """Of several quantities y over the same samples. x is the first of them."""

    count: int
    mean: np.ndarray
    squares: np.ndarray  # The sum of squared deviations.
    products: np.ndarray  # The sum of products of deviations with those of x.
    nonzero: np.ndarray
    fourths: np.ndarray  # The sums of y^4, y^3 x, y^2 x^2 and y x^3.
    drawn: np.ndarray  # (scenario,): the count of samples. Empty unless scenarios are compared.
    totals: np.ndarray  # (scenario, quantity): the sum of y.

    @staticmethod
    def from_sums(count: int, sums: np.ndarray) -> "Moments":
        """From the rows that `contrast_sums` gives."""
        mean, squares, products, nonzero = sums[:4]
        no_scenarios = np.zeros(0), np.zeros((0, mean.size))
        return Moments(count, mean, squares, products, nonzero, sums[4:], *no_scenarios)

    @staticmethod
    def zeros(count: int, size: int) -> "Moments":
        return Moments.from_sums(count, np.zeros((8, size)))

    @staticmethod
    def of(values: np.ndarray, count: int) -> "Moments":
        """Of values[quantity, sample] and of further samples, up to `count`, that are all zero.

        >>> Moments.of(np.array([[1.0, 3.0]]), 4).mean
        array([1.])
        """
        given = values.shape[1]
        rest = Moments.zeros(count - given, len(values))
        if not given:
            return rest
        mean = values[:, 0] + (values - values[:, :1]).mean(axis=1)
        deviation = values - mean[:, None]
        yy, yx = values * values, values * values[0]
        terms = [deviation**2, deviation * deviation[0], values != 0]
        terms += [yy * yy, yy * yx, yx * yx, yx * yy[0]]
        sums = np.array([mean, *(term.sum(axis=1) for term in terms)])
        return rest + Moments.from_sums(given, sums)

    def by_scenario(self, drawn: np.ndarray, totals: np.ndarray) -> "Moments":
        return replace(self, drawn=drawn, totals=totals)

    def with_bias(self, bias: np.ndarray) -> "Moments":
        """With errors that also allow for each mean being off by this much, all at once."""
        spread = bias * (self.count * (self.count - 1.0))
        squares, products = self.squares + spread * bias, self.products + spread * bias[0]
        return replace(self, squares=squares, products=products)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        spread = gap * (self.count * other.count / count)
        return Moments(
            count,
            self.mean + gap * (other.count / count),
            self.squares + other.squares + spread * gap,
            self.products + other.products + spread * gap[0],
            self.nonzero + other.nonzero,
            self.fourths + other.fourths,
            self.drawn + other.drawn,
            self.totals + other.totals,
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
    def _residual_squares(self) -> np.ndarray:
        """Of each quantity less the multiple of the first that brings its mean to 0."""
        r = self.ratio
        return self.squares - 2 * r * self.products + r * r * self.squares[0]

    @property
    def ratio_stderr(self) -> np.ndarray:
        """By the delta method."""
        return self._error(self._residual_squares) / abs(self.mean[0])

    @property
    def raw_squares(self) -> np.ndarray:
        return self.squares + self.count * self.mean**2

    @property
    def left_out(self) -> np.ndarray:
        """(scenario, quantity): the means over the samples of all the other scenarios."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return (self.totals.sum(axis=0) - self.totals) / (self.count - self.drawn)[:, None]

    def noise(self) -> list[Noise]:
        """Of each mean."""
        effective_size = _effective_size(self.raw_squares, self.fourths[0])
        return list(map(Noise, self.stderr.tolist(), effective_size, (self.left_out - self.mean).T))

    def ratio_noise(self) -> list[Noise]:
        """Of each ratio."""
        r, (y4, y3x, y2x2, yx3), left_out = self.ratio, self.fourths, self.left_out
        fourths = y4 - 4 * r * y3x + 6 * r**2 * y2x2 - 4 * r**3 * yx3 + r**4 * y4[0]
        # Where y is close to a multiple of x in every sample, that sum is lost to rounding.
        fourths = np.where(fourths > 1e-13 * y4, fourths, np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            shifts = (left_out / left_out[:, :1] - r).T
        effective_size = _effective_size(self._residual_squares, fourths)
        return list(map(Noise, self.ratio_stderr.tolist(), effective_size, shifts))


def _effective_size(squares: np.ndarray, fourths: np.ndarray) -> list[float]:
    """Kish's (Σ y²)² / Σ y⁴: k, if k samples have one value and the rest are 0. 0 if unknown."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(squares**2 / fourths, posinf=0).tolist()
