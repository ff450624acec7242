"""MAD-X's TFS tables: the output of TWISS, or a sector map.

A row is taken as an element where its columns say all about it, and that element gives the table's own optics. Any
other row becomes the matrix that leads to it from the row before, from RE11 ... RE66 or else from the Twiss functions.
"""

import math
import re
from collections.abc import Collection
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.arithmetic import number
from sympim_mpi.formats.lattices.assembly import Assembly, FileElement, Reading, in_range
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS, MAX_MAGNITUDE, Lattice
from sympim_mpi.formats.lattices.pieces import CannotFollow, Edge, Matrix, Piece
from sympim_mpi.formats.text import read_text, shorten, without_look_alikes

_CELL = re.compile(r'"[^"]*"|[^\s,;]+')
_CELL_WITH_DECIMAL_COMMA = re.compile(r'"[^"]*"|[^\s;]+')
_HEADER = re.compile(r'@[\s,;]*([^\s,;]+)[\s,;]+[^\s,;]+[\s,;]+(?:"([^"]*)"|([^\s;]+))')
# Relative to the optics' size: how closely an element must give them. MAD-X prints ten digits by default.
_SAME_MATRIX = 1e-6
_SAME_TWISS = 1e-5
_INDICES = [f"{row}{column}" for row in range(1, 7) for column in range(1, 7)]
_TWISS = {"BETX": "beta_x", "ALFX": "alpha_x", "BETY": "beta_y", "ALFY": "alpha_y"}
_DISPERSION = {"DX": "dispersion_x", "DPX": "dispersion_slope_x", "DY": "dispersion_y", "DPY": "dispersion_slope_y"}
_BEND = "ANGLE K1L E1 E2 HGAP FINT FINTX TILT"
_NONLINEAR = ("SEXTUPOLE", "OCTUPOLE")
_PASSIVE = ("HKICKER", "VKICKER", "KICKER", "TKICKER", "COLLIMATOR", "RCOLLIMATOR", "ECOLLIMATOR", *_NONLINEAR)
# The columns that say all about each type.
_NEEDS = {
    "QUADRUPOLE": "K1L K1SL TILT",
    "MULTIPOLE": "K0L K1L K1SL TILT",
    "SBEND": _BEND,
    "RBEND": _BEND,
    "SOLENOID": "KSI",
    "RFCAVITY": "VOLT LAG FREQ",
} | dict.fromkeys(("DRIFT", "MARKER", "PLACEHOLDER", "INSTRUMENT", "MONITOR", "HMONITOR", "VMONITOR", *_PASSIVE), "")
_MAIN = {"ANGLE", "K1L", "KSI", "VOLT", "LAG", "FREQ"}
_USED = {"NAME", "KEYWORD", "S", "POS", "L", "X", "Y", "MUX", "MUY", "K0SL", "K2L", "K2SL", "K3L", "K3SL"}
_USED |= {*_TWISS, *_DISPERSION, *" ".join(_NEEDS.values()).split()}
_USED |= {prefix + index for prefix in ("R", "RE") for index in _INDICES}


def read(path: Path, line: str | None, replaced: Collection[str]) -> Lattice:
    table = _Table(path)
    sequence = table.header.get("SEQUENCE", path.stem)
    if line and line.upper() != sequence.upper():
        raise InputError(f"{path}: holds only the sequence {sequence}, not {shorten(line)}. Remove route.line.")
    assembly = Assembly(replaced)
    for row, place in enumerate(table.places):
        name, keyword = table.words["NAME"][row].partition(":")[0], table.words["KEYWORD"][row].upper()
        element = FileElement(name, keyword, {}, f"{path}, line {place}")
        element.parameters["L"] = table.step(row)
        assembly.visit(assembly.define(element, partial(_translate, table, row)))
    twiss = {ours: table.value(0, key) for key, ours in _TWISS.items() if key in table.columns}
    twiss |= {ours: table.value(0, key) * (table.speed or 1) for key, ours in _DISPERSION.items() if twiss}
    periodic = len(twiss) == 8 and all(
        math.isclose(table.value(0, key), table.value(-1, key), rel_tol=1e-6, abs_tol=1e-7) for key in _TWISS
    )
    energy, species = _number(table.header.get("ENERGY", "")), table.header.get("PARTICLE", "").lower()
    if (energy, species) == (1, "positron"):  # MAD-X's default, which says nothing
        energy, species = None, ""
    return assembly.finish(
        path,
        sequence,
        periodic if len(twiss) == 8 else None,
        energy=energy * 1e9 if energy else None,
        species=species or None,
        twiss={} if assembly.definitions[0].table.get("length") else twiss,  # they hold at the first row's exit
    )


def _number(cell: str) -> float | None:
    return number(cell.strip('"').replace(",", "."))


