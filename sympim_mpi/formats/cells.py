"""One line of a text table: its cells, and whether they are numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

# A spreadsheet's errors, like #DIV/0! and #N/A, are cells, and so is Windows's 1.#INF.
_HASH = r"#(?!(?:VALUE|REF|NUM|NULL|DIV/0|WERT|ZAHL|BEZUG)!|NAME\?|N/A|INF\b|IND\b|QNAN)"
_COMMENT = re.compile(rf'"?(?:(?:{_HASH})+|[!%]+|//+)')
# A mark that may begin a remark after a row. Quoted cells are matched too, so that marks within them are passed over.
_REMARK = re.compile(rf'(?P<quoted>"[^"]*")|(?<=[\s,;\d])(?:{_HASH}|(?<!/0)!|//)|\s%\s')
_NUMBER = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[eEdD]([-+]?[0-9]+)|([-+][0-9]{3}))?")
_DATE = re.compile(r"\d+[:/]\d|\d+([-.])\d+\1\d+$")
_NUMBER_LIKE = re.compile(r"[-+]?(?:[.,]?\d|#|(?:nan|inf|infinity|n/a|na|null|none|\*+|-*|\?+)$)", re.IGNORECASE)
_TWO_COMMAS = re.compile(r",[^\s,]*+,")
QUOTED_WITH_COMMA = re.compile(r'"([-+]?[\d.]*+,\d[-+.,\deEdD]*+)"')
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DIGITS_AND_MARKS = re.compile(r"[-+.,\d][-+.,\deEdD\s]*")


def to_number(cell: str) -> float | None:
    """The number that a cell with a decimal point spells, if any."""
    match = _NUMBER.fullmatch(cell)
    # Fortran writes D for E, and drops the letter from an exponent of three digits.
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number, a damaged number, or what programs write in place of one."""
    return bool(_NUMBER_LIKE.match(cell)) and not _DATE.match(cell)


def comment_of(line: str) -> str | None:
    """The text of a line that is all comment."""
    if (mark := _COMMENT.match(line)) is None:
        return None
    text = line[mark.end() :].rstrip(" \t,;")
    return (text.removesuffix('"') if line[0] == '"' else text).strip()


def without_remark(line: str, has_names: bool) -> str:
    """The line up to its remark. In a table that may hold names, the mark of "HOM #1" begins none."""
    for mark in _REMARK.finditer(line):
        before = line[: mark.start()]
        after = line[mark.start() :]
        if not mark["quoted"] and not (has_names and _is_within_a_name(before, after)):
            return before
    return line


def _is_within_a_name(before: str, after: str) -> bool:
    """For a mark that could begin a remark, given the line before it and the line from it on."""
    *earlier_cells, cell = re.split(r"[,;\t]", before)
    if not cell.strip() or cell.rstrip().endswith('"'):
        return False
    is_numbering = bool(re.match(r"#\d", after))
    later_cells = re.split(r"[;\t]" if re.search(r"[;\t]", after) else ",", after)[1:]
    later_numbers = sum(bool(_DIGITS_AND_MARKS.fullmatch(later.strip(' "'))) for later in later_cells)
    if all(map(looks_like_number, cell.split())):
        return not earlier_cells and len(cell.split()) == 1 and later_numbers > 1
    if earlier_cells or later_numbers:
        return is_numbering or later_numbers > 0
    # Only blanks separate the cells. Without its numbers, the row would pass for a title.
    return is_numbering and not any(map(looks_like_number, cell.split()))


def _separator(line: str, decimal_comma: bool) -> str | None:
    """The commonest of the marks that can separate the cells; None if there are only blanks."""
    bare = re.sub(r"([,;])\t+", r"\1", re.sub(r'"[^"]*"', "q", line))
    # Beside decimal commas, commas separate only where such numbers are quoted, or where a row needs no quotes.
    commas = not decimal_comma or '"' in line or (";" not in line and _TWO_COMMAS.search(line))
    counts = {mark: bare.count(mark) for mark in (";,\t" if commas else ";\t")}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _fields(line: str, decimal_comma: bool) -> list[str]:
    """What stands between the separators, without quotes, and even if it is nothing."""
    if (separator := _separator(line, decimal_comma)) is None:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', line)]
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        fields = line.split(separator)
    return [field.strip() for field in fields]


