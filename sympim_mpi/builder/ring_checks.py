"""What is refused in a ring, and what draws a warning."""

from collections import Counter
from itertools import groupby, pairwise
from math import degrees, pi, radians, remainder

import numpy as np

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.builder.path import Path
from sympim_mpi.lattice.elements import Arc, Element
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.station import Station

PHASE_ERROR = radians(0.1)  # of the RF against the phase that restores the loss
LOADING_ERROR = 0.02  # of a design voltage, by which a generator may miss it under the beam
FEWEST_RADIATING = 10  # macroparticles in a bunch, below which quantum excitation mostly shakes its centre
PASTED_TURNS = 10  # equal laps in a row, which make a route a ring in all but name


def rf_modes(path: Path) -> list[tuple[Station, int, float]]:
    """The monopoles that are set or driven, as their cavity, their place among its settings, and their frequency."""
    return [
        (item, place, float(item.drive_frequencies[setting.mode]))
        for item in path
        if isinstance(item, Station)
        for place, setting in enumerate(item.settings)
        if not item.cavity.modes[setting.mode].azimuthal
    ]


def check_path(path: Path) -> None:
    passages = Counter(item for item in path if isinstance(item, Station))
    if not passages:
        raise InputError("ring: its route has no cavity. Add one; `route` shows the optics of a route without [ring].")
    station, count = passages.most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{station.key}: a ring passes each cavity once a turn, and this one {count} times. Write one turn in "
            "route.path, and remove route.multipass."
        )
    for item in path:
        if item.times_next_cavity:
            raise InputError(f"{item.key}: in a ring, each cavity is met at its own phase_deg. Remove the element.")


def check_generators(machine: Machine) -> None:
    """The design field is that without beam, so something has to keep it there."""
    for station, port in machine.ports:
        if port.power and not (port.is_chain or port.feed_forward or station.cavity.modes[port.modes[0]].azimuthal):
            design, loaded = port.design_voltage, port.loaded_voltage
            if abs(loaded - design) > LOADING_ERROR * abs(design):
                ours, theirs = (
                    f"{with_unit(abs(own), 'V', 3)} at {np.angle(own, deg=True):.1f}°" for own in (design, loaded)
                )
                return warn(
                    f"{port.key}.generator_power: with the beam it leads to {theirs}, not to the design's {ours}, so "
                    "the bunches will swing and their rates may not be measured. State voltage alone, and the "
                    "generator is set for it; or add feed_forward."
                )
    for station, place, _ in rf_modes(list(machine.route.stations)):
        setting = station.settings[place]
        is_driven = any(port.is_driven and setting.mode in port.modes for port in station.ports)
        if not (setting.held or is_driven) and (machine.slots.charge or station.rates[setting.mode]):
            return warn(
                f"{setting.key}: nothing restores what the beam and the load take from its field. Give it a voltage "
                "with q_loaded, for a generator that is set for the beam; or with held = true, for no beam loading."
            )
    return None


def check_rf(
    table: tables.Ring, path: Path, revolution: float, main: complex, phase: float | None, tune: float
) -> None:
    """`main` is the total voltage at the lowest frequency, and `phase` that at which it would restore the loss."""
    modes, loss = rf_modes(path), with_unit(table.energy_loss, "eV")
    for station, place, frequency in modes:
        periods = frequency * revolution
        if 360 * abs(remainder(periods, 1)) * table.turns > 1:
            return warn(
                f"{station.settings[place].key}: one turn lasts {periods:.12g} of its periods, so the beam meets "
                f"it at another phase each turn. Make its frequency {round(periods) / revolution:.12g} Hz. To "
                "detune a cavity against its generator, use `detuning`."
            )
    if phase is None:
        if table.energy_loss or modes:
            warn(
                f"ring.energy_loss: at no phase can {with_unit(abs(main), 'V')} of RF restore {loss} a turn and "
                "what other cavities take, so the beam will not keep its energy. Raise the voltage."
            )
        return None
    station, place, _ = min(modes, key=lambda mode: round(mode[2] * revolution))
    key = station.settings[place].key
    if abs(remainder(np.angle(main) - phase, 2 * pi)) > PHASE_ERROR:
        warn(
            f"{key}.phase_deg: the design particle meets the RF at {degrees(np.angle(main)):.2f}°, but the stable "
            f"phase that restores {loss} a turn is {degrees(phase):.2f}°. The bunches will swing about that phase. "
            "Set it, or leave phase_deg out."
        )
    elif not tune:
        warn("ring: its synchrotron motion is unstable. Check the momentum compaction and the voltage.")
    return None


def check_radiation(table: tables.Ring, macroparticles: int) -> None:
    is_excited = table.geometric_emittance_x or table.geometric_emittance_y or table.energy_spread
    if is_excited and macroparticles < FEWEST_RADIATING:
        warn(
            f"ring: a macroparticle is excited like one real particle, so with only {macroparticles} of them a "
            "bunch's centre shakes by about its whole size. Take more, or remove the emittances and the spread."
        )


def refuse_a_pasted_ring(path: Path) -> None:
    """A route's optics follow its unloaded reference particle, so over many turns they would lead the beam astray."""
    first = next((item for item in path if isinstance(item, Station) and item.settings), None)
    passages = [place for place, item in enumerate(path) if item is first]
    if len(passages) <= PASTED_TURNS:
        return

    def signature(item: Element | Station) -> object:
        return (item.lap_time, item.matrix.tobytes()) if isinstance(item, Arc) else item.key

    laps = [tuple(signature(item) for item in path[start:end] if item.slips) for start, end in pairwise(passages)]
    for lap, equal in groupby(laps):
        if lap and (count := len(list(equal))) >= PASTED_TURNS:
            key = "arc" if any(item.starts_lap for item in path) else "route"
            raise InputError(
                f"{key}: {count:,} equal turns through the same RF make a ring. Written out like this, their optics "
                "would follow the energy of an unloaded particle, and the beam would drift from its own. Write one "
                "turn as a [route], and add a [ring] table with `turns`."
            )
