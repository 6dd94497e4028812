"""The capacity at which one more MW costs just as much as the unserved energy that it saves."""

import math

import numpy as np

from capacc.engine import perturbation
from capacc.errors import InputError
from capacc.messages import ESTIMATE
from capacc.options import Curve
from capacc.risk.equations import stride_mw
from capacc.risk.risk import Risk
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate, apply
from capacc.stats.roots import Search, find_root

FIRST_SAMPLES = 4096
"""So many find the place roughly, and soon even where the system is often short."""

NEARNESS = 1 / 32
"""The search ends within this share of a stride. The cost is flat there, so that is ample."""

CHORD_STRIDES = 1.0
"""The fall of the MRI is measured this far to each side, as it moves in steps over a few MW."""


def firm_mw(samples: Samples, options: Curve) -> Estimate:
    """Return the firm MW to add at which the price of a MW equals the value of its MRI."""
    assert options.price and options.voll
    model = samples.model
    firm = perturbation.firm(model, options.reference)
    stride = stride_mw(model)
    break_even_h = options.price / options.voll

    def log_excess(some: Samples, places_mw: list[float]) -> Estimate:
        """Return how far the price is above what one more MW saves, as a logarithm."""
        mri = Risk(some).slope([firm * mw for mw in places_mw], [firm], "least cost")[:, 0]
        least_h = 1e-9 * break_even_h  # With no shortfall left, a MW saves nothing.
        return apply(lambda each: np.log(break_even_h / np.maximum(each, least_h)), mri)

    def root_mw(some: Samples, start_mw: float) -> float:
        limits = (-2 * model.size_mw, 2 * model.size_mw)
        search = Search(
            start_mw - stride, start_mw + stride, NEARNESS * stride, start_mw, limits=limits
        )
        found = find_root(lambda mw: float(log_excess(some.fixed, [mw])[0]), search).x
        if math.isnan(found):
            raise InputError(
                f"A MW at a price of {options.price:g} never pays: it would have to save "
                f"{break_even_h:,.4g} hours of lost load. The price is for each MW and study "
                "period, and --voll for each MWh."
            )
        return found

    rough_mw = root_mw(samples.head(FIRST_SAMPLES), 0.0)
    near = samples.near([firm * rough_mw]) if abs(rough_mw) > stride else samples
    for caution in near.cautions:
        ESTIMATE.warn(caution)
    mw = root_mw(near, rough_mw)
    chord_mw = CHORD_STRIDES * stride
    below, here, above = log_excess(near, [mw - chord_mw, mw, mw + chord_mw])
    slope = float(above - below) / (2 * chord_mw)
    # Each replicate's root is where its own chord would cross.
    moves = (below + here + above) / 3
    found = mw - (moves - moves.value) / slope
    return found.with_error(NEARNESS * stride / math.sqrt(12)) if model.is_random else found
