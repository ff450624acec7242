import math
import re

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.arithmetic import BMAD_CONSTANTS, evaluate
from sympim_mpi.formats.lattices.reference import Particle, for_beam

ELECTRON = Particle(510998.95, -1)
ERL = """parameter[particle] = electron; parameter[e_tot] = 1e9   ! two statements
parameter[geometry] = open
beginning[beta_a] = 7
f = 1.3d9
rf: lcavity, l = 2 * 0.5, gradient = 1e9, rf_freq = f, cavity_type = traveling_wave,
    fringe_at = no_end, type = "a, b ! c"
q: quad, l = 0.1, k1 = 2
q2: q, k1 = -q[k1] / 4
arc: taylor, l = 10, {1: 3 | 2}, {2: 0.5, 0 0 0 0 0 1}, tt34 = 4
linac: line[multipass] = (rf, q &
   , rf)
erl: line = (linac, arc, linac, q2)
use, erl
expand_lattice
rf\\2[phi0_multipass] = 0.25
"""


def test_a_multipass_line_is_one_piece_of_hardware(read, tables):
    lattice = read("erl.bmad", ERL)
    assert [visit.hardware for visit in lattice.path] == [0, 1, 2, 3, 0, 1, 2, 7]
    assert [lattice.path[at].settings.phase_deg for at in (0, 2, 4, 6)] == [0, 0, 90, 90]
    assert (lattice.species, lattice.energy, lattice.twiss) == ("electron", 1e9, {"beta_x": 7})
    assert tables(lattice)[0]["mode"][0]["frequency"] == 1.3e9
    assert lattice.summary() is None and not lattice.closes


def test_the_innermost_multipass_line_decides(read):
    text = "a: drift, l=1\nb: drift, l=2\ni: line[multipass] = (a)\nm: line[multipass] = (i, i, b)\nu: line = (m, m)"
    assert [visit.hardware for visit in read("a.bmad", text).path] == [0, 0, 2, 0, 0, 2]


@pytest.mark.parametrize(("encoding", "ending", "case"), [("utf-16", "\r\n", str.upper), ("utf-8-sig", "\r", str)])
def test_how_the_file_was_saved_changes_nothing(read, tables, encoding, ending, case):
    plain = tables(read("plain.bmad", ERL))
    saved = tables(read("saved.txt", case(ERL).replace("\n", ending), encoding=encoding))
    assert [table | {"name": ""} for table in saved] == [table | {"name": ""} for table in plain]


def test_k1_refers_to_bmads_own_momentum_on_the_first_pass(read, tables):
    path = tables(for_beam(read("erl.bmad", ERL), ELECTRON, 1e9, {}))
    gradients = [path[at]["gradient"] for at in (1, 5, 7)]
    assert gradients == pytest.approx([-2 * 2e9 / c, -2 * 2e9 / c, 0.5 * 3e9 / c], rel=1e-6, abs=0)
    assert path[3]["momentum"] == pytest.approx(3e9, rel=1e-6, abs=0)
    rising = tables(for_beam(read("erl.bmad", ERL.partition("expand")[0]), ELECTRON, 1e9, {}))
    assert rising[7]["gradient"] == pytest.approx(0.5 * 5e9 / c, rel=1e-6, abs=0)


def test_a_taylor_map_starts_from_the_identity(read, tables):
    expected = np.eye(6)
    expected[0, 1], expected[1, 5], expected[2, 3] = 3, 0.5, 4
    assert tables(read("erl.bmad", ERL))[3]["matrix"] == expected.tolist()


def test_settings_pick_elements_by_pattern_class_and_occurrence(read, tables):
    text = """qa: quadrupole, l = 1, k1 = 1
    qb: qa
    qa[k1] = 2
    qs: solenoid, l = 1, ks = 1
    quad::q%[l] = 3
    l: line = (qa, qb, qa, qs)
    use, l
    expand_lattice
    qa##2[k1] = 5"""
    found = [(table["length"], table.get("k1")) for table in tables(read("a.bmad", text))]
    assert found == [(3, 2), (3, 1), (3, 5), (1, None)]


