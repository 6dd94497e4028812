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

LARGEST_ALLOWANCE = 1 / 20
"""As a share of the peak. More headroom would store too many steps that are never short."""

LONGEST_NAME = 40
"""A system's name is cut to so many characters in that of its store, as paths have limits."""


def _allowance_mw(system: System, questions: Iterable[Options]) -> float:
    """Return the headroom that lets the store answer for the increments of these questions."""
    allowance_mw = model_of(system).default_allowance_mw
    for options in questions:
        if not isinstance(options, Accreditation) or str(options.method).startswith("ipa"):
            continue
        increments = 0
        if options.method == "elcc" or options.difference == "central":
            increments += 1  # These add load, or take capacity away.
        if system.storage or system.demand_response:
            increments += 1  # One that has grown also charges, or pays back, by that much more.
        needed_mw = increments * (parse_increment(options.step) or 0)
        allowance_mw = max(allowance_mw, min(needed_mw, LARGEST_ALLOWANCE * abs(system.peak_mw)))
    return allowance_mw


def _store_in_cache(system: System, options: Sampling, headroom_mw: float) -> Path:
    """Return the path of a system's store, whose name holds all that shapes its contents."""
    name = re.sub(r"[^A-Za-z0-9]+", "-", system.name).strip("-")[:LONGEST_NAME] or "system"
    words = [name, identity.fingerprint(system)[:12], f"seed{options.seed}", f"{headroom_mw:g}MW"]
    if options.chunk_samples:
        words.append(str(options.chunk_samples))
    if not options.capped:
        words.append("uncapped")
    if options.focus:
        words.append("focus")
    store = cache_dir("baselines") / f"{'-'.join(words)}.zarr"
    # A trial run has small chunks, which would halve the speed of a long run that extended it.
    is_trial = options.samples < Sampling.samples and not options.target_rse
    return store.with_suffix(".trial.zarr") if is_trial and not store.exists() else store


def baseline_for(
    system: System,
    options: Sampling,
    stand_in: System | None = None,
    questions: Iterable[Options] = (),
) -> Samples:
    """Sample a system into the named store or the cache, with headroom for these questions."""
    headroom_mw = options.headroom_mw
    if headroom_mw is None:
        headroom_mw = float(model_of(system).charging_mw.sum()) + _allowance_mw(system, questions)
    store = options.store
    if store is None:
        store = _store_in_cache(system, options, headroom_mw)
        if not store.exists():
            kept.make_room()
    kept.claim(Path(store).expanduser(), is_named=options.store is not None)
    log.info("Store: %s", store)
    return simulate(system, replace(options, store=store, headroom_mw=headroom_mw), stand_in)
