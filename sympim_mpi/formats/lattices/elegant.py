"""The language of elegant's lattice files."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import elegant_elements
from sympim_mpi.formats.lattices.arithmetic import BadExpression, Rpn, number
from sympim_mpi.formats.lattices.assembly import Assembly, Element
from sympim_mpi.formats.lattices.includes import Includes
from sympim_mpi.formats.lattices.lines import Line, choose_line, expand
from sympim_mpi.formats.lattices.model import Lattice, Settings
from sympim_mpi.formats.text import shorten

_BEFORE_COMMENT = re.compile(r'(?:[^"!]+|"[^"]*"?)*+')
_DEFINITION = re.compile(r'("[^"]*"|[^\s,="]+)\s*:\s*("[^"]*"|[^\s,=:("]+)\s*(.*)', re.DOTALL)
_PARAMETER = re.compile(r'[\s,]*+(\w++(?:\[\d+\])?)\s*+(?:=\s*+("[^"]*"|[^,"]*+))?\s*+(?:,|$)')
_COMMAND = re.compile(r"(#include|use|return|title)\b[\s:,]*(.*)", re.IGNORECASE)
_TEXT_PARAMETER = re.compile(r".*(FILE|FILENAME|WAVEFORM|COLUMN|FILTER|RECORD|MODEL|_TYPE)|PLANE|GROUP|COMMAND")


def read(path: Path, line: str | None, replaced: Collection[str]) -> Lattice:
    file = _File()
    file.include(path, "", [])
    name = choose_line(file.lines, line, file.used, path)
    assembly = Assembly(replaced, elegant_elements.NO_PHYSICS)
    defined: dict[tuple[str, bool], list[tuple[int, Settings]]] = {}
    entries = expand(name, file.lines, file.elements)
    used = [file.elements[entry.name] for entry in entries]
    # Cavities with the same PHASE_REFERENCE keep one clock. A number that stands once has no effect.
    clocks = Counter(element.parameters.get("PHASE_REFERENCE") for element in used)
    for element in used:
        if clocks[element.parameters.get("PHASE_REFERENCE")] == 1:
            element.parameters.pop("PHASE_REFERENCE", None)
    for entry in entries:
        if (key := entry[:2]) not in defined:
            defined[key] = assembly.define(file.elements[entry.name], elegant_elements.translate, entry.reflected)
        assembly.visit(defined[key])
    return assembly.finish(path, name, any(element.type == "ILMATRIX" for element in used) or None)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and the line that it begins on. An & joins two lines, even in the middle of a word."""
    parts: list[str] = []
    first, quoted = 0, False
    for index, row in enumerate(text.split("\n"), 1):
        if "!" in row:
            opening = '"' if quoted else ""
            row = row[: _BEFORE_COMMENT.match(opening + row).end() - len(opening)]  # type: ignore[union-attr]
        row = row.rstrip() if quoted else row.strip()
        if not row:
            continue
        first = first if parts else index
        if row[-1] == "&":
            parts.append(row[:-1])
            quoted ^= row.count('"') % 2 == 1
        else:
            yield first, "".join([*parts, row]).rstrip("; \t")
            parts, quoted = [], False
    if parts:
        yield first, "".join(parts)


class _File:
    def __init__(self) -> None:
        self.elements: dict[str, Element] = {}
        self.lines: dict[str, Line] = {}
        self.used: str | None = None
        self.rpn = Rpn({})
        self.includes = Includes()

    def include(self, path: Path, included_at: str, folders: list[Path]) -> None:
        folders = [path.parent, *folders]
        with self.includes.reading(path, included_at) as text:
            statements = _statements(text)
            for index, statement in statements:
                place = f"{path}, line {index}"
                if statement.startswith("%"):
                    try:
                        self.rpn.run(statement[1:])
                    except BadExpression as error:
                        raise InputError(f"{place}: {shorten(statement)} cannot be worked out: {error}.") from None
                elif not statement.startswith("#") and (match := _DEFINITION.fullmatch(statement)):
                    self._define(match[1].strip('"'), match[2].strip('"').upper(), match[3], place, folders)
                elif match := _COMMAND.fullmatch(statement):
                    command = match[1].upper()
                    if command == "#INCLUDE":
                        self.include(self.includes.find(match[2], place), place, folders)
                    elif command == "TITLE":
                        if not match[2]:
                            next(statements, None)
                    else:  # elegant reads no further in a file than its USE or RETURN
                        self.used = match[2].strip('" ') if command == "USE" else self.used
                        return
                elif statement:
                    raise InputError(
                        f"{place}: {shorten(statement)} is not a statement of elegant's. If it continues the line "
                        "above, end that line with &; if it is a remark, put ! before it."
                    )

    def _define(self, name: str, word: str, rest: str, place: str, folders: list[Path]) -> None:
        key = name.upper()
        earlier = self.elements.get(key) or self.lines.get(key)
        if word == "LINE":
            line = Line(rest.lstrip("=, \t"), place)
            repeated = isinstance(earlier, Line) and earlier.text == line.text
            self.lines[key] = line
        else:
            parameters = self._parameters(rest, place)
            if word not in elegant_elements.TYPES and (parent := self.elements.get(word)):
                word, parameters = parent.type, parent.parameters | parameters
            element = Element(name, elegant_elements.type_called(word), parameters, place, folders)
            repeated = isinstance(earlier, Element) and (earlier.type, earlier.parameters) == (element.type, parameters)
            self.elements[key] = element
        if earlier and not repeated:
            raise InputError(f"{place}: {name} is already defined, at {earlier.place}. Rename or remove one of them.")

    def _parameters(self, text: str, place: str) -> dict[str, Any]:
        parameters: dict[str, Any] = {}
        text, at = text.rstrip(", \t"), 0
        while at < len(text):
            match = _PARAMETER.match(text, at)
            if match is None or match[2] is None:
                raise InputError(
                    f"{place}: {shorten(text[at:].lstrip(', '))} is not a parameter with its value. "
                    "Write it like L=0.5, with commas between parameters."
                )
            key, value, at = match[1].upper(), match[2].strip('" \t'), match.end()
            parameters[key] = plain if (plain := number(value)) is not None else self._value(key, value, place)
        return parameters

    def _value(self, key: str, text: str, place: str) -> float | str | InputError:
        """Text, or the value of an expression. A fault is kept until the value is needed, which may be never."""
        if not text or _TEXT_PARAMETER.fullmatch(key):
            return text
        try:
            return self.rpn.value(text)
        except BadExpression as error:
            return InputError(f"{place}: {key}={shorten(text)} cannot be worked out: {error}.")
