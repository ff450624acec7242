"""The tables [[cavity]], [[cavity.mode]] and [cavity.mode_table]."""

import re
from math import inf
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.deck.limits import MAX_COPIES, MAX_MODES
from sympim_mpi.deck.rf import Feedback, FeedForward, Microphonics, Pulse, check_port, check_shared_ports, has_port
from sympim_mpi.deck.route import Name
from sympim_mpi.deck.structure import CellFigure, check_structure
from sympim_mpi.deck.table import REQUIRED, Table, key, missing_key
from sympim_mpi.deck.values import (
    ANGLE,
    APERTURE,
    COLUMNS,
    DISTANCE,
    FREQUENCY,
    OFFSET,
    SEED,
    Choice,
    Count,
    File,
    Flag,
    KeyProblem,
    ListOf,
    Matrix,
    Quantity,
    Text,
    inside,
)
from sympim_mpi.deck.wall import POINTS, WALL_SHAPES, Band, HalfCell, check_wall, solved_mode_name

_Q = Quantity("", "3e6", above=0)
_BETA = Quantity("", "0.61", above=0, most=1)
MODEL = Choice("thick", "linear", "thin")
_WALLS = " ".join(WALL_SHAPES)
_OF_STRUCTURE: dict[str, Any] = {"only": "travelling", "needed": "travelling"}
_AZIMUTHAL = Count(0, 100)
_INDICES = ListOf(Count(0, MAX_MODES), "[8, 8, 3]", (3,))
_MODE_NAME = re.compile(r"(T[ME])[ _]?(?:(\d)(\d)(\d)|(\d{1,6})[_, ](\d{1,6})[_, ](\d{1,6}))", re.ASCII)


def parse_mode_name(name: str) -> tuple[str, int, int, int]:
    """The family, "TM" or "TE", and the indices m, n, p of a mode of a box or pillbox."""
    match = _MODE_NAME.fullmatch(name.strip().upper())
    if match is None:
        raise InputError(
            f'{shown(name)} is not the name of a mode; write it like "TM110" or "TE011", '
            'or like "TM1_12_0" if an index has several digits'
        )
    m, n, p = (int(index) for index in match.groups()[1:] if index is not None)
    return match[1], m, n, p


def mode_name(family: str, m: int, n: int, p: int) -> str:
    """The one spelling of that mode's name that results use."""
    return family + ("" if max(m, n, p) < 10 else "_").join(map(str, (m, n, p)))


