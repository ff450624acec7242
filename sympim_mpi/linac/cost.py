"""What a deck holds and what it will cost, found without tracking."""

from math import pi
from typing import Any

import numpy as np

from sympim_mpi.cavity.series import map_voltage, mapped_profiles
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.field_layout import AZ, PHI, WIDTH
from sympim_mpi.linac.line import Element, Line
from sympim_mpi.linac.setup import expected_work, set_up, slots_of
from sympim_mpi.linac.stations import design_beta, map_energy
from sympim_mpi.parallel import Ranks

# A model of one core, fitted to the figures in docs/performance.md: seconds for each particle and step,
# for each coefficient that the particle meets, and for each step however few its particles.
PARTICLE_TIME, COEFFICIENT_TIME, STEP_TIME = 12e-9, 0.28e-9, 0.2e-6
# With fewer particles × modes on a rank than this, the Allreduce takes more than a tenth of a step.
WORK_PER_RANK = 1e6


def list_modes(line: Line, energies: np.ndarray) -> list[dict[str, Any]]:
    """The figures of all resonant modes, which hold those energies."""
    listed: list[dict[str, Any]] = []
    r_over_q: dict[int, np.ndarray] = {}  # copies share their modes
    for number, element in enumerate(line.elements):
        station = element.station
        if id(station.cavity) not in r_over_q:
            r_over_q[id(station.cavity)] = station.cavity.r_over_q()
        for index in np.flatnonzero(station.frequencies):
            q_loaded = float(station.q_loaded[index])
            listed.append({
                "cavity": number,
                "name": station.cavity.modes[index].name,
                "frequency_Hz": float(station.frequencies[index]),
                "azimuthal": station.cavity.modes[index].azimuthal,
                "r_over_q_Ohm": float(r_over_q[id(station.cavity)][index]),
                "q_loaded": q_loaded if np.isfinite(q_loaded) else None,
                "energy_J": float(energies[len(listed)]),
            })  # fmt: skip
    return listed


def _coefficients(element: Element) -> float:
    """How many a particle meets in a step, counting each transverse axis twice."""
    return sum(cells.size * (1 if axis in (AZ, PHI) else 2) for axis, cells in element.cells.items())


def describe(deck: Deck, ranks: Ranks) -> dict[str, Any]:
    """For the command `modes`. The reference particle keeps its speed here, so the steps are an estimate."""
    setup = set_up(deck, ranks, rigid=True)
    line, source = setup.orbit.line, setup.source
    slots = slots_of(deck, line.clock, source.charge, setup.lead)
    endless = deck.beam.train and deck.beam.train.count is None and not (deck.run.duration or deck.run.max_steps)
    steps, bunches = expected_work(deck, line.clock, slots, setup.pass_steps)
    lengths = [element.cavity.length for element in line.elements]
    coefficients = np.average([_coefficients(element) for element in line.elements], weights=lengths)
    slower = (3.0 if line.couples_across else 1.0) * PARTICLE_TIME + COEFFICIENT_TIME * coefficients
    pushed = bunches * max(WIDTH, source.total)
    step_time = STEP_TIME + pushed * slower * (2.0 if deck.run.integrator == "variational" else 1.0)
    energies = [
        np.abs(excitation.initial[element.station.frequencies > 0]) ** 2 / 2
        for excitation, element in zip(setup.orbit.excitations, line.elements, strict=True)
    ]
    useful = int(step_time / (WORK_PER_RANK * COEFFICIENT_TIME))
    return {
        "modes": list_modes(line, np.concatenate(energies)),
        "maps": [_describe_map(key, deck, field) for key, field in setup.imported.maps.items()],
        "step_s": line.clock.step,
        "steps": None if endless else steps,
        "particles": source.total,
        "seconds": None if endless else steps * step_time,
        "memory_bytes": setup.memory,
        "suggested_ranks": max(1, min(useful, source.total // WIDTH)),
    }


def _describe_map(key: str, deck: Deck, field: Any) -> dict[str, Any]:
    _, cavity, _, index = key.split(".")
    mode = deck.cavity[int(cavity)].mode[int(index)]
    beta = design_beta(deck.cavity[int(cavity)], int(index))
    voltage = map_voltage(field, beta)
    return {
        "key": key,
        "name": mode.name,
        "frequency_Hz": field.frequency,
        "azimuthal": field.azimuthal,
        "length_m": field.z_end - field.z_start,
        "voltage_per_peak_field_m": voltage / float(mapped_profiles(field, 0.0).peaks()[0]),
        "r_over_q_Ohm": voltage**2 / (2 * pi * field.frequency * map_energy(key, mode, field, beta)),
        "radius_m": field.radius,
        "residual": field.residual,
    }
