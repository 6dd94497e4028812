"""What sets each variant apart from the first: the inputs that differ, and each figure's change."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.shortfalls import TALLIED
from capacc.errors import in_full
from capacc.samples.samples import Samples
from capacc.stats.metrics import ACCREDITED, METRICS
from capacc.study.records import Record, plain
from capacc.study.request import Case
from capacc.system import System, calendar, forecast, identity, service
from capacc.system.description import NAMED_SERIES, maintenance_of
from capacc.system.parts import SERVICE_DATES, to_row

BATCHES, FEWEST_BATCHES = 100, 15
_SETTINGS = ("step_h", "storage_policy", "reserve_by_season", *identity.MODEL_SETTINGS)
_RUN = ("method", "metric", "risk", "addition", "by", "joint", "reference", "solver", "difference")

Difference = tuple[str, str, str, Any, Any]  # The table, name and column, before and after.


def pairs(cases: Sequence[Case]) -> dict[int, int]:
    """For each case of a later variant, the first variant's at the same point of the sweep."""
    first: dict[str, int] = {}
    found = {}
    for index, case in enumerate(cases):
        point = repr({key: x for key, x in case.settings.items() if key != "variant"})
        if case.settings.get("variant") == cases[0].settings.get("variant"):
            first[point] = index
        elif point in first:
            found[index] = first[point]
    return found


def _dates(system: System) -> dict[str, Record]:
    """Of each part that has any, whether it is in service or not."""
    return {
        part.name: {c: str(date)[:10] for c in SERVICE_DATES if (date := getattr(part, c))}
        for part in (*system.plan.dated, *system.resources.values(), *system.lines)
        if service.is_dated(part)
    }


def _rows(system: System) -> dict[tuple[str, str], Record]:
    """Every row that has a name, by its table and that."""
    dates, found = _dates(system), dict[tuple[str, str], Record]()
    for part in (*system.resources.values(), *system.lines):
        found[part.table, part.name] = to_row(part) | dates.get(part.name, {})
    found |= {(x.table, f"{x.from_} - {x.to}"): to_row(x) for x in system.interfaces}
    found |= {(x.table, f"{x.scale:g}"): to_row(x) for x in system.load_levels}
    for point in system.temperature_outages:
        found[point.table, f"{point.class_} at {point.temperature:g}"] = to_row(point)
    for scenario in system.scenarios:
        found["scenarios", scenario.name] = {"steps": scenario.steps, "weight": scenario.weight}
        if scenario.weather_year is not None:
            found["scenarios", scenario.name]["weather_year"] = scenario.weather_year
    settings = {name: getattr(system, name) for name in _SETTINGS}
    return found | {("settings", ""): settings | {"months": calendar.season_name(system)}}


def _size(row: Record | None) -> str | None:
    mw = row and row.get("capacity_mw", row.get("power_mw"))
    return None if row is None else f"{mw:,.6g} MW" if isinstance(mw, float) else "there"


def _series(old: System, new: System) -> Iterator[Difference]:
    hashes = identity.hashes(old), identity.hashes(new)
    if hashes[0]["times"] != hashes[1]["times"]:
        spans = (f"{str(x.time.min())[:10]} to {str(x.time.max())[:10]}" for x in (old, new))
        yield "load", "", "times", *spans  # type: ignore[misc]
    if hashes[0]["load"] != hashes[1]["load"]:
        for column, of in (("peak_mw", forecast.peak_mw), ("energy_mwh", forecast.energy_mwh)):
            yield "load", "", column, of(old), of(new)
    loads = [dict(zip(x.regions, x.load_mw.T, strict=True)) for x in (old, new)]
    groups = {"load": loads} if len({*old.regions, *new.regions}) > 1 else {}
    groups |= {group: [getattr(old, group), getattr(new, group)] for group in NAMED_SERIES}
    for group, named in groups.items():
        for name in dict.fromkeys([*named[0], *named[1]]):
            a, b = (each.get(name) for each in named)
            is_rating = "rated " in name and (a is None or b is None)  # Its unit has a row.
            if not (is_rating or np.array_equal(a, b)):  # type: ignore[arg-type]
                yield group, name, "mean", *(x if x is None else x.mean() for x in (a, b))  # type: ignore[misc]


