"""Tables of numbers in text, with any separator, decimal mark, titles and comments."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.cells import QUOTED_WITH_COMMA, CellLayout, comment_of, looks_like_number
from sympim_mpi.formats.table import NumberTable, TextLine, cell_error
from sympim_mpi.formats.text import read_text, shorten, without_look_alikes

_EMPTY_CELL = re.compile(r"[,;][ \t]*[,;][ \t]*[-+.\d]")
_SLASH_REMARK = re.compile(r"(?<=[\d.])[ \t]*+/.*")
_WORDS_AFTER_NUMBERS = re.compile(r"([ \t]*[-+.]*\d[-+.,\deEdD \t]*?)[ \t]+[A-Za-z(]\D*")
_OPEN_QUOTE = re.compile(r'^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"', re.MULTILINE)  # a line with an odd number of them
# A row as spreadsheets write it, whose quoted cells may go on over several lines.
_QUOTED_ROW = re.compile(r'^(?:[^"\n]*+(?<![^,;\t\n])"(?:[^"]|""){0,1000}+"(?![^,;\t\n]))++[^"\n]*+$', re.MULTILINE)
_NAME_LIKE_A_COMMENT = re.compile(r'\s*(?:"#|#\d)')
_CHUNK = 1 << 17  # characters parsed at once
_SAMPLE = 200  # lines, from each of the start, middle and end, that show how the rows are written


def without_remarks(text: str) -> str:
    """Drop what Fortran's free format does not read: all after a slash, and words after a header's numbers."""
    *head, rest = (_SLASH_REMARK.sub("", text) if "/" in text else text).split("\n", 16)
    for index, line in enumerate(head):
        if len(line) < 300 and (match := _WORDS_AFTER_NUMBERS.fullmatch(line)):
            head[index] = match[1]
    return "\n".join([*head, rest])


def read_table(path: Path, words: bool = False) -> NumberTable:
    """Read at least one row of finite numbers. With `words`, cells may also hold text, or nothing."""
    return parse_table(path, read_text(path), words)


def parse_table(path: Path, text: str, words: bool = False, first_line: int = 1, partial: bool = False) -> NumberTable:
    """As read_table, for text that begins on `first_line` of `path`. If it is `partial`, its end is not judged."""
    text = _with_rows_on_one_line(without_look_alikes(text))
    reader = _TableReader(path, CellLayout.of(_sample(text), has_words=words))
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


def _with_rows_on_one_line(text: str) -> str:
    """A line break within a quoted cell becomes a blank. Empty lines follow the row, so that all keep their numbers."""
    if '"' not in text or not _OPEN_QUOTE.search(text):
        return text
    return _QUOTED_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)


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
    def __init__(self, path: Path, layout: CellLayout) -> None:
        self.path = path
        self.layout = layout
        self.plain = str.maketrans('dD;",', "ee  ." if layout.decimal_comma else "ee   ")
        self.values: list[NDArray[np.float64]] = []
        self.widths: list[NDArray[np.int64]] = []
        self.lines: list[NDArray[np.int64]] = []
        self.text: list[TextLine] = []
        self.words: dict[tuple[int, int], str] = {}
        self.last_fragment: TextLine | None = None  # text that may be what is left of a row
        self.doubtful_comments: list[int] = []  # lines that may as well be rows whose name begins with #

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
        widths = []
        numbers = []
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
            if self.layout.has_words and _NAME_LIKE_A_COMMENT.match(line) and self._is_whole_row(line):
                self.doubtful_comments.append(number)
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

    def _is_whole_row(self, line: str) -> bool:
        cells = self.layout.cells(line)
        return len(cells) == self.layout.width and sum(self.layout.number(cell) is not None for cell in cells) > 1

    def _cell(self, number: int, column: int, cell: str, value: float | None) -> float:
        if self.layout.is_ambiguous(cell):
            raise InputError(
                f"{self.path}, line {number}: {shorten(cell)} is ambiguous, because a comma or a point in it "
                "may group thousands. Save the file with one decimal mark and no thousands separator."
            )
        if value is not None and math.isfinite(value):
            return value
        if self.layout.has_words:
            self.words[number, column] = cell
            return np.nan
        raise cell_error(f"{self.path}, line {number}", column, cell)

    def finish(self) -> NumberTable:
        if not any(len(lines) for lines in self.lines):
            raise InputError(f"{self.path}: holds no rows of numbers. Check that it is the right file.")
        values = np.concatenate(self.values)
        widths = np.concatenate(self.widths)
        lines = np.concatenate(self.lines)
        if (last := self.last_fragment) and last.number > lines[-1]:
            raise InputError(
                f"{self.path}, line {last.number}: {shorten(last.text)} is not a whole row. "
                "Complete it, or put # before it."
            )
        if self.doubtful_comments and any(column == 0 for _, column in self.words):
            warn(
                f"{self.path}, line {self.doubtful_comments[0]}: begins with #, so it is left out as a comment. If it "
                "is a row, begin its name otherwise. If it is not, remove it."
            )
        return NumberTable(self.path, values, widths, lines, tuple(self.text), self.words)


def _check_last_number(table: NumberTable, text: str) -> None:
    """Refuse a file that stops inside a number, where a fixed format lets that be seen."""
    *before, last = (re.split(r"[\s;]|,(?=[-+]?\d\.)", line.strip())[-1] for line in text[-4096:].split("\n")[-6:])
    shapes = {re.sub(r"\d", "0", cell.lstrip("+-")).replace("-", "+") for cell in before}
    if len(before) == 5 and len(shapes) == 1:
        whole = shapes.pop()
        cut = re.sub(r"\d", "0", last.lstrip("+-")).replace("-", "+")
        if "+" in whole and whole != cut and whole.startswith(cut):
            raise table.error(-1, f"the file ends inside the number {shorten(last)}. It is cut short: copy it again.")
