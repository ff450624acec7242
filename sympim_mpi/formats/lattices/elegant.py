"""The language of elegant's lattice files."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import elegant_elements
from sympim_mpi.formats.lattices.arithmetic import BadExpression, Rpn, number
from sympim_mpi.formats.lattices.assembly import Assembly, FileElement
from sympim_mpi.formats.lattices.changes import Changes
from sympim_mpi.formats.lattices.elegant_elements import BENDS, LANGUAGE
from sympim_mpi.formats.lattices.elegant_ring import with_ring_figures
from sympim_mpi.formats.lattices.includes import Includes
from sympim_mpi.formats.lattices.lines import Entry, Line, choose_line, expand
from sympim_mpi.formats.lattices.model import Lattice, Settings
from sympim_mpi.formats.text import shorten

_BEFORE_COMMENT = re.compile(r'(?:[^"!]+|"[^"]*"?)*+')
_DEFINITION = re.compile(r'("[^"]*"|[^\s,="]+)\s*:\s*("[^"]*"|[^\s,=:("]+)\s*(.*)', re.DOTALL)
# A name, a value in quotes if there is one, and whatever else stands before the next comma
_PARAMETER = re.compile(r'[\s,]*+(\w++(?:\[\d+\])?)\s*+=\s*+(?:"([^"]*)")?((?:[^,"]|"[^"]*")*+)(?:,|$)')
_LEADING_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_COMMAND = re.compile(r"(#include|use|return|title)\b[\s:,]*(.*)", re.IGNORECASE)
_TEXT_PARAMETER = re.compile(
    r".*(FILE|FILENAME|WAVEFORM|COLUMN|FILTER|RECORD|MODEL|TYPE|MULTIPOLES)|PLANE|GROUP|COMMAND|FIDUCIAL"
)
_PASSED_OVER = "passed over, as elegant does, where a comma may be missing"


def read(
    path: Path, line: str | None, replaced: Collection[str], changes: Changes, multipass: Collection[str] = ()
) -> Lattice:
    """`multipass` names the lines, in capitals, that are one piece of hardware however often they are taken."""
    file = ElegantFile(changes.values)
    file.include(path, "", [])
    name = choose_line(file.lines, line, file.used, path)
    for shared in multipass:
        chosen = choose_line(file.lines, shared, None, path)
        file.lines[chosen] = file.lines[chosen]._replace(multipass=True)
    entries = expand(name, file.lines, file.elements)
    used = [file.elements[entry.name] for entry in entries]
    names = dict.fromkeys(entry.name for entry in entries)
    variables = {variable.upper() for variable in file.rpn.mentioned}
    for change in changes.of_elements(variables, file.elements, path):
        fitting = [each for each in names if each == change.elements or fnmatchcase(each, change.elements)]
        for each in fitting:
            file.elements[each].parameters[LANGUAGE.spelling(change.parameter)] = change.value
        if not fitting:
            changes.miss(change.name, f"would change nothing, since the line {name} does not hold that element.")
    _unlink_lone_clocks(used, entries)

    assembly = Assembly(replaced, LANGUAGE)
    for each in names:
        for text in file.passed_over.get(each, ()):
            assembly.notes.setdefault(f"{_PASSED_OVER}: {shorten(text)}", {})[file.elements[each].name] = None
    defined: dict[tuple[str, bool, bool, bool], list[tuple[int, Settings]]] = {}
    for index, (entry, element) in enumerate(zip(entries, used, strict=True)):
        is_bend = element.type in BENDS
        joined = is_bend and _goes_on(used, index, -1), is_bend and _goes_on(used, index, 1)
        if (key := (entry.name, entry.reflected, *joined)) not in defined:
            ends = zip("21" if entry.reflected else "12", joined, strict=True)
            no_edges = {f"EDGE{end}EFFECTS": 0.0 for end, is_joined in ends if is_joined}
            element = replace(element, parameters=element.parameters | no_edges)
            defined[key] = assembly.define(element, elegant_elements.translate, entry.reflected)
        assembly.visit(defined[key], entry.shared)
    lattice = assembly.finish(path, name, any(element.type == "ILMATRIX" for element in used) or None)
    return with_ring_figures(lattice, [element for element in used if element.name.upper() not in assembly.replaced])


def _unlink_lone_clocks(used: list[FileElement], entries: list[Entry]) -> None:
    """Cavities with the same PHASE_REFERENCE keep one clock. A number that stands once has no effect."""
    key = LANGUAGE.spelling("PHASE_REFERENCE")
    hardware = {entry.shared or index: used[index] for index, entry in enumerate(entries)}
    clocks = Counter(element.parameters.get(key) for element in hardware.values())
    for element in used:
        if clocks[element.parameters.get(key)] == 1:
            element.parameters.pop(key, None)


def _goes_on(used: list[FileElement], index: int, direction: int) -> bool:
    """Whether a bend of the same name adjoins this one. elegant takes the two for one, with no edges inside."""
    for at in range(index + direction, len(used) if direction > 0 else -1, direction):
        other = used[at]
        if not (other.type in ("MARK", "WATCH") or (other.type == "LSCDRIFT" and not other.parameters.get("L"))):
            return other is used[index]
    return False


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


class ElegantFile:
    def __init__(self, fixed: Mapping[str, float] | None = None) -> None:
        self.elements: dict[str, FileElement] = {}
        self.lines: dict[str, Line] = {}
        self.used: str | None = None
        self.rpn = Rpn(fixed or {})
        self.passed_over: dict[str, list[str]] = {}  # by the name of an element, what follows its values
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
            parameters = self._parameters(key, rest, place)
            if word not in elegant_elements.TYPES and (parent := self.elements.get(word)):
                word, parameters = parent.type, parent.parameters | parameters
            element = FileElement(name, elegant_elements.type_called(word), parameters, place, folders)
            repeated = isinstance(earlier, FileElement) and (earlier.type, earlier.parameters) == (
                element.type,
                parameters,
            )
            self.elements[key] = element
        if earlier and not repeated:
            raise InputError(f"{place}: {name} is already defined, at {earlier.place}. Rename or remove one of them.")

    def _parameters(self, name: str, text: str, place: str) -> dict[str, Any]:
        parameters: dict[str, Any] = {}
        text = text.rstrip(", \t")
        at = 0
        while at < len(text):
            match = _PARAMETER.match(text, at)
            if match is None:
                raise InputError(
                    f"{place}: {shorten(text[at:].lstrip(', '))} is not a parameter with its value. "
                    "Write it like L=0.5, with commas between parameters."
                )
            at = match.end()
            key, quoted, rest = LANGUAGE.spelling(match[1].upper()), match[2], match[3].strip()
            if quoted is not None:
                parameters[key] = self._value(key, quoted.strip(), place)
            elif _TEXT_PARAMETER.fullmatch(key):
                parameters[key], rest = rest, ""
            elif leading := _LEADING_NUMBER.match(rest):
                # elegant reads as much as is a number, even of 1d-3 or 2*3, and skips to the next comma.
                parameters[key], rest = self._value(key, leading[0], place), rest[leading.end() :].strip()
                if rest and rest[0] in "0123456789.":  # it has removed the blanks before that
                    parameters[key] = InputError(f"{place}: {key} of {name} is more than one number. Put it in quotes.")
            else:
                parameters[key], rest = self._value(key, rest.upper(), place), ""
            if rest:
                self.passed_over.setdefault(name, []).append(rest)
        return parameters

    def _value(self, key: str, text: str, place: str) -> float | str | InputError:
        """Text, or the value of an expression. A fault is kept until the value is needed, which may be never."""
        if not text or _TEXT_PARAMETER.fullmatch(key):
            return text
        try:
            return plain if (plain := number(text)) is not None else self.rpn.value(text)
        except BadExpression as error:
            return InputError(f"{place}: {key}={shorten(text)} cannot be worked out: {error}.")
