"""A scan's table and summary as they stand now, whether it has finished, is still going or was killed."""

import io
import json
from contextlib import suppress
from pathlib import Path

import pandas as pd

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Deck, deck_from_json
from sympim_mpi.storage.folder import SUMMARY, Summary
from sympim_mpi.storage.spreadsheets import read_frame
from sympim_mpi.studies.figures import DECLARED
from sympim_mpi.studies.scan.folder import MODE_RECORDS, MODES_TABLE, RECORDS, TABLE, ScanPlan
from sympim_mpi.studies.scan.table import mode_rows, summarise, write_rows

_TEXT_COLUMNS = ("mode_name", "status", "reason", "warnings")


def read_scan(folder: Path) -> tuple[pd.DataFrame, Summary, Deck]:
    """The table of cases, the summary, and the deck before any key was varied."""
    plan = ScanPlan.read(folder)
    summary: Summary = {"status": "running", "case_study": plan.study}
    with suppress(OSError, ValueError):
        summary |= json.loads((folder / SUMMARY).read_bytes())
    # The records are ahead of scan.csv while a job runs. But a user may have copied the table without them.
    source: io.StringIO | Path = folder / TABLE
    if (folder / RECORDS).is_dir():
        summary |= summarise(plan, folder)
        source = io.StringIO(newline="")
        write_rows(TABLE, plan, folder, source)
        source.seek(0)
    without_unit = {figure.column for figure in DECLARED[plan.study].figures if not figure.unit}
    try:
        table = read_frame(source, [*_TEXT_COLUMNS, *_varied_texts(plan)], without_unit.__contains__)
        if not ({*plan.cases.cells_of(0), "status"} <= set(table) and "cases" in summary):
            raise ValueError(f"a column or {SUMMARY} is missing")
    except (OSError, ValueError) as error:
        raise _unreadable(folder / TABLE, error) from None
    return table, summary, deck_from_json(plan.cases.deck)


def read_scan_modes(folder: Path) -> pd.DataFrame | None:
    """The long table, with a row for each mode of each case. Earlier releases wrote none."""
    plan = ScanPlan.read(folder)
    if (folder / MODE_RECORDS).is_dir():
        return pd.DataFrame(mode_rows(plan, folder))
    if not (folder / MODES_TABLE).exists():
        return None
    try:
        return read_frame(folder / MODES_TABLE, ["name", *_varied_texts(plan)], lambda column: True)
    except (OSError, ValueError) as error:
        raise _unreadable(folder / MODES_TABLE, error) from None


def _varied_texts(plan: ScanPlan) -> list[str]:
    return [axis.column for axis in plan.cases.axes if isinstance(axis.cells[0], str)]


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot be read ({error}). Restore the scan's folder.")
