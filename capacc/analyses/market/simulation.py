"""The simulation inside a clearing: the risk of any fleet, and its slope by every resource."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.counts import Counting, Quantile, Thresholds, Window
from capacc.analyses.market.offers import built
from capacc.analyses.market.replicates import Groups, Replicates
from capacc.analyses.planning.targets import Target
from capacc.engine import perturbation
from capacc.engine.evaluate import Question, evaluate, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.kernels.tolerances import PAST_TIES_MW
from capacc.engine.model.model import Model, model_of
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch
from capacc.errors import InputError
from capacc.options import Sampling
from capacc.risk.ties import GOLDEN
from capacc.samples.baselines import sampled
from capacc.samples.drawing.episodes import narrowed
from capacc.samples.drawing.samplers import Windows
from capacc.samples.focus.aiming import GOOD_VARIANCE, Aiming, aiming_of
from capacc.samples.focus.plain import share_for
from capacc.samples.samples import Samples
from capacc.system import System, Unit
from capacc.system.demand import load_shares

LEAST_SHARE = 0.01  # Of each resource in an anchor, so that it is there to be grown.
REACH, SPARE, MOST_SPARE = 0.05, 0.004, 0.016  # As shares of the system's size.
WORSE = 1.5  # Times the variance of the best aim at a point.
STORED_SHARE, LEAST_STORED = 8, 512
ROUGH_SAMPLES, ROUGH_REACH = 256, 0.6  # So few are drawn again sooner than an anchor is built.
POOLED = 0.25
"""If the worth of a MW differs by no more between regions, a guide pools their spare MW."""

REMEMBERED = 3  # Held episodes also serve the points of so many earlier ones.
ROOM = 10  # Times the usual memory for held episodes, as a clearing has some fifty rounds.


@dataclass(frozen=True, eq=False)
class Space:
    """A *point* has the MW of each named resource, of perfect capacity added to each region, and
    of peak load added.

    Its risk is EUE, or with a `count` for a target, the firm MW that it lacks to meet that.
    """

    system: System
    names: list[str]
    replicates: Replicates
    count: Target | None = None

    @cached_property
    def size_mw(self) -> float:
        return float(np.abs(self.system.load_mw).sum(axis=1).max()) or 1.0

    @property
    def resources(self) -> slice:
        return slice(len(self.names))

    @property
    def regions(self) -> slice:
        return slice(len(self.names), -1)

    @cached_property
    def firm(self) -> np.ndarray:
        """One perfect MW, spread by load share."""
        return np.r_[np.zeros(len(self.names)), load_shares(self.system), 0]

    def points(self, resources_mw: Any = 0.0, firm_mw: Any = 0.0) -> np.ndarray:
        """One for each replicate, at its own load."""
        points = np.outer(
            self.replicates.load * self.size_mw, np.eye(1, self.firm.size, self.firm.size - 1)
        )
        points[:, self.resources], points[:, self.regions] = resources_mw, firm_mw
        return points

    @cached_property
    def _kind(self) -> np.ndarray:
        kinds: list[tuple] = [
            (p.region, p.profile) if isinstance(p, Unit) else (p.region, p.class_, p.table)
            for p in map(self.system.resources.__getitem__, self.names)
        ]
        kinds += [(region, None) for region in self.system.regions] + [()]
        return np.unique(list(map(repr, kinds)), return_inverse=True)[1]

    def distance_mw(self, change_mw: np.ndarray) -> float:
        """How far a change moves the risk, roughly: resources of one kind stand for each other."""
        return float(np.abs(np.bincount(self._kind, change_mw)).sum())


class Cut(NamedTuple):
    """What the simulation says of one point."""

    point: np.ndarray
    risk: np.ndarray  # (replicate,)
    saved: np.ndarray  # (replicate, coordinate): the fall in risk for each MW more
    bump: np.ndarray  # (replicate,): what a count's jumps add to its smoothed risk
    at: np.ndarray  # Where the slopes were taken: for a count, with the MW that it lacks.

    def carried_to(self, points: np.ndarray) -> np.ndarray:
        """Each replicate's EUE at a point of its own nearby, along the slope of its logarithm."""
        falls = np.sum(self.saved * (points - self.point), axis=1)
        rises = np.divide(-falls, self.risk, out=np.zeros(falls.size), where=self.risk > 0)
        return self.risk * np.where(rises < 1, np.exp(np.minimum(rises, 1)), np.e * rises)


def _sums(
    moves: tuple[np.ndarray, np.ndarray],
    slopes_of: Question,
    groups: Groups,
    seed: int,
    model: Model,
    _: range,
    episodes: Episodes,
) -> np.ndarray:
    """By group: EUE, and its slopes."""
    there, moved = shifted(model, episodes, moves[0])
    moved = narrowed(there, seed, moved)
    is_in, eue = sparse.csc_array(groups.of(there, moved) * 1.0), np.zeros(moved.sample.size)
    for chosen, values in evaluate(there, moved, Question(as_batch([NOTHING]))):
        eue[chosen] = values[:, 0]
    # A sample that is not short has a slope only if outcomes jump.
    among = None if model.has_jumps else np.flatnonzero(eue)
    slopes = np.zeros((is_in.shape[0], slopes_of.batch.first.size - 1))
    beside = shifted(there, moved, moves[1])
    for chosen, values in evaluate(*beside, slopes_of, among):
        slopes += is_in[:, chosen] @ values
    return np.c_[is_in @ eue, slopes]


