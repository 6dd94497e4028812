"""Workers as SLURM jobs, through dask-jobqueue."""

import contextlib
import getpass
import logging
import os
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client, Security

from capacc.cluster import clients
from capacc.cluster.jobs import AdaptiveJobs, Cluster, SlurmJob
from capacc.cluster.profile import SHARED_FOLDERS, Profile, job_script, read_profile
from capacc.cluster.supervisor import Supervisor
from capacc.errors import InputError

__all__ = ["job_script", "read_profile", "start"]

log = logging.getLogger("capacc")
# Each node has its own copy of these folders as a rule.
UNSHARED = ("/tmp", "/var/tmp", "/dev/shm", "/run")
# A job is let go after this long without work, which outlasts any pause between rounds.
IDLE_S = 60
# An adaptive cluster looks at its load this often, which is quick beside the start of a job.
ADAPT_EVERY_S = 2


def _credentials(folder: str) -> Security:
    """Make new TLS credentials, and write the workers' to a folder that only the user can open."""
    security: Any = Security.temporary()
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = Path(folder, name)
        path.touch(0o600)
        path.write_text(getattr(security, name))
        setattr(security, name, str(path))
    return security


def _check_folders(profile: Profile) -> None:
    """Refuse a shared folder that cannot be written, and warn of one that nodes may not share.

    Only a job can tell for sure what its node sees, so each one checks again as it begins.
    """
    for key in SHARED_FOLDERS:
        folder = Path(profile.arguments[key])
        word = key.replace("_", "-")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"Cannot write to {folder}. Change the profile's {word}.")
        if any(map(folder.resolve().is_relative_to, UNSHARED)):
            log.warning(
                "Every node must see %s, but as a rule each has a folder of its own there. "
                "If the jobs fail, set the profile's %s to a shared folder.",
                folder,
                word,
            )


def _cluster(profile: Profile, folder: str) -> Any:
    """Start a scheduler with no jobs yet. Its workers' credentials go into `folder`."""
    options = {"dashboard_address": clients.dashboard_address()}
    options |= profile.arguments["scheduler_options"]
    arguments: dict[str, Any] = profile.arguments | {
        "scheduler_options": options,
        "job_cls": SlurmJob,
    }
    try:
        return Cluster(security=_credentials(folder), silence_logs=logging.CRITICAL, **arguments)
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
    _check_folders(profile)
    with (
        dask.config.set(clients.DASK_SETTINGS),
        tempfile.TemporaryDirectory(dir=profile.arguments["shared_temp_directory"]) as folder,
        _cluster(profile, folder) as cluster,
        Client(cluster) as client,
    ):
        port = urlsplit(client.dashboard_link).port
        host = socket.gethostname()
        log.info("Dashboard: %s", client.dashboard_link)
        log.info(
            "To reach it: ssh -N -L %s:127.0.0.1:%s %s@%s", port, port, getpass.getuser(), host
        )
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
            while not client.nthreads():
                supervisor.check()
                time.sleep(0.2)
            clients.check_workers(client)
            yield client, supervisor
        finally:
            supervisor.stopping.set()
            thread.join(timeout=10)
