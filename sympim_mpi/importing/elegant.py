"""Asks elegant. It starts a second time for a ring, with the RF off, and for a linac that lacks CHANGE_P0."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c, e, m_e

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import with_unit
from sympim_mpi.formats.lattices import elegant_elements
from sympim_mpi.formats.lattices.arithmetic import RPN_CONSTANTS
from sympim_mpi.formats.lattices.assembly import FileElement, Reading
from sympim_mpi.formats.lattices.elegant import ElegantFile
from sympim_mpi.formats.lattices.lines import choose_line, expand
from sympim_mpi.formats.lattices.model import held_mode
from sympim_mpi.formats.lattices.pieces import CannotFollow, Matrix
from sympim_mpi.importing.folders import LATTICE, OURS, linked_folder
from sympim_mpi.importing.orbit import (
    Integrals,
    Orbit,
    OrbitPassage,
    Request,
    Step,
    converted,
    flight_time,
    momentum_of,
    optical_units,
    some,
)
from sympim_mpi.importing.process import find_program, started
from sympim_mpi.lattice.survey import returns_to_start

_INSTALL = "Install it, for example with `conda install -c conda-forge elegant`."
_REST_ENERGY = m_e * c**2 / e  # eV
_DEFAULT_FREQUENCY = 500e6  # Hz
_FOLLOWED = 0.02  # the largest δ about which elegant's matrices, which are of second order, are expanded
_CLOSED = 1e-6  # m and rad
_SAME_MOMENTUM = 2e-3
_PLAIN_RF = ("RFCA", "RFCW", "MODRF", "RAMPRF")
_RESONATORS = ("RFMODE", "TRFMODE", "FRFMODE", "FTRFMODE")
_MARKERS = ("MARK", "MONI", "HMON", "VMON", "WATCH")
_OTHER_WAKES = ("WAKE", "TRWAKE", "LRWAKE", "ZLONGIT", "ZTRANSVERSE")
# elegant needs a file that defines its calculator's common words, and not every installation has one.
_WORDS = {
    "chs": "-1 *", "abs": "sqr sqrt", "rec": "1 swap /", "mult": "*", "mod": "fmod", "log": "ln 10 ln /",
    "hypot": "sqr swap sqr + sqrt", "tan": "= sin swap cos /", "dtor": "pi * 180 /", "rtod": "180 * pi /",
    "dsin": "dtor sin", "dcos": "dtor cos", "dtan": "dtor tan", "dasin": "asin rtod", "dacos": "acos rtod",
    "datan": "atan rtod", "sinh": "exp = rec - 2 /", "cosh": "exp = rec + 2 /", "tanh": "= sinh swap cosh /",
    "max2": "2 dsort swap pop", "min2": "2 dsort pop", "gamma.p": "sqr 1 + sqrt", "beta.p": "= gamma.p /",
    "p.gamma": "sqr 1 - sqrt", "gamma.beta": "sqr 1 swap - sqrt rec", "p.beta": "= gamma.beta *",
}  # fmt: skip


class _Reply(NamedTuple):
    """Each array has a row for the start, and one for each element."""

    version: str
    names: list[str]
    types: list[str]
    positions: Matrix  # m
    references: Matrix  # eV/c, elegant's central momentum
    orbit: Matrix  # [row, 6], whose fifth coordinate is the path length
    matrices: Matrix  # [row, 6, 6], about that orbit
    whole_matrix: Matrix
    parameters: dict[str, Any]  # of its Twiss output
    file: ElegantFile  # the lattice as elegant has understood it

    @property
    def momenta(self) -> Matrix:
        return self.references * (1 + self.orbit[:, 5])


def ask(request: Request) -> Orbit:
    program = find_program(request, "elegant", _INSTALL)
    if not request.energy:
        raise InputError(
            f"{request.lattice}: a lattice of elegant states no energy. Give the kinetic energy at the start with "
            "--energy."
        )
    folder = linked_folder(request.lattice, request.scratch)
    momentum = momentum_of(request.energy, _REST_ENERGY)
    reply = _run(program, folder, request, momentum)
    file = reply.file
    line = choose_line(file.lines, request.line, file.used, request.lattice)
    elements = [file.elements[name.upper()] for name in reply.names[1:]]
    for element in elements:
        element.folders = [request.lattice.parent]
    closes = _closes(reply, elements)
    notes = _left_out(elements)
    if closes:
        reply = _run(program, folder, request, momentum, ring_of={*_PLAIN_RF} & {*reply.types})
    elif np.abs(np.cumsum(np.diff(reply.orbit[:, 5]) * np.isin(reply.types[1:], _PLAIN_RF))).max() > _FOLLOWED:
        notes.append("its cavities lack CHANGE_P0, so the magnets are set for the beam, as by always_change_p0")
        reply = _run(program, folder, request, momentum, follows_beam=True)

    momenta = reply.momenta * momentum / reply.momenta[0]  # elegant's electron may have an older mass
    lines = _places_in_lines(file, line, elements)
    steps = []
    has_rf = False
    for row, element in enumerate(elements, 1):
        before, after = momenta[row - 1 : row + 1]
        if element.type == "MATR" and not reply.matrices[row].any():
            raise InputError(
                f"{request.lattice}: elegant has found no matrix in the file of {element.name}, and takes it as all "
                'zeros. Its first row must begin with "C: ".'
            )
        if element.type == "ENERGY":
            if abs(after / before - 1) > _SAME_MOMENTUM:
                raise InputError(
                    f"{request.lattice}: the ENERGY {element.name} sets a momentum of {with_unit(after, 'eV/c')}, and "
                    f"the beam has {with_unit(before, 'eV/c')} there. Check --energy."
                )
            momenta[row:] *= before / after
            after = before
        way = reply.orbit[row, 4] - reply.orbit[row - 1, 4]
        is_rf = element.type in _PLAIN_RF or abs(after / before - 1) > 1e-12
        has_rf |= is_rf and not closes
        matrix = _canonical(reply.matrices[row], 0.0 if is_rf and not closes else way, reply, momenta, row - 1, row)
        length = reply.positions[row] - reply.positions[row - 1]
        cavity = None
        if is_rf or element.type in _RESONATORS:
            cavity = _cavity(element, row, reply.orbit[row - 1 : row + 1].mean(axis=0), request)
            cavity = cavity._replace(lines=tuple(lines[row - 1].items()))
        time = flight_time(way, before, after, _REST_ENERGY)
        steps.append(Step(element.name, length, time, matrix, after, element.type in _MARKERS and not length, cavity))

    whole = _canonical(reply.whole_matrix, reply.orbit[-1, 4] - reply.orbit[0, 4], reply, momenta, 0, -1)
    if closes and np.abs(reply.orbit[-1, :4] - reply.orbit[0, :4]).max() > _CLOSED:
        notes.append("as in elegant's matrices, the maps are about a path that starts on the axis and does not close")
    return Orbit(
        program=f"elegant {reply.version}",
        line=line,
        rest_energy=_REST_ENERGY,
        charge_number=1.0,
        momentum=momentum,
        steps=steps,
        # Its matrices hold the path length and not the time. In front of a cavity, that cannot be made up afterwards.
        whole_matrix=whole[:4, :4] if has_rf else whole,
        final_momentum=momenta[-1],
        closes=closes,
        integrals=Integrals(*(reply.parameters.get(f"I{number}", 0.0) for number in "2345")) if closes else None,
        notes=notes,
    )


def _canonical(matrix: Matrix, way: float, reply: _Reply, momenta: Matrix, first: int, last: int) -> Matrix:
    """From (x, x′, y, y′, s, δ) between two rows. Over `way`, a change of speed is added to that of the path."""

    def units(row: int) -> Matrix:
        return optical_units(momenta[row], _REST_ENERGY) @ np.diag([1, 1, 1, 1, -1, 1 / (1 + reply.orbit[row, 5])])

    canonical = converted(matrix, units(first), units(last))
    canonical[4, 5] += way * _REST_ENERGY**2 / momenta[first] ** 3
    return canonical


def _run(
    program: str,
    folder: Path,
    request: Request,
    momentum: float,
    ring_of: set[str] | None = None,
    follows_beam: bool = False,
) -> _Reply:
    """`ring_of` has the types of a ring's cavities, and is None for a line."""
    is_ring = ring_of is not None
    setup = f"lattice={LATTICE}, p_central={momentum / _REST_ENERGY!r}, always_change_p0={follows_beam:d}"
    commands = [
        *(["transmute_elements name=*, type=SREFFECTS, new_type=MARK"] if is_ring else []),
        f"run_setup {setup}" + (f', use_beamline="{request.line}"' if request.line else ""),
        f"save_lattice filename={OURS}saved.lte",
        *(f"alter_elements name=*, type={kind}, item=VOLT, value=0" for kind in sorted(ring_of or ())),
        f"matrix_output SDDS_output={OURS}each.sdds, SDDS_output_order=2, individual_matrices=1",
        f"matrix_output SDDS_output={OURS}whole.sdds, SDDS_output_order=2, individual_matrices=0, full_matrix_only=1",
        f"twiss_output filename={OURS}twiss.sdds, matched={is_ring:d}, radiation_integrals={is_ring:d}, "
        "beta_x=1, beta_y=1",
    ]
    (folder / f"{OURS}run.ele").write_text("".join(f"&{command} &end\n" for command in commands))
    words = os.path.abspath(os.environ.get("RPN_DEFNS", ""))
    if not os.path.isfile(words):
        words = f"{OURS}words.rpn"
        write_rpn_words(folder / words)
    for earlier in folder.glob(f"{OURS}*.sdds"):
        earlier.unlink()
    with started("elegant", [program, f"{OURS}run.ele"], folder, request, {"RPN_DEFNS": words}) as process:
        process.finish()
        try:
            return _read_reply(folder, process.printed)
        except (OSError, ValueError, KeyError, IndexError, AssertionError) as error:
            raise process.failure(f"gave no complete reply ({type(error).__name__})") from None


