"""Pilot runs of windows, which choose an aim's lead-in, refine its days and measure its cost."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.engine.evaluate import find_shortfalls, shifted
from capacc.engine.kernels.episodes import UNCOUNTED, UNKNOWN
from capacc.engine.kernels.layout import Aim
from capacc.engine.model import workers
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, need_of
from capacc.engine.runs import sample_of
from capacc.engine.shortfalls import TALLIED
from capacc.samples.drawing import costs, proposals, windows
from capacc.samples.focus.levels import LEAST_CHANCE
from capacc.samples.focus.short_days import easy_lead

# No run can have this seed, so an aim is independent of the samples that are drawn with it.
SEED = 2**63 + 1
# The windows in each of the two pilot runs. More give a steadier aim, and take longer.
PILOT_WINDOWS = 1500
# Slow windows get a smaller pilot, down to a quarter, so that a run takes about this long.
PILOT_NS = 5e8
# This many windows tell well enough what share must be lengthened, and what one costs.
LEAD_WINDOWS = 100
# The lead-ins that are tried in turn, from a few hours to two months.
LEADS_H = (4, 24, 96, 240, 480, 720, 1536)
# A lead-in will do if no more windows than this must be drawn again. A longer one slows them all.
MOST_LENGTHENED = 0.2
# Two levels of past must promise this many times the speed, as their corrections add variance.
LEAST_SPEED_UP = 1.5
# So must the roulette, as it makes the error of a given count of windows larger.
LEAST_ROULETTE_GAIN = 1.3
# A pilot hits few of the days, so it sets only this share of their chances.
TRUST_IN_PILOT = 0.35
# A task has at least this many windows, or it would spend most of its time on starting.
TASK_WINDOWS = 125


class Effort(NamedTuple):
    """The work that a window takes on average."""

    ns: float
    tight_steps: float  # Before any lengthening.
    lengthened: float  # How often it is drawn again because storage had not come to rest.


class Pilot(NamedTuple):
    """A refined aim, and what its pilot run measured.

    Each variance is relative to the square of the mean, and is averaged over EUE and LOLH.
    """

    aim: Aim
    hits: int
    window_variance: float
    period_variance: float  # At least this: days that are short together add to it.
    window_ns: float


class _Run(NamedTuple):
    """The outcomes and picks of some pilot windows, and counts of the work of drawing them."""

    values: np.ndarray  # (LOLH or EUE, window), weighted
    cell: np.ndarray
    weight: np.ndarray
    rows: np.ndarray  # (window,): the count of rows in its episodes
    drawn: np.ndarray  # (windows, steps or tight steps; the reason for which they were drawn)

    def effort(self, model: Model) -> Effort:
        """Return the mean work for each window of this run."""
        draws, steps, tight_steps = self.drawn / self.cell.size
        ns = costs.window_ns(model, draws.sum(), steps.sum(), tight_steps.sum())
        return Effort(ns, tight_steps[windows.FIRST], draws[UNKNOWN])


def _task(aim: Aim, point: Perturbation, model: Model, samples: range) -> _Run:
    """Draw some pilot windows on this thread, and dispatch them as a point changes the system."""
    drawn = np.zeros((3, UNCOUNTED + 1))

    def count(draw: windows.Draw) -> None:
        drawn[:, draw.reason] += draw.windows, draw.steps, draw.rows.t.size

    drawing = windows.Drawing(model, aim, SEED, need_of(model, [point], 0.0))
    rows, marks, picks = drawing.settle(samples, count)
    episodes = windows.weighted(model, aim, SEED, rows, marks, picks)
    if point != NOTHING:
        model, episodes = shifted(model, episodes, as_batch([point]).terms)
    short, tallied = find_shortfalls(model, episodes).tally(model.steps["day"], model.system.step_h)
    values = np.zeros((2, len(samples)))
    outcomes = tallied[[TALLIED.index("lolh"), TALLIED.index("eue")]]
    np.add.at(values.T, sample_of(short) - samples.start, outcomes.T)
    row_counts = np.bincount(sample_of(rows.sample) - samples.start, minlength=len(samples))
    return _Run(values, picks.cell, picks.weight, row_counts, drawn)


def _run(model: Model, aim: Aim, samples: range, point: Perturbation = NOTHING) -> _Run:
    """Draw and dispatch pilot windows on the workers."""
    pieces = [samples[each] for each in workers.pieces(len(samples), TASK_WINDOWS, len(samples))]
    runs = workers.each("pilot", partial(_task, aim, point), model, pieces)
    return _Run(
        values=np.hstack([run.values for run in runs]),
        cell=np.hstack([run.cell for run in runs]),
        weight=np.hstack([run.weight for run in runs]),
        rows=np.hstack([run.rows for run in runs]),
        drawn=np.sum([run.drawn for run in runs], axis=0),
    )


def _with_two_levels(model: Model, aim: Aim) -> Aim | None:
    """Return the aim with an easy past for most windows, if exact pasts are much slower."""
    lead = easy_lead(model)
    if not proposals.furthest_anchor(aim) <= lead < model.longest / LEAST_SPEED_UP:
        return None
    exact = aim._replace(lead=lead)
    easy = exact._replace(exact_chance=np.full(aim.cells.size, LEAST_CHANCE))
    return easy if LEAST_SPEED_UP * effort(model, easy).ns < effort(model, exact).ns else None


def with_past(model: Model, aim: Aim) -> Aim:
    """Return the aim with the quickest way to give its windows a past.

    That is two levels, or else the shortest lead-in at which few windows need to be lengthened.
    """
    least = max(model.debt_steps + 2, proposals.furthest_anchor(aim))
    longest = max(model.longest, least)
    aim = aim._replace(lead=least, exact_chance=np.ones(aim.cells.size))
    if not (model.fleet.storages.size or model.rations_calls):
        return aim
    if easy := _with_two_levels(model, aim):
        return easy
    for hours in LEADS_H:
        aim = aim._replace(lead=min(least + round(hours / model.system.step_h), longest))
        if effort(model, aim).lengthened <= MOST_LENGTHENED:
            return aim
    return aim._replace(lead=longest)


def _effort(model: Model, aim: Aim) -> Effort:
    return _task(aim, NOTHING, model, range(LEAD_WINDOWS)).effort(model)


def effort(model: Model, aim: Aim) -> Effort:
    """Return the mean work for each window of an aim, from a small trial."""
    return workers.once("pilot", _effort, model, aim)


def _least_weight(model: Model, run: _Run) -> float:
    """Return the least weight that reaches any error soonest, or 0 if none gains much."""
    is_short = run.values[0] != 0
    if not is_short.any():
        return 0.0
    squares = ((run.values / run.values.mean(axis=1, keepdims=True)) ** 2).mean(axis=0)
    drawing_ns = run.effort(model).ns

    def time_to_an_error(least: float) -> float:
        kept = np.clip(run.weight / least, 1e-300, 1) if least else 1.0
        variance = (squares / kept).mean() - 1
        return variance * (drawing_ns + costs.questions_ns(model, (run.rows * kept).mean()))

    # Powers of two near the mean weight are tried, as they are the same on every machine.
    power = round(math.log2(run.weight[is_short].mean()))
    best = min((2.0 ** (power + shift) for shift in range(-3, 2)), key=time_to_an_error)
    return best if LEAST_ROULETTE_GAIN * time_to_an_error(best) < time_to_an_error(0) else 0.0


def _pilot_windows(model: Model, aim: Aim) -> int:
    return int(np.clip(PILOT_NS / effort(model, aim).ns, PILOT_WINDOWS // 4, PILOT_WINDOWS))


def with_roulette(model: Model, aim: Aim, points: Sequence[Perturbation]) -> Aim:
    """Return the aim with a least weight that suits all these systems, which are in order.

    The safest of them has the lightest windows that matter, and is at one end or the other.
    """
    samples = range(_pilot_windows(model, aim))
    least = math.inf
    for point in dict.fromkeys([points[0], points[-1]]):
        least = min(least, _least_weight(model, _run(model, aim, samples, point)))
        if not least:
            break
    return aim._replace(least_weight=least)


def refine(model: Model, aim: Aim) -> Pilot:
    """Refine an aim by two pilot runs, and measure its variance and its cost on the second.

    After each run, windows are moved toward the days that have added most to the error.
    """
    aim = with_past(model, aim)
    rough_chances = proposals.chances_of(aim)
    prior = proposals.true_chances(aim)
    count = _pilot_windows(model, aim)
    squares_by_cell = np.zeros(aim.cells.size)
    for turn in range(2):
        run = _run(model, aim, range(turn * count, (turn + 1) * count))
        hits = np.count_nonzero(run.values[0])
        if not hits:
            return Pilot(aim, 0, np.inf, np.inf, 0.0)
        relative = run.values / run.values.mean(axis=1, keepdims=True)
        squares = (relative**2).mean(axis=0)
        # The variance is least if each day's chance goes with the root of its second moment.
        seen = np.bincount(run.cell, squares, aim.cells.size)
        squares_by_cell += seen * proposals.chances_of(aim)
        pilot_chances = np.sqrt(squares_by_cell) / np.sqrt(squares_by_cell).sum()
        blend = (1 - TRUST_IN_PILOT) * rough_chances + TRUST_IN_PILOT * pilot_chances
        aim = aim._replace(cells=proposals.with_chances(aim.cells, prior, blend))
    # With one power of the weight taken out, the squares give the moment under the true law.
    true_squares = np.divide(squares, run.weight, out=np.zeros(count), where=squares > 0)
    aim = aim._replace(least_weight=_least_weight(model, run))
    return Pilot(aim, int(hits), squares.mean() - 1, true_squares.mean(), run.effort(model).ns)
