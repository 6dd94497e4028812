"""Make, extend or reopen a baseline."""

import logging
import math
import operator
import os
import re
import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from capacc.cluster import graph
from capacc.engine.model.model import model_of
from capacc.errors import InputError, duration
from capacc.messages import ESTIMATE, MACHINE
from capacc.options import Sampling
from capacc.samples import design
from capacc.samples.focus.aiming import Aiming, Unchecked, aiming_of
from capacc.samples.sample_set import SampleSet
from capacc.samples.store import chunks
from capacc.samples.store.lease import Lease
from capacc.samples.store.store import Store, read_root
from capacc.stats.metrics import FEW_SHORTFALLS, check_metric
from capacc.system import System, assumptions, identity

log = logging.getLogger("capacc")
T = TypeVar("T")
MOST_GROWTH = 100
STAGED = 3  # A few large jumps can inflate an error. So a long way is gone in two stages.
MANY_CHUNKS = 200
HOPELESS = 100  # Times the cap on samples: it would leave the error ten times what is wanted.
QUESTIONS_IN_SAMPLINGS = 0.7  # How long they usually take, to tell the time left.
SPARE = 1.1  # An error is itself an estimate, and one more round costs more than these samples.


def _local_path(store: str | os.PathLike) -> Path:
    if re.match(r"\w\w+:/", os.fspath(store)):
        raise InputError(f"A store is a folder, not a URL like {store}. Give a mounted path.")
    return Path(store).expanduser().resolve()


def _check_room(store: Store, indices: range) -> None:
    """By the size of the first chunk, if there are to be many."""
    if len(indices) < MANY_CHUNKS or (store.path / f"tight/{indices[-1]}").exists():
        return
    chunks.ensure_chunk(store, 0)
    each_gb, free_gb = chunks.size_gb(store, 0), shutil.disk_usage(store.path).free / 1e9
    there = sum(x.is_dir() for x in (store.path / "tight").iterdir())
    if (needed_gb := (indices.stop - there) * each_gb) > free_gb:
        fit = (there + int(free_gb / each_gb)) * store.settings.chunk_samples
        raise InputError(
            f"The store {store.path} would take about {needed_gb:,.0f} GB more, and its disk has "
            f"{free_gb:,.3g} GB free. There is room for about {float(f'{fit:.2g}'):,.0f} samples. "
            "Give fewer, or a --store on a larger disk."
        )


