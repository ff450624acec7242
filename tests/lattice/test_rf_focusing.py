"""The focusing of lumped cavities against Rosenzweig and Serafini's matrix, and that which a lattice file states."""

from math import cos, log, pi, radians, sin, sqrt

import numpy as np
import pytest
from scipy.constants import c, physical_constants
from scipy.integrate import solve_ivp

from sympim_mpi import Beam, Cavity, Deck, Mode, Route, Run, Simulation, route_optics
from sympim_mpi.formats.lattices import pieces

REST_ENERGY = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6
CELL = c / 2.6e9
MODELS = ["thick", "linear", "thin"]


def electron(energy, x=0.0):
    return Beam(charge="1 fC", kinetic_energy=energy, points=[[x, 0, 0]])


def lumped(length, voltage, phase=0.0, **keys):
    mode = Mode(name="main", frequency=1.3e9, r_over_q=1000, voltage=voltage, phase_deg=phase)
    return Cavity(shape="lumped", length=length, mode=[mode], **keys)


def matrix_of(deck):
    optics = route_optics(deck)
    return optics.matrices[list(optics.path["kind"]).index("cavity")]


def momentum(energy):
    return sqrt(energy * (energy + 2 * REST_ENERGY))


def rosenzweig_serafini(energy, length, voltage, phase):
    gradient, on_crest = voltage / length, cos(radians(phase))
    first, last = energy + REST_ENERGY, energy + REST_ENERGY + voltage * on_crest
    angle = log(last / first) / (sqrt(8) * on_crest)
    ends = sqrt(2) * on_crest * sin(angle)
    lens = -gradient / last * (on_crest**2 / sqrt(2) + 1 / sqrt(8)) * sin(angle)
    return np.array(
        [[cos(angle) - ends, sqrt(8) * first / gradient * sin(angle)], [lens, first / last * (cos(angle) + ends)]]
    )


@pytest.mark.parametrize(
    ("cells", "gradient", "phase", "model"),
    [
        *((8, 15e6, 0, model) for model in MODELS),
        (2, 15e6, 0, "thick"),
        (4, 25e6, -20, "linear"),
        (7.5, 15e6, 0, "thin"),
        (8.4, 15e6, 15, "thick"),
        (9, 15e6, 0, "linear"),
        (6, 5e6, 180, "thin"),
    ],
)
def test_a_lumped_cavity_of_any_length_has_the_matrix_of_rosenzweig_and_serafini(cells, gradient, phase, model):
    length = cells * CELL
    deck = Deck(run=Run(model=model), beam=electron(10e6), cavity=[lumped(length, gradient * length, phase)])
    matrix = matrix_of(deck)
    expected = rosenzweig_serafini(10e6, length, gradient * length, phase)
    # Their formula averages over the cells, which leaves out a few per cent of the lens.
    assert (np.abs(matrix[:2, :2] / expected - 1) < [[0.015, 0.015], [0.04, 0.015]]).all()
    assert matrix[2:4, 2:4] == pytest.approx(matrix[:2, :2], rel=1e-5)


@pytest.mark.parametrize(("x", "slope"), [(1e-4, 0), (0, 1e-4)])
@pytest.mark.parametrize(
    ("energy", "cells", "voltage", "phase"), [(7.5e6, 9, 12e6, 0), (10e6, 8, 15e6, -20), (20e6, 7, 12e6, 180)]
)
def test_a_thin_cavitys_dipole_is_driven_by_the_offset_that_the_beam_has_at_the_centre(
    x, slope, energy, cells, voltage, phase
):
    length, frequency, r_over_q = cells * CELL, 1.9e9, 50
    modes = [{"name": "main", "frequency": 1.3e9, "r_over_q": 1000, "voltage": voltage, "phase_deg": phase}]
    modes.append({"name": "dipole", "frequency": frequency, "r_over_q": r_over_q, "azimuthal": 1})
    beam = Beam(charge=1e-12, kinetic_energy=energy, points=[[x, 0, 0]], slope_x=slope)
    deck = Deck(run=Run(model="thin"), beam=beam, cavity=[Cavity(shape="lumped", length=length, mode=modes)])
    left = Simulation(deck).run()["modes"][1]["energy_J"]
    omega = 2 * pi * frequency
    offset = sqrt(left / (1e-24 * omega * r_over_q / 4)) * c / omega
    # The beam ripples about their mean orbit, by a per cent at these energies.
    assert offset == pytest.approx(
        rosenzweig_serafini(energy, length / 2, voltage / 2, phase)[0] @ [x, slope], rel=0.025
    )


