"""How a ring's run begins: its equilibrium, and the bunches, generators and fields that follow from it."""

from dataclasses import dataclass, replace
from math import inf, isnan, nan, pi, sqrt

import numpy as np
from scipy.special import ndtr, ndtri

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.distributions import aim
from sympim_mpi.beam.particles import ID, WEIGHT, Table, X, Y, Z, chunks
from sympim_mpi.beam.profile import on_grid
from sympim_mpi.beam.random import uniform
from sympim_mpi.builder.ring.fields import RingCavity
from sympim_mpi.builder.source import Source, speed_of
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.closed_route import ProfileTable
from sympim_mpi.lattice.excitation import Amplitudes, Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.rf.schedules import windows
from sympim_mpi.ring.equilibrium import NODES, Equilibrium, NoEquilibrium
from sympim_mpi.ring.haissinski import find_equilibrium
from sympim_mpi.ring.model import StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles, Chain

# Multiples of these fill five dimensions evenly, so that a bunch's moments have far less noise than random ones.
_STRIDES = np.sqrt([1.25, 2.0, 3.0, 7.0, 11.0]) - [0.5, 1, 1, 2, 3]
_TABLE_POINTS = 129
# A mode that decays by more e-folds than this before the first bunch comes starts empty. It fills within a turn.
_LONGEST_WAIT = 4.0


def settle_equilibrium(beam: StoredBeam, plan: Plan) -> Equilibrium | NoEquilibrium:
    """Collective."""

    def find() -> Reals:
        try:
            return find_equilibrium(beam).figures()
        except NoEquilibrium as failure:
            return np.array([nan if failure.highest_current is None else failure.highest_current])

    figures = plan.settle("equilibrium", find)
    if len(figures) > 1:
        return Equilibrium.from_figures(beam, figures)
    return NoEquilibrium(None if isnan(figures[0]) else float(figures[0]))


def shape_of(source: Source, ranks: Ranks) -> tuple[Reals, float]:
    """Collective. The shares of the bunch's charge at evenly spaced times about its centre, and their step in s."""
    speed, centre = speed_of(source.reference), source.means[Z]
    reach = float(ranks.max(np.abs(source.particles[Z] - centre).max(initial=0.0))) / speed
    if source.total == 1 or not reach:
        return np.ones(1), 0.0
    step, shares = 2 * reach / (NODES - 1), np.zeros(NODES)
    for chunk in chunks(source.particles):
        shares += on_grid(((centre - chunk[Z]) / speed + reach) / step, chunk[WEIGHT], NODES)
    return ranks.sum(shares), step


@dataclass(frozen=True)
class MatchedBunch:
    """Draws a bunch that suits the ring's optics, its radiation and the mean of the fill's profiles."""

    equilibrium: Equilibrium
    design: Point
    basis: Reals  # as in `Periodic`
    emittances: tuple[float, float]  # m, geometric
    tilt: float  # δ/z of the synchrotron ellipse at the start of the route, in 1/m
    seed: int
    total: int

    def __call__(self, table: Table, kinetic: float) -> None:
        """Fill in the particles whose ids the table has, about that γ − 1."""
        ids, design = table[ID], self.design
        normals = ndtri(np.clip((uniform(self.seed, 0, range(5)) + np.outer(ids, _STRIDES)) % 1, 1e-12, 1)).T
        ahead = -design.speed * self.equilibrium.mean_shape((ids + 0.5) / self.total)
        delta = self.equilibrium.beam.energy_spread * normals[0] + self.tilt * ahead
        betatron = np.sqrt(np.repeat(self.emittances, 2))[:, None] * normals[1:]
        x, slope_x, y, slope_y, z, delta = self.basis @ np.vstack([betatron, ahead, delta]) * (self.total > 1)
        table[X], table[Y], table[Z] = x + slope_x * z, y + slope_y * z, z
        aim(table, sqrt(kinetic * (kinetic + 2)) * (1 + delta), slope_x, slope_y)


