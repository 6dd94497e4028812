"""Folders in the format of RTS-GMLC: SourceData tables that point to day-ahead series."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.reading import values
from capacc.io.reading.csv_files import read_csv
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.io.reading.timeline import Timeline
from capacc.io.reading.timeline_reader import TimelineReader
from capacc.system import Line, Scenario, Storage, System, Unit
from capacc.system.description import Origin, Plan

HOURS_PER_YEAR = 8760  # The format gives the outages of lines as a count in each year.
Record = dict[str, Any]
"""One row of a table by its headers, with its `place` for messages and its `origin`."""


def _resolve(folder: Path, relative: str) -> Path:
    """Return a path within a folder, whatever its case: pointers say HYDRO for the folder Hydro."""
    for name in relative.replace("\\", "/").split("/"):
        entries = folder.iterdir() if folder.is_dir() and not (folder / name).exists() else ()
        folder = next((p for p in entries if p.name.casefold() == name.casefold()), folder / name)
    return folder


def source_folder(path: Path) -> Path | None:
    """Return the folder of source tables at or under this path, or None if there is none."""
    for relative in (".", "SourceData", "RTS_Data/SourceData"):
        if _resolve(path, f"{relative}/gen.csv").is_file():
            return _resolve(path, relative)
    return None


class _Source:
    """The tables and series of one folder. Each file of series is read once."""

    def __init__(self, folder: Path, encoding: str | None) -> None:
        self.folder = folder
        self.encoding = encoding
        self.log = Log()
        self.times = TimelineReader(self.log, StampReader(self.log))
        self.read: dict[str, tuple[Table, np.ndarray]] = {}
        self.origins: dict[Hashable, Origin] = {}
        pointers = self.records("timeseries_pointers.csv", "Simulation,Object,Parameter,Data File")
        self.pointers = {
            (row["Object"], row["Parameter"]): row["Data File"]
            for row in pointers
            if row["Simulation"] == "DAY_AHEAD"
        }
        self.area = {row["Bus ID"]: row["Area"] for row in self.records("bus.csv", "Bus ID,Area")}
        self.load: Timeline | None = None

    def table(self, path: Path, wanted: Wanted) -> Table:
        """Read a file. Much of the format is not about adequacy, so what is unused gets a note."""
        table = read_csv(path, wanted, self.log, self.encoding)
        table.mark(*table.columns, is_minor=True)
        for file in sorted(path.parent.glob("*.[cC][sS][vV]")):
            entry = self.log.record.enter(path.parent.name, "file", file.name, is_minor=True)
            entry.is_used |= file.name == path.name
        return table

    def records(
        self, file: str, texts: str, numbers: str = "", needed: bool = True
    ) -> list[Record]:
        """Return the rows of a table. `texts` and `numbers` list its headers between commas."""
        path = _resolve(self.folder, file)
        words = texts.split(",")
        figures = numbers.split(",") if numbers else []
        if not needed and not path.exists():
            return []
        table = self.table(path, Wanted(words))
        if needed and not len(table):
            raise InputError(f"{table.source}: it has a header but no rows. Add them.")
        cells: dict[str, Any] = {}
        for name in words:  # A spreadsheet may have saved bus 101 as 101.0.
            cells[name] = [text.removesuffix(".0") for text in table.texts(table.require(name))]
            if "" in cells[name]:
                raise InputError(
                    f"{table.place(cells[name].index(''), name)}: it is blank. Fill it in."
                )
        cells |= {name: table.numbers(table.require(name)).tolist() for name in figures}
        table.use(*map(table.require, (*words, *figures)))
        cells["place"] = [table.place(row) for row in range(len(table))]
        cells["origin"] = [Origin(table.source, table.row_number(i)) for i in range(len(table))]
        return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]

    def region(self, row: Record, column: str) -> str:
        """Return the area of the bus that a row names in this column."""
        if row[column] not in self.area:
            raise InputError(
                f"{row['place']}, column {column!r}: bus.csv has no bus {row[column]}. Add it."
            )
        return self.area[row[column]]

    def trace(self, table: str, name: str, row: Record, mw: str, outages: Sequence[str]) -> None:
        """Keep where a part came from. A unit with a series has its peak for its MW."""
        mw_from = f"{mw} = {row[mw]:g}"
        series = self.origins.get(("profiles", name))
        if table == "units" and series:
            mw_from = f"the peak of {series.file}, column {series.column}"
        figures = ", ".join(f"{column} = {row[column]:g}" for column in outages)
        self.origins[table, name, None] = row["origin"]._replace(
            mw_from=mw_from, outages_from=figures
        )

    def series(self, name: str, parameter: str, column: str | None = None) -> np.ndarray | None:
        """Return an object's day-ahead series in MW, or None if nothing points to one.

        It is under the object's name, or else `column`. The first that is read sets the times.
        """
        file = self.pointers.get((name, parameter))
        if file is None:
            return None
        if file not in self.read:
            table = self.table(_resolve(self.folder, file), Wanted(TIME_HEADERS, is_series=True))
            line = self.times.read(table)
            self.load = self.load or line
            self.read[file] = table, line.order[values.align(line, self.load, self.log), 0]
        table, rows = self.read[file]
        header = column or name
        if header not in table.columns:
            header = table.require(header)
        table.use(header)
        group = "load" if parameter == "MW Load" else "profiles"
        self.origins[group, column or name] = Origin(table.source, column=header)
        return table.numbers(header)[rows]


def _outages(row: Record) -> Record:
    """Return a generator's outage figures as a part's arguments, or none if it never fails."""
    if not (row["FOR"] or row["MTTF Hr"]):
        return {}
    return {"forced_outage_rate": row["FOR"], "mttf_h": row["MTTF Hr"], "mttr_h": row["MTTR Hr"]}


def _lines(source: _Source) -> list[Line]:
    """Return a line for each AC or DC branch that joins two areas."""
    lines = []
    for file, figures in (
        ("branch.csv", "Cont Rating,Perm OutRate,Duration"),
        ("dc_branch.csv", "MW Load,Line FOR Perm,MTTR Line Hours"),
    ):
        for row in source.records(file, "UID,From Bus,To Bus", figures, needed=False):
            ends = {"from_": source.region(row, "From Bus"), "to": source.region(row, "To Bus")}
            size, *of_outages = figures.split(",")
            capacity_mw, per_year, mttr_h = (row[name] for name in (size, *of_outages))
            outages = {"mttf_h": HOURS_PER_YEAR / per_year, "mttr_h": mttr_h} if per_year else {}
            if ends["from_"] != ends["to"]:
                lines.append(Line(name=row["UID"], capacity_mw=capacity_mw, **ends, **outages))
                source.trace("lines", row["UID"], row, size, of_outages)
    return lines


def _nameplate_notes(sizes_mw: dict[str, np.ndarray]) -> list[str]:
    """Return a note for each class whose nameplates differ from its published `PMax MW`.

    `sizes_mw` has both sums for each class. They matter as a factor is a share of the nameplate.
    """
    return [
        f"As read, the nameplates of {name} come to {peaks:,.1f} MW, {abs(peaks / rated - 1):.1%} "
        f"{'under' if peaks < rated else 'over'} the {rated:,.1f} MW of gen.csv's PMax MW. "
        f"For a share of that, multiply the class's factor by {peaks / rated:.3f}."
        for name, (peaks, rated) in sizes_mw.items()
        if rated and abs(peaks / rated - 1) >= 0.0005
    ]


class _Generators:
    """The rows of gen.csv, sorted into units and storage, with their profiles."""

    def __init__(self, source: _Source) -> None:
        self.source = source
        self.units: list[Unit] = []
        self.storage: list[Storage] = []
        self.profiles: dict[str, np.ndarray] = {}
        self.condensers: list[str] = []
        # For each class that has series: the sum of their peaks, and of their `PMax MW`.
        self.sizes_mw: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

        volumes = "Max Volume GWh,Initial Volume GWh"
        rows = source.records("storage.csv", "GEN UID,Storage,position", volumes, needed=False)
        self.reservoirs = {row["GEN UID"]: row for row in rows if row["position"] == "head"}
        figures = "PMax MW,FOR,MTTF Hr,MTTR Hr,Pump Load MW,Storage Roundtrip Efficiency"
        for row in source.records("gen.csv", "GEN UID,Bus ID,Unit Type,Category", figures):
            self._add(row)

    def _add(self, row: Record) -> None:
        uid = row["GEN UID"]
        part = {"name": uid, "class_": row["Category"], "region": self.source.region(row, "Bus ID")}
        part |= _outages(row)
        is_storage = row["Unit Type"] in ("STORAGE", "CSP")
        if is_storage:
            self.storage.append(self._storage(row, part))
        elif row["Unit Type"] == "SYNC_COND":
            self.condensers.append(uid)
        else:
            self.units.append(self._unit(row, part))
        table = "storage" if is_storage else "units"
        self.source.trace(table, uid, row, "PMax MW", ("FOR", "MTTF Hr", "MTTR Hr"))

    def _shaped(self, uid: str, series_mw: np.ndarray) -> float:
        """Keep a series as a profile of shares of its peak, and return that peak."""
        peak_mw = float(series_mw.max())
        self.profiles[uid] = series_mw / (peak_mw or 1)
        return peak_mw

    def _unit(self, row: Record, part: Record) -> Unit:
        uid = row["GEN UID"]
        output_mw = self.source.series(uid, "PMax MW")
        if output_mw is None:
            return Unit(capacity_mw=row["PMax MW"], **part)
        peak_mw = self._shaped(uid, output_mw)
        self.sizes_mw[row["Category"]] += peak_mw, row["PMax MW"]
        return Unit(capacity_mw=peak_mw, profile=uid, **part)

    def _storage(self, row: Record, part: Record) -> Storage:
        """Return a battery, or a solar thermal plant, which fills only from its own inflow."""
        uid = row["GEN UID"]
        head = self.reservoirs.get(uid)
        if head is None:
            raise InputError(f"{row['place']}: storage.csv has no head for {uid}. Add one.")
        part |= {"power_mw": row["PMax MW"], "energy_mwh": head["Max Volume GWh"] * 1000}
        part["initial_charge"] = head["Initial Volume GWh"] / (head["Max Volume GWh"] or 1)
        if row["Unit Type"] == "STORAGE":
            efficiency = row["Storage Roundtrip Efficiency"] / 100
            return Storage(charge_mw=row["Pump Load MW"], round_trip_efficiency=efficiency, **part)
        inflow_mw = self.source.series(head["Storage"], "Natural_Inflow", uid)
        if inflow_mw is None:
            raise InputError(f"{row['place']}: no DAY_AHEAD inflow points to {uid}. Add one.")
        peak_mw = self._shaped(uid, inflow_mw)
        return Storage(
            inflow_mw=peak_mw,
            profile=uid,
            charge_mw=peak_mw,
            injection_mw=row["PMax MW"],
            withdrawal_mw=0.0,
            **part,
        )


def read(folder: Path, name: str, encoding: str | None = None, is_given: bool = True) -> System:
    """Return the system in a folder. If the user gave that, the notes name what was not used."""
    source = _Source(folder, encoding)
    regions = list(dict.fromkeys(source.area.values()))
    loads = [source.series(region, "MW Load") for region in regions]
    if source.load is None or any(load is None for load in loads):
        raise InputError("timeseries_pointers.csv: every area needs a DAY_AHEAD 'MW Load' row.")
    generators = _Generators(source)
    lines = _lines(source)
    source.log.name_unused()

    notes = [
        "Day-ahead series are used, and a unit with a series has its peak as nameplate.",
        *_nameplate_notes(generators.sizes_mw),
        "Areas are regions. Branches within an area and scheduled maintenance are not modelled.",
    ]
    if generators.condensers:
        names = in_full(generators.condensers)
        notes.append(f"Synchronous condensers give no MW and are left out: {names}.")
    if is_given:
        notes += source.log.notes
    year_of_step = np.array([]) if source.load.scenario is None else source.load.scenario
    years, counts = np.unique(year_of_step, return_counts=True)
    return System(
        name=name,
        time=source.load.clock.astype("datetime64[s]"),
        step_h=source.load.step_s / 3600,
        scenarios=[Scenario(str(y), int(n)) for y, n in zip(years, counts, strict=True)],
        regions=regions,
        load_mw=np.column_stack(loads),  # type: ignore[arg-type]
        units=generators.units,
        storage=generators.storage,
        lines=lines,
        profiles=generators.profiles,
        notes=notes,
        plan=Plan(origins=source.origins),
    )
