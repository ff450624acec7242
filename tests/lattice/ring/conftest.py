"""A small electron ring, and the textbook's figures for it."""

from math import acos, pi, sin, sqrt

import numpy as np
import pytest
from scipy.constants import c, physical_constants

from sympim_mpi import Deck

REST = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6


class SmallRing:
    energy, rf, harmonic, voltage, loss, compaction = 1.5e9, 500e6, 200, 1.5e6, 3e5, 3e-3
    tunes, betas = {"x": 9.28, "y": 4.19}, {"x": 8.0, "y": 5.0}
    bunches, charge = 10, 2e-9
    revolution = harmonic / rf
    current = bunches * charge / revolution
    slip = compaction - (REST / (energy + REST)) ** 2
    phase = acos(loss / voltage)
    synchrotron_tune = sqrt(harmonic * slip * voltage * sin(phase) / (2 * pi * (energy + REST)))

    def tables(self, *modes, ring=(), beam=(), train=(), fundamental=(), arc=(), cavity=(), **others):
        main = {"name": "main", "frequency": self.rf, "r_over_q": 200, "voltage": self.voltage, "held": True}
        optics = {
            f"{name}_{plane}": own[plane]
            for name, own in (("tune", self.tunes), ("beta", self.betas))
            for plane in "xy"
        }
        return {
            "run": {"model": "thin"},
            "ring": {"turns": 2000, "harmonic": self.harmonic, "energy_loss": self.loss} | dict(ring),
            "beam": {"charge": self.charge, "kinetic_energy": self.energy, "points": [[0, 0, 0]]}
            | {"train": {"frequency": self.bunches / self.revolution} | dict(train)}
            | dict(beam),
            "route": {"path": ["rf", "arc"]},
            "element": [{"name": "arc", "kind": "arc", "momentum_compaction": self.compaction, **optics} | dict(arc)],
            "cavity": [
                {"name": "rf", "shape": "lumped", "length": 0.3, "mode": [main | dict(fundamental), *modes]}
                | dict(cavity)
            ],
        } | others

    def deck(self, *modes, **changes):
        return Deck(**self.tables(*modes, **changes))

    def sidebands(self, mode, tune):
        return 2 * pi / self.revolution * (np.arange(-2000, 2001) * self.bunches + mode + tune)

    @staticmethod
    def resistance(omega, frequency, r_over_q, q_loaded, **_):
        """Re Z of the circuit, whose R/Q is half that of the linac convention."""
        ratio = omega / (2 * pi * frequency)
        return r_over_q / 2 * q_loaded / (1 + q_loaded**2 * (ratio - 1 / ratio) ** 2)

    def longitudinal_rate(self, mode, resonator, tune=None):
        tune = tune or self.synchrotron_tune
        omega = self.sidebands(mode, tune)
        factor = self.current * self.slip / (4 * pi * tune * (self.energy + REST))
        return factor * (omega * self.resistance(omega, **resonator)).sum()

    def transverse_rate(self, mode, plane, resonator):
        """A dipole's R/Q counts its voltage per kρ, so that Z⊥ = k² (c/ω) Z."""
        omega, wavenumber = self.sidebands(mode, self.tunes[plane]), 2 * pi * resonator["frequency"] / c
        factor = -self.current * self.betas[plane] / (2 * self.revolution * (self.energy + REST))
        return factor * (wavenumber**2 * c / omega * self.resistance(omega, **resonator)).sum()

    @staticmethod
    def rates(summary, plane):
        modes = summary["ring"]["coupled_bunch_modes"]
        return np.array([own["growth_rate_per_s"] for own in modes if own["plane"] == plane], float)


@pytest.fixture
def small():
    return SmallRing()
