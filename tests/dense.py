"""A plain simulation of every step of every sample. It shares no code with the product."""

import hashlib
import math
from itertools import count, product

import numpy as np

MASK, GAMMA = 2**64 - 1, 0x9E3779B97F4A7C15


def mix(z):
    z &= MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def sample_key(seed, sample):
    return mix(mix(seed + GAMMA) + sample * GAMMA)


def values(system, value, default=None):
    value = default if value is None else value
    return (
        system.series[value] if isinstance(value, str) else np.full(system.time.size, value, float)
    )


def rows_of(system, seed, sample):
    """The rows of the scenario that a sample draws."""
    weights = np.cumsum([s.weight for s in system.scenarios])
    u = (mix(sample_key(seed, sample)) >> 11) / 2**53
    index = int(np.searchsorted(weights / weights[-1], u, side="right"))
    first = sum(s.steps for s in system.scenarios[:index])
    return np.arange(first, first + system.scenarios[index].steps)


def load_scale(system, seed, sample):
    levels = sorted((level.scale, level.weight) for level in system.load_levels) or [(1, 1)]
    if system.load_uncertainty:
        weights = [6, 61, 242, 382, 242, 61, 6]
        levels = [(1 + (k - 3) * system.load_uncertainty, w) for k, w in enumerate(weights)]
    scales, weights = zip(*levels, strict=True)
    u = (mix(mix(int.from_bytes(b"levels", "big") ^ sample_key(seed, sample))) >> 11) / 2**53
    return scales[np.searchsorted(np.cumsum(weights) / sum(weights), u, side="right")]


def drawn_rows(system, seed, sample):
    """The row of the history that each step of a sample takes. Its bins must be given by date."""
    history, time = system.history, system.time[rows_of(system, seed, sample)]
    bin_of = dict(zip(history.day_dates, history.day_bins.texts, strict=True))
    key, found = mix(int.from_bytes(b"days", "big") ^ sample_key(seed, sample)), []
    dates = time.astype("datetime64[D]")
    for number, date in enumerate(np.unique(dates)):
        weights = np.cumsum(history.weights * (history.bins.texts == bin_of[date]))
        u = (mix(key + number * GAMMA) >> 11) / 2**53
        drawn = history.dates[np.searchsorted(weights / weights[-1], u, side="right")]
        found += list(history.time.searchsorted(drawn + (time[dates == date] - date)))
    return np.array(found)


def profile_of(system, part, seed, sample):
    if not part.profile:
        return 1
    if part.profile in system.profiles:
        return system.profiles[part.profile][rows_of(system, seed, sample)]
    return system.history.column(part.profile)[drawn_rows(system, seed, sample)]


def walk(fail, mend, key):
    """Steps through a chain, spending each exponential on the steps' hazards. True while up."""
    halves = (h for k in count() for h in divmod(mix(key + k * GAMMA), 2**32))
    uniforms = (((half ^ 2**31) + 0.5) / 2**32 for half in halves)
    state = next(uniforms) >= fail[0] / (fail[0] + mend[0])
    if state:
        next(uniforms)
    budget, up = -math.log(next(uniforms)), [state]
    for t in range(1, fail.size):
        chance = fail[t] if state else mend[t]
        budget -= math.inf if chance >= 1 else -math.log1p(-chance)
        if budget < 0:
            state, budget = not state, -math.log(next(uniforms))
        up.append(state)
    return np.array(up)


def follow(fail, mend):
    """The chances under which the share out is each step's own long-run share."""
    share, fail, mend = fail / (fail + mend), fail.copy(), mend.copy()
    for t in range(1, share.size):
        fail[t] = (share[t] - share[t - 1] * (1 - mend[t])) / (1 - share[t - 1])
        if not 0 <= fail[t] <= 1:
            fail[t] = fail[t] > 1
            mend[t] = 1 - (share[t] - (1 - share[t - 1]) * fail[t]) / share[t - 1]
    return fail, mend


