"""A PyPSA network as a system, read through PyPSA itself. What has no counterpart is named."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, suggest
from capacc.io.formats.pypsa_network import SIZES, Network, Part
from capacc.io.formats.tables import origins, rows, sizing, words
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
DEAREST_PLANT = 3000  # A generator that costs more for each MWh probably stands for lost load.
MOST_BUS_REGIONS = 100  # More buses are grouped by default, as dispatch slows with each region.
_NO_STORAGE = "Storage that holds no electricity, or has a sign below 0, is left out"
# Our columns that a user may have added to PyPSA's tables.
_OWN_COLUMNS = re.compile(r"forced_outage_rate|mtt[rf]_h|partial_.*|maintenance_weeks")
Cells = dict[str, Any]
"""One part, by the columns of our table for it."""


class _Reader:
    """Turns a network's components into cells, and gathers the series that those refer to."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.log = network.log
        self.remarks = network.remarks
        self.series: dict[str, np.ndarray] = {}
        self.profiles: dict[str, np.ndarray] = {}
        self.step_h = network.frame["step_h"]
        self.region = self._regions()
        self._own: dict[str, dict[str, Row]] = {}

    def _default_grouping(self, buses: pd.DataFrame) -> str:
        """Return how buses make regions by default, and warn if that merges them."""
        if len(buses) <= MOST_BUS_REGIONS:
            return "bus"
        has_countries = (
            "country" in buses
            and buses["country"].astype(bool).all()
            and buses["country"].nunique() > 1
        )
        how = "grouped by country" if has_countries else "merged into one region"
        self.log.warn(
            f"The {len(buses)} buses are {how}, and lines within a region do not limit "
            "it. For other regions, give --bus-regions COLUMN."
        )
        return "country" if has_countries else "none"

    def _regions(self) -> dict[str, str]:
        """Return the region of each electric bus."""
        buses = self.network.table("Bus")
        buses = buses[[bool(ELECTRIC.fullmatch(carrier)) for carrier in buses["carrier"]]]
        if buses.empty:
            raise InputError("The network has no bus whose carrier is AC, DC or electricity.")
        self.network.unused["Bus"].pop("carrier", None)
        choice = self.network.options.bus_regions
        if choice is None:
            choice = self._default_grouping(buses)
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
        if isinstance(choice, str):
            self.network.unused["Bus"].pop(choice, None)
        missing = [bus for bus, region in found.items() if pd.isna(region) or region == ""]
        if missing:
            raise InputError(f"No region for the buses {abridge(missing)}. Give each one.")
        return {bus: str(region) for bus, region in found.items()}

    def _own_figures(self, kind: str) -> dict[str, Row]:
        """Read any columns of outage figures that the user added to a component, by part."""
        static = self.network.table(kind)
        standard = self.network.n.components[kind].defaults.index
        added = static.drop(columns=standard, errors="ignore")
        if added.empty:
            return {}
        frame = added.reset_index(drop=True).assign(**{"PyPSA's name": 0})  # So no row is blank.
        table = read_frame(f"The network's {kind} table", frame, Wanted(), Log())
        found = words.headers_in(table, "classes", Log())
        headers = {c: header for c, header in found.items() if _OWN_COLUMNS.fullmatch(c)}
        table = with_constants(table.only(headers.values()), {"class": kind})
        headers["class"] = "class"
        read = rows.read(table, "classes", headers, {"series": ()}, StampReader(self.log), self.log)
        return dict(zip(static.index[table.at], read, strict=True))

    def own(self, part: Part, table: str) -> Cells:
        """Return the outage figures that the user gave a part, and its `origin`."""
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
        """Return a cell for each column: a constant, or the name of a new series if it varies."""
        found: dict[str, Value] = {}
        for column, each in columns.items():
            if (each == each[0]).all():
                found[column] = float(each[0]) + 0.0  # This makes -0.0 hash as 0.0.
            else:
                found[column] = f"{name} {column.replace('carryover_efficiency', 'carryover')}"
                self.series[str(found[column])] = self.network.timed(each)
        return found

    def resource(self, part: Part, table: str, bus: str, usual: str) -> Cells:
        """Return the cells that every resource has. With no carrier, its class is `usual`."""
        cells = {"name": part.name, "class": part["carrier"] or usual, "region": self.region[bus]}
        return cells | self.own(part, table)

    def unit(self, cells: Cells, capacity_mw: float, available: np.ndarray) -> Cells:
        """Complete a unit's cells, with a profile unless all of it is always available."""
        if (available != 1).any():
            cells["profile"] = cells["name"]
            self.profiles[cells["name"]] = self.network.timed(available)
        return cells | {"capacity_mw": capacity_mw}

    def most(self, part: Part) -> np.ndarray:
        """Return the share of its size that a plant can give in each snapshot.

        That is its p_max_pu, or less where its output is set or it was solved to be out.
        """
        most = part.series("p_max_pu")
        fixed = part.peek("p_set")
        out = part.peek("maintenance")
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
        """Yield a unit for each generator of electricity that does not stand for lost load."""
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

    def charge(self, part: Part, energy_mwh: float, floor_mwh: float = 0.0) -> Cells:
        """Return the initial charge and the carryover of a StorageUnit or a Store.

        A cyclic one starts as it was solved to end. Energy under `floor_mwh` is never used.
        """
        state = "e" if part.kind == "Store" else "state_of_charge"
        start = part[f"{state}_initial"]
        if part["e_cyclic" if part.kind == "Store" else "cyclic_state_of_charge"]:
            start = float(np.nan_to_num(part.peek(state)[-1]))
            what = "No store is cyclic here. These start as they were solved to end, or else empty"
            self.remarks[what].append(part.name)
        held_mwh = start * part["sign"] - floor_mwh
        share = float(np.clip(held_mwh / energy_mwh, 0, 1)) if 0 < energy_mwh < np.inf else 0.0
        kept_per_hour = 1 - part.series("standing_loss")
        carried = self.values(part.name, carryover_efficiency=kept_per_hour**self.step_h)
        return {"initial_charge": share} | carried

    def backward(self, part: Part) -> np.ndarray:
        """Return the share of its size that a part can take the other way, in each snapshot."""
        least = part.peek("p_min_pu")
        if not (least > 0).any():  # A minimum above 0 is not modelled, so it stays unused.
            part.use("p_min_pu")
        return np.maximum(-least, 0)

    def storage_units(self) -> Iterator[Cells]:
        """Yield a storage for each StorageUnit on an electric bus."""
        for part in self.network.parts("StorageUnit"):
            if part["bus"] not in self.region or part["sign"] <= 0:
                part.leave_out(_NO_STORAGE)
                continue
            mw = part.size * part["sign"]
            inflow = part.series("inflow") * part["sign"]
            into = part.series("efficiency_store")
            out_of = part.series("efficiency_dispatch")
            give_mw = mw * part.series("p_max_pu")
            pump_mw = np.where(into > 0, mw * self.backward(part), 0.0)
            sizes = {"power_mw": give_mw, "charge_mw": pump_mw, "discharge_efficiency": out_of}
            sizes["charge_efficiency"] = np.where(pump_mw > 0, into, 1)
            if inflow.any():  # It reaches the grid by the turbine, and the store whatever the pump.
                sizes |= {"inflow_mw": inflow * out_of, "charge_mw": pump_mw + inflow * out_of}
                sizes |= {"injection_mw": give_mw, "withdrawal_mw": pump_mw}
                what = "Inflow that is stored bears the losses of a round trip, for"
                self.remarks[what].append(part.name)
            cells = self.resource(part, "storage", part["bus"], "Storage")
            cells["energy_mwh"] = mw * part["max_hours"]
            yield cells | self.charge(part, cells["energy_mwh"]) | self.values(part.name, **sizes)

    def flow_mw(self, link: Part, shares: np.ndarray) -> np.ndarray:
        """Return shares of a link's size in MW. A share of 0 of an endless link is 0."""
        link.use("bus0", "bus1")
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(link.size * shares, posinf=np.inf)

    def _links_of(self, bus: str, links: dict[str, Part]) -> tuple[Part, Part | None] | None:
        """Return the charger and any discharger that tie a Store's bus to one region, or None.

        With no discharger, the charger must be able to run backward.
        """
        out = [x for x in links.values() if x.row["bus0"] == bus and x.row["bus1"] in self.region]
        into = [x for x in links.values() if x.row["bus1"] == bus and x.row["bus0"] in self.region]
        if len(into) != 1 or len(out) > 1:
            return None
        charger = into[0]
        if not out:
            return (charger, None) if (charger.peek("p_min_pu") < 0).any() else None
        is_one_region = self.region[out[0].row["bus1"]] == self.region[charger.row["bus0"]]
        return (charger, out[0]) if is_one_region else None

    def _linked_sizes(self, charger: Part, discharger: Part | None) -> dict[str, np.ndarray]:
        """Return the powers and efficiencies that a Store has through its links."""
        charging = charger.series("efficiency")
        if discharger:
            discharging = discharger.series("efficiency")
            give_mw = self.flow_mw(discharger, discharger.series("p_max_pu")) * discharging
        else:
            discharging = np.minimum(1 / charging, 1)
            give_mw = self.flow_mw(charger, self.backward(charger))
        return {
            "power_mw": give_mw,
            "charge_mw": self.flow_mw(charger, charger.series("p_max_pu")),
            "charge_efficiency": charging,
            "discharge_efficiency": discharging,
        }

    def stores(self, links: dict[str, Part]) -> Iterator[Cells]:
        """Yield a storage for each Store that the grid can reach, and take its `links` out."""
        stores_on = Counter(self.network.table("Store")["bus"])
        for part in self.network.parts("Store"):
            bus = part["bus"]
            mwh = part.size * part["sign"]
            least = part.peek("e_min_pu")
            if (least == least[0]).all():  # Of one that varies, only the lowest is kept.
                part.use("e_min_pu")
            energy = mwh * (part.series("e_max_pu") - least.min())
            if part["sign"] <= 0:
                part.leave_out(_NO_STORAGE)
                continue
            if bus in self.region:
                sizes = {"power_mw": energy / self.step_h}
            else:
                own_links = self._links_of(bus, links) if stores_on[bus] == 1 else None
                if own_links is None:
                    why = "Stores without one link from the grid and one back are left out"
                    part.leave_out(why)
                    continue
                for link in filter(None, own_links):
                    del links[link.name]
                charger, discharger = own_links
                bus = charger.row["bus0"]
                sizes = self._linked_sizes(charger, discharger)
            cells = self.resource(part, "storage", bus, "Store")
            cells |= self.charge(part, energy.max(), mwh * least.min())
            yield cells | self.values(part.name, **sizes, energy_mwh=energy)

    def line(self, part: Part, forward_mw: np.ndarray, reverse_mw: np.ndarray) -> Iterator[Cells]:
        """Yield a line for a part that joins two regions, and nothing for one within a region."""
        name = f"{part.kind} {part.name}"
        ends = [self.region[part[bus]] for bus in ("bus0", "bus1")]
        if ends[0] != ends[1]:
            sizes = self.values(name, capacity_mw=forward_mw, reverse_capacity_mw=reverse_mw)
            yield {"name": name, "from": ends[0], "to": ends[1]} | sizes | self.own(part, "lines")

    def plants(self, link: Part) -> Iterator[Cells]:
        """Yield a unit for a link from a fuel, in each region that any of its outputs powers."""
        outputs: dict[str, dict[str, np.ndarray]] = defaultdict(dict)  # Efficiencies by port.
        ports_out = [
            name.removeprefix("bus") for name in link.row if re.fullmatch(r"bus[1-9]\d*", name)
        ]
        for port in ports_out:
            efficiency = "efficiency" if port == "1" else f"efficiency{port}"
            bus = link.row[f"bus{port}"]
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
            if len(outputs) > 1:
                cells["name"] += f" ({region})"
            output_mw = fuel_mw * sum(ports.values())
            peak_mw = float(output_mw.max())
            yield self.unit(cells, peak_mw, output_mw / peak_mw if peak_mw else np.ones(1))

    def rating_mw(self, part: Part) -> np.ndarray:
        """Return what a line or a transformer can carry. A standard type overrules its s_nom."""
        mw = part.size
        if part.kind == "Transformer" and part["type"] and not part["s_nom_extendable"]:
            types = self.network.types
            found = types[types.index.get_level_values(-1) == part["type"]]
            if found.empty:
                raise InputError(
                    f"The type {part['type']!r} of {part.name!r} is not known. Add it."
                )
            mw = float(found.iloc[0])
        return mw * part.series("s_max_pu")

    def link_line(self, link: Part) -> list[Cells]:
        """Return the line, if any, that a link between two electric buses is."""
        efficiency = link.series("efficiency")
        forward_mw = self.flow_mw(link, link.series("p_max_pu")) * efficiency
        back_mw = self.flow_mw(link, self.backward(link))
        if (efficiency != 1).any():
            self.remarks["These links deliver what they would, but lose nothing"].append(link.name)
        return list(self.line(link, forward_mw, back_mw))

    def all_parts(self) -> dict[str, list[Cells]]:
        """Return the cells of all the units, storage and lines."""
        links = {link.name: link for link in self.network.parts("Link")}
        units = list(self.units())
        storage = [*self.storage_units(), *self.stores(links)]
        lines: list[Cells] = []
        for link in links.values():
            if link["bus0"] in self.region and link.row["bus1"] in self.region:
                lines += self.link_line(link)
            else:
                units += self.plants(link)
        for part in (*self.network.parts("Line"), *self.network.parts("Transformer")):
            if part["bus0"] in self.region and part["bus1"] in self.region:
                limit_mw = self.rating_mw(part)
                lines += self.line(part, limit_mw, limit_mw)
            else:
                part.leave_out("Lines that carry no electricity are left out")
        if lines:
            self.log.keep("Lines carry up to their ratings, whatever their impedances.")

        # PyPSA lets components of different kinds share a name, and capacc does not.
        names = Counter(cells["name"] for cells in (*units, *storage, *lines))
        for cells in storage:
            if names[cells["name"]] > 1:
                cells["name"] += " (storage)"
        return {"units": units, "storage": storage, "lines": lines}

    def load_mw(self) -> dict[str, np.ndarray]:
        """Return the load of each region. PyPSA gives a load a sign of -1."""
        found = dict.fromkeys(self.region.values(), np.zeros(self.network.frame["time"].size))
        for part in self.network.parts("Load"):
            region = self.region.get(part["bus"])
            if region is None:
                part.leave_out("Loads that are not of electricity are left out")
                continue
            given_mw = part["sign"] * self.network.timed(part.series("p_set"))
            found[region] = found[region] - given_mw
        return found


