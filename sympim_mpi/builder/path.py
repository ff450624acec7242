"""The deck's route as a flat path of cavities and elements. A deck without [route] is turned into one."""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import nearest, shown
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.imported import Imported, about
from sympim_mpi.builder.lattice_file import NamedTables, inherit, named_tables, replacements
from sympim_mpi.cavity.short_range import ShortRangeWake
from sympim_mpi.deck import Deck
from sympim_mpi.deck.limits import MAX_MODES, MAX_NESTING, MAX_PATH
from sympim_mpi.deck.route import Mention
from sympim_mpi.deck.table import key_of
from sympim_mpi.formats.lattices import collector_paused
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.lattice.elements import KINDS, Drift, Matrix, Monitor, PathElement, ReturnArc, Wake
from sympim_mpi.lattice.lines import Entry, Expansion, Item, Listing
from sympim_mpi.lattice.station import StatedFocusing, Station

Path = list[PathElement | Station]
_DEEPEST = 1 + 8 * MAX_NESTING  # the path, and lines within lines
_PATH = "*"  # stands for route.path among the lines, none of which can have this name
Definition = TypeVar("Definition", str, int)  # a deck's name, or a number in a lattice file


def build_path(deck: Deck, cavities: Cavities) -> Path:
    """It ends with the monitor at which the results are taken."""
    if lattice := cavities.imported.lattice:
        with collector_paused():
            path = _of_file(deck, lattice, cavities)
    else:
        path = _of_names(deck, cavities) if deck.route else _laps(deck, cavities)
    if deck.run.space_charge_gaps == "open" and not cavities.as_maps:
        path = cavities.join_tubes(path)
    return [*path, Monitor(key="route", name="end")]


def install(deck: Deck, imported: Imported) -> Cavities:
    """The deck's cavities alone, for those who only look at their modes."""
    cavities = Cavities(deck, imported)
    build_path(deck, cavities)
    return cavities


def count_cavities(deck: Deck) -> list[int]:
    """How many cavities each [[cavity]] table makes. A faulty or oversized route is refused here."""
    if deck.route is None or deck.route.file:  # a file's cavities are counted when it has been read
        return [cavity.copies for cavity in deck.cavity]
    named = _by_name(deck)
    pieces: Counter[str] = Counter()  # of hardware, by name
    size = 0
    for entry, times in Counter(_expand(deck, named)).items():
        _, table = named[entry.name]
        pieces[entry.name] += 1 if entry.shared else times
        size += times * (table.copies if isinstance(table, tables.Cavity) else 1)
    if size > MAX_PATH:
        raise InputError(f"route.path: with its cavities' copies it has more than {MAX_PATH:,} elements. Repeat less.")
    return [cavity.copies * pieces[(cavity.name or "").lower()] for cavity in deck.cavity]


def _assemble(steps: Iterable[tuple[Definition, Hashable]], make: Callable[[Definition], Path]) -> Path:
    """Each step names a definition, and the piece of hardware that is made from it when it is first met."""
    by_hardware: dict[Hashable, Path] = {}
    by_definition: dict[Definition, Path] = {}  # elements whose copies cannot differ
    path: Path = []
    for definition, hardware in steps:
        items = by_definition.get(definition) or by_hardware.get(hardware)
        if items is None:
            items = make(definition)
            if any(isinstance(item, Station) or item.follows_beam for item in items):
                by_hardware[hardware] = items
            else:
                by_definition[definition] = items
        path += items
    return path


def make_element(key: str, table: tables.Element, imported: Imported) -> PathElement:
    """One piece of hardware."""
    if table.kind == "wake":
        length = table.length or 0.0
        wake = imported.wakes.of_deck[key].over(length)
        return Wake(
            key=key, name=table.name, length=length, short_range=wake, offset_x=table.offset_x, offset_y=table.offset_y
        )
    stated = table.model_dump(exclude_none=True)
    keys = {name: value for name, value in stated.items() if table.kind in key_of(type(table), name).only}
    return KINDS[table.kind].from_keys(key, keys | {"name": table.name})


def row_of_cavities(
    key: str,
    table: tables.Cavity,
    cavities: Cavities,
    *,
    is_point: bool = False,
    wake_of_file: ShortRangeWake | None = None,
) -> Path:
    """New hardware for one mention of a cavity: its copies, with their gaps and thin matrices."""
    gap = [Drift(key=f"{key}.gap", length=table.gap)] if table.gap else []
    matrix = [Matrix(key=f"{key}.matrix", matrix=np.array(table.matrix))] if table.matrix else []
    if cavities.as_maps and table.space_charge:
        warn(f"{key}.space_charge: the search leaves it out.")
        table = table.model_copy(update={"space_charge": None})
    has_modes = any((table.mode, table.mode_table, table.max_index, table.max_frequency, table.space_charge))
    is_tube = table.shape in ("box", "pillbox") and not has_modes
    wake = wake_of_file and wake_of_file.times(1 / table.copies)
    row: Path = []
    for copy in range(table.copies):
        item = (
            Drift(key=key, length=table.length or 0.0)
            if is_tube
            else cavities.install(key, table, is_point=is_point, wake_of_file=wake)
        )
        row += [*(gap if copy else []), item, *matrix]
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
            ReturnArc(key=key, name=f"arc {number}", matrix=np.array(arc.matrix), lap_time=arc.time),
            *linac,
        ]
    return path