class Mode(Table):
    """One mode of a cavity. With no voltage, field or stored energy it starts empty."""

    name: str = key(
        Text(), 'like "TM110" in a box or pillbox, "fundamental" or "m1_7" in a wall, or free text', REQUIRED
    )
    voltage: float | None = key(
        Quantity("V", "511 kV", least=0),
        "largest gain per unit charge of a rigid particle on the axis, at t = 0",
    )
    deflecting_voltage: float | None = key(
        Quantity("V", "3.4 MV", least=0), "largest Δp·c per unit charge that a dipole gives a rigid particle, at t = 0"
    )
    peak_field: float | None = key(Quantity("V/m", "20 MV/m", least=0), "largest E_z on the axis, at t = 0")
    stored_energy: float | None = key(Quantity("J", "10 mJ", least=0), "the mode's energy at t = 0")
    phase_deg: float = key(ANGLE, "the reference particle gains V cos φ; φ > 0 is after the crest", 0.0)
    phase_from: Literal["rigid", "crest"] = key(
        Choice("rigid", "crest"), "φ = 0 is the crest of a rigid particle, or that found by tracking", "rigid"
    )
    polarization_deg: float | None = key(
        ANGLE,
        "direction of the lobe of a mode with m ≥ 1, from x towards y",
        only=f"pillbox lumped map travelling {_WALLS}",
    )
    q_loaded: float | None = key(_Q, "loaded quality factor; if absent, the cavity's")
    detuning: float = key(Quantity("Hz", "200 Hz"), "added to the mode's frequency, not the generator's", 0.0)
    generator_power: float | None = key(Quantity("W", "200 kW", least=0), "forward power; needs a q_loaded")
    generator_frequency: float | None = key(FREQUENCY, "if absent, the mode's frequency before detuning")
    held: bool = key(Flag(), "if true, the field stays as it is set, whatever the beam takes or leaves", False)
    max_power: float | None = key(Quantity("W", "300 kW", above=0), "the most forward power that the amplifier gives")
    q0: float | None = key(_Q, "quality factor of the walls alone; if absent, the coupler is the only load")
    shares_port: str | None = key(Text(), "the name of another mode, whose coupler this one is behind too")
    port_sign: int = key(Count(-1, 1), "the sign, 1 or -1, with which it couples to that shared port", 1)
    feedback: Feedback | None = key(None, "a loop that holds the voltage")
    pulse: Pulse | None = key(None, "when the generator is on")
    feed_forward: FeedForward | None = key(None, "drive that is added for an expected beam")
    microphonics: Microphonics | None = key(None, "detuning that changes with time")
    design_beta: float | None = key(_BETA, "v/c at which R/Q is meant; if absent, the cavity's, or 1")

    frequency: float | None = key(
        FREQUENCY, "resonant frequency; a field map may hold it", only="lumped map travelling"
    )
    r_over_q: float | None = key(
        Quantity("Ohm", "1036 Ohm", above=0),
        "R/Q at design_beta, in the linac convention",
        only="lumped map travelling",
    )
    azimuthal: int | None = key(
        _AZIMUTHAL,
        "m, the periods around the axis; if absent, 0, or the strongest in a map",
        only="lumped map travelling",
    )

    file: Path | None = key(File(), "the field map", only="map")
    magnetic_file: Path | None = key(File(), "the magnetic field, if it was exported apart", only="map")
    map_energy: float | None = key(
        Quantity("J", "1 J", above=0), "energy stored at the field map's own amplitude", only="map"
    )
    file_columns: tuple[str, ...] | None = key(
        COLUMNS, 'the columns of a table with no header, like ["z mm", "Ez"]', only="map"
    )
    fit_radius: float | None = key(
        Quantity("m", "10 mm", above=0, usual=(0, 1)),
        "radius within which the field map is fitted",
        only="map",
    )

    _exclusive = (("voltage", "deflecting_voltage", "peak_field", "stored_energy"), ("r_over_q", "map_energy"))

    @property
    def is_excited(self) -> bool:
        """Whether it is given a field or a generator, and does not just start empty."""
        return any((self.voltage, self.deflecting_voltage, self.peak_field, self.stored_energy, self.generator_power))

    def _check(self) -> None:
        if self.held and not any(map(self._given, self._exclusive[0])):
            raise KeyProblem(("held",), "there is no field to hold; add voltage")
        if self.held and (has_port(self) or self.q_loaded is not None):
            raise KeyProblem(("held",), "a held mode has no generator and no load; remove their keys, or held")

    def _check_in(self, cavity: "Cavity") -> None:
        self._check_variant(cavity.shape, f'a mode of shape = "{cavity.shape}"')
        check_port(self, self.q_loaded or cavity.q_loaded)
        if self.file is not None:
            return
        for name in ("magnetic_file", "map_energy", "file_columns", "fit_radius"):
            if self._given(name):
                raise KeyProblem((name,), "describes a field map, but this mode has none; add file")
        if cavity.shape in ("lumped", "map", "travelling"):
            for name in ("frequency", "r_over_q"):
                if not self._given(name):
                    raise missing_key(Mode, name, "a mode without a field map needs it")
        m = parse_mode_name(self.name)[1] if cavity.shape == "pillbox" else self.azimuthal
        if self.polarization_deg and not m and cavity.shape not in WALL_SHAPES:
            mend = "remove it" if cavity.shape == "pillbox" else "remove it, or add azimuthal = 1 for a dipole"
            raise KeyProblem(("polarization_deg",), f"a mode with m = 0 has no direction; {mend}")


class ModeTable(Table):
    """A file that lists modes by their figures."""

    file: Path = key(File(), "the table of modes", REQUIRED)
    columns: tuple[str, ...] | None = key(
        COLUMNS, 'what its columns hold, like ["frequency GHz", "q_loaded", "strength", "skip"]'
    )
    convention: str | None = key(
        Choice(
            "linac_r_over_q",
            "circuit_r_over_q",
            "linac_shunt",
            "circuit_shunt",
            "bmad",
            "elegant",
            "kick_factor",
        ),
        "how the table states a mode's strength; a table that is matched to solved modes needs none",
    )
    azimuthal: int | None = key(_AZIMUTHAL, "m of its modes, if the table does not say")


