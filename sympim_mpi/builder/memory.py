"""How much memory a run needs, estimated from its deck so that too large a run is refused before it allocates."""

import os
from contextlib import suppress
from pathlib import Path

from scipy.constants import c, pi

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import COORDINATES, share
from sympim_mpi.builder.spectrum import expected_count
from sympim_mpi.deck import MAX_MODES, Deck, Ring
from sympim_mpi.kernel.driver import room_for
from sympim_mpi.kernel.layout import USUAL_SLICES
from sympim_mpi.lattice.closed_route import recorded_turns

FIXED_BYTES = 250e6  # Python and its libraries, on each rank
TABLE_BYTES = 8 * len(COORDINATES)  # of a particle
WRITING_BYTES = 32  # more for each particle of the bunch that is being written
BUNCH_BYTES, SLICES_BYTES = 600, 8 * 8 * USUAL_SLICES  # on every rank, for a bunch under way and its moments
RECORD_BYTES = 500  # for a ring's bunch on a recorded turn, while the summary is worked out
STORED_BUNCH_BYTES = 4000  # for its rows in that summary
PART_BYTES = 1500  # for a part of a mode, with its cells beside the walls and the set-up's lists
CELL_BYTES = 800  # for a lumped mode in one cell


def check_memory(deck: Deck, counts: list[int], particles: int, bunches: int, ranks: Ranks) -> float:
    """Refuse a run with that many particles in a bunch, and bunches in flight; or give its bytes on one rank.

    Each [[cavity]] table makes as many cavities as `counts` says.
    """
    room = room_for(share(particles, 0, ranks.size))
    needs = {"beam.macroparticles": room * (TABLE_BYTES + WRITING_BYTES + 0.0)}
    if bunches:
        has_slices = particles > 1 and any((spec.model or deck.run.model) != "thick" for spec in deck.cavity)
        # The pool may be enlarged once more than is needed, and is copied when it is.
        of_bunch = 1.3 * (room * TABLE_BYTES + BUNCH_BYTES + SLICES_BYTES * has_slices)
        needs["beam.train" if deck.beam.train else "beam.macroparticles"] = bunches * of_bunch
        needs["beam"] = room * (TABLE_BYTES + WRITING_BYTES + 0.0)
    if deck.ring and bunches:
        needs["ring"] = _of_records(deck.ring, bunches)
    components = 3 if deck.run.has_transverse_fields else 1
    modes = 0.0
    for number, (spec, count) in enumerate(zip(deck.cavity, counts, strict=True)):
        added = expected_count(spec, deck.run.adds_te_modes)
        modes += count * (added + len(spec.mode))
        if modes > MAX_MODES:
            raise InputError(
                f"cavity.{number}: brings the modes to about {modes:.2g}, and the limit is {MAX_MODES:,}. "
                "Lower max_frequency, max_index, space_charge or copies."
            )
        # A pillbox's pattern takes more polynomials the more modes there are.
        parts = (added + len(spec.mode)) * (15 + 4 * added ** (1 / 3) if spec.shape == "pillbox" else 1)
        highest = max((mode.frequency or 0.0 for mode in spec.mode), default=0.0)
        cells = (spec.length or 0.0) * 2 * pi * highest / c * len(spec.mode)
        stepped = count if (spec.model or deck.run.model) == "thick" else 1
        needs[f"cavity.{number}"] = components * (parts * PART_BYTES + stepped * cells * CELL_BYTES)

    needed = FIXED_BYTES + sum(needs.values())
    _, neighbours = ranks.on_node()
    available = available_memory()
    with ranks.together():
        if needed * neighbours > available:
            key = max(needs, key=lambda name: needs[name])
            fewer = "fewer or lower modes" if key.startswith("cavity") else "fewer macroparticles, or more nodes"
            raise InputError(
                f"{key}: the run needs about {needed * neighbours / 1e9:.3g} GB on a node that has "
                f"{available / 1e9:.3g} GB. Use {fewer}."
            )
    return needed


def check_ring_memory(ring: Ring, bunches: int, ranks: Ranks) -> None:
    """Before anything is computed for each bunch of the fill."""
    _, neighbours = ranks.on_node()
    needed, available = neighbours * _of_records(ring, bunches), available_memory()
    with ranks.together():
        if needed > available:
            raise InputError(
                f"beam.train: the records of {bunches:,} bunches need about {needed / 1e9:.3g} GB on a node that has "
                f"{available / 1e9:.3g} GB. Take fewer bunches with more charge each, or fewer ranks on a node."
            )


def _of_records(ring: Ring, bunches: int) -> float:
    return bunches * (STORED_BUNCH_BYTES + RECORD_BYTES * recorded_turns(bunches, ring.turns))


def available_memory() -> float:
    """The node's memory, or the lower limit of the control group that a scheduler has put us in."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        for entry in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = entry.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if "memory" in controllers else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{root}{folder}/{name}").read_text()))
    return min(limits)
