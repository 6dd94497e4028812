"""What a table seems to be, and what its columns seem to mean: the guesses of `init`."""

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


def _headers(table: Table, name: str) -> dict[str, str]:
    try:
        return words.headers_in(table, name, Log(), partial(advice.reads_as, table, name))
    except InputError as error:  # It is left in doubt, but that is the kind of table.
        return dict(getattr(error.problems[0], "choices", [{}])[0].get("columns", {}))


def kind_of(table: Table, label: str) -> tuple[str | None, str]:
    """Which table this is, and the reason if that is a guess."""
    times = time_columns.find(table)
    usual, found = (
        words.tables_named([label], not times)[label],
        {name: _headers(table, name) for name in COLUMNS},
    )
    peaks = {"peak_mw", "summer_peak_mw", "winter_peak_mw"} & found[FORECAST].keys()
    is_forecast = bool(peaks and "year" in found[FORECAST] and not times)
    usual = None if usual == FORECAST and not is_forecast else usual
    if usual and (times or usual not in SERIES or key(label) == key(usual)):
        return usual, "" if key(label) == key(usual) else "guess, from its name"
    hinted = next(
        (name for name, hint in _NAME_HINTS.items() if re.search(hint, label, re.IGNORECASE)), None
    )
    units = found["units"]
    if "capacity_mw" in units and not re.search("outage|maint", label, re.IGNORECASE):
        found["maintenance"] = {}  # A contract has a start and an end too.
    if len(set(table.texts(units.get("name", next(iter(table.columns)))))) < len(table) / 20:
        found["units"] = {}  # It is a long table of series.
    for name, marks in _MARKS:
        if marks <= found[name].keys():
            return name, "guess, from its columns"
    if is_forecast:
        return FORECAST, "guess, from its columns"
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


def draft_of(name: str, table: Table, file: str, sheet: str | None, why: str) -> Draft:
    draft = Draft(name, table, [file], sheet, why, _headers(table, name) if name in COLUMNS else {})
    if name == "storage" and "budget" not in draft.columns:
        energy = draft.columns.get("energy_mwh", "")
        for period in (p for p, word in _BUDGETS.items() if re.search(word, energy, re.IGNORECASE)):
            draft.constant["budget"] = period
    return draft


def questions(draft: Draft, block: Block, doubts: Sequence[str]) -> list[Doubt]:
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
