"""Stops: places at which a bunch's moments are summed over the ranks, and the bunch is kicked by what follows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from typing import Any

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import USUAL_SLICES
from sympim_mpi.kernel.records import REAL, WIDTH, Pieces, records
from sympim_mpi.kernel.stops import KINDS
from sympim_mpi.lattice.physics import Point


@dataclass(frozen=True, eq=False, kw_only=True)
class Stop:
    """The figures that one file of kernel/stops/ works with."""

    kind: str  # that file's name
    values: Mapping[str, Any]  # the fields of its record VALUES
    table: Reals = field(default_factory=lambda: np.zeros(0))  # further numbers, which follow that record
    # Tables that many stops may have in common, and that are laid out once. Where each starts follows `table`.
    shared_tables: tuple[Reals, ...] = ()
    key: str = ""  # names it in messages
    variant: int = 0
    modes: int = 0  # how many it has, if its room depends on that
    slice_time: float = inf  # s, the longest slice that resolves it; by default a bunch is one slice
    usual_slices: int = USUAL_SLICES  # that a bunch gets even if fewer would resolve it

    def add_to(self, pieces: Pieces, leg: int, starts: dict[int, int]) -> int:
        """Lay it out in the kernel's arrays, at the end of that leg. Returns how much scratch it needs.

        `starts` has the places of the shared tables so far, by their ids.
        """
        file = import_module(f"sympim_mpi.kernel.stops.{self.kind}")
        room = file.room(self.variant, self.modes)
        for table in self.shared_tables:
            if id(table) not in starts:
                starts[id(table)] = _add_values(pieces, table.ravel())
        places = [starts[id(table)] for table in self.shared_tables]
        numbers = np.concatenate([records(file.VALUES, **self.values).view(REAL), self.table.ravel(), places])
        pieces.add_records(
            "stops",
            kind=KINDS.index(self.kind),
            leg=leg,
            variant=self.variant,
            values=_add_values(pieces, numbers),
            frame_size=room.frame,
            summary_size=room.summary,
            totals_size=room.totals,
            slice_size=room.slice_moments,
            kick_size=room.slice_kick,
            shares_slices=room.shares_slices,
            slice_rate=1 / self.slice_time,
            usual_slices=self.usual_slices,
        )
        scratch: int = room.scratch
        return scratch


def _add_values(pieces: Pieces, numbers: Reals) -> int:
    return pieces.add("values", np.pad(numbers, (0, -len(numbers) % WIDTH)))


def damper(design: Point, gains: Reals) -> Stop:
    """Gives every particle the kick −gains × (the bunch's centre − design), for a 6 × 6 matrix on points."""
    return Stop(kind="damper", values=design._asdict(), table=gains)


def is_uncoupled(matrix: Reals) -> bool:
    """Whether a matrix on points mixes only x with u_x, y with u_y, and t with γ."""
    planes = np.arange(6) % 3
    return not matrix[planes[:, None] != planes].any()
