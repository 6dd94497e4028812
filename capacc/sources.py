"""A system from any source, and back to files."""

import os
import shutil
import uuid
from pathlib import Path

from capacc import cases
from capacc.errors import CapaccError, InputError, expect, suggest
from capacc.options import Reading, takes
from capacc.system import System


def refuse_options(source: object, options: Reading, *allowed: str) -> None:
    for name, value in vars(options).items():
        if value is not None and name not in allowed:
            raise InputError(f"{name} applies to tables only, not to {source}. Leave it out.")


@takes(Reading)
def load(source: str | os.PathLike, options: Reading) -> System:
    """A built-in system, a folder of tables, an RTS-GMLC folder, a .xlsx or a .pras file."""
    from capacc.formats import rts_gmlc, tables
    from capacc.reading import files

    if options.encoding is not None:
        files.check_encoding(options.encoding)
    path = Path(source).expanduser()
    try:
        if isinstance(source, str) and source in cases.NAMES:
            refuse_options(source, options)
            return cases.build(source)
        if not path.exists():
            hint = suggest(str(source), cases.NAMES)
            raise InputError(f"{source} is not a file, a folder or a built-in system. {hint}")
        if (path / "zarr.json").exists():
            raise InputError(f"{source} is a store. Use capacc.open_baseline(...).system.")
        if path.is_dir():
            if folder := rts_gmlc.source_folder(path):
                refuse_options(source, options, "encoding")
                return rts_gmlc.read(folder, path.resolve().name, options.encoding)
            return tables.read_folder(path, options)
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            return tables.read_workbook(path, options)
        if path.suffix.lower() == ".pras":
            from capacc.formats import pras_reader

            refuse_options(source, options)
            return pras_reader.read(path)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or source}: {error.strerror}.") from None
    raise InputError(
        f"{source} is not a system. Give a folder of CSV tables, a .xlsx or a .pras file."
    )


def save(system: System, destination: str | os.PathLike) -> None:
    """Write a .xlsx or a .pras file, or else a folder of tables. Nothing is ever overwritten."""
    from capacc.formats import pras_writer, tables

    expect(system, System, "load")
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
