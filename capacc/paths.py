"""Where capacc keeps what it can make again: compiled kernels and baselines."""

import getpass
import os
import tempfile
import uuid
from pathlib import Path

from capacc.errors import CapaccError


def cache_dir(*names: str) -> Path:
    """Return a writable folder of the cache, and make it if need be.

    It is under $CAPACC_CACHE or the user's cache folder, or failing that, the temporary folder.
    """
    chosen = os.environ.get("CAPACC_CACHE")
    if chosen:
        usual = Path(chosen).absolute()
    else:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        usual = Path(home, "capacc")
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    spare = Path(tempfile.gettempdir(), f"capacc-{user}")
    for root in (usual, spare):
        folder = root.joinpath(*names)
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Compiled code is loaded from here, so another user's folder will not do.
            if root is spare and hasattr(os, "getuid") and root.lstat().st_uid != user:
                continue
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    raise CapaccError(f"Cannot write to {usual}. Set CAPACC_CACHE to a folder of your own.")


def write_whole(file: Path, data: bytes) -> None:
    """Write a file whole or not at all, as another run may be reading or writing it too."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(f".{uuid.uuid4().hex}.part")
    draft.write_bytes(data)
    os.replace(draft, file)
