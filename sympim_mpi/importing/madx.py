"""Asks MAD-X. It runs the user's script first, and starts a second time for a ring, with the RF off."""

import re
import shutil
import sys
from importlib.util import find_spec
from math import hypot
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.pieces import Matrix
from sympim_mpi.importing.folders import LATTICE, OURS, copied_folder
from sympim_mpi.importing.orbit import Integrals, Orbit, OrbitPassage, Request, Step, converted, momentum_of
from sympim_mpi.importing.process import find_program, started
from sympim_mpi.lattice.survey import returns_to_start

_INSTALL = "Install MAD-X, or its Python package with `pip install cpymad`."
_WITH_CPYMAD = "import sys; from cpymad import libmadx as m; m.start(); m.input(f'call, file={sys.argv[1]};')"
_INDICES = [f"{row}{column}" for row in range(1, 7) for column in range(1, 7)]
_COLUMNS = "name, keyword, s, angle, tilt, volt, lag, freq, harmon, x, y, t, pt"
_MARKERS = ("MARKER", "MONITOR", "HMONITOR", "VMONITOR", "INSTRUMENT")
_RADIATES = r"(?i)\bbeam\s*,(?:[^;]*,)?\s*radiate\s*(?:=\s*true\s*)?[,;]"
_STATES_ENERGY = r"(?i)\bbeam\s*,[^;]*\benergy\s*:?="
_NAME = r"([a-z_][\w.]*)"


class _TwissTable(NamedTuple):
    header: dict[str, str]
    columns: dict[str, tuple[str, ...]]

    @classmethod
    def read(cls, path: Path) -> "_TwissTable":
        lines = [line.replace('"', "").split() for line in path.read_text(errors="replace").splitlines()]
        names = next(line[1:] for line in lines if line[0] == "*")
        rows = [line for line in lines if line[0] not in ("@", "*", "$")]
        header = {line[1]: " ".join(line[3:]) for line in lines if line[0] == "@"}
        return cls(header, dict(zip(names, zip(*rows, strict=True), strict=True)))

    def numbers(self, name: str) -> Matrix:
        return np.array(self.columns[name], float)

    def matrices(self, prefix: str) -> Matrix:
        return np.array([self.numbers(prefix + index) for index in _INDICES]).T.reshape(-1, 6, 6)


def ask(request: Request) -> Orbit:
    if request.program is None and not shutil.which("madx") and find_spec("cpymad"):
        command = [sys.executable, "-P", "-c", _WITH_CPYMAD]
    else:
        command = [find_program(request, "madx", _INSTALL)]
    folder, script = copied_folder(request.lattice, request.scratch)
    setup = _setup(request, script)
    optics, sectors = _run(command, folder, request, setup, "betx=1, bety=1")
    keywords = optics.columns["KEYWORD"]
    lengths = np.diff(optics.numbers("S"), prepend=0)
    closes = returns_to_start(zip(lengths, optics.numbers("ANGLE"), optics.numbers("TILT"), strict=True))
    closes &= bool(np.abs(optics.numbers("PT")).max() < 0.05)
    as_written = optics
    if closes:
        cavities = {
            name for name, keyword in zip(optics.columns["NAME"], keywords, strict=True) if keyword == "RFCAVITY"
        }
        setup += [f"{name}, volt=0;" for name in sorted(cavities) if re.fullmatch(_NAME, name.lower())]
        optics, sectors = _run(command, folder, request, setup, "chrom")

    rest_energy, reference = (1e9 * float(optics.header[name]) for name in ("MASS", "PC"))
    if not request.energy and float(optics.header["ENERGY"]) == 1 and not re.search(_STATES_ENERGY, script):
        raise InputError(
            f"{request.lattice}: leaves the beam as MAD-X's default. Give the kinetic energy at the start with "
            "--energy, or add a BEAM statement."
        )
    speed = c * reference / hypot(reference, rest_energy)
    kinetic = hypot(reference, rest_energy) - rest_energy + reference * optics.numbers("PT")
    if not kinetic.min() > 0:
        raise InputError(f"{request.lattice}: its cavities stop the beam. Check the energy.")
    momenta = [momentum_of(energy, rest_energy) for energy in kinetic]
    # MAD-X divides by the first momentum throughout, and its T is −cΔt.
    units = np.diag([1, reference] * 3)
    times = np.diff(optics.numbers("S") / speed - optics.numbers("T") / c, prepend=0)
    volts, lags, frequencies, harmonics = (as_written.numbers(name) for name in ("VOLT", "LAG", "FREQ", "HARMON"))
    x, y = optics.numbers("X"), optics.numbers("Y")
    steps = []
    for row, matrix in enumerate(sectors):
        name = optics.columns["NAME"][row]
        cavity = None
        if keywords[row] == "RFCAVITY":
            frequency = frequencies[row] * 1e6 or harmonics[row] * speed / lengths.sum()
            cavity = OrbitPassage(row, frequency, volts[row] * 1e6, 360 * lags[row] - 90, offset=(-x[row], -y[row]))
        is_marker = keywords[row] in _MARKERS and not lengths[row]
        if not name.endswith(("$START", "$END")):
            matrix = converted(matrix, units, units)
            steps.append(Step(name, lengths[row], times[row], matrix, momenta[row], is_marker, cavity))

    whole = converted(optics.matrices("RE")[-1], units, units)
    has_rf = not closes and any(step.cavity for step in steps)
    integrals = Integrals(*(float(optics.header[f"SYNCH_{number}"]) for number in "2345")) if closes else None
    return Orbit(
        program=f"MAD-X {optics.header['ORIGIN'].split()[0]}",
        line=optics.header["SEQUENCE"],
        rest_energy=rest_energy,
        charge_number=abs(float(optics.header["CHARGE"])),
        momentum=momenta[0],
        steps=steps,
        whole_matrix=whole[:4, :4] if has_rf else whole,
        final_momentum=momenta[-1],
        closes=closes,
        integrals=integrals,
        notes=["synchrotron radiation is left out"] if not closes and re.search(_RADIATES, script) else [],
    )


