"""One page of an SDDS file, as a table.

pysdds reads the header and binary pages. Text pages go through formats/text_table.py like any other table,
because pysdds takes only ASCII, does not name a damaged line, and does not notice that a page is cut short.
"""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.cells import to_number
from sympim_mpi.formats.table import Label, NumberTable
from sympim_mpi.formats.text import decode, read_bytes, read_text, shorten, with_plain_line_ends
from sympim_mpi.formats.text_table import parse_table

_DATA = re.compile(r"^[ \t]*+&data\b[^&]*+&end.*\n?", re.MULTILINE | re.IGNORECASE)
_KEYWORDS = re.compile(r'"[^"\n]*"|(!#.*|&\w+|\b(?:type|mode) *= *\w+|\b\w+(?= *=))', re.IGNORECASE)
_CELL = re.compile(r'"(?:[^"\\]|\\.)*+"|!.*|[^\s!]+')
_LONGEST_HEADER = 1 << 20
_TEXT_TYPES = ("string", "character")
# SDDS writes Greek letters, subscripts and superscripts in a markup of its own.
_MARKUP = {"$gW$r": "Ohm", "$gm$r": "u", "m$be$nc": "mc", "$a": "^", "$n": ""}


class Page(NamedTuple):
    table: NumberTable
    pages: int  # in the file
    parameters: dict[str, tuple[float, str | None]]  # value and unit, by the name in lower case; NaN for text


def read_page(path: Path, number: int | None) -> Page:
    """The page with this number, counted from 1 as the SDDS tools do, or the last."""
    header = _read_header(path)
    if not header.columns:
        raise InputError(f"{path}: this SDDS file has no columns. Check that it is the right file.")
    labels = tuple(Label(column.name, _unit(column)) for column in header.columns)
    read = _binary_page if header.mode == "binary" else _text_page
    table, pages, values = read(path, header, number, labels)
    values |= {item.name: item.nm["fixed_value"] for item in header.parameters if "fixed_value" in item.nm}
    parameters = {}
    for item in header.parameters:
        value = to_number(str(values.get(item.name)).strip('" \t').replace(",", "."))
        parameters[item.name.lower()] = math.nan if value is None else value, _unit(item)
    return Page(table, pages, parameters)


def _unit(item: Any) -> str | None:
    unit = str(item.nm.get("units") or "").strip()
    for markup, plain in _MARKUP.items():
        unit = unit.replace(markup, plain)
    return unit or None


def _pysdds(path: Path, stream: BinaryIO, **selection: Any) -> Any:
    import pysdds

    try:
        return pysdds.read(stream, **selection)
    except Exception as error:  # pysdds reports damage by assertions and by bare exceptions
        detail = f" ({shorten(str(error))})" if str(error) else ""
        raise InputError(f"{path}: this SDDS file is damaged or cut short{detail}. Write or copy it again.") from None


def _read_header(path: Path) -> Any:
    start = read_bytes(path, _LONGEST_HEADER)
    text = with_plain_line_ends(decode(start, "replace")).lstrip()
    end = _DATA.search(text)
    text = text[: end.end()] if end else text
    if re.search(r"^[ \t]*+&include\b", text, re.MULTILINE | re.IGNORECASE):
        raise InputError(f"{path}: its SDDS header includes another file. Make one file of them with `sddsconvert`.")
    if end is None:
        raise InputError(f"{path}: its SDDS header has no &data line. It is cut short: copy it again.")
    text = _KEYWORDS.sub(lambda word: word[0].lower() if word[1] else word[0], text[:4].upper() + text[4:])
    text = text.replace("norowcounts", "no_row_counts").replace("µ", "u").replace("μ", "u").replace("Ω", "Ohm")
    lines = [line.strip().replace("\t", " ") for line in text.split("\n") if line.strip()]
    plain = "\n".join([*lines, ""]).encode("ascii", errors="replace")
    header = _pysdds(path, io.BufferedReader(io.BytesIO(plain)), header_only=True)
    if not all({"name", "type"} <= item.nm.keys() for item in (*header.parameters, *header.columns)):
        raise InputError(f"{path}: an entry of its SDDS header lacks a name or a type. Write it again.")
    return header


def chosen_page(path: Path, number: int | None, count: int) -> int:
    if count == 0:
        raise InputError(f"{path}: the file ends after its header. Write or copy it again.")
    if number is not None and not 1 <= number <= count:
        raise InputError(f"{path}: has no page {number}. Set beam.file_page from 1 to {count}, or remove it.")
    return number or count


_Content = tuple[NumberTable, int, dict[str, Any]]  # the page, the number of pages, and the page's parameters


