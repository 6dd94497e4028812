"""Samples for a search among mixes of resources, and whether they still serve where it has got to.

A *point* says how many MW a system has of some resources. One point, the *anchor*, is built and
sampled. Every other is a perturbation of the anchor, so all share its outages.

Whole periods are the same samples at any anchor. So their anchor follows the search, which keeps
the perturbations small and quick. Windows are aimed at their anchor, and so it stays.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from capacc.engine import perturbation
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model, model_of
from capacc.engine.perturbation import Perturbation
from capacc.options import Sampling
from capacc.samples.baselines import sampled
from capacc.samples.drawing.samplers import Windows
from capacc.samples.drift import Drift
from capacc.samples.focus.aiming import GOOD_VARIANCE, WORTHWHILE_GAIN, Aiming, aiming_of
from capacc.samples.focus.plain import share_for
from capacc.system import System, Unit, forecast
from capacc.system.demand import load_shares
from capacc.system.description import size_mw
from capacc.system.system import resized

T = TypeVar("T")

LEAST_SHARE = 0.01
"""An anchor has at least this share of each resource, so that the resource is there to be grown."""

REACH = 0.05
"""A point within this share of the system's size is a quick perturbation of an anchor.

Windows are as precise as at their anchor within half of that, and of no use beyond twice.
"""

FEW_PERIODS = 256
"""This many whole periods find a far mix roughly, and soon even if they are often short."""

FEW_PERIODS_REACH = 0.6
"""So few are drawn again sooner than a system is built, so their anchor seldom moves."""

STORED_SHARE = 8
"""Few points fit a store's headroom, so the store holds only one in this many windows."""

LEAST_STORED = 512
"""The stored windows tell the scale of the risk, for which this many are enough."""

FIRST_SPARE = 0.004
"""Held episodes cover this share of the size more loss than is asked, to serve the next points."""

MOST_SPARE = 0.016
"""The spare doubles whenever it runs out, up to this. More would slow every pass."""

REMEMBERED = 3
"""Episodes that are held anew also cover this many earlier points, as a search often returns."""

ROOM = 10
"""A search has some fifty rounds, which are worth this many times the usual memory."""


@dataclass(frozen=True, eq=False)
class Space:
    """The systems that can be made from one.

    A point has the MW of each named resource, then the perfect MW added to each region, and last
    the MW by which the peak load is raised.
    """

    system: System
    names: Sequence[str]

    @cached_property
    def size_mw(self) -> float:
        """The peak load, which is the scale of every distance."""
        return size_mw(self.system)

    @property
    def resources(self) -> slice:
        return slice(len(self.names))

    @property
    def regions(self) -> slice:
        return slice(len(self.names), -1)

    @cached_property
    def firm(self) -> np.ndarray:
        """The change of a point that is one perfect MW, spread by load share."""
        return self.point(firm_mw=load_shares(self.system))

    def point(self, resources_mw: Any = 0.0, firm_mw: Any = 0.0) -> np.ndarray:
        """Return the point with these MW of the resources, and these perfect MW by region."""
        point = np.zeros(len(self.names) + len(self.system.regions) + 1)
        point[self.resources] = resources_mw
        point[self.regions] = firm_mw
        return point

    @cached_property
    def _kind(self) -> np.ndarray:
        """A number for each coordinate. Those that can stand for each other have the same."""
        kinds: list[tuple] = []
        for name in self.names:
            part = self.system.resources[name]
            if isinstance(part, Unit):
                kinds.append((part.region, part.profile))
            else:
                kinds.append((part.region, part.class_, part.table))
        kinds += [(region, None) for region in self.system.regions]
        kinds.append(("load",))
        return np.unique([repr(kind) for kind in kinds], return_inverse=True)[1]

    def distance_mw(self, change: np.ndarray) -> float:
        """Return roughly how far a change moves the risk. A swap within a kind does not count."""
        return float(np.abs(np.bincount(self._kind, change)).sum())

    def built(self, resources_mw: Any) -> System:
        """Return the system with each named resource at so many MW."""
        nameplates_mw = [self.system.nameplate_mw(name) for name in self.names]
        shares = zip(self.names, np.divide(resources_mw, nameplates_mw).tolist(), strict=True)
        changed = {name: share for name, share in shares if abs(share - 1) > 1e-12}
        return resized(self.system, changed, "The fleet is the one that cleared the market.")

    def built_near(self, point: np.ndarray) -> tuple[System, np.ndarray]:
        """Return a system with about the perfect MW of a point, and the point that it really is.

        Perfect MW below none are built as more reserve to hold. The load is left as it is.
        """
        system = self.built(point[self.resources])
        firm_mw = point[self.regions]
        shares = load_shares(system, system.reserve_by_season)
        reserve_mw = float((-firm_mw[shares > 0] / shares[shares > 0]).max(initial=0))
        added_mw = firm_mw + reserve_mw * shares
        added_mw[added_mw < 1e-6] = 0
        units = [
            Unit(name=f"(perfect in {region})", class_="Perfect", region=region, capacity_mw=mw)
            for region, mw in zip(system.regions, added_mw.tolist(), strict=True)
            if mw
        ]
        if reserve_mw:
            system = system.replace(reserve_mw=system.reserve_mw + reserve_mw)
        if units:
            system = system.add(*units)
        return system, self.point(point[self.resources], added_mw - reserve_mw * shares)


def few_periods(sampling: Sampling) -> Sampling:
    """Return the options for a few samples that serve any point, however far it is."""
    return replace(sampling, samples=min(FEW_PERIODS, sampling.samples), focus=False)


