"""The baseline store: its settings, its system and its root metadata. docs/store.md has the layout.

Every file but the root metadata is a pure function of the settings, so two writers of one chunk
write the same bytes and no lock is needed.
"""

import contextlib
import hashlib
import json
import math
import os
import shutil
import time
import uuid
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from capacc.engine.model.model import Model
from capacc.errors import CapaccError, InputError
from capacc.samples.drawing.samplers import Windows
from capacc.samples.store import aims, sealed
from capacc.samples.store.layout import Layout
from capacc.samples.store.lease import Lease
from capacc.system import System, earlier, identity
from capacc.system.description import NAMED_SERIES
from capacc.version import __version__

FORMAT = 4
"""The format of new stores. Those of earlier formats are read and extended as they are."""

# A half-written file of this age is taken to be left by a killed writer, not by a slow one.
ABANDONED_S = 3600

FORMAT_KEY = "capacc_format"
SYSTEM_DIMENSIONS = {
    **dict.fromkeys(("time", "utc_offset_min"), ("t",)),
    **{group: (f"{group}_column", "t") for group in NAMED_SERIES},
    "load_mw": ("t", "region"),
    "load_moves": ("weather_year", "month", "region"),
    **dict.fromkeys(("history_dates", "history_weights"), ("history_day",)),
    "history_bins": ("binned_day",),  # This and the temperature are empty if they are not given.
    "history_temperature": ("temperature_row",),
    "history_values": ("history_row", "history_column"),
    **{f"history_day_{name}": ("day_bins_row",) for name in ("dates", "scenarios", "bins")},
}


