"""What a run's folder holds, whether the run finished, stopped, is still going or was killed."""

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck, deck_from_json
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, HISTORY_COLUMNS
from sympim_mpi.plots.envelope import BINS, Envelope
from sympim_mpi.plots.summary import ModeSummary, RunSummary, checked, damaged, read_summary
from sympim_mpi.rf.report import PORT_DATASETS
from sympim_mpi.storage.files import open_hdf5
from sympim_mpi.storage.folder import BEAM, CHECKPOINTS, SUMMARY, list_checkpoints
from sympim_mpi.storage.history import FORMAT_VERSION, HISTORY, JOURNALS

Columns = dict[str, Reals]
_BLOCK_BYTES = 1 << 22
_EMPTY = 1e-28  # of the fullest mode's energy; round-off in an amplitude gives 1e-32
# h5py turns the library's complaints into any of these.
_READ_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, AttributeError, IndexError)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a failure to read a file of results as bad input."""
    try:
        yield
    except PermissionError:
        raise InputError(f"{path}: cannot read: permission denied. Check its permissions.") from None
    except _READ_ERRORS as error:
        if isinstance(error, InputError) and str(error).startswith(str(path)):
            raise
        raise damaged(path, "it is cut short, or is not what sympim-mpi wrote") from error


@dataclass
class HistoryTable:
    """The rows of the steps, the bunches or the ports. Its columns are named as in history.h5, without the group."""

    path: Path = Path()
    rows: int = 0
    shapes: dict[str, list[int]] = field(default_factory=dict)  # of one row
    read: Callable[[Sequence[str], int, int], Columns] = lambda names, start, stop: {}
    skips_bunches: bool = False  # whether many bunches pass with no row, so that rows catch a ripple only by chance
    ripple_period: float | None = None  # s, a turn of a ring whose fill is uneven

    def blocks(self, *names: str) -> Iterator[tuple[np.ndarray, Columns]]:
        """The numbers of a few megabytes of rows at a time, and these columns of them."""
        stride = max(1, _BLOCK_BYTES // (8 * max(1, sum(map(math.prod, self.shapes.values())))))
        for start in range(0, self.rows, stride):
            stop = min(start + stride, self.rows)
            yield np.arange(start, stop), self.between(start, stop, *names)

    def between(self, start: int, stop: int, *names: str) -> Columns:
        """These columns of those rows; all columns, if none is named."""
        with reading(self.path):
            return self.read(names or list(self.shapes), start, stop)

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first row and of the last."""
        first, last = (float(self.between(row, row + 1, "time_s")["time_s"][0]) for row in (0, self.rows - 1))
        return first, last

    def envelope(self, curves: int, span: tuple[float, float] | None = None) -> Envelope:
        """An empty one for curves against this table's time, or against a span of it."""
        return Envelope(self.rows, curves, span or self.span, self.skips_bunches, self.ripple_period)

    def row(self, number: int) -> Columns:
        return {name: values[0] for name, values in self.between(number, number + 1).items()}


@dataclass
class RunFolder:
    folder: Path
    summary: RunSummary | None
    deck: Deck | None = None
    modes: list[ModeSummary] = field(default_factory=list)
    steps: HistoryTable = field(default_factory=HistoryTable)
    bunches: HistoryTable = field(default_factory=HistoryTable)
    ports: HistoryTable = field(default_factory=HistoryTable)
    notes: list[str] = field(default_factory=list)  # what is missing, and why

    @property
    def title(self) -> str:
        return self.deck.title if self.deck else ""

    @property
    def is_ring(self) -> bool:
        return bool(self.deck and self.deck.ring)

    @cached_property
    def peak_energies(self) -> Reals:
        """The most that each mode has held, in J. What is only round-off counts as 0."""
        peaks = np.zeros(len(self.modes))
        for _, columns in self.steps.blocks("mode_energy_J"):
            peaks = np.fmax(peaks, np.nan_to_num(columns["mode_energy_J"], posinf=0).max(axis=0))
        return np.where(peaks > _EMPTY * peaks.max(initial=0), peaks, 0.0)

    @cached_property
    def passes(self) -> int:
        """How many the bunch that got furthest has made."""
        return max((int(columns["pass"].max()) + 1 for _, columns in self.bunches.blocks("pass")), default=0)


def open_results(folder: Path, files: ExitStack) -> RunFolder:
    """Files stay open until `files` closes, so a run that goes on may replace or remove them meanwhile."""
    content = read_summary(folder)
    results = RunFolder(folder, checked(RunSummary, content, folder) if content else None)
    checkpoints = list(list_checkpoints(folder / CHECKPOINTS).values())
    under_way = not content and any(folder.glob(JOURNALS))
    if under_way and checkpoints:
        _read_checkpoint(results, checkpoints[0], files)
        results.notes.append(
            f"The run is still going, or was killed. Its history is drawn as far as it goes; {SUMMARY} and "
            "the time per rank come when it stops."
        )
    elif (folder / HISTORY).exists():
        _read_history(results, folder / HISTORY, files)
        if not content:
            results.notes.append(f"There is no {SUMMARY}, so the summary and the time per rank are missing.")
    elif content or checkpoints:
        if checkpoints:
            _read_checkpoint(results, checkpoints[0], files)
        results.notes.append(f"There is no {HISTORY}, so nothing is drawn against time or bunch by bunch.")
    elif under_way:
        raise InputError(
            f"{folder}: the run here is still going, or was killed, and has written no checkpoint, without "
            "which its history cannot be read. Wait for one ([checkpoint] every), or stop the run."
        )
    elif not (folder / BEAM).exists():
        inside = sorted(path.parent for path in folder.glob(f"*/{SUMMARY}"))
        mend = f"Name a run's own folder, such as {inside[0]}." if inside else "Name the --output of a run."
        raise InputError(f"{folder}: holds no results. {mend}")
    skips_bunches = results.is_ring or results.steps.rows < 2 * results.bunches.rows
    results.steps.skips_bunches = results.ports.skips_bunches = skips_bunches
    ring = results.summary.ring if results.summary and results.steps.rows else None
    if ring and not ring.fill_is_even and np.ptp(results.steps.span) > BINS * ring.revolution_time_s:
        results.steps.ripple_period = results.ports.ripple_period = ring.revolution_time_s
    if results.summary and results.summary.status == "stopped":
        results.notes.insert(0, f"The run stopped early, after {results.summary.steps:,} steps.")
    return results


