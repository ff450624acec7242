"""A run's results in brief, as summary.json holds them."""

from math import log10, sqrt
from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import warn
from sympim_mpi.beam.particles import UX, WEIGHT, emittance_of
from sympim_mpi.beam.profile import Separations
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import NOT_FINITE
from sympim_mpi.lattice import model_range
from sympim_mpi.lattice.causality import check_causality
from sympim_mpi.lattice.hom_power import check_settled, fastest_motion, hom_powers
from sympim_mpi.lattice.route_arrays import cavity_numbers
from sympim_mpi.lattice.station import Station
from sympim_mpi.rf.report import summarise_port
from sympim_mpi.run.ring import describe_ring
from sympim_mpi.run.rows import name_rows, port_rows
from sympim_mpi.run.state import join_notes
from sympim_mpi.run.tracker import Tracker

ROUND_OFF = 1e-10  # of all the energy that came in; a smaller exchange cannot be told from none


@np.errstate(all="ignore")  # a state that has overflowed is reported at the end
def summarise(tracker: Tracker) -> dict[str, Any]:
    """Collective."""
    machine = tracker.machine
    ranks = tracker.ranks
    arrays = tracker.arrays
    state = arrays.state
    step = machine.physics.clock.step
    timing = _timing(tracker)
    row, _ = tracker.observe()
    named = name_rows(machine, row[None], arrays.history.bunch_rows[:0])
    now = {name: values[0] for name, values in named.items() if len(values)}
    modes = machine.describe_modes(now["mode_energy_J"])
    elapsed = (int(state["clock"]) - machine.first_step) * step
    dissipated = arrays.modes.present_dissipated[arrays.modes.indices[machine.is_resonant]]
    for mode, energy in zip(modes, dissipated.tolist(), strict=True):
        mode["dissipated_power_W"] = energy / elapsed if elapsed else 0.0
    summary: dict[str, Any] = {
        "title": machine.title,
        "steps": tracker.steps,
        "step_s": step,
        "step_error": machine.step_errors,
        "time_s": tracker.time,
        "ranks": ranks.size,
        "particles_per_rank": tracker.holdings.shares(machine.slots.filled_before(int(state["next_slot"]))),
        "beam": _beam(tracker),
        "modes": modes,
        "energy": _ledger(now, float(state["initial_energy"])),
        "timing": timing,
    }
    error = summary["energy"]["relative_error"]
    if not np.isfinite([error, *(value for value in summary["beam"].values() if isinstance(value, float))]).all():
        raise tracker.failure(NOT_FINITE)
    join_notes(arrays, ranks)
    noted = list(machine.warnings)
    cavities = arrays.modes.cavities[cavity_numbers(machine.route.stations)]
    with model_range.noting_warnings(noted):
        model_range.check_balance(error, summary["energy"]["exchange_error"])
        _check_losses(tracker)
        _check_wakes(tracker)
        if tracker.finished:
            check_causality(machine, summary["beam"])
        worst = np.sqrt(cavities["worst_offset"]), np.sqrt(cavities["worst_energy"]), cavities["worst_slice"]
        model_range.check_map_range(machine.route.stations, *worst)
        for number in np.flatnonzero(cavities["beyond_series"]).tolist():
            model_range.warn_beyond_series(machine.route.stations[number])
        listed = zip(machine.ports, port_rows(machine, row[None])[0], arrays.modes.rf.meters, strict=True)
        summary["ports"] = [summarise_port(station.number, port, *read) for (station, port), *read in listed]
        if machine.beam_power is not None:
            for port in summary["ports"]:
                port["optimum"] = None  # a continuous beam brings no RF current to be matched
            summary["tube"] = _tube(tracker, machine.beam_power, cavities["period_load"].tolist(), summary["ports"])
        if machine.ring:
            summary["ring"] = describe_ring(
                machine,
                machine.ring,
                tracker.centres(),
                int(state["clock"]),
                int(state["lost"]),
                now["mode_energy_J"],
            )
        summary["hom_power_W"] = _add_hom_powers(tracker, modes, summary.get("ring", {}).get("sigma_t_s"))
    return summary | {"warnings": noted}


def _add_hom_powers(tracker: Tracker, modes: list[dict[str, Any]], stored_sigma_t: float | None) -> float | None:
    """Give each mode its steady power, and return the total. A ring's bunches have the length that they took on."""
    machine = tracker.machine
    shape = None
    if stored_sigma_t and machine.macroparticles > 1:
        shape = Separations.of_gaussian(stored_sigma_t, fastest_motion(machine))
    powers = hom_powers(machine, shape)
    powers.add_to(modes)
    if tracker.finished:
        check_settled(machine, powers, modes)
    return powers.total


