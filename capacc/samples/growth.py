"""The one loop that adds samples until an error is small enough."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from capacc.errors import duration
from capacc.messages import ESTIMATE, collected, send
from capacc.samples.samples import Samples
from capacc.stats.metrics import FEW_SHORTFALLS

log = logging.getLogger("capacc")
T = TypeVar("T")

BLIND_GROWTH = 8
"""While too few samples are short to tell an error, they grow this many times in each round."""

MOST_GROWTH = 100
"""No round multiplies the samples by more, as the error that calls for it came from few."""

SPARE = 1.1
"""An error is itself an estimate, and one more round costs more than a tenth more samples."""

STAGES = 3
"""A few large jumps can inflate an error. So a long way is first gone by only this part of it."""

LONG_WAY = 12
"""Growth by more than this many times is a long way."""

HOPELESS = 100
"""If this many times the cap on samples are needed, the cap would leave ten times the error."""


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """A result on some samples, with the error that decides whether they are enough."""

    result: T
    error: float
    subject: str  # What it is the error of.

    plain_error: float | None = None
    """The error before it was widened for resting on few samples, which more samples end."""

    def growth_for(self, wanted: float) -> float:
        """Return how many times the samples would bring the error down to `wanted`.

        Noise falls as the root of the count. The part of a few large samples falls as the count.
        """
        return max(((self.plain_error or self.error) / wanted) ** 2, self.error / wanted)


def _baseline_shortfalls(samples: Samples) -> int:
    return samples.effective_shortfalls


def _next_count(samples: Samples, wanted: float, found: Attempt) -> int | None:
    """Return the count of samples to go on to. None, with a warning, means that there is none."""
    count = samples.count
    cap = samples.options.max_samples
    needed = math.ceil(count * SPARE * found.growth_for(wanted))
    if count >= cap:
        ESTIMATE.warn(
            f"Stopped at the cap of {cap:,} samples with an error of {found.error:.2g} for "
            f"{found.subject}, where {wanted:g} needs about {needed:,}. Raise --max-samples to go "
            "on.",
            found.subject,
        )
        return None
    if needed > cap:
        best = found.error * math.sqrt(count / cap)
        said = (
            f"An error of {wanted:g} for {found.subject} is out of reach: it is {found.error:.2g} "
            f"now, and the cap of {cap:,} samples would give about {best:.2g}."
        )
        if needed > HOPELESS * cap and cap > MOST_GROWTH * count:
            ESTIMATE.warn(f"{said} So no samples were added. Ask for that, or more.", found.subject)
            return None
        log.info("%s", said)
    if needed > LONG_WAY * count and samples.model.has_jumps:
        needed //= STAGES
    return min(needed, MOST_GROWTH * count, cap)


def grown_until(
    samples: Samples,
    wanted: float | None,
    attempt: Callable[[Samples], Attempt[T]],
    shortfalls: Callable[[Samples], int] = _baseline_shortfalls,
    keep: bool = True,
) -> T:
    """Add samples until an attempt's error is at most `wanted`, and return its result.

    No error is trusted while `shortfalls` counts few. Only the last attempt's warnings are given.
    The new samples go into the store if they are to `keep`.
    """
    if wanted is None or not (samples.may_grow and samples.model.is_random):
        return attempt(samples).result
    cap = samples.options.max_samples
    started = time.perf_counter()
    while True:
        is_trusted = shortfalls(samples) >= FEW_SHORTFALLS
        if not is_trusted and samples.count < cap:
            samples = samples.grow(min(BLIND_GROWTH * samples.count, cap), keep)
            continue
        with collected() as messages:
            found = attempt(samples)
        count = None
        if not is_trusted:
            ESTIMATE.warn(
                f"Stopped at the cap of {cap:,} samples with only {shortfalls(samples)} "
                "shortfalls. Raise --max-samples to go on.",
                found.subject,
            )
        elif found.error > wanted:
            count = _next_count(samples, wanted, found)
        if count is None:
            for message in messages:
                send(message)
            return found.result
        expected_s = (time.perf_counter() - started) * count / samples.count
        started = time.perf_counter()
        log.info(
            "After %s samples, the error for %s is %.1f times what the precision allows. Going on "
            "to about %s samples, which should take about %s.",
            f"{samples.count:,}",
            found.subject,
            math.ceil(10 * found.error / wanted) / 10,
            f"{count:,}",
            duration(expected_s),
        )
        samples = samples.grow(count, keep)
