"""A PyPSA network as a system, read through PyPSA itself. What has no counterpart is named."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, suggest
from capacc.formats.tables import fleet, rows, words
from capacc.formats.tables.gather import Gathered
from capacc.formats.tables.rows import Row
from capacc.reading.stamps import StampReader, parse_date
from capacc.system import System
from capacc.system.parts import TABLES, Value, from_row

ELECTRIC = re.compile(r"ac|dc|electricity|elec|power|low voltage|", re.IGNORECASE)
SHEDDING = re.compile(r"load|.*(shed|lost.?load|voll|unserved).*", re.IGNORECASE)
MOST_BUS_REGIONS = 100


def is_network(source: object) -> bool:
    return any(kind.__module__.startswith("pypsa.") for kind in type(source).__mro__)


def open_network(path: Path) -> Any:
    try:
        import pypsa
    except ImportError:
        raise InputError(
            f'{path.name} needs PyPSA. Install it with pip install ".[pypsa]".'
        ) from None
    logger = logging.getLogger("pypsa")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with pypsa.option_context("general.allow_network_requests", False):
            return pypsa.Network(str(path))
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path.name}: cannot read it as a PyPSA network ({error}).") from None
    finally:
        logger.setLevel(level)


class _Reader:
    def __init__(self, network: Any, gathered: Gathered) -> None:
        self.n, self.options, self.log = network, gathered.options, gathered.log
        self.series: dict[str, np.ndarray] = {}
        self.profiles: dict[str, np.ndarray] = {}
        self.lost: dict[str, list[str]] = defaultdict(list)
        self.time, self.step_h = self._times()
        self.region = self._regions()
        self.is_solved = any(
            (self.static(kind)[f"{size}_opt"] > 0).any()
            for kind, size in (
                ("Generator", "p_nom"),
                ("StorageUnit", "p_nom"),
                ("Link", "p_nom"),
                ("Line", "s_nom"),
            )
        )

    def static(self, kind: str) -> pd.DataFrame:
        return self.n.components[kind].static

    def _times(self) -> tuple[np.ndarray, float]:
        snapshots, weights = self.n.snapshots, self.n.snapshot_weightings["generators"]
        if isinstance(snapshots, pd.MultiIndex) or getattr(self.n, "has_scenarios", False):
            raise InputError(
                "The network has several investment periods or scenarios, each with a fleet of "
                "its own. Load one of them."
            )
        if isinstance(snapshots, pd.DatetimeIndex):
            time = snapshots.tz_localize(None).to_numpy("datetime64[s]")
        elif self.options.first_date is None:
            raise InputError(
                "The network's snapshots have no dates. Give the first, as in --first-date "
                "2030-01-01."
            )
        else:
            seconds = np.r_[0, np.cumsum(weights.to_numpy()[:-1])] * 3600
            time = parse_date("first date", self.options.first_date) + seconds.round().astype(
                "timedelta64[s]"
            )
        steps = (
            np.unique(np.diff(time)) / np.timedelta64(1, "h")
            if time.size > 1
            else weights.to_numpy()
        )
        if steps.size > 1:
            raise InputError(
                "The network's snapshots are not evenly spaced, so outages and storage cannot be "
                "followed through them. Load it with all its hours."
            )
        if not np.allclose(weights, steps[0]):
            self.log.warn(
                f"Each snapshot counts for the {steps[0]:g} h up to the next, and not for its "
                f"weighting, which is {weights.mean():g} on average."
            )
        return time, float(steps[0])

    def _regions(self) -> dict[str, str]:
        """Of each electric bus."""
        buses = self.static("Bus")
        buses = buses[[bool(ELECTRIC.fullmatch(carrier)) for carrier in buses["carrier"]]]
        if buses.empty:
            raise InputError("The network has no bus whose carrier is AC, DC or electricity.")
        choice = self.options.bus_regions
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
        if missing := [bus for bus, region in found.items() if pd.isna(region) or region == ""]:
            raise InputError(f"No region for the buses {abridge(missing)}. Give each one.")
        return {bus: str(region) for bus, region in found.items()}

    def parts(self, kind: str, size: str) -> Iterator[tuple[str, Any, float]]:
        """The name, attributes and capacity of each that is active."""
        for name, part in self.static(kind).iterrows():
            is_chosen = part[f"{size}_extendable"]
            if not part.get("active", True):
                self.lost["Not active, so left out"].append(name)
                continue
            if is_chosen and not self.is_solved:
                self.lost[
                    "The network is not solved, so these extendable parts have their present "
                    "capacity"
                ].append(name)
            yield name, part, float(part[f"{size}_opt" if is_chosen and self.is_solved else size])

    def varying(self, kind: str, name: str, attribute: str) -> np.ndarray:
        frame = self.n.components[kind].dynamic.get(attribute, ())
        found = frame[name] if name in frame else self.static(kind).at[name, attribute]
        return np.broadcast_to(np.asarray(found, float), self.time.shape)

    def value(self, label: str, values: np.ndarray) -> Value:
        if (values == values[0]).all():
            return float(values[0]) + 0.0
        self.series[label] = values
        return label

    def resource(self, name: str, part: Any, bus: str, usual: str) -> dict[str, Any]:
        return {"name": name, "class": part["carrier"] or usual, "region": self.region[bus]}

    def unit(
        self, cells: dict[str, Any], capacity_mw: float, available: np.ndarray
    ) -> dict[str, Any]:
        if (available != 1).any():
            cells["profile"] = cells["name"]
            self.profiles[cells["name"]] = available
        return cells | {"capacity_mw": capacity_mw}

    def units(self) -> Iterator[dict[str, Any]]:
        for name, part, mw in self.parts("Generator", "p_nom"):
            if part["bus"] not in self.region or part["sign"] <= 0:
                self.lost["Generators that give no electricity are left out"].append(name)
                continue
            available = self.varying("Generator", name, "p_max_pu")
            if SHEDDING.fullmatch(part["carrier"]) or re.search(r"load.?shed", name, re.IGNORECASE):
                self.lost[
                    "These stand for lost load, which is what capacc measures, so they keep "
                    "their nameplate but never run"
                ].append(name)
                available = 0 * available
            limits = [
                part.get(c, np.nan) for c in ("ramp_limit_up", "ramp_limit_down", "e_sum_max")
            ]
            if (
                part["committable"]
                or np.isfinite(limits).any()
                or self.varying("Generator", name, "p_min_pu").any()
            ):
                self.lost[
                    "Minimum outputs, ramps, commitment and limits on total energy are not "
                    "modelled, for"
                ].append(name)
            yield self.unit(
                self.resource(name, part, part["bus"], "Generator"), mw * part["sign"], available
            )

    def store(
        self, kind: str, name: str, part: Any, energy_mwh: float, start_mwh: float
    ) -> dict[str, Any]:
        """What storage units and stores share. A cyclic one starts as it was solved to end."""
        is_cyclic, state = (
            (part["e_cyclic"], "e")
            if kind == "Store"
            else (part["cyclic_state_of_charge"], "state_of_charge")
        )
        if is_cyclic:
            solved = self.n.components[kind].dynamic.get(state, ())
            start_mwh = float(solved[name].iloc[-1]) if name in solved else 0.0
            self.lost[
                "No store is cyclic here. These start as they were solved to end, or else empty"
            ].append(name)
        keep = (1 - self.varying(kind, name, "standing_loss")) ** self.step_h
        start = float(np.clip(start_mwh / energy_mwh, 0, 1)) if 0 < energy_mwh < np.inf else 0.0
        return {
            "initial_charge": start,
            "carryover_efficiency": self.value(f"{name} carryover", keep),
        }

    def storage_units(self) -> Iterator[dict[str, Any]]:
        for name, part, mw in self.parts("StorageUnit", "p_nom"):
            if part["bus"] not in self.region:
                self.lost["Storage that holds no electricity is left out"].append(name)
                continue
            give, take, into, out_of, inflow = (
                self.varying("StorageUnit", name, a)
                for a in (
                    "p_max_pu",
                    "p_min_pu",
                    "efficiency_store",
                    "efficiency_dispatch",
                    "inflow",
                )
            )
            pump_mw, energy_mwh = np.maximum(-take, 0) * mw * (into > 0), mw * part["max_hours"]
            sizes = {"power_mw": give * mw, "charge_mw": pump_mw, "discharge_efficiency": out_of}
            sizes["charge_efficiency"] = np.where(pump_mw > 0, into, 1)
            if (
                inflow.any()
            ):  # It reaches the grid through the turbine, and the store whatever the pump's size.
                sizes |= {
                    "inflow_mw": inflow * out_of,
                    "injection_mw": give * mw,
                    "withdrawal_mw": pump_mw,
                    "charge_mw": pump_mw + inflow * out_of,
                }
                self.lost["Inflow that is stored bears the losses of a round trip, for"].append(
                    name
                )
            if np.isfinite(self.varying("StorageUnit", name, "state_of_charge_set")).any():
                self.lost["Set states of charge are not kept, for"].append(name)
            cells = self.resource(name, part, part["bus"], "Storage") | {"energy_mwh": energy_mwh}
            cells |= self.store(
                "StorageUnit", name, part, energy_mwh, part["state_of_charge_initial"]
            )
            yield cells | {column: self.value(f"{name} {column}", v) for column, v in sizes.items()}

    def _link_mw(self, name: str, mw: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What it can take at bus0, what it can give back there, and its efficiency."""
        most, least, efficiency = (
            self.varying("Link", name, a) for a in ("p_max_pu", "p_min_pu", "efficiency")
        )
        with np.errstate(invalid="ignore"):
            return (
                np.nan_to_num(mw * most, posinf=np.inf),
                np.nan_to_num(mw * np.maximum(-least, 0), posinf=np.inf),
                efficiency,
            )

    def stores(self, links: dict[str, tuple[Any, float]]) -> Iterator[dict[str, Any]]:
        """Each takes its links out of `links`."""
        on_bus = Counter(self.static("Store")["bus"])
        for name, part, mwh in self.parts("Store", "e_nom"):
            bus = part["bus"]
            most, least = (self.varying("Store", name, a) for a in ("e_max_pu", "e_min_pu"))
            energy = mwh * (most - least)
            out = [
                k
                for k, (link, _) in links.items()
                if link["bus0"] == bus and link["bus1"] in self.region
            ]
            into = [
                k
                for k, (link, _) in links.items()
                if link["bus1"] == bus and link["bus0"] in self.region
            ]
            ends = {links[k][0]["bus1"] for k in out} | {links[k][0]["bus0"] for k in into}
            if bus in self.region:
                sizes = {"power_mw": energy / self.step_h}
            elif (
                len(into) == 1
                and len(out) <= 1
                and on_bus[bus] == 1
                and len({self.region[end] for end in ends}) == 1
                and (out or self._link_mw(into[0], 1)[1].any())
            ):
                take_mw, give_mw, charging = self._link_mw(into[0], links.pop(into[0])[1])
                discharging = np.ones(1) * np.minimum(1 / charging, 1)
                if out:
                    drawn_mw, _, discharging = self._link_mw(out[0], links.pop(out[0])[1])
                    give_mw = drawn_mw * discharging
                sizes = {
                    "power_mw": give_mw,
                    "charge_mw": take_mw,
                    "charge_efficiency": charging,
                    "discharge_efficiency": discharging,
                }
                bus = ends.pop()
            else:
                self.lost["Stores without one link from the grid and one back are left out"].append(
                    name
                )
                continue
            cells = self.resource(name, part, bus, "Store")
            cells |= self.store(
                "Store", name, part, energy.max(), part["e_initial"] - mwh * least[0]
            )
            yield cells | {
                c: self.value(f"{name} {c}", v) for c, v in (sizes | {"energy_mwh": energy}).items()
            }

    def line(
        self, name: str, part: Any, forward_mw: np.ndarray, reverse_mw: np.ndarray
    ) -> Iterator[dict[str, Any]]:
        ends = self.region[part["bus0"]], self.region[part["bus1"]]
        if ends[0] != ends[1]:
            sizes = {"capacity_mw": forward_mw, "reverse_capacity_mw": reverse_mw}
            yield {"name": name, "from": ends[0], "to": ends[1]} | {
                c: self.value(f"{name} {c}", v) for c, v in sizes.items()
            }

    def all_parts(self) -> dict[str, list[dict[str, Any]]]:
        links = {name: (part, mw) for name, part, mw in self.parts("Link", "p_nom")}
        found = {
            "units": list(self.units()),
            "storage": [*self.storage_units(), *self.stores(links)],
            "lines": [],
        }
        for name, (part, mw) in links.items():
            take_mw, back_mw, efficiency = self._link_mw(name, mw)
            if part["bus0"] in self.region and part["bus1"] in self.region:
                found["lines"] += self.line(f"Link {name}", part, take_mw * efficiency, back_mw)
                self.lost["These links deliver what they would, but lose nothing"] += [name] * bool(
                    (efficiency != 1).any()
                )
            elif part["bus1"] in self.region and np.isfinite(mw):
                self.lost["These links are units, whose fuel never runs out"].append(name)
                peak_mw = float((take_mw * efficiency).max())
                available = take_mw * efficiency / peak_mw if peak_mw else np.ones(1)
                found["units"].append(
                    self.unit(self.resource(name, part, part["bus1"], "Link"), peak_mw, available)
                )
            else:
                self.lost[
                    "Links that give no electricity are left out, and so is any power that they "
                    "draw"
                ].append(name)
        for kind in ("Line", "Transformer"):
            for name, part, mw in self.parts(kind, "s_nom"):
                if part["bus0"] in self.region and part["bus1"] in self.region:
                    limit_mw = mw * self.varying(kind, name, "s_max_pu")
                    found["lines"] += self.line(f"{kind} {name}", part, limit_mw, limit_mw)
        if found["lines"]:
            self.log.note(
                "Lines carry up to their ratings, whatever their impedances, and never fail."
            )
        for component in self.n.components:
            if component.name in ("GlobalConstraint", "ShuntImpedance", "Process"):
                self.lost[f"Each {component.name} is left out"] += list(component.static.index)
        names = Counter(cells["name"] for each in found.values() for cells in each)
        for cells in (cells for cells in found["storage"] if names[cells["name"]] > 1):
            cells["name"] += " (storage)"
        return found

    def load_mw(self) -> dict[str, np.ndarray]:
        found = {region: np.zeros(self.time.size) for region in self.region.values()}
        for name, part in self.static("Load").iterrows():
            if part["bus"] in self.region and part.get("active", True):
                found[self.region[part["bus"]]] -= part["sign"] * self.varying(
                    "Load", name, "p_set"
                )
            else:
                self.lost["Loads that are not of electricity, or not active, are left out"].append(
                    name
                )
        return found