def _timing(tracker: Tracker) -> dict[str, Any]:
    """Of this job, and so not of those that it continues."""
    mpi = tracker.arrays.mpi
    ranks = tracker.ranks
    return {
        "kernel_s": ranks.gather(tracker.loop_time - float(mpi["time"])),
        "allreduce_s": ranks.gather(float(mpi["time"])),
        "allreduces": int(mpi["calls"]),
        "allreduce_bytes": 8 * int(mpi["numbers"]),
        "sharing": tracker.sharing.name,
        "rebalances": tracker.rebalances,
    }


def _check_losses(tracker: Tracker) -> None:
    lost = int(tracker.arrays.state["lost"])
    place = tracker.last_place()
    slots = tracker.machine.slots
    if not lost or place is None:
        return
    # Macroparticles may differ in charge, and only the bunches at hand still have their weights.
    of_last = 1 - float(tracker.ranks.sum(tracker.particles(place)[WEIGHT].sum()))
    if not slots.steps_apart:
        model_range.check_losses(of_last, "the charge")
        return
    bunches = max(1, slots.filled_before(int(tracker.arrays.state["next_slot"])))
    of_all = lost / (tracker.machine.macroparticles * bunches)
    model_range.check_losses(*max((of_all, "all macroparticles"), (of_last, "the last bunch's charge")))


def _beam(tracker: Tracker) -> dict[str, Any]:
    machine = tracker.machine
    place = tracker.last_place()
    species = machine.physics.species
    changes: list[float | None] = [None] * 3
    if place is not None:
        # A lost particle counts with what it had when it was lost. Arrays are reused, since a bunch may fill memory.
        bunch = tracker.arrays.beam.bunches[place]
        weight = tracker.particles(place)[WEIGHT]
        sums = np.zeros(3)
        square = np.zeros(len(weight))
        for axis in range(3):
            momenta = tracker.coordinate(place, UX + axis)
            sums[axis] = np.multiply(weight, momenta).sum()
            square += np.square(momenta, out=momenta)
        # γ − 1 = u²/(√(1 + u²) + 1)
        np.add(np.sqrt(np.add(square, 1, out=momenta), out=momenta), 1, out=momenta)
        sums[2] = np.multiply(weight, np.divide(square, momenta, out=square), out=square).sum()
        lost = bunch["lost_ux"], bunch["lost_uy"], bunch["lost_kinetic"]
        changes = (species.rest_energy * (tracker.ranks.sum(sums) + lost - machine.initial_means)).tolist()
    return {
        "species": species.name,
        "macroparticles": machine.macroparticles,
        "charge_C": abs(machine.slots.charge),
        "initial_kinetic_energy_eV": float(species.rest_energy * machine.initial_means[-1]),
        "lost": int(tracker.arrays.state["lost"]),
        "energy_gain_eV": changes[2],
        "kick_x_eV": changes[0],
        "kick_y_eV": changes[1],
        **_spreads(tracker, place),
    }


def _spreads(tracker: Tracker, place: int | None) -> dict[str, float | None]:
    """The last bunch's rms energy, and by how much its emittances have grown."""
    names = "energy_spread_eV", "emittance_growth_x_m", "emittance_growth_y_m"
    spreads: dict[str, float | None] = dict.fromkeys(names)
    if place is None:
        return spreads
    machine = tracker.machine
    ranks = tracker.ranks
    weight = tracker.particles(place)[WEIGHT]
    if not (total := float(ranks.sum(weight.sum()))):
        return spreads

    def mean(*factors: Reals) -> float:
        return float(ranks.sum(np.einsum("i" + ",i" * len(factors), weight, *factors))) / total

    def centred(values: Reals) -> Reals:
        values -= mean(values)
        return values

    # Only two columns are held at a time, since a bunch may fill memory.
    kinetic = np.zeros(len(weight))
    for axis in range(3):
        column = tracker.coordinate(place, UX + axis)
        kinetic += np.square(column, out=column)
        del column
    np.expm1(np.multiply(np.log1p(kinetic, out=kinetic), 0.5, out=kinetic), out=kinetic)  # √(1 + u²) − 1
    centred(kinetic)
    spreads[names[0]] = machine.physics.species.rest_energy * sqrt(mean(kinetic, kinetic))
    del kinetic
    if sizes := machine.initial_sizes:
        for axis, initial in enumerate((sizes.emittance_x, sizes.emittance_y)):
            x, u = centred(tracker.coordinate(place, axis)), centred(tracker.coordinate(place, UX + axis))
            size, divergence = mean(x, x), mean(u, u)
            x *= mean(x, u) / size if size else 0.0
            u -= x  # what is left of it beside the tilt
            spreads[names[1 + axis]] = emittance_of(size * mean(u, u), size * divergence) - initial
            del x, u
    return spreads


