"""The wall in an input file of Superfish: one &REG namelist, and a &PO namelist for each point."""

import re
from cmath import phase, rect
from math import copysign, pi, radians, sqrt
from pathlib import Path
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.geometry import Ends, Segment, Wall, checked_wall, stretched
from sympim_mpi.formats.cells import to_number
from sympim_mpi.formats.text import read_text, shorten, without_look_alikes

_COMMENT = re.compile(r"[;!].*")
_WHOLE = re.compile(r"^[ \t]*[&$](reg|po)\b([^&$]*)(?:[&$](?!reg\b|po\b))?|[&$](po)\b([^&$]*)[&$]?", re.I | re.M)
_ASSIGNED = re.compile(r"([a-z]\w*)(?:\(\d+\))?\s*=", re.I)
_POINT_KEYS = ("NT", "X", "Y", "X0", "Y0", "R", "THETA", "A", "B", "AOVRB", "RADIUS", "NEW")
_SIDES = ("NBSLF", "NBSRT")  # the conditions on the left and on the right
_CELL_MARKS = ("SCCAV", "CCL")  # by which a file says that it holds a cell of a longer cavity
_OFF_THE_ARC = 2e-3  # of an arc's size: rounded figures may put its ends that far from it
# Values of NT.
_LINE = 1
_CENTRED_ARC = 2
_ANTICLOCKWISE = 4
_CLOCKWISE = 5


