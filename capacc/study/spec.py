"""The study file: what it may say, and the cases that follow from it. See docs/studies.md."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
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
from capacc.study.request import Case, Study, subjects
from capacc.system.identity import MODEL_SETTINGS

MOST_CASES, MOST_RUNS = 1000, 1000
SWEPT = (
    "samples",
    "seed",
    "load_scale",
    "storage_policy",
    "season",
    "scenario",
    "year",
    *MODEL_SETTINGS,
)
_SAMPLING, _CHANGES = keys_of(Sampling), keys_of(Changes)
_sweep: Any = Several


def _table(*kinds: type, optional: bool = False) -> tuple[Any, Any]:
    model = section(**keys_of(*kinds))
    return (model | None, None) if optional else (model, model())


def _tables(**keys: Any) -> tuple[Any, Any]:
    return list[section(**keys)], []  # type: ignore[misc, valid-type]


_Sweep = section(**{key: (_sweep[(_SAMPLING | _CHANGES)[key][0]] | None, None) for key in SWEPT})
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
    return (dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values()))


def _accreditations(block: Any) -> list[Accreditation]:
    """Each combination of the values in the lists, less those that come to the same."""
    given: dict[str, Any] = dict(block) | {"calibrate": None}  # That is done to the whole case.
    resources = subjects(Subjects(**{key: given.pop(key) for key in keys_of(Subjects)}))
    lists = {
        key: x if isinstance(x, list) and key != "seasons" else [x] for key, x in given.items()
    }
    if (count := math.prod(map(len, lists.values()))) > MOST_RUNS:
        raise InputError(
            f"one [[accredit]] has {count:,} combinations. Give at most {MOST_RUNS:,}."
        )
    found = (settled(Accreditation(resources=resources, **each)) for each in _combinations(lists))
    return list({repr(options): options for options in found}.values())


def _source(name: str, folder: Path) -> str | Path:
    return name if name in built_in.NAMES else folder / name


def _cases(file: Any, sampling: Mapping[str, Any], folder: Path) -> Iterator[Case]:
    """Each variant at each point of the sweep."""
    swept = {key: values for key, values in file.sweep if values and key not in sampling}
    shared = file.model_dump(include=set(_SAMPLING), exclude_unset=True) | dict(sampling)
    targets = {block.calibrate for block in file.accredit} or {None}
    if len(targets) > 1:
        raise InputError("calibrate is for a whole case. Give it in [changes] or a [[variant]].")
    last = {"calibrate": targets.pop()}
    for variant in [dict(variant) for variant in file.variant] or [{"name": ""}]:
        label, system = variant.pop("name"), variant.pop("system", None)
        for point in _combinations(swept):
            name = ", ".join(filter(None, [label, *(f"{k}={v}" for k, v in point.items())]))
            here = {key: value for key, value in point.items() if key in _CHANGES}
            yield Case(
                [Changes(**changes) for changes in (dict(file.changes), variant, here, last)],
                shared | {key: value for key, value in point.items() if key in _SAMPLING},
                name or "base",
                {"variant": label} | point if label else point,
                _source(system, folder) if system else None,
            )


def read(path: Path, sampling: Mapping[str, Any], changes: Changes) -> Study:
    """`sampling` overrides the file. The load scale and copper plate of `changes` join its own.

    A year in `changes` takes the place of any that the file gives.
    """
    file, sampling = toml.read(path, _File), dict(sampling)
    stores = sampling.pop("store", None)
    file.changes.copper_plate |= changes.copper_plate
    if changes.load_scale is not None:
        file.changes.load_scale = changes.load_scale * (file.changes.load_scale or 1)
    if changes.year is not None and file.outlook:
        file.outlook.years = changes.year
    elif changes.year is not None:
        file.sweep.year = None
        for each in (file.changes, *file.variant):
            each.year = changes.year
    with placed(path):
        cases = list(itertools.islice(_cases(file, sampling, path.parent), MOST_CASES + 1))
        if len(cases) > MOST_CASES or len({case.name for case in cases}) < len(cases):
            raise InputError(f"give at most {MOST_CASES:,} cases, and no variant or value twice.")
        questions: list[Options] = [Assessment(**dict(file.assess))]
        questions += [options for block in file.accredit for options in _accreditations(block)]
        for kind, given in (
            (Calibration, file.calibrate),
            (Curve, file.curve),
            (Surface, file.surface),
        ):
            questions += [kind(**dict(given))] if given else []
        market = None
        if file.clear:
            tables = {
                k: path.parent / x
                for k in ("offers", "demand", "zones")
                if (x := getattr(file.clear, k))
            }
            market = Clearing(**dict(file.clear) | tables)
        outlook = None
        if file.outlook:
            outlook = Outlook(**dict(file.outlook) | {"target": file.outlook.target or file.target})
        classes = file.read.classes and path.parent / file.read.classes
        reading = Reading(**dict(file.read) | {"classes": classes})
    contents = file.model_dump(exclude_none=True)
    contents |= {key: value for key, value in sampling.items() if key in _SAMPLING}
    contents["sweep"] = {k: v for k, v in contents["sweep"].items() if k not in sampling}
    source = _source(file.system, path.parent)
    header = {"title": file.title or path.stem, "seed": contents["seed"], "study": contents}
    header |= {"samples": contents["samples"]} if "samples" in cases[0].sampling else {}
    study = Study(source, reading, cases, questions, file.target, path, header, market=market)
    return replace(study, stores=stores and Path(stores), carries_on=True, outlook=outlook)