def profile_table(equilibrium: Equilibrium, macroparticles: int, plan: Plan) -> ProfileTable:
    """Collective. For a bunch that `MatchedBunch` has drawn."""

    def find() -> Reals:
        shares = ndtr(np.linspace(-1, 1, 8 * _TABLE_POINTS) * ndtri(1 - 0.25 / macroparticles))
        shape = equilibrium.mean_shape(shares)
        grid = np.linspace(shape[0], shape[-1], _TABLE_POINTS)
        times = equilibrium.quantiles(np.interp(grid, shape, shares)) - equilibrium.profiles.centres[:, None]
        return np.append([grid[0], grid[1] - grid[0]], times)

    figures = plan.settle("bunch profiles", find)
    return ProfileTable(figures[0], figures[1], figures[2:].reshape(-1, _TABLE_POINTS))


def with_generators(
    equilibrium: Equilibrium, cavities: list[RingCavity], excitations: list[Excitation], delay: float, plan: Plan
) -> list[Excitation]:
    """Collective. With each generator that holds a voltage set for the current that the real bunches bring it."""
    fill, result = equilibrium.beam.fill, []
    for cavity, excitation in zip(cavities, excitations, strict=True):
        ports = list(excitation.ports)
        for place, port in enumerate(ports):
            if port.is_driven and cavity.is_monopole[port.modes[0]]:
                found = equilibrium.currents(np.array([round(port.network.frequency * fill.period)]))
                current = complex(*plan.settle("generator currents", found.view(float).copy))
                ports[place] = replace(port, current=current)
                if cavity.holds_voltage(port):
                    # It begins half a slot before the first one reaches the cavity.
                    steady = delay + cavity.centre_time - fill.period / fill.slots / 2, inf, current
                    ports[place] = replace(ports[place], feed_forward=windows([steady]))
        result.append(replace(excitation, ports=tuple(ports)))
    return result


def preload(
    equilibrium: Equilibrium, injected: BunchProfiles, cavities: list[RingCavity], machine: Machine
) -> Amplitudes:
    """What to add to all modes' amplitudes at the run's first step, so that the first bunch meets the periodic field.

    No bunch passes before that one, so the field is run back freely from then.
    """
    beam, fill = equilibrium.beam, equilibrium.beam.fill
    slot_time = fill.period / fill.slots
    at_first_grid = Chain(beam.distinct, beam.poles, injected).met(injected.shares)[0]
    # Times count from the design particle's passage of each cavity, in the first slot.
    grid_start = fill.filled[0] * slot_time + injected.origins[0] + injected.nodes[0]
    amplitudes = np.zeros(len(machine.is_resonant), complex)
    for cavity, excitation, lag in zip(cavities, machine.route.excitations, machine.route.lags, strict=True):
        start = machine.first_step * machine.physics.clock.step - lag - cavity.centre_time
        # Until its generator begins to answer the beam, a driven mode must have the ripple alone.
        driven_from = max(start, -slot_time / 2)
        unloaded = excitation.filled(cavity.station, machine.delay + cavity.centre_time + driven_from)
        places = beam.poles.modes - cavity.first_mode
        for pole in np.flatnonzero((places >= 0) & (places < len(cavity.station.frequencies))):
            mode, exponent = beam.poles.modes[pole], beam.poles.exponents[pole]
            is_its_drive = beam.drives.modes == mode
            matched_at = driven_from if is_its_drive.any() else grid_start
            if -exponent.real * (matched_at - start) > _LONGEST_WAIT:
                continue
            voltage = at_first_grid[pole] * np.exp(exponent * (matched_at - grid_start))
            if is_its_drive.any():
                omega = 2 * pi * beam.drives.harmonics[is_its_drive] / fill.period
                voltage += equilibrium.driven[is_its_drive] @ np.exp(1j * omega * matched_at)
                voltage -= cavity.voltages(unloaded, matched_at)[places[pole]]
            voltage *= np.exp(exponent * (start - matched_at))
            lagging = (beam.poles.quadratures[pole] * voltage).real
            amplitudes[mode] += complex(voltage.real, lagging) / cavity.volts[0, places[pole]]
    return amplitudes
