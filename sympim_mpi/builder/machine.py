"""Builds a machine from its deck, by one path for a new run and a restart. `_Builder.build` lists the steps.

Their order finds bad input before anything slow or large is done.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, floor, isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.cache import Arrays, digest, kept
from sympim_mpi.base.errors import warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import format_1
from sympim_mpi.builder.accuracy import StepErrors, check_errors, fit_step
from sympim_mpi.builder.beam import BeamFigures, check_countable, measure_beam, separations_of, slots_of, start_of
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.checks import check_beam, check_deck, check_ending, check_in_solenoid, check_linearisable
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.lattice_file import check_against_file
from sympim_mpi.builder.mapped_lattice import with_radiation_of
from sympim_mpi.builder.memory import check_memory
from sympim_mpi.builder.path import Path, build_path, count_cavities
from sympim_mpi.builder.ports import add_beam
from sympim_mpi.builder.ring.checks import refuse_a_pasted_ring
from sympim_mpi.builder.ring.closing import Closing
from sympim_mpi.builder.source import Source, build_source, bunch_sizes, stated_count
from sympim_mpi.builder.step import StepRange, clock_of, slot_frequency, step_range
from sympim_mpi.builder.validity import check_bunch_in_maps, check_models
from sympim_mpi.builder.wakes import check_formulas
from sympim_mpi.deck import Checkpoint, Deck, Output, deck_to_json
from sympim_mpi.kernel.driver import load_loop
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.lattice.hom_power import fastest_motion
from sympim_mpi.lattice.legs import CurrentProbe, group_into_legs
from sympim_mpi.lattice.machine import BunchSizes, Machine
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.lattice.physics import Clock, Physics
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import Start, follow_reference
from sympim_mpi.lattice.route import BuiltRoute
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.wakes import BeamAtWakes, with_wakes


@dataclass(frozen=True)
class Built:
    machine: Machine
    cavities: Cavities  # with their tables, and what their files hold
    source: Source | None  # the bunch; a restart has its own
    in_flight: int  # about how many bunches at once; 0 for a single one
    memory: float  # bytes on each rank, estimated


def check(deck: Deck, ranks: Ranks) -> None:
    """Collective. Refuse a deck that could not be run, as far as that shows without tracking."""
    check_ending(deck)
    build(deck, ranks, untracked=True)


def build(
    deck: Deck,
    ranks: Ranks,
    settled: Mapping[str, NDArray[Any]] | None = None,
    *,
    untracked: bool = False,
    for_search: bool = False,
) -> Built:
    """Collective. With what an earlier build `settled`, no file is read, no bunch is made and nothing is tracked.

    With `untracked`, the reference particle is not tracked and nothing is compiled. `for_search` gives every
    cavity a passage map, and judges the models for an unending train, off the axis and with any charge.
    """
    noted: list[str] = []
    with noting_warnings(noted):
        builder = _Builder(deck, ranks, settled, untracked=untracked, for_search=for_search)
        built = builder.build()
    plan = builder.plan
    noted_anywhere = [message for messages in ranks.gather(noted) for message in messages]
    plan.warnings = list(dict.fromkeys([*plan.warnings, *noted_anywhere]))
    arrays = plan.to_arrays() | built.cavities.imported.to_arrays() | format_1.mark(builder.is_format_1)
    return replace(built, machine=replace(built.machine, settled=arrays, warnings=tuple(plan.warnings)))


class _Builder:
    """Making one reads the deck's files, installs its cavities along the path, and makes its bunch."""

    def __init__(
        self, deck: Deck, ranks: Ranks, settled: Mapping[str, NDArray[Any]] | None, *, untracked: bool, for_search: bool
    ) -> None:
        self.deck = deck
        self.ranks = ranks
        self.untracked = untracked
        self.for_search = for_search
        self.is_format_1 = settled is not None and format_1.is_marked(settled)
        self.plan = Plan(ranks) if settled is None else Plan.from_arrays(settled, ranks)
        self.cavity_counts = count_cavities(deck)
        self.imported = self._read_files() if settled is None else Imported.from_arrays(settled)
        self.deck = deck = with_radiation_of(self.imported.lattice, deck)
        self.cavities = Cavities(deck, self.imported, expected=sum(self.cavity_counts), as_maps=for_search)
        self.path = build_path(deck, self.cavities)
        self._mark_open_ends(is_restart=settled is not None)
        self.source: Source | None = None  # a restart makes no bunch
        if settled is None:
            check_in_solenoid(self.path, deck.run.solenoid_field)
            self.source = build_source(deck.beam, slot_frequency(deck, self.cavities.stations), ranks)
        self.closing = Closing(deck, self.path, self.source, self.imported.lattice, self.plan) if deck.ring else None
        if self.closing:
            self.deck = self.closing.deck  # its train now fills one turn

    def build(self) -> Built:
        off_axis = self._check_source(self.source) if self.source else False
        beam, step_errors = self._settle_step_and_beam()
        source = self.source  # a ring may have drawn another
        machine = self._machine(beam, step_errors)
        machine = self._with_bunch_shape(machine, beam)
        machine = self._with_sizes(machine)
        if source is None:
            return Built(machine, self.cavities, None, 0, 0.0)
        check_models(
            self.deck, machine, self.cavities, loaded=beam.charge > 0, off_axis=off_axis, for_search=self.for_search
        )
        if not self.for_search and self.deck.beam.form != "continuous":
            check_bunch_in_maps(machine)
            check_formulas(machine)
        in_flight = 0 if self.for_search else _bunches_in_flight(machine)
        memory = check_memory(self.deck, self.cavity_counts, machine.macroparticles, in_flight, self.ranks)
        return Built(machine, self.cavities, source, in_flight, memory)

    def _with_bunch_shape(self, machine: Machine, beam: BeamFigures) -> Machine:
        if self.is_format_1:  # its record lacks the reference particle's whole way, which the HOM power needs too
            return machine
        separations = separations_of(self.deck, beam, self.source, fastest_motion(machine), self.plan)
        return replace(machine, slots=replace(machine.slots, separations=separations))

    def _with_sizes(self, machine: Machine) -> Machine:
        """A checkpoint of an earlier release has no record of them."""
        measured = bunch_sizes(self.source, self.ranks) if self.source else ()
        figures = self.plan.settle("bunch sizes", lambda: measured)
        return replace(machine, initial_sizes=BunchSizes(*figures.tolist()) if len(figures) else None)

    def _mark_open_ends(self, *, is_restart: bool) -> None:
        """The first two releases left the lenses at a lumped cavity's ends out. Their runs get them, and say so."""
        opened = next((station for station in self.cavities.stations if station.cavity.column("has_rims").any()), None)
        if opened is None:
            return
        if is_restart and "open_ends" not in self.plan.settled:
            self.plan.settled.pop("maps", None)
            warn(
                f"{opened.key}: this run began with a release whose lumped cavities focused wrongly at this length. "
                "It goes on with the corrected focusing. For results across the axis, run it afresh."
            )
        self.plan.settle("open_ends", lambda: [1.0])

    def _read_files(self) -> Imported:
        check_deck(self.deck, self.cavity_counts)
        check_memory(self.deck, self.cavity_counts, stated_count(self.deck.beam), 0, self.ranks)
        return self.plan.on_first_rank(lambda: Imported.read(self.deck))

    def _check_source(self, source: Source) -> bool:
        """Returns whether the beam is off a cavity's axis."""
        refuse_a_pasted_ring(self.path)
        starts_in_cavity = isinstance(self.path[0], Station)
        return check_beam(self.deck, self.cavities, source, self.ranks, starts_in_cavity=starts_in_cavity)

    def _settle_step_and_beam(self) -> tuple[BeamFigures, StepErrors]:
        """A restart has both on record."""
        figures: list[float] = []
        step_errors = StepErrors()
        if self.source:
            clock, step_errors = self._choose_step(self.source)
            self._close_ring(clock, self.source.charge)
            beam = measure_beam(self.deck, self.source, clock, self.path, self.ranks)
            figures = (self.closing.with_delays(beam) if self.closing else beam).figures()
        beam = BeamFigures.from_figures(self.plan.settle("beam", lambda: figures))
        if not self.source:
            self._close_ring(beam.clock, beam.charge)
        return beam, StepErrors(*self.plan.settle("step_errors", lambda: step_errors).tolist())

    def _close_ring(self, clock: Clock, charge: float) -> None:
        """The path becomes one turn, whose RF and bunch suit the equilibrium."""
        if closing := self.closing:
            load_loop(self.ranks)
            physics = self._physics(clock)
            self.path = closing.settle(self.path, physics, self.cavities, self.source, charge)
            self.source = self.source and closing.bunch(self.source, will_run=not self.untracked)

    def _choose_step(self, source: Source) -> tuple[Clock, StepErrors]:
        """The first rank chooses, so that all agree whatever their processors."""
        steps = step_range(self.deck, self.cavities, source, self.ranks)
        rate = slot_frequency(self.deck, self.cavities.stations) or 0.0
        if self.untracked:
            return clock_of(steps.likely, rate), StepErrors()
        clock = clock_of(steps.longest, rate)
        beam = measure_beam(self.deck, source, clock, self.path, self.ranks)
        path = self.path
        start = start_of(self.deck, beam)
        if self.closing:  # a ring's elements are not settled yet
            path = [item for item in path if isinstance(item, Station)]
            start = replace(start, point=self.closing.design)
        load_loop(self.ranks)
        charge = slots_of(self.deck, beam).charge
        fit = partial(self._fit_or_recall_step, self._physics(clock), steps, path, start, charge)
        clock, step_errors = self.plan.on_first_rank(fit)
        check_errors(step_errors, steps)
        return clock, step_errors

    def _fit_or_recall_step(
        self, physics: Physics, steps: StepRange, path: Path, start: Start, charge: float
    ) -> tuple[Clock, StepErrors]:
        """A solved wall's many modes make the fit take seconds, so it is kept until deck, files or program change."""
        if not self.imported.walls:
            return fit_step(physics, steps, path, start, charge)

        def fit() -> Arrays:
            clock, errors = fit_step(physics, steps, path, start, charge)
            return {name: np.array(value) for name, value in vars(clock).items()} | {"errors": np.array(errors)}

        def read(arrays: Arrays) -> tuple[Clock, StepErrors]:
            clock = Clock(*(arrays[name].item() for name in vars(physics.clock)))
            return clock, StepErrors(*arrays["errors"].tolist())

        deck = self.cavities.deck.model_copy(update={"title": "", "output": Output(), "checkpoint": Checkpoint()})
        files = [values.tobytes() for values in self.imported.to_arrays().values()]
        figures = repr((physics, steps, start, charge, self.for_search))
        return kept("steps", digest([deck_to_json(deck), figures, *files], "."), fit, read)

    def _physics(self, clock: Clock) -> Physics:
        return Physics(
            self.deck.beam.particle,
            clock,
            transverse=self.deck.run.has_transverse_fields,
            variational=self.deck.run.integrator == "variational",
            solenoid_field=self.deck.run.solenoid_field,
            particle_length=self.deck.beam.particle_length,
        )

    def _machine(self, beam: BeamFigures, step_errors: StepErrors) -> Machine:
        """Take the reference particle along the path, and lay out what it meets in legs."""
        deck = self.deck
        closing = self.closing
        physics = self._physics(beam.clock)
        probes = [
            CurrentProbe(f"probe.{number}", probe.position, probe.frequency or beam.slot_frequency)
            for number, probe in enumerate(deck.probe)
        ]
        if self.is_format_1:
            route = format_1.route(deck, self.imported, physics, beam, self.plan, probes)
            return _machine_along(route, deck, physics, beam, step_errors)

        path = self.path
        start = start_of(deck, beam, untracked=self.untracked)
        if not self.untracked:
            load_loop(self.ranks)
        if closing:
            start = replace(start, point=closing.design, in_ring=True)
        if self.for_search:
            check_linearisable(path, "the threshold search")
        visits, excitations = follow_reference(physics, path, start, self.plan)

        ring = None
        bunch_time = beam.bunch_time
        if closing:
            visits, ring = closing.finish(physics, visits, int(beam.macroparticles))
            # In time, a ring's bunch may fill its bucket.
            bunch_time = max(bunch_time, min(1 / ring.rf_frequency, ring.design.time / 100))
        if self.source and self.imported.lattice:
            check_against_file(self.imported.lattice, visits, physics.species.rest_energy)
        ring_slots = ring.slots if ring else 0
        excitations = add_beam(
            deck, self.cavities.specs, visits, excitations, beam.charge, beam.slot_frequency, ring_slots
        )
        if closing:
            excitations = closing.generators(excitations)
        check_countable("route", visits[-1].exit.time, beam.clock)

        if not self.for_search:
            at_wakes = BeamAtWakes(int(beam.macroparticles), beam.bunch_time, bunch_time)
            visits = with_wakes(physics, visits, at_wakes, self.plan, untracked=self.untracked)
        route = group_into_legs(physics, visits, excitations, probes, bunch_time, closes=bool(ring))
        machine = _machine_along(route, deck, physics, beam, step_errors)
        return closing.close(machine, ring) if closing and ring else machine


