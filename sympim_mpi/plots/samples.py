"""The bunch before and after a run, thinned to what a picture can show."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UX, UZ, WEIGHT, Z
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.path import install
from sympim_mpi.builder.source import build_source
from sympim_mpi.builder.step import slot_frequency
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.results import RunFolder, reading
from sympim_mpi.storage.files import open_hdf5

T = TypeVar("T")
MOST_PARTICLES = 250_000


class ThinnedBunch(NamedTuple):
    positions: Reals  # [axis, particle], m
    momenta: Reals  # eV/c
    weights: Reals
    rest_energy: float  # eV
    total: int  # macroparticles in the whole bunch

    @property
    def kinetic_energies(self) -> Reals:
        square = (self.momenta**2).sum(axis=0)
        energies: Reals = square / (self.rest_energy + np.sqrt(self.rest_energy**2 + square))
        return energies


class _OneProcess(Ranks):
    """As much of a single rank as making a bunch takes. MPI often cannot start on a cluster's login node."""

    def __init__(self) -> None:
        self.rank, self.size = 0, 1

    def sum(self, values: ArrayLike) -> NDArray[Any]:
        return np.array(values)

    max = sum

    def gather(self, value: T) -> list[T]:
        return [value]


def _stride(total: int) -> int:
    return max(1, -(-total // MOST_PARTICLES))


def bunch_before(results: RunFolder) -> ThinnedBunch:
    """The deck's bunch at t = 0. An InputError says why it cannot be had."""
    if results.deck is None:
        raise InputError("the folder does not hold the run's input")
    beam = results.deck.beam
    frequency = results.deck.beam.frequency
    if beam.file and not beam.file.is_file():
        raise InputError(f"{beam.file} is no longer there")
    if beam.macroparticles:
        # A particle's random numbers depend on its id alone, so these are the first of the real bunch.
        beam = beam.model_copy(update={"macroparticles": min(beam.macroparticles, MOST_PARTICLES)})
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the run has given them
        if beam.form == "continuous" and not frequency:
            frequency = slot_frequency(results.deck, install(results.deck, Imported.read(results.deck)).stations)
        source = build_source(beam, frequency, _OneProcess())
    rest_energy = beam.particle.rest_energy
    if beam.file and results.summary:
        stated = results.summary.beam
        energy = stated.initial_kinetic_energy_eV
        if source.total != stated.macroparticles or abs(rest_energy * source.means[-1] - energy) > 1e-9 * energy:
            raise InputError(f"{beam.file} has changed since the run")
    table = source.particles[:, :: _stride(source.total)].copy()
    total = results.deck.beam.macroparticles or source.total
    return ThinnedBunch(table[: Z + 1], rest_energy * table[UX : UZ + 1], table[WEIGHT], rest_energy, total)


def bunch_after(path: Path) -> ThinnedBunch:
    with reading(path), open_hdf5(path) as file:
        ((species, group),) = file["data/0/particles"].items()
        total = len(group["weight"])
        records = [f"{record}/{axis}" for record in ("position", "momentum") for axis in "xyz"]
        table = np.array([group[name][:: _stride(total)] for name in (*records, "weight")], float)
        if not np.isfinite(table).all():
            raise ValueError("not finite")
        rest_energy = SPECIES[species].rest_energy if species in SPECIES else float(group["mass"].attrs["value"])
        return ThinnedBunch(table[:3], table[3:6], table[6], rest_energy, total)
