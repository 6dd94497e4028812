"""Real sbatch jobs, on the SLURM that cluster/local-slurm.sh starts."""

import json
import os
import re
import signal
import subprocess

import pytest
from commands import ENVIRONMENT, ROOT, finish, run, serving, start, wait_for
from local_slurm import call, skip_without_slurm, tidied

import capacc
from capacc.cluster import progress, slurm

SAMPLES = 100_000
OPTIONS = ("--samples", SAMPLES, "--chunk-samples", 1024, "--method", "elcc", "--json")
pytestmark = pytest.mark.integration


@pytest.fixture
def jobs(tmp_path):
    yield from tidied(tmp_path)


@pytest.fixture(scope="module")
def local():
    skip_without_slurm()
    baseline = capacc.simulate(capacc.load("rts-gmlc"), SAMPLES, chunk_samples=1024)
    return baseline.outcomes(), capacc.accredit(baseline, "elcc").factor.values.tolist()


def assert_as_local(out, store, local):
    assert [row["factor"] for row in json.loads(out)["resources"]] == local[1]
    assert capacc.open_baseline(store).outcomes().equals(local[0])


def test_jobs_cancelled_during_the_baseline_and_during_elcc(jobs, local):
    cancelled = {}
    with slurm.start(slurm.read_profile(jobs.profile())) as (client, _):

        def cancel_one(label, done, total):
            if label in ("sample", "elcc round 1") and label not in cancelled:
                assert done < total
                wait_for(lambda: any(client.has_what().values()))
                address = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
                cancelled[label] = client.run(os.getenv, "SLURM_JOB_ID", workers=[address])[address]
                call("scancel", "--signal=KILL", "--full", cancelled[label])

        client.wait_for_workers(2, 60)
        with progress.watching(cancel_one):
            baseline = capacc.simulate(capacc.load("rts-gmlc"), SAMPLES, chunk_samples=1024)
            factors = capacc.accredit(baseline, "elcc").factor.values.tolist()
        assert baseline.outcomes().equals(local[0])
        wait_for(lambda: len(jobs.ids()) == 4)  # Both are replaced.
    assert len(set(cancelled.values())) == 2
    assert factors == local[1]


def test_a_killed_driver_and_damaged_chunks(jobs, local, tmp_path):
    store = tmp_path / "store"
    command = ("accredit", "rts-gmlc", *OPTIONS, "--store", store, "--cluster", jobs.profile())
    driver = start(*command)

    def sealed():
        return [int(file.stem) for file in store.glob("tight/*.zip")]

    try:
        wait_for(lambda: len(sealed()) > 2)
    finally:
        driver.kill()
        driver.communicate()
    first, second, *rest = sealed()
    assert len(rest) < SAMPLES // 1024 - 2
    (store / f"margin/c.{first}.0").unlink()
    os.truncate(store / f"tight/{second}.zip", 100)
    out, err = run(*command)
    assert "2 damaged chunk(s)" in err
    assert "ssh -N -L" in err
    assert_as_local(out, store, local)


def test_a_kept_cluster_serves_runs_and_cancels_its_jobs_on_sigterm(jobs, local, tmp_path):
    file, adaptive = (
        tmp_path / "scheduler.json",
        {"jobs": None, "minimum-jobs": 1, "maximum-jobs": 2},
    )
    with serving(jobs.profile(cores=2, processes=2, **adaptive), file):
        assert json.loads(file.read_text())["address"].startswith("tls://127.0.0.1")
        out, _ = run(
            "accredit", "rts-gmlc", *OPTIONS, "--store", tmp_path / "s", "--scheduler", file
        )
        assert_as_local(out, tmp_path / "s", local)
        assert jobs.ids("running")
    assert not jobs.ids("pending,running")


def test_focus_and_precision_give_what_they_give_here(jobs, tmp_path):
    command = ("accredit", "rts-gmlc", "--by", "class", "--precision", 0.002, "--json", "--store")
    here = json.loads(run(*command, tmp_path / "here")[0])
    there = json.loads(run(*command, tmp_path / "there", "--cluster", jobs.profile())[0])
    assert there["focus"]
    assert (there["metrics"], there["resources"]) == (here["metrics"], here["resources"])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_long_wait_gives_slurms_reason_and_a_signal_cancels_it(jobs, number):
    driver = start(
        "assess", "ieee-rts-79", "--cluster", jobs.profile(**{"job-extra-directives": ["--hold"]})
    )
    try:
        assert any("SLURM's reason: JobHeldUser" in line for line in driver.stderr)
    finally:
        driver.send_signal(number)
    assert "Stopped" in finish(driver, 128 + number)[1]
    assert jobs.gone()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"queue": "nowhere"}, "invalid partition"),
        ({"walltime": "9:00:00"}, "never start job .*: Partition"),
        ({"jobs": 1, "python": "/no/python"}, "/no/python: No such file"),
    ],
)
def test_jobs_that_cannot_run_give_the_reason(jobs, keys, reason):
    assert re.search(
        reason,
        run(
            "assess",
            "ieee-rts-79",
            "--cluster",
            jobs.profile(**keys),
            status=1 if "python" in keys else 2,
        )[1],
    )


def test_the_sbatch_script_runs_a_study_unattended(jobs, tmp_path):
    (tmp_path / "study.toml").write_text('system = "ieee-rts-79"\nsamples = 2000\n[[accredit]]\n')
    command = [
        "sbatch",
        "--parsable",
        ROOT / "cluster/study.sbatch",
        "study.toml",
        jobs.profile(jobs=1),
    ]
    job = subprocess.check_output(
        command, cwd=tmp_path, env=os.environ | ENVIRONMENT, text=True
    ).strip()
    wait_for(lambda: not call("squeue", "-h", "-j", job))
    assert (tmp_path / "results/study/report.html").exists(), (
        tmp_path / f"slurm-{job}.out"
    ).read_text()