def _setup(request: Request, script: str) -> list[str]:
    """What follows the user's script. USE would drop that script's errors, so it is given only where it must be."""
    used = re.findall(rf"(?i)\buse\s*,\s*(?:(?:sequence|period)\s*=\s*)?{_NAME}", script)
    defined = re.findall(rf"(?i){_NAME}\s*:\s*(?:sequence|line)\b", script)
    line = request.line or [None, *defined, *used][-1]
    if line is None:
        raise InputError(f"{request.lattice}: defines no sequence or line. Import the file that calls this one.")
    if not re.fullmatch(_NAME, line.lower()):
        raise InputError(f"{request.lattice}: {line} is no name in MAD-X. Check --line.")
    statements = []
    if not used or used[-1].lower() != line.lower():
        statements.append(f"use, sequence={line};")
    # A sequence has the common beam, unless one was given for it by name.
    has_beam = re.search(rf"(?i)\bbeam\s*,[^;]*\bsequence\s*=\s*\"?{re.escape(line)}\"?\s*[,;]", script)
    statement, beam = (f"beam, sequence={line}", f"beam%{line}") if has_beam else ("beam", "beam")
    statements.append(f"{statement}, radiate=false;")
    if request.energy:
        statements.append(f"{statement}, energy={beam}->mass + {request.energy / 1e9!r};")
    return statements


def _run(
    command: list[str], folder: Path, request: Request, setup: list[str], start: str
) -> tuple[_TwissTable, Matrix]:
    """The optics, and each element's map. `start` says how TWISS is to begin."""
    statements = [
        "option, -echo, -info;",
        "beam;",
        f"call, file={LATTICE};",
        *setup,
        'set, format="24.16e";',
        "select, flag=twiss, clear;",
        f"select, flag=twiss, column={_COLUMNS}, {', '.join(f're{index}' for index in _INDICES)};",
        "select, flag=interpolate, clear;",
        "select, flag=sectormap, clear;",
        "select, flag=sectormap, full;",
        f"twiss, {start}, rmatrix, sectormap, sectorfile={OURS}sectors.tfs, file={OURS}optics.tfs;",
    ]
    (folder / f"{OURS}run.madx").write_text("\n".join(statements) + "\n")
    for earlier in folder.glob(f"{OURS}*.tfs"):
        earlier.unlink()
    with started("MAD-X", [*command, f"{OURS}run.madx"], folder, request) as process:
        process.finish()
        try:
            optics, sectors = (_TwissTable.read(folder / f"{OURS}{name}.tfs") for name in ("optics", "sectors"))
            names = optics.columns["NAME"]
            if sectors.columns["NAME"][-len(names) :] == names:  # with CHROM, a pass at another energy comes first
                return optics, sectors.matrices("R")[-len(names) :]
        except (OSError, ValueError, KeyError, IndexError, StopIteration):
            pass
        raise process.failure("found no optics")
