"""What is refused in a ring, and what draws a warning."""

from collections import Counter
from itertools import groupby, pairwise
from math import degrees, exp, pi, radians, remainder, sqrt

import numpy as np

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.builder.path import Path
from sympim_mpi.builder.ring.fields import Unsteady
from sympim_mpi.lattice.elements import PathElement, ReturnArc
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.station import Station
from sympim_mpi.ring.equilibrium import Equilibrium, NoEquilibrium

PHASE_ERROR = radians(0.1)  # of the RF against the phase that restores the loss
LOADING_ERROR = 0.02  # of a design voltage, by which a generator may miss it under the beam
SHALLOW_BUCKET = 12.5  # (half height/energy spread)²/2; a beam lasts some thousand damping times in it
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


def check_chromatic(table: tables.Ring, path: Path) -> None:
    magnets = [item for item in path if item.is_linear and not item.is_empty]
    if table.chromatic and all(magnet.kind in ("matrix", "bend") for magnet in magnets):
        warn(
            "ring.chromatic: does nothing here, since it acts on quadrupoles and solenoids, and the route has none. "
            "Remove it; an arc takes chromaticity_x and chromaticity_y."
        )


def tell_of_no_equilibrium(table: tables.Ring, beam: tables.Beam, current: float, reason: Exception) -> None:
    """For a new run. Only a beam with sizes of its own can do without one."""
    is_unsteady = isinstance(reason, Unsteady)
    found = f"no equilibrium can be computed, since {reason}" if is_unsteady else no_equilibrium_at(current, reason)
    has_no_bucket = isinstance(reason, NoEquilibrium) and reason.highest_current is None
    if not beam.has_sizes and (table.start == "settled" or is_unsteady or has_no_bucket):
        raise InputError(f"ring: {found}. To track the beam anyway, give it sigma_x, sigma_y and sigma_z.")
    is_told = isinstance(reason, Unsteady) and reason.is_told
    if table.start == "settled" and not (is_told or has_no_bucket):
        warn(f'ring.start: {found}. The run starts with empty modes instead; say so with start = "empty".')


def no_equilibrium_at(current: float, reason: Exception) -> str:
    return f"there is no equilibrium at {with_unit(current, 'A', 3)}; {reason}"


def check_bucket(table: tables.Ring, equilibrium: Equilibrium, revolution: float) -> None:
    if (depth := equilibrium.depth) < SHALLOW_BUCKET:
        # The quantum lifetime, which is only a rough guide in a bucket this shallow.
        lifetime = (table.damping_time_z or revolution) * exp(depth) / (2 * depth)
        warn(
            f"ring: the RF bucket's half height is only {sqrt(2 * depth):.3g} times the energy spread, so quantum "
            f"excitation empties it in about {with_unit(lifetime, 's', 1)}. Raise the voltage."
        )


def check_generators(machine: Machine, *, is_settled: bool) -> None:
    """The design field is that without beam, so something has to keep it there."""
    for station, port in machine.ports:
        if port.power and not (port.is_chain or port.feed_forward or station.cavity.modes[port.modes[0]].azimuthal):
            design, loaded = port.design_voltage, port.loaded_voltage
            # Settled bunches start at whatever phase the voltage has.
            miss = abs(abs(loaded) - port.voltage) * bool(port.voltage) if is_settled else abs(loaded - design)
            if miss > LOADING_ERROR * abs(design):
                swing = "" if is_settled else ", so the bunches will swing and their rates may not be measured"
                return warn(
                    f"{port.key}.generator_power: with the beam it leads to {_phasor(loaded)}, not to the design's "
                    f"{_phasor(design)}{swing}. State voltage alone, and the generator is set for it; or add "
                    "feed_forward."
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


def _phasor(voltage: complex) -> str:
    return f"{with_unit(abs(voltage), 'V', 3)} at {np.angle(voltage, deg=True):.1f}°"


def check_rf(
    table: tables.Ring,
    path: Path,
    revolution: float,
    main: complex,
    phase: float | None,
    settled: Equilibrium | None,
    is_held: bool,
) -> None:
    """`main` is the total voltage at the lowest frequency, and `phase` that at which it would restore the loss.

    `is_held` tells whether the RF holds the bunches together.
    """
    modes, loss = rf_modes(path), with_unit(table.energy_loss, "eV")
    for station, place, frequency in modes:
        periods = frequency * revolution
        if 360 * abs(remainder(periods, 1)) * table.turns > 1:
            return warn(
                f"{station.settings[place].key}: one turn lasts {periods:.12g} of its periods, so the beam meets "
                f"it at another phase each turn. Make its frequency {round(periods) / revolution:.12g} Hz. To "
                "detune a cavity against its generator, use `detuning`."
            )
    if phase is None and not settled:
        if table.energy_loss or modes:
            warn(
                f"ring.energy_loss: at no phase can {with_unit(abs(main), 'V')} of RF restore {loss} a turn and "
                "what other cavities take, so the beam will not keep its energy. Raise the voltage."
            )
        return None
    station, place, _ = min(modes, key=lambda mode: round(mode[2] * revolution))
    key = station.settings[place].key
    miss = 0.0 if phase is None else abs(remainder(np.angle(main) - phase, 2 * pi))
    if settled:
        late = settled.beam.rf_omega * float(settled.profiles.centres.mean())
        # A generator's phase is not that of its voltage, so nothing says where its bunches should be.
        is_powered = any(port.power for item, *_ in modes for port in item.ports)
        miss, phase = 0.0 if is_powered else min(miss, abs(late)), float(np.angle(main)) + late
    if phase is not None and miss > PHASE_ERROR:
        warn(
            f"{key}.phase_deg: the design particle meets the RF at {degrees(np.angle(main)):.2f}°, but the stable "
            f"phase that restores {loss} a turn is {degrees(phase):.2f}°. The bunches will "
            f"{'lie at' if settled else 'swing about'} that phase. Set it, or leave phase_deg out."
        )
    elif not is_held:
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

    def signature(item: PathElement | Station) -> object:
        return (item.lap_time, item.matrix.tobytes()) if isinstance(item, ReturnArc) else item.key

    laps = [tuple(signature(item) for item in path[start:end] if item.slips) for start, end in pairwise(passages)]
    for lap, equal in groupby(laps):
        if lap and (count := len(list(equal))) >= PASTED_TURNS:
            key = "arc" if any(item.starts_lap for item in path) else "route"
            raise InputError(
                f"{key}: {count:,} equal turns through the same RF make a ring. Written out like this, their optics "
                "would follow the energy of an unloaded particle, and the beam would drift from its own. Write one "
                "turn as a [route], and add a [ring] table with `turns`."
            )
