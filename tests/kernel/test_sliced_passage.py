"""Each particle's gain and kick in a sliced passage, and the wake that it leaves, against the generating function.

The couplings are random, so that no term is small or hidden by a symmetry. A slice's kick is an expansion about its
centroid, so each particle may be off by the first term that is left out, and by no more.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, Mode, Run
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.stops import KINDS
from sympim_mpi.lattice.route import KickCouplings, Leg
from sympim_mpi.lattice.route_arrays import SLICE_PHASE, BeamTraits, assemble
from sympim_mpi.lattice.tracing import Tracer

FREQUENCIES = np.array([1.3e9, 1.83e9])
OMEGA = 2 * np.pi * FREQUENCIES
ABOUT = np.array([1e-3, -2e-3, 0.01, 0.02, 40.0])  # x, y, u_x, u_y and γ − 1
SPREAD = np.array([1e-3, 1e-3, 1e-2, 1e-2, 0.1])
DEVIATIONS, TIME, KINETIC = [0, 1, 3, 4, 5], 2, 5
LATEST = SLICE_PHASE / 2  # rad of the faster mode, from a slice's centroid to its edge
COUNT = 4000
# On how many of the five deviations the couplings depend, and the kind of stop.
STOPS = [(0, "passage"), (2, "passage"), (5, "passage"), (0, "superposed_passage"), (2, "superposed_passage")]


@pytest.fixture(scope="module")
def machine():
    modes = [Mode(name=f"mode {n}", frequency=frequency, r_over_q=100) for n, frequency in enumerate(FREQUENCIES)]
    beam = Beam(charge=1e-9, gamma=41, points=[[0, 0, 0]])
    deck = Deck(beam=beam, cavity=[Cavity(shape="lumped", length=0.1, mode=modes)], run=Run(model="thin"))
    return build(deck, Ranks.alone()).machine


class Passage:
    """A bunch that fills about 100 slices evenly, in a route of one kick."""

    def __init__(self, machine, deviations, kind, solenoid_field=0.0):
        chance = np.random.default_rng(deviations)
        # Weak, since the formula is of first order in the kick. A deviation changes them by about 2 %.
        self.couplings = 1e-5 * np.exp(2j * np.pi * chance.random((6, 2))) * np.c_[[1, *(0.02 / SPREAD)]]
        self.couplings[1 + deviations :] = 0
        self.amplitudes = np.exp(2j * np.pi * chance.random(2))
        self.points = np.empty((6, COUNT))
        self.points[DEVIATIONS] = ABOUT[:, None] + SPREAD[:, None] * chance.uniform(-1, 1, (5, COUNT))
        self.points[TIME] = np.linspace(0.2, 10.15, COUNT) / OMEGA.max()

        self.physics = replace(machine.physics, solenoid_field=solenoid_field)
        kick = KickCouplings(self.couplings, ABOUT, np.zeros(2), np.inf, np.inf)
        passage = Leg(layout.PASSAGE, [], 0.0, station=machine.route.stations[0], kick=kick)
        route = replace(machine.route, legs=[passage, Leg(layout.MONITOR, [], 0.0, final=True)])
        self.tracer = Tracer(self.physics, route)
        self.tracer.arrays = assemble(self.physics, route, BeamTraits(superposes=kind == "superposed_passage"))
        assert self.tracer.arrays.stops.stops["kind"][0] == KINDS.index(kind)

    def coupling(self, points):
        """g(z) e^{iωt}, as [mode, particle]."""
        apart = points[DEVIATIONS] - ABOUT[:, None]
        return (self.couplings[0, :, None] + self.couplings[1:].T @ apart) * np.exp(1j * np.outer(OMEGA, points[TIME]))

    def mechanical(self, canonical):
        """u = P − qA/mc, for the uniform field along z."""
        x, y, time, px, py, kinetic = canonical
        return np.array([x, y, time, px + self.physics.solenoid * y, py - self.physics.solenoid * x, kinetic])

    def changes(self):
        """Hamilton's equations for S = Σ Im(g a)/ω, in canonical coordinates and by finite differences."""

        def by(row, nudge):
            shift = nudge * self.mechanical(np.eye(6)[row])[:, None]
            difference = self.coupling(self.points + shift) - self.coupling(self.points - shift)
            return ((self.amplitudes / OMEGA) @ difference).imag / (2 * nudge)

        by_x, by_y, by_time, by_px, by_py, by_gamma = map(by, range(6), np.insert(SPREAD, TIME, 1e-4 / OMEGA.max()))
        return self.mechanical([c * by_px, c * by_py, -by_gamma, -c * by_x, -c * by_y, by_time])


def assert_kicks_follow_the_formula(passage):
    found, expected = (
        passage.tracer.trace(passage.points, passage.amplitudes).points - passage.points,
        passage.changes(),
    )
    errors, sizes = np.abs(found - expected).max(axis=1), np.abs(expected).max(axis=1)
    assert (errors[:KINETIC] <= LATEST**2 / 2 * sizes[:KINETIC]).all(), (errors, sizes)


@pytest.mark.parametrize(("deviations", "kind"), STOPS)
def test_each_particle_is_moved_and_kicked_as_at_its_own_time(machine, deviations, kind):
    assert_kicks_follow_the_formula(Passage(machine, deviations, kind))


@pytest.mark.parametrize("field", [1.0, -0.3])
def test_in_a_solenoid_the_kick_is_that_of_the_canonical_momenta(machine, field):
    assert_kicks_follow_the_formula(Passage(machine, 5, "passage", field))


@pytest.mark.parametrize(("deviations", "kind"), STOPS)
def test_each_particle_gains_what_its_own_place_and_time_give(machine, deviations, kind):
    passage = Passage(machine, deviations, kind)
    gains = passage.tracer.trace(passage.points, passage.amplitudes).points[KINETIC] - passage.points[KINETIC]
    # Left out are the third order in time, and the change of each slope with time.
    left_out = LATEST**3 / 6 + LATEST * 0.02 * deviations
    assert np.abs(gains - passage.changes()[KINETIC]).max() < left_out * np.abs(passage.couplings[0]).sum()


@pytest.mark.parametrize("kind", ["passage", "superposed_passage"])
def test_the_wake_is_the_sum_of_the_particles_own(machine, kind):
    passage, charge = Passage(machine, 0, kind), 1e-12
    passage.tracer.trace(passage.points, np.zeros(2), charge=charge)
    modes = passage.tracer.arrays.modes
    cavity = modes.cavities[0]
    time = cavity["tick"] * passage.physics.clock.step / 2 + cavity["offset"]
    found = (modes.p + 1j * modes.x)[modes.indices] * np.exp(-1j * OMEGA * time)
    expected = -charge * passage.physics.species.rest_voltage * passage.coupling(passage.points).conj().sum(axis=1)
    # A slice's length counts to second order, and a slice that is filled evenly has no third.
    np.testing.assert_allclose(found, expected, rtol=LATEST**4 / 24)
