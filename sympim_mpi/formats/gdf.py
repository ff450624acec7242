"""GPT's binary files, read by easygdf. Each group of equally long arrays is one page."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.sdds import chosen_page
from sympim_mpi.formats.table import Label, NumberTable
from sympim_mpi.formats.text import shorten

_BLOCK_HEADER = 24  # bytes


def read_gdf(path: Path, number: int | None) -> tuple[NumberTable, int]:
    """The page with this number, counted from 1, or the last; and how many there are."""
    import easygdf

    # The library logs each error that it raises, which would print it twice.
    logging.getLogger("easygdf").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            blocks = easygdf.load(str(path), max_block=path.stat().st_size // _BLOCK_HEADER)["blocks"]
    except Exception as error:  # easygdf raises whatever its unpacking does
        raise InputError(
            f"{path}: this GDF file is damaged or cut short ({shorten(str(error))}). Write or copy it again."
        ) from None
    pages = list(_pages(blocks))
    number = chosen_page(path, number, len(pages))
    arrays = pages[number - 1]
    labels = tuple(Label(name, None) for name in arrays)
    return NumberTable.of_columns(path, labels, list(arrays.values()), f"page {number}, row"), len(pages)


def _pages(blocks: list[dict[str, Any]]) -> Iterator[dict[str, np.ndarray]]:
    """A field or a starting bunch is at the top. A run has a group for each output time and each screen."""
    arrays = {
        block["name"]: block["value"]
        for block in blocks
        # The arrays scat_... list collisions with walls, and have a length of their own.
        if isinstance(block["value"], np.ndarray) and not block["name"].startswith("scat_")
    }
    if any(len(array) for array in arrays.values()):
        yield arrays
    for block in blocks:
        yield from _pages(block["children"])
