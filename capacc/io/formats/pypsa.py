"""A PyPSA network as a system, read through PyPSA itself. What has no counterpart is named."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, suggest
from capacc.io.formats.pypsa_network import SIZES, Network, Part
from capacc.io.formats.tables import fleet, origins, rows, words
from capacc.io.formats.tables.gather import Gathered
from capacc.io.formats.tables.rows import Row
from capacc.io.reading.frames import read_frame
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import with_constants
from capacc.system import System
from capacc.system.description import Origin, Plan
from capacc.system.parts import TABLES, Value, from_row

ELECTRIC = re.compile(r"ac|dc|electricity|elec|power|low voltage|", re.IGNORECASE)
_LOST = r"load.?shed(ding|der)?|shed.?load|lost.?load|unserved|voll"
SHEDDING_NAME = re.compile(rf"(?<![a-z])({_LOST})(?![a-z])", re.IGNORECASE)
SHEDDING_CARRIER = re.compile(rf"^load$|(?<![a-z])({_LOST}|shed(ding)?)(?![a-z])", re.IGNORECASE)
DEAREST_PLANT = 3000  # For each MWh.
MOST_BUS_REGIONS = 100
_OWN_COLUMNS = re.compile(r"forced_outage_rate|mtt[rf]_h|partial_.*|maintenance_weeks")
Cells = dict[str, Any]


class _Reader:
    def __init__(self, network: Network) -> None:
        self.network, self.log, self.remarks = network, network.log, network.remarks
        self.series: dict[str, np.ndarray] = {}
        self.profiles: dict[str, np.ndarray] = {}
        self.step_h = network.frame["step_h"]
        self.region = self._regions()
        self._own: dict[str, dict[str, Row]] = {}

    def _regions(self) -> dict[str, str]:
        """Of each electric bus."""
        buses = self.network.table("Bus")
        buses = buses[[bool(ELECTRIC.fullmatch(carrier)) for carrier in buses["carrier"]]]
        if buses.empty:
            raise InputError("The network has no bus whose carrier is AC, DC or electricity.")
        choice = self.network.options.bus_regions
        self.network.unused["Bus"].pop("carrier", None)
        if choice is None:
            has_countries = (
                "country" in buses
                and buses["country"].astype(bool).all()
                and buses["country"].nunique() > 1
            )
            choice = (
                "bus" if len(buses) <= MOST_BUS_REGIONS else "country" if has_countries else "none"
            )
            if choice != "bus":
                how = "grouped by country" if has_countries else "merged into one region"
                self.log.warn(
                    f"The {len(buses)} buses are {how}, and lines within a region do not limit "
                    "it. For other regions, give --bus-regions COLUMN."
                )
        if not isinstance(choice, str):
            found = {bus: dict(choice).get(bus) for bus in buses.index}
        elif choice in ("bus", "none"):
            found = {bus: bus if choice == "bus" else "system" for bus in buses.index}
        elif choice in buses:
            found = dict(buses[choice])
        else:
            raise InputError(
                f"The buses have no column {choice!r}. {suggest(choice, ['bus', 'none', *buses])}"
            )
        self.network.unused["Bus"].pop(choice if isinstance(choice, str) else "", None)
        if missing := [bus for bus, region in found.items() if pd.isna(region) or region == ""]:
            raise InputError(f"No region for the buses {abridge(missing)}. Give each one.")
        return {bus: str(region) for bus, region in found.items()}

    def _own_figures(self, kind: str) -> dict[str, Row]:
        """PyPSA has no outage figures, but a user may have added columns of them."""
        static, defaults = self.network.table(kind), self.network.n.components[kind].defaults
        if (added := static.drop(columns=defaults.index, errors="ignore")).empty:
            return {}
        frame = added.reset_index(drop=True).assign(**{"PyPSA's name": 0})  # So no row is blank.
        table = read_frame(f"The network's {kind} table", frame, Wanted(), Log())
        found = words.headers_in(table, "classes", Log())
        headers = {c: header for c, header in found.items() if _OWN_COLUMNS.fullmatch(c)}
        table = with_constants(table.only(headers.values()), {"class": kind})
        known, stamps = {"series": ()}, StampReader(self.log)
        read = rows.read(table, "classes", headers | {"class": "class"}, known, stamps, self.log)
        return dict(zip(static.index[table.at], read, strict=True))

    def own(self, part: Part, table: str) -> Cells:
        if part.kind not in self._own:
            self._own[part.kind] = self._own_figures(part.kind)
        row = self._own[part.kind].get(part.name, Row({}))
        cells = {c: x for c, x in row.cells.items() if c != "class" and c in words.COLUMNS[table]}
        # Looking a column up ticks it off.
        typed = ", ".join(f"{row.headers[c]} = {part[row.headers[c]]}" for c in cells)
        place = f"the network's {part.kind} table, at {part.name!r}"
        size = f"{SIZES[part.kind]} as built = {part.size:g}"
        return cells | {"origin": Origin(place, mw_from=size, outages_from=typed)}

    def values(self, name: str, **columns: np.ndarray) -> dict[str, Value]:
        """Each as a constant or a series."""
        found: dict[str, Value] = {}
        for column, each in columns.items():
            if (each == each[0]).all():
                found[column] = float(each[0]) + 0.0
            else:
                found[column] = f"{name} {column.replace('carryover_efficiency', 'carryover')}"
                self.series[str(found[column])] = self.network.timed(each)
        return found

    def resource(self, part: Part, table: str, bus: str, usual: str) -> Cells:
        cells = {"name": part.name, "class": part["carrier"] or usual, "region": self.region[bus]}
        return cells | self.own(part, table)

    def unit(self, cells: Cells, capacity_mw: float, available: np.ndarray) -> Cells:
        if (available != 1).any():
            cells["profile"] = cells["name"]
            self.profiles[cells["name"]] = self.network.timed(available)
        return cells | {"capacity_mw": capacity_mw}

    def most(self, part: Part) -> np.ndarray:
        """The share of its size that a plant can give: less if it is set, or solved to be out."""
        most, fixed, out = part.series("p_max_pu"), part.peek("p_set"), part.peek("maintenance")
        if part.row.get("maintainable") and np.nansum(out):
            part.use("maintainable", "maintenance_duration", "maintenance_events")
            # A PyPSA from before maintenance has no default for the share that is out.
            share = part["maintenance_pu"] if "maintenance_pu" in part.row else 1
            most = most * (1 - share * np.nan_to_num(out).round())
            self.remarks["Maintenance is where it was solved to be, for"].append(part.name)
        if np.isfinite(fixed).any() and not (fixed < 0).any():
            part.use("p_set")
            most = np.fmin(most, fixed / (part.size or 1))
            self.remarks["These give no more than their p_set"].append(part.name)
        return most

    def units(self) -> Iterator[Cells]:
        for part in self.network.parts("Generator"):
            if part["bus"] not in self.region or part["sign"] <= 0:
                part.leave_out("Generators that give no electricity are left out")
            elif SHEDDING_CARRIER.search(part["carrier"]) or SHEDDING_NAME.search(part.name):
                part.leave_out("These stand for lost load, which capacc measures, so are left out")
            else:
                if part.peek("marginal_cost").min() / part["sign"] > DEAREST_PLANT:
                    what = "These cost as much as lost load, but count as plants unless their "
                    self.remarks[what + "carrier is `load`"].append(part.name)
                cells = self.resource(part, "units", part["bus"], "Generator")
                yield self.unit(cells, part.size * part["sign"], self.most(part))

    def store(self, part: Part, energy_mwh: float, floor_mwh: float = 0.0) -> Cells:
        """What storage units and stores share. A cyclic one starts as it was solved to end."""
        state = "e" if part.kind == "Store" else "state_of_charge"
        start = part[f"{state}_initial"]
        if part["e_cyclic" if part.kind == "Store" else "cyclic_state_of_charge"]:
            start = float(np.nan_to_num(part.peek(state)[-1]))
            what = "No store is cyclic here. These start as they were solved to end, or else empty"
            self.remarks[what].append(part.name)
        held_mwh, keep = start * part["sign"] - floor_mwh, 1 - part.series("standing_loss")
        share = float(np.clip(held_mwh / energy_mwh, 0, 1)) if 0 < energy_mwh < np.inf else 0.0
        carried = self.values(part.name, carryover_efficiency=keep**self.step_h)
        return {"initial_charge": share} | carried

    def backward(self, part: Part) -> np.ndarray:
        """The share of its size that it can take the other way. A minimum above 0 is not kept."""
        if not ((least := part.peek("p_min_pu")) > 0).any():
            part.use("p_min_pu")
        return np.maximum(-least, 0)

    def storage_units(self) -> Iterator[Cells]:
        for part in self.network.parts("StorageUnit"):
            if part["bus"] not in self.region or part["sign"] <= 0:
                part.leave_out(
                    "Storage that holds no electricity, or has a sign below 0, is left out"
                )
                continue
            mw, inflow = part.size * part["sign"], part.series("inflow") * part["sign"]
            into, out_of = map(part.series, ("efficiency_store", "efficiency_dispatch"))
            give_mw, pump_mw = mw * part.series("p_max_pu"), mw * self.backward(part) * (into > 0)
            sizes = {"power_mw": give_mw, "charge_mw": pump_mw, "discharge_efficiency": out_of}
            sizes["charge_efficiency"] = np.where(pump_mw > 0, into, 1)
            if inflow.any():  # It reaches the grid by the turbine, and the store whatever the pump.
                sizes |= {"inflow_mw": inflow * out_of, "charge_mw": pump_mw + inflow * out_of}
                sizes |= {"injection_mw": give_mw, "withdrawal_mw": pump_mw}
                what = "Inflow that is stored bears the losses of a round trip, for"
                self.remarks[what].append(part.name)
            cells = self.resource(part, "storage", part["bus"], "Storage")
            cells["energy_mwh"] = mw * part["max_hours"]
            yield cells | self.store(part, cells["energy_mwh"]) | self.values(part.name, **sizes)

    def flow_mw(self, link: Part, shares: np.ndarray) -> np.ndarray:
        link.use("bus0", "bus1")
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(link.size * shares, posinf=np.inf)

    def stores(self, links: dict[str, Part]) -> Iterator[Cells]:
        """Each takes its links out of `links`."""
        on_bus = Counter(self.network.table("Store")["bus"])
        for part in self.network.parts("Store"):
            bus, mwh, least = part["bus"], part.size * part["sign"], part.peek("e_min_pu")
            if (least == least[0]).all():  # Of one that varies, only the lowest is kept.
                part.use("e_min_pu")
            energy = mwh * (part.series("e_max_pu") - least.min())
            out, into = (
                [x for x in links.values() if x.row[near] == bus and x.row[far] in self.region]
                for near, far in (("bus0", "bus1"), ("bus1", "bus0"))
            )
            ends = {x.row["bus1"] for x in out} | {x.row["bus0"] for x in into}
            if part["sign"] <= 0:
                part.leave_out(
                    "Storage that holds no electricity, or has a sign below 0, is left out"
                )
                continue
            if bus in self.region:
                sizes = {"power_mw": energy / self.step_h}
            elif (
                len(into) == on_bus[bus] == len({self.region[end] for end in ends}) == 1
                and len(out) <= 1
                and (out or (into[0].peek("p_min_pu") < 0).any())
            ):
                charger, bus = links.pop(into[0].name), ends.pop()
                charging = charger.series("efficiency")
                if out:
                    discharging = links.pop(out[0].name).series("efficiency")
                    give_mw = self.flow_mw(out[0], out[0].series("p_max_pu")) * discharging
                else:
                    discharging = np.minimum(1 / charging, 1)
                    give_mw = self.flow_mw(charger, self.backward(charger))
                take_mw = self.flow_mw(charger, charger.series("p_max_pu"))
                sizes = {"power_mw": give_mw, "charge_mw": take_mw}
                sizes |= {"charge_efficiency": charging, "discharge_efficiency": discharging}
            else:
                part.leave_out("Stores without one link from the grid and one back are left out")
                continue
            cells = self.resource(part, "storage", bus, "Store")
            cells |= self.store(part, energy.max(), mwh * least.min())
            yield cells | self.values(part.name, **sizes, energy_mwh=energy)

    def line(self, part: Part, forward_mw: np.ndarray, reverse_mw: np.ndarray) -> Iterator[Cells]:
        name, ends = f"{part.kind} {part.name}", [self.region[part[b]] for b in ("bus0", "bus1")]
        if ends[0] != ends[1]:
            sizes = self.values(name, capacity_mw=forward_mw, reverse_capacity_mw=reverse_mw)
            yield {"name": name, "from": ends[0], "to": ends[1]} | sizes | self.own(part, "lines")

    def plants(self, link: Part) -> Iterator[Cells]:
        """A link from a fuel is a unit in each region that any of its buses gives power to."""
        outputs: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for port in (a[3:] for a in link.row if re.fullmatch(r"bus[1-9]\d*", a)):
            efficiency, bus = "efficiency" + port * (port != "1"), link.row[f"bus{port}"]
            if bus in self.region and (link.peek(efficiency) >= 0).all():
                outputs[self.region[link[f"bus{port}"]]][port] = link.series(efficiency)
        if link["bus0"] in self.region or not outputs or not np.isfinite(link.size):
            link.leave_out("Links that are no plant, store or line are left out, with their draw")
            return
        self.remarks["These links are units, whose fuel never runs out"].append(link.name)
        if len(outputs) > 1:
            what = "These are a unit in each region that they feed, and those fail apart"
            self.remarks[what].append(link.name)
        fuel_mw = link.size * self.most(link)
        for region, ports in outputs.items():
            cells = self.resource(link, "units", link.row[f"bus{min(ports)}"], "Link")
            cells["name"] += f" ({region})" * (len(outputs) > 1)
            peak_mw = float((output_mw := fuel_mw * sum(ports.values())).max())
            yield self.unit(cells, peak_mw, output_mw / peak_mw if peak_mw else np.ones(1))

    def rating_mw(self, part: Part) -> np.ndarray:
        """A transformer's standard type overrules its own s_nom."""
        mw, types = part.size, self.network.types
        if part.kind == "Transformer" and part["type"] and not part["s_nom_extendable"]:
            if (found := types[types.index.get_level_values(-1) == part["type"]]).empty:
                raise InputError(
                    f"The type {part['type']!r} of {part.name!r} is not known. Add it."
                )
            mw = float(found.iloc[0])
        return mw * part.series("s_max_pu")

    def all_parts(self) -> dict[str, list[Cells]]:
        links = {link.name: link for link in self.network.parts("Link")}
        found = {
            "units": list(self.units()),
            "storage": [*self.storage_units(), *self.stores(links)],
        }
        lines = found["lines"] = []
        for link in links.values():
            if link["bus0"] in self.region and link.row["bus1"] in self.region:
                efficiency, most = link.series("efficiency"), link.series("p_max_pu")
                back_mw = self.flow_mw(link, self.backward(link))
                lines += self.line(link, self.flow_mw(link, most) * efficiency, back_mw)
                if (efficiency != 1).any():
                    what = "These links deliver what they would, but lose nothing"
                    self.remarks[what].append(link.name)
            else:
                found["units"] += self.plants(link)
        for part in (*self.network.parts("Line"), *self.network.parts("Transformer")):
            if part["bus0"] in self.region and part["bus1"] in self.region:
                lines += self.line(part, limit_mw := self.rating_mw(part), limit_mw)
            else:
                part.leave_out("Lines that carry no electricity are left out")
        if lines:
            self.log.note("Lines carry up to their ratings, whatever their impedances.")
        names = Counter(cells["name"] for each in found.values() for cells in each)
        for cells in (cells for cells in found["storage"] if names[cells["name"]] > 1):
            cells["name"] += " (storage)"
        return found

    def load_mw(self) -> dict[str, np.ndarray]:
        found = dict.fromkeys(self.region.values(), np.zeros(self.network.frame["time"].size))
        for part in self.network.parts("Load"):
            if (region := self.region.get(part["bus"])) is None:
                part.leave_out("Loads that are not of electricity are left out")
            else:
                found[region] = found[region] - part["sign"] * self.network.timed(
                    part.series("p_set")
                )
        return found


