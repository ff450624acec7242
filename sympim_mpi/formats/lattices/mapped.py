"""The file that `sympim-mpi import` writes, as a `Lattice`: matrices, markers, and cavities that have no length."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.maps_file import Map, MapsFile, MarkerRecord, Passage, Transport, read_maps
from sympim_mpi.formats.lattices.model import PLAIN, Definition, Lattice, PathStep, Settings
from sympim_mpi.formats.text import shorten

STEADY = "steady"  # the name of a held mode that stands for a gain which is the same at any time
_SLOW = 1e6  # Hz, of such a mode. A bunch is short against that


def read(path: Path, line: str | None, replaced: Collection[str], multipass: Collection[str] = ()) -> Lattice:
    maps = read_maps(path)
    if line and line.upper() != maps.line.upper():
        raise InputError(f"{path}: holds only the line {maps.line}, not {shorten(line)}. Import that one with --line.")
    _check_lines(maps, path, multipass)
    lattice = Lattice(
        file=str(path),
        line=maps.line,
        definitions=[],
        path=[],
        closes=maps.ring is not None,
        energy=maps.rest_energy + maps.kinetic_energy,
        fields_are_fixed=True,
        twiss=maps.twiss.model_dump() if maps.twiss else {},
        simplified={f"when it was imported: {note}": [] for note in maps.notes},
        maps_for=[maps.rest_energy, maps.charge_number],
        radiation=maps.ring.model_dump(exclude_none=True, exclude={"revolution_time"}) if maps.ring else {},
    )
    cavities = {cavity.number: cavity for cavity in maps.cavity}
    hardware: dict[object, int] = {}
    energy = maps.kinetic_energy

    def add(table: dict[str, Any], place: str, settings: Settings = PLAIN, shared: Collection[object] = ()) -> None:
        number = next((hardware[key] for key in shared if key in hardware), len(lattice.path))
        hardware.update(dict.fromkeys(shared, number))
        lattice.path.append(PathStep(len(lattice.definitions), number, settings))
        lattice.definitions.append(Definition(table, place))

    def as_matrix(name: str, way: Transport) -> dict[str, Any]:
        momentum = math.sqrt(energy * (energy + 2 * maps.rest_energy))
        return {"name": name, "kind": "matrix", "momentum": momentum, **way.model_dump(exclude={"kind", "name"})}

    for count, step in enumerate(maps.step, 1):
        place = f"{path}, step {count}"
        if isinstance(step, MarkerRecord):
            add({"name": step.name, "kind": "marker"}, place)
        elif isinstance(step, Map):
            add(as_matrix(f"[{step.name}]", step), place)  # in brackets, since no element of a deck is to replace it
        else:
            cavity = cavities[step.cavity]
            modes = [mode.model_dump(exclude_none=True) for mode in cavity.mode]
            if step.voltage:
                fundamental = pieces.fundamental(cavity.frequency or _SLOW, step.voltage, step.phase_deg)
                modes.insert(0, fundamental if cavity.frequency else fundamental | {"name": STEADY})
            gain = (step.kinetic_energy - energy) / maps.charge_number
            (piece,) = pieces.cavity(0.0, modes, offset_x=cavity.offset_x, offset_y=cavity.offset_y)
            shared = [step.cavity, *(item for item in step.lines.items() if item[0].upper() in multipass)]
            add(as_matrix(f"[into {cavity.name}]", step.entrance) | {"half_of": cavity.name}, place)
            centre = {"name": cavity.name, **piece.table} | (
                {"is_centre": True} if cavity.name.upper() in replaced else {}
            )
            add(centre, place, Settings(reference_gain=gain), shared)
            energy = step.kinetic_energy
            add(as_matrix(f"[out of {cavity.name}]", step.exit) | {"half_of": cavity.name}, place)
    return lattice


def _check_lines(maps: MapsFile, path: Path, multipass: Collection[str]) -> None:
    known = {name.upper() for step in maps.step if isinstance(step, Passage) for name in step.lines}
    for name in multipass:
        if name not in known:
            mend = f"Did you mean {close}?" if (close := nearest(name, known)) else "Remove it from route.multipass."
            raise InputError(f"{path}: has no line {shorten(name)} of elegant's that takes cavities twice. {mend}")
