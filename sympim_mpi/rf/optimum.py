"""The detuning and the coupling with which a mode needs the least forward power for a steady beam."""

from typing import Any, NamedTuple

import numpy as np


class Optimum(NamedTuple):
    """Numbers, or arrays of them."""

    detuning_Hz: Any
    q_loaded: Any  # infinite if the beam and the walls take nothing, and nothing shakes the cavity
    forward_power_W: Any


@np.errstate(divide="ignore")
def least_power(
    frequency: Any, r_over_q: Any, voltage: Any, current: Any, phase_deg: Any, q0: Any, microphonics: Any,
    q_loaded: Any = None,
) -> Optimum:  # fmt: skip
    """In SI. With `q_loaded`, only the detuning is free.

    P = V² Q_ext/(4 R/Q) × [(1/Q_ext + taken)² + (2Δf/f + loading sin φ)²]
    """
    phase = np.radians(phase_deg)
    loading = r_over_q * current / voltage  # the beam's 1/Q
    taken = 1 / q0 + loading * np.cos(phase)
    shaken = 2 * microphonics / frequency  # what the best detuning leaves of the second bracket
    detuning = -frequency * loading * np.sin(phase) / 2 + 0.0
    if q_loaded is None:
        external = np.hypot(taken, shaken)  # 1/Q_ext
        return Optimum(detuning, 1 / (external + 1 / q0), voltage**2 * (external + taken) / (2 * r_over_q))
    external = 1 / q_loaded - 1 / q0
    return Optimum(detuning, q_loaded, voltage**2 * ((external + taken) ** 2 + shaken**2) / (4 * r_over_q * external))
