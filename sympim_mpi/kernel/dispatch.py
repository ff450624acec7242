"""Calls the function of a stop's own kind. kernel/stops/ lists the functions."""

from importlib import import_module
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.stops import KINDS


@inline
def _nothing(arrays: Any, stop: Any, *arguments: Any) -> bool:
    return False


def _by_kind(name: str) -> Any:
    """A function that tries the kinds in turn, and does nothing for one that has no function of that name."""

    def of_kind(kind: int, function: Any, otherwise: Any) -> Any:
        def call(arrays: Any, stop: Any, *arguments: Any) -> bool:
            if stop.kind == kind:
                return bool(function(arrays, stop, *arguments))
            return bool(otherwise(arrays, stop, *arguments))

        return inline(call)

    chain = _nothing
    for kind, file in enumerate(KINDS):
        if function := getattr(import_module(f"sympim_mpi.kernel.stops.{file}"), name, None):
            chain = of_kind(kind, function, chain)
    return chain


is_idle = _by_kind("is_idle")
locate = _by_kind("locate")
add_moments = _by_kind("add_moments")
condense = _by_kind("condense")
respond = _by_kind("respond")
kick = _by_kind("kick")
