"""Bring the neighbours to their own standard, and find what their help is worth to home."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.analyses.planning import calibration, standards, targets
from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.messages import ESTIMATE, collected
from capacc.options import Calibration, Sampling
from capacc.results.table import Table
from capacc.samples import design, side_by_side
from capacc.samples.baselines import sampled
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.stats.measures import MEAN, Measure
from capacc.system import System
from capacc.system.description import home_regions
from capacc.system.system import island

NEIGHBOUR_RSE = 0.03
"""A neighbour's risk is known this well, as home's is in an outlook. Its error is carried on."""

FINEST_RSE = 0.01
"""The home regions alone are calibrated as closely as with help, but no closer than this."""


class AtStandard(NamedTuple):
    """A system whose neighbours meet their standard, and the errors of the MW that they got."""

    system: System
    drifts: tuple[Drift, ...]


def _firm_needed_mw(
    alone: System, seed: int, options: Calibration, rse: float, drifts: Sequence[Drift] = ()
) -> Estimate:
    """Return the perfect MW that bring an island to a target, which may be far off."""
    is_plain_mean = Measure.parse(options.risk) == MEAN
    may_focus = is_plain_mean and not targets.of_whole_periods(options.target)
    count = calibration.FIRST_SAMPLES
    first = design.enough_samples(model_of(alone), count) if may_focus else count
    samples = sampled(alone, Sampling(first, seed, focus=may_focus)).with_drifts(drifts)
    found = standards.from_nearby(samples, replace(options, adjust="firm"), rse, count)
    return found["calibration"].estimates["firm_mw"]


def _passing_on_doubts(subject: str, need: Callable[[], Estimate]) -> Estimate:
    """Work out an island's need. Of its warnings, those about that figure are given."""
    with collected() as messages:
        found = need()
    for message in messages:
        if message.kind == ESTIMATE and message.weight == "warning":
            ESTIMATE.warn(f"For {subject}: {message}")
    return found


def _own_need_mw(system: System, seed: int, region: str) -> Estimate:
    """Return the perfect MW that a neighbour needs by itself, over the whole study period."""
    target = targets.spelled(str(system.external_target))
    alone = island(system, [region]).replace(months=range(1, 13), reserve_mw=0.0)
    need = partial(_firm_needed_mw, alone, seed, Calibration(target), NEIGHBOUR_RSE)
    try:
        return _passing_on_doubts(f"{region} by itself", need)
    except InputError as error:
        raise InputError(
            f"The neighbour {region} cannot be brought to its external_target. {error}"
        ) from None


def check(system: System) -> None:
    """Raise an error for all that can be found wrong before sampling."""
    if system.external_target:
        targets.criteria(targets.spelled(system.external_target))


def needs_mw(system: System, seed: int) -> dict[str, Estimate]:
    """Return the perfect MW that bring each neighbour, by itself, to the `external_target`."""
    check(system)
    regions = system.external_regions
    works = [partial(_own_need_mw, system, seed, region) for region in regions]
    return dict(zip(regions, side_by_side.run("neighbours", works), strict=True))


def at_standard(system: System, needs: Mapping[str, Estimate]) -> AtStandard:
    """Give each neighbour the perfect MW that it needs, or take those that it has to spare."""
    note = f"Perfect MW have brought each neighbour, by itself, to {system.external_target}."
    ready = system.replace(
        external_target=None,
        external_firm_mw={region: float(mw) for region, mw in needs.items()},
        notes=(*system.notes, note),
    )
    return AtStandard(ready, tuple(Drift("neighbour", mw, name) for name, mw in needs.items()))


def with_tie_benefit(samples: Samples, options: Calibration, calibrated: Table) -> Table:
    """Add to a calibration the perfect MW that home would need more without its neighbours."""
    system = samples.system
    if not system.external_regions:
        return calibrated
    drifts = [drift for drift in samples.drifts if drift.kind != "neighbour"]
    if options.adjust == "load":
        drifts.append(standards.drift_of(calibrated))
        system = system.scale_load(float(drifts[-1].amount))
    achieved = calibrated.estimates["achieved"]
    rse = float(np.fmax((achieved / achieved.value).plain_stderr, FINEST_RSE))
    alone = island(system, home_regions(system))
    need = partial(_firm_needed_mw, alone, samples.sampling.seed, options, rse, drifts)
    alone_mw = _passing_on_doubts("the tie benefit", need)
    return calibrated.with_columns(
        (), {"tie_benefit_mw": alone_mw - calibrated.estimates["firm_mw"]}
    )
