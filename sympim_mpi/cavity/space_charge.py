"""The curl-free modes of a beam that moves, and of a tube that reaches beyond its own cavity."""

from dataclasses import replace

import numpy as np

from sympim_mpi.cavity.eigenmodes import Eigenmodes
from sympim_mpi.kernel.thick.layout import STATIC


def for_moving_beam(cavity: Eigenmodes, gamma: float) -> Eigenmodes:
    """The cavity as a beam with that Lorentz factor sees it. With γ = 1 its space charge is electrostatic.

    A moving beam has the field of one at rest, contracted, so a mode's energy is ½ρ² k²/(γ²k⊥² + k_z²).
    That includes the magnetic force. φ enters both ρ and the kick, so it takes the root of the weight.
    """
    if gamma == 1 or STATIC not in cavity.components:
        return cavity
    potential = cavity.components[STATIC]
    parts = potential.parts.copy()
    parts["weight"] /= np.sqrt(1 + (gamma**2 - 1) * cavity.column("across")[parts["mode"]])
    return replace(cavity, components=cavity.components | {STATIC: potential._replace(parts=parts)})


def without_space_charge(cavity: Eigenmodes) -> Eigenmodes:
    """The same list of modes, of which the curl-free ones no longer touch the beam."""
    if STATIC not in cavity.components:
        return cavity  # and so the cells that have been cut for it
    resonant = {axis: component for axis, component in cavity.components.items() if axis != STATIC}
    return replace(cavity, components=resonant)


def with_space_charge_of(cavity: Eigenmodes, tube: Eigenmodes) -> Eigenmodes:
    """The cavity's resonant modes, and the curl-free ones of a longer tube that has the same entrance."""
    resonant = [mode for mode in cavity.modes if mode.frequency]  # they stand first
    potential = tube.components[STATIC]
    parts = potential.parts.copy()
    parts["mode"] += len(resonant)
    components = cavity.components | {STATIC: potential._replace(parts=parts)}
    return replace(cavity, modes=[*resonant, *tube.modes], components=components)
