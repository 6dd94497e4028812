"""Folders in the format of RTS-GMLC: SourceData tables that point to day-ahead series."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.reading import timeline, values
from capacc.io.reading.csv_files import read_csv
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.system import Line, Scenario, Storage, System, Unit
from capacc.system.description import Origin, Plan

HOURS_PER_YEAR = 8760
Record = dict[str, Any]


def _resolve(folder: Path, relative: str) -> Path:
    """A path in any letter case: the pointers say HYDRO where the folder is Hydro."""
    for name in relative.replace("\\", "/").split("/"):
        entries = folder.iterdir() if folder.is_dir() and not (folder / name).exists() else ()
        folder = next((p for p in entries if p.name.casefold() == name.casefold()), folder / name)
    return folder


def source_folder(path: Path) -> Path | None:
    for relative in (".", "SourceData", "RTS_Data/SourceData"):
        if _resolve(path, f"{relative}/gen.csv").is_file():
            return _resolve(path, relative)
    return None


class _Source:
    def __init__(self, folder: Path, encoding: str | None) -> None:
        self.folder, self.encoding, self.log = folder, encoding, Log()
        self.times = timeline.TimelineReader(self.log, StampReader(self.log))
        self.read: dict[str, tuple[Table, np.ndarray]] = {}
        self.origins: dict[Hashable, Origin] = {}
        pointers = self.records("timeseries_pointers.csv", "Simulation,Object,Parameter,Data File")
        self.pointers = {
            (row["Object"], row["Parameter"]): row["Data File"]
            for row in pointers
            if row["Simulation"] == "DAY_AHEAD"
        }
        self.area = {row["Bus ID"]: row["Area"] for row in self.records("bus.csv", "Bus ID,Area")}
        self.load: timeline.Timeline | None = None

    def table(self, path: Path, wanted: Wanted) -> Table:
        """Much of the format has no bearing on adequacy, so what is unused gets only a note."""
        table = read_csv(path, wanted, self.log, self.encoding)
        table.mark(*table.columns, is_minor=True)
        for file in sorted(path.parent.glob("*.[cC][sS][vV]")):
            entry = self.log.record.enter(path.parent.name, "file", file.name, is_minor=True)
            entry.is_used |= file.name == path.name
        return table

    def records(
        self, file: str, texts: str, numbers: str = "", needed: bool = True
    ) -> list[Record]:
        path, words, figures = _resolve(self.folder, file), texts.split(","), numbers.split(",")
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
        cells |= {name: table.numbers(table.require(name)).tolist() for name in figures if name}
        table.use(*(table.require(name) for name in (*words, *figures) if name))
        cells["place"] = [table.place(row) for row in range(len(table))]
        cells["origin"] = [Origin(table.source, table.row_number(i)) for i in range(len(table))]
        return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]

    def region(self, row: Record, column: str) -> str:
        if row[column] not in self.area:
            raise InputError(
                f"{row['place']}, column {column!r}: bus.csv has no bus {row[column]}. Add it."
            )
        return self.area[row[column]]

    def trace(self, table: str, name: str, row: Record, mw: str, outages: Sequence[str]) -> None:
        """Keep where a part came from. A unit with a series has its peak for its MW."""
        mw_from = f"{mw} = {row[mw]:g}"
        if table == "units" and (series := self.origins.get(("profiles", name))):
            mw_from = f"the peak of {series.file}, column {series.column}"
        figures = ", ".join(f"{column} = {row[column]:g}" for column in outages)
        self.origins[table, name, None] = row["origin"]._replace(
            mw_from=mw_from, outages_from=figures
        )

    def series(self, name: str, parameter: str, column: str | None = None) -> np.ndarray | None:
        """In MW. The first series read, an area's load, sets the times."""
        if (file := self.pointers.get((name, parameter))) is None:
            return None
        if file not in self.read:
            table = self.table(_resolve(self.folder, file), Wanted(TIME_HEADERS, is_series=True))
            line = self.times.read(table)
            self.load = self.load or line
            self.read[file] = table, line.order[values.align(line, self.load, self.log), 0]
        table, rows = self.read[file]
        header = column or name
        table.use(header := header if header in table.columns else table.require(header))
        group = "load" if parameter == "MW Load" else "profiles"
        self.origins[group, column or name] = Origin(table.source, column=header)
        return table.numbers(header)[rows]


def _outages(row: Record) -> Record:
    if not (row["FOR"] or row["MTTF Hr"]):
        return {}
    return {"forced_outage_rate": row["FOR"], "mttf_h": row["MTTF Hr"], "mttr_h": row["MTTR Hr"]}