class _Namelist(NamedTuple):
    path: Path
    line: int
    entries: dict[str, str]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self.entries and default is not None:
            return default
        if name not in self.entries:
            raise self.error(f"{name} is missing. Add it.")
        value = to_number(self.entries[name])
        if value is None or not (value == 0 or 1e-30 < abs(value) < 1e30):
            raise self.error(
                f"{name} is {shorten(self.entries[name])}, not a number in range. Write one, with a decimal point."
            )
        return value

    def size(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise self.error(f"{name} is {value:g}, but must be greater than 0. Mend it.")
        return value


def superfish_wall(path: Path) -> tuple[Wall, Ends]:
    """The outline of the first region, and what the file makes of its two ends."""
    (region, points), *others = _regions(path, _COMMENT.sub("", without_look_alikes(read_text(path))))
    _check_problem(region)
    for other, outline in others:
        # A region of vacuum, or a single line or point, only guides Superfish's mesh or drives its field.
        if other.number("MAT", 1) != 1 and len(outline) > 2:
            raise other.error("this region is not vacuum, but only one wall around vacuum can be solved. Remove it.")
    if len(points) < 2:
        raise region.error("this region has no wall of &PO points. Check that the file is whole.")
    scale = region.size("CONV", 1.0) / 100  # CONV is the number of centimetres in the file's unit
    here = _end_point(points[0], None, 1.0)
    segments: list[Segment] = []
    for point in points[1:]:
        segments.append(_segment(point, here, segments[-1].direction(1) if segments else 0j))
        here = segments[-1].end
    scaled = [segment._replace(start=segment.start * scale, end=segment.end * scale) for segment in segments]
    try:
        wall = checked_wall(scaled, [f"line {point.line}" for point in points])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return wall, _ends(region, wall)


def _ends(region: _Namelist, wall: Wall) -> Ends:
    """Superfish has one condition for metal and for an electric plane of symmetry, so the context must tell."""
    kinds = ["magnetic" if region.number(name, 1) == 0 else "metal" for name in _SIDES]
    for end, name in enumerate(_SIDES):
        if kinds[end] == "magnetic" and not wall.ends_in_plane(end):
            raise region.error(
                f"{name} = 0 makes that side a magnetic plane, but the axis does not end there in a flat disc. "
                f"Draw it so, or set {name} = 1."
            )
    if "magnetic" in kinds and any(region.number(name, 0) for name in _CELL_MARKS):
        # Its tuning programs draw half a cell, from the plane of the equator. A gun's cathode looks just the same.
        for end, radius in enumerate(wall.flat_ends):
            if kinds[end] == "metal" and wall.ends_in_plane(end) and radius > (1 - _OFF_THE_ARC) * wall.radius:
                kinds[end] = "mirror"
    return kinds[0], kinds[1]


def _regions(path: Path, text: str) -> list[tuple[_Namelist, list[_Namelist]]]:
    regions: list[tuple[_Namelist, list[_Namelist]]] = []
    line = 1
    counted = 0
    for match in _WHOLE.finditer(text):
        line = line + text.count("\n", counted, match.start())
        counted = match.start()
        _, *pairs = _ASSIGNED.split(match[2] or match[4] or "")
        entries = {name.upper(): value.strip(" \t\n,") for name, value in zip(pairs[::2], pairs[1::2], strict=True)}
        namelist = _Namelist(path, line, entries)
        if (match[1] or match[3]).upper() == "REG":
            regions.append((namelist, []))
        elif not regions:
            raise namelist.error("this &PO comes before any &REG. Start the cavity with a &REG namelist.")
        elif unknown := [name for name in entries if name not in _POINT_KEYS]:
            raise namelist.error(f"{shorten(unknown[0])} is not known in a &PO. Use {', '.join(_POINT_KEYS)}.")
        else:
            regions[-1][1].append(namelist)
    if not regions:
        raise InputError(f"{path}: has no &REG namelist. Check that the file is whole.")
    return regions


def _check_problem(region: _Namelist) -> None:
    if region.number("KPROB", 1) != 1:
        raise region.error("KPROB is not 1, so this is a static problem for Poisson. Name a cavity's input.")
    if region.number("ICYLIN", 1) != 1:
        raise region.error("ICYLIN is not 1, so X and Y are not z and r of a body of revolution. Name such a cavity.")
    if region.number("MAT", 1) != 1:
        raise region.error("MAT is not 1, but the first region must be the cavity's vacuum. Mend it.")
    if region.number("NBSUP", 1) == 0:
        raise region.error("NBSUP = 0 makes the outer wall magnetic, but only the two ends can be. Set NBSUP = 1.")


def _centre(point: _Namelist) -> complex:
    return complex(point.number("X0", 0.0), point.number("Y0", 0.0))


def _end_point(point: _Namelist, radius: float | None, aspect: float) -> complex:
    """X and Y, or R and THETA, count from X0 and Y0. On an arc with that half axis in z, THETA alone will do."""
    if "THETA" not in point.entries:
        if not point.entries.keys() & {"X", "Y"}:
            raise point.error("this &PO has no point. Give X and Y, or R and THETA.")
        return _centre(point) + complex(point.number("X"), point.number("Y"))
    direction = rect(1, radians(point.number("THETA")))
    on_arc = radius and radius / abs(stretched(direction, 1 / aspect))
    return _centre(point) + direction * point.number("R", on_arc)


def _segment(point: _Namelist, start: complex, heading: complex) -> Segment:
    kind = point.number("NT", _LINE)
    if kind == _LINE:
        return Segment(start, _end_point(point, None, 1.0))
    if kind == _CENTRED_ARC:
        return _centred_arc(point, start, heading)
    if kind not in (_ANTICLOCKWISE, _CLOCKWISE):
        raise point.error(f"NT = {kind:g} cannot be read. Draw this piece with lines (NT = 1) or arcs (NT = 2, 4, 5).")
    end = _end_point(point, None, 1.0)
    radius = point.size("RADIUS")
    half_chord = abs(end - start) / 2
    if half_chord > radius * (1 + _OFF_THE_ARC):
        raise point.error(f"an arc of RADIUS = {radius:g} cannot join points {2 * half_chord:g} apart. Enlarge it.")
    sweep = 2 * phase(complex(sqrt(max(radius**2 - half_chord**2, 0.0)), half_chord))
    return Segment(start, end, sweep if kind == _ANTICLOCKWISE else -sweep)


def _centred_arc(point: _Namelist, start: complex, heading: complex) -> Segment:
    """The shorter way round a circle or an ellipse about X0 and Y0."""
    has_axes = {"A", "B"} <= point.entries.keys()
    aspect = point.size("B") / point.size("A") if has_axes else 1 / point.size("AOVRB", 1.0)
    first = stretched(start - _centre(point), 1 / aspect)
    stated = point.size("B") / aspect if "B" in point.entries else point.number("A", abs(first))
    end = _end_point(point, stated, aspect)
    last = stretched(end - _centre(point), 1 / aspect)
    if not first or max(abs(abs(first) - stated), abs(abs(last) - stated)) > _OFF_THE_ARC * stated:
        raise point.error(
            "this point and the one before it do not lie on one arc about X0 and Y0. Check them, and note that X "
            "and Y count from that centre."
        )
    sweep = phase(last / first)
    if pi - abs(sweep) < _OFF_THE_ARC:
        # Half a turn could go either way: it goes on as the wall was heading, or else away from the axis.
        onwards = (stretched(heading, 1 / aspect) / (1j * first)).real
        sweep = copysign(pi, onwards if abs(onwards * first) > 1e-6 * abs(heading) else first.real)
    return Segment(start, end, sweep, aspect)
