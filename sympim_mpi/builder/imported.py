"""What a deck's field maps, mode tables, wakes, walls and lattice give.

A checkpoint keeps it, so a restart needs neither the files nor the solver.
"""

import os
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from math import isnan, nan
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.progress import Counter, announce
from sympim_mpi.builder.lattice_file import load_lattice
from sympim_mpi.builder.memory import available_memory
from sympim_mpi.builder.wakes import Wakes
from sympim_mpi.builder.walls import problem_of
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.solved import SolvedWall
from sympim_mpi.deck import WALL_SHAPES, Cavity, Deck
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.modes import TableMode, read_mode_table

_LATTICE = "lattice/json_zlib"
_LARGE_MAP = 5e6  # bytes, which take a second or more to read and fit


@contextmanager
def about(key: str) -> Iterator[None]:
    """Name the deck's key in front of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _field_map(path: Path, **options: Any) -> MappedField:
    """A map is fitted once for all the cavities and cases that name it, while its files stay as they are."""
    stats = [file.stat() for file in (path, options["magnetic_file"]) if file and os.path.isfile(file)]
    stamps = tuple((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats)
    field, told = _fitted(path, stamps, **options)
    for each in told:
        warnings.warn(each.message, stacklevel=2)
    return field


@lru_cache(32)
def _fitted(path: Path, _stamps: object, **options: Any) -> tuple[MappedField, list[warnings.WarningMessage]]:
    from sympim_mpi.formats.maps import load_field_map

    if os.path.isfile(path) and (size := os.path.getsize(path)) > _LARGE_MAP:
        announce(f"Reading and fitting the field map {path.name} ({size / 1e6:,.0f} MB).")
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", ModelWarning)
        return load_field_map(path, **options), told


@lru_cache(8)
def _solved(problem: Problem) -> SolvedWall:
    """One object for all the cavities and cases with this wall, which then share all that is made from it."""
    from sympim_mpi.cavity.walls.cache import solved_wall

    return solved_wall(problem, available_memory())


@dataclass
class Imported:
    """Contents by the key that names their file, such as "cavity.0.mode.1" or "cavity.0"."""

    maps: dict[str, MappedField] = field(default_factory=dict)
    tables: dict[str, list[TableMode]] = field(default_factory=dict)
    lattice: Lattice | None = None  # that of route.file, for the deck's beam
    walls: dict[str, SolvedWall] = field(default_factory=dict)
    wakes: Wakes = field(default_factory=Wakes)

    @classmethod
    def read(cls, deck: Deck) -> "Imported":
        imported = cls()
        if deck.route and deck.route.file:
            imported.lattice = load_lattice(deck)
        imported.wakes = Wakes.read(deck, imported.lattice)
        maps = sum(bool(mode.file) for cavity in deck.cavity for mode in cavity.mode)
        counter = Counter("Fitted field map", maps)
        for number, cavity in enumerate(deck.cavity):
            if table := cavity.mode_table:
                with about(f"cavity.{number}.mode_table"):
                    listed = read_mode_table(
                        table.file, table.columns, table.convention, table.azimuthal, cavity_q=cavity.q_loaded
                    )
                imported.tables[f"cavity.{number}"] = listed
            if cavity.shape in WALL_SHAPES:
                with about(f"cavity.{number}" + ".file" * bool(cavity.file)):
                    problem = problem_of(cavity)
                with about(f"cavity.{number}"):
                    imported.walls[f"cavity.{number}"] = _solved(problem)
            for index, mode in enumerate(cavity.mode):
                if mode.file:
                    key = f"cavity.{number}.mode.{index}"
                    with about(key):
                        imported.maps[key] = _field_map(
                            mode.file,
                            frequency=mode.frequency,
                            azimuthal=mode.azimuthal,
                            magnetic_file=mode.magnetic_file,
                            columns=mode.file_columns,
                            fit_radius=mode.fit_radius,
                            energy_is_stated=bool(mode.r_over_q or mode.map_energy),
                        )
                    counter.count()
        return imported

    def fields_of(self, key: str, spec: Cavity) -> list[MappedField | None]:
        """For each mode that a cavity's table lists, its mapped or solved field; None for the others."""
        if solved := self.walls.get(key):
            by_name = {polarised.name: polarised.mode.field for polarised in solved.polarised}
            return [by_name[mode.name] for mode in spec.mode]
        return [self.maps.get(f"{key}.mode.{index}") for index in range(len(spec.mode))]

    def rows_of(self, key: str) -> list[TableMode]:
        """The lumped modes that a cavity's table adds. Beside a wall, its rows only describe solved modes."""
        return [] if key in self.walls else self.tables.get(key, [])

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = self.wakes.to_arrays()
        if self.lattice:
            arrays[_LATTICE] = np.frombuffer(zlib.compress(self.lattice.to_json().encode(), 1), np.uint8)
        for key, mapped in self.maps.items():
            arrays |= {f"maps/{key}/{name}": values for name, values in mapped.to_arrays().items()}
        for key, listed in self.tables.items():
            names = "\0".join(mode.name for mode in listed).encode()
            arrays[f"tables/{key}/names_utf8"] = np.frombuffer(names, np.uint8)
            figures = [[nan if value is None else value for value in mode[1:]] for mode in listed]
            arrays[f"tables/{key}/figures"] = np.array(figures, float)
        firsts: dict[SolvedWall, str] = {}
        for key, solved in self.walls.items():
            first = firsts.setdefault(solved, key)
            group = solved.to_arrays() if first == key else {"same_as_utf8": np.frombuffer(first.encode(), np.uint8)}
            arrays |= {f"walls/{key}/{name}": values for name, values in group.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Imported":
        groups: dict[tuple[str, str], dict[str, NDArray[Any]]] = {}
        for path, values in arrays.items():
            if path.startswith(("maps/", "tables/", "walls/")):
                kind, key, name = path.split("/")
                groups.setdefault((kind, key), {})[name] = values
        imported = cls(wakes=Wakes.from_arrays(arrays))
        if _LATTICE in arrays:
            imported.lattice = Lattice.from_json(zlib.decompress(arrays[_LATTICE].tobytes()).decode())
        # A wall that repeats another comes after it.
        for (kind, key), group in sorted(groups.items(), key=lambda item: "same_as_utf8" in item[1]):
            if kind == "maps":
                imported.maps[key] = MappedField.from_arrays(group)
            elif kind == "tables":
                imported.tables[key] = _rows_from_arrays(group)
            elif "same_as_utf8" in group:
                imported.walls[key] = imported.walls[group["same_as_utf8"].tobytes().decode()]
            else:
                imported.walls[key] = SolvedWall.from_arrays(group)
        return imported


def _rows_from_arrays(group: Mapping[str, NDArray[Any]]) -> list[TableMode]:
    names = group["names_utf8"].tobytes().decode().split("\0")
    return [
        TableMode(name, frequency, r_over_q, None if isnan(q) else q, int(m), None if isnan(angle) else angle)
        for name, (frequency, r_over_q, q, m, angle) in zip(names, group["figures"].tolist(), strict=True)
    ]
