"""The line as it is tracked: cavities with their cells and generators, arcs and probes, on one clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sympim_mpi.beam.species import Species
from sympim_mpi.cavity.cells import Cells
from sympim_mpi.cavity.eigenmodes import Eigenmodes
from sympim_mpi.cavity.packing import cut_field
from sympim_mpi.cavity.space_charge import for_moving_beam
from sympim_mpi.cavity.thin import thin_lens
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.field_layout import AX, AY, PHI
from sympim_mpi.linac.clock import Clock
from sympim_mpi.linac.excitation import Amplitudes
from sympim_mpi.linac.stations import Station


class Element(NamedTuple):
    station: Station
    cavity: Eigenmodes  # the station's, or its thin lens, with space charge for that γ
    widths: tuple[float, float]  # of the macroparticle's top-hat: inside, and at the exit wall
    cells: dict[int, Cells]
    steady: Amplitudes  # as in Excitation
    gamma: float  # of the beam whose space charge it holds


class Return(NamedTuple):
    """How the reference particle leaves the line for an arc."""

    exit_time: float  # s after it crossed z = 0
    momentum: float  # mc


@dataclass
class Line:
    deck: Deck
    clock: Clock
    elements: list[Element] = field(default_factory=list)
    returns: list[Return] = field(default_factory=list)

    @property
    def species(self) -> Species:
        return self.deck.beam.particle

    @property
    def delay(self) -> float:
        """The time of the first slot, s."""
        return self.deck.beam.train.delay if self.deck.beam.train else 0.0

    @property
    def couples_across(self) -> bool:
        """Whether there is any A_x or A_y. Without one, the motion across is a plain drift, which is faster."""
        has_field = any(axis in element.cells for element in self.elements for axis in (AX, AY))
        return has_field or self.deck.run.solenoid_field != 0

    def element(self, station: Station, speed: float, exit_speed: float, gamma: float) -> Element:
        """The station, for a reference particle that enters and leaves at those speeds; with no generator yet."""
        stated, step = self.deck.beam.particle_length, self.clock.step
        widths = (stated, stated) if stated else (speed * step, exit_speed * step)
        if sum(widths) > station.cavity.length:
            widths = widths[0], widths[0]
        steady = np.zeros(len(station.frequencies), complex)
        previous = self.elements[-1] if self.elements else None
        thin = self.deck.run.model == "thin"
        if (
            previous
            and previous.station.cavity is station.cavity
            and not thin
            and (previous.gamma == gamma or PHI not in previous.cells)
            and np.allclose(previous.widths, widths, 1e-4, 0)
        ):
            return previous._replace(station=station, steady=steady)
        cavity = for_moving_beam(thin_lens(station.cavity, speed, step) if thin else station.cavity, gamma)
        cells = cut_field(cavity, widths, step, bool(stated)).cells
        return Element(station, cavity, widths, cells, steady, gamma)
