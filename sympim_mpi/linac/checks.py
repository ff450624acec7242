"""What is refused before a run starts, and where its model may not be enough."""

import warnings

import numpy as np
from scipy.constants import c

from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z, chunks
from sympim_mpi.cavity.eigenmodes import Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.linac.excitation import largest_gain
from sympim_mpi.linac.source import Source, speed_of
from sympim_mpi.linac.stations import Station
from sympim_mpi.parallel import Ranks

# Longitudinal coupling is called in doubt beyond these: a slope, a speed over c, and a gain over βpc.
STEEP, SLOW, FOCUSING = 0.05, 0.7, 0.1
CENTRED = 0.1  # a bunch's offset over its rms radius, below which it counts as on the axis
MOST_CROSSING_STEPS = 1e7  # of the reference particle in one cavity, which are all taken before the run starts
LONGEST_PARTICLE = 100_000  # steps' travel
WIDEST = 100.0  # m from the axis, where no wall bounds a field that grows with the radius
CREST_CROSSINGS = 50  # about how many the search for one crest takes


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def check_deck(deck: Deck) -> None:
    """What needs neither cavities nor particles."""
    matrices = [(f"arc.{number}", arc.matrix) for number, arc in enumerate(deck.arc)]
    matrices += [(f"cavity.{number}", own.matrix) for number, own in enumerate(deck.cavity) if own.matrix]
    for key, rows in matrices:
        matrix = np.array(rows)
        form = np.kron(np.eye(len(matrix) // 2), [[0, 1], [-1, 0]])
        # Entries typed to four digits pass.
        defect = np.abs(matrix.T @ form @ matrix - form) / np.maximum(1, np.abs(matrix.T) @ np.abs(form @ matrix))
        if defect.max() > 1e-3:
            _warn(f"{key}.matrix: is not symplectic (off by {defect.max():.2g}), so it changes the emittance.")
    for number, probe in enumerate(deck.probe):
        if probe.position < 0:
            raise InputError(f"probe.{number}.position: lies before the first cavity. Put it at z ≥ 0.")
        if not (probe.frequency or deck.beam.train or deck.beam.form == "continuous"):
            raise InputError(f"probe.{number}.frequency: missing, and a single bunch has none. Add it.")


def check_ending(deck: Deck) -> None:
    train, run = deck.beam.train, deck.run
    if train and train.count is None and run.duration is None and run.max_steps is None:
        raise InputError("beam.train.count: missing, so the run would never end. Add it, or run.duration.")
    if train and train.count is not None and not any(train.pattern[: train.count]):
        raise InputError("beam.train.count: the pattern leaves all those slots empty. Raise the count.")


def check_beam(deck: Deck, stations: list[Station], source: Source, ranks: Ranks) -> bool:
    """Returns whether the beam passes a cavity so far off its axis that it drives the modes with m ≥ 1."""
    first, wall = stations[0], stations[0].cavity.aperture
    sums = np.zeros(4)
    for chunk in chunks(source.particles):
        slopes = chunk[[UX, UY]] / chunk[UZ]
        x, y = chunk[[X, Y]] - slopes * chunk[Z] - [[first.spec.offset_x], [first.spec.offset_y]]
        if isinstance(wall, Rectangle):
            outside = (np.abs(x) >= wall.width / 2) | (np.abs(y) >= wall.height / 2)
        else:
            outside = np.hypot(x, y) >= wall
        weight = chunk[WEIGHT]
        sums += outside.sum(), weight @ outside, weight @ (slopes**2).sum(axis=0), weight @ (x * x + y * y)
    count, share, slope_square, offset_square = ranks.sum(sums)
    if count:
        size = f"{wall.width:g} m × {wall.height:g} m" if isinstance(wall, Rectangle) else f"radius {wall:g} m"
        message = f"{count:.0f} of {source.total} macroparticles start outside the walls of {first.key} ({size})"
        if first.spec.shape == "map" and wall != first.spec.radius:
            message = message.replace("the walls", "the usable radius of the map")
        elif deck.beam.points or share > 0.5:
            raise InputError(
                f"{'beam.points' if deck.beam.points else 'beam'}: {message}. Positions are in metres from the "
                "axis; check them, the sizes and the offsets."
            )
        _warn(f"beam: {message}, and will be lost.")

    reach = offset_square**0.5 + deck.beam.particle_radius
    if reach > WIDEST and (bare := [station.key for station in stations if station.cavity.aperture == np.inf]):
        raise InputError(
            f"beam: reaches {reach:.3g} m from the axis, where the modes of {bare[0]} mean nothing. Positions are in "
            "metres; check them, the sizes, the offsets and particle_radius."
        )

    shifted = any(station.spec.offset_x or station.spec.offset_y for station in stations)
    shifted |= bool(deck.beam.train and deck.beam.train.offset_jitter)
    off_axis = bool(offset_square or slope_square or shifted)
    _check_coupling(deck, stations, float(np.linalg.norm(source.reference[UX:])), slope_square**0.5, off_axis)
    if deck.beam.points or shifted:
        return off_axis
    offset, slope = np.hypot(*source.reference[:Z]), np.hypot(*source.reference[UX:UZ]) / source.reference[UZ]
    return bool(offset > CENTRED * offset_square**0.5 or slope > CENTRED * slope_square**0.5)


def _check_coupling(deck: Deck, stations: list[Station], momentum: float, slope: float, off_axis: bool) -> None:
    """Where transverse fields are left out, by the deck's choice or because a map has none."""
    beta = momentum / (1 + momentum**2) ** 0.5
    rigidity = beta * momentum * deck.beam.particle.rest_voltage
    for station in stations:
        modes = station.cavity.modes
        if not deck.run.has_transverse_fields:
            mend = 'Longitudinal coupling leaves them out; remove the key, or set run.coupling = "full".'
            if blind := [mode.name for mode in modes if mode.has_transverse and not mode.amplitude]:
                return _warn(f"{station.key}: {blind[0]} has only transverse fields. {mend}")
        elif station.longitudinal_maps:
            mend = f"{station.longitudinal_maps[0]} does not give them, so they are left out. Export a fuller map."
        else:
            continue
        if not (off_axis and any(mode.has_transverse for mode in modes)):
            continue
        if slope > STEEP:
            return _warn(f"beam: with an rms slope of {slope:.2g}, it drives the modes' transverse fields. {mend}")
        if beta < SLOW:
            return _warn(f"beam: at β = {beta:.2g} and off the axis, it feels transverse fields. {mend}")
        if largest_gain(station) > FOCUSING * rigidity:
            return _warn(f"{station.key}: its transverse fields are strong enough to focus this beam. {mend}")
    return None


def check_crossings(deck: Deck, stations: list[Station], source: Source, step: float) -> None:
    """A step that is tiny beside a cavity would keep the reference particle in it for hours, without a word."""
    speed, gain = speed_of(source.reference), 0.0
    # Cells as fine as the field cover a macroparticle's length, and a thin lens is a few steps long.
    span = (deck.beam.particle_length or 0.0) / ((speed if deck.run.model == "thin" else c) * step)
    if span > LONGEST_PARTICLE:
        raise InputError(
            f"beam.particle_length: is {span:.2g} steps' travel, and the limit is {LONGEST_PARTICLE:,}. "
            "Shorten it, remove the key, or set a longer run.step."
        )
    for station in stations:
        crests = sum(mode.phase_from == "crest" for mode in station.spec.mode)
        if not (station.is_excited or crests):
            continue
        gain += largest_gain(station) / deck.beam.particle.rest_voltage
        entry, speed = speed, max(speed, c * (gain * (gain + 2)) ** 0.5 / (1 + gain))
        # A particle drifts to a thin lens at its speed of entry.
        pace = (entry if deck.run.model == "thin" else speed) * step
        steps = (station.cavity.length + (deck.beam.particle_length or 0.0)) / pace
        # The reference particle is not sent through a lone cavity of that many steps, unless for a crest.
        if len(stations) == 1 and not deck.arc and not crests and station.cavity.length > 1e7 * c * step:
            continue
        if steps * (1 + CREST_CROSSINGS * crests) > MOST_CROSSING_STEPS:
            search = f", and the search for the crest crosses it {CREST_CROSSINGS * crests} times" if crests else ""
            raise InputError(
                f"{station.key}: a particle takes about {steps:.2g} steps of {step:.3g} s to cross it{search}. "
                f"The limit is {MOST_CROSSING_STEPS:.0e} steps in all. The step follows the highest frequency and the "
                "shortest cavity: check their units and the beam's energy, or set a longer run.step."
            )


def check_arcs(deck: Deck, transits: list[float], bunch_time: float) -> None:
    """Each arc must outlast a whole bunch's way through the line."""
    for number, (arc, transit) in enumerate(zip(deck.arc, transits, strict=True)):
        if arc.time < transit + bunch_time:
            raise InputError(
                f"arc.{number}.time: {arc.time:.4g} s is shorter than the linac, which a whole bunch takes "
                f"{transit + bunch_time:.4g} s to pass. The time runs from z = 0 back to z = 0; make it longer."
            )
