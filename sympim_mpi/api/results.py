"""A folder of results, opened for analysis in Python."""

import os
from contextlib import ExitStack
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sympim_mpi.api.calling import in_python
from sympim_mpi.api.tables import history_frames, summary_frames
from sympim_mpi.base.display import as_html
from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Deck
from sympim_mpi.plots.report import draw_folder, refuse_a_missing_folder, search_deck, study_in
from sympim_mpi.plots.results import HistoryTable, open_results
from sympim_mpi.plots.route import draw_stored_route, read_route
from sympim_mpi.plots.scan import draw_scan
from sympim_mpi.plots.style import house_style
from sympim_mpi.plots.summary import read_summary
from sympim_mpi.storage.folder import BEAM
from sympim_mpi.studies.equilibrium import PROFILES
from sympim_mpi.studies.folder import MODELS
from sympim_mpi.studies.scan.reading import read_scan, read_scan_modes
from sympim_mpi.studies.wake import read_tables


def load_results(folder: str | os.PathLike[str]) -> "Results":
    """Open a folder that any command or function has written, in this release or an earlier one."""
    return Results(folder)


class Results:
    """What a folder holds. Tables are read, and figures drawn, when they are first asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._path = path = Path(folder).expanduser().absolute()
        self.folder: Path | None = path
        self.deck: Deck | None = None
        self._scan: pd.DataFrame | None = None
        with in_python():
            refuse_a_missing_folder(path)
            self.summary: dict[str, Any] = read_summary(path)
            self._study = study_in(path, self.summary)
            self._route = read_route(path)
            if self._study == "scan":
                self._scan, self.summary, self.deck = read_scan(path)
            elif self._study == "threshold":
                self.deck = search_deck(path)
            elif self._study in ("run", "compare"):
                with ExitStack() as files:
                    self.deck = open_results(path if self._study == "run" else path / MODELS[0], files).deck

    def _without_folder(self) -> Self:
        """Read all that a scan's folder will be asked for, since it is about to be removed."""
        _ = self.tables
        self.folder = None
        return self

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table by its name. A column's name ends in its unit."""
        if self._scan is not None:
            modes = read_scan_modes(self._path)
            return {"scan": self._scan} | ({} if modes is None else {"modes": modes}) | self._route
        tables = summary_frames(self.summary | ({"tables": read_tables(self._path)} if self._study == "wake" else {}))
        if self._study == "equilibrium" and (self._path / PROFILES).exists():
            tables["profiles"] = pd.read_csv(self._path / PROFILES)
        if self._study == "run":
            with ExitStack() as files:
                run = open_results(self._path, files)
                datasets = (
                    _datasets(run.steps, "") | _datasets(run.bunches, "bunches/") | _datasets(run.ports, "ports/")
                )
                tables |= history_frames(datasets, [(mode.cavity, mode.name) for mode in run.modes])
        return tables | self._route

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """What the command `plot` draws, by the names of its files."""
        with house_style(), np.errstate(all="ignore"):
            if self._scan is not None:
                pictures = list(draw_scan(self._scan, self.summary))
            else:
                pictures = [] if self._study == "route" else draw_folder(self._path, self.summary).pictures
            if "route" in self._route:
                pictures.append(draw_stored_route(self._path))
        return {picture.name: picture.figure for picture in pictures}

    def plot(self, *columns: str) -> Figure:
        """Draw these columns of a scan's table; by default, the most telling ones that the scan changes."""
        if self._scan is None:
            raise InputError(f"plot: draws the columns of a scan. The pictures of a {self._study} are in `figures`.")
        with in_python(), house_style(), np.errstate(all="ignore"):
            picture = next(draw_scan(self._scan, self.summary, columns), None)
        if picture is None:
            raise InputError("plot: no case has finished with a figure to draw. The column `reason` may say why.")
        return picture.figure

    @property
    def beam_file(self) -> str | None:
        """The last bunch of a finished run, as a file that openPMD-beamphysics's ParticleGroup opens."""
        return str(self._path / BEAM) if (self._path / BEAM).exists() else None

    def __repr__(self) -> str:
        return f"<Results of {self._study}" + (f" in {self.folder}>" if self.folder else ">")

    def _repr_html_(self) -> str:
        heading = escape(self.summary.get("title") or (self.folder.name if self.folder else self._study))
        return f"<h4>{heading}</h4>\n{as_html({'folder': self.folder, **self.summary})}"


def _datasets(table: HistoryTable, group: str) -> dict[str, np.ndarray]:
    blocks = [columns for _, columns in table.blocks(*table.shapes)]
    return {
        group + name: np.concatenate([np.zeros((0, *shape)), *(block[name] for block in blocks)])
        for name, shape in table.shapes.items()
    }
