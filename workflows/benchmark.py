"""Speed and memory, as ratios within one run. Each measurement has a process of its own."""

import argparse
import importlib
import json
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
PEERS = {"riskmodels": 10_000, "assetra": 500}  # The samples that each is timed on.
Record = dict[str, Any]


def timed(work: Callable[[], Any]) -> Record:
    core, wall = time.process_time(), time.perf_counter()
    work()
    return {"core_s": time.process_time() - core, "wall_s": time.perf_counter() - wall}


def inner_module(name: str) -> Any:
    """Import a module such as "io.cases.rts_gmlc", also from a release with a flat layout."""
    try:
        return importlib.import_module(f"capacc.{name}")
    except ModuleNotFoundError:
        return importlib.import_module(f"capacc.{name.partition('.')[2]}")


def system_named(name: str) -> Any:
    import capacc

    if name == "iso":
        import iso_case

        return iso_case.build()
    if name == "regions":  # The paper's case, with its three areas kept apart.
        whole = (
            capacc.load(inner_module("io.cases.rts_gmlc").source_folder())
            .retire("212_CSP_1")
            .scale_load(1.16)
        )
        battery = capacc.load("rts-gmlc").storage[0]
        return whole.replace(storage=[type(battery)(**vars(battery) | {"region": "3"})])
    return capacc.load(name)


