"""Workers as SLURM jobs, through dask-jobqueue."""

import contextlib
import logging
import shutil
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Client

from capacc.cluster import clients, credentials
from capacc.cluster.jobs import AdaptiveJobs, Cluster, SlurmJob
from capacc.cluster.profile import Profile, job_script, read_profile
from capacc.cluster.supervisor import Supervisor
from capacc.errors import InputError

__all__ = ["job_script", "read_profile", "start"]

log = logging.getLogger("capacc")
# A job is let go after this long without work, which outlasts any pause between rounds.
IDLE_S = 60
# An adaptive cluster looks at its load this often, which is quick beside the start of a job.
ADAPT_EVERY_S = 2


def _cluster(profile: Profile, folder: str) -> Any:
    """Start a scheduler with no jobs yet. Its workers' credentials go into `folder`."""
    options = {"dashboard_address": clients.dashboard_address()}
    options |= profile.arguments["scheduler_options"]
    arguments: dict[str, Any] = profile.arguments | {
        "scheduler_options": options,
        "job_cls": SlurmJob,
    }
    try:
        return Cluster(
            security=credentials.written_to(folder), silence_logs=logging.CRITICAL, **arguments
        )
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"Cannot start the scheduler: {error}. "
            "Check interface and scheduler-options, in the profile and your Dask configuration."
        ) from None


@contextlib.contextmanager
def start(profile: Profile) -> Iterator[tuple[Client, Supervisor]]:
    """Start a cluster, and yield its client and supervisor once the first worker is there.

    On the way out every job is cancelled.
    """
    if not shutil.which("sbatch"):
        raise InputError(
            "There is no sbatch here. Run this on a SLURM login node, or use --workers."
        )
    credentials.check_folders(profile.arguments)
    with (
        dask.config.set(clients.DASK_SETTINGS),
        tempfile.TemporaryDirectory(dir=profile.arguments["shared_temp_directory"]) as folder,
        _cluster(profile, folder) as cluster,
        Client(cluster) as client,
    ):
        clients.announce_tunnel(client)
        if profile.most > profile.fewest:
            cluster.adapt(
                AdaptiveJobs,
                minimum=profile.fewest,
                maximum=profile.most,
                interval=ADAPT_EVERY_S,
                wait_count=IDLE_S // ADAPT_EVERY_S,
            )
        supervisor = Supervisor(cluster, profile)
        thread = threading.Thread(target=supervisor.tend, daemon=True)
        thread.start()
        try:
            log.info("Waiting for the first of %d SLURM job(s).", profile.fewest)
            clients.wait_for_a_worker(client, supervisor.check)
            yield client, supervisor
        finally:
            supervisor.stopping.set()
            thread.join(timeout=10)