def test_open_ends_leave_the_voltage_the_same_beside_the_axis():
    """Panofsky and Wenzel: a stiff beam then gets no kick of first order in the field, here 10 keV at each end."""
    deck = Deck(run=Run(steps_per_period=300), beam=electron(1e10, 1e-3), cavity=[lumped(4.3 * CELL, 1e7, 50)])
    beam = Simulation(deck).run()["beam"]
    assert beam["energy_gain_eV"] == pytest.approx(1e7 * cos(radians(50)), rel=2e-4)
    second_order = 1e-3 * 1e10 * rosenzweig_serafini(1e10, 4.3 * CELL, 1e7, 50)[1, 0]
    assert beam["kick_x_eV"] == pytest.approx(second_order, abs=0.5)


@pytest.mark.parametrize("model", MODELS)
def test_a_beam_far_from_the_axis_is_focused_towards_it(model):
    cavity = lumped(9 * CELL, 15e6, offset_x=-3e-3)
    kick = Simulation(Deck(run=Run(model=model), beam=electron(10e6, 1e-3), cavity=[cavity])).run()["beam"]["kick_x_eV"]
    assert kick == pytest.approx(4e-3 * rosenzweig_serafini(10e6, 9 * CELL, 15e6, 0)[1, 0] * momentum(25e6), rel=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_r65_is_the_slope_of_the_voltage(table_with_harmonics, model):
    """At 12 steps in a period, a difference over whole steps gives 3/π of it."""
    deck = Deck(run=Run(model=model, steps_per_period=12), beam=electron(1e11), cavity=[table_with_harmonics()])
    expected = 25e6 * pi / CELL * sin(radians(40)) / momentum(1e11 + 25e6 * cos(radians(40)))
    assert matrix_of(deck)[5, 4] == pytest.approx(expected, rel=1e-3)


def averaged_motion(energy, length, voltage, phase, entrance, exit, standing, active_length=None):
    """The matrix on (x, x′), by a plain integration."""
    active = active_length or length
    gain = voltage * cos(radians(phase)) / active

    def slopes(z, state):
        x, px = state.reshape(2, 2)
        here = momentum(energy + gain * z)
        return np.ravel([px / here, -standing * (voltage / active) ** 2 / (8 * here) * x])

    margin = np.array([[1, (length - active) / 2], [0, 1]])
    start = np.array([[1, 0], [-entrance * gain / 2, momentum(energy)]]) @ margin
    end = solve_ivp(slopes, (0, active), start.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, 2)
    return margin @ np.diag([1, 1 / momentum(energy + gain * active)]) @ np.array([[1, 0], [exit * gain / 2, 1]]) @ end


@pytest.fixture
def file_that_states(tmp_path, monkeypatch):
    """A deck whose file has cavities of 1.3 m and 15 MV at 20°, with that focusing whatever its reader would give."""

    def make(focusing, model, x=0.0, line="C", **run):
        read = pieces.cavity

        def stated(*arguments, **keys):
            (piece,) = read(*arguments, **keys)
            return [piece._replace(table=piece.table | {"focusing": focusing})]

        monkeypatch.setattr(pieces, "cavity", stated)
        path = tmp_path / "linac.lte"
        path.write_text(f"C: RFCA, L=1.3, VOLT=15e6, PHASE=110, FREQ=1.3e9, CHANGE_P0=1\nALL: LINE=({line})\n")
        return Deck(run=Run(model=model, **run), beam=electron(30e6, x), route=Route(file=path))

    return make


STATED = [
    {"entrance": True, "exit": True, "standing": True, "active_length": 9 * CELL},
    {"entrance": True, "exit": True, "standing": False},
    {"entrance": False, "exit": True, "standing": True},
    {"entrance": True, "exit": False, "standing": False},
    {"entrance": False, "exit": False, "standing": False},
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("focusing", STATED)
def test_a_files_cavity_has_the_focusing_that_it_states(file_that_states, focusing, model):
    expected = averaged_motion(30e6, 1.3, 15e6, 20, **focusing)
    # A real field's gain differs by 1e-3, since the particle slips.
    within = 1e-6 if model == "thin" else 1e-3
    assert matrix_of(file_that_states(focusing, model))[:2, :2] == pytest.approx(expected, abs=within)


@pytest.mark.parametrize("model", MODELS)
def test_tracking_far_from_the_axis_follows_the_stated_focusing(file_that_states, model):
    focusing, gain = STATED[2], 15e6 * cos(radians(20))
    first, second = (averaged_motion(energy, 1.3, 15e6, 20, **focusing) for energy in (30e6, 30e6 + gain))
    kick = Simulation(file_that_states(focusing, model, 4e-3, "C, C")).run()["beam"]["kick_x_eV"]
    assert kick == pytest.approx(4e-3 * (second @ first)[1, 0] * momentum(30e6 + 2 * gain), rel=3e-3)


@pytest.mark.parametrize("kicks", [1, 2, 3])
def test_a_gain_in_equal_kicks_has_drifts_between_them(file_that_states, kicks):
    momenta = [momentum(30e6 + 15e6 * cos(radians(20)) * done / kicks) for done in range(kicks + 1)]
    expected = np.trapezoid(momenta[0] / np.array(momenta), dx=1.3 / kicks)
    assert matrix_of(file_that_states(STATED[4] | {"kicks": kicks}, "thin"))[0, 1] == pytest.approx(expected, rel=1e-7)


def test_a_stated_coupling_gives_a_files_cavity_the_focusing_of_its_field(file_that_states):
    matrix = matrix_of(file_that_states(STATED[4], "linear", coupling="full"))
    assert matrix[:2, :2] == pytest.approx(rosenzweig_serafini(30e6, 1.3, 15e6, 20), rel=0.04)


def test_a_uniform_solenoid_acts_within_a_cavity_of_stated_focusing(file_that_states):
    """E_z alone is what tracking has with longitudinal coupling."""
    stated = matrix_of(file_that_states(STATED[4], "thin", solenoid_field=0.1))
    tracked = matrix_of(file_that_states(STATED[4], "thick", solenoid_field=0.1, coupling="longitudinal"))
    assert abs(stated[0, 3]) > 0.3
    assert stated[:4, :4] == pytest.approx(tracked[:4, :4], abs=0.01)


def test_a_files_ring_may_end_in_a_row_of_thick_cavities(tmp_path):
    (tmp_path / "ring.bmad").write_text(
        "parameter[particle] = electron\nparameter[geometry] = closed\nparameter[e_tot] = 1e9\n"
        "d: drift, l = 1\nb: sbend, l = 2, angle = pi/8\nqf: quadrupole, l = 0.3, k1 = 1\nqd: qf, k1 = -1\n"
        "c: rfcavity, l = 0.5, voltage = 1e6, harmon = 120\n"
        "cell: line = (qf, d, b, qd, d, b)\nring: line = (8*cell, c, c)\nuse, ring\n"
    )
    beam = Beam(charge=1e-12, kinetic_energy=1e9 - REST_ENERGY, points=[[1e-3, 0, 0]], train={"frequency": c / 53.8})
    route = Route(file=tmp_path / "ring.bmad")
    thick, thin = (
        Simulation(Deck(run=Run(model=model), beam=beam, route=route, ring={"turns": 5})).run()["beam"]["kick_x_eV"]
        for model in ("thick", "thin")
    )
    assert thick == pytest.approx(thin, rel=2e-3)


@pytest.fixture
def table_with_harmonics(tmp_path):
    """Nine cells whose 11th and 13th harmonics, like those of real irises, are aliased at 12 steps in a period."""
    z = np.linspace(-6 * CELL, 6 * CELL, 1385)
    waves = sum(size * np.cos(order * pi * z / CELL) for order, size in ((1, 1), (3, -0.06), (11, 5e-5), (13, -1e-4)))
    field = waves * (1 - np.tanh((np.abs(z) - 4.5 * CELL) / 0.025)) / 2
    np.savetxt(tmp_path / "nine_cells.txt", np.column_stack([z, field]))
    mode = Mode(
        name="main", file=tmp_path / "nine_cells.txt", frequency=1.3e9, r_over_q=1036, voltage=25e6, phase_deg=40
    )
    return lambda copies=1: Cavity(shape="map", mode=[mode], copies=copies)


def test_the_default_step_gets_the_small_kick_of_a_stiff_beam_right(table_with_harmonics):
    def run(**keys):
        return Simulation(Deck(run=Run(**keys), beam=electron(3e9, 1e-3), cavity=[table_with_harmonics()])).run()

    exact = run(steps_per_period=64)["beam"]["kick_x_eV"]
    assert run()["beam"]["kick_x_eV"] == pytest.approx(exact, rel=0.01)
    with pytest.warns(match="with this step, the transverse motion"):
        aliased = run(steps_per_period=12)
    assert 0.05 < abs(aliased["beam"]["kick_x_eV"] / exact - 1) < 15 * aliased["step_error"]["transverse_motion"]


def test_the_step_suits_the_end_of_a_linac_too(table_with_harmonics):
    def steps(copies):
        deck = Deck(run=Run(model="linear"), beam=electron(3e7), cavity=[table_with_harmonics(copies)])
        return round(1 / (1.3e9 * Simulation(deck).run()["step_s"]))

    assert steps(1) < steps(60)