def test_overlays_add_up_and_may_control_each_other(read, tables):
    text = """qa: quadrupole, l = 1
    qb: qa
    low: overlay = {qa[k1]: a^2 + b, qb[k1]: -2}, var = {a, b}, b = 1
    old: overlay = {qb/3}, k1 = 0.5
    high: overlay = {low[a]: 2 * x}, var = {x}
    high[x] = 1.5
    l: line = (qa, qb)"""
    assert [table["k1"] for table in tables(read("a.bmad", text))] == [3**2 + 1, -2 * 3 + 3 * 0.5]


def test_a_harmonic_number_counts_the_periods_of_a_turn(read, tables):
    text = "c: rfcavity, l = 1, voltage = 1e6, harmon = 50\nd: drift, l = 99\nl: line = (c, d)\nuse, l"
    cavity, _ = tables(for_beam(read("a.bmad", text), ELECTRON, 1.25 * ELECTRON.rest_energy, {}))
    assert cavity["mode"][0]["frequency"] == pytest.approx(50 * 0.6 * c / 100, rel=1e-12, abs=0)


def test_a_reflected_bend_keeps_its_entrance(read, tables):
    text = "b: rbend, l = 1, rho = 1, e1 = 0.1\nh: line = (b)\nl: line = (-h)\nuse, l"
    (bend,) = tables(read("a.bmad", text))
    found = [bend[key] for key in ("length", "angle_deg", "entrance_edge_deg", "exit_edge_deg")]
    assert found == pytest.approx([math.pi / 3, 60, 30 + math.degrees(0.1), 30], rel=1e-14, abs=0)


def test_a_wake_is_the_same_inline_in_a_called_file_and_as_a_namelist(read, tables, tmp_path):
    wake = "{mode = {2e9, 5e4, pi * 2e9 / 1e4, 0, 1, 0.125},\n mode = {3e9, 1e4, pi * 3e9 / 500, 0, 1, unpol}}"
    (tmp_path / "wake.bmad").write_text(wake)
    rows = "lr(1) = 2e9 5e4 1e4 1 0.125\nlr(2) = 3e9 1e4 500 1 'unpolarized'"
    (tmp_path / "wake.dat").write_text(f"&long_range_modes\n{rows}\n/\n")
    (tmp_path / "more.bmad").write_text("c: lcavity, l = 1\nc[lr_wake_file] = wake.dat\nreturn\nnot read")
    text = f"""a: lcavity, l = 1, lr_wake = {wake}
    b: lcavity, l = 1, lr_wake = call::wake.bmad
    call, file = "more.bmad"
    l: line = (a, b, c)"""
    # Bmad's wake is c (R/Q) sin ωt, and ours is c k² (R/Q)/2 sin ωt.
    first, second = (2 * strength / (2 * math.pi * f / c) ** 2 for f, strength in ((2e9, 5e4), (3e9, 1e4)))
    expected = [[2e9, first, 1e4, 45], [3e9, second, 500, 0], [3e9, second, 500, 90]]
    for table in tables(read("a.bmad", text)):
        keys = ("frequency", "r_over_q", "q_loaded", "polarization_deg")
        np.testing.assert_allclose([[mode[key] for key in keys] for mode in table["mode"]], expected, 1e-12, atol=0)


def test_oblique_polarisations_are_mentioned_only_in_a_coupled_lattice(read):
    text = "c: lcavity, l = 1, lr_wake = {mode = {2e9, 5e4, 1e5, 0, 1, 0.1}}\nt: taylor, tt13 = %g\nl: line = (c, t)"
    assert read("a.bmad", text % 0).summary() is None
    assert "polarisation angles (c)" in read("a.bmad", text % 0.5).summary()


def test_an_rfcavity_at_phase_zero_is_stable_above_transition(read, tables):
    text = "c: rfcavity, l = 1, voltage = 1e6, rf_frequency = 5e8\nl: line = (c)\nuse, l"
    assert tables(read("a.bmad", text))[0]["mode"][0]["phase_deg"] == 90  # who is late loses energy


