"""Describe a fleet's storages to engine/kernels/safety.py, which explains the method."""

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.safety import Gauge
from capacc.engine.kernels.tolerances import PAST_FULL
from capacc.engine.model.fleet import specs_of


def _are_plain(fleet: layout.Fleet, opening: np.ndarray) -> np.ndarray:
    """Return which storages one common level can bound. `opening` has each one's first spec."""
    # An early call can leave a debt however full the storages are.
    if fleet.regions.size > 1 or fleet.by_rank or fleet.calls_early:
        return np.zeros(fleet.storages.size, bool)
    hours_drawn = opening["give_mw"] * opening["drawn_per_mw"] * opening["hours_per_mwh"]
    gives_rated_power = np.isclose(hours_drawn, fleet.step_h, rtol=1e-12, atol=0)
    can_charge = opening["take_mw"] > 0
    never_runs_ahead = np.isinf(opening["kept_mwh"])  # A plant may run for the others.
    return (fleet.storages["is_simple"] == 1) & gives_rated_power & can_charge & never_runs_ahead


def _plain_records(
    storages: np.ndarray, opening: np.ndarray, index: np.ndarray, hours: np.ndarray
) -> np.ndarray:
    """Return the PLAIN records of the storages at `index`, which runs from the shortest up."""
    plain = np.zeros(index.size, layout.PLAIN)
    plain["index"] = index
    plain["hours"] = hours[index]
    plain["full_h"] = hours[index] * (1 + PAST_FULL)
    plain["give_mw"] = (storages["size"] * opening["give_mw"])[index]
    # To raise the level, a surplus must charge a storage and all the longer ones together.
    longest_first = index[::-1]
    rise_per_mw = opening["stored_per_mw"] * opening["hours_per_mwh"]
    rises_h = (opening["take_mw"] * rise_per_mw)[longest_first]
    plain["rise_h"] = np.minimum.accumulate(rises_h)[::-1]
    mw_per_rise = np.cumsum((storages["size"] / rise_per_mw)[longest_first])[::-1]
    plain["rise_per_mw"] = 1 / np.maximum(mw_per_rise, 1e-30)  # Candidates have no size.
    return plain


def build_gauge(fleet: layout.Fleet, steps: int) -> Gauge:
    """Return the gauge of a fleet. Its `passable` is empty, as each thread needs its own."""
    storages = fleet.storages
    opening = fleet.storage_specs[storages["first"]]
    is_plain = _are_plain(fleet, opening)
    hours = opening["energy_mwh"] * opening["hours_per_mwh"]
    index = np.flatnonzero(is_plain)[np.argsort(hours[is_plain], kind="stable")]
    plain = _plain_records(storages, opening, index, hours)

    specs = [specs_of(storage, fleet.storage_specs, steps) for storage in storages]
    take_mw = storages["size"] * [each["take_mw"].max() for each in specs]
    # The proof does not rely on an inflow that is drawn from history.
    has_feed = np.array([each["feed_mw"].any() for each in specs], bool)
    fed = np.flatnonzero(has_feed & (storages["drawn"] == 0))
    feed_mw = np.zeros((steps if fed.size else 1, fleet.regions.size))
    for i in fed:
        feed_mw[:, storages["region"][i]] += storages["size"][i] * specs[i]["feed_mw"]
    for parts, all_specs in (
        (storages, fleet.storage_specs),
        (fleet.responses, fleet.response_specs),
    ):
        for part in parts[fleet.regions["neighbour"][parts["region"]] > 0]:
            most_mw = specs_of(part, all_specs, steps)["take_mw"].max()
            feed_mw[:, part["region"]] -= part["size"] * most_mw
    fallible_fed = fed[storages["bit"][fed] != layout.NEVER_OUT]

    initial_h = (storages["initial_mwh"] * opening["hours_per_mwh"])[index]
    not_full_h = initial_h[initial_h < hours[index]]
    has_one_longest = index.size > 1 and plain["hours"][-1] > plain["full_h"][-2]
    return Gauge(
        plain=plain,
        feed_mw=feed_mw,
        fed=np.column_stack([fallible_fed, storages["bit"][fallible_fed]]),
        others_take_mw=float(take_mw[~is_plain].sum()),
        covers_all=bool(index.size and is_plain.all()),
        first_level_h=float(not_full_h.min(initial=hours.max(initial=0))),
        first_long_h=float(initial_h[-1]) if has_one_longest else np.nan,
        passable=np.zeros(0, bool),
    )
