"""The study file: what it may say, and the cases that follow from it. See docs/studies.md."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from capacc.analyses.accreditation.settling import settled
from capacc.errors import InputError, placed
from capacc.io import cases as built_in
from capacc.io.reading import toml
from capacc.io.reading.toml import Several, keys_of, section
from capacc.options import (
    Accreditation,
    Assessment,
    Calibration,
    Changes,
    Clearing,
    Curve,
    Options,
    Outlook,
    Reading,
    Sampling,
    Standard,
    Subjects,
    Surface,
)
from capacc.study.request import Case, Edited, Study, subjects
from capacc.system.identity import MODEL_SETTINGS

MOST_CASES = 1000
"""Lists multiply, so a slip could ask for millions of cases. More than this many are refused."""

MOST_RUNS = 1000
"""The same limit holds for the combinations in one [[accredit]] block."""

SWEPT = (
    "samples",
    "seed",
    "load_scale",
    "storage_policy",
    "season",
    "scenario",
    "year",
    "external_target",
    *MODEL_SETTINGS,
)
"""The keys that [sweep] can give several values."""

_SAMPLING = keys_of(Sampling)
_CHANGES = keys_of(Changes)


def _table(*kinds: type, optional: bool = False) -> tuple[Any, Any]:
    """Return the type and the default of a table like [curve], with the keys of these options."""
    model = section(**keys_of(*kinds))
    return (model | None, None) if optional else (model, model())


def _tables(**keys: Any) -> tuple[Any, Any]:
    """Return the type and the default of a repeatable table like [[variant]]."""
    return list[section(**keys)], []  # type: ignore[misc, valid-type]


def _swept(key: str) -> tuple[Any, Any]:
    """Return the type and the default of a key of [sweep]."""
    several: Any = Several
    of_one_value = (_SAMPLING | _CHANGES)[key][0]
    return several[of_one_value] | None, None


_Sweep = section(**{key: _swept(key) for key in SWEPT})
_File = section(
    format=(Literal[1], 1),
    title=(str | None, None),
    system=(str, ...),
    **keys_of(Sampling, Standard),
    read=_table(Reading),
    changes=_table(Changes),
    variant=_tables(name=(str, ...), system=(str | None, None), **_CHANGES),
    sweep=(_Sweep, _Sweep()),
    assess=_table(Assessment),
    accredit=_tables(**keys_of(Accreditation, Subjects)),
    calibrate=_table(Calibration, optional=True),
    curve=_table(Curve, optional=True),
    surface=_table(Surface, optional=True),
    clear=_table(Clearing, optional=True),
    outlook=_table(Outlook, optional=True),
)


def _combinations(lists: Mapping[str, list]) -> Iterator[dict[str, Any]]:
    """Yield every way to take one value from each list."""
    for values in itertools.product(*lists.values()):
        yield dict(zip(lists, values, strict=True))


def _accreditations(block: Any) -> list[Accreditation]:
    """Return the options for each combination in a block, without those that come to the same."""
    given: dict[str, Any] = dict(block) | {"calibrate": None}  # That is done to the whole case.
    resources = subjects(Subjects(**{key: given.pop(key) for key in keys_of(Subjects)}))
    lists = {}
    for key, value in given.items():
        has_several = isinstance(value, list) and key != "seasons"  # Seasons go together.
        lists[key] = value if has_several else [value]
    count = math.prod(map(len, lists.values()))
    if count > MOST_RUNS:
        raise InputError(
            f"one [[accredit]] has {count:,} combinations. Give at most {MOST_RUNS:,}."
        )
    distinct = {}
    for combination in _combinations(lists):
        options = settled(Accreditation(resources=resources, **combination))
        distinct[repr(options)] = options
    return list(distinct.values())


def _source(name: str, folder: Path) -> str | Path:
    return name if name in built_in.NAMES else folder / name


def _only(values: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in keys}


def _each_case(file: Any, sampling: Mapping[str, Any], folder: Path) -> Iterator[Case]:
    """Yield each variant at each point of the sweep."""
    swept = {key: values for key, values in file.sweep if values and key not in sampling}
    shared = file.model_dump(include=set(_SAMPLING), exclude_unset=True) | dict(sampling)
    targets = {block.calibrate for block in file.accredit} or {None}
    if len(targets) > 1:
        raise InputError("calibrate is for a whole case. Give it in [changes] or a [[variant]].")
    last_change = {"calibrate": targets.pop()}
    variants = [dict(variant) for variant in file.variant] or [{"name": ""}]
    for variant in variants:
        label = variant.pop("name")
        system = variant.pop("system", None)
        for point in _combinations(swept):
            words = [label, *(f"{key}={value}" for key, value in point.items())]
            in_order = (dict(file.changes), variant, _only(point, _CHANGES), last_change)
            tables = file.changes.tables | variant.get("tables", {})
            source = _source(system or file.system, folder)
            edits = tuple((name, folder / path) for name, path in sorted(tables.items()))
            yield Case(
                changes=[Changes(**changes) for changes in in_order],
                sampling=shared | _only(point, _SAMPLING),
                name=", ".join(filter(None, words)) or "base",
                settings={"variant": label} | point if label else point,
                source=Edited(source, edits) if edits else (source if system else None),
            )


def _cases(file: Any, sampling: Mapping[str, Any], folder: Path) -> list[Case]:
    cases = list(itertools.islice(_each_case(file, sampling, folder), MOST_CASES + 1))
    if len(cases) > MOST_CASES or len({case.name for case in cases}) < len(cases):
        raise InputError(f"give at most {MOST_CASES:,} cases, and no variant or value twice.")
    return cases


def _questions(file: Any) -> list[Options]:
    questions: list[Options] = [Assessment(**dict(file.assess))]
    for block in file.accredit:
        questions += _accreditations(block)
    if file.calibrate:
        questions.append(Calibration(**dict(file.calibrate)))
    if file.curve:
        questions.append(Curve(**dict(file.curve)))
    if file.surface:
        questions.append(Surface(**dict(file.surface)))
    return questions


def _with_paths(table: Any, folder: Path, *keys: str) -> dict[str, Any]:
    """Return a table's values, with the files under these keys taken from the study's folder."""
    values = dict(table)
    return values | {key: folder / values[key] for key in keys if values[key]}


def _outlook(file: Any) -> Outlook | None:
    if not file.outlook:
        return None
    return Outlook(**dict(file.outlook) | {"target": file.outlook.target or file.target})


def _override(file: Any, changes: Changes) -> None:
    """Put the changes that the command was given into the file's contents."""
    file.changes.copper_plate |= changes.copper_plate
    if changes.load_scale is not None:
        file.changes.load_scale = changes.load_scale * (file.changes.load_scale or 1)
    if changes.year is not None and file.outlook:
        file.outlook.years = changes.year
    elif changes.year is not None:
        file.sweep.year = None
        for table in (file.changes, *file.variant):
            table.year = changes.year