def chain_states(system, part, seed, sample, partial=False):
    rows = rows_of(system, seed, sample)
    fail, mend = np.zeros(rows.size), np.ones(rows.size)
    if part.mttf_h is not None:
        fail = system.step_h / values(system, part.mttf_h)[rows]
        mend = system.step_h / values(system, part.mttr_h)[rows]
    curve = sorted(
        (row.temperature, row.forced_outage_rate)
        for row in system.temperature_outages
        if row.class_ == getattr(part, "class_", None)
    )
    if curve:
        degrees = system.temperature[part.weather_station or part.region or system.regions[0]][rows]
        share = np.interp(degrees, *zip(*curve, strict=True))
        fail = mend * share / (1 - share)
    if partial:
        share = values(system, part.partial_outage_rate)[rows] * (fail + mend) / mend
        mend = system.step_h / values(system, part.partial_mttr_h)[rows]
        fail = mend * share / (1 - share)
    fail, mend = np.array([fail, mend]) / np.maximum(np.maximum(fail, mend), 1)
    if not fail.any():
        return np.ones(rows.size, bool)
    if (curve or system.varying_outages == "share") and (np.ptp(fail) or np.ptp(mend)):
        fail, mend = follow(fail, mend)
    digest = hashlib.blake2b(part.name.encode(), digest_size=8, person=b"partial" * partial)
    return walk(
        fail, mend, mix(int.from_bytes(digest.digest(), "little") ^ sample_key(seed, sample))
    )


def up_states(system, part, seed, sample):
    up, time = chain_states(system, part, seed, sample), system.time[rows_of(system, seed, sample)]
    for window in system.maintenance:
        if window.name == part.name and window.mw is None:
            up &= (time < np.datetime64(window.start)) | (time >= np.datetime64(window.end))
    return up


def share_left(system, part, seed, sample):
    """What planned derates leave of a part. They must begin and end with a step."""
    time = system.time[rows_of(system, seed, sample)]
    out_mw = np.zeros(time.size)
    for window in system.maintenance:
        if window.name == part.name and window.mw is not None:
            is_in = (time >= np.datetime64(window.start)) & (time < np.datetime64(window.end))
            out_mw += window.mw * is_in
    if not out_mw.any():
        return np.ones(time.size)
    is_line = part in system.lines
    size_mw = values(system, part.capacity_mw).max() if is_line else system.nameplate_mw(part)
    return np.clip(1 - out_mw / size_mw, 0, 1)


def month_of(time):
    return time.astype("datetime64[M]").astype(int) % 12 + 1


def are_external(system):
    return np.isin(system.regions, system.external_regions)


def margins(system, seed, sample):
    """(step, region)."""
    rows = rows_of(system, seed, sample)
    margin = -system.load_mw[rows] * load_scale(system, seed, sample) * (1 + system.reserve_share)
    weights = [s.weight for s in system.scenarios for _ in range(s.steps)]
    energy = weights @ system.load_mw * ~are_external(system)
    margin += [system.external_firm_mw.get(region, 0) for region in system.regions]
    margin -= system.reserve_mw * energy / energy.sum() if system.reserve_mw else 0
    for unit in system.units:
        shape = profile_of(system, unit, seed, sample) * share_left(system, unit, seed, sample)
        if unit.partial_outage_rate:
            is_whole = chain_states(system, unit, seed, sample, partial=True)
            shape = shape * np.where(is_whole, 1, 1 - unit.partial_derate)
        region = system.regions.index(unit.region) if unit.region else 0
        mw = np.minimum(unit.capacity_mw * shape, unit.injection_mw or np.inf)
        margin[:, region] += mw * up_states(system, unit, seed, sample)
    return margin


# A step clears like a market. Each part offers MW evenly over a band of prices, and the bands are
# in tiers: plants' energy that would go unused is cheapest, then to charge less or to run a plant
# on what it does not keep, to repay less, to call early, to discharge, to borrow and to shed.
FREE, CHARGE, REPAY, EARLY, DISCHARGE, BORROW, SHED = np.arange(-1, 6) * 1e4


