"""The reference particle in a thick cavity: the fields that macroparticles see, its way through, and the crest."""

from dataclasses import replace
from functools import lru_cache, partial
from math import pi, radians

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.packing import CutField, cut_field
from sympim_mpi.cavity.space_charge import for_moving_beam
from sympim_mpi.kernel.thick.layout import STATIC
from sympim_mpi.lattice.excitation import Amplitudes, Excitation, largest_gain
from sympim_mpi.lattice.physics import Clock, Physics, Point
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.tracing import Tracer, differentiate, undamped

MOST_CROSSING_STEPS = 1e7  # of the reference particle in one cavity, which are all taken before the run starts
CREST_CROSSINGS = 50  # about how many the search for one crest takes
LONGEST_PARTICLE = 100_000  # steps' travel
SAME_SPEED = 1e-3  # a smaller change of speed keeps the macroparticle's length at the exit wall
_PATIENCE = 20  # transit times, after which a particle counts as trapped
_FINER_FOR_CRESTS = 8
_NUDGE = 1e-6  # of the length and the momentum, for finite differences
_SPEED_GRID = 2**-14  # of c; speeds near c are rounded to it, so that equal cavities along a linac share their cells


def field_of(physics: Physics, cavity: Eigenmodes, speeds: tuple[float, float], gamma: float = 1.0) -> CutField:
    """For a reference particle that enters and leaves at those speeds, and a beam whose space charge has that γ."""
    stated = physics.particle_length
    step = physics.clock.step
    if (stated or 0.0) > LONGEST_PARTICLE * c * step:
        raise InputError(
            f"beam.particle_length: is {(stated or 0.0) / (c * step):.2g} steps' travel, and the limit is "
            f"{LONGEST_PARTICLE:,}. Shorten it, remove the key, or set a longer run.step."
        )
    width, exit_width = (stated or speed * step for speed in speeds)
    widths = (width, width if width + exit_width > cavity.length else exit_width)
    return _cut(cavity, widths, step, bool(stated), gamma if STATIC in cavity.components else 1.0)


def rounded_speed(speed: float) -> float:
    return c * _SPEED_GRID * round(speed / (c * _SPEED_GRID)) if speed > 0.9 * c else speed


@lru_cache(64)
def _cut(cavity: Eigenmodes, widths: tuple[float, float], step: float, is_stated: bool, gamma: float) -> CutField:
    return cut_field(for_moving_beam(cavity, gamma), widths, step, is_stated)


def typical_point(physics: Physics, station: Station, entry: Point) -> Point:
    """The entry with an energy that is typical of the crossing. In a gun, the energy of entry is not."""
    return entry._replace(kinetic=max(entry.kinetic, largest_gain(station) / (4 * physics.species.rest_voltage)))


def patience(physics: Physics, station: Station, field: CutField, entry: Point) -> float:
    """The steps after which a particle that has entered like this counts as trapped."""
    length = station.length + sum(field.widths)
    period = 1 / station.frequencies[station.frequencies > 0].min(initial=np.inf)
    # It may swing to and fro for some periods before it finds its way out.
    swinging = length / typical_point(physics, station, entry).speed + period
    return float(_PATIENCE * (min(length / entry.speed, swinging) / physics.clock.step + 5))


def crossing_steps(physics: Physics, station: Station, entry: Point) -> float:
    """About how many steps the reference particle takes through the cavity."""
    gained = entry._replace(kinetic=max(entry.kinetic, largest_gain(station) / physics.species.rest_voltage))
    return (station.length + (physics.particle_length or 0.0)) / (gained.speed * physics.clock.step)


def check_crossing(physics: Physics, station: Station, entry: Point) -> None:
    """A step that is tiny beside a cavity would keep the reference particle in it for hours, without a word."""
    steps = crossing_steps(physics, station, entry)
    searching = CREST_CROSSINGS * sum(setting.phase_from == "crest" for setting in station.settings)
    if steps * (1 + searching) > MOST_CROSSING_STEPS:
        search = f", and the search for the crest crosses it {searching} times" if searching else ""
        raise InputError(
            f"{station.key}: a particle takes about {steps:.2g} steps of {physics.clock.step:.3g} s to cross "
            f"it{search}. The limit is {MOST_CROSSING_STEPS:.0e} steps in all. The step follows the highest "
            "frequency and the shortest cavity: check their units and the beam's energy, or set a longer "
            "run.step."
        )


