"""The table [[cavity]]."""

import re
from dataclasses import dataclass
from math import inf, radians, tan
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.geometry import METAL_ENDS, polygon_wall
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.limits import MAX_COPIES, MAX_MODES
from sympim_mpi.deck.mode import Mode, ModeTable, check_shared_ports, mode_name, parse_mode_name
from sympim_mpi.deck.rf import Pulse
from sympim_mpi.deck.route import Name
from sympim_mpi.deck.signatures import CavityKeys
from sympim_mpi.deck.table import missing_key
from sympim_mpi.deck.values import (
    ANGLE,
    APERTURE,
    BETA,
    COLUMNS,
    DECIMAL_COMMA,
    DISTANCE,
    FREQUENCY,
    OFFSET,
    QUALITY_FACTOR,
    SEED,
    Choice,
    Count,
    File,
    KeyProblem,
    ListOf,
    Quantity,
    SquareMatrix,
    inside,
)
from sympim_mpi.deck.wake import ShortRange
from sympim_mpi.deck.wall import ENDS, POINTS, WALL_SHAPES, WALLS, Band, HalfCell, solved_mode_name

MODEL: Choice = Choice("thick", "linear", "thin")
_OF_STRUCTURE: dict[str, Any] = {"only": "travelling", "needed": "travelling"}
_INDICES = ListOf(Count(0, MAX_MODES), "[8, 8, 3]", (3,))
MAX_CELLS = 500  # the time and the memory for a structure's tables grow as the cube and the square of this
_BAND_BELOW, _BAND_ABOVE = 0.9, 10.0  # by how many times the frequency the passband may reach below it and above it


@dataclass(frozen=True)
class CellFigure:
    """One number for all cells, or a list of numbers."""

    item: Quantity

    def read(self, value: Any) -> float | tuple[float, ...]:
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
            return ListOf(self.item, "[first, last]").read(value)
        return self.item.read(value)


def cell_by_cell(figure: float | tuple[float, ...], cells: int) -> list[float]:
    """A pair stands for the first and the last cell, with a straight line between them."""
    values = figure if isinstance(figure, tuple) else (figure,)
    if len(values) == cells:
        return list(values)
    inner = (values[0] + (values[-1] - values[0]) * cell / (cells - 1) for cell in range(cells - 1))
    return [*inner, values[-1]]  # round-off could take a last value that is far below the first to 0