def all_drifts(system: System, sampling: Sampling, drifts: Sequence[Drift]) -> Sequence[Drift]:
    """Return the drifts of calibrations with that of any load forecast, before a search begins."""
    if forecast.load_moves(system) is None:
        return drifts
    few = sampled(system, few_periods(sampling))
    return few.with_drifts(drifts).all_drifts


class MixSamples:
    """The samples of an anchor, with the perturbations that lead from it to other points.

    Windows need not be `is_checked` at their anchor if `serves` is to check them later.
    """

    def __init__(
        self, space: Space, sampling: Sampling, point: np.ndarray, is_checked: bool = True
    ) -> None:
        self.space = space
        self._sampling = sampling
        self._is_checked = is_checked
        self._counted: np.ndarray | None = None
        self._anchor_at(point)

    def _anchor_at(self, point: np.ndarray) -> None:
        space = self.space
        least_mw = [LEAST_SHARE * space.system.nameplate_mw(name) for name in space.names]
        resources_mw = np.maximum(point[space.resources], least_mw)
        system, self._anchor = space.built_near(space.point(resources_mw, point[space.regions]))

        count = self._sampling.samples
        stored = count
        if self._sampling.focus:
            stored = max(count // STORED_SHARE, min(count, LEAST_STORED))
        samples = sampled(system, replace(self._sampling, samples=stored), self._is_checked)
        self.samples = replace(samples, is_fixed=True, counted=self._counted)
        self.grow(count)

        model = self.samples.model
        self.ways = [perturbation.more_of(model, name) for name in space.names]
        self.ways += map(perturbation.firm_in, range(len(system.regions)))
        self.ways.append(perturbation.more_load(model) * (1 / space.size_mw))

    def grow(self, count: int) -> None:
        """Take this many samples, with the same aim. More windows are drawn and not stored."""
        samples = replace(self.samples, held=None)
        if count > samples.count and samples.focus:
            stored = samples.stored_count or samples.count
            samples = replace(samples, count=count, redrawn=samples.sampler, stored_count=stored)
        elif count > samples.count:
            samples = samples.grow(count)
        self.samples = samples
        self._sampling = replace(self._sampling, samples=count, focus=samples.focus)
        self._held_for: list[Perturbation] = []
        self._spare = FIRST_SPARE

    def leave_out(self, year: int) -> None:
        """Count no shortfall in one weather year from now on, so that it is not run."""
        year_of_step = self.samples.years.of_scenario[self.samples.model.steps["scenario"]]
        self._counted = year_of_step != year
        self.samples = replace(self.samples, counted=self._counted)

    @property
    def effective_shortfalls(self) -> float:
        """How many short samples of equal weight there are at the anchor, by the stored ones."""
        stored = self.samples.as_stored
        return stored.effective_shortfalls * self.samples.count / stored.count

    def move_to(self, point: np.ndarray) -> Perturbation:
        """Return the perturbation that turns the anchor into a point."""
        changes = zip(self.ways, (point - self._anchor).tolist(), strict=True)
        return Perturbation.total(way * mw for way, mw in changes if mw)

    def follow(self, point: np.ndarray) -> None:
        """Move the anchor of whole periods to a point, if that is far."""
        changed_mw = np.abs(point - self._anchor)[self.space.resources].sum()
        reach = REACH if self.samples.count > FEW_PERIODS else FEW_PERIODS_REACH
        if changed_mw > reach * self.space.size_mw and not self.samples.focus:
            self._anchor_at(point)

    def _is_within(self, point: np.ndarray, reach: float) -> bool:
        distance_mw = self.space.distance_mw(point - self._anchor)
        return not self.samples.focus or distance_mw <= reach * self.space.size_mw

    def is_precise_at(self, point: np.ndarray) -> bool:
        """Return whether a point is so near the anchor that no new aim could be better."""
        return self._is_within(point, REACH / 2)

    def can_see(self, point: np.ndarray) -> bool:
        """Return whether a point is near enough to the anchor for its figures to mean anything."""
        return self._is_within(point, 2 * REACH)

    def serves(self, point: np.ndarray) -> bool:
        """Return whether they miss none of a point's risk, and no aim would be much more precise.

        Plain samples of the built system tell. Those of a mix are kept, as its own baseline will
        need them. A point with perfect MW gets no baseline, so it takes only as many as suit these.
        """
        windows = self.samples.sampler
        if not isinstance(windows, Windows):
            return True
        count = self.samples.count
        model = model_of(self.space.built_near(point)[0])
        has_firm = point[self.space.regions].any()
        aiming = Aiming(model, share=share_for(count)) if has_firm else aiming_of(model)
        check = aiming.check_drawn_for(self.samples.model, windows, count)
        self.samples = replace(self.samples, checked=check)
        if not (check.passes and self.can_see(point)):
            return False
        if check.variance <= GOOD_VARIANCE or (self._is_checked and self.is_precise_at(point)):
            return True
        return check.variance <= WORTHWHILE_GAIN * aiming.verdict(count).check.variance

    def reduce(
        self,
        worst: np.ndarray,
        function: Callable[[Model, range, Episodes], T],
        merge: Callable[[T, T], T] = operator.add,
    ) -> T:
        """Merge a function over episodes that are fit for slopes at the worst point it looks at."""
        samples = self.samples
        regions = len(self.space.system.regions)
        for_slopes = perturbation.less_margin([2 * samples.model.carry_step_mw] * regions)
        move = self.move_to(worst) + for_slopes + samples.smoothed_over
        if not samples.holds([move]):
            self._held_for = [move, *self._held_for[:REMEMBERED]]
            spare_mw = self._spare * self.space.size_mw / math.sqrt(regions)
            samples.hold(self._held_for, spare_mw, ROOM)
            self._spare = min(2 * self._spare, MOST_SPARE)
        return samples.reduce("clear", function, [move], merge)
