"""The TLS credentials of a cluster, and the folders through which its nodes get them."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distributed import Security

from capacc.cluster.profile import SHARED_FOLDERS
from capacc.errors import InputError

log = logging.getLogger("capacc")
# Each node has its own copy of these folders as a rule.
UNSHARED = ("/tmp", "/var/tmp", "/dev/shm", "/run")


def written_to(folder: str) -> Security:
    """Make new TLS credentials, and write the workers' to a folder that only the user can open."""
    security: Any = Security.temporary()
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = Path(folder, name)
        path.touch(0o600)
        path.write_text(getattr(security, name))
        setattr(security, name, str(path))
    return security


def check_folders(settings: Mapping[str, Any]) -> None:
    """Refuse a shared folder that cannot be written, and warn of one that nodes may not share.

    Only a job can tell for sure what its node sees, so each one checks again as it begins.
    """
    for key in SHARED_FOLDERS:
        folder = Path(settings[key])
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