def read(network: Any, name: str, gathered: Gathered) -> System:
    """Of the gathered tables, only the classes apply."""
    log, reader = gathered.log, _Reader(network, gathered)
    parts: Mapping[str, list[Row]] = {
        table: list(map(Row, each)) for table, each in reader.all_parts().items()
    }
    loads, classes = reader.load_mw(), []
    known = {"series": list(reader.series), "profile": list(reader.profiles)}
    for table in gathered.tables.get("classes", ()):
        classes += rows.read(
            table, "classes", words.headers_in(table, "classes", log), known, StampReader(log), log
        )
    log.raise_any()
    rows.fill_from_classes(parts, classes, log)
    fleet.settle_sizes(parts, log)
    if not classes:
        log.warn(
            "PyPSA has no outage figures, so nothing ever fails. Give them by carrier, with "
            "--classes FILE."
        )
    if others := sorted(gathered.tables.keys() - {"classes"}):
        log.warn(f"Beside a PyPSA network only the classes are read, and not {abridge(others)}.")
    for what, names in reader.lost.items():
        if names:
            log.warn(f"{what}: {abridge(names)}.")
    built: dict[str, Any] = {
        table: [
            from_row(
                TABLES[table],
                {c: v for c, v in row.cells.items() if c not in ("summer_mw", "winter_mw")},
            )
            for row in each
        ]
        for table, each in parts.items()
    }
    settings: dict[str, Any] = {"name": name} | {
        k: v for k, v in gathered.settings.items() if k != "step_h"
    }
    return System(
        time=reader.time,
        step_h=reader.step_h,
        regions=list(loads),
        load_mw=np.column_stack(list(loads.values())),
        profiles=reader.profiles,
        series=reader.series,
        notes=log.notes,
        **settings,
        **built,
    )
