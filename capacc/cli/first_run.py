"""Compile the kernels that a command will need, side by side, the first time that it needs them.

Numba compiles one function at a time in a process. So a few processes take *stages* in turn. Each
runs its stage on no samples, which leaves the kernels in the cache. Any kernel that was not
foreseen is compiled when it is called.
"""

import gc
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from capacc.cluster import graph, progress
from capacc.engine import evaluate
from capacc.engine.kernels import layout
from capacc.engine.kernels.frames import sparse_frame
from capacc.engine.kernels.jit import cache_folder
from capacc.engine.kernels.replay import replay, response_use
from capacc.engine.model.model import Model
from capacc.samples.drawing import proposals, rows, windows
from capacc.samples.drawing.episodes import find_episodes
from capacc.samples.focus.rough import RoughModel, View, proposal_by
from capacc.stats.sums import Sums
from capacc.system import System

_NONE = np.zeros(0, np.int64)
_NO_TERMS = evaluate.UNPERTURBED.terms


def _model(is_simple: bool) -> Model:
    """Return the smallest model, with one of the two kinds of fleet that kernels are made for."""
    model = Model(System(time=np.zeros(1, "datetime64[s]"), load_mw=np.ones(1)))
    if not is_simple:
        model.fleet = layout.Fleet(*model.fleet)
    return model


def _periods(model: Model) -> None:
    list(rows.draw(model, model.plain_screen, 1, range(1)))
    rows.draws_of(model, 1, range(1))
    sparse_frame(_NONE, _NONE, _NONE, _NONE, 1)


def _windows(model: Model) -> None:
    rough = RoughModel(model)
    aim = rough.aim(proposal_by([rough.risk_of(View(model, _NO_TERMS), np.ones(1, bool))]))
    blank = windows.Picks.blank(range(1))
    list(windows.draw(model, model.plain_screen, aim, 1, blank, np.arange(1)))
    proposals.weigh(model, 1, np.zeros(1, np.int64), aim.tilts[0, :1], aim.areas)


def _episodes(model: Model) -> None:
    nothing = rows.taken(rows.row_buffer(model, 1), slice(0))
    evaluate.find_shortfalls(model, find_episodes(model, 1, nothing, model.need()))


def _no_episodes(model: Model) -> layout.Episodes:
    _, t, margin_mw, out = rows.taken(rows.row_buffer(model, 1), slice(0))
    flags = np.zeros(0, bool)
    bridges = np.zeros((0, 0), layout.BRIDGE)
    rest = flags, t, bridges, flags, _NONE, np.zeros(0), np.zeros(0)
    return layout.Episodes(_NONE, np.zeros(1, np.int64), t, margin_mw, out, *rest)


def _derivatives(model: Model) -> None:
    evaluate.shadow_prices(model, _no_episodes(model))


def _replays(is_in_lanes: bool, model: Model) -> None:
    episodes = _no_episodes(model)
    query = evaluate.query_of(model, episodes, evaluate.UNPERTURBED)
    if is_in_lanes:
        evaluate.outcomes(model, query, _NONE)
    else:
        replay(model.fleet.fresh(), model.fleet, query, _NONE)
    evaluate.shifted(model, episodes, _NO_TERMS)
    Sums.of(np.zeros((1, 1)))


def _calls(model: Model) -> None:
    response_use(model.fleet.fresh(), model.steps, _no_episodes(model))


class Stage(NamedTuple):
    """Some kernels that are compiled together."""

    run: Callable[[Model], None]
    is_simple: bool
    effort: int  # Roughly its seconds. It sets the order of the stages, and their share of the bar.


STAGES = {
    "episodes": Stage(_episodes, False, 10),
    "derivatives": Stage(_derivatives, False, 10),
    "windows": Stage(_windows, True, 9),
    "simple episodes": Stage(_episodes, True, 8),
    "periods": Stage(_periods, True, 7),
    "simple derivatives": Stage(_derivatives, True, 5),
    "calls": Stage(_calls, False, 3),
    "replays": Stage(partial(_replays, False), False, 3),
    "simple replays": Stage(partial(_replays, False), True, 2),
    "lanes": Stage(partial(_replays, True), True, 2),
}


def stages_for(model: Model, focus: bool, slopes: bool, outcomes: bool) -> list[str]:
    """Return the stages for a model, given whether its work has windows, slopes and replays."""
    kind = "simple " if isinstance(model.fleet, layout.SimpleFleet) else ""
    wanted = {
        "periods": True,
        "windows": focus,
        "calls": bool(model.system.demand_response),
        f"{kind}episodes": True,
        f"{kind}derivatives": slopes or focus or model.has_jumps,
        f"{kind}replays" if evaluate.needs_full_replay(model) else "lanes": outcomes,
    }
    return [name for name in STAGES if wanted.get(name)]


def still_to_compile(stages: Sequence[str]) -> list[str]:
    """Return those of the stages that have not been compiled on this machine."""
    return [name for name in stages if not (cache_folder() / f"{name}.done").exists()]


def compile_side_by_side(stages: Sequence[str], processes: int) -> None:
    """Compile these stages, in at most so many processes."""
    waiting = SimpleQueue[str]()
    for name in stages:
        waiting.put(name)
    done: list[str] = []
    total = sum(STAGES[name].effort for name in stages)
    command = [sys.executable, "-P", "-m", __name__]
    pipe = subprocess.PIPE
    children: list[subprocess.Popen] = []

    def keep_busy(child: subprocess.Popen) -> None:
        """Hand stages to a process until none is left. If it fails, the run compiles the rest."""
        assert child.stdin and child.stdout
        while not waiting.empty():
            name = waiting.get_nowait()  # If another thread took the last, this ends with Empty.
            print(name, file=child.stdin, flush=True)
            if not child.stdout.readline():
                return
            done.append(name)

    with progress.stage("compile", total, share=1) as tell, ThreadPoolExecutor(processes) as pool:
        try:
            for _ in stages[:processes]:
                child = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
                )
                children.append(child)
            threads = [pool.submit(keep_busy, child) for child in children]
            while wait(threads, timeout=1).not_done:
                tell(min(sum(STAGES[name].effort for name in done), total - 1))
        finally:
            for child in children:
                child.kill()
                child.wait()


def _compile_missing(stages: Sequence[str]) -> None:
    from dask.system import CPU_COUNT

    if missing := still_to_compile(stages):
        compile_side_by_side(missing, CPU_COUNT)


def compile_on_a_worker(stages: Sequence[str]) -> None:
    """Compile these stages on a node of the cluster, whose processor may not be like this one."""
    graph.each("compile", graph.Job(_compile_missing), [stages])


def load(stages: Sequence[str]) -> None:
    """Bring the kernels of these stages into this process, and compile any that are not cached."""
    for name in stages:
        stage = STAGES[name]
        stage.run(_model(stage.is_simple))
        (cache_folder() / f"{name}.done").touch()


def _serve() -> None:
    """Compile each stage that is named on standard input, and answer with a line for each."""
    gc.disable()  # Collecting takes a tenth of the compiler's time, and the process soon ends.
    for line in sys.stdin:
        load([line.strip()])
        print(line.strip(), flush=True)


if __name__ == "__main__":
    _serve()
