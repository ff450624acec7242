"""Users' text files, however they were saved: the decoding, and tables of numbers."""

import codecs
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.errors import InputError
from sympim_mpi.formats.cells import QUOTED_WITH_COMMA, Layout, comment_of, looks_like_number, to_number

# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8, as Windows-1252 reads them.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_EMPTY_CELL = re.compile(r"[,;][ \t]*[,;][ \t]*[-+.\d]")
_SLASH_REMARK = re.compile(r"(?<=[\d.])[ \t]*+/.*")
_WORDS_AFTER_NUMBERS = re.compile(r"([ \t]*[-+.]*\d[-+.,\deEdD \t]*?)[ \t]+[A-Za-z(]\D*")
_LOOK_ALIKES = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None}
_CHUNK = 1 << 17  # characters parsed at once
_SAMPLE = 200  # lines, from each of the start, middle and end, that show how the rows are written


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The file's first `count` bytes, or all."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}).") from None


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    start = start[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def is_binary(text: str) -> bool:
    return "\x00" in text or bool(_BINARY.search(text, 0, _CHUNK))


def without_remarks(text: str) -> str:
    """Drop what Fortran's free format does not read: all after a slash, and words after a header's numbers."""
    *head, rest = (_SLASH_REMARK.sub("", text) if "/" in text else text).split("\n", 16)
    for index, line in enumerate(head):
        if len(line) < 300 and (match := _WORDS_AFTER_NUMBERS.fullmatch(line)):
            head[index] = match[1]
    return "\n".join([*head, rest])


def decode(data: bytes, errors: str = "strict") -> str:
    """The text of a file, or with errors="replace" of its start."""
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            return data.decode(encoding, errors)
        # Numbers and keys are ASCII in every legacy code page; µ and ° are where Windows has them.
        return data.decode(encoding, errors="surrogateescape").translate(_LEGACY)


def read_text(path: Path) -> str:
    """The file's text, with "\\n" for every kind of line ending."""
    data = read_bytes(path)
    try:
        text = decode(data)
    except UnicodeError:
        raise InputError(f"{path}: is damaged or cut short as {encoding_of(data)} text. Save it again.") from None
    del data
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if is_binary(text):
        raise InputError(f"{path}: this is not a text file. Export it as plain text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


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
class Table:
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
    ) -> "Table":
        """From declared columns, each an array of numbers or a sequence of numbers and text."""
        count = len(columns[0])
        numbers = np.array(lines, dtype=np.int64) if lines else np.arange(1, count + 1)
        values, words = np.empty((count, len(columns))), {}
        for index, column in enumerate(columns):
            if len(column) != count:
                raise InputError(f"{path}: its columns differ in length. It is damaged or cut short: copy it again.")
            if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
                values[:, index] = column
            else:
                values[:, index] = np.array([to_number(str(cell)) for cell in column], dtype=float)
            for row in np.flatnonzero(~np.isfinite(values[:, index])):
                words[int(numbers[row]), index], values[row, index] = str(column[row]), np.nan
        return cls(path, values.ravel(), np.full(count, len(columns)), numbers, (), words, labels, row_name)

    def __len__(self) -> int:
        return len(self.widths)

    def place(self, row: int) -> str:
        return f"{self.row_name} {self.lines[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, {self.place(row)}: {message}")

    def not_a_number(self, line: int, column: int) -> InputError:
        return _not_a_number(f"{self.path}, {self.row_name} {line}", column, self.words[line, column])

    def require_rows(self) -> None:
        if not len(self):
            raise InputError(f"{self.path}: its table has no rows. Check that it is the right file.")

    def without_first_row(self) -> "Table":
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
        values, widths = self.flat(start), self.widths[start:]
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


