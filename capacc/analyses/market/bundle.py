"""What is known of the risk: a plane that touches it at each point that was simulated.

    risk(x) ≥ risk(xₖ) - savedₖ · (x - xₖ)

That holds everywhere if the risk is convex. Where it is not, a plane may pass above a later point.
It is then lowered until it passes through that point, which is known as *downshifting*.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from capacc.analyses.market.setting import Replicates
from capacc.risk.planes import MixRisk
from capacc.samples.mixes import Space
from capacc.stats.halves import OF_HALVES

SAME_POINT = 1e-11
"""Points that differ by less than this share of the system's size differ only by rounding."""


class Cut(NamedTuple):
    """A plane of `risk/planes.py` at a point, in each replicate."""

    point: np.ndarray
    risk: np.ndarray  # (replicate,)
    saved: np.ndarray  # (replicate, coordinate)
    bump: np.ndarray  # (replicate,)
    at: np.ndarray
    scale: float
    precision: float  # How close planes must come, to find the best mix within its error.
    noise: float  # How close they can be expected to come.

    @property
    def measured(self) -> float:
        """The risk on all the samples, with no smoothing."""
        return self.risk[0] + self.bump[0]


class Correction(NamedTuple):
    """What is added to the planes of a guide, to make them those of far more samples."""

    source: np.ndarray  # (replicate,): the guide's replicate whose planes stand for it
    rise: np.ndarray  # (replicate,): at the point 0
    tilt: np.ndarray  # (replicate, coordinate): the more that a MW saves
    exact: Cut  # The latest cut of those samples.


@dataclass(frozen=True, eq=False)
class Bundle:
    """The planes of one risk, in each replicate of its samples."""

    risk: MixRisk
    replicates: Replicates
    cuts: list[Cut] = field(default_factory=list)  # As they were simulated.
    heights: list[np.ndarray] = field(default_factory=list)  # At the point 0, by replicate.
    correction: Correction | None = None

    @property
    def space(self) -> Space:
        return self.risk.space

    @property
    def size(self) -> int:
        """How many points have been simulated."""
        return len(self.cuts)

    def _simulated(self, point: np.ndarray) -> Cut:
        """Return the cut at a point. If that is new, simulate it and add its plane."""
        for cut in self.cuts:
            if np.abs(cut.point - point).max() < SAME_POINT * self.space.size_mw:
                return cut
        plane = self.risk.plane(point)
        risk, saved, bump = map(self.replicates.values, (plane.risk, plane.saved, plane.bump))
        noise = self.risk.noise * float(plane.risk.plain_stderr)
        new = Cut(point, risk, saved, bump, plane.at, plane.scale, plane.precision, noise)
        for cut, height in zip(self.cuts, self.heights, strict=True):
            np.minimum(height, risk + cut.saved @ point, out=height)
        self.cuts.append(new)
        self.heights.append(risk + saved @ point)
        return new

    def cut(self, point: np.ndarray) -> Cut:
        """Return the cut at a point, with any correction."""
        own = self._simulated(point)
        if not self.correction:
            return own
        source, rise, tilt, exact = self.correction
        return exact._replace(
            point=point,
            risk=own.risk[source] + rise - tilt @ point,
            saved=own.saved[source] + tilt,
            at=own.at,
            noise=own.noise,
        )

    def planes(self, replicate: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the height of each plane at the point 0, and saved[plane, coordinate]."""
        correction = self.correction
        source = correction.source[replicate] if correction else replicate
        heights = np.array([height[source] for height in self.heights])
        saved = np.array([cut.saved[source] for cut in self.cuts])
        if correction:
            return heights + correction.rise[replicate], saved + correction.tilt[replicate]
        return heights, saved

    def safest(self) -> Cut:
        """Return the cut of least risk, among those where a firm MW saves anything if any are."""
        with_risk = [cut for cut in self.cuts if cut.saved[0] @ self.space.firm > 0]
        safest = min(with_risk or self.cuts, key=lambda cut: cut.risk[0])
        return self.cut(safest.point)

    def corrected(self, sloped: Cut, levelled: Cut) -> "Bundle":
        """Return this guide with the slopes of one cut of far more samples, and the level of one.

        The guide then supplies only the curvature, which needs few samples. Its own halves would
        stray too far, so the planes of its whole stand for them. Both bundles share their cuts.
        """
        source = np.arange(self.replicates.size)
        source[OF_HALVES] = 0
        tilt = sloped.saved - self._simulated(sloped.point).saved[source]
        own_risk = self._simulated(levelled.point).risk[source]
        rise = levelled.risk - own_risk + tilt @ levelled.point
        return replace(self, correction=Correction(source, rise, tilt, levelled))

    def without(self, year: int) -> "Bundle":
        """Return a copy whose further planes are right only for the replicate without a year."""
        risk = self.risk.copied(self.risk.is_guide)
        risk.mixes.leave_out(year)
        return replace(self, risk=risk, cuts=self.cuts.copy(), heights=copy.deepcopy(self.heights))