class Cavity(CavityKeys):
    """A cavity, or a row of equal ones: a box, a pillbox, or modes given by figures or by field maps."""

    shape: Literal["box", "pillbox", "lumped", "map", "travelling", "elliptical", "contour"] = key(
        Choice("box", "pillbox", "lumped", "map", "travelling", *WALL_SHAPES),
        'the kind of cavity. `"box"` and `"pillbox"` have analytic modes. A `"lumped"` cavity has modes given by '
        'their figures. A `"map"` has at least one mode from a file, and spans the files\' range in z. An '
        '`"elliptical"` cavity and a `"contour"` have the modes that are [solved from their wall](walls.md). A '
        '`"travelling"` one is a [chain of cells](rf.md#travelling-wave-structures)',
        REQUIRED,
    )
    name: str | None = key(Name(), "the name by which a route mentions it. A deck with a route needs it")
    model: Literal["thick", "linear", "thin"] | None = key(
        MODEL,
        '`"thick"`, `"linear"` or `"thin"` for this cavity; if absent, that of [`[run]`](#run). A cavity with '
        "`space_charge` is always thick",
    )
    width: float | None = key(APERTURE, "full size in x", only="box", needed="box")
    height: float | None = key(APERTURE, "full size in y", only="box", needed="box")
    radius: float | None = key(
        APERTURE, "of a pillbox; otherwise the aperture", only="pillbox lumped map travelling", needed="pillbox"
    )
    length: float | None = key(
        Quantity("m", "10 cm", above=0), "size in z", only="box pillbox lumped", needed="box pillbox lumped"
    )
    position: float | None = key(
        DISTANCE,
        "z of the entrance; if absent, the previous cavity's exit. The first cavity's is 0. With a route, use a "
        "drift instead",
    )
    max_index: tuple[int, int, int] | None = key(
        _INDICES, 'adds every TM mode up to [m, n, p], and with `coupling = "full"` every TE mode', only="box pillbox"
    )
    max_frequency: float | None = key(
        FREQUENCY,
        "instead of `max_index`: adds those modes up to here. A wall needs it",
        only=f"box pillbox {WALLS}",
        needed=WALLS,
    )
    q_loaded: float | None = key(QUALITY_FACTOR, "for modes that state none; if absent, they are undamped")
    design_beta: float | None = key(BETA, "for modes that state none, such as those of a mode table; if absent, 1")
    space_charge: tuple[int, int, int] | None = key(
        _INDICES, "adds the curl-free modes up to [m, n, p]", only="box pillbox"
    )
    copies: int = key(Count(1, MAX_COPIES), "number of such cavities in a row", 1)
    gap: float = key(DISTANCE, "drift between copies", 0.0)
    frequency_spread: float = key(
        Quantity("Hz", "1 MHz", least=0), "rms scatter of the modes that start empty and are not driven", 0.0
    )
    q_spread: float = key(
        Quantity("", "30 %", least=0, below=5), 'rms scatter of ln Q of the same modes, like `"30 %"`', 0.0
    )
    polarization_spread_deg: float = key(
        Quantity("deg", "10 deg", least=0), "rms scatter of their polarisations", 0.0, only="lumped map"
    )
    detuning_spread: float = key(
        Quantity("Hz", "20 Hz", least=0),
        "rms scatter of the detuning of the standing modes that a generator drives, which keeps its frequency",
        0.0,
    )
    offset_spread: float = key(
        Quantity("m", "0.3 mm", least=0, usual=(0, 1)), "rms scatter of the cavity's axis, in x and in y", 0.0
    )
    seed: int = key(SEED, "seed of these scatters, which differ from cavity to cavity", 0)
    offset_x: float = key(OFFSET, "shift of the cavity's axis", 0.0)
    offset_y: float = key(OFFSET, "shift of the cavity's axis", 0.0)
    matrix: tuple[tuple[float, ...], ...] | None = key(
        SquareMatrix(4), "thin 4 × 4 map of (x, x′, y, y′) at the exit of each copy"
    )
    cells: int | None = key(
        Count(1, 1000),
        "number of cells; a structure has 2 to 500",
        only="elliptical travelling",
        needed="elliptical travelling",
    )
    mid_cell: HalfCell | None = key(None, "the half cell that is repeated", only="elliptical", needed="elliptical")
    first_cell: HalfCell | None = key(None, "the half cell at the entrance, if it differs", only="elliptical")
    last_cell: HalfCell | None = key(None, "the half cell at the exit, if it differs", only="elliptical")
    pipe_length: float | None = key(
        Quantity("m", "150 mm", least=0, usual=(0, 10)),
        "of the beam pipe at each end; may be 0",
        only="elliptical",
        needed="elliptical",
    )
    wall: tuple[tuple[float, float], ...] | None = key(
        POINTS, "points `[[z, r], …]`, from the axis to the axis", only="contour"
    )
    file: Path | None = key(File(), "instead of `wall`: a Superfish input, or a table of z and r", only="contour")
    file_columns: tuple[str, ...] | None = key(
        COLUMNS, 'the columns of that table, like `["z mm", "r mm"]`', only="contour"
    )
    ends: tuple[str, str] | None = key(
        ENDS,
        'what [closes](walls.md#the-ends) the entrance and the exit: `"metal"`, `"magnetic"` or `"mirror"`; if absent, '
        "metal, or what a Superfish input says",
        only=WALLS,
    )
    max_azimuthal: int = key(Count(0, 20), "the highest order m that is solved for", 1, only=WALLS)
    tune_to: float | None = key(FREQUENCY, "the wall's radius is changed until the fundamental is here", only=WALLS)
    conductivity: float | None = key(
        Quantity("S/m", "58 MS/m", above=0, usual=(1e3, inf)), "of the wall, which gives each mode's Q₀", only=WALLS
    )
    surface_resistance: float | None = key(
        Quantity("Ohm", "10 nOhm", above=0, usual=(0, 1)),
        "instead of `conductivity`; the same at all frequencies",
        only=WALLS,
    )
    band: tuple[Band, ...] = key(None, "loaded Q by range of frequencies", (), many=True, only=WALLS)

    frequency: float | None = key(FREQUENCY, "at which the wave has its phase advance", **_OF_STRUCTURE)
    phase_advance_deg: float | None = key(
        Quantity("deg", "120 deg"),
        "of the wave, per cell; between 0 and 180. Its phase velocity is `design_beta` × c",
        **_OF_STRUCTURE,
    )
    group_velocity: float | tuple[float, ...] | None = key(
        CellFigure(Quantity("", "1.2 %", above=0, below=1)),
        "over c. This and the next two are each one number, a pair for the first and the last cell, or a list for"
        " all cells",
        **_OF_STRUCTURE,
    )
    r_over_q_per_length: float | tuple[float, ...] | None = key(
        CellFigure(Quantity("Ohm/m", "4 kOhm/m", above=0)), "in the linac convention", **_OF_STRUCTURE
    )
    q0: float | tuple[float, ...] | None = key(
        CellFigure(QUALITY_FACTOR),
        "quality factor of the cells' walls; if absent, they have no loss",
        only="travelling",
    )
    generator_power: float | None = key(
        Quantity("W", "35 MW", least=0), "forward power. A `pulse` may go with it, as for a mode", only="travelling"
    )
    generator_frequency: float | None = key(FREQUENCY, "if absent, the structure's frequency", only="travelling")
    phase_deg: float = key(ANGLE, "0 is the crest of the filled structure without beam", 0.0, only="travelling")

    mode: tuple[Mode, ...] = key(None, "modes, one by one", (), many=True)
    mode_table: ModeTable | None = key(None, "modes from a table", only=f"lumped map travelling {WALLS}")
    short_range: ShortRange | None = key(None, "its whole [wake within a bunch](short-range.md)")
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
            self._check_wall()
        elif self.mode_table and not self.mode_table.convention:
            raise inside(("mode_table",), missing_key(ModeTable, "convention"))
        if self.shape == "map" and not any(mode.file for mode in self.mode):
            raise KeyProblem(("mode",), 'shape = "map" needs a [[cavity.mode]] with a file; add one')
        if self.shape == "travelling":
            self._check_structure()
        elif not (self.mode or self.mode_table or self.max_index or self.max_frequency or self.space_charge):
            others = "a [cavity.mode_table]" if self.shape == "lumped" else "max_index or max_frequency"
            raise KeyProblem(("mode",), f"the cavity has no modes; add a [[cavity.mode]], or {others}")
        if self.space_charge and self.model not in (None, "thick"):
            raise KeyProblem(("model",), "space charge is always stepped, so such a cavity is thick; remove the key")
        for index, mode in enumerate(self.mode):
            try:
                mode._check_in(self.shape, self.q_loaded)
            except InputError as error:
                raise inside(("mode", index), error) from None
        check_shared_ports(self.mode, self.q_loaded)
        for name, count in self._fewest_modes().items():
            if count > MAX_MODES:
                raise KeyProblem(
                    (name,),
                    f"asks for {count:,} modes or more, and the limit is {MAX_MODES:,}; ask for fewer",
                )

    def _check_wall(self) -> None:
        """Refuse the keys of a cavity of one of the WALL_SHAPES that do not go together."""
        if self.shape == "contour" and not (self.wall or self.file):
            raise missing_key(Cavity, "wall", 'shape = "contour" needs it, or a file')
        if self.file_columns and not self.file:
            raise KeyProblem(("file_columns",), "describes a table, but the cavity has none; add file")
        if self.tune_to and self.max_frequency and self.tune_to * 1.0001 > self.max_frequency:
            raise KeyProblem(("max_frequency",), "must be above tune_to, so that the fundamental is among the modes")
        if self.shape == "elliptical" and "mirror" in (self.ends or ()):
            raise KeyProblem(("ends",), 'elliptical cells are whole, so neither end is a "mirror"; state more cells')
        if self.wall:
            try:
                wall = polygon_wall(self.wall)
            except InputError as error:
                raise inside(("wall",), error) from None
            try:
                wall.with_ends(self.ends or METAL_ENDS)
            except InputError as error:
                raise inside(("ends",), error) from None
        for index, mode in enumerate(self.mode):
            if mode.polarization_deg is not None and not re.fullmatch(r"m[1-9]\d*_\d+", mode.name):
                mend = f"set that of {mode.name[:-1]}, which it follows" if mode.name[-1] == "s" else "m = 0 has none"
                raise KeyProblem(("mode", index, "polarization_deg"), f"{mode.name} takes no direction; {mend}")

    def _check_structure(self) -> None:
        """Refuse the keys of a travelling-wave structure that do not go together."""
        cells = self.cells or 2
        advance = self.phase_advance_deg or 0.0
        if not 2 <= cells <= MAX_CELLS:
            raise KeyProblem(
                ("cells",), f"a structure has 2 or more and at most {MAX_CELLS}, not {cells}; split a longer one"
            )
        if not 1e-30 < advance < 180:
            raise KeyProblem(
                ("phase_advance_deg",),
                f"must lie between 0 and 180, not {advance:g}, since no wave travels at the edge of a passband; "
                'describe a standing wave with shape = "lumped"',
            )
        for name in ("group_velocity", "r_over_q_per_length", "q0"):
            figure = getattr(self, name)
            if isinstance(figure, tuple) and len(figure) not in (1, 2, cells):
                raise KeyProblem(
                    (name,),
                    f"has {len(figure)} values for {cells} cells; give one for all, a pair for the first and the last "
                    f"cell, or one for each ({DECIMAL_COMMA})",
                )
        # For the phase velocity v, the passband reaches (v_g/v) ω/φ × tan(φ/2) below ω, and the same × cot(φ/2) above.
        fastest = max(cell_by_cell(self.group_velocity or 0.0, cells))
        angle = radians(advance)
        slope = tan(angle / 2)
        limit = (self.design_beta or 1.0) * min(1.0, _BAND_BELOW * angle / slope, _BAND_ABOVE * angle * slope)
        if fastest >= limit:
            raise KeyProblem(
                ("group_velocity",),
                f"no chain of cells has {fastest:g} c at {advance:g}° a cell and this phase velocity; it must be below "
                f'{limit:.3g}. It is a share of c, so write 1.2 % as 0.012 or as "1.2 %"',
            )
        for name in ("generator_frequency", "pulse"):
            if self._given(name) and self.generator_power is None:
                raise KeyProblem((name,), "there is no generator; add generator_power")

    def _fewest_modes(self) -> dict[str, int]:
        """How many modes the cavity has at least, as each key adds its share."""
        counts = {}
        for name, indices in (("max_index", self.max_index), ("space_charge", self.space_charge)):
            m, n, p = indices or (0, 0, 0)
            counts[name] = m * n * (p + 1 if name == "max_index" else p)
        listed = len(self.mode) + (self.cells or 0)
        counts["copies"] = self.copies * (max(listed, counts["max_index"]) + counts["space_charge"])
        return counts
