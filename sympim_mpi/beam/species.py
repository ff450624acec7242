"""The particles that a beam can be made of."""

import re
from typing import NamedTuple

from scipy.constants import c, e, m_e, m_p, m_u, physical_constants

OTHER = "other"  # openPMD's name for a species that it does not list


class Species(NamedTuple):
    name: str
    charge: float  # C, with its sign
    mass: float  # kg

    @classmethod
    def of(cls, rest_energy: float, charge_number: float) -> "Species":
        """One without a name, from mc² in eV and the charge in units of e."""
        return cls(OTHER, charge_number * e, rest_energy * e / c**2)

    @property
    def rest_energy(self) -> float:
        """mc² in eV."""
        return self.mass * c**2 / e

    @property
    def charge_number(self) -> float:
        """|q|/e: the electronvolts that a particle gains from one volt."""
        return abs(self.charge) / e

    @property
    def rest_voltage(self) -> float:
        """mc²/|q| in V, which is also the rest energy in J of one coulomb of beam."""
        return self.mass * c**2 / abs(self.charge)

    def is_called(self, name: str) -> bool:
        """Whether a file that names its species so can hold this one. An unknown name fits any unnamed species."""
        known = find_species(name)
        if known is None:
            return self.name == OTHER
        return abs(known.charge / self.charge - 1) < 1e-9 and abs(known.mass / self.mass - 1) < 1e-3


def _mass_of(particle: str) -> float:
    return float(physical_constants[f"{particle} mass"][0])


_EV = e / c**2  # kg; an ion is lighter than its parts by their binding energy
SPECIES = {
    species.name: species
    for species in (
        Species("electron", -e, m_e),
        Species("positron", e, m_e),
        Species("proton", e, m_p),
        Species("antiproton", -e, m_p),
        Species("muon", -e, _mass_of("muon")),
        Species("antimuon", e, _mass_of("muon")),
        Species("H-", -e, m_p + 2 * m_e - 14.35 * _EV),
        Species("H2+", e, 2 * m_p + m_e - 16.25 * _EV),
        Species("deuteron", e, _mass_of("deuteron")),
        Species("D-", -e, _mass_of("deuteron") + 2 * m_e - 14.36 * _EV),
        Species("triton", e, _mass_of("triton")),
        Species("helion", 2 * e, _mass_of("helion")),
        Species("alpha", 2 * e, _mass_of("alpha particle")),
    )
}
# As rest energies in eV.
DALTON = m_u / _EV
KILOGRAM = 1 / _EV
_OTHER_NAMES = {
    "electron": "e-",
    "positron": "e+",
    "proton": "p p+ h+",
    "antiproton": "anti-proton pbar",
    "muon": "mu- muon-",
    "antimuon": "anti-muon mu+ muon+",
    "H-": "hminus h-minus",
    "deuteron": "d+",
    "helion": "he3++",
    "alpha": "alphaparticle he++ he2+",
}
_BY_SPELLING = {
    spelling: species
    for name, species in SPECIES.items()
    for spelling in (name.lower(), *_OTHER_NAMES.get(name, "").split())
}


def find_species(name: str) -> Species | None:
    """The species of that name, in any usual spelling or letter case."""
    word = re.sub(r"[\s_]", "", name.lower()).translate(str.maketrans("−⁻⁺", "--+"))
    return _BY_SPELLING.get(word)
