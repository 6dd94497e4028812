"""Runs of very many tasks: they start at once, say how long they will take, and can be stopped."""

import contextlib
import itertools
import re
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from commands import finish, start, wait_for

from capacc.cli import computing
from capacc.cluster import clients, graph, progress
from capacc.report import bars


def paired(left, right):
    return f"({left} {right})"


def tree(values):
    """Eight at a time while there are over 128, and then from left to right."""

    def fold(first, *rest):
        return fold(paired(first, rest[0]), *rest[1:]) if rest else first

    while len(values) > 128:
        values = [fold(*values[i : i + 8]) for i in range(0, len(values), 8)]
    return fold(*values)


@pytest.mark.parametrize(
    ("count", "on_client"),
    [
        (1, False),
        (128, False),
        (1100, False),
        pytest.param(1100, True, marks=pytest.mark.integration),
    ],
)
def test_waves_leave_the_order_of_merging_as_it_is(count, on_client):
    with clients.local(2) if on_client else contextlib.nullcontext():
        found = graph.gather("test", graph.tasks("test", graph.Job(str), range(count)), paired)
    assert found == tree(list(map(str, range(count))))


def test_the_scheduler_holds_only_the_next_tasks_and_none_after_a_stop():
    held = []
    with clients.local(1) as client:

        def stop_at_the_first_result(label, done, total):
            if done:
                held.append(len(client.cluster.scheduler.tasks))
                raise InterruptedError

        with progress.watching(stop_at_the_first_result), pytest.raises(InterruptedError):
            graph.gather("test", graph.tasks("test", graph.Job(abs), range(20_000)), max)
        wait_for(lambda: not client.cluster.scheduler.tasks)
    assert held[0] < 2000


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_gives_the_time_left(monkeypatch, capsys, is_terminal):
    computing.narrate()
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    monkeypatch.setenv("TERM", "xterm")
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(bars, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with bars.in_terminal("done"), progress.stage("sample", 100, share=1) as tell:
        tell(0)
        clock.now = 20
        tell(10)
        if is_terminal:
            time.sleep(0.5)  # The bar is drawn by a thread of its own.
    assert re.search(r"(sample.*10%|10%.*sample).*about 3 min left", capsys.readouterr().err)


@pytest.mark.integration
def test_a_very_long_run_shows_the_time_left_and_ends_on_sigterm(tmp_path):
    flags = "--samples", "2e8", "--load-scale", 0.8, "--workers", 1  # Its store would fit the disk.
    driver = start("assess", "rts-gmlc", *flags, "--store", tmp_path)
    try:
        lines = (line for line in driver.stderr if line.startswith("sample:"))
        assert any("left" in line for line in itertools.islice(lines, 8))
    finally:
        driver.terminate()
    finish(driver, 143)


def test_a_signal_that_lands_in_a_finalizer_still_stops_the_run():
    program = """
import signal, time
from capacc import cli
from capacc.errors import Stopped

class Future:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def execute(arguments):
    try:
        Future()
        for _ in range(100):
            time.sleep(0.05)
    except Stopped:
        print("stopped")

cli.execute = execute
cli.main()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("stopped\n", "")


def test_a_notebook_gets_one_bar_that_goes_when_the_cell_ends(monkeypatch):
    drawn = []
    handle = SimpleNamespace(update=lambda data, raw: drawn.append(data["text/html"]))

    def display(data, raw, display_id):
        assert not drawn
        handle.update(data, raw)
        return handle

    shell = SimpleNamespace(kernel=None)
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(bars, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with bars.in_notebook(), bars.in_notebook(), progress.stage("sample", 100, share=1) as tell:
        for clock.now, done in ((0, 0), (20, 10), (40, 50)):
            tell(done)
    assert [re.findall(r'value="(.*?)"', each) for each in drawn] == [["0.100"], ["0.500"], []]
