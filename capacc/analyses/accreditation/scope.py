"""What an accreditation covers. All of this is worked out and checked before any sampling."""

from collections.abc import Sequence

from capacc.analyses.accreditation import directions, seasons
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.increments import parse_increment
from capacc.analyses.accreditation.settling import SHARED
from capacc.engine import perturbation
from capacc.engine.model.model import Model, model_of
from capacc.errors import InputError, abridge, in_full
from capacc.messages import METHOD
from capacc.options import Accreditation
from capacc.system import Resource, System, Unit


def room_mw(model: Model, rows: Sequence[Direction]) -> dict[str, float]:
    """Return how far each storage or demand response of these rows can shrink.

    Units are left out, as the output of one can go below zero.
    """
    system = model.system
    parts = [system.resources[name] for row in rows for name in row.members]
    return {
        part.name: 0.0 if part.name in model.candidates else system.nameplate_mw(part)
        for part in parts
        if not isinstance(part, Unit) and system.nameplate_mw(part)
    }


def too_small(model: Model, rows: Sequence[Direction], increment_mw: float) -> list[str]:
    """Return the members of these rows from which an increment cannot be taken."""
    return [name for name, mw in room_mw(model, rows).items() if not mw or mw < increment_mw]


def _usable(model: Model, rows: list[Direction], options: Accreditation) -> list[Direction]:
    """Leave out, with a warning, the rows that the method cannot credit."""
    parts = model.system.resources
    reason = ""
    left_out = []
    if options.method == "ipa-paper":
        reason = "The paper's IPA covers generators only"
        left_out = [r.name for r in rows if not all(isinstance(parts[n], Unit) for n in r.members)]
    elif options.addition != "marginal":
        reason = "An average credit needs some capacity"
        left_out = [row.name for row in rows if not row.nameplate_mw]
    if left_out:
        METHOD.warn(f"{reason}, so there is no factor for {in_full(left_out)}.", *left_out)
    return [row for row in rows if row.name not in left_out]


def plan(system: System, options: Accreditation) -> tuple[tuple[Resource, ...], list[Direction]]:
    """Return the candidates, and the directions to accredit before any grouping by class."""
    subjects = directions.as_subjects(options.resources, system)
    candidates = directions.candidates_in(subjects, system)
    model = model_of(system, candidates)
    perturbation.firm(model, options.reference)  # This checks the name of the region.
    members = directions.members_of(model, subjects) if options.addition in SHARED else None
    rows = members or directions.resolve(model, system, subjects)
    if options.by == "class" and not members:  # A class's factor is that of all of it.
        rows = rows + directions.classmates(model, rows)
    if options.seasons:
        seasons.steps_of(system, options.seasons)
    if options.by == "region":
        rows = directions.regions(model)
    elif options.by == "interface":
        rows = directions.interfaces(model)
    rows = _usable(model, rows, options)
    if not rows:
        raise InputError(f"There is no {options.by} to accredit by {options.method}.")
    if options.difference == "central" and options.addition == "marginal":
        increment_mw = parse_increment(options.step) or 0
        if names := too_small(model, rows, increment_mw):
            raise InputError(
                f"A central difference takes {increment_mw:g} MW away, which is more than there is "
                f"of {abridge(names)}. Give a smaller --step, or --difference forward."
            )
    return candidates, rows