def clear(net, limits, region, low, width, mw):
    """The MW taken of each offer, so that no region is short. limits[a, b] is the line from a to b.

    The set of regions that needs the highest price with all its imports must get them all. It is
    found by trying every set, and is then taken out.
    """
    knots = np.unique(np.r_[-1e6, low, low + width])
    supplied = mw[:, None] * np.clip((knots - low[:, None]) / width[:, None], 0, 1)
    supply = (region == np.arange(net.size)[:, None]) @ supplied
    price, left, net = np.full(net.size, knots[0]), np.ones(net.size, bool), net.copy()
    while left.any():
        best, chosen = knots[0], left
        for inside in map(np.array, product([False, True], repeat=net.size)):
            if not inside.any() or (inside & ~left).any():
                continue
            total = supply[inside].sum(axis=0) + net[inside].sum()
            total += limits[left & ~inside][:, inside].sum()
            if (k := np.argmax(total >= -1e-10)) > 0:
                needed = np.interp(0, total[k - 1 : k + 1], knots[k - 1 : k + 1])
                best, chosen = (needed, inside) if needed > best else (best, chosen)
        price[chosen], left = best, left & ~chosen
        net[left] -= limits[left][:, chosen].sum(axis=1)
    return mw * np.clip((price[region] - low) / width, 0, 1)


def clear_with_neighbours(external, net, limits, region, low, width, mw):
    """Each neighbour clears alone. Then all clear on what it has left, and it sheds last of all."""
    is_own = external[region]
    alone = clear(net, 0 * limits, region, low, width, mw) * is_own * (low != SHED)
    net = net + np.bincount(region, alone, net.size)
    lacks = is_own * (low == SHED) * np.maximum(-net, 0)[region]
    limits = limits * ~(~external[:, None] & external)
    shared = clear(net, limits, region, low + 1e4 * is_own, width, np.where(is_own, lacks, mw))
    return np.where(is_own, alone, shared)


def transfer_limits(system, seed, sample):
    """(step, from, to)."""
    rows, index = rows_of(system, seed, sample), system.regions.index
    limits = np.zeros((rows.size, len(system.regions), len(system.regions)))
    for part in (*system.lines, *system.interfaces):
        a, b = index(part.from_), index(part.to)
        back = part.capacity_mw if part.reverse_capacity_mw is None else part.reverse_capacity_mw
        for (i, j), mw in (((a, b), part.capacity_mw), ((b, a), back)):
            mw = values(system, mw)[rows]
            if part in system.lines:
                mw = mw * share_left(system, part, seed, sample)
                limits[:, i, j] += np.where(up_states(system, part, seed, sample), mw, 0)
            else:
                limits[:, i, j] = np.minimum(limits[:, i, j], mw)
    return limits


class Table:
    """The columns of some parts in one sample, each as (step, part)."""

    def __init__(self, system, parts, seed, sample):
        self.system, self.parts, self.rows = system, parts, rows_of(system, seed, sample)
        self.up = self._stacked([up_states(system, part, seed, sample) for part in parts])
        self.up = self.up * self._stacked([share_left(system, x, seed, sample) for x in parts])
        self.region = np.array(
            [system.regions.index(p.region) if p.region else 0 for p in parts], int
        )

    def _stacked(self, columns):
        return np.reshape(columns, (len(self.parts), self.rows.size)).T

    def __call__(self, column, default=None):
        found = [values(self.system, getattr(p, column), np.nan)[self.rows] for p in self.parts]
        return np.where(np.isnan(self._stacked(found)), default, self._stacked(found)).astype(float)

    def by_region(self, mw):
        return np.bincount(self.region, mw, len(self.system.regions))


def budgets(stores, size, least):
    """What is free to use in each step's day or month, and where that period opens."""
    system, size, opens = stores.system, size.copy(), np.zeros(size.shape, bool)
    for i, part in enumerate(stores.parts):
        period = system.time[stores.rows].astype(f"datetime64[{(part.budget or 'd')[0].upper()}]")
        for each in np.unique(period) if part.budget else ():
            inside = period == each
            hours = ((each + 1).astype("datetime64[h]") - each.astype("datetime64[h]")).astype(int)
            held_h = inside.sum() * system.step_h
            size[inside, i] = size[inside, i].mean() * held_h / hours - least[i] * held_h
            opens[inside.argmax(), i] = True
    return size, opens


