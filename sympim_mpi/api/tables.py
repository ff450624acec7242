"""Results as pandas frames, whether they come from a folder or straight from a function."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sympim_mpi.base.display import as_html

if TYPE_CHECKING:
    import pandas as pd

Frames = dict[str, "pd.DataFrame"]

# The history's groups, with the name of each one's table, and what a further index of its datasets counts.
_GROUPS = {"": ("history", "probe"), "bunches": ("bunches", "probe"), "ports": ("port_history", "port")}
_FIRST_COLUMNS = ("slot", "pass", "time_s")


class Outcome(dict[str, Any]):
    """The fields of a summary, as a plain dictionary has them. Its lists are also frames, under `tables`."""

    @property
    def tables(self) -> Frames:
        """Each table by its name. A column's name ends in its unit."""
        return summary_frames(self)

    def _repr_html_(self) -> str:
        return as_html({name: value for name, value in self.items() if name != "tables"})


def summary_frames(summary: Mapping[str, Any]) -> Frames:
    import pandas as pd  # it is slow to import

    frames = {
        name: pd.json_normalize(rows)
        for name, rows in {**summary, **summary.get("ring", {})}.items()
        if isinstance(rows, list) and rows and isinstance(rows[0], dict)
    }
    if summary.get("walls"):
        frames["wall_modes"] = pd.json_normalize(summary["walls"], "modes", "key")
        frames["walls"] = frames["walls"].drop(columns="modes")
    if summary.get("study") == "compare" and "beam" in summary:
        frames["beam"] = pd.DataFrame.from_dict(summary["beam"], orient="index")
    return frames | {name: pd.DataFrame(columns) for name, columns in summary.get("tables", {}).items()}


def history_frames(datasets: Mapping[str, np.ndarray], modes: Sequence[tuple[int, str]]) -> Frames:
    """From the datasets of history.h5. `modes` has the cavity and the name of each."""
    import pandas as pd

    def columns(group: str, counted: str) -> Iterator[tuple[str, np.ndarray]]:
        """A dataset with a value for each mode, probe or port becomes a column for each."""
        for path, values in datasets.items():
            parent, _, name = path.rpartition("/")
            if parent != group:
                continue
            if values.ndim == 1:
                yield name, values.astype(int) if name in ("slot", "pass") else values
            elif name == "mode_energy_J":
                yield from zip((f"cavity_{cavity}_{mode}_energy_J" for cavity, mode in modes), values.T, strict=True)
            else:
                yield from ((f"{counted}_{number}_{name}", column) for number, column in enumerate(values.T))

    frames = {}
    for group, (table, counted) in _GROUPS.items():
        if named := sorted(columns(group, counted), key=lambda column: column[0] not in _FIRST_COLUMNS):
            # Two modes may have the same name, so the columns cannot go through a dictionary of names.
            names, values = zip(*named, strict=True)
            frames[table] = pd.DataFrame(dict(enumerate(values))).set_axis(names, axis=1)
    return frames
