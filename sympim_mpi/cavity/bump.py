"""The thin cavity of format 1, with which runs and searches that began then go on. Nothing else uses it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from sympim_mpi.cavity.eigenmodes import Component, Eigenmodes, Profiles
from sympim_mpi.kernel.thick.layout import AZ, PHI

KICK_STEPS = 6  # the fewest over which a kick is still summed correctly while it changes the speed


@lru_cache(64)
def bump_cavity(cavity: Eigenmodes, speed: float, step: float) -> Eigenmodes:
    """The same modes, with each one's f_z gathered into a bump of the same transit integral T(x, y).

    The bump is real, so the phase of T goes into the mode's own phase, as in thin-lens codes. Transverse
    kicks follow from the gradient of T, by Panofsky and Wenzel; TE modes give none.
    """
    components = {axis: component for axis, component in cavity.components.items() if axis == PHI}
    if AZ not in cavity.components:
        return replace(cavity, components=components)
    centre, width = cavity.length / 2, min(KICK_STEPS * speed * step, cavity.length)
    bump = Profiles(
        1, lambda z: np.cos(np.pi * (z[None] - centre) / width) ** 2, centre - width / 2, centre + width / 2,
        2 * np.pi / width,
    )  # fmt: skip
    wavenumbers = 2 * np.pi * cavity.column("frequency") / speed
    turns = wavenumbers * width / (2 * np.pi)
    # A bump longer than a wavelength could have no transit integral; no step that long resolves the mode.
    of_bump = width * (0.5 * np.sinc(turns) + 0.25 * np.sinc(turns - 1) + 0.25 * np.sinc(turns + 1))
    leading = cavity.transit(speed)

    thick = cavity.components[AZ]
    parts = thick.parts.copy()
    transits = thick.transits(parts["profile"], wavenumbers[parts["mode"]])
    parts["weight"] *= (transits * np.exp(-1j * np.angle(leading))[parts["mode"]]).real / of_bump[parts["mode"]]
    parts["profile"] = 0
    components[AZ] = Component(thick.section, [bump], parts)
    amplitudes = np.abs(leading) / of_bump
    modes = [mode._replace(profile=0, amplitude=a) for mode, a in zip(cavity.modes, amplitudes, strict=True)]
    return replace(cavity, modes=modes, components=components)
