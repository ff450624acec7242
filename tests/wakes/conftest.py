import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Deck, Simulation


class Wakes:
    """A smooth wake with a cusp, its table, and a bunch off the axis."""

    def __init__(self, folder):
        self.folder = folder

    @staticmethod
    def along(s):
        return 40e12 * np.exp(-np.sqrt(s / 1.7e-3))

    @staticmethod
    def across(s):
        root = np.sqrt(s / 0.9e-3)
        return 120e12 * (1 - (1 + root) * np.exp(-root))

    def table(self, planes="zx", length=0.02):
        s = length * np.linspace(0, 1, 400) ** 2
        columns = {"z": ("Wz (V/pC)", self.along(s)), "x": ("Wx (V/pC/m)", self.across(s))}
        header = "\t".join(["s (mm)", *(columns[plane][0] for plane in planes)])
        path = self.folder / f"wake-{planes}.txt"
        np.savetxt(path, np.column_stack([1e3 * s, *(1e-12 * columns[plane][1] for plane in planes)]), header=header)
        return path

    def sdds(self):
        s = np.linspace(0, 0.012, 2401)
        lines = ["SDDS1", *(f"&column name={name}, type=double &end" for name in ("t", "Wz", "Wx"))]
        header = "\n".join([*lines, "&data mode=ascii &end", str(len(s))])
        np.savetxt(self.folder / "cell.sdds", np.c_[s / c, self.along(s), self.across(s)], header=header, comments="")

    @staticmethod
    def beam(**keys):
        sizes = {"macroparticles": 4000, "sigma_x": 1e-5, "sigma_y": 1e-5, "sigma_z": 3e-4}
        return {"charge": 1e-9, "kinetic_energy": 1e9, "offset_x": 1e-3, "offset_y": -5e-4} | sizes | keys

    @staticmethod
    def run(**tables):
        return Simulation(Deck(**tables)).run()

    def through_element(self, beam=None, **keys):
        element = {"name": "w", "kind": "wake", **keys}
        return self.run(beam=beam or self.beam(), route={"path": ["w"]}, element=[element])

    @staticmethod
    def figures(summary):
        return [summary["beam"][name] for name in ("energy_gain_eV", "energy_spread_eV", "kick_x_eV", "kick_y_eV")]


@pytest.fixture
def wakes(tmp_path):
    return Wakes(tmp_path)
