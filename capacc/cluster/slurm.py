"""Workers as SLURM jobs, through dask-jobqueue."""

import contextlib
import getpass
import logging
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
import yaml
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security, Status

from capacc.cluster import clients
from capacc.errors import CapaccError, InputError, suggest
from capacc.paths import cache_dir

log = logging.getLogger("capacc")
SCALING = ("jobs", "minimum_jobs", "maximum_jobs")
KEYS = (
    *SCALING,
    *("name", "cores", "memory", "processes", "python", "interface", "death_timeout"),
    *("local_directory", "shared_temp_directory", "worker_command", "worker_extra_args"),
    *("shebang", "queue", "account", "walltime", "job_script_prologue", "job_cpu", "job_mem"),
    *("job_extra_directives", "job_directives_skip", "log_directory", "scheduler_options"),
)
# Names from SLURMCluster's arguments and from older releases, which sites' guides still use.
ALIASES = {
    "n_workers": "jobs",
    "job_name": "name",
    "project": "account",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
}
OTHER_BATCH_SYSTEMS = ("htcondor", "local", "lsf", "moab", "oar", "pbs", "sge")
# Reasons for waiting that no amount of waiting clears.
HOPELESS = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|BadConstraints|Invalid|PerJob|NotAllowed"
)
MOST_FAILED_STARTS = 3


@dataclass(frozen=True)
class Profile:
    """Arguments for SLURMCluster, and the range of jobs to keep."""

    arguments: dict[str, Any]
    fewest: int
    most: int


def walltime_s(walltime: str) -> int:
    """In any of SLURM's forms. 0 means no limit.

    >>> [walltime_s(text) for text in ("30", "30:15", "01:30:00", "1-12")]
    [1800, 1815, 5400, 129600]
    """
    if walltime.upper() in ("UNLIMITED", "INFINITE"):
        return 0
    days, _, clock = walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) > 2 else (60, 1)
    return int(days or 0) * 86400 + sum(
        n * unit for n, unit in zip(parts, units[: len(parts)], strict=True)
    )


class _Loader(yaml.SafeLoader):
    """YAML 1.1 would read an unquoted 1:30:00 as 5400, which SLURM would take for minutes."""


_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: node.value if ":" in node.value else loader.construct_yaml_int(node),  # type: ignore[arg-type]
)


def _settings(name: str) -> dict[str, Any]:
    """The profile's keys, whether they stand under jobqueue.slurm, under capacc or at the top."""
    places = [Path(name).expanduser(), Path("cluster", f"{name}.yaml")]
    if (path := next((place for place in places if place.is_file()), None)) is None:
        raise InputError(f"There is no profile {name!r}. Give a YAML file like cluster/small.yaml.")
    try:
        pending, found = [yaml.load(path.read_bytes(), _Loader)], {}
    except (OSError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: cannot read it as YAML: {' '.join(str(error).split())}"
        ) from None
    while pending:
        if not isinstance(section := pending.pop(), dict):
            raise InputError(f"{path}: it must hold keys and values, as cluster/small.yaml does.")
        for key, value in section.items():
            word = str(key).replace("-", "_")
            if key in ("jobqueue", "slurm", "capacc"):
                pending.append(value)
            elif (word := ALIASES.get(word, word)) not in (*KEYS, *OTHER_BATCH_SYSTEMS):
                hint = suggest(str(key), [known.replace("_", "-") for known in KEYS])
                raise InputError(f"{path}: unknown key {key!r}. {hint}")
            elif word in KEYS and value not in (None, []):
                if word in found:
                    raise InputError(f"{path}: {key!r} is set twice, or under two names. Keep one.")
                found[word] = value
    return found


