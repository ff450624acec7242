"""What a deck holds and what it will cost, found without tracking."""

from math import ceil, pi
from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi.base.messages import duration
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import announce
from sympim_mpi.builder.cavities import design_beta, map_energy
from sympim_mpi.builder.machine import build
from sympim_mpi.builder.wall_figures import describe_wall
from sympim_mpi.cavity.cells import Cells
from sympim_mpi.cavity.eigenmodes import Disc
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.cavity.series import map_voltage, mapped_profiles
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.layout import USUAL_SLICES
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, PHI, WIDTH
from sympim_mpi.lattice.machine import Machine

# A model of one core, which benchmarks/features.py compares with real runs. Costs are in FMA, the time of one
# multiply-add in a matrix product.
FMA_TIME = 5e-11  # s, on a shared core of about 3 GHz
STEP_COST, BUNCH_COST = 3000, 3500  # for each step, and each bunch in it, however few its particles
ENTRY_COST = 70  # for each entry by which a mode adds to a cell that holds particles
PARTICLE_COST, PASS_COST = 130, 2000  # for each particle: in a step, and in a whole pass
COEFFICIENT_COST, FUNCTION_COST, TERM_COST = 1.3, 5, 34  # for each particle: in one sum, one table, one polynomial
SLICE_COST, MAPPED_MODE_COST, MAPPED_PARTICLE_COST = 6000, 150, 500  # in a passage map
# With less work than this for each rank in a step, the Allreduce takes more than a tenth of it.
WORK_PER_RANK = 7e6


def _particle_cost(machine: Machine, field: CutField) -> float:
    """Of one step in that cavity."""
    physics, cost = machine.physics, 0.0
    focusing = AX in field.eigenmodes.components
    for axis, cells in field.cells.items():
        nodes = 2 + physics.variational if isinstance(cells.section, Disc) else 1
        # How often a step asks for its value alone, and how often it makes it ready for a line.
        values, lines = {AX: (5, 2 * nodes), AY: (3, nodes), AZ: (0, 2) if focusing else (1, 1), PHI: (1, 1)}[axis]
        functions = cells.rows["u"].max() + (cells.rows["v"] + cells.rows["count"]).max() + cells.functions
        cost += (values + lines) * FUNCTION_COST * (functions + 15)
        if cells.bands is None:
            points = values + (2 * lines + focusing if axis == AZ else lines)
            cost += points * TERM_COST * cells.functions
        else:
            cost += (values + 3 * lines) * COEFFICIENT_COST * (cells.size + 4 * len(cells.rows))
    return (PARTICLE_COST * (1 + focusing + bool(physics.solenoid)) + cost) * (2.5 if physics.variational else 1.0)


def _cells_in(time: float, cells: Cells) -> float:
    """How many light crosses in that time, beyond the first."""
    return float(min(c * time / np.ptp(cells.edges), 1.0) * (len(cells.values) - 1))


def _modes_cost(machine: Machine, field: CutField) -> float:
    """Of one step of one bunch in that cavity, for the way from the modes to the cells and back."""
    time = machine.bunch_time + machine.physics.clock.step
    return sum(ENTRY_COST * len(own.entries) * (1 + _cells_in(time, own)) for own in field.cells.values())


def expected_cost(machine: Machine, ranks: int = 1) -> tuple[float, float]:
    """FMA on one of that many ranks: for the whole run, and for the particles between two Allreduces."""
    (steps, pushes, passages), particles = machine.expected_work(), ceil(machine.macroparticles / ranks / WIDTH) * WIDTH
    cost = between = 0.0
    if visits := [visit for visit in machine.route.visits if visit.field]:
        fields = {id(visit.field): visit.field for visit in visits if visit.field}
        costs = {key: (_particle_cost(machine, own), _modes_cost(machine, own)) for key, own in fields.items()}
        times = [visit.exit.time - visit.entry.time for visit in visits]
        each, modes = np.average([costs[id(visit.field)] for visit in visits], axis=0, weights=times)
        stepped, each = (
            max(1.0, steps - passages),
            each + PASS_COST * len(machine.route.sections) / machine.bunch_steps[0],
        )
        between = max(1.0, pushes / stepped) * particles * each
        cost = stepped * (STEP_COST + between) + pushes * BUNCH_COST + min(pushes, stepped * len(visits)) * modes
    if passages:
        modes = len(machine.is_resonant) / len(machine.route.stations)
        slices = min(machine.macroparticles, USUAL_SLICES)
        of_particles = MAPPED_PARTICLE_COST * particles * (machine.macroparticles > 1)
        cost += passages * (slices * (SLICE_COST + MAPPED_MODE_COST * modes) + of_particles)
        between = max(between, of_particles)
    return float(cost), float(between)


def announce_cost(machine: Machine, ranks: int) -> None:
    """Say at its start how long a run will take, unless that is no time to speak of."""
    steps, seconds = machine.expected_work()[0], FMA_TIME * expected_cost(machine, ranks)[0]
    if seconds >= 1:
        on_ranks = f"{ranks:,} rank" + "s" * (ranks > 1)
        announce(f"Expect about {steps:,} steps, which take about {duration(seconds)} on {on_ranks} (modelled).")


def describe(deck: Deck, ranks: Ranks) -> dict[str, Any]:
    """For the command `modes`. The reference particle is not tracked here, so the steps are an estimate."""
    built = build(deck, ranks, rigid=True)
    machine, particles = built.machine, built.machine.macroparticles
    endless = (
        deck.beam.train and deck.beam.train.count is None and not (deck.run.duration or deck.run.max_steps or deck.ring)
    )
    steps, (cost, between) = machine.expected_work()[0], expected_cost(machine)
    initial = np.concatenate([np.zeros(0), *(excitation.initial for excitation in machine.route.excitations)])
    beta = machine.route.visits[0].entry.speed / c
    return {
        "modes": machine.describe_modes(np.abs(initial[machine.is_resonant]) ** 2 / 2),
        "maps": [_describe_map(key, deck, field) for key, field in built.cavities.imported.maps.items()],
        "walls": [describe_wall(key, own, beta) for key, own in built.cavities.walls.items()],
        "step_s": machine.physics.clock.step,
        "steps": None if endless else steps,
        "particles": particles,
        "seconds": None if endless else FMA_TIME * cost,
        "memory_bytes": built.memory,
        "suggested_ranks": max(1, min(int(between / WORK_PER_RANK), particles // WIDTH)),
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