def split_cells(line: str, decimal_comma: bool = False) -> list[str]:
    """A line's cells, without the empty ones that only pad it or align it."""
    separator = _separator(line, decimal_comma)
    cells = _fields(line, decimal_comma)
    filled = [index for index, cell in enumerate(cells) if cell]
    packed = separator == "\t" or not filled
    cells = [cells[index] for index in filled] if packed else cells[filled[0] : filled[-1] + 1]
    if separator == ";":  # where a blank inside a number groups its thousands
        return cells
    return [part for cell in cells for part in (cell.split() if _DIGITS_AND_MARKS.fullmatch(cell) else [cell])]


class CellLayout(NamedTuple):
    """How a file writes its rows."""

    decimal_comma: bool
    width: int  # cells in most rows
    grid: tuple[bool, ...]  # where cells may be empty: for each field of a row, whether any line fills it
    has_words: bool  # whether cells may hold text, or nothing

    @classmethod
    def of(cls, lines: Iterable[str], has_words: bool) -> "CellLayout":
        sample = [without_remark(line, has_words) for line in lines if comment_of(line.strip()) is None]
        decimal_comma = any(_shows_decimal_comma(line) for line in sample if "," in line)
        plain = _usual([split_cells(line, decimal_comma) for line in sample])
        width = len(plain[0]) if plain else 1
        if has_words:
            rows = _usual([_fields(line, decimal_comma) for line in sample])
            untitled = [row for row in rows if sum(map(bool, row)) > 1]
            grid = tuple(map(any, zip(*untitled, strict=True)))
            if sum(grid) >= width:
                return cls(decimal_comma, sum(grid), grid, has_words)
        return cls(decimal_comma, width, (), has_words)

    def cells(self, line: str) -> list[str]:
        line = without_remark(line, self.has_words)
        if self.grid and len(fields := _fields(line, self.decimal_comma)) == len(self.grid):
            cells = [field for field, used in zip(fields, self.grid, strict=True) if used or field]
            if len(cells) == self.width:
                return cells
        return split_cells(line, self.decimal_comma)

    def number(self, cell: str) -> float | None:
        return to_number(cell.replace(",", ".") if self.decimal_comma else cell)

    def is_ambiguous(self, cell: str) -> bool:
        """Whether a point or a comma in the cell may be there to group thousands."""
        if not self.decimal_comma:
            return "," in cell and bool(MAYBE_THOUSANDS.fullmatch(cell))
        return "." in cell and bool(_DIGITS_AND_MARKS.fullmatch(cell))

    def is_row(self, cells: list[str], numbers: int) -> bool:
        """Whether cells, of which so many are numbers, make a row, sound or damaged, and not a title."""
        if 2 * numbers > len(cells):
            return True
        words = re.findall(r"[^\s;]+" if self.decimal_comma else r"[^\s;,]+", " ".join(cells))
        if 2 * sum(self.number(word) is not None for word in words) > len(words):
            return True
        full = len(cells) == self.width
        if all(map(looks_like_number, cells)):
            return numbers > 0 or (full and any(cell[-1:].isdigit() for cell in cells))
        return full and numbers >= 2


def _usual(lines: list[list[str]]) -> list[list[str]]:
    """The lines that are as long as most rows of numbers."""
    counts = Counter(len(cells) for cells in lines if sum(bool(cell) and looks_like_number(cell) for cell in cells) > 1)
    usual = max(reversed(counts), key=counts.__getitem__, default=None)
    return [cells for cells in lines if len(cells) == usual]


def _shows_decimal_comma(line: str) -> bool:
    """Whether a row has a comma inside a number, which shows where something else separates the cells."""
    # A spreadsheet quotes "1,400" whether the comma marks decimals or thousands.
    if not all(map(MAYBE_THOUSANDS.fullmatch, QUOTED_WITH_COMMA.findall(line))):
        return True
    cells = re.split(r"[\s;]+", line.strip(" \t;"))
    numeric = [cell for cell in cells if _DIGITS_AND_MARKS.fullmatch(cell)]
    if len(numeric) < 2 or (";" not in line and not re.search(r"\d\s+[-+\d]", line)):
        return False
    if 2 * len(numeric) <= len(cells) and not re.search("[;\t]", line):
        return False
    return any(re.fullmatch(r"[-+]?(?:[\d.]*,\d+(?:[eEdD][-+]?\d+)?|\d+(?:,\d{3})+\.\d+)", cell) for cell in numeric)