class _Table:
    def __init__(self, path: Path) -> None:
        self.header: dict[str, str] = {}
        self.places: list[int] = []  # each row's line
        names: list[str] = []
        kept: list[int] = []
        rows: list[list[str]] = []
        for index, text in enumerate(without_look_alikes(read_text(path)).split("\n"), 1):
            text = text.strip()
            if not text or text[0] in "#!$":
                continue
            cells = _CELL.findall(text[1:] if text[0] in "@*" else text)
            if names and text[0] != "*" and len(cells) > len(names):
                cells = _CELL_WITH_DECIMAL_COMMA.findall(text)
            if text[0] == "@":
                if match := _HEADER.match(text):
                    self.header[match[1].upper()] = match[2] or (match[3] or "").rstrip(",")
            elif text[0] == "*":
                if rows:
                    raise InputError(f"{path}, line {index}: a second table begins here. Keep one in a file.")
                names = [cell.upper() for cell in cells]
                kept = [column for column, name in enumerate(names) if name in _USED]
            elif not names:  # a title
                continue
            elif len(cells) != len(names):
                is_short = len(cells) < len(names)
                mend = "If the file is cut short, write it again" if is_short else "Put names with blanks in quotes"
                raise InputError(
                    f"{path}, line {index}: has {len(cells)} values, but the row that begins with * names "
                    f"{len(names)} columns. {mend}."
                )
            else:
                rows.append([cells[column] for column in kept])
                self.places.append(index)
        if not names:
            raise InputError(f"{path}: lacks the row that begins with * and names the columns. Write the table again.")
        if not 0 < len(rows) <= MAX_ELEMENTS:
            raise InputError(f"{path}: has {len(rows):,} rows, and a lattice needs from 1 to {MAX_ELEMENTS:,}.")
        self.words = {"NAME": [f"row{row + 1}" for row in range(len(rows))], "KEYWORD": ["ROW"] * len(rows)}
        self.columns: dict[str, list[float]] = {}
        for column, *cells in zip(kept, *rows, strict=True):
            if (name := names[column]) in self.words:
                self.words[name] = [cell.strip('"') for cell in cells]
            else:
                self.columns["S" if name == "POS" else name] = self._numbers(path, name, cells)
        if not {"S", "L"} & self.columns.keys():
            raise InputError(f"{path}: has neither a column S nor L. Write it with MAD-X's TWISS and all its columns.")
        gamma = _number(self.header.get("GAMMA", ""))
        self.speed = math.sqrt(1 - gamma**-2) if gamma and gamma > 1 else None  # over c
        stated = _number(self.header.get("LENGTH", "")) or 0.0
        if "S" in self.columns and self.value(-1, "S") < stated * (1 - 1e-7):
            raise InputError(
                f"{path}, line {self.places[-1]}: the table ends at S = {self.value(-1, 'S'):g} m, but its LENGTH is "
                f"{stated:g} m. Write it with the rows up to the end; if a part is meant, remove the line @ LENGTH."
            )

    def _numbers(self, path: Path, name: str, cells: list[str]) -> list[float]:
        values = {cell: _number(cell) for cell in set(cells)}
        if bad := {cell for cell, value in values.items() if value is None or abs(value) > MAX_MAGNITUDE}:
            row = next(row for row, cell in enumerate(cells) if cell in bad)
            raise InputError(f"{path}, line {self.places[row]}: {name} is {shorten(cells[row])}, not a finite number.")
        plain = {cell: in_range(value or 0.0) for cell, value in values.items()}
        return [plain[cell] for cell in cells]

    def value(self, row: int, name: str) -> float:
        return self.columns[name][row] if name in self.columns else 0.0

    def step(self, row: int) -> float:
        """The distance from the row before."""
        if "S" not in self.columns or self.words["NAME"][row].upper().endswith("$START"):
            return self.value(row, "L")
        return self.value(row, "S") - (self.value(row - 1, "S") if row else 0.0)

    def follows_on(self, row: int) -> bool:
        """Whether the row's element fills the whole distance from the row before."""
        slack = 1e-8 * (1 + abs(self.value(row, "S")))
        return "L" in self.columns and abs(self.step(row) - self.value(row, "L")) <= slack

    def matrix(self, row: int, prefix: str) -> Matrix:
        """For the row before the first, that of no element."""
        return self._matrices[prefix][row] if row >= 0 else np.eye(6)

    def has_matrices(self, prefix: str) -> bool:
        return prefix in self._matrices

    @cached_property
    def _matrices(self) -> dict[str, Matrix]:
        return {
            prefix: np.transpose([self.columns[prefix + index] for index in _INDICES]).reshape(-1, 6, 6)
            for prefix in ("R", "RE")
            if all(prefix + index in self.columns for index in _INDICES)
        }

    @cached_property
    def has_plain_twiss(self) -> bool:
        """Whether β, α and μ describe the optics, which they do not if anything couples x and y."""
        tilted = (abs(math.sin(2 * tilt)) > 1e-9 for tilt in self.columns.get("TILT", ()))
        coupling = [any(self.columns.get(name, ())) for name in ("K1SL", "KSI", "R11", "R12", "R21", "R22")]
        return {*_TWISS, "MUX", "MUY"} <= self.columns.keys() and not any(tilted) and not any(coupling)

    def has_optics(self) -> bool:
        return self.has_matrices("R") or self.has_matrices("RE") or {*_TWISS, "MUX", "MUY"} <= self.columns.keys()


