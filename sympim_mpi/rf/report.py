"""What ports did, under the public names of the history and the summary."""

from cmath import phase
from math import degrees, inf, pi, sqrt
from typing import Any

import numpy as np

from sympim_mpi.base.errors import warn
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.rf.layout import FLOWS, PORT_COLUMNS
from sympim_mpi.rf.optimum import least_power
from sympim_mpi.rf.port import Port

_POWERS = tuple(f"{flow}_power_W" for flow in FLOWS)
_ENERGIES = tuple(f"{flow}_energy_J" for flow in FLOWS)
PORT_DATASETS = ("voltage_V", "phase_deg", "microphonics_Hz", "stored_energy_J", *_POWERS, *_ENERGIES)


def _columns(rows: Reals) -> dict[str, Reals]:
    named = dict(zip((*PORT_COLUMNS, *_POWERS, *_ENERGIES), np.moveaxis(rows, -1, 0), strict=True))
    real, imaginary = named["real_voltage"], named["imaginary_voltage"]
    return named | {
        "voltage_V": np.hypot(real, imaginary),
        "phase_deg": np.degrees(np.arctan2(imaginary, real)),
        "microphonics_Hz": named["detuning"] / (2 * pi),
        "stored_energy_J": named["stored"],
    }


def name_port_rows(times: Reals, rows: Reals) -> dict[str, Reals]:
    """The history's datasets, from the kernel's rows as [row, port, column]."""
    named = _columns(rows)
    return {"ports/time_s": times} | {f"ports/{name}": named[name] for name in PORT_DATASETS}


def summarise_port(cavity: int, port: Port, row: Reals, meter: Any) -> dict[str, Any]:
    """Powers are means over the train's latest cycle, and the voltage its latest bunch's; or else the present ones."""
    now = {name: float(value) for name, value in _columns(row).items()}
    powers = [now[name] for name in _POWERS]
    voltage = complex(now["real_voltage"], now["imaginary_voltage"])
    if meter["train_powers"].any():
        powers = meter["train_powers"][: len(FLOWS)].tolist()
        voltage = complex(meter["voltage"])
    forward, *spent = (now[name] for name in _ENERGIES)
    flows = [forward, now["initial"], -now["stored"], *(-energy for energy in spent)]
    if now["saturated_time"] > 0:
        warn(
            f"{port.key}.max_power: the amplifier was saturated at {port.max_power:.4g} W for "
            f"{now['saturated_time']:.3g} s, and gave less than was asked of it. Raise the limit, or ask for less."
        )
    return {
        "cavity": cavity,
        "name": port.name,
        "frequency_Hz": port.network.frequency,
        "filling_time_s": port.network.filling_time,
        "attenuation_Np": port.attenuation,
        "unloaded_voltage_V": abs(complex(port.volts @ port.network.steady) * port.wave),
        "voltage_V": abs(voltage),
        "phase_deg": degrees(phase(voltage)),
        **dict(zip(_POWERS, powers, strict=True)),
        "peak_forward_power_W": now["peak_power"],
        **{name: now[name] for name in (*_ENERGIES, "stored_energy_J")},
        "balance_error": abs(sum(flows)) / (sum(flow for flow in flows if flow > 0) or 1.0),
        **_errors(meter),
        "gain_limit": _finite(port.gain_limit),
        "saturated_time_s": now["saturated_time"],
        "optimum": optimum_of(port, port.design_voltage if port.voltage else voltage),
    }


def _finite(number: float) -> float | None:
    return number if number < inf else None


def _errors(meter: Any) -> dict[str, float | None]:
    count = int(meter["errors"])
    errors = {
        "voltage_error_rms": sqrt(meter["amplitude_squares"] / max(count, 1)),
        "voltage_error_peak": float(meter["amplitude_peak"]),
        "phase_error_rms_deg": degrees(sqrt(meter["phase_squares"] / max(count, 1))),
        "phase_error_peak_deg": degrees(meter["phase_peak"]),
    }
    return {name: value if count else None for name, value in errors.items()}


def optimum_of(port: Port, voltage: complex) -> dict[str, float | None] | None:
    """For the deck's own beam in a standing mode at that voltage."""
    if port.is_chain or not (port.current and 0 < abs(voltage) < 1e30):
        return None
    frequency = port.network.frequency
    wall_rate = float(port.network.walls[0, 0])
    shaken = np.abs(port.microphonics.pieces["value"]).max() / (2 * pi) if port.microphonics else 0.0
    best = least_power(
        frequency=frequency,
        r_over_q=abs(port.volts[0]) ** 2 / (pi * frequency),
        voltage=abs(voltage),
        current=abs(port.current),
        phase_deg=degrees(phase(voltage / port.current)),
        q0=pi * frequency / wall_rate if wall_rate else inf,
        microphonics=shaken,
    )
    return {name: _finite(float(value)) for name, value in best._asdict().items()}
