"""Markets on small systems, by a linear program over every outage state. It shares no code."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from systems import small, unit

from capacc import Line


def market(seed, regions=1):
    """A day with units of unlike sizes and outage rates, and sun. All but the first is offered."""
    rng, names = np.random.default_rng(seed), ["A", "B"][:regions]
    units = [
        unit(
            f"G{i}",
            float(rng.integers(20, 60)),
            forced_outage_rate=rng.uniform(0.04, 0.2),
            mttr_h=3,
            region=names[i % regions],
        )
        for i in range(6)
    ]
    units.append(unit("Sun", 60, profile="sun", class_="Solar", region=names[-1]))
    hours = np.arange(8)[:, None]
    shape = (0.8 + 0.2 * np.sin(hours / 2.5)) * rng.uniform(0.9, 1, (8, regions))
    system = small(
        0.55 * sum(part.capacity_mw for part in units[:-1]) / regions * shape,
        regions=names,
        units=units,
        profiles={"sun": np.clip(np.sin(hours[:, 0] / 2), 0, 1)},
        lines=[Line(name="AB", from_="A", to="B", capacity_mw=12)] * (regions - 1),
    )
    prices = {part.name: rng.uniform(20, 100) for part in units[1:]}
    return system, prices | {"Sun": prices["Sun"] / 2}


def solve(system, prices, voll=0.0, target=None, fixed=None):
    """The least cost, the MW of each offer and the EUE, or None. `fixed` has MW by name."""
    units, (steps, regions) = system.units, system.load_mw.shape
    rates = np.array([part.forced_outage_rate or 0 for part in units])
    states = np.array(list(product(*([1, 0][: 1 + (rate > 0)] for rate in rates))))
    chance = np.where(states, 1 - rates, rates).prod(axis=1)
    shapes = np.array([system.profiles[u.profile] if u.profile else np.ones(steps) for u in units])
    is_in = np.array([[u.region == name for u in units] for name in system.regions])
    supply = np.einsum("su,ut,ru->stru", states, shapes, is_in).reshape(-1, len(units))
    flows = sparse.kron(sparse.eye(len(states) * steps), [[-1], [1]] if regions > 1 else [[0]])
    shed = np.repeat(chance, steps * regions)
    rows = -sparse.hstack([supply, sparse.eye(shed.size), flows])
    limits = -np.tile(system.load_mw.ravel(), len(states))
    eue = np.r_[np.zeros(len(units)), shed, np.zeros(flows.shape[1])]
    if target:
        rows, limits = sparse.vstack([rows, sparse.csr_array([eue])]), np.r_[limits, target]
    costs = voll * eue
    costs[: len(units)] = [prices.get(part.name, 0) for part in units]
    fixed = {u.name: u.capacity_mw for u in units if u.name not in prices} | (fixed or {})
    bounds = [(fixed.get(u.name, 0), fixed.get(u.name, u.capacity_mw)) for u in units]
    line_mw = sum(line.capacity_mw for line in system.lines)
    bounds += [(0, None)] * shed.size + [(-line_mw, line_mw)] * flows.shape[1]
    found = linprog(costs, rows, limits, bounds=bounds)
    if found.status:
        return None
    return found.fun, {u.name: mw for u, mw in zip(units, found.x, strict=False)}, eue @ found.x
