"""The one way in which kernels are compiled.

No kernel uses fast-math, so results are the same bit for bit on every processor.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache

from capacc.engine.kernels.linking import helper_compiler
from capacc.paths import cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

int64: Any = numba.int64
"""Wraps a literal that starts a count, for which Numba would compile a helper a second time."""


@cache
def _cache_folder() -> str:
    """Return the folder of compiled kernels for this source, this Numba and this processor.

    Numba checks only the file that defines a function, so an edit to a helper elsewhere would leave
    stale code. Its index also races when unlike nodes share a file system. In a folder of this name
    every process writes the same files, each by an atomic rename.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return str(cache_dir("kernels", digest.hexdigest()[:16]))


def is_cold() -> bool:
    """Return whether no kernel has been compiled for this machine yet."""
    return not any(Path(_cache_folder()).rglob("*.nbi"))


class _ForgivingCache(FunctionCache):
    """A cache that never fails: it compiles again what it cannot read, and skips a failed write."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise nearly anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    config: Any = numba.config
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    before = config.CACHE_DIR
    config.CACHE_DIR = _cache_folder()
    try:
        # Numba would fall back on a folder that an edit to a helper does not make stale.
        kept = _ForgivingCache(function)
        if kept.cache_path.startswith(config.CACHE_DIR):
            compiled._cache = kept  # noqa: SLF001
    except RuntimeError:
        pass  # It found no folder that it can write to.
    finally:
        config.CACHE_DIR = before
    return cast(Function, compiled)


def _helper(function: Function, **options: bool) -> Function:
    # Helpers allocate nothing, so they can skip reference counts, which cost more than their work.
    compiler: Any = numba.njit
    return compiler(
        error_model="numpy",
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=helper_compiler(numba.version_info.short),
        **options,
    )(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call.

    It must return no array, which would be freed twice.
    """
    return _helper(function)


def inline(function: Function) -> Function:
    """Compile a helper into the body of each of its callers."""
    return _helper(function, forceinline=True)
