"""What elegant's SREFFECTS and ILMATRIX say of a whole ring: its radiation and its chromaticity."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from scipy.constants import c, e, m_e

from sympim_mpi.formats.lattices.assembly import FileElement, Reading
from sympim_mpi.formats.lattices.elegant_elements import LANGUAGE
from sympim_mpi.formats.lattices.model import Lattice

_ELECTRON_ENERGY = m_e * c**2 / e  # eV
_PARTITIONS = {"x": ("JX", 1.0), "y": ("JY", 1.0), "z": ("JDELTA", 2.0)}  # with their defaults
_EQUILIBRIA = {"x": "geometric_emittance_x", "y": "geometric_emittance_y", "z": "energy_spread"}
_CHROMATICITIES = ("NUX1M", "NUY1M")


def with_ring_figures(lattice: Lattice, used: Sequence[FileElement]) -> Lattice:
    """`used` has the elements along the line. Only a deck with a [ring] takes the figures."""
    counts = Counter(element.name for element in used if element.type in ("SREFFECTS", "ILMATRIX"))
    named = {element.name: element for element in used if element.name in counts}
    met = [(Reading(named[name], {}, spelling=LANGUAGE.spelling), count) for name, count in counts.items()]
    turns = [(reading, count) for reading, count in met if reading.element.type == "ILMATRIX"]
    chromaticity = [sum(count * reading(key) for reading, count in turns) for key in _CHROMATICITIES]
    lattice = replace(
        lattice, chromaticity=chromaticity, ring_notes=[f"left out: {key} of ILMATRIX" for key in _CHROMATICITIES]
    )

    emitters = [(reading, count) for reading, count in met if reading.element.type == "SREFFECTS"]
    # Without PREF, elegant takes the figures from its radiation integrals. Without losses, it damps otherwise.
    if not (emitters and lattice.length and all(map(_is_whole, (reading for reading, _ in emitters)))):
        return lattice
    momentum = emitters[0][0]("PREF")
    decrements = dict.fromkeys(_PARTITIONS, 0.0)  # e-folds of an amplitude in a turn
    diffusions = dict.fromkeys(_PARTITIONS, 0.0)  # that, times the variance to which it leads
    loss = 0.0  # in δ
    for reading, count in emitters:
        ratio = momentum / reading("PREF")
        lost = -count * reading("DDELTAREF") * reading("FRACTION", 1.0) * ratio**3
        loss += lost
        for plane, variance in _variances(reading).items():
            decrement = lost * reading(*_PARTITIONS[plane]) / 2
            decrements[plane] += decrement
            diffusions[plane] += decrement * variance * ratio**2
    radiation = {"energy_loss": loss * momentum * _ELECTRON_ENERGY}
    for plane, decrement in decrements.items():
        radiation[f"damping_time_{plane}"] = lattice.length / c / decrement
        radiation[_EQUILIBRIA[plane]] = (diffusions[plane] / decrement) ** (0.5 if plane == "z" else 1)
    notes = [*lattice.ring_notes, "taken as drifts: SREFFECTS"]
    return replace(lattice, radiation=radiation, radiation_momentum=momentum * _ELECTRON_ENERGY, ring_notes=notes)


def _is_whole(reading: Reading) -> bool:
    damps = all(reading(*partition) > 0 for partition in _PARTITIONS.values()) and reading("DAMPING", 1.0)
    loses = reading("LOSSES", 1.0) and reading("DDELTAREF") * reading("FRACTION", 1.0) < 0
    return bool(reading("PREF") > 0 and damps and loses)


def _variances(reading: Reading) -> dict[str, float]:
    """The emittances and σ_δ² at PREF. Coupling keeps the sum of the emittances times their partition numbers."""
    coupling = reading("COUPLING")
    in_x = reading("EXREF") / (1 + coupling * reading("JY", 1.0) / reading("JX", 1.0))
    variances = {"x": in_x, "y": coupling * in_x or reading("EYREF"), "z": reading("SDELTAREF") ** 2}
    return {plane: abs(variance) * bool(reading("QEXCITATION", 1.0)) for plane, variance in variances.items()}
