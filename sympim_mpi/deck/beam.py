"""The tables [beam] and [beam.train]."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.signatures import BeamKeys, TrainKeys
from sympim_mpi.deck.species import MassAndCharge, SpeciesKind
from sympim_mpi.deck.table import missing_key
from sympim_mpi.deck.values import (
    COLUMNS,
    FREQUENCY,
    OFFSET,
    SEED,
    Count,
    File,
    KeyProblem,
    ListOf,
    Quantity,
)

if TYPE_CHECKING:
    from sympim_mpi.beam.species import Species

_NUMBER = Quantity("", "0.5")
_SLOPE = Quantity("", "1 mrad", also={"rad": 1})
_WIDTH = Quantity("m", "1 mm", least=0, usual=(0, 1))
_EMITTANCE = Quantity("m", "1 mm mrad", least=0, usual=(0, 1e-2), also={"m rad": 1})
_BETA = Quantity("m", "10 m", above=0)
_SPREAD = Quantity("", "0.1 %", least=0, below=1)
_POINTS = ListOf(ListOf(Quantity("m", "1 mm"), "[0.01, 0, 0]", (3,)), "[[0, 0, 0], [0.01, 0, 0]]")
_SIZES = (
    *(f"{name}_{plane}" for name in ("sigma", "emittance", "beta", "alpha") for plane in "xy"),
    *("sigma_z", "energy_spread", "chirp"),
)
_CALLED = {
    "points": "a beam of points",
    "file": "a beam from a file",
    "continuous": "a continuous beam",
    "gaussian": "a Gaussian beam",
}


class Train(TrainKeys):
    """The bunch, repeated in evenly spaced slots."""

    count: int | None = key(
        Count(1), "number of slots, filled or not. Only `threshold`, or a run with a `duration`, can do without it"
    )
    frequency: float = key(Quantity("Hz", "650 MHz", above=0, usual=(10, math.inf)), "rate of the slots", REQUIRED)
    pattern: tuple[float, ...] = key(
        ListOf(Quantity("", "1", least=0), "[1, 1, 0]"), "relative charge of each slot, repeated", (1.0,)
    )
    delay: float = key(Quantity("s", "500 us", least=0), "time of the first slot", 0.0)
    charge_jitter: float = key(_SPREAD, "relative rms scatter of the bunches' charge", 0.0)
    offset_jitter: float = key(_WIDTH, "rms scatter of the bunches' transverse position", 0.0)
    time_jitter: float = key(
        Quantity("s", "1 ps", least=0, usual=(0, 1e-3)), "rms scatter of the bunches' arrival", 0.0
    )
    seed: int = key(SEED, "seed of the jitter", 0)

    def _check(self) -> None:
        if not any(self.pattern):
            raise KeyProblem(("pattern",), "fills no slot; make at least one entry greater than 0")


class Beam(BeamKeys):
    """The particles: given points, a Gaussian bunch, a bunch from a file, or a continuous beam."""

    species: str | MassAndCharge = key(
        SpeciesKind(), "the kind of particle: a name, or a mass and a charge", "electron"
    )
    charge: float | None = key(
        Quantity("C", "1 nC", least=0, usual=(0, 1e-3)),
        "magnitude of one bunch's charge; it rescales a bunch from a file",
        only="points gaussian file",
        needed="points gaussian",
    )
    gamma: float | None = key(Quantity("", "50", above=1), "Lorentz factor", only="points gaussian")
    kinetic_energy: float | None = key(
        Quantity("eV", "5 MeV", above=0, usual=(1e3, math.inf)),
        "of one particle; instead of `gamma`",
        only="points gaussian",
    )
    slope_x: float = key(_SLOPE, 'dx/dz and dy/dz of the whole beam, at the stated energy; `"1 mrad"` works', 0.0)
    slope_y: float = key(_SLOPE, 'dx/dz and dy/dz of the whole beam, at the stated energy; `"1 mrad"` works', 0.0)
    offset_x: float = key(OFFSET, "shift of the whole beam", 0.0)
    offset_y: float = key(OFFSET, "shift of the whole beam", 0.0)
    particle_length: float | None = key(
        Quantity("m", "1 mm", above=0, usual=(0, 10)),
        "length of a macroparticle; if absent, one step's travel",
    )
    particle_radius: float = key(_WIDTH, "radius of a macroparticle", 0.0)

    points: tuple[tuple[float, float, float], ...] | None = key(
        _POINTS, "[x, y, z] of macroparticles of equal charge at t = 0; +z is ahead", only="points"
    )

    macroparticles: int | None = key(
        Count(1),
        "how many make a bunch, or one period of a continuous beam",
        only="gaussian continuous",
        needed="gaussian continuous",
    )
    seed: int = key(
        SEED, "the same seed gives the same particles on any number of ranks", 0, only="gaussian continuous"
    )
    sigma_x: float | None = key(_WIDTH, "rms size", only="gaussian")
    sigma_y: float | None = key(_WIDTH, "rms size", only="gaussian")
    sigma_z: float | None = key(
        Quantity("m", "1 mm", least=0, usual=(0, 10)),
        "rms length; may be 0. In a ring, a beam with no sizes at all starts in its equilibrium",
        only="gaussian",
    )
    emittance_x: float = key(_EMITTANCE, 'normalised rms emittance; `"1 mm mrad"` is `"1 um"`', 0.0, only="gaussian")
    emittance_y: float = key(_EMITTANCE, 'normalised rms emittance; `"1 mm mrad"` is `"1 um"`', 0.0, only="gaussian")
    beta_x: float | None = key(_BETA, "Twiss β, instead of the rms size; needs the emittance", only="gaussian")
    beta_y: float | None = key(_BETA, "Twiss β, instead of the rms size; needs the emittance", only="gaussian")
    alpha_x: float = key(_NUMBER, "Twiss α; needs the emittance", 0.0, only="gaussian")
    alpha_y: float = key(_NUMBER, "Twiss α; needs the emittance", 0.0, only="gaussian")
    energy_spread: float = key(_SPREAD, "rms, relative to the kinetic energy", 0.0, only="gaussian")
    chirp: float = key(
        Quantity("1/m", "0.1 %/mm"),
        "relative change of kinetic energy along z; positive if the head has more",
        0.0,
        only="gaussian",
    )

    file: Path | None = key(
        File(), "a bunch that another code wrote. Its centre of charge is moved to t = 0, z = 0", only="file"
    )
    file_page: int | None = key(Count(0), "its page or iteration; if absent, the last", only="file")
    file_columns: tuple[str, ...] | None = key(
        COLUMNS, 'the columns of a table with no header, each like `"x mm"`', only="file"
    )

    current: float | None = key(
        Quantity("A", "100 mA", least=0), "magnitude of the current", only="continuous", needed="continuous"
    )
    voltage: float | None = key(
        Quantity("V", "10 kV", above=0),
        "the voltage that has accelerated the beam",
        only="continuous",
        needed="continuous",
    )
    radius: float | None = key(_WIDTH, "of the uniform disc; may be 0", only="continuous", needed="continuous")
    frequency: float | None = key(FREQUENCY, "the beam is cut into periods of this", only="continuous")

    train: Train | None = key(None, "the bunch's repetition", only="points gaussian file")

    _exclusive = (
        ("gamma", "kinetic_energy"),
        ("sigma_x", "beta_x"),
        ("sigma_y", "beta_y"),
        ("points", "file"),
    )

    @property
    def particle(self) -> "Species":
        """The mass and charge that `species` stands for."""
        from sympim_mpi.beam.species import SPECIES, Species

        stated = self.species
        return SPECIES[stated] if isinstance(stated, str) else Species.of(stated.mass, stated.charge)

    @property
    def form(self) -> Literal["points", "gaussian", "file", "continuous"]:
        """Which of the four ways to give the particles this beam takes."""
        if self.points is not None:
            return "points"
        if self.file is not None:
            return "file"
        return "gaussian" if self.current is None else "continuous"

    @property
    def has_sizes(self) -> bool:
        """False for a Gaussian beam that leaves its sizes to its ring."""
        return self.form != "gaussian" or any(map(self._given, _SIZES))

    def _check(self) -> None:
        if self.form == "gaussian" and self.macroparticles is None and self.sigma_z is None:
            raise KeyProblem(
                (),
                "has no particles; give points, or macroparticles with sigma_x, sigma_y and sigma_z, "
                "or file, or current for a continuous beam",
            )
        if self.form == "gaussian" and self.charge is None and self.voltage is not None:
            raise missing_key(Beam, "current", "a continuous beam needs it")
        self._check_variant(self.form, _CALLED[self.form])
        if self.form in ("points", "gaussian") and self.gamma is None and self.kinetic_energy is None:
            raise KeyProblem(("kinetic_energy",), 'missing; give it, like "5 MeV", or give gamma')
        if self.form == "gaussian" and self.has_sizes:
            if self.sigma_z is None:
                raise missing_key(Beam, "sigma_z", "a Gaussian beam that states any size or spread needs it")
            self._check_plane("x")
            self._check_plane("y")

    def _check_plane(self, plane: str) -> None:
        sigma, beta, alpha, emittance = (f"{name}_{plane}" for name in ("sigma", "beta", "alpha", "emittance"))
        if not self._given(sigma) and not self._given(beta):
            raise KeyProblem((sigma,), f"missing; give the rms size, or {beta} and {emittance}")
        for name in (beta, alpha):
            if self._given(name) and not self._given(emittance):
                raise KeyProblem((name,), f"means nothing without an emittance; add {emittance}")
        if getattr(self, sigma) == 0 and self._given(emittance):
            raise KeyProblem((sigma,), f"a beam of no size has no emittance; raise it, or remove {emittance}")
