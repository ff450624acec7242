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
from sympim_mpi.studies.scan.folder import RECORDS, TABLE, Plan
from sympim_mpi.studies.scan.table import summarise, write_rows

_TEXT_COLUMNS = ("mode_name", "status", "reason", "warnings")


def read_scan(folder: Path) -> tuple[pd.DataFrame, Summary, Deck]:
    """The deck is that before any key was varied."""
    plan, summary = Plan.read(folder), {"status": "running"}
    with suppress(OSError, ValueError):
        summary |= json.loads((folder / SUMMARY).read_bytes())
    source: io.StringIO | Path = folder / TABLE
    # The records are ahead of scan.csv while a job runs. But a user may have copied the table without them.
    if (folder / RECORDS).is_dir():
        summary |= summarise(plan, folder)
        source = io.StringIO(newline="")
        write_rows(plan, folder, source)
        source.seek(0)
    texts = [*_TEXT_COLUMNS, *(axis.column for axis in plan.cases.axes if isinstance(axis.cells[0], str))]
    try:
        table = read_frame(source, texts)
        if not ({*plan.cases.cells_of(0), "status"} <= set(table) and "cases" in summary):
            raise ValueError(f"a column or {SUMMARY} is missing")
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / TABLE}: cannot be read ({error}). Restore the scan's folder.") from None
    return table, summary, deck_from_json(plan.cases.deck)
