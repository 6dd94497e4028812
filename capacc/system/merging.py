"""The fields of a system whose home regions are merged, or of which only some regions are kept."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.errors import InputError
from capacc.system import weather
from capacc.system.description import Description, home_load_mw, home_regions, is_home
from capacc.system.parts import Interface, Line, Resource

MERGED = "system"
"""The name of the one region that the home regions become."""

RESOURCE_TABLES = ("units", "storage", "demand_response")


def _with_outages(system: Description, fields: dict[str, Any]) -> dict[str, Any]:
    """Add the planned outages of the parts that are left."""
    names = {part.name for table in (*RESOURCE_TABLES, "lines") for part in fields[table]}
    return fields | {"maintenance": [each for each in system.maintenance if each.name in names]}


def _check_interfaces(system: Description) -> None:
    """Refuse an interface that would come to limit the lines of another home region too."""
    home = set(home_regions(system))
    for interface in system.interfaces:
        ends = {interface.from_, interface.to}
        if len(ends - home) != 1:
            continue
        (neighbour,) = ends - home
        ties = [{line.from_, line.to} for line in system.lines]
        if any(neighbour in tie and tie & home and tie != ends for tie in ties):
            raise InputError(
                f"The home regions cannot be merged, as the interface from {interface.from_} to "
                f"{interface.to} limits only some of the ties to {neighbour}. Give its limit as "
                "the capacity of those lines."
            )


def merged_home(system: Description) -> dict[str, Any]:
    """Return the fields that change as the home regions become one, which comes first."""
    _check_interfaces(system)
    external = [region for region in system.regions if region in system.external_regions]

    def region_of(name: str | None) -> str:
        return name if name in external else MERGED

    def moved(part: Resource) -> Resource:
        exposure = weather.exposure(system, part)
        station = exposure[1] if exposure else None
        region = region_of(part.region) if external else None
        return replace(part, region=region, weather_station=station)

    def left(ties: Sequence[Line | Interface]) -> list[Line | Interface]:
        ends = (replace(tie, from_=region_of(tie.from_), to=region_of(tie.to)) for tie in ties)
        return [tie for tie in ends if tie.from_ != tie.to]

    is_regional = any(row.region and row.region not in external for row in system.load_forecast)
    fields = {table: list(map(moved, getattr(system, table))) for table in RESOURCE_TABLES} | {
        "regions": (MERGED, *external),
        "load_mw": np.column_stack([home_load_mw(system), system.load_mw[:, ~is_home(system)]]),
        "lines": left(system.lines),
        "interfaces": left(system.interfaces),
        "load_forecast": () if is_regional else system.load_forecast,
    }
    return _with_outages(system, fields)


def only(system: Description, regions: Sequence[str]) -> dict[str, Any]:
    """Return the fields that change as some regions are cut off from the rest, as an island."""

    def inside(ties: Sequence[Line | Interface]) -> list[Line | Interface]:
        return [tie for tie in ties if tie.from_ in regions and tie.to in regions]

    fields: dict[str, Any] = {
        table: [part for part in getattr(system, table) if part.region in regions]
        for table in RESOURCE_TABLES
    }
    fields |= {
        "regions": tuple(regions),
        "load_mw": system.load_mw[:, [system.regions.index(region) for region in regions]],
        "lines": inside(system.lines),
        "interfaces": inside(system.interfaces),
        "load_forecast": (),
        "external_regions": (),
        "external_target": None,
        "external_firm_mw": {},
    }
    return _with_outages(system, fields)
