"""The study file: what it may say, and the cases that follow from it. See docs/studies.md."""

import itertools
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from capacc.accreditation.directions import Portfolio, Subject
from capacc.accreditation.options import Options
from capacc.baseline.simulate import DEFAULT_SAMPLES
from capacc.errors import InputError, suggest
from capacc.system import DemandResponse, Resource, Storage, Unit
from capacc.system.parts import columns, from_row

T = TypeVar("T")
Several = Annotated[
    list[T], BeforeValidator(lambda x: x if isinstance(x, list) else [x]), Field(min_length=1)
]
Count = Annotated[
    int,
    BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x),
    Field(ge=1),
]
Seed = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Cells = dict[str, str | float]
MOST_CASES = 1000


def candidate(cells: Mapping[str, Any]) -> Resource:
    """A new resource from the columns of its table, which tell what kind it is."""
    kind: type = Unit
    if "window_h" in cells:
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


def subjects(
    names: list[str], candidates: list[Resource], portfolios: Mapping[str, Mapping[str, float]]
) -> list[Subject] | None:
    """Portfolios may name the candidates. With nothing chosen, None stands for every resource."""
    new = {part.name: part for part in candidates}
    mixes = [
        Portfolio(name, {new.get(member, member): mw for member, mw in members.items()})
        for name, members in portfolios.items()
    ]
    return [*names, *candidates, *mixes] or None


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Reading(Section):
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    stamps: str | None = None
    encoding: str | None = None


class Changes(Section):
    """In the order in which they are applied."""

    scenario: str | None = None
    retire: list[str] = []
    scale: dict[str, Positive] = {}
    add: list[Cells] = []
    copper_plate: bool = False
    storage_policy: str | None = None
    season: str | None = None
    calibrate: str | None = None
    load_scale: Positive | None = None


class Variant(Changes):
    name: str


class Sweep(Section):
    samples: Several[Count] | None = None
    seed: Several[Seed] | None = None
    load_scale: Several[Positive] | None = None
    storage_policy: Several[str] | None = None
    season: Several[str] | None = None
    scenario: Several[str] | None = None


class Accredit(Section):
    """Each combination of the values in the lists is run."""

    method: Several[str] | None = None
    solver: Several[str] = ["secant"]
    difference: Several[str] = ["forward"]
    step: Several[float | str] = [10.0]
    metric: Several[str] = ["eue"]
    risk: Several[str] = ["mean"]
    addition: Several[str] = ["marginal"]
    by: str = "unit"
    joint: bool = False
    reference: str | None = None
    tolerance: Positive | None = None
    resources: list[str] = []
    candidates: list[Cells] = []
    portfolios: dict[str, dict[str, Positive]] = {}

    def options(self) -> list[Options]:
        fixed = {name: getattr(self, name) for name in ("by", "joint", "reference", "tolerance")}
        swept = ("metric", "risk", "addition", "step", "method", "solver", "difference")
        lists = (getattr(self, name) or [None] for name in swept)
        found = (
            Options(**fixed, **dict(zip(swept, values, strict=True)))
            for values in itertools.product(*lists)
        )
        return list(dict.fromkeys(found))

    def subjects(self) -> list[Subject] | None:
        return subjects(self.resources, list(map(candidate, self.candidates)), self.portfolios)


class Curve(Section):
    target: str | None = None
    step: Positive = 10.0
    span: Positive = 100.0
    price: Positive | None = None
    reference: str | None = None


class Study(Section):
    format: Literal[1] = 1
    title: str | None = None
    system: str
    samples: Count = DEFAULT_SAMPLES
    seed: Seed = 1
    target_rse: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_samples: Count = 10_000_000
    every_step: bool = False
    target: str | None = None
    read: Reading = Reading()
    changes: Changes = Changes()
    variant: list[Variant] = []
    sweep: Sweep = Sweep()
    accredit: list[Accredit] = []
    curve: Curve | None = None

    def cases(self) -> Iterator["Case"]:
        """Each variant at each point of the sweep."""
        swept = self.sweep.model_dump(exclude_none=True)
        for variant in self.variant or [Variant(name="")]:
            for values in itertools.product(*swept.values()):
                point = dict(zip(swept, values, strict=True))
                name = ", ".join(
                    filter(None, [variant.name, *(f"{k}={v}" for k, v in point.items())])
                )
                changes = {
                    key: value for key, value in point.items() if key not in ("samples", "seed")
                }
                yield Case(
                    name=name or "base",
                    samples=point.get("samples", self.samples),
                    seed=point.get("seed", self.seed),
                    changes=[self.changes, variant, Changes(**changes)],
                    settings={"variant": variant.name} | point if variant.name else point,
                )


class Case(BaseModel):
    name: str
    samples: int
    seed: int
    changes: list[Changes]
    settings: dict[str, Any]


def _keys_at(location: tuple) -> list[str]:
    model: Any = Study
    for step in location:
        if isinstance(step, str):
            annotation = model.model_fields[step].annotation
            kinds = (annotation, *get_args(annotation))
            model = next(k for k in kinds if isinstance(k, type) and issubclass(k, Section))
    return list(model.model_fields)


def _explain(path: Path, error: Any) -> str:
    location = error["loc"]
    place = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in location)[
        1:
    ]
    if error["type"] == "extra_forbidden":
        return f"{path}: unknown key {place!r}. {suggest(location[-1], _keys_at(location[:-1]))}"
    if error["type"] == "missing":
        return f"{path}: the key {place!r} is missing. Add it."
    if location == ("format",):
        return f"{path}: this capacc reads study format 1, not {error['input']!r}. Upgrade capacc."
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"{path}: write [[{place}]], with two pairs of brackets."
    return f"{path}: {place} = {error['input']!r} will not do. {error['msg']}."


def read(path: Path) -> Study:
    try:
        data = path.read_bytes()
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        # Names must have the form that they take when tables are read.
        text = unicodedata.normalize("NFC", re.sub("\r\n?", "\n", data.decode(encoding)))
        study = Study.model_validate(tomllib.loads(text))
    except OSError as error:
        raise InputError(f"Cannot read the study {path}: {error.strerror}.") from None
    except ValidationError as error:
        raise InputError(*(_explain(path, each) for each in error.errors())) from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: it is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: it is not valid TOML: {error}.") from None
    names = [case.name for case in itertools.islice(study.cases(), MOST_CASES + 1)]
    if len(names) > MOST_CASES or len(set(names)) < len(names):
        raise InputError(
            f"{path}: give at most {MOST_CASES:,} cases, and no variant or value twice."
        )
    return study