def _origins(parts: dict[str, list[Row]]) -> dict[Hashable, Origin]:
    """Take each part's origin out of its cells, and add to it what the table of classes gave."""
    found: dict[Hashable, Origin] = {}
    of_classes = origins.Origins()
    for table, each in parts.items():
        for row in each:
            own: Origin = row.cells.pop("origin")
            outages = filter(None, (own.outages_from, of_classes.of_row(row).outages_from))
            found[table, row.cells["name"], None] = own._replace(outages_from="; ".join(outages))
    return found


def _classes(gathered: Gathered, reader: _Reader) -> list[Row]:
    """Return the rows of the tables of classes, and mark all other tables as unused."""
    log = gathered.log
    known = {"series": list(reader.series), "profile": list(reader.profiles)}
    classes = []
    for name, tables in gathered.tables.items():
        for table in tables:
            if name == "classes":
                headers = words.headers_in(table, name, log)
                classes += rows.read(table, name, headers, known, StampReader(log), log)
            else:
                hint = "Beside a PyPSA network, only the classes are read."
                table.mark(*table.columns, is_minor=False, hint=hint)
    return classes


def read(n: Any, name: str, gathered: Gathered) -> System:
    """Return the system of the PyPSA network `n`. Of the gathered tables, only classes apply."""
    log = gathered.log
    network = Network(n, gathered.options, log)
    reader = _Reader(network)
    parts = {table: list(map(Row, each)) for table, each in reader.all_parts().items()}
    loads = reader.load_mw()
    classes = _classes(gathered, reader)
    log.raise_any()
    rows.fill_from_classes(parts, classes, log)
    sizing.settle_sizes(parts, log)
    time = network.frame["time"]
    sizing.rate_by_season(parts["units"], reader.profiles, time, set(), gathered.options, log)
    if not classes and not any(row.cells.keys() & words.OUTAGE_COLUMNS for row in parts["units"]):
        log.warn(
            "PyPSA has no outage figures, so nothing ever fails. Give them by carrier, with "
            "--classes FILE."
        )
    network.name_unused()
    log.name_unused()
    refusal = "The fleet of a PyPSA network is chosen as it is read. Give --study-date."
    plan = Plan(refusal=refusal if network.has_build_years else "", origins=_origins(parts))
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
