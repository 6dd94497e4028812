"""The widths over which IPA smooths the jumps of demand response. See kernels/jumps.py."""

from typing import NamedTuple

import numpy as np

WIDTH = 0.3
"""As a share of the scale."""

SCALES_IN_SPREADS = (0.25, 1.2)  # The scale is taken to lie within so many spreads of the outages.
FEW_SHORT = 2500


class Scale(NamedTuple):
    mw: float  # Of firm capacity, over which EUE changes by a factor of e, and so does its slope.
    short_share: float  # Of the samples.


class Smoothing(NamedTuple):
    """Later samples get narrower widths, so that the bias falls as fast as the error.

    A sample's width goes by its own number, as in Wolverton and Wagner's recursive estimator. So
    more samples leave the values of the earlier ones as they are.
    """

    widest_mw: tuple[float, ...]  # By region.
    wide_samples: int = 1  # So many get the widest. They hold about FEW_SHORT short ones.

    @staticmethod
    def of(variances: np.ndarray, scale: Scale) -> "Smoothing":
        """A region's width goes with the spread of its outages.

        With no outages, nothing smooths the jumps.

        >>> Smoothing.of(np.array([900.0, 100.0]), Scale(32, 0.1))
        Smoothing(widest_mw=(7.2, 2.4), wide_samples=25000)
        """
        least, most = np.multiply(SCALES_IN_SPREADS, np.sqrt(variances.sum()))
        mw = WIDTH * np.clip(scale.mw, least, most) * np.sqrt(variances)
        mw /= np.sqrt(variances).sum() or 1
        wide_samples = round(FEW_SHORT / max(scale.short_share, 1e-6))
        return Smoothing(tuple(float(f"{x:.2g}") for x in mw), wide_samples)

    def widths_mw(self, sample: np.ndarray) -> np.ndarray:
        """By (sample, region). They are rounded, so that the last bit of a power tells on none.

        >>> Smoothing((8.0,), 100).widths_mw(np.array([0, 100, 3200])).ravel().tolist()
        [8.0, 8.0, 4.0]
        """
        shares = np.maximum(sample / self.wide_samples, 1) ** -0.2
        return np.outer(np.round(shares * 256) / 256, self.widest_mw)
