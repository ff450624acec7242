"""The variational step is symplectic and reversible, for particles and modes together."""

import numpy as np
import pytest
from scipy.constants import c, e, m_e

from sympim_mpi import Beam, Cavity, Deck, Mode, Run, RunError, Simulation
from sympim_mpi.kernel import driver
from sympim_mpi.lattice.route_arrays import set_amplitudes

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

CHARGE, SCALE = 5e-6, 0.03  # C; and m, the unit of length, over which the fields change by about their size
ACTION = CHARGE / (2 * e) * m_e * c * SCALE  # of one of the two macroparticles, in J s
PHASE = np.array([[0.011, -0.017], [-0.013, 0.008], [0.037, 0.058], [0.5, -0.3], [-0.2, 0.6], [1.1, 0.9]])
SHAPES = {"box": {"width": 0.12, "height": 0.1}, "pillbox": {"radius": 0.06}}
NAMES = {
    "box": ["TM110", "TM211", "TM122", "TE101", "TE211"],
    "pillbox": ["TM010", "TM111", "TM212", "TE011", "TE211"],
}
CASES = [(shape, coupling) for shape in SHAPES for coupling in ("longitudinal", "full")]


def deck_of(shape, coupling, integrator="variational", step="3 mm", **run):
    names = NAMES[shape][: 5 if coupling == "full" else 3]
    return Deck(
        run=Run(coupling=coupling, integrator=integrator, step=step, **run),
        beam=Beam(charge=CHARGE, gamma=1.6, points=[[0, 0, 0]] * 2),
        cavity=[Cavity(shape=shape, **SHAPES[shape], length=0.1, mode=[Mode(name=name) for name in names])],
    )


def strong_field(deck):
    """Amplitudes in √J for which each mode has an eA/mc of order one."""
    return 2.0 * np.exp(1j * (1 + 2.2 * np.arange(len(deck.cavity[0].mode))))


def symplectic_defect(place_inside, deck):
    """max |MᵀJM − J|, in variables whose form is Σ dq ∧ dp. M is from central differences of order 10."""
    start = strong_field(deck)
    tracker = place_inside(deck, PHASE, start)
    # Σ w mc dx ∧ du + Σ dQ ∧ dP, over ACTION, with a = P + iωQ.
    unit, modes = np.sqrt(tracker.arrays.modes.omega[tracker.arrays.modes.indices] * ACTION), len(start)

    def pack(phase, amplitudes):
        scaled = amplitudes / unit
        return np.concatenate([phase[:3].ravel() / SCALE, scaled.imag, phase[3:].ravel(), scaled.real])

    def step(state):
        q, p = state.reshape(2, -1)
        tracker.particles(0)[:6] = np.concatenate([SCALE * q[:6], p[:6]]).reshape(6, 2)
        driver.pad(tracker.arrays, 0)
        set_amplitudes(tracker.arrays.modes, int(tracker.arrays.state["clock"]), (p[6:] + 1j * q[6:]) * unit)
        tracker.advance(1)
        return pack(tracker.particles(0)[:6], tracker.observe()[1])

    state, delta, weights = pack(PHASE, start), 2.0**-7, (5 / 6, -5 / 21, 5 / 84, -5 / 504, 1 / 1260)
    columns = [
        sum(w * (step(state + n * shift) - step(state - n * shift)) for n, w in enumerate(weights, 1)) / delta
        for shift in delta * np.eye(len(state))
    ]
    jacobian, form = np.array(columns).T, np.kron([[0, 1], [-1, 0]], np.eye(6 + modes))
    assert abs(jacobian[6 : 6 + modes, :6]).max() > 1e-4  # the particles do drive the modes
    return abs(jacobian.T @ form @ jacobian - form).max()


@pytest.mark.parametrize(("shape", "coupling"), CASES)
def test_one_step_is_symplectic_where_the_explicit_one_is_not(place_inside, shape, coupling):
    assert symplectic_defect(place_inside, deck_of(shape, coupling, "explicit")) > 1e-5
    assert symplectic_defect(place_inside, deck_of(shape, coupling)) < 1e-12


@pytest.mark.parametrize("coupling", ["longitudinal", "full"])
def test_one_step_is_symplectic_in_a_solenoid(place_inside, coupling):
    assert symplectic_defect(place_inside, deck_of("box", coupling, solenoid_field=0.05)) < 1e-12


def miss_on_return(place_inside, deck):
    """Time is reversed by turning the momenta and Q round."""
    start, turned = strong_field(deck), np.array([1, 1, 1, -1, -1, -1])[:, None]
    out = place_inside(deck, PHASE, start)
    out.advance(10)
    assert abs(out.particles(0)[2] - PHASE[2]).min() > 0.005
    back = place_inside(deck, turned * out.particles(0)[:6], out.observe()[1].conj())
    back.advance(10)
    miss = turned * back.particles(0)[:6] - PHASE
    return max(abs(miss[:3]).max() / SCALE, abs(miss[3:]).max(), abs(back.observe()[1].conj() - start).max())


@pytest.mark.parametrize(("shape", "coupling"), CASES)
def test_running_backwards_returns_to_the_start(place_inside, shape, coupling):
    assert miss_on_return(place_inside, deck_of(shape, coupling, "explicit")) > 1e-5
    assert miss_on_return(place_inside, deck_of(shape, coupling)) < 1e-13


@pytest.mark.parametrize("coupling", ["longitudinal", "full"])
def test_the_error_falls_as_the_square_of_the_step(place_inside, coupling):
    ends = []
    for steps in (15, 30, 60):
        deck = deck_of("box", coupling, step=0.03 / c / steps)
        tracker = place_inside(deck, PHASE, strong_field(deck))
        tracker.advance(steps)
        ends.append(tracker.particles(0)[3:6].copy())
    coarse, fine = np.linalg.norm(np.diff(ends, axis=0), axis=(1, 2))
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_an_iteration_that_fails_asks_for_a_shorter_step():
    def run(steps_per_period):
        mode = Mode(name="TM110", peak_field="1 GV/m", phase_deg=85)
        deck = Deck(
            run=Run(integrator="variational", steps_per_period=steps_per_period),
            beam=Beam(charge=0, gamma=1.6, points=[[0.03, 0.02, 0]]),
            cavity=[Cavity(shape="box", **SHAPES["box"], length=0.1, mode=[mode])],
        )
        return Simulation(deck).run()

    with pytest.raises(RunError, match=r"did not converge.*shorter step"):
        run(5)
    assert run(100)["beam"]["lost"] == 0
