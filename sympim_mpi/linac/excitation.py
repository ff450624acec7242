"""A mode's voltage, field, energy or generator, as an amplitude a = P + iωQ in √J."""

from dataclasses import dataclass
from math import pi, radians, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Eigenmodes
from sympim_mpi.errors import InputError
from sympim_mpi.linac.stations import Station, is_excited

Amplitudes = NDArray[np.complex128]
SMALLEST_TRANSIT = 2e-3  # of T over peak field × length; below it a voltage says nothing reliable of the field


@dataclass
class Excitation:
    """A cavity's amplitudes without beam. Both arrays are turned back, at the drive frequency, to the first slot."""

    initial: Amplitudes  # what the deck sets at t = 0
    steady: Amplitudes  # where the generator leads

    def at(self, station: Station, phasors: Amplitudes, time: float) -> Amplitudes:
        """The amplitudes at a time t, given e^{iω_g t′} with t′ counted from the first slot."""
        slip = 2 * pi * (station.drive_frequencies - station.frequencies)
        # The head of a long bunch comes before t = 0; run backwards, a decay grows, so it is cut off at one τ.
        decay = np.exp(np.minimum(-station.rates * time, 1.0) - 1j * slip * time)
        result: Amplitudes = phasors * (self.steady + (self.initial - self.steady) * decay)
        return result

    def turned(self, index: int, angle: float) -> "Excitation":
        """With one mode's phase advanced."""
        factor = np.where(np.arange(len(self.initial)) == index, np.exp(1j * angle), 1)
        return Excitation(self.initial * factor, self.steady * factor)


def excite(station: Station, cavity: Eigenmodes, sign: float, speed: float, arrival: float) -> Excitation:
    """For a reference particle with a charge of that sign, which enters at that speed and time after the first slot."""
    initial, steady = np.zeros((2, len(cavity.modes)), complex)
    if not station.is_excited:
        return Excitation(initial, steady)
    transits, peaks = cavity.transit(speed), cavity.peak_fields()
    drives, rates = 2 * pi * station.drive_frequencies, station.rates
    for index, mode in enumerate(station.spec.mode):
        if not is_excited(mode):
            continue
        key, figures, transit = f"{station.key}.mode.{index}", cavity.modes[index], transits[index]
        has_voltage = abs(transit) > SMALLEST_TRANSIT * peaks[index] * cavity.length
        is_dipole = figures.azimuthal == 1 and bool(peaks[index])
        if (mode.voltage or mode.peak_field) and (figures.azimuthal or not peaks[index]):
            which = "voltage" if mode.voltage else "peak_field"
            others = "deflecting_voltage or stored_energy" if is_dipole else "stored_energy"
            raise InputError(f"{key}.{which}: {figures.name} has no E_z on the axis. Set its {others} instead.")
        if mode.deflecting_voltage and not is_dipole:
            raise InputError(
                f"{key}.deflecting_voltage: {figures.name} is no dipole with an E_z, so it does not deflect a "
                "particle on the axis. Check its azimuthal order, or set its voltage or stored_energy instead."
            )
        voltage = mode.voltage or mode.deflecting_voltage
        if voltage and not has_voltage:
            which, others = ("voltage", "peak_field or ") if mode.voltage else ("deflecting_voltage", "")
            raise InputError(
                f"{key}.{which}: the transit factor of {figures.name} vanishes at β = {speed / c:.6g}, so no "
                f"field gives that voltage. Set {others}stored_energy instead"
                + (", or set design_beta to the beam's β." if figures.lumped else ".")
            )
        if voltage:
            # By Panofsky and Wenzel, Δp⊥c = q|∇⊥V|/k, and a dipole's T is counted per kρ.
            size = voltage / (abs(transit) * figures.steepness)
        else:
            size = mode.peak_field / peaks[index] if mode.peak_field else sqrt(2 * (mode.stored_energy or 0.0))
        # a = −sign(q) V e^{iφ}/T at entry. Without a transit factor, φ is the phase of the field at that moment.
        crest = -np.angle(transit) if has_voltage else pi * (figures.amplitude < 0)
        phasor = -sign * np.exp(1j * (radians(mode.phase_deg) + crest - drives[index] * arrival))
        initial[index] = size * phasor
        if mode.generator_power:
            # On resonance U = 4 Q_L P/ω, which is V² = 4 (R/Q) Q_L P.
            slip = drives[index] - 2 * pi * station.frequencies[index]
            steady[index] = 2 * sqrt(mode.generator_power / rates[index]) * phasor / (1 + 1j * slip / rates[index])
    return Excitation(initial, steady)


def largest_gain(station: Station) -> float:
    """A generous estimate of what the cavity's own field can give a particle, in V."""
    if not station.is_excited:
        return 0.0
    cavity, gain = station.cavity, 0.0
    peaks, transits = cavity.peak_fields(), np.abs(cavity.transit(c * cavity.column("design_beta")))
    for index, mode in enumerate(station.spec.mode):
        energy = max(mode.stored_energy or 0.0, 2 * (mode.generator_power or 0.0) / (station.rates[index] or 1.0))
        size = max(sqrt(2 * energy), (mode.peak_field or 0.0) / (peaks[index] or 1.0))
        # One radian's worth of the peak field, for a mode whose voltage cancels at its design speed.
        reach = max(transits[index], peaks[index] * min(cavity.length, c / (2 * pi * station.frequencies[index])))
        gain += max(mode.voltage or 0.0, size * reach) * (cavity.modes[index].azimuthal == 0)
    return float(gain)
