"""numba's compiler, less the work that it would do twice.

numba optimizes each function by itself, then with its module, and turns it to machine code. It does
all that again inside every caller. A step runs only inside kernels, so once is enough. These
classes only override numba's private methods: were those renamed, it would compile as usual.
"""

from __future__ import annotations

from typing import Any, ClassVar

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    """Code that is optimized once, as a whole."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self.codegen._data_layout


class _StepLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel's."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Take the copy that callers link. The original then gives machine code for its data alone.
        self._finalized = True
        if self._get_module_for_linking() is not self._final_module:
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """The compiler of a function that Python calls."""

    library_class: ClassVar[type[JITCodeLibrary]] = _KernelLibrary

    def compile_extra(self, func: Any) -> Any:
        """Compile a function into a library of our own kind."""
        library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(func)


class StepCompiler(KernelCompiler):
    """The compiler of a function that only kernels call."""

    library_class = _StepLibrary