def _translate(table: _Table, row: int, element: Reading) -> list[Piece]:
    keyword, value = element.element.type, partial(table.value, row)
    step = element("L")
    missing = [name for name in _NEEDS.get(keyword, "").split() if name not in table.columns]
    displaced = max(abs(value("X")), abs(value("Y"))) > 1e-9 and any(map(value, ("K2L", "K2SL", "K3L", "K3SL")))
    thin_bend = keyword == "MULTIPOLE" and (value("K0L") or value("K0SL") or value("ANGLE"))
    thin_solenoid = keyword == "SOLENOID" and not step
    known = keyword in _NEEDS and not (displaced or thin_bend or thin_solenoid or _MAIN.intersection(missing))
    known &= not ("BEND" in keyword and value("K1SL"))
    if known and table.follows_on(row) and not (missing and table.has_optics()):
        if missing:
            element.note(f"taken as 0: the missing columns {', '.join(missing)}")
        found = _element(element, value)
        if not table.has_optics() or _gives_the_optics(table, row, found):
            return found
        element.note(f"taken from the table's optics, which their own columns do not give: {keyword}")
    if not table.has_optics():
        raise CannotFollow(
            "is not described by the table's columns, or rows before it are missing. "
            "MAD-X's TWISS, RMATRIX writes all that is needed, and `sympim-mpi import` runs it on MAD-X's input"
        )
    found = _step_matrix(table, row, element)
    if keyword == "RFCAVITY" and not missing and value("VOLT"):
        found += [*pieces.drift(-value("L")), *_element(element, value)]
    elif keyword == "RFCAVITY" and missing:
        element.note("taken as drifts: RFCAVITY without the columns VOLT, LAG and FREQ")
    return found


def _gives_the_optics(table: _Table, row: int, found: list[Piece]) -> bool:
    """MAD-X's errors and its orbit change a magnet's matrix, and leave its columns K1L and so on as they are."""
    entries = np.eye(6)
    for piece, _ in found:
        entries = _matrix_of(piece) @ entries
    if table.has_matrices("R"):
        stated = table.matrix(row, "R")
    elif table.has_matrices("RE") and (stated := table.matrix(row, "RE")).any():
        if table.words["NAME"][row].upper().endswith("$START") or not (row or table.follows_on(row)):
            return True
        entries = entries @ table.matrix(row - 1, "RE")
    elif row and table.has_plain_twiss:
        stated = _twiss_matrix(table, row)[:4, :4]
        return bool(np.abs(entries[:4, :4] - stated).max() <= _SAME_TWISS * np.abs(stated).max())
    else:
        return True
    return bool(np.abs(entries - stated)[:4, :4].max() <= _SAME_MATRIX * np.abs(stated[:4, :4]).max())


def _matrix_of(piece: dict[str, Any]) -> Matrix:
    """Of its transverse motion."""
    if piece["kind"] == "matrix":
        return np.array(piece["matrix"])
    keys = ("length", "angle_deg", "k1", "ks", "tilt_deg", "entrance_edge_deg", "exit_edge_deg")
    return _magnet(*(piece.get(key, 0.0) for key in (*keys, "half_gap", "fringe_integral")))


@lru_cache(maxsize=4096)
def _magnet(length: float, angle: float, k1: float, ks: float, tilt: float, *faces: float) -> Matrix:
    """Angles are in degrees. `faces` has the two edges, the half gap and the fringe integral."""
    curvature = math.radians(angle) / length if angle else 0.0
    entrance, exit = (Edge(math.radians(edge), *faces[2:]).matrix(curvature) for edge in faces[:2])
    return pieces.tilted(exit @ pieces.body_matrix(length, curvature, k1, ks) @ entrance, math.radians(tilt))


