"""What is asked: of which system, in which cases. A command is a study of one case."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field
from pathlib import Path
from typing import Any

from capacc.accreditation.directions import Portfolio, Subject
from capacc.errors import InputError, suggest
from capacc.options import Changes, Options, Reading, Subjects
from capacc.system import DemandResponse, Resource, Storage, Unit
from capacc.system.parts import columns, from_row


@dataclass(frozen=True)
class Case:
    changes: Sequence[Changes]
    sampling: Mapping[str, Any]  # Only what is given: a store, as the system, has its own defaults.
    name: str = "base"
    settings: Mapping[str, Any] = field(default_factory=dict)  # What sets it apart from the rest.


@dataclass(frozen=True)
class Study:
    """Each of the `questions`, which are the options of one, is asked of each case."""

    source: str | Path
    reading: Reading
    cases: Sequence[Case]
    questions: Sequence[Options]
    target: str | None = None
    file: Path | None = None
    contents: Mapping[str, Any] = field(default_factory=dict)  # The file's, with its defaults.


def candidate(cells: Mapping[str, Any]) -> Resource:
    """A new resource from the columns of its table, which tell what kind it is."""
    kind: type = Unit
    if cells.keys() & columns(DemandResponse).keys() - columns(Storage).keys():
        kind = DemandResponse
    elif "power_mw" in cells or "energy_mwh" in cells:
        kind = Storage
    known, cells = columns(kind), {"class": "Candidate", **cells}
    label = f"Candidate {cells.get('name', '')!r}"
    problems = [
        f"{label}: unknown key {key!r}. {suggest(key, known)}" for key in cells if key not in known
    ]
    problems += [
        f"{label}: it needs {key}."
        for key in known
        if known[key].default is MISSING and key not in cells
    ]
    if problems:
        raise InputError(*problems)
    return from_row(kind, cells)


def subjects(given: Subjects) -> list[Subject] | None:
    """Portfolios may name the candidates. With nothing chosen, None stands for every resource."""
    candidates = list(map(candidate, given.candidates))
    new = {part.name: part for part in candidates}
    mixes = [
        Portfolio(name, {new.get(member, member): mw for member, mw in members.items()})
        for name, members in given.portfolios.items()
    ]
    return [*given.resources, *candidates, *mixes] or None