class ReferenceCrossing:
    """Takes one particle through a cavity's design field, as often as asked."""

    def __init__(self, physics: Physics, station: Station, field: CutField) -> None:
        self.physics = physics
        self.station = station
        self.field = field
        self._tracer = Tracer.of_cavity(physics, replace(undamped(station), settings=(), ports=()), field)

    def exit(self, entry: Point, design: Amplitudes) -> Point | None:
        """For amplitudes that are turned back to the first slot. None if the particle is lost or turned back."""
        # It enters at the same place within a step as the beam's centre will.
        start = entry.time // self.physics.clock.step * self.physics.clock.step
        amplitudes = design * np.exp(2j * pi * self.station.drive_frequencies * start)
        most = patience(self.physics, self.station, self.field, entry)
        end = self._tracer.trace(entry.later(-start), amplitudes, most_steps=most).points[:, 0]
        return Point(*end.tolist()).later(start) if np.isfinite(end).all() else None

    def matrix(self, entry: Point, design: Amplitudes) -> Reals:
        """On a `Point`, about a particle that enters along the cavity's axis at that time and energy."""
        station = self.station
        axis = entry._replace(x=station.x, y=station.y, time=0.0, ux=0.0, uy=0.0)
        amplitudes = design * np.exp(2j * pi * station.drive_frequencies * entry.time)
        most_steps = patience(self.physics, station, self.field, axis)
        sizes = [station.length, station.length, station.length / c, axis.momentum, axis.momentum, axis.kinetic]
        trace = partial(self._tracer.trace_by_phase, amplitudes=amplitudes, most_steps=most_steps)
        return differentiate(trace, axis, _NUDGE * np.array(sizes))[1]

    def on_crests(self, entry: Point, excitation: Excitation) -> Excitation:
        """With the phases that count from the crest found by tracking moved there, one mode after the other."""
        from scipy.optimize import minimize_scalar

        def shortfall(angle: float, start: Excitation, which: Reals) -> float:
            leaving = self.exit(entry, start.turned(angle * which).design)
            return 0.0 if leaving is None else -leaving.kinetic

        spacing = pi / 18
        modes_behind_port = {port.modes[0]: port.modes for port in self.station.ports}
        for setting in self.station.settings:
            if setting.phase_from != "crest":
                continue
            together = modes_behind_port.get(setting.mode, (setting.mode,))
            which = np.isin(np.arange(len(excitation.initial)), together).astype(np.float64)
            start = excitation.turned(-radians(setting.phase_deg) * which)
            tried = [shortfall(spacing * number, start, which) for number in range(36)]
            if not min(tried):
                raise InputError(
                    f"{setting.key}.phase_from: the reference particle gets through at no phase, so there is no "
                    "crest. Check the field and the beam's energy."
                )
            best = spacing * int(np.argmin(tried))
            bounds = best - spacing, best + spacing
            crest = minimize_scalar(shortfall, args=(start, which), bounds=bounds, method="bounded").x
            excitation = excitation.turned(crest * which)
        return excitation

    def on_finer_crests(self, entry: Point, excitation: Excitation, speed: float) -> Excitation:
        """The crests once more, if the cavity changes the speed, which was that at the first wall.

        Where in a step the particle meets the exit then depends on the phase, and the gain has a ripple. A crest is
        so flat that this would move it by degrees. It is found again with a top-hat that fits the exit, and with a
        shorter step.
        """
        leaving = self.exit(entry, excitation.design)
        if leaving is None or abs(leaving.speed / speed - 1) < SAME_SPEED:
            return excitation
        finer = replace(self.physics, clock=Clock(self.physics.clock.step / _FINER_FOR_CRESTS))
        field = field_of(finer, self.field.eigenmodes, (speed, leaving.speed))
        return ReferenceCrossing(finer, self.station, field).on_crests(entry, excitation)
