"""Closes a deck's route into a ring: its fill and its path before the design particle's turn, and the rest after it."""

from dataclasses import replace
from itertools import groupby, pairwise
from math import acos, ceil, inf, pi, radians
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.beam.particles import kinetic
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.path import Path
from sympim_mpi.builder.ring_checks import check_generators, check_path, check_radiation, check_rf, rf_modes
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.layout import FRACTIONS, NEVER
from sympim_mpi.lattice.elements import Drift, Element, Matrix, Monitor, RingArc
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
    linear_leg,
    periodic_optics,
    quantum_noise,
    radiation_rows,
    synchrotron_motion,
    transverse_tunes,
)
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station

WHOLE = 0.02  # by which a count of slots or periods in a turn may miss a whole number, since its figures are rounded
MISFIT, SLIGHT_MISFIT = 1e-3, 1e-5  # of the route's flight time against the revolution: refused, and warned of
MOST_SLOTS = 10**7


class _Wave(NamedTuple):
    """A design field, in which a particle that is late by t gains Re(voltage × e^{2πi frequency t})."""

    voltage: complex  # V
    frequency: float  # Hz


class Closing:
    """Collective. The steps by which one machine's route becomes a ring, in the order of its methods."""

    def __init__(self, deck: Deck, path: Path, source: Source | None, plan: Plan) -> None:
        """A restart has no `source`. Afterwards, `deck` has a train that fills one turn."""
        assert deck.ring
        self.table, self.plan, self.species, self.is_new = deck.ring, plan, deck.beam.particle, source is not None
        check_path(path)
        own = kinetic(source.reference[:, None]) if source else np.zeros(0)
        stated = [deck.ring.kinetic_energy / self.species.rest_energy] if deck.ring.kinetic_energy else own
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

    def path(self, path: Path, physics: Physics, cavities: Cavities) -> Path:
        """The path that lasts one revolution, with its magnets joined into matrices and its RF at the right phase."""
        # The rounding of a typed matrix would look like growth or damping.
        items = [replace(own, matrix=symplectic(own.matrix)) if isinstance(own, Matrix) else own for own in path[:-1]]
        design, items = self.design, self._timed(items)
        groups = [list(group) for _, group in groupby(items, lambda item: item.is_linear or object())]
        figures = self.plan.settle("ring matrices", lambda: self._optics(physics, groups, path))
        self.tunes, matrices = figures[:2], figures[2:].reshape(-1, 6, 6)
        figures = self.plan.settle("ring optics", lambda: np.append(*periodic_optics(matrices)))
        self.periodic = Periodic(figures[:36].reshape(6, 6), figures[36:])
        self.slip = -self.periodic.ahead[-1] / (design.speed * self.revolution)  # η = α_c − 1/γ²
        self.groups = groups

        joined: Path = []
        for group, matrix in zip(groups, matrices, strict=True):
            magnets = [item for item in group if not item.is_empty]
            if self.table.chromatic or len(group) == 1 or not magnets:
                joined += group
            else:
                time = sum(item.flight_time(design) for item in group)
                joined.append(Matrix(key=magnets[0].key, name=magnets[0].name, matrix=matrix, time=time))
        self._set_phase(joined, cavities)
        return [cavities.stations[item.number] if isinstance(item, Station) else item for item in [*joined, path[-1]]]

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

    def _set_phase(self, path: Path, cavities: Cavities) -> None:
        """No beam stays on the crest, so RF that is all at the phase 0 is put at the synchronous phase."""
        modes = [(station, station.settings[place], frequency) for station, place, frequency in rf_modes(path)]
        main = [(station, setting) for station, setting, frequency in modes if self._is_main(frequency)]
        if not all(setting.voltage for _, setting, _ in modes) or any(setting.phase_deg for _, setting in main):
            return
        waves = [_Wave((own.voltage or 0.0) * np.exp(1j * radians(own.phase_deg)), rate) for _, own, rate in modes]
        if (phase := self._restoring_phase(waves)) is not None:
            for station, setting in main:
                cavities.stations[station.number] = cavities.stations[station.number].at_phase(setting.mode, phase)

    def finish(self, physics: Physics, visits: list[Visit], macroparticles: int) -> tuple[list[Visit], Ring]:
        """The design particle's visits, with the radiation among them; and the ring."""
        table, design, rest_voltage = self.table, self.design, self.species.rest_voltage
        waves = {visit.item.number: _waves(visit, visit.item) for visit in visits if isinstance(visit.item, Station)}
        every = [wave for own in waves.values() for wave in own]
        phase = self._restoring_phase(every)
        # dδ/dz = (dδ/dγ)(dγ/dt)(dt/dz)
        per_volt = 2 * pi * c / (rest_voltage * design.momentum * design.speed**2)
        slopes = [
            sum(per_volt * own.frequency * own.voltage.imag for own in waves[first.number])
            if isinstance(first, Station)
            else 0.0
            for first, *_ in self.groups
        ]
        tune, energy_per_z = synchrotron_motion(self.periodic.ahead, np.array(slopes))
        if self.is_new:
            main = sum((wave.voltage for wave in every if self._is_main(wave.frequency)), 0j)
            check_rf(table, [visit.item for visit in visits], self.revolution, main, phase, tune)
            check_radiation(table, macroparticles)

        decrements = [self.revolution / (getattr(table, f"damping_time_{plane}") or inf) for plane in PLANES]
        variances = [table.geometric_emittance_x, table.geometric_emittance_y, table.energy_spread**2]
        radiation = self.plan.settle(
            "radiation", lambda: radiation_rows(self.periodic.basis, design, decrements, variances)
        )
        tunes = np.append(self.tunes, tune)
        variances[2] /= abs(energy_per_z or 1.0) ** 2
        ring = Ring(
            turns=table.turns,
            slots=self.slots,
            monitors=sum(isinstance(visit.item, Monitor) for visit in visits),
            record_every=table.record_every or 0,
            seed=table.seed,
            design=visits[-1].exit,
            rf_frequency=self.rf_frequency,
            synchronous_phase=phase,
            momentum_compaction=float(self.slip + (1 + design.kinetic) ** -2),
            tunes=tunes,
            amplitudes=amplitude_rows(self.periodic.basis, energy_per_z, design),
            noise=np.array([quantum_noise(*own) for own in zip(tunes, decrements, variances, strict=True)]),
            radiation=radiation,
        )
        return self._with_losses(physics, visits, waves), ring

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
            check_generators(machine)
        legs = [leg if self.table.chromatic else linear_leg(leg, self.design) for leg in machine.route.legs]
        return replace(
            machine, ring=ring, route=replace(machine.route, legs=legs), last_step=min(machine.last_step, last_step)
        )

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
        return [_Wave((own.voltage or 0.0) * np.exp(1j * radians(own.phase_deg)), rate) for own, rate in settings]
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