def _fill(baseline: SampleSet, done: int = 0) -> SampleSet:
    """Make sure that the store has the baseline's samples. The first `done` are there already."""
    store, samples = baseline.store, baseline.samples
    size = store.settings.chunk_samples
    indices = range(done // size, -(-samples // size))
    _check_room(store, indices)
    tasks = graph.tasks("sample", graph.Job(chunks.ensure_chunk, store), indices)
    with graph.followed_by(QUESTIONS_IN_SAMPLINGS):
        reused, new, rebuilt = graph.gather("sample", tasks, operator.add)
    store.publish(samples)
    if rebuilt:
        MACHINE.note(
            f"{rebuilt} damaged chunk(s) of {store.path} were rebuilt from their seeds.", store.path
        )
    if reused > (len(indices) >= MANY_CHUNKS) and not done:
        log.info("Reused %d of %d chunks from the store.", reused, reused + new + rebuilt)
    return baseline


def grown(baseline: SampleSet, samples: int) -> SampleSet:
    """With more samples, in the same store.

    More windows get a stricter check. Should they fail it, they are aimed again and drawn into a
    store within the first, which keeps what it has.
    """
    larger, store = replace(baseline, samples=samples), baseline.store
    checks = [each.evaluator().check for each in (baseline, larger)]
    if [check and check.passes for check in checks] != [True, False]:
        return _fill(larger, baseline.samples)
    log.info("The windows failed a stricter check, so they are aimed and drawn again.")
    options = replace(baseline.options, seed=store.settings.seed, focus=True)
    options = replace(options, headroom_mw=store.settings.headroom_mw, capped=store.settings.capped)
    inner = _opened(baseline.system, store.path / f"refit-{samples}", samples, options)
    return _fill(replace(larger, store=replace(inner, lease=store.lease), tallied={}))


def _is_focused(aiming: Aiming, samples: int, options: Sampling, store: Store | None) -> bool:
    if not options.focus or (store and store.settings.aim):
        return bool(options.focus)
    if reason := design.why_not_focus(aiming, samples):
        ESTIMATE.note(
            f"Whole study periods are sampled in place of focused windows, because {reason}."
        )
    elif aiming.windows(samples, options.seed).aim.lead >= aiming.model.longest > 240:
        ESTIMATE.note(
            "Storage remembers so long that each window begins with its study "
            "period. That changes no figure, but focus saves less time."
        )
    return reason is None


def _opened(
    system: System, path: Path, samples: int, options: Sampling, is_checked: bool = True
) -> Store:
    """The store at a path, after checking and mending it, or else a new one."""
    model, seed = model_of(system), options.seed
    aiming = aiming_of(model) if is_checked else Unchecked(model)
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        if read_root(path) is None:
            raise InputError(
                f"{path} is not a capacc store, so it is left as it is. "
                "Give a new or empty folder for the store."
            )
        store = Store.open(path)
        focused = _is_focused(aiming, samples, options, store)
    else:
        focused = _is_focused(aiming, samples, options, None)
        windows = aiming.windows(samples, seed) if focused else None
        planned = samples * (1 if options.target_rse is None else 8)
        settings = design.settings_for(model, planned, options, windows.aim if windows else None)
        store = Store.create(path, settings, model, system, windows)
    store.check_inputs(system, seed, options.capped, focused)
    counts = 1, samples, store.attributes()["samples"]
    store.mend(system, (aiming.windows(count, seed) for count in counts))
    return store


def grown_until(
    baseline: SampleSet, wanted: float, measure: Callable[[SampleSet], tuple[float, str, T]]
) -> T:
    """Add samples until an error is as small as is wanted. None is trusted on few shortfalls.

    `measure` gives the error, what it is the error of, and the result to return.
    """
    cap, started = baseline.options.max_samples, time.perf_counter()
    is_random = baseline.evaluator().model.is_random
    while is_random and baseline.effective_shortfalls < FEW_SHORTFALLS and baseline.samples < cap:
        baseline = grown(baseline, min(8 * baseline.samples, cap))
    while True:
        (error, what, result), samples = measure(baseline), baseline.samples
        is_trusted = baseline.effective_shortfalls >= FEW_SHORTFALLS
        if not is_random or (is_trusted and error <= wanted):
            return result
        needed = math.ceil(samples * SPARE * (error / wanted) ** 2) if is_trusted else 0
        if samples >= cap:
            now = f"an error of {error:.2g} for {what}, where {wanted:g} needs about {needed:,}"
            now = now if is_trusted else f"only {baseline.short_samples} shortfalls"
            ESTIMATE.warn(
                f"Stopped at the cap of {cap:,} samples with {now}. Raise --max-samples to go on.",
                what,
            )
            return result
        if needed > cap:
            said = (
                f"An error of {wanted:g} for {what} is out of reach: it is {error:.2g} now, and "
                f"the cap of {cap:,} samples would give about {error * (samples / cap) ** 0.5:.2g}."
            )
            if needed > HOPELESS * cap and cap > MOST_GROWTH * samples:
                ESTIMATE.warn(f"{said} So no samples were added. Ask for that, or more.", what)
                return result
            log.info("%s", said)
        if needed > 4 * STAGED * samples and baseline.evaluator().model.has_jumps:
            needed //= STAGED
        each_s, started = (time.perf_counter() - started) / samples, time.perf_counter()
        log.info(
            "The largest error is %.2g after %s samples. Going on to about %s, in about %s.",
            *(error, f"{samples:,}", f"{min(needed, cap):,}", duration(each_s * min(needed, cap))),
        )
        baseline = grown(baseline, min(needed or 8 * samples, MOST_GROWTH * samples, cap))


def simulate(system: System, options: Sampling, is_checked: bool = True) -> SampleSet:
    """Sample a system's outages, or reuse and extend those already in the store."""
    metric, target_rse = check_metric(options.target_metric), options.target_rse
    samples = options.samples if target_rse is None else min(options.samples, options.max_samples)
    assumptions.warn(system)

    lease = Lease() if options.store is None else None
    path = lease.path if lease else _local_path(options.store or "")
    if read_root(path):
        system = Store.open(path).system_for(system)
    store = replace(_opened(system, path, samples, options, is_checked), lease=lease)
    baseline = _fill(SampleSet(system, store, samples, options))
    if target_rse is None:
        return baseline
    what = f"{metric} as a share of itself"
    return grown_until(
        baseline, target_rse, lambda each: (each.estimates()[metric].rse, what, each)
    )


def reopen(store: str | os.PathLike) -> SampleSet:
    """Reopen a store by itself. A chunk that proves damaged is rebuilt when it is read."""
    opened = Store.open(_local_path(store))
    if not (samples := opened.attributes()["samples"]):
        raise InputError(f"The run that made {opened.path} did not finish. Run it again to resume.")
    system = opened.read_system()
    if identity.fingerprint(system) != opened.settings.system:
        raise InputError(
            f"An earlier capacc drew the outages in {opened.path} wrongly: it took a part with an "
            "outage rate and an endless mttr_h or mttf_h never to fail. Sample into a new store."
        )
    return SampleSet(system, opened, samples)
