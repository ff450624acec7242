"""One turn of a ring without its RF: how long it lasts, its slots, and its periodic optics."""

from dataclasses import replace
from itertools import groupby, pairwise
from math import inf

import numpy as np
from scipy.constants import c

from sympim_mpi import deck as tables
from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.beam.particles import kinetic
from sympim_mpi.builder.memory import check_ring_memory
from sympim_mpi.builder.path import Path
from sympim_mpi.builder.ring import checks
from sympim_mpi.builder.ring.checks import rf_modes
from sympim_mpi.builder.source import Source
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.lattice.closed_route import (
    PLANES,
    Closure,
    Periodic,
    arc_matrix,
    periodic_optics,
    transverse_tunes,
)
from sympim_mpi.lattice.element_maps import drift_matrix
from sympim_mpi.lattice.elements import Drift, Matrix, PathElement, RingArc
from sympim_mpi.lattice.optics import element_matrices, products, symplectic
from sympim_mpi.lattice.physics import Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.ring.model import Complexes

WHOLE = 0.02  # by which a count of slots or periods in a turn may miss a whole number, since its figures are rounded
MISFIT, SLIGHT_MISFIT = 1e-3, 1e-5  # of the route's flight time against the revolution: refused, and warned of
MOST_SLOTS = 10**7


class Turn:
    """Collective. Its optics are known once `path` has been called."""

    def __init__(self, deck: Deck, path: Path, source: Source | None, lattice: Lattice | None, plan: Plan) -> None:
        """A restart has no `source`. Afterwards, `deck` has a train that fills one turn."""
        assert deck.ring
        checks.check_path(path)
        self.table = deck.ring
        self.plan = plan
        self.species = deck.beam.particle
        self.is_new = source is not None
        of_arcs = [(item.chromaticity_x, item.chromaticity_y) for item in path if isinstance(item, RingArc)]
        of_file = lattice.chromaticity if lattice else [0.0, 0.0]
        self.chromaticities = np.append(np.mean(of_arcs or [(0.0, 0.0)], axis=0) + of_file, 0.0)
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
        matrices = element_matrices(physics, [visit_of(physics, element, 0.0, design) for element in elements])
        # Any other element advances the phase by less than a turn, and only a negative drift takes it back.
        stated = np.array([[0.0, 0.0] if element.is_empty else [0.45, 0.45] for element in elements])
        arcs = {place: item for place, item in enumerate(path) if isinstance(item, RingArc)}
        for place, arc in arcs.items():
            stated[place] = np.array(arc.tunes) / len(arcs)
        parts = np.split(matrices, np.cumsum([len(group) for group in groups[:-1]], dtype=int))
        joined = [symplectic(products(part)[-1]) for part in parts]
        return np.append(transverse_tunes(matrices, stated), joined)

    def is_main(self, frequency: float) -> bool:
        """Whether it is that of the main RF."""
        return abs(frequency - self.rf_frequency) * self.revolution < 0.5

    def slopes(self, gradients: dict[int, float]) -> Reals:
        """dδ/dz in each group of the path, from each cavity's dV/dt."""
        # dδ/dz = (dδ/dγ)(dγ/dt)(dt/dz)
        per_gradient = -c / (self.species.rest_voltage * self.design.momentum * self.design.speed**2)
        firsts = [first for first, *_ in self.groups]
        return per_gradient * np.array([gradients[item.number] if isinstance(item, Station) else 0 for item in firsts])

    def orbits(self) -> Complexes:
        """[cavity, (x, y), betatron mode]: the motion of a unit amplitude at each cavity's centre."""
        basis, orbits = self.periodic.basis, []
        for (first, *_), matrix in zip(self.groups, products(self.matrices), strict=True):
            if isinstance(first, Station):
                at_centre = drift_matrix(-first.length / 2, 1.0) @ matrix @ basis
                orbits.append(at_centre[0:4:2, 0:4:2] - 1j * at_centre[0:4:2, 1:4:2])
        return np.array(orbits)

    def decrements(self, key: str) -> Reals:
        """e-folds in a turn, for the times that [ring] has under that key and each plane."""
        return np.array([self.revolution / (getattr(self.table, f"{key}_{plane}") or inf) for plane in PLANES])


def visit_of(physics: Physics, element: PathElement, position: float, here: Point) -> Visit:
    leaving = here.later(element.flight_time(here))
    return Visit(element, position, element.length, here, leaving, tuple(element.maps(physics, here, here)))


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
