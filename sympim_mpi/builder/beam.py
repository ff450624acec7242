"""What the machine takes from the deck's beam: the bunch's figures, the reference particle's start, and the slots."""

from math import floor
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z, chunks, kinetic
from sympim_mpi.beam.profile import Separations, nodes_over, on_grid
from sympim_mpi.beam.random import WIDEST_NORMAL
from sympim_mpi.beam.train import Slots
from sympim_mpi.builder.path import Path
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.layout import NEVER, SUBSTEPS
from sympim_mpi.lattice.physics import Clock, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import Start

_FEW_POINTS = 16  # so many are taken pair by pair, and more on a grid


class BeamFigures(NamedTuple):
    """What the machine depends on of the bunch. Checkpoints keep them in this order."""

    step: float  # s
    slot_frequency: float  # Hz; 0 for a single bunch
    macroparticles: float
    charge: float  # C, a magnitude
    mean_ux: float
    mean_uy: float
    mean_kinetic: float
    wall_speed: float  # m/s
    head: float  # s; when the first macroparticle would touch z = 0
    tail: float  # and when the last would have cleared it
    lead: float  # steps from a bunch's making until its centre is at z = 0
    reference: Point

    @property
    def clock(self) -> Clock:
        return Clock(self.step, self.slot_frequency)

    @property
    def bunch_time(self) -> float:
        """How long a new bunch takes to pass a plane, in s."""
        return self.tail - self.head

    def figures(self) -> list[float]:
        return [*self[:-1], *self.reference]

    @classmethod
    def from_figures(cls, figures: Reals) -> "BeamFigures":
        return cls._make([*figures[:-6].tolist(), Point(*figures[-6:].tolist())])


def measure_beam(deck: Deck, source: Source, clock: Clock, path: Path, ranks: Ranks) -> BeamFigures:
    """Collective. It refuses a run whose times that clock could not count."""
    head, tail = _head_and_tail(source, deck.beam.particle_length or source.wall_speed * clock.step, ranks)
    x, y, ux, uy = source.reference[[X, Y, UX, UY]].tolist()
    reference = Point(x, y, 0.0, ux, uy, float(kinetic(source.reference[:, None])[0]))

    train = deck.beam.train
    jitter = WIDEST_NORMAL * train.time_jitter if train else 0.0
    flight_time = sum(item.length for item in path) / reference.speed
    check_countable("beam", abs(head) + abs(tail) + jitter + flight_time, clock)
    check_countable("run.duration", deck.run.duration or 0.0, clock)
    for number, arc in enumerate(deck.arc):
        check_countable(f"arc.{number}.time", arc.time, clock)
    if train:
        check_countable("beam.train", train.delay + (train.count or len(train.pattern)) / train.frequency, clock)

    mean_ux, mean_uy, mean_kinetic = source.means[[UX, UY, -1]].tolist()
    return BeamFigures(
        step=clock.step,
        slot_frequency=clock.slot_frequency,
        macroparticles=source.total,
        charge=source.charge,
        mean_ux=mean_ux,
        mean_uy=mean_uy,
        mean_kinetic=mean_kinetic,
        wall_speed=source.wall_speed,
        head=head,
        tail=tail,
        # The top-hat of a first cavity may be a little longer than `wall_speed` gives, since speeds are rounded.
        lead=1 + floor((jitter - head) / clock.step + 1e-4),
        reference=reference,
    )


def _head_and_tail(source: Source, particle_length: float, ranks: Ranks) -> tuple[float, float]:
    half_length = particle_length / 2
    early = late = -np.inf
    for chunk in chunks(source.particles):
        speed = c * chunk[UZ] / (1 + kinetic(chunk))
        early = np.maximum(early, ((chunk[Z] + half_length) / speed).max())
        late = np.maximum(late, ((half_length - chunk[Z]) / speed).max())
    early, late = ranks.max(np.array([early, late])).tolist()
    return -early, late


def separations_of(
    deck: Deck, beam: BeamFigures, source: Source | None, highest_omega: float, plan: Plan
) -> Separations | None:
    """Collective. The shape of a train's bunches. A stated Gaussian is taken as such, free of a sample's noise."""
    if deck.beam.train is None:
        return None
    speed = beam.reference.speed
    if deck.beam.sigma_z is not None:
        return Separations.of_gaussian(deck.beam.sigma_z / speed, highest_omega)
    if deck.beam.points and len(deck.beam.points) <= _FEW_POINTS:
        return Separations.of_points(np.array(deck.beam.points)[:, Z] / speed)
    nodes = nodes_over(beam.bunch_time, highest_omega)
    spacing = beam.bunch_time / (nodes - 1)
    charges = np.zeros(nodes if source else 0)
    if source:
        for chunk in chunks(source.particles):
            arrivals = -chunk[Z] * (1 + kinetic(chunk)) / (c * chunk[UZ])
            charges += on_grid((arrivals - beam.head) / spacing, chunk[WEIGHT], nodes)
        charges = plan.ranks.sum(charges)
    # A checkpoint of an earlier release has neither the bunch as it started nor this record of it.
    charges = plan.settle("bunch profile", lambda: charges)
    return Separations.of_grid(charges, spacing) if len(charges) else None


def check_countable(key: str, time: float, clock: Clock) -> None:
    """Steps, and the moments within them, are counted in 64 bits."""
    if not time / clock.step < NEVER / SUBSTEPS:
        raise InputError(
            f"{key}: takes {time:.3g} s, which is too many steps of {clock.step:.3g} s to count. "
            "Check the units, or take a longer step."
        )


def start_of(deck: Deck, beam: BeamFigures, *, untracked: bool = False) -> Start:
    return Start(
        beam.reference,
        beam.wall_speed,
        delay=deck.beam.train.delay if deck.beam.train else 0.0,
        is_continuous=deck.beam.form == "continuous",
        is_untracked=untracked,
        must_pass=deck.route is not None,
    )


def slots_of(deck: Deck, beam: BeamFigures) -> Slots:
    train = deck.beam.train
    charge = beam.charge * float(np.sign(deck.beam.particle.charge))
    steps_apart = beam.clock.steps_per_slot
    if train is None:
        return Slots(charge, None if beam.slot_frequency else 1, steps_apart, int(beam.lead))
    return Slots(
        charge, train.count, steps_apart, int(beam.lead), train.pattern,
        train.charge_jitter, train.offset_jitter, train.time_jitter / beam.step, train.seed,
    )  # fmt: skip
