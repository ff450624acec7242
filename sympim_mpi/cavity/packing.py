"""Lays the cells of thick cavities out in the kernel's arrays."""

from collections.abc import Iterable, Mapping
from math import pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.cells import Cells, cut
from sympim_mpi.cavity.eigenmodes import Disc, Eigenmodes
from sympim_mpi.kernel.field_layout import CELL, CROSS_SECTION, FIELD_ARRAYS, LANES, SPAN, trigonometric_series
from sympim_mpi.kernel.records import Pieces, aligned_zeros, records


class CutField(NamedTuple):
    """A cavity's modes as the macroparticles see them. Equal cavities share one."""

    eigenmodes: Eigenmodes
    widths: tuple[float, float]  # m, of the macroparticle's top-hat: inside, and at the exit wall
    cells: dict[int, list[Cells]]  # by component


def cut_field(eigenmodes: Eigenmodes, widths: tuple[float, float], step: float) -> CutField:
    """For macroparticles of those lengths, which are stepped by that many seconds."""
    count = len(eigenmodes.modes)
    cells = {axis: cut(own, count, eigenmodes.extent(axis), widths) for axis, own in eigenmodes.components.items()}
    return CutField(eigenmodes, widths, cells)


class PlacedField(NamedTuple):
    field: CutField
    cavity: int  # its number among the kernel's cavities
    x: float  # m, of its axis
    y: float
    z: float  # m, of its entrance


class CellPacker:
    """Adds cells to the pieces of the kernel's arrays. Values that cavities have in common are stored once."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self._places: dict[int, dict[str, int]] = {}

    def add(self, fields: Iterable[PlacedField], axis: int) -> NDArray[Any]:
        """Add one component of the fields in a section, and return the spans of its cells, in order of z."""
        spans, cells = [records(SPAN, 0)], [records(CELL, 0)]
        for placed in fields:
            if axis not in placed.field.cells:
                continue
            cross_section, length = self._add_cross_section(placed, axis), placed.field.eigenmodes.extent(axis)
            for stretch in placed.field.cells[axis]:
                edges, count = placed.z + stretch.edges, len(stretch.values)
                spans.append(records(SPAN, count, start=edges[:-1], end=edges[1:]))
                own = records(CELL, count, cavity=placed.cavity, cross_section=cross_section, **self._entries(stretch))
                own["values"] += np.arange(count) * len(stretch.pattern.entry_slots)
                own["waves"], own["z_count"], own["size"] = stretch.waves, stretch.pattern.z_count, stretch.pattern.size
                if stretch.waves:
                    own["centre"], own["scale"] = placed.z + length / 2, pi / length
                else:
                    own["centre"], own["scale"] = (edges[:-1] + edges[1:]) / 2, 2 / np.diff(stretch.edges)
                cells.append(own)
        # Where two cavities touch, their cells overlap by a macroparticle's length.
        all_spans = np.concatenate(spans, dtype=SPAN)
        order = np.argsort(all_spans["start"], kind="stable")
        self._pieces.add("cells", np.concatenate(cells, dtype=CELL)[order])
        return all_spans[order]

    def _entries(self, stretch: Cells) -> dict[str, int]:
        pattern, pieces, places = stretch.pattern, self._pieces, self._places
        if id(pattern) not in places:
            places[id(pattern)] = {
                "bands": pieces.add("bands", pattern.bands + pieces.add("rows", pattern.rows)),
                "entries": pieces.add("entry_starts", pattern.entry_starts + pieces.lengths["entry_slots"]),
                # Entries are numbered through all patterns, so a cell's values are found from its first entry.
                "values": -pieces.add("entry_slots", pattern.entry_slots),
            }
        if id(stretch) not in places:
            shared = places[id(pattern)]
            first = pieces.add("entry_values", stretch.entry_values().view(LANES))
            places[id(stretch)] = shared | {"values": shared["values"] + first}
        return places[id(stretch)]

    def _add_cross_section(self, placed: PlacedField, axis: int) -> int:
        shape, _, parts = placed.field.eigenmodes.components[axis]
        u_count = parts["u"].max() + 1
        own = {"axis": axis, "v_count": parts["v"].max() + 1, "x": placed.x, "y": placed.y}
        if isinstance(shape, Disc):
            rules = self._pieces.add("recurrences", shape.recurrence)
            # Real and imaginary parts are made in pairs.
            own |= {"round": 1, "u_count": u_count | 1, "recurrence": rules, "scale_x": 1 / shape.radius}
        else:
            own |= {"u_count": u_count, "scale_x": pi / shape.width, "scale_y": pi / shape.height}
        return self._pieces.add_records("cross_sections", **own)


def working_room(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The tables that the kernel fills while it works on those cells. It also gives each cell its place in them."""
    cells, cross_sections = (
        arrays.get("cells", records(CELL, 0)),
        arrays.get("cross_sections", records(CROSS_SECTION, 0)),
    )
    cells["coefficients"] = cells["size"].cumsum() - cells["size"]
    sizes = {
        "coefficients deposits": cells["size"].sum(),
        "opened": len(cells),
        "u u_dx u_dy": cross_sections["u_count"].max(initial=1) + 1,
        "v v_slope": cross_sections["v_count"].max(initial=1) + 1,
        "z z_other z_end z_end_other folded folded_dx folded_dy": cells["z_count"].max(initial=1) + 1,
    }
    room = {name: aligned_zeros(size, FIELD_ARRAYS[name]) for names, size in sizes.items() for name in names.split()}
    return room | {"series": trigonometric_series()}
