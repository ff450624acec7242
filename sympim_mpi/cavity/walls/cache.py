"""Solves a wall once, and keeps its modes in the user's cache folder for later runs."""

import hashlib
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.solved import CrossSection, SolvedWall
from sympim_mpi.errors import InputError
from sympim_mpi.kernel.compiler.jit import cache_folder
from sympim_mpi.progress import announce

T = TypeVar("T")
Arrays = Mapping[str, NDArray[Any]]

MOST_BYTES = 2e9  # in the cache; beyond it, the walls that were solved longest ago are dropped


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
    path = _path(problem)
    if path:
        # An archive has checksums, so a damaged one is noticed, and solved again.
        with suppress(OSError, EOFError, ValueError, KeyError, BadZipFile), open(path, "rb") as file:
            return read(np.load(file))
    try:
        from sympim_mpi.cavity.walls.solver import solve
    except ImportError as error:
        raise _no_solver(str(error)) from None

    solved, section = solve(problem)
    arrays = solved.to_arrays() | {"section_points": section.points, "section_electric": section.electric}
    try:
        _write(path, arrays)
    except OSError as error:
        announce(f"The solved modes could not be kept for later runs ({error.strerror or error}).")
    return read(arrays)


def _no_solver(reason: str) -> InputError:
    return InputError(
        f"finding modes from a wall needs NGSolve, from the extra named solver ({reason}). "
        f"Install it with: {shlex.quote(sys.executable)} -m pip install ngsolve"
    )


def _path(problem: Problem) -> Path | None:
    """A name that changes with the problem, with NGSolve's version, and with the code that solves and expands."""
    try:
        digest = hashlib.sha256(f"{metadata.version('ngsolve')} {problem!r}".encode())
    except metadata.PackageNotFoundError:
        raise _no_solver("it is not installed") from None
    here = Path(__file__).parent
    for source in sorted([*here.glob("*.py"), *here.with_name("gradients").glob("*.py")]):
        digest.update(source.read_bytes())
    kernels = cache_folder()
    return kernels and kernels.with_name("walls") / f"{digest.hexdigest()[:32]}.npz"


def _write(path: Path | None, arrays: dict[str, Any]) -> None:
    """Whole or not at all, also when several runs write the same wall at once."""
    if path is None:
        raise OSError("no cache folder can be written to")
    path.parent.mkdir(exist_ok=True)
    descriptor, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            np.savez(file, **arrays)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
    with suppress(FileNotFoundError):  # another run is clearing up too
        total = 0
        for kept in sorted(path.parent.iterdir(), key=lambda own: -own.stat().st_mtime):
            total += kept.stat().st_size
            if total > MOST_BYTES and kept != path:
                kept.unlink()