def _check_wakes(tracker: Tracker) -> None:
    outgrown = tracker.arrays.stops.outgrown
    if outgrown["ratio"]:
        stop = next(stop for stop in tracker.machine.route.legs[int(outgrown["leg"])].other_stops if stop.key)
        warn(
            f"{stop.key}: its short-range wake reaches {c * stop.values['known_for']:.3g} m behind a charge, and a "
            f"bunch was {outgrown['ratio']:.3g} times as long from head to tail. Particles further apart feel only "
            "the modes. Lengthen the table, or check why the bunch has grown."
        )


def _ledger(now: dict[str, Any], initial: float) -> dict[str, float]:
    income = {
        "initial_J": initial,
        "injected_J": now["injected_energy_J"],
        "supplied_J": now["supplied_energy_J"],
    }
    spent = {
        "beam_J": now["beam_energy_J"] + now["extracted_energy_J"],
        "lost_J": now["lost_energy_J"],
        "stored_J": now["mode_energy_J"].sum(),
        "space_charge_J": now["space_charge_energy_J"],
        "dissipated_J": now["dissipated_energy_J"],
    }
    if "radiated_energy_J" in now:
        spent["radiated_J"] = now["radiated_energy_J"]
    if "short_range_energy_J" in now:
        spent["short_range_J"] = now["short_range_energy_J"]
    unexplained = sum(spent.values()) - sum(income.values())
    scale = sum(map(abs, income.values()))
    ledger = income | spent | {"unexplained_J": unexplained, "relative_error": abs(unexplained) / scale if scale else 0}
    of_beam = spent["beam_J"] + spent["lost_J"] + spent.get("radiated_J", 0.0) - income["injected_J"]
    exchanged = max(abs(of_beam), abs(unexplained - of_beam))  # the second is what the fields gave or took
    ledger["exchanged_J"] = exchanged
    ledger["exchange_error"] = abs(unexplained) / max(exchanged, ROUND_OFF * scale) if scale else 0
    return {name: float(value) for name, value in ledger.items()}


def _tube(
    tracker: Tracker, beam_power: float, period_loads: list[float], ports: list[dict[str, Any]]
) -> dict[str, float | None]:
    """The powers in the latest period. The output is that of the last structure, or undriven cavity with a load."""
    machine = tracker.machine
    structures = {station for station, port in machine.ports if port.is_chain}
    loads = [
        station
        for station in machine.route.stations
        if station in structures or (station.rates.any() and not station.is_driven)
    ]
    output = _output_power(tracker, loads[-1], period_loads, ports) if loads else 0.0
    described = zip(machine.ports, ports, strict=True)
    drive = sum(port.power or figures["forward_power_W"] for (_, port), figures in described)
    if output > 0 and drive:
        _check_steady(tracker, loads[-1])
    return {
        "beam_power_W": beam_power,
        "drive_power_W": drive,
        "output_power_W": output,
        "gain_dB": 10 * log10(output / drive) if output > 0 and drive else None,
        "efficiency": output / beam_power if beam_power else None,
    }


def _output_power(tracker: Tracker, load: Station, period_loads: list[float], ports: list[dict[str, Any]]) -> float:
    machine = tracker.machine
    for number, (station, port) in enumerate(machine.ports):
        if station is load and port.is_chain:
            # The wave at the drive frequency alone. The beam's mean current also leaks a little through an ideal port.
            wave = complex(tracker.arrays.modes.rf.meters["mean_probed"][number])
            return abs(wave) ** 2 / 2
    in_walls: float = sum(port["dissipated_power_W"] for port in ports if port["cavity"] == load.number)
    return period_loads[load.number] * machine.physics.clock.slot_frequency - in_walls


def _check_steady(tracker: Tracker, load: Station) -> None:
    """Warn if the cavities and structures of a tube have not had the time to fill since the beam reached its load."""
    machine = tracker.machine
    frequency = machine.physics.clock.slot_frequency
    flight = next(visit.exit.time for visit in machine.route.visits if visit.item is load)
    rates = [
        float(station.rates[np.abs(station.frequencies - frequency).argmin()])
        for station in machine.route.stations[: load.number + 1]
    ]
    if any(rates):
        model_range.check_settled(tracker.time - flight, [rate for rate in rates if rate])
    if filling_times := [port.network.filling_time for _, port in machine.ports if port.is_chain]:
        model_range.check_filled(tracker.time - flight, sum(filling_times))
