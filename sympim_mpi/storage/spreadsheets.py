"""Text in a CSV file must stay text when a spreadsheet opens it."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    import pandas as pd

GUARD = "'"  # in front of a cell, it tells a spreadsheet that the cell is text

# Text that a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TAKEN_FOR_TEXT = re.compile(r"\s*([=+\-@'].*|[\d.][\d\s.,:/%eE+\-]*|true|false)", re.S | re.I)
_TRUTHS = {"True": True, "False": False}  # as text they would be guarded


def guarded(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    cell = re.sub(r"(?<=[;\t])(?=\s*[=+\-@])", GUARD, cell)
    return GUARD + cell if _NOT_TAKEN_FOR_TEXT.fullmatch(cell) else cell


def unguarded(cell: str) -> str:
    return re.sub(rf"(?<=[;\t]){GUARD}(?=\s*[=+\-@])", "", cell.removeprefix(GUARD))


def read_frame(
    source: Path | TextIO, text_columns: Collection[str], may_be_text: Callable[[str], bool] = lambda column: False
) -> "pd.DataFrame":
    """A table that this program wrote. Raises OSError or ValueError.

    All other columns hold numbers, but for those that `may_be_text`, which hold whatever their cells are.
    """
    import pandas as pd

    # Python converts the numbers, because the reader of pandas 2 may change their last digit.
    table = pd.read_csv(source, dtype=object, keep_default_na=False, na_values=[""])
    for name, cells in table.items():
        if name in text_columns:
            table[name] = cells.map(unguarded, na_action="ignore")
            continue
        try:
            table[name] = cells.astype(int if all(str(cell).isdecimal() for cell in cells) else float)
        except ValueError:
            if not may_be_text(name):
                raise
            table[name] = cells.map(lambda cell: _TRUTHS.get(cell, unguarded(cell)), na_action="ignore")
    return table
