"""Asks Bmad's program tao, in one conversation."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from itertools import dropwhile, pairwise, takewhile
from math import hypot, remainder
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import with_unit
from sympim_mpi.beam.species import find_species
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.pieces import Matrix
from sympim_mpi.formats.modes import TableMode
from sympim_mpi.importing.folders import LATTICE, OURS, linked_folder
from sympim_mpi.importing.orbit import Integrals, Orbit, OrbitPassage, Request, Step, converted, kinetic_energy_of, some
from sympim_mpi.importing.process import Process, find_program, started

_INSTALL = 'Install Bmad, for example with `conda install -c conda-forge "bmad=*=nompi*"`.'
_PROMPT = "Tao> "
_WITH_RF = ("lcavity", "rfcavity", "e_gun", "em_field")
_MARKERS = ("marker", "monitor", "instrument", "detector")
_ALIVE = "1"
_MARGIN = 1e-7  # m, by which a map stays inside a cavity's ends
_SAME_ELEMENT = 1e-2
_SLIGHT_RADIATION = 1e-5  # of the momentum, over the whole line
# They must come at once and without a terminal's codes, and a failure must end with its cause.
_PLAIN_REPLIES = {
    "GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "GFORTRAN_ERROR_BACKTRACE": "n",
    "TERM": "dumb", "INPUTRC": "/dev/null", "COLUMNS": "999",
}  # fmt: skip
_TWISS = {
    "beta_x": "a.beta", "alpha_x": "a.alpha", "beta_y": "b.beta", "alpha_y": "b.alpha",
    "dispersion_x": "x.eta", "dispersion_slope_x": "x.etap", "dispersion_y": "y.eta", "dispersion_slope_y": "y.etap",
}  # fmt: skip


class _Point(NamedTuple):
    """The orbit at one place."""

    s: float
    time: float
    reference: float  # eV/c, Bmad's p0c
    x: float
    y: float
    z: float
    pz: float

    @property
    def momentum(self) -> float:
        return self.reference * (1 + self.pz)

    def to_canonical(self, rest_energy: float) -> Matrix:
        """From Bmad's coordinates. Its z is −βc(t − t_ref) with the particle's own β, which changes with p_z."""
        energy = hypot(self.momentum, rest_energy)
        beta = self.momentum / energy
        matrix = np.diag([1, self.reference, 1, self.reference, 1 / beta, beta * self.reference])
        matrix[4, 5] = -self.z * (rest_energy / energy) ** 2 / (beta * (1 + self.pz))
        return matrix


class _Passage(NamedTuple):
    """The slices of one cavity on one pass, by Bmad's indices."""

    first: int
    last: int
    element: int  # that holds its attributes and its modes
    hardware: int
    name: str
    is_on: bool


class _Inside(NamedTuple):
    """A cavity without its very ends."""

    to_centre: Matrix
    from_centre: Matrix
    centre: _Point


class _Tao:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.greeting = process.converse("", _PROMPT.encode(), 1).removesuffix(_PROMPT)

    def ask_all(self, commands: list[str]) -> list[list[str]]:
        """The lines of each reply."""
        if not commands:
            return []
        text = "".join(f"{command}\n" for command in commands)
        replies = self.process.converse(text, _PROMPT.encode(), len(commands)).split(_PROMPT)
        return [
            [line.strip() for line in reply.splitlines() if line.strip() not in ("", command)]
            for command, reply in zip(commands, replies, strict=False)
        ]

    def ask(self, command: str) -> list[str]:
        (reply,) = self.ask_all([command])
        if "INVALID" in reply:
            raise self.process.failure(f"refused `{command}`", self.greeting + "\n".join(reply))
        return reply

    def about_each(self, indices: Iterable[int], columns: str) -> list[list[str]]:
        """One question for each element, since a range of them can corrupt tao's memory."""
        return self.ask_all([f"python lat_list 1@0>>{index}|model {columns}" for index in indices])

    def of_classes(self, classes: Iterable[str]) -> set[int]:
        """The indices of such elements in the first branch."""
        replies = self.ask_all([f"python lat_list 1@0>>{name}::*|model ele.ix_branch,ele.ix_ele" for name in classes])
        rows = _numbers([line for reply in replies for line in reply if re.fullmatch(r"[\d.E+]+; *\d+", line)])
        return {int(index) for branch, index in rows if not branch}

    def table(self, indices: Iterable[int], columns: str) -> Matrix:
        return _numbers([row for (row,) in self.about_each(indices, columns)])

    def value(self, expression: str) -> float:
        return float(self.ask(f"python evaluate {expression}")[-1].split(";")[-1])


