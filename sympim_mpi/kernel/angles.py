"""Phases and rotations of any size, for one number or a group."""

from math import pi
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import fused, rounded
from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.kernel.thick.bases import cosine, sinc


@inline
def turns_after(ticks: int, turns: Any, turns_low: Any) -> Any:
    """The phase after that many ticks, less than a turn. Whole turns are taken off before the product is rounded."""
    return fused(ticks, turns, -rounded(ticks * turns)) + ticks * turns_low


@inline
def cosine_and_sine(m: Arrays, turns: Any) -> tuple[Any, Any]:
    """Of 2π × turns."""
    half_turns = rounded(turns + turns)
    angle = pi * (turns + turns - half_turns)
    sign = 1.0 - 2.0 * abs(half_turns - 2.0 * rounded(0.5 * half_turns))
    return sign * cosine(m, angle), sign * angle * sinc(m, angle)
