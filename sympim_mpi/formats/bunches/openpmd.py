"""Particles in openPMD with the BeamPhysics extension, read in slices."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch, wrong_species
from sympim_mpi.formats.hdf5 import open_hdf5
from sympim_mpi.formats.text import shorten

_ALIVE = 1
# The standard calls every other status dead, but openpmd-beamphysics marks a bunch before emission with 0.
_AT_CATHODE = 0
_SCAN = 1 << 16  # statuses read at once in the search for a live particle
_VECTORS = [f"{record}/{axis}" for record in ("position", "momentum") for axis in "xyz"]


def read_openpmd(path: Path, species: Species, iteration: int | None, part: int, parts: int) -> StoredBunch:
    try:
        with open_hdf5(path) as file:
            group = _species_group(path, _particles_group(path, file, iteration), species)
            return _read_part(_Records(path, group), species, part, parts)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError) as error:
        raise InputError(
            f"{path}: this HDF5 file is damaged, cut short or still being written ({shorten(str(error))}). "
            "Write or copy it again."
        ) from None


def _attribute(node: Any, name: str, default: Any = None) -> Any:
    """An attribute as a Python scalar. Fortran codes write scalars as arrays of one element."""
    if name not in node.attrs:
        return default
    value = np.asarray(node.attrs[name]).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _particles_group(path: Path, file: Any, iteration: int | None) -> Any:
    base, numbered, rest = str(_attribute(file, "basePath", "/")).partition("%T")
    if numbered:
        folder, _, prefix = base.rpartition("/")
        parent = file.get(folder or "/")
        tails = [str(name).removeprefix(prefix) for name in parent] if _is_group(parent) else []
        found = {int(tail): tail for tail in tails if tail.isdecimal()}
        if not found:
            raise InputError(f"{path}: has no iteration under {shorten(base)}. Use a file that holds a bunch.")
        if iteration is not None and iteration not in found:
            numbers = ", ".join(map(str, sorted(found)))
            raise InputError(
                f"{path}: has no iteration {iteration}. Set beam.file_page to one of {shorten(numbers)}, or remove it."
            )
        base += found[max(found) if iteration is None else iteration] + rest
    elif iteration is not None:
        raise InputError(f"{path}: has only one bunch, and no iterations. Remove beam.file_page.")
    steps = f"{base}/{_attribute(file, 'particlesPath', '')}".split("/")
    return file.get("/" + "/".join(step for step in steps if step not in ("", ".")))


def _bunch_groups(group: Any, depth: int) -> list[Any]:
    if not _is_group(group) or depth < 0:
        return []
    if "position" in group:
        return [group]
    return [found for name in group for found in _bunch_groups(group.get(name), depth - 1)]


def _species_group(path: Path, particles: Any, species: Species) -> Any:
    # Writers put the records in the particles' group, or under the species' name, or under a name above that.
    groups = _bunch_groups(particles, depth=2)
    if not groups:
        raise InputError(f"{path}: this HDF5 file holds no openPMD particles. Use a file that holds a bunch.")
    names = [str(_attribute(group, "speciesType", species.name)).strip() for group in groups]
    matching = [group for group, name in zip(groups, names, strict=True) if species.is_called(name)]
    if not matching:
        raise wrong_species(path, names[0], species)
    if len(matching) > 1:
        listed = ", ".join(str(group.name) for group in matching)
        raise InputError(f"{path}: holds several bunches at once ({shorten(listed)}). Write one to a file of its own.")
    if "weighting" in matching[0] and "weight" not in matching[0]:
        raise InputError(f"{path}: is openPMD without the BeamPhysics extension. Convert it with openpmd-beamphysics.")
    return matching[0]


class _Records:
    """A bunch's records, each a dataset or a constant."""

    def __init__(self, path: Path, group: Any) -> None:
        self.path = path
        self.group = group
        if missing := [name for name in _VECTORS if name not in group]:
            raise InputError(f"{path}: {group.name} has no {', '.join(missing)}. Write the bunch with them.")
        self.count = self._length("position/x")

    def _length(self, name: str) -> int:
        node = self.group[name]
        shape = np.ravel(node.attrs.get("shape", ()) if _is_group(node) else getattr(node, "shape", ()))
        is_count = len(shape) == 1 and shape.dtype.kind in "iuf" and shape[0] >= 0
        if not is_count or (_is_group(node) and "value" not in node.attrs):
            raise InputError(f"{self.path}: {node.name} is neither a list of numbers nor a constant. Write it again.")
        return int(shape[0])

    def read(self, name: str, start: int, stop: int, absent: float = 0) -> NDArray[np.float64]:
        """A slice of a record, in SI."""
        if name not in self.group:
            return np.broadcast_to(float(absent), stop - start)
        node = self.group[name]
        if (length := self._length(name)) != self.count:
            raise InputError(
                f"{self.path}: {node.name} has {length} values for {self.count} particles. Write it again."
            )
        unit = _attribute(node, "unitSI", _attribute(node.parent, "unitSI"))
        if unit is None and name.startswith("momentum"):
            raise InputError(f"{self.path}: {node.name} has no unitSI, so it could be in eV/c or in SI. Add it.")
        factor = 1.0 if unit is None or name == "particleStatus" else float(unit)
        if _is_group(node):
            return np.broadcast_to(factor * float(_attribute(node, "value")), stop - start)
        return factor * node[start:stop].astype(np.float64, casting="same_kind", copy=False)

    def first_live(self) -> tuple[int, int]:
        """The status of the particles to keep, and the first that has it."""
        waiting = True
        for start in range(0, self.count, _SCAN):
            status = self.read("particleStatus", start, min(start + _SCAN, self.count), _ALIVE)
            if (status == _ALIVE).any():
                return _ALIVE, start + int((status == _ALIVE).argmax())
            waiting &= bool((status == _AT_CATHODE).all())
            if _is_group(self.group["particleStatus"]):
                break
        if not waiting or self.count == 0:
            raise InputError(f"{self.path}: {self.group.name} has no live particle. Use another bunch.")
        return _AT_CATHODE, 0


def _read_part(records: _Records, species: Species, part: int, parts: int) -> StoredBunch:
    status, first = records.first_live()
    start = records.count * part // parts
    stop = records.count * (part + 1) // parts
    kept = records.read("particleStatus", start, stop, _ALIVE) == status
    bunch = StoredBunch.allocate(int(kept.sum()), lambda column: f"index {start + np.flatnonzero(kept)[column]}")
    for row, name in zip((X, Y, Z, UX, UY, UZ, TIME), [*_VECTORS, "time"], strict=True):
        record, slash, axis = name.partition("/")
        for term in (name, f"{record}Offset{slash}{axis}"):
            values = records.read(term, start, stop)[kept]
            # Only differences of z and time matter, and a large offset would swallow their digits.
            bunch.table[row] += values - records.read(term, first, first + 1) if row in (Z, TIME) else values
    bunch.table[UX : UZ + 1] /= species.mass * c
    bunch.table[WEIGHT] = records.read("weight", start, stop, absent=1)[kept]
    bunch.weights_in_coulombs = "weight" in records.group
    if not bunch.weights_in_coulombs and (charge := _attribute(records.group, "chargeLive")) is not None:
        bunch.charge = abs(float(charge) * float(_attribute(records.group, "chargeUnitSI", 1)))
    return bunch
