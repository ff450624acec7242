"""Builds a machine from its deck, by one path for a new run and a restart.

The order finds bad input before anything slow or large is done.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, floor, isnan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UX, UY, UZ, X, Y, Z, chunks, kinetic
from sympim_mpi.beam.random import WIDEST_NORMAL
from sympim_mpi.beam.train import Slots
from sympim_mpi.builder.accuracy import StepErrors, check_errors
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.checks import check_beam, check_deck, check_ending, check_linearisable
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.kept_step import fit_or_recall_step
from sympim_mpi.builder.lattice_file import check_against_file
from sympim_mpi.builder.memory import check_memory
from sympim_mpi.builder.path import Path, build_path, count_cavities
from sympim_mpi.builder.ports import add_beam
from sympim_mpi.builder.ring import Closing
from sympim_mpi.builder.ring_checks import refuse_a_pasted_ring
from sympim_mpi.builder.source import Source, build_source, stated_count
from sympim_mpi.builder.step import StepRange, clock_of, slot_frequency, step_range
from sympim_mpi.builder.validity import check_bunch_in_maps, check_models
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.driver import load_loop
from sympim_mpi.kernel.layout import FRACTIONS, NEVER
from sympim_mpi.lattice.legs import Probe, lay_out
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.lattice.physics import Clock, Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import Start, follow_reference
from sympim_mpi.lattice.station import Station


@dataclass(frozen=True)
class Built:
    machine: Machine
    cavities: Cavities  # with their tables, and what their files hold
    source: Source | None  # the bunch; a restart has its own
    in_flight: int  # about how many bunches at once; 0 for a single one
    memory: float  # bytes on each rank, estimated


class BeamFigures(NamedTuple):
    """What the machine depends on of the bunch."""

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

    def figures(self) -> list[float]:
        return [*self[:-1], *self.reference]

    @classmethod
    def from_figures(cls, figures: Reals) -> "BeamFigures":
        return cls._make([*figures[:-6].tolist(), Point(*figures[-6:].tolist())])


def check(deck: Deck, ranks: Ranks) -> None:
    """Collective. Refuse a deck that could not be run, as far as that shows without tracking."""
    check_ending(deck)
    build(deck, ranks, rigid=True)


def install(deck: Deck, imported: Imported) -> Cavities:
    """The deck's cavities alone, for those who only look at their modes."""
    cavities = Cavities(deck, imported)
    build_path(deck, cavities)
    return cavities


def build(
    deck: Deck,
    ranks: Ranks,
    settled: Mapping[str, NDArray[Any]] | None = None,
    *,
    rigid: bool = False,
    for_search: bool = False,
    first_release: bool = False,
) -> Built:
    """Collective. With what an earlier build `settled`, no file is read, no bunch is made and nothing is tracked.

    With `rigid`, the reference particle is not tracked and nothing is compiled. `for_search` gives every
    cavity a passage map, and judges the models for an unending train, off the axis and with any charge.
    `first_release` is as in `Plan`.
    """
    plan = Plan(ranks, first_release=first_release) if settled is None else Plan.from_arrays(settled, ranks)
    noted: list[str] = []
    with noting_warnings(noted):
        # A format 1 run has all that it needs of the reference particle on record, though not its whole way.
        rigid = rigid or (settled is not None and plan.first_release)
        built = _build(deck, plan, None if settled is None else Imported.from_arrays(settled), rigid, for_search)
    plan.warnings = list(dict.fromkeys([*plan.warnings, *(message for own in ranks.gather(noted) for message in own)]))
    arrays = plan.to_arrays() | built.cavities.imported.to_arrays()
    return replace(built, machine=replace(built.machine, settled=arrays, warnings=tuple(plan.warnings)))


