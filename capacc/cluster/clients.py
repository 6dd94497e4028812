"""Getting a Dask client: on this machine, or attached to a running cluster.

A scheduler runs any code for whoever reaches it. So the local one listens on no port at all, every
other one that capacc starts needs TLS credentials, and dashboards listen on loopback only.
"""

import contextlib
import getpass
import json
import logging
import os
import pkgutil
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.comm import inproc

from capacc.cluster import dashboard
from capacc.errors import CapaccError, InputError
from capacc.paths import cache_dir
from capacc.version import __version__

log = logging.getLogger("capacc")

LOOPBACK = "127.0.0.1"
DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,  # It takes the GIL 100 times a second.
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.allowed-failures": 20,  # A lost job is not its tasks' fault.
    "distributed.dashboard.link": f"{{scheme}}://{LOOPBACK}:{{port}}/status",
    "distributed.admin.large-graph-warning-threshold": "4GB",  # A whole system goes in one task.
}

MALLOC_SETTINGS = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(64 << 20)}
"""These let a worker reuse the memory of arrays that it has freed.

Unless told otherwise, Dask's nanny has a worker hand back all but 64 kB of it. Each new array must
then get its pages from the system again, which can nearly double the time of a run. The values are
the highest that glibc would choose by itself, as in a process with no nanny. See mallopt(3).
"""


def worker_variables(security: Any) -> dict[str, str]:
    """Return the environment variables that give a worker in another process capacc's settings.

    A task that calls capacc is itself a client, and uses its worker's credentials for that.
    """
    settings = DASK_SETTINGS | {
        "distributed.comm.tls.client.cert": security.tls_worker_cert,
        "distributed.comm.tls.client.key": security.tls_worker_key,
    }
    names = {key: key.upper().replace(".", "__").replace("-", "_") for key in settings}
    variables = {f"DASK_{names[key]}": str(value) for key, value in settings.items()}
    variables["OPENBLAS_NUM_THREADS"] = "1"  # Each core has a task already.
    return variables | MALLOC_SETTINGS


def announce_tunnel(client: Client) -> None:
    """Say where the dashboard is, and how to reach it from the user's own machine."""
    port = urlsplit(client.dashboard_link).port
    login = f"{getpass.getuser()}@{socket.gethostname()}"
    log.info("Dashboard: %s", client.dashboard_link)
    log.info("To reach it: ssh -N -L %s:127.0.0.1:%s %s", port, port, login)


def wait_for_a_worker(client: Client, check: Callable[[], None]) -> None:
    """Return once a cluster has a worker with this version. `check` raises if it never will."""
    while not client.nthreads():
        check()
        time.sleep(0.2)
    check_workers(client)


def dashboard_address() -> str:
    """Return a loopback address with Dask's usual port if that is free, and otherwise with any."""
    with socket.socket() as probe, contextlib.suppress(OSError):
        probe.bind((LOOPBACK, 8787))
        return f"{LOOPBACK}:8787"
    return f"{LOOPBACK}:0"


@contextlib.contextmanager
def local(workers: int | None = None, security: Security | None = None) -> Iterator[Client]:
    """Run a cluster in this process, with a thread for each worker, and yield its client.

    Threads will do, as the kernels release the GIL. With `security` the cluster listens on
    loopback, so that other processes can attach.
    """
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"--workers must be from 1 to 4096, not {workers}.")
    # The address is only a label, but Dask would look for a route to the internet to fill it in.
    inproc.global_manager._ip = LOOPBACK  # noqa: SLF001
    with (
        dask.config.set(DASK_SETTINGS),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers or CPU_COUNT,
            processes=False,
            protocol="tls://" if security else "inproc://",
            security=security,
            host=LOOPBACK if security else None,
            dashboard_address=dashboard_address(),
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=f"{LOOPBACK}:0",
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        dashboard.serve_on_request(cluster.scheduler)
        yield client


def default_scheduler_file() -> Path:
    """Return the path at which `capacc cluster start` describes its scheduler."""
    return cache_dir() / "scheduler.json"


@contextlib.contextmanager
def published(client: Client, path: Path) -> Iterator[None]:
    """Keep the scheduler's address and credentials in a file that only its owner can read."""
    security: Any = client.security
    described = {"address": client.scheduler.address, "dashboard": client.dashboard_link}
    described |= {"certificate": security.tls_client_cert, "key": security.tls_client_key}
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "w") as file:
            json.dump(described, file)
        os.replace(draft, path)
    except OSError as error:
        raise CapaccError(f"Cannot write the scheduler file {path}: {error.strerror}.") from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def check_unused(path: Path) -> None:
    """Refuse a path that holds anything but the scheduler file of a cluster which has stopped."""
    if path.exists():
        _describe(path)
        try:
            connect(path, timeout=2).close()
        except CapaccError:
            return
        raise InputError(
            f"The cluster in {path} is still up. Stop it, or give another --scheduler-file."
        )