def write_rpn_words(path: Path) -> None:
    """A file for RPN_DEFNS."""
    constants = "".join(f"{value!r} sto {name} pop\n" for name, value in RPN_CONSTANTS.items())
    path.write_text(constants + "".join(f"udf\n{name}\n{meaning}\n\n" for name, meaning in _WORDS.items()))


def _read_reply(folder: Path, printed: str) -> _Reply:
    import pysdds

    def read(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
        page = pysdds.read(str(folder / f"{OURS}{name}.sdds"), pages=[0])
        return tuple({item.name: item.data[0] for item in items} for items in (page.columns, page.parameters))  # type: ignore[return-value]

    def matrices(columns: dict[str, Any]) -> Matrix:
        entries = np.array([columns[f"R{row}{column}"] for row in range(1, 7) for column in range(1, 7)])
        return entries.T.reshape(-1, 6, 6)

    each, _ = read("each")
    whole, _ = read("whole")
    twiss, parameters = read("twiss")
    file = ElegantFile()
    file.include(folder / f"{OURS}saved.lte", "", [])
    if len(twiss["pCentral0"]) != len(each["s"]):
        raise IndexError
    version = re.search(r"This is elegant ([\w.]+)", printed)
    return _Reply(
        version=version[1] if version else "",
        names=list(each["ElementName"]),
        types=list(each["ElementType"]),
        positions=each["s"],
        references=twiss["pCentral0"] * _REST_ENERGY,
        orbit=np.cumsum([each[f"C{row}"] for row in range(1, 7)], axis=1).T,
        matrices=matrices(each),
        whole_matrix=matrices(whole)[-1],
        parameters=parameters,
        file=file,
    )


def _number(element: FileElement, key: str, default: float = 0.0) -> float:
    value = element.parameters.get(elegant_elements.LANGUAGE.spelling(key), default)
    return value if isinstance(value, float) else default


def _closes(reply: _Reply, elements: list[FileElement]) -> bool:
    """Whether it leads back to its start, with cavities that give no more than a ring's would."""
    bends = [(_number(element, "ANGLE") * ("BEN" in element.type), _number(element, "TILT")) for element in elements]
    steps = ((length, *bend) for length, bend in zip(np.diff(reply.positions), bends, strict=True))
    keeps_energy = np.ptp(reply.momenta) < 0.05 * reply.momenta[0]
    return bool(keeps_energy) and ("ILMATRIX" in reply.types or returns_to_start(steps))


def _left_out(elements: list[FileElement]) -> list[str]:
    notes = []
    if wakes := [
        element.name
        for element in elements
        if element.type in _OTHER_WAKES or any(key.endswith("WAKEFILE") for key in element.parameters)
    ]:
        notes.append(f"wakes that are not given as modes are left out ({some(wakes)})")
    clocks = Counter(_number(element, "PHASE_REFERENCE") for element in elements)
    if timed := [
        element.name
        for element in elements
        if _number(element, "T_REFERENCE", -1) != -1
        or (clocks[clock := _number(element, "PHASE_REFERENCE")] > 1 and clock)
    ]:
        notes.append(
            "PHASE_REFERENCE and T_REFERENCE are left out, as in elegant's matrices, so each cavity is met at its "
            f"own PHASE ({some(timed)})"
        )
    return notes


def _cavity(element: FileElement, row: int, orbit: Matrix, request: Request) -> OrbitPassage:
    """In elegant, each mention of a cavity is a cavity of its own."""
    offset = _number(element, "DX") - orbit[0], _number(element, "DY") - orbit[2]
    if element.type not in _RESONATORS:
        frequency = _number(element, "FREQ", _number(element, "FREQUENCY", _DEFAULT_FREQUENCY))
        is_rf = element.type in _PLAIN_RF or not {"FREQ", "FREQUENCY"}.isdisjoint(element.parameters)
        # elegant's crest is at 90°.
        return OrbitPassage(
            row, frequency * is_rf, _number(element, "VOLT"), _number(element, "PHASE") - 90, offset=offset
        )
    try:
        (piece,) = elegant_elements.translate(Reading(element, {}, spelling=elegant_elements.LANGUAGE.spelling))
    except CannotFollow as error:
        raise InputError(f"{request.lattice}: the {element.type} {element.name} {error}. Change it there.") from None
    if held := held_mode(piece.table):
        return OrbitPassage(row, held["frequency"], held["voltage"], held["phase_deg"])
    return OrbitPassage(row, modes=tuple(piece.table.get("mode", ())), offset=offset)


def _places_in_lines(file: ElegantFile, whole: str, elements: list[FileElement]) -> list[dict[str, int]]:
    """For each element, its place in the lines that hold cavities and are taken more than once."""
    places: list[dict[str, int]] = [{} for _ in elements]
    mentions = Counter(element.name.upper() for element in elements if element.type in (*_PLAIN_RF, *_RESONATORS))
    if max(mentions.values(), default=0) < 2:
        return places
    for name, line in file.lines.items():
        if name == whole or not any(mentions[entry.name] > 1 for entry in expand(name, file.lines, file.elements)):
            continue
        entries = expand(whole, file.lines | {name: line._replace(multipass=True)}, file.elements)
        passes = Counter(entry.shared for entry in entries)
        for entry, found in zip(entries, places, strict=True):
            if entry.shared and passes[entry.shared] > 1:
                found[name] = entry.shared[1] + 1
    return places
