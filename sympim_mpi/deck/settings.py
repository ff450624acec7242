"""Changes to a deck, each of one key that is named by its dotted path."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.limits import MAX_NESTING
from sympim_mpi.deck.syntax import parse_toml
from sympim_mpi.deck.table import Table, as_typed, inner_table, key_of, rivals, unknown_key
from sympim_mpi.deck.values import File, KeyProblem, NamedNumbers, Text


class _Typed(str):
    """A value as it stands after KEY= in a setting, which is yet to be parsed."""


def apply_settings(root: type[Table], tables: dict[str, Any], settings: Iterable[str]) -> None:
    """Change a deck's tables in place, by texts like KEY=VALUE. An empty value removes its key."""
    done: set[tuple[str, ...]] = set()
    for setting in [settings] if isinstance(settings, str) else settings:
        try:
            dotted, equals, text = (part.strip() for part in str(setting).partition("="))
            if not equals or not (path := _path(dotted)):
                raise InputError('write KEY=VALUE, like beam.charge="2 nC" or cavity.0.mode.1.q_loaded=1e5')
            _apply(root, tables, path, _Typed(text) if text else None, done)
        except InputError as error:
            raise InputError(f"--set {shown(setting)}: {error}") from None


def read_numbers(name: str, given: object, example: str) -> dict[str, float]:
    """Numbers by their keys, from a dictionary or from text like "a=1,b=2". `name` is the flag's or the argument's."""
    if isinstance(given, str):
        given = {key: value for key, _, value in (part.partition("=") for part in given.split(",") if part.strip())}
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: give keys with their numbers, like {example}, not {shown(given)}.")
    numbers = {}
    for key, value in given.items():
        try:
            numbers[str(key).strip().lower()] = float(value)
        except (TypeError, ValueError):
            raise InputError(f"{name}: {shown(key)} needs a plain number in SI, like {example}.") from None
    return numbers


def apply_changes(root: type[Table], tables: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """The same for Python's values, of which None removes its key."""
    done: set[tuple[str, ...]] = set()
    for dotted, value in changes.items():
        if not (path := _path(str(dotted))):
            raise InputError(f'{shown(dotted)} is no key; write one like "beam.charge" or "cavity.0.mode.1.q_loaded"')
        _apply(root, tables, path, as_typed(value), done)


def _path(dotted: str) -> tuple[str, ...]:
    """The parts of a key; none if it is malformed."""
    path = tuple(re.sub(r"\[(\d+)\]", r".\1", dotted.strip()).lower().split("."))
    return path if all(path) and len(path) <= MAX_NESTING else ()


def _apply(
    root: type[Table], tables: dict[str, Any], path: tuple[str, ...], value: Any, done: set[tuple[str, ...]]
) -> None:
    holder, place, table = _find(root, tables, path, create=value is not None)
    if value is None:
        if isinstance(holder, list):
            del holder[place]
        else:
            holder.pop(place, None)
        return
    if isinstance(value, _Typed):
        text, value = str(value), _value(str(value))
        if table and isinstance((declared := key_of(table, place)).kind, Text | File):
            is_list = isinstance(value, list) and declared.takes_several
            value = value if is_list or isinstance(value, str) else text
    holder[place] = value
    if table is None:
        return
    # The deck's own rival gives way. Two settings that exclude each other are left to be refused.
    for rival in rivals(table, place):
        if (*path[:-1], rival) not in done:
            holder.pop(rival, None)
    done.add(path)


def _find(
    root: type[Table], tables: dict[str, Any], path: tuple[str, ...], create: bool
) -> tuple[Any, Any, type[Table] | None]:
    """The table or list that holds a key, its name or index there, and the class of that table if it has one."""
    node: Any = tables
    table: type[Table] | None = root
    for depth, part in enumerate(path):
        holder = node
        where = ".".join(path[:depth])
        place: Any = part
        if isinstance(holder, list):
            place = index_in([entry.get("name") if isinstance(entry, dict) else None for entry in holder], part, where)
            if create and table and place == len(holder):
                holder.append({})
            if place >= len(holder):
                raise InputError(f"{where} has {len(holder)} entries, counted from 0; use a lower index")
            node = holder[place]
        elif isinstance(holder, dict) and table:
            if part not in table.model_fields:
                raise KeyProblem(path[: depth + 1], unknown_key(table, part))
            if depth == len(path) - 1:
                return holder, place, table
            if isinstance(key_of(table, part).kind, NamedNumbers):  # the rest of the path is one of the user's names
                numbers = NamedNumbers.flat(holder.get(part, {}))
                holder.update({part: numbers} if create or part in holder else {})
                return numbers, NamedNumbers.plain(".".join(path[depth + 1 :])), None
            empty: Any = [] if key_of(table, part).many else {}
            node = holder.setdefault(part, empty) if create else holder.get(part, empty)
            table = inner_table(table, part)
        else:
            raise InputError(f"{where} has no parts in this deck; set it as a whole")
    return holder, place, None


def index_in(names: list[object], part: str, where: str) -> int:
    """Which entry of a list a part of a key means: it is the entry's index, or its name."""
    if re.fullmatch(r"[0-9]{1,9}", part):
        return int(part)
    named = [index for index, name in enumerate(names) if isinstance(name, str) and name.lower() == part.lower()]
    if len(named) != 1:
        by_name = ", or the name of one entry" * any(names)
        raise InputError(f"{where} is a list; put an index from 0 after it, like {where}.0{by_name}")
    return named[0]


def _value(text: str) -> Any:
    """A TOML value, or else the text itself: a shell takes the quotes from "2 nC"."""
    try:
        parsed = parse_toml(f"value = {text}")
    except InputError:
        return text
    return parsed["value"] if len(parsed) == 1 else text
