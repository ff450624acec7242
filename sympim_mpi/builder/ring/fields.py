"""A ring's cavities as its stored beam meets them: their wakes as poles, and their generators as drives."""

from collections import Counter
from collections.abc import Callable
from math import pi, remainder
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.path import Path
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Cavity, FeedForward
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.passage_map import thin_transits
from sympim_mpi.lattice.physics import Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import Start, follow_reference
from sympim_mpi.lattice.station import Station
from sympim_mpi.rf.port import Port
from sympim_mpi.ring.model import Complexes, Drives, Fill, Flags, Poles

_OFF_HARMONIC = 1e-7  # periods in a turn, by which a generator may miss a harmonic of the revolution
_FEEDBACK_LINES = 32  # revolution harmonics on either side of its own, on which a feedback is taken to act
_UNCOUPLED = 1e-12  # of a dipole's strength, below which its part in one plane is round-off


class Unsteady(Exception):
    """The ring has no periodic state that can be computed. Its text is the reason."""

    def __init__(self, reason: str, *, is_told: bool = False) -> None:
        super().__init__(reason)
        self.is_told = is_told  # whether a run needs no warning of it, or gets another


class _Drive(NamedTuple):
    """A row of `Drives`."""

    mode: int
    harmonic: int
    voltage: complex = 0j
    answer: complex = 0j


class RingCavity(NamedTuple):
    station: Station
    spec: Cavity
    excitation: Excitation  # with the phases that the deck states
    first_mode: int  # the number of its first mode among all of the machine
    centre_time: float  # s after its slot's time, at which the design particle is at its centre
    # [(the voltage, and its derivatives by x and y), mode] that a particle gains at the centre from 1 √J
    volts: Complexes

    def voltages(self, amplitudes: Complexes, time: float) -> Complexes:
        """That long after the design particle's passage, given the amplitudes as an `Excitation` holds them."""
        return self.volts[0] * amplitudes * np.exp(2j * pi * self.station.drive_frequencies * (self.centre_time + time))

    @property
    def is_free(self) -> Flags:
        """For each mode, whether it is a resonator that the beam can fill."""
        return (self.station.frequencies > 0) & ~self.station.held

    @property
    def is_monopole(self) -> Flags:
        is_monopole: Flags = (self.station.cavity.column("azimuthal") == 0) & (self.volts[0] != 0)
        return is_monopole

    @property
    def passive_volts(self) -> Reals:
        """The voltage at 1 √J of each monopole that is neither set nor driven, and 0 for any other mode."""
        volts: Reals = np.abs(self.volts[0]) * self.is_monopole
        volts[list(self.station.excited)] = 0.0
        return volts

    def poles(self, chosen: Flags, jumps: Reals) -> Poles:
        station, modes = self.station, np.flatnonzero(chosen)
        figures: tuple[NDArray[Any], ...] = station.frequencies, station.rates, station.ringing < 1, jumps
        return Poles.of_resonators(self.first_mode + modes, *(column[modes] for column in figures))

    def holds_voltage(self, port: Port) -> bool:
        """Whether the port's generator gives back what the mean current takes."""
        return port.is_driven and (not port.power or self.spec.mode[port.modes[0]].feed_forward is not None)


def ring_cavities(physics: Physics, path: Path, design: Point, specs: dict[str, Cavity]) -> list[RingCavity]:
    """In the order of their numbers. Nothing is tracked."""
    start = Start(design, design.speed, is_untracked=True, in_ring=True)
    visits, excitations = follow_reference(physics, path, start, Plan(Ranks.alone()))
    cavities: list[RingCavity] = []
    first_mode = 0
    for visit in visits:
        if isinstance(station := visit.item, Station):
            volts = -np.sign(physics.species.charge) * _transits(station, design.speed)
            excitation = excitations[len(cavities)]
            cavities.append(RingCavity(station, specs[station.key], excitation, first_mode, visit.centre_time, volts))
            first_mode += len(station.frequencies)
    return cavities


def _transits(station: Station, speed: float) -> Complexes:
    """With the phases counted from the centre."""
    cavity, nominal = station.cavity, station.cavity.column("frequency")
    is_resonant = nominal > 0
    frequencies = np.where(is_resonant, station.drive_frequencies, 1.0)
    transits = thin_transits(cavity, frequencies, speed, speed)[1:] * is_resonant
    if station.model != "thin":
        transits[0] = cavity.transit(speed * np.where(is_resonant, nominal / frequencies, 1.0)) * is_resonant
        transits[0] *= np.exp(-1j * pi * frequencies * station.length / speed)
    if station.model != "thick":  # a map's lumped mode keeps its R/Q at its own frequency
        is_scaled = cavity.column("lumped").copy()
        is_scaled[list(station.excited)] = False
        powers = cavity.column("azimuthal")[is_scaled] + 0.5
        transits[:, is_scaled] *= (station.frequencies[is_scaled] / nominal[is_scaled]) ** powers
    return transits


def _joined(parts: list[Poles]) -> Poles:
    return Poles._make(np.concatenate(column) for column in zip(*parts, strict=True))


def monopoles(cavities: list[RingCavity]) -> Poles:
    return _joined(
        [cavity.poles(cavity.is_free & cavity.is_monopole, abs(cavity.volts[0]) ** 2) for cavity in cavities]
    )


