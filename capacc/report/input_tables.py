"""Tables of the system as it was read, and of where each part of it came from."""

from collections.abc import Sequence

from capacc.report.listing import Columns, Listing, digits, listing, number
from capacc.study.records import Record

MOST_SHOWN = 400
"""Rows on the page. The CSV files have them all."""


def place(row: Record) -> str:
    return row["file"] if row["line"] is None else f"{row['file']}, row {row['line']}"


def _system(rows: Sequence[Record]) -> Columns:
    return {"System": "system"} if any("system" in row for row in rows) else {}


def fleet(rows: Sequence[Record]) -> Listing:
    texts: Columns = {
        **_system(rows),
        "Name": lambda row: row["name"] + " *" * (not row["is_in_fleet"]),
        "Class": lambda row: row["class"] or "Line",
        "Read from": place,
        "MW from": "mw_from",
        "Outages from": "outages_from",
    }
    numbers = {"MW": number("nameplate_mw"), "Outage rate": number("outage_rate", ".2%")}
    return listing(rows[:MOST_SHOWN], texts, numbers)


def series(rows: Sequence[Record]) -> Listing:
    texts: Columns = {
        **_system(rows),
        "Series": lambda row: ", ".join(filter(None, (row["table"], row["name"], row["scenario"]))),
        "Read from": lambda row: ", column ".join(filter(None, (row["file"], row["column"]))),
    }
    numbers = {key.title(): digits(key) for key in ("lowest", "mean", "highest")}
    return listing(rows[:MOST_SHOWN], texts, {"Steps": number("steps", ","), **numbers})
