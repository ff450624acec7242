"""A cavity as one piece of hardware, with its own modes, and what is set in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import degrees, pi
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.short_range import ShortRangeWake
from sympim_mpi.lattice.elements import PathItem
from sympim_mpi.lattice.physics import Point
from sympim_mpi.rf.port import Port

Model = Literal["thick", "linear", "thin"]


class Setting(NamedTuple):
    """The field that one mode is given. The names are those of the deck, which explains them."""

    mode: int  # its number in the cavity
    key: str  # names it in messages
    voltage: float | None = None
    deflecting_voltage: float | None = None
    peak_field: float | None = None
    stored_energy: float | None = None
    phase_deg: float = 0.0
    phase_from: str = "rigid"
    held: bool = False


@dataclass(frozen=True)
class StatedFocusing:
    """What a lattice file says of its RF focusing. The defaults are a standing wave between open ends."""

    entrance: bool = True  # whether that end is a lens
    exit: bool = True
    standing: bool = True  # whether a backward wave focuses in the body
    active_length: float | None = None  # m, in the middle of the cavity; by default all of it
    kicks: int = 0  # so many equal kicks between drifts give the gain; with 0 it is continuous


@dataclass(frozen=True, eq=False)
class Station(PathItem):
    """A route may pass it many times. Equal cavities share their `cavity`."""

    number: int  # in the order of their first passages
    key: str  # names it in messages
    name: str
    model: Model
    cavity: Eigenmodes
    frequencies: Reals  # Hz, with detuning and scatter
    drive_frequencies: Reals  # Hz: the generator's, or else the mode's own
    q_loaded: Reals  # infinite if undamped
    settings: tuple[Setting, ...] = ()  # of the modes that are set or driven
    x: float = 0.0  # m, of its axis
    y: float = 0.0
    is_point: bool = False  # a thin cavity that takes no room along the path and has no RF focusing
    ports: tuple[Port, ...] = ()  # as yet without what follows from the reference particle
    focusing: StatedFocusing | None = None  # if given, the design field has none of its own
    short_range: ShortRangeWake | None = None

    kind = "cavity"
    can_be_linearised = fits_in_solenoid = True

    @property
    def length(self) -> float:
        return 0.0 if self.is_point else self.cavity.length

    @property
    def axis(self) -> tuple[float, float]:
        return self.x, self.y

    @property
    def free_frequencies(self) -> Reals:
        """Hz, at which the modes ring once the beam has filled them. Those behind one port have their network's."""
        frequencies = self.frequencies.copy()
        for port in self.ports:
            if len(port.modes) > 1:
                frequencies[list(port.modes)] = port.network.frequency + port.network.detunings / (2 * pi)
        return frequencies

    def flight_time(self, reference: Point) -> float:
        """For a particle that keeps its speed."""
        return self.length / reference.speed

    def at_phase(self, mode: int, phase: float) -> "Station":
        """With that phase, in rad, for one of its modes."""
        settings = (
            setting._replace(phase_deg=degrees(phase)) if setting.mode == mode else setting for setting in self.settings
        )
        ports = (replace(port, phase=phase) if port.modes[0] == mode else port for port in self.ports)
        return replace(self, settings=tuple(settings), ports=tuple(ports))

    @cached_property
    def rates(self) -> Reals:
        """1/τ = ω/2Q, at which amplitudes decay."""
        return pi * self.frequencies / self.q_loaded

    @cached_property
    def ringing(self) -> Reals:
        """Each mode's frequency of free motion over its resonant one.

        The thin model follows the circuit's own equations, which differ from a damped rotation by terms in 1/Q.
        """
        is_circuit = np.full(len(self.frequencies), self.model == "thin")
        is_circuit[[mode for port in self.ports for mode in port.modes]] = False
        return np.sqrt(np.maximum(1 - is_circuit * (0.5 / self.q_loaded) ** 2, 0.0))

    @property
    def excited(self) -> tuple[int, ...]:
        """The numbers of the modes that have a design field."""
        return tuple(setting.mode for setting in self.settings)

    @property
    def held(self) -> NDArray[np.bool_]:
        """For each mode, whether it keeps its voltage whatever the beam takes."""
        held = np.zeros(len(self.frequencies), bool)
        held[[setting.mode for setting in self.settings if setting.held]] = True
        return held

    @property
    def regulated(self) -> NDArray[np.bool_]:
        """For each mode, whether it is no free resonator, since a loop holds it or it is part of a travelling wave."""
        regulated = np.zeros(len(self.frequencies), bool)
        for port in self.ports:
            regulated[list(port.modes if port.is_chain else port.modes[: bool(port.feedback)])] = True
        return regulated

    @cached_property
    def moving_modes(self) -> NDArray[np.int_]:
        """The numbers of those that ring freely and are damped. The others keep their field, or do not ring at all."""
        return np.flatnonzero((self.rates > 0) & (self.ringing > 0) & ~self.regulated)

    @property
    def is_driven(self) -> bool:
        return any(port.is_driven for port in self.ports)
