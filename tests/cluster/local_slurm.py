"""Jobs on the SLURM that cluster/local-slurm.sh starts."""

import json
import os
import shutil
import subprocess
import uuid

import pytest
from commands import wait_for

PLAIN = dict(os.environ)


def call(*command):
    """SLURM's own command, whatever a test has put on the PATH or in the environment."""
    return subprocess.check_output(command, text=True, env=PLAIN)


def skip_without_slurm():
    if not (shutil.which("sbatch") and os.environ.get("SLURM_CONF")) or "capacc" not in call(
        "scontrol", "show", "config"
    ):
        pytest.skip("no test SLURM: run cluster/local-slurm.sh start DIR and set SLURM_CONF")


class Jobs:
    """A profile with a job name of its own, and a view of its jobs."""

    def __init__(self, folder):
        self.name, self.folder = f"test-{uuid.uuid4().hex[:8]}", folder

    def profile(self, **more):
        keys = {
            "name": self.name,
            "cores": 1,
            "memory": "2GB",
            "interface": "lo",
            "walltime": "10",
            "jobs": 2,
        }
        keys["log-directory"] = str(self.folder)
        (self.folder / "profile.yaml").write_text(json.dumps({"jobqueue": {"slurm": keys | more}}))
        return str(self.folder / "profile.yaml")

    def ids(self, states="all"):
        return call("squeue", "-h", "--all", "-n", self.name, "-t", states, "-o", "%i").split()

    def gone(self):
        return not self.ids("pending,running,completing")


def tidied(folder):
    """For a fixture. The test fails if it leaves a job behind."""
    skip_without_slurm()
    yield (jobs := Jobs(folder))
    try:
        wait_for(jobs.gone, 60)
    finally:
        for job in jobs.ids("pending,running"):
            call("scancel", job)
