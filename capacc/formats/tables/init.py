"""Look at a planner's files, and write a system.toml that says how they seem to be meant."""

import os
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from capacc.errors import CapaccWarning, InputError
from capacc.formats.tables import words
from capacc.formats.tables.gather import FILE_SUFFIXES, Gatherer
from capacc.formats.tables.words import COLUMNS, HEADERS, SERIES
from capacc.options import Reading
from capacc.reading import time_columns, workbooks
from capacc.reading.cells import key
from capacc.reading.layout import Wanted
from capacc.reading.log import Doubt, Log, toml_lines, toml_value
from capacc.reading.table import Table

OPENING = """# How capacc reads this system. Paths start from this file's folder.
# Look over each line marked "guess", and settle each marked "CHOOSE". Then run: capacc check .
"""
_NAME_HINTS = {
    "load": "load|demand",
    "profiles": "solar|wind|pv|profile|renewable",
    "storage": "batter|storage",
    "lines": "line|transmission",
}


@dataclass
class _Draft:
    """One block, of the files or sheets that have the same columns."""

    name: str
    table: Table
    files: list[str]
    sheet: str | None
    why: str
    columns: dict[str, str] = field(default_factory=dict)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")


def _headers(table: Table, name: str) -> dict[str, str]:
    try:
        return words.headers_in(table, name, Log())
    except InputError as error:  # It is left in doubt, but that is the kind of table.
        return dict(getattr(error.problems[0], "choices", [{}])[0].get("columns", {}))


def _kind(table: Table, label: str) -> tuple[str | None, str]:
    """Which table this is, and the reason if that is a guess."""
    if usual := words.tables_named([label])[label]:
        return usual, "" if key(label) == key(usual) else "guess, from its name"
    hinted = next(
        (name for name, hint in _NAME_HINTS.items() if re.search(hint, label, re.IGNORECASE)), None
    )
    found = {name: _headers(table, name) for name in COLUMNS}
    for name, marks in (
        ("maintenance", {"name", "start", "end"}),
        ("lines", {"from", "to"}),
        ("demand_response", {"name", "window_h"}),
        ("demand_response", {"name", "max_calls"}),
        ("demand_response", {"name", "max_call_h"}),
        ("load_levels", {"scale", "weight"}),
        ("temperature_outages", {"class", "temperature"}),
        ("storage", {"name", "energy_mwh"}),
        ("storage", {"name", "duration_h"}),
        ("units", {"name", "capacity_mw"}),
        ("units", {"name", "summer_mw"}),
        ("units", {"name", "class"}),
        ("classes", {"class", "forced_outage_rate"}),
    ):
        is_long = (
            name == "units"
            and len(set(table.texts(found[name].get("name", next(iter(table.columns))))))
            < len(table) / 20
        )
        if marks <= found[name].keys() and not is_long:
            return name, "guess, from its columns"
    if (times := time_columns.find(table)) is None:
        return None, ""
    values = [h for h in table.columns if h not in times.headers and table.is_numeric(h)]
    quiet = Log()
    highest = [
        found.max(initial=0)
        for h in values
        if (found := quiet.attempt(table.numbers, h, True, True)) is not None
    ]
    is_load = any(re.search("load|demand", key(h)) for h in values) or not any(
        top <= 1.2 for top in highest
    )
    return (
        hinted if hinted in SERIES else "load" if is_load else "profiles",
        "guess, from its columns",
    )


def _tables(
    paths: Sequence[Path], options: Reading
) -> Iterator[tuple[Path, str | None, Table | InputError]]:
    gatherer = Gatherer(None, Reading())
    wanted = Wanted([word for name in HEADERS for word in words.expected(name)], is_chosen=True)
    for path in paths:
        is_workbook = path.suffix.lower() in workbooks.SUFFIXES
        for sheet in workbooks.Workbook(path).sheets if is_workbook else [None]:
            try:
                table = gatherer.read_file(path, sheet, wanted, options.encoding)
                table.is_chosen = False
                yield path, sheet, table
            except InputError as error:
                yield path, sheet, error


def _listed(paths: Sequence[Path]) -> list[Path]:
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no file {path}.")
        known = (*FILE_SUFFIXES, *workbooks.SUFFIXES, ".nc")
        found += (
            sorted(p for p in path.iterdir() if p.suffix.lower() in known and p.name[0] not in ".~")
            if path.is_dir()
            else [path]
        )
    if not found:
        raise InputError("There are no CSV, Parquet or workbook files there.")
    return list(dict.fromkeys(found))