def checked_out(revision: str, folder: Path) -> Path:
    """Put the package of an earlier revision into a folder, and return that folder."""
    archive = subprocess.check_output(["git", "archive", revision, "capacc"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def against(revision: str, script: list[str], names: list[str], what: str) -> None:
    """This checkout and an earlier one, side by side on a core each. The script prints seconds."""
    root = Path(__file__).parents[1]
    print(f"| Case | {what}: core s | At {revision} | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as earlier:
        checked_out(revision, Path(earlier))
        for name in names:
            runs = [
                subprocess.Popen(
                    [sys.executable, *script, name],
                    stdout=subprocess.PIPE,
                    env=os.environ | {"PYTHONPATH": str(path)},
                )
                for path in (root, earlier)
            ]
            now, then = (float(each.communicate()[0]) for each in runs)
            print(f"| {name} | {now:.1f} | {then:.1f} | {now / then:.2f} |", flush=True)


def draws_per_sample(system: Any) -> float:
    """Two for each cycle of each part, and two to start it."""
    from capacc.system import outages

    steps, total = system.time.size / len(system.scenarios), 0.0
    for part in system.resources.values():
        failure, repair = (chance.mean() for chance in outages.transitions(system, part))
        total += 2 + 2 * steps * failure * repair / (failure + repair) if failure else 0
    return total


def measure(name: str, samples: int, workers: int, methods: list[str]) -> Record:
    """The baseline is its sampling, its store and its metrics."""
    import capacc
    from capacc.cluster import clients

    warnings.simplefilter("ignore", capacc.CapaccWarning)
    system, found, made = system_named(name), {}, []
    with clients.local(workers), tempfile.TemporaryDirectory() as folder:
        warm = capacc.simulate(system, 1000)
        for method in methods:
            capacc.accredit(warm, method, resources=list(system.resources)[:2])

        def baseline() -> None:
            made.append(capacc.simulate(system, samples, store=Path(folder, "store")))
            found["metrics"] = {k: float(v) for k, v in made[0].metrics().items()}

        found["baseline"] = timed(baseline)
        for method in methods:
            found[method] = timed(lambda method=method: capacc.accredit(made[0], method))
        found["store_mb"] = sum(file.stat().st_size for file in Path(folder).rglob("*")) / 1e6
        found["chunk_samples"] = made[0]._samples.store.settings.chunk_samples
    return found | {"samples": samples, "draws": draws_per_sample(system)}


def measure_stages(name: str, samples: int) -> Record:
    """Core time for each sample in each stage of one chunk, with no scheduler."""
    import capacc
    from capacc.engine.model.model import model_of
    from capacc.samples.drawing.episodes import find_episodes
    from capacc.samples.drawing.rows import draw, joined
    from capacc.samples.store import chunks

    system = system_named(name)
    baseline = capacc.simulate(system, samples, chunk_samples=samples)
    store, model = baseline._samples.store, model_of(system)
    screen = model.screen(chunks.stored_need(store))
    is_lean = not chunks.stored_sampler(store).keeps_every_tight_step
    rows = joined(part for _, part in draw(model, screen, 1, range(samples)))
    all_quiet = screen._replace(slack_mw=screen.slack_mw + float("inf"))
    work = {
        "bound": lambda: list(draw(model, all_quiet, 1, range(samples))),
        "draw": lambda: list(draw(model, screen, 1, range(samples))),
        "write": lambda: chunks.write_chunk(store, 0),
        "read": lambda: chunks.read_arrays(store, range(samples)),
        "episodes": lambda: find_episodes(model, 1, rows, model.need()),
    }
    turns = [{key: timed(each)["core_s"] for key, each in work.items()} for _ in range(7)]
    # The best turn, because the stages are differences, which noise would swamp.
    us = {key: min(turn[key] for turn in turns) / samples * 1e6 for key in work}
    stages = {
        "Draw outages and bound each span (µs)": us["bound"],
        "Work out the doubtful spans (µs)": us["draw"] - us["bound"],
        "Compress and write (µs)": us["write"] - us["draw"] - is_lean * us["episodes"],
        "Read and verify (µs)": us["read"],
        "Cut down to episodes (µs)": us["episodes"],
        "Tight steps": rows.t.size / samples,
        "Steps in episodes": work["episodes"]().t.size / samples,
    }
    return {"stages": stages}


def measure_scheduler(chunk_samples: int) -> Record:
    """The real graph of 10^8 samples, but with tasks that do nothing."""
    import operator

    import capacc
    from capacc.cluster import clients, graph
    from capacc.samples.store import chunks

    store, count = (
        capacc.simulate(capacc.load("rts-gmlc"), 1)._samples.store,
        10**8 // chunk_samples,
    )
    real = graph.tasks("sample", graph.Job(chunks.ensure_chunk, store), range(count))
    size = len(pickle.dumps(real.between(0, count).nodes))
    with clients.local(2):
        spent = timed(
            lambda: graph.gather(
                "idle", graph.tasks("idle", graph.Job(abs), range(count)), operator.add
            )
        )
    return {"tasks": count, "graph_mb": size / 1e6, "task_s": spent["core_s"] / count}


def child(*command: Any) -> tuple[str, Record]:
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    text = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    return text, {"peak_mb": usage.ru_maxrss / 1000, "total_s": time.perf_counter() - started}


def own(function: str, *arguments: Any) -> Record:
    text, usage = child(sys.executable, __file__, "--call", json.dumps([function, *arguments]))
    return json.loads(text) | usage


def peer(name: str, python: str, file: str) -> Record:
    text, usage = child(python, HERE / f"benchmark_{name}.py", file, PEERS[name])
    return json.loads(text) | usage | {"samples": PEERS[name]}


def export(file: str) -> Record:
    """RTS-GMLC as arrays for the peers. Also times NumPy on the same count of exponentials."""
    import numpy as np

    from capacc.system import outages

    system = system_named("rts-gmlc")
    flat, battery = np.ones(system.time.size), system.storage[0]
    np.savez(
        file,
        time=system.time,
        load_mw=system.load_mw[:, 0],
        mw=[unit.capacity_mw * system.profiles.get(unit.profile, flat) for unit in system.units],
        rate=[outages.outage_rate(system, unit) for unit in system.units],
        mttr_h=[1 / outages.most_rates_per_hour(system, unit)[1] for unit in system.units],
        battery=[battery.power_mw, battery.energy_mwh],
    )
    random, buffer = np.random.default_rng(1), np.empty(round(10 * draws_per_sample(system)))
    spent = timed(lambda: [random.standard_exponential(out=buffer) for _ in range(10_000)])
    return {"floor_s": spent["core_s"] / 100_000}


def median(repeats: list[Any]) -> Any:
    """Of each figure in records that have the same keys."""
    if isinstance(repeats[0], dict):
        return {key: median([each[key] for each in repeats]) for key in repeats[0]}
    return sorted(repeats)[len(repeats) // 2]


def per_sample(run: Record, stage: str = "baseline") -> float:
    return run[stage]["core_s"] / run["samples"]


def report(runs: dict[str, Record], extra: Record) -> None:
    print("| Run | Samples | Stage | Core s | Wall s | Peak MB | Store MB |\n|" + "---|" * 7)
    for name, run in runs.items():
        for stage in (key for key in ("baseline", "ipa", "mri", "elcc") if key in run):
            memory = " | ".join(
                f"{run[key]:,.0f}" if stage == "baseline" and key in run else ""
                for key in ("peak_mb", "store_mb")
            )
            seconds = f"{run[stage]['core_s']:.1f} | {run[stage]['wall_s']:.1f}"
            print(f"| {name} | {run['samples']:,} | {stage} | {seconds} | {memory} |")
    one, two, large, iso = (
        runs[k] for k in ("1 worker", "2 workers", "2 workers, long", "ISO scale")
    )
    each = per_sample(one)
    ratios = [
        *((f"Baseline per core against {name}", per_sample(runs[name]) / each) for name in PEERS),
        ("Baseline against NumPy's exponentials alone", each / extra["floor_s"]),
        ("IPA for all 154, in baselines", per_sample(one, "ipa") / each),
        (
            "MRI and secant ELCC for all 154, in baselines",
            (per_sample(one, "mri") + per_sample(one, "elcc")) / each,
        ),
        ("Two workers against one", one["baseline"]["wall_s"] / two["baseline"]["wall_s"]),
        ("Ten times the samples: time", large["baseline"]["wall_s"] / two["baseline"]["wall_s"]),
        ("Ten times the samples: peak memory", large["peak_mb"] / two["peak_mb"]),
        ("Three regions against one", per_sample(runs["3 regions"]) / each),
        (
            "ISO scale against RTS-GMLC, per outage event",
            per_sample(iso) / iso["draws"] / (each / one["draws"]),
        ),
        ("ISO scale, start to end with IPA, in minutes", iso["total_s"] / 60),
        ("ISO scale, peak GB", iso["peak_mb"] / 1000),
        ("A warm small run against the bare imports", extra["warm_s"] / extra["imports_s"]),
    ]
    print("\n| Measure | Result |\n|---|---|")
    for name, value in ratios:
        print(f"| {name} | {value:,.{0 if value > 100 else 2}f} |")
    print("\n| For each sample | RTS-GMLC | ISO scale |\n|---|---|---|")
    for name, value in extra["stages"][0].items():
        print(f"| {name} | {value:.1f} | {extra['stages'][1][name]:.1f} |")
    task_s = each * large["chunk_samples"]
    peers = "; ".join(
        f"{name} {per_sample(runs[name]) * 1e6:,.0f} µs and {runs[name]['eue']:.0f} MWh"
        for name in PEERS
    )
    print(f"""
Core time for a sampled year, and EUE: {each * 1e6:.1f} µs and {one["metrics"]["eue"]:.0f} MWh.
Those of the peers: {peers}.
Draws for a sample: {one["draws"]:,.0f}, and {iso["draws"]:,.0f} at ISO scale.
LOLD at ISO scale: {iso["metrics"]["lold"]:.4f}.
A warm run: {extra["warm_s"]:.2f} s. Bare imports: {extra["imports_s"]:.2f} s.
Help: {extra["help_s"]:.2f} s.
10^8 samples make {extra["tasks"]:,} tasks of {task_s:.2f} s, in {extra["graph_mb"]:.1f} MB.
Dask's own time for each task: {extra["task_s"] * 1e3:.2f} ms.
Estimate: one scheduler keeps about {task_s / extra["task_s"]:,.0f} cores busy.
{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}""")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in PEERS:
        parser.add_argument(f"--{name}", default=f".venv-{name}/bin/python", help="its Python")
    parser.add_argument("--samples", type=int, default=1_000_000)
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        function, *arguments = json.loads(options.call)
        functions: dict[str, Callable] = {
            f.__name__: f for f in (measure, measure_stages, measure_scheduler, export)
        }
        print(json.dumps(functions[function](*arguments)))
        return
    samples, methods = options.samples, ["ipa", "mri", "elcc"]
    with tempfile.TemporaryDirectory() as folder:
        extra = own("export", f"{folder}/rts.npz")
        own("measure", "regions", 1000, 2, methods)  # So that no run below has kernels to compile.
        own("measure", "rts-gmlc", 1000, 2, methods)
        # In turns, because a shared machine's speed drifts.
        turns = [
            {
                **{name: peer(name, vars(options)[name], f"{folder}/rts.npz") for name in PEERS},
                "1 worker": own("measure", "rts-gmlc", samples, 1, methods),
                "2 workers": own("measure", "rts-gmlc", samples, 2, methods),
            }
            for _ in range(3)
        ]
        runs = median(turns) | {
            "2 workers, long": own("measure", "rts-gmlc", 10 * samples, 2, methods),
            "3 regions": own("measure", "regions", samples // 4, 1, ["ipa"]),
            "ISO scale": own("measure", "iso", samples // 10, 2, ["ipa"]),
        }
        extra |= own("measure_scheduler", runs["2 workers, long"]["chunk_samples"])
        extra["stages"] = [
            own("measure_stages", name, runs[run]["chunk_samples"])["stages"]
            for name, run in (("rts-gmlc", "1 worker"), ("iso", "ISO scale"))
        ]
        small = [
            "-m",
            "capacc",
            "accredit",
            "rts-gmlc",
            "--samples",
            "10000",
            "--method",
            "ipa",
            "--store",
        ]
        for key, arguments in (
            ("imports_s", lambda _: ["-c", "import xarray, distributed, zarr, numba"]),
            ("warm_s", lambda run: [*small, f"{folder}/{run}"]),
            ("help_s", lambda _: ["-m", "capacc", "--help"]),
        ):
            repeats = [child(sys.executable, *arguments(run))[1] for run in range(5)]
            extra[key] = median(repeats)["total_s"]
    report(runs, extra)


if __name__ == "__main__":
    main()
