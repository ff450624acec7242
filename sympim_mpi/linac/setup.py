"""Builds a run from its deck, in an order that finds bad input before anything slow or large is done."""

from dataclasses import dataclass, field
from math import ceil, floor

import numpy as np
from scipy.constants import c

from sympim_mpi.beam.particles import UZ, Z, chunks, kinetic
from sympim_mpi.beam.random import WIDEST_NORMAL
from sympim_mpi.beam.train import Slots
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.linac.checks import check_arcs, check_beam, check_crossings, check_deck
from sympim_mpi.linac.clock import Clock, choose_clock, slot_frequency
from sympim_mpi.linac.engine import load_loop
from sympim_mpi.linac.excitation import excite
from sympim_mpi.linac.files import Imported
from sympim_mpi.linac.memory import check_memory
from sympim_mpi.linac.reference import Orbit, follow_reference
from sympim_mpi.linac.source import Source, build_source, full_speed, speed_of, stated_count
from sympim_mpi.linac.stations import build_stations
from sympim_mpi.linac.validity import check_models
from sympim_mpi.model_range import noting_warnings
from sympim_mpi.parallel import Ranks


@dataclass
class Setup:
    """All that a run starts from."""

    imported: Imported
    source: Source
    orbit: Orbit
    lead: int  # steps from a bunch's making until its centre crosses z = 0
    pass_steps: float  # about how long a bunch is stepped, over all its passes
    bunches: int  # about how many are in flight at once; 0 for a single bunch
    memory: float  # bytes on each rank, estimated
    warnings: list[str] = field(default_factory=list)


def set_up(deck: Deck, ranks: Ranks, *, rigid: bool = False, endless: bool = False) -> Setup:
    """Collective. With `rigid`, the reference particle is not tracked and nothing is compiled.

    With `endless`, the models are judged for a search: an unending train, off the axis and with any charge.
    """
    noted: list[str] = []
    with noting_warnings(noted):
        setup = _set_up(deck, ranks, rigid, endless)
    setup.warnings = list(dict.fromkeys(message for own in ranks.gather(noted) for message in own))
    return setup


def _set_up(deck: Deck, ranks: Ranks, rigid: bool, endless: bool) -> Setup:
    check_deck(deck)
    check_memory(deck, stated_count(deck.beam), 0, ranks)
    imported = ranks.on_root(lambda: Imported.read(deck))
    stations = build_stations(deck, imported)
    source = build_source(deck.beam, slot_frequency(deck, stations), ranks)
    off_axis = check_beam(deck, stations, source, ranks)
    clock = choose_clock(deck, stations, source, ranks)
    head, tail = _arrivals(source, (deck.beam.particle_length or source.wall_speed * clock.step) / 2, ranks)
    jitter = WIDEST_NORMAL * deck.beam.train.time_jitter if deck.beam.train else 0.0
    _check_times(deck, clock, abs(tail) + abs(head) + jitter + stations[-1].end / speed_of(source.reference))

    # What can be refused without tracking is refused now, so that a first compilation does not delay it.
    excite(stations[0], stations[0].cavity, 1.0, full_speed(source.reference), 0.0)
    check_crossings(deck, stations, source, clock.step)
    check_arcs(deck, [stations[-1].end / c] * len(deck.arc), tail - head + 4 * clock.step)
    flight = sum(arc.time for arc in deck.arc) + tail - head + jitter + stations[-1].end / c
    check_memory(deck, source.total, _in_flight(deck, clock, flight), ranks)
    if not rigid:
        load_loop(ranks)
    orbit = follow_reference(deck, stations, clock, source, rigid=rigid)
    if not rigid:
        check_arcs(deck, [leaving.exit_time for leaving in orbit.line.returns], tail - head + 4 * clock.step)
    check_models(orbit, loaded=endless or source.charge > 0, off_axis=endless or off_axis, endless=endless)

    lead = 1 + floor((jitter - head) / clock.step)
    beyond = max([0.0, *(probe.position - stations[-1].end for probe in deck.probe)])
    laps = [out[-1].time - into[0].time for into, out in zip(orbit.entries, orbit.exits, strict=True)]
    outside = tail - head + jitter + beyond / speed_of(orbit.exits[-1][-1].phase) + 2 * clock.step
    bunches = _in_flight(deck, clock, sum(arc.time for arc in deck.arc) + laps[-1] + outside)
    memory = check_memory(deck, source.total, bunches, ranks)
    return Setup(imported, source, orbit, lead, (sum(laps) + len(laps) * outside) / clock.step, bunches, memory)


