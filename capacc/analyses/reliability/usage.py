"""How large the events are, and how much demand response is called to prevent them."""

import numpy as np
import xarray as xr

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.kernels.replay import response_use
from capacc.engine.model.model import Model
from capacc.stats import metrics
from capacc.stats.estimate import least_stderr
from capacc.stats.moments import Moments

_ROUND = np.array([float(f"{digit}e{power}") for power in range(-3, 9) for digit in (1, 2, 5)])
_HOURS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 48, 96, 168, 336, 720])
THRESHOLDS = {"energy_mwh": _ROUND, "depth_mw": _ROUND, "duration_h": _HOURS}
"""The round sizes at which each measure of an event is tabulated."""

USES = {"calls": "calls", "hours": "h", "energy_mwh": "MWh"}


def event_counts(model: Model, samples: range, episodes: Episodes) -> dict[str, Moments]:
    """Count each sample's events, and then those that reach each threshold of each measure."""
    step_h = model.system.step_h
    found = {}
    events = find_shortfalls(model, episodes).events(step_h)
    short, sample = np.unique(events["sample"], return_inverse=True)
    sizes = events["energy_mwh"], events["peak_mw"], events["steps"] * step_h
    for (measure, thresholds), size in zip(THRESHOLDS.items(), sizes, strict=True):
        counts = np.zeros((thresholds.size + 1, short.size))
        np.add.at(counts, (np.searchsorted(thresholds, size * (1 + 1e-9), "right"), sample), 1)
        found[measure] = Moments.of(np.cumsum(counts[::-1], axis=0)[::-1], len(samples))
    return found


def distribution(counts: dict[str, Moments]) -> xr.Dataset:
    """Tabulate the thresholds, from the last that every event reaches to the last that any does."""
    rows = []
    for measure, moments in counts.items():
        reached = np.flatnonzero(moments.nonzero)
        hits = moments.nonzero[0]
        first = np.count_nonzero(moments.mean >= moments.mean[0] * (1 - 1e-12)) - 1
        for i in reached[max(first, 1) :]:
            least = least_stderr(float(i == first), hits)  # Every event so far has reached it.
            stderr = max(moments.ratio_stderr[i], least) if hits > 1 else np.nan
            rate = moments.mean[i], moments.stderr[i]
            rows.append((measure, THRESHOLDS[measure][i - 1], moments.ratio[i], stderr, *rate))
    names = ("measure", "at_least", "share", "share_stderr", "per_period", "per_period_stderr")
    columns = {name: ("row", [row[i] for row in rows]) for i, name in enumerate(names)}
    return xr.Dataset(columns).set_coords(names[:2])


def call_moments(model: Model, samples: range, episodes: Episodes) -> Moments:
    """Sum each of USES for each demand response."""
    used = response_use(model.fleet.fresh(), model.steps, episodes) * episodes.weight
    return Moments.of(used.reshape(len(USES) * used.shape[1], used.shape[2]), len(samples))


def calls(names: list[str], moments: Moments) -> xr.Dataset:
    variables = {}
    for i, (use, unit) in enumerate(USES.items()):
        found = [metrics.mean_of_rare(moments, i * len(names) + j) for j in range(len(names))]
        variables[use] = ("resource", [each.value for each in found], {"units": unit})
        variables[f"{use}_stderr"] = ("resource", [each.stderr for each in found], {"units": unit})
    return xr.Dataset(variables, {"resource": names})