def _system_at(
    space: Space, resources_mw: np.ndarray, firm_mw: np.ndarray
) -> tuple[System, np.ndarray]:
    """With the firm MW that it does have in each region. Less than none is more reserve to hold."""
    system = built(space.system, space.names, resources_mw)
    shares = load_shares(system, system.reserve_by_season)
    held_mw = float((-firm_mw[shares > 0] / shares[shares > 0]).max(initial=0))
    added_mw = firm_mw + held_mw * shares
    added_mw[added_mw < 1e-6] = 0
    units = [
        Unit(name=f"(perfect in {name})", class_="Perfect", region=name, capacity_mw=mw)
        for name, mw in zip(system.regions, added_mw.tolist(), strict=True)
        if mw
    ]
    system = system.replace(reserve_mw=system.reserve_mw + held_mw) if held_mw else system
    return system.add(*units) if units else system, added_mw - held_mw * shares


class Simulation:
    """Points are changes to an *anchor*, which is built and sampled. All share its samples.

    Whole periods are the same samples at any anchor, so that moves along with the points, to keep
    the changes small and quick. Windows are aimed at their anchor, and so it stays.
    """

    model: Model
    _evaluator: Samples

    def __init__(
        self, space: Space, sampling: Sampling, point: np.ndarray, is_checked: bool = True
    ) -> None:
        self.space, self.sampling, self._is_checked = space, sampling, is_checked
        self._counted: np.ndarray | None = None
        self._anchor(point)
        self._weigh()
        self._last = point, np.zeros(point.size)  # A point that meets a count, and its slopes.
        self._last[1][space.regions] = 1

    def grow(self, samples: int) -> None:
        """To more samples, with the same anchor and aim."""
        self.sampling = replace(self.sampling, samples=samples)
        self._extend()
        self._weigh()

    def leave_out(self, year: int) -> None:
        """Its samples are then not run, so only the replicate without that year is right."""
        self._counted = self.space.replicates.groups.year_of(self.model) != year
        held, self._evaluator = (
            self._evaluator.held,
            replace(self._evaluator, counted=self._counted),
        )
        self._evaluator.held = held

    def _weigh(self) -> None:
        space, samples = self.space, self.sampling.samples
        drawn = self._evaluator.draws.counts(self.model, range(samples)).sum(axis=0)
        self._weights = space.replicates.groups.weights(drawn, samples)
        target = space.count.value if space.count else 0.0
        self._quantile = Quantile(target, self._weights, space.firm, space.size_mw)

    def _sample(self, system: System) -> None:
        """A point seldom fits a store's headroom. So it has only a part of many windows."""
        sampling, samples = self.sampling, self.sampling.samples
        stored = max(samples // STORED_SHARE, min(samples, LEAST_STORED))
        self.baseline = sampled(
            system,
            replace(sampling, samples=stored if sampling.focus else samples),
            self._is_checked,
        )
        self.sampling = replace(sampling, focus=self.baseline.focus)
        self._extend()

    def _extend(self) -> None:
        samples = self.sampling.samples
        if not self.baseline.focus and self.baseline.count < samples:
            self.baseline = self.baseline.grow(samples)
        self._evaluator = replace(self.baseline, counted=self._counted)
        self._held_for, self._spare, self._is_pooled = list[Perturbation](), SPARE, False
        if self.baseline.count < samples:
            self._evaluator = replace(
                self._evaluator,
                count=samples,
                redrawn=self.baseline.sampler,
                stored_count=self.baseline.count,
            )

    @property
    def effective_shortfalls(self) -> float:
        return self.baseline.effective_shortfalls * self.sampling.samples / self.baseline.count

    @property
    def is_jagged(self) -> bool:
        """Whether the risk has jumps, which its slopes smooth over."""
        return self.model.has_jumps and not self.space.count

    @property
    def cautions(self) -> list[str]:
        return self._evaluator.cautions

    def _anchor(self, point: np.ndarray) -> None:
        space = self.space
        least_mw = LEAST_SHARE * np.array(list(map(space.system.nameplate_mw, space.names)))
        resources_mw = np.maximum(point[space.resources], least_mw)
        system, firm_mw = _system_at(space, resources_mw, point[space.regions])
        self._sample(system)
        self._anchor_mw = np.r_[resources_mw, firm_mw, 0]
        self.model = model = self._evaluator.model
        self._firm = [perturbation.firm(model, region) for region in system.regions]
        self._ways = [perturbation.more_of(model, name) for name in space.names]
        self._ways += [*self._firm, perturbation.more_load(model) * (1 / space.size_mw)]
        self._batch = as_batch(self._ways)
        # A slope taken at a kink need not bound the risk, and the best fleet is often at one.
        nudged = [*self._firm, *(perturbation.more_of(model, name) for name in model.index_of)]
        self._aside = Perturbation.total(
            way * (PAST_TIES_MW * (1 + k * GOLDEN % 1)) for k, way in enumerate(nudged)
        )

    def _move(self, point: np.ndarray) -> Perturbation:
        changes = zip(self._ways, (point - self._anchor_mw).tolist(), strict=True)
        return Perturbation.total(way * mw for way, mw in changes if mw)

    def is_near(self, point: np.ndarray, reach: float = REACH / 2) -> bool:
        """Whether any windows are aimed near enough to a point to be precise."""
        far_mw = self.space.distance_mw(point - self._anchor_mw)
        return not self._evaluator.focus or far_mw <= reach * self.space.size_mw

    def serves(self, point: np.ndarray) -> bool:
        """Whether they miss none of its risk, and no other aim would be much more precise.

        The plain samples that tell are of the system built. A fleet's own baseline reuses them.
        One with perfect MW has no baseline, so its check need only suit these windows.
        """
        space, samples, windows = self.space, self.sampling.samples, self._evaluator.sampler
        if not isinstance(windows, Windows):
            return True
        system, _ = _system_at(space, point[space.resources], point[space.regions])
        model, has_firm = model_of(system), point[space.regions].any()
        aiming = Aiming(model, share=share_for(samples)) if has_firm else aiming_of(model)
        check = aiming.check_drawn_for(self.model, windows, samples)
        self._evaluator = replace(self._evaluator, checked=check)
        if not (check.passes and self.is_near(point, 2 * REACH)):
            return False
        if check.variance <= GOOD_VARIANCE or (self._is_checked and self.is_near(point)):
            return True
        return check.variance <= WORSE * aiming.verdict(samples).check.variance

    def _reduce(self, worst: np.ndarray, function: Any, **merge: Any) -> Any:
        """Over episodes that are fit for the worst point that the function looks at."""
        evaluator, firm = self._evaluator, Perturbation.total(self._firm)
        move = self._move(worst) - firm * (2 * self.model.carry_step_mw) + evaluator.smoothed_over
        if (
            self._is_pooled
            and evaluator.held
            and evaluator.held.need.summed.covers(evaluator.need([move]).summed)
        ):
            return evaluator.reduce("clear", function, **merge)
        if not evaluator.holds([move]):
            # A search that has once gone past the spare MW is likely to go further, and to return.
            spare_mw = self._spare * self.space.size_mw / math.sqrt(len(self._firm))
            self._held_for = [move, *self._held_for[:REMEMBERED]]
            evaluator.hold(self._held_for, spare_mw, ROOM)
            self._spare = min(2 * self._spare, MOST_SPARE)
        return evaluator.reduce("clear", function, [move], **merge)

    def _of_count(self, point: np.ndarray, count: Target) -> Cut:
        space, terms = self.space, [as_batch([x]).terms for x in (self._move(point), self._aside)]
        shares, groups = space.firm[space.regions], space.replicates.groups
        seed = self.sampling.seed
        counting = Counting(count.metric, seed, groups, self._batch, space.firm, shares, *terms)

        def measure(window: Window) -> Thresholds:
            worst = point + space.firm * window.least_mw
            return self._reduce(
                worst, partial(counting.thresholds, window), merge=Thresholds.merged
            )

        lack = self._quantile.find(measure, self._last[1] @ (self._last[0] - point))
        if lack is None:
            raise InputError(
                f"No amount of firm capacity brings this system to {count}. Check the target's "
                "size and unit."
            )
        self._last = point + space.firm * lack.mw[0], lack.saved[0]
        return Cut(point, *lack, self._last[0])

    def cut(self, point: np.ndarray, is_guide: bool = False) -> Cut:
        """A guide's slopes need not be exact at a kink."""
        space = self.space
        changed_mw = np.abs(point - self._anchor_mw)[space.resources].sum()
        reach = REACH if self.sampling.samples > ROUGH_SAMPLES else ROUGH_REACH
        if changed_mw > reach * space.size_mw and not self._evaluator.focus:
            self._anchor(point)
        cut = self._of_count(point, space.count) if space.count else self._of_eue(point, is_guide)
        saved = cut.saved[0, space.regions]
        self._is_pooled = is_guide and bool(np.ptp(saved) < POOLED * saved.mean())
        return cut

    def _of_eue(self, point: np.ndarray, is_guide: bool) -> Cut:
        moves = as_batch([self._move(point)]).terms, as_batch([self._aside]).terms
        groups, seed = self.space.replicates.groups, self.sampling.seed
        slopes_of = Question(self._batch, slope="one-sided" if is_guide else "exact")
        means = self._weights @ self._reduce(point, partial(_sums, moves, slopes_of, groups, seed))
        return Cut(point, means[:, 0], -means[:, 1:], np.zeros(len(means)), point)
