"""Make Numba compile each piece of a kernel once, and no further than pays.

Numba optimises each function together with all that it calls, and makes machine code for them. So
a helper five calls deep is compiled five times over, though only the kernel's copy ever runs. Here
those stages are left to the kernel.

LLVM also unrolls and vectorises every loop. That speeds up the long, straight loops that draw
outages. Dispatch has dozens of short loops that are full of branches, where it triples the time of
compiling and gains nothing. So the kernels that dispatch are optimised for size.

This rests on Numba's internals, so a release that it was not tried on compiles in the usual way.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The newest release of Numba whose internals this was tried on.
NEWEST_TRIED = (0, 68)
# Before 0.48, llvmlite gives a function's attribute to its return value, which LLVM refuses.
CAN_MARK_FUNCTIONS = tuple(map(int, llvmlite.__version__.split(".")[:2])) >= (0, 48)


class Unfinished(JITCodeLibrary):
    """The code of a helper, which is never optimised as a whole, nor made into machine code."""

    def _optimize_final_module(self) -> None:
        """Do nothing, as the kernel that links this library optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Return a stand-in, as there is no machine code for Numba to write addresses into."""
        return SimpleNamespace(set_env=lambda *_: None)


class Whole(JITCodeLibrary):
    """The code of a kernel, with private copies of its helpers.

    An array is passed as seven numbers, and a fleet as seventy. LLVM drops those that a helper does
    not use, but only if nothing outside can call it.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "capacc" in function.name:
                function.linkage = Linkage.internal
                # Or other compiled code could find this copy by name, and pass it too much.
                function.name += ".private"
        super()._optimize_final_module()


class Compact(Whole):
    """The code of a kernel whose loops are neither unrolled nor vectorised."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if CAN_MARK_FUNCTIONS and not function.is_declaration:
                function.add_function_attribute("optsize")
        super()._optimize_final_module()


def compiler_for(library: type[JITCodeLibrary], numba_version: tuple[int, int]) -> type[Compiler]:
    """Return a compiler that writes into this kind of library, if this release of Numba allows."""
    if numba_version > NEWEST_TRIED:
        return Compiler

    class Writer(Compiler):
        def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
            code = library(target.codegen(), library.__name__)
            code.enable_object_caching()
            super().__init__(typing, target, code, *rest)

    return Writer