def short_range(path: Path, cavities: list[RingCavity]) -> Callable[[Reals], Reals] | None:
    """∫W dt of the longitudinal wakes within a bunch, less the part of them that `monopoles` already holds."""
    wakes = [item.short_range for item in path if item.short_range]
    terms = Counter(term for wake in wakes for term in wake.terms if term.channel == "z")
    replaced = [(monopoles([one]), wake.end_of("z")) for one in cavities if (wake := one.station.short_range)]

    def integral(delays: Reals) -> Reals:
        whole = sum(count * term.factor * term.curve.integral(delays) for term, count in terms.items())
        return np.asarray(whole - sum(poles.integral(np.minimum(delays, end)) for poles, end in replaced))

    return integral if terms else None


def dipoles(cavities: list[RingCavity], orbits: Complexes, rigidity: float) -> list[Poles]:
    """For each betatron mode, in its normalised coordinates, as `Oscillations` takes them.

    `orbits` has the x and y of a unit amplitude as [cavity, coordinate, mode], and `rigidity` is pc/|q| in V.
    """
    planes: list[list[Poles]] = [[], []]
    for cavity, orbit in zip(cavities, orbits, strict=True):
        jumps = np.abs(orbit.T @ cavity.volts[1:]) ** 2
        is_dipole = cavity.is_free & (cavity.station.cavity.column("azimuthal") > 0)
        for parts, in_plane in zip(planes, jumps, strict=True):
            poles = cavity.poles(is_dipole & (in_plane > _UNCOUPLED * jumps.sum(axis=0)), in_plane)
            # By Panofsky and Wenzel, the kick is −c/ω times the part of the voltage's gradient that lags.
            omega = 2 * pi * cavity.station.frequencies[poles.modes - cavity.first_mode]
            parts.append(poles._replace(residues=-c / (omega * rigidity) * poles.quadratures * poles.residues))
    return [_joined(parts) for parts in planes]


def drives(cavities: list[RingCavity], fill: Fill) -> Drives:
    """The main RF is phased if none of its modes has a phase in the deck, since no beam stays on the crest."""
    rows = [row for cavity in cavities for row in _drives_of(cavity, fill.period)]
    set_harmonics = [row.harmonic for row in rows if row.voltage]
    if not set_harmonics:
        raise Unsteady("no cavity has a voltage", is_told=True)
    main = min(set_harmonics)
    if (main * fill.filled % fill.slots).any():
        raise Unsteady(f"the bunches' slots are not buckets of the RF, whose harmonic number is {main:,}")
    phases = {cavity.first_mode + one.mode: one.phase_deg for cavity in cavities for one in cavity.station.settings}
    modes, harmonics, voltages, answers = map(np.array, zip(*rows, strict=True))
    is_main = (harmonics == main) & (voltages != 0)
    return Drives(modes, harmonics, voltages, answers, is_main & (not any(phases[mode] for mode in modes[is_main])))


def _drives_of(cavity: RingCavity, revolution: float) -> list[_Drive]:
    station, excitation = cavity.station, cavity.excitation
    ports = {port.modes[0]: port for port in station.ports if cavity.is_monopole[list(port.modes)].any()}
    for checked in ports.values():
        if checked.is_chain or len(checked.modes) > 1:
            raise Unsteady(f"the modes behind the port of {checked.key} are coupled")
        if checked.pulse or cavity.spec.mode[checked.modes[0]].feed_forward not in (None, FeedForward()):
            raise Unsteady(f"the generator of {checked.key} follows a pulse or a stated feed-forward")
    rows = []
    for setting in (setting for setting in station.settings if cavity.is_monopole[setting.mode]):
        index, mode, port = setting.mode, cavity.first_mode + setting.mode, ports.get(setting.mode)
        periods = float(station.drive_frequencies[index] * revolution)
        if abs(remainder(periods, 1)) > _OFF_HARMONIC:
            raise Unsteady(f"{setting.key} is no harmonic of the revolution", is_told=True)
        if setting.held:
            rows.append(_Drive(mode, round(periods), cavity.voltages(excitation.initial, 0.0)[index]))
            continue
        if not (port and port.is_driven):
            raise Unsteady(f"nothing keeps up the field of {setting.key}", is_told=True)
        # The beam induces −I/(iω − s) for each V/C of a mode's jump.
        jump = abs(cavity.volts[0, index]) ** 2
        at_carrier = port.rate - 1j * float(port.network.detunings[0])
        answer = jump / at_carrier * cavity.holds_voltage(port)
        rows.append(_Drive(mode, round(periods), cavity.voltages(excitation.steady, 0.0)[index], answer))
        for line in range(max(-_FEEDBACK_LINES, 1 - round(periods)), _FEEDBACK_LINES + 1) if port.feedback else ():
            if line:
                rows.append(_Drive(mode, round(periods) + line, 0j, jump * _answer(port, 2 * pi * line / revolution)))
    return rows


def _answer(port: Port, offset: float) -> complex:
    """What a feedback takes off the mode's response to a current, that many rad/s from the generator's frequency."""
    loop = port.feedback
    assert loop
    free = port.rate + 1j * (offset - float(port.network.detunings[0]))
    gain = loop.gain * complex(1, -1 / (offset * loop.integral_time)) * np.exp(-1j * offset * loop.delay)
    return complex(1 / free - 1 / (free + port.rate * gain))
