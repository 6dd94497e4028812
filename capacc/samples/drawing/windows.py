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

# A window that is too short is drawn again about this many times as long, so that few rounds do.
LENGTHENING = 4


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
        windows.weight[which[:done]] = found.weight[:done]
        yield taken(rows, slice(count))
        which = which[done:]


def _mark(model: Model, aim: Aim, seed: int, rows: Rows, need: Need, windows: Picks) -> np.ndarray:
    """Mark the rows of windows, as `episodes.mark` does."""
    # The step before the day is kept too, to tell whether an event is already under way.
    counts_from = aim.cells["first"][windows.cell] - 1
    window_rows = np.column_stack([windows.begin, counts_from])
    return episodes.mark(model, seed, rows, need, (windows.samples.start, window_rows))


class Draw(NamedTuple):
    """A report of tight steps as they are drawn, for a caller that counts or keeps them.

    Each round ends with a report that has no rows, and has the round's count of windows and steps.
    """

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
        """Draw windows, and lengthen each until what came before it cannot matter.

        Return the rows of their episodes, the marks of those rows, and the picks.
        """
        model, aim, seed, need = self
        windows = Picks.blank(samples)
        screen = model.screen(need)
        latest = model.renewals[aim.cells["first"]]
        kept = []
        marks = []
        first_lead = model.longest if need.every_step else max(aim.lead, need.debt_steps + 2)
        # A round is a lead, the windows to draw with it, and why. The loop appends later rounds.
        rounds = [(first_lead, np.arange(len(samples)), DROP)]
        for lead, waiting, reason in rounds:
            lengthened = aim._replace(lead=lead)
            too_short: dict[int, list[np.ndarray]] = {UNKNOWN: [], UNCOUNTED: []}
            for rows in draw(model, screen, lengthened, seed, windows, waiting, latest):
                on_draw(Draw(rows, reason))
                rows = episodes.with_candidates(model, seed, rows)
                found = _mark(model, aim, seed, rows, need, windows)
                keep = np.flatnonzero((found == KEEP) | (found == RESTART))
                kept.append(taken(rows, keep))
                marks.append(found[keep])
                for mark, positions in too_short.items():
                    positions.append(rows.sample[found == mark] - samples.start)
            steps = (aim.cells["end"][windows.cell[waiting]] - windows.begin[waiting]).sum()
            on_draw(Draw(taken(rows, slice(0)), reason, waiting.size, int(steps)))
            next_leads = {UNKNOWN: LENGTHENING * (lead + 4), UNCOUNTED: model.longest}
            for mark, next_lead in next_leads.items():
                again = np.concatenate(too_short[mark])
                if again.size:
                    rounds.append((next_lead, again, mark))
        rows = joined(kept)
        order = np.argsort(rows.sample, kind="stable") if len(rounds) > 1 else slice(None)
        return taken(rows, order), np.concatenate(marks)[order], windows


def weighted(
    model: Model, aim: Aim, seed: int, rows: Rows, marks: np.ndarray, windows: Picks
) -> Episodes:
    """Return the episodes of settled windows, with their weights. Only each one's day counts."""
    found = episodes.gather(model, seed, rows, marks)
    at = found.sample - windows.samples.start
    cells = aim.cells[windows.cell[at]]
    found.level[:] = cells["level"]
    found.weight[:] = windows.weight[at]
    day_begins = np.repeat(cells["first"], np.diff(found.first))
    found.counted[found.t < day_begins] = False
    return episodes.complete(model, found)
