"""Closes a deck's route into a ring: its fill and its path before the design particle's turn, and the rest after it."""

from dataclasses import replace
from itertools import groupby, pairwise
from math import acos, ceil, inf, pi, radians, sin
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.beam.particles import kinetic
from sympim_mpi.builder.beam import BeamFigures
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.memory import check_ring_memory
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
from sympim_mpi.builder.source import Source, build_source, stated_count
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.kernel.layout import FRACTIONS, NEVER
from sympim_mpi.lattice.elements import Drift, Element, ElementMap, Matrix, Monitor, RingArc, drift_matrix
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.optics import element_matrices, products, symplectic
from sympim_mpi.lattice.physics import Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.ring import (
    PLANES,
    Closure,
    Periodic,
    Radiation,
    Ring,
    amplitude_rows,
    arc_matrix,
    chromatic_maps,
    linear_leg,
    periodic_optics,
    quantum_noise,
    radiation_rows,
    synchrotron_motion,
    time_window,
    transverse_tunes,
)
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Setting, Station
from sympim_mpi.ring.equilibrium import Equilibrium, find_equilibrium
from sympim_mpi.ring.model import Complexes, Fill, StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles

WHOLE = 0.02  # by which a count of slots or periods in a turn may miss a whole number, since its figures are rounded
MISFIT, SLIGHT_MISFIT = 1e-3, 1e-5  # of the route's flight time against the revolution: refused, and warned of
MOST_SLOTS = 10**7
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
        assert deck.ring
        checks.check_path(path)
        self.table = deck.ring
        self.plan = plan
        self.species = deck.beam.particle
        self.is_new = source is not None
        of_arcs = [(item.chromaticity_x, item.chromaticity_y) for item in path if isinstance(item, RingArc)]
        self.chromaticities = np.append(
            np.mean(of_arcs or [(0.0, 0.0)], axis=0) + (lattice.chromaticity if lattice else 0), 0.0
        )
        of_beam = kinetic(source.reference[:, None]) if source else np.zeros(0)
        stated = [deck.ring.kinetic_energy / self.species.rest_energy] if deck.ring.kinetic_energy else of_beam
        self.design = Point(0.0, 0.0, 0.0, 0.0, 0.0, float(plan.settle("ring energy", lambda: stated)[0]))
        self.rf_frequency = min((frequency for *_, frequency in rf_modes(path)), default=0.0)
        self.flight_time = sum(item.flight_time(self.design) for item in path)
        self.revolution = self._revolution_time(path, deck.beam.train)
        train = deck.beam.train or tables.Train(frequency=f"{1 / self.revolution!r} Hz")
        self.slots = _slots_in_a_turn(train, self.revolution)
        if not self.rf_frequency and not self.table.revolution_time:
            self.revolution = self.slots / train.frequency
        count = train.count or self.slots
        if not any(train.pattern[:count]):
            raise InputError("beam.train.count: the pattern leaves all those slots empty. Raise the count.")
        if self.is_new:
            check_ring_memory(self.table, int(np.count_nonzero(np.resize(train.pattern, count))), plan.ranks)
        train = train.model_copy(update={"frequency": self.slots / self.revolution, "count": count})
        self.deck = deck.model_copy(update={"beam": deck.beam.model_copy(update={"train": train})})
        self.rf_frequency = self.rf_frequency or train.frequency

    def _revolution_time(self, path: Path, train: tables.Train | None) -> float:
        table, rf = self.table, self.rf_frequency
        if table.harmonic and not rf:
            raise InputError(
                "ring.harmonic: no cavity has a voltage, so there is no RF period to count. Give one a voltage, or "
                "state revolution_time instead."
            )
        if table.harmonic:
            return table.harmonic / rf
        if not table.revolution_time and any(isinstance(item, RingArc) for item in path):
            raise InputError('ring.harmonic: missing, and an element of kind "arc" has no length. Add it.')
        time = table.revolution_time or self.flight_time
        periods = time * rf
        if rf and (round(periods) == 0 or (table.revolution_time and abs(periods - round(periods)) > WHOLE)):
            raise InputError(
                f"ring.revolution_time: a turn of {with_unit(time, 's', 7)} lasts {periods:.7g} periods of the RF at "
                f"{with_unit(rf, 'Hz', 9)}, and must last a whole number. State ring.harmonic instead."
            )
        if not time > 0:
            raise InputError("ring: its route takes no time. Give the elements their lengths or times.")
        return round(periods) / rf if rf else time

    def path(self, path: Path, physics: Physics) -> Path:
        """The path that lasts one revolution, with its magnets joined into matrices."""
        if self.is_new:
            checks.check_chromatic(self.table, path)
        # The rounding of a typed matrix would look like growth or damping.
        items = [replace(item, matrix=symplectic(item.matrix)) if isinstance(item, Matrix) else item for item in path]
        items = self._timed(items[:-1])
        self.groups = [list(group) for _, group in groupby(items, lambda item: item.is_linear or object())]
        figures = self.plan.settle("ring matrices", lambda: self._optics(physics, self.groups, path))
        self.tunes = figures[:2]
        self.matrices = figures[2:].reshape(-1, 6, 6)
        figures = self.plan.settle("ring optics", lambda: np.append(*periodic_optics(self.matrices)))
        self.periodic = Periodic(figures[:36].reshape(6, 6), figures[36:])
        self.slip = -self.periodic.ahead[-1] / (self.design.speed * self.revolution)  # η = α_c − 1/γ²

        joined: Path = []
        for group, matrix in zip(self.groups, self.matrices, strict=True):
            magnets = [item for item in group if not item.is_empty]
            if self.table.chromatic or len(group) == 1 or not magnets:
                joined += group
            else:
                time = sum(item.flight_time(self.design) for item in group)
                joined.append(Matrix(key=magnets[0].key, name=magnets[0].name, matrix=matrix, time=time))
        return [*joined, path[-1]]

    def _timed(self, items: Path) -> Path:
        """With the arcs as matrices, which take what the rest leaves of a turn; or else with the turn made up."""
        missing, design = self.revolution - self.flight_time, self.design
        places = [place for place, item in enumerate(items) if isinstance(item, RingArc)]
        times = f"{with_unit(self.flight_time, 's', 8)}, and a turn lasts {with_unit(self.revolution, 's', 8)}"
        if not places:
            share = abs(missing) / self.revolution
            mend = "Check the lengths, the RF frequency and the harmonic number."
            if share > MISFIT:
                raise InputError(f"ring: the design particle's way along the route takes {times}. {mend}")
            if share > SLIGHT_MISFIT and self.is_new:
                warn(
                    f"ring: the design particle's way along the route takes {times}. The difference is made up at the "
                    f"end of the route, whereas a real beam would change its energy. {mend}"
                )
            return [*items, Closure(key="ring", name="closure", time=missing)]
        if missing <= 0:
            raise InputError(f"ring: the route without its arcs already takes {times}. Check the harmonic number.")
        ends = pairwise([places[-1] - len(items), *places])
        straights = [sum(items[place].length for place in range(first + 1, last)) for first, last in ends]
        items, share = list(items), 1 / len(places)
        for number, place in enumerate(places):
            arc, beside = items[place], (straights[number], straights[(number + 1) % len(places)])
            assert isinstance(arc, RingArc)
            matrix = arc_matrix(arc, share, beside, design.speed * self.revolution, 1 + design.kinetic)
            items[place] = Matrix(key=arc.key, name=arc.name, matrix=matrix, time=missing * share)
        return items

    def _optics(self, physics: Physics, groups: list[Path], path: Path) -> Reals:
        """The two tunes, and the matrix of each group. A cavity counts as a drift."""
        design, items = self.design, [item for group in groups for item in group]
        elements = [Drift(key=item.key, length=item.length) if isinstance(item, Station) else item for item in items]
        matrices = element_matrices(physics, [_visit(physics, own, 0.0, design) for own in elements])
        # Any other element advances the phase by less than a turn, and only a negative drift takes it back.
        stated = np.array([[0.0, 0.0] if own.is_empty else [0.45, 0.45] for own in elements])
        arcs = {place: item for place, item in enumerate(path) if isinstance(item, RingArc)}
        for place, arc in arcs.items():
            stated[place] = np.array(arc.tunes) / len(arcs)
        parts = np.split(matrices, np.cumsum([len(group) for group in groups[:-1]], dtype=int))
        joined = [symplectic(products(part)[-1]) for part in parts]
        return np.append(transverse_tunes(matrices, stated), joined)

    def _restoring_phase(self, waves: list[_Wave]) -> float | None:
        """The stable phase of the lowest frequency's total voltage, at which all waves together restore the loss."""
        main = sum(wave.voltage for wave in waves if self._is_main(wave.frequency))
        others = sum(wave.voltage.real for wave in waves if not self._is_main(wave.frequency))
        needed = self.table.energy_loss / abs(self.species.charge_number) - others
        # Above transition, a particle with more energy comes later, and so must gain less.
        return float(np.copysign(acos(needed / abs(main)), self.slip)) if abs(needed) < abs(main) else None

    def _is_main(self, frequency: float) -> bool:
        return abs(frequency - self.rf_frequency) * self.revolution < 0.5

    def settle(self, path: Path, physics: Physics, cavities: Cavities, source: Source | None, charge: float) -> Path:
        """Find the equilibrium of bunches with that charge, and return the path with its RF at the right phase."""
        train = self.deck.beam.train
        assert train
        assert train.count
        pattern = np.resize(train.pattern, train.count)
        self.fill = Fill(self.revolution, self.slots, np.flatnonzero(pattern), charge * pattern[pattern > 0])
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

        modes = [(station, station.settings[place], frequency) for station, place, frequency in rf_modes(path)]
        main = [(station, setting) for station, setting, frequency in modes if self._is_main(frequency)]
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
            harmonic=round(self.rf_frequency * self.revolution),
            slip=float(self.slip),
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
            checks.check_bucket(table, self.equilibrium, self.revolution)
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
        tune = abs(self.slip) * table.energy_spread * self.revolution / (2 * pi * length) if length else 0.0
        draw = MatchedBunch(
            shapes,
            self.design,
            self.periodic.basis,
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

    def _slopes(self, gradients: dict[int, float]) -> Reals:
        """dδ/dz in each group of the path, from each cavity's dV/dt."""
        # dδ/dz = (dδ/dγ)(dγ/dt)(dt/dz)
        per_gradient = -c / (self.species.rest_voltage * self.design.momentum * self.design.speed**2)
        firsts = [first for first, *_ in self.groups]
        return per_gradient * np.array([gradients[item.number] if isinstance(item, Station) else 0 for item in firsts])

    def _synchrotron_motion(self, tune: float) -> tuple[float, complex]:
        """As `synchrotron_motion`, if the cavities focus in proportion to their voltages, to about that tune."""
        sizes = {one.station.number: abs(one.voltages(one.excitation.design, 0.0)).sum() for one in self.cavities}
        slopes = self._slopes(sizes)
        slopes *= -((2 * sin(pi * tune)) ** 2) / (self.periodic.ahead[-1] * slopes.sum())
        return synchrotron_motion(self.periodic.ahead, slopes)

    def _orbits(self) -> Complexes:
        """[cavity, (x, y), betatron mode]: the motion of a unit amplitude at each cavity's centre."""
        basis, orbits = self.periodic.basis, []
        for (first, *_), matrix in zip(self.groups, products(self.matrices), strict=True):
            if isinstance(first, Station):
                at_centre = drift_matrix(-first.length / 2, 1.0) @ matrix @ basis
                orbits.append(at_centre[0:4:2, 0:4:2] - 1j * at_centre[0:4:2, 1:4:2])
        return np.array(orbits)

    def finish(self, physics: Physics, visits: list[Visit], macroparticles: int) -> tuple[list[Visit], Ring]:
        """The design particle's visits, with the radiation among them; and the ring."""
        table, design = self.table, self.design
        waves = {visit.item.number: _waves(visit, visit.item) for visit in visits if isinstance(visit.item, Station)}
        all_waves = [wave for of_cavity in waves.values() for wave in of_cavity]
        phase = self._restoring_phase(all_waves)
        gradients = {number: sum(wave.gradient for wave in of_cavity) for number, of_cavity in waves.items()}
        design_tune, energy_per_z = synchrotron_motion(self.periodic.ahead, self._slopes(gradients))
        if self.is_new:
            main = sum((wave.voltage for wave in all_waves if self._is_main(wave.frequency)), 0j)
            is_flat = abs(sum(gradients.values())) < _FLAT * 2 * pi * self.rf_frequency * abs(main)
            is_focused = self.equilibrium is not None and 0 < self.equilibrium.rigid_tunes.max() < 0.5
            is_held = bool(design_tune) or is_flat or is_focused
            path = [visit.item for visit in visits]
            checks.check_rf(table, path, self.revolution, main, phase, self.settled, is_held)
            checks.check_radiation(table, macroparticles)
        tune = design_tune
        loaded = float(self.equilibrium.rigid_tunes.mean()) if self.equilibrium else 0.0
        if loaded and not abs(loaded - design_tune) < _SAME_TUNE * design_tune:
            tune, energy_per_z = self._synchrotron_motion(loaded)

        decrements = self._decrements("damping_time")
        variances = [table.geometric_emittance_x, table.geometric_emittance_y, table.energy_spread**2]
        radiation = self.plan.settle(
            "radiation", lambda: radiation_rows(self.periodic.basis, design, decrements.tolist(), variances)
        )
        feedback_decrements = self._decrements("feedback_time")
        feedback = self.plan.settle(
            "bunch feedback",
            lambda: radiation_rows(self.periodic.basis, design, feedback_decrements.tolist(), 3 * [0.0]),
        )
        tunes = np.append(self.tunes, tune)
        variances[2] /= abs(energy_per_z or 1.0) ** 2
        in_x, in_y = fields.dipoles(self.cavities, self._orbits(), self.species.rest_voltage * design.momentum)
        ring = Ring(
            turns=table.turns,
            fill=self.fill,
            monitors=sum(isinstance(visit.item, Monitor) for visit in visits),
            record_every=table.record_every or 0,
            seed=table.seed,
            design=visits[-1].exit,
            rf_frequency=self.rf_frequency,
            synchronous_phase=self.settled.synchronous_phase if self.settled else phase,
            momentum_compaction=float(self.slip + (1 + design.kinetic) ** -2),
            design_tune=design_tune,
            tunes=tunes,
            decrements=decrements,
            feedback_decrements=feedback_decrements,
            chromaticities=self.chromaticities,
            amplitudes=amplitude_rows(self.periodic.basis, energy_per_z, design),
            noise=np.array([quantum_noise(*plane) for plane in zip(tunes, decrements, variances, strict=True)]),
            wakes=(in_x, in_y, fields.monopoles(self.cavities)),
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

    def _decrements(self, key: str) -> Reals:
        return np.array([self.revolution / (getattr(self.table, f"{key}_{plane}") or inf) for plane in PLANES])

    def generators(self, excitations: list[Excitation]) -> list[Excitation]:
        train = self.deck.beam.train
        if not (self.settled and train):
            return excitations
        return with_generators(self.settled, self.cavities, excitations, train.delay, self.plan)

    def close(self, machine: Machine, ring: Ring) -> Machine:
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
        if last_step >= NEVER // FRACTIONS:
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

    def _closing_maps(self, ring: Ring) -> list[ElementMap]:
        """The chromaticity acts once a turn, and then the particles that have left their bucket are lost."""
        maps = (
            chromatic_maps(self.periodic.basis, ring.design, self.chromaticities) if self.chromaticities.any() else []
        )
        if not rf_modes([cavity.station for cavity in self.cavities]):
            return maps
        # Without an equilibrium, the bucket's centre may be half a period away.
        centre = np.abs(self.settled.profiles.centres).max() if self.settled else 0.5 / self.rf_frequency
        return [*maps, time_window(ring.design, centre + _BUCKET_REACH / self.rf_frequency)]

    def _as_injected(self, settled: Equilibrium) -> BunchProfiles:
        if not self.deck.beam.has_sizes:
            return settled.profiles
        centres = settled.profiles.centres
        return BunchProfiles(centres, settled.beam.rigid_step, np.tile(settled.beam.rigid_shares, (len(centres), 1)))

    def _with_losses(self, physics: Physics, visits: list[Visit], waves: dict[int, list[_Wave]]) -> list[Visit]:
        """Each cavity's design gain is radiated right behind it, so the beam has the design energy in all magnets."""
        if not self.table.energy_loss:
            return visits
        gains = np.array([sum(wave.voltage.real for wave in own) for own in waves.values()], float)
        sizes = np.array([sum(abs(wave.voltage) for wave in own) for own in waves.values()], float)
        shares = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
        gains /= self.species.rest_voltage
        losses = gains + shares * (self.table.energy_loss / self.species.rest_energy - gains.sum())
        of_cavity, result = dict(zip(waves, self.plan.settle("losses", lambda: losses).tolist(), strict=True)), []
        for visit in visits:
            result.append(visit)
            if isinstance(visit.item, Station) and (loss := of_cavity[visit.item.number]):
                element = Radiation(key="ring.energy_loss", name="radiation", loss=loss)
                result.append(_visit(physics, element, visit.position + visit.length, visit.exit))
        return result


def _visit(physics: Physics, element: Element, position: float, here: Point) -> Visit:
    leaving = here.later(element.flight_time(here))
    return Visit(element, position, element.length, here, leaving, tuple(element.maps(physics, here, here)))


def _waves(visit: Visit, station: Station) -> list[_Wave]:
    settings = [(station.settings[place], frequency) for _, place, frequency in rf_modes([station])]
    if all(setting.voltage for setting, _ in settings):
        return [_wave_of(setting, frequency) for setting, frequency in settings]
    return [_Wave(visit.voltage, settings[0][1])]


def _slots_in_a_turn(train: tables.Train, revolution: float) -> int:
    exact = train.frequency * revolution
    slots = max(1, round(exact))
    if abs(exact - slots) > WHOLE or slots > MOST_SLOTS:
        raise InputError(
            f"beam.train.frequency: gives {exact:.7g} slots in a turn of {with_unit(revolution, 's', 7)}, and a ring "
            f"needs a whole number, up to {MOST_SLOTS:,}. For example, {min(slots, MOST_SLOTS):,} slots have "
            f"{min(slots, MOST_SLOTS) / revolution:.10g} Hz."
        )
    for name, count in (("count", train.count or 0), ("pattern", len(train.pattern))):
        if count > slots:
            raise InputError(
                f"beam.train.{name}: has {count:,} slots, but the ring has only {slots:,}, and one turn is injected. "
                "Shorten it; ring.turns sets the length of the run."
            )
    return slots
