"""A slow, stalled or shrinking cluster changes no result, and calls of capacc can be its tasks."""

import asyncio
import contextlib
import itertools
import json
import threading
import time
from pathlib import Path

import dask
import pytest
import stated_errors
from commands import run, wait_for
from distributed import Client, LocalCluster
from expected import FEW_SAMPLES, NOT_A_YEAR, expecting

import capacc
from capacc import CapaccError, InputError, LoadForecast
from capacc.cluster import clients, graph, progress, travel
from capacc.engine.model import workers
from capacc.engine.model.model import MODELS
from capacc.messages import INPUT, collected
from capacc.samples import side_by_side

pytestmark = expecting(FEW_SAMPLES, NOT_A_YEAR)
HERE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
HERE |= {"worker_dashboard_address": "127.0.0.1:0", "processes": False}


@contextlib.contextmanager
def cluster_of(workers, threads):
    """Jobs and results go through sockets here, as they do between nodes."""
    with (
        dask.config.set(clients.DASK_SETTINGS),
        LocalCluster(n_workers=workers, threads_per_worker=threads, **HERE) as cluster,
        Client(cluster) as client,
    ):
        yield client


def slow_down_transfers(client, seconds):
    for worker in client.cluster.workers.values():

        async def slowly(comm, send=worker.handlers["get_data"], **message):
            await asyncio.sleep(seconds)
            return await send(comm, **message)

        worker.handlers["get_data"] = slowly


def stall_clients(monkeypatch, seconds, every):
    """Hold up a client's loop just after it hears of a result, and each time a little later."""
    handle = Client._handle_key_in_memory
    heard = itertools.count()

    def pause(turns):
        if turns:
            asyncio.get_running_loop().call_soon(pause, turns - 1)
        else:
            time.sleep(seconds)

    def handle_and_pause(self, **message):
        handle(self, **message)
        stalls, rest = divmod(next(heard), every)
        if not rest:
            pause(stalls % 9)

    monkeypatch.setattr(Client, "_handle_key_in_memory", handle_and_pause)


def squares(count):
    return graph.each("square", graph.Job(pow, 2), range(count))


def test_a_result_that_is_slow_to_arrive_is_fetched_once():
    with cluster_of(1, 2) as client:
        slow_down_transfers(client, 1.2 * graph.LOOK_EVERY_S)
        assert squares(1) == [1]
        (worker,) = client.cluster.workers.values()
        assert len(worker.transfer_outgoing_log) == 1


def test_a_client_that_stalls_as_a_task_ends_still_gets_its_result(monkeypatch):
    monkeypatch.setattr(graph, "LOOK_EVERY_S", 0.02)
    stall_clients(monkeypatch, 0.03, every=1)
    with cluster_of(1, 2):
        assert [squares(1) for _ in range(18)] == [[1]] * 18


def lolh(scale):
    system = stated_errors.called(0).scale_load(scale)
    with collected():
        return float(capacc.simulate(system, 500, focus=True).metrics().lolh)


@pytest.mark.integration
def test_more_calls_than_threads_can_be_mapped_over_a_cluster():
    scales = [0.9, 0.9, 0.9, 0.91, 0.92, 0.93]
    with cluster_of(1, 2) as client:
        futures = client.map(lolh, scales, pure=False)
        found = [future.result(timeout=120) for future in futures]
    assert found == list(map(lolh, scales))


def test_a_worker_of_another_version_says_so():
    with pytest.raises(CapaccError, match=r"A worker runs capacc .* but this is 0\.0\.1"):
        travel._run_pickled("0.0.1", b"", 1)


def test_what_is_shared_travels_once_for_all_rounds():
    system = stated_errors.plain(0)
    job = graph.Job(getattr, system, shared=[system])
    with cluster_of(2, 1) as client:
        for _ in range(3):
            assert graph.each("peak", job, ["peak_mw"] * 4) == [system.peak_mw] * 4
        assert len(travel._pickled(job)) < 200
        assert sum(str(key).startswith("shared") for key in client.cluster.scheduler.tasks) == 1


