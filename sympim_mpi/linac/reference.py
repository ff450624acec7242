"""The reference particle: the bunch's centre, tracked without beam loading. The cavities' phases follow it."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from math import pi, radians
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.beam.distributions import aim, momentum_of
from sympim_mpi.beam.particles import UX, UY, UZ, X, Y
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.linac.clock import Clock
from sympim_mpi.linac.excitation import Amplitudes, Excitation, excite, largest_gain
from sympim_mpi.linac.line import Element, Line, Return
from sympim_mpi.linac.passage import Passage
from sympim_mpi.linac.source import Source, full_speed, gamma_along, speed_of
from sympim_mpi.linac.stations import Station

_SAME_SPEED = 1e-3  # a smaller change of speed keeps the macroparticle's length at the exit wall
_PATIENCE = 20  # transit times, after which the particle counts as trapped


class Crossing(NamedTuple):
    """The reference particle at a plane."""

    phase: Reals  # x, y, 0, and mechanical momenta in mc
    time: float  # s after the first slot


@dataclass
class Orbit:
    """The line with its phases set, and the reference particle's way through it."""

    line: Line
    excitations: list[Excitation] = field(default_factory=list)
    speeds: list[tuple[float, float]] = field(default_factory=list)  # into and out of each cavity, first pass
    entries: list[list[Crossing]] = field(default_factory=list)  # [pass][cavity]
    exits: list[list[Crossing]] = field(default_factory=list)

    def amplitudes_at(self, cavity: int, step: int) -> Amplitudes:
        """A cavity's amplitudes without beam."""
        return _unloaded(self.line, self.line.elements[cavity].station, self.excitations[cavity], step)


def _unloaded(line: Line, station: Station, excitation: Excitation, step: int) -> Amplitudes:
    phasors = line.clock.phasors(station.drive_frequencies, step)
    return excitation.at(station, phasors, line.delay + step * line.clock.step)


def follow_reference(deck: Deck, stations: list[Station], clock: Clock, source: Source, *, rigid: bool) -> Orbit:
    """Set the cavities one after the other. A `rigid` reference is not tracked, which serves for estimates."""
    line = Line(deck, clock)
    orbit, here = Orbit(line), Crossing(source.reference, 0.0)
    for lap in range(1 + len(deck.arc)):
        orbit.entries.append([])
        orbit.exits.append([])
        origin, z = here.time, 0.0
        for number, station in enumerate(stations):
            entry = _drift(line, here, station.position - z)
            if lap == 0:
                speed = speed_of(entry.phase) if number else source.wall_speed
                here = _set_cavity(orbit, station, entry, speed, rigid)
            else:
                here = _cross(line, line.elements[number], orbit.excitations[number], entry, rigid)
            orbit.entries[-1].append(entry)
            orbit.exits[-1].append(here)
            z = station.end
        if lap < len(deck.arc):
            arc = deck.arc[lap]
            line.returns.append(Return(here.time - origin, float(np.linalg.norm(here.phase[UX:]))))
            here = Crossing(_transform(np.array(arc.matrix)[:4, :4], here.phase), origin + arc.time)
    return orbit


def _set_cavity(orbit: Orbit, station: Station, entry: Crossing, speed: float, rigid: bool) -> Crossing:
    line = orbit.line
    # A continuous beam as a whole keeps its energy, however the RF swings the reference particle.
    gamma = gamma_along((orbit.entries[0] or [entry])[0].phase if line.deck.beam.form == "continuous" else entry.phase)
    element = line.element(station, speed, speed, gamma)
    excitation = excite(station, element.cavity, np.sign(line.species.charge), full_speed(entry.phase), entry.time)
    for index, mode in enumerate(station.spec.mode):
        if mode.phase_from == "crest" and not rigid:
            excitation = excitation.turned(index, -radians(mode.phase_deg))
            crest = _find_crest(line, element, excitation, index, entry)
            excitation = excitation.turned(index, crest + radians(mode.phase_deg))
    leaving = _cross(line, element._replace(steady=excitation.steady), excitation, entry, rigid)
    exit_speed = speed_of(leaving.phase)
    if abs(exit_speed / speed - 1) < _SAME_SPEED:
        exit_speed = speed
    else:
        element = line.element(station, speed, exit_speed, gamma)
        leaving = _cross(line, element._replace(steady=excitation.steady), excitation, entry, rigid)
    line.elements.append(element._replace(steady=excitation.steady))
    orbit.excitations.append(excitation)
    orbit.speeds.append((speed, exit_speed))
    return leaving


