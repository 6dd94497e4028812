"""The least unserved energy that an operator who knew every outage ahead could reach in one region.

It is a linear program, and shares no code with the product.
"""

import dense
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def least_unserved_mwh(system, seed, sample):
    """For hourly steps, stores with no inflow, and programmes that do not count their calls."""
    margin = dense.margins(system, seed, sample)[:, 0]
    stores = dense.Table(system, system.storage, seed, sample)
    loans = dense.Table(system, system.demand_response, seed, sample)
    steps, days = margin.size, system.time[stores.rows].astype("datetime64[D]")
    if margin.min() >= 0:
        return 0.0
    one, before = sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
    most, limits = [], []  # Each variable has one value for each step. Limits are `terms <= bound`.

    def variable(upper):
        most.append(np.broadcast_to(upper, steps))
        return len(most) - 1

    supply = {variable(np.inf): -one}
    size, renewed = dense.budgets(stores, stores("energy_mwh"), np.zeros(len(stores.parts)))
    for i, part in enumerate(stores.parts):
        power_mw, way = part.power_mw * stores.up[:, i], np.sqrt(part.round_trip_efficiency or 1)
        charges = part.budget is None and part.refill_mw is None
        give, take, held = variable(power_mw), variable(power_mw * charges), variable(size[:, i])
        gain = np.where(renewed[:, i], size[:, i], part.refill_mw or 0)
        gain[0] += part.initial_charge * part.energy_mwh
        supply |= {give: -one, take: one}
        limits.append(({held: one - before, give: one / way, take: -one * way}, gain))
        limits.append(({held: one, give: one / way, take: -one * way}, size[:, i]))
    for i, part in enumerate(loans.parts):
        give = variable(part.power_mw * loans.up[:, i])
        supply[give] = -one
        if part.window_h is None:
            by_day = sparse.csr_array(np.unique(days)[:, None] == days, dtype=float)
            limits.append(({give: by_day}, np.full(by_day.shape[0], part.energy_mwh)))
            continue
        # All that is owed was borrowed within the window, and nothing is owed at the end.
        repay = variable(part.power_mw * loans.up[:, i])
        owed = variable(np.r_[np.full(steps - 1, part.energy_mwh), 0])
        lately = sum(sparse.eye_array(steps, k=-k) for k in range(int(part.window_h)))
        supply[repay] = one
        limits.append(({owed: before - one, give: one, repay: -one}, np.zeros(steps)))
        limits.append(({owed: one, give: -lately}, np.zeros(steps)))
    limits.append((supply, margin))
    matrix = sparse.block_array([[terms.get(k) for k in range(len(most))] for terms, _ in limits])
    upper = np.concatenate(most)
    cost, bounds = np.arange(upper.size) < steps, np.c_[np.zeros(upper.size), upper]
    return linprog(cost, matrix, np.concatenate([bound for _, bound in limits]), bounds=bounds).fun
