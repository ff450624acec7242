"""Between modes and particles: modes are summed on a cell's coefficients, and deposits go back the same way."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import add_neighbours, spread, total
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.modes import bring_up_to_date
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.thick.layout import FieldArrays


@inline
def _entries(fields: FieldArrays, component: Any, cell: int) -> tuple[Any, Any]:
    return fields.entries + component.entries, fields.entry_values + (component.values + cell * component.entry_count)


@kernel
def _project(fields: FieldArrays, index: int, cell: int) -> None:
    component, count = fields.components[index], fields.scheme[0].opened
    start, size = fields.opened[count - 1].end if count else 0, component.size
    state, opened = fields.cell_states[component.states + cell], fields.opened[count]
    state.epoch, state.start = fields.modes.epoch.number, start
    opened.component, opened.cell, opened.end = index, cell, start + size
    fields.scheme[0].opened = count + 1
    cavity = fields.modes.cavities[component.cavity]
    bring_up_to_date(fields.modes, cavity)
    coefficients, strengths = fields.coefficients + start, fields.modes.strengths + cavity.first_mode
    for coefficient in range(0, size, WIDTH):
        as_lanes(coefficients + coefficient)[0] = spread(0.0)
    entries, values = _entries(fields, component, cell)
    for n in range(component.entry_count):
        as_lanes(coefficients + entries[n].coefficient)[0] += strengths[entries[n].mode] * values[n]


@inline
def open_cell(fields: FieldArrays, index: int, cell: int) -> int:
    """Where the coefficients of this epoch and the deposits stand, for one cell of that component."""
    state = fields.cell_states[fields.components[index].states + cell]
    if state.epoch != fields.modes.epoch.number:
        _project(fields, index, cell)
    start: int = state.start
    return start


@inline
def collect_kicks(fields: FieldArrays) -> None:
    """Put this rank's ΔP = q Σ w ∫F into the step's message, and flag the cavities that it is in.

    Only a step lays down deposits, and this leaves them empty for the next.
    """
    for number in range(fields.scheme[0].opened):
        opened = fields.opened[number]
        component = fields.components[opened.component]
        fields.is_met[component.cavity] = 1.0
        delta_p = fields.delta_p + fields.modes.cavities[component.cavity].first_mode
        deposits, deposited = fields.deposits + (opened.end - component.size), fields.deposited
        for coefficient in range(0, component.size, WIDTH):
            pairs = as_lanes(deposits + coefficient)  # a deposit is half as wide as a group
            halves = add_neighbours(pairs[0], pairs[1]), add_neighbours(pairs[2], pairs[3])
            as_lanes(deposited + coefficient)[0] = add_neighbours(halves[0], halves[1])  # the total of each deposit
            pairs[0] = pairs[1] = pairs[2] = pairs[3] = spread(0.0)
        entries, values = _entries(fields, component, opened.cell)
        mode, kick = entries[0].mode, spread(0.0)
        for n in range(component.entry_count):  # they stand in order of their modes
            if entries[n].mode != mode:
                delta_p[mode] += total(kick)
                mode, kick = entries[n].mode, spread(0.0)
            kick += values[n] * as_lanes(deposited + entries[n].coefficient)[0]
        delta_p[mode] += total(kick)
