"""Prepares the fields of thick cavities for a step and a macroparticle, and lays them out in the kernel's arrays."""

from collections.abc import Iterable, Mapping
from math import pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.cells import Cells, Widths, polynomial_cells, standing_cell
from sympim_mpi.cavity.eigenmodes import Component, Disc, Eigenmodes, Reals, StandingWaves
from sympim_mpi.kernel.records import LANES, Pieces, aligned_zeros, records
from sympim_mpi.kernel.thick.layout import (
    AX,
    AY,
    AZ,
    BLOCK_ROWS,
    COMPONENT,
    GROUPS,
    SCHEME,
    SPAN,
    FieldArrays,
)


class CutField(NamedTuple):
    """A cavity's modes as the macroparticles see them. Equal cavities share one."""

    eigenmodes: Eigenmodes
    widths: Widths  # m, of the macroparticle's top-hat: inside, and at the exit wall
    cells: dict[int, Cells]  # by component


def cut_field(eigenmodes: Eigenmodes, widths: Widths, step: float, length_is_stated: bool = False) -> CutField:
    """For macroparticles of those lengths, which are stepped by that many seconds.

    Holding Q for a step weakens a mode's effect by sinc(ωh/2), and a top-hat as long as one step's travel does so
    again. One factor on each mode undoes both. A length that the user has stated is no error, and keeps its effect.
    The transverse fields are met in the middle of the step, where Q is exact, so only the top-hat weakens them.
    """
    hold = 1 / np.sinc(eigenmodes.column("frequency") * step)
    top_hat = np.ones(len(hold)) if length_is_stated else hold
    is_gradient = _has_no_curl(eigenmodes)
    cells = {}
    for axis, component in eigenmodes.components.items():
        if is_gradient and axis in (AX, AY):  # G stands for both
            continue
        component = _scaled(component, top_hat * hold if axis == AZ else top_hat)
        length = eigenmodes.extent(axis)
        with_gradient = is_gradient and axis == AZ
        if isinstance(component.profiles[0], StandingWaves):
            in_psi = None
            if axis == AZ:
                along = pi * component.parts["profile"] / length
                component.parts["weight"] /= np.where(along > 0, along, 1.0)  # Φ = ∫ cos kz dz
                in_psi = _weights_in_psi(eigenmodes, component.parts, along, hold) if with_gradient else None
            cells[axis] = standing_cell(component, in_psi, length, widths)
        else:
            potential = eigenmodes.transverse_potential if with_gradient else None
            subtracted = None if potential is None else _scaled(potential, top_hat)
            cells[axis] = polynomial_cells(component, axis == AZ, subtracted, length, widths)
    return CutField(eigenmodes, widths, cells)


def _weights_in_psi(eigenmodes: Eigenmodes, parts: NDArray[Any], k_z: Reals, hold: Reals) -> Reals:
    """From the parts of Φ to those of Ψ = Φ − G. A TM mode has G = −Φ k_z²/k⊥²."""
    across_squared = (2 * pi * eigenmodes.column("frequency")[parts["mode"]] / c) ** 2 - k_z**2
    across_squared = np.maximum(across_squared, 1e-15 * k_z**2)  # round-off, in a cavity that is absurdly short
    return np.asarray(parts["weight"] * (1 + k_z**2 / across_squared / hold[parts["mode"]]))


def _has_no_curl(eigenmodes: Eigenmodes) -> bool:
    """Whether there are transverse fields, and all of them are the gradient of a G."""
    components = eigenmodes.components
    transverse = [components[axis].parts["mode"] for axis in (AX, AY) if axis in components]
    if not transverse or AZ not in components:
        return False
    if isinstance(components[AZ].profiles[0], StandingWaves):  # then all but the TE modes have an f_z
        return bool(np.isin(np.concatenate(transverse), components[AZ].parts["mode"]).all())
    return eigenmodes.transverse_potential is not None


def _scaled(component: Component, factors: Reals) -> Component:
    parts = component.parts.copy()
    parts["weight"] *= factors[parts["mode"]]
    return component._replace(parts=parts)


class PlacedField(NamedTuple):
    field: CutField
    cavity: int  # its number among the kernel's cavities
    x: float  # m, of its axis
    y: float
    z: float  # m, of its entrance


