"""Make or reopen the samples of a system, and get others where a question needs them."""

import os
from dataclasses import replace

import numpy as np

from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.messages import MACHINE, collected
from capacc.options import Sampling
from capacc.samples import opening, tallies
from capacc.samples.focus.aiming import Unchecked, aiming_of
from capacc.samples.growth import Attempt, grown_until
from capacc.samples.samples import Samples
from capacc.samples.store.lease import Lease
from capacc.samples.store.store import Store, read_root
from capacc.stats import metrics
from capacc.system import System, assumptions, calendar, identity

FAIR_SHARE = 0.25
"""Windows serve a season well enough if it has this share of those that are short."""


def simulate(
    system: System, options: Sampling, stand_in: System | None = None, is_checked: bool = True
) -> Samples:
    """Sample a system's outages, or reuse and extend those that are in the store already.

    Any windows are aimed and checked at the `stand_in`, if one is given. See `Samples.stand_in`.
    """
    assert not system.external_target, "The caller first brings the neighbours to their standard."
    metric = metrics.check_metric(options.target_metric)
    count = options.samples
    if options.target_rse is not None:
        count = min(count, options.max_samples)
    assumptions.warn(system)

    lease = Lease() if options.store is None else None
    path = lease.path if lease else opening.local_path(options.store or "")
    if read_root(path):
        system = Store.open(path).system_for(system)
    aimed_at = model_of(stand_in or system)
    aiming = aiming_of(aimed_at) if is_checked else Unchecked(aimed_at)
    store = replace(opening.opened(system, path, count, options, aiming), lease=lease)
    opening.fill(store, count)
    samples = Samples(system, store, count, options, stand_in)
    if options.target_rse is None:
        return samples

    def attempt(some: Samples) -> Attempt[Samples]:
        found = metrics.intervals(some.moments, float(tallies.energy_mwh(system)))
        return Attempt(some, found[metric].rse, f"{metric} as a share of itself")

    return grown_until(samples, options.target_rse, attempt)


def reopen(store: str | os.PathLike) -> Samples:
    """Reopen a store by itself. A chunk that proves damaged is rebuilt when it is read."""
    opened = Store.open(opening.local_path(store))
    count = opened.attributes()["samples"]
    if finished := opened.unpublished_samples():
        count = finished
        MACHINE.warn(
            f"The last run on {opened.path} did not finish, so only its first {count:,} samples "
            "are opened. Run it again to resume.",
            opened.path,
        )
    if not count:
        raise InputError(f"The run that made {opened.path} did not finish. Run it again to resume.")
    system = opened.read_system()
    if identity.fingerprint(system) != opened.settings.system:
        raise InputError(
            f"An earlier capacc drew the outages in {opened.path} wrongly: it took a part with an "
            "outage rate and an endless mttr_h or mttf_h never to fail. Sample into a new store."
        )
    return Samples(system, opened, count)


def sampled(system: System, sampling: Sampling, is_checked: bool = True) -> Samples:
    """Sample a system on the way to an answer. Its warnings would not be about the answer.

    Windows need no check if they only guide a search, whose result others then bear out.
    """
    with collected():
        return simulate(system, sampling, is_checked=is_checked)


def in_whole_periods(samples: Samples) -> Samples:
    """Return these samples if they are whole periods, and otherwise as many that are."""
    if not samples.focus:
        return samples
    periods = sampled(samples.system, replace(samples.sampling, focus=False))
    return periods.with_drifts(samples.drifts)


def for_season(samples: Samples, steps: np.ndarray) -> Samples:
    """Return samples in which shortfalls count only at these steps, which are whole months.

    Windows go where the risk is, so for a season with little of it they are drawn anew. Whole
    periods cannot be aimed, and may not grow, as such a season could take samples without end.
    """
    within = samples.within(steps)
    if not samples.focus:
        return replace(within, may_grow=False)
    has_its_share = within.short_samples > FAIR_SHARE * samples.short_samples
    if has_its_share and not within.cautions:
        return within
    system = samples.system
    months = np.unique(calendar.month_of(system)[steps & calendar.counted(system)]).tolist()
    own = sampled(system.replace(months=months), samples.sampling)
    return replace(own, drifts=samples.drifts, may_grow=own.focus)
