"""Bmad's lattice language, as far as plain lattices use it."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import bmad_lattice, bmad_parameters
from sympim_mpi.formats.lattices.arithmetic import BMAD_CONSTANTS, BadExpression, evaluate, species_called
from sympim_mpi.formats.lattices.assembly import FileElement
from sympim_mpi.formats.lattices.bmad_controls import Controller, Controls
from sympim_mpi.formats.lattices.bmad_elements import CONTROLLERS, type_called
from sympim_mpi.formats.lattices.bmad_layout import Layout
from sympim_mpi.formats.lattices.bmad_parameters import is_true, parameter_called, set_early, set_later
from sympim_mpi.formats.lattices.bmad_wakes import BmadLongRange
from sympim_mpi.formats.lattices.changes import Change, Changes
from sympim_mpi.formats.lattices.includes import Includes
from sympim_mpi.formats.lattices.lines import Line, choose_line, expand
from sympim_mpi.formats.lattices.model import MAX_INCLUDES, MAX_MAGNITUDE, Lattice
from sympim_mpi.formats.lattices.wakes import BmadShortRange
from sympim_mpi.formats.text import shorten

_QUOTED = r"""\"[^"]*"|'[^']*'"""
_BEFORE_COMMENT = re.compile(rf"""(?:[^"'!]+|{_QUOTED}|["'])*+""")
_MARKS = re.compile(rf"{_QUOTED}|[][(){{}},;]")
_NESTED = re.compile(r"""["'({]""")
_NAME = r"[A-Za-z][\w.\\#]*+"
_DEFINITION = re.compile(rf"({_NAME})\s*:(?![:=])\s*({_NAME})\s*(.*)", re.DOTALL)
_VARIABLE = re.compile(rf"(?:redef\s*:\s*)?({_NAME})\s*:?=(.*)", re.DOTALL | re.IGNORECASE)
_SETTING = re.compile(r"([^\s\[=,]+)\s*\[([^\]]*)\]\s*:?=(.*)", re.DOTALL)
_LINE = re.compile(r"(\[\s*multipass\s*\])?\s*=(.*)", re.DOTALL | re.IGNORECASE)
_TEMPLATE = re.compile(rf"({_NAME})\s*\(([^()]*)\)\s*:\s*line\s*=(.*)", re.DOTALL | re.IGNORECASE)
_WITH_ARGUMENTS = re.compile(rf"({_NAME})\s*\(([^()]*)\)")
_OLDER_ORIGIN = re.compile(r"(REF|ELE)_(BEGINNING|CENTER|END)")
_VARIABLES = re.compile(r"var\s*=", re.IGNORECASE)
_INLINE_CALL = re.compile(rf"call::\s*({_QUOTED}|[^\s,}}]+)", re.IGNORECASE)
_TERM = re.compile(r"\{\s*([1-6]|S[1XYZ])\s*:([^|,]*)(?:\|([1-6\s]*)|,((?:\s*\d){6}\s*))\}", re.IGNORECASE)

_COMMANDS_WITHOUT_EFFECT = frozenset(
    ["NO_DIGESTED", "WRITE_DIGESTED", "PARSER_DEBUG", "DEBUG_MARKER", "TITLE", "PRINT", "CALC_REFERENCE_ORBIT"]
) | {"USE_LOCAL_LAT_FILE", "COMBINE_CONSECUTIVE_ELEMENTS", "MERGE_ELEMENTS"}
_WHOLE_LATTICE = ("PARAMETER", "BEGINNING", "BMAD_COM", "BEAM", "PARTICLE_START", "BEAM_START")
_OTHER_PROGRAMS_SETTINGS = ("PTC_COM", "SPACE_CHARGE_COM")
_IN_GEV = {"ENERGY": "E_TOT", "PC": "P0C"}  # of MAD's `beam`