def _numbers(lines: list[str]) -> Matrix:
    # Fortran drops the E from an exponent of three digits.
    rows = (re.sub(r"(?<=\d)([-+]\d{3})\b", r"E\1", line).split(";") for line in lines)
    return np.array([[float(cell) for cell in row] for row in rows])


def _fields(reply: list[str]) -> dict[str, str]:
    """From lines like name;REAL;F;value."""
    cells = (line.split(";", 3) for line in reply)
    return {row[0].lower(): row[3].strip() for row in cells if len(row) == 4}


def ask(request: Request) -> Orbit:
    program = find_program(request, "tao", _INSTALL)
    folder = linked_folder(request.lattice, request.scratch)
    statements = ["no_digested", f"call, file = {LATTICE}"]
    if request.energy:
        statements.insert(1, "parameter[particle] = positron")  # Bmad's default, which it sets too late for mass_of
        statements.append(f"beginning[e_tot] = {request.energy!r} + mass_of(parameter[particle])")
    (folder / f"{OURS}top.bmad").write_text("\n".join(statements) + "\n")
    lattice = f"{OURS}top.bmad" + (f"@{request.line}" if request.line else "")
    command = [program, "-noinit", "-noplot", "-nostartup", "-no_rad_int", "-lat", lattice]
    with started("tao", command, folder, request, _PLAIN_REPLIES) as process:
        try:
            orbit = _orbit(_Tao(process))
        except InputError:
            if "REFERENCE ENERGY IS NOT SET" in process.printed:
                raise InputError(
                    f"{request.lattice}: states no energy. Give the kinetic energy at the start with --energy."
                ) from None
            raise
        except (ValueError, KeyError, IndexError):
            raise process.failure("gave a reply that is not understood; it may be too old") from None
    start = kinetic_energy_of(orbit.momentum, orbit.rest_energy)
    if request.energy and abs(start / request.energy - 1) > 1e-3:
        raise InputError(f"{request.lattice}: starts its orbit at {with_unit(start, 'eV', 7)}. Remove --energy.")
    return orbit


