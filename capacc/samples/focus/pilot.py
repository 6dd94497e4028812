"""Pilot runs of windows, which choose an aim's lead-in, refine its days and measure its cost."""

from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.episodes import DROP, UNCOUNTED, UNKNOWN
from capacc.engine.kernels.layout import Aim
from capacc.engine.model.model import Model
from capacc.engine.shortfalls import TALLIED
from capacc.samples.drawing import costs, proposals, windows

SEED = 2**63 + 1  # No run can have it.
PILOT_WINDOWS, LEAD_WINDOWS = 1500, 100
PILOT_NS = 5e8  # Slow windows get a smaller pilot.
LEADS_H = (4, 24, 96, 240, 480, 720, 1536)
MOST_LENGTHENED = 0.2
TRUST_IN_PILOT = 0.35
TASK_WINDOWS = 125


class Effort(NamedTuple):
    """For each window, on average."""

    ns: float
    tight_steps: float  # Before any lengthening.
    lengthened: float  # Because storage had not come to rest.


class Pilot(NamedTuple):
    """Variances are relative, and the mean of those of EUE and LOLH."""

    aim: Aim
    hits: int
    window_variance: float
    period_variance: float  # At least this: days that are short together add to it.
    window_ns: float


class _Run(NamedTuple):
    """The last axis of each is that of the windows, but for `drawn`."""

    values: np.ndarray  # (LOLH or EUE, window), weighted
    cell: np.ndarray
    weight: np.ndarray
    drawn: np.ndarray  # (windows, steps or tight steps; the reason for which they were drawn)

    def effort(self, model: Model) -> Effort:
        draws, steps, tight_steps = self.drawn / self.cell.size
        ns = costs.window_ns(model, draws.sum(), steps.sum(), tight_steps.sum())
        return Effort(ns, tight_steps[DROP], draws[UNKNOWN])


def _task(model: Model, aim: Aim, samples: range) -> _Run:
    drawn = np.zeros((3, UNCOUNTED + 1))

    def count(draw: windows.Draw) -> None:
        drawn[:, draw.reason] += draw.windows, draw.steps, draw.rows.t.size

    drawing = windows.Drawing(model, aim, SEED, model.need())
    rows, marks, picks = drawing.settle(samples, count)
    episodes = windows.weighted(model, aim, SEED, rows, marks, picks)
    short, tallied = find_shortfalls(model, episodes).tally(model.steps["day"], model.system.step_h)
    values = np.zeros((2, len(samples)))
    values[:, short - samples.start] = tallied[[TALLIED.index("lolh"), TALLIED.index("eue")]]
    return _Run(values, picks.cell, picks.weight, drawn)


def _run(model: Model, aim: Aim, samples: range) -> _Run:
    pieces = [samples[at : at + TASK_WINDOWS] for at in range(0, len(samples), TASK_WINDOWS)]
    values, cell, weight, drawn = zip(*graph.here(partial(_task, model, aim), pieces), strict=True)
    return _Run(np.hstack(values), np.hstack(cell), np.hstack(weight), np.sum(drawn, axis=0))


def with_lead(model: Model, aim: Aim) -> Aim:
    """With the shortest lead-in that few windows need to pass."""
    least = max(model.debt_steps + 2, proposals.furthest_anchor(aim))
    longest = max(model.longest, least)
    if not (model.fleet.storages.size or model.rations_calls):
        return aim._replace(lead=least)
    for hours in LEADS_H:
        aim = aim._replace(lead=min(least + round(hours / model.system.step_h), longest))
        if effort(model, aim).lengthened <= MOST_LENGTHENED:
            return aim
    return aim._replace(lead=longest)


def effort(model: Model, aim: Aim) -> Effort:
    return _task(model, aim, range(LEAD_WINDOWS)).effort(model)


def refine(model: Model, aim: Aim) -> Pilot:
    """The first run moves windows to the days that add most to the error. The second judges."""
    aim, squares = with_lead(model, aim), np.zeros(aim.cells.size)
    first, prior = proposals.chances_of(aim), proposals.true_chances(aim)
    count = int(np.clip(PILOT_NS / effort(model, aim).ns, PILOT_WINDOWS // 4, PILOT_WINDOWS))
    for turn in range(2):
        run = _run(model, aim, range(turn * count, (turn + 1) * count))
        if not (hits := np.count_nonzero(run.values[0])):
            return Pilot(aim, 0, np.inf, np.inf, 0.0)
        each = ((run.values / run.values.mean(axis=1, keepdims=True)) ** 2).mean(axis=0)
        squares += np.bincount(run.cell, each, squares.size) * proposals.chances_of(aim)
        seen = np.sqrt(squares) / np.sqrt(squares).sum()
        blend = (1 - TRUST_IN_PILOT) * first + TRUST_IN_PILOT * seen
        aim = aim._replace(cells=proposals.with_chances(aim.cells, prior, blend))
    by_period = np.divide(each, run.weight, out=np.zeros(count), where=each > 0).mean()
    return Pilot(aim, int(hits), each.mean() - 1, by_period, run.effort(model).ns)