def _describe(path: Path) -> dict[str, str]:
    """Read a scheduler file, which has an address and may have credentials."""
    try:
        described = json.loads(path.read_bytes())
        return {**described, "address": str(described["address"])}
    except OSError as error:
        raise InputError(
            f"Cannot read the scheduler file {path}: {error.strerror}. "
            "`capacc cluster start PROFILE` writes one."
        ) from None
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is not a scheduler file. Give another path.") from None


def check_workers(client: Client) -> None:
    """Refuse a cluster that has a worker with another version of capacc, or with none."""
    found = client.run(pkgutil.resolve_name, "capacc:__version__", on_error="return")
    for address, version in found.items():
        if version != __version__:
            has = f"capacc {version}" if isinstance(version, str) else "no capacc"
            raise CapaccError(
                f"The worker at {address} has {has}, but this is capacc {__version__}. "
                "Start the workers from the same environment."
            )


class _Attached(Client):
    """A client of a cluster that another process started."""

    described_link: str | None = None

    @property
    def dashboard_link(self) -> str:
        """Dask would take the scheduler's own host, but the dashboard listens only on loopback."""
        return self.described_link or super().dashboard_link


def connect(scheduler: str | os.PathLike | None = None, *, timeout: float = 10) -> Client:
    """Attach to a cluster by its scheduler file or address, and compute on it from now on.

    Parameters
    ----------
    scheduler
        A scheduler file, or an address. By default, the file that `capacc cluster start` writes.
    timeout
        The seconds to wait for an answer.

    Returns
    -------
    distributed.Client
        Closing it leaves the cluster running.

    Examples
    --------
    >>> import capacc, distributed
    >>> here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    >>> with distributed.LocalCluster(n_workers=0, **here) as cluster:
    ...     with capacc.connect(cluster.scheduler_address) as client:
    ...         client.status
    'running'
    """
    address = str(scheduler or default_scheduler_file())
    security = None
    described = {}
    ends_in_port = address.rpartition(":")[2].isdigit()
    is_address = "://" in address or (ends_in_port and not Path(address).exists())
    if not is_address:
        described = _describe(Path(address).expanduser())
        address = described["address"]
        if "key" in described:
            certificate = described["certificate"]
            key = described["key"]
            security = Security(
                require_encryption=True,
                tls_ca_file=certificate,
                tls_client_cert=certificate,
                tls_client_key=key,
            )
    # A client that fails to connect must still be closed. Left to the garbage collector, it can
    # deadlock the start of the next one.
    client = _Attached.__new__(_Attached)
    client.described_link = described.get("dashboard")
    try:
        Client.__init__(client, address, security=security, timeout=timeout)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        with contextlib.suppress(Exception):
            client.close()
        raise CapaccError(
            f"Cannot attach to the scheduler at {address} ({str(error).rstrip('.')}). Check that "
            "the cluster is up, and give its scheduler file, which holds the credentials."
        ) from None
    try:
        check_workers(client)
    except CapaccError:
        client.close()
        raise
    return client
