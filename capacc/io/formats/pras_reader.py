"""Read the HDF5 system files of NREL's PRAS, versions 0.5 to 0.8."""

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from capacc.errors import InputError, abridge, choose, in_full
from capacc.io.reading.log import Log
from capacc.system import DemandResponse, Interface, Line, Storage, System, Unit
from capacc.system.checks import InvalidSystem, check_size
from capacc.system.description import Origin, Plan
from capacc.system.parts import Value

STEP_H = {"sec": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}
PREFIXES = {"k": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}
NO_LIMIT = 2**32 - 1  # A limit this high stands for none, as PRAS has only whole numbers.
NAMED = {
    "generators": "units",
    "storages": "storage",
    "generatorstorages": "storage",
    "demandresponses": "demand_response",
    "lines": "lines",
}
"""The groups whose items have names, and the table that each becomes."""
ATTRIBUTES = (
    *("pras_dataversion", "start_timestamp", "power_unit", "energy_unit"),
    *("timestep_count", "timestep_length", "timestep_unit"),
)
CORE_FIELDS = ("name", "category", "region", "region_from", "region_to")


def _text(value: Any, errors: str = "strict") -> str:
    """Return an HDF5 value as text, be it bytes, a number or an array of one of those."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors=errors).strip() if isinstance(value, bytes) else str(value)


class _File:
    """An open PRAS file. It keeps track of what has been read, so that nothing is passed over."""

    def __init__(self, file: h5py.File, source: str) -> None:
        self.file = file
        self.source = source
        self.log = Log()
        version = self.attribute("pras_dataversion")
        if not re.fullmatch(r"v?0\.[5-8](\.\d+)?\S*", version):
            raise InputError(
                f"{source}: PRAS format {version} is not one of 0.5 to 0.8. Save it as 0.8."
            )
        self.steps = int(self.attribute("timestep_count"))
        check_size("steps in a scenario", self.steps, source)
        self.step_h = int(self.attribute("timestep_length")) * self.unit("timestep_unit", STEP_H)
        self.mw = self.unit("power_unit", {f"{p}W": x for p, x in PREFIXES.items()})
        self.mwh = self.unit("energy_unit", {f"{p}Wh": x for p, x in PREFIXES.items()})
        sizes: dict[str, int] = {}

        def measure(path: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset):
                sizes[path] = node.size

        file.visititems(measure)
        check_size("parts", sum(n for name, n in sizes.items() if name.endswith("_core")), source)
        check_size("values in all series", max(sizes.values(), default=0), source)
        self.unread = set(sizes)
        self.series: dict[str, np.ndarray] = {}
        self.profiles: dict[str, np.ndarray] = {}
        self.names = Counter(row["name"] for group in NAMED for row in self.core(group))
        self.renamed: list[str] = []
        self.origins: dict[Hashable, Origin] = {}
        self.frozen: list[str] = []  # Parts with no chance of failure or of repair at the start.

    def extras(self) -> Iterator[str]:
        """Yield the attributes and the labels of parts that the file's author added."""
        paths = ["/"]
        self.file.visit(paths.append)
        for path in paths:
            node = self.file[path]
            for name in node.attrs:
                if path != "/" or name not in ATTRIBUTES:
                    value = _text(node.attrs[name], errors="replace")
                    yield f"{path}/{name}".lstrip("/") + f" = {value[:200]!r}"
            if path.endswith("_core"):
                yield from (f"{path}/{x}" for x in node.dtype.names or () if x not in CORE_FIELDS)

    def attribute(self, name: str) -> str:
        if name not in self.file.attrs:
            raise InputError(
                f"{self.source}: it has no attribute {name!r}. Is it a PRAS system file?"
            )
        return _text(self.file.attrs[name])

    def unit(self, name: str, known: dict[str, float]) -> float:
        """Return the size of the unit that an attribute names, in capacc's own unit."""
        return known[choose(f"{name} in {self.source},", self.attribute(name), known)]

    def dataset(self, *paths: str) -> np.ndarray:
        """Read the first of these datasets that the file has. Versions differ in their names."""
        path = next((path for path in paths if path in self.file), None)
        if path is None:
            raise InputError(
                f"{self.source}: {paths[0]} is missing. Save the file again from PRAS."
            )
        self.unread.discard(path)
        return self.file[path][()]

    def core(self, group: str) -> list[dict[str, str]]:
        """Return the name and the other fields of each item of a group, which may be absent."""
        if group not in self.file and group != "regions":
            return []
        table = self.dataset(f"{group}/_core")
        return [{name: _text(row[name]) for name in table.dtype.names or ()} for row in table]

    def rows(
        self, group: str, **datasets: str
    ) -> Iterator[tuple[dict[str, str], dict[str, np.ndarray]]]:
        """Yield each item's core fields, and its column of each dataset.

        Each keyword is our name for a dataset, and its value has PRAS's names with spaces between.
        """
        core = self.core(group)
        if group not in self.file:
            return
        arrays = {}
        for key, names in datasets.items():
            arrays[key] = self.dataset(*(f"{group}/{name}" for name in names.split()))
            if arrays[key].shape != (self.steps, len(core)):
                raise InputError(
                    f"{self.source}: {group}/{names.split()[0]} has shape {arrays[key].shape}, "
                    f"not {self.steps} steps by {len(core)} items. Save the file again from PRAS."
                )
        for index, row in enumerate(core):
            yield row, {key: array[:, index].astype(float) for key, array in arrays.items()}

    def value(self, label: str, values: np.ndarray) -> Value:
        """Return a constant, or if the values vary, keep them as a series and return its label."""
        if (values == values[0]).all():
            return float(values[0])
        self.series[label] = values
        return label

    def parts(
        self, group: str, **datasets: str
    ) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        """Yield the arguments that each item needs as a part, and its columns of `datasets`."""
        outages = {"failure": "failureprobability", "repair": "repairprobability"}
        for index, (row, data) in enumerate(self.rows(group, **datasets, **outages)):
            name = row["name"]
            if self.names[name] > 1:
                name = f"{name} ({group} {index + 1})"
                self.renamed.append(name)
            part: dict[str, Any] = {"name": name}
            if group == "lines":
                part |= {"from_": row["region_from"], "to": row["region_to"]}
            else:
                part |= {"class_": row["category"] or group, "region": row["region"]}
            for column, key in (("mttf_h", "failure"), ("mttr_h", "repair")):
                if not ((data[key] >= 0) & (data[key] <= 1)).all():
                    place = f"{self.source}: {group}/{outages[key]} of {name!r}"
                    raise InputError(f"{place} is not from 0 to 1. Give a probability per step.")
                if data["failure"].any():
                    with np.errstate(divide="ignore"):
                        part[column] = self.value(f"{name} {column}", self.step_h / data[key])
            if not (data["failure"][0] or data["repair"][0]):
                self.frozen.append(name)
            self.origins[NAMED[group], name, None] = Origin(
                f"{self.source}, group {group}",
                index + 1,
                f"the peak of {next(iter(datasets.values()))}",
                " and ".join(outages.values()),
            )
            yield part, data

    def _converted(self, name: str, values: np.ndarray) -> np.ndarray:
        """Convert the values for one of our columns from the file's units."""
        scale = 1.0
        if name.endswith("_mw"):
            scale = self.mw
        elif name.endswith("_mwh"):
            scale = self.mwh
        # To divide by 1000 gives the nearest float, which to multiply by 0.001 may not.
        converted = values / round(1 / scale) if scale < 1 else values * scale
        if name.endswith(("capacity_mw", "injection_mw", "withdrawal_mw")):
            return np.where(values >= NO_LIMIT, np.inf, converted)
        return converted

    def columns(self, label: str, data: dict[str, np.ndarray], *names: str) -> dict[str, Any]:
        """Return a cell for each of these columns, in MW and MWh, as a constant or a series."""
        return {
            name: self.value(f"{label} {name}", self._converted(name, data[name])) for name in names
        }


