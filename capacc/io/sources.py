"""Read a system from any source, and write one to files."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capacc.errors import CapaccError, InputError, in_full, suggest
from capacc.io import cases
from capacc.messages import INPUT, accepting, collected, quotes, send
from capacc.options import Reading
from capacc.system import System, assumptions, physics

if TYPE_CHECKING:
    from capacc.io.formats.tables.gather import Gatherer


def refuse_options(source: object, options: Reading, *allowed: str) -> None:
    """Refuse any reading option but the `allowed` ones, for a source that is not tables."""
    for name, value in vars(options).items():
        if value is not None and value is not False and name not in allowed:
            raise InputError(f"{name} applies to tables only, not to {source}. Leave it out.")


def _from_tables(gatherer: "Gatherer", name: str, network: Any = None) -> System:
    """Read a system from tables, holding back the warnings that its system.toml accepts.

    Those still show among its assumptions. `network` is a PyPSA network, or the path of one.
    """
    accepted = tuple(gatherer.recipe.accept)
    with accepting(accepted):
        system = _assembled(gatherer, name, network)
    if not accepted:
        return system
    said = [*assumptions.assumptions(system), *physics.surprises(system)]
    idle = [repr(phrase) for phrase in accepted if not any(quotes(phrase, text) for text in said)]
    if idle:
        INPUT.note(f"system.toml accepts {in_full(idle)}, which is not said of the system as read.")
    return system.replace(plan=system.plan._replace(accepted=accepted))


def _assembled(gatherer: "Gatherer", name: str, network: Any) -> System:
    """Build the system from a PyPSA network and any tables beside it, or from tables alone."""
    from capacc.io.formats import pypsa, pypsa_network
    from capacc.io.formats.tables import assemble, recipe

    if gatherer.recipe.network:
        network = recipe.network_in(gatherer.folder, gatherer.recipe.network)
    if isinstance(network, Path):
        network = pypsa_network.open_network(network, gatherer.log)
    if network is not None:
        return pypsa.read(network, name, gatherer.gather())
    if gatherer.options.bus_regions is not None:
        raise InputError("bus_regions applies to a PyPSA network only. Leave it out.")
    gatherer.require("units", "load")
    return assemble.assemble(name, gatherer.gather())


def _load(source: Any, options: Reading) -> System:
    """Tell what kind of source this is, and read it with the reader for that kind."""
    from capacc.io.formats import pypsa_network, rts_gmlc
    from capacc.io.formats.tables import recipe
    from capacc.io.formats.tables.gather import Gatherer
    from capacc.io.reading import workbooks

    if pypsa_network.is_network(source):
        return _from_tables(Gatherer(None, options), source.name or "network", source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot load {source!r:.100}. Give a name, a path or a PyPSA network.")
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if not path.exists():
        hint = suggest(str(source), cases.NAMES)
        if os.sep == "/" and re.search(r"[\\\a\b\f\n\r\t\v]", str(source)):
            hint = "It has a backslash. Write / between folders."
        raise InputError(f"{source} is not a file, a folder or a built-in system. {hint}")
    if (path / "zarr.json").exists():
        raise InputError(f"{source} is a store. Use capacc.open_baseline(...).system.")
    has_recipe = recipe.find(path) is not None
    folder = rts_gmlc.source_folder(path) if path.is_dir() and not has_recipe else None
    if folder:
        refuse_options(source, options, "encoding")
        return rts_gmlc.read(folder, path.resolve().name, options.encoding)
    if suffix == ".nc" or (not has_recipe and recipe.is_network_folder(path)):
        return _from_tables(Gatherer(None, options), path.resolve().stem, path)
    if path.is_dir() or path.name == recipe.NAME:
        folder = path if path.is_dir() else path.parent
        return _from_tables(Gatherer(path, options), folder.resolve().name)
    if suffix in workbooks.SUFFIXES and options.encoding is not None:
        raise InputError(f"encoding applies to CSV files only, not to {path}. Leave it out.")
    if suffix in (*workbooks.SUFFIXES, ".toml"):
        return _from_tables(Gatherer(path, options), path.stem)
    if suffix == ".pras":
        from capacc.io.formats import pras_reader

        refuse_options(source, options)
        return pras_reader.read(path)
    raise InputError(
        f"{source} is not a system. Give a folder of tables, a workbook, or a .pras or .nc file. "
        "`capacc init FILES` makes a system of files as they are."
    )


def load(source: Any, options: Reading) -> System:
    """Read a system from any of the sources that `capacc.load` lists."""
    if isinstance(source, str) and source in cases.NAMES:
        refuse_options(source, options)
        return cases.build(source)
    try:
        return _load(source, options)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or source}: {error.strerror}.") from None
    except MemoryError:
        raise CapaccError(
            f"There is not enough memory to read {source}. A CSV file takes about three times its "
            "size. Take fewer years or columns, or use a machine with more."
        ) from None


def _has_own_tables(source: object) -> bool:
    """Return whether a source is a folder of tables, a workbook or a system.toml."""
    from capacc.io.formats import rts_gmlc
    from capacc.io.formats.tables import recipe

    if not isinstance(source, str | os.PathLike) or source in cases.NAMES:
        return False
    path = Path(source).expanduser()
    if not path.is_dir():
        return path.is_file() and path.suffix.lower() not in (".pras", ".nc")
    is_foreign = rts_gmlc.source_folder(path) or recipe.is_network_folder(path)
    return bool(recipe.find(path)) or not is_foreign


def _with_other_tables(
    path: Path, name: str, options: Reading, files: Mapping[str, Path]
) -> System:
    """Read each file as the table that it replaces is, or else under our own headers."""
    from capacc.io.formats.tables.gather import Gatherer

    def read(is_alike: bool) -> System:
        gatherer = Gatherer(path, options)
        for table, file in files.items():
            gatherer.take_instead(table, file, is_alike)
        with collected() as messages:
            system = _from_tables(gatherer, name)
        for message in messages:
            send(message)
        return system

    try:
        return read(is_alike=True)
    except InputError as error:
        with contextlib.suppress(InputError):
            return read(is_alike=False)
        raise error from None


def load_with(source: Any, options: Reading, files: Mapping[str, Path]) -> System:
    """Read a system with other files in place of some of its tables, which are given by name."""
    from capacc.io.formats.tables import recipe, writer

    for table, file in files.items():
        if not file.is_file():
            raise InputError(f"There is no file {file} to give the table {table}.")
    if _has_own_tables(source):
        path = Path(source).expanduser().resolve()
        named = path.parent if path.name == recipe.NAME else path
        name = named.name if named.is_dir() else named.stem
        return _with_other_tables(path, name, options, files)
    system = load(source, options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "system")
        writer.write_folder(system, path)
        return _with_other_tables(path, system.name, Reading(), files)


def from_objects(objects: dict[str, Any], name: str, options: Reading) -> System:
    """Read a system from pandas or xarray objects, given by the names of their tables."""
    from capacc.io.formats.tables.gather import Gatherer

    return _from_tables(Gatherer(None, options, objects), name)


def files_of(source: str | os.PathLike, options: Reading) -> list[Path]:
    """Return every file that a system is read from, or none for a built-in one or a store."""
    from capacc.io.formats import rts_gmlc
    from capacc.io.formats.tables import recipe
    from capacc.io.formats.tables.gather import Gatherer

    path = Path(source).expanduser()
    if source in cases.NAMES or (path / "zarr.json").exists():
        return []
    if path.is_dir() and not recipe.find(path) and rts_gmlc.source_folder(path):
        return sorted(path.rglob("*.[cC][sS][vV]"))
    is_network = not recipe.find(path) and recipe.is_network_folder(path)
    own = [path] if path.is_file() else []
    if is_network:
        own = sorted(path.glob("*.csv"))
    has_tables = not is_network and path.suffix.lower() not in (".pras", ".nc")
    with collected():  # These messages were already given when the system was read.
        tables = Gatherer(path if has_tables else None, options).files()
    return list(dict.fromkeys(own + tables))


def save(system: System, destination: str | os.PathLike) -> None:
    """Write a .xlsx or a .pras file, or else a folder of tables. Nothing is ever overwritten."""
    from capacc.io.formats import pras_writer
    from capacc.io.formats.tables import writer as tables

    path = Path(destination).expanduser().resolve()
    writers = {".xlsx": tables.write_workbook, ".pras": pras_writer.write}
    write = writers.get(path.suffix.lower(), tables.write_folder)
    if path.suffix.lower() in (".csv", ".xls", ".ods", ".zarr"):
        raise InputError(f"Cannot write {path.name}. Give a folder, a .xlsx or a .pras file.")
    is_folder = write is tables.write_folder and not path.is_file()
    if path.exists() and (not is_folder or any(path.iterdir())):
        raise InputError(f"{destination} already exists. Give a new name, or remove it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        draft.mkdir(parents=True)
        # The files are there to be edited, and must not pass for a built-in system afterwards.
        write(system.replace(name="") if system.name in cases.NAMES else system, draft / path.name)
        if path.is_dir():
            for file in (draft / path.name).iterdir():
                file.rename(path / file.name)
        else:
            (draft / path.name).rename(path)
    except OSError as error:
        raise CapaccError(f"Cannot write {destination}: {error.strerror}.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
