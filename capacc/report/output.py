"""Where results go: a folder of JSON, tidy CSV, provenance and the report, or one workbook."""

import itertools
import json
import os
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path

from capacc.errors import CapaccError, InputError, in_full
from capacc.io.reading.csv_files import write_csv
from capacc.messages import MACHINE, Message, by_weight
from capacc.report import columns, sheets, workbook
from capacc.study.records import Record
from capacc.study.runner import Runner

_FIRST_TABLES = "metrics resources classes locations calibration curve runs hourly events"
FIRST_FILES = (
    *(f"{name}.csv" for name in _FIRST_TABLES.split()),
    "results.json",
    "study.json",
    "report.html",
)
"""A folder that has any of these, and is not an earlier run's, is refused. Another table whose
name is taken, as by the user's own offers.csv, gets a number.
"""
MARKER = "provenance.json"


def is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx" and not out.is_dir()


def _written_before(out: Path) -> Sequence[str]:
    """The files that the last run left here. Before 0.2, none were listed."""
    try:
        marker = json.loads((out / MARKER).read_bytes())
        is_ours = "capacc" in marker["versions"]
        return [MARKER, *marker.get("written", FIRST_FILES)] if is_ours else []
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return []


def claim(out: Path) -> None:
    """Make sure, before the work, that results can go here without harming anything else."""
    folder = out.parent if is_workbook(out) else out
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if is_workbook(out):
            theirs = [out.name] if out.exists() and not workbook.is_ours(out) else []
        else:
            ours = _written_before(out)
            theirs = [n for n in (MARKER, *FIRST_FILES) if (out / n).exists() and not ours]
    except OSError as error:
        raise InputError(f"Cannot use {out} for the results: {error.strerror}.") from None
    if theirs:
        raise InputError(
            f"{folder / theirs[0]} is not capacc's, or has been changed, and would be "
            "overwritten. Give another --out."
        )
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write to {folder}. Give another --out.")


def _move_in(file: Path, folder: Path, ours: Collection[str]) -> str:
    """Returns the name that it has there, which is numbered if its own cannot be taken."""
    name, number = file.name, 1
    while True:
        is_there = os.path.lexists(folder / name)
        if name in ours or not is_there:
            try:
                os.replace(file, folder / name)
                break
            except OSError:
                if not is_there:
                    raise
        number += 1
        name = f"{file.stem} ({number}){file.suffix}"
    if number > 1:
        is_locked = file.name in ours
        reason = "cannot be replaced, and may be open elsewhere" if is_locked else "is not capacc's"
        MACHINE.warn(f"{folder / file.name} {reason}. This run's results are in {name}, beside it.")
    return name


def _fill(folder: Path, results: Record, document: Record) -> None:
    texts = {"results.json": document}
    texts |= {"study.json": results["study"]} if "study" in results else {}
    for name, content in texts.items():
        (folder / name).write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")
    tables = sheets.sheets(results)
    for name, (header, rows) in (tables | {columns.NAME: columns.defined(tables)}).items():
        write_csv(folder / f"{name}.csv", header, rows)
    if "detail" in results["cases"][0] or "outlooks" in results:
        from capacc.report.page import pages

        for name, page in pages(results).items():
            (folder / name).write_text(page, encoding="utf-8")


def write(out: Path, results: Record, document: Record) -> None:
    """`results` feeds the tables and the report, and `document` is what --json prints.

    Nothing of an earlier run is touched until all of this one is on the disk.
    """
    folder = out.parent if is_workbook(out) else out
    with tempfile.TemporaryDirectory(prefix=".capacc-", dir=folder) as temporary:
        new = Path(temporary)
        if is_workbook(out):
            workbook.write(new / out.name, results)
            _move_in(new / out.name, folder, [out.name])
            return
        _fill(new, results, document)
        before, stale = _written_before(out), []
        written = [_move_in(file, out, before) for file in sorted(new.iterdir())]
        for name in set(before) - {MARKER, *written}:  # They would pass for this run's.
            try:
                (out / Path(name).name).unlink(missing_ok=True)
            except OSError:
                stale.append(name)
        if stale:
            MACHINE.warn(
                f"These in {out} are of an earlier run, and cannot be removed: {in_full(stale)}."
            )
        marker = results["provenance"] | {"seed": results.get("seed"), "written": written + stale}
        (new / MARKER).write_text(json.dumps(marker, indent=1), encoding="utf-8")
        _move_in(new / MARKER, out, [MARKER])


def finish(
    runner: Runner, out: Path | None, noted: list[Message], arguments: Sequence[str], as_case: bool
) -> Record:
    """Run, and write the output folder if there is one. Returns the contents of results.json.

    A command shows its study `as_case`: the one case by itself, with no name and no timings, or
    its one outlook.
    """
    try:
        folder = None if out is None or is_workbook(out) else out
        results: Record = runner.run(out is not None, folder)
        results |= (said := by_weight(noted))
        outlooks = results.get("outlooks")
        unwanted = ["runs"] if outlooks else ["runs", "case", "settings", *said]
        for case, key in itertools.product(results["cases"], unwanted * as_case):
            case.pop(key, None)
        cases = [{k: v for k, v in case.items() if k != "detail"} for case in results["cases"]]
        document = cases[0] | said if as_case else results | {"cases": cases}
        if as_case and outlooks:
            document = {"system": results["title"], "seed": results["seed"]}
            document |= {k: x for k, x in outlooks[0].items() if k != "name"} | said
        document.pop("inputs", None)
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
