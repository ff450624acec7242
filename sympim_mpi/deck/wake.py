"""The table [cavity.short_range], and the keys that it shares with an element of kind "wake"."""

from pathlib import Path
from typing import Any

from sympim_mpi.deck.key import key
from sympim_mpi.deck.signatures import ShortRangeKeys
from sympim_mpi.deck.table import Table
from sympim_mpi.deck.values import COLUMNS, Count, File, Flag, KeyProblem, Quantity

_OF_CELLS = ("iris_radius", "gap", "period")
_FORMS_OF_AN_ELEMENT = (
    ("file", "columns"),
    ("radius", "conductivity"),
    ("frequency", "q_loaded", "shunt_impedance", "transverse_impedance"),
)
_CELL_SIZE = Quantity("m", "35 mm", least=1e-6, most=100, usual=(0, 1))


def file_key(**options: Any) -> Any:
    return key(File(), "a [table](short-range.md#tables) of a point charge's wake", **options)


def columns_key(**options: Any) -> Any:
    return key(COLUMNS, 'what its columns hold, like `["s mm", "Wz V/pC", "skip"]`', **options)


def factor_key(**options: Any) -> Any:
    return key(Quantity("", "9", above=0, most=1e12), "multiplies the wake", 1.0, **options)


def slices_key(**options: Any) -> Any:
    return key(Count(4, 4096), "of a bunch; if absent, 64 to 256, by the number of macroparticles", **options)


def check_wake_element(table: Table) -> None:
    """It is a table, a resistive pipe or a resonator."""
    forms = [[name for name in form if table._given(name)] for form in _FORMS_OF_AN_ELEMENT]
    begun = [given for given in forms if given]
    if not begun:
        raise KeyProblem(("file",), "missing; give a table, a pipe's conductivity, or a resonator's frequency")
    if len(begun) > 1:
        raise KeyProblem((begun[1][0],), f"belongs to another kind of wake than {begun[0][0]}; make two elements")
    of_table, of_pipe, _ = forms
    needed = ["file"] if of_table else ["radius", "conductivity", "length"] if of_pipe else ["frequency", "q_loaded"]
    if not (of_table or of_pipe or table._given("transverse_impedance")):
        needed.append("shunt_impedance")
    for name in needed:
        if not table._given(name):
            raise KeyProblem((name,), f"missing; a wake with {begun[0][0]} needs it")


class ShortRange(ShortRangeKeys):
    """The whole wake of a cavity within a bunch, from a table or from the size of its cells."""

    file: Path | None = file_key()
    columns: tuple[str, ...] | None = columns_key()
    iris_radius: float | None = key(_CELL_SIZE, "instead of `file`: of a chain of cells, for Bane's formulas")
    gap: float | None = key(_CELL_SIZE, "between two irises")
    period: float | None = key(_CELL_SIZE, "the length of a cell")
    factor: float = factor_key()
    slices: int | None = slices_key()
    distributed: bool = key(Flag(), "whether it deflects all along the cavity, and not only at its centre", False)

    _exclusive = tuple(("file", name) for name in _OF_CELLS)

    def _check(self) -> None:
        if self.file:
            return
        if not any(map(self._given, _OF_CELLS)):
            raise KeyProblem(("file",), "missing; give a table, or iris_radius, gap and period")
        for name in _OF_CELLS:
            if not self._given(name):
                raise KeyProblem((name,), "missing; Bane's formulas need iris_radius, gap and period")
        if self.columns:
            raise KeyProblem(("columns",), "is for a table; remove it")
        if (self.gap or 0.0) > (self.period or 0.0):
            raise KeyProblem(("gap",), "is longer than the period, which is the gap and one iris; check both")
