"""Workers inside a SLURM job that the user already holds, as one `srun` step on each of its nodes.

dask-jobqueue's `SLURMRunner` needs the whole command to be started once for each task, and has no
TLS. Here the command is started once, holds the scheduler, and starts the workers itself.
"""

import contextlib
import logging
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask
from distributed import Client, Scheduler, SpecCluster

from capacc.cluster import clients, commands, credentials, profile
from capacc.errors import CapaccError, InputError

log = logging.getLogger("capacc")

MOST_STARTS = 3
"""A node whose workers end this many times is left out, as the fault is then its own."""

LOG_LINES = 5
"""The cause of a failure is within this many lines of the end of a log."""


class Node(NamedTuple):
    """A node of the allocation, and how many of its CPUs the job has."""

    name: str
    cpus: int


def cpu_counts(text: str) -> list[int]:
    """Return the CPUs of each node, from SLURM's short form.

    >>> cpu_counts("72(x2),36")
    [72, 72, 36]
    """
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(cpus) for cpus, nodes in groups for _ in range(int(nodes or 1))]


def nodes() -> list[Node]:
    """Return the nodes of the job that this process is in, or raise an error if it is in none."""
    needed = ("SLURM_JOB_ID", "SLURM_JOB_NODELIST", "SLURM_JOB_CPUS_PER_NODE")
    if not all(map(os.environ.get, needed)) or not shutil.which("srun"):
        raise InputError(
            "--cluster allocation uses the nodes of a SLURM job that you already hold, but this is "
            "not inside one. Run it in an sbatch script or after salloc, or give a profile like "
            "cluster/small.yaml to submit jobs."
        )
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        raise InputError(
            "srun has started this command several times. With --cluster allocation, run it once "
            "and without srun. It starts its own workers on all the nodes."
        )
    names = commands.host_names(os.environ["SLURM_JOB_NODELIST"])
    counts = cpu_counts(os.environ["SLURM_JOB_CPUS_PER_NODE"])
    return [Node(name, cpus) for name, cpus in zip(names, counts, strict=True)]


def command_for(node: Node, address: str, security: Any, settings: dict[str, Any]) -> list[str]:
    """Return the command that runs the workers of one node."""
    processes = profile.processes_for(node.cpus)
    threads = node.cpus // processes
    # The step shares its CPUs with the one that this command may be in, as after `srun --pty`.
    step = ["srun", "--overlap", "--nodes=1", "--ntasks=1", f"--nodelist={node.name}"]
    step += [f"--cpus-per-task={node.cpus}", "--cpu-bind=none", "--export=ALL"]
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--protocol", "tls://"]
    worker += ["--name", f"{node.name}-{time.monotonic_ns():x}", "--death-timeout", "60"]
    worker += ["--nworkers", str(processes), "--nthreads", str(threads), "--memory-limit", "0"]
    worker += ["--nanny" if processes > 1 else "--no-nanny", *profile.NO_DASHBOARD]
    worker += ["--tls-ca-file", security.tls_ca_file]
    worker += ["--tls-cert", security.tls_worker_cert, "--tls-key", security.tls_worker_key]
    if "interface" in settings:
        worker += ["--interface", settings["interface"]]
    return [*step, *worker, *" ".join(settings["worker_extra_args"]).split()]


class Steps:
    """Keeps a step running on each node, and notes when none can be."""

    def __init__(self, cluster: Any, settings: dict[str, Any]) -> None:
        self._cluster = cluster
        self._settings = settings
        self._running: dict[Node, subprocess.Popen] = {}
        self._starts = dict.fromkeys(nodes(), 0)
        self._lock = threading.Lock()
        self._last_log = Path()

    @property
    def size(self) -> int:
        return len(self._starts)

    def _log_of(self, node: Node) -> Path:
        name = f"capacc-{os.environ['SLURM_JOB_ID']}-{node.name}.err"
        return Path(self._settings["log_directory"], name)

    def _start(self, node: Node) -> None:
        security = self._cluster.security
        command = command_for(node, self._cluster.scheduler_address, security, self._settings)
        # These say how the job's own tasks are laid out, which is not how this step's are.
        of_job = ("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK")
        variables = {k: v for k, v in os.environ.items() if not k.startswith(of_job)}
        variables |= clients.worker_variables(security)
        with self._log_of(node).open("ab") as file:
            self._running[node] = subprocess.Popen(
                command,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,  # Ctrl-C is for this command, which then ends the steps.
            )
        self._starts[node] += 1

    def check(self) -> None:
        """Start a step on each node that has none, and raise an error if no node is left."""
        with self._lock:
            for node, step in list(self._running.items()):
                if step.poll() is not None:
                    del self._running[node]
                    self._last_log = self._log_of(node)
                    log.info("The workers on %s have ended. See %s.", node.name, self._last_log)
            for node, starts in self._starts.items():
                if node not in self._running and starts < MOST_STARTS:
                    self._start(node)
            if not self._running:
                tail = self._last_log.read_text(errors="replace").splitlines()[-LOG_LINES:]
                opening = f"The workers keep ending on every node. From {self._last_log}:"
                raise CapaccError("\n".join([opening, *tail]))

    def close(self) -> None:
        """End the steps, and leave the job itself running."""
        for step in self._running.values():
            step.terminate()
        for step in self._running.values():
            try:
                step.wait(timeout=30)
            except subprocess.TimeoutExpired:
                step.kill()


def _scheduler(settings: dict[str, Any], folder: str) -> Any:
    """Start a scheduler in this process, at an address that the other nodes can reach."""
    options = {"dashboard_address": clients.dashboard_address(), "protocol": "tls://", "port": 0}
    options |= {"dashboard": True, **settings["scheduler_options"]}
    if not options.keys() & {"host", "interface"}:
        is_named = "interface" in settings
        options |= {"interface": settings["interface"]} if is_named else {"host": socket.getfqdn()}
    security = credentials.written_to(folder)
    spec = {"cls": Scheduler, "options": options | {"security": security}}
    try:
        return SpecCluster(scheduler=spec, security=security, silence_logs=logging.CRITICAL)
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"Cannot start the scheduler: {error}. "
            "Check interface and scheduler-options in your Dask configuration."
        ) from None


@contextlib.contextmanager
def start() -> Iterator[tuple[Client, Steps]]:
    """Start workers on all the job's nodes, and yield a client once the first is there."""
    nodes()
    settings = profile.site_settings()
    credentials.check_folders(settings)
    with (
        dask.config.set(clients.DASK_SETTINGS),
        tempfile.TemporaryDirectory(dir=settings["shared_temp_directory"]) as folder,
        _scheduler(settings, folder) as cluster,
        Client(cluster) as client,
        contextlib.closing(Steps(cluster, settings)) as steps,
    ):
        clients.announce_tunnel(client)
        log.info("Starting workers on the job's %d node(s).", steps.size)
        clients.wait_for_a_worker(client, steps.check)
        yield client, steps
