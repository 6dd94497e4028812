"""What is accredited: existing resources, candidates, classes, portfolios, regions, interfaces."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import xarray as xr

from capacc.engine import perturbation
from capacc.engine.model.model import Model
from capacc.engine.perturbation import Perturbation
from capacc.errors import InputError
from capacc.messages import INPUT
from capacc.system import Resource, System, assumptions, operation, service
from capacc.system.description import home_regions, home_resources, selected_at_home


@dataclass(frozen=True)
class Portfolio:
    """Resources added together: MW for each candidate, or for the name of a resource or class."""

    name: str
    members: Mapping[str | Resource, float]

    def __post_init__(self) -> None:
        if not hasattr(self.members, "items"):
            raise InputError(f"Portfolio {self.name!r}: give MW by member, like {{'A': 5}}.")
        object.__setattr__(self, "members", dict(self.members.items()))


Subject = str | Resource | Portfolio


@dataclass(frozen=True)
class Direction:
    """Something that gets a factor.

    `per_mw` adds one MW of it, and `members` has the MW of each resource in the whole of it.
    """

    name: str
    class_: str
    region: str
    nameplate_mw: float
    per_mw: Perturbation
    members: Mapping[str, float] = field(default_factory=dict)
    is_new: bool = False

    @property
    def shares(self) -> dict[str, float]:
        """Each member's MW for one of the whole. They sum to over 1 if one replaces another."""
        return _shares(self.members, self.nameplate_mw)

    @property
    def whole(self) -> Perturbation:
        """The change that adds all of it."""
        return self.per_mw * self.nameplate_mw


def _shares(members: Mapping[str, float], total_mw: float) -> dict[str, float]:
    return {name: mw / total_mw if total_mw else 1 / len(members) for name, mw in members.items()}


def as_subjects(resources: Subject | Iterable[Subject] | None, system: System) -> list[Subject]:
    """Return what the user asked about as a list. By default that is every resource."""
    if resources is None:
        return list(home_resources(system))
    if isinstance(resources, xr.DataArray):
        resources = resources.values.tolist()
    subjects = [resources] if isinstance(resources, Subject) else list(resources)
    for subject in subjects:
        if not isinstance(subject, Subject):
            raise InputError(f"{subject!r} is not a name, a Unit, a Storage or a Portfolio.")
    return subjects


def _with_all(system: System, candidates: Sequence[Resource]) -> System:
    """Return the system with the candidates added, or an error that names a faulty one.

    A large system is slow to check, so they go in one by one only after a fault has shown.
    """
    try:
        return system.add(*candidates) if candidates else system
    except InputError as error:
        if len(candidates) > 1:
            for candidate in candidates:
                _with_all(system, [candidate])
            raise
        faults = getattr(error, "faults", ())
        problems = [f"Candidate {candidates[0].name!r}, {f.column}: {f.text}" for f in faults]
        raise InputError(*(problems or error.problems)) from None


def candidates_in(subjects: Iterable[Subject], system: System) -> tuple[Resource, ...]:
    """Return the resources among the subjects that the system lacks, after checking them."""
    found: dict[str, Resource] = {}
    for subject in subjects:
        for member in subject.members if isinstance(subject, Portfolio) else [subject]:
            if not isinstance(member, Resource):
                continue
            if not isinstance(getattr(member, "profile", None), str | None):
                raise InputError(
                    f"Candidate {member.name!r}: a profile goes by its name. Add it to the "
                    "system's profiles before simulating. One that no unit uses changes nothing."
                )
            is_new = system.resources.get(member.name) != member
            if is_new and found.setdefault(member.name, service.undated(member)) != member:
                raise InputError(f"Two candidates are named {member.name!r}. Rename one.")
            if is_new and service.is_dated(member):
                INPUT.warn(
                    f"Candidate {member.name!r} is taken to be in service, whatever its dates."
                )
    extended = _with_all(system, [*found.values()])
    for candidate in found.values():
        selected_at_home(extended, candidate.name)
        if not extended.nameplate_mw(candidate):
            raise InputError(f"Candidate {candidate.name!r} has no capacity. Give it some MW.")
    for note in assumptions.repair_cautions(system, found.values()):
        INPUT.warn(note)
    return tuple(found.values())


def _in_proportion(
    model: Model, name: str, class_: str, members: Mapping[str, float], is_new: bool
) -> Direction:
    """Return the direction in which some members grow in proportion to their MW."""
    system = model.system
    total_mw = service.at_once_mw(system, members)
    shares = sorted(_shares(members, total_mw).items())
    per_mw = Perturbation.total(perturbation.more_of(model, n) * share for n, share in shares)
    regions = {system.resources[member].region or system.regions[0] for member in members}
    region = regions.pop() if len(regions) == 1 else "several"
    return Direction(name, class_, region, total_mw, per_mw, members, is_new)