def _lines(source: _Source) -> list[Line]:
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
    """From each class's sum of peaks, and of `PMax MW`. A factor is a share of the nameplate."""
    return [
        f"As read, the nameplates of {name} come to {peaks:,.1f} MW, {abs(peaks / rated - 1):.1%} "
        f"{'under' if peaks < rated else 'over'} the {rated:,.1f} MW of gen.csv's PMax MW. "
        f"For a share of that, multiply the class's factor by {peaks / rated:.3f}."
        for name, (peaks, rated) in sizes_mw.items()
        if rated and abs(peaks / rated - 1) >= 0.0005
    ]


def read(folder: Path, name: str, encoding: str | None = None, is_given: bool = True) -> System:
    """If the user gave the folder, the notes name what was not used in it."""
    source = _Source(folder, encoding)
    regions = list(dict.fromkeys(source.area.values()))
    loads = [source.series(region, "MW Load") for region in regions]
    if source.load is None or any(load is None for load in loads):
        raise InputError("timeseries_pointers.csv: every area needs a DAY_AHEAD 'MW Load' row.")
    heads = source.records(
        "storage.csv", "GEN UID,Storage,position", "Max Volume GWh,Initial Volume GWh", needed=False
    )
    reservoirs = {row["GEN UID"]: row for row in heads if row["position"] == "head"}
    units, stores, profiles, condensers = [], [], {}, []
    sizes_mw: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def shaped(uid: str, series_mw: np.ndarray) -> float:
        peak_mw = float(series_mw.max())
        profiles[uid] = series_mw / (peak_mw or 1)
        return peak_mw

    figures = "PMax MW,FOR,MTTF Hr,MTTR Hr,Pump Load MW,Storage Roundtrip Efficiency"
    for row in source.records("gen.csv", "GEN UID,Bus ID,Unit Type,Category", figures):
        uid = row["GEN UID"]
        part = {"name": uid, "class_": row["Category"], "region": source.region(row, "Bus ID")}
        part |= _outages(row)
        if row["Unit Type"] == "SYNC_COND":
            condensers.append(uid)
        elif row["Unit Type"] in ("STORAGE", "CSP"):
            if (head := reservoirs.get(uid)) is None:
                raise InputError(f"{row['place']}: storage.csv has no head for {uid}. Add one.")
            part |= {"power_mw": row["PMax MW"], "energy_mwh": head["Max Volume GWh"] * 1000}
            part["initial_charge"] = head["Initial Volume GWh"] / (head["Max Volume GWh"] or 1)
            if row["Unit Type"] == "STORAGE":
                part["charge_mw"] = row["Pump Load MW"]
                part["round_trip_efficiency"] = row["Storage Roundtrip Efficiency"] / 100
            elif (inflow := source.series(head["Storage"], "Natural_Inflow", uid)) is not None:
                part |= {"inflow_mw": shaped(uid, inflow), "profile": uid, "withdrawal_mw": 0.0}
                part |= {"injection_mw": row["PMax MW"], "charge_mw": part["inflow_mw"]}
            else:
                raise InputError(f"{row['place']}: no DAY_AHEAD inflow points to {uid}. Add one.")
            stores.append(Storage(**part))
        elif (output := source.series(uid, "PMax MW")) is not None:
            units.append(Unit(capacity_mw=shaped(uid, output), profile=uid, **part))
            sizes_mw[row["Category"]] += units[-1].capacity_mw, row["PMax MW"]
        else:
            units.append(Unit(capacity_mw=row["PMax MW"], **part))
        table = "storage" if "energy_mwh" in part else "units"
        source.trace(table, uid, row, "PMax MW", ("FOR", "MTTF Hr", "MTTR Hr"))

    notes = [
        "Day-ahead series are used, and a unit with a series has its peak as nameplate.",
        *_nameplate_notes(sizes_mw),
        "Areas are regions. Branches within an area and scheduled maintenance are not modelled.",
    ]
    if condensers:
        notes.append(f"Synchronous condensers give no MW and are left out: {in_full(condensers)}.")
    years, counts = np.unique(
        source.load.scenario if source.load.scenario is not None else [], return_counts=True
    )
    lines = _lines(source)
    source.log.name_unused()
    return System(
        name=name,
        time=source.load.clock.astype("datetime64[s]"),
        step_h=source.load.step_s / 3600,
        scenarios=[Scenario(str(y), int(n)) for y, n in zip(years, counts, strict=True)],
        regions=regions,
        load_mw=np.column_stack(loads),  # type: ignore[arg-type]
        units=units,
        storage=stores,
        lines=lines,
        profiles=profiles,
        notes=notes + source.log.notes * is_given,
        plan=Plan(origins=source.origins),
    )
