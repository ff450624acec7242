"""When and where the thick fields are asked for."""

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, highest, lowest
from sympim_mpi.kernel.thick.layout import LONGEST_MOVE, SPAN_LISTS, FieldArrays


@inline
def begin_epoch(fields: FieldArrays, tick: int) -> None:
    """From here on, fields are those at that tick."""
    fields.modes.epoch.number += 1
    fields.modes.epoch.tick = tick
    fields.scheme[0].opened = 0


@inline
def find_near(fields: FieldArrays, place: int, section: int, z: Lanes) -> None:
    """Note which spans a group can reach in one step."""
    find_near_between(fields, place, section, lowest(z), highest(z))


@inline
def find_near_between(fields: FieldArrays, place: int, section: int, rear: float, front: float) -> None:
    """The same for any particles of a bunch between those z. The search starts where the bunch's last one ended."""
    reach, ranges = LONGEST_MOVE * fields.constants.light_step, fields.span_ranges + 2 * SPAN_LISTS * section
    low, high = rear - reach, front + reach
    for kind in range(SPAN_LISTS):
        begin, end = ranges[2 * kind], ranges[2 * kind + 1]
        first = last = begin
        if begin < end:
            first = min(begin + fields.hints[SPAN_LISTS * place + kind], end)
            while first > begin and fields.spans[first - 1].reach >= low:
                first -= 1
            while first < end and fields.spans[first].reach < low:
                first += 1
            last = first
            while last < end and fields.spans[last].start <= high:
                last += 1
            fields.hints[SPAN_LISTS * place + kind] = first - begin
        fields.near[2 * kind], fields.near[2 * kind + 1] = first, last
