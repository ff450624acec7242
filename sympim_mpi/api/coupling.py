"""The least forward power for a steady beam, from a few figures and with no deck."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck.values import ANGLE, FREQUENCY, QUALITY_FACTOR, Quantity
from sympim_mpi.rf.optimum import Optimum, least_power

_KINDS = {
    "frequency": FREQUENCY,
    "r_over_q": Quantity("Ohm", "1036 Ohm", above=0),
    "voltage": Quantity("V", "25 MV", above=0),
    "current": Quantity("A", "9 mA", least=0),
    "phase_deg": ANGLE,
    "q0": QUALITY_FACTOR,
    "microphonics": Quantity("Hz", "40 Hz"),
    "q_loaded": QUALITY_FACTOR,
}


def optimum_coupling(
    *,
    frequency: ArrayLike,
    r_over_q: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    phase_deg: ArrayLike = 0.0,
    q0: ArrayLike = inf,
    microphonics: ArrayLike = 0.0,
    q_loaded: ArrayLike | None = None,
) -> Optimum:
    """The detuning and loaded Q that need the least forward power, and that power.

    Each argument is a number in SI, a string with a unit, or an array of either. Arrays broadcast against each other.

    `r_over_q` is in the linac convention, and `current` is the beam's mean current. `microphonics` is the largest
    detuning, of either sign, that comes on top; the power is then that at the worst moment. With `q_loaded`, only the
    detuning is chosen, and the power is that at this Q.
    """
    given = {
        "frequency": frequency,
        "r_over_q": r_over_q,
        "voltage": voltage,
        "current": current,
        "phase_deg": phase_deg,
        "q0": q0,
        "microphonics": microphonics,
    }
    if q_loaded is not None:
        given["q_loaded"] = q_loaded
    numbers = {name: _read(name, values) for name, values in given.items()}
    try:
        shape = np.broadcast_shapes(*(values.shape for values in numbers.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has {values.shape}" for name, values in numbers.items() if values.shape)
        raise InputError(f"The arrays' shapes do not fit together: {shapes}.") from None
    if q_loaded is not None and (numbers["q_loaded"] >= numbers["q0"]).any():
        raise InputError("q_loaded: must be below q0, since the coupler adds to the walls' loss.")
    best = least_power(**numbers)
    return Optimum(*(np.broadcast_to(figure, shape).copy() if shape else float(figure) for figure in best))


def _read(name: str, values: Any) -> np.ndarray:
    def read(value: Any) -> float:
        return inf if name == "q0" and value == inf else _KINDS[name].read(value)

    try:
        entries = np.array(values, object)
        return np.array([read(value) for value in entries.flat]).reshape(entries.shape)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
