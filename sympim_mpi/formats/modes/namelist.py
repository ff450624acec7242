"""Bmad's namelist &long_range_modes, as a table.

Each `lr(i) = ...` fills the components of one Fortran structure in turn. General readers of namelists take those
values for the array elements i, i + 1, ..., so they cannot be used.
"""

import re
from pathlib import Path

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.cells import to_number
from sympim_mpi.formats.table import Label, NumberTable
from sympim_mpi.formats.text import read_text, shorten

_COMPONENTS = "freq", "r_over_q", "q", "m", "angle", "b_sin", "b_cos", "a_sin", "a_cos", "t_ref"
_LABELS = ("name", None), ("frequency", "Hz"), ("strength", None), ("q_loaded", None), ("m", None), ("angle", "deg")
_START = re.compile(r'^[ \t"]*+[&$]long_range_modes\b', re.IGNORECASE | re.MULTILINE)
_TOKEN = re.compile(
    r"""lr\s*+\(\s*+(?P<index>[0-9]{1,6})\s*+\)\s*+(?:%\s*+(?P<component>\w+)\s*+)?=
    |(?P<end>/|[&$]end\b)|(?P<comma>,)|!.*|(?:(?P<repeat>[0-9]{1,2})\*)?(?P<value>'[^']*'|"[^"]*"|[^\s,/!]+)""",
    re.IGNORECASE | re.VERBOSE,
)


def read_namelist(path: Path) -> NumberTable:
    entries = sorted(_entries(path).items())
    if not entries:
        raise InputError(f"{path}: its namelist holds no mode. Add a line like `lr(1) = 1.8e9 6e4 2.5e4 1 0`.")
    rows = [[f"mode{index}", *_row(f"{path}, line {line}", cells)] for index, (line, cells) in entries]
    labels = tuple(Label(*label) for label in _LABELS)
    return NumberTable.of_columns(
        path, labels, list(zip(*rows, strict=True)), "line", [line for _, (line, _) in entries]
    )


def _entries(path: Path) -> dict[int, tuple[int, dict[str, str]]]:
    """By each mode's index, its first line and the text of its components."""
    text = read_text(path)
    start = _START.search(text)
    assert start, "the file was recognised by this line"
    entries: dict[int, tuple[int, dict[str, str]]] = {}
    cells: dict[str, str] = {}
    waiting: list[str] = []  # the components that the next values fill
    separated = False
    for number, line in enumerate(text[start.end() :].split("\n"), text.count("\n", 0, start.end()) + 1):
        for token in _TOKEN.finditer(line):
            if token["end"]:
                return entries
            if token["index"]:
                waiting = [token["component"].lower()] if token["component"] else list(_COMPONENTS)
                if waiting[0] not in _COMPONENTS:
                    raise InputError(f"{path}, line {number}: a mode has no {shorten(waiting[0])}. Mend its name.")
                cells = entries.setdefault(int(token["index"]), (number, {}))[1]
                if waiting[0] in cells:
                    message = f"{path}, line {number}: lr({token['index']}) is set again. As in Bmad, the later holds."
                    warn(message)
                separated = True
            elif token["comma"]:
                # Nothing between two commas leaves a component as it is.
                waiting = waiting[separated:]
                separated = True
            elif token["value"]:
                count = int(token["repeat"] or 1)
                separated = False
                if count > len(waiting) or "=" in token["value"] or token["value"].lower().startswith("lr"):
                    raise InputError(
                        f"{path}, line {number}: {shorten(token[0])} belongs to no mode. Write each mode like "
                        "`lr(1) = frequency R/Q Q m angle`."
                    )
                cells |= dict.fromkeys(waiting[:count], token["value"].strip("'\"").strip())
                waiting = waiting[count:]
    raise InputError(f"{path}: its namelist does not end with a /. If it is not cut short, add that line.")


def _row(where: str, cells: dict[str, str]) -> list[float | str]:
    """Frequency, R/Q, Q, m and the angle in degrees."""
    angle = cells.pop("angle", "")
    numbers = {name: to_number(cell) for name, cell in cells.items()}
    for name in (*_COMPONENTS[:4], *numbers):
        if numbers.get(name) is None:
            fault = f"is {shorten(cells[name])}, not a number" if name in cells else "is missing"
            raise InputError(f"{where}: the mode's {name} {fault}. Write `lr(i) = frequency R/Q Q m angle`.")
    frequency, r_over_q, quality, order = (numbers[name] or 0.0 for name in _COMPONENTS[:4])
    if any(numbers.get(name) for name in _COMPONENTS[5:9]):
        raise InputError(f"{where}: the mode has a starting amplitude, but a table's modes start empty. Remove it.")
    if frequency <= 0 and r_over_q:
        raise InputError(f"{where}: Bmad takes the frequency {frequency:g} for the cavity's own. Write that frequency.")
    row: list[float | str] = [max(frequency, 0), r_over_q, quality, order]
    if (turns := to_number(angle)) is not None:
        return [*row, 360 * turns]
    if order and r_over_q and not (angle and "unpolarized".startswith(angle.lower().replace("s", "z"))):
        raise InputError(f"{where}: the mode's angle is {shorten(angle)}. Write it in turns, or as `unpolarized`.")
    return [*row, "unpolarized"]
