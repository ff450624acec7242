"""The file that `sympim-mpi import` writes. It is a released format.

It is TOML in SI units and eV. A change that an older reader would misread needs a new VERSION, and the reader must go
on taking every earlier one. Matrices act on (x, x′, y, y′, z, δ).

    the top      format, version, program, source, line; the particle's rest_energy, charge_number and first
                 kinetic_energy; the number of steps; notes on what was left out
    [twiss]      the optics at the start, if the lattice has them
    [ring]       in a ring: revolution_time, and the radiation by a deck's keys
    [[cavity]]   one piece of hardware: number, name, the fundamental's frequency unless its voltage is steady,
                 offset_x and offset_y from the orbit, and each mode by a deck's keys
    [[step]]     kind = "map": name, length, time and matrix, for up to half a turn of betatron phase
                 kind = "marker": name
                 kind = "passage": the cavity's number; this pass's voltage and phase_deg; the kinetic_energy after
                 it; the maps entrance and exit; its place in elegant's repeated lines
"""

import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.model import MAX_MAGNITUDE
from sympim_mpi.formats.text import read_text, without_look_alikes

FORMAT = "sympim-mpi lattice"
VERSION = 1

_PREAMBLE = """\
# Written by `sympim-mpi import`. Name it in route.file of a deck.
# Units are SI, and eV for energies. Matrices act on (x, x', y, y', z, delta) about the program's own orbit.
"""

Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Positive = Annotated[float, Field(ge=1 / MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
NotNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Row = Annotated[list[Number], Field(min_length=6, max_length=6)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Transport(_Record):
    """A way along which the orbit keeps its energy."""

    length: Number
    time: Number
    matrix: Annotated[list[Row], Field(min_length=6, max_length=6)]


class Map(Transport):
    kind: Literal["map"]
    name: str  # of the first and the last element that it stands for


class MarkerRecord(_Record):
    kind: Literal["marker"]
    name: str


class Passage(_Record):
    """The way to a cavity's centre, one kick there, and the way on to its exit."""

    kind: Literal["passage"]
    cavity: int  # its number
    voltage: NotNegative  # that the orbit meets on this pass
    phase_deg: Number  # 0 is the crest, and a positive one is later
    kinetic_energy: Positive  # at the exit
    lines: dict[str, int] = {}  # its place in each line that the route takes more than once
    entrance: Transport
    exit: Transport


class ModeRecord(_Record):
    name: str
    frequency: Positive
    r_over_q: Positive
    q_loaded: Positive | None = None
    azimuthal: int = 0
    polarization_deg: Number | None = None


class CavityRecord(_Record):
    """One piece of hardware."""

    number: int
    name: str
    frequency: Positive | None = None  # of the fundamental. Without one, its voltage is the same at any time
    offset_x: Number = 0.0  # of its axis from the orbit, on the first pass
    offset_y: Number = 0.0
    mode: list[ModeRecord] = []


class Twiss(_Record):
    beta_x: Positive
    alpha_x: Number
    beta_y: Positive
    alpha_y: Number
    dispersion_x: Number = 0.0
    dispersion_slope_x: Number = 0.0
    dispersion_y: Number = 0.0
    dispersion_slope_y: Number = 0.0


class RingRecord(_Record):
    """With the keys of a deck's [ring]."""

    revolution_time: Positive
    energy_loss: NotNegative | None = None
    damping_time_x: Positive | None = None
    damping_time_y: Positive | None = None
    damping_time_z: Positive | None = None
    geometric_emittance_x: NotNegative | None = None
    geometric_emittance_y: NotNegative | None = None
    energy_spread: NotNegative | None = None


class MapsFile(_Record):
    format: Literal["sympim-mpi lattice"]
    version: Literal[1]
    program: str
    source: str
    line: str
    rest_energy: Positive
    charge_number: Positive  # |q|/e
    kinetic_energy: Positive  # at the start
    steps: int  # how many follow, by which a file that is cut short shows
    notes: list[str] = []  # what the program's lattice holds and this file does not
    twiss: Twiss | None = None
    ring: RingRecord | None = None
    cavity: list[CavityRecord] = []
    step: list[Annotated[Map | MarkerRecord | Passage, Field(discriminator="kind")]] = []


def read_maps(path: Path) -> MapsFile:
    return parse_maps(without_look_alikes(read_text(path)), path)


def parse_maps(text: str, path: Path) -> MapsFile:
    again = "Mend it, or import the lattice again."
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged or cut short: {error}. {again}") from None
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise InputError(
            f"{path}: has version {version} of its format, and this sympim-mpi reads up to {VERSION}. "
            "Upgrade it, or import the lattice again."
        )
    try:
        maps = MapsFile.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        key = " ".join(str(part + 1) if isinstance(part, int) else part for part in first["loc"])
        raise InputError(f"{path}: {key}: {first['msg']}. {again}") from None
    if len(maps.step) != maps.steps:
        raise InputError(f"{path}: has {len(maps.step):,} steps, but says steps = {maps.steps}. {again}")
    cavities = {cavity.number: cavity for cavity in maps.cavity}
    if len(cavities) < len(maps.cavity):
        raise InputError(f"{path}: two of its cavities have the same number. {again}")
    for count, step in enumerate(maps.step, 1):
        if isinstance(step, Passage):
            if step.cavity not in cavities:
                raise InputError(f"{path}: step {count}: there is no cavity with number = {step.cavity}. {again}")
            if step.voltage and maps.ring and not cavities[step.cavity].frequency:
                raise InputError(f"{path}: step {count}: a voltage in a ring needs its cavity's frequency. {again}")
    return maps


def as_text(maps: MapsFile) -> str:
    content = maps.model_dump(exclude_defaults=True)
    return _PREAMBLE + "\n".join(_lines(content, "")) + "\n"


def _lines(table: dict[str, Any], heading: str) -> Iterator[str]:
    """TOML, laid out for reading: a matrix's rows and a cavity's modes each have a line."""
    inner = [key for key in ("twiss", "ring", "entrance", "exit") if key in table]
    repeated = [key for key in ("cavity", "step") if key in table and not heading]
    for key in sorted(table, key=lambda key: {"kind": 0, "name": 1}.get(key, 2)):
        if key not in inner + repeated:
            yield f"{key} = {_value(table[key])}"
    for key in inner:
        yield f"[{heading}.{key}]" if heading else f"\n[{key}]"
        yield from _lines(table[key], key)
    for key in repeated:
        for entry in table[key]:
            yield f"\n[[{key}]]"
            yield from _lines(entry, key)


def _value(value: Any) -> str:
    if isinstance(value, str):
        plain = value.encode(errors="replace").decode()
        return json.dumps(plain, ensure_ascii=False).replace("\x7f", r"\u007f")
    if isinstance(value, dict):
        pairs = (f"{key if key.isascii() and key.isidentifier() else _value(key)} = {_value(entry)}"
                 for key, entry in value.items())  # fmt: skip
        return f"{{ {', '.join(pairs)} }}"
    if not isinstance(value, list):
        return f"{value + 0.0:.14g}"
    if isinstance(value[0], float):
        return f"[{', '.join(map(_value, value))}]"
    return "[\n" + "".join(f"  {_value(entry)},\n" for entry in value) + "]"
