"""Look at a planner's files, and write a system.toml that says how they seem to be meant."""

import os
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from capacc.errors import CapaccWarning, InputError
from capacc.formats import pypsa_network
from capacc.formats.tables import advice, words
from capacc.formats.tables.gather import FILE_SUFFIXES, Gatherer
from capacc.formats.tables.words import COLUMNS, HEADERS, SERIES
from capacc.options import Reading
from capacc.reading import time_columns, workbooks
from capacc.reading.cells import key
from capacc.reading.layout import Wanted
from capacc.reading.log import Block, Doubt, Log, toml_lines, toml_value
from capacc.reading.table import Table
from capacc.system import System, physics

OPENING = """# How capacc reads this system. Paths start from this file's folder.
# Look over each line marked "guess", and settle each marked "CHOOSE". Then run: capacc check .
"""
_NAME_HINTS = {"load": "load|demand", "profiles": "solar|wind|pv|profile|renewable"}
_BUDGETS = {"month": "month", "week": "week", "day": "daily|per.day"}
# The first table whose columns are all there is the guess.
_MARKS = (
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
    ("units", {"capacity_mw", "forced_outage_rate"}),
    ("classes", {"class", "forced_outage_rate"}),
    ("classes", {"class", "maintenance_weeks"}),
)


@dataclass
class _Draft:
    """One block, of the files or sheets that have the same columns."""

    name: str
    table: Table
    files: list[str]
    sheet: str | None
    why: str
    columns: dict[str, str] = field(default_factory=dict)
    constant: dict[str, str] = field(default_factory=dict)

    @property
    def unread(self) -> list[str]:
        return [h for h in self.table.columns if h not in self.columns.values()]


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")


def _headers(table: Table, name: str) -> dict[str, str]:
    try:
        return words.headers_in(table, name, Log(), partial(advice.reads_as, table, name))
    except InputError as error:  # It is left in doubt, but that is the kind of table.
        return dict(getattr(error.problems[0], "choices", [{}])[0].get("columns", {}))


def _kind(table: Table, label: str) -> tuple[str | None, str]:
    """Which table this is, and the reason if that is a guess."""
    usual, times = words.tables_named([label])[label], time_columns.find(table)
    if usual and (times or usual not in SERIES or key(label) == key(usual)):
        return usual, "" if key(label) == key(usual) else "guess, from its name"
    hinted = next(
        (name for name, hint in _NAME_HINTS.items() if re.search(hint, label, re.IGNORECASE)), None
    )
    found = {name: _headers(table, name) for name in COLUMNS}
    units = found["units"]
    if "capacity_mw" in units and not re.search("outage|maint", label, re.IGNORECASE):
        found["maintenance"] = {}  # A contract has a start and an end too.
    if len(set(table.texts(units.get("name", next(iter(table.columns)))))) < len(table) / 20:
        found["units"] = {}  # It is a long table of series.
    for name, marks in _MARKS:
        if marks <= found[name].keys():
            return name, "guess, from its columns"
    if times is None:
        is_fleet = "capacity_mw" in units and not all(map(table.is_numeric, table.columns))
        return ("units", "guess, from its columns") if is_fleet else (None, "")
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
        for sheet in workbooks.Workbook(path).sheets if workbooks.is_workbook(path) else [None]:
            try:
                table = gatherer.read_file(path, sheet, wanted, options)
                table.is_chosen = False
                yield path, sheet, table
            except InputError as error:
                yield path, sheet, error


def _listed(paths: Sequence[Path]) -> list[Path]:
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no file {path}.")
        known = (*FILE_SUFFIXES, *workbooks.SUFFIXES, ".nc", ".tsv")
        found += (
            sorted(p for p in path.iterdir() if p.suffix.lower() in known and p.name[0] not in ".~")
            if path.is_dir() and not pypsa_network.is_folder(path)
            else [path]
        )
    if not found:
        raise InputError("There are no CSV, Parquet or workbook files there.")
    return list(dict.fromkeys(found))


def _draft(name: str, table: Table, file: str, sheet: str | None, why: str) -> _Draft:
    draft = _Draft(
        name, table, [file], sheet, why, _headers(table, name) if name in COLUMNS else {}
    )
    if name == "storage" and "budget" not in draft.columns:
        energy = draft.columns.get("energy_mwh", "")
        for period in (p for p, word in _BUDGETS.items() if re.search(word, energy, re.IGNORECASE)):
            draft.constant["budget"] = period
    return draft


def _questions(draft: _Draft, block: Block, doubts: Sequence[str]) -> list[Doubt]:
    """About columns that could each be one of ours, and those in MW, MWh or hours that are left."""
    table, name, log = replace(draft.table, block=block), draft.name, Log()
    if name not in COLUMNS:
        return []
    log.attempt(words.headers_in, table, name, log, partial(advice.reads_as, table, name))
    found = [doubt for doubt in log.problems if isinstance(doubt, Doubt)]
    here = [d for d in (*doubts, *found) if isinstance(d, Doubt) and d.block[:2] == block[:2]]
    asked = [h for d in here for choice in d.choices for h in choice.get("columns", {}).values()]
    for header in (header for header in draft.unread if header not in asked):
        if fits := advice.meanings(table, header, name, draft.columns):
            reason = f"{table.place(None, header)} is not read. If it matters, say what it is."
            found.append(block.doubt(reason, *({"columns": {c: header}} for c in fits[:3])))
    return found


def _dotted(keys: Mapping[str, Any]) -> list[str]:
    """A line for each, so that one can be changed or added by itself."""
    return [
        f"{name}.{line}" if isinstance(value, dict) else line
        for name, value in keys.items()
        for line in toml_lines(value if isinstance(value, dict) else {name: value})
    ]


