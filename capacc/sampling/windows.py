"""The episodes of weighted windows, each lengthened until what came before it cannot matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from capacc.kernels.episodes import DROP, UNKNOWN
from capacc.kernels.layout import SCENARIO, Aim, Episodes, Rows, Screen
from capacc.kernels.tilts import make_tilting
from capacc.kernels.windows import Order, sample_windows, storages_of
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.sampling import episodes
from capacc.sampling.rows import joined, row_buffer, taken, workspace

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
    model: Model, screen: Screen, aim: Aim, seed: int, windows: Picks, which: np.ndarray
) -> Iterator[Rows]:
    """The tight steps at these positions among the windows, whose columns it fills in."""
    chains, work = workspace(model, seed)
    tilting, storages = make_tilting(chains.streams, work.links, aim.areas), storages_of(chains)
    while which.size:
        rows, found = row_buffer(model, which.size), Picks.blank(range(which.size))[1:]
        order = Order(which + windows.samples.start, np.zeros(1, SCENARIO), *found)
        done, count = sample_windows(
            chains, model.reversed_chains, screen, aim, (work, tilting, storages), order, rows
        )
        for column, values in zip(windows[1:], found, strict=True):
            column[which[:done]] = values[:done]
        yield taken(rows, slice(count))
        which = which[done:]


def _mark(model: Model, aim: Aim, seed: int, rows: Rows, need: Need, windows: Picks) -> np.ndarray:
    """The step before the day is kept too, to tell whether an event is already under way."""
    spans = np.column_stack([windows.begin, aim.cells["first"][windows.cell] - 1])
    return episodes.mark(model, seed, rows, need, (windows.samples.start, spans))


class Drawing(NamedTuple):
    """All that fixes which steps of a window are drawn and kept."""

    model: Model
    aim: Aim
    seed: int
    need: Need

    def settle(
        self, samples: range, on_draw: Callable[[Rows, int], None] = lambda *_: None
    ) -> tuple[Rows, np.ndarray, Picks]:
        """The rows of the episodes, their marks, and the windows.

        `on_draw` sees all tight steps as they are drawn, with the count of lengthenings so far.
        """
        model, aim, seed, need = self
        windows, waiting = Picks.blank(samples), np.arange(len(samples))
        if need.every_step or model.rations_calls:
            aim = aim._replace(lead=model.longest)
        kept, marks, turn = [], [], 0
        aim = aim._replace(lead=max(aim.lead, need.debt_steps + 2))
        while waiting.size:
            unknown = []
            for rows in draw(model, model.screen(need), aim, seed, windows, waiting):
                on_draw(rows, turn)
                rows = episodes.with_candidates(model, seed, rows)
                found = _mark(model, aim, seed, rows, need, windows)
                keep = np.flatnonzero((found != DROP) & (found != UNKNOWN))
                kept.append(taken(rows, keep))
                marks.append(found[keep])
                unknown.append(rows.sample[found == UNKNOWN] - samples.start)
            waiting, turn = np.concatenate(unknown), turn + 1
            aim = aim._replace(lead=LENGTHENING * (aim.lead + 4))
        rows = joined(kept)
        order = np.argsort(rows.sample, kind="stable") if turn > 1 else slice(None)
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
