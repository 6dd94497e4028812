"""The episodes of weighted windows, each lengthened until what came before it cannot matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.episodes import DROP, KEEP, RESTART, UNCOUNTED, UNKNOWN
from capacc.engine.kernels.layout import SCENARIO, Aim, Episodes, Rows, Screen
from capacc.engine.kernels.tilts import make_tilting
from capacc.engine.kernels.windows import Order, sample_windows, storages_of
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.samples.drawing import episodes
from capacc.samples.drawing.rows import joined, row_buffer, taken, workspace

LENGTHENING = 4


class Picks(NamedTuple):
    """The windows of consecutive samples."""

    samples: range
    cell: np.ndarray
    begin: np.ndarray  # The row from which its tight steps are known.
    weight: np.ndarray

    @staticmethod
    def blank(samples: range) -> "Picks":
        count = len(samples)
        return Picks(samples, np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count))


def draw(
    model: Model,
    screen: Screen,
    aim: Aim,
    seed: int,
    windows: Picks,
    which: np.ndarray,
    latest: np.ndarray | None = None,
) -> Iterator[Rows]:
    """The tight steps at these positions among the windows, whose columns it fills in.

    `latest` has for each cell a row that its window must reach back to, whatever the aim's lead.
    """
    latest = aim.cells["first"].copy() if latest is None else latest
    chains, work = workspace(model, seed)
    tilting, storages = make_tilting(chains.streams, work.links, aim.areas), storages_of(chains)
    while which.size:
        rows, found = row_buffer(model, which.size), Picks.blank(range(which.size))[1:]
        order = Order(which + windows.samples.start, latest, np.zeros(1, SCENARIO), *found)
        done, count = sample_windows(chains, screen, aim, (work, tilting, storages), order, rows)
        for column, values in zip(windows[1:], found, strict=True):
            column[which[:done]] = values[:done]
        yield taken(rows, slice(count))
        which = which[done:]


def _mark(model: Model, aim: Aim, seed: int, rows: Rows, need: Need, windows: Picks) -> np.ndarray:
    """The step before the day is kept too, to tell whether an event is already under way."""
    spans = np.column_stack([windows.begin, aim.cells["first"][windows.cell] - 1])
    return episodes.mark(model, seed, rows, need, (windows.samples.start, spans))


class Draw(NamedTuple):
    """Tight steps as they are drawn. The last of a round has its count of windows and steps."""

    rows: Rows
    reason: int  # DROP for the first round, and otherwise the mark that called for this one.
    windows: int = 0
    steps: int = 0


class Drawing(NamedTuple):
    """All that fixes which steps of a window are drawn and kept."""

    model: Model
    aim: Aim
    seed: int
    need: Need

    def settle(
        self, samples: range, on_draw: Callable[[Draw], None] = lambda _: None
    ) -> tuple[Rows, np.ndarray, Picks]:
        """The rows of the episodes, their marks, and the windows."""
        model, aim, seed, need = self
        windows, screen = Picks.blank(samples), model.screen(need)
        latest, kept, marks = model.renewals[aim.cells["first"]], [], []
        lead = model.longest if need.every_step else max(aim.lead, need.debt_steps + 2)
        rounds = [(lead, np.arange(len(samples)), DROP)]
        for lead, waiting, reason in rounds:
            again = {UNKNOWN: list[np.ndarray](), UNCOUNTED: list[np.ndarray]()}
            for rows in draw(
                model, screen, aim._replace(lead=lead), seed, windows, waiting, latest
            ):
                on_draw(Draw(rows, reason))
                rows = episodes.with_candidates(model, seed, rows)
                found = _mark(model, aim, seed, rows, need, windows)
                keep = np.flatnonzero((found == KEEP) | (found == RESTART))
                kept.append(taken(rows, keep))
                marks.append(found[keep])
                for mark, some in again.items():
                    some.append(rows.sample[found == mark] - samples.start)
            steps = (aim.cells["end"][windows.cell[waiting]] - windows.begin[waiting]).sum()
            on_draw(Draw(taken(rows, slice(0)), reason, waiting.size, int(steps)))
            for mark, longer in ((UNKNOWN, LENGTHENING * (lead + 4)), (UNCOUNTED, model.longest)):
                if (too_short := np.concatenate(again[mark])).size:
                    rounds.append((longer, too_short, mark))
        rows = joined(kept)
        order = np.argsort(rows.sample, kind="stable") if len(rounds) > 1 else slice(None)
        return taken(rows, order), np.concatenate(marks)[order], windows


def weighted(
    model: Model, aim: Aim, seed: int, rows: Rows, marks: np.ndarray, windows: Picks
) -> Episodes:
    found = episodes.gather(model, seed, rows, marks)
    at = found.sample - windows.samples.start
    cells = aim.cells[windows.cell[at]]
    found.level[:], found.weight[:] = cells["level"], windows.weight[at]
    found.counted[found.t < np.repeat(cells["first"], np.diff(found.first))] = False
    return episodes.complete(model, found)
