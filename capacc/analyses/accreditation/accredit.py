"""Accreditation from a baseline: choose the directions, and run the method along them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from capacc.analyses.accreditation import (
    directions,
    doubts,
    precision,
    results,
    seasons,
    smoothed_counts,
    steps,
    totals,
    why,
)
from capacc.analyses.accreditation.additions import whole_credits
from capacc.analyses.accreditation.at_target import AtTarget
from capacc.analyses.accreditation.capability import aimed
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import Credits
from capacc.analyses.accreditation.settling import SHARED
from capacc.engine import perturbation
from capacc.engine.model.model import Model, model_of
from capacc.engine.perturbation import NOTHING
from capacc.errors import InputError, abridge, in_full
from capacc.messages import METHOD
from capacc.options import Accreditation
from capacc.samples.estimator import Estimator
from capacc.samples.sample_set import SampleSet
from capacc.stats.measures import Risk
from capacc.system import Resource, Storage, System, Unit
from capacc.system.description import values_of


def _room_mw(model: Model, rows: Sequence[Direction]) -> dict[str, float]:
    """How far each storage or demand response can shrink. A unit's output can go below zero."""
    parts = [model.system.resources[name] for row in rows for name in row.members]
    return {
        part.name: 0.0 if part.name in model.candidates else model.system.nameplate_mw(part)
        for part in parts
        if not isinstance(part, Unit) and model.system.nameplate_mw(part)
    }


def _too_small(model: Model, rows: Sequence[Direction], step_mw: float) -> list[str]:
    return [name for name, mw in _room_mw(model, rows).items() if not mw or mw < step_mw]


def _check_room_to_shrink(model: Model, rows: Sequence[Direction], step_mw: float) -> None:
    if too_small := _too_small(model, rows, step_mw):
        raise InputError(
            f"A central difference takes {step_mw:g} MW away, which is more than there is of "
            f"{abridge(too_small)}. Give a smaller --step, or --difference forward."
        )


def _for_interfaces(method: Method) -> Method:
    """A step back that would be cut short is never taken, as it would be divided by the whole."""
    if method.central and method.estimator.model.least_transfer_mw < method.step_mw:
        METHOD.note(
            f"A central difference takes {method.step_mw:g} MW from each interface, and at times "
            "one carries less than that. So interfaces get a forward difference."
        )
        return replace(method, central=False)
    return method


def _usable(model: Model, rows: list[Direction], options: Accreditation) -> list[Direction]:
    reason, left_out = "", []
    if options.method == "ipa-paper":
        reason, parts = "The paper's IPA covers generators only", model.system.resources
        left_out = [r.name for r in rows if not all(isinstance(parts[n], Unit) for n in r.members)]
    elif options.addition != "marginal":
        reason = "An average credit needs some capacity"
        left_out = [row.name for row in rows if not row.nameplate_mw]
    if left_out:
        METHOD.warn(f"{reason}, so there is no factor for {in_full(left_out)}.", *left_out)
    return [row for row in rows if row.name not in left_out]


def plan(system: System, options: Accreditation) -> tuple[tuple[Resource, ...], list[Direction]]:
    """The candidates, and the directions before any grouping by class. Needs no samples."""
    subjects = directions.as_subjects(options.resources, system)
    candidates = directions.candidates_in(subjects, system)
    model = model_of(system, candidates)
    perturbation.firm(model, options.reference)
    members = directions.members_of(model, subjects) if options.addition in SHARED else None
    rows = members or directions.resolve(model, system, subjects)
    if options.by == "class" and not members:  # A class's factor is that of all of it.
        rows = rows + directions.classmates(model, rows)
    if options.seasons:
        seasons.steps_of(system, options.seasons)
    if options.by in ("region", "interface"):
        rows = directions.regions(model) if options.by == "region" else directions.interfaces(model)
    if not (rows := _usable(model, rows, options)):
        raise InputError(f"There is no {options.by} to accredit by {options.method}.")
    if options.difference == "central" and options.addition == "marginal":
        _check_room_to_shrink(model, rows, steps.parse_step(options.step) or 0)
    return candidates, rows