def _of_file(deck: Deck, lattice: Lattice, cavities: Cavities) -> Path:
    """The lattice file's line, in which the deck's cavities and elements take the places of those of the same name."""
    replaced = replacements(deck)
    rest_energy = deck.beam.particle.rest_energy
    _check_modes(lattice, replaced)
    specs: dict[int, tables.Cavity] = {}
    imported = cavities.imported

    def make(index: int) -> Path:
        table, place = lattice.definitions[index]
        key, of_deck = replaced.get(table["name"].upper()) or (f"{place.rpartition(os.sep)[2]} ({table['name']})", None)
        length = table.get("length", 0.0)
        wake = imported.wakes.of_file(table)
        if isinstance(of_deck, tables.Cavity):
            spec = specs.get(index) or specs.setdefault(index, inherit(of_deck, table))
            if table.get("is_centre"):  # the maps on either side hold the cavity's optics
                return row_of_cavities(key, spec.model_copy(update={"model": "thin"}), cavities, is_point=True)
            row = row_of_cavities(key, spec, cavities, wake_of_file=wake)
            margin = Drift(key=key, length=(length - sum(item.length for item in row)) / 2)
            return [margin, *row, margin]
        if of_deck:  # one without a length or a time of its own keeps the room of the file's
            keeps_room = of_deck.length is None and of_deck.time is None
            if keeps_room and of_deck.kind == "matrix":
                return [make_element(key, of_deck.model_copy(update={"length": length}), imported)]
            return [
                make_element(key, of_deck, imported),
                *([Drift(key=key, length=length)] if keeps_room and length else []),
            ]
        if table["kind"] != "cavity":
            return [_element_of_file(key, table | {"short_range": wake} if wake else table, rest_energy)]
        spec = specs.get(index) or specs.setdefault(index, _cavity_of_file(key, table))
        is_stated = "focusing" in table and length and deck.run.coupling is None
        focusing = StatedFocusing(**table["focusing"]) if is_stated else None
        return [cavities.install(key, spec, is_point=not length, focusing=focusing, wake_of_file=wake)]

    return _assemble(((index, hardware) for index, hardware, _ in lattice.path), make)


def _check_modes(lattice: Lattice, replaced: NamedTables) -> None:
    count = 0
    for index in {hardware: index for index, hardware, _ in lattice.path}.values():
        table = lattice.definitions[index].table
        _, of_deck = replaced.get(table["name"].upper(), ("", None))
        count += of_deck._fewest_modes()["copies"] if isinstance(of_deck, tables.Cavity) else len(table.get("mode", ()))
    if count > MAX_MODES:
        raise InputError(
            f"route.file: its cavities have {count:,} modes or more, and the limit is {MAX_MODES:,}. "
            "Choose a shorter line with route.line."
        )


def _element_of_file(key: str, table: dict[str, Any], rest_energy: float) -> PathElement:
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
    keys = {name: value for name, value in table.items() if name not in ("kind", "name", "focusing", "short_range")}
    if not table["length"]:  # its modes still need a shape, which the thin model does not look at
        keys |= {"length": c / max(mode["frequency"] for mode in table["mode"]) / 2, "model": "thin"}
    with about(key):
        return tables.Cavity(**keys).model_copy(update={"name": table["name"]})


def _of_names(deck: Deck, cavities: Cavities) -> Path:
    """The deck's route.path, through its lines."""
    named = _by_name(deck)

    def make(name: str) -> Path:
        key, table = named[name]
        if isinstance(table, tables.Cavity):
            return row_of_cavities(key, table, cavities)
        return [make_element(key, table, cavities.imported)]

    entries = enumerate(_expand(deck, named))
    return _assemble(((entry.name, entry.shared or index) for index, entry in entries), make)


def _by_name(deck: Deck) -> NamedTables:
    """The deck's cavities and elements with their keys, by their names in small letters."""
    keys = {name: f"lines.{name}" for name in deck.lines or {}}
    named: NamedTables = {}
    for key, table in named_tables(deck):
        name = (table.name or "").lower()
        if keys.setdefault(name, key) != key:
            raise InputError(
                f"{key}.name: {shown(table.name)} is also the name of {keys[name]}, and letter case does not tell "
                "names apart. Rename one."
            )
        named[name] = key, table
    return named


def _expand(deck: Deck, named: NamedTables) -> list[Entry]:
    assert deck.route
    lines = deck.lines or {}
    multipass = {name.lower() for name in deck.route.multipass or ()}
    advice = "Define it under [lines], [[element]] or [[cavity]]."
    for name in multipass - {*named, *lines}:
        guess = nearest(name, [*named, *lines])
        mend = f"Did you mean {shown(guess)}?" if guess else advice
        raise InputError(f"route.multipass: no cavity, element or line is named {shown(name)}. {mend}")

    def listing(mentions: Iterable[str], key: str, is_multipass: bool) -> Listing:
        return Listing([Item(*Mention.of(text)) for text in mentions], key, is_multipass)

    listings = {name: listing(mentions, f"lines.{name}", name in multipass) for name, mentions in lines.items()}
    listings[_PATH] = listing(deck.route.path or (), "route.path", False)
    entries = Expansion(named, lines, listings.__getitem__, MAX_PATH, _DEEPEST, advice).entries(_PATH)
    # A cavity or an element may be one piece of hardware by itself.
    singles = {name: Entry(name, shared=(name, 0)) for name in multipass & set(named)}
    return [singles.get(entry.name, entry) for entry in entries] if singles else entries