def shorten(text: str) -> str:
    """A piece of a user's file, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_table(path: Path, words: bool = False) -> Table:
    """Read at least one row of finite numbers. With `words`, cells may also hold text, or nothing."""
    return parse_table(path, read_text(path), words)


def parse_table(path: Path, text: str, words: bool = False, first_line: int = 1, partial: bool = False) -> Table:
    """As read_table, for text that begins on `first_line` of `path`. If it is `partial`, its end is not judged."""
    if not text.isascii():
        text = text.translate(_LOOK_ALIKES)
    reader = _TableReader(path, Layout.of(_sample(text), empty_cells=words), words)
    number = first_line
    for chunk in _chunks(text):
        count = chunk.count("\n") + 1
        if not reader.add_regular(number, count, chunk):
            reader.add_lines(number, chunk.split("\n"))
        number += count
    if partial:
        reader.last_fragment = None
    table = reader.finish()
    if not partial and table.lines[-1] == number - 1 and not text[-1].isspace():
        _check_last_number(table, text)
    return table


def _chunks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def _sample(text: str) -> Iterator[str]:
    if len(text) <= _CHUNK:
        yield from text.split("\n")
        return
    yield from text[:_CHUNK].split("\n")[:-1][:_SAMPLE]
    yield from text[len(text) // 2 : len(text) // 2 + _CHUNK].split("\n")[1:-1][:_SAMPLE]
    yield from text[-_CHUNK:].split("\n")[1:][-_SAMPLE:]


class _TableReader:
    def __init__(self, path: Path, layout: Layout, words: bool) -> None:
        self.path, self.layout, self.allow_words = path, layout, words
        self.plain = str.maketrans('dD;",', "ee  ." if layout.decimal_comma else "ee   ")
        self.values: list[NDArray[np.float64]] = []
        self.widths: list[NDArray[np.int64]] = []
        self.lines: list[NDArray[np.int64]] = []
        self.text: list[TextLine] = []
        self.words: dict[tuple[int, int], str] = {}
        self.last_fragment: TextLine | None = None  # text that may be what is left of a row

    def add_regular(self, number: int, count: int, chunk: str) -> bool:
        """Take at once lines that are all equally long rows of finite numbers, if they are."""
        plain = chunk.translate(self.plain)
        delimited = "," in chunk or ";" in chunk
        if (
            not plain.strip()
            or (self.layout.decimal_comma and "." in chunk)
            or (not self.layout.decimal_comma and '"' in chunk and QUOTED_WITH_COMMA.search(chunk))
            or (delimited and _EMPTY_CELL.search(chunk))
        ):
            return False
        try:
            block = np.loadtxt(plain.split("\n"), comments=None, ndmin=2)
        except ValueError:
            return False
        if len(block) != count or not np.isfinite(block).all():
            return False
        if self.layout.grid and block.shape[1] != self.layout.width:
            return False
        self.values.append(block.ravel())
        self.widths.append(np.full(count, block.shape[1]))
        self.lines.append(np.arange(number, number + count))
        return True

    def add_lines(self, first: int, lines: list[str]) -> None:
        values: list[float] = []
        widths, numbers = [], []
        for number, line in enumerate(lines, first):
            if row := self._row(number, line):
                values += row
                widths.append(len(row))
                numbers.append(number)
        self.values.append(np.array(values, dtype=np.float64))
        self.widths.append(np.array(widths, dtype=np.int64))
        self.lines.append(np.array(numbers, dtype=np.int64))

    def _row(self, number: int, line: str) -> list[float]:
        """The line's numbers; none if it is blank or text."""
        if not line.strip().strip(' \t,;"'):
            return []
        if (comment := comment_of(line.strip())) is not None:
            self.text.append(TextLine(number, comment, True))
            return []
        cells = self.layout.cells(line)
        row = [self.layout.number(cell) for cell in cells]
        numbers = len(row) - row.count(None)
        if self.layout.is_row(cells, numbers):
            return [self._cell(number, column, cells[column], value) for column, value in enumerate(row)]
        self.text.append(TextLine(number, line.rstrip(" \t,;").strip(), False))
        if cells and (looks_like_number(cells[0]) or 2 * numbers >= len(cells)) and any(map(str.isdigit, line)):
            self.last_fragment = self.text[-1]
        return []

    def _cell(self, number: int, column: int, cell: str, value: float | None) -> float:
        if self.layout.is_ambiguous(cell):
            raise InputError(
                f"{self.path}, line {number}: {shorten(cell)} is ambiguous, because a comma or a point in it "
                "may group thousands. Save the file with one decimal mark and no thousands separator."
            )
        if value is not None and math.isfinite(value):
            return value
        if self.allow_words:
            self.words[number, column] = cell
            return np.nan
        raise _not_a_number(f"{self.path}, line {number}", column, cell)

    def finish(self) -> Table:
        if not any(len(lines) for lines in self.lines):
            raise InputError(f"{self.path}: holds no rows of numbers. Check that it is the right file.")
        values, widths = np.concatenate(self.values), np.concatenate(self.widths)
        lines = np.concatenate(self.lines)
        if (last := self.last_fragment) and last.number > lines[-1]:
            raise InputError(
                f"{self.path}, line {last.number}: {shorten(last.text)} is not a whole row. "
                "Complete it, or put # before it."
            )
        return Table(self.path, values, widths, lines, tuple(self.text), self.words)


def _not_a_number(where: str, column: int, cell: str) -> InputError:
    what = f"{shorten(cell)}, not a finite number" if cell else "empty"
    return InputError(f"{where}: column {column + 1} is {what}. Mend it, or put # before the line to leave it out.")


def _check_last_number(table: Table, text: str) -> None:
    """Refuse a file that stops inside a number, where a fixed format lets that be seen."""
    *before, last = (re.split(r"[\s;]|,(?=[-+]?\d\.)", line.strip())[-1] for line in text[-4096:].split("\n")[-6:])
    shapes = {re.sub(r"\d", "0", cell.lstrip("+-")).replace("-", "+") for cell in before}
    if len(before) == 5 and len(shapes) == 1:
        whole, cut = shapes.pop(), re.sub(r"\d", "0", last.lstrip("+-")).replace("-", "+")
        if "+" in whole and whole != cut and whole.startswith(cut):
            raise table.error(-1, f"the file ends inside the number {shorten(last)}. It is cut short: copy it again.")
