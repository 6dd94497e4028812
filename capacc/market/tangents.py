"""What is known of the risk: a plane that touches it at each point that was simulated."""

import copy
from typing import NamedTuple

import numpy as np

from capacc.market.replicates import OF_HALVES
from capacc.market.simulation import Cut, Simulation


class Correction(NamedTuple):
    """By replicate: which one stands for it, and the plane that is added to that."""

    source: np.ndarray
    rise: np.ndarray
    tilt: np.ndarray
    bump: np.ndarray


class Tangents:
    """risk(x) ≥ risk(xₖ) - savedₖ · (x - xₖ), for each replicate of one simulation's samples."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.space = simulation, simulation.space
        self._cuts: list[Cut] = []
        self._heights: list[np.ndarray] = []  # Of each plane, at the point 0.
        self.correction: Correction | None = None

    @property
    def size(self) -> int:
        return len(self._cuts)

    def _simulated(self, point: np.ndarray) -> Cut:
        """Where risk is not convex, an older plane may pass over the new point. It is lowered."""
        for cut in self._cuts:
            if np.abs(cut.point - point).max() < 1e-11 * self.space.size_mw:
                return cut
        new = self.simulation.cut(point)
        for cut, height in zip(self._cuts, self._heights, strict=True):
            np.minimum(height, new.risk + cut.saved @ point, out=height)
        self._cuts.append(new)
        self._heights.append(new.risk + new.saved @ point)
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
        heights = np.array([height[source] for height in self._heights])
        return heights + rise, np.array([cut.saved[source] for cut in self._cuts]) + tilt

    def safest(self) -> Cut:
        """Of the points at which a firm MW saves anything, if there are any."""
        cuts = [cut for cut in self._cuts if cut.saved[0] @ self.space.firm > 0] or self._cuts
        return self.at(min(cuts, key=lambda cut: cut.risk[0]).point)

    def corrected(self, exact: Cut) -> "Tangents":
        """With the level and the slopes that far more samples give at one point.

        These samples then supply only the curvature, which needs few. Both share their cuts.
        """
        own, other = self._simulated(exact.point), copy.copy(self)
        source = np.arange(exact.risk.size)
        source[OF_HALVES] = 0
        tilt = exact.saved - own.saved[source]
        rise = exact.risk - own.risk[source] + tilt @ exact.point
        other.correction = Correction(source, rise, tilt, exact.bump)
        return other
