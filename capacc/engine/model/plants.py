"""How much of its energy a plant with a budget or a tank may spend ahead of the storages.

It follows a rule curve: for each day until its budget is renewed, it keeps a day's worth for
shortfalls. A tank keeps one day's. All of that is known from the calendar.
"""

from typing import Any

import numpy as np

from capacc.system import Storage, System, calendar, operation

KEPT_H = 8.0
"""A day's worth is this many hours of full output, which see a long peak through."""

KEPT_SHARE = 0.9
"""Or it is this much of the day's even share of the budget, or of the tank, if that is less."""

NEVER = dict.fromkeys(("kept_mwh", "paced_mwh", "usable_mwh"), np.inf)
"""The floors of a storage that never runs ahead."""


def run_ahead(system: System) -> bool:
    return bool(system.plants_charge_storage) and operation.plant_order_matters(system)


def floors(system: System, plant: Storage, columns: dict[str, Any]) -> dict[str, Any]:
    """Its floors, given its other columns of STORAGE_SPEC, and its time-to-go for each day left."""
    drain_mwh = (columns["give_mw"] * columns["drawn_per_mw"]).max()
    if plant.budget is None:
        drain_mwh = max(drain_mwh - columns["grant_mwh"].min(), 0)
        left, days, share = operation.whole_steps(system, None), np.ones(1), np.ones(1)
    else:
        left, steps = calendar.steps_left(system, plant.budget)
        days = np.maximum(left * system.step_h / 24, 1)
        share = np.minimum(days * 24 / system.step_h / steps, 1)
    # What it could not use even at full output costs nothing, unless it may leak or be bought.
    is_closed = not columns["take_mw"].any() and columns["carryover"].min() == 1
    usable_mwh = left * drain_mwh if is_closed else np.inf
    if system.storage_policy == "priority":  # The rest keeps the place that it was given.
        return NEVER | {"kept_mwh": usable_mwh, "usable_mwh": usable_mwh}
    hours_per_mwh = columns["hours_per_mwh"] / days
    return {
        "hours_per_mwh": hours_per_mwh,
        "kept_mwh": np.minimum(KEPT_H / hours_per_mwh, usable_mwh),
        "paced_mwh": KEPT_SHARE * share * columns["energy_mwh"],
        "usable_mwh": usable_mwh,
    }
