"""What a table seems to be, and what its columns seem to mean: the guesses of `init`."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from capacc.errors import InputError
from capacc.io.formats.tables import advice, words
from capacc.io.formats.tables.words import COLUMNS, FORECAST, SERIES
from capacc.io.reading import time_columns
from capacc.io.reading.cells import key
from capacc.io.reading.log import Block, Doubt, Log
from capacc.io.reading.table import Table
from capacc.system.checks import HIGHEST_SHARE

# Words in the name of a file that hint at its table, and in a header of energy at its budget.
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
class Draft:
    """The guess at one block of system.toml, for the files or sheets with the same columns."""

    name: str
    table: Table
    files: list[str]
    sheet: str | None
    why: str  # The comment beside its heading, if the kind of table is a guess.
    columns: dict[str, str] = field(default_factory=dict)
    constant: dict[str, str] = field(default_factory=dict)

    @property
    def unread(self) -> list[str]:
        return [h for h in self.table.columns if h not in self.columns.values()]


def _headers(table: Table, name: str) -> dict[str, str]:
    """Return the header for each column that a table would have if it were of this kind."""
    try:
        return words.headers_in(table, name, Log(), partial(advice.reads_as, table, name))
    except InputError as error:  # It is left in doubt, but that is the kind of table.
        return dict(getattr(error.problems[0], "choices", [{}])[0].get("columns", {}))


def _kind_of_series(table: Table, label: str, time_headers: list[str]) -> str:
    """Tell a load from profiles, by its name, or else by its headers and the size of its values."""
    for name, hint in _NAME_HINTS.items():
        if re.search(hint, label, re.IGNORECASE):
            return name
    values = [h for h in table.columns if h not in time_headers and table.is_numeric(h)]
    if any(re.search("load|demand", key(header)) for header in values):
        return "load"
    for header in values:
        with contextlib.suppress(InputError):
            if table.numbers(header, blanks=True).max(initial=0) <= HIGHEST_SHARE:
                return "profiles"
    return "load"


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
    if "capacity_mw" in units and not re.search("outage|maint", label, re.IGNORECASE):
        found["maintenance"] = {}  # A contract has a start and an end too.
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


def draft_of(name: str, table: Table, file: str, sheet: str | None, why: str) -> Draft:
    """Guess a table's columns, and for storage, any budget that its header of energy implies."""
    draft = Draft(name, table, [file], sheet, why, _headers(table, name) if name in COLUMNS else {})
    if name == "storage" and "budget" not in draft.columns:
        energy = draft.columns.get("energy_mwh", "")
        for period, word in _BUDGETS.items():
            if re.search(word, energy, re.IGNORECASE):
                draft.constant["budget"] = period
    return draft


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
