"""How kernels are compiled, and where the machine code is kept."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from sympim_mpi.base.cache import cache_folder, digest

F = TypeVar("F", bound=Callable[..., Any])

# Whether compiled code checks each access to an array. That is for tests, since it is several times slower.
CHECK_BOUNDS = os.environ.get("SYMPIM_MPI_CHECK_BOUNDS", "0") not in ("", "0")


class _Part(JITCodeLibrary):
    """LLVM code that is only ever linked into its callers.

    Numba optimises each function together with all it calls, and makes machine code of the lot. Ten calls
    deep, that takes minutes. Here it is done once, for the entry. Should Numba rename the methods that these
    classes override, compiling gets slow again but stays right.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)


class _WithoutEnvironment:
    """Numba's code generator, for code that has no place in memory and no Python objects to refer to."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return (lambda *_: None) if name == "set_env" else getattr(self._codegen, name)


class _Whole(JITCodeLibrary):
    """The entry's code. Its loops are short and already work on vectors, so unrolling only slows them."""

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


def _compiler(library: type, **options: Any) -> Callable[[F], F]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    # Kernels allocate nothing and may divide by zero, so they need neither reference counts nor checks on division.
    usual = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
    decorator: Callable[[F], F] = numba.njit(pipeline_class=Pipeline, fastmath={"contract"}, **usual | options)
    return decorator


def _part(function: F, *, is_inlined: bool) -> F:
    dispatcher: Any = _compiler(_Part, no_cpython_wrapper=True, forceinline=is_inlined)(function)
    find_template = dispatcher.get_call_template

    def for_plain_types(arguments: Any, keywords: Any) -> Any:
        # Numba would compile the function again for each constant that it is called with.
        return find_template(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = for_plain_types
    compiled: F = dispatcher
    return compiled


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return _part(function, is_inlined=False)


def inline(function: F) -> F:
    """Like `kernel`, for a function whose arguments should stay in registers."""
    return _part(function, is_inlined=True)


def entry(function: F) -> F:
    """Compile a function that Python calls, and keep it on disk with all that it calls."""
    folder = kernel_folder()
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return _compiler(_Whole, cache=folder is not None, nogil=True)(function)
    finally:
        numba.config.CACHE_DIR = usual


def kernel_folder() -> Path | None:
    """For this processor and this text of the kernels.

    Numba alone notices a change only in the entry's own file, and its index is not safe against nodes with
    different processors that write to it at once.
    """
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()
    return cache_folder(f"{processor}-{digest([numba.__version__, features], 'kernel')}{'-checked' * CHECK_BOUNDS}")
