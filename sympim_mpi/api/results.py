"""A folder of results, opened for analysis in Python."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sympim_mpi.base.display import as_html
from sympim_mpi.deck import Deck
from sympim_mpi.plots.report import draw_folder, refuse_a_missing_folder, search_deck, study_in
from sympim_mpi.plots.results import Table, open_results
from sympim_mpi.plots.route import draw_route, read_route
from sympim_mpi.plots.style import house_style
from sympim_mpi.plots.summary import read_summary
from sympim_mpi.storage.folder import BEAM, CHECKPOINTS
from sympim_mpi.studies.folder import MODELS
from sympim_mpi.studies.scan.reading import read_scan, read_scan_modes
from sympim_mpi.studies.wake import read_tables


def load_results(folder: str | os.PathLike[str]) -> "Results":
    """Open a folder that any command or function has written, in this release or an earlier one."""
    return Results(folder)


class Results:
    """What a folder holds. Tables are read, and figures drawn, when they are first asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = folder = Path(folder).expanduser().absolute()
        refuse_a_missing_folder(folder)
        self.summary: dict[str, Any] = read_summary(folder)
        self.deck: Deck | None = None
        self._study = study_in(folder, self.summary)
        self._scan: pd.DataFrame | None = None
        # The command `route` writes no summary, and may have written beside a run's results.
        self._route = read_route(folder)
        if self._route and self._study == "run" and not (self.summary or (folder / CHECKPOINTS).exists()):
            self._study = "route"
        if self._study == "scan":
            self._scan, self.summary, self.deck = read_scan(folder)
        elif self._study == "threshold":
            self.deck = search_deck(folder)
        elif self._study in ("run", "compare"):
            with ExitStack() as files:
                self.deck = open_results(folder if self._study == "run" else folder / MODELS[0], files).deck

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table by its name. A column's name ends in its unit."""
        if self._scan is not None:
            modes = read_scan_modes(self.folder)
            return {"scan": self._scan} | ({} if modes is None else {"modes": modes}) | self._route
        tables = {
            name: pd.json_normalize(rows)
            for name, rows in (self.summary | self.summary.get("ring", {})).items()
            if isinstance(rows, list) and rows and isinstance(rows[0], dict)
        }
        if self._study == "compare" and "beam" in self.summary:
            tables["beam"] = pd.DataFrame.from_dict(self.summary["beam"], orient="index")
        if self._study == "wake":
            tables |= {name: pd.DataFrame(columns) for name, columns in read_tables(self.folder).items()}
        if self._study == "run":
            with ExitStack() as files:
                run = open_results(self.folder, files)
                names = [f"cavity_{mode.cavity}_{mode.name}" for mode in run.modes]
                tables |= {
                    name: _frame(own, names, "port" if own is run.ports else "probe")
                    for name, own in (("history", run.steps), ("bunches", run.bunches), ("port_history", run.ports))
                    if own.shapes
                }
        return tables | self._route

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """What the command `plot` draws, by the names of its files."""
        with house_style(), np.errstate(all="ignore"):
            pictures = [] if self._study == "route" else draw_folder(self.folder, self.summary).pictures
            if "route" in self._route:
                pictures.append(draw_route({name: own.to_numpy() for name, own in self._route["route"].items()}, ""))
        return {picture.name: picture.figure for picture in pictures}

    @property
    def beam_file(self) -> str | None:
        """The last bunch of a finished run, as a file that openPMD-beamphysics's ParticleGroup opens."""
        return str(self.folder / BEAM) if (self.folder / BEAM).exists() else None

    def __repr__(self) -> str:
        return f"<Results of {self._study} in {self.folder}>"

    def _repr_html_(self) -> str:
        heading = escape(self.summary.get("title") or self.folder.name)
        return f"<h4>{heading}</h4>\n{as_html({'folder': str(self.folder), **self.summary})}"


def _frame(table: Table, modes: list[str], owner: str) -> pd.DataFrame:
    """A dataset with a value for each mode, probe or port becomes a column for each."""
    blocks = [columns for _, columns in table.blocks(*table.shapes)]

    def columns() -> Iterator[tuple[str, np.ndarray]]:
        for name, shape in table.shapes.items():
            values = np.concatenate([np.zeros((0, *shape)), *(block[name] for block in blocks)])
            if not shape:
                yield name, values.astype(int) if name in ("slot", "pass") else values
            elif name == "mode_energy_J":
                yield from ((f"{mode}_energy_J", own) for mode, own in zip(modes, values.T, strict=True))
            else:
                yield from ((f"{owner}_{number}_{name}", own) for number, own in enumerate(values.T))

    # Two modes may have the same name, so the columns cannot go through a dictionary of names.
    named = sorted(columns(), key=lambda column: column[0] not in ("slot", "pass", "time_s"))
    return pd.DataFrame(dict(enumerate(values for _, values in named))).set_axis([name for name, _ in named], axis=1)