def _orbit(tao: _Tao) -> Orbit:
    branch = _fields(tao.ask("python branch1 1@0"))
    closes = branch["param.geometry"].lower() == "closed"
    tracked, count = map(int, tao.ask("python lat_branch_list 1")[0].split(";")[2:4])
    names = [name for (name,) in tao.about_each(range(count + 1), "ele.name")]
    markers = tao.of_classes(_MARKERS)
    wakes, notes = _find_wakes(tao, names)
    passages = _find_passages(tao, names, sorted({*tao.of_classes(_WITH_RF), *wakes}), tracked)
    _refuse_shifted_modes(tao, [passage for passage in passages if passage.element in wakes])
    notes += _switch_off(tao, closes, tracked)
    states = [state for (state,) in tao.about_each(range(tracked + 1), "orbit.state")]

    last = next((index for index, state in enumerate(states) if state != _ALIVE), len(states)) - 1
    if last < len(states) - 1:
        if closes or last < 1:
            raise tao.process.failure("finds no orbit", tao.greeting)
        if not passages or passages[-1].last > last:
            raise tao.process.failure(f"loses its orbit in {names[last + 1]}", tao.greeting)
        notes.append(f"tao loses its orbit in {names[last + 1]}, after the last cavity, so the route ends before that")
    columns = "ele.s,orbit.t,ele.p0c,orbit.vec.1,orbit.vec.3,orbit.vec.5,orbit.vec.6,ele.mat6"
    table = tao.table(range(last + 1), columns)
    points = [_Point(*row) for row in table[:, :7].tolist()]
    rest_energy, charge = _particle(tao)

    def step(name: str, matrix: Matrix, start: _Point, end: _Point) -> Step:
        canonical = converted(matrix, start.to_canonical(rest_energy), end.to_canonical(rest_energy))
        return Step(name, end.s - start.s, end.time - start.time, canonical, end.momentum)

    matrices = table[:, 7:].reshape(-1, 6, 6)
    starting_at = {passage.first: passage for passage in passages}
    cavities = _describe_cavities(tao, passages, wakes, points)
    steps = []
    index = 1
    while index <= last:
        start = points[index - 1]
        if passage := starting_at.get(index):
            whole = np.linalg.multi_dot([np.eye(6), *matrices[passage.last : index - 1 : -1]])
            cavity, inside = cavities[passage]
            if inside:
                half = step(passage.name, _to_centre(whole, inside), start, inside.centre)
                # Where lengths are negative, a position may lie in another element. The map then loses phase space.
                if abs(np.linalg.det(half.matrix[:4, :4]) - 1) < _SAME_ELEMENT:
                    cavity = cavity._replace(first_half=half)
            steps.append(step(passage.name, whole, start, points[passage.last])._replace(cavity=cavity))
            index = passage.last + 1
        else:
            plain = step(_without_pass(names[index]), matrices[index], start, points[index])
            steps.append(plain._replace(is_marker=index in markers and not plain.length))
            index += 1

    whole = _numbers(tao.ask(f"python matrix 1@0>>0|model {last}")[-6:])[:, 1:7]
    twiss = tao.table([0], ",".join(f"ele.{name}" for name in _TWISS.values()))[0].tolist()
    notes += _mirrored_modes(steps)
    return Orbit(
        program=f"tao {' '.join(tao.ask('show version')).removeprefix('Date: ')}",
        line=branch["name"],
        rest_energy=rest_energy,
        charge_number=charge,
        momentum=points[0].momentum,
        steps=steps,
        whole_matrix=step("", whole, points[0], points[last]).matrix,
        final_momentum=float(tao.table([last], "orbit.pc")[0, 0]),
        closes=closes,
        integrals=_integrals(tao) if closes else None,
        twiss=dict(zip(_TWISS, twiss, strict=True)),
        notes=notes,
    )


def _particle(tao: _Tao) -> tuple[float, float]:
    """The rest energy in eV and the |q|/e of the particle that is tracked."""
    name = _fields(tao.ask("python ele:orbit 1@0>>0|model"))["species"]
    if species := find_species(name):
        return species.rest_energy, species.charge_number
    if not re.fullmatch(r"[\w#+\-@.]+", name) or not (charge := abs(tao.value(f"charge_of({name})"))):
        raise InputError(f"{tao.process.request.lattice}: is a lattice for {name}, which has no charge.")
    return tao.value(f"mass_of({name})"), charge


def _switch_off(tao: _Tao, closes: bool, tracked: int) -> list[str]:
    """All that would take the orbit's energy between cavities, or the orbit itself. Returns what to note of that."""
    settings = _fields(tao.ask("python bmad_com"))
    is_on = [name for name in ("radiation_damping_on", "radiation_fluctuations_on") if settings[name] == "T"]
    commands = [f"set bmad_com {name} = F" for name in is_on]
    if tao.about_each([tracked], "orbit.state") != [[_ALIVE]]:
        commands.append("set bmad_com aperture_limit_on = F")
    if closes:
        commands.append("set global rf_on = F")
    if not commands:
        return []
    (before,) = tao.about_each([tracked], "orbit.pc")
    tao.ask_all(["set global lattice_calc_on = F", *commands, "set global lattice_calc_on = T"])
    (after,) = tao.about_each([tracked], "orbit.pc")
    if is_on and not closes and len(before) == len(after) == 1:
        radiated = 1 - _numbers(before).item() / _numbers(after).item()
        if abs(radiated) > _SLIGHT_RADIATION:
            return [f"synchrotron radiation is left out, which takes {radiated:.1e} of the momentum"]
    return []


def _without_pass(name: str) -> str:
    return re.sub(r"\\\d+$", "", name)


