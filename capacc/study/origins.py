"""Read the systems that a study starts from, and say for an auditor where they came from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from capacc.errors import InputError, placed
from capacc.io import sources
from capacc.io.cases import NAMES as BUILT_IN
from capacc.io.formats.tables.candidates import with_ratings
from capacc.messages import INPUT, collected, send
from capacc.results.records import Record
from capacc.samples.baselines import reopen
from capacc.samples.samples import Samples
from capacc.samples.store.store import read_root
from capacc.study import inputs, provenance
from capacc.study.request import Edited, Source, Study
from capacc.system import System


class Start(NamedTuple):
    """A system before any case changes it, and its samples if it came with some."""

    system: System
    samples: Samples | None = None


def _from_files(source: str | Path | Edited, study: Study, by_year: bool) -> System:
    """Read a system. If it is only used `by_year`, nothing is said of the parts left out of it."""
    unsaid: Sequence[str] = ()
    try:
        with collected() as messages:
            if isinstance(source, Edited):
                system = sources.load_with(source.source, study.reading, dict(source.tables))
            else:
                system = sources.load(source, study.reading)
        if by_year:
            unsaid = system.plan.remarks
    finally:
        for message in messages:
            if message not in unsaid:
                send(message)
    if by_year and study.reading.study_date is not None and system.plan.is_settled:
        INPUT.warn("The study date is not used, as each year has its own fleet.")
    return system


def _start(source: Source, study: Study) -> Start:
    if isinstance(source, Samples):
        return Start(source.system, source)
    years = [case.year for case in study.cases if study.source_of(case) == source]
    by_year = bool(study.outlook) or all(years)
    stored = None
    if isinstance(source, System):
        system = source
    elif not isinstance(source, Edited) and read_root(Path(source).expanduser()):
        sources.refuse_options(source, study.reading)
        if by_year or any(years):
            raise InputError(f"The store {source} has no other years. Give the system's own files.")
        stored = reopen(source)
        system = stored.system
    else:
        system = _from_files(source, study, by_year)
    with placed(study.file):
        return Start(with_ratings(system, study.new_resources()), stored)


def _unedited(source: Source) -> Source:
    return source.source if isinstance(source, Edited) else source


def read(study: Study) -> dict[Source, Start]:
    """Read each system that any case starts from, once."""
    used = dict.fromkeys(map(study.source_of, study.cases))
    starts = {source: _start(source, study) for source in used}
    if study.source not in map(_unedited, starts):
        INPUT.warn(f"Every variant names a system, so {study.source} is not used.")
    return starts


def _provenance(study: Study, starts: Mapping[Source, Start]) -> Record:
    """Return the provenance of the first system, with the hashes of all the study's files."""
    records = {
        source: provenance.record(str(_unedited(source)), study.reading, start.system)
        for source, start in starts.items()
    }
    files: dict[str, str] = {}
    for source, record in records.items():
        for name, digest in record["files"].items():
            is_taken = files.get(name, digest) != digest  # By a file of another system.
            files[f"{source}: {name}" if is_taken else name] = digest
    edits = [file for each in starts if isinstance(each, Edited) for _, file in each.tables]
    for file in filter(None, (*edits, *study.market_files, study.file)):
        files[file.name] = provenance.sha256(file)
    return next(iter(records.values())) | {"files": files}


def _inputs(study: Study, starts: Mapping[Source, Start]) -> Record:
    """Return the rows of the input tables. With several systems, each row names its own."""
    new_from = study.file.name if study.file else "the command's arguments"
    tables: Record = {}
    for source, (system, _) in starts.items():
        name = system.name if isinstance(source, System) else str(source)
        label = f"the built-in system {name}" if name in BUILT_IN else name
        lead = {"system": name} if len(starts) > 1 else {}
        for table, rows in inputs.as_read(system, label, study.new_resources(), new_from).items():
            tables.setdefault(table, []).extend(lead | row for row in rows)
    return tables


def audit(study: Study, starts: Mapping[Source, Start]) -> Record:
    """Return the hashes of what a study was made from, and its systems as they were read."""
    return {"provenance": _provenance(study, starts), "inputs": _inputs(study, starts)}
