"""Lines of elements, such as (a, 2*b, -(c, d)), which elegant and Bmad write alike."""

import re
from collections.abc import Collection
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import nearest
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS, MAX_NESTING
from sympim_mpi.formats.text import shorten
from sympim_mpi.lattice.lines import Entry as Entry
from sympim_mpi.lattice.lines import Expansion, Item, Listing

_TOKEN = re.compile(r'\d+\s*\*|"[^"]*"|[(),-]|[^\s(),"]+|"')


class Line(NamedTuple):
    text: str  # what follows the equals sign. It is parsed only if the line is used
    place: str
    multipass: bool = False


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
    """The line's elements in order."""

    def listing_of(used: str) -> Listing:
        return Listing(_parse(lines[used]), lines[used].place, lines[used].multipass)

    advice = "Define it, or include the file that does."
    if not (entries := Expansion(elements, lines, listing_of, MAX_ELEMENTS, MAX_NESTING, advice).entries(name)):
        raise InputError(f"{lines[name].place}: the line {name} is empty. List its elements.")
    return entries


def _parse(line: Line) -> list[Item]:
    def refuse(fault: str) -> InputError:
        return InputError(f"{line.place}: {fault}")

    groups: list[tuple[list[Item], int, bool]] = [([], 1, False)]
    repeat, reflected = 1, False  # of the next item
    previous = ","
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
