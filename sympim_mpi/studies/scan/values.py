"""The values that a scan gives to one key: a list or a range, as typed after --vary."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Deck
from sympim_mpi.deck.settings import index_in
from sympim_mpi.deck.table import Table, key_of
from sympim_mpi.deck.values import Count, File, Kind, ListOf, NamedNumbers, Quantity, SquareMatrix, Text, shown

MAX_CASES = 100_000

_NUMBER_AND_UNIT = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,:_][^,:]*)?")
_PIECES = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|.""", re.S)
_RANGE_ADVICE = "write a range as FIRST:LAST:COUNT, like 1 nC:5 nC:9, and add :log for equal ratios"


def plain_key(key: str) -> str:
    """The one spelling of a key that results use."""
    return re.sub(r"\[(\d+)\]", r".\1", key.strip())


def split_values(values: str | Iterable[Any]) -> list[str]:
    """The entries of a list as text. Commas within brackets or quotes separate nothing."""
    if not isinstance(values, str):
        if not isinstance(values, Iterable):
            raise InputError(f"give a list of values, not {shown(values)}")
        entries = []
        for value in values:
            entries.append(_as_toml(value))
            refuse_too_many(len(entries))
    else:
        entries = [""]
        depth = 0
        for piece in _PIECES.findall(values):
            depth += (piece in "[{") - (piece in "]}")
            if piece == "," and not depth:
                entries.append("")
            else:
                entries[-1] += piece
    entries = [entry.strip() for entry in entries]
    if not (entries and all(entries)):
        raise InputError("a value is missing; write a list like 1 nC,2 nC, or a range like 1 nC:5 nC:9")
    return entries


def _as_toml(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {_as_toml(inner)}" for name, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)


def first_value(entry: str) -> str:
    """The entry itself, or the start of the range that it is."""
    start = entry.partition(":")[0].strip()
    return start if _NUMBER_AND_UNIT.fullmatch(start) else entry


def kind_at(deck: Deck, key: str) -> Kind | None:
    """What kind of value a key of this deck holds. None stands for a table, or anything else without one kind."""
    node: Any = deck
    kind: Kind | None = None
    for part in key.split("."):
        if isinstance(node, Table):
            kind, node = key_of(type(node), part.lower()).kind, getattr(node, part.lower())
        elif isinstance(node, tuple):
            index = index_in([getattr(entry, "name", None) for entry in node], part, key)
            row = ListOf(Quantity("", "0.5"), "[1, 0]") if isinstance(kind, SquareMatrix) else None
            kind, node = kind.item if isinstance(kind, ListOf) else row, node[index]
        else:
            return kind.item if isinstance(kind, NamedNumbers) else None
    return kind


def expand(entries: list[str], kind: Kind | None, folder: Path) -> list[str]:
    """Every value, as --set would take it. A relative path starts from `folder`."""
    if isinstance(kind, File):
        paths = (re.sub(r"\\+", "/", unquoted(entry)) for entry in entries)
        return [_as_toml(folder.absolute() / Path(path).expanduser()) for path in paths]
    if isinstance(kind, Text):
        return entries
    _refuse_a_lone_unit([unquoted(first_value(entry)) for entry in entries], kind)
    values: list[str] = []
    for entry in entries:
        values += [entry] if first_value(entry) == entry else _range(entry, kind)
        refuse_too_many(len(values))
    return values


def unquoted(entry: str) -> str:
    if len(entry) < 2 or entry[0] != entry[-1] or entry[0] not in "\"'":
        return entry
    try:
        return str(json.loads(entry))
    except ValueError:
        return entry[1:-1]


def refuse_too_many(count: int) -> None:
    if count > MAX_CASES:
        raise InputError(
            f"The scan has {count:,} cases or more, and the limit is {MAX_CASES:,}. Take fewer values or seeds, "
            "or split it into several scans."
        )


def _refuse_a_lone_unit(values: list[str], kind: Kind | None) -> None:
    """In "1,2,4 cm" the user means centimetres throughout, but a deck takes a bare number for metres."""
    matches = [_NUMBER_AND_UNIT.fullmatch(value) for value in values]
    if not (isinstance(kind, Quantity) and matches[-1] and (unit := matches[-1][2])):
        return
    bare = [match[1] for match in matches if match and not match[2] and float(match[1])]
    lone = not any(match and match[2] for match in matches[:-1])
    if bare and lone and kind.read(values[-1]) != float(matches[-1][1]):
        raise InputError(
            f"{values[-1]} has a unit and {bare[0]} has none. Give every value its own, like {bare[0]} {unit}"
        )


def _range(entry: str, kind: Kind | None) -> list[str]:
    parts = [part.strip() for part in entry.split(":")]
    ends = [match for part in parts[:2] if (match := _NUMBER_AND_UNIT.fullmatch(part))]
    spacing = [part.lower() for part in parts[3:]]
    if len(ends) < 2 or len(parts) < 3 or spacing not in ([], ["log"]):
        raise InputError(f"{shown(entry)} is no range; {_RANGE_ADVICE}")
    try:
        count = Count(2).read(parts[2])
    except InputError as error:
        raise InputError(f"the count {error}; {_RANGE_ADVICE}") from None
    refuse_too_many(count)
    _refuse_a_lone_unit(parts[:2], kind)
    _refuse_a_lone_unit(parts[1::-1], kind)

    first, last = (float(end[1]) for end in ends)
    unit = ends[0][2] or ""
    if ends[0][2] != ends[1][2]:
        if not isinstance(kind, Quantity):
            raise InputError(f"give both ends of {shown(entry)} the same unit")
        first, last = kind.read(parts[0]), kind.read(parts[1])
        unit = kind.unit
    if not np.isfinite(last - first):
        raise InputError(f"the ends of {shown(entry)} must be finite")
    if spacing and first * last <= 0:
        raise InputError(f"{shown(entry)} reaches 0, which equal ratios cannot do. Move that end, or leave out :log")
    if spacing:
        numbers = np.geomspace(first, last, count)
    else:
        numbers = np.linspace(first, last, count)
        numbers[np.abs(numbers) < 1e-14 * abs(last - first)] = 0
    if isinstance(kind, Count):
        whole = [round(number) for number in numbers]
        if len(set(whole)) < count:
            raise InputError(f"{shown(entry)} does not hold {count} different whole numbers. Lower the count")
        return list(map(str, whole))
    # Fourteen digits drop the round-off of the spacing, so that a value is the one that a person would type.
    return [f"{number:.14g} {unit}".strip() for number in numbers]
