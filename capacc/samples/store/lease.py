"""Which process is using a store in the cache, and the removal of a temporary store."""

import contextlib
import hashlib
import os
import shutil
import socket
import uuid
import weakref
from pathlib import Path

import psutil

from capacc.paths import cache_dir

HOST_NAMESPACE = "pid:[4026531836]"  # Linux gives this to the processes outside all containers.


def _machine() -> str:
    """The same for processes that can see each other. Containers may share a host name."""
    words = [socket.gethostname()]
    with contextlib.suppress(OSError):
        if (namespace := os.readlink("/proc/self/ns/pid")) != HOST_NAMESPACE:
            words += [namespace, Path("/proc/sys/kernel/random/boot_id").read_text()]
    return hashlib.sha256("".join(words).encode()).hexdigest()[:8]


def owner() -> str:
    """This process, as the start of a file's name."""
    return f"{_machine()}-{os.getpid()}"


def has_ended(name: str) -> bool | None:
    """Whether the process that a name begins with has ended. None if that cannot be told here."""
    machine, _, rest = name.partition("-")
    pid = rest.partition("-")[0]
    return not psutil.pid_exists(int(pid)) if machine == _machine() and pid.isdigit() else None


class Lease:
    """Deletes its path when the last holder lets go. A copy on a worker does not.

    A process that is killed deletes nothing, so each new lease clears up after the dead ones.
    """

    def __init__(self) -> None:
        folder = cache_dir("temporary")
        for store in folder.glob("*.zarr"):
            if has_ended(store.name):
                shutil.rmtree(store, ignore_errors=True)
        self.path = folder / f"{owner()}-{uuid.uuid4().hex}.zarr"
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
