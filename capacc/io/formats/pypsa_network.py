"""A PyPSA network's times and parts. Each attribute is ticked off as it is looked up."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables import scenarios
from capacc.io.reading import values
from capacc.io.reading.frames import read_frame
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log
from capacc.io.reading.record import Ticked
from capacc.io.reading.stamps import StampReader, parse_date
from capacc.io.reading.timeline import NO_ROW, Timeline
from capacc.io.reading.timeline_reader import TimelineReader

# The kinds of component that become parts, each with the attribute that is its size.
SIZES = dict.fromkeys(("Generator", "StorageUnit", "Link"), "p_nom") | {"Store": "e_nom"}
SIZES |= dict.fromkeys(("Line", "Transformer"), "s_nom")
_READ = (*SIZES, "Bus", "Load", "Carrier")  # Any other kind that a network has is named as unused.
_NOT_GIVEN = ("LineType", "TransformerType", "SubNetwork")  # PyPSA fills these in by itself.
# Attributes that get only a note if unused:
# costs, limits on investment, labels and the physics of power flow.
_MINOR = re.compile(
    r".*cost.*|discount_rate|._nom_(min|max|mod|set)|max_.*growth|co2_emissions|color|nice_name"
    r"|carrier|type|location|unit|length|terrain_factor|weight|control|[xyrgb]|v_.*|q_set|tap_.*"
    r"|num_parallel"
)
# What PyPSA saves beside the tables of its components.
_OWN_FILES = re.compile(r"network|snapshots?|investment_periods|scenarios?|meta|crs")


def is_network(source: object) -> bool:
    """Return whether an object is one of PyPSA's, without importing PyPSA."""
    return any(kind.__module__.startswith("pypsa.") for kind in type(source).__mro__)


def open_network(path: Path, log: Log) -> Any:
    """Open a .nc file or a folder of CSV files, and enter all that it holds in the record."""
    try:
        import netCDF4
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
            network = pypsa.Network(str(path))
        if path.is_dir():
            kind = "file"
            names = sorted(file.name for file in path.glob("*.csv"))
        else:
            kind = "variable"
            with netCDF4.Dataset(path) as dataset:
                names = [name for name in dataset.variables if name not in dataset.dimensions]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path.name}: cannot read it as a PyPSA network ({error}).") from None
    finally:
        logger.setLevel(level)
    lists = "|".join(each.list_name for each in network.components.values())
    own = rf"({lists}|{_OWN_FILES.pattern})" + (r"(-.*)?\.csv" if path.is_dir() else "(_.*)?")
    for name in names:
        log.record.enter(path.name, kind, name, is_used=bool(re.fullmatch(own, name)))
    return network


@dataclass
class Part:
    """One row of a component. `part[attribute]` ticks that off, and `part.row` does not."""

    network: "Network"
    kind: str
    name: str
    row: dict[str, Any]
    size: float = 0.0

    def use(self, *attributes: str) -> None:
        """Tick these attributes off for this part."""
        for attribute in attributes:
            self.network.unused[self.kind].get(attribute, {}).pop(self.name, None)

    def __getitem__(self, attribute: str) -> Any:
        if self.name in self.network.differing[self.kind].get(attribute, ()):
            raise InputError(
                f"The {attribute} of {self.name!r} differs between the network's scenarios, but a "
                "system has one fleet. Load one of them, from network.get_scenario(...)."
            )
        self.use(attribute)
        return self.row[attribute]

    def peek(self, attribute: str) -> np.ndarray:
        """Return an attribute for each snapshot of each scenario, without ticking it off."""
        network = self.network
        varying = network.dynamic[self.kind].get(attribute, ())
        differs = self.name in network.differing[self.kind].get(attribute, ())
        found = []
        for scenario, static in network.static[self.kind].items():
            column = self.name if scenario is None else (scenario, self.name)
            if column in varying:
                found.append(varying[column].to_numpy(float)[network.chosen])
                continue
            value = static.at[self.name, attribute] if differs else self.row.get(attribute, np.nan)
            found.append(np.full(network.chosen.size, value, float))
        return np.concatenate(found)

    def series(self, attribute: str) -> np.ndarray:
        """Return an attribute for each snapshot of each scenario, and tick it off."""
        self.use(attribute)
        return self.peek(attribute)

    def leave_out(self, why: str) -> None:
        """List the part under this reason, so that its attributes need not be named as unused."""
        self.network.remarks[why].append(self.name)
        self.use(*self.network.unused[self.kind])


