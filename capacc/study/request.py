"""What is asked: of which system, in which cases. A command is a study of one case."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from capacc.analyses.accreditation.directions import Portfolio, Subject
from capacc.io.formats.tables.candidates import new_resources
from capacc.options import Changes, Clearing, Options, Outlook, Reading, Subjects
from capacc.samples.samples import Samples
from capacc.system import System
from capacc.system.parts import Resource


class Edited(NamedTuple):
    """A system's files, with others in place of some of its tables."""

    source: str | Path
    tables: tuple[tuple[str, Path], ...]  # Each table's name and its new file.

    def __str__(self) -> str:
        return f"{self.source} with {', '.join(file.name for _, file in self.tables)}"


Source = str | Path | Edited | System | Samples
"""What a study starts from: a built-in name, a path, a system, or a user's own baseline."""


@dataclass(frozen=True)
class Case:
    """One system to ask about: the changes that lead to it, and how it is to be sampled."""

    changes: Sequence[Changes]
    sampling: Mapping[str, Any]  # Only what is given: a store, as the system, has its own defaults.
    name: str = "base"
    settings: Mapping[str, Any] = field(default_factory=dict)  # What sets it apart from the rest.
    source: str | Path | Edited | None = None  # If it is of another system than the study's.

    @property
    def year(self) -> int | None:
        """The last year that its changes give, which is taken before any other change."""
        years = [each.year for each in self.changes if each.year is not None]
        return years[-1] if years else None

    @property
    def ends_at_calibration(self) -> bool:
        """Whether its load is calibrated once, and nothing is changed after that."""
        made = [each for each in self.changes if replace(each, year=None) != Changes()]
        is_once = sum(bool(each.calibrate) for each in made) == 1
        return is_once and bool(made[-1].calibrate) and made[-1].load_scale is None


@dataclass(frozen=True)
class Study:
    """A request to ask each of some questions of each case. A question is a set of options."""

    source: Source
    reading: Reading
    cases: Sequence[Case]
    questions: Sequence[Options]
    target: str | None = None
    file: Path | None = None
    header: Mapping[str, Any] = field(default_factory=dict)  # What its results begin with.
    defaults: Mapping[str, Any] = field(default_factory=dict)  # Of sampling, for any question.
    stores: Path | None = None  # A folder with a store for each system and seed.
    carries_on: bool = False  # Past a case with no shortfall, and from where a run was stopped.
    market: Clearing | None = None  # If there is one, the questions are of the fleet that clears.
    outlook: Outlook | None = None  # If there is one, each case is run for each of its years.
    side_tables: bool = True  # Whether answers come with the tables that commands show beside them.

    def source_of(self, case: Case) -> Source:
        return case.source or self.source

    @property
    def precision(self) -> float | None:
        """The finest precision that any question asks for."""
        asked = [getattr(options, "precision", None) for options in self.questions]
        return min(filter(None, asked), default=None)

    @property
    def is_only_an_outlook(self) -> bool:
        return bool(self.outlook) and len(self.questions) == 1 and not self.market

    @property
    def is_only_a_market(self) -> bool:
        has_one_question = len(self.questions) == 1 and not self.outlook
        return bool(self.market) and has_one_question and len(self.cases) == 1

    @property
    def market_files(self) -> list[Path]:
        """The tables of the market that were given as files, and not as data frames."""
        market = self.market
        tables = (market.offers, market.demand, market.zones) if market else ()
        paths = [table for table in tables if isinstance(table, str | os.PathLike)]
        return [Path(path).expanduser() for path in paths if path]

    def new_resources(self) -> list[Resource]:
        """Return all the resources that are added or are candidates."""
        all_changes = [changes for case in self.cases for changes in case.changes]
        new: list[Any] = [cells for changes in all_changes for cells in changes.add]
        for options in (*self.questions, self.market, self.outlook):
            new += getattr(options, "candidates", ())
            asked_about = getattr(options, "resources", None) or ()
            new += [subject for subject in asked_about if isinstance(subject, Resource)]
        return new_resources(new)


def subjects(given: Subjects) -> list[Subject] | None:
    """Return what to accredit, or None for every resource. Portfolios may name candidates."""
    candidates = new_resources(given.candidates)
    new = {part.name: part for part in candidates}
    mixes = [
        Portfolio(name, {new.get(member, member): mw for member, mw in members.items()})
        for name, members in given.portfolios.items()
    ]
    return [*given.resources, *candidates, *mixes] or None