def test_workers_limits_every_thread_that_computes(monkeypatch):
    threads = set()
    own = travel.Job.run

    def noting(job, item):
        threads.add(threading.get_ident())
        return own(job, item)

    monkeypatch.setattr(travel.Job, "run", noting)
    run(
        "assess", "ieee-rts-79", "--focus", "--samples", 300, "--load-scale", 0.9137, "--workers", 1
    )
    assert len(threads) == 1
    assert threading.get_ident() not in threads


def test_works_side_by_side_speak_and_fail_in_their_order():
    both_began = threading.Barrier(2, timeout=30)

    def first():
        both_began.wait()
        time.sleep(0.1)
        INPUT.warn("first")
        raise InputError("The first failed.")

    def second():
        both_began.wait()
        raise InputError("The second failed.")

    def endless():
        while True:
            squares(1)

    with clients.local(2), collected() as messages, pytest.raises(InputError, match="first"):
        side_by_side.run("test", [first, second, endless])
    assert messages == ["first"]


@pytest.mark.integration
def test_the_progress_of_a_whole_study_only_rises():
    shares = []
    with clients.local(2), progress.watching(lambda *_: shares.append(progress.share_done())):
        baseline = capacc.simulate(stated_errors.stored(0), 3000)
        capacc.accredit(baseline, "elcc", by="class", calibrate="eue=30", seasons="a=6,b=7")
    assert len(set(shares)) > 20
    assert all(later >= earlier - 1e-12 for earlier, later in itertools.pairwise(shares))
    assert 0.5 < shares[-1] <= 1


STUDY = """
system = "system"
variant = [{name = "A"}, {name = "B", retire = ["G0"]}]
accredit = [{by = "class"}]
"""
COMMANDS = {
    "assess": "system --focus --hourly",
    "accredit": "system --by class --precision 0.02 --seasons a=6,b=7",
    "calibrate": "system --target eue=30",
    "curve": "system --step 20 --span 20",
    "surface": "system --add Solar=0:100:50 --add B=0:40:40",
    "clear": "system --offers offers.csv --target eue=60 --no-focus",
    "outlook": "system --target eue=30 --precision 0.1",
    "run": "study.toml",
}


def figures(name, folder, monkeypatch, *flags):
    """Return the JSON of a command that starts from nothing, without its times."""
    folder.mkdir()
    peaks = [LoadForecast(year=2030 + n, peak_mw=850 + 20 * n) for n in range(2)]
    system = stated_errors.called(0)
    capacc.save(system.add(*peaks) if name == "outlook" else system, folder / "system")
    Path(folder, "offers.csv").write_text("name,price\nG1,30\nG2,20\nB,10\n")
    Path(folder, "study.toml").write_text(STUDY)
    monkeypatch.setenv("CAPACC_CACHE", str(folder / "cache"))
    MODELS.clear()
    workers._remembered.clear()
    words = name, *COMMANDS[name].split(), "--samples", 1500, *flags, "--json"
    out, _ = run(*words, cwd=folder)
    return json.loads(out, object_hook=lambda record: record | {"seconds": 0, "provenance": 0})


@pytest.mark.integration
@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_the_same_on_a_wide_cluster_with_every_fault(name, tmp_path, monkeypatch):
    wanted = figures(name, tmp_path / "here", monkeypatch, "--workers", 1)
    monkeypatch.setattr(graph, "LOOK_EVERY_S", 0.004)  # So that short delays outlast each wait.
    stall_clients(monkeypatch, 0.01, every=7)
    with cluster_of(2, 6) as client:
        slow_down_transfers(client, 0.006)
        cluster = client.cluster
        lost = []

        def lose_a_worker():
            wait_for(lambda: len(cluster.scheduler.task_prefixes) > 3)
            busy = wait_for(lambda: [each for each in cluster.workers.values() if each.data])[0]
            cluster.sync(busy.close, executor_wait=False)
            lost.append(busy)

        saboteur = threading.Thread(target=lose_a_worker)
        saboteur.start()
        scheduler = "--scheduler", cluster.scheduler_address
        found = figures(name, tmp_path / "there", monkeypatch, *scheduler)
        assert lost
        saboteur.join()
    assert found == wanted
