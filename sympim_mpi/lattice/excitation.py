"""A mode's voltage, field, energy or generator, as an amplitude a = P + iωQ in √J."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import pi, radians, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Eigenmode, Eigenmodes, Reals
from sympim_mpi.cavity.selection import select
from sympim_mpi.lattice.station import Setting, Station
from sympim_mpi.rf.port import Port

Amplitudes = NDArray[np.complex128]
SMALLEST_TRANSIT = 2e-3  # of T over peak field × length; below it a voltage says nothing reliable of the field


@dataclass(frozen=True)
class Excitation:
    """A cavity's amplitudes without beam. Both arrays are turned back, at the drive frequency, to the first slot."""

    initial: Amplitudes  # what the deck sets at t = 0
    steady: Amplitudes  # where the generator leads
    ports: tuple[Port, ...] = ()  # with their phases set

    @property
    def design(self) -> Amplitudes:
        """What the reference particle meets: the field that the deck sets, or else that of the filled cavity."""
        return np.where(self.initial != 0, self.initial, self.steady)

    def design_at(self, station: Station, time: float) -> Amplitudes:
        """The design field that long after the first slot."""
        result: Amplitudes = self.design * np.exp(2j * pi * station.drive_frequencies * time)
        return result

    def filled(self, station: Station, time: float) -> Amplitudes:
        """What the initial amplitudes have become at the time t, turned back in the same way.

        It takes each generator for one that is always on, and so serves a run only for its start.
        """
        slip = 2 * pi * (station.drive_frequencies - station.frequencies)
        # The head of a long bunch comes before t = 0; run backwards, a decay grows, so it is cut off at one τ.
        decay = np.exp(np.minimum(-station.rates * time, 1.0) - 1j * slip * time)
        result: Amplitudes = self.steady + (self.initial - self.steady) * decay
        for port in (port for port in station.ports if port.pulse or len(port.modes) > 1):
            modes = list(port.modes)
            result[modes] = 0.0 if port.pulse and port.feedback else (self.initial * decay)[modes]
        return result

    def with_ports(self, ports: Sequence[Port]) -> "Excitation":
        """The ports take their phases from the amplitudes, which a search for the crest may have turned."""
        turned = []
        for port in ports:
            if port.is_driven:
                angle = np.angle(np.vdot(port.steady, self.steady[list(port.modes)]))
            else:
                angle = np.angle(np.vdot(port.orientation * np.exp(1j * port.phase), self.initial[port.modes[0]]) + 0j)
            turned.append(replace(port, orientation=port.orientation * np.exp(1j * angle)))
        return replace(self, ports=tuple(turned))

    def turned(self, angles: Reals) -> "Excitation":
        """With each mode's phase advanced."""
        return Excitation(self.initial * np.exp(1j * angles), self.steady * np.exp(1j * angles))

    def figures(self) -> Reals:
        return np.concatenate([self.initial, self.steady]).view(float)

    @classmethod
    def from_figures(cls, figures: Reals) -> "Excitation":
        return cls(*figures.view(complex).reshape(2, -1))


@lru_cache(256)
def _peak_fields(cavity: Eigenmodes) -> Reals:
    return cavity.peak_fields()


def _has_voltage(station: Station, transit: complex, peak_field: float) -> bool:
    return abs(transit) > SMALLEST_TRANSIT * peak_field * station.length


def meet_port(station: Station, port: Port, transits: Amplitudes, sign: float, arrival: float) -> Port:
    """The port as a reference particle meets it, given the transit integrals of its modes. See `excite`."""
    first = station.cavity.modes[port.modes[0]]
    met = port.met(transits * first.steepness, -sign * np.exp(-2j * pi * port.network.frequency * arrival))
    if port.is_chain or _has_voltage(station, transits[0], _peak_fields(select(station.cavity, port.modes))[0]):
        return met
    # Without a transit factor, φ is the phase of the field at that moment.
    return replace(met, orientation=met.orientation * np.exp(1j * (np.angle(transits[0]) + pi * (first.amplitude < 0))))


