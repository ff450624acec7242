"""Where the particles are kept: in eight rows, as in a table of macroparticles, with room for each bunch that is held.

A bunch in a section, or waiting for one, has coordinates with canonical momenta in its first six rows. Any other has
the points at which its particles reach the plane of its next stop.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.layout import ID_ROW, NONE, PARTICLE_ROWS, SPLIT, WEIGHT_ROW, BeamArrays
from sympim_mpi.kernel.records import WIDTH

LOST_ID = -1.0  # marks a particle until it is taken out of its bunch


@inline
def read_six(rows: Any, stride: int) -> tuple[Any, Any, Any, Any, Any, Any]:
    return rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride]


@inline
def write_six(rows: Any, stride: int, values: tuple[Any, Any, Any, Any, Any, Any]) -> None:
    rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride] = values


@inline
def copy_particle(source: Any, source_stride: int, target: Any, target_stride: int) -> None:
    write_six(target, target_stride, read_six(source, source_stride))
    target[WEIGHT_ROW * target_stride] = source[WEIGHT_ROW * source_stride]
    target[ID_ROW * target_stride] = source[ID_ROW * source_stride]


@kernel
def fill_last_group(beam: BeamArrays, bunch: Any) -> None:
    """Pad with weightless copies of the last particle. They go where it goes, so no kernel needs a mask."""
    spare, stride = beam.particles + (bunch.first + bunch.count), beam.pool.stride
    for number in range(0 if beam.pool.are_rigid else -bunch.count % WIDTH):
        copy_particle(beam.particles + (bunch.first + bunch.count - 1), stride, spare + number, stride)
        spare[WEIGHT_ROW * stride + number] = 0.0


@kernel
def drop_marked(beam: BeamArrays, bunch: Any) -> int:
    """Close this rank's part of a bunch up over the particles that are marked as lost. Returns their number."""
    particles, stride = beam.particles + bunch.first, beam.pool.stride
    kept = 0
    for number in range(bunch.count):
        if particles[ID_ROW * stride + number] != LOST_ID:
            for row in range(PARTICLE_ROWS if kept < number else 0):
                particles[row * stride + kept] = particles[row * stride + number]
            kept += 1
    lost: int = bunch.count - kept
    bunch.count = kept
    fill_last_group(beam, bunch)
    return lost


@inline
def energy_per_kinetic(beam: BeamArrays, bunch: Any) -> float:
    """Joules for a unit of Σ w (γ − 1)."""
    energy: float = beam.constants.rest_voltage * abs(bunch.charge)
    return energy


@inline
def has_room(beam: BeamArrays, owner: int) -> bool:
    """For one more bunch with that owner. Every rank gives the same answer."""
    pool = beam.pool
    rooms = pool.split_rooms if owner == SPLIT else pool.whole_rooms
    return bool(pool.places_taken < pool.places and beam.rooms_taken[1 + owner] < rooms)


@inline
def _next_free_room(beam: BeamArrays, owner: int) -> int:
    """Its entry in `free_rooms`; NONE if this rank holds nothing of a bunch with that owner."""
    if owner != SPLIT and owner != beam.mpi.rank:
        return NONE
    entry: int = beam.rooms_taken[1 + owner] + (0 if owner == SPLIT else beam.pool.split_rooms)
    return entry


@inline
def take_place(beam: BeamArrays, owner: int) -> int:
    place: int = beam.free_places[beam.pool.places_taken]
    beam.pool.places_taken += 1
    bunch, room = beam.bunches[place], _next_free_room(beam, owner)
    bunch.owner = owner
    bunch.first = 0 if room == NONE else beam.free_rooms[room]
    beam.rooms_taken[1 + owner] += 1
    return place


@inline
def free_place(beam: BeamArrays, place: int) -> None:
    bunch = beam.bunches[place]
    beam.pool.places_taken -= 1
    beam.free_places[beam.pool.places_taken] = place
    beam.rooms_taken[1 + bunch.owner] -= 1
    room = _next_free_room(beam, bunch.owner)
    if room != NONE:
        beam.free_rooms[room] = bunch.first