def single(model: Model, name: str) -> Direction:
    part = model.system.resources[name]
    members = {name: model.system.nameplate_mw(part)}
    return _in_proportion(model, name, part.class_, members, name in model.candidates)


def _portfolio(model: Model, portfolio: Portfolio) -> Direction:
    members: dict[str, float] = defaultdict(float)
    for member, mw in portfolio.members.items():
        name = member if isinstance(member, str) else member.name
        try:
            parts = selected_at_home(model.system, name)
        except InputError as error:
            raise InputError(f"Portfolio {portfolio.name!r}: {error}") from None
        if not (isinstance(mw, Real) and 0 < float(mw) < math.inf):
            raise InputError(
                f"Portfolio {portfolio.name!r}: give {name!r} more than 0 MW, not {mw!r}."
            )
        # A class stands for its members by capacity, and for candidates only if it has no others.
        own = [part for part in parts if part.name not in model.candidates] or parts
        sizes_mw = {part.name: model.system.nameplate_mw(part) for part in own}
        for each, share in _shares(sizes_mw, service.at_once_mw(model.system, sizes_mw)).items():
            members[each] += float(mw) * share
    if not members:
        raise InputError(f"Portfolio {portfolio.name!r} is empty. Give it members.")
    return _in_proportion(model, portfolio.name, "Portfolio", dict(members), True)


def resolve(model: Model, system: System, subjects: Iterable[Subject]) -> list[Direction]:
    """Return a direction for each subject. The name of a class stands for each of its members."""
    found: dict[str, Direction] = {}
    for subject in subjects:
        if isinstance(subject, Portfolio):
            if subject.name in found or subject.name in model.system.resources:
                raise InputError(f"The name of portfolio {subject.name!r} is taken. Rename it.")
            found[subject.name] = _portfolio(model, subject)
        elif isinstance(subject, Resource):
            selected_at_home(model.system, subject.name)
            found[subject.name] = single(model, subject.name)
        else:
            found |= {
                part.name: single(model, part.name) for part in selected_at_home(system, subject)
            }
    return list(found.values())


def members_of(model: Model, subjects: Sequence[Subject]) -> list[Direction] | None:
    """Return a direction for each member of the portfolio among the subjects, if there is one."""
    if not (portfolios := [each for each in subjects if isinstance(each, Portfolio)]):
        return None
    portfolio, *others = portfolios
    if others or any(each not in (portfolio, *portfolio.members) for each in subjects):
        raise InputError(
            "Credits that add up are shares of one whole. Give one portfolio by itself, or else "
            "resources, classes and candidates, which are then taken together."
        )
    _portfolio(model, portfolio)  # This checks its members.
    return [addition(model, member, mw) for member, mw in portfolio.members.items()]


def addition(model: Model, member: str | Resource, mw: float) -> Direction:
    """Return the direction that adds this many MW of a resource, a class or a candidate."""
    name = member if isinstance(member, str) else member.name
    found = _portfolio(model, Portfolio(name, {member: mw}))
    return replace(found, class_=model.system.resources[next(iter(found.members))].class_)


def classmates(model: Model, directions: Sequence[Direction]) -> list[Direction]:
    """Return the system's other resources that share a class with its own among these."""
    named = {direction.name for direction in directions} | model.candidates
    wanted = {direction.class_ for direction in directions if not direction.is_new}
    parts = home_resources(model.system).values()
    return [single(model, p.name) for p in parts if p.class_ in wanted and p.name not in named]


def classes(model: Model, directions: Sequence[Direction]) -> list[Direction]:
    """Return one direction for each class of the existing resources among these."""
    members: dict[str, dict[str, float]] = defaultdict(dict)
    for direction in directions:
        if not direction.is_new:
            members[direction.class_] |= direction.members
    if clash := [d.name for d in directions if d.is_new and d.members and d.name in members]:
        raise InputError(f"{clash[0]!r} is also the name of a class. Rename it.")
    return [_in_proportion(model, name, name, mw, False) for name, mw in members.items()]


def regions(model: Model) -> list[Direction]:
    """Return a direction for one perfect MW in each region."""
    return [
        Direction(name, "Firm capacity", name, 1.0, perturbation.firm(model, name), is_new=True)
        for name in home_regions(model.system)
    ]


def interfaces(model: Model) -> list[Direction]:
    """Return a direction for one more MW each way on each interface."""
    return [
        Direction(
            f"{a} - {b}", "Interface", "several", 1.0, perturbation.more_transfer(i), is_new=True
        )
        for i, (a, b) in enumerate(operation.links(model.system))
    ]
