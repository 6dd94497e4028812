"""Tables of the system as it was read, and of where each part of it came from."""

from collections.abc import Sequence

from capacc.report.display import Layout, digits, number, tabulate
from capacc.results.records import Record
from capacc.results.table import Table

MOST_SHOWN = 400
"""The page shows so many rows, to stay light. The CSV files have them all."""


def _place(row: Record) -> str:
    return row["file"] if row["line"] is None else f"{row['file']}, row {row['line']}"


def _system(rows: Sequence[Record]) -> Layout:
    """Return a column for the system, if the study has several."""
    return {"System": "system"} if any("system" in row for row in rows) else {}


def fleet(rows: Sequence[Record]) -> Table:
    """Tabulate the resources and lines. A star marks those that are not in service."""
    labels: Layout = {
        **_system(rows),
        "Name": lambda row: row["name"] if row["is_in_fleet"] else f"{row['name']} *",
        "Class": lambda row: row["class"] or "Line",
        "Read from": _place,
        "MW from": "mw_from",
        "Outages from": "outages_from",
    }
    figures = {"MW": number("nameplate_mw"), "Outage rate": number("outage_rate", ".2%")}
    return tabulate(rows[:MOST_SHOWN], labels, figures)


def series(rows: Sequence[Record]) -> Table:
    """Tabulate the length and the range of each series."""
    labels: Layout = {
        **_system(rows),
        "Series": lambda row: ", ".join(filter(None, (row["table"], row["name"], row["scenario"]))),
        "Read from": lambda row: ", column ".join(filter(None, (row["file"], row["column"]))),
    }
    figures = {
        "Steps": number("steps", ","),
        "Lowest": digits("lowest"),
        "Mean": digits("mean"),
        "Highest": digits("highest"),
    }
    return tabulate(rows[:MOST_SHOWN], labels, figures)
