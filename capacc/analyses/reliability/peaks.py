"""The median (50/50) peak, over which planners state a reserve margin."""

from dataclasses import replace

import numpy as np

from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.system import calendar, forecast, forecast_moves


def median_peak_mw(samples: Samples, steps: np.ndarray | None = None) -> Estimate:
    """Return the median home peak of the weather years, in all that counts or only in some steps.

    It moves as a year is left out, unless a forecast holds it. It also has the error of any
    calibration of the load.
    """
    system = samples.system
    years = samples.years
    found = Estimate.exact(forecast.peak_mw(system, steps), years.total)
    if years.total and not system.plan.seasons:
        peaks_mw = forecast.peaks_of_top_season(system, steps)
        known = np.isfinite(peaks_mw)
        is_kept = years.of_scenario != np.arange(-1, years.total)[:, None]
        weights = (calendar.probabilities(system) * is_kept)[:, known]
        with np.errstate(invalid="ignore"):  # One year alone may have a peak in these steps.
            medians = forecast_moves.smooth_median(
                peaks_mw[known], weights, years.of_scenario[known]
            )
        return replace(found, years=found.value + medians[1:] - medians[0]) * samples.load_ratio
    for drift in samples.drifts:
        if drift.kind == "load":
            found = found * (1 + drift.with_years(years.total).share(samples.model))
    return found
