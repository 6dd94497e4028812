"""Workers inside a job that the user holds, and on both nodes of the local SLURM."""

import json
import os
import shlex

import pytest
from commands import CAPACC, ENVIRONMENT, finish, run, serving, start, wait_for
from local_slurm import call, tidied

import capacc
from capacc.cluster import allocation

STUDY = """
system = "ieee-rts-79"
sweep.load_scale = [0.9, 0.95]
accredit = [{by = "class", precision = 0.01}]
"""


@pytest.fixture
def jobs(tmp_path):
    yield from tidied(tmp_path)


def test_outside_a_job_it_says_what_to_do(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    _, err = run("assess", "ieee-rts-79", "--cluster", "allocation", status=2)
    assert "not inside one. Run it in an sbatch script or after salloc" in err


def test_a_command_that_srun_starts_many_times_is_refused(monkeypatch):
    monkeypatch.setattr(allocation.shutil, "which", str)
    for name in ("JOB_ID", "JOB_NODELIST", "JOB_CPUS_PER_NODE", "STEP_NUM_TASKS"):
        monkeypatch.setenv(f"SLURM_{name}", "2")
    assert "run it once" in run("assess", "ieee-rts-79", "--cluster", "allocation", status=2)[1]


def in_a_job(jobs, folder, *command):
    """Submit a job that holds both nodes, and return its id."""
    variables = ENVIRONMENT | {
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
        "DASK_JOBQUEUE__SLURM__LOG_DIRECTORY": str(folder),
    }
    line = shlex.join(["env", *(f"{k}={v}" for k, v in variables.items()), *map(str, command)])
    size = "--nodes=2", "--ntasks=4", "--time=10", f"--job-name={jobs.name}"
    files = f"--chdir={folder}", "--output=out.json", "--error=err.txt"
    return call("sbatch", "--parsable", *size, *files, f"--wrap=exec {line}").strip()


def factors(out):
    return [case["resources"] for case in json.loads(out)["cases"]]


@pytest.mark.integration
def test_a_study_is_the_same_here_as_jobs_and_in_an_allocation(jobs, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)

    def study(name):
        return "run", "study.toml", "--json", "--out", name, "--store", tmp_path / f"{name}-stores"

    wanted = factors(run(*study("here"), cwd=tmp_path)[0])

    driver = start(*study("jobs"), "--cluster", jobs.profile(cores=2), cwd=tmp_path)
    listing = "squeue", "-h", "-n", jobs.name, "-t", "running", "-o", "%N"
    wait_for(lambda: sorted(call(*listing).split()) == ["node1", "node2"])
    assert factors(finish(driver)[0]) == wanted
    wait_for(jobs.gone)

    in_a_job(jobs, tmp_path, *CAPACC, *study("inside"), "--cluster", "allocation")
    wait_for(jobs.gone, 300)
    assert "on the job's 2 node(s)" in (tmp_path / "err.txt").read_text()
    assert factors((tmp_path / "out.json").read_text()) == wanted


@pytest.mark.integration
def test_an_allocation_serves_a_notebook_and_replaces_a_step_that_ends(jobs, tmp_path):
    file = tmp_path / "scheduler.json"
    serve = "cluster", "start", "allocation", "--scheduler-file", file
    job = in_a_job(jobs, tmp_path, *CAPACC, *serve)
    wait_for(file.exists)
    assert json.loads(file.read_text())["address"].startswith("tls://127.0.0.1:")
    with capacc.connect(file) as client:
        client.wait_for_workers(2, 60)
        assert sorted(client.run(lambda: os.environ["SLURMD_NODENAME"]).values()) == [
            "node1",
            "node2",
        ]
        first = set(client.nthreads())
        call("scancel", "--signal=KILL", f"{job}.0")
        wait_for(lambda: set(client.nthreads()) - first)
        assert list(client.nthreads().values()) == [2, 2]
    call("scancel", "--signal=TERM", "--batch", job)
    wait_for(jobs.gone)
    assert not file.exists()


@pytest.mark.integration
def test_slurm_workers_have_the_settings_and_can_call_capacc(jobs, tmp_path):
    def lolh(scale):
        system = capacc.load("ieee-rts-79").scale_load(scale)
        return float(capacc.simulate(system, 500).metrics().lolh)

    def is_profiled():
        import dask

        return dask.config.get("distributed.worker.profile.enabled")

    file = tmp_path / "scheduler.json"
    scales = [1, 1.01, 1.02]
    with serving(jobs.profile(jobs=1), file), capacc.connect(file) as client:
        assert client.dashboard_link == json.loads(file.read_text())["dashboard"]
        assert list(client.run(is_profiled).values()) == [False]
        found = [future.result(timeout=120) for future in client.map(lolh, scales)]
    assert found == list(map(lolh, scales))


@pytest.mark.integration
def test_slurm_workers_under_a_nanny_reuse_the_memory_that_they_free(jobs, tmp_path):
    def page_faults(arrays):
        import resource

        import numpy as np

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(arrays):
            np.ones(1 << 20, np.uint8)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    file = tmp_path / "scheduler.json"
    profile = jobs.profile(jobs=1, cores=2, processes=2)
    with serving(profile, file), capacc.connect(file) as client:
        assert all(client.run(lambda dask_worker: dask_worker.nanny).values())
        # An array of 1 MB has 256 pages, so this is fewer than one fault for each array.
        assert client.submit(page_faults, 2000).result(timeout=120) < 2000