def _given_attributes(component: Any) -> dict[str, pd.Index]:
    """Return, for each static attribute, the parts that do not leave it at PyPSA's default."""
    static = component.static
    usual = component.defaults["default"].reindex(static.columns).to_numpy(object)
    cells = static.to_numpy(object)
    cells = np.where(pd.isna(cells), usual, cells)
    is_given = pd.notna(cells) & (cells != usual) & (cells != "")
    by_attribute = zip(static, is_given.T, strict=True)
    return {attribute: static.index[rows] for attribute, rows in by_attribute if rows.any()}


class Network:
    """A PyPSA network `n` within one investment period, and what has been used of it so far."""

    def __init__(self, n: Any, options: Ticked, log: Log) -> None:
        self.n = n
        self.options = options
        self.log = log
        self.remarks: dict[str, list[str]] = defaultdict(list)  # The parts of which each is said.
        self.weights = dict(n.scenario_weightings["weight"]) if n.has_scenarios else {None: 1.0}
        self.period, self.chosen = self._period()
        self.static: dict[str, dict[Any, pd.DataFrame]] = {}  # By kind and scenario.
        self.dynamic = {kind: dict(n.components[kind].dynamic) for kind in _READ}
        self.has_build_years = False
        # By kind and attribute: the parts whose scenarios differ in it, and those that set it but
        # have not been asked for it.
        self.differing: dict[str, dict[str, set[str]]] = {}
        self.unused: dict[str, dict[str, dict[str, None]]] = {}
        for component in n.components.values():
            self._enter(component)
        self.line = self._timeline()
        self.frame, self._order = scenarios.frame(self.line, [], log)
        weights = {str(name): float(weight) for name, weight in self.weights.items()}
        self.frame["scenarios"] = [
            replace(each, weight=weights.get(each.name, 1.0)) for each in self.frame["scenarios"]
        ]
        self.types = n.components["TransformerType"].static["s_nom"]
        self.is_solved = any(
            (self.table(kind)[f"{size}_opt"] > 0).any()
            for kind, size in SIZES.items()
            if kind not in ("Store", "Transformer")
        )

    def table(self, kind: str) -> pd.DataFrame:
        """Return the static table of a kind of component, as the first scenario has it."""
        return next(iter(self.static[kind].values()))

    def _enter(self, component: Any) -> None:
        """Keep a component's tables, and list as unused all that its parts set."""
        kind = component.name
        static = component.static
        if kind in _NOT_GIVEN:
            return
        if kind not in _READ:
            for name in static.index.get_level_values(-1):
                self.log.record.enter("The network", kind, name, is_minor=kind == "Shape")
            return

        is_split = isinstance(static.index, pd.MultiIndex) and len(static)
        self.static[kind] = {s: static.xs(s) if is_split else static for s in self.weights}
        first, *others = self.static[kind].values()
        self.differing[kind] = defaultdict(set)
        for table in others:
            differs = table.ne(first) & (table.notna() | first.notna())
            for attribute, by_part in differs.items():
                self.differing[kind][attribute] |= set(by_part.index[by_part])

        defaults = component.defaults
        outputs = set(defaults.index[defaults["status"].str.startswith("Output")])
        frames = (*component.dynamic.items(), *getattr(component, "piecewise", {}).items())
        given = list(_given_attributes(component).items())
        given += [(attribute, frame.columns) for attribute, frame in frames]
        unused = self.unused.setdefault(kind, defaultdict(dict))
        for attribute, names in given:
            if len(names) and attribute not in outputs:
                level = "name" if "name" in names.names else -1
                unused[attribute] |= dict.fromkeys(names.get_level_values(level).tolist())

    def name_unused(self) -> None:
        """Give the remarks as warnings, and enter each unused attribute in the record."""
        for what, parts in self.remarks.items():
            self.log.warn(f"{what}: {in_full(parts)}.")
        for kind, attributes in self.unused.items():
            component = self.n.components[kind]
            for attribute, names in attributes.items():
                if not names:
                    continue
                if attribute in component.defaults.index:
                    is_fuel = (kind, attribute) == ("Generator", "efficiency")
                    is_minor = is_fuel or bool(_MINOR.fullmatch(attribute))
                else:  # The user's own. Only the words that describe a bus are harmless.
                    is_minor = kind in ("Bus", "Carrier")
                is_date = attribute in ("build_year", "lifetime")
                self.log.record.enter(
                    f"The network's {component.list_name}",
                    "attribute",
                    attribute,
                    detail="" if is_minor else f" (of {in_full(names)})",
                    hint="With a build year, --study-date picks the fleet." if is_date else "",
                    is_minor=is_minor,
                )

    def _period(self) -> tuple[int | None, np.ndarray]:
        """Return the investment period to use, or None, and the positions of its snapshots."""
        snapshots = self.n.snapshots
        if not isinstance(snapshots, pd.MultiIndex):
            return None, np.arange(len(snapshots))
        periods = list(snapshots.unique(0))
        if len(periods) > 1 and (self._study_year() or 0) < periods[0]:
            raise InputError(
                f"The network has the investment periods {abridge(map(str, periods))}, each with "
                f"a fleet of its own. Choose one, as in --study-date {periods[0]}."
            )
        period = max(p for p in periods if p == periods[0] or p <= self._study_year())
        others = [str(p) for p in periods if p != period]
        if others:
            self.log.keep(f"The investment period {period} is used, and not {in_full(others)}.")
        return period, np.flatnonzero(snapshots.get_level_values(0) == period)

    def _study_year(self) -> int | None:
        date = self.options.study_date
        return None if date is None else int(str(parse_date("study date", date))[:4])

    def _timeline(self) -> Timeline:
        """Read the snapshots as the times of a table are read, with the same options."""
        snapshots = self.n.snapshots[self.chosen].get_level_values(-1)
        weights = self.n.snapshot_weightings[["generators", "stores"]].to_numpy()[self.chosen]
        if isinstance(snapshots, pd.DatetimeIndex):
            time = snapshots.tz_localize(None).to_numpy("datetime64[s]")
        elif self.options.first_date is None:
            raise InputError(
                "The network's snapshots have no dates. Give the first, as in --first-date "
                "2030-01-01."
            )
        else:
            seconds = (np.r_[0, np.cumsum(weights[:-1, 0])] * 3600).round().astype("timedelta64[s]")
            time = parse_date("first date", self.options.first_date) + seconds
        frame = pd.DataFrame({"time": np.tile(time, len(self.weights)), "snapshots": 0.0})
        if None not in self.weights:
            frame["scenario"] = np.repeat(list(map(str, self.weights)), time.size)
        table = read_frame("The network", frame, Wanted(), Log())
        lone_h = weights[0, 0] if time.size == 1 else None
        table.options = self.options.with_defaults(stamps="beginning", year_days=365, step_h=lone_h)
        try:
            line = TimelineReader(self.log, StampReader(self.log)).read(table)
        except InputError as error:
            uneven = (
                "The network's snapshots are not evenly spaced, so outages and storage cannot be "
                "followed through them. Load it with all its hours."
            )
            if np.unique(np.diff(time)).size > 1:
                raise InputError(uneven, error.problems[0]) from None
            raise InputError(error.problems[0]) from None
        if not np.allclose(weights, line.step_s / 3600):
            self.log.warn(
                f"Each snapshot counts for the {line.step_s / 3600:g} h up to the next, and not "
                f"for its weightings, which run from {weights.min():g} to {weights.max():g}."
            )
        values.read(line, "snapshots", True, self.log)  # It lists the gaps that are filled.
        return values.averaged(line, values.step_of(line), self.log)

    def timed(self, found: np.ndarray) -> np.ndarray:
        """Turn values for each snapshot into values for each step of the system."""
        order = self.line.order
        if (found == found[0]).all():
            return np.full(len(order), found[0])
        found = found[self.line.table.at[order.ravel()]]
        is_gap = order.ravel() == NO_ROW
        if is_gap.any():
            steps = np.arange(found.size)
            found = np.interp(steps, steps[~is_gap], found[~is_gap])
        return np.average(found.reshape(order.shape), 1, self.line.shares)[self._order]

    def _in_service(self, part: Part) -> bool:
        """Return whether a part is built and not yet retired, by PyPSA's own rule.

        In a network without investment periods, a lifetime with no build year is only for costs.
        """
        if not (part.row.get("build_year") or (self.period and "build_year" in part.row)):
            return True
        self.has_build_years = True
        year = self._study_year() or self.period
        return not year or part["build_year"] <= year < part["build_year"] + part["lifetime"]

    def parts(self, kind: str) -> Iterator[Part]:
        """Yield the parts of a kind that are active and in service, each with its size."""
        size = SIZES.get(kind)
        for name, row in self.table(kind).to_dict("index").items():
            part = Part(self, kind, name, row)
            if "active" in row and not part["active"]:
                part.leave_out("Not active, so left out")
                continue
            if not self._in_service(part):
                part.leave_out("Not built yet or retired, so left out")
                continue
            if size and part[f"{size}_extendable"] and self.is_solved:
                part.use(size)
                part.size = float(part[f"{size}_opt"])
            elif size:
                part.size = float(part[size])
                if part[f"{size}_extendable"]:
                    what = "The network is not solved, so these extendable parts have their "
                    self.remarks[what + "present capacity"].append(name)
            yield part
