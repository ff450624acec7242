"""Some of a cavity's modes, as a cavity of their own."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Component, Eigenmodes
from sympim_mpi.kernel.thick.layout import AZ


@lru_cache(256)
def select(cavity: Eigenmodes, numbers: tuple[int, ...]) -> Eigenmodes:
    """The modes with those numbers, in that order. A number may be given twice."""
    modes = [cavity.modes[number] for number in numbers]
    components = {}
    for axis, component in cavity.components.items():
        if chosen := _parts_of(component, numbers):
            components[axis] = chosen[0]
            if axis == AZ:
                modes = [mode._replace(profile=int(chosen[1][mode.profile])) for mode in modes]
    potential = cavity.transverse_potential and _parts_of(cavity.transverse_potential, numbers)
    return replace(cavity, modes=modes, components=components, transverse_potential=potential[0] if potential else None)


def _parts_of(component: Component, numbers: tuple[int, ...]) -> tuple[Component, NDArray[np.int_]] | None:
    """The component of those modes, if they have one; and the new number of each of its old profiles."""
    chosen = [component.parts[component.parts["mode"] == number] for number in numbers]
    parts = np.concatenate([component.parts[:0], *chosen])
    if not len(parts):
        return None
    parts["mode"] = np.repeat(np.arange(len(numbers)), [len(of_mode) for of_mode in chosen])
    # Groups of profiles that none of these modes has would only cost time.
    groups = np.repeat(np.arange(len(component.profiles)), [group.count for group in component.profiles])
    used = np.unique(groups[parts["profile"]])
    renumbered = np.maximum(np.isin(groups, used).cumsum() - 1, 0)
    parts["profile"] = renumbered[parts["profile"]]
    return component._replace(profiles=[component.profiles[n] for n in used], parts=parts), renumbered