def _text(top: list[str], drafts: list[_Draft], doubts: Sequence[str]) -> str:
    def choose(doubt: Any) -> list[str]:
        lines = [
            f"# {line}" for choice in getattr(doubt, "choices", ()) for line in toml_lines(choice)
        ]
        return _comment(f"CHOOSE: {getattr(doubt, 'reason', doubt)}") + lines

    lines, placed = [OPENING, *top], []
    for draft in drafts:
        alike = [other for other in drafts if other.name == draft.name]
        here = [
            d
            for d in doubts
            if isinstance(d, Doubt) and d.block[:2] == (draft.name, alike.index(draft))
        ]
        header = f"[[{draft.name}]]" if len(alike) > 1 else f"[{draft.name}]"
        keys = {"file": draft.files if len(draft.files) > 1 else draft.files[0]} | (
            {"sheet": draft.sheet} if draft.sheet else {}
        )
        lines += ["", header + (f"  # {draft.why}" if draft.why else ""), *toml_lines(keys)]
        if draft.columns and not any(
            "columns" in choice for doubt in here for choice in doubt.choices
        ):
            if unread := [h for h in draft.table.columns if h not in draft.columns.values()]:
                lines += _comment(f"Not read: {', '.join(unread)}")[:3]
            lines += [
                line + ("  # guess" if key(ours) != key(theirs) else "")
                for (ours, theirs), line in zip(
                    draft.columns.items(),
                    (f"columns.{x}" for x in toml_lines(draft.columns)),
                    strict=True,
                )
            ]
        lines += [line for doubt in here for line in choose(doubt)]
        placed += here
    rest = [line for doubt in doubts if doubt not in placed for line in choose(doubt)]
    if not any(
        draft.name == "classes" or "forced_outage_rate" in _headers(draft.table, draft.name)
        for draft in drafts
        if draft.name in ("classes", "units")
    ):
        classes = [
            c
            for d in drafts
            if d.name in COLUMNS and (h := _headers(d.table, d.name).get("class"))
            for c in d.table.texts(h)
        ]
        rest += _comment(
            "CHOOSE: the files have no outage figures. Give each class its own, in place of the "
            "dots."
        )
        rest += [
            "# [classes]",
            *(
                f"# {toml_lines({name: 0})[0][:-1]}{{ forced_outage_rate = ..., mttr_h = ... }}"
                for name in list(dict.fromkeys(filter(None, classes)))[:40] or ["*"]
            ),
        ]
    return "\n".join([*lines, *[""] * bool(rest), *rest, ""])


def write(
    paths: Sequence[Path], file: Path, options: Reading, load: Callable[[Path], object]
) -> None:
    """`load` reads a system. A first draft is read with it, to find the doubts."""
    if file.exists():
        raise InputError(f"{file} already exists. Remove it, or give another --out.")
    paths, drafts = _listed(paths), list[_Draft]()
    top = toml_lines(
        {name: value for name, value in vars(options).items() if value and name != "classes"}
    )

    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path, file.parent)).as_posix()
        except ValueError:  # On another drive.
            return path.absolute().as_posix()

    top += [f"network = {toml_value(relative(p))}" for p in paths if p.suffix.lower() == ".nc"][:1]
    if not options.timezone:
        top += [
            '# timezone = "America/New_York"  # For local days and clock changes.',
            '# stamp_zone = "UTC"  # If the files are written in another zone.',
        ]
    with warnings.catch_warnings(action="ignore", category=CapaccWarning):
        for path, sheet, table in _tables([p for p in paths if p.suffix.lower() != ".nc"], options):
            name, why = (
                (None, "")
                if isinstance(table, InputError)
                else Log().attempt(_kind, table, sheet or path.stem) or (None, "")
            )
            if isinstance(table, InputError) or name is None:
                top += _comment(
                    f"Not used: {table}"
                    if isinstance(table, InputError)
                    else f"Not used: {table.source} is like none of the tables."
                )
                continue
            twin = next(
                (
                    d
                    for d in drafts
                    if (d.name, d.sheet, list(d.table.columns))
                    == (name, sheet, list(table.columns))
                ),
                None,
            )
            if twin:
                twin.files.append(relative(path))
                continue
            found = _headers(table, name) if name in COLUMNS else {}
            is_plain = all(key(ours) == key(theirs) for ours, theirs in found.items())
            drafts.append(
                _Draft(name, table, [relative(path)], sheet, why, {} if is_plain else found)
            )
    drafts.sort(key=lambda draft: list(HEADERS).index(draft.name))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(
            _text(top, [_Draft(d.name, d.table, d.files, d.sheet, d.why) for d in drafts], []),
            encoding="utf-8",
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CapaccWarning)
            try:
                load(file)
                doubts = []
            except InputError as error:
                doubts = list(error.problems)
        raised = [
            each.message.args[0] for each in caught if isinstance(each.message, CapaccWarning)
        ]
        doubts += [message for message in raised if isinstance(message, Doubt)]
        top += [
            line
            for message in raised
            if not isinstance(message, Doubt) and "not used" not in message
            for line in _comment(f"Look at this: {message}")
        ]
        file.write_text(_text(top, drafts, doubts), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None
