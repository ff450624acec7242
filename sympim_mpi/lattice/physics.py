"""What holds all along the route: the species, the clock, and how particles are stepped."""

from dataclasses import dataclass
from fractions import Fraction
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import c

from sympim_mpi.beam.species import Species
from sympim_mpi.cavity.eigenmodes import Reals


@dataclass(frozen=True)
class Clock:
    """In a train a slot lasts a whole number of steps, so a time is a slot number plus an offset."""

    step: float  # s
    slot_frequency: float = 0.0  # Hz; 0 for a single bunch

    @property
    def steps_per_slot(self) -> int:
        return round(1 / (self.slot_frequency * self.step)) if self.slot_frequency else 0

    @property
    def exact_step(self) -> Fraction:
        return 1 / (Fraction(self.slot_frequency) * self.steps_per_slot) if self.slot_frequency else Fraction(self.step)

    def _turns(self, frequencies: ArrayLike, time: Fraction) -> tuple[Reals, Reals]:
        """The phase after that time in turns, between −½ and ½; and what rounding it to a float has left out."""
        top, bottom = time.as_integer_ratio()
        parts = []
        for frequency in np.asarray(frequencies, float).tolist():
            numerator, denominator = frequency.as_integer_ratio()
            turn = denominator * bottom
            phase = (numerator * top + turn // 2) % turn - turn // 2
            numerator, denominator = (phase / turn).as_integer_ratio()
            parts.append((phase / turn, (phase * denominator - numerator * turn) / (turn * denominator)))
        turns, rest = np.reshape(parts, (-1, 2)).T
        return turns, rest

    def turns_per_tick(self, frequencies: ArrayLike) -> tuple[Reals, Reals]:
        """The phase advance in half a step, as two numbers of turns whose sum has twice the usual digits."""
        return self._turns(frequencies, self.exact_step / 2)

    def turns(self, frequencies: ArrayLike, steps: int) -> Reals:
        """The phase after that many steps, in turns between −½ and ½."""
        return self._turns(frequencies, self.exact_step * int(steps))[0]

    def phasors(self, frequencies: ArrayLike, steps: int) -> NDArray[np.complex128]:
        """e^{iωt} after that many steps."""
        return np.exp(2j * pi * self.turns(frequencies, steps))


@dataclass(frozen=True)
class Physics:
    species: Species
    clock: Clock
    transverse: bool = True  # whether particles feel the modes' A_x and A_y
    variational: bool = False
    solenoid_field: float = 0.0  # T, uniform along the whole route
    particle_length: float | None = None  # m, of a macroparticle; by default one step's travel

    @property
    def charge_over_mc(self) -> float:
        return self.species.charge / (self.species.mass * c)

    @property
    def solenoid(self) -> float:
        """qB/2mc of the uniform field, in 1/m."""
        return self.charge_over_mc * self.solenoid_field / 2


class Point(NamedTuple):
    """A particle at a plane. Arrays of points have these as their rows."""

    x: float  # m
    y: float
    time: float  # s after its slot's time at the start of the route
    ux: float  # mechanical momentum, in mc
    uy: float
    kinetic: float  # γ − 1

    @property
    def momentum(self) -> float:
        """βγ."""
        return sqrt(self.kinetic * (self.kinetic + 2))

    @property
    def uz(self) -> float:
        return sqrt(self.kinetic * (self.kinetic + 2) - self.ux**2 - self.uy**2)

    @property
    def speed(self) -> float:
        """dz/dt, in m/s."""
        return c * self.uz / (1 + self.kinetic)

    @property
    def full_speed(self) -> float:
        """|v|, in m/s."""
        return c * self.momentum / (1 + self.kinetic)

    @property
    def gamma_along(self) -> float:
        """The Lorentz factor of the motion along z."""
        return (1 + self.kinetic) / sqrt(1 + self.ux**2 + self.uy**2)

    @property
    def is_moving(self) -> bool:
        return self.kinetic > 0 and self.kinetic * (self.kinetic + 2) > self.ux**2 + self.uy**2

    def later(self, time: float) -> "Point":
        return self._replace(time=self.time + time)


TIME, KINETIC = Point._fields.index("time"), Point._fields.index("kinetic")
ACROSS = [Point._fields.index(name) for name in ("x", "y", "ux", "uy")]
