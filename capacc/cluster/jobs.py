"""dask-jobqueue's job and cluster, and Dask's adaptive scaling, mended where SLURM needs it."""

import asyncio
import itertools
import math
import pickle
import re
import shlex
import signal
from typing import Any

from distributed import Adaptive, Status

from capacc.cluster import clients, commands
from capacc.errors import CapaccError

# Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had finished.
_on_interrupt = signal.getsignal(signal.SIGINT)
from dask_jobqueue.slurm import SLURMCluster, SLURMJob  # noqa: E402

if _on_interrupt is not None:
    signal.signal(signal.SIGINT, _on_interrupt)

__all__ = ["NO_CREDENTIALS", "AdaptiveJobs", "Cluster", "SlurmJob", "job_of"]

NO_CREDENTIALS = 78
"""The exit code of a job whose node cannot read the TLS credentials.

SLURM reports the code even if no log is shared.
"""


class SlurmJob(SLURMJob):
    """One SLURM job. Once started, it has either an `id` or the `error` that says why not."""

    def __init__(self, *arguments: Any, security: Any, **options: Any) -> None:
        check = f"test -r {shlex.quote(security.tls_worker_key)} || exit {NO_CREDENTIALS}"
        # The shell must outlive its worker. A SLURM without cgroups loses sight of an orphan, and
        # so never kills one that hangs as it closes.
        stay = "trap : TERM"
        variables = clients.worker_variables(security)
        exports = [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
        users = options.get("job_script_prologue", ())  # These come later, so they can override.
        options["job_script_prologue"] = [*exports, *users, check, stay]
        super().__init__(*arguments, security=security, **options)
        self.id: commands.JobId | None = None
        self.error: CapaccError | None = None
        self.has_arrived = False  # Whether one of its workers has ever connected.
        self.reason = ""  # Why SLURM says that it waits in the queue.
        self.reason_since = 0.0  # When that reason first showed, by time.monotonic().
        self.told = ""  # The last reason that the user was told.

    async def start(self) -> None:
        try:
            with self.job_file() as script:
                self.id = await asyncio.to_thread(commands.submit, script)
        except CapaccError as error:
            self.error = error
        except OSError as error:
            self.error = CapaccError(f"Cannot write a job script: {error}. Check $TMPDIR.")
        self.status = Status.running

    async def close(self) -> None:
        if self.id and self.status != Status.closed:
            await asyncio.to_thread(commands.cancel, self.id)
        self.status = Status.closed


class Cluster(SLURMCluster):
    """A SLURM cluster that never gives a job's name to its replacement, as Dask would.

    Some seconds after it loses a worker, Dask cancels whichever job then has the worker's name. A
    replacement that was still waiting would lose its place in the queue.
    """

    _numbers = itertools.count()

    def _new_worker_name(self, worker_number: int) -> str:
        return super()._new_worker_name(next(self._numbers))


def job_of(worker: object) -> str:
    """Return the name of a worker's job.

    A worker has its job's name, with a number added if the job has several processes.

    >>> job_of("Cluster-3"), job_of("Cluster-3-12")
    ('Cluster-3', 'Cluster-3')
    """
    return re.sub(r"(-\d+)-\d+$", r"\1", str(worker))


def _job_of_state(worker: Any) -> str:
    """Return the name of the job of a worker, given the scheduler's record of it."""
    return job_of(worker.name)


class AdaptiveJobs(Adaptive):
    """Adaptive scaling in whole jobs. Dask counts workers, but closing one cancels its job."""

    cluster: Any

    @property
    def processes(self) -> int:
        """Return how many workers each job has."""
        return self.cluster.new_spec["options"]["processes"]

    @property
    def plan(self) -> set[Any]:
        return set(map(job_of, self.cluster.plan))

    @property
    def requested(self) -> set[Any]:
        return set(map(job_of, self.cluster.requested))

    @property
    def observed(self) -> set[Any]:
        return set(map(job_of, self.cluster.observed))

    async def target(self) -> int:
        return math.ceil(await super().target() / self.processes)

    async def workers_to_close(self, target: int) -> list[str]:
        workers = await self.scheduler.workers_to_close(
            target=target * self.processes, key=pickle.dumps(_job_of_state), attribute="name"
        )
        return list(set(map(job_of, workers)))

    async def scale_down(self, workers: Any) -> None:
        """Close the workers of some jobs. Dask passes what `plan` holds, which is names of jobs."""
        await super().scale_down([name for name in self.cluster.plan if job_of(name) in workers])

    async def scale_up(self, n: Any) -> None:
        self.cluster.scale(jobs=n)