@dataclass(frozen=True)
class Settings:
    """All that fixes the contents of a store."""

    system: str  # The fingerprint of the system.
    seed: int
    allowance_mw: float  # The loss of MW that the stored steps leave room for.
    headroom_mw: float  # A step with this much margin is quiet.
    capped: bool  # Whether the margin array is cut off at `cap_mw`.
    chunk_samples: int
    margin_samples: int  # The samples in one piece of the margin array, which is read whole.
    steps: int  # The width of the margin array.
    aim: str | None = None  # The hash of the aim, if the samples are windows.
    low_cap_mw: float | None = None  # A lower cap, if most steps are under the headroom.
    packed: bool | None = None  # See layout.py. Stores before format 4 do not say.

    @property
    def cap_mw(self) -> float:
        """Return what is subtracted from each stored margin, so that most values are 0."""
        cap_mw = self.headroom_mw if self.low_cap_mw is None else self.low_cap_mw
        return cap_mw if self.capped else 0.0

    @property
    def described(self) -> dict[str, Any]:
        """Return the settings as they are written to the store, without those that are not set."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    @cached_property
    def token(self) -> str:
        """Return a hash of the settings, which ties each chunk to its store."""
        return hashlib.sha256(json.dumps(self.described).encode()).hexdigest()[:16]


def read_root(path: Path) -> dict[str, Any] | None:
    """Return the attributes of the store at `path`, or None if it is not a capacc store."""
    try:
        attributes = json.loads((path / sealed.METADATA).read_bytes())["attributes"]
        version = int(attributes[FORMAT_KEY])
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if version > FORMAT:
        raise InputError(
            f"{path} is a store of format {version}, and capacc {__version__} reads up to format "
            f"{FORMAT}. Upgrade capacc, or give another store."
        )
    return attributes


def _move_in(draft: Path, path: Path) -> None:
    """Rename a folder to a place that is free, or that holds an empty one."""
    try:
        os.rename(draft, path)
    except FileExistsError:  # Windows replaces no folder, not even an empty one.
        path.rmdir()
        os.rename(draft, path)


@dataclass(frozen=True)
class Store:
    """A handle on a store, small enough to travel in every task."""

    path: Path
    settings: Settings
    lease: Lease | None = None

    @property
    def layout(self) -> Layout:
        return Layout(self.path, bool(self.settings.packed))

    @staticmethod
    def open(path: Path) -> "Store":
        """Return a handle on an existing store, after checking that its settings are whole."""
        attributes = read_root(path)
        if attributes is None:
            raise InputError(f"{path} is not a capacc store. Make one with --store or store=.")
        try:
            given = [f.name for f in fields(Settings) if f.name in attributes]
            settings = Settings(**{name: attributes[name] for name in given})
        except TypeError:
            settings = None
        if settings is None or attributes.get("token") != settings.token:
            raise InputError(
                f"The settings in {path / sealed.METADATA} are damaged. Use a new store."
            )
        return Store(path, settings)

    @staticmethod
    def create(
        path: Path, settings: Settings, model: Model, system: System, windows: Windows | None
    ) -> "Store":
        """Make the store beside its place and rename it, so that it is whole or absent."""
        draft = Store(path.with_name(f".{path.name}.{uuid.uuid4().hex}"), settings)
        try:
            draft.write_system(system)
            if windows is not None:
                aims.write(draft.path, windows)
            described: dict[str, Any] = {
                FORMAT_KEY: FORMAT,
                "capacc_version": __version__,
                "inputs": identity.hashes(system),
            }
            described["out_bits"] = model.bits.out
            if model.bits.reduced:
                described["partial_bits"] = model.bits.reduced
            draft.write_root(0, described)
            sealed.patiently(_move_in, draft.path, path)
        except CapaccError as error:
            raise CapaccError(str(error).replace(str(draft.path), str(path))) from None
        except OSError as error:
            if read_root(path) is None:  # Otherwise another run was first, and its store will do.
                raise CapaccError(
                    f"Cannot make the store {path}: {error.strerror}. "
                    "Give a folder that does not exist yet, inside one that you can write to."
                ) from None
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)
        return Store.open(path)

    def attributes(self) -> dict[str, Any]:
        """Return the root attributes, after checking that this is still the store once opened."""
        attributes = read_root(self.path)
        if attributes is None or attributes.get("token") != self.settings.token:
            raise CapaccError(
                f"The store {self.path} is gone or replaced, or a worker cannot see it. "
                "On a cluster, give a store on a file system that every node shares."
            )
        return attributes

    def system_for(self, system: System) -> System:
        """Return a system as this store would have understood it.

        A store that does not name its version was made under rules that have since changed.
        """
        attributes = self.attributes()
        if "capacc_version" in attributes:
            return system
        return earlier.as_stored(system, attributes["inputs"], self.read_system)

    def check_inputs(self, system: System, seed: int, capped: bool, focused: bool) -> None:
        """Refuse a store that was made from other inputs than these, and say how they differ."""
        stored = self.attributes()["inputs"]
        reasons = []
        if self.settings.seed != seed:
            reasons.append(f"its seed is {self.settings.seed}, not {seed}")
        if self.settings.capped != capped:
            reasons.append(f"its margin is {'capped' if self.settings.capped else 'uncapped'}")
        if bool(self.settings.aim) != focused:
            reasons.append(f"its samples are {'whole periods' if focused else 'focused windows'}")
        given = identity.hashes(system)
        changed = [key for key in given | stored if stored.get(key) != given.get(key)]
        if changed:
            reasons.append(f"its system differs in {', '.join(changed).replace('_', ' ')}")
        if reasons:
            raise InputError(
                f"The store {self.path} was made from other inputs: {'; '.join(reasons)}. "
                "Give another store, or delete this one."
            )

    def write_system(self, system: System) -> None:
        """Write the group `system`. Its seal also covers the group that holds the chunks."""
        text, arrays = identity.to_plain(system)
        index = f"tight/{sealed.METADATA}"
        others = {index: sealed.put(self.path, index, _encode(sealed.group_metadata()))}
        sealed.write_group(self.path, "system", arrays, SYSTEM_DIMENSIONS, others, description=text)

    def read_system(self) -> System:
        """Return the system that the store was sampled from."""
        self.attributes()
        try:
            group = sealed.Group(self.path, "system")
            return identity.from_plain(group.attributes["description"], group.arrays())
        except sealed.Damaged as file:
            raise self._unreadable(file) from None

    def read_windows(self) -> Windows:
        """Return the sampler of a focused store."""
        try:
            return aims.read(self.path, self.settings.seed)
        except sealed.Damaged as file:
            raise self._unreadable(file) from None

    def _unreadable(self, file: sealed.Damaged) -> InputError:
        return InputError(
            f"The file {file} of the store {self.path} is damaged. "
            "Run again with the original system and this store to mend it."
        )

    def mend(self, system: System, aimed: Iterable[Windows]) -> None:
        """Restore the system and the aim if they are damaged, and sweep up after killed writers.

        `aimed` has the aims that it may have been made with, and is only read if one is needed.
        """
        try:
            if self.settings.aim:
                sealed.Group(self.path, "aim").verify()
        except sealed.Damaged:
            same = (each for each in aimed if aims.digest_of(each.aim) == self.settings.aim)
            windows = next(same, None)
            if windows is None:
                raise InputError(
                    f"The aim of the store {self.path} is lost. Sample into a new store."
                ) from None
            aims.write(self.path, windows)
        try:
            sealed.Group(self.path, "system").verify()
        except sealed.Damaged:
            self.write_system(system)
        self._sweep()

    def _published_chunks(self) -> int:
        return math.ceil(self.attributes()["samples"] / self.settings.chunk_samples)

    def unpublished_samples(self) -> int:
        """Return how many samples an interrupted run finished in a row, or 0 if it added none."""
        published = self._published_chunks()
        finished = published
        while self.layout.is_finished(finished):
            finished += 1
        return finished * self.settings.chunk_samples if finished > published else 0

    def _sweep(self) -> None:
        """Delete the half-written files of writers that were killed.

        The search is slow, so it is made only after a run that ended early. Such a run has
        published no samples, or has left more chunks than it published.
        """
        if 0 < self.layout.begun() <= self._published_chunks():
            return
        with contextlib.suppress(OSError):
            for file in self.path.rglob(f"*{sealed.PARTIAL}"):
                if file.stat().st_mtime < time.time() - ABANDONED_S:
                    file.unlink()

    def publish(self, samples: int) -> None:
        """Show the first `samples` to Zarr readers, once their chunks are whole. Never shrinks."""
        attributes = self.attributes()
        samples = max(samples, attributes["samples"])
        with contextlib.suppress(OSError):
            if samples == attributes["samples"] and all(
                (self.path / name / sealed.METADATA).read_bytes() == _encode(metadata)
                for name, metadata in self._arrays(samples).items()
            ):
                return
        self.write_root(samples, attributes)

    def _arrays(self, samples: int) -> dict[str, dict[str, Any]]:
        """Return the metadata of the arrays at the root, by name, for so many samples."""
        settings = self.settings
        margin = sealed.array_metadata(
            (samples, settings.steps),
            (settings.margin_samples, settings.steps),
            float,
            ("sample", "hour"),
            self.layout.separator,
            units="MW",
            long_name="available generation minus load, before storage",
            add_offset=settings.cap_mw,
        )
        if settings.packed:
            margin = sealed.sharded(margin, (settings.chunk_samples, settings.steps))
            margin["attributes"] |= _cap_attributes(settings)
        by_sample = {
            name: sealed.array_metadata(
                (samples,),
                (settings.chunk_samples,),
                dtype,
                ("sample",),
                self.layout.separator,
                long_name=meaning,
            )
            for name, dtype, meaning in (
                ("start", np.int64, "the row of the system's series at which the window begins"),
                ("weight", float, "what the window's last day counts for in a mean over samples"),
            )
        }
        return {"margin": margin} | (by_sample if settings.aim else {})

    def write_root(self, samples: int, described: dict[str, Any]) -> None:
        """Write the metadata of the root arrays, and last that of the root itself."""
        arrays = self._arrays(samples)
        state = {"samples": samples, "token": self.settings.token, **self.settings.described}
        root = sealed.group_metadata(**described | state)
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": arrays,
        }
        for name, metadata in arrays.items():
            sealed.put(self.path, f"{name}/{sealed.METADATA}", _encode(metadata))
        sealed.put(self.path, sealed.METADATA, _encode(root))


def _cap_attributes(settings: Settings) -> dict[str, Any]:
    """Return the attributes by which the margin array states its cap."""
    if not settings.capped:
        return {"comment": "It has no cap."}
    comment = f"It is capped: any margin over {settings.cap_mw:g} MW is stored as that."
    return {"cap_mw": settings.cap_mw, "comment": comment}


def _encode(metadata: dict[str, Any]) -> bytes:
    return json.dumps(metadata, indent=1).encode()
