"""Compile a helper only as far as a kernel needs, to link it in.

Numba optimises each function together with all that it calls, and makes machine code for them. So
a helper five calls deep is compiled five times over, though only the kernel's copy ever runs.
Leaving those stages to the kernel nearly halves the time of compiling.

This rests on Numba's internals, so a release that it was not tried on compiles in the usual way.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The newest release of Numba whose internals this was tried on.
NEWEST_TRIED = (0, 68)


class _Unfinished(JITCodeLibrary):
    """A library of LLVM code that is never optimised as a whole, nor made into machine code."""

    def _optimize_final_module(self) -> None:
        """Do nothing, as the kernel that links this library optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Return a stand-in, as there is no machine code for Numba to write addresses into."""
        return SimpleNamespace(set_env=lambda *_: None)


class _HelperCompiler(Compiler):
    """Numba's compiler, writing into an unfinished library."""

    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "helper"), *rest)


def helper_compiler(numba_version: tuple[int, int]) -> type[Compiler]:
    """Return the compiler to use for helpers with this release of Numba."""
    return _HelperCompiler if numba_version <= NEWEST_TRIED else Compiler
