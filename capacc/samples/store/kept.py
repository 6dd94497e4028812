"""The baselines that the cache keeps between runs: what they take, and which of them may go.

A run leaves a claim on each that it uses, so that no other run removes it meanwhile.
"""

import contextlib
import logging
import math
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from capacc.errors import InputError
from capacc.paths import cache_dir
from capacc.samples.store import lease

log = logging.getLogger("capacc")
# What the cache may hold unless CAPACC_CACHE_GB says otherwise. Home folders often have a quota.
USUAL_LIMIT_GB = 2.0
# A process on another machine cannot be seen to end, so its claim is honoured for this long.
FOREIGN_CLAIM_S = 7 * 24 * 3600
# The names that capacc gives to the baselines in its cache. Any other is a user's.
OURS = re.compile(r".*-[0-9a-f]{12}-seed\d+-.*\.zarr")
NAMED = "named"  # In place of a process, for a store that a user has given as a --store.


class Kept(NamedTuple):
    """One baseline in the cache."""

    path: Path
    size_gb: float
    used: float  # When it was last used, as time.time() gives it.
    spared: str  # Why it must stay, if it must.


def limit_gb() -> float:
    """Return the size to which the cache of baselines is trimmed."""
    text = os.environ.get("CAPACC_CACHE_GB") or USUAL_LIMIT_GB
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text)
    raise InputError(f"CAPACC_CACHE_GB is {text!r}. Give a size in GB, like 20.")


def size_gb(folder: Path) -> float:
    """Return the size of all the files under a folder."""
    total = 0
    for root, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):  # Another run may be writing or removing it.
                total += os.stat(os.path.join(root, name)).st_size
    return total / 1e9


def claim(store: Path, *, is_named: bool = False) -> None:
    """Keep a cached store from removal until this process ends, or for good if a user named it."""
    if store.parent.resolve() == cache_dir("baselines").resolve():
        with contextlib.suppress(OSError):
            claimant = NAMED if is_named else lease.owner()
            (cache_dir("claims") / f"{claimant}-{store.name}").touch()
            os.utime(store)


def _claims() -> dict[str, str]:
    """Return why each claimed store must stay, by its name. Delete the claims that have lapsed."""
    found: dict[str, str] = {}
    for file in cache_dir("claims").iterdir():
        with contextlib.suppress(OSError):
            ended = lease.has_ended(file.name)
            age_s = time.time() - file.stat().st_mtime
            if file.name.startswith(f"{NAMED}-"):
                found[file.name.partition("-")[2]] = "named by a user"
            elif ended or (ended is None and age_s > FOREIGN_CLAIM_S):
                file.unlink()
            else:
                found.setdefault(file.name.split("-", 2)[-1], "in use")
    return found


def baselines() -> list[Kept]:
    """Return the baselines in the cache, the last used first."""
    claims = _claims()
    found = []
    for path in cache_dir("baselines").glob("*.zarr"):
        spared = claims.get(path.name, "" if OURS.fullmatch(path.name) else "named by a user")
        with contextlib.suppress(OSError):
            found.append(Kept(path, size_gb(path), path.stat().st_mtime, spared))
    return sorted(found, key=lambda each: -each.used)


def trim(most_gb: float) -> list[Kept]:
    """Remove unclaimed baselines, the oldest first, until the rest fit. Return those removed."""
    kept = baselines()
    removed = []
    total_gb = math.fsum(each.size_gb for each in kept)
    for each in reversed(kept):
        if not each.spared and (total_gb > most_gb or not most_gb):
            shutil.rmtree(each.path, ignore_errors=True)
            removed.append(each)
            total_gb -= each.size_gb
    return removed


def make_room() -> None:
    """Trim the cache to its limit, and tell the user if anything was removed."""
    most_gb = limit_gb()
    removed = trim(most_gb)
    if removed:
        log.info(
            "The cache was over %g GB, so its %d oldest baseline(s) went. See `capacc cache`.",
            most_gb,
            len(removed),
        )
