"""What engine/kernels/safety.py knows of a fleet's storages."""

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.safety import Gauge
from capacc.engine.kernels.tolerances import PAST_FULL
from capacc.engine.model.fleet import specs_of


def build_gauge(fleet: layout.Fleet, steps: int) -> Gauge:
    """With no room yet for `passable`."""
    storages, opening = fleet.storages, fleet.storage_specs[fleet.storages["first"]]
    draws_h = opening["give_mw"] * opening["drawn_per_mw"] * opening["hours_per_mwh"]
    rise_per_mw = opening["stored_per_mw"] * opening["hours_per_mwh"]
    is_plain = (storages["is_simple"] == 1) & np.isclose(draws_h, fleet.step_h, 1e-12, 0)
    is_plain &= (opening["take_mw"] > 0) & (fleet.regions.size == 1) & (not fleet.by_rank)
    # A plant may run for others, and an early call can leave a debt however full the storages are.
    is_plain &= np.isinf(opening["kept_mwh"]) & (not fleet.calls_early)
    hours = opening["energy_mwh"] * opening["hours_per_mwh"]
    index = np.flatnonzero(is_plain)[np.argsort(hours[is_plain], kind="stable")]

    plain = np.zeros(index.size, layout.PLAIN)
    plain["index"], plain["hours"] = index, hours[index]
    plain["full_h"] = hours[index] * (1 + PAST_FULL)
    plain["give_mw"] = (storages["size"] * opening["give_mw"])[index]
    longest_first = index[::-1]
    rises_h = (opening["take_mw"] * rise_per_mw)[longest_first]
    plain["rise_h"] = np.minimum.accumulate(rises_h)[::-1]
    mw_per_rise = np.cumsum((storages["size"] / rise_per_mw)[longest_first])[::-1]
    plain["rise_per_mw"] = 1 / np.maximum(mw_per_rise, 1e-30)

    specs = [specs_of(storage, fleet.storage_specs, steps) for storage in storages]
    take_mw = storages["size"] * [each["take_mw"].max() for each in specs]
    first_h = (storages["initial_mwh"] * opening["hours_per_mwh"])[index]
    has_long = index.size > 1 and plain["hours"][-1] > plain["full_h"][-2]
    fed = np.flatnonzero([each["feed_mw"].any() for each in specs])
    feed_mw = np.zeros((steps if fed.size else 1, fleet.regions.size))
    for i in fed:
        feed_mw[:, storages["region"][i]] += storages["size"][i] * specs[i]["feed_mw"]
    fed = fed[storages["bit"][fed] != layout.NEVER_OUT]
    return Gauge(
        plain,
        feed_mw,
        np.column_stack([fed, storages["bit"][fed]]),
        float(take_mw[~is_plain].sum()),
        bool(index.size and is_plain.all()),
        float(first_h[first_h < hours[index]].min(initial=hours.max(initial=0))),
        float(first_h[-1]) if has_long else np.nan,
        np.zeros(0, bool),
    )
