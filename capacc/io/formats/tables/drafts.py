"""What a table seems to be, and what its columns seem to mean: the guesses of `init`."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from capacc.errors import InputError
from capacc.io.formats.tables import advice, series, sizing, status, words
from capacc.io.formats.tables.amounts import numbers_in, sizes_mw
from capacc.io.formats.tables.words import COLUMNS, FORECAST, RESOURCES, SERIES
from capacc.io.reading import time_columns
from capacc.io.reading.cells import key
from capacc.io.reading.log import Block, Doubt, Log
from capacc.io.reading.table import Table
from capacc.system.checks import HIGHEST_SHARE

# Words in the name of a file that hint at its table, and in a header of energy at its budget.
_NAME_HINTS = {
    "load": "load|demand",
    "temperature": "temperat|(?<![a-z])temps?(?![a-z])",
    "profiles": "solar|wind|pv|profile|renewable",
}
_OF_OUTAGES = re.compile("outage|maint|unavail|curtail|derat", re.IGNORECASE)
_BUDGETS = {"month": "month", "week": "week", "day": "daily|per.day"}
# The first table whose columns are all there is the guess.
_MARKS = (
    ("maintenance", {"name", "start", "end"}),
    ("maintenance", {"start", "end", "mw"}),
    ("maintenance", {"start", "end", "remaining_mw"}),
    ("lines", {"from", "to"}),
    ("demand_response", {"name", "window_h"}),
    ("demand_response", {"name", "max_calls"}),
    ("demand_response", {"name", "max_call_h"}),
    ("load_levels", {"scale", "weight"}),
    ("temperature_outages", {"class", "temperature"}),
    ("storage", {"name", "energy_mwh"}),
    ("storage", {"name", "duration_h"}),
    ("storage", {"power_mw", "energy_mwh"}),
    ("storage", {"power_mw", "duration_h"}),
    ("units", {"name", "capacity_mw"}),
    ("units", {"name", "summer_mw"}),
    ("units", {"name", "class"}),
    ("units", {"capacity_mw", "forced_outage_rate"}),
    ("classes", {"class", "forced_outage_rate"}),
    ("classes", {"class", "maintenance_weeks"}),
)


@dataclass
class Draft:
    """The guess at one block of system.toml, for the files or sheets with the same columns."""

    name: str
    table: Table
    files: list[str]
    sheet: str | None
    why: str  # The comment beside its heading, if the kind of table is a guess.
    columns: dict[str, str] = field(default_factory=dict)
    constant: dict[str, str] = field(default_factory=dict)
    where: dict[str, list[str]] = field(default_factory=dict)
    without: dict[str, list[str]] = field(default_factory=dict)
    question: str = ""  # What the user is asked about the rows that are left out.
    is_read: bool = True  # If not, the whole block is written as a comment.

    @property
    def unread(self) -> list[str]:
        read = [*self.columns.values(), *status.named_as_status(self.table)]
        return [header for header in self.table.columns if header not in read]


def _headers(table: Table, name: str) -> dict[str, str]:
    """Return the header for each column that a table would have if it were of this kind."""
    try:
        return words.headers_in(table, name, Log(), partial(advice.reads_as, table, name))
    except InputError as error:  # It is left in doubt, but that is the kind of table.
        return dict(getattr(error.problems[0], "choices", [{}])[0].get("columns", {}))


def _is_in_degrees(table: Table, header: str) -> bool:
    unit = table.columns[header].unit
    return series.is_temperature(header) or bool(unit and unit.measures == "temperature")


def _kind_of_series(table: Table, label: str, time_headers: list[str]) -> str:
    """Tell the kinds of series apart by their name, or else by their headers and their values."""
    values = [h for h in table.columns if h not in time_headers and table.is_numeric(h)]
    are_degrees = [_is_in_degrees(table, header) for header in values]
    if values and all(are_degrees):
        return "temperature"
    for name, hint in _NAME_HINTS.items():
        if re.search(hint, label, re.IGNORECASE):
            return name
    if any(re.search("load|demand", key(header)) for header in values):
        return "load"
    for header in values:
        with contextlib.suppress(InputError):
            if table.numbers(header, blanks=True).max(initial=0) <= HIGHEST_SHARE:
                return "profiles"
    return "temperature" if any(are_degrees) else "load"


def _classes_of_storage(table: Table, headers: Mapping[str, str]) -> tuple[list[str], np.ndarray]:
    """Return the classes whose names say that they are storage, and whether each row is of one."""
    cells = table.texts(headers["class"]) if "class" in headers else [""] * len(table)
    classes = [name for name in dict.fromkeys(cells) if sizing.is_class_of_storage(name)]
    return classes, np.isin(cells, classes)


def _has_generators_too(table: Table, headers: Mapping[str, str]) -> bool:
    """Return whether a table with a column of energy also lists plants that store none."""
    header = headers.get("energy_mwh") or headers.get("duration_h")
    classes, is_storage = _classes_of_storage(table, headers)
    if not (header and classes):
        return False
    return bool((~is_storage & ~(numbers_in(table, header) > 0)).any())


def kind_of(table: Table, label: str) -> tuple[str | None, str]:
    """Return which table this seems to be or None, and the reason if that is a guess.

    `label` is the name of its file or sheet.
    """
    times = time_columns.find(table)
    found = {name: _headers(table, name) for name in COLUMNS}
    peaks = {"peak_mw", "summer_peak_mw", "winter_peak_mw"} & found[FORECAST].keys()
    is_forecast = bool(peaks and "year" in found[FORECAST] and not times)

    by_name = words.tables_named([label], has_load=not times)[label]
    if by_name and (by_name != FORECAST or is_forecast):
        if key(label) == key(by_name):
            return by_name, ""
        if times or by_name not in SERIES:
            return by_name, "guess, from its name"

    why = "guess, from its columns"
    units = found["units"]
    derate = found["maintenance"].get("remaining_mw") or found["maintenance"].get("mw", "mw")
    if "capacity_mw" in units and key(derate) == "mw" and not _OF_OUTAGES.search(label):
        found["maintenance"] = {}  # A contract has a start and an end too.
    if _has_generators_too(table, found["storage"]):
        found["storage"] = {}
    name_header = units.get("name", next(iter(table.columns)))
    if len(set(table.texts(name_header))) < len(table) / 20:
        found["units"] = {}  # Its names repeat, so it is a long table of series.
    for name, marks in _MARKS:
        if marks <= found[name].keys():
            return name, why
    if is_forecast:
        return FORECAST, why
    if times:
        return _kind_of_series(table, label, times.headers), why
    lists_units = "capacity_mw" in units and not all(map(table.is_numeric, table.columns))
    return ("units", why) if lists_units else (None, "")


def _draft_of(name: str, table: Table, file: str, sheet: str | None, why: str) -> Draft:
    """Guess a table's columns, and for storage, any budget that its header of energy implies."""
    draft = Draft(name, table, [file], sheet, why, _headers(table, name) if name in COLUMNS else {})
    if name == "storage" and "budget" not in draft.columns:
        energy = draft.columns.get("energy_mwh", "")
        for period, word in _BUDGETS.items():
            if re.search(word, energy, re.IGNORECASE):
                draft.constant["budget"] = period
    return draft


