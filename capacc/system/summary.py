"""What a system holds and what is assumed about it, for people to check."""

import html
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import abridge
from capacc.system import calendar, outages
from capacc.system.description import Description
from capacc.system.operation import links, transfer
from capacc.system.parts import Fallible


def label(system: Description) -> dict[str, Any]:
    """What every result says of the system that it is for."""
    season = calendar.season_name(system)
    return {"system": system.name, "season": season, "load_scale": system._load_scale}


def fleet(system: Description) -> pd.DataFrame:
    """One row for each resource."""
    rows = [
        (name, part.class_, part.region or system.regions[0], system.nameplate_mw(part))
        for name, part in system.resources.items()
    ]
    frame = pd.DataFrame(rows, columns=["name", "class", "region", "nameplate_mw"])
    frame["forced_outage_rate"] = [
        outages.outage_rate(system, part) for part in system.resources.values()
    ]
    return frame.astype({"nameplate_mw": float, "forced_outage_rate": float})


def repair_cautions(parts: Iterable[Fallible]) -> list[str]:
    if names := [part.name for part in parts if outages.lacks_repair_time(part)]:
        return [
            f"No mttr_h or mttf_h for {abridge(names)}: repairs are taken to last "
            f"{outages.DEFAULT_MTTR_H:g} h. This affects LOLD, storage and the errors."
        ]
    return []


def cautions(system: Description) -> list[str]:
    """The assumptions that also get a warning."""
    found = repair_cautions([*system.resources.values(), *system.lines])
    if frozen := [
        part.name
        for part in (*system.resources.values(), *system.lines)
        if not any(rate.any() for rate in outages.rates_per_hour(system, part))
    ]:
        found.append(
            f"Both mttf_h and mttr_h are endless for {abridge(frozen)}, which gives no outage "
            "rate. They are taken never to fail."
        )
    spellings = defaultdict[str, set[str]](set)
    for part in system.resources.values():
        spellings["".join(part.class_.casefold().split())].add(part.class_)
    found += [
        f"The classes {' and '.join(map(repr, sorted(alike)))} differ only in case or spacing, "
        "and are kept apart. Spell them alike to make them one."
        for alike in spellings.values()
        if len(alike) > 1
    ]
    if windows := [window for window in system.maintenance if window.scenario is None]:
        scenario_of, missed = calendar.scenario_of(system), dict(enumerate(system.scenarios))
        for window in system.maintenance:
            for index in np.unique(scenario_of[calendar.rows_in(system, window)]):
                missed.pop(index, None)
        if missed:
            found.append(
                f"Maintenance goes by date, and none falls in scenario "
                f"{abridge(s.name for s in missed.values())}. To repeat a window such as "
                f"{windows[0].name}'s, give it a row for each year."
            )
    return found


def assumptions(system: Description) -> list[str]:
    notes = [*system.notes, *cautions(system)]
    parts = [*system.resources.values(), *system.lines]
    rates = {part.name: outages.rates_per_hour(system, part) for part in parts}
    if perfect := [name for name, (failure, _) in rates.items() if not failure.any()]:
        notes.append(f"No forced outages for {abridge(perfect, 4)}.")
    too_fast = [
        name
        for name, (failure, repair) in rates.items()
        if failure.any() and max(failure.max(), repair.max()) * system.step_h > 1 + 1e-9
    ]
    if too_fast:
        notes.append(
            f"Spells shorter than a step last one step, at the same outage rate, "
            f"for {abridge(too_fast, 4)}."
        )
    if high := [name for name, profile in system.profiles.items() if profile.max() > 1 + 1e-9]:
        notes.append(f"Profiles above 1 are used as given: {abridge(high, 4)}.")
    if system.storage:
        notes.append(f"Storage follows the {system.storage_policy} policy.")
        if empty := [store.name for store in system.storage if not store.initial_charge]:
            notes.append(f"Empty at the start: {abridge(empty, 4)}.")
        lossless = [
            store.name
            for store in system.storage
            if not (
                store.round_trip_efficiency or store.charge_efficiency or store.discharge_efficiency
            )
        ]
        if lossless:
            notes.append(f"No efficiency given, so lossless: {abridge(lossless, 4)}.")
    if len(system.scenarios) > 1 and len({s.weight for s in system.scenarios}) == 1:
        notes.append(f"The {len(system.scenarios)} scenarios are equally likely.")
    if calendar.after_missing_leap_day(system).size:
        notes.append("29 February is left out, so 1 March follows 28 February.")
    if len(system.months) < 12:
        notes.append(f"Only shortfall in months {', '.join(map(str, system.months))} counts.")
    return notes


def _interface(system: Description, origin: str, end: str) -> dict[str, Any]:
    def between(parts: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        return [transfer(system, p, origin) for p in parts if {p.from_, p.to} == {origin, end}]

    lines = between(system.lines)
    row: dict[str, Any] = {"from": origin, "to": end, "lines": len(lines)}
    for way, key in enumerate(("capacity_mw", "reverse_capacity_mw")):
        total: Any = sum(line[way] for line in lines)
        for limit in between(system.interfaces):
            total = np.minimum(total, limit[way])
        row[key] = float(total.max()) if np.isfinite(total.max()) else None
    return row


def summarise(system: Description) -> dict[str, Any]:
    """Plain data, fit for JSON."""
    resources = fleet(system)
    resources["out_mw"] = resources.nameplate_mw * resources.forced_outage_rate
    nameplate, load = float(resources.nameplate_mw.sum()), system.load_mw.sum(axis=1)
    starts = calendar.starts(system)
    return {
        "system": system.name,
        "peak_mw": system.peak_mw,
        "nameplate_mw": nameplate,
        "reserve_margin": nameplate / system.peak_mw - 1 if system.peak_mw > 0 else None,
        "step_h": system.step_h,
        "classes": [
            {
                "class": name,
                "count": len(group),
                "nameplate_mw": float(group.nameplate_mw.sum()),
                "forced_outage_rate": float(group.out_mw.sum() / (group.nameplate_mw.sum() or 1)),
            }
            for name, group in resources.groupby("class", sort=False)
        ],
        "scenarios": [
            {
                "name": scenario.name,
                "start": str(system.time[first]),
                "steps": int(scenario.steps),
                "probability": float(probability),
                "peak_mw": float(load[first : first + scenario.steps].max()),
            }
            for scenario, first, probability in zip(
                system.scenarios, starts, calendar.probabilities(system), strict=False
            )
        ],
        "regions": [
            {
                "name": region,
                "peak_mw": float(system.load_mw[:, index].max()),
                "nameplate_mw": float(resources.nameplate_mw[resources.region == region].sum()),
            }
            for index, region in enumerate(system.regions)
        ],
        "interfaces": [_interface(system, *pair) for pair in links(system)],
        "assumptions": assumptions(system),
    }


def as_html(system: Description) -> str:
    summary = summarise(system)
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in summary["assumptions"])
    table = pd.DataFrame(summary["classes"]).to_html(index=False, float_format="{:,.3f}".format)
    return f"<p><b>{html.escape(repr(system)[1:-1])}</b></p>{table}<ul>{notes}</ul>"
