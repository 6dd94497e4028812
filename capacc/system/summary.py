"""What a system holds, for people to check."""

import html
from typing import Any

import numpy as np
import pandas as pd

from capacc.system import bins, calendar, demand, forecast, maintenance, outages, physics, service
from capacc.system.assumptions import assumptions
from capacc.system.description import Description, home_load_mw, load_scale_of, year_of
from capacc.system.operation import links, transfer


def label(system: Description) -> dict[str, Any]:
    """Return the keys by which every result says which system, season and year it is for."""
    season = calendar.season_name(system)
    found = {"system": system.name, "season": season, "load_scale": load_scale_of(system)}
    year = year_of(system)
    if year:
        found["year"] = year
    return found


def margins(system: Description) -> dict[str, float | None]:
    """Return the median peak of a system as it is, and the margin of its nameplate over that."""
    peak_mw = forecast.peak_mw(system)
    margin = service.installed_mw(system) / peak_mw - 1 if peak_mw > 0 else None
    return {"median_peak_mw": peak_mw, "planning_reserve_margin": margin}


def resource_table(system: Description) -> pd.DataFrame:
    """Return a table of the resources, with the class, region, size and outage rate of each."""
    rows = [
        (name, part.class_, part.region or system.regions[0], system.nameplate_mw(part))
        for name, part in system.resources.items()
    ]
    frame = pd.DataFrame(rows, columns=["name", "class", "region", "nameplate_mw"])
    frame["forced_outage_rate"] = [
        outages.outage_rate(system, part) for part in system.resources.values()
    ]
    return frame.astype({"nameplate_mw": float, "forced_outage_rate": float})


def _interface(system: Description, origin: str, end: str) -> dict[str, Any]:
    """Return a row with the most that can flow each way between two regions, or None if endless."""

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
    """Return what `capacc check` shows of a system, as plain data that is fit for JSON."""
    resources = resource_table(system)
    resources["out_mw"] = resources.nameplate_mw * resources.forced_outage_rate
    at_home = resources[~resources.region.isin(system.external_regions)]
    nameplate = service.installed_mw(system)
    load = home_load_mw(system)
    starts = calendar.starts(system)
    return {
        "system": system.name,
        **margins(system),
        "peak_mw": system.peak_mw,
        "nameplate_mw": nameplate,
        "reserve_margin": nameplate / system.peak_mw - 1 if system.peak_mw > 0 else None,
        "part_year": [part.name for part in service.there_for_part(system)],
        "step_h": system.step_h,
        "classes": [
            {
                "class": name,
                "count": len(group),
                "nameplate_mw": float(group.nameplate_mw.sum()),
                "forced_outage_rate": float(group.out_mw.sum() / (group.nameplate_mw.sum() or 1)),
            }
            for name, group in at_home.groupby("class", sort=False)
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
                "is_external": region in system.external_regions,
            }
            for index, region in enumerate(system.regions)
        ],
        "interfaces": [_interface(system, *pair) for pair in links(system)],
        "load_levels": [
            {"scale": float(scale), "probability": float(chance)}
            for scale, chance in zip(*demand.levels(system), strict=True)
        ],
        "files": list(system.plan.files),
        "bins": bins.rows(system) if system.history else [],
        "weeks": maintenance.reserve_by_week(system) if system.maintenance else [],
        "assumptions": assumptions(system) + physics.surprises(system),
    }


def as_html(system: Description) -> str:
    """Return the system's classes and assumptions, for a notebook to show."""
    summary = summarise(system)
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in summary["assumptions"])
    table = pd.DataFrame(summary["classes"]).to_html(index=False, float_format="{:,.3f}".format)
    return f"<p><b>{html.escape(repr(system)[1:-1])}</b></p>{table}<ul>{notes}</ul>"
