"""Closes a deck's route into a ring: its equilibrium before the design particle's turn, and the rest after it."""

from dataclasses import replace
from math import acos, ceil, pi, radians, sin
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.builder.beam import BeamFigures
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.path import Path
from sympim_mpi.builder.ring import checks, fields
from sympim_mpi.builder.ring.checks import rf_modes
from sympim_mpi.builder.ring.start import (
    MatchedBunch,
    preload,
    profile_table,
    settle_equilibrium,
    shape_of,
    with_generators,
)
from sympim_mpi.builder.ring.turn import Turn, visit_of
from sympim_mpi.builder.source import Source, build_source, stated_count
from sympim_mpi.deck import Deck
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.kernel.layout import NEVER, SUBSTEPS
from sympim_mpi.lattice.closed_route import (
    Radiation,
    StorageRing,
    amplitude_rows,
    chromatic_maps,
    linear_leg,
    quantum_noise,
    radiation_rows,
    synchrotron_motion,
    time_window,
)
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.elements import Monitor
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Setting, Station
from sympim_mpi.ring.equilibrium import Equilibrium
from sympim_mpi.ring.haissinski import find_equilibrium
from sympim_mpi.ring.model import Fill, StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles

_BUCKET_REACH = 0.6  # RF periods from a bucket's centre, beyond which a particle has surely left it
_FLAT = 0.02  # of the main RF's greatest slope, below which the total counts as a flat potential
_SAME_TUNE = 1e-6  # relative, by which the beam may shift the synchrotron tune without its being used


class _Wave(NamedTuple):
    """A design field, in which a particle that is late by t gains Re(voltage × e^{2πi frequency t})."""

    voltage: complex  # V
    frequency: float  # Hz

    @property
    def gradient(self) -> float:
        """dV/dt at t = 0."""
        return -2 * pi * self.frequency * self.voltage.imag


def _wave_of(setting: Setting, frequency: float) -> _Wave:
    return _Wave((setting.voltage or 0.0) * np.exp(1j * radians(setting.phase_deg)), frequency)


