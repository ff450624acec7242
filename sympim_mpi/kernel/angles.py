"""Phases and rotations of any size, for one number or a group."""

from math import pi
from typing import Any

import numpy as np

from sympim_mpi.kernel.bases import cosine, sinc
from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import rounded
from sympim_mpi.kernel.layout import Arrays


@inline
def turns_after(ticks: int, turns: int, turns_low: float) -> float:
    """The phase after that many ticks, in turns between about −½ and ½; the product wraps at whole turns."""
    return float(np.int64(np.uint64(ticks) * turns)) * 2.0**-64 + ticks * turns_low


@inline
def cosine_and_sine(m: Arrays, turns: Any) -> tuple[Any, Any]:
    """Of 2π × turns."""
    half_turns = rounded(turns + turns)
    angle = pi * (turns + turns - half_turns)
    sign = 1.0 - 2.0 * abs(half_turns - 2.0 * rounded(0.5 * half_turns))
    return sign * cosine(m, angle), sign * angle * sinc(m, angle)
