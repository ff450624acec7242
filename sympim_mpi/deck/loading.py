"""Decks from files, from text, and to and from the JSON that a checkpoint keeps."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, worded
from sympim_mpi.base.messages import with_arguments
from sympim_mpi.deck.limits import MAX_DECK_BYTES
from sympim_mpi.deck.schema import Deck
from sympim_mpi.deck.settings import apply_settings
from sympim_mpi.deck.syntax import parse_toml, too_large
from sympim_mpi.deck.table import Table, inner_table, key_of
from sympim_mpi.deck.values import Checked, File

_RADIATION = {"energy_loss", "geometric_emittance_x", "geometric_emittance_y", "energy_spread"}


@worded(with_arguments)
def load_deck(path: str | os.PathLike[str], settings: Iterable[str] = ()) -> Deck:
    """Read a deck from a TOML file or, if there is no such file, the embedded deck of that name.

    Each of `settings` changes one key, like "beam.charge=2 nC".
    """
    from sympim_mpi.formats.text import read_text

    name = os.fspath(path)
    file = Path(os.path.expanduser(name))
    if not os.path.isfile(file) and name in examples.names():
        return parse_deck(examples.read(name), name, Path.cwd(), settings)
    if not os.path.exists(file) and not file.suffix:
        raise InputError(
            f"{name}: there is no such file or embedded deck. "
            f"Check the path, or choose one of: {', '.join(examples.names())}."
        )
    if os.path.isfile(file) and os.path.getsize(file) > MAX_DECK_BYTES:
        raise InputError(f"{file}: {too_large()}")
    return parse_deck(read_text(file), str(file), file.parent, settings)


@worded()
def parse_deck(text: str, origin: str, folder: Path, settings: Iterable[str] = ()) -> Deck:
    """Read a deck from TOML text. Messages start with `origin`, and paths start from `folder`."""
    try:
        tables = parse_toml(text)
        apply_settings(Deck, tables, settings)
        _anchor_files(Deck, tables, folder.absolute())
        return Deck(**tables)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _anchor_files(table: type[Table], given: Any, folder: Path) -> None:
    for entry in given if isinstance(given, list) else [given]:
        for name in table.model_fields.keys() & entry.keys() if isinstance(entry, dict) else ():
            value = entry[name]
            if inner := inner_table(table, name):
                _anchor_files(inner, value, folder)
            elif isinstance(key_of(table, name).kind, File):
                entry[name] = _anchored(value, folder)


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    if not (isinstance(value, str) and value.strip()):
        return value
    # Decks written on Windows have backslashes.
    path = re.sub(r"\\+", "/", value)
    return path if path.startswith("~/") else folder / path


def deck_to_json(deck: Deck) -> str:
    """The deck with its defaults filled in, in SI."""
    tables = deck.model_dump(exclude_none=True)
    if deck.route and deck.route.file:  # there, a phase that is not stated is the file's
        for cavity, dumped in zip(deck.cavity, tables["cavity"], strict=True):
            for table, keys in zip((cavity, *cavity.mode), (dumped, *dumped["mode"]), strict=True):
                if "phase_deg" not in table.model_fields_set:
                    del keys["phase_deg"]
        for name in _RADIATION - deck.ring.model_fields_set if deck.ring else ():  # and so is a ring's radiation
            tables["ring"].pop(name, None)
    return json.dumps(tables, default=str)


@worded()
def deck_from_json(text: str, settings: Iterable[str] = ()) -> Deck:
    """The deck that `deck_to_json` wrote, bit for bit, with any settings applied."""
    try:
        tables = json.loads(text, parse_float=Checked)
    except (ValueError, RecursionError):
        tables = None
    if not isinstance(tables, dict):
        raise InputError("the stored deck is damaged; use another checkpoint")
    apply_settings(Deck, tables, settings)
    return Deck(**tables)


def as_begun(deck: Deck, stored: Deck) -> Deck:
    """The deck with which to continue a stored run or search. One that states no coupling keeps the stored one.

    The first release took an absent coupling for "longitudinal", and stored it so.
    """
    if deck.run.coupling is None and stored.run.coupling == "longitudinal":
        return deck.model_copy(update={"run": deck.run.model_copy(update={"coupling": "longitudinal"})})
    return deck


def differences(a: Deck, b: Deck) -> list[str]:
    """The dotted keys in which two decks differ."""
    return list(_differences(a, b, ()))


def _differences(a: Any, b: Any, path: tuple[str, ...]) -> Iterator[str]:
    if a == b:
        return
    if isinstance(a, Table) and isinstance(b, Table):
        for name in type(a).model_fields:
            yield from _differences(getattr(a, name), getattr(b, name), (*path, name))
    elif isinstance(a, tuple) and isinstance(b, tuple) and len(a) == len(b) and isinstance(a[0], Table):
        for index, pair in enumerate(zip(a, b, strict=True)):
            yield from _differences(*pair, (*path, str(index)))
    else:
        yield ".".join(path)
