"""Bmad's lattice language, as far as plain lattices use it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import bmad_elements
from sympim_mpi.formats.lattices.arithmetic import BMAD_CONSTANTS, BadExpression, evaluate
from sympim_mpi.formats.lattices.assembly import Assembly, Element, Reading
from sympim_mpi.formats.lattices.bmad_elements import Wake
from sympim_mpi.formats.lattices.bmad_overlays import Overlay, apply_overlays
from sympim_mpi.formats.lattices.includes import Includes
from sympim_mpi.formats.lattices.lines import Entry, Line, choose_line, expand
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS, MAX_MAGNITUDE, Lattice, Settings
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
_SELECTOR = re.compile(r"(?:(\w+)::)?([A-Z*%][\w.*%]*?(?:#[\w.*%]+?)*?)(?:\\(\d{1,9})|##(\d{1,9}))?")
_VARIABLES = re.compile(r"var\s*=", re.IGNORECASE)
_INLINE_CALL = re.compile(rf"call::\s*({_QUOTED}|[^\s,}}]+)", re.IGNORECASE)
_TERM = re.compile(r"\{\s*([1-6]|S[1XYZ])\s*:([^|,]*)(?:\|([1-6\s]*)|,((?:\s*\d){6}\s*))\}", re.IGNORECASE)

_COMMANDS_WITHOUT_EFFECT = frozenset(
    ["NO_DIGESTED", "WRITE_DIGESTED", "PARSER_DEBUG", "TITLE", "PRINT", "CALC_REFERENCE_ORBIT", "USE_LOCAL_LAT_FILE"]
) | {"COMBINE_CONSECUTIVE_ELEMENTS", "MERGE_ELEMENTS"}
_WHOLE_LATTICE = ("PARAMETER", "BEGINNING", "BMAD_COM")
_OTHER_PROGRAMS_SETTINGS = frozenset(["PTC_COM", "SPACE_CHARGE_COM", "PARTICLE_START", "BEAM_START"])
_TWISS = {"BETA_A": "beta_x", "ALPHA_A": "alpha_x", "BETA_B": "beta_y", "ALPHA_B": "alpha_y"}
_TWISS |= {"ETA_X": "dispersion_x", "ETAP_X": "dispersion_slope_x"}
_TWISS |= {"ETA_Y": "dispersion_y", "ETAP_Y": "dispersion_slope_y"}
_STATED_IN_WORDS = ("GEOMETRY", "LATTICE_TYPE", "PARTICLE", "ABSOLUTE_TIME_TRACKING")


def read(path: Path, line: str | None, replaced: Collection[str]) -> Lattice:
    file = _File(path, line)
    file.include(path, "", [])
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


class _File:
    def __init__(self, path: Path, wanted: str | None) -> None:
        self.path, self.wanted = path, wanted
        self.includes = Includes()
        self.variables = dict(BMAD_CONSTANTS)
        self.elements: dict[str, Element] = {}
        self.lines: dict[str, Line] = {}
        self.overlays: dict[str, Overlay] = {}
        self.used: str | None = None
        self.stated: dict[str, dict[str, Any]] = {"PARAMETER": {}}  # by PARAMETER, or by the name of a line
        self.ended = False
        self.matches_tried = 0
        # What expand_lattice makes:
        self.line = ""
        self.entries: list[Entry] = []
        self.places: dict[str, list[int]] = {}  # where each name stands among the entries
        self.passes: list[int] = []  # for each entry, the how-manieth visit to its hardware it is
        self.single: dict[int, dict[str, Any]] = {}  # parameters that hold for one entry alone

    def include(self, path: Path, called_at: str, folders: list[Path]) -> None:
        folders = [path.parent, *folders]
        with self.includes.reading(path, called_at) as text:
            for index, statement in _statements(text):
                place = f"{path}, line {index}"
                if self.ended or statement.upper() == "RETURN":
                    return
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
            self.variables[match[1].upper()] = evaluate(match[2], self._look_up)
        elif match := _DEFINITION.fullmatch(statement):
            self._define(match[1], match[2].upper(), match[3], place, folders)
        elif match := _SETTING.fullmatch(statement):
            self._set(match[1].upper(), match[2].strip().upper(), match[3].strip(), place)
        else:
            word, *rest = re.split(r"[\s,]+", statement, maxsplit=1)
            self._command(word.upper(), _split("".join(rest), ","), place, folders)

    def _command(self, word: str, arguments: list[str], place: str, folders: list[Path]) -> None:
        named = {key.strip().upper(): value.strip() for key, _, value in (part.partition("=") for part in arguments)}
        if word == "CALL" and len(named) == 1:
            self.include(self.includes.find(next(iter(named.values())), place), place, folders)
        elif word == "USE" and arguments:
            self.used = arguments[0]
        elif word == "EXPAND_LATTICE":
            self._expand()
        elif word == "END_FILE":
            self.ended = True
        elif word == "BEAM":  # as in MAD, with the energy in GeV
            for key, value in named.items():
                if key in ("ENERGY", "PARTICLE"):
                    self._state("PARAMETER", *(("E_TOT", f"1e9 * ({value})") if key == "ENERGY" else (key, value)))
        elif word == "SUPERIMPOSE" and named.get("ELEMENT", "").upper() in self.elements:
            self.elements[named["ELEMENT"].upper()].parameters["SUPERIMPOSE"] = "T"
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
        kind = parent.type if parent else bmad_elements.type_called(word)
        if kind == "RAMPER" or (parent and kind == "OVERLAY"):
            raise InputError(
                f"{place}: the {kind.lower()} {name} sets other elements' parameters, which is not followed. "
                "Give those elements their values directly, with variables if need be."
            )
        element = self.elements[key] = Element(name, kind, dict(parent.parameters) if parent else {}, place, folders)
        parts = _split(rest, ",")
        if kind in ("OVERLAY", "GROUP", "GIRDER", "LIST") and parts:  # these begin with a list of elements
            controls = parts.pop(0)
            variables = "".join(part for part in parts if _VARIABLES.match(part))
            parts = [part for part in parts if not _VARIABLES.match(part) and not part.upper().startswith("GANG")]
            if kind == "OVERLAY":
                self.overlays[key] = Overlay(_in_braces(controls), _in_braces(variables.upper()))
        for part in parts:
            if part.startswith("{"):
                self._add_term(element.parameters, part)
            else:
                attribute, equals, value = part.partition("=")
                self._assign(element.parameters, attribute.strip(" :\t").upper(), value.strip() if equals else None)

    def _add_term(self, parameters: dict[str, Any], text: str) -> None:
        """A term of a Taylor map, {out: value | indices} or {out: value, exponents}, stored like tt12 = value."""
        if not (match := _TERM.fullmatch(text)):
            raise BadExpression(f"{shorten(text)} is not a term like {{1: 0.5 | 2}}")
        powers = "".join((match[4] or "").split())
        indices = match[3] or "".join(str(index) * int(power) for index, power in enumerate(powers, 1))
        self._assign(parameters, f"TT{match[1].upper()}{''.join(sorted(''.join(indices.split())))}", match[2])

    def _assign(self, parameters: dict[str, Any], key: str, text: str | None) -> None:
        if not re.fullmatch(r"[A-Z][\w%().]*", key):
            raise BadExpression(f"{shorten(key)} is not the name of a parameter")
        key = bmad_elements.parameter_called(key)
        if text is None:
            parameters[key] = bmad_elements.BARE_VALUES.get(key, "T")
        elif key == "LR_WAKE":
            parameters[key] = self._wake(text)
        elif text[:1] in ("'", '"', "{") or bmad_elements.IN_WORDS.fullmatch(key):
            parameters[key] = text.strip("'\"")
        else:
            try:
                parameters[key] = evaluate(text, self._look_up)
            except BadExpression:
                if key in bmad_elements.NUMBERS or key.startswith("TT"):
                    raise
                parameters[key] = text  # a switch, a list or a file. If it is needed as a number, it is refused then

    def _wake(self, text: str) -> Wake:
        if not (text.startswith("{") and text.endswith("}")):
            raise BadExpression("lr_wake needs the form {mode = {f, R/Q, damping, phase, m, angle}, ...}")
        wake = Wake([], {})
        for part in _split(text[1:-1], ","):
            key, _, value = (piece.strip() for piece in part.upper().partition("="))
            if key == "MODE":
                cells = _split(value[1:-1], ",")
                if len(cells) not in (6, 10):
                    raise BadExpression("a mode of lr_wake needs {f, R/Q, damping, phase, m, angle}")
                angle = None if "UNPOLARIZED".startswith(cells[5]) else evaluate(cells[5], self._look_up)
                figures = [evaluate(cell, self._look_up) for cell in cells[:5] + cells[6:]]
                wake.modes.append((figures, angle))
            else:
                self._assign(wake.options, key, value)
        return wake

    def _look_up(self, name: str) -> float:
        owner, bracket, key = (part.strip(" ]") for part in name.partition("["))
        if not bracket:
            value = self.variables.get(name)
        elif owner in self.elements:
            value = bmad_elements.stated_value(self.elements[owner], bmad_elements.parameter_called(key))
        else:
            value = self.stated.get("PARAMETER" if owner in _WHOLE_LATTICE else owner, {}).get(key)
        if not isinstance(value, float | int):
            raise BadExpression(f"{name.lower()} has no value at this point. Set it above, or write the number")
        return value

    def _state(self, owner: str, key: str, text: str) -> None:
        stated = self.stated.setdefault("PARAMETER" if owner in _WHOLE_LATTICE else owner, {})
        if key in _STATED_IN_WORDS:
            stated[key] = text.strip("'\"").lower()
        elif key in _TWISS or key in ("E_TOT", "P0C"):
            stated.pop({"E_TOT": "P0C", "P0C": "E_TOT"}.get(key, ""), None)
            stated[key] = evaluate(text, self._look_up)
            if abs(stated[key]) > MAX_MAGNITUDE:
                raise BadExpression(f"it is beyond the limit of {MAX_MAGNITUDE:g}")

    def _set(self, target: str, key: str, text: str, place: str) -> None:
        if target in _WHOLE_LATTICE or target in self.lines:
            self._state(target, key, text)
        elif target not in _OTHER_PROGRAMS_SETTINGS:
            value: dict[str, Any] = {}
            self._assign(value, key, text)
            if not self._set_in_elements(target, value, place) and target != "END":
                # Another line than the file's own need not hold what the file sets after expand_lattice.
                elsewhere = self.entries and self.used and self.line != self.used.upper()
                if not (elsewhere or re.search("[*%]", target)):
                    raise InputError(
                        f"{place}: there is no element {target.lower()} at this point. Define it above; "
                        "a single pass or occurrence can be named only after expand_lattice."
                    )

    def _set_in_elements(self, target: str, value: dict[str, Any], place: str) -> bool:
        match = _SELECTOR.fullmatch(target)
        if not match or match[1] in ("TYPE", "ALIAS", "DESCRIP"):
            raise InputError(f"{place}: {shorten(target)} picks elements in a way that is not read. Name them.")
        kind, pattern, one_pass, occurrence = match.groups()
        names = [pattern] if pattern in self.elements else []
        if "*" in pattern or "%" in pattern:
            names = [name for name in self.elements if fnmatchcase(name, pattern.replace("%", "?"))]
            self.matches_tried += len(self.elements)
        if kind:
            bends = ("SBEND", "RBEND")
            kinds = bends if (kind := bmad_elements.type_called(kind)) in bends else (kind,)
            names = [name for name in names if self.elements[name].type in kinds]
        self.matches_tried += sum(len(self.places.get(name, ())) for name in names)
        if self.matches_tried > 10 * MAX_ELEMENTS:
            raise InputError(f"{place}: the settings have picked from {10 * MAX_ELEMENTS:,} elements, the limit.")
        found = False
        for name in names:
            places = self.places.get(name, [])
            if one_pass:
                if not all(map(bmad_elements.may_differ_between_passes, value)):
                    raise InputError(f"{place}: all passes share this parameter. Set it in {name.lower()} itself.")
                places = [at for at in places if self.entries[at].shared and self.passes[at] == int(one_pass)]
            elif occurrence:
                chosen = [at for at in places if self.passes[at] == 1][int(occurrence) - 1 : int(occurrence)]
                shared = self.entries[chosen[0]].shared if chosen else None
                places = [at for at in places if self.entries[at].shared == shared] if shared else chosen
            else:
                self.elements[name].parameters |= value
                found, places = True, [at for at in places if at in self.single]
            for at in places:
                found, self.single[at] = True, self.single.get(at, {}) | value
        return found

    def _expand(self) -> None:
        if self.entries:
            return
        self.line = choose_line(self.lines, self.wanted, self.used, self.path)
        self.entries = expand(self.line, self.lines, self.elements)
        visits: Counter[tuple[str, int]] = Counter()
        for at, entry in enumerate(self.entries):
            self.places.setdefault(entry.name, []).append(at)
            if entry.shared:
                visits[entry.shared] += 1
            self.passes.append(visits[entry.shared] if entry.shared else 1)

    def lattice(self, replaced: Collection[str]) -> Lattice:
        self._expand()
        apply_overlays(self.overlays, self.elements, self._look_up)
        assembly = Assembly(replaced, bmad_elements.NO_PHYSICS)
        for element in self.elements.values():
            bmad_elements.check_outside_lines(Reading(element, assembly.notes))
        stated = self.stated["PARAMETER"] | self.stated.get(self.line, {})
        defined: dict[object, list[tuple[int, Settings]]] = {}
        for at, entry in enumerate(self.entries):
            single = self.single.get(at)
            key = (entry.name, repr(single)) if single else entry.name
            if key not in defined:
                element = self.elements[entry.name]
                element = replace(element, parameters=element.parameters | single) if single else element
                defined[key] = assembly.define(element, bmad_elements.translate)
            assembly.visit(defined[key], entry.shared)
        bmad_elements.note_polarisations(assembly)
        geometry = stated.get("GEOMETRY", stated.get("LATTICE_TYPE"))
        if geometry is None and any(self.elements[name].type == "LCAVITY" for name in self.places):
            geometry = "open"
        in_tesla = any("gradient" in table or "field" in table for table, _ in assembly.definitions)
        return assembly.finish(
            self.path,
            self.line,
            None if geometry is None else geometry.startswith(("cl", "ci")),
            energy=stated.get("E_TOT"),
            momentum=stated.get("P0C"),
            species=stated.get("PARTICLE", "positron" if in_tesla else None),  # Bmad's default
            fields_are_fixed=True,
            absolute_time=stated.get("ABSOLUTE_TIME_TRACKING", "f").strip(".").startswith("t"),
            twiss={ours: stated[theirs] for theirs, ours in _TWISS.items() if theirs in stated},
        )
