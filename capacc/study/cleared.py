"""Questions about a cleared fleet, which may name resources that did not clear."""

from dataclasses import replace

from capacc.analyses.accreditation.directions import Portfolio, Subject
from capacc.errors import in_full
from capacc.io.formats.tables.candidates import new_resources
from capacc.messages import METHOD
from capacc.options import Accreditation, Options, Surface
from capacc.system import Resource, System
from capacc.system.description import selected


def after_clearing(options: Options, offered: System, cleared: System) -> Options:
    """Suit a question to the system that cleared.

    What did not clear is asked about as a candidate, and a candidate that did clear by its name.
    """
    gone: dict[str, Resource] = {}
    known = {*offered.resources, *(part.class_ for part in offered.resources.values())}

    def stand_ins(member: str | Resource) -> list[str | Resource]:
        """Return what to ask about in place of a name, a class or a candidate."""
        if isinstance(member, Resource):
            is_in = member.name in cleared.resources and offered.resources[member.name] == member
            return [member.name if is_in else member]
        parts = selected(offered, member) if member in known else []
        if not parts or any(part.name in cleared.resources for part in parts):
            return [member]
        gone.update((part.name, part) for part in parts)
        return [*parts]

    def subjects(subject: Subject) -> list:
        if not isinstance(subject, Portfolio):
            return stand_ins(subject)
        members: dict[str | Resource, float] = {}
        for member, mw in subject.members.items():
            parts = stand_ins(member)
            sizes = [offered.nameplate_mw(part) for part in parts] if len(parts) > 1 else [1.0]
            for part, size in zip(parts, sizes, strict=True):
                members[part] = mw * size / sum(sizes)
        return [Portfolio(subject.name, members)]

    if isinstance(options, Accreditation) and options.resources is not None:
        resources = [each for subject in options.resources for each in subjects(subject)]
        options = replace(options, resources=resources)
    elif isinstance(options, Surface):
        asked: list[str | Resource] = [*new_resources(options.candidates), *options.add]
        found = [each for member in asked for each in stand_ins(member)]
        parts = {each.name: each for each in found if isinstance(each, Resource)}
        options = replace(options, candidates=[*parts.values()])  # type: ignore[list-item]
    if gone:
        METHOD.note(
            f"{in_full(gone)} did not clear, and so is valued as an addition to the cleared fleet.",
            *gone,
        )
    return options