class CellPacker:
    """Adds cells to the pieces of the kernel's arrays. What cavities have in common is stored once."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self._packed: dict[int, tuple[Cells, NDArray[Any]]] = {}
        self._states = 0

    def add(self, fields: Iterable[PlacedField], axis: int) -> NDArray[Any]:
        """Add one component of the fields in a section, and return its spans, in order of z."""
        spans = []
        for placed in fields:
            if (cells := placed.field.cells.get(axis)) is None:
                continue
            if id(cells) not in self._packed:
                self._packed[id(cells)] = cells, self._pack(cells, axis, placed.field.eigenmodes.extent(axis))
            record = self._packed[id(cells)][1].copy()
            record["cavity"] = placed.cavity
            record["x"] = placed.x
            record["y"] = placed.y
            record["states"] = self._states
            record["z"] += placed.z
            self._states += len(cells.values)
            spans.append((*(placed.z + cells.edges[[0, -1]]), self._pieces.add("components", record)))
        # Where two cavities touch, their spans overlap by a macroparticle's length.
        start, end, item = np.reshape(sorted(spans), (-1, 3)).T
        return records(SPAN, len(spans), start=start, end=end, item=item)

    def _pack(self, cells: Cells, axis: int, length: float) -> NDArray[Any]:
        """The record of a component whose entrance is at z = 0."""
        pieces = self._pieces
        rows = cells.rows
        shape = cells.section
        fields: dict[str, Any] = {
            "axis": axis,
            "count": cells.functions,
            "second": cells.second,
            "size": cells.size,
            "z": length / 2,
            "u_count": rows["u"].max() + 1,
            "v_count": (rows["v"] + rows["count"]).max(),
            "rows": pieces.add("rows", rows),
            "entries": pieces.add("entries", cells.entries),
            "entry_count": len(cells.entries),
            "cell_count": len(cells.values),
            "values": pieces.add("entry_values", np.ascontiguousarray(cells.values).view(LANES)),
        }
        if isinstance(shape, Disc):
            fields["u_count"] |= 1  # real and imaginary parts are made in pairs
            fields |= {
                "round": 1,
                "recurrence": pieces.add("recurrences", shape.recurrence),
                "scale_x": 1 / shape.radius,
            }
        else:
            fields |= {"scale_x": pi / shape.width, "scale_y": pi / shape.height}
        if cells.bands is None:
            fields |= self._pack_polynomials(cells, length)
        else:
            fields |= self._pack_waves(cells, cells.bands + fields["rows"], length)
        return records(COMPONENT, **fields)

    def _pack_polynomials(self, cells: Cells, length: float) -> dict[str, Any]:
        edges = cells.edges - length / 2
        ends = np.append(edges[1:-1], np.inf)
        centres = (edges[:-1] + edges[1:]) / 2
        # With several bins in a cell, a bin's first cell is seldom the wrong one.
        bins = np.linspace(edges[0], edges[-1], 16 * len(ends) + 1)
        bin_width = bins[1] - bins[0]
        return {
            "cells": self._pieces.add_records("cells", len(ends), end=ends, centre=centres, scale=2 / np.diff(edges)),
            "bins": self._pieces.add("bins", np.searchsorted(ends, bins - 1e-6 * bin_width)),
            "start": edges[0],
            "end": edges[-1],
            "scale_z": 1 / bin_width,
        }

    def _pack_waves(self, cells: Cells, first_rows: NDArray[np.int_], length: float) -> dict[str, Any]:
        """`first_rows` has the place of each band's first row among all that are packed."""
        halves = np.array(cells.widths) / 2
        sines = np.sin(np.outer(np.arange(cells.functions).clip(1), pi * halves / length))
        return {
            "standing": 1,
            "bands": len(first_rows) - 1,
            "rows": self._pieces.add("bands", first_rows),
            "cells": self._pieces.add("wall_factors", 1 / sines),
            "start": -length / 2,
            "end": length / 2,
            "scale_z": pi / length,
            "entrance_half": halves[0],
            "exit_half": halves[1],
        }


def working_room(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The arrays that the kernel fills while it works on those components. It also gives each its own tables."""
    components = arrays.get("components", records(COMPONENT, 0))
    factors = np.maximum(components["count"], 2 * components["bands"])
    tables = 3 * (components["u_count"] + 1) + 2 * (components["v_count"] + 1) + 4 * factors
    components["tables"] = GROUPS * (tables.cumsum() - tables)
    components["table_size"] = tables
    cells = components["cell_count"]
    # Only the room of cells that are open at one time is ever touched, and only that takes memory.
    sizes = {
        "coefficients deposits": cells @ components["size"],
        "deposited": components["size"].max(initial=0),
        "cell_states opened": cells.sum(),
        "block": (GROUPS + 1) * BLOCK_ROWS,
        "tables": GROUPS * tables.sum(),
        "waves": 2 * (components["count"].max(initial=1) + 1),
    }
    room = {
        name: aligned_zeros(size, FieldArrays.dtypes[name]) for names, size in sizes.items() for name in names.split()
    }
    focusing = components["second"].any() or np.isin(components["axis"], (AX, AY)).any()
    return room | {"scheme": records(SCHEME, focusing=focusing)}