def _binary_page(path: Path, header: Any, number: int | None, labels: tuple[Label, ...]) -> _Content:
    # The pages are counted first, so that only one is ever in memory.
    with open(path, "rb") as file:
        pages = _pysdds(path, file, cols=[]).n_pages
    number = chosen_page(path, number, pages)
    with open(path, "rb") as file:
        page = _pysdds(path, file, pages=[number - 1])
    columns = [column.data[0] for column in page.columns]
    parameters = {item.name: item.data[0] for item in page.parameters if "fixed_value" not in item.nm}
    return NumberTable.of_columns(path, labels, columns, f"page {number}, row"), pages, parameters


def _text_page(path: Path, header: Any, number: int | None, labels: tuple[Label, ...]) -> _Content:
    text = read_text(path)
    end = _DATA.search(text)
    start = text.count("\n", 0, end.end()) if end else 0
    lines = text.split("\n")
    del text, end
    reader = _TextPages(path, header, lines, start)
    pages = list(reader)
    parameters, rows = pages[chosen_page(path, number, len(pages)) - 1]
    if not rows or reader.lines_per_row != 1 or any(column.type in _TEXT_TYPES for column in header.columns):
        return _cell_by_cell(path, lines, rows, labels), len(pages), parameters
    text = "\n".join(lines[rows.start : rows.stop]) + "\n" * (rows.stop < len(lines))
    del lines, reader
    table = parse_table(path, text, words=True, first_line=rows.start + 1)
    if prose := [line for line in table.text if not line.comment]:
        raise InputError(f"{path}, line {prose[0].number}: {shorten(prose[0].text)} is not a row of the page. Mend it.")
    if (width := table.block().shape[1]) != len(labels):
        raise table.error(0, f"has {width} values for {len(labels)} columns. Write one whole row on a line.")
    return replace(table, labels=labels), len(pages), parameters


def _cells(line: str) -> list[str]:
    return [cell.strip('"') for cell in _CELL.findall(line) if cell[0] != "!"]


def _cell_by_cell(path: Path, lines: list[str], rows: range, labels: tuple[Label, ...]) -> NumberTable:
    """A page whose rows hold text, or run over several lines."""
    cells = [(index + 1, cell) for index in rows for cell in _cells(lines[index])]
    if len(cells) % len(labels):
        raise InputError(f"{path}, line {cells[-1][0]}: the page ends inside a row of {len(labels)} values. Mend it.")
    columns = [[cell for _, cell in cells[column :: len(labels)]] for column in range(len(labels))]
    return NumberTable.of_columns(path, labels, columns, "line", [line for line, _ in cells[:: len(labels)]])


class _TextPages:
    """Each text page's parameters, and the range of lines that holds its rows."""

    def __init__(self, path: Path, header: Any, lines: list[str], start: int) -> None:
        self.path = path
        self.header = header
        self.lines = lines
        self.at = start + self._whole(header.data.nm.get("additional_header_lines", 0), start)
        self.counted = not self._whole(header.data.nm.get("no_row_counts", 0), start)
        self.lines_per_row = self._whole(header.data.nm.get("lines_per_row", 1), start)

    def _whole(self, value: object, line: int) -> int:
        if not re.fullmatch(r"[0-9]{1,12}", digits := str(value).strip()):
            raise InputError(f"{self.path}, line {line}: {shorten(digits)} stands where a count should. Mend it.")
        return int(digits)

    def _more(self) -> bool:
        """Move over blank lines and comments, and say whether anything follows."""
        while self.at < len(self.lines) and self.lines[self.at].lstrip()[:1] in ("", "!"):
            self.at += 1
        return self.at < len(self.lines)

    def _line(self) -> str:
        if not self._more():
            last = len(self.lines) - (not self.lines[-1])
            raise InputError(f"{self.path}, line {last}: the file ends inside a page. It is cut short: copy it again.")
        self.at += 1
        return self.lines[self.at - 1]

    def _pass_cells(self, count: int) -> None:
        while count > 0:
            count -= len(_cells(self._line()))

    def __iter__(self) -> Iterator[tuple[dict[str, Any], range]]:
        varying = [item.name for item in self.header.parameters if "fixed_value" not in item.nm]
        while self._more():
            parameters = {name: self._line().partition("!")[0] for name in varying}
            for _ in self.header.arrays:
                self._pass_cells(math.prod(self._whole(size, self.at) for size in _cells(self._line())))
            count = self._whole(self._line().partition("!")[0], self.at) if self.counted else 0
            first = self.at
            if not self.counted:
                while self.at < len(self.lines) and self.lines[self.at].strip():
                    self.at += 1
            elif self.lines_per_row == 1:
                for _ in range(count):
                    self._line()
            else:
                self._pass_cells(count * len(self.header.columns))
            yield parameters, range(first, self.at)
