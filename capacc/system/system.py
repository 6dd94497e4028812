"""A validated power system, and the ways to change one."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from capacc.errors import InputError, choose
from capacc.system import calendar, checks, maintenance, summary, weather
from capacc.system.description import LOAD_SCALED, NAMED_SERIES, Description, selected
from capacc.system.parts import TABLES, Fallible, Part, Resource


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class System(Description):
    """A validated power system. Change one with `replace`, which validates again.

    Every series lists the scenarios one after another. `time` is the local clock at the start
    of each step, and `load_mw` has one column for each region.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.validate(self)
        if windows := maintenance.schedule(self):  # As rows, they stay put through later changes.
            object.__setattr__(self, "maintenance", (*self.maintenance, *windows))

    def __reduce__(self) -> tuple:
        state = {column.name: getattr(self, column.name) for column in dataclasses.fields(self)}
        return _rebuild, (state | {group: dict(state[group]) for group in NAMED_SERIES},)

    def replace(self, **changes: Any) -> Self:
        """Change some fields, and validate the system again.

        Parameters
        ----------
        **changes
            New values of any of its fields.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").replace(reserve_mw=50).reserve_mw
        50
        """
        return dataclasses.replace(self, **changes)

    def _changed(self, note: str, **changes: Any) -> Self:
        return self.replace(notes=(*self.notes, note), **changes)

    def scale_load(self, factor: float) -> Self:
        """Multiply the load.

        Parameters
        ----------
        factor
            What the load of every region and step is multiplied by.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").scale_load(2).peak_mw
        5700.0
        """
        if not 0 < factor < np.inf:
            raise InputError(f"The load scale must be above 0, not {factor}.")
        return self._changed(f"{LOAD_SCALED}{factor:.6g}.", load_mw=self.load_mw * factor)

    def scale(self, names: Iterable[str], factor: float) -> "System":
        """Resize the named resources or classes. They keep their outages.

        Parameters
        ----------
        names
            One or more names of resources or classes.
        factor
            What their MW and MWh are multiplied by.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").scale("Nuclear", 0.5).nameplate_mw("U400_1")
        200.0
        """
        if not 0 < factor < np.inf:
            raise InputError(f"A scale must be above 0, not {factor}. Retire a resource instead.")
        names = [names] if isinstance(names, str) else list(names)
        factors = dict.fromkeys((resource.name for resource in selected(self, names)), factor)
        return resized(self, factors, f"Scaled by {factor:.6g}: {', '.join(names)}.")

    def retire(self, names: Iterable[str]) -> "System":
        """Remove the named resources or classes.

        Parameters
        ----------
        names
            One or more names of resources or classes.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> len(capacc.load("ieee-rts-79").retire("Nuclear").units)
        30
        """
        names = [names] if isinstance(names, str) else list(names)
        gone = dict.fromkeys((resource.name for resource in selected(self, names)), 0.0)
        return resized(self, gone, f"Retired: {', '.join(names)}.")

    def add(self, *parts: Resource | Part) -> Self:
        """Add resources, lines, interfaces or maintenance. What is there keeps its outages.

        Parameters
        ----------
        *parts
            Each a `Unit`, `Storage`, `DemandResponse`, `Line`, `Interface` or `Maintenance`.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> battery = capacc.Storage(name="B", class_="Battery", power_mw=50, energy_mwh=200)
        >>> len(capacc.load("ieee-rts-79").add(battery).resources)
        33
        """
        for part in parts:
            if not isinstance(part, Part):
                raise InputError(f"Cannot add {part!r:.100}. Give parts one by one, like a Unit.")
        tables = {
            table: [*getattr(self, table), *(part for part in parts if part.table == table)]
            for table in TABLES
        }
        labels = [p.name if isinstance(p, Fallible) else f"a row of {p.table}" for p in parts]
        return self._changed(f"Added: {', '.join(map(str, labels))}.", **tables)

    def copper_plate(self) -> Self:
        """Merge the regions, as if transmission had no limits.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").copper_plate().regions
        ('system',)
        """
        if len(self.regions) == 1:
            return self

        def merged(part: Resource) -> Resource:
            exposure = weather.exposure(self, part)
            return dataclasses.replace(part, region=None, weather_station=exposure and exposure[1])

        tables = {table: [merged(part) for part in getattr(self, table)] for table in _RESOURCES}
        return self._changed(
            f"The {len(self.regions)} regions are merged into a copper plate.",
            load_mw=self.load_mw.sum(axis=1),
            regions=("system",),
            lines=(),
            interfaces=(),
            maintenance=[window for window in self.maintenance if window.name in self.resources],
            **tables,
        )

    def season(self, season: str) -> Self:
        """Count shortfall only in some months. The others are still simulated.

        Parameters
        ----------
        season
            The name of a season, like "summer", or a range of months, like "11-3".

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").season("11-1").months
        (1, 11, 12)
        """
        return self.replace(months=calendar.parse_months(str(season)))

    def scenario(self, name: str) -> Self:
        """Keep only one of the scenarios.

        Parameters
        ----------
        name
            The scenario's name.

        Returns
        -------
        System
            A new one. This one stays as it is.

        Examples
        --------
        >>> import capacc
        >>> len(capacc.load("ieee-rts-79").scenario("base").scenarios)
        1
        """
        names = [scenario.name for scenario in self.scenarios]
        index = names.index(choose("scenario", str(name), names))
        rows = calendar.scenario_of(self) == index
        return self._changed(
            f"Only scenario {name} is used.",
            scenarios=[self.scenarios[index]],
            time=self.time[rows],
            load_mw=self.load_mw[rows],
            utc_offset_min=None if self.utc_offset_min is None else self.utc_offset_min[rows],
            maintenance=[w for w in self.maintenance if rows[calendar.rows_in(self, w)].any()],
            **{g: {key: x[rows] for key, x in getattr(self, g).items()} for g in NAMED_SERIES},
        )

    def __repr__(self) -> str:
        return (
            f"<System {self.name!r}: {len(self.resources)} resources, {len(self.regions)} "
            f"region(s), {len(self.scenarios)} scenario(s), peak {self.peak_mw:,.1f} MW>"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self)


_RESOURCES = ("units", "storage", "demand_response")


def resized(system: System, factors: Mapping[str, float], note: str) -> System:
    """Each named resource by a factor of its own. At 0 it is gone."""
    series, gone = dict(system.series), {name for name, factor in factors.items() if not factor}

    def resize(part: Resource) -> Resource:
        sizes, factor = dict[str, Any](), factors.get(part.name)
        for column, value in vars(part).items():
            if not factor or value is None or not column.endswith(("_mw", "_mwh")):
                continue
            if isinstance(value, str):
                sizes[column] = f"{value} x {factor!r}"
                series[sizes[column]] = system.series[value] * factor
            else:
                sizes[column] = value * factor
        return dataclasses.replace(part, **sizes)

    tables = {
        table: [resize(part) for part in getattr(system, table) if part.name not in gone]
        for table in _RESOURCES
    }
    windows = [window for window in system.maintenance if window.name not in gone]
    return system.replace(notes=(*system.notes, note), series=series, maintenance=windows, **tables)


def _rebuild(state: dict[str, Any]) -> System:
    return System(**state)
