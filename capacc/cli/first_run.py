"""Compile the kernels side by side on a machine's first run.

Numba compiles one function at a time in a process. So each stage gets a process of its own, which
runs it on no samples and leaves the kernels in the cache. The run compiles any that are left.
"""

import gc
import subprocess
import sys
from collections.abc import Callable, Sequence

import numpy as np

from capacc.engine.evaluate import find_shortfalls, query_of, shadow_prices
from capacc.engine.kernels import layout
from capacc.engine.kernels.frames import sparse_frame
from capacc.engine.kernels.replay import replay, replay_lanes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, as_batch
from capacc.samples.drawing import proposals, rows, windows
from capacc.samples.drawing.episodes import find_episodes
from capacc.samples.focus.aiming import Aiming
from capacc.stats.sums import Sums
from capacc.system import System

_NONE = np.zeros(0, np.int64)


def _model() -> Model:
    """Return the smallest model. Its arrays have the same types as those of any other."""
    return Model(System(time=np.zeros(1, "datetime64[s]"), load_mw=np.ones(1)))


def _sampling(model: Model) -> None:
    list(rows.draw(model, model.screen(model.need()), 1, range(1)))
    rows.draws_of(model, 1, range(1))
    sparse_frame(_NONE, _NONE, _NONE, _NONE, 1)


def _episodes(model: Model) -> None:
    nothing = rows.taken(rows.row_buffer(model, 1), slice(0))
    find_shortfalls(model, find_episodes(model, 1, nothing, model.need()))


def _no_episodes(model: Model) -> layout.Episodes:
    _, t, margin_mw, out = rows.taken(rows.row_buffer(model, 1), slice(0))
    flags = np.zeros(0, bool)
    bridges = np.zeros((0, 0), layout.BRIDGE)
    rest = flags, t, bridges, flags, _NONE, np.zeros(0), np.zeros(0)
    return layout.Episodes(_NONE, np.zeros(1, np.int64), t, margin_mw, out, *rest)


def _derivatives(model: Model) -> None:
    shadow_prices(model, _no_episodes(model))
    Sums.of(np.zeros((1, 1)))


def _replays(model: Model) -> None:
    query = query_of(model, _no_episodes(model), as_batch([NOTHING]))
    fleet = model.fleet
    replay(fleet.fresh(), fleet, query, _NONE)
    replay_lanes(np.zeros(1, layout.STORAGE)[0], fleet.storage_specs, query, _NONE)


def _windows(model: Model) -> None:
    aim = Aiming(model).rough_aim()
    blank = windows.Picks.blank(range(1))
    list(windows.draw(model, model.plain_screen, aim, 1, blank, np.arange(1)))
    proposals.weigh(model, 1, np.zeros(1, np.int64), aim.tilts[0, :1], aim.areas)


STAGES: dict[str, Callable[[Model], None]] = {
    "episodes": _episodes,
    "derivatives": _derivatives,
    "replays": _replays,
    "windows": _windows,
}


def compile_side_by_side(stages: Sequence[str]) -> None:
    """Compile each of these stages in a process of its own, and the sampling in this one."""
    children = []
    quiet = subprocess.DEVNULL
    try:
        for stage in stages:
            command = [sys.executable, "-P", "-m", __name__, stage]
            children.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
        _sampling(_model())
        for child in children:
            child.wait()
    finally:
        for child in children:
            child.kill()
            child.wait()


if __name__ == "__main__":
    gc.disable()  # Collecting takes a tenth of the compiler's time, and the process soon ends.
    STAGES[sys.argv[1]](_model())
