"""sbatch, squeue and scancel, as sites wrap them and as users' variables steer them."""

import getpass
import logging
import os
import re
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

from capacc.errors import CapaccError

log = logging.getLogger("capacc")
ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "SPECIAL_EXIT", "TIMEOUT"),
)
_SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?\s*$", re.MULTILINE)


class Rejected(CapaccError):
    """sbatch queued nothing. The message is its reason."""


class NoAnswer(CapaccError):
    """squeue could not say. That is no news of any job."""


class JobId(NamedTuple):
    """A number names a job only on its own cluster. None is the default one."""

    number: str
    cluster: str | None = None

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


class JobState(NamedTuple):
    """By default, that of a job which ended so long ago that SLURM has forgotten it."""

    state: str = "COMPLETED"
    exit_code: int = 0
    reason: str = ""


def _run(*command: str, cluster: str | None = None) -> subprocess.CompletedProcess[str]:
    # These variables would filter the jobs that are listed or cancelled.
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            [command[0], *([f"--clusters={cluster}"] if cluster else []), *command[1:]],
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=300,
            start_new_session=True,  # Ctrl-C must not end an sbatch whose job is already queued.
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _complaint(answer: subprocess.CompletedProcess[str]) -> str:
    """A site's filter may give its reason on standard output, at the end of its banner."""
    printed = [line for line in answer.stdout.splitlines() if re.search(r"\w", line)]
    return " ".join(" ".join([*printed[-3:], answer.stderr]).split()).rstrip(".")


def _squeue(*options: str, cluster: str | None = None) -> list[str]:
    answer = _run("squeue", "--noheader", "--all", "--states=all", *options, cluster=cluster)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        raise NoAnswer(_complaint(answer))
    return answer.stdout.splitlines()


def _runs_script(job: JobId, script: str) -> bool:
    """Each script has a name of its own, so a job that runs it is ours."""
    try:
        lines = _squeue(f"--jobs={job.number}", "--format=%o", cluster=job.cluster)
    except NoAnswer:
        return False
    return any(os.path.basename(script) in line for line in lines)


def submit(script: str) -> JobId:
    """Its id is never a guess, as a number from a banner may be that of somebody's job."""
    answer = _run("sbatch", script)
    if answer.returncode:
        raise Rejected(_complaint(answer))
    announced = _SUBMITTED.findall(answer.stdout)
    found = [
        JobId(n, cluster or None) for n, cluster in announced or _PARSABLE.findall(answer.stdout)
    ]
    if len(found) == 1 and (announced or len(answer.stdout.split()) == 1):
        return found[0]
    for job in reversed(found):
        if _runs_script(job, script):
            return job
    raise CapaccError(
        f"sbatch took a job, but did not give its id. It printed {_complaint(answer)!r}. Look for "
        f"the job with `squeue --user {getpass.getuser()}`, and cancel it. Then take --quiet out "
        "of the profile, or put SLURM's own sbatch first on the PATH."
    )


def _exit_code(text: str) -> int:
    """Printed as the status that wait() gives, or as code:signal.

    >>> _exit_code("19968"), _exit_code("78:0")
    (78, 78)
    """
    code, colon, _ = text.partition(":")
    return int(code) if colon else int(code) >> 8


def states(jobs: Iterable[JobId]) -> dict[JobId, JobState]:
    """Asked by id, so that no partition and no cluster is left out."""
    found = dict.fromkeys(jobs, JobState())
    columns = "--Format=jobid:40,state:40,exit_code:20,reason:200"
    for cluster in {job.cluster for job in found}:
        numbers = ",".join(job.number for job in found if job.cluster == cluster)
        for line in _squeue(f"--jobs={numbers}", columns, cluster=cluster):
            if row := re.fullmatch(r"\s*(\d+) +([A-Z_]+) +(\d+(?::\d+)?) +(.*?)\s*", line):
                found[JobId(row[1], cluster)] = JobState(row[2], _exit_code(row[3]), row[4])
    return found


def cancel(job: JobId) -> None:
    answer = _run("scancel", job.number, cluster=job.cluster)
    if answer.returncode and not re.search("Invalid job id|already complet", answer.stderr):
        log.warning("SLURM job %s could not be cancelled: %s. Cancel it.", job, _complaint(answer))
