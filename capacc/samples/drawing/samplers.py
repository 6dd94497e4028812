"""The kinds of sample behind one interface: whole periods, their episodes, and weighted windows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from capacc.engine.kernels.episodes import DROP
from capacc.engine.kernels.layout import SPAN, Aim, Episodes, Rows
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.errors import InputError
from capacc.samples.drawing import windows
from capacc.samples.drawing.episodes import find_episodes, mark, unweighted, with_candidates
from capacc.samples.drawing.rows import draw, draws_of, joined, taken

Arrays = dict[str, np.ndarray]
"""What a store keeps of some consecutive samples."""

# Windows are settled in slices of this many, which bounds the memory of their rows.
WINDOWS_AT_ONCE = 2048
# The slices are smaller if every step is kept, as each window then reaches back a whole period.
FULL_WINDOWS_AT_ONCE = 64


def needs_whole_periods(what: str) -> InputError:
    """Return the error for asking focused samples for something that they cannot give."""
    return InputError(
        f"{what} needs whole study periods, and with focus each sample is a single day. "
        "Sample without --focus."
    )


class Labels(NamedTuple):
    """What each sample is. It covers `steps` rows of the system's series, from row `begin` on."""

    scenario: np.ndarray
    level: np.ndarray
    begin: np.ndarray
    steps: np.ndarray
    weight: np.ndarray


class Draws(NamedTuple):
    """How samples come by their scenario and their load level. Small enough for every task."""

    seed: int
    is_weighted: bool

    def counts(self, model: Model, samples: range) -> np.ndarray:
        """Return how many of these samples fall on each (level, scenario).

        Weighted windows stand for as many periods as chance would give on average.
        """
        levels = model.chains.levels
        scenarios = model.scenarios
        if self.is_weighted:
            level_chances = np.diff(levels["cumulative"], prepend=0)
            scenario_chances = np.diff(scenarios["cumulative"], prepend=0)
            return np.outer(level_chances, scenario_chances) * len(samples)
        scenario, level = draws_of(model, self.seed, samples)
        flat = np.bincount(
            level * scenarios.size + scenario, minlength=levels.size * scenarios.size
        )
        return flat.reshape(levels.size, scenarios.size)

    def share_drawn(self, counts: np.ndarray, samples: range) -> float:
        """Return the divisor of weighted values and `counts`, for a mean over only those periods.

        Every window takes part in such a mean, but of whole periods only those that were drawn.
        """
        return counts.sum() / len(samples) if self.is_weighted else 1.0


@dataclass(frozen=True, eq=False)
class Sampler(ABC):
    """Draws samples from a seed, and says what a store keeps of them."""

    seed: int

    is_weighted: ClassVar[bool] = False
    keeps_every_tight_step: ClassVar[bool] = False

    @property
    def draws(self) -> Draws:
        return Draws(self.seed, self.is_weighted)

    @property
    def of_every_sample(self) -> "Sampler":
        """A sampler of the same draws that leaves none out, to show what happened in each."""
        return self

    def require_whole_periods(self, what: str) -> None:
        """Refuse to go on if the samples are windows. `what` names the thing that was asked for."""
        if self.is_weighted:
            raise needs_whole_periods(what)

    def stored_need(self, model: Model, allowance_mw: float) -> Need:
        """Return the need that the stored steps cover.

        Which steps are tight does not depend on stored energy or on calls, but episodes do.
        """
        need = model.need(allowance_mw)
        if self.keeps_every_tight_step:
            return replace(need, any_start=True, calls=True, adds_state=True)
        return need

    @abstractmethod
    def tight_steps(self, model: Model, samples: range, need: Need) -> Rows:
        """Draw all the tight steps of these samples, over the rows that `labels` gives."""

    @abstractmethod
    def episodes(
        self, model: Model, samples: range, need: Need
    ) -> Iterator[tuple[range, Episodes]]:
        """Draw the samples afresh, and yield (samples, episodes) in slices that fit in memory."""

    @abstractmethod
    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        """Draw the samples, and return the steps for the margin array and the arrays to keep."""

    @abstractmethod
    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        """Return the episodes of stored samples, for a need that `stored_need` covers."""

    @abstractmethod
    def labels(self, model: Model, samples: range, read: Callable[[], Arrays]) -> Labels:
        """Return the labels of these samples. `read` gives their stored arrays, if needed."""


def _rows(arrays: Arrays) -> Rows:
    """Return the Rows among stored arrays."""
    return Rows(*(arrays[name] for name in Rows._fields))


