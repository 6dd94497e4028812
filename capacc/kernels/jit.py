"""The one way in which kernels are compiled.

No kernel uses fast-math, so results are the same bit for bit on every processor.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba

from capacc.kernels.linking import helper_compiler
from capacc.paths import cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

int64: Any = numba.int64
"""Wraps a literal that starts a count, for which Numba would compile a helper a second time."""


@cache
def _cache_folder() -> str:
    """A folder for this source, this Numba and this processor.

    Numba checks only the file that defines a function, so an edit to a helper elsewhere would
    leave stale code. Its index also races when unlike nodes share a file system. In a folder of
    this name every process writes the same files, each by an atomic rename.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return str(cache_dir("kernels", digest.hexdigest()[:16]))


def is_cold() -> bool:
    """Whether no kernel has been compiled for this machine yet."""
    return not any(Path(_cache_folder()).rglob("*.nbi"))


def kernel(function: Function) -> Function:
    """An entry point from Python. It releases the GIL and is cached on disk."""
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, _cache_folder()
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    finally:
        config.CACHE_DIR = before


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
    """A function that only kernels call. It must return no array, which would be freed twice."""
    return _helper(function)


def inline(function: Function) -> Function:
    """A helper that is compiled into its callers."""
    return _helper(function, forceinline=True)