@pytest.mark.parametrize(
    ("text", "value"),
    {
        **{"2^-1": 0.5, "8/2/2": 2, "1-2-3": -4, "2*(3+x)^2": 50, "max(x, atan2(0, 1), -3)": 2, "2^3^2": 64},
        **{"-2^2": 4, "-x^2": -4, "-(2)^2": -4, "1-2^2": -3, "3*-2^2": 12, "8/-2/2": -2, "8/-x/2": -8, "2*-x+3": -1},
        **{"mass_of(positron)": 510998.95, "charge_of(antiparticle(species(proton)))": -1},
        **{"anomalous_moment_of(parameter[particle])": 1.15965218e-3, "anom_moment_deuteron": -0.14298727},
    }.items(),
)
def test_expressions_have_the_values_that_bmad_gives_them(text, value):
    found = evaluate(text, (BMAD_CONSTANTS | {"X": 2.0}).__getitem__)
    assert found == pytest.approx(value, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = __import__('os')", "line 2: .*out of place"),
        ("x = ran_gauss()", "line 2: .*ran_gauss"),
        ("x = 9^9^9^9", "no finite value"),
        ("x = " + "(" * 5000 + "1" + ")" * 5000, "nested more than 100 deep"),
        ("q: quad, l = lq", "line 2: .*lq has no value"),
        ("o: overlay = {d[l]: {1, 2}}, var = {a}\nl: line = (d)", "line 2: .* in the overlay o is not read"),
        ("o: overlay = {o[a]}, var = {a}\nl: line = (d)", "line 2: the overlay o controls itself"),
        ("g: group = {d[end_edge]}, var = {a}\ng[a] = 2\nl: line = (d)", "line 2: .* in the group g"),
        ("q: quad, l = 0.1, superimpose, ref = s\ns: solenoid, l = 1\nl: line = (s)", "line 2: q is superimposed on"),
        ("q: quad, l = 0.5, superimpose, ref = d\np: q, offset = 0.1\nl: line = (d)", "p is superimposed on the QUAD"),
        ("q: quad, l = 0.1, superimpose, ref = d\nl: line = (d)\nexpand_lattice\nd[l] = 2", "length of d changes"),
        ("q: quad, l = 1, k1 = 1, focus_harder = 2\nl: line = (q)", "sets FOCUS_HARDER, which is not known"),
        ("q: quad, l = 1, k1 = 1, fq1 = 0.1\nl: line = (q)", "sets FQ1"),
        ("s: sextupole, l = 1, a1 = 0.1\nl: line = (s)", "has a1 or b1"),
        ("q: quad, l = 1, tracking_method = custom\nl: line = (q)", "TRACKING_METHOD = 'custom'"),
        ("bmad_com[time_runs_backwards] = T", "line 2: .*time_runs_backwards' is not known"),
        ("parameter[default_tracking_species] = proton\nl: line = (d)", "neither positron nor its antiparticle"),
        ("b: sbend, l = 1, b_field = 1\nl: line = (b)", "needs a known parameter"),
        ("c(a): line = (a, c(a))\nl: line = (c(d))", "contains itself"),
        ("c(a): line = (a)\nl: line = (c(d, d))", "needs 1 plain names"),
        ("p: patch, x_pitch = 0.1\nl: line = (p)", "line 2: the PATCH p sets X_PITCH"),
        ("b: sbend, l = 1, g = 0.1, dg = 0.1\nl: line = (b)", "by 0.1 rad with its dg"),
        ("e: e_gun, l = 1\nl: line = (e)", "line 2: the E_GUN e"),
        ("l: line = (d, --d)", "backwards"),
        ("d\\2[phi0_multipass] = 0.5", "line 2: .*only after expand_lattice"),
        ("m: line[multipass] = (d)\nl: line = (m, m)\nexpand_lattice\nd\\2[l] = 2", "line 5: all passes share"),
        ("slice_lattice d", "line 2: 'slice_lattice'"),
        ("call, file = a.bmad", "line 2: a.bmad includes itself"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_followed_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=f"{message}.* If Bmad reads this file, `sympim-mpi import`"):
        read("a.bmad", "d: drift, l = 1\n" + text)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("x: quad, l = 1, k1 = 1, x_offset = 1e-3", "move the orbit .*: X_OFFSET of QUADRUPOLE"),
        ("x: hkicker, kick = 1e-3", "move the orbit .*: KICK of HKICKER"),
        ("x: sbend, l = 1, g = 0.1, dg = 1e-3", "move the orbit .*: the steering by DG"),
        ("x: marker\nparticle_start[x] = 1e-3", "move the orbit .*: particle_start"),
        ("x: sextupole, l = 1, k2 = 1", "Left out: K2 of SEXTUPOLE"),
        ("x: marker\nbmad_com[radiation_damping_on] = T", "Left out: radiation_damping_on"),
        ("x: quad, l = 1, new_switch = 0", "not known: NEW_SWITCH = 0"),
        ("x: lcavity, l = 1, tracking_method = runge_kutta", "Approximated.*not tracked by bmad_standard"),
        ("x: hkicker, l = 1, type = 'idle', ds_step = 0.1, csr_method = off", None),
        ("x: monitor, x_offset = 1e-3, x_gain_err = 0.1\nparameter[n_part] = 1e9", None),
        ("parameter[custom_attribute1] = 'mag_id'\nx: quad, l = 1, mag_id = 7", None),
    ],
    ids=lambda value: str(value)[:24],
)
def test_only_what_is_known_to_be_harmless_is_passed_over_in_silence(read, text, told):
    summary = read("a.bmad", f"{text}\nl: line = (x)").summary()
    assert re.search(told, summary) if told else summary is None


