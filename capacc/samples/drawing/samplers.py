"""The kinds of sample behind one interface: whole periods, their episodes, and weighted windows."""

import math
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

WINDOWS_AT_ONCE = 2048


def needs_whole_periods(what: str) -> InputError:
    return InputError(
        f"{what} needs whole study periods, and with focus each sample is a single day. "
        "Sample without --focus."
    )


class Labels(NamedTuple):
    """By sample. It covers `steps` rows of the system's series, from row `begin` on."""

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
        """By (level, scenario). Weighted windows stand for as many periods as chance would give."""
        tables = model.chains.levels, model.scenarios
        if self.is_weighted:
            return np.outer(*(np.diff(x["cumulative"], prepend=0) for x in tables)) * len(samples)
        scenario, level = draws_of(model, self.seed, samples)
        shape = tables[0].size, tables[1].size
        return np.bincount(level * shape[1] + scenario, minlength=math.prod(shape)).reshape(shape)

    def share_drawn(self, counts: np.ndarray, samples: range) -> float:
        """What weighted values and `counts` are divided by, for a mean over only those periods.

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

    def require_whole_periods(self, what: str) -> None:
        if self.is_weighted:
            raise needs_whole_periods(what)

    def stored_need(self, model: Model, allowance_mw: float) -> Need:
        """What the kept steps cover.

        Which steps are tight does not depend on stored energy or on calls, but episodes do.
        """
        need = model.need(allowance_mw)
        if self.keeps_every_tight_step:
            return replace(need, any_start=True, calls=True, adds_state=True)
        return need

    @abstractmethod
    def tight_steps(self, model: Model, samples: range, need: Need) -> Rows:
        """All of them, over the span that `labels` gives."""

    @abstractmethod
    def episodes(
        self, model: Model, samples: range, need: Need
    ) -> Iterator[tuple[range, Episodes]]:
        """Drawn afresh, in as many slices as memory calls for."""

    @abstractmethod
    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        """The steps that the margin array is made from, and the arrays to keep."""

    @abstractmethod
    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        """For a need that `stored_need` covers."""

    @abstractmethod
    def labels(self, model: Model, samples: range, read: Callable[[], Arrays]) -> Labels:
        """`read` gives the stored arrays, should they be needed."""


def _rows(arrays: Arrays) -> Rows:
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
        spans = drawn["origin"].copy(), drawn["steps"].copy()
        return Labels(scenario, level, *spans, np.ones(len(samples)))


@dataclass(frozen=True, eq=False)
class PeriodEpisodes(Periods):
    """The same periods, of which a store keeps only the episodes, and margins under `cap_mw`."""

    cap_mw: float
    keeps_every_tight_step: ClassVar[bool] = False

    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        low, kept, marks = [], [], []
        for _, rows in draw(model, model.screen(need), self.seed, samples):
            found = mark(model, self.seed, rows, need)
            low.append(taken(rows, np.flatnonzero(rows.margin_mw.sum(axis=1) < self.cap_mw)))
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
    is_wary: (
        bool | None
    )  # Whether the check takes far more of them. None: that is still to be seen.
    is_weighted: ClassVar[bool] = True

    def tight_steps(self, model: Model, samples: range, need: Need) -> Rows:
        blank, everyone = windows.Picks.blank(samples), np.arange(len(samples))
        return joined(windows.draw(model, model.screen(need), self.aim, self.seed, blank, everyone))

    def episodes(
        self, model: Model, samples: range, need: Need
    ) -> Iterator[tuple[range, Episodes]]:
        drawing = windows.Drawing(model, self.aim, self.seed, need)
        at_once = 64 if need.every_step else WINDOWS_AT_ONCE
        for at in range(0, len(samples), at_once):
            part = samples[at : at + at_once]
            yield part, windows.weighted(model, self.aim, self.seed, *drawing.settle(part))

    def to_store(self, model: Model, samples: range, need: Need) -> tuple[Rows, Arrays]:
        """The margin array shows each window as it is before any lengthening."""
        tight = []

        def note(drawn: windows.Draw) -> None:
            if drawn.reason == DROP:
                tight.append(Rows(*map(np.copy, drawn.rows._replace(out=drawn.rows.out[:, :0]))))

        drawing = windows.Drawing(model, self.aim, self.seed, need)
        rows, marks, picks = drawing.settle(samples, note)
        arrays = rows._replace(out=rows.out[:, : model.bits.stored_words])._asdict()
        arrays |= {"mark": marks, "cell": picks.cell, "weight": picks.weight}
        shown, begin = joined(tight), self.labels(model, samples, lambda: arrays).begin
        if (picks.begin < begin).any():
            shown = taken(shown, np.flatnonzero(shown.t >= begin[shown.sample - samples.start]))
        return shown, arrays

    def from_store(self, model: Model, samples: range, need: Need, arrays: Arrays) -> Episodes:
        begin = self.labels(model, samples, lambda: arrays).begin
        picks = windows.Picks(samples, arrays["cell"], begin, arrays["weight"])
        rows = with_candidates(model, self.seed, _rows(arrays))
        return windows.weighted(model, self.aim, self.seed, rows, arrays["mark"], picks)

    def labels(self, model: Model, samples: range, read: Callable[[], Arrays]) -> Labels:
        arrays = read()
        cells = self.aim.cells[arrays["cell"]]
        origin = model.scenarios["origin"][cells["scenario"]]
        begin = origin + np.maximum(cells["first"] - self.aim.lead - origin, 0) // SPAN * SPAN
        steps = cells["end"] - begin
        return Labels(cells["scenario"], cells["level"], begin, steps, arrays["weight"])