def _element(element: Reading, value: partial[float]) -> list[Piece]:
    keyword, length, tilt = element.element.type, value("L"), value("TILT")
    if keyword in ("QUADRUPOLE", "MULTIPOLE") and (value("K1L") or value("K1SL")):
        if keyword == "MULTIPOLE" or not length:
            return pieces.thin_quadrupole(length, value("K1L"), tilt, value("K1SL"))
        return pieces.quadrupole(length, value("K1L") / length, tilt, value("K1SL") / length)
    if keyword in ("SBEND", "RBEND"):  # the table has the arc's length and a sector's edge angles for both
        entrance = Edge(value("E1"), value("HGAP"), value("FINT"))
        exit = Edge(value("E2"), value("HGAP"), value("FINTX") if value("FINTX") >= 0 else value("FINT"))
        return pieces.bend(length, value("ANGLE"), value("K1L") / (length or 1), entrance, exit, tilt)
    if keyword == "SOLENOID":
        return pieces.solenoid(length, value("KSI") / length)
    if keyword == "RFCAVITY" and value("VOLT"):
        phase = 360 * value("LAG") - 90
        fundamental = pieces.fundamental(value("FREQ") * 1e6, value("VOLT") * 1e6, phase)
        return pieces.cavity(length, [fundamental], focusing=pieces.focusing(kicks=1))
    if keyword in (*_PASSIVE, "MULTIPOLE"):
        return element.as_drift(length)
    return pieces.drift(length)


def _step_matrix(table: _Table, row: int, element: Reading) -> list[Piece]:
    length = table.step(row)
    if table.has_matrices("R"):
        entries = table.matrix(row, "R").copy()
    elif table.has_matrices("RE") and table.matrix(row, "RE").any():
        before = table.matrix(row - 1, "RE")
        if abs(np.linalg.det(before)) < 1e-9:
            raise CannotFollow("follows a row whose matrix is singular")
        entries = table.matrix(row, "RE") @ np.linalg.inv(before)
    elif row:
        return pieces.matrix(_between_twiss(table, row, element), length, "geometric")
    else:
        if length:
            element.note("left out: what precedes the first row")
        return pieces.drift(0.0)
    if np.abs(entries[5] - np.eye(6)[5]).max() > 1e-9 and element.element.type == "RFCAVITY":
        entries[5] = np.eye(6)[5]  # the cavity's own mode does that
    if table.speed is None:
        return pieces.matrix(entries, length, "madx")
    entries = pieces.rescaled(entries, (1, 1, 1, 1, table.speed, 1 / table.speed))  # z = βT and δ = PT/β
    entries[4, 5] -= length * (1 - table.speed**2)
    return pieces.matrix(entries, length, "geometric")


def _twiss_matrix(table: _Table, row: int) -> Matrix:
    entries = np.eye(6)
    for plane, block in (("X", slice(0, 2)), ("Y", slice(2, 4))):
        start, end = ((table.value(at, f"BET{plane}"), table.value(at, f"ALF{plane}")) for at in (row - 1, row))
        advance = 2 * math.pi * (table.value(row, f"MU{plane}") - table.value(row - 1, f"MU{plane}"))
        entries[block, block] = pieces.twiss_matrix(start, end, advance)
    return entries


def _between_twiss(table: _Table, row: int, element: Reading) -> Matrix:
    if any(table.value(at, name) for at in (row - 1, row) for name in ("R11", "R12", "R21", "R22")):
        raise CannotFollow("lies in coupled optics, which β and α do not describe. Write the table with RMATRIX")
    entries = _twiss_matrix(table, row)
    if not {"DX", "DPX"} <= table.columns.keys():
        element.note("left out: the dispersion, for lack of the columns DX and DPX")
        return entries
    before, after = (np.array([table.value(at, name) for name in _DISPERSION]) for at in (row - 1, row))
    entries = pieces.with_dispersion(entries, before * (table.speed or 1), after * (table.speed or 1))
    if (r56 := _r56_of_bend(table, row, entries)) is not None:
        entries[4, 5] = r56
    elif np.abs(entries[:4, 5]).max() > 1e-7 and table.step(row):
        element.note("left out: R56 of bends, which needs a row for each, with the columns ANGLE and L")
    return entries


def _r56_of_bend(table: _Table, row: int, entries: Matrix) -> float | None:
    """If the row's own bend makes all of the step's dispersion. Its edges change neither that nor R56."""
    length, angle = table.value(row, "L"), table.value(row, "ANGLE")
    if not (length and angle):
        return None
    curvature = angle / length
    plane = 0 if abs(entries[0, 5]) >= abs(entries[2, 5]) else 2
    k1 = table.value(row, "K1L") / length
    if "K1L" not in table.columns and table.follows_on(row):
        ratio = entries[plane, plane + 1] / length  # R12/L = 1 − u/6 + u²/120 − …, with u = (h² + k1) L²
        k1 = (10 - math.sqrt(max(0.0, 120 * ratio - 20))) / length**2 - curvature**2
    body = pieces.body_matrix(length, curvature, k1)
    is_alone = math.isclose(math.hypot(entries[0, 5], entries[2, 5]), abs(body[0, 5]), rel_tol=1e-2)
    return float(body[4, 5]) if is_alone else None
