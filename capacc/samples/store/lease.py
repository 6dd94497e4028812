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
    """Return a name that is shared by just those processes that can see each other.

    The host name is not enough, as containers may share one.
    """
    words = [socket.gethostname()]
    with contextlib.suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
        if namespace != HOST_NAMESPACE:
            words += [namespace, Path("/proc/sys/kernel/random/boot_id").read_text()]
    return hashlib.sha256("".join(words).encode()).hexdigest()[:8]


def owner() -> str:
    """Return the name of this process, with which the names of its files begin."""
    return f"{_machine()}-{os.getpid()}"


def has_ended(name: str) -> bool | None:
    """Return whether the process that a name begins with has ended, or None if unknown."""
    machine, _, rest = name.partition("-")
    pid = rest.partition("-")[0]
    if machine != _machine() or not pid.isdigit():
        return None
    return not psutil.pid_exists(int(pid))


class Lease:
    """The path of a temporary store, which is deleted when the last holder lets go of the lease.

    A copy of the lease on a worker deletes nothing. Nor does a process that is killed, so each new
    lease clears up after the dead ones.
    """

    def __init__(self) -> None:
        folder = cache_dir("temporary")
        for store in folder.glob("*.zarr"):
            if has_ended(store.name):
                shutil.rmtree(store, ignore_errors=True)
        self.path = folder / f"{owner()}-{uuid.uuid4().hex}.zarr"
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
