"""The deck's route as a flat path of cavities and elements. A deck without [route] is turned into one."""

import os
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import Any, cast

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import nearest, shown
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.imported import Imported, about
from sympim_mpi.builder.lattice_file import inherit, replacements
from sympim_mpi.deck import Deck
from sympim_mpi.deck.limits import MAX_MODES, MAX_NESTING, MAX_PATH
from sympim_mpi.deck.route import Mention
from sympim_mpi.deck.table import key_of
from sympim_mpi.formats.lattices import collector_paused
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.lattice.elements import KINDS, Arc, Drift, Element, Matrix, Monitor
from sympim_mpi.lattice.station import StatedFocusing, Station

Path = list[Element | Station]
_DEEPEST = 8 * MAX_NESTING  # lines within lines


def build_path(deck: Deck, cavities: Cavities) -> Path:
    """It ends with the monitor at which the results are taken."""
    if lattice := cavities.imported.lattice:
        with collector_paused():
            path = _of_file(deck, lattice, cavities)
    else:
        path = _Names(deck).expand(cavities) if deck.route else _laps(deck, cavities)
    if deck.run.space_charge_gaps == "open" and not cavities.as_maps:
        path = cavities.join_tubes(path)
    return [*path, Monitor(key="route", name="end")]


def install(deck: Deck, imported: Imported) -> Cavities:
    """The deck's cavities alone, for those who only look at their modes."""
    cavities = Cavities(deck, imported)
    build_path(deck, cavities)
    return cavities


def count_cavities(deck: Deck) -> list[int]:
    """How many cavities each [[cavity]] table makes. A faulty or oversized route is refused here, unexpanded."""
    if deck.route is None or deck.route.file:  # a file's cavities are counted when it has been read
        return [cavity.copies for cavity in deck.cavity]
    mentions = _Names(deck).count_hardware()
    return [cavity.copies * mentions.get((cavity.name or "").lower(), 0) for cavity in deck.cavity]


def make_element(key: str, table: tables.Element) -> Element:
    """One piece of hardware."""
    stated = table.model_dump(exclude_none=True)
    keys = {name: value for name, value in stated.items() if table.kind in key_of(type(table), name).only}
    return KINDS[table.kind].from_keys(key, keys | {"name": table.name})


def row_of_cavities(key: str, table: tables.Cavity, cavities: Cavities) -> Path:
    """New hardware for one mention of a cavity: its copies, with their gaps and thin matrices."""
    gap = [Drift(key=f"{key}.gap", length=table.gap)] if table.gap else []
    matrix = [Matrix(key=f"{key}.matrix", matrix=np.array(table.matrix))] if table.matrix else []
    if cavities.as_maps and table.space_charge:
        warn(f"{key}.space_charge: the search leaves it out.")
        table = table.model_copy(update={"space_charge": None})
    has_modes = any((table.mode, table.mode_table, table.max_index, table.max_frequency, table.space_charge))
    is_tube = table.shape in ("box", "pillbox") and not has_modes
    row: Path = []
    for copy in range(table.copies):
        own = Drift(key=key, length=table.length or 0.0) if is_tube else cavities.install(key, table)
        row += [*(gap if copy else []), own, *matrix]
    return row


def _laps(deck: Deck, cavities: Cavities) -> Path:
    """The cavities in a row, passed once more after each [[arc]]."""
    linac: Path = []
    end = 0.0
    for number, table in enumerate(deck.cavity):
        key = f"cavity.{number}"
        if table.position is not None and table.position < end * (1 - 1e-12):
            raise InputError(
                f"{key}.position: at {table.position:g} m it overlaps cavity.{number - 1}, which ends at "
                f"{end:.9g} m. Move it there or beyond, or remove the key."
            )
        row = row_of_cavities(key, table, cavities)
        if table.position is not None and table.position > end:
            row.insert(0, Drift(key=f"{key}.position", length=table.position - end))
        for item in row:
            end += item.length
        linac += row
    if len(linac) * (1 + len(deck.arc)) > MAX_PATH:
        raise InputError(f"arc: so many passes make a path of over {MAX_PATH:,} elements, which is the limit.")
    path = list(linac)
    for number, arc in enumerate(deck.arc):
        key = f"arc.{number}.time"
        path += [
            Monitor(key=key),
            Arc(key=key, name=f"arc {number}", matrix=np.array(arc.matrix), lap_time=arc.time),
            *linac,
        ]
    return path


