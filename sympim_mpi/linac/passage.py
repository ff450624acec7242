"""One particle through one cavity, tracked by the same loop as the beam."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, floor, sqrt
from typing import NamedTuple

import numpy as np

from sympim_mpi.beam.particles import UZ, WEIGHT, empty_table, room_for
from sympim_mpi.beam.train import Slots
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, NEVER, SCHEDULE
from sympim_mpi.kernel.records import records
from sympim_mpi.linac.engine import Engine
from sympim_mpi.linac.excitation import Amplitudes
from sympim_mpi.linac.line import Element, Line
from sympim_mpi.linac.source import speed_of
from sympim_mpi.parallel import Ranks


class Exit(NamedTuple):
    """A particle at a cavity's exit plane, after the cavity's thin matrix."""

    phase: Reals  # x, y, 0, and mechanical momenta in mc
    time: float  # s after the first slot
    step: int  # at which the tracking ended
    amplitudes: Amplitudes  # at that step


class Passage:
    """Works on this rank alone, and can be used many times."""

    def __init__(self, line: Line, element: Element) -> None:
        alone = element._replace(station=replace(element.station, position=0.0))
        self.line = Line(line.deck.model_copy(update={"probe": ()}), line.clock, [alone])
        self.engine = Engine(self.line, Ranks.alone(), empty_table(room_for(1)), 1, 1, Slots(0.0, 1, 0, 0))
        self.engine.m.setup["delay"] = 0.0  # a long one would cost the exit time its digits
        self._at_rest = self.engine.m.state.copy()

    def track(
        self, phase: Reals, time: float, amplitudes_at: Callable[[int], Amplitudes], charge: float = 0.0,
        most_steps: int = NEVER,
    ) -> Exit | None:  # fmt: skip
        """For a particle that would drift across the entrance with that phase and at that time; None if it is lost.

        `amplitudes_at` gives the modes' amplitudes at the step where tracking starts. `charge` has its sign.
        """
        m, step = self.engine.m, self.line.clock.step
        origin = floor(time / step)
        start = origin - ceil(-m.setup["entrance"] / (speed_of(phase) * step))
        m.state[...] = self._at_rest
        m.template[: UZ + 1, 0], m.template[WEIGHT, 0] = phase, 1.0
        self.engine.set_amplitudes(start, amplitudes_at(start))
        planned = records(SCHEDULE, 2, step=[start, NEVER], origin=origin, delay=time / step - origin, charge=charge)
        self.engine.load_schedule(planned)
        self.engine.advance(most_steps)
        _, rows = self.engine.take_rows()
        if m.state["lost"] or not len(rows):
            return None
        row, rest_voltage = dict(zip(BUNCH_COLUMNS, rows[0], strict=True)), self.line.species.rest_voltage
        kinetic, ux, uy = (row[name] / rest_voltage for name in ("kinetic_energy_eV", "px_eV", "py_eV"))
        uz = sqrt(kinetic * (kinetic + 2) - ux * ux - uy * uy)
        leaving = np.array([row["x_m"], row["y_m"], 0.0, ux, uy, uz])
        return Exit(leaving, row["time_s"], int(m.state["step"]), self.engine.observe()[1])