def excite(
    station: Station, transits: Amplitudes, ports: Sequence[Port], sign: float, speed: float, arrival: float
) -> Excitation:
    """For a reference particle with a charge of that sign, which arrives at that speed and time after the first slot.

    `transits` are those of the excited modes, with their phases counted from the place of that arrival.
    """
    initial, steady = np.zeros((2, len(station.frequencies)), complex)
    peaks = _peak_fields(select(station.cavity, station.excited))
    for setting, transit, peak in zip(station.settings, transits, peaks, strict=True):
        index = setting.mode
        mode = station.cavity.modes[index]
        has_voltage = _has_voltage(station, transit, peak)
        _check_setting(setting, mode, has_voltage, bool(peak), speed)
        if voltage := setting.voltage or setting.deflecting_voltage:
            # By Panofsky and Wenzel, Δp⊥c = q|∇⊥V|/k, and a dipole's T is counted per kρ.
            size = voltage / (abs(transit) * mode.steepness)
        else:
            size = setting.peak_field / peak if setting.peak_field else sqrt(2 * (setting.stored_energy or 0.0))
        # a = −sign(q) V e^{iφ}/T on arrival. Without a transit factor, φ is the phase of the field at that moment.
        crest = -np.angle(transit) if has_voltage else pi * (mode.amplitude < 0)
        drive = 2 * pi * station.drive_frequencies[index]
        initial[index] = -sign * size * np.exp(1j * (radians(setting.phase_deg) + crest - drive * arrival))
    for port in ports:
        steady[list(port.modes)] = port.steady * np.isin(port.modes, station.excited)
    return Excitation(initial, steady)


def _check_setting(setting: Setting, mode: Eigenmode, has_voltage: bool, has_ez: bool, speed: float) -> None:
    key = setting.key
    is_dipole = mode.azimuthal == 1 and has_ez
    if (setting.voltage or setting.peak_field) and (mode.azimuthal or not has_ez):
        which = "voltage" if setting.voltage else "peak_field"
        others = "deflecting_voltage or stored_energy" if is_dipole else "stored_energy"
        raise InputError(f"{key}.{which}: {mode.name} has no E_z on the axis. Set its {others} instead.")
    if setting.deflecting_voltage and not is_dipole:
        raise InputError(
            f"{key}.deflecting_voltage: {mode.name} is no dipole with an E_z, so it does not deflect a "
            "particle on the axis. Check its azimuthal order, or set its voltage or stored_energy instead."
        )
    if (setting.voltage or setting.deflecting_voltage) and not has_voltage:
        which = "voltage" if setting.voltage else "deflecting_voltage"
        others = "peak_field or " if setting.voltage else ""
        raise InputError(
            f"{key}.{which}: the transit factor of {mode.name} vanishes at β = {speed / c:.6g}, so no "
            f"field gives that voltage. Set {others}stored_energy instead"
            + (", or set design_beta to the beam's β." if mode.lumped else ".")
        )


@lru_cache(256)
def _reaches(cavity: Eigenmodes) -> Reals:
    """The voltage of each monopole at 1 √J; or one radian's worth of its peak field, if its voltage cancels."""
    transits = np.abs(cavity.transit(c * cavity.column("design_beta")))
    radian = np.minimum(cavity.length, c / (2 * pi * cavity.column("frequency")))
    reaches: Reals = np.maximum(transits, _peak_fields(cavity) * radian) * (cavity.column("azimuthal") == 0)
    return reaches


def largest_gain(station: Station) -> float:
    """A generous estimate of what the cavity's own field can give a particle, in V."""
    if not station.settings:
        return 0.0
    excited = select(station.cavity, station.excited)
    gain = 0.0
    filled = np.zeros(len(station.frequencies))
    for port in station.ports:
        on_resonance = port.network.inlet / (port.rate or 1.0)
        filled[list(port.modes)] = sqrt(2 * port.power) * np.abs(port.network.steady if port.is_chain else on_resonance)
    for setting, peak, reach in zip(station.settings, _peak_fields(excited), _reaches(excited), strict=True):
        size = max(sqrt(2 * (setting.stored_energy or 0.0)), (setting.peak_field or 0.0) / (peak or 1.0))
        size = max(size, filled[setting.mode])
        gain += max(setting.voltage or 0.0, size * reach)
    return float(gain)