def _units(file: _File) -> Iterator[Unit]:
    for part, data in file.parts("generators", capacity="capacity"):
        peak = data["capacity"].max()
        if not peak or data["capacity"].min() < peak:
            part["profile"] = part["name"]
            file.profiles[part["name"]] = data["capacity"] / (peak or 1)
        yield Unit(capacity_mw=float(peak * file.mw), **part)


# PRAS's dataset for each of our columns.
STORAGE_DATASETS = {
    "power_mw": "dischargecapacity",
    "charge_mw": "chargecapacity",
    "energy_mwh": "energycapacity",
    "charge_efficiency": "chargeefficiency",
    "discharge_efficiency": "dischargeefficiency",
    "carryover_efficiency": "carryoverefficiency",
}
GRID_DATASETS = {
    "inflow_mw": "inflow",
    "injection_mw": "gridinjectioncapacity",
    "withdrawal_mw": "gridwithdrawalcapacity",
}
RESPONSE_DATASETS = {
    "power_mw": "borrowcapacity",
    "payback_mw": "paybackcapacity",
    "energy_mwh": "energycapacity",
    "interest": "borrowedenergyinterest borrowed_energy_interest",
    "window_h": "allowablepaybackperiod allowable_payback_period",
}
TRANSFER_DATASETS = {"capacity_mw": "forwardcapacity", "reverse_capacity_mw": "backwardcapacity"}


