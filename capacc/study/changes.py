"""From a system as it was read to the system of one case."""

from collections.abc import Callable
from typing import Any

from capacc.analyses.planning import targets
from capacc.io.formats.tables.candidates import new_resources
from capacc.messages import Message, collected, send
from capacc.options import Changes
from capacc.study.request import Case
from capacc.system import System, identity

Calibrate = Callable[[System, str], System]
"""Returns a system with its load scaled to meet a target."""


def _uncalibrated(system: System, _target: str) -> System:
    return system


def _as_it_is(system: System) -> System:
    return system


class TakenYears:
    """The year of each case, with its neighbours named, but with none of its other changes made.

    The neighbours come first, as a forecast is for home only. It is slow to take a year, as that
    places its maintenance. So each is taken once, however many cases start from it.
    """

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[System, list[Message]]] = {}

    def of(self, case: Case, start: System) -> System:
        """Return the year of a case that starts from this system, and give its messages again."""
        neighbours = _neighbours(case)
        key = start, repr(neighbours), case.year
        if key in self._known:
            system, messages = self._known[key]
            for message in messages:
                send(message)
        else:
            with collected(pass_on=True) as messages:
                system = _in_year(start, neighbours, case.year)
            self._known[key] = system, messages
        return system


def _in_year(system: System, neighbours: list[dict[str, Any]], year: int | None) -> System:
    for given in neighbours:
        system = system.replace(**given)
    return system if year is None else system.year(year)


def _neighbours(case: Case) -> list[dict[str, Any]]:
    """Return what each of a case's changes says of the neighbours, as fields of a system."""
    names = "external_regions", "external_target"
    said = [{x: getattr(each, x) for x in names if getattr(each, x)} for each in case.changes]
    return [given for given in said if given]


def _changed(system: System, changes: Changes, calibrate: Calibrate) -> System:
    if changes.scenario is not None:
        system = system.scenario(changes.scenario)
    if changes.retire:
        system = system.retire(changes.retire)
    for name, factor in changes.scale.items():
        system = system.scale(name, factor)
    if changes.add:
        system = system.add(*new_resources(changes.add))
    if changes.copper_plate:
        system = system.copper_plate()
    if changes.storage_policy:
        system = system.replace(storage_policy=changes.storage_policy)
    if changes.season:
        system = system.season(changes.season)
    settings = {name: getattr(changes, name) for name in identity.MODEL_SETTINGS}
    given = {name: value for name, value in settings.items() if value is not None}
    if given:
        system = system.replace(**given)
    if changes.calibrate:
        system = calibrate(system, targets.spelled(changes.calibrate))
    if changes.load_scale is not None:
        system = system.scale_load(changes.load_scale)
    return system


def system_of(
    case: Case,
    system: System,
    calibrate: Calibrate = _uncalibrated,
    with_neighbours_ready: Callable[[System], System] = _as_it_is,
) -> System:
    """Make a case's changes to the system of its year. Without the functions, nothing is sampled.

    The neighbours are brought to any standard of their own just before the first sampling of the
    whole.
    """

    def calibrated(changed: System, target: str) -> System:
        return calibrate(with_neighbours_ready(changed), target)

    for changes in case.changes:
        system = _changed(system, changes, calibrated)
    return with_neighbours_ready(system)
