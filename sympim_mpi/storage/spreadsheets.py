"""Text in a CSV file must stay text when a spreadsheet opens it."""

import re
from typing import Any

GUARD = "'"  # in front of a cell, it tells a spreadsheet that the cell is text

# Text that a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TAKEN_FOR_TEXT = re.compile(r"\s*([=+\-@'].*|[\d.][\d\s.,:/%eE+\-]*|true|false)", re.S | re.I)


def guarded(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    cell = re.sub(r"(?<=[;\t])(?=\s*[=+\-@])", GUARD, cell)
    return GUARD + cell if _NOT_TAKEN_FOR_TEXT.fullmatch(cell) else cell


def unguarded(cell: str) -> str:
    return re.sub(rf"(?<=[;\t]){GUARD}(?=\s*[=+\-@])", "", cell.removeprefix(GUARD))
