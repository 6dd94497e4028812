"""Aim windows: by a rough reckoning, then by trial runs, and again where a question moves the risk.

Trials have a seed of their own, so an aim depends on the system alone, and on no sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.kernels import layout
from capacc.kernels.layout import Aim, Rows
from capacc.model.model import Model
from capacc.questions.evaluate import find_shortfalls
from capacc.questions.perturbation import NOTHING, Perturbation
from capacc.sampling import aim as rough
from capacc.sampling import windows
from capacc.sampling.aim import Reckoning, View

TRIAL_SEED = 2**63 + 1  # No run can have it.
TRIAL_WINDOWS, LEAD_WINDOWS = 1500, 100
LEADS_H = (4, 24, 96, 384, 1536)
MOST_LENGTHENED = 0.2
TRUST_IN_TRIAL = 0.35
MOST_VIEWS = 8


class Trial(NamedTuple):
    """Variances are relative, and the mean of those of EUE and LOLH."""

    aim: Aim
    hits: int
    window_variance: float
    period_variance: float  # At least this: days that are short together add to it.
    tight_steps: float  # Drawn for each window.


def _view(model: Model, move: Perturbation) -> View:
    added_mw = np.zeros((model.fleet.regions.size, model.steps.size if move.terms else 1))
    sizes, amounts = model.fleet.stores["size"].copy(), dict[tuple[int, int], float]()
    acts = dict(
        zip(model.bits.below_level[1:], 1 - model.chains.levels["cumulative"], strict=False)
    )
    for (kind, index, shape, bit), amount in move.terms:
        if kind == layout.STORE_SIZE:
            sizes[index] = max(sizes[index] + amount, 0)
        elif kind == layout.INJECTION:
            amounts[index, shape] = amounts.get((index, shape), 0) + amount * acts.get(bit, 1)
    for (region, shape), amount in amounts.items():
        added_mw[region] += amount * model.shapes[:, shape]
    return View(added_mw, sizes)


def _run(drawing: windows.Drawing, samples: range) -> tuple[np.ndarray, windows.Picks, np.ndarray]:
    """Weighted (LOLH, EUE) by window, the windows, and (steps, windows) drawn first and later."""
    model, drawn, values = drawing.model, np.zeros((2, 2)), np.zeros((2, len(samples)))

    def count(rows: Rows, turn: int) -> None:
        drawn[min(turn, 1)] += rows.t.size, np.unique(rows.sample).size * (turn < 2)

    rows, marks, found = drawing.settle(samples, count)
    episodes = windows.weighted(model, drawing.aim, drawing.seed, rows, marks, found)
    short, tallied = find_shortfalls(model, episodes).tally(model.steps["day"], model.system.step_h)
    values[:, short - samples.start] = tallied[[1, 3]]
    return values, found, drawn


def _lead(drawing: windows.Drawing) -> int:
    """The shortest that few windows need to pass."""
    model = drawing.model
    least = model.debt_steps + 2
    if not (model.fleet.stores.size or model.rations_calls):
        return least
    for hours in () if model.rations_calls else LEADS_H:
        aim = drawing.aim._replace(lead=least + round(hours / model.system.step_h))
        lengthened = _run(drawing._replace(aim=aim), range(LEAD_WINDOWS))[2][1, 1]
        if lengthened <= MOST_LENGTHENED * LEAD_WINDOWS:
            return min(aim.lead, max(model.longest, least))
    return max(model.longest, least)


def first_aim(model: Model) -> Trial:
    """The first trial moves windows to the days that add most to the error. The second judges."""
    reckoning, need = Reckoning(model), model.need()
    sighting = reckoning.sight(*reckoning.thresholds(_view(model, NOTHING)))
    aim = rough.aim_at(reckoning, [sighting], 0)
    drawing = windows.Drawing(model, model.screen(need), aim, TRIAL_SEED, need)
    aim, squares = aim._replace(lead=_lead(drawing)), np.zeros(aim.cells.size)
    reckoned, count = rough.chances_of(aim), TRIAL_WINDOWS // (1 + 3 * (aim.lead >= model.longest))
    for turn in range(2):
        samples = range(turn * count, (turn + 1) * count)
        values, found, drawn = _run(drawing._replace(aim=aim), samples)
        if not (hits := np.count_nonzero(values[0])):
            return Trial(aim, 0, np.inf, np.inf, 0.0)
        each = ((values / values.mean(axis=1, keepdims=True)) ** 2).mean(axis=0)
        squares += np.bincount(found.cell, each, squares.size) * rough.chances_of(aim)
        seen = np.sqrt(squares) / np.sqrt(squares).sum()
        blend = (1 - TRUST_IN_TRIAL) * reckoned + TRUST_IN_TRIAL * seen
        aim = rough.with_chances(aim, reckoning.prior, blend)
    by_period = np.divide(each, found.weight, out=np.zeros(count), where=each > 0).mean()
    return Trial(aim, int(hits), each.mean() - 1, by_period, drawn[:, 0].sum() / count)


def _unevenness_mw(model: Model, view: View) -> float:
    """How far a change is from plain firm capacity, which moves no risk from day to day."""
    stores = model.fleet.stores
    resized_mw = np.abs(view.store_sizes - stores["size"]) @ stores["nameplate_mw"]
    by_region = view.added_mw.mean(axis=1)
    return float(np.ptp(view.added_mw, axis=1).sum() + resized_mw + np.ptp(by_region))


def aim_at_moves(model: Model, moves: Sequence[Perturbation], lead: int) -> Aim:
    """At the systems that these perturbations make."""
    reckoning = Reckoning(model)
    views = [_view(model, move) for move in moves]
    return rough.aim_at(reckoning, [reckoning.sight(*reckoning.thresholds(v)) for v in views], lead)


def aim_at_equal_risk(
    model: Model, moves: Sequence[Perturbation], lead: int, least_mw: float
) -> Aim | None:
    """At the system, and at the most uneven of these changes with its risk restored by firm MW.

    None if none is more uneven than `least_mw`.
    """
    uneven_mw = {move: _unevenness_mw(model, _view(model, move)) for move in moves}
    chosen = sorted((m for m in uneven_mw if uneven_mw[m] > least_mw), key=uneven_mw.__getitem__)
    if not chosen:
        return None
    reckoning = Reckoning(model)
    here = reckoning.sight(*reckoning.thresholds(_view(model, NOTHING)))
    level = rough.total_log_risk(here)
    moved = [reckoning.at_risk(_view(model, move), level) for move in chosen[-MOST_VIEWS:]]
    return rough.aim_at(reckoning, [here] * (1 + len(moved) // 2) + moved, lead)