def check_shortfalls(baseline: SampleSet) -> None:
    if not baseline.short_samples:
        raise InputError(
            f"There is no shortfall in any of the {baseline.samples:,} samples, so there are no "
            "factors: capacity has no risk to reduce. Raise the load with --load-scale (`capacc "
            "calibrate` finds the scale that meets a target), or give more --samples."
        )


def _total(rows: Sequence[Direction], addition: str) -> list[Direction]:
    """The rows that add up to something, as one direction whose members are those rows."""
    counted = [row for row in rows if not row.is_new or addition in SHARED]
    members = {row.name: row.nameplate_mw for row in counted}
    return [Direction("", "", "", math.fsum(members.values()), NOTHING, members)] if counted else []


def _whole_classes(
    method: Method, rows: list[Direction]
) -> tuple[list[Direction], list[Direction]]:
    """The rows' classes, and the other members that they need. Any with no factor rules one out."""
    model = method.estimator.model
    others = directions.classmates(model, rows)
    unfit = set(_too_small(model, others, method.step_mw) if method.central else ())
    unfit |= model.index_of.keys() if method.name == "ipa-paper" else set()
    left_out = {row.class_ for row in others if row.name in unfit}
    others = [row for row in others if row.class_ not in left_out]
    classes = directions.classes(model, rows + others)
    return [each for each in classes if each.name not in left_out], others


def _marginal(method: Method, rows: Sequence[Direction], groups: Sequence[Direction]) -> Credits:
    """Each row's factor and what goes with it, and the weighted mean of each group of rows."""
    model, wanted = method.estimator.model, {("factor", row.name): row.per_mw for row in rows}
    for row in rows if method.name == "ipa" else ():
        storage = model.system.resources.get(row.name)
        if isinstance(storage, Storage) and not row.is_new and list(row.members) == [row.name]:
            longer = perturbation.longer(model, row.name)
            energy_mwh = values_of(model.system, storage.energy_mwh).max()
            if row.nameplate_mw and energy_mwh and not storage.min_output_mw:  # That takes both.
                wanted["power_factor", row.name] = row.per_mw - longer * (1 / row.nameplate_mw)
                wanted["energy_factor", row.name] = longer * (1 / energy_mwh)
    place = {row.name: index for index, row in enumerate(rows)}
    means = {
        ("mean", group.name): [(share, place[name]) for name, share in group.shares.items()]
        for group in groups
    }
    credits = method.credits([*wanted.values()], [*means.values()])
    found, sums = dict(zip([*wanted, *means], credits, strict=True)), {}
    for row in rows:
        if row.is_new and len(row.members) > 1:  # Less each part alone, at its share of the step.
            sums["interaction", row.name] = terms = [(1.0, found["factor", row.name])]
            for name, share in row.shares.items():
                alone = replace(method, step_mw=method.step_mw * share)
                terms.append((-share, alone.credits([perturbation.more_of(model, name)])[0]))
    return found | dict(zip(sums, method.combine(list(sums.values())), strict=True))


def _whole(
    method: Method, baseline: SampleSet, rows: Sequence[Direction], addition: str
) -> tuple[Method, Credits]:
    """EFC and ELCC differ only for what is added on top of the baseline."""
    found, asked = {}, method
    by_efc = [r for r in rows if method.name == "efc" and r.is_new and addition == "last-in"]
    for row in by_efc:
        alone = aimed(replace(method, step_mw=row.nameplate_mw), [row.whole], baseline)
        (found["factor", row.name],) = alone.credits([row.per_mw])
    if rest := [row for row in rows if ("factor", row.name) not in found]:
        method, credits = whole_credits(method, baseline, rest, addition)
        found |= {("factor", row.name): credit for row, credit in zip(rest, credits, strict=True)}
    for total in _total(rows, addition):
        terms = [(share, found["factor", name]) for name, share in total.shares.items()]
        (found["mean", total.name],) = method.combine([terms])
    return replace(asked, estimator=method.estimator), found


