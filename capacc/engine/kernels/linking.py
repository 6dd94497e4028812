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

NEWEST_TRIED = (0, 68)


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """That is done in the kernel that links it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Numba would write the address of the helper's Python objects into its machine code."""
        return SimpleNamespace(set_env=lambda *_: None)


class _HelperCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "helper"), *rest)


def helper_compiler(numba_version: tuple[int, int]) -> type[Compiler]:
    return _HelperCompiler if numba_version <= NEWEST_TRIED else Compiler
