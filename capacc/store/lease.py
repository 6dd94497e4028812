"""The place of a temporary store, and its removal."""

import hashlib
import os
import shutil
import socket
import uuid
import weakref

import psutil

from capacc.paths import cache_dir


class Lease:
    """Deletes its path when the last holder lets go. A copy on a worker does not.

    A process that is killed deletes nothing, so each new lease clears up after the dead ones.
    The cache may be shared, and only this machine's processes can be asked after.
    """

    def __init__(self) -> None:
        folder = cache_dir("temporary")
        machine = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
        for store in folder.glob(f"{machine}-*.zarr"):
            pid = store.name.split("-")[1]
            if pid.isdigit() and not psutil.pid_exists(int(pid)):
                shutil.rmtree(store, ignore_errors=True)
        self.path = folder / f"{machine}-{os.getpid()}-{uuid.uuid4().hex}.zarr"
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
