"""Calls the function of a stop's own kind. kernel/stops/ lists the functions."""

from importlib import import_module
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.stops import KINDS


@inline
def _nothing(arrays: Any, stop: Any, *arguments: Any) -> int:
    return 0


def _by_kind(name: str, *, has_result: bool = False) -> Any:
    """A function that tries the kinds in turn, and does nothing for one that has no function of that name."""

    def of_kind(kind: int, function: Any, otherwise: Any) -> Any:
        def ask(arrays: Any, stop: Any, *arguments: Any) -> Any:
            return function(arrays, stop, *arguments) if stop.kind == kind else otherwise(arrays, stop, *arguments)

        def call(arrays: Any, stop: Any, *arguments: Any) -> None:
            if stop.kind == kind:
                function(arrays, stop, *arguments)
            else:
                otherwise(arrays, stop, *arguments)

        return inline(ask if has_result else call)

    chain = _nothing
    for kind, file in enumerate(KINDS):
        if function := getattr(import_module(f"sympim_mpi.kernel.stops.{file}"), name, None):
            chain = of_kind(kind, function, chain)
    return chain


is_idle = _by_kind("is_idle", has_result=True)
locate = _by_kind("locate")
add_moments = _by_kind("add_moments")
condense = _by_kind("condense")
meet_several = _by_kind("meet_several", has_result=True)
respond = _by_kind("respond")
kick = _by_kind("kick")
