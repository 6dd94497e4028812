"""Aim windows: start from the rough model, then check and fit by plain samples until they agree."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from capacc.cluster import graph
from capacc.engine.kernels.layout import Aim
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, firm
from capacc.samples.drawing.proposals import Proposal, mixture
from capacc.samples.drawing.samplers import Windows
from capacc.samples.focus import fitting, pilot
from capacc.samples.focus.check import Check, judge
from capacc.samples.focus.pilot import Pilot
from capacc.samples.focus.plain import MW, STEPS, Block, PlainSamples, strictness
from capacc.samples.focus.rough import RoughModel, View
from capacc.samples.store.aims import digest_of

USUAL_WINDOWS = 20_000
"""Fewer windows get the aim that so many would."""

MOST_FITS = 4
GOOD_VARIANCE = 8.0
WORTHWHILE_GAIN, LEAST_GAIN = 1.5, 1.05  # Of a fit to an aim that passes, and to one that fails.
MOST_VIEWS = 8
STRAIN = 0.5
FORMER_SHARE = 0.2  # An aim at other systems keeps this much of the one before, and what it learnt.


class Verdict(NamedTuple):
    windows: Windows
    check: Check  # If it fails, no aim will do.


class Aiming:
    """At the systems that some perturbations make. Only the steps that are `counted` matter.

    It takes and gives windows, whose seed it leaves as it is.
    """

    def __init__(
        self,
        model: Model,
        points: Sequence[Perturbation] = (NOTHING,),
        counted: np.ndarray | None = None,
        share: float = 1.0,
    ) -> None:
        self.model, self._plain = model, PlainSamples(model, points, counted, share)
        self._views = [View(model, as_batch([point]).terms) for point in points]
        self._weights: dict[tuple[int, str], np.ndarray] = {}

    @cached_property
    def rough(self) -> RoughModel:
        return RoughModel(self.model)

    def _judged(self, aim: Aim, block: Block, count: int) -> Check:
        if (key := (id(block), digest_of(aim))) not in self._weights:
            self._weights[key] = block.days.weights(self.model, aim)
        return judge(block, self._weights[key], count)

    @cached_property
    def _strained(self) -> "Aiming":
        """With more load, by a part of the mean depth of a shortfall."""
        plain, days = self._plain, self._plain.block(0).days
        steps, mw = days.values[:, [STEPS, MW]].sum(axis=0)
        less = firm(self.model) * (STRAIN * mw / max(steps, 1))
        points = [point - less for point in plain.points]
        strained = Aiming(self.model, points, plain.counted, plain.share)
        strained.rough = self.rough
        return strained

    def is_suspect(self, aim: Aim) -> bool:
        return self._judged(aim, self._plain.block(0), USUAL_WINDOWS).is_suspect

    def _has_signs_of_more(self, aim: Aim) -> bool:
        """Whether a risk that the aim misses shows in even one day, or under a little more load.

        A storage that drains over weeks may empty in few periods and yet hold much of the value of
        a MW, which saves energy in every hour of the drain. For that very reason, a little more
        load makes it far more common.
        """
        return self.is_suspect(aim) or self._strained.is_suspect(self._strained.rough_aim(aim))

    def _block(self, windows: Windows, count: int) -> Block:
        is_wary = (
            self._has_signs_of_more(windows.aim) if windows.is_wary is None else windows.is_wary
        )
        return self._plain.block(windows.fits, strictness(count), is_wary)

    def check(self, windows: Windows, count: int) -> Check:
        """Of so many of them, at the worst point, on periods that their aim was not fitted to."""
        return self._judged(windows.aim, self._block(windows, count), count)

    def check_drawn_for(self, other: Model, windows: Windows, count: int) -> Check:
        """Likewise, if they are drawn for a model whose parts have other sizes than these."""
        block = self._block(windows, count)
        return judge(block, block.days.weights(other, windows.aim), count)

    def _improved(self, windows: Windows, count: int, good_variance: float = np.inf) -> Verdict:
        """Fitted again while they fail, or while they are not good and a fit promises much.

        They must pass on the earlier blocks too, or some block would in the end pass by luck.
        """
        blocks = list[Block]()
        while True:
            blocks.append(self._block(windows, count))
            checks = [self._judged(windows.aim, block, count) for block in blocks]
            check = max(reversed(checks), key=lambda each: each.missed)
            if len(blocks) > MOST_FITS or (check.passes and check.variance <= good_variance):
                return Verdict(windows, check)
            aim, gain = fitting.fitted(self.rough, self._views, windows.aim, blocks)
            if gain < (WORTHWHILE_GAIN if check.passes else LEAST_GAIN):
                return Verdict(windows, check)
            windows = replace(windows, aim=pilot.with_lead(self.model, aim), fits=windows.fits + 1)

    def rough_aim(self, former: Aim | None = None) -> Aim:
        """At some of the points, evenly spaced in their order."""
        count = min(len(self._views), MOST_VIEWS)
        chosen = np.linspace(0, len(self._views) - 1, count).round().astype(int).tolist()
        for i in chosen:
            graph.here(partial(self.rough.prepare, self._views[i]), self.rough.areas)
        proposals, shares = [self.rough.proposal(self._views[i]) for i in chosen], [1.0] * count
        if former is not None:
            proposals.append(Proposal.of(former))
            shares.append(count * FORMER_SHARE / (1 - FORMER_SHARE))
        return self.rough.aim(mixture(proposals, shares), former.lead if former else 0)

    def again(self, former: Windows, count: int) -> Verdict:
        """With the former aim itself, if plain samples show that it serves about as well."""
        aim = self.rough_aim(former.aim)
        former = replace(former, is_wary=former.is_wary or self._has_signs_of_more(aim))
        fresh = replace(former, aim=aim)
        old, new = self.check(former, count), self.check(fresh, count)
        if not old.cautions and old.variance <= WORTHWHILE_GAIN * new.variance:
            return Verdict(former, old)
        return self._improved(fresh, count, GOOD_VARIANCE * min(len(self._views), MOST_VIEWS))

    @cached_property
    def pilot(self) -> Pilot:
        return pilot.refine(self.model, self.rough_aim())

    @cached_property
    def _usual(self) -> Verdict:
        first = Windows(0, self.pilot.aim, 0, self._has_signs_of_more(self.pilot.aim))
        return self._improved(first, USUAL_WINDOWS, GOOD_VARIANCE)

    def verdict(self, count: int) -> Verdict:
        """On the usual aim, or if that fails the stricter check of so many windows, on a better."""
        return self._usual if count <= USUAL_WINDOWS else self._improved(self._usual.windows, count)

    def windows(self, count: int, seed: int) -> Windows:
        return replace(self.verdict(count).windows, seed=seed)


class Unchecked(Aiming):
    """It takes the pilot's aim on trust, for samples that no result rests on."""

    def verdict(self, count: int) -> Verdict:
        return Verdict(Windows(0, self.pilot.aim, 0, None), Check(0, 0, 0.0, False, 1.0, 0.0, 0.0))


def aiming_of(model: Model, counted: np.ndarray | None = None) -> Aiming:
    """At the system as it is."""
    key = None if counted is None else counted.tobytes()
    return model.aims.get(key, lambda: Aiming(model, counted=counted))
