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
"""A day's worth is at most this share of the day's even part of the budget, or of the tank."""

NEVER = dict.fromkeys(("kept_mwh", "paced_mwh", "usable_mwh"), np.inf)
"""The floors of a storage that never runs ahead."""


def run_ahead(system: System) -> bool:
    """Return whether this system's plants run ahead of its storages, and so may charge them."""
    return bool(system.plants_charge_storage) and operation.plant_order_matters(system)


def floors(system: System, plant: Storage, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the STORAGE_SPEC fields that say how much energy a plant keeps back.

    `fields` has the plant's other fields. Unless storages go by priority, its `hours_per_mwh` is
    replaced too, so that its time-to-go counts for each day that its budget must still last.
    """
    # The most that one step can take out of it.
    drain_mwh = (fields["give_mw"] * fields["drawn_per_mw"]).max()
    if plant.budget is None:
        drain_mwh = max(drain_mwh - fields["grant_mwh"].min(), 0)
        steps_left = operation.whole_steps(system, None)
        days = np.ones(1)
        share = np.ones(1)
    else:
        steps_left, period_steps = calendar.steps_left(system, plant.budget)
        days = np.maximum(steps_left * system.step_h / 24, 1)
        share = np.minimum(days * 24 / system.step_h / period_steps, 1)
    # What it could not use even at full output costs nothing, unless it may leak or be bought.
    is_closed = not fields["take_mw"].any() and fields["carryover"].min() == 1
    usable_mwh = steps_left * drain_mwh if is_closed else np.inf
    if system.storage_policy == "priority":  # The rest keeps the place that it was given.
        return NEVER | {"kept_mwh": usable_mwh, "usable_mwh": usable_mwh}
    hours_per_mwh = fields["hours_per_mwh"] / days
    return {
        "hours_per_mwh": hours_per_mwh,
        "kept_mwh": np.minimum(KEPT_H / hours_per_mwh, usable_mwh),
        "paced_mwh": KEPT_SHARE * share * fields["energy_mwh"],
        "usable_mwh": usable_mwh,
    }