def test_wakes_that_are_switched_off_give_no_modes(read, tables):
    text = "c: lcavity, l = 1, lr_wake = {mode = {2e9, 5e4, 1e5, 0, 1, 0}}\nl: line = (c)\nbmad_com[lr_wakes_on] = "
    assert [table["kind"] for state in "TF" for table in tables(read("a.bmad", text + state))] == ["cavity", "drift"]


@pytest.mark.parametrize(
    ("text", "closes"),
    [("x: drift, l = 1", True), ("x: lcavity, l = 1", False), ("x: drift, l = 1\nparameter[geometry] = open", False)],
)
def test_a_lattice_is_closed_unless_it_says_otherwise_or_has_an_lcavity(read, text, closes):
    assert read("a.bmad", f"{text}\nl: line = (x)").closes is closes


def test_below_transition_the_phase_of_an_rfcavity_counts_from_the_other_zero(read, tables):
    text = "bmad_com[rf_phase_below_transition_ref] = T\nc: rfcavity, voltage = 1e6, rf_frequency = 5e8\nl: line = (c)"
    assert tables(read("a.bmad", text))[0]["mode"][0]["phase_deg"] == -90  # who is late gains energy


def test_a_superimposed_cavity_is_one_piece_of_hardware_on_all_passes(read, tables):
    text = """w: pipe, l = 3
    c: lcavity, l = 1, voltage = 1e6, rf_frequency = 1.3e9, superimpose, ref = w
    m: marker, superimpose, ref = w, offset = -1.2
    linac: line[multipass] = (w)
    l: line = (linac, linac)
    expand_lattice
    c\\2[phi0_multipass] = 0.5"""
    lattice = read("a.bmad", text, replaced=["m"])
    assert [table["name"] for table in tables(lattice)] == ["w#1", "m", "w#2", "c", "w#3"] * 2
    assert [table.get("length", 0) for table in tables(lattice)[:5]] == pytest.approx([0.3, 0, 0.7, 1, 1], abs=1e-15)
    first, second = lattice.path[3::5]
    assert (first.hardware, first.settings.phase_deg, second.settings.phase_deg) == (second.hardware, 0, 180)


def test_mads_beam_states_the_energy_in_gev(read):
    lattice = read(
        "a.bmad", "beam, particle = proton, energy = 3\nd: drift, l = beam[energy] / 2\nl: line = (d)\nuse, l"
    )
    assert (lattice.species, lattice.energy, lattice.length) == ("proton", 3e9, 1.5)
