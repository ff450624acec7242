"""The rows of a run's history: how they are fetched from the kernel, and their public names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, HISTORY_COLUMNS, HistoryArrays
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.lattice.closed_route import StorageRing
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.rf.report import name_port_rows
from sympim_mpi.run.ring import centres_of, with_all_columns

Rows = dict[str, Reals]


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Without a copy, if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class PendingRows:
    """Keeps the kernel's rows until they are taken, and a ring's centres for good.

    A convoy serves its monitors in no fixed order. Between two calls of the tracker, all rows up to some time have
    been made, and only then can they be put in the order of time.
    """

    def __init__(self, history: HistoryArrays, ring: StorageRing | None) -> None:
        self._history = history
        self._ring = ring
        self._rows: list[Reals] = []
        self._unordered: list[tuple[Reals, NDArray[Any]]] = []  # the monitors' rows, with their notes
        self._bunch_rows: list[Reals] = []
        self._centres: list[Reals] = []

    def fetch(self) -> int:
        """Empty the kernel's buffers. Returns how many values they held."""
        history = self._history
        rows, bunch_rows = int(history.buffers["rows"]), int(history.buffers["bunch_rows"])
        if rows:
            self._rows.append(history.rows[:rows].copy())
        if bunch_rows:
            self._unordered.append((history.bunch_rows[:bunch_rows].copy(), history.notes[:bunch_rows].copy()))
        history.buffers["rows"] = history.buffers["bunch_rows"] = 0
        return int(history.rows[:rows].size + history.bunch_rows[:bunch_rows].size)

    def _put_in_order(self) -> None:
        self.fetch()
        if not self._unordered:
            return
        rows, notes = (_joined(parts) for parts in zip(*self._unordered, strict=True))
        self._unordered = []
        if (np.diff(notes["substep"]) <= 0).any():
            order = np.lexsort((rows[:, BUNCH_COLUMNS.index("slot")], notes["substep"]))
            rows, notes = rows[order], notes[order]
        self._bunch_rows.append(rows)
        if self._ring:
            self._centres.append(centres_of(self._ring, rows, notes))

    def peek(self) -> tuple[Reals, Reals]:
        """The rows of both tables that have not been taken."""
        self._put_in_order()
        return _joined(self._rows or [self._history.rows[:0]]), _joined(
            self._bunch_rows or [self._history.bunch_rows[:0]]
        )

    def take(self) -> tuple[Reals, Reals]:
        rows = self.peek()
        self._rows, self._bunch_rows = [], []
        return rows

    def add_centres(self, centres: Reals) -> None:
        """Those of a checkpoint."""
        self._centres.append(with_all_columns(centres))

    def centres(self) -> Reals:
        assert self._ring
        self._put_in_order()
        nothing = centres_of(self._ring, self._history.bunch_rows[:0], self._history.notes[:0])
        self._centres = [np.concatenate([nothing, *self._centres])]
        return self._centres[0]


def port_rows(machine: Machine, rows: Reals) -> Reals:
    """The ports' part of the kernel's rows, as [row, port, column]."""
    return rows[:, len(HISTORY_COLUMNS) + len(machine.is_resonant) :].reshape(len(rows), len(machine.ports), PORT_ROW)


def name_rows(machine: Machine, rows: Reals, bunch_rows: Reals) -> Rows:
    named = dict(zip(HISTORY_COLUMNS, rows.T, strict=False))
    if not machine.ring:
        del named["radiated_energy_J"]
    if not machine.route.has_short_range_wakes:
        del named["short_range_energy_J"]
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