def _origins(parts: dict[str, list[Row]]) -> dict[Hashable, Origin]:
    """Takes each out of its row's cells, and adds what the table of classes gave."""
    found, of_classes = dict[Hashable, Origin](), origins.Origins()
    for table, row in ((table, row) for table, each in parts.items() for row in each):
        own: Origin = row.cells.pop("origin")
        outages = filter(None, (own.outages_from, of_classes.of_row(row).outages_from))
        found[table, row.cells["name"], None] = own._replace(outages_from="; ".join(outages))
    return found


def read(n: Any, name: str, gathered: Gathered) -> System:
    """Of the gathered tables, only the classes apply."""
    log, network = gathered.log, Network(n, gathered.options, gathered.log)
    reader = _Reader(network)
    parts = {table: list(map(Row, each)) for table, each in reader.all_parts().items()}
    loads, classes = reader.load_mw(), []
    known = {"series": list(reader.series), "profile": list(reader.profiles)}
    for what, table in ((w, t) for w, tables in gathered.tables.items() for t in tables):
        if what == "classes":
            headers = words.headers_in(table, what, log)
            classes += rows.read(table, what, headers, known, StampReader(log), log)
        else:
            hint = "Beside a PyPSA network, only the classes are read."
            table.mark(*table.columns, is_minor=False, hint=hint)
    log.raise_any()
    rows.fill_from_classes(parts, classes, log)
    fleet.settle_sizes(parts, log)
    time = network.frame["time"]
    fleet.rate_by_season(parts["units"], reader.profiles, time, set(), gathered.options, log)
    if not classes and not any(row.cells.keys() & words.OUTAGE_COLUMNS for row in parts["units"]):
        log.warn(
            "PyPSA has no outage figures, so nothing ever fails. Give them by carrier, with "
            "--classes FILE."
        )
    network.name_unused()
    log.name_unused()
    refusal = "The fleet of a PyPSA network is chosen as it is read. Give --study-date."
    plan = Plan(refusal=refusal * network.has_build_years, origins=_origins(parts))
    built: dict[str, Any] = {
        table: [from_row(TABLES[table], row.cells) for row in each] for table, each in parts.items()
    }
    built |= network.frame | {"name": name} | gathered.settings
    return System(
        regions=list(loads),
        load_mw=np.column_stack(list(loads.values())),
        profiles=reader.profiles,
        series=reader.series,
        notes=list(map(str, log.notes)),
        plan=plan,
        **built,
    )
