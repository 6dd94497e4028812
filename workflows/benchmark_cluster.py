"""How much 112 cores would speed up whole commands. The figures are simulated: see schedules.py."""

import argparse
import contextlib
import gc
import io
import json
import operator
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import schedules
from benchmark import child
from benchmark_markets import market_command
from benchmark_study import BY_CLASS, CALIBRATED, UTILITY

from capacc.cli import computing, execute, first_run
from capacc.cluster import graph
from capacc.paths import cache_dir

CORES = 112
SWEEP = f"""
system = "{UTILITY.as_posix()}"
changes.year = 2027
sweep.load_scale = {[round(0.95 + 0.005 * case, 3) for case in range(20)]}
accredit = [{{by = "class", precision = 0.02}}]
"""
CHECKED = "surface"  # This run is also made for real, on two cores.


def runs(folder: Path) -> dict[str, tuple]:
    """Return the words of each command, by a short name."""
    (folder / "sweep.toml").write_text(SWEEP)
    grid = "--add", "Solar PV=0:5000:1000", "--add", "Storage=0:2500:500"
    return {
        "0.0005": (*BY_CLASS, *CALIBRATED, "--precision", 0.0005),
        "market": market_command("full-study", folder),
        "outlook": ("outlook", UTILITY),
        "sweep": ("run", folder / "sweep.toml", "--out", folder / "sweep"),
        "0.002": (*BY_CLASS, *CALIBRATED, "--precision", 0.002),
        "surface": ("surface", "new-england", *grid),
    }


def in_this_process(cores: int, words: list[str]) -> dict:
    """Record a command for so many cores, or with 0, run it as it is. Most imports come before."""
    from capacc.cli import running  # noqa: F401

    gc.set_threshold(500_000)  # As the command does.
    first_run.load(list(first_run.STAGES))
    recorder = schedules.Recorder()
    own = computing.computing
    took_s = []

    @contextlib.contextmanager
    def timed(*arguments: object):
        with recorder.recording(cores) if cores else own(*arguments):
            started = time.perf_counter()
            yield
            took_s.append(time.perf_counter() - started)

    with (
        mock.patch.object(computing, "computing", timed),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        execute(words)
    return {"steps": recorder.steps, "kernels_s": recorder.kernels_s, "wall_s": took_s[0]}


def in_a_child(cores: int, words: tuple) -> dict:
    """Do that in a fresh process, whose cache has only the kernels."""
    with tempfile.TemporaryDirectory() as cache:
        shutil.copytree(cache_dir("kernels"), Path(cache, "kernels"))
        call = json.dumps([cores, list(map(str, words))])
        text, _ = child("env", f"CAPACC_CACHE={cache}", sys.executable, __file__, "--call", call)
    return json.loads(text)


def dask_costs() -> schedules.Costs:
    """Measure rounds of one empty task and of many, on worker processes that are reached by TLS."""
    from distributed import Client, LocalCluster, Security

    here = {"host": "127.0.0.1", "dashboard_address": None, "security": Security.temporary()}
    with (
        mock.patch.dict(os.environ),  # Or the nanny's variables would reach the runs that follow.
        LocalCluster(n_workers=1, threads_per_worker=2, **here) as cluster,
        Client(cluster),
    ):

        def each_s(tasks: int, rounds: int) -> tuple[float, float]:
            core_s, wall_s = time.process_time(), time.perf_counter()
            for _ in range(rounds):
                graph.gather(
                    "empty", graph.tasks("empty", graph.Job(abs), range(tasks)), operator.add
                )
            return (time.process_time() - core_s) / rounds, (time.perf_counter() - wall_s) / rounds

        each_s(100, 2)
        (one_core_s, one_wall_s), (many_core_s, _) = each_s(1, 100), each_s(101, 10)
    task_s = (many_core_s - one_core_s) / 100
    return schedules.Costs(one_core_s - task_s, task_s, max(one_wall_s - one_core_s, 0))


def row(name: str, recorded: dict, costs: schedules.Costs) -> str:
    total = schedules.totals(recorded["steps"])
    core_s = total.caller_s + total.tasks_s
    wall_s = schedules.played_s(recorded["steps"], CORES, costs)
    shares = f"{total.caller_s / core_s:.1%} | {1 - recorded['kernels_s'] / total.tasks_s:.0%}"
    cells = f"{core_s:.0f} | {shares} | {total.rounds:,} | {total.tasks:,}"
    return f"| {name} | {cells} | {wall_s:.1f} | {core_s / wall_s:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the runs to make. By default, all")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="save the recordings")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if options.call:
        return print(json.dumps(in_this_process(*json.loads(options.call))))

    first_run.compile_side_by_side(first_run.still_to_compile(list(first_run.STAGES)), 2)
    costs = dask_costs()
    round_ms, task_ms, latency_ms = (1000 * seconds for seconds in costs)
    print(f"The scheduler takes {round_ms:.1f} ms for a round, and {task_ms:.2f} ms for a task.")
    print(f"Each round waits {latency_ms:.1f} ms more.")
    with tempfile.TemporaryDirectory() as folder:
        words = runs(Path(folder))
        names = options.names or list(words)
        if CHECKED in names:
            steps = in_a_child(2, words[CHECKED])["steps"]
            played_s = schedules.played_s(steps, 2, costs, has_processes=False)
            real_s = in_a_child(0, words[CHECKED])["wall_s"]
            print(f"On 2 cores, {CHECKED} is played in {played_s:.1f} s, and takes {real_s:.1f} s.")
        head = "Core s | By the caller | Of tasks, outside kernels | Rounds | Tasks"
        print(f"\n| Run | {head} | Wall s on {CORES} cores | Times as fast |\n|" + "---|" * 8)
        with ThreadPoolExecutor(2) as pool:
            recordings = pool.map(lambda name: in_a_child(CORES, words[name]), names)
            for name, recorded in zip(names, recordings, strict=True):
                print(row(name, recorded, costs), flush=True)
                if options.keep:
                    (options.keep / f"{name}.json").write_text(json.dumps(recorded["steps"]))


if __name__ == "__main__":
    main()
