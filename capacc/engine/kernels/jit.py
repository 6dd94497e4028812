"""The one way in which kernels are compiled.

No kernel uses fast-math, so results are the same bit for bit on every processor.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import locket
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import unliteral
from numba.extending import overload

from capacc.engine.kernels import linking
from capacc.engine.kernels.layout import SimpleFleet
from capacc.paths import cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

int64: Any = numba.int64
"""Casts a number to a signed 64-bit integer within a kernel, where `int` would keep its type."""

LONGEST_WAIT_S = 180
"""No kernel takes this long to compile, so the process that began it must be stuck."""


@cache
def cache_folder() -> Path:
    """Return the folder of compiled kernels for this source, these libraries and this processor.

    Numba checks only the file that defines a function, so an edit to a helper elsewhere would leave
    stale code. Its index also races when unlike nodes share a file system. In a folder of this name
    all processes compile the same code, and write each file by an atomic rename.
    """
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return cache_dir("kernels", digest.hexdigest()[:16])


class _ForgivingCache(FunctionCache):
    """A cache that never fails: it compiles again what it cannot read, and skips a failed write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The folder's name stands for the source. Numba would go by its path and its time too, and
        # so compile the same code again for each new environment.
        name = self._impl.filename_base
        self._cache_file = IndexDataCacheFile(str(cache_folder()), name, source_stamp=0)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise nearly anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save a kernel for unlike fleets at once can take the same file name.
        return found if found is None or tuple(found.signature.args) == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def _options(library: type) -> dict[str, Any]:
    """Return Numba's options for any function that is compiled into this kind of library."""
    compiler = linking.compiler_for(library, numba.version_info.short)
    return {"error_model": "numpy", "pipeline_class": compiler, "no_cfunc_wrapper": True}


def _one_at_a_time(compile_for: Callable[[Any], Any], name: str, signature: Any) -> Any:
    """Compile a kernel, or wait for the process that is at it and then load it from the cache.

    Otherwise all the cold workers of a cluster would compile it at once.
    """
    with global_compiler_lock, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, locket.LockError):  # Some file systems have no locks.
            file = str(cache_folder() / f"{name}.lock")
            stack.enter_context(locket.lock_file(file, timeout=LONGEST_WAIT_S))
        return compile_for(signature)


def _kernel(function: Function, library: type) -> Function:
    config: Any = numba.config
    compiled: Any = numba.njit(nogil=True, **_options(library))(function)
    compiled.compile = partial(_one_at_a_time, compiled.compile, function.__name__)
    before = config.CACHE_DIR
    config.CACHE_DIR = str(cache_folder())
    try:
        compiled._cache = _ForgivingCache(function)  # noqa: SLF001
    except RuntimeError:
        pass  # It found no folder that it can write to.
    finally:
        config.CACHE_DIR = before
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    return _kernel(function, linking.Compact)


def vectorised_kernel(function: Function) -> Function:
    """Compile a kernel whose time goes into long loops without branches."""
    return _kernel(function, linking.Whole)


def _helper_options(is_inlined: bool) -> Any:
    # Helpers allocate nothing, so they can skip reference counts, which cost more than their work.
    # `forceinline` is always given, or a helper would inherit it from its first caller.
    own = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": is_inlined}
    return _options(linking.Unfinished) | own


def _helper(function: Function, is_inlined: bool) -> Function:
    compiled: Any = numba.njit(**_helper_options(is_inlined))(function)
    compile_for_call = compiled.get_call_template

    def for_any_constants(arguments: tuple, keywords: dict) -> Any:
        """Take a constant as a plain number, or each would get a copy of the helper of its own."""
        return compile_for_call(tuple(map(unliteral, arguments)), keywords)

    compiled.get_call_template = for_any_constants
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call.

    It must return no array, which would be freed twice.
    """
    return _helper(function, is_inlined=False)


def inline(function: Function) -> Function:
    """Compile a helper into the body of each of its callers."""
    return _helper(function, is_inlined=True)


def _do_nothing(*_arguments: Any) -> int:
    return 0


def optional(function: Function) -> Function:
    """Compile a helper whose first argument is a fleet, unless that is a `SimpleFleet`.

    It is for regions, demand response or plants, and must have no effect on a fleet without them.
    Those are about half of all the code, which a simple system then never waits for.
    """

    @overload(function, jit_options=_helper_options(is_inlined=False), strict=False)
    def choose(fleet: Any, *_rest: Any) -> Callable[..., Any]:
        return _do_nothing if fleet.instance_class is SimpleFleet else function

    return function
