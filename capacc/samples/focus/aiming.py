"""Aim windows: start from the rough model, then check and fit by plain samples until they agree.

1. rough.py guesses each day's risk, which gives a first aim.
2. pilot.py draws a few windows, to choose their lead-in and refine the chances of the days.
3. check.py judges the aim by the short days of whole periods, which plain.py samples.
4. levels.py gives exact pasts to the days on which those periods show that the past matters.
5. If the aim fails or is wasteful, fitting.py fits a better one, which is then checked in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.caching import Memo, unlocked_property
from capacc.engine.kernels.layout import Aim
from capacc.engine.model import workers
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, firm
from capacc.samples.drawing.proposals import Proposal, mixture
from capacc.samples.drawing.samplers import Windows
from capacc.samples.focus import fitting, levels, pilot
from capacc.samples.focus.check import Check, judge
from capacc.samples.focus.pilot import Pilot
from capacc.samples.focus.plain import Block, PlainSamples, strictness
from capacc.samples.focus.rough import AreaRisk, RoughModel, View, areas_of, proposal_by
from capacc.samples.focus.short_days import MW, STEPS, ShortDays

USUAL_WINDOWS = 20_000
"""Fewer windows get the aim that so many would."""

# Each fit costs another block of plain samples, so aiming gives up after this many.
MOST_FITS = 4
# An aim that passes is not fitted further once a window's relative variance is this low.
GOOD_VARIANCE = 8.0
# An aim that passes its check gives way to any that promises to cut the variance by this factor.
WORTHWHILE_GAIN = 1.5
# A smaller gain will do if it saves more of a run this long than the next block takes to sample.
USUAL_RUN_NS = 5e9
# A fit promises up to this gain by chance, as it is judged on the days that suggested it.
CHANCE_GAIN = 1.2
# Nearly any gain is worth trying for an aim that fails.
LEAST_GAIN = 1.05
# The rough model looks at no more of the points than this, as each takes time.
MOST_VIEWS = 8
# To show up a rare risk, load is raised by this share of the mean depth of a shortfall.
STRAIN = 0.5
# An aim at other systems keeps this share of the one before, and so what that one had learnt.
FORMER_SHARE = 0.2
# One aiming weighs a few aims on a few blocks each, and this many results leave room for all.
REMEMBERED_WEIGHTS = 64
# A task weighs at least this many short days, as it must first unpack the aim.
TASK_DAYS = 100


class Verdict(NamedTuple):
    """The best windows that aiming found, and their check."""

    windows: Windows
    check: Check  # If it fails, no aim will do.


def _risk_of(model: Model, asked: tuple[View, np.ndarray]) -> AreaRisk:
    return RoughModel.of(model).risk_of(*asked)


def _rough_aim(by_point: Sequence[Sequence[AreaRisk]], model: Model, former: Aim | None) -> Aim:
    """Return the aim that gives each point an equal share, and any former aim FORMER_SHARE."""
    proposals = [proposal_by(risks) for risks in by_point]
    shares = [1.0] * len(proposals)
    if former is not None:
        shares.append(len(proposals) * FORMER_SHARE / (1 - FORMER_SHARE))
        proposals.append(Proposal.of(former))
    return RoughModel.of(model).aim(mixture(proposals, shares), former)


def _weights_of_days(aim: Aim, days: ShortDays, model: Model, rows: np.ndarray) -> np.ndarray:
    return days.where(rows).weights(model, aim)


def _weighed(model: Model, aim: Aim, days: ShortDays) -> np.ndarray:
    """Return the weight that each short day would have as a window of an aim."""
    by_period = np.argsort(days.sample, kind="stable")  # A task then draws each period only once.
    pieces = [by_period[each] for each in workers.pieces(by_period.size, TASK_DAYS, math.inf)]
    weights = np.zeros(by_period.size)
    found = workers.each("weigh", partial(_weights_of_days, aim, days), model, pieces)
    for rows, some in zip(pieces, found, strict=True):
        weights[rows] = some
    return np.maximum(weights, aim.least_weight)


class Aiming:
    """Finds and checks aims at the *points*, which are the systems that some perturbations make.

    Only the steps that are `counted` matter. `share` scales the count of plain samples. Its methods
    take and return Windows, whose seed they leave as it is.
    """

    def __init__(
        self,
        model: Model,
        points: Sequence[Perturbation] = (NOTHING,),
        counted: np.ndarray | None = None,
        share: float = 1.0,
    ) -> None:
        self.model = model
        self._plain = PlainSamples(model, points, counted, share)
        self._views = [View(model, as_batch([point]).terms) for point in points]
        self._weights = Memo[np.ndarray](REMEMBERED_WEIGHTS)

    def _weights_of(self, aim: Aim, block: Block) -> np.ndarray:
        """Return the weight that each short day of a block would have as a window of an aim."""
        key = block.days, aim.cells, aim.tilts, aim.areas, aim.least_weight
        return self._weights.get(key, lambda: _weighed(self.model, aim, block.days))

    def _judged(self, aim: Aim, block: Block, count: int) -> Check:
        """Return the check of `count` windows of an aim against one block of plain samples."""
        return judge(block, self._weights_of(aim, block), aim.exact_chance, count)

    def _corrected_enough(self, aim: Aim, *blocks: Block) -> Aim:
        """Return the aim with exact pasts on the days where these blocks show that they matter."""
        for block in blocks:
            aim = levels.corrected_enough(self.model, aim, block, self._weights_of(aim, block))
        return aim

    def _with_roulette(self, aim: Aim) -> Aim:
        return pilot.with_roulette(self.model, aim, self._plain.points)

    @unlocked_property
    def _strained(self) -> "Aiming":
        """Return an aiming at the same points with a little more load. See STRAIN."""
        plain = self._plain
        short_steps, short_mw = plain.block(0).days.values[:, [STEPS, MW]].sum(axis=0)
        strain = firm(self.model) * (STRAIN * short_mw / max(short_steps, 1))
        points = [point - strain for point in plain.points]
        return Aiming(self.model, points, plain.counted, plain.share)

    def is_suspect(self, aim: Aim) -> bool:
        """Return whether even one day of the first block shows a risk that an aim misses."""
        block = self._plain.block(0)
        return self._judged(self._corrected_enough(aim, block), block, USUAL_WINDOWS).is_suspect

    def _has_signs_of_more(self, aim: Aim) -> bool:
        """Return whether a risk that the aim misses shows in one day, or under a little more load.

        A storage that drains over weeks may empty in few periods and yet hold much of the value of
        a MW, which saves energy in every hour of the drain. For that very reason, a little more
        load makes it far more common.
        """
        if self.is_suspect(aim):
            return True
        strained = self._strained
        return strained.is_suspect(strained.rough_aim(aim))

    def _block(self, windows: Windows, count: int) -> Block:
        """Return the first block of plain samples that the windows' aim was not fitted to."""
        is_wary = windows.is_wary
        if is_wary is None:
            is_wary = self._has_signs_of_more(windows.aim)
        return self._plain.block(windows.fits, strictness(count), is_wary)

    def check(self, windows: Windows, count: int) -> Check:
        """Check `count` windows at the worst point, on periods that their aim was not fitted to."""
        return self._judged(windows.aim, self._block(windows, count), count)

    def check_drawn_for(self, other: Model, windows: Windows, count: int) -> Check:
        """Check windows that are drawn for another model, whose parts have other sizes."""
        block = self._block(windows, count)
        return judge(
            block, _weighed(other, windows.aim, block.days), windows.aim.exact_chance, count
        )

    def _improved(self, windows: Windows, count: int, good_variance: float = np.inf) -> Verdict:
        """Fit the aim again while it fails, or while it is not good and a fit promises much.

        It must pass on the earlier blocks too, or some block would in the end pass by luck.
        """
        blocks: list[Block] = []
        while True:
            blocks.append(self._block(windows, count))
            windows = replace(windows, aim=self._corrected_enough(windows.aim, *blocks))
            checks = [self._judged(windows.aim, block, count) for block in blocks]
            check = max(reversed(checks), key=lambda each: each.missed)  # The latest wins a tie.
            is_good = check.passes and check.variance <= good_variance
            if is_good or len(blocks) > MOST_FITS:
                return Verdict(windows, check)
            fit = partial(fitting.fitted, self._views, blocks)
            aim, gain = workers.once("fit", fit, self.model, windows.aim)
            block_ns = blocks[-1].periods.max() * blocks[-1].period_ns
            worthwhile = min(CHANCE_GAIN + block_ns / USUAL_RUN_NS, WORTHWHILE_GAIN)
            if gain < (worthwhile if check.passes else LEAST_GAIN):
                return Verdict(windows, check)
            aim = self._with_roulette(pilot.with_past(self.model, aim))
            windows = replace(windows, aim=aim, fits=windows.fits + 1)

    def rough_aim(self, former: Aim | None = None) -> Aim:
        """Return the rough model's aim at the points, mixed with a former aim if one is given.

        Of many points it takes a few, evenly spaced in their order.
        """
        count = min(len(self._views), MOST_VIEWS)
        chosen = np.linspace(0, len(self._views) - 1, count).round().astype(int).tolist()
        areas = areas_of(self.model)
        asked = [(self._views[index], area) for index in chosen for area in areas]
        risks = workers.each("rough risk", _risk_of, self.model, asked)
        by_point = [risks[first : first + len(areas)] for first in range(0, len(risks), len(areas))]
        return workers.once("rough aim", partial(_rough_aim, by_point), self.model, former)

    def again(self, former: Windows, count: int) -> Verdict:
        """Aim windows at these points, starting from windows that were aimed elsewhere.

        The former aim is kept if plain samples show that it serves about as well as a new one.
        """
        aim = self.rough_aim(former.aim)
        former = replace(former, is_wary=former.is_wary or self._has_signs_of_more(aim))
        if former.aim.least_weight:  # Where it did not pay before, it is not worth a pilot run.
            aim = self._with_roulette(aim)
        fresh = replace(former, aim=self._corrected_enough(aim, self._block(former, count)))
        old = self.check(former, count)
        new = self.check(fresh, count)
        if not old.cautions and old.variance <= WORTHWHILE_GAIN * new.variance:
            return Verdict(former, old)
        return self._improved(fresh, count, GOOD_VARIANCE * min(len(self._views), MOST_VIEWS))

    @unlocked_property
    def pilot(self) -> Pilot:
        """Return the rough aim as pilot runs refine it, with what they measured."""
        return pilot.refine(self.model, self.rough_aim())

    @unlocked_property
    def _usual(self) -> Verdict:
        """Return the verdict for the usual count of windows, which all smaller counts share."""
        aim = self.pilot.aim
        first = Windows(seed=0, aim=aim, fits=0, is_wary=self._has_signs_of_more(aim))
        return self._improved(first, USUAL_WINDOWS, GOOD_VARIANCE)

    def verdict(self, count: int) -> Verdict:
        """Return the usual aim, or a better one if that fails the check of `count` windows."""
        if count <= USUAL_WINDOWS:
            return self._usual
        return self._improved(self._usual.windows, count)

    def windows(self, count: int, seed: int) -> Windows:
        """Return the sampler for `count` windows with this seed."""
        return replace(self.verdict(count).windows, seed=seed)


class Unchecked(Aiming):
    """An aiming that takes the pilot's aim on trust, for samples that no result rests on."""

    def verdict(self, count: int) -> Verdict:
        windows = Windows(seed=0, aim=self.pilot.aim, fits=0, is_wary=None)
        return Verdict(windows, Check.without_shortfalls(periods=0))


def aiming_of(model: Model, counted: np.ndarray | None = None) -> Aiming:
    """Return the aiming at the system as it is, which the model keeps for later calls."""
    return model.aims.get(counted, lambda: Aiming(model, counted=counted))
