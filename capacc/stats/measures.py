"""Risk measures. Each is the mean of the quantile function over a band of ranks.

The mean takes all ranks and CVaR those above its level. A quantile takes a narrow band, two
standard errors of rank to each side, because one order statistic has no usable paired error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capacc.errors import InputError
from capacc.messages import ESTIMATE

THIN_TAIL = 50
"""A tail of fewer samples gives errors that are not to be trusted."""


def merge_tails(keep: int, *parts: np.ndarray) -> np.ndarray:
    """The `keep` largest of each row, in no order."""
    values = np.concatenate(parts, axis=1)
    return (
        np.partition(values, -keep, axis=1)[:, -keep:].copy() if values.shape[1] > keep else values
    )


@dataclass(frozen=True)
class Tail:
    """For each perturbation: the measure, and the outcomes at the edges of its band.

    `bend` is how far CVaR is from a straight line as the edge of its tail moves by one standard
    error each way. With the edge near a jump in the outcomes, the estimate is off by about that.
    """

    value: np.ndarray
    bend: np.ndarray
    quantile: np.ndarray
    low: np.ndarray
    high: np.ndarray
    width: float

    def influence(self, values: np.ndarray) -> np.ndarray:
        """Values whose mean varies as the measure does, to first order. Zero stays zero."""
        return (np.clip(values, self.low, self.high) - self.low) / self.width

    @staticmethod
    def join(tails: Sequence["Tail"]) -> "Tail":
        arrays = {
            name: np.concatenate([vars(tail)[name] for tail in tails])
            for name in vars(tails[0]).keys() - {"width"}
        }
        return Tail(**arrays, width=tails[0].width)


@dataclass(frozen=True)
class Risk:
    kind: str = "mean"
    level: float = 0.0

    @staticmethod
    def parse(text: str) -> "Risk":
        """
        >>> Risk.parse("cvar:0.95")
        Risk(kind='cvar', level=0.95)
        """
        kind, _, level = str(text).strip().lower().partition(":")
        try:
            if kind == "mean" and not level:
                return Risk()
            if kind in ("cvar", "quantile") and 0 < float(level) < 1:
                return Risk(kind, float(level))
        except ValueError:
            pass
        raise InputError(
            f"Unknown risk measure {text!r}. Give mean, cvar:LEVEL or quantile:LEVEL, "
            "with a level between 0 and 1, such as cvar:0.95."
        )

    def __str__(self) -> str:
        return self.kind if self.kind == "mean" else f"{self.kind}:{self.level:g}"

    def _ranks(self, samples: int) -> tuple[float, float]:
        """The quantile's rank from the worst, and half the width of the band around it."""
        worse = round((1 - self.level) * samples, 6)
        if worse < 2:
            raise InputError(
                f"A level of {self.level:g} needs at least "
                f"{math.ceil(round(2 / (1 - self.level), 3)):,} samples, "
                "and many more for a fair error. Raise the samples or lower the level."
            )
        return worse, min(2 * math.sqrt(worse * self.level), worse / 2, (samples - worse) / 2)

    def support(self, samples: int) -> float:
        """How many of the samples the measure is the mean of."""
        if self.kind == "mean":
            return samples
        worse, half = self._ranks(samples)
        return worse if self.kind == "cvar" else 2 * half

    def warn_if_thin(self, samples: int) -> None:
        if self.kind != "mean" and (worse := self._ranks(samples)[0]) < THIN_TAIL:
            enough = math.ceil(round(THIN_TAIL / (1 - self.level), 3))
            ESTIMATE.warn(
                f"Only {worse:.0f} samples lie beyond the level of {self}, so its figures and "
                f"their errors are rough. Give --samples {enough} or more."
            )

    def tail_size(self, samples: int) -> int:
        worse, half = self._ranks(samples)
        return min(math.floor(worse + 1.5 * half) + 1, samples)

    def tail(self, largest: np.ndarray, samples: int) -> Tail:
        """From each row's `tail_size` largest outcomes. Those that are missing are zero."""
        (worse, half), rank = self._ranks(samples), np.arange(self.tail_size(samples))
        worst = np.zeros((len(largest), rank.size))
        worst[:, : largest.shape[1]] = -np.sort(-largest, axis=1)

        def mean(top: float, bottom: float) -> np.ndarray:
            weight = np.clip(np.minimum(rank + 1, bottom) - np.maximum(rank, top), 0, 1)
            first = worst[:, [math.floor(top)]]
            return first[:, 0] + ((worst - first) * weight).sum(axis=1) / (bottom - top)

        # The edges are means too: the noise of one order statistic would inflate paired errors.
        quantile, around = worst[:, math.floor(worse)], mean(worse - half, worse + half)
        if self.kind == "cvar":
            bend = (
                (mean(worse - half / 2, worse) - mean(worse, worse + half / 2)) * half / 4 / worse
            )
            endless = np.full(len(worst), np.inf)
            return Tail(mean(0, worse), bend, quantile, around, endless, worse / samples)
        low, high = (
            mean(worse + half / 2, worse + 1.5 * half),
            mean(worse - 1.5 * half, worse - half / 2),
        )
        return Tail(around, np.zeros(len(worst)), quantile, low, high, 2 * half / samples)


MEAN = Risk()