def _attempt(baseline: SampleSet, options: Accreditation, at_target: AtTarget) -> precision.Attempt:
    (candidates, rows), load = plan(baseline.system, options), at_target.load
    evaluator, step_mw = baseline.evaluator(candidates), steps.parse_step(options.step)
    model, is_marginal = evaluator.model, options.addition == "marginal"
    check_shortfalls(baseline)
    method = Method(
        str(options.method),
        Estimator(evaluator, options.metric, Risk.parse(options.risk)),
        perturbation.firm(model, options.reference),
        step_mw or math.nan,
        options.difference == "central",
        options.solver,
        options.tolerance,
    )
    classes, new = directions.classes(model, rows), [row for row in rows if row.is_new]
    if options.by == "class" and (options.joint or not is_marginal):
        rows, classes = classes + new, []
    total, others = _total(rows, options.addition), list[Direction]()
    if is_marginal:
        if step_mw is None:
            room_mw = _room_mw(model, rows).values() if method.central else ()
            ways, most_mw = [row.per_mw for row in rows], min([baseline.depth_mw, *room_mw])
            step_mw = steps.smallest_clear_step(method, ways, most_mw)
            method = replace(method, step_mw=step_mw)
        if options.by == "interface":
            method = _for_interfaces(method)
        if options.by == "unit":
            classes, others = _whole_classes(method, rows)
        if not method.is_pathwise:
            method = aimed(method, [row.per_mw * method.step_mw for row in rows + others], baseline)
        measure = partial(_marginal, rows=rows + others, groups=classes + total)
        if options.precision and not any(row.is_new and len(row.members) > 1 for row in rows):
            ways = [row.per_mw for row in rows + others]
            method, found = smoothed_counts.attempt(method, ways, measure, options.precision)
        else:
            found = measure(method)
        found = at_target.errors(baseline, method, found, measure)
    else:  # The whole is the step, so the smallest whole sets the tolerance.
        method = replace(method, step_mw=min(row.nameplate_mw for row in rows), central=False)
        (method, found), classes = _whole(method, baseline, rows, options.addition), []
        again = partial(_whole, baseline=baseline, rows=rows, addition=options.addition)
        found = at_target.errors(baseline, method, found, lambda higher: again(higher)[1])
    if options.precision and options.by == "unit":
        found |= precision.pooled(method, rows + others, found)
    credits = {row.name: found["factor", row.name] for row in rows}
    caution = partial(doubts.warn_of_all, baseline, method, rows, credits, is_marginal)

    settings = results.settings(method, options)
    for whole in total:
        settings |= totals.of(baseline, method, rows, whole, found["mean", whole.name], load)
    each = results.tabulate(baseline, method, rows, found, "factor", settings)
    if not classes:
        return precision.Attempt(baseline, [each], [rows], caution)
    found |= {("mean", row.name): found["factor", row.name] for row in new}
    found = {key: credit for key, credit in found.items() if key[0] in ("mean", "interaction")}
    settings |= {"by": "class"}
    means = results.tabulate(baseline, method, classes + new, found, "mean", settings)
    if options.by == "class":
        return precision.Attempt(baseline, [means], [classes + new], caution)
    each = totals.with_class_ratios(baseline.system, each, means)
    return precision.Attempt(baseline, [each, means], [rows, classes + new], caution)


def run(
    baseline: SampleSet, options: Accreditation, load: totals.LoadScale = totals.AS_GIVEN
) -> list[xr.Dataset]:
    """The factors. If they are marginal ones by unit, the class means follow."""
    if options.seasons:
        seasons.steps_of(baseline.system, options.seasons)
    whole = replace(options, seasons=None)

    def precisely(baseline: SampleSet, wanted: float | None) -> precision.Attempt:
        at_target = AtTarget(load)
        attempt = partial(_attempt, options=whole, at_target=at_target)
        return (
            precision.reach(baseline, wanted, attempt, at_target) if wanted else attempt(baseline)
        )

    def of_season(part: SampleSet) -> list[xr.Dataset]:
        """In whole periods, a season with little risk could take samples without end."""
        return precisely(part, options.precision if part.evaluator().is_aimed else None).tables

    found = precisely(baseline, options.precision)
    found.warn()
    tables, baseline = found.tables, found.baseline
    if options.why:
        evaluator = baseline.evaluator(plan(baseline.system, options)[0])
        tables = why.explained(evaluator, list(zip(tables, found.rows, strict=True)))
    if options.seasons:
        tables = seasons.side_by_side(baseline, options.seasons, options.metric, tables, of_season)
    return tables