def _storages(file: _File) -> Iterator[Storage]:
    for group, datasets in (
        ("storages", STORAGE_DATASETS),
        ("generatorstorages", STORAGE_DATASETS | GRID_DATASETS),
    ):
        path = f"{group}/initialsoc"
        has_start = path in file.file
        starts = file.dataset(path).ravel() if has_start else np.zeros(len(file.core(group)))
        for start, (part, data) in zip(starts, file.parts(group, **datasets), strict=True):
            # PRAS takes it as a share of the first step's capacity, and we of the greatest.
            energy = data["energy_mwh"]
            first_share = energy[0] / energy.max() if energy.any() else 1
            part["initial_charge"] = float(start * first_share)
            yield Storage(**part, **file.columns(part["name"], data, *datasets))


def _responses(file: _File) -> Iterator[DemandResponse]:
    for name in ("borrowefficiency", "paybackefficiency"):
        path = f"demandresponses/{name}"
        if path in file.file and (file.dataset(path) != 1).any():
            raise InputError(
                f"{file.source}: {path} is not 1, which capacc cannot model. "
                "Set it to 1 and express the loss as interest on the borrowed energy."
            )
    for part, data in file.parts("demandresponses", **RESPONSE_DATASETS):
        data["window_h"] *= file.step_h
        yield DemandResponse(**part, **file.columns(part["name"], data, *RESPONSE_DATASETS))


def _network(file: _File) -> tuple[list[Line], list[Interface]]:
    """Return the lines, and the interfaces between regions that lines join."""
    lines = [
        Line(**part, **file.columns(part["name"], data, *TRANSFER_DATASETS))
        for part, data in file.parts("lines", **TRANSFER_DATASETS)
    ]
    interfaces = []
    for row, data in file.rows("interfaces", **TRANSFER_DATASETS):
        ends = row["region_from"], row["region_to"]
        if any({line.from_, line.to} == set(ends) for line in lines):
            limits = file.columns("{} to {}".format(*ends), data, *TRANSFER_DATASETS)
            interfaces.append(Interface(from_=ends[0], to=ends[1], **limits))
        else:
            file.log.keep(
                "The interface from {} to {} has no lines, so it carries nothing.".format(*ends)
            )
    return lines, interfaces


def _account_for_the_rest(file: _File) -> None:
    """Refuse any dataset that was not read, and say what is taken otherwise than in PRAS."""
    if file.unread:
        raise InputError(
            f"{file.source}: capacc cannot model {abridge(sorted(file.unread))}, and will not "
            "pass over any part of a system. Remove it from the file to go on without it."
        )
    if file.frozen:
        file.log.warn(
            f"{file.source}: the first step's failure and repair probabilities are both 0 for "
            f"{in_full(file.frozen)}. Such a part starts up here, but in PRAS it starts out, and "
            "stays out while its repair probability is 0. Give it a repair probability of 1 to "
            "have it up in both, or a capacity of 0 to have it out."
        )
    extras = list(file.extras())
    if extras:
        file.log.warn(
            f"{file.source}: these attributes and labels are not used, and a file that capacc "
            f"writes will not have them: {in_full(extras)}."
        )
    if file.renamed:
        file.log.keep(f"Parts that shared a name are now {in_full(file.renamed)}.")
    if file.steps * file.step_h > 550 * 24:  # Over a year and a half.
        file.log.keep("As in PRAS, all the file's years make one study period.")


def _system(file: _File, name: str) -> System:
    start = datetime.datetime.fromisoformat(file.attribute("start_timestamp"))
    seconds = np.arange(file.steps) * np.timedelta64(round(file.step_h * 3600), "s")
    offset = start.utcoffset()
    offset_min = None if offset is None else np.full(file.steps, offset.total_seconds() // 60)
    regions = list(file.rows("regions", load="load"))
    units = list(_units(file))
    storages = list(_storages(file))
    responses = list(_responses(file))
    lines, interfaces = _network(file)
    _account_for_the_rest(file)
    return System(
        name=name,
        time=np.datetime64(start.replace(tzinfo=None), "s") + seconds,
        step_h=file.step_h,
        utc_offset_min=offset_min,
        regions=[row["name"] for row, _ in regions],
        load_mw=np.column_stack([data["load"] for _, data in regions]) * file.mw,
        units=units,
        storage=storages,
        demand_response=responses,
        lines=lines,
        interfaces=interfaces,
        profiles=file.profiles,
        series=file.series,
        notes=file.log.notes,
        plan=Plan(origins=file.origins),
    )


def read(path: Path) -> System:
    """Return the system in a PRAS file."""
    try:
        with h5py.File(path, "r") as file:
            return _system(_File(file, path.name), path.stem)
    except InvalidSystem as error:
        raise InputError(*(f"{path.name}: {problem}" for problem in error.problems)) from None
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path.name}: cannot read it as a PRAS file ({error}). Copy or save it again."
        ) from None