def _find_wakes(tao: _Tao, names: list[str]) -> tuple[dict[int, dict[str, str]], list[str]]:
    """The settings of each element's wake, if that has long-range modes; and what to note of the others."""
    replies = tao.ask_all([f"python ele:wake 1@0>>{index}|model base" for index in range(len(names))])
    wakes = {index: _fields(reply) for index, reply in enumerate(replies) if "INVALID" not in reply}

    def having(table: str) -> list[int]:
        rows = tao.ask_all([f"python ele:wake 1@0>>{index}|model {table}_table" for index in wakes])
        return [index for index, found in zip(wakes, rows, strict=True) if found and "INVALID" not in found]

    short = [_without_pass(names[index]) for table in ("sr_long", "sr_trans", "sr_z_long") for index in having(table)]
    notes = [f"short-range wakes are left out ({some(short)})"] if short else []
    return {index: wakes[index] for index in having("lr_mode")}, notes


def _find_passages(tao: _Tao, names: list[str], candidates: list[int], tracked: int) -> list[_Passage]:
    """Each passage through one of these elements. The indices beyond `tracked` are those of lords.

    Superposition cuts an element into slices under a super lord, and multipass puts a further lord above those.
    """
    trees = tao.ask_all([f"python ele:lord_slave 1@0>>{index}|model" for index in candidates])
    heads = tao.ask_all([f"python ele:head 1@0>>{index}|model" for index in candidates])
    passages = []
    for index, tree, head in zip(candidates, trees, heads, strict=True):
        family = _family(index, tree)
        slices = family["Slave", "Super_Slave"] or [index]
        if max(slices) <= tracked and not family["Lord", "Super_Lord"]:
            hardware = [*family["Lord", "Multipass_Lord"], index][0]
            is_on = _fields(head)["is_on"] == "T"
            passages.append(_Passage(min(slices), max(slices), index, hardware, names[hardware], is_on))
    passages.sort()
    for before, after in pairwise(passages):
        if after.first <= before.last:
            raise InputError(
                f"{tao.process.request.lattice}: the cavities {before.name} and {after.name} overlap, so neither has "
                "a map of its own. Put them one after the other."
            )
    return passages


def _family(index: int, tree: list[str]) -> dict[tuple[str, str], list[int]]:
    """An element's own lords and slaves in the first branch, by their relation and their status."""
    family: dict[tuple[str, str], list[int]] = defaultdict(list)
    is_own = False
    for relation, place, _, _, status in (line.split(";") for line in tree):
        branch, _, number = place.partition(">>")
        if relation == "Element":
            is_own = place == f"0>>{index}"
        elif is_own:
            family[relation, status].append(int(number) if branch == "0" else sys.maxsize)
    return family


def _describe_cavities(
    tao: _Tao, passages: list[_Passage], wakes: dict[int, dict[str, str]], points: list[_Point]
) -> dict[_Passage, tuple[OrbitPassage, _Inside | None]]:
    """Each with its inside, if it has a length. Bmad's modes act at the centre."""
    commands = []
    for passage in passages:
        start, end = points[passage.first - 1].s, points[passage.last].s
        centre = (start + end) / 2
        commands += [
            f"python ele:gen_attribs 1@0>>{passage.element}|model",
            f"python ele:wake 1@0>>{passage.element}|model lr_mode_table",
            f"show matrix -number_format es24.15 -s {min(start + _MARGIN, centre)!r} {centre!r}",
            f"show matrix -number_format es24.15 -s {centre!r} {max(end - _MARGIN, centre)!r}",
            f"python orbit_at_s 1@0>>{passage.first - 1}->{(end - start) / 2!r}|model",
        ]
    replies = iter(tao.ask_all(commands))
    described = {}
    for passage, listed, modes, first, second, there in zip(passages, *[replies] * 5, strict=True):
        attributes = _fields(listed)
        point = points[passage.first - 1]
        inside = None
        if points[passage.last].s > point.s + 1e3 * _MARGIN:
            orbit = _fields(there)
            point = _Point(*(float(orbit[name]) for name in ("s", "t", "p0c", "x", "y", "z", "pz")))
            inside = _Inside(_shown_matrix(first), _shown_matrix(second), point)

        def number(name: str, attributes: dict[str, str] = attributes) -> float:
            return float(attributes.get(name, 0.0))

        cavity = OrbitPassage(
            hardware=passage.hardware,
            frequency=number("rf_frequency"),
            voltage=number("voltage") * passage.is_on,
            phase_deg=90 - 360 * (number("phi0") + number("phi0_multipass")),
            modes=_modes(modes, wakes[passage.element], passage.name) if passage.element in wakes else (),
            offset=(number("x_offset_tot") - point.x, number("y_offset_tot") - point.y),
        )
        described[passage] = cavity, inside
    return described