def _with_status(draft: Draft) -> Draft:
    """Leave out the resources whose status or sheet says that they do not run, and ask about it."""
    table = draft.table
    header = status.header_in(table)
    doubtful = status.in_doubt(table, draft.columns, header) if header else {}
    stopped = [word for word, kind in doubtful.items() if kind != status.Kind.UNCLEAR]
    by_status = (
        f"By status, it has {status.mw_of_each(table, draft.columns, header)}." if header else ""
    )
    are_all_stopped = header and set(stopped) == set(table.texts(header))
    if are_all_stopped or status.page_says_not_running(table, draft.columns):
        mw = np.nansum(sizes_mw(table, draft.columns))
        question = (
            f"{table.source} seems to list plants that do not run, so its {mw:,.0f} MW are left "
            f"out. {by_status} To count them, take the # off each line of its block."
        )
        return replace(draft, question=question, is_read=False)
    if not (header and stopped):
        return draft
    question = (
        f"{table.source} lists plants that do not run. {by_status} The line `without` leaves "
        "those out. Take from it any status that should count, and add any other that should not."
    )
    return replace(draft, question=question, without={header: stopped} | draft.without)


def drafts_of(name: str, table: Table, file: str, sheet: str | None, why: str) -> Iterator[Draft]:
    """Yield the blocks for one table. A register of both generators and storage gets two."""
    draft = _draft_of(name, table, file, sheet, why)
    drafts = [draft]
    classes, is_storage = _classes_of_storage(table, draft.columns)
    if name == "units" and classes:
        of_storage = {draft.columns["class"]: classes}
        storage = _draft_of(
            "storage", table.taken(is_storage), file, sheet, "guess, from its class"
        )
        units = replace(draft, table=table.taken(~is_storage), without=of_storage)
        drafts = [units, replace(storage, where=of_storage)]
    for each in drafts:
        if len(each.table) or len(drafts) == 1:
            yield _with_status(each) if name in RESOURCES else each


def questions(draft: Draft, block: Block, doubts: Sequence[str]) -> list[Doubt]:
    """Return the doubts about a draft's columns that reading it did not raise.

    They are about rivals for one of our columns, and about unread ones in MW, MWh or hours.
    """
    name = draft.name
    if name not in COLUMNS:
        return []
    table = replace(draft.table, block=block)
    log = Log()
    log.attempt(words.headers_in, table, name, log, partial(advice.reads_as, table, name))
    found = [doubt for doubt in log.problems if isinstance(doubt, Doubt)]
    here = doubts_about(block, [*doubts, *found])
    asked = [h for d in here for choice in d.choices for h in choice.get("columns", {}).values()]
    for header in draft.unread:
        fits = [] if header in asked else advice.meanings(table, header, name, draft.columns)
        if fits:
            reason = f"{table.place(None, header)} is not read. If it matters, say what it is."
            found.append(block.doubt(reason, *({"columns": {c: header}} for c in fits[:3])))
    return found


def doubts_about(block: Block, problems: Sequence[str]) -> list[Doubt]:
    """Return those of the problems that a line in this block would settle."""
    doubts = [problem for problem in problems if isinstance(problem, Doubt)]
    return [d for d in doubts if (d.block.name, d.block.position) == (block.name, block.position)]
