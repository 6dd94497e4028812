"""The chance that more than so many MW are out, by the saddle-point method, and the tilt for it.

Independent losses add their cumulants. So the outages of units and the luck of a day that is drawn
from history are each worked out on one grid of tilts, and then summed.
"""

from typing import NamedTuple

import numpy as np

DEEPEST = 30.0  # No tilt aims at outages that are rarer than exp(-DEEPEST).

BLUR = 0.3
"""A bin's days are blurred by this share of their spread. A day that the rough model finds just
safe may be short, and with no blur it would never be aimed at."""


class Bins(NamedTuple):
    """The historical days of each bin, and the hour of a bin that each kind of half day has."""

    members: list[tuple[np.ndarray, np.ndarray]]  # Their chances, and MW by (member, step of day).
    place: np.ndarray  # (kind,): a bin times the steps in a day, plus a step of the day

    def cumulants(self, tilts: np.ndarray) -> np.ndarray:
        """Return the log of the MGF, the mean and the variance by (kind, tilt), under each tilt."""
        found = []
        for chances, mw in self.members:
            exponents = mw[:, :, None] * tilts
            largest = exponents.max(axis=0)
            weights = chances[:, None, None] * np.exp(exponents - largest)
            total = weights.sum(axis=0)
            mean = (weights * mw[:, :, None]).sum(axis=0) / total
            variance = (weights * (mw[:, :, None] - mean) ** 2).sum(axis=0) / total
            blur = BLUR**2 * (chances @ mw**2)[:, None]
            log_mgf = np.log(total) + largest + blur * tilts**2 / 2
            found.append([log_mgf, mean + blur * tilts, variance + blur])
        return np.concatenate(found, axis=1)[:, self.place]


class Tail:
    """The distribution of one area's outages in each kind of half day, under a grid of tilts.

    Parts of like size are taken as `count` equal units, each of `mw` and out with chance `share`.
    So the log of the moment generating function (MGF), and the tilted mean and spread, are sums of
    binomial terms. All three are by (kind, tilt).
    """

    def __init__(self, sums: np.ndarray, kind: np.ndarray, bins: Bins | None = None) -> None:
        """Build the grid from the sums that `outages_by_size` gives for each kind.

        `kind` has the kind of each half of each day.
        """
        self._kind = kind
        expected_out, squared_shares, expected_mw = sums
        weight = np.maximum(expected_out, 1e-300)
        share = np.clip(squared_shares / weight, 1e-300, 1 - 1e-12)
        mw = expected_mw / weight
        count = expected_out / share
        variances = (expected_out * (1 - share) * mw**2).sum(axis=1)
        if bins:
            variances = variances + bins.cumulants(np.zeros(1))[2, :, 0]
        spread_mw = np.sqrt(variances.max()) or 1.0
        all_mw = mw[kind]
        least_mw = min(np.median(all_mw[all_mw > 0]) if mw.any() else np.inf, spread_mw)
        # The grid runs from a tilt that hardly moves the mean to one that puts most units out.
        self.tilts = np.r_[0, np.geomspace(0.05 / spread_mw, 20 / least_mw, 31)]
        cumulants = np.zeros((3, len(mw), self.tilts.size))
        for i, tilt in enumerate(self.tilts):
            log_odds = np.minimum(tilt * mw, 600)  # More would underflow below.
            scale = share + (1 - share) * np.exp(-log_odds)
            tilted = share / scale
            cumulants[0, :, i] = (count * (np.log(scale) + log_odds)).sum(axis=1)
            cumulants[1, :, i] = (count * tilted * mw).sum(axis=1)
            cumulants[2, :, i] = (count * tilted * (1 - tilted) * mw**2).sum(axis=1)
        if bins:
            cumulants += bins.cumulants(self.tilts)
        self.log_mgf, self.mean, self.spread = cumulants
        np.sqrt(self.spread, out=self.spread)
        # For each kind, the last tilt whose mean is not too rare to aim at.
        is_in_reach = self.log_mgf - self.tilts * self.mean > -DEEPEST
        self.deepest = is_in_reach.cumprod(axis=1).sum(axis=1) - 1

    def beyond(self, halves: np.ndarray, mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of the chance that more than `mw` is out, and the tilt toward that.

        `halves` has positions among the halves of days, one for each value of `mw`.
        """
        kind = self._kind[halves]
        # Chernoff's bound, with the saddle-point correction. The 2.5 is about the root of 2π.
        bounds = self.log_mgf[kind] - self.tilts * mw[:, None]
        best = bounds.argmin(axis=1)
        log_risk = bounds.min(axis=1) - np.log1p(2.5 * self.tilts[best] * self.spread[kind, best])
        # Interpolate between the two tilts whose means lie either side of the MW.
        passed = (self.mean[kind] < mw[:, None]).sum(axis=1)
        high = np.clip(passed, 1, np.maximum(self.deepest[kind], 1))
        below = self.mean[kind, high - 1]
        above = self.mean[kind, high]
        part = np.clip((mw - below) / np.maximum(above - below, 1e-12), 0, 1)
        return log_risk, self.tilts[high - 1] + part * np.diff(self.tilts)[high - 1]
