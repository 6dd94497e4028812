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
UNSHARED = ("/tmp", "/var/tmp", "/dev/shm", "/run")
IDLE_S, ADAPT_EVERY_S = 60, 2  # A minute of idleness outlasts any pause between rounds.


def _credentials(folder: str) -> Security:
    """New ones. Workers read theirs from files in a folder that only the user can open."""
    security: Any = Security.temporary()
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = Path(folder, name)
        path.touch(0o600)
        path.write_text(getattr(security, name))
        setattr(security, name, str(path))
    return security


def _check_folders(profile: Profile) -> None:
    """Only a job can tell for sure what its node sees, so each one checks again as it begins."""
    for key in SHARED_FOLDERS:
        folder, word = Path(profile.arguments[key]), key.replace("_", "-")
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
    """A client, once the first worker is there. On the way out every job is cancelled."""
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
        port, host = urlsplit(client.dashboard_link).port, socket.gethostname()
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
