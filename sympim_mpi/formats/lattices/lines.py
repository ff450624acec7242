"""Lines of elements, such as (a, 2*b, -(c, d)), which elegant and Bmad write alike."""

import re
from collections.abc import Collection
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS, MAX_NESTING
from sympim_mpi.formats.text import shorten

_TOKEN = re.compile(r'\d+\s*\*|"[^"]*"|[(),-]|[^\s(),"]+|"')


class Item(NamedTuple):
    what: "str | list[Item]"  # a name, or a group in brackets
    repeat: int
    reflected: bool


class Line(NamedTuple):
    text: str  # what follows the equals sign. It is parsed only if the line is used
    place: str
    multipass: bool = False


class Entry(NamedTuple):
    """One element of an expanded line."""

    name: str
    reflected: bool = False
    shared: tuple[str, int] | None = None  # the innermost multipass line that holds it, and its index there


def choose_line(lines: dict[str, Line], wanted: str | None, used: str | None, file: object) -> str:
    """The line that the deck asks for, or else the one that the file uses, or else its last."""
    if not lines:
        raise InputError(f"{file}: defines no line. Add one that lists the elements, like LINAC: LINE=(Q1, D1).")
    name = (wanted or used or next(reversed(lines))).upper()
    if name not in lines:
        mend = f"Did you mean {close}?" if (close := nearest(name, lines)) else f"Its last is {next(reversed(lines))}."
        raise InputError(f"{file}: has no line {shorten(name)}. {mend} Name the line in route.line.")
    return name


def expand(name: str, lines: dict[str, Line], elements: Collection[str]) -> list[Entry]:
    """The line's elements in order. Its size is checked before anything is laid out."""
    expansion = _Expansion(lines, elements)
    if not expansion.measure(name, []):
        raise InputError(f"{lines[name].place}: the line {name} is empty. List its elements.")
    return expansion.line(name)


class _Expansion:
    def __init__(self, lines: dict[str, Line], elements: Collection[str]) -> None:
        self.lines, self.elements = lines, elements
        self.items: dict[str, list[Item]] = {}
        self.sizes: dict[str, int] = {}
        self.expanded: dict[str, list[Entry]] = {}

    def measure(self, name: str, within: list[str]) -> int:
        if name not in self.sizes:
            line = self.lines[name]
            if name in within:
                loop = " → ".join([*dict.fromkeys(within[within.index(name) :]), name])
                raise InputError(f"{line.place}: the line {name} contains itself ({loop}). Break the loop.")
            self.items[name] = _parse(line)
            self.sizes[name] = self._measure(self.items[name], [*within, name])
        return self.sizes[name]

    def _measure(self, items: list[Item], within: list[str]) -> int:
        place = self.lines[within[-1]].place
        if len(within) > MAX_NESTING:
            raise InputError(f"{place}: lines are nested more than {MAX_NESTING} deep. Join some of them.")
        size = 0
        for what, repeat, _ in items:
            if isinstance(what, list):
                size += repeat * self._measure(what, [*within, within[-1]])
            elif what in self.elements:
                size += repeat
            elif what in self.lines:
                size += repeat * self.measure(what, within)
            else:
                close = nearest(what, [*self.elements, *self.lines])
                mend = f"Did you mean {close}?" if close else "Define it, or include the file that does."
                raise InputError(f"{place}: the line {within[-1]} holds {shorten(what)}, which is not defined. {mend}")
            if size > MAX_ELEMENTS:
                raise InputError(
                    f"{place}: the line {within[-1]} has more than {MAX_ELEMENTS:,} elements, which is the limit. "
                    "Repeat less, or choose a shorter line with route.line."
                )
        return size

    def line(self, name: str) -> list[Entry]:
        if name not in self.expanded:
            entries = self._group(self.items[name])
            if self.lines[name].multipass:
                entries = [
                    Entry(entry.name, entry.reflected, entry.shared or (name, index))
                    for index, entry in enumerate(entries)
                ]
            self.expanded[name] = entries
        return self.expanded[name]

    def _group(self, items: list[Item]) -> list[Entry]:
        entries: list[Entry] = []
        for what, repeat, reflected in items:
            if isinstance(what, list):
                part = self._group(what)
            else:
                part = [Entry(what)] if what in self.elements else self.line(what)
            if reflected:
                part = [Entry(entry.name, not entry.reflected, entry.shared) for entry in reversed(part)]
            entries += part * repeat
        return entries


def _parse(line: Line) -> list[Item]:
    def refuse(fault: str) -> InputError:
        return InputError(f"{line.place}: {fault}")

    groups: list[tuple[list[Item], int, bool]] = [([], 1, False)]
    repeat, reflected, previous = 1, False, ","
    for token in _TOKEN.findall(line.text.upper()):
        if token == "-":
            if previous == "-":
                raise refuse("'--' sends the beam backwards through elements, which is not modelled. Write them out.")
            reflected = not reflected
        elif token[-1] == "*" and token[0].isdigit():
            digits = token[:-1].strip()
            repeat *= int(digits) if digits.isdecimal() and len(digits) < 12 else MAX_ELEMENTS + 1
            repeat = min(repeat, MAX_ELEMENTS + 1)
        elif token == "(":
            if previous not in ",(-" and previous[-1] != "*":
                raise refuse(f"{shorten(previous)} takes arguments, which are not read. Write the line out.")
            groups.append(([], repeat, reflected))
            repeat, reflected = 1, False
        elif token == ")":
            if len(groups) == 1:
                raise refuse("this line closes a bracket that is not open. Mend it.")
            items, times, backwards = groups.pop()
            if times:
                groups[-1][0].append(Item(items, times, backwards))
        elif token != ",":
            if repeat:
                groups[-1][0].append(Item(token.strip('"'), repeat, reflected))
            repeat, reflected = 1, False
        previous = token
    if len(groups) > 1:
        raise refuse("a bracket of this line is never closed. Close it; if the line goes on, end each row with &.")
    items = groups[0][0]
    whole = items[0] if len(items) == 1 else None
    return whole.what if whole and isinstance(whole.what, list) and whole[1:] == (1, False) else items
