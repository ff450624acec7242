"""One row of a mode table: its cells by name, its quality factors and its strength."""

import math
from collections.abc import Iterable

from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.units import unit_factor
from sympim_mpi.formats.columns import Column, column_factor
from sympim_mpi.formats.modes.names import COLUMNS_KEY, STRENGTHS
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten

# The columns that can hold each convention's figure. A column called "strength" stands for the first.
_FIGURES = {
    "linac_r_over_q": ("r_over_q", "ra_over_q"),
    "circuit_r_over_q": ("r_over_q",),
    "linac_shunt": ("shunt_impedance", "ra"),
    "circuit_shunt": ("shunt_impedance",),
    "bmad": ("r_over_q",),
    "elegant": ("r_over_q", "shunt_impedance", "ra", "ra_over_q"),
    "kick_factor": ("kick_factor",),
}
_SHUNTS = "shunt_impedance", "ra"
# Columns that say the same agree to this, beside their rounding; and to the second figure however they are rounded.
_AGREEMENT = 0.005, 0.05


def strength_columns(table: NumberTable, columns: list[Column], convention: str) -> list[int]:
    """The numbers of the columns that state a strength, beginning with the one that the convention names."""
    names = [column.name for column in columns]
    first = next((names.index(name) for name in ("strength", *_FIGURES[convention]) if name in names), None)
    if first is None:
        raise InputError(
            f'{table.path}: no column holds the {_FIGURES[convention][0]} that the convention "{convention}" '
            f'needs. Correct mode_table.convention, or call a column "strength" in {COLUMNS_KEY}.'
        )
    return [first, *(number for number, name in enumerate(names) if name in STRENGTHS and number != first)]


def _tolerance(values: Iterable[float]) -> float:
    """How far a relation between these numbers may be off, given the digits that they were written with."""
    mantissas = (f"{abs(value):.9e}".partition("e")[0].rstrip("0") for value in values if value)
    rounding = sum(0.5 * 10.0 ** (2 - len(mantissa)) / float(mantissa) for mantissa in mantissas)
    return min(_AGREEMENT[0] + rounding, _AGREEMENT[1])


