"""Symplectic particle-in-mode simulation of beams in RF cavities."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sympim_mpi.base.errors import InputError, ModelWarning, RunError

if TYPE_CHECKING:
    from sympim_mpi.api.coupling import optimum_coupling
    from sympim_mpi.api.importing import import_lattice
    from sympim_mpi.api.results import Results, load_results
    from sympim_mpi.api.simulation import Simulation
    from sympim_mpi.api.studies import (
        compare_models,
        compute_wake,
        find_equilibrium,
        find_threshold,
        list_modes,
        route_optics,
        scan,
    )
    from sympim_mpi.deck import (
        Arc,
        Band,
        Beam,
        Cavity,
        Checkpoint,
        Deck,
        Element,
        Feedback,
        FeedForward,
        HalfCell,
        Microphonics,
        Mode,
        ModeTable,
        Output,
        Probe,
        Pulse,
        Ring,
        Route,
        Run,
        ShortRange,
        Threshold,
        Train,
        load_deck,
    )

    __version__: str

__all__ = [
    "Arc",
    "Band",
    "Beam",
    "Cavity",
    "Checkpoint",
    "Deck",
    "Element",
    "FeedForward",
    "Feedback",
    "HalfCell",
    "InputError",
    "Microphonics",
    "Mode",
    "ModeTable",
    "ModelWarning",
    "Output",
    "Probe",
    "Pulse",
    "Results",
    "Ring",
    "Route",
    "Run",
    "RunError",
    "ShortRange",
    "Simulation",
    "Threshold",
    "Train",
    "compare_models",
    "compute_wake",
    "find_equilibrium",
    "find_threshold",
    "import_lattice",
    "list_modes",
    "load_deck",
    "load_results",
    "optimum_coupling",
    "route_optics",
    "scan",
]

# The module of each name that is not the deck's.
_HOMES = {
    "Results": "api.results",
    "Simulation": "api.simulation",
    "compare_models": "api.studies",
    "compute_wake": "api.studies",
    "find_equilibrium": "api.studies",
    "find_threshold": "api.studies",
    "import_lattice": "api.importing",
    "list_modes": "api.studies",
    "load_results": "api.results",
    "route_optics": "api.studies",
    "optimum_coupling": "api.coupling",
    "scan": "api.studies",
}


def _imported(name: str) -> Any:
    """Names are imported on first use, so that the command line can limit threads before NumPy starts them."""
    if name == "__version__":
        return import_module("importlib.metadata").version("sympim-mpi")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"sympim_mpi.{_HOMES.get(name, 'deck')}"), name)


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name
    __getattr__ = _imported


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
