"""What a study finds. `report/documents.py` turns it into the JSON that users see."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from capacc.messages import Message
from capacc.options import Options
from capacc.results.records import Record
from capacc.results.table import Table
from capacc.study.request import Case, Study

Tables = dict[str, Table]
"""The tables that answer one question, by their names. The first is the main one."""


class Answer(NamedTuple):
    """The answer to one question about one case."""

    options: Options
    tables: Tables
    seconds: float = 0.0

    @property
    def main(self) -> Table:
        return next(iter(self.tables.values()))


@dataclass
class Year:
    """One year of an outlook. It has as much as could be found of it."""

    figures: Table
    """Its attributes are the year's single figures, such as its peak and the MW that it needs."""

    assessment: Tables
    """The reliability of the year as it is."""

    fleet_changes: list[Record]
    need: Table | None = None  # The calibration that brings it to the target.
    classes: Table | None = None
    tranches: Table | None = None

    by_season: list[Table] = field(default_factory=list)
    """The classes in each season that was asked for, with its single figures as attributes."""

    part_year: dict[str, list[str]] = field(default_factory=dict)
    """The resources that are there for only part of the year, by their class."""


class Comparison(NamedTuple):
    """What sets a case apart from the same case of the first variant."""

    compared_with: str
    inputs: Table
    figures: Table


@dataclass
class CaseFindings:
    """All that was found about one case."""

    case: Case

    calibrated: Tables = field(default_factory=dict)
    """The calibration of its load, if it has one, and perhaps its reliability as given."""

    market: Table | None = None
    answers: list[Answer] = field(default_factory=list)

    detail: Record | None = None
    """What only the report shows."""

    risks: Table | None = None
    """The main metrics with the error of any calibration, if the case is to be compared."""

    year: Year | None = None
    comparison: Comparison | None = None
    messages: Sequence[Message] = ()

    def tables(self, name: str) -> list[Table]:
        """Return the table of this name from each answer that has one."""
        return [answer.tables[name] for answer in self.answers if name in answer.tables]


class OutlookFindings(NamedTuple):
    """The years of one variant, at one point of a sweep."""

    name: str
    target: str
    counting: str
    years: list[Year]

    first_short: dict[str, int | None]
    """The first year that is short, and the earliest and the latest that it could be, by key."""


@dataclass
class Findings:
    """All that a study found."""

    study: Study
    title: str
    target: str | None
    samples: int
    cases: list[CaseFindings]
    outlooks: list[OutlookFindings] = field(default_factory=list)

    audit: Record = field(default_factory=dict)
    """The `provenance` and the `inputs`, if the results are to be written to files."""
