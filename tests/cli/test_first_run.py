"""A first run compiles what its system needs and no more, and says how far it has got."""

import os
import subprocess
import sys
import threading

import pytest
from systems import random_system

import capacc
from capacc.cli import first_run
from capacc.engine.kernels import jit
from capacc.engine.model.model import Model

COUNT_MISSES = """
import sys
from engine.kernels.test_kernels import entry_points
from capacc.cli import execute
try:
    execute(sys.argv[1:])
finally:
    print("Compiled late:", *(each.__name__ for each in entry_points() if each.stats.cache_misses))
"""


def test_the_stages_follow_from_the_system_and_the_question():
    simple = Model(capacc.load("ieee-rts-79"))
    assert first_run.stages_for(simple, focus=False, slopes=False, outcomes=False) == [
        "simple episodes",
        "periods",
    ]
    regions = Model(random_system(1, regions=2))
    wanted = {"episodes", "derivatives", "windows", "periods", "replays"}
    assert set(first_run.stages_for(regions, focus=True, slopes=False, outcomes=True)) == wanted


@pytest.mark.integration
def test_a_first_run_shows_its_compiling_and_leaves_none_for_the_tasks(tmp_path):
    """Only one stage is left to compile, as all of them take too long."""
    from capacc.engine.kernels.jit import cache_folder

    kernels = tmp_path / "kernels" / cache_folder().name
    kernels.mkdir(parents=True)
    for file in cache_folder().glob("*.*"):
        if "replay_lanes" not in file.name and file.name != "lanes.done" and file.is_file():
            (kernels / file.name).write_bytes(file.read_bytes())
    line = ["accredit", "ieee-rts-79", "--method", "mri", "--samples", "500", "--by", "class"]
    environment = os.environ | {
        "CAPACC_CACHE": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    first, second = (
        subprocess.run(
            [sys.executable, "-c", COUNT_MISSES, *line],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.startswith("Reading ieee-rts-79\n")
    assert "compile: 100%" in first.stderr
    assert first.stdout.endswith("Compiled late:\n")
    assert "ompil" not in second.stderr


def test_a_process_waits_for_one_that_is_compiling_the_same_kernel():
    order = []
    lock_file = jit.cache_folder() / "waited_for.lock"
    hold = f"import locket\nwith locket.lock_file({str(lock_file)!r}): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as other:
        other.stdout.readline()

        def release():
            order.append("released")
            other.communicate("\n")

        timer = threading.Timer(0.3, release)
        timer.start()
        jit._one_at_a_time(order.append, "waited_for", "compiled")
        timer.join()
    assert order == ["released", "compiled"]