@dataclass(frozen=True, eq=False)
class Periods(Sampler):
    """Whole study periods, of which a store keeps every tight step."""

    keeps_every_tight_step: ClassVar[bool] = True

    def tight_steps(self, model: Model, samples: range, need: Need) -> Rows:
        return joined(rows for _, rows in draw(model, model.screen(need), self.seed, samples))

    def episodes(
        self, model: Model, samples: range, need: Need
    ) -> Iterator[tuple[range, Episodes]]:
        for part, rows in draw(model, model.screen(need), self.seed, samples):
            yield part, find_episodes(model, self.seed, rows, need)

    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        tight = self.tight_steps(model, samples, need)
        return tight, tight._asdict()

    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        return find_episodes(model, self.seed, _rows(arrays), need)

    def labels(self, model: Model, samples: range, read: Callable[[], Arrays]) -> Labels:
        scenario, level = draws_of(model, self.seed, samples)
        drawn = model.scenarios[scenario]
        begin = drawn["origin"].copy()
        steps = drawn["steps"].copy()
        return Labels(scenario, level, begin, steps, np.ones(len(samples)))


@dataclass(frozen=True, eq=False)
class PeriodEpisodes(Periods):
    """Whole study periods, of which a store keeps only the episodes and margins under `cap_mw`."""

    cap_mw: float
    keeps_every_tight_step: ClassVar[bool] = False

    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        low = []
        kept = []
        marks = []
        for _, rows in draw(model, model.screen(need), self.seed, samples):
            found = mark(model, self.seed, rows, need)
            is_low = rows.margin_mw.sum(axis=1) < self.cap_mw
            low.append(taken(rows, np.flatnonzero(is_low)))
            kept.append(taken(rows, np.flatnonzero(found != DROP)))
            marks.append(found[found != DROP])
        return joined(low), joined(kept)._asdict() | {"mark": np.concatenate(marks)}

    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        rows = with_candidates(model, self.seed, _rows(arrays))
        return unweighted(model, self.seed, rows, arrays["mark"])


@dataclass(frozen=True, eq=False)
class Windows(Sampler):
    """Single days with a lead-in, drawn by importance sampling. A store keeps their episodes."""

    aim: Aim
    fits: int  # The blocks of plain samples that the aim was fitted to.
    # Whether the check takes far more plain samples. None means that this is still to be decided.
    is_wary: bool | None
    is_weighted: ClassVar[bool] = True

    @property
    def of_every_sample(self) -> "Windows":
        if not self.aim.least_weight:
            return self
        return replace(self, aim=self.aim._replace(least_weight=0.0))

    def tight_steps(self, model: Model, samples: range, need: Need) -> Rows:
        blank = windows.Picks.blank(samples)
        everyone = np.arange(len(samples))
        return joined(windows.draw(model, model.screen(need), self.aim, self.seed, blank, everyone))

    def episodes(
        self, model: Model, samples: range, need: Need
    ) -> Iterator[tuple[range, Episodes]]:
        drawing = windows.Drawing(model, self.aim, self.seed, need)
        at_once = FULL_WINDOWS_AT_ONCE if need.every_step else WINDOWS_AT_ONCE
        for at in range(0, len(samples), at_once):
            part = samples[at : at + at_once]
            yield part, windows.weighted(model, self.aim, self.seed, *drawing.settle(part))

    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        """Draw and settle the windows. The margin array shows each before any lengthening."""
        first_round = []

        def keep_first_round(drawn: windows.Draw) -> None:
            if drawn.reason == windows.FIRST:
                without_bits = drawn.rows._replace(out=drawn.rows.out[:, :0])
                first_round.append(Rows(*map(np.copy, without_bits)))

        drawing = windows.Drawing(model, self.aim, self.seed, need)
        rows, marks, picks = drawing.settle(samples, keep_first_round)
        arrays = rows._replace(out=rows.out[:, : model.bits.stored_words])._asdict()
        arrays |= {"mark": marks, "cell": picks.cell, "weight": picks.weight}
        shown = joined(first_round)
        begin = self.labels(model, samples, lambda: arrays).begin
        if (picks.begin < begin).any():  # A budget or a debt can lengthen even the first round.
            is_inside = shown.t >= begin[shown.sample - samples.start]
            shown = taken(shown, np.flatnonzero(is_inside))
        return shown, arrays

    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        begin = self.labels(model, samples, lambda: arrays).begin
        picks = windows.Picks(samples, arrays["cell"], begin, arrays["weight"])
        rows = with_candidates(model, self.seed, _rows(arrays))
        return windows.weighted(model, self.aim, self.seed, rows, arrays["mark"], picks)

    def labels(self, model: Model, samples: range, read: Callable[[], Arrays]) -> Labels:
        arrays = read()
        cells = self.aim.cells
        origin = model.scenarios["origin"][cells["scenario"]]
        # A window begins a whole number of spans into its scenario.
        spans_before = np.maximum(cells["first"] - self.aim.lead - origin, 0) // SPAN
        begin = origin + spans_before * SPAN
        by_cell = cells["scenario"], cells["level"], begin, cells["end"] - begin
        return Labels._make([*(each[arrays["cell"]] for each in by_cell), arrays["weight"]])