def read_profile(name: str) -> Profile:
    given = _settings(name)
    counts = {key: given.pop(key) for key in SCALING if key in given}
    fewest = counts.get("jobs", counts.get("minimum_jobs", 1))
    most = counts.get("maximum_jobs", fewest)
    if not (isinstance(fewest, int) and isinstance(most, int) and 1 <= fewest <= most) or (
        "jobs" in counts and len(counts) > 1
    ):
        raise InputError(
            f"{name}: give jobs, or else minimum-jobs and maximum-jobs. At least one job must "
            "stay, to hold the chunks between ELCC rounds."
        )
    arguments = {
        "processes": 1,
        "nanny": given.get("processes", 1) != 1,  # Dask needs one to start several processes.
        "job_name": given.pop("name", "capacc"),
        "local_directory": '"${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"',
        "log_directory": str(cache_dir("slurm-logs")),
    } | given
    arguments["walltime"] = str(given.get("walltime") or dask.config.get("jobqueue.slurm.walltime"))
    try:
        seconds, extra = walltime_s(arguments["walltime"]), given.get("worker_extra_args", [])
        ours = ["--no-dashboard", "--dashboard-address", f"{clients.LOOPBACK}:0"]
        if seconds and not any("--lifetime" in word for word in extra):
            # Retire in time to hand over what the worker holds, and not all at once.
            spare = min(max(seconds // 10, 30), seconds // 2, 600)
            ours += ["--lifetime", f"{seconds - spare}s", "--lifetime-stagger", f"{spare // 3}s"]
        arguments["worker_extra_args"] = [*ours, *extra]
        profile = Profile(arguments, fewest, most)
        job_script(profile)
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f"{name}: {' '.join(str(error).split())}. Check cores, memory and walltime against "
            "cluster/small.yaml."
        ) from None
    return profile


def job_script(profile: Profile) -> str:
    """As it is submitted, but for the scheduler's address and the paths of the credentials."""
    files = {"tls_ca_file": "CA_FILE", "tls_worker_cert": "CERTIFICATE", "tls_worker_key": "KEY"}
    own = ("scheduler_options", "shared_temp_directory")
    arguments = {key: value for key, value in profile.arguments.items() if key not in own}
    job = SLURMJob(
        "tls://SCHEDULER", "NAME", protocol="tls://", security=Security(**files), **arguments
    )
    return job.job_script()


def _credentials(folder: str) -> Security:
    """New ones. Workers read theirs from files in a folder that only the user can open."""
    security: Any = Security.temporary()
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = Path(folder, name)
        path.touch(0o600)
        path.write_text(getattr(security, name))
        setattr(security, name, str(path))
    return security


class Supervisor:
    """Keeps the jobs up, reports why they wait, and notes what makes going on hopeless."""

    def __init__(self, profile: Profile, folder: str) -> None:
        self.profile = profile
        self.failure: CapaccError | None = None
        self.stopping = threading.Event()
        self.arrived: set[str] = set()
        self.told: dict[str, str] = {}
        self.failed_starts, self.logs = 0, Path(profile.arguments["log_directory"])
        supervisor = self

        class Job(SLURMJob):
            async def start(self) -> None:
                try:
                    await super().start()
                except (RuntimeError, ValueError, OSError) as error:
                    self.status = Status.closed
                    supervisor._rejected(" ".join(str(error).rpartition("stderr:")[2].split()))

        options = {"dashboard_address": clients.dashboard_address()}
        options |= profile.arguments.get("scheduler_options", {})
        arguments: dict[str, Any] = (
            {"job_cls": Job, "security": _credentials(folder)}
            | profile.arguments
            | {"scheduler_options": options}
        )
        try:
            self.cluster = SLURMCluster(silence_logs=logging.CRITICAL, **arguments)
        except (RuntimeError, ValueError, OSError) as error:
            raise InputError(
                f"Cannot start the scheduler: {error}. Check the profile's interface."
            ) from None

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def _rejected(self, reason: str) -> None:
        """Once jobs have run, the profile is not at fault, and the job is tried again."""
        if self.arrived:
            log.info("SLURM rejected a job: %s", reason)
        else:
            self.failure = InputError(f"SLURM rejected the job: {reason}. Change the profile.")

    def _queue(self) -> dict[str, list[str]] | None:
        """State and reason by job id, or None if SLURM does not answer."""
        command = ["squeue", "--noheader", "--user", getpass.getuser(), "--format", "%i|%T|%r"]
        try:
            lines = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
        except (OSError, subprocess.SubprocessError):
            return None
        return {job: rest for job, *rest in (line.split("|") for line in lines.stdout.splitlines())}

    def _ended(self, name: str, job_id: str) -> None:
        if job_id not in self.arrived:
            self.failed_starts += 1
        if self.failed_starts >= MOST_FAILED_STARTS * self.profile.fewest:
            path = self.logs / f"{self.profile.arguments['job_name']}-{job_id}.err"
            tail = path.read_text(errors="replace").splitlines()[-5:] if path.exists() else []
            opening = f"Jobs keep ending before their workers connect. From {path}:"
            self.failure = CapaccError("\n".join([opening, *tail]))
        else:
            log.info("SLURM job %s has ended. It is replaced if it is still needed.", job_id)
        if name in self.cluster.worker_spec:
            self.cluster.sync(self.cluster.scale_down, [name])

    def _look(self, patient: bool) -> bool:
        """Returns whether every job has its worker, in which case SLURM is not asked."""
        present = {
            str(worker["name"]) for worker in list(self.cluster.scheduler_info["workers"].values())
        }
        missing = {}
        for name, job in list(self.cluster.workers.items()):
            if name in present or f"{name}-0" in present:
                self.failed_starts *= job.job_id in self.arrived
                self.arrived.add(job.job_id)
            else:
                missing[name] = job.job_id
        if missing and (queue := self._queue()) is not None:
            for name, job_id in missing.items():
                state, reason = queue.get(job_id, ("", ""))
                if not state:
                    self._ended(name, job_id)
                elif state == "PENDING" and HOPELESS.search(reason):
                    self.failure = InputError(
                        f"SLURM will never start job {job_id}: {reason}. Check the profile's "
                        "cores, memory and walltime against the partition's limits."
                    )
                elif state == "PENDING" and not patient and self.told.get(job_id) != reason:
                    self.told[job_id] = reason
                    log.info("SLURM job %s is waiting. SLURM's reason: %s.", job_id, reason)
        if not self.failure:
            self.cluster.scale(jobs=max(self.profile.fewest, len(self.cluster.worker_spec)))
        return not missing

    def tend(self) -> None:
        pause_s, started = 0.2, time.monotonic()
        while not self.stopping.wait(pause_s) and not self.failure:
            settled = self._look(patient=time.monotonic() - started < 5)
            pause_s = 1 if settled else min(pause_s * 1.3, 30)


@contextlib.contextmanager
def start(profile: Profile) -> Iterator[tuple[Client, Supervisor]]:
    """A client, once the first worker is there. On the way out every job is cancelled."""
    if not shutil.which("sbatch"):
        raise InputError(
            "There is no sbatch here. Run this on a SLURM login node, or use --workers."
        )
    shared = os.path.expandvars(profile.arguments.get("shared_temp_directory", ""))
    if shared and not os.access(shared := os.path.abspath(os.path.expanduser(shared)), os.W_OK):
        raise InputError(f"Cannot write to {shared}. Change the profile's shared-temp-directory.")
    with (
        dask.config.set(clients.DASK_SETTINGS),
        tempfile.TemporaryDirectory(dir=shared or cache_dir("credentials")) as folder,
    ):
        supervisor = Supervisor(profile, folder)
        with supervisor.cluster as cluster, Client(cluster) as client:
            port, host = urlsplit(client.dashboard_link).port, socket.gethostname()
            log.info("Dashboard: %s", client.dashboard_link)
            log.info(
                "To reach it: ssh -N -L %s:127.0.0.1:%s %s@%s", port, port, getpass.getuser(), host
            )
            if (
                profile.most > profile.fewest
            ):  # A minute of idleness outlasts any pause between rounds.
                cluster.adapt(
                    minimum_jobs=profile.fewest,
                    maximum_jobs=profile.most,
                    interval="2s",
                    wait_count=30,
                )
            else:
                cluster.scale(jobs=profile.fewest)
            thread = threading.Thread(target=supervisor.tend, daemon=True)
            thread.start()
            try:
                log.info("Waiting for the first of %d SLURM job(s).", profile.fewest)
                while not client.nthreads():
                    supervisor.check()
                    time.sleep(0.2)
                clients.check_workers(client)
                yield client, supervisor
            finally:
                supervisor.stopping.set()
                thread.join(timeout=10)