def floors(stores, size, most_mw, out_of, renewed):
    """The MWh that later steps could use, those kept for shortfalls, and for how many days."""
    system, dt = stores.system, stores.system.step_h
    (usable, kept), days = np.full((2, *size.shape), np.inf), np.ones(size.shape)
    for i, part in enumerate(stores.parts if system.plants_charge_storage else ()):
        net_mw = most_mw[:, i].max() / out_of[0, i] - (part.refill_mw or 0)
        period = np.cumsum(renewed[:, i])
        for t in range(period.size if part.budget or part.refill_mw is not None else 0):
            later, whole_days = max(s.steps for s in system.scenarios), 1
            if part.budget:
                later, whole_days = (
                    sum(period[t + 1 :] == period[t]),
                    sum(period == period[t]) * dt / 24,
                )
                days[t, i] = max(later * dt / 24, 1)
            usable[t, i] = np.inf if part.charge_mw else max(net_mw, 0) * dt * later
            daily = min(8 * part.power_mw / out_of[0, i], 0.9 * size[t, i] / max(whole_days, 1))
            kept[t, i] = np.inf if system.storage_policy == "priority" else daily * days[t, i]
    return usable, np.minimum(usable, kept), days


def may_call(part, system, time, in_use):
    """Whether a programme may be in use at the last of these times, given its use before."""
    hour = (time[-1] - time[-1].astype("datetime64[D]")) / np.timedelta64(1, "h")
    if part.available_hours:
        start, end = map(int, part.available_hours.split("-"))
        if not (start <= hour < end if start < end else hour >= start or hour < end):
            return False
    if part.available_months and month_of(time[-1]) != int(part.available_months):
        return False
    if part.max_calls is None and part.max_call_h is None:
        return True
    began = np.flatnonzero(np.diff(in_use.astype(int), prepend=0) == 1)
    if in_use[-1:].any():
        return (in_use.size - began[-1] + 1) * system.step_h <= (part.max_call_h or np.inf)
    days = time.astype("datetime64[D]")
    return began.size != part.max_calls and days[-1] not in days[began]


def unserved(system, seed, sample, extra_mw=0.0):
    """MW short by (step, region), and 0 outside the season. `extra_mw` is added to the margins."""
    return operate(system, seed, sample, extra_mw)[0]