def _machine_along(
    route: BuiltRoute, deck: Deck, physics: Physics, beam: BeamFigures, step_errors: StepErrors
) -> Machine:
    run = deck.run
    delay = deck.beam.train.delay if deck.beam.train else 0.0
    is_continuous = deck.beam.form == "continuous"
    return Machine(
        title=deck.title,
        physics=physics,
        route=route,
        slots=slots_of(deck, beam),
        delay=delay,
        macroparticles=int(beam.macroparticles),
        initial_means=np.array([beam.mean_ux, beam.mean_uy, beam.mean_kinetic]),
        bunch_time=beam.bunch_time,
        beam_power=(deck.beam.current or 0.0) * (deck.beam.voltage or 0.0) if is_continuous else None,
        first_step=min(-int(beam.lead), floor(-delay / beam.step)),
        last_step=NEVER if run.duration is None else min(NEVER - 1, ceil((run.duration - delay) / beam.step - 1e-6)),
        max_steps=NEVER if run.max_steps is None else min(NEVER, run.max_steps),
        every_steps=deck.output.every_steps,
        step_errors={name: None if isnan(error) else error for name, error in step_errors._asdict().items()},
        settled={},
        warnings=(),
    )


def _bunches_in_flight(machine: Machine) -> int:
    slots = machine.slots
    if not slots.steps_apart:
        return 0
    bunches = ceil(machine.flight_steps / slots.steps_apart * np.mean(np.array(slots.pattern) > 0))
    return 1 + min(bunches + 1, slots.count or NEVER)
