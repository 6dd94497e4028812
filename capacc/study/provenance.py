"""What a result was made from."""

import hashlib
import importlib.metadata
import platform
from functools import cache
from pathlib import Path

from capacc.io import sources
from capacc.options import Reading
from capacc.results.records import Record
from capacc.system import System, identity
from capacc.version import __version__

PACKAGES = ("dask", "distributed", "numba", "numpy", "pandas", "scipy", "xarray", "zarr")


def sha256(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_digest() -> str:
    """Return a hash of capacc's own source, which can change while its version number does not."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()


def record(source: str | Path, options: Reading, system: System) -> Record:
    """Return the hashes of the input files and of the system as read, and the versions in use."""
    folder = Path(source).expanduser().parent
    files = {}
    for file in sources.files_of(source, options):
        name = file.relative_to(folder) if file.is_relative_to(folder) else file
        files[name.as_posix()] = sha256(file)
    versions = {"capacc": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in PACKAGES}
    return {
        "files": files,
        "system": identity.fingerprint(system),
        "inputs": identity.hashes(system),
        "versions": versions,
    }
