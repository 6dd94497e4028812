"""What is known of the risk: a plane that touches it at each point that was simulated."""

import copy
import math
from typing import NamedTuple

import numpy as np

from capacc.analyses.market.replicates import OF_HALVES, stderr
from capacc.analyses.market.simulation import Cut, Simulation

STEADY = 0.03  # As a share of the system's size: a move that may change the shape of the risk.
SHARE_POWER = -0.15
"""In a normal tail, the share of EUE that a MW saves goes with about this power of EUE."""

MOST_NOISE = 0.15  # In a guide's standard errors, and so about 0.4 of those of all the samples.


class Correction(NamedTuple):
    """By replicate: which one stands for it, and the plane that is added to that."""

    source: np.ndarray
    rise: np.ndarray
    tilt: np.ndarray
    bump: np.ndarray


class Tangents:
    """risk(x) ≥ risk(xₖ) - savedₖ · (x - xₖ), for each replicate of one simulation's samples."""

    def __init__(self, simulation: Simulation, is_guide: bool = False) -> None:
        self.simulation, self.space, self._is_guide = simulation, simulation.space, is_guide
        self.cuts: list[Cut] = []
        self.heights: list[np.ndarray] = []  # Of each plane, at the point 0.
        self.correction: Correction | None = None
        self.skips_noise = False  # Whether a point that the planes foretell gets no plane.
        self._runs: list[Cut] = []  # As they were simulated, with or without a plane.

    @property
    def size(self) -> int:
        return len(self.cuts)

    def _steadied(self, new: Cut) -> np.ndarray:
        """Its slopes, scaled so that the share of the risk that a firm MW saves is as at first.

        That share changes slowly, and its noise does not. So its own value counts only as the risk
        or the fleet moves far from the first.
        """
        first = next((cut for cut in self.cuts if cut.risk[0] > 0), new)
        far = self.space.distance_mw(new.point - first.point) / (STEADY * self.space.size_mw)
        with np.errstate(divide="ignore", invalid="ignore"):
            then, now = (cut.saved @ self.space.firm / cut.risk for cut in (first, new))
            growth = new.risk / first.risk
            scale = (then * growth**SHARE_POWER / now) ** (1 / (1 + np.log(growth) ** 2 + far**2))
        return new.saved * np.where((then > 0) & (now > 0) & np.isfinite(scale), scale, 1)[:, None]

    def _without_jumps(self, new: Cut) -> np.ndarray:
        """Its risk, brought to where the slopes say that it is, well within what is convex.

        That leaves little room beside a known point, where jumps would hide the curvature.
        """
        least = np.max([c.risk - c.saved @ (new.point - c.point) for c in self.cuts], axis=0)
        most = np.min([c.risk - new.saved @ (new.point - c.point) for c in self.cuts], axis=0)
        middle, room = (least + most) / 2, np.maximum(most - least, 0) / 4
        return np.where(new.risk > 0, np.clip(new.risk, middle - room, middle + room), 0)

    def bend(self, new: Cut) -> float:
        """The most by which the other planes could miss its risk, but for jumps."""
        if self._is_guide or not self.simulation.is_jagged:
            return math.inf
        others = (cut for cut in self.cuts if cut is not new)
        bends = (abs((c.saved[0] - new.saved[0]) @ (new.point - c.point)) for c in others)
        return min(bends, default=math.inf)

    def _known(self, cuts: list[Cut], point: np.ndarray) -> Cut | None:
        dust_mw = 1e-11 * self.space.size_mw
        return next((cut for cut in cuts if np.abs(cut.point - point).max() < dust_mw), None)

    def _foretold(self, new: Cut) -> Cut | None:
        """With the planes' risk, if they miss its own by less than one has had to be lowered.

        That much is noise. A plane for it would only send the search to another fleet as good.
        """
        planes = list(zip(self.cuts, self.heights, strict=True))
        risk = np.max([height - cut.saved @ new.point for cut, height in planes], axis=0)
        noise = max((cut.risk + cut.saved @ cut.point - height)[0] for cut, height in planes)
        is_noise = abs(new.risk[0] - risk[0]) < min(noise, MOST_NOISE * stderr(new.risk))
        return new._replace(risk=new.risk + risk[0] - new.risk[0]) if is_noise else None

    def _simulated(self, point: np.ndarray) -> Cut:
        """Where risk is not convex, an older plane may pass over the new point. It is lowered."""
        if known := self._known(self.cuts, point):
            return known
        if not (new := self._known(self._runs, point)):
            self._runs.append(new := self.simulation.cut(point, self._is_guide))
        if self.skips_noise and (foretold := self._foretold(new)):
            return foretold
        if self._is_guide and self.simulation.is_jagged and self.cuts:
            new = new._replace(saved=self._steadied(new))
            new = new._replace(risk=self._without_jumps(new))
        for cut, height in zip(self.cuts, self.heights, strict=True):
            np.minimum(height, new.risk + cut.saved @ point, out=height)
        self.cuts.append(new)
        self.heights.append(new.risk + new.saved @ point)
        return new

    def at(self, point: np.ndarray) -> Cut:
        cut = self._simulated(point)
        if not self.correction:
            return cut
        source, rise, tilt, bump = self.correction
        risk = cut.risk[source] + rise - tilt @ point
        at = cut.at + self.space.firm * (risk[0] - cut.risk[0]) * bool(self.space.count)
        return Cut(point, risk, cut.saved[source] + tilt, bump, at)

    def planes(self, replicate: int) -> tuple[np.ndarray, np.ndarray]:
        """Their heights, and what they save by (plane, coordinate)."""
        source, rise, tilt = replicate, 0.0, 0.0
        if self.correction:
            source, rise, tilt = (each[replicate] for each in self.correction[:3])
        heights = np.array([height[source] for height in self.heights])
        return heights + rise, np.array([cut.saved[source] for cut in self.cuts]) + tilt

    def safest(self) -> Cut:
        """Of the points at which a firm MW saves anything, if there are any."""
        cuts = [cut for cut in self.cuts if cut.saved[0] @ self.space.firm > 0] or self.cuts
        return self.at(min(cuts, key=lambda cut: cut.risk[0]).point)

    def without(self, year: int) -> "Tangents":
        """A copy, whose further planes are for the replicate without that year alone."""
        other = Tangents(copy.copy(self.simulation), self._is_guide)
        other.cuts, other.heights = self.cuts.copy(), copy.deepcopy(self.heights)
        other.correction = self.correction
        other.simulation.leave_out(year)
        return other

    def corrected(self, sloped: Cut, levelled: Cut, noise: float = 0.0) -> "Tangents":
        """With the slopes that far more samples give at one point, and the level at one.

        These samples then supply only the curvature, which needs few. Both share their cuts.
        The `noise` that they add to the slopes, as a share of their variance, spreads the halves.
        """
        other, source = copy.copy(self), np.arange(sloped.risk.size)
        source[OF_HALVES], other.skips_noise = 0, bool(self.space.count)
        tilt = sloped.saved - self._simulated(sloped.point).saved[source]
        tilt[OF_HALVES] += (tilt[OF_HALVES] - tilt[0]) * (math.sqrt(1 + noise) - 1)
        rise = levelled.risk - other.at(levelled.point).risk[source] + tilt @ levelled.point
        other.correction = Correction(source, rise, tilt, levelled.bump)
        return other
