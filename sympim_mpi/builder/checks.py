"""What is refused before a run starts, and where its model may not be enough."""

from collections.abc import Iterable

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import shown
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z, chunks
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.lattice_file import named_tables
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.elements import PathElement
from sympim_mpi.lattice.excitation import largest_gain
from sympim_mpi.lattice.station import Station

# Longitudinal coupling is called in doubt beyond these three.
STEEP = 0.05  # an rms slope
SLOW = 0.7  # β
FOCUSING = 0.1  # a cavity's gain over βpc
CENTRED = 0.1  # a bunch's offset over its rms radius, below which it counts as on the axis
WIDEST = 100.0  # m from the axis, where no wall bounds a field that grows with the radius


def check_deck(deck: Deck, counts: list[int]) -> None:
    """What needs neither modes nor particles. Each [[cavity]] table makes that many cavities."""
    if 0 in counts:
        warn(f"cavity.{counts.index(0)}: the route does not pass it, so it is left out.")
    for number, arc in enumerate(deck.arc):
        _check_symplectic(f"arc.{number}.matrix", np.array(arc.matrix))
    for key, table in named_tables(deck):
        if table.matrix:
            _check_symplectic(f"{key}.matrix", np.array(table.matrix))
    for number, probe in enumerate(deck.probe):
        if probe.position < 0:
            raise InputError(f"probe.{number}.position: lies before the start of the path. Put it at z ≥ 0.")
        if not (probe.frequency or deck.beam.train or deck.beam.form == "continuous"):
            raise InputError(f"probe.{number}.frequency: missing, and a single bunch has none. Add it.")


