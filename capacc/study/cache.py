"""Baselines kept between runs without a named store, so that a second run reuses the first."""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from capacc.analyses.accreditation.increments import parse_increment
from capacc.engine.model.model import model_of
from capacc.options import Accreditation, Options, Sampling
from capacc.paths import cache_dir
from capacc.samples.baselines import simulate
from capacc.samples.samples import Samples
from capacc.samples.store import kept
from capacc.system import System, identity

log = logging.getLogger("capacc")


def allowance_for(system: System, questions: Iterable[Options]) -> float:
    """Headroom for these steps, so that they are answered from the store."""
    needs = [model_of(system).default_allowance_mw]
    for options in (each for each in questions if isinstance(each, Accreditation)):
        # ELCC adds a step of load, and a store that has grown by a step charges by one more.
        steps = (options.method == "elcc" or options.difference == "central") + bool(
            system.storage or system.demand_response
        )
        if not str(options.method).startswith("ipa"):
            needs.append(
                min((parse_increment(options.step) or 0) * steps, abs(system.peak_mw) / 20)
            )
    return max(needs)


def baseline_for(system: System, options: Sampling, questions: Iterable[Options] = ()) -> Samples:
    headroom_mw, store = options.headroom_mw, options.store
    if headroom_mw is None:
        headroom_mw = float(model_of(system).charging_mw.sum()) + allowance_for(system, questions)
    if store is None:
        shape = [
            f"{headroom_mw:g}MW",
            options.chunk_samples,
            None if options.capped else "uncapped",
            "focus" if options.focus else None,
        ]
        name = re.sub(r"[^A-Za-z0-9]+", "-", system.name).strip("-")[:40] or "system"
        parts = [
            name,
            identity.fingerprint(system)[:12],
            f"seed{options.seed}",
            *filter(None, shape),
        ]
        store = cache_dir("baselines") / ("-".join(map(str, parts)) + ".zarr")
        # A trial run has small chunks, which would halve the speed of a long run that extended it.
        if options.samples < Sampling.samples and not options.target_rse and not store.exists():
            store = store.with_suffix(".trial.zarr")
        if not store.exists():
            kept.make_room()
    kept.claim(Path(store).expanduser(), is_named=options.store is not None)
    log.info("Store: %s", store)
    return simulate(system, replace(options, store=store, headroom_mw=headroom_mw))
