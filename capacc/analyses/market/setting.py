"""What a search is about: a space of systems, the risk that counts, and the market's replicates.

A market's errors come from clearing it again for each replicate of its samples, which are those of
`stats/halves.py`. Inside this package, a figure is an array whose first axis is the replicate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capacc.analyses.planning.targets import Target
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.risk.planes import MixLack, MixRisk
from capacc.samples.drift import Drift
from capacc.samples.mixes import MixSamples, Space
from capacc.samples.tasks import Years
from capacc.stats import halves
from capacc.stats.estimate import Estimate
from capacc.system import System


def _moves(amount: Estimate) -> np.ndarray:
    """Return how far a figure moves in each replicate. The halves are scaled to its own error."""
    moves = np.nan_to_num(halves.replicates_of(amount) - amount.value)
    spread = halves.stderr(moves)
    if spread > 0:
        moves[halves.OF_HALVES] *= amount.stderr / spread
    return moves


class Replicates(NamedTuple):
    """How calibrations and forecasts would have set the system in each replicate."""

    load: np.ndarray  # (replicate,): the share by which the load would be higher
    firm_mw: np.ndarray  # (replicate,): the perfect MW that it would have more
    neighbours_mw: Mapping[str, np.ndarray] = {}  # The same, for each neighbour by its name.

    @staticmethod
    def of(system: System, drifts: Sequence[Drift] = ()) -> "Replicates":
        years = Years.of(system).total
        drifts = [drift.with_years(years) for drift in drifts]
        if not all(np.isfinite(drift.amount.years).all() for drift in drifts):
            ESTIMATE.warn("The load's weather error is unknown, so the market's is not given.")
            years = 0
        size = halves.GROUPS + years
        scale = np.ones(size)
        firm_mw = np.zeros(size)
        neighbours_mw = {}
        for drift in drifts:
            moves = _moves(drift.amount)[:size]
            if drift.kind == "load":
                scale *= 1 + moves / float(drift.amount)
            elif drift.kind == "neighbour":
                neighbours_mw[drift.region] = moves
            else:
                firm_mw += moves
        return Replicates(scale - 1, firm_mw, neighbours_mw)

    @property
    def size(self) -> int:
        return self.load.size

    def values(self, figure: Estimate) -> np.ndarray:
        """Return a figure in each replicate. It is 0 without a year that has all the samples."""
        return np.nan_to_num(halves.replicates_of(figure)[: self.size])


@dataclass(frozen=True, eq=False)
class Setting:
    """The risk of a point is its EUE or, with a `count` as the target, the firm MW it lacks."""

    space: Space
    replicates: Replicates
    count: Target | None = None

    def points(self, resources_mw: Any = 0.0, firm_mw: Any = 0.0) -> np.ndarray:
        """Return a point for each replicate, with that replicate's own load and perfect MW."""
        space = self.space
        points = np.outer(self.replicates.firm_mw, space.firm)
        points[:, space.resources] += resources_mw
        points[:, space.regions] += firm_mw
        for region, mw in self.replicates.neighbours_mw.items():
            points[:, len(space.names) + space.system.regions.index(region)] += mw
        points[:, -1] = self.replicates.load * space.size_mw
        return points

    def risk(
        self, sampling: Sampling, point: np.ndarray, is_checked: bool = True, is_guide: bool = False
    ) -> MixRisk:
        """Draw samples at a point, and return the risk on them."""
        mixes = MixSamples(self.space, sampling, point, is_checked)
        if self.count:
            return MixLack(mixes, self.count.metric, self.count.value, is_guide)
        return MixRisk(mixes, is_guide)
