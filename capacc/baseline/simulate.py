"""Make, extend or reopen a baseline."""

import logging
import math
import operator
import os
import re
from dataclasses import replace
from pathlib import Path

from capacc.baseline.baseline import Baseline
from capacc.errors import InputError, expect, warn, whole_number
from capacc.model.memo import model_of
from capacc.model.model import Model
from capacc.options import Sampling, takes
from capacc.questions import graph
from capacc.risk.metrics import FEW_SHORTFALLS, check_metric
from capacc.store import chunks
from capacc.store.lease import Lease
from capacc.store.store import Settings, Store, read_root
from capacc.system import System, assumptions, identity

log = logging.getLogger("capacc")
PILOT_SAMPLES = 64


def _local_path(store: str | os.PathLike) -> Path:
    if re.match(r"\w\w+:/", os.fspath(store)):
        raise InputError(f"A store is a folder, not a URL like {store}. Give a mounted path.")
    return Path(store).expanduser().resolve()


def default_allowance_mw(system: System) -> float:
    """Room for perturbations: five default steps, or less on a small system."""
    return float(min(50, max(math.ceil(system.peak_mw * 0.02), 1)))


def _tight_steps(model: Model, allowance_mw: float, seed: int, samples: int) -> float:
    """The mean count in a sample, from the first few."""
    pilot = chunks.draw(model, model.screen(model.need(allowance_mw)), seed, 0, PILOT_SAMPLES)
    rows = sum(part.t.size for _, part in pilot) / PILOT_SAMPLES
    size_gb = rows * chunks.row_bytes(model) * samples / 1e9
    if rows > model.longest / 5 and size_gb > 2:
        warn(
            f"{rows / model.longest:.0%} of all steps are tight, so this run is slow and its store "
            f"may take up to {size_gb:,.0f} GB. The cause is a large storage fleet, or a load "
            "too high for the units, which `capacc check` would show. Fewer --samples take less."
        )
    return rows


def _chunk_samples(model: Model, rows: float, samples: int) -> int:
    """A power of two, so that a task far outlasts its scheduling and a small run still splits."""
    fleet = model.fleet
    parts = 1 + fleet.stores.size + fleet.responses.size + fleet.links.size
    nanoseconds = 4 * model.room + model.longest * fleet.regions.size / 4 + 20 * rows * parts
    most = min(0.6e9 / nanoseconds, chunks.BUFFER_BYTES / (rows * chunks.row_bytes(model)))
    if samples < 64 * most:  # Cores wait for the last chunk, which tells when there are few.
        most /= 2
    wanted = min(max(samples / 8, 2e7 / nanoseconds), most)
    return 2 ** int(math.log2(max(wanted, 1)))


def _settings(model: Model, samples: int, options: Sampling) -> Settings:
    seed, headroom_mw, capped, size = (
        options.seed,
        options.headroom_mw,
        options.capped,
        options.chunk_samples,
    )
    charging_mw = float(model.charging_mw.sum())
    allowance_mw = default_allowance_mw(model.system)
    if headroom_mw is not None:
        if not charging_mw <= headroom_mw < math.inf:
            raise InputError(
                f"The headroom must be finite and cover the {charging_mw:g} MW that storage can "
                f"charge, not {headroom_mw}. For the whole margin, give --uncapped, or "
                "capped=False."
            )
        allowance_mw = float(headroom_mw - charging_mw)
    if size is None:
        size = _chunk_samples(model, _tight_steps(model, allowance_mw, seed, samples) + 1, samples)
    size = whole_number("chunk_samples", size, 1, 1 << 22)
    most = max((40 << 20 if capped else 10 << 20) // (8 * model.longest), 1)
    margin_samples = next(n for n in range(min(most, size), 0, -1) if size % n == 0)
    fingerprint, headroom_mw = identity.fingerprint(model.system), charging_mw + allowance_mw
    return Settings(
        fingerprint, seed, allowance_mw, headroom_mw, capped, size, margin_samples, model.longest
    )


def _fill(baseline: Baseline, done: int = 0) -> Baseline:
    """Make sure that the store has the baseline's samples. The first `done` are there already."""
    store, samples = baseline._store, baseline.samples
    size = store.settings.chunk_samples
    indices = range(done // size, -(-samples // size))
    tasks = graph.tasks("sample", graph.Job(chunks.ensure_chunk, store), indices)
    reused, new, rebuilt = graph.gather("sample", tasks, operator.add)
    store.publish(samples)
    if rebuilt:
        warn(f"{rebuilt} damaged chunk(s) of {store.path} were rebuilt from their seeds.")
    if reused and not done:
        log.info("Reused %d of %d chunks from the store.", reused, reused + new + rebuilt)
    return baseline


def _refine(baseline: Baseline, metric: str, target_rse: float, cap: int) -> Baseline:
    """Add samples until the RSE meets the target. It is not trusted on few shortfalls."""
    while True:
        rse, trusted = baseline._estimates()[metric].rse, baseline._short_samples >= FEW_SHORTFALLS
        if trusted and rse <= target_rse:
            return baseline
        if baseline.samples >= cap:
            now = f"at {rse:.2%}" if trusted else f"with only {baseline._short_samples} shortfalls"
            warn(
                f"Stopped at the cap of {cap:,} samples {now}, short of the target RSE of "
                f"{target_rse:.2%} for {metric}. Raise --max-samples to go on."
            )
            return baseline
        growth = min(max(1.05 * (rse / target_rse) ** 2, 1.1), 30) if trusted else 8
        samples = min(math.ceil(baseline.samples * growth), cap)
        baseline = _fill(baseline._resized(samples), baseline.samples)


@takes(Sampling)
def simulate(system: System, options: Sampling) -> Baseline:
    """Sample a system's outages, or reuse and extend those already in `store`.

    Without a store, a temporary one lasts as long as the baseline. With `target_rse`, `samples`
    is the start, and more are added up to `max_samples`.
    """
    expect(system, System, "load")
    metric, target_rse, store = (
        check_metric(options.target_metric),
        options.target_rse,
        options.store,
    )
    samples = options.samples if target_rse is None else min(options.samples, options.max_samples)
    for note in assumptions.cautions(system):
        warn(note)

    model, lease = model_of(system), None
    if store is None:
        lease = Lease()
        path = lease.path
    else:
        path = _local_path(store)
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        if read_root(path) is None:
            raise InputError(
                f"{path} is not a capacc store, so it is left as it is. "
                "Give a new or empty folder for the store."
            )
        opened = Store.open(path)
    else:
        planned = samples * (1 if target_rse is None else 8)
        settings = _settings(model, planned, options)
        opened = Store.create(path, settings, model, system)
    opened.check_inputs(system, options.seed, options.capped)
    opened.mend(system)
    baseline = _fill(
        Baseline(system, replace(opened, lease=lease), samples, bool(options.every_step))
    )
    return (
        baseline
        if target_rse is None
        else _refine(baseline, metric, target_rse, options.max_samples)
    )


def open_baseline(store: str | os.PathLike) -> Baseline:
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
    return Baseline(system, opened, samples)
