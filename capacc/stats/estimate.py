"""A figure that carries its own errors through any arithmetic.

The samples fall into batches by their number, and into weather years by what they drew. An
`Estimate` holds a figure as it is on all the samples, and as it would be without each batch and
without each year. Those other values are its *replicates*. Arithmetic is done on the value and on
every replicate alike, so the spread of the replicates is the error of the result. This is the
delete-a-group jackknife (Kott, 2001).

Two figures from the same seed have the same samples in each batch. Their shared noise therefore
cancels in a difference or a ratio, with no further work.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Union

import numpy as np

BATCHES = 256
"""An error from this many batches is itself good to about 4%, at 2 kB for each figure."""


ENOUGH_EFFECTIVE = 15
"""An error that rests on fewer samples than this is itself uncertain, and is widened."""

MOST_WIDENING = 2.4
"""The upper 95% limit of a Poisson count of one lies this many times as far as the normal one."""

ROUNDING = 1e-12
"""A spread below this share of a figure is the rounding of long sums, and not noise."""

Z95 = 1.959964
"""A 95% interval reaches this many standard errors to each side."""

Figure = Union["Estimate", np.ndarray, float]
"""An estimate, or a plain number that has no error."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array of figures, with the replicates that give their errors.

    It takes the arithmetic operators, indexing, and NumPy's elementwise functions, such as `np.log`
    and `np.maximum`. To compare figures, compare their `value`.

    >>> from capacc.stats.sums import Sums
    >>> outcomes = np.array([[1.0, 2.0], [3.0, 6.0], [5.0, 10.0], [7.0, 14.0]])
    >>> first, second = Sums.of(outcomes).mean()
    >>> float(first.value), round(float(first.plain_stderr), 3)
    (4.0, 1.291)
    >>> ratio = second / first
    >>> float(ratio.value), float(ratio.stderr)
    (2.0, 0.0)
    """

    value: np.ndarray

    batches: np.ndarray
    """The figure without each batch, along one more axis at the end.

    Each one's distance from the value already holds the jackknife's factor, so the squares of the
    distances add up to the variance.
    """

    years: np.ndarray
    """The figure without each weather year. That axis is empty if years cannot be left out."""

    numerical: np.ndarray
    """The error that is not from sampling, as of a root where a count jumps, or of an integral."""

    @staticmethod
    def exact(value: np.ndarray | float, years: int = 0) -> "Estimate":
        """Return a figure that no batch moves, and none of this many weather years."""
        value = np.asarray(value, float)
        return Estimate(
            value,
            np.broadcast_to(value[..., None], (*value.shape, BATCHES)),
            np.broadcast_to(value[..., None], (*value.shape, years)),
            np.zeros(value.shape),
        )

    @staticmethod
    def stack(figures: Sequence[Figure]) -> "Estimate":
        """Join figures of one shape along a new first axis."""
        if not len(figures):
            return Estimate.exact(np.zeros(0))
        parts = _aligned(figures)
        return Estimate(
            np.array([part.value for part in parts]),
            np.array([part.batches for part in parts]),
            np.array([part.years for part in parts]),
            np.array([part.numerical for part in parts]),
        )

    # The errors.

    @property
    def batch_moves(self) -> np.ndarray:
        """How far the figure moves as each batch is left out."""
        with np.errstate(invalid="ignore"):
            return self.batches - self.value[..., None]

    @property
    def year_moves(self) -> np.ndarray:
        """How far the figure moves as each weather year is left out."""
        with np.errstate(invalid="ignore"):
            return self.years - self.value[..., None]

    @property
    def plain_stderr(self) -> np.ndarray:
        """The jackknife's error of sampling, with no widening and no numerical error."""
        error = np.sqrt(np.square(self.batch_moves).sum(axis=-1))
        return np.where(error <= ROUNDING * np.abs(self.value), 0.0, error)

    @property
    def effective_size(self) -> np.ndarray:
        """How many equal samples the error rests on, by Kish's formula. It is 0 if none moves.

        Rare samples nearly always fall into batches of their own, so batches can stand for them.
        """
        squares = np.square(self.batch_moves)
        with np.errstate(invalid="ignore", divide="ignore"):
            size = squares.sum(axis=-1) ** 2 / np.square(squares).sum(axis=-1)
        return np.where(self.plain_stderr > 0, size, 0.0)

    @property
    def scarcity(self) -> np.ndarray:
        """A share that is 0 while the effective size is enough, and 1 when it has fallen to one."""
        least = 1 / math.sqrt(ENOUGH_EFFECTIVE)
        roughness = 1 / np.sqrt(np.fmax(self.effective_size, 1))
        return np.maximum(roughness - least, 0) / (1 - least)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error to report.

        An error that comes from a few rare samples is smallest just when too few of them were
        drawn, which is when the figure is furthest off. So such an error is widened.
        """
        widening = 1 + (MOST_WIDENING - 1) * self.scarcity
        return np.hypot(self.plain_stderr * widening, self.numerical)

    @property
    def year_count(self) -> int:
        """How many weather years are left out in turn. It is 0 if there is no weather error."""
        return self.years.shape[-1]

    @property
    def weather_stderr(self) -> np.ndarray:
        """The error from having these weather years and no others.

        It is NaN where some year cannot be left out, because the figure rests on that year alone.
        """
        if not self.year_count:
            return np.full(self.shape, np.nan)
        with np.errstate(invalid="ignore"):
            error = np.sqrt((self.year_count - 1) * self.years.var(axis=-1))
        return np.where(error <= ROUNDING * np.abs(self.value), 0.0, error)

    def error_from(self, other: "Estimate") -> np.ndarray:
        """Return the part of the sampling error that moves together with another, single figure."""
        size = float(other.plain_stderr)
        if not size > 0:
            return np.zeros(self.shape)
        return np.abs(self.batch_moves @ other.batch_moves) / size

    def with_error(self, error: np.ndarray | float) -> "Estimate":
        """Add an error that is independent of all others, such as the tolerance of a search."""
        return replace(self, numerical=np.hypot(self.numerical, error))

    def with_shared_error(self, error: np.ndarray | float) -> "Estimate":
        """Add an error that cancels between figures that share it, as noise from sampling does.

        It is spread over the batches in one fixed pattern of signs.
        """
        signs = np.resize([1.0, -1.0], BATCHES) / math.sqrt(BATCHES)
        return replace(self, batches=self.batches + np.asarray(error)[..., None] * signs)

    def widened(self, factor: float) -> "Estimate":
        """Multiply the error of sampling, and so that of every figure that follows from this."""
        return replace(self, batches=self.value[..., None] + self.batch_moves * factor)

    def with_least_error(self, least: np.ndarray | float) -> "Estimate":
        """Raise the standard error to `least` wherever it is lower. NaN makes it unknown."""
        return self.with_error(np.sqrt(np.maximum(np.square(least) - self.stderr**2, 0)))

    def without_weather(self) -> "Estimate":
        """Drop the replicates of the weather years."""
        return replace(self, years=self.years[..., :0])

    # Shapes.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Estimate":
        axes = index if isinstance(index, tuple) else (index,)
        with_replicates = (*axes, slice(None))
        return Estimate(
            np.asarray(self.value[axes]),
            self.batches[with_replicates],
            self.years[with_replicates],
            np.asarray(self.numerical[axes]),
        )

    def reshape(self, *shape: int) -> "Estimate":
        value = self.value.reshape(shape)
        return Estimate(
            value,
            self.batches.reshape(*value.shape, BATCHES),
            self.years.reshape(*value.shape, self.year_count),
            self.numerical.reshape(shape),
        )

    def sum(self, axis: int = 0) -> "Estimate":
        """Add the figures along an axis, which counts from the first."""
        return Estimate(
            np.asarray(self.value.sum(axis)),
            self.batches.sum(axis),
            self.years.sum(axis),
            np.asarray(np.sqrt(np.square(self.numerical).sum(axis))),
        )

    # Arithmetic.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Figure, **keys: Any) -> Any:
        if method != "__call__" or keys or ufunc.signature:
            return NotImplemented
        return apply(ufunc, *inputs)

    def __add__(self, other: Figure) -> "Estimate":
        return apply(np.add, self, other)

    def __radd__(self, other: Figure) -> "Estimate":
        return apply(np.add, other, self)

    def __sub__(self, other: Figure) -> "Estimate":
        return apply(np.subtract, self, other)

    def __rsub__(self, other: Figure) -> "Estimate":
        return apply(np.subtract, other, self)

    def __mul__(self, other: Figure) -> "Estimate":
        return apply(np.multiply, self, other)

    def __rmul__(self, other: Figure) -> "Estimate":
        return apply(np.multiply, other, self)

    def __truediv__(self, other: Figure) -> "Estimate":
        return apply(np.divide, self, other)

    def __rtruediv__(self, other: Figure) -> "Estimate":
        return apply(np.divide, other, self)

    def __pow__(self, other: Figure) -> "Estimate":
        return apply(np.power, self, other)

    def __neg__(self) -> "Estimate":
        return apply(np.negative, self)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return f"Estimate({self.value} ± {self.stderr})"


def _aligned(figures: Sequence[Figure]) -> list[Estimate]:
    """Turn the figures into estimates with the same years.

    A plain number is the same in every year. If the estimates among them do not all have the same
    years, then no result of them has a weather error.
    """
    counts = {each.year_count for each in figures if isinstance(each, Estimate)}
    years = counts.pop() if len(counts) == 1 else 0
    found = []
    for each in figures:
        if not isinstance(each, Estimate):
            each = Estimate.exact(each, years)
        found.append(each if each.year_count == years else each.without_weather())
    return found


def apply(function: Callable[..., np.ndarray], *figures: Figure) -> Estimate:
    """Apply an elementwise function to the figures, and to each of their replicates.

    A division by zero gives NaN or infinity with no warning, as an error may well be unknown.
    """
    parts = _aligned(figures)
    values = [part.value for part in parts]
    with np.errstate(all="ignore"):
        value = np.asarray(function(*values), float)
        batches = np.asarray(function(*(part.batches for part in parts)), float)
        years = np.asarray(function(*(part.years for part in parts)), float)
        numerical = np.zeros(value.shape)
        for index, part in enumerate(parts):
            if part.numerical.any():
                nudged = [*values[:index], part.value + part.numerical, *values[index + 1 :]]
                numerical = np.hypot(numerical, function(*nudged) - value)
    return Estimate(value, batches, years, np.asarray(numerical))


def where(condition: np.ndarray | bool, chosen: Figure, other: Figure) -> Estimate:
    """Choose between figures by a plain condition. Each keeps its own errors."""
    first, second = _aligned([chosen, other])
    by_replicate = np.asarray(condition)[..., None]
    return Estimate(
        np.where(condition, first.value, second.value),
        np.where(by_replicate, first.batches, second.batches),
        np.where(by_replicate, first.years, second.years),
        np.where(condition, first.numerical, second.numerical),
    )


def weighted_sum(weights: Sequence[float] | np.ndarray, figures: Sequence[Figure]) -> Estimate:
    """Add up figures of one shape, each times its weight."""
    stacked = Estimate.stack(figures)
    trailing_axes = (1,) * (len(stacked.shape) - 1)
    return (stacked * np.reshape(weights, (-1, *trailing_axes))).sum()


def least_stderr(effect: float, count: float) -> float:
    """Return the error due to a kind of sample that none of `count` samples were.

    Such a sample would move the figure by `effect`. By the rule of three its chance may yet be
    3 / count, and a 95% interval must reach that far.
    """
    return 3 / Z95 * effect / count
