"""The episodes of weighted windows.

To run a window from its exact past, it is lengthened until what came before it cannot matter. Where
that is slow, most are run from an easy past instead, as pasts.py explains.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.episodes import DROP, KEEP, RESTART, UNCOUNTED, UNKNOWN
from capacc.engine.kernels.layout import SCENARIO, Aim, Episodes, Rows, Screen
from capacc.engine.kernels.tilts import make_tilting
from capacc.engine.kernels.windows import Order, sample_windows, storages_of
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.engine.runs import sample_of
from capacc.samples.drawing import episodes, pasts, roulette
from capacc.samples.drawing.rows import joined, row_buffer, taken, workspace

# A window that is too short is drawn again about this many times as long, so that few rounds do.
LENGTHENING = 4

# Why windows are drawn, where no mark calls for it: for the first time, or for their exact past.
FIRST = DROP
CORRECTION = KEEP


class Picks(NamedTuple):
    """What was drawn for each of some consecutive windows."""

    samples: range
    cell: np.ndarray
    begin: np.ndarray  # The row from which its tight steps are known.
    weight: np.ndarray

    @staticmethod
    def blank(samples: range) -> "Picks":
        """Return picks of zeros, for `draw` to fill in."""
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
    """Yield the tight steps of the windows at the positions `which`, and fill in their picks.

    `latest` has for each cell a row that its window must reach back to, whatever the aim's lead.
    """
    latest = aim.cells["first"].copy() if latest is None else latest
    chains, work = workspace(model, seed)
    tilting = make_tilting(chains.streams, work.links, aim.areas)
    storages = storages_of(chains)
    while which.size:
        rows = row_buffer(model, which.size)
        found = Picks.blank(range(which.size))
        order = Order(
            sample=which + windows.samples.start,
            latest=latest,
            window=np.zeros(1, SCENARIO),
            cell=found.cell,
            begin=found.begin,
            weight=found.weight,
        )
        done, count = sample_windows(chains, screen, aim, (work, tilting, storages), order, rows)
        windows.cell[which[:done]] = found.cell[:done]
        windows.begin[which[:done]] = found.begin[:done]
        weight = roulette.played(seed, order.sample[:done], found.weight[:done], aim.least_weight)
        windows.weight[which[:done]] = weight
        yield taken(rows, slice(count))
        which = which[done:]


class Draw(NamedTuple):
    """A report of tight steps as they are drawn, for a caller that counts or keeps them.

    Each round ends with a report that has no rows, and has the round's count of windows and steps.
    """

    rows: Rows
    reason: int  # FIRST, CORRECTION, or the mark that called for a longer window.
    windows: int = 0
    steps: int = 0


class Marked(NamedTuple):
    """The rows of some episodes, each with its mark."""

    rows: Rows
    marks: np.ndarray

    def where(self, keep: np.ndarray) -> "Marked":
        """Return the rows that a mask selects."""
        return Marked(taken(self.rows, np.flatnonzero(keep)), self.marks[keep])

    @staticmethod
    def in_order(parts: list["Marked"]) -> "Marked":
        """Return several sets of rows as one, in order of their samples."""
        rows = joined(part.rows for part in parts)
        order = np.argsort(rows.sample, kind="stable") if len(parts) > 1 else slice(None)
        return Marked(taken(rows, order), np.concatenate([part.marks for part in parts])[order])


class Drawing(NamedTuple):
    """All that fixes which steps of a window are drawn and kept."""

    model: Model
    aim: Aim
    seed: int
    need: Need

    def settle(
        self, samples: range, on_draw: Callable[[Draw], None] = lambda _: None
    ) -> tuple[Rows, np.ndarray, Picks]:
        """Draw windows. Return the rows of their runs' episodes, their marks, and the picks."""
        windows = Picks.blank(samples)
        everyone = np.arange(len(samples))
        if not pasts.has_two_levels(self.aim):
            return *Marked.in_order(self._exact(windows, everyone, FIRST, on_draw)), windows
        easy = self._round(windows, everyone, None, FIRST, on_draw)
        chance = self.aim.exact_chance[windows.cell]
        runs = [each.where(chance[each.rows.sample - samples.start] < 1) for each in easy]
        is_chosen = pasts.is_run_exactly(self.seed, everyone + samples.start, chance)
        chosen = everyone[is_chosen & (windows.weight > 0)]
        for rows, marks in self._exact(windows, chosen, CORRECTION, on_draw):
            numbers = pasts.exact_runs(rows.sample, chance[rows.sample - samples.start])
            runs.append(Marked(rows._replace(sample=numbers), marks))
        return *Marked.in_order(runs), windows

    def _round(
        self,
        windows: Picks,
        which: np.ndarray,
        lead: int | None,
        reason: int,
        on_draw: Callable[[Draw], None],
    ) -> list[Marked]:
        """Draw the windows at these positions once, and return the rows that are not dropped.

        With a `lead`, the past before it is unknown. With none, they have the aim's own lead, and
        an easy past before that.
        """
        model, aim, seed, need = self
        lengthened = aim if lead is None else aim._replace(lead=lead)
        latest = None if lead is None else model.renewals[aim.cells["first"]]
        found = []
        for rows in draw(model, model.screen(need), lengthened, seed, windows, which, latest):
            on_draw(Draw(rows, reason))
            if aim.least_weight:
                has_weight = windows.weight[rows.sample - windows.samples.start] > 0
                rows = taken(rows, np.flatnonzero(has_weight))
            rows = episodes.with_candidates(model, seed, rows)
            at = rows.sample[np.diff(rows.sample, prepend=-1) != 0] - windows.samples.start
            known_from = np.zeros(at.size, np.int64) if lead is None else windows.begin[at]
            # The step before the day is kept too, to tell whether an event is already under way.
            counts_from = aim.cells["first"][windows.cell[at]] - 1
            first_steps = np.column_stack([known_from, counts_from])
            marks = episodes.mark(model, seed, rows, need, first_steps)
            found.append(Marked(rows, marks).where(marks != DROP))
        steps = (aim.cells["end"][windows.cell[which]] - windows.begin[which]).sum()
        on_draw(Draw(taken(rows, slice(0)), reason, which.size, int(steps)))
        return found

    def _exact(
        self, windows: Picks, which: np.ndarray, reason: int, on_draw: Callable[[Draw], None]
    ) -> list[Marked]:
        """Draw the windows at these positions, and lengthen each until its past cannot matter."""
        model, aim, _, need = self
        first_lead = model.longest if need.every_step else max(aim.lead, need.debt_steps + 2)
        settled = []
        # A round is a lead, the windows to draw with it, and why. The loop appends later rounds.
        rounds = [(first_lead, which, reason)]
        for lead, waiting, why in rounds:
            if not waiting.size:
                continue
            found = self._round(windows, waiting, lead, why, on_draw)
            settled += [each.where(np.isin(each.marks, (KEEP, RESTART))) for each in found]
            next_leads = {UNKNOWN: LENGTHENING * (lead + 4), UNCOUNTED: model.longest}
            for mark, next_lead in next_leads.items():
                again = np.concatenate([rows.sample[marks == mark] for rows, marks in found])
                rounds.append((next_lead, again - windows.samples.start, mark))
        return settled


def weighted(
    model: Model, aim: Aim, seed: int, rows: Rows, marks: np.ndarray, windows: Picks
) -> Episodes:
    """Return the episodes of settled windows, with their weights. Only each one's day counts."""
    found = episodes.gather(model, seed, rows, marks)
    at = sample_of(found.sample) - windows.samples.start
    cell = windows.cell[at]
    found.level[:] = aim.cells["level"][cell]
    found.share[:] = pasts.shares(seed, found.sample, aim.exact_chance[cell])
    found.weight[:] = windows.weight[at] * found.share
    day_begins = np.repeat(aim.cells["first"][cell], np.diff(found.first))
    found.counted[found.t < day_begins] = False
    return episodes.complete(model, found)
