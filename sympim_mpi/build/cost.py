"""What a deck holds and what it will cost, found without tracking."""

from math import pi
from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi.build.cavities import design_beta, map_energy
from sympim_mpi.build.machine import build
from sympim_mpi.build.wall_figures import describe_wall
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.cavity.series import map_voltage, mapped_profiles
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.field_layout import AX, AZ, PHI, WIDTH
from sympim_mpi.kernel.layout import USUAL_SLICES
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.parallel import Ranks

# A model of one core, fitted to the figures in docs/performance.md: seconds for each particle and step,
# for each coefficient that the particle meets, and for each step however few its particles.
PARTICLE_TIME, COEFFICIENT_TIME, STEP_TIME = 12e-9, 0.28e-9, 0.2e-6
# The same for a passage map: for each slice of a bunch, and for each particle.
PASSAGE_TIME, MAPPED_PARTICLE_TIME = 0.2e-6, 25e-9
# With fewer particles × modes on a rank than this, the Allreduce takes more than a tenth of a step.
WORK_PER_RANK = 1e6


def _coefficients(field: CutField) -> float:
    """How many a particle meets in a step, counting each transverse axis twice."""
    return sum(cells.size * (1 if axis in (AZ, PHI) else 2) for axis, cells in field.cells.items())


def _step_time(machine: Machine, bunches: float) -> float:
    """Seconds on one core for a step in which that many bunches are pushed."""
    fields = [visit.field for visit in machine.route.visits if visit.field]
    if not fields:
        return 0.0
    sizes = {id(field): _coefficients(field) for field in fields}
    coefficients = np.average([sizes[id(field)] for field in fields], weights=[own.eigenmodes.length for own in fields])
    is_across = machine.physics.solenoid or any(AX in field.eigenmodes.components for field in fields)
    slower = (3.0 if is_across else 1.0) * PARTICLE_TIME + COEFFICIENT_TIME * float(coefficients)
    pushed = bunches * max(WIDTH, machine.macroparticles)
    return STEP_TIME + pushed * slower * (2.0 if machine.physics.variational else 1.0)


def describe(deck: Deck, ranks: Ranks) -> dict[str, Any]:
    """For the command `modes`. The reference particle is not tracked here, so the steps are an estimate."""
    built = build(deck, ranks, rigid=True)
    machine, particles = built.machine, built.machine.macroparticles
    endless = (
        deck.beam.train and deck.beam.train.count is None and not (deck.run.duration or deck.run.max_steps or deck.ring)
    )
    steps, pushes, passages = machine.expected_work()
    stepped = max(1.0, steps - passages)
    step_time = _step_time(machine, max(1.0, pushes / stepped))
    passage_time = PASSAGE_TIME * min(particles, USUAL_SLICES) + MAPPED_PARTICLE_TIME * particles
    initial = np.concatenate([np.zeros(0), *(excitation.initial for excitation in machine.route.excitations)])
    useful = int(max(step_time, passage_time * bool(passages)) / (WORK_PER_RANK * COEFFICIENT_TIME))
    beta = machine.route.visits[0].entry.speed / c
    return {
        "modes": machine.describe_modes(np.abs(initial[machine.is_resonant]) ** 2 / 2),
        "maps": [_describe_map(key, deck, field) for key, field in built.cavities.imported.maps.items()],
        "walls": [describe_wall(key, own, beta) for key, own in built.cavities.walls.items()],
        "step_s": machine.physics.clock.step,
        "steps": None if endless else steps,
        "particles": particles,
        "seconds": None if endless else stepped * step_time + passages * passage_time,
        "memory_bytes": built.memory,
        "suggested_ranks": max(1, min(useful, particles // WIDTH)),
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
