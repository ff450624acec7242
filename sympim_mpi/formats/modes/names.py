"""What the columns of a mode table are called, and which of them may be left out."""

import re

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.columns import Column, table_columns
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten

COLUMNS_KEY = "mode_table.columns"
ORDER_WORDS = {"monopole": 0, "dipole": 1, "quadrupole": 2, "sextupole": 3, "octupole": 4}
_SPELLINGS = {
    "frequency": "frequency freq f",
    "q": "q qualityfactor",
    "q_loaded": "qloaded loadedq ql qload qtotal totalq",
    "q_external": "qext qexternal externalq qe qex",
    "q0": "q0 qo qunloaded unloadedq qwall",
    "coupling": "coupling couplingfactor couplingbeta",
    "beta": "beta β",
    "damping_factor": "deqfactor",
    "strength": "strength",
    "r_over_q": "roverq rq roq rsq rsoverq rshq rshoverq rtq rtoverq",
    "ra_over_q": "raq raoverq",
    "shunt_impedance": "shuntimpedance shunt r rs rsh rshunt rt",
    "ra": "ra",
    "symmetric_shunt": "shuntimpedancesymm",
    "kick_factor": "kickfactor kick",
    "loss_factor": "lossfactor kloss",
    "azimuthal": "azimuthal azimuthalorder m",
    "polarization": "polarization polarisation polarizationangle polarisationangle angle pol plane",
    "x_mode": "xmode",
    "y_mode": "ymode",
    "splitting": "splitting degeneracysplitting split",
    "name": "name mode modename label",
    "skip": "skip index row id no nr number comment comments remark remarks note notes reference",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# Several of these may stand in one table, since they are checked against one another.
STRENGTHS = "strength", "r_over_q", "ra_over_q", "shunt_impedance", "ra", "kick_factor", "loss_factor"
# clinchor's columns for many cavities, with the value at which each has no effect
_MANY_CAVITIES = {"numberofcavities": 1, "ncavities": 1, "cavities": 1, "staggeringstep": 0, "shifttoresonance": 0}
# An unknown column with such a name probably bears on a mode's frequency, damping, strength or direction.
_MATTERS = re.compile(
    r"^[qrf].{0,3}$|^q|^df$|quality|damp|decay|^tau|width|imped|shunt|overq|kick|loss|freq|detun|beta|coupl"
    r"|polar|angle|azimuth|order|offset|radius|multiplicity|degenera"
)


def named_columns(table: NumberTable, stated: tuple[str, ...] | None, convention: str, symmetric: bool) -> list[Column]:
    """The table's columns under their standard names. Those that do not bear on the modes are called "skip"."""
    width = table.block().shape[1]
    columns = table_columns(table, width, _NAMES, stated, COLUMNS_KEY)
    if columns is None:
        raise table.error(
            0,
            f"no header names these {width} columns. Add one, or list them in {COLUMNS_KEY}, like "
            '["frequency GHz", "q_loaded", "strength"].',
        )
    # elegant itself reads only the columns that it knows, and its files often hold many more.
    lenient = convention == "elegant" and bool(table.labels)
    names = [_NAMES.get(column.name) or _unknown(table, at, column, lenient) for at, column in enumerate(columns)]
    if left_out := [shorten(column.label) for column, name in zip(columns, names, strict=True) if not name]:
        message = f"{table.path}: these columns are not known, and are left out: {', '.join(left_out)}."
        warn(f"{message} To use one, list the columns in {COLUMNS_KEY}.")
    if symmetric and "symmetric_shunt" not in names:
        raise InputError(f"{table.path}: has no column ShuntImpedanceSymm, which USE_SYMM_DATA asks for. Add it.")
    renamed = {"": "skip", "symmetric_shunt": "skip", **_meaning_of_q_and_beta(table, set(names), convention)}
    if symmetric:
        renamed |= dict.fromkeys(STRENGTHS, "skip") | {"symmetric_shunt": "shunt_impedance"}
    names = [renamed.get(name, name) for name in names]
    for name in dict.fromkeys(names):
        if name not in ("skip", *STRENGTHS) and names.count(name) > 1:
            raise InputError(f'{table.path}: two columns hold {name}. List them in {COLUMNS_KEY}, one as "skip".')
    if "frequency" not in names:
        raise InputError(f"{table.path}: no column holds the frequency. Name it in the header or in {COLUMNS_KEY}.")
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def _unknown(table: NumberTable, number: int, column: Column, lenient: bool) -> str:
    """The standard name of a column with an unknown label, or "" if it is left out with a warning."""
    if all(table.words.get((int(line), number), "").lower() in ORDER_WORDS for line in table.lines):
        return "azimuthal"
    if column.name in _MANY_CAVITIES:
        if (table.block()[:, number] == _MANY_CAVITIES[column.name]).all():
            return "skip"
    elif lenient:
        return "skip"
    elif not _MATTERS.search(column.name):
        return ""
    raise InputError(
        f"{table.path}: the column {shorten(column.label)} could change the modes, but it is not understood here. "
        f'List the columns in {COLUMNS_KEY}, this one under a known name, or as "skip" if it is of no account.'
    )


def _meaning_of_q_and_beta(table: NumberTable, names: set[str], convention: str) -> dict[str, str]:
    """A plain Q may be loaded or not, and β a coupling or a speed. The other columns show which."""
    others = names & {"q_loaded", "q_external", "coupling", "beta"}
    # Beside two quality factors, a β that is no coupling will be found not to agree with them.
    if "beta" in names and convention != "elegant" and len(names & {"q0", "q_loaded", "q_external"}) < 2:
        raise InputError(
            f"{table.path}: the column beta could be the coupler's strength, Q0/Qext, or a speed. Call it "
            f'"coupling" or "skip", in the header or in {COLUMNS_KEY}.'
        )
    unloaded = "q0" not in names and bool(others)
    if "q" in names and unloaded and convention != "elegant" and "q_loaded" not in names:
        raise InputError(
            f"{table.path}: beside {' and '.join(sorted(others))}, the column Q could be loaded or unloaded. "
            f'Call it "q_loaded" or "q0", in the header or in {COLUMNS_KEY}.'
        )
    return {"beta": "coupling", "q": "q0" if unloaded else "q_loaded"}
