"""How much each demand response is called on in a study period."""

import numpy as np
import xarray as xr

from capacc.engine.kernels.layout import Episodes
from capacc.engine.kernels.replay import response_use
from capacc.engine.model.model import Model
from capacc.engine.runs import added_up
from capacc.stats.metrics import mean_of_rare
from capacc.stats.moments import Moments

USES = {"calls": "calls", "hours": "h", "energy_mwh": "MWh"}
"""What is counted, with its unit."""


def sum_calls(model: Model, samples: range, episodes: Episodes) -> Moments:
    """Return the moments of a flattened array by (use, demand response)."""
    used = response_use(model.fleet.fresh(), model.steps, episodes) * episodes.weight
    uses, responses, active_samples = used.shape
    _, by_sample = added_up(episodes.sample, used.reshape(uses * responses, active_samples).T)
    return Moments.of(by_sample.T, len(samples))


def tabulate_calls(names: list[str], moments: Moments) -> xr.Dataset:
    """Tabulate what `sum_calls` has found, given the names of the demand responses in order."""
    places = np.arange(moments.mean.size).reshape(len(USES), len(names))
    variables = {}
    for (use, unit), own_places in zip(USES.items(), places.tolist(), strict=True):
        found = [mean_of_rare(moments, place) for place in own_places]
        variables[use] = ("resource", [each.value for each in found], {"units": unit})
        variables[f"{use}_stderr"] = ("resource", [each.stderr for each in found], {"units": unit})
    return xr.Dataset(variables, {"resource": names})
