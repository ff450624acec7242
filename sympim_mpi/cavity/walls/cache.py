"""Solves a wall once, and keeps its modes in the user's cache folder for later runs."""

import shlex
import sys
from collections.abc import Callable
from importlib import metadata
from typing import TypeVar

import numpy as np

from sympim_mpi.base.cache import Arrays, digest, kept
from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.solved import CrossSection, SolvedWall

T = TypeVar("T")


def solved_wall(problem: Problem, available_bytes: float = np.inf) -> SolvedWall:
    """The modes, from the cache if they are there. A problem too large for that much memory is refused at once."""
    modes, needed = problem.expected_size()
    if needed > available_bytes:
        raise InputError(
            f"there are about {modes:,} modes under max_frequency = {problem.max_frequency:.6g} Hz, which need about "
            f"{needed / 1e9:.3g} GB on a node that has {available_bytes / 1e9:.3g} GB. Lower max_frequency or "
            "max_azimuthal, or check the wall's units."
        )
    return _kept(problem, SolvedWall.from_arrays)


def cross_section(problem: Problem) -> CrossSection:
    return _kept(problem, lambda arrays: CrossSection(arrays["section_points"], arrays["section_electric"]))


def _kept(problem: Problem, read: Callable[[Arrays], T]) -> T:
    try:
        name = digest([metadata.version("ngsolve"), repr(problem)], "cavity/walls", "cavity/gradients")
    except metadata.PackageNotFoundError:
        raise _no_solver("it is not installed") from None
    return kept("walls", name, lambda: _solve(problem), read)


def _solve(problem: Problem) -> Arrays:
    try:
        from sympim_mpi.cavity.walls.solver import solve
    except ImportError as error:
        raise _no_solver(str(error)) from None
    solved, section = solve(problem)
    return solved.to_arrays() | {"section_points": section.points, "section_electric": section.electric}


def _no_solver(reason: str) -> InputError:
    return InputError(
        f"finding modes from a wall needs NGSolve, from the extra named solver ({reason}). "
        f"Install it with: {shlex.quote(sys.executable)} -m pip install ngsolve"
    )