def _of_file(deck: Deck, lattice: Lattice, cavities: Cavities) -> Path:
    """The lattice file's line, in which the deck's cavities and elements take the places of those of the same name."""
    replaced, rest_energy = replacements(deck), deck.beam.particle.rest_energy
    _check_modes(lattice, replaced)
    specs: dict[int, tables.Cavity] = {}

    def make(index: int) -> Path:
        table, place = lattice.definitions[index]
        key, own = replaced.get(table["name"].upper()) or (f"{place.rpartition(os.sep)[2]} ({table['name']})", None)
        length = table.get("length", 0.0)
        if isinstance(own, tables.Cavity):
            row = row_of_cavities(key, specs.get(index) or specs.setdefault(index, inherit(own, table)), cavities)
            margin = Drift(key=key, length=(length - sum(item.length for item in row)) / 2)
            return [margin, *row, margin]
        if own:  # one without a length or a time of its own keeps the room of the file's
            keeps_room = own.length is None and own.time is None
            if keeps_room and own.kind == "matrix":
                return [make_element(key, own.model_copy(update={"length": length}))]
            return [make_element(key, own), *([Drift(key=key, length=length)] if keeps_room and length else [])]
        if table["kind"] != "cavity":
            return [_element_of_file(key, table, rest_energy)]
        spec = specs.get(index) or specs.setdefault(index, _cavity_of_file(key, table))
        is_stated = "focusing" in table and length and deck.run.coupling is None
        focusing = StatedFocusing(**table["focusing"]) if is_stated else None
        return [cavities.install(key, spec, is_point=not length, focusing=focusing)]

    by_hardware: dict[int, Path] = {}
    by_definition: dict[int, Path] = {}  # elements whose copies cannot differ
    path: Path = []
    for index, hardware, _ in lattice.path:
        items = by_definition.get(index) or by_hardware.get(hardware)
        if items is None:
            items = make(index)
            if any(isinstance(item, Station) or item.follows_beam for item in items):
                by_hardware[hardware] = items
            else:
                by_definition[index] = items
        path += items
    return path


def _check_modes(lattice: Lattice, replaced: Mapping[str, tuple[str, tables.Cavity | tables.Element]]) -> None:
    count = 0
    for index in {hardware: index for index, hardware, _ in lattice.path}.values():
        table = lattice.definitions[index].table
        _, own = replaced.get(table["name"].upper(), ("", None))
        count += own._fewest_modes()["copies"] if isinstance(own, tables.Cavity) else len(table.get("mode", ()))
    if count > MAX_MODES:
        raise InputError(
            f"route.file: its cavities have {count:,} modes or more, and the limit is {MAX_MODES:,}. "
            "Choose a shorter line with route.line."
        )


def _element_of_file(key: str, table: dict[str, Any], rest_energy: float) -> Element:
    """The reader has checked the figures, and a deck's checks would be too slow for 1e5 of them."""
    element_class = KINDS[table["kind"]]
    known = _field_names(table["kind"])
    keys = {name: value for name, value in table.items() if name.removesuffix("_deg") in known}
    if "time" in keys:
        keys["length"] = 0.0
    if "momentum" in keys:
        keys["momentum"] /= rest_energy
    return element_class.from_keys(key, keys)


@cache
def _field_names(kind: str) -> frozenset[str]:
    return frozenset(field.name for field in fields(KINDS[kind]))


def _cavity_of_file(key: str, table: dict[str, Any]) -> tables.Cavity:
    keys = {name: value for name, value in table.items() if name not in ("kind", "name", "focusing")}
    if not table["length"]:  # its modes still need a shape, which the thin model does not look at
        keys |= {"length": c / max(mode["frequency"] for mode in table["mode"]) / 2, "model": "thin"}
    with about(key):
        return tables.Cavity(**keys).model_copy(update={"name": table["name"]})


