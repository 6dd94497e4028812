"""The local SLURM behind wrappers that make it behave as real sites do."""

import atexit
import contextlib
import os
import shutil
import signal
import socket
import time

import commands
import dask
import numpy as np
import psutil
import pytest
from commands import finish, run, start, wait_for
from local_slurm import call, tidied

from capacc.cluster import slurm

pytestmark = pytest.mark.integration
ASSESS = ("assess", "ieee-rts-79", "--samples", 500, "--cluster")
HELD = {"job-extra-directives": ["--hold"]}


@pytest.fixture
def jobs(tmp_path):
    yield from tidied(tmp_path)


@pytest.fixture
def wrap(jobs, tmp_path, monkeypatch):
    """Puts a shell script in the place of a command, which it can call as $real."""
    (folder := tmp_path / "bin").mkdir()
    path = f"{folder}:{commands.ENVIRONMENT['PATH']}"

    def put(command, body):
        real = shutil.which(command, path=path.partition(":")[2])
        (folder / command).write_text(f"#!/bin/bash\nreal={real}\n{body}\n")
        (folder / command).chmod(0o755)

    monkeypatch.setenv("PATH", path)
    monkeypatch.setitem(commands.ENVIRONMENT, "PATH", path)
    return put


@pytest.fixture
def bystander(jobs):
    """Another job of the same user, which must still be there afterwards."""
    job = call("sbatch", "--parsable", "--hold", "--output=/dev/null", "--wrap=true").strip()
    yield job
    state = call("squeue", "-h", "-t", "all", "-j", job, "-o", "%T").strip()
    call("scancel", job)
    assert state == "PENDING"


def wait_held(jobs, **keys):
    """Stop a run whose job is held, once it has said so. Returns what it said until then."""
    driver, said = start(*ASSESS, jobs.profile(jobs=1, **HELD | keys)), ""
    try:
        for line in driver.stderr:
            said += line
            if "JobHeldUser" in line or "has ended" in line:
                break
    finally:
        driver.send_signal(signal.SIGTERM)
    finish(driver, 143)
    assert "JobHeldUser" in said
    assert len(jobs.ids()) == 1
    assert jobs.gone()
    return said


@pytest.mark.parametrize("form", ["", "--parsable"])
def test_numbers_in_a_banner_are_not_taken_for_the_job(jobs, wrap, bystander, form):
    banner = f"printf 'Welcome to the Stampede{bystander} Supercomputer \\xff\\n{bystander}\\n'"
    wrap("sbatch", f'{banner}; $real {form} "$@"; echo "Hours left:"; echo {bystander}')
    said = wait_held(jobs)
    assert f"job {jobs.ids()[0]} is waiting" in said


def test_nothing_is_cancelled_when_sbatch_gives_no_id(jobs, wrap, bystander):
    wrap("sbatch", f'echo "Hours left:"; echo {bystander}; $real --quiet "$@"')
    _, err = run(*ASSESS, jobs.profile(jobs=1, **HELD), status=1)
    (left,) = jobs.ids("pending")
    call("scancel", left)
    assert "did not give its id" in err


def test_a_rejection_on_standard_output_is_passed_on(jobs, wrap):
    wrap("sbatch", "echo Welcome; echo '--> Your allocation has expired'; exit 1")
    assert "allocation has expired" in run(*ASSESS, jobs.profile(), status=2)[1]


def test_a_job_in_a_hidden_partition_is_not_taken_for_ended(jobs, wrap):
    if not os.getuid():  # Nothing is hidden from root.
        wrap("squeue", 'exec setpriv --reuid=65534 $real "$@"')
    wait_held(jobs, queue="hidden")


def test_the_users_filters_hide_no_job_from_squeue_or_scancel(jobs, monkeypatch):
    for name, value in {"SQUEUE_NAMES": "other", "SCANCEL_STATE": "RUNNING"}.items():
        monkeypatch.setenv(name, value)
    wait_held(jobs)


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(jobs, wrap):
    """The local SLURM plays the other cluster. The default one knows no job."""
    wrap("sbatch", 'sed -i /--clusters/d "$1"; echo "$($real "$1") on cluster far"')
    for command in ("squeue", "scancel"):
        wrap(command, '[ "$1" = --clusters=far ] || exit 0; echo CLUSTER: far; $real "${@:2}"')
    said = wait_held(jobs, **{"job-extra-directives": ["--hold", "--clusters=far"]})
    assert "on far is waiting" in said


def test_a_controller_that_does_not_answer_ends_no_job(jobs, wrap, tmp_path):
    once = f"mkdir {tmp_path}/asked 2>/dev/null && echo Socket timed out >&2 && exit 1"
    wrap("squeue", f'{once}; $real "$@"')
    assert "squeue does not answer: Socket timed out" in wait_held(jobs)


def show_reason(wrap, reason):
    wrap("squeue", f'set -o pipefail; $real "$@" | sed s/JobHeldUser/{reason}/')


def test_an_invalid_account_that_passes_does_not_end_the_run(jobs, wrap):
    show_reason(wrap, "InvalidAccount")
    driver = start(*ASSESS, jobs.profile(jobs=1, **HELD))
    try:
        assert any("SLURM's reason: InvalidAccount" in line for line in driver.stderr)
        call("scontrol", "release", *jobs.ids("pending"))
    finally:
        out, _ = finish(driver)
    assert "EUE" in out


