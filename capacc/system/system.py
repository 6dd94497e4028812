"""A validated power system, and the ways to change one."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from capacc.caching import key_of
from capacc.errors import InputError, choose, in_full, whole_number
from capacc.messages import INPUT, accepting
from capacc.system import (
    calendar,
    checks,
    forecast,
    forecast_moves,
    maintenance,
    merging,
    service,
    summary,
)
from capacc.system.description import (
    LOAD_SCALED,
    NAMED_SERIES,
    OF_YEAR,
    Description,
    LoadMoves,
    Plan,
    home_regions,
    is_home,
    selected,
    year_of,
)
from capacc.system.parts import TABLES, Fallible, Maintenance, Part, Resource


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class System(Description):
    """A validated power system. Change one with `replace`, which validates again.

    Every series lists the scenarios one after another. `time` is the local clock at the start
    of each step, and `load_mw` has one column for each region.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.validate(self)
        placed = maintenance.schedule(self)
        if placed:  # Once they are rows of the table, they stay put through later changes.
            object.__setattr__(self, "maintenance", (*self.maintenance, *placed))
            object.__setattr__(self, "plan", self.plan._replace(made=self.plan.made | {*placed}))

    def __reduce__(self) -> tuple:
        state = {column.name: getattr(self, column.name) for column in dataclasses.fields(self)}
        return _rebuild, (state | {group: dict(state[group]) for group in NAMED_SERIES},)

    def __dask_tokenize__(self) -> str:
        """Return a digest of every field, for `key_of`, but for where it was read from."""
        if "_token" not in vars(self):
            state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
            for table in TABLES:  # Text is far quicker to digest than thousands of objects.
                state[table] = repr(state[table])
            plan = self.plan._asdict()  # The order of a set differs between processes.
            plan["made"] = sorted(map(repr, self.plan.made))
            plan["seasons"] = [sorted(months) for months in self.plan.seasons]
            del plan["origins"]
            moves = plan.pop("load_moves")  # The text of an array leaves digits and rows out.
            vars(self)["_token"] = key_of(state | {"plan": repr(plan)}, moves)
        return vars(self)["_token"]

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
        """Return a system with these changes, and a note that records them."""
        return self.replace(notes=(*self.notes, note), **changes)

    def year(self, year: int) -> "System":
        """Take the fleet and the load of one year of a plan.

        A part that arrives or retires within the year does so on its date, in every weather year.
        The weather years are scaled to the `load_forecast`, and maintenance is placed afresh.

        Parameters
        ----------
        year
            The year in which the study period starts.

        Returns
        -------
        System
            A new one. This one stays as it is, and gives the other years.

        Examples
        --------
        >>> import capacc
        >>> new = capacc.Unit(name="New", class_="Gas", capacity_mw=200, in_service="2031-06-01")
        >>> peaks = [capacc.LoadForecast(year=2030 + n, peak_mw=2900 + 50 * n) for n in range(2)]
        >>> plan = capacc.load("ieee-rts-79").add(new, *peaks)
        >>> [(len(each.units), round(each.peak_mw)) for each in map(plan.year, (2030, 2031))]
        [(32, 2900), (33, 2950)]
        """
        with accepting(self.plan.accepted):
            return _in_year(self, whole_number("The year", year, 1000, 9999))

    def scale_load(self, factor: float) -> Self:
        """Multiply the load. That of any external regions stays as it is.

        Parameters
        ----------
        factor
            What the load of every home region and step is multiplied by.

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
        plan = _closed(self, "scale_load") if self.load_forecast else self.plan
        load_mw = self.load_mw * np.where(is_home(self), factor, 1.0)
        return self._changed(f"{LOAD_SCALED}{factor:.6g}.", load_mw=load_mw, plan=plan)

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
        factors = dict.fromkeys(_of_any_year(self, names), factor)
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
        gone = dict.fromkeys(_of_any_year(self, names), 0.0)
        return resized(self, gone, f"Retired: {', '.join(names)}.")

    def add(self, *parts: Resource | Part) -> "System":
        """Add resources, lines, interfaces or maintenance. What is there keeps its outages.

        Parameters
        ----------
        *parts
            Each a `Unit`, `Storage`, `DemandResponse`, `Line`, `Interface` or `Maintenance`. In a
            system of one `year`, they keep to their dates of service.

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
        labels = [p.name if isinstance(p, Fallible) else f"a row of {p.table}" for p in parts]
        note = f"Added: {', '.join(map(str, labels))}."
        new = cast(Sequence[Part], parts)
        added = self._changed(note, **_tables([*_parts(self), *new]))
        dated = [part.name for part in new if isinstance(part, Fallible) and service.is_dated(part)]
        year = year_of(self)
        if dated and year:  # Making `added` has shown that the new parts are valid.
            return _with_parts_of_year(
                self, _parts(self), new, year, notes=added.notes, plan=self.plan
            )
        if dated and self.plan.is_settled:
            INPUT.warn(f"The dates of {in_full(dated)} are not used until a year is taken.")
        return added

    def copper_plate(self) -> Self:
        """Merge the home regions, as if transmission between them had no limits.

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
        home = home_regions(self)
        if len(home) == 1:
            return self
        changes = merging.merged_home(self)
        is_regional = len(changes["load_forecast"]) < len(self.load_forecast)
        plan = _closed(self, "copper_plate") if is_regional or self.plan.absent else self.plan
        shares = forecast.load_moves(self)
        if shares is not None:
            plan = plan._replace(load_moves=forecast_moves.merged(self, shares, changes["regions"]))
        note = f"The {len(home)} regions are merged into a copper plate."
        return self._changed(note, plan=plan, **changes)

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
        outages = [each for each in self.maintenance if rows[calendar.rows_in(self, each)].any()]
        series: dict[str, Any] = {
            group: {key: values[rows] for key, values in getattr(self, group).items()}
            for group in NAMED_SERIES
        }
        return self._changed(
            f"Only scenario {name} is used.",
            scenarios=[self.scenarios[index]],
            plan=_closed(self, "scenario") if self.load_forecast or self.plan.absent else self.plan,
            time=self.time[rows],
            load_mw=self.load_mw[rows],
            utc_offset_min=None if self.utc_offset_min is None else self.utc_offset_min[rows],
            maintenance=outages,
            history=self.history and self.history.for_scenario(names[index]),
            **series,
        )

    def __repr__(self) -> str:
        return (
            f"<System {self.name!r}: {len(self.resources)} resources, {len(self.regions)} "
            f"region(s), {len(self.scenarios)} scenario(s), peak {self.peak_mw:,.1f} MW>"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def _parts(system: System) -> list[Part]:
    """Return the rows of all a system's tables."""
    return [part for table in TABLES for part in getattr(system, table)]