def operate(system, seed, sample, extra_mw=0.0):
    """That, and the MW of demand response by (step, programme)."""
    rows, dt, regions = rows_of(system, seed, sample), system.step_h, len(system.regions)
    margin, limits = margins(system, seed, sample) + extra_mw, transfer_limits(system, seed, sample)
    stores = Table(system, system.storage, seed, sample)
    power, size, keep = stores("power_mw"), stores("energy_mwh"), stores("carryover_efficiency")
    from_grid = [part.budget is None and part.refill_mw is None for part in system.storage]
    charge, refill = stores("charge_mw", power * from_grid) * stores.up, stores("refill_mw", 0)
    inflows, least = stores("inflow_mw", 0) * stores.up, stores("min_output_mw", 0)[0]
    size, renewed = budgets(stores, size, least)
    for i, part in enumerate(system.storage):
        inflows[:, i] *= profile_of(system, part, seed, sample)
    into, out_of = stores("charge_efficiency", 1), stores("discharge_efficiency", 1)
    inject, withdraw = stores("injection_mw", np.inf), stores("withdrawal_mw", np.inf)
    energy = np.array([s.initial_charge * values(system, s.energy_mwh).max() for s in stores.parts])
    rank = np.argsort(np.argsort([s.priority for s in stores.parts]))
    usable, kept, days_left = floors(stores, size, power - least, out_of, renewed)

    loans = Table(system, system.demand_response, seed, sample)
    lend, most, interest = loans("power_mw"), loans("energy_mwh", np.inf), loans("interest")
    payback, window = loans("payback_mw", lend) * loans.up, np.floor(loans("window_h", 200) / dt)
    repaid = np.array([part.window_h is not None for part in loans.parts], bool)
    limited = np.array([(p.max_calls, p.max_call_h) != (None, None) for p in loans.parts], bool)
    tier = np.array([EARLY if part.before_storage else BORROW for part in loans.parts])
    time, used = system.time[rows], np.zeros((rows.size, len(loans.parts)))
    days = time.astype("datetime64[D]")
    debt, deadline = np.zeros(len(loans.parts)), np.full(len(loans.parts), np.nan)

    short, external = np.zeros((rows.size, regions)), are_external(system)
    for t in range(rows.size):
        energy = np.minimum(energy * keep[t] + refill[t] * dt, size[t])
        energy = np.where(renewed[t], size[t], energy)
        to_grid = np.minimum(inflows[t], inject[t])
        room = np.minimum(charge[t], (size[t] - energy) / into[t] / dt)
        spare = np.minimum(inflows[t] - to_grid, room)
        energy = energy + spare * into[t] * dt
        take = np.minimum(room - spare, to_grid + withdraw[t])
        give = np.min(
            [(power[t] - least) * stores.up[t], inject[t] - to_grid, energy * out_of[t] / dt],
            axis=0,
        )

        debt = debt * (1 + interest[t])
        unpaid, debt = np.maximum(debt - most[t], 0), np.minimum(debt, most[t])
        deadline = np.where(np.isnan(deadline), t + np.maximum(window[t] - 1, 0), deadline)
        deadline[debt < 1e-9] = np.nan
        left = np.where(np.isnan(deadline), window[t], deadline - t)
        taken_mwh = np.where(repaid, debt, used[days == days[t]].sum(axis=0) * dt)
        borrow = np.clip((most[t] - taken_mwh) / dt, 0, lend[t] * loans.up[t] * (window[t] > 0))
        for i, part in enumerate(loans.parts):
            borrow[i] *= may_call(part, system, time[: t + 1], used[:t, i] > 1e-7)
        repay = np.minimum(payback[t], debt / dt)

        net = margin[t] + stores.by_region(to_grid + least * stores.up[t])
        deficit = np.maximum(-net - stores.by_region(give) - loans.by_region(borrow), 0)
        pace = power[t] * days_left[t]
        hours = energy * out_of[t] / pace  # Stores keep these level, unless they have ranks.
        free, ahead = (np.clip((energy - x[t]) * out_of[t] / dt, 0, give) for x in (usable, kept))
        rise = take * dt * into[t] * out_of[t] / pace
        falls = np.array([free, ahead, give]) * dt / pace
        bands = [(CHARGE - hours - rise, rise), (DISCHARGE - hours + falls[1], falls[2] - falls[1])]
        if system.storage_policy == "priority":
            bands = [(CHARGE - rank - 1, 1), (DISCHARGE + rank, 1)]
        offers = [
            np.broadcast_arrays(*offer)
            for offer in (
                (stores.region, *bands[0], take),
                (stores.region, FREE - rank, 1, free),
                (stores.region, CHARGE - hours + falls[0], falls[1] - falls[0], ahead - free),
                (stores.region, *bands[1], give - ahead),
                (loans.region, REPAY - left - 1, 1, repay),
                (loans.region, tier - np.where(limited, -1, left), 1, borrow),
                (np.arange(regions), SHED, 1, deficit),
            )
        ]
        region, low, width, mw = map(np.concatenate, zip(*offers, strict=True))
        net -= stores.by_region(take) + loans.by_region(repay)
        market = net, limits[t], region, low, np.maximum(width, 1e-10), mw
        taken = clear_with_neighbours(external, *market) if external.any() else clear(*market)
        edges = np.cumsum([offer[0].size for offer in offers])[:-1]
        not_charged, *outputs, not_repaid, borrowed, short[t] = np.split(taken, edges)
        given = sum(outputs)

        energy = np.maximum(energy + ((take - not_charged) * into[t] - given / out_of[t]) * dt, 0)
        debt = np.maximum(debt + (borrowed - repay + not_repaid) * dt, 0) * repaid
        used[t] = borrowed
        due = (deadline == t) | (t == rows.size - 1)
        short[t] += loans.by_region(unpaid + debt * due) / dt
        debt[due], deadline[due] = 0, np.nan
    short[:, external] = 0
    return np.where(short > 1e-7, short, 0) * np.isin(month_of(time), system.months)[:, None], used


def outcomes(system, seed, samples, extra_mw=0.0):
    """Each metric of each sample."""
    found = {"eue": [], "lolh": [], "lold": []}
    for sample in range(samples):
        short = unserved(system, seed, sample, extra_mw).sum(axis=1)
        days = system.time[rows_of(system, seed, sample)].astype("datetime64[D]")
        found["eue"].append(short.sum() * system.step_h)
        found["lolh"].append(np.count_nonzero(short) * system.step_h)
        found["lold"].append(len(set(days[short > 0])))
    return {metric: np.array(found[metric], float) for metric in found}