def _at_issue(doubt: Any, columns: Mapping[str, str]) -> set[str]:
    """The columns in which any of its answers differs from these."""
    offered = (choice.get("columns", {}).items() for choice in getattr(doubt, "choices", ()))
    return {ours for pairs in offered for ours, theirs in pairs if theirs != columns.get(ours)}


def _choose(doubt: Any, columns: Mapping[str, str]) -> list[str]:
    """Each answer is one line. `columns` are those that the block was drafted with."""
    lines, at_issue = [], _at_issue(doubt, columns)
    for choice in getattr(doubt, "choices", ()):
        if "columns" in choice:
            choice = {"columns": {c: h for c, h in choice["columns"].items() if c in at_issue}}
        lines += _dotted(choice) if len(_dotted(choice)) < 2 else toml_lines(choice)
    return _comment(f"CHOOSE: {getattr(doubt, 'reason', doubt)}") + [f"# {x}" for x in lines]


def _block(draft: _Draft, doubts: Sequence[Doubt]) -> list[str]:
    keys = {"file": draft.files if len(draft.files) > 1 else draft.files[0]}
    lines = toml_lines(keys | ({"sheet": draft.sheet} if draft.sheet else {}))
    at_issue = {ours for doubt in doubts for ours in _at_issue(doubt, draft.columns)}
    columns = {ours: theirs for ours, theirs in draft.columns.items() if ours not in at_issue}
    if columns and (at_issue or any(key(ours) != key(theirs) for ours, theirs in columns.items())):
        lines += _comment(f"Not read: {', '.join(draft.unread)}") if draft.unread else []
        for pair, line in zip(columns.items(), _dotted({"columns": columns}), strict=True):
            lines.append(line + "  # guess" * (len(set(map(key, pair))) > 1))
    lines += [f"{line}  # guess" for line in _dotted({"constant": draft.constant})]
    return lines + [line for doubt in doubts for line in _choose(doubt, draft.columns)]


def _places(drafts: Sequence[_Draft]) -> Iterator[tuple[_Draft, Block, str]]:
    """Each with its place in the file, and its heading."""
    for at, draft in enumerate(drafts):
        name, names = draft.name, [other.name for other in drafts]
        heading = f"[[{name}]]" if names.count(name) > 1 else f"[{name}]"
        yield draft, Block(name, names[:at].count(name)), heading


def _text(top: list[str], drafts: list[_Draft], doubts: Sequence[str]) -> str:
    lines, placed, rest = [], [], []
    for draft, block, heading in _places(drafts):
        here = [d for d in doubts if isinstance(d, Doubt) and d.block[:2] == block[:2]]
        lines += ["", heading + (f"  # {draft.why}" if draft.why else ""), *_block(draft, here)]
        placed += here
    lines = [OPENING, *top, *(x for d in doubts if d not in placed for x in _choose(d, {})), *lines]
    if not any(
        draft.columns.keys() & {"forced_outage_rate", "mttf_h"}
        for draft in drafts
        if draft.name in ("classes", "units")
    ):
        classes = [
            c
            for d in drafts
            if d.name in COLUMNS and (h := d.columns.get("class"))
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
    paths: Sequence[Path], file: Path, options: Reading, load: Callable[[Path], System]
) -> list[str]:
    """A first draft is read with `load`, to find the doubts. Returns what is not used."""
    if file.exists():
        raise InputError(f"{file} already exists. Remove it, or give another --out.")
    paths, drafts, unused = _listed(paths), list[_Draft](), list[str]()
    top = toml_lines({k: value for k, value in vars(options).items() if value and k != "classes"})
    classes = _listed([Path(options.classes)]) if options.classes else []

    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path, file.parent)).as_posix()
        except ValueError:  # On another drive.
            return path.absolute().as_posix()

    networks = [path for path in paths if path.suffix.lower() == ".nc" or path.is_dir()]
    top += [f"network = {toml_value(relative(path))}" for path in networks[:1]]
    unused += [f"{path.name}, as a system has one network." for path in networks[1:]]
    paths = [path for path in dict.fromkeys((*paths, *classes)) if path not in networks]
    if not options.timezone:
        top += [
            '# timezone = "America/New_York"  # For local days and clock changes.',
            '# stamp_zone = "UTC"  # If the files are written in another zone.',
        ]
    with warnings.catch_warnings(action="ignore", category=CapaccWarning):
        for path, sheet, table in _tables(paths, options):
            if isinstance(table, InputError):
                unused.append(str(table))
                continue
            label = "classes" if path in classes else sheet or path.stem
            name, why = Log().attempt(_kind, table, label) or (None, "")
            if name is None:
                unused.append(f"{table.source} is like none of the tables.")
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
            drafts.append(_draft(name, table, relative(path), sheet, why))
    top += [line for each in unused for line in _comment(f"Not used: {each}")]
    drafts.sort(key=lambda draft: list(HEADERS).index(draft.name))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(_text(top, drafts, []), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CapaccWarning)
            try:
                doubts, raised = [], physics.surprises(load(file))
            except InputError as error:
                doubts, raised = list(error.problems), []
        raised += [x.message.args[0] for x in caught if isinstance(x.message, CapaccWarning)]
        doubts += [message for message in raised if isinstance(message, Doubt)]
        for draft, block, _ in _places(drafts):
            doubts += _questions(draft, block, doubts)
        for message in (message for message in raised if not isinstance(message, Doubt)):
            top += _comment(f"Look at this: {message}")
        file.write_text(_text(top, drafts, doubts), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None
    return unused
