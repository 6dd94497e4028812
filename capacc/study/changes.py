"""From a system as it was read to the system of one case."""

from collections.abc import Callable

from capacc.analyses.planning import targets
from capacc.io.formats.tables.candidates import new_resources
from capacc.options import Changes
from capacc.study.request import Case
from capacc.system import System, identity

Calibrate = Callable[[System, str], System]
"""Returns a system with its load scaled to meet a target."""


def _uncalibrated(system: System, _target: str) -> System:
    return system


def _as_it_is(system: System) -> System:
    return system


def _with_neighbours(system: System, changes: Changes) -> System:
    given = {name: getattr(changes, name) for name in ("external_regions", "external_target")}
    given = {name: value for name, value in given.items() if value}
    return system.replace(**given) if given else system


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
    """Take a case's year, and make its changes. Without the two functions, nothing is sampled.

    The neighbours are named first, as a forecast is for home only. They are brought to any standard
    of their own just before the first sampling of the whole.
    """

    def calibrated(changed: System, target: str) -> System:
        return calibrate(with_neighbours_ready(changed), target)

    for changes in case.changes:
        system = _with_neighbours(system, changes)
    if case.year is not None:
        system = system.year(case.year)
    for changes in case.changes:
        system = _changed(system, changes, calibrated)
    return with_neighbours_ready(system)
