"""Where results go: a folder of JSON, tidy CSV, provenance and the report, or one workbook."""

import contextlib
import itertools
import json
import os
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path

from capacc.cluster import graph, progress, usual
from capacc.errors import CapaccError, InputError, in_full
from capacc.io.reading.csv_files import csv_bytes
from capacc.messages import MACHINE, Message
from capacc.report import documents, sheets, workbook
from capacc.results.records import Record
from capacc.results.table import Table
from capacc.study.runner import Runner

_FIRST_TABLES = "metrics resources classes locations calibration curve runs hourly events"
FIRST_FILES = (
    *(f"{name}.csv" for name in _FIRST_TABLES.split()),
    "results.json",
    "study.json",
    "report.html",
)
"""The files that the first release wrote.

A folder that has any of these, and is not an earlier run's, is refused. Any other file whose name
is taken, as by the user's own offers.csv, gets a number.
"""

FIGURES = "figures"
"""The folder that has each plot of the report, as PNG and as SVG."""

MARKER = "provenance.json"
"""The file that marks a folder as a run's, and lists what that run wrote."""


def is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx" and not out.is_dir()


def _written_before(out: Path) -> Sequence[str]:
    """Return the names of the files that the last run left here. Before 0.2 it listed none."""
    try:
        marker = json.loads((out / MARKER).read_bytes())
        is_ours = "capacc" in marker["versions"]
        return [MARKER, *marker.get("written", FIRST_FILES)] if is_ours else []
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return []


def _of_someone_else(out: Path) -> list[str]:
    """Return the names of the files that the results would overwrite, and that no run wrote."""
    if is_workbook(out):
        return [out.name] if out.exists() and not workbook.is_ours(out) else []
    if _written_before(out):
        return []
    return [name for name in (MARKER, *FIRST_FILES) if (out / name).exists()]


def claim(out: Path) -> None:
    """Make sure, before the work, that results can go here without harming anything else."""
    folder = out.parent if is_workbook(out) else out
    try:
        folder.mkdir(parents=True, exist_ok=True)
        theirs = _of_someone_else(out)
    except OSError as error:
        raise InputError(f"Cannot use {out} for the results: {error.strerror}.") from None
    if theirs:
        raise InputError(
            f"{folder / theirs[0]} is not capacc's, or has been changed, and would be "
            "overwritten. Give another --out."
        )
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write to {folder}. Give another --out.")


def _moved(file: Path, destination: Path, may_replace: bool) -> bool:
    """Move a file, unless another is in the way that must not or cannot be replaced."""
    is_taken = os.path.lexists(destination)
    if is_taken and not may_replace:
        return False
    try:
        os.replace(file, destination)
    except OSError:
        if not is_taken:
            raise
        return False
    return True


def _move_in(file: Path, folder: Path, ours: Collection[str]) -> str:
    """Move a file into a folder, and return its name there. A name that is taken gets a number."""
    name = file.name
    numbers = itertools.count(2)
    while not _moved(file, folder / name, may_replace=name in ours):
        name = f"{file.stem} ({next(numbers)}){file.suffix}"
    if name != file.name:
        is_locked = file.name in ours
        reason = "cannot be replaced, and may be open elsewhere" if is_locked else "is not capacc's"
        MACHINE.warn(f"{folder / file.name} {reason}. This run's results are in {name}, beside it.")
    return name


def _move_figures_in(new: Path, out: Path, before: Collection[str]) -> list[str]:
    """Move the plots into their folder, and return their paths from the output folder."""
    plots = sorted((new / FIGURES).glob("*"))
    if plots and (out / FIGURES).is_file():
        MACHINE.warn(f"{out / FIGURES} is not capacc's folder, so plots are only in the report.")
        return []
    if plots:
        (out / FIGURES).mkdir(exist_ok=True)
    ours = [Path(name).name for name in before if name.startswith(f"{FIGURES}/")]
    return [f"{FIGURES}/{_move_in(plot, out / FIGURES, ours)}" for plot in plots]


def _write_json(file: Path, content: Record) -> None:
    file.write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")


def _as_csv(table: Table) -> bytes:
    return csv_bytes(table.keys, zip(*table.cells.values(), strict=True))


def _fill(folder: Path, results: Record, document: Record) -> None:
    """Write all the files of a run, except for its marker, into an empty folder."""
    _write_json(folder / "results.json", document)
    if "study" in results:
        _write_json(folder / "study.json", results["study"])
    tables = sheets.sheets(results)
    tables.append(sheets.definitions(tables))
    files = graph.each("tables", graph.Job(_as_csv), tables)
    for table, content in zip(tables, files, strict=True):
        (folder / f"{table.name}.csv").write_bytes(content)
    if "detail" in results["cases"][0] or "outlooks" in results:
        from capacc.report.page import pages

        for name, content in pages(results).items():
            file = folder / name if name.endswith(".html") else folder / FIGURES / name
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(content)


def _remove(out: Path, names: Collection[str]) -> list[str]:
    """Remove an earlier run's files, which would pass for this run's. Return any that remain."""
    remaining = []
    for name in names:
        try:
            folder = out / FIGURES if name.startswith(f"{FIGURES}/") else out
            (folder / Path(name).name).unlink(missing_ok=True)
        except OSError:
            remaining.append(name)
    with contextlib.suppress(OSError):
        (out / FIGURES).rmdir()  # Only if it is now empty.
    if remaining:
        MACHINE.warn(
            f"These in {out} are of an earlier run, and cannot be removed: {in_full(remaining)}."
        )
    return remaining


def write(out: Path, results: Record, document: Record) -> None:
    """Write a folder or a workbook. Nothing of an earlier run is touched until all is on the disk.

    `results` feeds the tables and the report, and `document` is what --json prints.
    """
    folder = out.parent if is_workbook(out) else out
    with tempfile.TemporaryDirectory(prefix=".capacc-", dir=folder) as temporary:
        new = Path(temporary)
        if is_workbook(out):
            workbook.write(new / out.name, results)
            _move_in(new / out.name, folder, [out.name])
            return
        _fill(new, results, document)
        before = _written_before(out)
        written = [_move_in(file, out, before) for file in sorted(new.glob("*.*"))]
        written += _move_figures_in(new, out, before)
        stale = _remove(out, set(before) - {MARKER, *written})
        marker = results["provenance"] | {"seed": results.get("seed"), "written": written + stale}
        _write_json(new / MARKER, marker)
        _move_in(new / MARKER, out, [MARKER])


def finish(
    runner: Runner, out: Path | None, messages: list[Message], arguments: Sequence[str]
) -> Record:
    """Run a study, write any output, and return the contents of results.json.

    `messages` is the list that gathers the run's messages, and `arguments` are its command's.
    """
    is_command = runner.study.file is None
    folder = None if out is None or is_workbook(out) else out
    try:
        with progress.followed_by(usual.AFTER["the whole run"] if out else 0):
            findings = runner.run(detailed=out is not None, folder=folder)
        results = documents.in_full(findings, messages, is_command)
        document = documents.published(results, is_command)
        if out:
            results["provenance"]["arguments"] = list(arguments)
            write(out, results, document)
    except OSError as error:
        if out is None:
            raise
        raise CapaccError(
            f"Cannot write to {out}: {error.strerror}. Make room and run again."
        ) from None
    return document