def _build(deck: Deck, plan: Plan, imported: Imported | None, rigid: bool, for_search: bool) -> Built:
    ranks, run, is_new, counts = plan.ranks, deck.run, imported is None, count_cavities(deck)
    if imported is None:
        check_deck(deck, counts)
        check_memory(deck, counts, stated_count(deck.beam), 0, ranks)
        imported = Imported.read(deck) if ranks.size == 1 else ranks.on_root(lambda: Imported.read(deck))
    cavities = Cavities(deck, imported, expected=sum(counts), first_release=plan.first_release, as_maps=for_search)
    path = build_path(deck, cavities)

    source = build_source(deck.beam, slot_frequency(deck, cavities.stations), ranks) if is_new else None
    closing = Closing(deck, path, source, plan) if deck.ring else None
    deck, off_axis, figures, errors = closing.deck if closing else deck, False, [], StepErrors()
    train = deck.beam.train
    if source:
        refuse_a_pasted_ring(path)
        off_axis = check_beam(deck, cavities, source, ranks, starts_in_cavity=isinstance(path[0], Station))
        steps, rate = step_range(deck, cavities, source, ranks), slot_frequency(deck, cavities.stations) or 0.0
        clock = clock_of(steps.untested if plan.first_release else steps.likely, rate)
        if not rigid and not plan.first_release:
            clock, errors = _choose_step(deck, cavities, source, steps, rate, path, closing, ranks)
        figures = _beam_of(deck, source, clock, path, ranks).figures()
    beam = BeamFigures.from_figures(plan.settle("beam", lambda: figures))
    clock, delay = Clock(beam.step, beam.slot_frequency), train.delay if train else 0.0
    physics = _physics(deck, clock, is_corrected=not plan.first_release)
    errors = StepErrors(*plan.settle("step_errors", lambda: errors).tolist())

    if not rigid or closing:
        load_loop(ranks)
    is_continuous = deck.beam.form == "continuous"
    start = _start(deck, beam, rigid)
    if closing:
        path, start = closing.path(path, physics, cavities), replace(start, point=closing.design, in_ring=True)
    if for_search:
        check_linearisable(path, "the threshold search")
    visits, excitations = follow_reference(physics, path, start, plan)
    visits, ring = closing.finish(physics, visits, int(beam.macroparticles)) if closing else (visits, None)
    if is_new and imported.lattice:
        check_against_file(imported.lattice, visits, physics.species.rest_energy)
    excitations = add_beam(
        deck, cavities.specs, visits, excitations, beam.charge, clock.slot_frequency, ring.slots if ring else 0
    )
    _check_time("route", visits[-1].exit.time, clock)
    probes = [
        Probe(f"probe.{n}", own.position, own.frequency or clock.slot_frequency) for n, own in enumerate(deck.probe)
    ]
    # In time, a ring's bunch may fill its bucket.
    bunch_time = max(beam.tail - beam.head, min(1 / ring.rf_frequency, ring.design.time / 100) if ring else 0.0)
    step_all_gaps = plan.first_release and not for_search
    route = lay_out(physics, visits, excitations, probes, bunch_time, step_all_gaps=step_all_gaps, closes=bool(ring))
    machine = Machine(
        title=deck.title,
        physics=physics,
        route=route,
        slots=_slots(deck, clock, beam),
        delay=delay,
        macroparticles=int(beam.macroparticles),
        initial_means=np.array([beam.mean_ux, beam.mean_uy, beam.mean_kinetic]),
        bunch_time=beam.tail - beam.head,
        beam_power=(deck.beam.current or 0.0) * (deck.beam.voltage or 0.0) if is_continuous else None,
        first_step=min(-int(beam.lead), floor(-delay / clock.step)),
        last_step=NEVER if run.duration is None else min(NEVER - 1, ceil((run.duration - delay) / clock.step - 1e-6)),
        max_steps=NEVER if run.max_steps is None else min(NEVER, run.max_steps),
        every_steps=deck.output.every_steps,
        step_errors={name: None if isnan(error) else error for name, error in errors._asdict().items()},
        settled={},
        warnings=(),
    )
    machine = closing.close(machine, ring) if closing and ring else machine
    if not is_new:
        return Built(machine, cavities, None, 0, 0.0)
    check_models(deck, machine, cavities, loaded=beam.charge > 0, off_axis=off_axis, for_search=for_search)
    if source and not for_search and not is_continuous:
        check_bunch_in_maps(machine, source, ranks)
    in_flight = 0 if for_search else _in_flight(machine)
    return Built(
        machine, cavities, source, in_flight, check_memory(deck, counts, machine.macroparticles, in_flight, ranks)
    )


def _physics(deck: Deck, clock: Clock, is_corrected: bool = True) -> Physics:
    run, beam = deck.run, deck.beam
    return Physics(
        beam.particle, clock, run.has_transverse_fields, run.integrator == "variational",
        run.solenoid_field, beam.particle_length, is_corrected,
    )  # fmt: skip


