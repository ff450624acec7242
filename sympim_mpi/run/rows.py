"""The rows of a run's history, under their public names."""

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, HISTORY_COLUMNS
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.rf.report import name_port_rows

Rows = dict[str, Reals]


def port_rows(machine: Machine, rows: Reals) -> Reals:
    """The ports' part of the kernel's rows, as [row, port, column]."""
    return rows[:, len(HISTORY_COLUMNS) + len(machine.is_resonant) :].reshape(len(rows), len(machine.ports), PORT_ROW)


def name_rows(machine: Machine, rows: Reals, bunch_rows: Reals) -> Rows:
    named = dict(zip(HISTORY_COLUMNS, rows.T, strict=False))
    if not machine.ring:
        del named["radiated_energy_J"]
    energies = rows[:, len(HISTORY_COLUMNS) :][:, : len(machine.is_resonant)]
    named["mode_energy_J"] = energies[:, machine.is_resonant]
    # Summed in a fixed order, whatever the number of rows.
    named["space_charge_energy_J"] = np.ascontiguousarray(energies[:, ~machine.is_resonant]).sum(axis=1)
    named |= {f"bunches/{name}": values for name, values in zip(BUNCH_COLUMNS, bunch_rows.T, strict=False)}
    if machine.ports:
        named |= name_port_rows(named["time_s"], port_rows(machine, rows))
    if probes := machine.route.probes:
        # A train of such bunches has the current 2 f Σ q e^{−iωt} at that harmonic.
        rate = [machine.physics.clock.slot_frequency or frequency for frequency in probes]
        real, imaginary = (bunch_rows[:, len(BUNCH_COLUMNS) + part :: 2] for part in (0, 1))
        named["bunches/rf_current_A"] = 2 * np.array(rate) * np.hypot(real, imaginary)
        named["bunches/rf_phase_deg"] = np.degrees(np.arctan2(imaginary, real))
    return named