def _arrivals(source: Source, half_length: float, ranks: Ranks) -> tuple[float, float]:
    """When the first macroparticle would touch z = 0, and when the last would have cleared it."""
    extremes = np.full(2, -np.inf)
    for chunk in chunks(source.particles):
        speed = c * chunk[UZ] / (1 + kinetic(chunk))
        own = ((chunk[Z] + half_length) / speed).max(), ((half_length - chunk[Z]) / speed).max()
        extremes = np.maximum(extremes, own)
    early, late = ranks.max(extremes)
    return -float(early), float(late)


def _check_times(deck: Deck, clock: Clock, passage: float) -> None:
    """Steps are counted in 64 bits."""
    train = deck.beam.train
    times = {"beam": passage, "run.duration": deck.run.duration or 0.0}
    times |= {f"arc.{number}.time": arc.time for number, arc in enumerate(deck.arc)}
    if train:
        times["beam.train"] = train.delay + (train.count or len(train.pattern)) / train.frequency
    for key, time in times.items():
        if not time / clock.step < NEVER / 1024:
            raise InputError(
                f"{key}: takes {time:.3g} s, which is too many steps of {clock.step:.3g} s to count. "
                "Check the units, or take a longer step."
            )


def _in_flight(deck: Deck, clock: Clock, flight: float) -> int:
    if not clock.slot_frequency:
        return 0
    train = deck.beam.train
    bunches = ceil(flight * clock.slot_frequency * (np.mean(np.array(train.pattern) > 0) if train else 1))
    return 1 + min(bunches + 1, (train.count if train else None) or NEVER)


def slots_of(deck: Deck, clock: Clock, charge: float, lead: int) -> Slots:
    """The deck's train, for bunches with a charge of that magnitude."""
    charge *= np.sign(deck.beam.particle.charge)
    train = deck.beam.train
    if train is None:
        return Slots(charge, None if clock.slot_frequency else 1, clock.steps_per_slot, lead)
    return Slots(
        charge, train.count, clock.steps_per_slot, lead, train.pattern,
        train.charge_jitter, train.offset_jitter, train.time_jitter / clock.step, train.seed,
    )  # fmt: skip


def last_step(deck: Deck, clock: Clock) -> int:
    """The step of the clock at which the deck's duration is over."""
    if deck.run.duration is None:
        return NEVER
    delay = deck.beam.train.delay if deck.beam.train else 0.0
    return min(NEVER - 1, ceil((deck.run.duration - delay) / clock.step - 1e-6))


def expected_work(deck: Deck, clock: Clock, slots: Slots, pass_steps: float) -> tuple[int, float]:
    """About how many steps the run takes, and how many bunches are pushed in each."""
    span = last_step(deck, clock) + slots.lead
    count = min(slots.count or NEVER, 1 + max(span, 0) // max(slots.steps_apart, 1))
    pushes = slots.filled_before(count) * pass_steps
    returns = sum(arc.time for arc in deck.arc) / clock.step
    steps = max(1.0, min(pushes, (count - 1) * slots.steps_apart + returns + pass_steps, span))
    return ceil(min(steps, NEVER if deck.run.max_steps is None else deck.run.max_steps)), max(1.0, pushes / steps)