def read(path: Path, line: str | None, replaced: Collection[str], changes: Changes) -> Lattice:
    file = _BmadFile(path, line, changes.values)
    file.include(path, "", [])
    made = []
    for change in changes.of_elements(file.assigned, file.elements, path):
        change = change._replace(parameter=parameter_called(change.parameter))
        if fault := file.make(change):
            changes.miss(change.name, fault)
        else:
            made.append(change)
    file.finish()
    for change in made:
        if fault := file.why_idle(change):
            changes.miss(change.name, fault)
    return file.lattice(replaced)


def _split(text: str, mark: str) -> list[str]:
    """The parts between the marks that stand outside all brackets and quotes."""
    if mark not in text or not _NESTED.search(text):
        return [part for part in map(str.strip, text.split(mark)) if part]
    parts, depth, start = [], 0, 0
    for match in _MARKS.finditer(text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == mark and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [part for part in map(str.strip, [*parts, text[start:]]) if part]


def _in_braces(text: str) -> list[str]:
    return _split(text.partition("{")[2].rpartition("}")[0], ",")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and the line that it begins on. A line goes on after & and around commas and brackets."""
    parts: list[str] = []
    first, goes_on = 0, False
    for index, row in enumerate(text.split("\n"), 1):
        row = (_BEFORE_COMMENT.match(row)[0] if "!" in row else row).strip()  # type: ignore[index]
        if not row:
            continue
        if not (goes_on or row[0] in ",)}]="):
            yield from ((first, statement) for statement in _split(" ".join(parts), ";"))
            parts, first = [], index
        goes_on = row[-1] in "&,({[="
        parts.append(row.removesuffix("&"))
    yield from ((first, statement) for statement in _split(" ".join(parts), ";"))


class _BmadFile:
    def __init__(self, path: Path, wanted: str | None, fixed: Mapping[str, float]) -> None:
        """`fixed` has the variables that keep their values whatever the file says, by names in small letters."""
        self.path = path
        self.wanted = wanted
        self.fixed = fixed
        self.includes = Includes()
        self.variables = dict(BMAD_CONSTANTS)
        self.assigned: set[str] = set()  # the variables that are the file's own
        self.layout = Layout()
        self.elements = self.layout.defined
        self.controls = Controls(self.layout, self._look_up)
        self.resized: set[str] = set()  # after expand_lattice. Bmad updates what follows from that only at the end
        self.lines: dict[str, Line] = {}
        self.templates: dict[str, tuple[list[str], Line]] = {}  # the lines with arguments, and their names for those
        self.used: str | None = None
        self.line = ""  # that has been laid out
        self.stated: dict[str, dict[str, Any]] = {"PARAMETER": {}}  # by PARAMETER, or by the name of a line
        self.custom: set[str] = set()  # parameters that the file makes up for its own use
        # What may be superimposed and is not yet: the element's name, the parameters that say where, and its place.
        self.to_superimpose: list[tuple[str, dict[str, Any], str]] = []
        self.superimposes = True

    def include(self, path: Path, called_at: str, folders: list[Path]) -> None:
        folders = [path.parent, *folders]
        with self.includes.reading(path, called_at) as text:
            statements = _statements(text)
            for index, statement in statements:
                place = f"{path}, line {index}"
                if statement.upper() in ("RETURN", "END_FILE"):
                    return
                if statement.upper() == "TITLE":  # which is then on the next line
                    next(statements, None)
                try:
                    self._statement(self._with_inline_calls(statement, place), place, folders)
                except BadExpression as error:
                    raise InputError(f"{place}: {shorten(statement)} cannot be worked out: {error}.") from None

    def _with_inline_calls(self, statement: str, place: str) -> str:
        def contents(match: re.Match[str]) -> str:
            with self.includes.reading(self.includes.find(match[1], place), place) as text:
                return self._with_inline_calls(" ".join(part for _, part in _statements(text)), place)

        if "::" not in statement or re.search(r"grid_field|_map\b|gen_grad", statement, re.IGNORECASE):
            return statement  # field maps are large or binary, and are not read
        return _INLINE_CALL.sub(contents, statement)

    def _statement(self, statement: str, place: str, folders: list[Path]) -> None:
        if match := _VARIABLE.fullmatch(statement):
            name = match[1].lower()
            self.assigned.add(name.upper())
            self.variables[name.upper()] = self.fixed[name] if name in self.fixed else self._evaluate(match[2])
        elif match := _DEFINITION.fullmatch(statement):
            self._define(match[1], match[2].upper(), match[3], place, folders)
        elif match := _SETTING.fullmatch(statement):
            self._set(match[1].upper(), match[2].strip().upper(), match[3].strip(), place)
        elif match := _TEMPLATE.fullmatch(statement):
            self.templates[match[1].upper()] = _split(match[2].upper(), ","), Line(match[3], place)
        else:
            word, *rest = re.split(r"[\s,]+", statement, maxsplit=1)
            self._command(word.upper(), _split("".join(rest), ","), place, folders)

    def _command(self, word: str, arguments: list[str], place: str, folders: list[Path]) -> None:
        named = {key.strip().upper(): value.strip() for key, _, value in (part.partition("=") for part in arguments)}
        if word == "CALL" and len(named) == 1:
            self.include(self.includes.find(os.path.expandvars(*named.values()), place), place, folders)
        elif word == "USE" and arguments:
            self.used = arguments[0]
        elif word == "EXPAND_LATTICE":
            self._lay_out()
        elif word == "START_BRANCH_AT" and self.line and arguments:
            self.layout.start_at(arguments[-1].split()[-1].upper(), place)
        elif word == "NO_SUPERIMPOSE":
            self.superimposes = False
        elif word == "BEAM":
            for key, value in named.items():
                self._state(word, key, value)
        elif word == "SUPERIMPOSE" and "ELEMENT" in named:
            name = named.pop("ELEMENT").upper()
            where = dict(self._parameter(key, text or None) for key, text in named.items())
            self.to_superimpose.append((name, where | {"SUPERIMPOSE": "T"}, place))
            self._superimpose()
        elif word not in _COMMANDS_WITHOUT_EFFECT:
            raise InputError(
                f"{place}: {shorten(word.lower())} begins a statement that is not read. Write the lattice out with "
                "plain elements and lines; if this is a remark, put ! before it."
            )

    def _define(self, name: str, word: str, rest: str, place: str, folders: list[Path]) -> None:
        key = name.upper()
        if earlier := self.elements.get(key) or self.lines.get(key):
            raise InputError(f"{place}: {name} is already defined, at {earlier.place}. Rename or remove one of them.")
        if word == "LINE" and (match := _LINE.fullmatch(rest)):
            self.lines[key] = Line(match[2], place, multipass=bool(match[1]))
            return
        parent = self.elements.get(word)
        kind = parent.type if parent else type_called(word)
        if kind == "RAMPER" or (parent and kind in CONTROLLERS):
            raise InputError(
                f"{place}: the {kind.lower()} {name} sets other elements' parameters, which is not followed. "
                "Give those elements their values directly, with variables if need be."
            )
        element = self.elements[key] = FileElement(
            name, kind, dict(parent.parameters) if parent else {}, place, folders
        )
        parts = _split(rest, ",")
        if kind in (*CONTROLLERS, "LIST") and parts:  # these begin with a list of elements
            parts = self._define_controller(element, _in_braces(parts[0]), parts[1:])
        for part in parts:
            attribute, equals, value = part.partition("=")
            if part.startswith("{"):
                set_early(element, *self._term(part))
            elif (attribute := attribute.strip(" :\t").upper()) not in self.custom:
                set_early(element, *self._parameter(attribute, value.strip() if equals else None))
        self.to_superimpose.append((key, element.parameters, place))
        if self.line:
            bmad_parameters.settle(element)
            self._superimpose()

    def _define_controller(self, element: FileElement, controls: list[str], parts: list[str]) -> list[str]:
        """Returns the parts that give values."""
        variables = _in_braces("".join(part for part in parts if _VARIABLES.match(part)).upper())
        parts = [part for part in parts if not _VARIABLES.match(part) and not part.upper().startswith("GANG")]
        if not variables and parts and element.type != "GIRDER":  # the older form names one, with or without a value
            variables = [parts[0].partition("=")[0].strip().upper()]
            parts = parts if "=" in parts[0] else parts[1:]
        if element.type in ("OVERLAY", "GROUP"):
            self.controls.controllers[element.name.upper()] = Controller(element, controls, variables)
        return parts

    def _term(self, text: str) -> tuple[str, Any]:
        """A term of a Taylor map, {out: value | indices} or {out: value, exponents}, stored like tt12 = value."""
        if not (match := _TERM.fullmatch(text)):
            raise BadExpression(f"{shorten(text)} is not a term like {{1: 0.5 | 2}}")
        powers = "".join((match[4] or "").split())
        indices = match[3] or "".join(str(index) * int(power) for index, power in enumerate(powers, 1))
        return self._parameter(f"TT{match[1].upper()}{''.join(sorted(''.join(indices.split())))}", match[2])

    def _parameter(self, key: str, text: str | None) -> tuple[str, Any]:
        """A parameter's whole name, and its value."""
        if not re.fullmatch(r"[A-Z][\w%().]*", key):
            raise BadExpression(f"{shorten(key)} is not the name of a parameter")
        if match := _OLDER_ORIGIN.fullmatch(key):
            return f"{match[1]}_ORIGIN", match[2]
        key = parameter_called(key)
        if text is None:
            return key, bmad_parameters.BARE_VALUES.get(key, "T")
        if key == "LR_WAKE":
            return key, self._wake(text)
        if key == "SR_WAKE" and text.startswith("{") and text.endswith("}"):
            return key, self._short_range(text)
        if text[:1] in ("'", '"', "{") or bmad_parameters.IN_WORDS.fullmatch(key):
            return key, text.strip("'\"")
        try:
            return key, self._evaluate(text)
        except BadExpression:
            if key in bmad_parameters.NUMBERS or key.startswith("TT"):
                raise
            return key, text  # a switch, a list or a file. If it is needed as a number, it is refused then

    def _wake(self, text: str) -> BmadLongRange:
        if not (text.startswith("{") and text.endswith("}")):
            raise BadExpression("lr_wake needs the form {mode = {f, R/Q, damping, phase, m, angle}, ...}")
        wake = BmadLongRange([], {})
        for part in _split(text[1:-1], ","):
            key, _, value = (piece.strip() for piece in part.upper().partition("="))
            if key == "MODE":
                cells = _split(value[1:-1], ",")
                if len(cells) not in (6, 10):
                    raise BadExpression("a mode of lr_wake needs {f, R/Q, damping, phase, m, angle}")
                angle = None if "UNPOLARIZED".startswith(cells[5]) else self._evaluate(cells[5])
                figures = [self._evaluate(cell) for cell in cells[:5] + cells[6:]]
                wake.modes.append((figures, angle))
            else:
                wake.options.update([self._parameter(key, value)])
        return wake

    def _short_range(self, text: str) -> BmadShortRange:
        wake = BmadShortRange([], [], [], {})
        for part in _split(text[1:-1], ","):
            key, _, value = (piece.strip() for piece in part.upper().partition("="))
            if key in ("LONGITUDINAL", "TRANSVERSE"):
                cells = _split(value[1:-1], ",")
                if len(cells) < 4:
                    raise BadExpression("a mode of sr_wake needs {amplitude, damping, wavenumber, phase, ...}")
                getattr(wake, key.lower()).append(([self._evaluate(cell) for cell in cells[:4]], cells[4:]))
            elif key == "Z_LONG":
                for name, _, given in (entry.partition("=") for entry in _in_braces(value)):
                    if name.strip() == "W":
                        wake.table.extend(self._numbers_in_braces(given))
                    else:
                        wake.options.update([self._parameter(name.strip(), given.strip())])
            else:
                wake.options.update([self._parameter(key, value)])
        return wake

    def _numbers_in_braces(self, text: str) -> list[float]:
        return [self._evaluate(cell) for row in _in_braces(text) for cell in row.split()]

    @property
    def _particle(self) -> str:
        return str(self.stated["PARAMETER"].get("PARTICLE", bmad_lattice.DEFAULT_PARTICLE))

    def _evaluate(self, text: str) -> float:
        return evaluate(text, self._look_up, self._particle)

    def _look_up(self, name: str) -> float:
        owner, bracket, key = (part.strip(" ]") for part in name.partition("["))
        if not bracket:
            value = self.variables.get(name)
        elif owner in _WHOLE_LATTICE or owner in self.lines:
            value = self.stated.get(owner if owner in self.lines else "PARAMETER", {}).get(_IN_GEV.get(key, key))
            value = value / 1e9 if key in _IN_GEV and value else value
        elif owner in self.resized and key in ("ANGLE", "VOLTAGE"):
            value = None
        else:
            elements = [self.elements[owner]] if owner in self.elements else self.layout.pick(owner, str(self.path))
            value = elements and bmad_parameters.stated_value(elements[0], parameter_called(key), bool(self.line))
        if not isinstance(value, float | int):
            raise BadExpression(f"{name.lower()} has no value at this point. Set it above, or write the number")
        return value

    def _state(self, owner: str, key: str, text: str) -> None:
        """A setting of the whole lattice, or of one of its lines."""
        stated = self.stated.setdefault("PARAMETER" if owner in _WHOLE_LATTICE else owner, {})
        if key in _IN_GEV:
            key, text = _IN_GEV[key], f"1e9 * ({text})"
        word = text.strip("'\"").lower()
        if not bmad_lattice.is_known_setting(key):
            raise BadExpression(f"the setting {shorten(key.lower())} is not known, and may change the optics")
        if key in bmad_lattice.NUMBERS:
            value = self._evaluate(text)
            if abs(value) > MAX_MAGNITUDE:
                raise BadExpression(f"it is beyond the limit of {MAX_MAGNITUDE:g}")
            stated.pop({"E_TOT": "P0C", "P0C": "E_TOT"}.get(key, ""), None)
            stated[key] = value
        elif key in bmad_lattice.IN_WORDS:
            stated[key] = species_called(word, self._particle) if key == "PARTICLE" else word
        elif key.startswith("CUSTOM_ATTRIBUTE"):
            self.custom.add(word.rpartition(":")[2].upper())
        else:
            try:
                stated[key] = self._evaluate(text)
            except BadExpression:
                stated[key] = word

    def _set(self, target: str, key: str, text: str, place: str) -> None:
        if target in _WHOLE_LATTICE or target in self.lines:
            self._state(target, key, text)
        elif target not in _OTHER_PROGRAMS_SETTINGS and key not in self.custom:
            is_found = self._set_in_elements(target, *self._parameter(key, text), place)
            # Another line than the file's own need not hold what the file sets after expand_lattice.
            is_elsewhere = self.line and self.used and self.line != self.used.upper()
            is_pattern = re.search("[*%]", target) or type_called(target, exactly=True)
            if not (is_found or is_elsewhere or is_pattern or target == "END"):
                raise InputError(
                    f"{place}: there is no element {target.lower()} at this point. Define it above; "
                    "a single pass or occurrence can be named only after expand_lattice."
                )

    def _set_in_elements(self, target: str, key: str, value: Any, place: str) -> bool:
        elements = self.layout.pick(target, place)
        if elements and "\\" in target and not bmad_parameters.may_differ_between_passes(key):
            raise InputError(f"{place}: all passes share this parameter. Set it in {elements[0].name} itself.")
        for element in elements:
            if target in self.elements or bmad_parameters.has_parameter(element, key):
                (set_later if self.line else set_early)(element, key, value)
                if self.line and key == "L":
                    self.resized.add(element.name.upper())
        return bool(elements)

    def make(self, change: Change) -> str | None:
        """What the deck sets in an element acts like a last line of the file. Returns what stands against it."""
        if "\\" in change.elements or "##" in change.elements:
            self._lay_out()
        try:
            is_found = self._set_in_elements(change.elements, change.parameter, change.value, str(self.path))
        except InputError as error:
            return str(error)
        return None if is_found else f"fits no element of {self.path}."

    def why_idle(self, change: Change) -> str | None:
        elements = self.layout.pick(change.elements, str(self.path))
        for element in elements:
            controller = self.controls.controllers.get(element.name.upper())
            if overlay := self.controls.overlay_of.get((id(element), change.parameter)):
                return f"is set by the overlay {overlay}. Set that overlay's variable instead."
            if controller and change.parameter not in ("IS_ON", *map(parameter_called, controller.variables)):
                return f"the variables of {element.name} are {', '.join(controller.variables).lower()}."
        in_line = {id(element) for element in self.layout.elements_in_line()}
        if not any(id(element) in in_line or element.type in CONTROLLERS for element in elements):
            return f"would change nothing, since the line {self.line} does not hold that element."
        return None

    def _lay_out(self) -> None:
        if self.line:
            return
        self.line = choose_line(self.lines, self.wanted, self.used, self.path)
        self._write_out_templates()
        self.layout.lay_out(expand(self.line, self.lines, self.elements))
        self._superimpose()
        self.controls.apply()

    def _write_out_templates(self) -> None:
        """Each mention like cell(qf, qd) becomes a line of its own, called CELL<QF|QD>."""
        waiting = list(self.lines) if self.templates else []

        def written_out(match: re.Match[str]) -> str:
            if match[1] not in self.templates:
                return match[0]
            names, line = self.templates[match[1]]
            arguments = _split(match[2], ",")
            if len(arguments) != len(names) or not all(re.fullmatch(_NAME, word) for word in arguments):
                raise InputError(f"{line.place}: {shorten(match[0])} needs {len(names)} plain names as its arguments.")
            if len(self.lines) > MAX_INCLUDES:
                raise InputError(f"{line.place}: there are over {MAX_INCLUDES:,} lines, which is the limit here.")
            if (name := f"{match[1]}<{'|'.join(arguments)}>") not in self.lines:
                given = dict(zip(names, arguments, strict=True))
                text = re.sub(_NAME, lambda word: given.get(word[0], word[0]), line.text.upper())
                self.lines[name] = line._replace(text=text)
                waiting.append(name)
            return name

        while waiting:
            line = self.lines[name := waiting.pop()]
            self.lines[name] = line._replace(text=_WITH_ARGUMENTS.sub(written_out, line.text.upper()))

    def _superimpose(self) -> None:
        if not self.line:
            return
        for name, where, place in self.to_superimpose:
            if self.superimposes and is_true(where.get("SUPERIMPOSE")):
                if name not in self.elements:
                    raise InputError(f"{place}: there is no element {name.lower()} to superimpose. Define it.")
                self.layout.superimpose(self.elements[name], where, place)
        self.to_superimpose = []

    def finish(self) -> None:
        """Bmad lets overlays and groups act when it lays out the line, and again at the end of the file."""
        if self.line:
            self.controls.apply()
        self._lay_out()

    def lattice(self, replaced: Collection[str]) -> Lattice:
        for element in self.elements.values():
            moves = any(isinstance(value, float) and value for value in element.parameters.values())
            if element.type == "GIRDER" and moves:
                raise InputError(
                    f"{element.place}: the girder {element.name} moves other elements, which is not followed. "
                    "Give those elements their offsets directly."
                )
        stated = dict(self.stated["PARAMETER"])
        of_line = self.stated.get(self.line, {})
        if "E_TOT" in of_line or "P0C" in of_line:
            stated = {key: value for key, value in stated.items() if key not in ("E_TOT", "P0C")}
        return bmad_lattice.make_lattice(self.path, self.line, self.layout, stated | of_line, replaced)