def _header(file: Any, path: Path, sampling: Mapping[str, Any], first: Case) -> dict[str, Any]:
    """Return what the results say of the study itself, with every default filled in."""
    contents = file.model_dump(exclude_none=True) | _only(sampling, _SAMPLING)
    swept = contents["sweep"]
    contents["sweep"] = {key: swept[key] for key in swept if key not in sampling}
    header = {"title": file.title or path.stem, "seed": contents["seed"], "study": contents}
    if "samples" in first.sampling:
        header["samples"] = contents["samples"]
    return header


def read(path: Path, sampling: Mapping[str, Any], changes: Changes) -> Study:
    """Read a study file, together with what the command or the library call was given.

    `sampling` overrides the file. The load scale and copper plate of `changes` join the file's own,
    and a year in `changes` takes the place of any that the file gives.
    """
    file = toml.read(path, _File)
    folder = path.parent
    sampling = dict(sampling)
    stores = sampling.pop("store", None)
    _override(file, changes)
    with placed(path):
        cases = _cases(file, sampling, folder)
        questions = _questions(file)
        market = None
        if file.clear:
            market = Clearing(**_with_paths(file.clear, folder, "offers", "demand", "zones"))
        outlook = _outlook(file)
        reading = Reading(**_with_paths(file.read, folder, "classes"))
    return Study(
        source=_source(file.system, folder),
        reading=reading,
        cases=cases,
        questions=questions,
        target=file.target,
        file=path,
        header=_header(file, path, sampling, cases[0]),
        stores=Path(stores) if stores else None,
        carries_on=True,
        market=market,
        outlook=outlook,
    )
