"""How one cavity differs at random from its design."""

from collections.abc import Iterable
from math import radians
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import warn
from sympim_mpi.beam.random import normal
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Cavity

SPREADS_OF_MODES = ("frequency_spread", "q_spread", "polarization_spread_deg", "detuning_spread")
_FIRST_STREAM = 32  # after those of particles and trains, which may have the same seed
_APART = 2**40  # between the numbers that one stream gives to each kind of scatter. Stored runs rely on their order.


class Scatter(NamedTuple):
    """All but the offset have a value for each mode."""

    frequencies: Reals  # Hz, added to those of the free modes
    q_factors: Reals
    turns: Reals  # rad, of the lobes
    detunings: Reals  # Hz, added to those of the driven modes
    offset: Reals  # m, of the axis in x and y


def draw_scatter(spec: Cavity, number: int, is_free: NDArray[np.bool_], driven: Iterable[list[int]]) -> Scatter:
    """For the machine's cavity of that number. `driven` lists the modes behind each generator, its own mode first."""
    count = len(is_free)
    numbers = np.arange(max(2, count)) + _APART * np.arange(5)[:, None]
    frequencies, log_q, turns, offset, tuners = normal(spec.seed, _FIRST_STREAM + number, numbers)
    detunings = np.zeros(count)
    for modes in driven:
        detunings[modes] = spec.detuning_spread * tuners[modes[0]]  # a tuner moves the whole passband
    return Scatter(
        frequencies=spec.frequency_spread * (frequencies[:count] * is_free),
        q_factors=np.exp(spec.q_spread * (log_q[:count] * is_free)),
        turns=radians(spec.polarization_spread_deg) * (turns[:count] * is_free),
        detunings=detunings,
        offset=spec.offset_spread * offset[:2],
    )


def check_spreads(key: str, spec: Cavity, scatter: Scatter, q_loaded: Reals, orders: NDArray[np.int_]) -> None:
    """Warn of a spread that has no mode to act on, since all copies and all seeds would come out alike."""
    free = "mode that starts empty and is not driven"
    effects = {
        "frequency_spread": (scatter.frequencies, f"{free}. For a driven mode, state detuning_spread instead"),
        "q_spread": (np.log(scatter.q_factors[np.isfinite(q_loaded)]), f"damped {free}. Remove the key"),
        "polarization_spread_deg": (scatter.turns[orders > 0], f"{free} and has m ≥ 1. Remove the key"),
        "detuning_spread": (
            scatter.detunings,
            "standing mode with a generator. For one that starts empty, state frequency_spread instead",
        ),
    }
    for name, (changes, missing) in effects.items():
        if getattr(spec, name) and not changes.any():
            warn(f"{key}.{name}: does nothing, since the cavity has no {missing}.")
