"""A system from any source, and back to files."""

import os
import re
import shutil
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capacc.errors import CapaccError, InputError, in_full, suggest
from capacc.io import cases
from capacc.messages import INPUT, accepting, collected, quotes
from capacc.options import Reading
from capacc.system import System, assumptions, physics

if TYPE_CHECKING:
    from capacc.io.formats.tables.gather import Gatherer


def refuse_options(source: object, options: Reading, *allowed: str) -> None:
    for name, value in vars(options).items():
        if value is not None and value is not False and name not in allowed:
            raise InputError(f"{name} applies to tables only, not to {source}. Leave it out.")


def _from_tables(gatherer: "Gatherer", name: str, network: Any = None) -> System:
    """`network` is a PyPSA network, or its path. What is accepted stays among the assumptions."""
    with accepting(accepted := tuple(gatherer.recipe.accept)):
        system = _assembled(gatherer, name, network)
    if not accepted:
        return system
    said = [*assumptions.assumptions(system), *physics.surprises(system)]
    if idle := [repr(x) for x in accepted if not any(quotes(x, text) for text in said)]:
        INPUT.note(f"system.toml accepts {in_full(idle)}, which is not said of the system as read.")
    return system.replace(plan=system.plan._replace(accepted=accepted))


def _assembled(gatherer: "Gatherer", name: str, network: Any) -> System:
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
    if path.is_dir() and not recipe.find(path) and (folder := rts_gmlc.source_folder(path)):
        refuse_options(source, options, "encoding")
        return rts_gmlc.read(folder, path.resolve().name, options.encoding)
    if suffix == ".nc" or (not recipe.find(path) and recipe.is_network_folder(path)):
        return _from_tables(Gatherer(None, options), path.resolve().stem, path)
    if path.is_dir() or path.name == recipe.NAME:
        return _from_tables(
            Gatherer(path, options), (path if path.is_dir() else path.parent).resolve().name
        )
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
    """`capacc.load` says what a source may be."""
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


def from_objects(objects: dict[str, Any], name: str, options: Reading) -> System:
    """From pandas or xarray objects, by the names of their tables."""
    from capacc.io.formats.tables.gather import Gatherer

    return _from_tables(Gatherer(None, options, objects), name)


def files_of(source: str | os.PathLike, options: Reading) -> list[Path]:
    """Every file that a system is read from. A store has hashes of its own."""
    from capacc.io.formats import rts_gmlc
    from capacc.io.formats.tables import recipe
    from capacc.io.formats.tables.gather import Gatherer

    path = Path(source).expanduser()
    if source in cases.NAMES or (path / "zarr.json").exists():
        return []
    if path.is_dir() and not recipe.find(path) and rts_gmlc.source_folder(path):
        return sorted(path.rglob("*.[cC][sS][vV]"))
    is_network = not recipe.find(path) and recipe.is_network_folder(path)
    own = sorted(path.glob("*.csv")) if is_network else [path] * path.is_file()
    has_tables = not is_network and path.suffix.lower() not in (".pras", ".nc")
    with collected():  # They were given when it was read.
        return list(dict.fromkeys(own + Gatherer(path if has_tables else None, options).files()))


def save(system: System, destination: str | os.PathLike) -> None:
    """Write a .xlsx or a .pras file, or else a folder of tables. Nothing is ever overwritten."""
    from capacc.io.formats import pras_writer
    from capacc.io.formats.tables import writer as tables

    path = Path(destination).expanduser().resolve()
    writers = {".xlsx": tables.write_workbook, ".pras": pras_writer.write}
    write = writers.get(path.suffix.lower(), tables.write_folder)
    if path.suffix.lower() in (".csv", ".xls", ".ods", ".zarr"):
        raise InputError(f"Cannot write {path.name}. Give a folder, a .xlsx or a .pras file.")
    if path.exists() and (
        write is not tables.write_folder or path.is_file() or any(path.iterdir())
    ):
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
