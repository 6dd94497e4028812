"""The widths over which IPA smooths the jumps of demand response. See kernels/jumps.py."""

from typing import NamedTuple

import numpy as np

WIDTH = 0.3
"""The half-width of the band, as a share of the scale. A wider one has less noise and more bias."""

# A measured scale is noisy, so it is held between these multiples of the spread of the outages.
SCALES_IN_SPREADS = (0.25, 1.2)
# Until about this many samples are short, noise outweighs the bias, and the band stays widest.
FEW_SHORT = 2500


class Scale(NamedTuple):
    """How fast a system's risk changes with capacity, and how common its shortfalls are."""

    mw: float  # The firm MW over which EUE changes by a factor of e, and so does its slope.
    short_share: float  # The share of the samples that have a shortfall.


class Smoothing(NamedTuple):
    """The half-width of the band over which each sample's jumps are smoothed.

    Later samples get narrower bands, so that the bias falls as fast as the error. A sample's width
    goes by its own number, as in Wolverton and Wagner's recursive estimator. So more samples leave
    the values of the earlier ones as they are.
    """

    widest_mw: tuple[float, ...]  # By region.
    wide_samples: int = 1  # How many samples get the widest band. About FEW_SHORT are short.

    @staticmethod
    def of(variances: np.ndarray, scale: Scale) -> "Smoothing":
        """Return the smoothing for a system whose regions' outages have these variances.

        The regions share the width by the spread of their outages. With no outages it is 0. Widths
        are rounded to two digits, so that a slightly different scale gives the same ones.

        >>> Smoothing.of(np.array([900.0, 100.0]), Scale(32, 0.1))
        Smoothing(widest_mw=(7.2, 2.4), wide_samples=25000)
        """
        least, most = np.multiply(SCALES_IN_SPREADS, np.sqrt(variances.sum()))
        mw = WIDTH * np.clip(scale.mw, least, most) * np.sqrt(variances)
        mw /= np.sqrt(variances).sum() or 1
        wide_samples = round(FEW_SHORT / max(scale.short_share, 1e-6))
        return Smoothing(tuple(float(f"{x:.2g}") for x in mw), wide_samples)

    def widths_mw(self, sample: np.ndarray) -> np.ndarray:
        """Return the half-widths of these samples, by (sample, region).

        They shrink as the fifth root of the sample's number. They are rounded, as the last bit of a
        power may differ between machines.

        >>> Smoothing((8.0,), 100).widths_mw(np.array([0, 100, 3200])).ravel().tolist()
        [8.0, 8.0, 4.0]
        """
        shares = np.maximum(sample / self.wide_samples, 1) ** -0.2
        return np.outer(np.round(shares * 256) / 256, self.widest_mw)