class Row:
    def __init__(
        self, table: NumberTable, columns: list[Column], convention: str, row: int, values: list[float]
    ) -> None:
        self.table = table
        self.columns = columns
        self.convention = convention
        self.row = row
        self.values = values
        self.index = {column.name: number for number, column in enumerate(columns)}

    def error(self, message: str) -> InputError:
        return self.table.error(self.row, message)

    def content(self) -> tuple[object, ...]:
        return tuple(self._word(number) or str(value) for number, value in enumerate(self.values))

    def _word(self, number: int) -> str | None:
        return self.table.words.get((int(self.table.lines[self.row]), number))

    def _number(self, number: int, unit: str | None = None) -> float:
        if self._word(number) is not None:
            self.table.require_numbers([number], [self.row])
        factor = 1 if unit is None else column_factor(self.table, self.columns[number], unit, COLUMNS_KEY)
        return factor * self.values[number]

    def word(self, name: str) -> str | None:
        """The cell's text, if it is not a number."""
        return self._word(self.index.get(name, -1))

    def number(self, name: str, unit: str | None = None) -> float:
        return self._number(self.index[name], unit)

    def optional(self, name: str, unit: str | None = None) -> float | None:
        return None if name not in self.index or self.word(name) in ("", "-") else self.number(name, unit)

    def is_absent(self, strengths: list[int]) -> bool:
        """Whether zeros mark the row as having no mode."""
        vital = (self.index.get(name) for name in ("frequency", "q_loaded", "q0", "q_external"))
        weak = not strengths or self.values[strengths[0]] == 0
        return weak and any(number is not None and self.values[number] == 0 for number in vital)

    def _plain(self, name: str, above: float) -> float | None:
        if name in self.index and (unit := self.columns[self.index[name]].unit) not in (None, "1", "-"):
            raise InputError(
                f"{self.table.path}: {name} has the unit or scale {shorten(str(unit))}. Write the plain numbers, "
                f"or name the columns in {COLUMNS_KEY}."
            )
        value = self.optional(name)
        if value is not None and not (above < value < 1e30 or (name == "coupling" and value == 0)):
            raise self.error(f"{name} is {value:g}, but a mode needs more than {above:g}, and less than 1e30. Mend it.")
        return value

    def qualities(self) -> tuple[float | None, float | None]:
        """The unloaded and the loaded Q, as far as the row gives them: 1/Q_L = 1/Q0 + 1/Qext, and β = Q0/Qext."""
        q0, external, stated = (self._plain(name, 0.5) for name in ("q0", "q_external", "q_loaded"))
        coupling = self._plain("coupling", 0)
        written = [value for value in (q0, external, stated, coupling) if value]
        if q0 is None and coupling is not None:
            q0 = stated * (1 + coupling) if stated else external and external * coupling
        found = [stated] if stated else []
        if q0 and external:
            found.append(1 / (1 / q0 + 1 / external))
        if q0 and coupling is not None:
            found.append(q0 / (1 + coupling))
        tolerance = _tolerance(written)
        # Losses can only lower a Q.
        limits = [limit for limit in (q0, external) if limit and found and limit * (1 + tolerance) < found[0]]
        if odd := [other for other in found if abs(other / found[0] - 1) > tolerance] + limits:
            raise self.error(
                f"its quality factors disagree: the loaded Q is {found[0]:.5g} by some, but "
                f'{"at most " * bool(limits)}{odd[-1]:.5g} by others. Mend them, or "skip" one in {COLUMNS_KEY}.'
            )
        return q0 or None, found[0] if found else external

    def _figure(self, number: int, frequency: float, order: int) -> float:
        """A column's R/Q, or shunt impedance, in Ω and in the linac definition."""
        k = 2 * math.pi * frequency / c
        name = self._kind(number)
        unit = self.columns[number].unit
        if name == "kick_factor":
            return 4 * self._number(number, "V/C/m^2" if unit else None) / (c * k**2)
        if name == "loss_factor":
            return 4 * self._number(number, "V/C" + "/m" * (2 * order)) / (c * k ** (2 * order + 1))
        # The figure is (R/Q) k^n in Ω/m^n. In the general conventions the column's unit tells n.
        powers = {"bmad": [2 * order], "elegant": [order]}.get(self.convention, [0, 2 * order, int(order == 1)])
        power = next((n for n in powers if unit and unit_factor(unit, _ohm_per_metre(n))), powers[0])
        figure = self._number(number, _ohm_per_metre(power) if unit else None) / k**power
        return figure if self.convention.startswith("linac") or name in ("ra", "ra_over_q") else 2 * figure

    def _kind(self, number: int) -> str:
        name = self.columns[number].name
        return _FIGURES[self.convention][0] if name == "strength" else name

    def strength(
        self, numbers: list[int], frequency: float, order: int, qualities: list[float]
    ) -> tuple[float, float | None]:
        """R/Q from the first of these columns, checked against the others; and, if no Q is given, the one implied."""
        if not numbers:
            return math.nan, None
        first, *others = (number for number in numbers if number == numbers[0] or self._is_filled(number, order))
        figures = {number: self._figure(number, frequency, order) for number in (first, *others)}
        shunts = [number for number in figures if self._kind(number) in _SHUNTS]
        implied = None
        if shunts and not qualities:
            ratio = next((figure for number, figure in figures.items() if number not in shunts), 0)
            if not (ratio and 0.5 < figures[shunts[0]] / ratio < 1e30):
                raise self.error("a shunt impedance needs its Q. Add a column q0 or q_loaded.")
            implied = figures[shunts[0]] / ratio
            qualities = [implied]
        r_over_q = figures[first] / (qualities[0] if first in shunts else 1)
        if not 0 <= r_over_q < math.inf:
            raise self.error(f"R/Q comes to {r_over_q:g} Ω, but must be finite and not negative. Mend it.")
        for number in others:
            # Tables multiply by either Q. And beside these columns, nothing says which definition another one has.
            open_definition = self._kind(first) in ("kick_factor", "ra", "ra_over_q") and self.convention != "elegant"
            factors = (1, 2, 0.5) if open_definition and self._kind(number) in ("r_over_q", _SHUNTS[0]) else (1,)
            readings = [f * figures[number] / q for q in (qualities if number in shunts else [1]) for f in factors]
            tolerance = _tolerance([self.values[first], self.values[number], *qualities[: bool(shunts)]])
            if not any(abs(reading - r_over_q) <= tolerance * r_over_q for reading in readings):
                raise self.error(
                    f"the columns {shorten(self.columns[first].label)} and {shorten(self.columns[number].label)} "
                    f"disagree: they give R/Q = {r_over_q:.5g} and {readings[0]:.5g} Ω (linac definition). Check their "
                    f'units and mode_table.convention, or "skip" one in {COLUMNS_KEY}.'
                )
        return r_over_q, implied

    def _is_filled(self, number: int, order: int) -> bool:
        """Whether a further column of strength says anything about this row. Only dipoles have a kick factor."""
        return self._word(number) not in ("", "-") and (order == 1 or self._kind(number) != "kick_factor")


def _ohm_per_metre(power: int) -> str:
    return {0: "ohm", 1: "ohm/m"}.get(power, f"ohm/m^{power}")