def _refuse_shifted_modes(tao: _Tao, passages: list[_Passage]) -> None:
    """Only an element's long listing shows the phase by which Bmad may shift a mode's wake."""
    cavities = list({passage.hardware: passage for passage in passages}.values())
    listings = tao.ask_all([f"show element {cavity.element} -all" for cavity in cavities])
    for cavity, listing in zip(cavities, listings, strict=True):
        rows = dropwhile(lambda row: not {"R/Q", "Phi"} <= {*row}, (line.split() for line in listing))
        header = next(rows, [])
        if any(float(row[header.index("Phi")]) for row in takewhile(lambda row: row[0].isdigit(), rows)):
            raise InputError(f"a mode of the cavity {cavity.name} has a phi, so it is no plain resonance. Set it to 0.")


def _shown_matrix(reply: list[str]) -> Matrix:
    return _numbers([";".join(line.split()[:6]) for line in reply[-6:]])


def _to_centre(whole: Matrix, inside: _Inside) -> Matrix:
    """The map from a cavity's entrance to its centre.

    A map that tao starts at the entrance itself may take in the element before, or leave out the cavity's end field.
    So that field is found here: it is the thin lens with which the inside leads to the whole map's offsets.
    """
    offsets, momenta = [0, 2], [1, 3]
    body = (inside.from_centre @ inside.to_centre)[offsets]
    lens = np.eye(6)
    lens[momenta] = 0
    lens[momenta] = np.linalg.lstsq(body[:, momenta], whole[offsets] - body @ lens)[0]
    result: Matrix = inside.to_centre @ lens
    return result


def _modes(table: list[str], wake: dict[str, str], name: str) -> tuple[dict[str, Any], ...]:
    if float(wake["lr%time_scale"]) != 1:
        raise InputError(f"the lr_wake of {name} has a time_scale, which is not modelled. Remove it.")
    modes = []
    for count, line in enumerate(table, 1):
        frequency, strength, quality, order, angle = line.split(";")
        # Bmad's R/Q is the circuit's, in Ω/m^2m.
        r_over_q = 2 * float(wake["lr%amp_scale"]) * float(strength)
        r_over_q /= pieces.wavenumber(float(frequency)) ** (2 * int(order))
        q_loaded = float(quality) if 0 < float(quality) < 1e30 else None
        mode = TableMode(f"mode{count}", float(frequency), r_over_q, q_loaded, int(order), None)
        if not mode.azimuthal:
            modes.append(mode)
        elif angle.strip() == "none":
            modes.append(mode._replace(name=f"mode{count}a", polarization_deg=0.0))
            modes.append(mode._replace(name=f"mode{count}b", polarization_deg=90 / mode.azimuthal))
        else:
            modes.append(mode._replace(polarization_deg=360 * float(angle)))
    try:
        return tuple(pieces.resonances(modes))
    except pieces.CannotFollow as error:
        raise InputError(f"the cavity {name} {error}. Mend its lr_wake.") from None


def _mirrored_modes(steps: list[Step]) -> list[str]:
    oblique = [
        step.name
        for step in steps
        if step.cavity and any(abs(remainder(mode.get("polarization_deg", 0), 90)) > 1e-3 for mode in step.cavity.modes)
    ]
    if oblique and any(abs(step.matrix[0, 2]) + abs(step.matrix[1, 2]) / step.momentum > 1e-6 for step in steps):
        return [
            f"polarisation angles are read as in Bmad's manual ({some(oblique)}); its tracking mirrors them, which "
            "matters in this coupled lattice"
        ]
    return []


def _integrals(tao: _Tao) -> Integrals:
    figures = _fields(tao.ask("python ring_general 1@0|model"))
    return Integrals(*(float(figures[name]) for name in ("i2", "i3", "i4_a", "i5_a", "i4_b", "i5_b")))
