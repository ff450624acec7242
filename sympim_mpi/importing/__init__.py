"""Asks a lattice's own program for its maps. This is the only part that runs another code.

    tao.py, elegant.py, madx.py   ask one program each, and return an `Orbit`
    condense.py                   turns that into the file's content, and checks it

`formats/lattices/maps_file.py` defines the file.
"""

import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.values import Quantity
from sympim_mpi.formats.lattices.maps_file import Passage, as_text, parse_maps
from sympim_mpi.formats.recognise import Format, expect, recognise
from sympim_mpi.importing import elegant, madx, tao
from sympim_mpi.importing.condense import check_against_program, condense
from sympim_mpi.importing.orbit import Orbit, Request
from sympim_mpi.storage.files import replacing, writing

# These cannot end a word or a string in any of the three languages.
_LINE_NAME = re.compile(r"\w[\w.\-]{0,79}", re.ASCII)


class _Language(NamedTuple):
    word: str  # in the name of its program
    ask: Callable[[Request], Orbit]


_LANGUAGES = {
    Format.BMAD_LATTICE: _Language("tao", tao.ask),
    Format.ELEGANT_LATTICE: _Language("elegant", elegant.ask),
    Format.MADX_INPUT: _Language("mad", madx.ask),
}


def run_import(
    lattice: Path, output: Path, program: str | None, line: str | None, energy: float | str | None, timeout: float | str
) -> dict[str, Any]:
    """Write the file, and return its main figures. `energy` is the kinetic energy at the start."""
    lattice = lattice.expanduser()
    output = output.expanduser()
    energy = None if energy is None else _quantity("--energy", Quantity("eV", "5 MeV", above=0), energy)
    timeout = _quantity("--timeout", Quantity("s", "5 min", above=0), timeout)
    language = _language(lattice, program)
    if line is not None and not _LINE_NAME.fullmatch(line):
        raise InputError(f"the line {shown(line)} cannot be named to a program. Use letters, digits, _, . and - only.")
    if os.path.lexists(output) and not (output.is_file() and recognise(output) is Format.IMPORTED_LATTICE):
        raise InputError(f"{output}: exists, and is no imported lattice, so it is not replaced. Choose another name.")
    with tempfile.TemporaryDirectory(prefix="sympim-import-") as scratch:
        orbit = language.ask(Request(lattice, Path(scratch), program, line, energy, timeout))
    text = as_text(condense(orbit, lattice))
    maps = parse_maps(text, output)
    matrix_error, energy_error = check_against_program(maps, orbit, lattice)
    with writing(output.parent):
        output.parent.mkdir(parents=True, exist_ok=True)
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8")
    for note in maps.notes:
        warn(f"{lattice}: {note}.")
    passages = [step for step in maps.step if isinstance(step, Passage)]
    return {
        "program": maps.program,
        "line": maps.line,
        "closes": maps.ring is not None,
        "length_m": float(sum(step.length for step in orbit.steps)),
        "flight_time_s": float(sum(step.time for step in orbit.steps)),
        "kinetic_energy_in_eV": maps.kinetic_energy,
        "kinetic_energy_out_eV": passages[-1].kinetic_energy if passages else maps.kinetic_energy,
        "cavities": [cavity.name for cavity in maps.cavity],
        "passages": len(passages),
        "modes": sum(len(cavity.mode) for cavity in maps.cavity),
        "matrix_error": matrix_error,
        "energy_error": energy_error,
    }


def _quantity(flag: str, kind: Quantity, value: float | str) -> float:
    try:
        return kind.read(value)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _language(lattice: Path, program: str | None) -> _Language:
    """The three share their simplest statements, so a program that is named decides."""
    if recognise(lattice) in (*_LANGUAGES, Format.TEXT):
        for language in _LANGUAGES.values():
            if program and language.word in os.path.basename(program).lower():
                return language
    if recognise(lattice) is Format.TEXT:
        raise InputError(f"{lattice}: shows no language of lattices. Name its program: --with tao, elegant or madx.")
    return _LANGUAGES[expect(lattice, "a lattice of Bmad, elegant or MAD-X", *_LANGUAGES)]
