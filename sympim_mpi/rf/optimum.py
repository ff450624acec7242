"""The detuning and the coupling with which a mode needs the least forward power for a steady beam."""

from math import cos, hypot, inf, radians, sin
from typing import NamedTuple


class Optimum(NamedTuple):
    detuning_Hz: float
    q_loaded: float  # infinite if the beam and the walls take nothing, and nothing shakes the cavity
    forward_power_W: float


def optimum_coupling(
    *,
    frequency: float,
    r_over_q: float,
    voltage: float,
    current: float,
    phase_deg: float = 0.0,
    q0: float = inf,
    microphonics: float = 0.0,
) -> Optimum:
    """The detuning and loaded Q that need the least forward power, and that power. All numbers are in SI.

    `r_over_q` is in the linac convention, and `current` is the beam's mean current. `microphonics` is the largest
    detuning in Hz, of either sign, that comes on top; the power is then that at the worst moment.
    """
    loading = r_over_q * current / voltage  # the beam's 1/Q
    taken, shaken = 1 / q0 + loading * cos(radians(phase_deg)), 2 * microphonics / frequency
    # P = V² Q_ext/(4 R/Q) × [(1/Q_ext + taken)² + (2Δf/f + loading sin φ)²]
    external = hypot(taken, shaken)
    return Optimum(
        detuning_Hz=-frequency * loading * sin(radians(phase_deg)) / 2 + 0.0,
        q_loaded=1 / (external + 1 / q0) if external + 1 / q0 else inf,
        forward_power_W=voltage**2 * (external + taken) / (2 * r_over_q),
    )