def test_an_invalid_account_that_lasts_ends_it(jobs, wrap, monkeypatch):
    monkeypatch.setattr("capacc.cluster.supervisor.DOUBTFUL_S", 1)
    show_reason(wrap, "InvalidAccount")
    assert ": InvalidAccount. Check" in run(*ASSESS, jobs.profile(jobs=1, **HELD), status=2)[1]


def test_a_dependency_that_failed_ends_the_run(jobs):
    failed = call("sbatch", "--parsable", "--output=/dev/null", "--wrap=false").strip()
    profile = jobs.profile(jobs=1, **{"job-extra-directives": [f"--dependency=afterok:{failed}"]})
    driver = start(*ASSESS, profile)
    try:
        wait_for(lambda: driver.poll() is not None, 60)
    finally:
        driver.terminate()
    assert ": DependencyNeverSatisfied. Check" in finish(driver, 2)[1]


def test_a_limit_on_submissions_does_not_end_a_run_that_has_workers(jobs, wrap, tmp_path):
    tries = tmp_path / "tries"
    with slurm.start(slurm.read_profile(jobs.profile(jobs=1))) as (client, supervisor):
        wrap("sbatch", f"echo >> {tries}; echo QOSMaxSubmitJobPerUserLimit >&2; exit 1")
        for count in range(1, 5):
            client.cluster.scale(jobs=2)
            wait_for(lambda n=count: tries.exists() and len(tries.read_text()) >= n)
            wait_for(lambda: len(client.cluster.worker_spec) == 1)
        supervisor.check()


@pytest.mark.parametrize(
    ("key", "status"), [("shared-temp-directory", 2), ("log-directory", 1)], ids=["keys", "logs"]
)
def test_a_folder_that_the_nodes_do_not_share_is_named(jobs, wrap, tmp_path, key, status):
    (folder := tmp_path / "login-node-only").mkdir()
    wrap("sbatch", f'sed -i "s|{folder}|{folder}/not-there|g" "$1"; $real "$1"')
    _, err = run(*ASSESS, jobs.profile(jobs=1, **{key: str(folder)}), status=status)
    assert all(words in err.partition("Error:")[2] for words in (key, str(folder), "every node"))
    assert len(jobs.ids()) == (1 if key == "shared-temp-directory" else 3)


def test_adaptive_scaling_closes_whole_jobs_and_keeps_the_minimum(jobs):
    keys = {"cores": 2, "processes": 2, "jobs": None, "minimum-jobs": 1, "maximum-jobs": 2}
    with slurm.start(slurm.read_profile(jobs.profile(**keys))) as (client, _):
        adaptive = client.cluster._adaptive
        fewest, adaptive.minimum, adaptive.wait_count = adaptive.minimum, adaptive.maximum, 1
        client.wait_for_workers(4, 90)
        both, workers = jobs.ids("running"), client.cluster.scheduler.workers
        # The two workers that are cheapest to close are then in different jobs.
        second = [address for address, worker in workers.items() if worker.name.endswith("-1")]
        held = [client.scatter(np.full(1000, i), workers=[x]) for i, x in enumerate(second)]
        adaptive.minimum = fewest
        wait_for(lambda: len(jobs.ids("running")) < 2)
        time.sleep(5)  # Two more rounds of adapting.
        (kept,) = jobs.ids("running")
        assert kept in both
        assert [part[0] for part in client.gather(held)] == [0, 1]


def test_a_replacement_keeps_its_place_in_a_slow_queue(jobs, wrap):
    """Some seconds after it loses a worker, Dask cancels whichever job then has its name."""
    patience_s = 10
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": patience_s}),
        slurm.start(slurm.read_profile(jobs.profile(jobs=1))) as (_, supervisor),
    ):
        wrap("sbatch", '$real --hold "$@"')
        (lost,) = jobs.ids()
        call("scancel", "--signal=KILL", "--full", lost)
        replacement = wait_for(lambda: jobs.ids("pending"))
        time.sleep(patience_s + 2)
        supervisor.check()
        assert jobs.ids("pending") == replacement
        assert len(jobs.ids()) == 2


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_sites_ports_and_no_time_limit_reach_the_running_cluster(jobs):
    for_scheduler, for_worker = free_port(), free_port()
    site = {
        "jobqueue.slurm.scheduler-options": {"port": for_scheduler},
        "jobqueue.slurm.worker-extra-args": ["--worker-port", for_worker],
    }
    with dask.config.set(site):
        profile = slurm.read_profile(jobs.profile(jobs=1, queue="hidden", walltime=0))
        with slurm.start(profile) as (client, _):
            assert client.scheduler.address == f"tls://127.0.0.1:{for_scheduler}"
            assert list(client.nthreads()) == [f"tls://127.0.0.1:{for_worker}"]
            assert call("squeue", "-h", "-j", *jobs.ids(), "-o", "%l").strip() == "UNLIMITED"


def test_a_worker_that_hangs_does_not_outlive_its_job(jobs):
    with slurm.start(slurm.read_profile(jobs.profile(jobs=1))) as (client, _):
        (pid,) = client.run(os.getpid).values()
        worker = psutil.Process(pid)
        client.run(atexit.register, time.sleep, 100)
    try:
        wait_for(jobs.gone)
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 10)
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()