def _typical(line: Line, station: Station, phase: Reals) -> Reals:
    """The phase with a speed that is typical of the crossing. In a gun, the speed of entry is not."""
    faster = phase.copy()
    faster[UZ] = max(phase[UZ], momentum_of(largest_gain(station) / (4 * line.species.rest_voltage)))
    return faster


def _track(line: Line, element: Element, excitation: Excitation, entry: Crossing) -> Crossing | None:
    length, frequencies = element.cavity.length + sum(element.widths), element.station.frequencies
    # It may swing to and fro for some periods before it finds its way out.
    swinging = length / speed_of(_typical(line, element.station, entry.phase)) + 1 / frequencies[frequencies > 0].min()
    transit = min(length / speed_of(entry.phase), swinging) / line.clock.step
    amplitudes_at = partial(_unloaded, line, element.station, excitation)
    end = Passage(line, element).track(*entry, amplitudes_at, most_steps=int(_PATIENCE * (transit + 5)))
    return None if end is None else Crossing(end.phase, end.time)


def _cross(line: Line, element: Element, excitation: Excitation, entry: Crossing, rigid: bool) -> Crossing:
    station, deck = element.station, line.deck
    others_follow = bool(deck.arc) or station.key != f"cavity.{len(deck.cavity) - 1}" or station.spec.copies > 1
    # In a lone cavity too long for the run to cross, the way out matters to nothing.
    cut_short = not others_follow and station.cavity.length > 1e7 * c * line.clock.step
    if station.is_excited and not rigid and not cut_short:
        if leaving := _track(line, element, excitation, entry):
            return leaving
        if others_follow:
            warnings.warn(
                f"{station.key}: the reference particle is lost or turned back in this cavity, so later phases "
                "follow one that keeps its speed. Check phase_deg and the field.",
                ModelWarning,
                stacklevel=2,
            )
    if rigid:
        entry = Crossing(_typical(line, station, entry.phase), entry.time)
    phase, time = _drift(line, entry, station.cavity.length)
    return Crossing(_transform(np.array(station.spec.matrix), phase) if station.spec.matrix else phase, time)


def _find_crest(line: Line, element: Element, excitation: Excitation, index: int, entry: Crossing) -> float:
    """By how much a mode's phase must advance to give the reference particle the most energy."""
    from scipy.optimize import minimize_scalar

    def shortfall(angle: float) -> float:
        turned = excitation.turned(index, angle)
        leaving = _track(line, element._replace(steady=turned.steady), turned, entry)
        return 0.0 if leaving is None else -float(np.linalg.norm(leaving.phase[UX:]))

    spacing = pi / 18
    best = min(spacing * np.arange(36), key=shortfall)
    if not shortfall(best):
        raise InputError(
            f"{element.station.key}.mode.{index}.phase_from: the reference particle gets through at no phase, "
            "so there is no crest. Check the field and the beam's energy."
        )
    return float(minimize_scalar(shortfall, bounds=(best - spacing, best + spacing), method="bounded").x)


def _drift(line: Line, here: Crossing, length: float) -> Crossing:
    phase = here.phase.copy()
    # In a solenoid the particle circles about its place, which does not change its timing.
    if not line.deck.run.solenoid_field:
        phase[[X, Y]] += length * phase[[UX, UY]] / phase[UZ]
    return Crossing(phase, here.time + length / speed_of(phase))


def _transform(matrix: Reals, phase: Reals) -> Reals:
    x, slope_x, y, slope_y = matrix @ (phase[X], phase[UX] / phase[UZ], phase[Y], phase[UY] / phase[UZ])
    result = np.array([x, y, 0.0, 0.0, 0.0, 0.0])
    aim(result, float(np.linalg.norm(phase[UX:])), slope_x, slope_y)
    return result
