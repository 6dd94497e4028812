"""Accreditation from a baseline: run the method along the directions, and tabulate the credits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.analyses.accreditation import (
    directions,
    doubts,
    increments,
    precision,
    results,
    scope,
    seasons,
    totals,
    why,
)
from capacc.analyses.accreditation.additions import whole_credits
from capacc.analyses.accreditation.capability import near_changes
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method, combined
from capacc.analyses.accreditation.results import Credits
from capacc.analyses.accreditation.scope import plan
from capacc.analyses.accreditation.settling import SHARED
from capacc.cluster import progress, usual
from capacc.engine import perturbation
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.errors import InputError
from capacc.messages import ESTIMATE, METHOD
from capacc.options import Accreditation
from capacc.results.table import Table
from capacc.risk.count_slopes import DifferentiableCount
from capacc.risk.risk import Risk
from capacc.samples.growth import Attempt, grown_until
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.stats.measures import Measure
from capacc.system import Storage
from capacc.system.description import values_of

MOST_FROM_CALIBRATION = 0.8
"""If a calibration makes this share of an error, more samples take off at most a fifth."""

Ways = dict[tuple[str, str], Perturbation]
"""The way of each marginal credit, under its kind and the name of its row."""


class _Measured(NamedTuple):
    """The credits of some rows and of their classes, and the method as it was in the end."""

    method: Method
    credits: Credits
    classes: list[Direction]
    ways: Ways  # Those of any marginal credits.


class _Factors(NamedTuple):
    """The tables of one attempt, with all that the work after the last attempt needs."""

    samples: Samples
    tables: list[Table]
    rows: list[list[Direction]]  # Those of each table.
    warn: Callable[[], None]  # Gives the warnings that they call for.


def check_shortfalls(samples: Samples) -> None:
    if not samples.short_samples:
        raise InputError(
            f"There is no shortfall in any of the {samples.count:,} samples, so there are no "
            "factors: capacity has no risk to reduce. Raise the load with --load-scale (`capacc "
            "calibrate` finds the scale that meets a target), or give more --samples."
        )


def _mean_credit(group: Direction, found: Credits) -> Credit:
    """Return the mean of the factors of a group's members, weighted by their MW."""
    shares = group.shares
    return combined(list(shares.values()), [found["factor", name] for name in shares])


def _total(rows: Sequence[Direction], addition: str) -> Direction | None:
    """Return the rows that add up to something, as one direction whose members are those rows."""
    counted = [row for row in rows if not row.is_new or addition in SHARED]
    members = {row.name: row.nameplate_mw for row in counted}
    return Direction("", "", "", math.fsum(members.values()), NOTHING, members) if counted else None


def _for_interfaces(method: Method) -> Method:
    """Use a forward difference where a central one would take more than an interface carries."""
    if method.is_central and method.risk.model.least_transfer_mw < method.increment_mw:
        METHOD.note(
            f"A central difference takes {method.increment_mw:g} MW from each interface, and at "
            "times one carries less than that. So interfaces get a forward difference."
        )
        return replace(method, is_central=False)
    return method


def _whole_classes(
    method: Method, rows: list[Direction]
) -> tuple[list[Direction], list[Direction]]:
    """Return the classes of some rows, and the other members that those classes need.

    A class is left out if the method can give no factor to one of those others.
    """
    model = method.risk.model
    others = directions.classmates(model, rows)
    unfit = set(scope.too_small(model, others, method.increment_mw) if method.is_central else ())
    if method.name == "ipa-paper":
        unfit |= model.index_of.keys()
    left_out = {row.class_ for row in others if row.name in unfit}
    others = [row for row in others if row.class_ not in left_out]
    classes = directions.classes(model, rows + others)
    return [each for each in classes if each.name not in left_out], others


def _power_and_energy(method: Method, row: Direction) -> dict[str, Perturbation]:
    """Return the ways that add to a storage's power alone, and to its energy alone."""
    model = method.risk.model
    storage = model.system.resources.get(row.name)
    if not isinstance(storage, Storage) or row.is_new or list(row.members) != [row.name]:
        return {}
    energy_mwh = values_of(model.system, storage.energy_mwh).max()
    if not (row.nameplate_mw and energy_mwh) or storage.min_output_mw:  # A least output takes both.
        return {}
    longer = perturbation.longer(model, row.name)
    return {
        "power_factor": row.per_mw - longer * (1 / row.nameplate_mw),
        "energy_factor": longer * (1 / energy_mwh),
    }


