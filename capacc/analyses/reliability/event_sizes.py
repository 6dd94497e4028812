"""How often shortfall events reach round sizes of energy, depth and duration.

The samples must be whole periods, which have no weights.
"""

import numpy as np
import xarray as xr

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.stats.estimate import least_stderr
from capacc.stats.moments import Moments

# These are read from text, so that each is the float nearest to its round number.
_ROUND = np.array([float(f"{digit}e{power}") for power in range(-3, 9) for digit in (1, 2, 5)])
_HOURS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 48, 96, 168, 336, 720])

SIZES = {"energy_mwh": _ROUND, "depth_mw": _ROUND, "duration_h": _HOURS}
"""The sizes at which each measure of an event is tabulated."""

NEARLY = 1 + 1e-9
"""An event that misses a size only by the rounding of a sum is taken to reach it."""


def count_events(model: Model, samples: range, episodes: Episodes) -> dict[str, Moments]:
    """Return, for each measure, the moments of some counts of events in a sample.

    Count 0 is of all its events, and count k of those that reach the measure's size k - 1.
    """
    step_h = model.system.step_h
    events = find_shortfalls(model, episodes).events(step_h)
    short_samples, sample_of_event = np.unique(events["sample"], return_inverse=True)
    measured = {
        "energy_mwh": events["energy_mwh"],
        "depth_mw": events["peak_mw"],
        "duration_h": events["steps"] * step_h,
    }
    found = {}
    for measure, sizes in SIZES.items():
        sizes_reached = np.searchsorted(sizes, measured[measure] * NEARLY, "right")
        exactly = np.zeros((sizes.size + 1, short_samples.size))
        np.add.at(exactly, (sizes_reached, sample_of_event), 1)
        at_least = np.cumsum(exactly[::-1], axis=0)[::-1]
        found[measure] = Moments.of(at_least, len(samples))
    return found


def _rows(measure: str, counts: Moments) -> list[tuple]:
    """Return the rows of one measure, from the largest size that every event reaches.

    If events last 2 to 7 hours, the rows are for 2, 3, 4 and 6 hours.
    """
    short_samples = counts.nonzero[0]
    reached_by_all = int(np.sum(counts.mean >= counts.mean[0] * (1 - 1e-12))) - 1
    reached_by_any = int(np.count_nonzero(counts.nonzero)) - 1
    rows = []
    for k in range(max(reached_by_all, 1), reached_by_any + 1):
        share_stderr = counts.ratio_stderr[k] if short_samples > 1 else np.nan
        if k == reached_by_all:  # The next event might fall short of it.
            share_stderr = np.maximum(share_stderr, least_stderr(1.0, short_samples))
        share = counts.ratio[k]  # This is count k over count 0.
        rows.append(
            (measure, SIZES[measure][k - 1], share, share_stderr, counts.mean[k], counts.stderr[k])
        )
    return rows


def distribution(counts: dict[str, Moments]) -> xr.Dataset:
    """Tabulate what `count_events` has found."""
    rows = [row for measure, moments in counts.items() for row in _rows(measure, moments)]
    names = ("measure", "at_least", "share", "share_stderr", "per_period", "per_period_stderr")
    columns = {name: ("row", [row[i] for row in rows]) for i, name in enumerate(names)}
    return xr.Dataset(columns).set_coords(names[:2])