def _tables(parts: Sequence[Part]) -> dict[str, Any]:
    """Sort parts into their tables, as fields of a system."""
    return {table: [part for part in parts if part.table == table] for table in TABLES}


def _closed(system: System, method: str) -> Plan:
    """Return the plan with a refusal to take a year, which would undo or contradict a change."""
    refusal = f"Take the year first, as in system.year(2030).{method}(...)."
    return system.plan._replace(refusal=system.plan.refusal or refusal)


def _named(system: System, name: str) -> list[Resource]:
    """Return the resource of this name, or else a class: its home members, if it has any."""
    parts = selected(system, name)
    return [part for part in parts if part.region not in system.external_regions] or parts


def _of_any_year(system: System, names: Iterable[str]) -> list[str]:
    """Return the names of the resources with these names or classes, in service or not."""
    absent = [part for part in system.plan.absent if isinstance(part, Resource)]
    classes = {part.class_ for part in system.resources.values()}
    found = []
    for name in names:
        is_present = name in system.resources
        absent_names = [part.name for part in absent if part.name == name]
        if not absent_names and not is_present:
            own = [part for part in absent if part.region not in system.external_regions]
            absent_names = [part.name for part in own if part.class_ == name]
        if is_present or name in classes or not absent_names:  # An unknown name is refused here.
            found += [part.name for part in _named(system, name)]
        found += absent_names
    return found