class _Names:
    """What the names of a route stand for."""

    def __init__(self, deck: Deck) -> None:
        assert deck.route
        self.lines = {name: [*map(Mention.of, texts)] for name, texts in (deck.lines or {}).items()}
        self.path = [*map(Mention.of, deck.route.path or ())]
        self.keys = {name: f"lines.{name}" for name in self.lines}
        self.tables: dict[str, tables.Cavity | tables.Element] = {}
        listed: list[tuple[str, tuple[tables.Cavity | tables.Element, ...]]] = [
            ("cavity", deck.cavity),
            ("element", deck.element),
        ]
        for heading, own in listed:
            for number, table in enumerate(own):
                name, key = (table.name or "").lower(), f"{heading}.{number}"
                if name in self.keys:
                    raise InputError(
                        f"{key}.name: {shown(table.name)} is also the name of {self.keys[name]}, and letter case does "
                        "not tell names apart. Rename one."
                    )
                self.keys[name], self.tables[name] = key, table
        self.multipass = {name.lower() for name in deck.route.multipass or ()}
        for name in self.multipass:
            self._check_known(name, "route.multipass")
        # Every name that the path reaches, with its size, each after all that it contains.
        self.sizes: dict[str, int] = {}
        self._measure(self.path, "route.path", ())

    def _check_known(self, name: str, where: str) -> None:
        if name not in self.keys:
            guess = nearest(name, self.keys)
            mend = f"Did you mean {shown(guess)}?" if guess else "Define it under [lines], [[element]] or [[cavity]]."
            raise InputError(f"{where}: no cavity, element or line is named {shown(name)}. {mend}")

    def _measure(self, mentions: list[Mention], where: str, within: tuple[str, ...]) -> int:
        if len(within) > _DEEPEST:
            raise InputError(f"{where}: lines are nested more than {_DEEPEST} deep. Flatten some of them.")
        size = 0
        for name, times in mentions:
            self._check_known(name, where)
            if name in within:
                loop = " → ".join((*within[within.index(name) :], name))
                raise InputError(f"{where}: the line {shown(name)} contains itself ({loop}). Remove it from there.")
            if name not in self.sizes:
                table = self.tables.get(name)
                if table is None:
                    self.sizes[name] = self._measure(self.lines[name], self.keys[name], (*within, name))
                else:
                    self.sizes[name] = table.copies if isinstance(table, tables.Cavity) else 1
            size += times * self.sizes[name]
            if max(size, times) > MAX_PATH:
                raise InputError(
                    f"{where}: with {times}*{name} it has more than {MAX_PATH:,} cavities and elements, which is "
                    "the limit. Repeat less."
                )
        return size

    def count_hardware(self) -> dict[str, int]:
        """How many pieces of hardware there are of each name."""
        counts = dict.fromkeys(self.sizes, 0)
        for name, times in self.path:
            counts[name] += times
        for line in reversed(self.sizes):
            counts[line] = min(counts[line], 1) if line in self.multipass else counts[line]
            for name, times in self.lines.get(line, ()):
                counts[name] += times * counts[line]
        return counts

    def expand(self, cavities: Cavities) -> Path:
        built: dict[str, Path] = {}  # the multipass lines, and elements whose copies cannot differ

        def of(name: str) -> Path:
            if name in built:
                return built[name]
            table = self.tables.get(name)
            if isinstance(table, tables.Cavity):
                items = row_of_cavities(self.keys[name], table, cavities)
            else:
                items = [make_element(self.keys[name], table)] if table else of_all(self.lines[name])
            is_shared = isinstance(table, tables.Element) and not cast(Element, items[0]).follows_beam
            if name in self.multipass or is_shared:
                built[name] = items
            return items

        def of_all(mentions: list[Mention]) -> Path:
            return [item for name, times in mentions if self.sizes[name] for _ in range(times) for item in of(name)]

        return of_all(self.path)
