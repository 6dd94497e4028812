"""Credits as a table, with their settings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.increments import parse_increment
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.accreditation.settling import SHARED
from capacc.options import Accreditation
from capacc.results.table import Table
from capacc.stats import metrics
from capacc.stats.estimate import Estimate, least_stderr, where

Credits = dict[tuple[str, str], Credit]
"""Credits by the column that each goes to, and the name of its row."""

MARGINAL = "marginal factor times nameplate"
EXTRAS = ("power_factor", "energy_factor", "interaction")

ROUNDING_OF_A_SLOPE = 1e-5
"""Factors are ratios of small differences. A spread below this in each sample is their rounding."""


def settings(method: Method, options: Accreditation) -> dict[str, Any]:
    """Return what a table of factors says about how they were found."""
    chosen = ("method", "metric", "risk", "by", "addition")
    found: dict[str, Any] = {name: getattr(options, name) for name in chosen}
    found["joint"] = int(options.joint)
    found["reference"] = options.reference or "load share"
    if options.precision:
        found["precision"] = options.precision
    is_marginal = options.addition == "marginal"
    whole = "share of the worth of all" if options.addition in SHARED else "worth of the whole"
    found["accredited_as"] = MARGINAL if is_marginal else whole
    if method.name in ("elcc", "efc") or not is_marginal:
        found |= {"solver": method.solver, "tolerance_mw": method.tolerance}
    if method.name == "mri":
        found["difference"] = "central" if method.is_central else "forward"
    if method.name == "ipa":
        return found | method.risk.slope_settings
    if method.name == "ipa-paper":
        return found | {"derivative": "pathwise"}
    asked_mw = parse_increment(options.step) or Accreditation.step
    return found | {"step_mw": method.increment_mw if is_marginal else asked_mw}


def with_floors(method: Method, rows: Sequence[Direction], factors: Estimate) -> Estimate:
    """Raise each factor's error to what a kind of sample that was not drawn could make it.

    A factor that few samples tell from 0 or 1 shows little spread. But one more typical shortfall
    would move it by up to the ceiling, over the count of shortfalls.
    """
    samples = method.risk.samples
    if not samples.model.is_random:
        return factors
    is_reference = np.array([row.per_mw == method.firm for row in rows], bool)
    hits = min(samples.effective_shortfalls, method.risk.measure.support(samples.count))
    if hits < 2:
        return factors.with_error(np.where(is_reference, 0.0, np.nan))

    rounding = ROUNDING_OF_A_SLOPE * np.maximum(np.abs(factors.value), 1) / math.sqrt(hits)
    still = replace(factors, batches=Estimate.exact(factors.value).batches)
    factors = where(factors.plain_stderr < rounding, still, factors)
    scarcity = np.where(is_reference, 0.0, factors.scarcity)
    least = scarcity * method.ceiling / hits if scarcity.any() else scarcity

    # A reliable unit may never have been seen out in a shortfall.
    failing = samples.model.failing
    at_stake = [
        max((x for name, x in row.shares.items() if name in failing), default=0) for row in rows
    ]
    equal_hits = min(hits, samples.moments.effective_size(metrics.HOURS))
    unseen = least_stderr(1.0, equal_hits) * np.abs(factors.value) * at_stake
    return factors.with_least_error(np.maximum(least, unseen))


def _with_floors_of(factors: Estimate, falls: Estimate) -> Estimate:
    """Give each fall in risk the floor that its factor's error has, in its own unit.

    If no sample saved anything, the error is unknown.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        fall_of_firm = np.abs(falls.value / factors.value)
        return falls.with_least_error(factors.numerical * fall_of_firm)


def _names(rows: Sequence[Direction], field: str) -> np.ndarray:
    return np.array([getattr(row, field) for row in rows], object)


def _has_some(figures: Sequence[Estimate | None], like: Estimate) -> Estimate:
    """Stack the figures, with NaN wherever a row has none."""
    missing = like[0] * math.nan
    return Estimate.stack([missing if figure is None else figure for figure in figures])


def tabulate(
    method: Method, rows: Sequence[Direction], found: Credits, kind: str, settings: dict[str, Any]
) -> Table:
    """Return the table of the rows' credits of a kind, which is "factor" or a class's "mean"."""
    credits = [found[kind, row.name] for row in rows]
    factors = with_floors(method, rows, Estimate.stack([credit.factor for credit in credits]))
    nameplates_mw = np.array([row.nameplate_mw for row in rows])
    labels = {"resource": "name", "class": "class_", "region": "region"}

    table = Table("resources" if kind == "factor" else "classes")
    table = table.with_labels("resource", {key: _names(rows, x) for key, x in labels.items()})
    table = table.with_columns("resource", {"factor": factors}, long_name="accredited MW per MW")
    table = table.with_columns("resource", {"nameplate_mw": nameplates_mw}, units="MW")
    accredited = {"accredited_mw": factors.value * nameplates_mw + 0.0}
    table = table.with_columns(
        "resource", accredited, units="MW", long_name=settings["accredited_as"]
    )
    table = table.with_columns("resource", {"evaluations": [x.evaluations for x in credits]})
    if factors.year_count:
        is_known = np.isfinite(factors.years).all(axis=1, keepdims=True)
        left_out = np.where(is_known, factors.years, np.nan)
        ends = {"weather_low": left_out.min(axis=1), "weather_high": left_out.max(axis=1)}
        table = table.with_columns("resource", ends)
    if any(credit.mri is not None for credit in credits):
        mri = _has_some([credit.mri for credit in credits], factors).without_weather()
        if method.risk.model.is_random:
            mri = _with_floors_of(factors, mri)
        table = table.with_columns("resource", {"mri": mri}, long_name="fall in risk per MW")
    for extra in EXTRAS:
        some = [found.get((extra, row.name)) for row in rows]
        if any(some):
            figures = _has_some([credit.factor if credit else None for credit in some], factors)
            table = table.with_columns("resource", {extra: figures.without_weather()})
    return table.with_attributes(method.risk.samples.attributes | settings)