def _read_history(results: RunFolder, path: Path, files: ExitStack) -> None:
    with reading(path):
        file = files.enter_context(open_hdf5(path))
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: has a later format than this sympim-mpi reads. Use the one that wrote it.")
        results.deck = deck_from_json(file["input"][()].decode())
        names = [name.decode() for name in file["modes/name"][:]]
        listed = zip(file["modes/cavity"][:].tolist(), names, file["modes/frequency_Hz"][:], strict=True)
        results.modes = [
            ModeSummary(cavity=number, name=name, frequency_Hz=frequency) for number, name, frequency in listed
        ]
        results.steps = _stored_table(path, file)
        results.bunches = _stored_table(path, file["bunches"])
        if "ports" in file:
            results.ports = _stored_table(path, file["ports"])
        _check_columns(results)
        if file.attrs["first_step"]:
            results.notes.append(f"The history begins after step {file.attrs['first_step']:,}.")


def _stored_table(path: Path, group: h5py.Group) -> HistoryTable:
    datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset) and item.ndim}
    (rows,) = {len(dataset) for dataset in datasets.values()}
    shapes = {name: list(dataset.shape[1:]) for name, dataset in datasets.items()}

    def read(names: Sequence[str], start: int, stop: int) -> Columns:
        return {name: datasets[name][start:stop].astype(float, copy=False) for name in names}

    return HistoryTable(path, rows, shapes, read)


def _read_checkpoint(results: RunFolder, path: Path, files: ExitStack) -> None:
    """A checkpoint has the input, the maps and tables that name the modes, and the layout of the journals."""
    from sympim_mpi.builder.imported import Imported
    from sympim_mpi.builder.path import install

    with reading(path), open_hdf5(path) as file:
        results.deck = deck_from_json(file["input"][:].tobytes().decode())
        shared = file["shared"]
        names = list[str]()
        shared.visit(names.append)
        arrays = {name: shared[name][...] for name in names if isinstance(shared[name], h5py.Dataset)}
        results.modes = [
            ModeSummary(cavity=number, name=mode.name, frequency_Hz=frequency)
            for number, station in enumerate(install(results.deck, Imported.from_arrays(arrays)).stations)
            for mode, frequency in zip(station.cavity.modes, station.frequencies, strict=True)
            if frequency
        ]
        tables = json.loads(file["history"][:].tobytes())["tables"]
        results.steps, results.bunches = (
            _journal(results.folder / JOURNALS.replace("*", name), tables[name]["shapes"], files)
            for name in ("steps", "bunches")
        )
        if "ports" in tables:
            results.ports = _journal(results.folder / JOURNALS.replace("*", "ports"), tables["ports"]["shapes"], files)
        _check_columns(results)


def _journal(path: Path, layout: dict[str, list[int]], files: ExitStack) -> HistoryTable:
    shapes = {key.rpartition("/")[2]: shape for key, shape in layout.items()}
    row = np.dtype([(name, np.float64, tuple(shape)) for name, shape in shapes.items()])
    try:
        journal = files.enter_context(path.open("rb"))
    except FileNotFoundError:
        return HistoryTable(path, 0, shapes)

    def read(names: Sequence[str], start: int, stop: int) -> Columns:
        journal.seek(start * row.itemsize)
        block = np.frombuffer(journal.read((stop - start) * row.itemsize), row, stop - start)
        return {name: block[name] for name in names}

    # The last row may be half written.
    return HistoryTable(path, os.fstat(journal.fileno()).st_size // row.itemsize, shapes, read)


def _check_columns(results: RunFolder) -> None:
    probes = [len(results.deck.probe)] if results.deck and results.deck.probe else None
    steps: dict[str, list[int] | None] = {name: [] for name in (*HISTORY_COLUMNS, "space_charge_energy_J")}
    bunches: dict[str, list[int] | None] = {name: [] for name in BUNCH_COLUMNS}
    steps["radiated_energy_J"] = [] if results.is_ring else None
    del steps["short_range_energy_J"]  # only a run with such wakes has it
    steps["mode_energy_J"] = [len(results.modes)]
    bunches["rf_current_A"] = bunches["rf_phase_deg"] = probes
    count = results.ports.shapes.get("voltage_V")
    ports = {"time_s": [], **dict.fromkeys(PORT_DATASETS, count or [1])} if results.ports.shapes else {}
    for table, expected in ((results.steps, steps), (results.bunches, bunches), (results.ports, ports)):
        if any(table.shapes.get(name) != shape for name, shape in expected.items()):
            raise ValueError("the columns are not those of a history")
