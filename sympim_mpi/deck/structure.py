"""The keys of a [[cavity]] with shape = "travelling"."""

from dataclasses import dataclass
from math import radians, tan
from typing import TYPE_CHECKING, Any

from sympim_mpi.deck.values import DECIMAL_COMMA, KeyProblem, ListOf, Quantity

if TYPE_CHECKING:
    from sympim_mpi.deck.cavity import Cavity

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
    return [values[0] + (values[-1] - values[0]) * cell / (cells - 1) for cell in range(cells)]


def check_structure(cavity: "Cavity") -> None:
    cells, advance = cavity.cells or 2, cavity.phase_advance_deg or 0.0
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
        figure = getattr(cavity, name)
        if isinstance(figure, tuple) and len(figure) not in (1, 2, cells):
            raise KeyProblem(
                (name,),
                f"has {len(figure)} values for {cells} cells; give one for all, a pair for the first and the last "
                f"cell, or one for each ({DECIMAL_COMMA})",
            )
    # For the phase velocity v, the passband reaches (v_g/v) ω/φ × tan(φ/2) below ω, and the same × cot(φ/2) above.
    fastest = max(cell_by_cell(cavity.group_velocity or 0.0, cells))
    angle, slope = radians(advance), tan(radians(advance) / 2)
    limit = (cavity.design_beta or 1.0) * min(1.0, _BAND_BELOW * angle / slope, _BAND_ABOVE * angle * slope)
    if fastest >= limit:
        raise KeyProblem(
            ("group_velocity",),
            f"no chain of cells has {fastest:g} c at {advance:g}° a cell and this phase velocity; it must be below "
            f'{limit:.3g}. It is a share of c, so write 1.2 % as 0.012 or as "1.2 %"',
        )
    for name in ("generator_frequency", "pulse"):
        if cavity._given(name) and cavity.generator_power is None:
            raise KeyProblem((name,), "there is no generator; add generator_power")