def _with_parts_of_year(
    system: System, kept: Sequence[Part], new: Sequence[Part], year: int, **changes: Any
) -> System:
    """Return a system of the `kept` parts, and of the `new` ones that are in service in a year.

    `changes` are its other new fields, among which must be its `plan` and its `notes`.
    """
    parts = service.in_year(system, new, year)
    plan = changes["plan"]
    dated = (*plan.dated, *filter(service.is_dated, new))
    changes["plan"] = plan._replace(absent=(*plan.absent, *parts.absent), dated=dated)
    changes["notes"] = (*changes["notes"], *parts.notes)
    system = system.replace(**_tables([*kept, *parts.present]), **changes)
    outages = maintenance.placed(system, parts.unplaced)
    return system.replace(maintenance=[*system.maintenance, *outages]) if outages else system


def _in_year(system: System, year: int) -> System:
    plan = system.plan
    taken = year_of(system)
    if taken:
        raise InputError(f"This is already the system of {taken}. Take {year} from the whole plan.")
    if plan.refusal:
        raise InputError(f"The year {year} cannot be taken. {plan.refusal}")
    load = forecast.load_in(system, year)
    parts = [part for part in (*_parts(system), *plan.absent) if part not in plan.made]
    parts = [part for part in parts if part.table != "load_forecast"]
    if not system.load_forecast:
        text = "There is no table load_forecast, so every year has the load of the weather years."
        if not any(map(service.is_dated, parts)):
            text += " No part has a date of service either."
        INPUT.warn(text)
    notes = [note for note in system.notes if note not in plan.remarks]
    notes += [f"{OF_YEAR}{year}.", *load.notes]
    plan = Plan(
        seasons=load.seasons, accepted=plan.accepted, origins=plan.origins, load_moves=load.moves
    )
    return _with_parts_of_year(system, (), parts, year, load_mw=load.mw, notes=notes, plan=plan)


def resized(system: System, factors: Mapping[str, float], note: str) -> System:
    """Return a system with each named resource scaled by its own factor. At 0 it is removed.

    The same is done to the parts of the plan's other years.
    """
    series = dict(system.series)
    gone = {name for name, factor in factors.items() if not factor}

    def resize(part: Any) -> Any:
        if not isinstance(part, Resource | Maintenance) or part.name not in factors:
            return part
        factor = factors[part.name]
        sizes: dict[str, Any] = {}
        for column, value in vars(part).items():
            if value is None or column.rpartition("_")[2] not in ("mw", "mwh"):
                continue
            if isinstance(value, str):  # Others may share the series, so this part gets its own.
                sizes[column] = f"{value} x {factor!r}"
                series[sizes[column]] = system.series[value] * factor
            else:
                sizes[column] = value * factor
        return dataclasses.replace(part, **sizes)

    def remaining(parts: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(resize(part) for part in parts if getattr(part, "name", None) not in gone)

    tables = {
        table: remaining(getattr(system, table))
        for table in (*merging.RESOURCE_TABLES, "maintenance")
    }
    absent = remaining(system.plan.absent)
    dated = remaining(system.plan.dated)
    plan = system.plan._replace(absent=absent, dated=dated)
    return system.replace(notes=(*system.notes, note), series=series, plan=plan, **tables)


def island(system: System, regions: Sequence[str]) -> System:
    """Return some regions by themselves, with no line to any other. It is for one year only."""
    moves = None
    shares = forecast.load_moves(system)
    if shares is not None:
        own_shares = shares[..., [system.regions.index(region) for region in regions]]
        moves = LoadMoves(tuple(system.scenarios), tuple(regions), own_shares)
    plan = Plan(seasons=system.plan.seasons, load_moves=moves, is_settled=True)
    return system.replace(plan=plan, **merging.only(system, regions))


def _rebuild(state: dict[str, Any]) -> System:
    return System(**state)