def _check_symplectic(key: str, matrix: Reals) -> None:
    form = np.kron(np.eye(len(matrix) // 2), [[0, 1], [-1, 0]])
    defect = np.abs(matrix.T @ form @ matrix - form) / np.maximum(1, np.abs(matrix.T) @ np.abs(form @ matrix))
    if defect.max() > 1e-3:  # entries typed to four digits pass
        warn(f"{key}: is not symplectic (off by {defect.max():.2g}), so it changes the emittance.")


def check_ending(deck: Deck) -> None:
    train = deck.beam.train
    is_bounded = deck.ring or deck.run.duration is not None or deck.run.max_steps is not None
    if train and train.count is None and not is_bounded:
        raise InputError("beam.train.count: missing, so the run would never end. Add it, or run.duration.")
    if train and train.count is not None and not any(train.pattern[: train.count]):
        raise InputError("beam.train.count: the pattern leaves all those slots empty. Raise the count.")


def check_in_solenoid(path: Iterable[PathElement | Station], solenoid_field: float) -> None:
    for item in path if solenoid_field else ():
        if not item.fits_in_solenoid:
            raise InputError(
                f'{item.key}: a {item.kind} cannot lie in run.solenoid_field; use elements of kind "solenoid" in its '
                "place."
            )


def check_linearisable(path: Iterable[PathElement | Station], study: str) -> None:
    """A study that works with matrices must not pass over an element that has none."""
    for item in path:
        if not item.can_be_linearised:
            raise InputError(
                f"{item.key}: {study} cannot linearise an element of kind {shown(item.kind)}. Take it out of the "
                "route, or track the beam with `run`."
            )


def check_beam(deck: Deck, cavities: Cavities, source: Source, ranks: Ranks, *, starts_in_cavity: bool) -> bool:
    """Returns whether the beam passes a cavity so far off its axis that it drives the modes with m ≥ 1."""
    if not (stations := cavities.stations):
        return False
    first = stations[0]
    wall = first.cavity.aperture if starts_in_cavity else np.inf
    outside, outside_share, rms_slope, rms_offset = _at_entrance(source, first, wall, ranks)
    if outside:
        size = f"{wall.width:g} m × {wall.height:g} m" if isinstance(wall, Rectangle) else f"radius {wall:g} m"
        message = f"{outside:.0f} of {source.total} macroparticles start outside the walls of {first.key} ({size})"
        spec = cavities.specs[first.key]
        if spec.shape == "map" and wall != spec.radius:
            message = message.replace("the walls", "the usable radius of the map")
        elif deck.beam.points or outside_share > 0.5:
            raise InputError(
                f"{'beam.points' if deck.beam.points else 'beam'}: {message}. Positions are in metres from the "
                "axis; check them, the sizes and the offsets."
            )
        warn(f"beam: {message}, and will be lost.")

    reach = rms_offset + deck.beam.particle_radius
    if reach > WIDEST and (bare := [station.key for station in stations if station.cavity.aperture == np.inf]):
        raise InputError(
            f"beam: reaches {reach:.3g} m from the axis, where the modes of {bare[0]} mean nothing. Positions are in "
            "metres; check them, the sizes, the offsets and particle_radius."
        )

    is_shifted = any(station.x or station.y for station in stations)
    is_shifted |= bool(deck.beam.train and deck.beam.train.offset_jitter)
    any_off_axis = bool(rms_offset or rms_slope or is_shifted)
    _check_coupling(deck, cavities, float(np.linalg.norm(source.reference[UX:])), rms_slope, any_off_axis)
    if deck.beam.points or is_shifted:
        return any_off_axis
    centre_offset = np.hypot(*source.reference[:Z])
    centre_slope = np.hypot(*source.reference[UX:UZ]) / source.reference[UZ]
    return bool(centre_offset > CENTRED * rms_offset or centre_slope > CENTRED * rms_slope)


def _at_entrance(
    source: Source, station: Station, wall: Rectangle | float, ranks: Ranks
) -> tuple[float, float, float, float]:
    """The macroparticles outside that wall, their share of the charge, and the rms slope and offset from the axis."""
    sums = np.zeros(4)
    for chunk in chunks(source.particles):
        slopes = chunk[[UX, UY]] / chunk[UZ]
        x, y = chunk[[X, Y]] - slopes * chunk[Z] - [[station.x], [station.y]]
        if isinstance(wall, Rectangle):
            outside = (np.abs(x) >= wall.width / 2) | (np.abs(y) >= wall.height / 2)
        else:
            outside = np.hypot(x, y) >= wall
        weight = chunk[WEIGHT]
        sums += outside.sum(), weight @ outside, weight @ (slopes**2).sum(axis=0), weight @ (x * x + y * y)
    count, share, slope_square, offset_square = ranks.sum(sums)
    return count, share, slope_square**0.5, offset_square**0.5


def _check_coupling(deck: Deck, cavities: Cavities, momentum: float, slope: float, off_axis: bool) -> None:
    """Where transverse fields are left out, by the deck's choice or because a map has none."""
    beta = momentum / (1 + momentum**2) ** 0.5
    rigidity = beta * momentum * deck.beam.particle.rest_voltage
    for station in {station.key: station for station in cavities.stations}.values():
        modes = station.cavity.modes
        if not deck.run.has_transverse_fields:
            mend = 'Longitudinal coupling leaves them out; remove the key, or set run.coupling = "full".'
            if blind := [mode.name for mode in modes if mode.has_transverse and not mode.amplitude]:
                return warn(f"{station.key}: {blind[0]} has only transverse fields. {mend}")
        elif files := cavities.longitudinal_maps(station.key):
            mend = f"{files[0]} does not give them, so they are left out. Export a fuller map."
        else:
            continue
        # To state both the thin model and longitudinal coupling is to ask for a cavity that does not focus.
        if station.model == "thin" or not (off_axis and any(mode.has_transverse for mode in modes)):
            continue
        if slope > STEEP:
            return warn(f"beam: with an rms slope of {slope:.2g}, it drives the modes' transverse fields. {mend}")
        if beta < SLOW:
            return warn(f"beam: at β = {beta:.2g} and off the axis, it feels transverse fields. {mend}")
        if largest_gain(station) > FOCUSING * rigidity:
            return warn(f"{station.key}: its transverse fields are strong enough to focus this beam. {mend}")
    return None