def _is_new_portfolio(row: Direction) -> bool:
    return row.is_new and len(row.members) > 1


def _ways(method: Method, rows: Sequence[Direction]) -> Ways:
    ways = {("factor", row.name): row.per_mw for row in rows}
    if method.name == "ipa":
        for row in rows:
            ways |= {(kind, row.name): way for kind, way in _power_and_energy(method, row).items()}
    return ways


def _marginal_credits(rows: Sequence[Direction], ways: Ways, method: Method) -> Credits:
    """Return each row's marginal factor, and the figures that go with it."""
    found = dict(zip(ways, method.credits(list(ways.values())), strict=True))
    for row in filter(_is_new_portfolio, rows):
        # The interaction is the factor less those of the members alone, each at its own MW.
        weights = [1.0]
        parts = [found["factor", row.name]]
        for name, share in row.shares.items():
            alone = replace(method, increment_mw=method.increment_mw * share)
            weights.append(-share)
            parts += alone.credits([perturbation.more_of(method.risk.model, name)])
        found["interaction", row.name] = combined(weights, parts)
    return found


def _marginal(
    method: Method, rows: list[Direction], classes: list[Direction], options: Accreditation
) -> _Measured:
    if math.isnan(method.increment_mw):
        rooms_mw = scope.room_mw(method.risk.model, rows).values() if method.is_central else ()
        most_mw = min([method.risk.samples.depth_mw, *rooms_mw])
        chosen_mw = increments.smallest_clear(method, [row.per_mw for row in rows], most_mw)
        method = replace(method, increment_mw=chosen_mw)
    if options.by == "interface":
        method = _for_interfaces(method)
    if options.by == "unit":
        classes, others = _whole_classes(method, rows)
        rows = rows + others
    per_mw = [row.per_mw for row in rows]
    if not method.is_pathwise:
        method = near_changes(method, [way * method.increment_mw for way in per_mw])
    ways = _ways(method, rows)
    measure = partial(_marginal_credits, rows, ways)
    if options.precision and not any(map(_is_new_portfolio, rows)):
        method, found = precision.measured(method, per_mw, measure, options.precision)
    else:
        found = measure(method)
    found |= {("mean", each.name): _mean_credit(each, found) for each in classes}
    if options.precision and options.by == "unit":
        found |= precision.pooled(method, rows, found)
    return _Measured(method, found, classes, ways)


def _whole(method: Method, rows: list[Direction], options: Accreditation) -> _Measured:
    """Credit each row as a whole. EFC and ELCC differ only for what is added to the baseline."""
    # The whole is the increment, so the smallest whole sets the tolerance.
    method = replace(method, increment_mw=min(row.nameplate_mw for row in rows), is_central=False)
    found: Credits = {}
    for row in rows:
        if method.name == "efc" and row.is_new and options.addition == "last-in":
            alone = near_changes(replace(method, increment_mw=row.nameplate_mw), [row.whole])
            (found["factor", row.name],) = alone.credits([row.per_mw])
    rest = [row for row in rows if ("factor", row.name) not in found]
    if rest:
        used, credits = whole_credits(method, rest, options.addition)
        method = replace(method, risk=used.risk)
        found |= {("factor", row.name): credit for row, credit in zip(rest, credits, strict=True)}
    if options.precision and options.by == "unit":
        found |= precision.pooled(method, rows, found)
    return _Measured(method, found, [], {})


