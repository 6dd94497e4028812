"""The variants of ieee-rts-79, and the cold snap, whose exact figures are known."""

import dataclasses

import numpy as np
from systems import small, unit

import capacc
from capacc import Maintenance

# Weeks, then the MW of the units that are out.
PLAN = """3-5 76 | 6-7 155 | 8 197 155 | 9 197 155 20 12 | 10 400 197 20 12 | 11 400 197 155 |
12-13 400 155 20 20 | 14 400 155 | 15 400 197 76 | 16-17 197 76 50 | 18 197 | 20 100 |
21-22 100 50 | 26 155 12 | 27 155 100 50 12 | 28 155 100 50 | 29 155 100 | 30 76 |
31-32 350 76 50 | 33 350 20 12 | 34 350 76 20 12 | 35 400 350 76 | 36 400 155 76 | 37 400 155 |
38-39 400 155 50 12 | 40 400 197 | 41-42 197 100 50 12 | 43 197 100"""


def _changed(columns):
    system = capacc.load("ieee-rts-79")
    return system.replace(units=[dataclasses.replace(u, **columns(u)) for u in system.units])


def with_partial_outages():
    def columns(part):
        up, half, out = {400: (1100, 100, 100), 350: (1150, 60, 70)}.get(part.capacity_mw, (0,) * 3)
        if not up:
            return {}
        return {
            "mttf_h": None,
            "forced_outage_rate": out / (up + half + out),
            "partial_outage_rate": half / (up + half + out),
            "partial_derate": 0.5,
            "partial_mttr_h": half,
        }

    return _changed(columns)


def with_maintenance_weeks():
    weeks = {12: 2, 20: 2, 50: 2, 76: 3, 100: 3, 155: 4, 197: 4, 350: 5, 400: 6}
    return _changed(lambda part: {"maintenance_weeks": weeks[part.capacity_mw]})


def with_the_plan():
    system, windows = capacc.load("ieee-rts-79"), []
    for weeks, *sizes in map(str.split, PLAN.split("|")):
        first, last = int(weeks.split("-")[0]), int(weeks.split("-")[-1])
        start, end = (str(system.time[168 * week]) for week in (first - 1, last))
        names = [f"U{mw}_{sizes[: i + 1].count(mw)}" for i, mw in enumerate(sizes)]
        windows += [Maintenance(name=name, start=start, end=end) for name in names]
    return system.replace(maintenance=windows)


def cold_snap(**settings):
    is_cold = (np.arange(240) >= 120) & (np.arange(240) < 132)
    return small(
        np.where(is_cold, 1700, 500),
        units=[unit(f"G{i}", 100, forced_outage_rate="rate", mttr_h=48) for i in range(20)],
        series={"rate": np.where(is_cold, 0.2, 0.025)},
        **settings,
    )