class Cavity(Table):
    """A cavity, or a row of equal ones: a box, a pillbox, or modes given by figures or by field maps."""

    shape: Literal["box", "pillbox", "lumped", "map", "travelling", "elliptical", "contour"] = key(
        Choice("box", "pillbox", "lumped", "map", "travelling", *WALL_SHAPES), "the kind of cavity", REQUIRED
    )
    name: str | None = key(Name(), "by which a route mentions it")
    model: Literal["thick", "linear", "thin"] | None = key(MODEL, "how a bunch passes it; if absent, run.model")
    width: float | None = key(APERTURE, "full size in x", only="box", needed="box")
    height: float | None = key(APERTURE, "full size in y", only="box", needed="box")
    radius: float | None = key(
        APERTURE, "of a pillbox; otherwise the aperture", only="pillbox lumped map travelling", needed="pillbox"
    )
    length: float | None = key(
        Quantity("m", "10 cm", above=0), "size in z", only="box pillbox lumped", needed="box pillbox lumped"
    )
    position: float | None = key(DISTANCE, "z of the entrance; if absent, the previous cavity's exit")
    max_index: tuple[int, int, int] | None = key(
        _INDICES, "adds every mode up to [m, n, p] that the coupling can drive", only="box pillbox"
    )
    max_frequency: float | None = key(
        FREQUENCY, "adds every mode up to here that the coupling can drive", only=f"box pillbox {_WALLS}", needed=_WALLS
    )
    q_loaded: float | None = key(_Q, "for modes that state none; if absent, they are undamped")
    design_beta: float | None = key(_BETA, "for modes that state none, such as those of a table; if absent, 1")
    space_charge: tuple[int, int, int] | None = key(
        _INDICES, "adds the curl-free modes up to [m, n, p]", only="box pillbox"
    )
    copies: int = key(Count(1, MAX_COPIES), "number of such cavities in a row", 1)
    gap: float = key(DISTANCE, "drift between copies", 0.0)
    frequency_spread: float = key(
        Quantity("Hz", "1 MHz", least=0), "rms scatter of the modes that start empty and are not driven", 0.0
    )
    q_spread: float = key(Quantity("", "30 %", least=0, below=5), "rms scatter of ln Q of the same modes", 0.0)
    polarization_spread_deg: float = key(
        Quantity("deg", "10 deg", least=0), "rms scatter of their polarisations", 0.0, only="lumped map"
    )
    offset_spread: float = key(
        Quantity("m", "0.3 mm", least=0, usual=(0, 1)), "rms scatter of the cavity's axis, in x and in y", 0.0
    )
    seed: int = key(SEED, "seed of these scatters", 0)
    offset_x: float = key(OFFSET, "shift of the cavity's axis in x", 0.0)
    offset_y: float = key(OFFSET, "shift of the cavity's axis in y", 0.0)
    matrix: tuple[tuple[float, ...], ...] | None = key(
        Matrix(4), "thin 4 × 4 map of (x, x′, y, y′) at the exit of each copy"
    )
    cells: int | None = key(
        Count(1, 1000), "number of cells", only="elliptical travelling", needed="elliptical travelling"
    )
    mid_cell: HalfCell | None = key(None, "the half cell that is repeated", only="elliptical", needed="elliptical")
    first_cell: HalfCell | None = key(None, "the half cell at the entrance, if it differs", only="elliptical")
    last_cell: HalfCell | None = key(None, "the half cell at the exit, if it differs", only="elliptical")
    pipe_length: float | None = key(
        Quantity("m", "150 mm", least=0, usual=(0, 10)),
        "of the beam pipe at each end",
        only="elliptical",
        needed="elliptical",
    )
    wall: tuple[tuple[float, float], ...] | None = key(
        POINTS, "points [z, r], from the axis to the axis", only="contour"
    )
    file: Path | None = key(File(), "the wall, as a Superfish input or a table of z and r", only="contour")
    file_columns: tuple[str, ...] | None = key(
        COLUMNS, 'the columns of that table, like ["z mm", "r mm"]', only="contour"
    )
    max_azimuthal: int = key(Count(0, 20), "the highest order m that is solved for", 1, only=_WALLS)
    tune_to: float | None = key(FREQUENCY, "the wall's radius is changed until the fundamental is here", only=_WALLS)
    conductivity: float | None = key(
        Quantity("S/m", "58 MS/m", above=0, usual=(1e3, inf)), "of the wall, which gives each mode's Q₀", only=_WALLS
    )
    surface_resistance: float | None = key(
        Quantity("Ohm", "10 nOhm", above=0, usual=(0, 1)), "of the wall, the same at all frequencies", only=_WALLS
    )
    band: tuple[Band, ...] = key(None, "loaded Q by range of frequencies", (), many=True, only=_WALLS)

    frequency: float | None = key(FREQUENCY, "at which the wave has its phase advance", **_OF_STRUCTURE)
    phase_advance_deg: float | None = key(Quantity("deg", "120 deg"), "of the wave, per cell", **_OF_STRUCTURE)
    group_velocity: float | tuple[float, ...] | None = key(
        CellFigure(Quantity("", "1.2 %", above=0, below=1)), "over c", **_OF_STRUCTURE
    )
    r_over_q_per_length: float | tuple[float, ...] | None = key(
        CellFigure(Quantity("Ohm/m", "4 kOhm/m", above=0)), "in the linac convention", **_OF_STRUCTURE
    )
    q0: float | tuple[float, ...] | None = key(
        CellFigure(_Q), "quality factor of the cells' walls; if absent, they have no loss", only="travelling"
    )
    generator_power: float | None = key(Quantity("W", "35 MW", least=0), "forward power", only="travelling")
    generator_frequency: float | None = key(FREQUENCY, "if absent, the structure's frequency", only="travelling")
    phase_deg: float = key(ANGLE, "0 is the crest of the filled structure without beam", 0.0, only="travelling")

    mode: tuple[Mode, ...] = key(None, "modes, one by one", (), many=True)
    mode_table: ModeTable | None = key(None, "modes from a table", only=f"lumped map travelling {_WALLS}")
    pulse: Pulse | None = key(None, "when the generator is on", only="travelling")

    _exclusive = (("max_index", "max_frequency"), ("wall", "file"), ("conductivity", "surface_resistance"))

    @field_validator("mode")
    @classmethod
    def _spell_names(cls, modes: tuple[Mode, ...], info: ValidationInfo) -> tuple[Mode, ...]:
        shape = info.data.get("shape")
        if shape not in ("box", "pillbox", *WALL_SHAPES):
            return modes
        spelt = []
        for index, mode in enumerate(modes):
            try:
                name = solved_mode_name(mode.name) if shape in WALL_SHAPES else mode_name(*parse_mode_name(mode.name))
                spelt.append(mode.model_copy(update={"name": name}))
            except InputError as error:
                raise inside((index, "name"), error) from None
        return tuple(spelt)

    def _check(self) -> None:
        self._check_variant(self.shape, f'shape = "{self.shape}"')
        if self.shape in WALL_SHAPES:
            check_wall(self)
        elif self.mode_table and not self.mode_table.convention:
            raise inside(("mode_table",), missing_key(ModeTable, "convention"))
        if self.shape == "map" and not any(mode.file for mode in self.mode):
            raise KeyProblem(("mode",), 'shape = "map" needs a [[cavity.mode]] with a file; add one')
        if self.shape == "travelling":
            check_structure(self)
        elif not (self.mode or self.mode_table or self.max_index or self.max_frequency or self.space_charge):
            others = "a [cavity.mode_table]" if self.shape == "lumped" else "max_index or max_frequency"
            raise KeyProblem(("mode",), f"the cavity has no modes; add a [[cavity.mode]], or {others}")
        if self.space_charge and self.model not in (None, "thick"):
            raise KeyProblem(("model",), "space charge is always stepped, so such a cavity is thick; remove the key")
        for index, mode in enumerate(self.mode):
            try:
                mode._check_in(self)
            except InputError as error:
                raise inside(("mode", index), error) from None
        check_shared_ports(self.mode, self.q_loaded)
        for name, count in self._fewest_modes().items():
            if count > MAX_MODES:
                raise KeyProblem(
                    (name,),
                    f"asks for {count:,} modes or more, and the limit is {MAX_MODES:,}; ask for fewer",
                )

    def _fewest_modes(self) -> dict[str, int]:
        """How many modes the cavity has at least, as each key adds its share."""
        counts = {}
        for name, indices in (("max_index", self.max_index), ("space_charge", self.space_charge)):
            m, n, p = indices or (0, 0, 0)
            counts[name] = m * n * (p + 1 if name == "max_index" else p)
        listed = len(self.mode) + (self.cells or 0)
        counts["copies"] = self.copies * (max(listed, counts["max_index"]) + counts["space_charge"])
        return counts