def _factors(samples: Samples, options: Accreditation) -> _Factors:
    """Find the factors on these samples, and add none."""
    candidates, rows = plan(samples.system, options)
    check_shortfalls(samples)
    risk = Risk(samples.with_candidates(candidates), options.metric, Measure.parse(options.risk))
    if options.method == "ipa" and risk.is_plain_count:
        risk = DifferentiableCount.of(risk, options.precision)
    method = Method(
        str(options.method),
        risk,
        perturbation.firm(risk.model, options.reference),
        increments.parse_increment(options.step) or math.nan,
        options.difference == "central",
        options.solver,
        options.tolerance,
    )
    classes = directions.classes(risk.model, rows)
    new = [row for row in rows if row.is_new]
    is_marginal = options.addition == "marginal"
    if options.by == "class" and (options.joint or not is_marginal):
        rows = classes + new
        classes = []
    if is_marginal:
        method, found, classes, ways = _marginal(method, rows, classes, options)
    else:
        method, found, classes, ways = _whole(method, rows, options)

    settings = results.settings(method, options)
    if total := _total(rows, options.addition):
        settings |= totals.of(method, rows, total, _mean_credit(total, found).factor)
    each = results.tabulate(method, rows, found, "factor", settings)

    def warn(shown: list[Direction], credits: Credits, kind: str) -> None:
        """Give the warnings of the factors that are shown. Some of those take passes to find."""
        if ways:
            method.warn_of_smoothing(list(ways.values()), [name for _, name in ways])
        by_name = {row.name: credits[kind, row.name] for row in shown}
        doubts.warn_of_all(method, shown, by_name, is_marginal)

    finished = partial(_Factors, samples, warn=partial(warn, rows, found, "factor"))
    if not classes:
        return finished([each], [rows])
    of_classes = {key: credit for key, credit in found.items() if key[0] in ("mean", "interaction")}
    of_classes |= {("mean", row.name): found["factor", row.name] for row in new}
    means = results.tabulate(method, classes + new, of_classes, "mean", settings | {"by": "class"})
    if options.by == "class":
        of_shown = partial(warn, classes + new, of_classes, "mean")
        return finished([means], [classes + new], warn=of_shown)
    each = totals.with_class_ratios(samples.system, each, means)
    return finished([each, means], [rows, classes + new])


def _is_set_by_calibration(samples: Samples, factors: Estimate) -> np.ndarray:
    """Return whether most of each factor's error comes from a calibration of the system."""
    parts = [factors.error_from(drift.share(samples.model)) for drift in samples.drifts]
    sampled = np.hypot(factors.plain_stderr, factors.numerical)  # The parts are not widened.
    return np.linalg.norm(parts, axis=0) > MOST_FROM_CALIBRATION * sampled


def _precisely(samples: Samples, options: Accreditation) -> _Factors:
    """Add samples until every factor has the precision that is asked for, if one is.

    A resource with no factor holds nothing up. Nor does one whose error these samples cannot lower.
    """

    def attempt(some: Samples) -> Attempt[_Factors]:
        found = _factors(some, options)
        factors = found.tables[0].estimates["factor"]
        errors = np.nan_to_num(factors.stderr)
        is_stuck = _is_set_by_calibration(some, factors) & (errors > (options.precision or np.inf))
        if is_stuck.any():
            ESTIMATE.warn(
                "Some factors move so much with the load that its calibration leaves them an "
                f"error of {errors[is_stuck].max():.2g}. For less, ask for a finer --precision."
            )
        errors[is_stuck] = 0
        worst = found.tables[0].dataset.resource.values[errors.argmax()]
        plain_errors = np.hypot(factors.plain_stderr, factors.numerical)
        plain_error = plain_errors.max(initial=0, where=errors > 0)
        return Attempt(found, float(errors.max()), worst, float(plain_error))

    return grown_until(samples, options.precision, attempt)


def run(samples: Samples, options: Accreditation) -> list[Table]:
    """Return the table of factors. For marginal ones by unit, that of the classes follows."""
    season_count = len(seasons.steps_of(samples.system, options.seasons)) if options.seasons else 0
    of_one_season = replace(options, seasons=None)
    with progress.followed_by(season_count):
        with progress.followed_by(usual.AFTER["factors"]):
            found = _precisely(samples, of_one_season)
        found.warn()
        tables = found.tables
        if options.why:
            candidates, _ = plan(samples.system, options)
            tables = why.explained(found.samples.with_candidates(candidates), tables, found.rows)
    if options.seasons:
        tables = seasons.added_to(
            found.samples, options, tables, lambda season: _precisely(season, of_one_season).tables
        )
    return tables
