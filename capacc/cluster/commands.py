"""Run sbatch, squeue and their like, allowing for sites' wrappers and for users' variables."""

import getpass
import logging
import os
import re
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

from capacc.errors import CapaccError

log = logging.getLogger("capacc")
# The states from which a job will never run again.
ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "SPECIAL_EXIT",
    "TIMEOUT",
)
# What sbatch prints as a rule, and what it prints with --parsable. Both give (number, cluster).
_SUBMITTED = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?\s*$", re.MULTILINE)
# A line of squeue's answer to `states`: the job's number, its state, its exit code and its reason.
_STATE_LINE = re.compile(r"\s*(\d+) +([A-Z_]+) +(\d+(?::\d+)?) +(.*?)\s*")


class Rejected(CapaccError):
    """sbatch queued nothing. The message is its reason."""


class NoAnswer(CapaccError):
    """squeue failed, so nothing is known of the jobs. They may well be running."""


class JobId(NamedTuple):
    """A job's number and its cluster, as numbers repeat among clusters. None is the default one."""

    number: str
    cluster: str | None = None

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


class JobState(NamedTuple):
    """What squeue says of a job. The defaults stand for one that ended and has been forgotten."""

    state: str = "COMPLETED"
    exit_code: int = 0
    reason: str = ""


def _run(*command: str, cluster: str | None = None) -> subprocess.CompletedProcess[str]:
    """Run a SLURM command. A failure to start it, or a timeout, comes back as exit status 1."""
    # These variables would filter the jobs that are listed or cancelled.
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    program, *arguments = command
    if cluster:
        arguments.insert(0, f"--clusters={cluster}")
    try:
        return subprocess.run(
            [program, *arguments],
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
    """Return on one line what a command said about its failure.

    A site's filter may give its reason on standard output, at the end of its banner.
    """
    printed = [line for line in answer.stdout.splitlines() if re.search(r"\w", line)]
    words = " ".join([*printed[-3:], answer.stderr]).split()
    return " ".join(words).rstrip(".")


def _squeue(*options: str, cluster: str | None = None) -> list[str]:
    """Return the lines that squeue prints. A job that it has forgotten is no error."""
    answer = _run("squeue", "--noheader", "--all", "--states=all", *options, cluster=cluster)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        raise NoAnswer(_complaint(answer))
    return answer.stdout.splitlines()


def _runs_script(job: JobId, script: str) -> bool:
    """Return whether a job runs this script. Each has its own name, so such a job is ours."""
    try:
        lines = _squeue(f"--jobs={job.number}", "--format=%o", cluster=job.cluster)
    except NoAnswer:
        return False
    return any(os.path.basename(script) in line for line in lines)


def submit(script: str) -> JobId:
    """Submit a job script and return the job's id.

    The id is never a guess, as a number in a site's banner may be that of somebody else's job. If
    sbatch's output leaves any doubt, squeue is asked which job runs the script.
    """
    answer = _run("sbatch", script)
    if answer.returncode:
        raise Rejected(_complaint(answer))
    announced = _SUBMITTED.findall(answer.stdout)
    matches = announced or _PARSABLE.findall(answer.stdout)
    found = [JobId(number, cluster or None) for number, cluster in matches]
    is_only_word = len(answer.stdout.split()) == 1
    if len(found) == 1 and (announced or is_only_word):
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
    """Return a job's exit code, which squeue prints as the status of wait() or as code:signal.

    >>> _exit_code("19968"), _exit_code("78:0")
    (78, 78)
    """
    code, colon, _ = text.partition(":")
    return int(code) if colon else int(code) >> 8


def states(jobs: Iterable[JobId]) -> dict[JobId, JobState]:
    """Return each job's state. Jobs are asked for by id, so no partition or cluster is left out."""
    found = dict.fromkeys(jobs, JobState())
    fields = "--Format=jobid:40,state:40,exit_code:20,reason:200"
    for cluster in {job.cluster for job in found}:
        numbers = ",".join(job.number for job in found if job.cluster == cluster)
        for line in _squeue(f"--jobs={numbers}", fields, cluster=cluster):
            if match := _STATE_LINE.fullmatch(line):
                number, state, exit_code, reason = match.groups()
                found[JobId(number, cluster)] = JobState(state, _exit_code(exit_code), reason)
    return found


def host_names(short_form: str) -> list[str]:
    """Return the nodes that a list like "node[1-3,7]" stands for."""
    answer = _run("scontrol", "show", "hostnames", short_form)
    if answer.returncode:
        raise CapaccError(f"scontrol cannot list the job's nodes: {_complaint(answer)}.")
    return answer.stdout.split()


def cancel(job: JobId) -> None:
    """Cancel a job, and warn the user if it may still be running."""
    answer = _run("scancel", job.number, cluster=job.cluster)
    if answer.returncode and not re.search("Invalid job id|already complet", answer.stderr):
        log.warning("SLURM job %s could not be cancelled: %s. Cancel it.", job, _complaint(answer))