def _start(deck: Deck, beam: BeamFigures, rigid: bool = False) -> Start:
    delay, is_continuous = deck.beam.train.delay if deck.beam.train else 0.0, deck.beam.form == "continuous"
    return Start(beam.reference, beam.wall_speed, delay, is_continuous, rigid, must_pass=deck.route is not None)


def _choose_step(
    deck: Deck, cavities: Cavities, source: Source, steps: StepRange, rate: float, path: Path,
    closing: Closing | None, ranks: Ranks,
) -> tuple[Clock, StepErrors]:  # fmt: skip
    """Collective. The first rank chooses, so that all agree whatever their processors."""
    clock = clock_of(steps.longest, rate)
    beam = _beam_of(deck, source, clock, path, ranks)
    slots, start = _slots(deck, clock, beam), _start(deck, beam)
    if closing:  # a ring's elements are not settled yet
        path, start = [item for item in path if isinstance(item, Station)], replace(start, point=closing.design)
    fit = partial(fit_or_recall_step, cavities, _physics(deck, clock), steps, path, start, slots.charge)
    load_loop(ranks)
    clock, errors = fit() if ranks.size == 1 else ranks.on_root(fit)
    check_errors(errors, steps)
    return clock, errors


def _beam_of(deck: Deck, source: Source, clock: Clock, path: Path, ranks: Ranks) -> BeamFigures:
    half_length, extremes = (deck.beam.particle_length or source.wall_speed * clock.step) / 2, np.full(2, -np.inf)
    for chunk in chunks(source.particles):
        speed = c * chunk[UZ] / (1 + kinetic(chunk))
        own = ((chunk[Z] + half_length) / speed).max(), ((half_length - chunk[Z]) / speed).max()
        extremes = np.maximum(extremes, own)
    early, late = ranks.max(extremes).tolist()
    x, y, ux, uy = source.reference[[X, Y, UX, UY]].tolist()
    reference = Point(x, y, 0.0, ux, uy, float(kinetic(source.reference[:, None])[0]))

    train = deck.beam.train
    jitter = WIDEST_NORMAL * train.time_jitter if train else 0.0
    _check_time("beam", abs(early) + abs(late) + jitter + sum(item.length for item in path) / reference.speed, clock)
    _check_time("run.duration", deck.run.duration or 0.0, clock)
    for number, arc in enumerate(deck.arc):
        _check_time(f"arc.{number}.time", arc.time, clock)
    if train:
        _check_time("beam.train", train.delay + (train.count or len(train.pattern)) / train.frequency, clock)
    # The top-hat of a first cavity may be a little longer than `wall_speed` gives, since speeds are rounded.
    lead = 1 + floor((jitter + early) / clock.step + 1e-4)
    mean_ux, mean_uy, mean_kinetic = source.means[[UX, UY, -1]].tolist()
    return BeamFigures(
        clock.step, clock.slot_frequency, source.total, source.charge, mean_ux, mean_uy, mean_kinetic,
        source.wall_speed, -early, late, lead, reference,
    )  # fmt: skip


def _check_time(key: str, time: float, clock: Clock) -> None:
    """Steps, and the moments within them, are counted in 64 bits."""
    if not time / clock.step < NEVER / FRACTIONS:
        raise InputError(
            f"{key}: takes {time:.3g} s, which is too many steps of {clock.step:.3g} s to count. "
            "Check the units, or take a longer step."
        )


def _slots(deck: Deck, clock: Clock, beam: BeamFigures) -> Slots:
    train, charge, lead = deck.beam.train, beam.charge * float(np.sign(deck.beam.particle.charge)), int(beam.lead)
    if train is None:
        return Slots(charge, None if clock.slot_frequency else 1, clock.steps_per_slot, lead)
    return Slots(
        charge, train.count, clock.steps_per_slot, lead, train.pattern,
        train.charge_jitter, train.offset_jitter, train.time_jitter / clock.step, train.seed,
    )  # fmt: skip


def _in_flight(machine: Machine) -> int:
    slots = machine.slots
    if not slots.steps_apart:
        return 0
    bunches = ceil(machine.flight_steps / slots.steps_apart * np.mean(np.array(slots.pattern) > 0))
    return 1 + min(bunches + 1, slots.count or NEVER)
