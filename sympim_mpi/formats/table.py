"""The table of numbers that a file holds, whatever its format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.cells import to_number
from sympim_mpi.formats.text import shorten


class TextLine(NamedTuple):
    """A line that is not a row of numbers."""

    number: int  # from 1
    text: str  # without its comment mark
    comment: bool


class Label(NamedTuple):
    """A column, in a format that declares its columns."""

    name: str
    unit: str | None


@dataclass(frozen=True)
class NumberTable:
    """The rows of numbers in a file, which may differ in length, and the text around them."""

    path: Path
    values: NDArray[np.float64]  # every cell, row after row
    widths: NDArray[np.int64]  # cells in each row
    lines: NDArray[np.int64]  # each row's line number, from 1
    text: tuple[TextLine, ...]
    words: dict[tuple[int, int], str]  # by line number and column: cells that are not numbers, held as NaN
    labels: tuple[Label, ...] = ()  # if the format declares its columns
    row_name: str = "line"  # what `lines` counts, for messages

    @classmethod
    def of_columns(
        cls, path: Path, labels: tuple[Label, ...], columns: Sequence[Any], row_name: str, lines: Sequence[int] = ()
    ) -> "NumberTable":
        """From declared columns, each an array of numbers or a sequence of numbers and text."""
        count = len(columns[0])
        numbers = np.array(lines, dtype=np.int64) if lines else np.arange(1, count + 1)
        values = np.empty((count, len(columns)))
        words = {}
        for index, column in enumerate(columns):
            if len(column) != count:
                raise InputError(f"{path}: its columns differ in length. It is damaged or cut short: copy it again.")
            if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
                values[:, index] = column
            else:
                values[:, index] = np.array([to_number(str(cell)) for cell in column], dtype=float)
            for row in np.flatnonzero(~np.isfinite(values[:, index])):
                words[int(numbers[row]), index] = str(column[row])
                values[row, index] = np.nan
        return cls(path, values.ravel(), np.full(count, len(columns)), numbers, (), words, labels, row_name)

    def __len__(self) -> int:
        return len(self.widths)

    def place(self, row: int) -> str:
        return f"{self.row_name} {self.lines[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, {self.place(row)}: {message}")

    def not_a_number(self, line: int, column: int) -> InputError:
        return cell_error(f"{self.path}, {self.row_name} {line}", column, self.words[line, column])

    def require_rows(self) -> None:
        if not len(self):
            raise InputError(f"{self.path}: its table has no rows. Check that it is the right file.")

    def without_first_row(self) -> "NumberTable":
        return replace(self, values=self.values[self.widths[0] :], widths=self.widths[1:], lines=self.lines[1:])

    def is_range(self, row: int) -> bool:
        """Whether the row reads as `min max intervals`."""
        if row >= len(self) or self.widths[row] != 3:
            return False
        low, high, count = self.row(row)
        return bool(low < high and count >= 1 and count == round(count))

    def header(self, start: int = 0) -> list[TextLine]:
        """The titles and comments above row `start`."""
        return [line for line in self.text if line.number < self.lines[start]]

    def row(self, index: int) -> NDArray[np.float64]:
        first = self.widths[:index].sum()
        return self.values[first : first + self.widths[index]]

    def flat(self, start: int = 0) -> NDArray[np.float64]:
        """All numbers from row `start` on, for formats that wrap their records."""
        if start >= len(self):
            raise self.error(-1, "the file ends here, before its table. It is cut short: export it again.")
        above = {line.text for line in self.header(start)}
        for line in self.text:
            if not line.comment and self.lines[start] < line.number < self.lines[-1] and line.text not in above:
                raise InputError(
                    f"{self.path}, line {line.number}: {shorten(line.text)} interrupts the table. "
                    "Remove it, or put # before it."
                )
        return self.values[self.widths[:start].sum() :]

    def block(self, start: int = 0) -> NDArray[np.float64]:
        """The rows from `start` on, which must be equally long. Row i is on line `lines[start + i]`."""
        values = self.flat(start)
        widths = self.widths[start:]
        counts = np.bincount(widths)
        width = len(counts) - 1 - int(counts[::-1].argmax())  # the usual one, and of two the longer
        if (odd := np.flatnonzero(widths != width)).size:
            found = widths[odd[0]]
            raise self.error(
                start + odd[0],
                f"this row has {found} values where others have {width}. "
                + ("It is cut short: complete it or remove it." if found < width else "Mend it or remove it."),
            )
        return values.reshape(-1, width)

    def require_numbers(self, columns: Iterable[int], rows: ArrayLike | None = None) -> None:
        """Refuse a cell of these columns, in these rows or in any, that is not a finite number."""
        if not self.words:
            return
        needed = set(columns)
        lines = set((self.lines if rows is None else self.lines[np.asarray(rows)]).tolist())
        for line, column in self.words:
            if column in needed and line in lines:
                raise self.not_a_number(line, column)


def cell_error(where: str, column: int, cell: str) -> InputError:
    what = f"{shorten(cell)}, not a finite number" if cell else "empty"
    return InputError(f"{where}: column {column + 1} is {what}. Mend it, or put # before the line to leave it out.")