class Closing:
    """Collective. The steps by which one machine's route becomes a ring, in the order of its methods."""

    def __init__(self, deck: Deck, path: Path, source: Source | None, lattice: Lattice | None, plan: Plan) -> None:
        """A restart has no `source`. Afterwards, `deck` has a train that fills one turn."""
        self.turn = Turn(deck, path, source, lattice, plan)
        self.deck = self.turn.deck
        self.table = self.turn.table
        self.design = self.turn.design
        self.species = deck.beam.particle
        self.plan = plan
        self.is_new = source is not None

    def _restoring_phase(self, waves: list[_Wave]) -> float | None:
        """The stable phase of the lowest frequency's total voltage, at which all waves together restore the loss."""
        main = sum(wave.voltage for wave in waves if self.turn.is_main(wave.frequency))
        others = sum(wave.voltage.real for wave in waves if not self.turn.is_main(wave.frequency))
        needed = self.table.energy_loss / abs(self.species.charge_number) - others
        # Above transition, a particle with more energy comes later, and so must gain less.
        return float(np.copysign(acos(needed / abs(main)), self.turn.slip)) if abs(needed) < abs(main) else None

    def settle(self, path: Path, physics: Physics, cavities: Cavities, source: Source | None, charge: float) -> Path:
        """Find the equilibrium of bunches with that charge, and return one turn with its RF at the right phase."""
        path = self.turn.path(path, physics)
        train = self.deck.beam.train
        assert train
        assert train.count
        pattern = np.resize(train.pattern, train.count)
        self.fill = Fill(self.turn.revolution, self.turn.slots, np.flatnonzero(pattern), charge * pattern[pattern > 0])
        self.cavities = fields.ring_cavities(physics, path, self.design, cavities.specs)
        self.beam: StoredBeam | None = None
        found: Equilibrium | Exception
        try:
            self.beam = self._stored_beam(path, source)
            found = settle_equilibrium(self.beam, self.plan)
        except fields.Unsteady as reason:
            found = reason
        self.equilibrium = found if isinstance(found, Equilibrium) else None
        self.why_no_equilibrium = found if isinstance(found, Exception) else None
        # A run of a release that had no settled start has no such record, and goes on as it began.
        is_settled = self.is_new and self.table.start == "settled" and self.equilibrium is not None
        self.settled = self.equilibrium if self.plan.settle("ring start", lambda: [is_settled])[0] else None
        self.profiles = None
        if (
            self.settled
            and not self.deck.beam.has_sizes
            and len(self.settled.profiles.origins) > 1
            and not self.settled.is_rigid
        ):
            self.profiles = profile_table(self.settled, stated_count(self.deck.beam), self.plan)
        return self._at_its_phase(path, cavities)

    def _at_its_phase(self, path: Path, cavities: Cavities) -> Path:
        modes = [(station, station.settings[place], frequency) for station, place, frequency in rf_modes(path)]
        main = [(station, setting) for station, setting, frequency in modes if self.turn.is_main(frequency)]
        phase = None
        if not any(setting.phase_deg for _, setting in main):  # no beam stays on the crest
            if self.settled:
                phase = self.settled.phase
            elif all(setting.voltage for _, setting, _ in modes):
                phase = self._restoring_phase([_wave_of(setting, frequency) for _, setting, frequency in modes])
        for station, setting in main:
            if phase is not None:
                cavities.stations[station.number] = cavities.stations[station.number].at_phase(setting.mode, phase)
        return [cavities.stations[item.number] if isinstance(item, Station) else item for item in path]

    def _stored_beam(self, path: Path, source: Source | None) -> StoredBeam:
        design, drives = self.design, fields.drives(self.cavities, self.fill)
        shares, step = shape_of(source, self.plan.ranks) if source else (np.ones(1), 0.0)
        is_rigid = stated_count(self.deck.beam) == 1
        return StoredBeam(
            fill=self.fill,
            harmonic=round(self.turn.rf_frequency * self.turn.revolution),
            slip=float(self.turn.slip),
            stiffness=self.species.rest_voltage * design.momentum * design.speed / c,
            loss=self.table.energy_loss / abs(self.species.charge_number),
            energy_spread=0.0 if is_rigid else self.table.energy_spread,
            drives=drives,
            poles=fields.monopoles(self.cavities),
            rigid_shares=shares,
            rigid_step=step,
            short_range=fields.short_range(path, self.cavities),
        )

    def bunch(self, source: Source, *, will_run: bool) -> Source:
        """The first bunch. One that has no sizes of its own gets those of the equilibrium."""
        beam, table = self.deck.beam, self.table
        if self.why_no_equilibrium:
            if not will_run:  # a study says what it means for its own result
                return source
            checks.tell_of_no_equilibrium(table, beam, self.fill.current, self.why_no_equilibrium)
        if self.equilibrium:
            checks.check_bucket(table, self.equilibrium, self.turn.revolution)
        if beam.has_sizes or not self.beam:
            return source
        if not table.energy_spread:
            raise InputError(
                "ring.energy_spread: missing, and the lattice file gives none. Add it, or give the beam sigma_x, "
                "sigma_y and sigma_z."
            )
        shapes = self.settled or find_equilibrium(self.beam.scaled(0.0))
        # The linear motion that has the same ratio of length to energy spread.
        length = shapes.profiles.lengths.mean()
        tune = abs(self.turn.slip) * table.energy_spread * self.turn.revolution / (2 * pi * length) if length else 0.0
        draw = MatchedBunch(
            shapes,
            self.design,
            self.turn.periodic.basis,
            (table.geometric_emittance_x, table.geometric_emittance_y),
            self._synchrotron_motion(tune)[1].real,
            beam.seed,
            source.total,
        )
        return build_source(beam, None, self.plan.ranks, draw)

    def with_delays(self, beam: BeamFigures) -> BeamFigures:
        """The figures of a new run's bunch, widened to hold each bunch of the fill at its own place."""
        if not self.settled:
            return beam
        centres = self.settled.profiles.centres
        if table := self.profiles:  # by how much each bunch's ends lie beyond those of the one that was drawn
            ends = table.start + table.step * np.array([0, table.times.shape[1] - 1])
            centres = centres[:, None] + table.times[:, [0, -1]] - ends
        earliest, latest = min(centres.min(), 0.0), max(centres.max(), 0.0)
        lead = beam.lead + ceil(-earliest / beam.step - 1e-6)
        return beam._replace(head=beam.head + earliest, tail=beam.tail + latest, lead=lead)

    def _synchrotron_motion(self, tune: float) -> tuple[float, complex]:
        """As `synchrotron_motion`, if the cavities focus in proportion to their voltages, to about that tune."""
        sizes = {one.station.number: abs(one.voltages(one.excitation.design, 0.0)).sum() for one in self.cavities}
        slopes = self.turn.slopes(sizes)
        slopes *= -((2 * sin(pi * tune)) ** 2) / (self.turn.periodic.ahead[-1] * slopes.sum())
        return synchrotron_motion(self.turn.periodic.ahead, slopes)

    def finish(self, physics: Physics, visits: list[Visit], macroparticles: int) -> tuple[list[Visit], StorageRing]:
        """The design particle's visits, with the radiation among them; and the ring."""
        table, design = self.table, self.design
        waves = {visit.item.number: _waves(visit, visit.item) for visit in visits if isinstance(visit.item, Station)}
        all_waves = [wave for of_cavity in waves.values() for wave in of_cavity]
        phase = self._restoring_phase(all_waves)
        gradients = {number: sum(wave.gradient for wave in of_cavity) for number, of_cavity in waves.items()}
        design_tune, energy_per_z = synchrotron_motion(self.turn.periodic.ahead, self.turn.slopes(gradients))
        if self.is_new:
            main = sum((wave.voltage for wave in all_waves if self.turn.is_main(wave.frequency)), 0j)
            is_flat = abs(sum(gradients.values())) < _FLAT * 2 * pi * self.turn.rf_frequency * abs(main)
            is_focused = self.equilibrium is not None and 0 < self.equilibrium.rigid_tunes.max() < 0.5
            is_held = bool(design_tune) or is_flat or is_focused
            path = [visit.item for visit in visits]
            checks.check_rf(table, path, self.turn.revolution, main, phase, self.settled, is_held)
            checks.check_radiation(table, macroparticles)
        tune = design_tune
        loaded = float(self.equilibrium.rigid_tunes.mean()) if self.equilibrium else 0.0
        if loaded and not abs(loaded - design_tune) < _SAME_TUNE * design_tune:
            tune, energy_per_z = self._synchrotron_motion(loaded)

        decrements = self.turn.decrements("damping_time")
        variances = [table.geometric_emittance_x, table.geometric_emittance_y, table.energy_spread**2]
        radiation = self.plan.settle(
            "radiation", lambda: radiation_rows(self.turn.periodic.basis, design, decrements.tolist(), variances)
        )
        feedback_decrements = self.turn.decrements("feedback_time")
        feedback = self.plan.settle(
            "bunch feedback",
            lambda: radiation_rows(self.turn.periodic.basis, design, feedback_decrements.tolist(), 3 * [0.0]),
        )
        tunes = np.append(self.turn.tunes, tune)
        variances[2] /= abs(energy_per_z or 1.0) ** 2
        in_x, in_y = fields.dipoles(self.cavities, self.turn.orbits(), self.species.rest_voltage * design.momentum)
        short_ranges = [visit.item.short_range for visit in visits if visit.item.short_range]
        ring = StorageRing(
            turns=table.turns,
            fill=self.fill,
            monitors=sum(isinstance(visit.item, Monitor) for visit in visits),
            record_every=table.record_every or 0,
            seed=table.seed,
            design=visits[-1].exit,
            rf_frequency=self.turn.rf_frequency,
            synchronous_phase=self.settled.synchronous_phase if self.settled else phase,
            momentum_compaction=float(self.turn.slip + (1 + design.kinetic) ** -2),
            design_tune=design_tune,
            tunes=tunes,
            decrements=decrements,
            feedback_decrements=feedback_decrements,
            chromaticities=self.turn.chromaticities,
            amplitudes=amplitude_rows(self.turn.periodic.basis, energy_per_z, design),
            noise=np.array([quantum_noise(*plane) for plane in zip(tunes, decrements, variances, strict=True)]),
            wakes=(in_x, in_y, fields.monopoles(self.cavities)),
            short_range_planes=frozenset(term.channel[0] for wake in short_ranges for term in wake.terms),
            radiation=radiation,
            feedback=-feedback.reshape(6, -1)[:, :6],
            profiles=self.profiles,
            beam=self.beam,
            equilibrium=self.equilibrium,
            why_no_equilibrium=self.why_no_equilibrium,
            starts_settled=self.settled is not None,
            volts=np.concatenate([cavity.passive_volts for cavity in self.cavities]),
        )
        return self._with_losses(physics, visits, waves), ring

    def generators(self, excitations: list[Excitation]) -> list[Excitation]:
        train = self.deck.beam.train
        if not (self.settled and train):
            return excitations
        return with_generators(self.settled, self.cavities, excitations, train.delay, self.plan)

    def close(self, machine: Machine, ring: StorageRing) -> Machine:
        """The run ends when the last bunch has made its turns, and the first has not yet made one more."""
        slots, step = machine.slots, machine.physics.clock.step
        if machine.route.legs[-1].lag:
            raise InputError(
                "route.path: in a ring with thick cavities, the path must not end at a cavity that a bunch is still in "
                "when it is due at the first. Begin the path with the first cavity of a straight."
            )
        last_slot = int(slots.slot_of(np.array([slots.filled_before(slots.count or 0) - 1]))[0])
        # With the first cavity's lag, so that its modes have met the same bunches at the end in every model.
        latest = machine.bunch_time + 1 / ring.rf_frequency + machine.route.lags[0]
        margin = min(slots.steps_apart // 2, 4 + ceil(latest / step))
        last_step = (ring.turns * ring.slots + last_slot) * slots.steps_apart + margin
        if last_step >= NEVER // SUBSTEPS:
            raise InputError(f"ring.turns: so many turns are too many steps of {step:.3g} s to count. Take fewer.")
        if self.is_new:
            checks.check_generators(machine, is_settled=ring.starts_settled)
        if settled := self.settled:
            centres = self.plan.settle("bunch delays", lambda: settled.profiles.centres)
            machine = replace(machine, slots=replace(slots, delays=settled.of_all(centres) / step))
            if self.is_new:
                ring = replace(ring, preload=preload(settled, self._as_injected(settled), self.cavities, machine))
        *legs, last = machine.route.legs
        legs.append(replace(last, maps=[*last.maps, *self._closing_maps(ring)]))
        legs = [leg if self.table.chromatic else linear_leg(leg, self.design) for leg in legs]
        return replace(
            machine, ring=ring, route=replace(machine.route, legs=legs), last_step=min(machine.last_step, last_step)
        )

    def _closing_maps(self, ring: StorageRing) -> list[ElementMap]:
        """The chromaticity acts once a turn, and then the particles that have left their bucket are lost."""
        maps = (
            chromatic_maps(self.turn.periodic.basis, ring.design, self.turn.chromaticities)
            if self.turn.chromaticities.any()
            else []
        )
        if not rf_modes([cavity.station for cavity in self.cavities]):
            return maps
        # Without an equilibrium, the bucket's centre may be half a period away.
        centre = np.abs(self.settled.profiles.centres).max() if self.settled else 0.5 / self.turn.rf_frequency
        return [*maps, time_window(ring.design, centre + _BUCKET_REACH / self.turn.rf_frequency)]

    def _as_injected(self, settled: Equilibrium) -> BunchProfiles:
        if not self.deck.beam.has_sizes:
            return settled.profiles
        centres = settled.profiles.centres
        return BunchProfiles(centres, settled.beam.rigid_step, np.tile(settled.beam.rigid_shares, (len(centres), 1)))

    def _with_losses(self, physics: Physics, visits: list[Visit], waves: dict[int, list[_Wave]]) -> list[Visit]:
        """Each cavity's design gain is radiated right behind it, so the beam has the design energy in all magnets."""
        if not self.table.energy_loss:
            return visits
        gains = np.array([sum(wave.voltage.real for wave in of_cavity) for of_cavity in waves.values()], float)
        sizes = np.array([sum(abs(wave.voltage) for wave in of_cavity) for of_cavity in waves.values()], float)
        shares = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
        gains /= self.species.rest_voltage
        losses = gains + shares * (self.table.energy_loss / self.species.rest_energy - gains.sum())
        loss_behind = dict(zip(waves, self.plan.settle("losses", lambda: losses).tolist(), strict=True))
        result = []
        for visit in visits:
            result.append(visit)
            if isinstance(visit.item, Station) and (loss := loss_behind[visit.item.number]):
                element = Radiation(key="ring.energy_loss", name="radiation", loss=loss)
                result.append(visit_of(physics, element, visit.position + visit.length, visit.exit))
        return result


def _waves(visit: Visit, station: Station) -> list[_Wave]:
    settings = [(station.settings[place], frequency) for _, place, frequency in rf_modes([station])]
    if all(setting.voltage for setting, _ in settings):
        return [_wave_of(setting, frequency) for setting, frequency in settings]
    return [_Wave(visit.voltage, settings[0][1])]
