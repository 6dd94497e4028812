"""How each figure changes from the first variant of a study to each of the others.

A change is one estimate less another. Cases of one seed have the same samples in each batch, so the
noise that they share cancels, and that of their calibrations is in the result.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from capacc.engine.perturbation import NOTHING
from capacc.results.records import Record, plain
from capacc.results.table import Table, with_errors
from capacc.risk.risk import Risk
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.stats.metrics import ACCREDITED, METRICS
from capacc.study.findings import CaseFindings
from capacc.study.request import Case

FEWEST_EFFECTIVE = 5
"""A change that rests on fewer samples may miss those that differ most, and look too sure."""

ROUNDING = 1e-9
"""A spread of a change below this share of its figure is rounding, so no sample shows it."""

_RUN = ("metric", "risk", "addition", "by", "joint", "reference", "solver", "difference")
"""Two factors are compared only if they were found with the same method and these settings."""


class _Key(NamedTuple):
    """What makes a figure of one case the same figure as one of another."""

    figure: str
    name: str = ""
    method: str = ""
    unit: str = ""
    settings: tuple = ()


class _Figure(NamedTuple):
    estimate: Estimate
    has_error: bool = True  # A metric has none that is known, if no sample was short.


def pairs(cases: Sequence[Case]) -> dict[int, int]:
    """Map each case of a later variant to the first variant's case at that point of the sweep."""
    first_variant = cases[0].settings.get("variant")
    first_at: dict[str, int] = {}
    found = {}
    for index, case in enumerate(cases):
        point = repr({key: value for key, value in case.settings.items() if key != "variant"})
        if case.settings.get("variant") == first_variant:
            first_at[point] = index
        elif point in first_at:
            found[index] = first_at[point]
    return found


def risks(samples: Samples) -> Table:
    """Return the main metrics as estimates, which carry the error of any calibration."""
    found = {metric: Risk(samples, metric).value([NOTHING], metric)[0] for metric in ACCREDITED}
    return Table("risks").with_attributes(found)


def _metrics(found: CaseFindings) -> Iterator[tuple[_Key, _Figure]]:
    assert found.risks
    (means,) = found.tables("means")
    stated = {row["metric"]: row["stderr"] for row in means.records}
    for metric, estimate in found.risks.estimates.items():
        yield _Key(metric, unit=METRICS[metric][0]), _Figure(estimate, stated[metric] is not None)


def _single_figures(found: CaseFindings) -> dict[str, Estimate]:
    """Return what the last calibration adjusted, the first totals, and the MW of any year."""
    estimates = {}
    calibrations = [found.calibrated.get("calibration"), *found.tables("calibration")]
    if calibrations[-1]:
        calibration = calibrations[-1]
        adjusted = "load_scale" if calibration.dataset.attrs["adjust"] == "load" else "firm_mw"
        estimates[adjusted] = calibration.estimates[adjusted]
    for table in found.tables("resources"):
        if "total_accredited_mw" in table.estimates:
            estimates.setdefault("accredited_mw", table.estimates["total_accredited_mw"])
    of_year = found.year.figures.estimates if found.year else {}
    for key in ("firm_mw", "accredited_mw", "accredited_requirement_mw"):
        if key in of_year:
            estimates[key] = of_year[key]
    return estimates


def _factors(found: CaseFindings) -> Iterator[tuple[_Key, _Figure]]:
    if found.year and found.year.classes:
        classes = found.year.classes
        for row, factor in zip(classes.records, classes.estimates["factor"], strict=True):
            yield _Key("factor", row["name"], row["method"]), _Figure(factor)
    for table in (*found.tables("classes"), *found.tables("resources")):
        run = table.dataset.attrs
        # A derivative's `step_mw` is a width of smoothing, which each system chooses for itself.
        increment_mw = None if run["method"].startswith("ipa") else run.get("step_mw")
        settings = (increment_mw, *(run.get(key) for key in _RUN))
        names = table.dataset.resource.values
        for name, factor in zip(names, table.estimates["factor"], strict=True):
            yield _Key("factor", name, run["method"], settings=settings), _Figure(factor)


def _compared(found: CaseFindings) -> dict[_Key, _Figure]:
    """Return every figure of a case that is compared, and whose value is known."""
    compared = dict(_metrics(found))
    for key, estimate in _single_figures(found).items():
        compared[_Key(key, unit="MW" if key.endswith("_mw") else "")] = _Figure(estimate)
    compared |= _factors(found)
    return {key: each for key, each in compared.items() if math.isfinite(each.estimate.value)}


def _change(before: _Figure, after: _Figure, has_same_inputs: bool) -> tuple[Estimate, bool]:
    """Return the change in a figure, and whether its error is that of the paired samples."""
    change = (after.estimate - before.estimate).without_weather()
    if has_same_inputs and change.value == 0:
        return Estimate.exact(0.0), True
    is_rounding = change.plain_stderr <= ROUNDING * abs(before.estimate.value)
    if change.effective_size >= FEWEST_EFFECTIVE and not is_rounding:
        return change, True
    apart = Estimate.exact(change.value)
    for side in (before, after):
        apart = apart.with_error(side.estimate.stderr if side.has_error else math.nan)
    return apart, False


def figures(old: CaseFindings, new: CaseFindings, has_same_inputs: bool) -> Table:
    """Return the change in each figure that both cases have."""
    before = _compared(old)
    rows: list[Record] = []
    for key, after in _compared(new).items():
        if key not in before:
            continue
        change, is_paired = _change(before[key], after, has_same_inputs)
        row = {
            "figure": key.figure,
            "name": key.name,
            "method": key.method,
            "unit": key.unit,
            "before": float(before[key].estimate) + 0.0,  # Adding 0 turns -0.0 into 0.0.
            "after": float(after.estimate) + 0.0,
            **with_errors("change", change),
            "paired": is_paired,
        }
        rows.append(plain(row))
    return Table.of_records("changed_figures", rows)