def inputs(old: System, new: System) -> list[Record]:
    before, after, found = _rows(old), _rows(new), list[Difference]()
    dates = _dates(old), _dates(new)
    for key in dict.fromkeys([*before, *after]):
        a, b = before.get(key), after.get(key)
        if a is None or b is None:
            found.append((*key, "", _size(a), _size(b)))
            a, b = (each.get(key[1], {}) for each in dates)  # These may say why.
        found += [(*key, c, a.get(c), b.get(c)) for c in a | b if a.get(c) != b.get(c)]
    found += _series(old, new)
    redated = {name for _, name, column, *_ in found if column in ("", *SERVICE_DATES)}
    windows, moved = (maintenance_of(old), maintenance_of(new)), []
    for name in sorted((windows[0].keys() | windows[1].keys()) - redated):
        sets = [set(each.get(name, ())) for each in windows]
        if sets[0] ^ sets[1] and sets[0] <= old.plan.made and sets[1] <= new.plan.made:
            moved.append(name)
        elif sets[0] ^ sets[1]:
            starts = (
                in_full(sorted({w.start[:10] + ".." + w.end[:10] for w in x})) or None
                for x in (sets[0] - sets[1], sets[1] - sets[0])
            )
            found.append(("maintenance", name, "windows", *starts))  # type: ignore[arg-type]
    if moved:
        found.append(("maintenance", in_full(moved), "windows", "as placed", "placed elsewhere"))
    keys = ("table", "name", "column", "before", "after")
    return plain([dict(zip(keys, row, strict=True)) for row in found])


def _batch_sums(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    short, values = find_shortfalls(model, episodes).tally(model.steps["day"], model.system.step_h)
    return np.array([np.bincount(short % BATCHES, row, BATCHES) for row in values])


def batches(baseline: Samples, _: object) -> Record:
    """Each batch's part of each metric. Two cases of one seed have the same samples in a batch."""
    sums = baseline.reduce("batches", _batch_sums) / baseline.count
    return plain(dict(zip(TALLIED, sums, strict=True)) | {"samples": baseline.count})


def _paired_stderr(old: Record, new: Record, metric: str) -> float | None:
    """None unless the cases share their samples, and enough of those differ to tell a spread."""
    a, b = old["batches"], new["batches"]
    if a["samples"] != b["samples"] or not a["samples"] == old["samples"] == new["samples"]:
        return None
    gaps = np.subtract(b[metric], a[metric])
    if np.count_nonzero(gaps) < FEWEST_BATCHES:
        return None
    return float(gaps.std(ddof=1) * math.sqrt(BATCHES))


def _figures(case: Record) -> dict[tuple, tuple[Any, Any]]:
    """Each one's value and error, by what it is, what it is of, and how it was found."""
    metrics = case.get("mean_metrics") or case["metrics"]
    found = {
        (m, "", METRICS[m][0]): (metrics[m]["value"], metrics[m]["stderr"]) for m in ACCREDITED
    }
    year, calibration = case.get("outlook", {}), case.get("calibration", {})
    adjusted = "load_scale" if calibration.get("adjust") == "load" else "firm_mw"
    sources: list[tuple[Mapping, str]] = [
        (calibration, adjusted),
        (case.get("totals", {}), "accredited_mw"),
    ]
    sources += [(year, key) for key in ("firm_mw", "accredited_mw", "accredited_requirement_mw")]
    for record, key in sources:
        if key in record:
            found[key, "", "MW" * key.endswith("mw")] = record[key], record[f"{key}_stderr"]
    figures: dict[tuple, tuple[Any, Any]] = {(*key, ""): x for key, x in found.items()}
    for row in (*year.get("classes", ()), *case.get("classes", ()), *case.get("resources", ())):
        how = tuple(row.get(key) for key in _RUN)
        step = None if row["method"].startswith("ipa") else row.get("step_mw")
        figures["factor", row["name"], "", row["method"], how, step] = row["factor"], row["stderr"]
    return figures


def figures(old: Record, new: Record, is_same: bool) -> list[Record]:
    """An error is `paired` if it comes from the differences of the same samples.

    Otherwise it is as if the two cases were sampled apart, which errs high where they share draws.
    """
    before, found = _figures(old), []
    for key, (value, stderr) in _figures(new).items():
        if key not in before or value is None or before[key][0] is None:
            continue
        (was, error), (figure, name, unit, method, *_) = before[key], key
        paired = _paired_stderr(old, new, figure) if figure in ACCREDITED else None
        paired = 0.0 if is_same and value == was else paired
        apart = None if stderr is None or error is None else math.hypot(stderr, error)
        row = {"figure": figure, "name": name, "method": method, "unit": unit}
        row |= {"before": was, "after": value, "change": value - was}
        found.append(
            row
            | {"change_stderr": apart if paired is None else paired, "paired": paired is not None}
        )
    return found
