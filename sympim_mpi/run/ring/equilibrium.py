"""A ring's equilibrium under its public names."""

from math import degrees, inf, pi, sqrt
from typing import Any

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.ring.equilibrium import Equilibrium

_NEAREST_LINES = np.arange(-2, 3)  # of the beam about a passive mode, among which its strongest is looked for


def describe_equilibrium(machine: Machine, equilibrium: Equilibrium) -> dict[str, Any]:
    """The figures of the whole fill, and those of each mode that has a voltage."""
    beam, profiles = equilibrium.beam, equilibrium.profiles
    tunes, spreads = equilibrium.tunes
    depth = equilibrium.depth
    voltages = _voltages(machine, equilibrium)
    powers = [mode["generator_power_W"] for mode in voltages if mode["generator_power_W"] is not None]
    return {
        "current_A": beam.fill.current,
        "bunches_are_rigid": equilibrium.is_rigid,
        "sigma_t_s": float(profiles.lengths.mean()),
        "shortest_sigma_t_s": float(profiles.lengths.min()),
        "longest_sigma_t_s": float(profiles.lengths.max()),
        "synchronous_phase_deg": degrees(equilibrium.synchronous_phase),
        "phase_spread_deg": degrees(beam.rf_omega * np.ptp(profiles.centres)),
        "loaded_synchrotron_tune": float(tunes.mean()),
        "synchrotron_tune_spread": float(spreads.mean()),
        "bucket_height": sqrt(2 * depth) * beam.energy_spread if depth < inf else None,
        "passive_voltage_V": max((mode["voltage_V"] for mode in voltages if mode["is_passive"]), default=None),
        "generator_power_W": sum(powers) if powers else None,
        "voltages": voltages,
    }


def bunch_columns(equilibrium: Equilibrium) -> dict[str, Reals]:
    """A value for each bunch of the fill."""
    profiles = equilibrium.profiles
    columns = {
        "phase_deg": np.degrees(equilibrium.beam.rf_omega * profiles.centres),
        "sigma_t_s": profiles.lengths,
        "synchrotron_tune": equilibrium.tunes[0],
    }
    return {name: equilibrium.of_all(values) for name, values in columns.items()}


def profile_columns(equilibrium: Equilibrium) -> dict[str, Reals]:
    """[distinct bunch, node]; nothing for rigid bunches."""
    if equilibrium.is_rigid:
        return {}
    origins, step, shares = equilibrium.profiles
    return {
        "time_s": origins[:, None] + equilibrium.profiles.nodes,
        "density_per_s": shares / step,
        "potential": equilibrium.potentials,
    }


def telling_profiles(equilibrium: Equilibrium) -> list[dict[str, Any]]:
    """Those of the first, the middle and the last distinct bunch, thinned out for a picture."""
    columns, slots = profile_columns(equilibrium), equilibrium.beam.distinct.filled
    return [
        {"slot": int(slots[bunch])} | {name: values[bunch, ::2].tolist() for name, values in columns.items()}
        for bunch in sorted({0, len(slots) // 2, len(slots) - 1})
        if columns
    ]


def _voltages(machine: Machine, equilibrium: Equilibrium) -> list[dict[str, Any]]:
    """Each monopole on its generator's harmonic, or else on the beam's harmonic where it is strongest."""
    beam, listed, first = equilibrium.beam, [], 0
    ports = {(station.number, port.modes[0]): port for station, port in machine.ports if port.is_driven}
    for station in machine.route.stations:
        for index, frequency in enumerate(station.drive_frequencies.tolist()):
            mode, is_set = first + index, first + index in beam.drives.modes
            if not (is_set or mode in beam.poles.modes):
                continue
            if is_set:
                harmonics = [round(frequency * beam.fill.period)]
            else:
                lines = beam.repeats * (round(frequency * beam.distinct.period) + _NEAREST_LINES)
                harmonics = lines[lines > 0].tolist()
            harmonic = harmonics[np.abs([equilibrium.line(mode, line) for line in harmonics]).argmax()]
            voltage = equilibrium.line(mode, harmonic)
            (current,) = equilibrium.currents(np.array([harmonic]))
            row = {
                "cavity": station.number,
                "name": station.cavity.modes[index].name,
                "is_passive": not is_set,
                "harmonic": harmonic,
                "voltage_V": abs(voltage),
                "phase_deg": degrees(np.angle(voltage)),
                "beam_power_W": float((voltage * current.conjugate()).real),
                "generator_power_W": None,
                "generator_phase_deg": None,
            }
            if port := ports.get((station.number, index)):
                is_its_line = (beam.drives.modes == mode) & (beam.drives.harmonics == harmonic)
                wave = equilibrium.driven[is_its_line].sum() / (port.volts[0] * port.network.steady[0])
                row |= {"generator_power_W": abs(wave) ** 2 / 2, "generator_phase_deg": 180 / pi * np.angle(wave)}
            listed.append(row)
        first += len(station.frequencies)
    return listed
