"""The kinds of stop, one in each file. At every stop the same four things happen to a bunch:

    sum its moments  →  join them over the ranks  →  respond  →  kick

The convoy does the joining. A bunch's moments are joined before it enters a line, and so are ready in time.

A file defines the record `VALUES` of the stop's own figures, `room`, and whichever of the other functions it needs:

    room(variant, modes)                         how many numbers it needs, as a `Room`; plain Python
    is_idle(arrays, stop, passes)                whether it ignores a bunch that has passed so many monitors
    locate(arrays, stop, parcel)                 finds a frame for the sums; of each figure, the ranks take the largest
    add_moments(arrays, stop, parcel)            adds the particles to their slices
    condense(arrays, stop, bunch, moments)       makes a summary of the joined slices
    meet_several(arrays, stop, places, count)    takes a cavity through several of those bunches; returns how many
    respond(arrays, stop, bunch, moments, kicks) changes what all ranks share, and works out the slices' kicks
    kick(arrays, stop, parcel)                   gives each particle its slice's kick

`moments` and `kicks` say where the bunch's start in those arrays, and a parcel's label says the same. Every rank
responds to every bunch, in order of arrival if the stop has a cavity. One that holds no particle of the bunch knows
only its frame, its summary, and its slices if the `Room` says that they are shared.

This module needs NumPy alone.
"""

import pkgutil
from typing import NamedTuple

KINDS = tuple(sorted(module.name for module in pkgutil.iter_modules(__path__)))


class Room(NamedTuple):
    """Counts of numbers, for one bunch."""

    slice_moments: int = 0  # of one slice; a multiple of 4
    slice_kick: int = 0  # the same
    shares_slices: bool = False  # whether `respond` reads the slices also on ranks that hold none of the particles
    frame: int = 0
    summary: int = 0
    totals: int = 0  # sums over the whole bunch, which go with the slices; a multiple of 4
    scratch: int = 0  # groups
