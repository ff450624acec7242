import math

import numpy as np
import pytest
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.lattices.reference import Particle, for_beam

ELECTRON = Particle(510998.95, -1)
CELL = """! A cell, as people write them: 90° a period
% 0.25 sto half
D: DRIFT, L="half 2 *"   ! a remark with "quotes" &
BACK: DRIF, L=-1e-1
"L1:Q!1": KQUAD, L=0.2, &
! a remark inside the statement
   K1=1.5, N_KICKS=20,
Q2: "L1:Q!1", K1="1.5 chs"
B: SBEN, L=1, ANGLE="pi 8 /", E1=0.1, HGAP=0.01
HALF: LINE=("L1:Q!1", D, B, BA&
CK)
CELL: LINE=(HALF, 2*(Q2, D), -HALF)
OTHER: LINE=(D)
USE, CELL
RETURN
Anything may follow.
"""


def test_the_language_is_read(read, tables):
    path = tables(read("cell.lte", CELL))
    assert [table["name"] for table in path] == [
        *("L1:Q!1", "D", "B", "BACK"),
        *("Q2", "D", "Q2", "D"),
        *("BACK", "B", "D", "L1:Q!1"),
    ]
    assert [table["length"] for table in path[:5]] == [0.2, 0.5, 1, -0.1, 0.2]
    assert (path[0]["k1"], path[4]["k1"]) == (1.5, -1.5)
    assert (path[2]["angle_deg"], path[2]["fringe_integral"]) == (22.5, 0.5)
    edges = [(table["entrance_edge_deg"], table["exit_edge_deg"]) for table in (path[2], path[9])]
    assert edges == [(math.degrees(0.1), 0), (0, math.degrees(0.1))]


@pytest.mark.parametrize(
    ("encoding", "ending", "case"),
    [("utf-8-sig", "\r\n", str.lower), ("utf-16", "\r\n", str), ("cp1252", "\r", str.upper)],
)
def test_how_the_file_was_saved_changes_nothing(read, tables, encoding, ending, case):
    plain = tables(read("plain.lte", CELL))
    saved = tables(read("saved.txt", case(CELL).replace("\n", ending), encoding=encoding))
    assert [table | {"name": ""} for table in saved] == [table | {"name": ""} for table in plain]


def test_the_line_is_the_chosen_the_used_or_the_last(read):
    assert read("a.lte", CELL, "other").line == "OTHER"
    assert read("a.lte", CELL).line == "CELL"
    assert read("a.lte", CELL.partition("USE")[0]).line == "OTHER"
    with pytest.raises(InputError, match="Did you mean OTHER"):
        read("a.lte", CELL, "othre")


def test_an_include_is_found_beside_the_file(read, tables, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "Drifts.lte").write_text("% 3 sto far\nD: DRIF, L=far\nRETURN\n")
    assert read("a.lte", '#include: "parts/drifts.lte"\nL: LINE=(2*D)\n').length == 6


def test_a_rectangular_bend_is_given_by_its_chord(read, tables):
    (bend,) = tables(read("a.lte", 'B: RBEND, L=1, ANGLE="pi 3 /"\nL: LINE=(B)'))
    assert bend["length"] == pytest.approx(math.pi / 3, rel=1e-14, abs=0)
    assert bend["exit_edge_deg"] == pytest.approx(30, rel=1e-14, abs=0)


def test_a_ring_is_known_by_its_bends(read):
    text = 'B: CSBEND, L=1, ANGLE="pi 2 /"\nD: DRIF, L=2\nRING: LINE=(4*(B, D))\nLOOP: LINE=(RING, D)'
    assert read("a.lte", text, "RING").closes
    assert not read("a.lte", text, "LOOP").closes


def test_cavities_and_modes_follow_elegants_conventions(read, tables):
    text = """C: RFCW, L=1, VOLT=5e6, PHASE=70, FREQ=1.3e9, PHASE_REFERENCE=1
    M: RFMODE, RA=4e6, Q=4e4, BETA=3, FREQ=2e9
    T: TRFMODE, RS=6e6, Q=3e4, FREQ=2e9, YFACTOR=0.5
    X: T, PLANE="x"
    L: LINE=(C, M, T, X)"""
    cavity, monopole, both, horizontal = (table["mode"] for table in tables(read("a.lte", text)))
    assert {key: cavity[0][key] for key in ("voltage", "phase_deg", "held")} == dict(voltage=5e6, phase_deg=-20, held=1)
    assert (monopole[0]["r_over_q"], monopole[0]["q_loaded"]) == (100, 1e4)
    # elegant's wake is ω RS/Q sin ωt, and ours is c k² (R/Q)/2 sin ωt.
    omega = 2 * math.pi * 2e9
    wakes = [c * (omega / c) ** 2 * mode["r_over_q"] / 2 for mode in both]
    assert wakes == pytest.approx([omega * 200, omega * 100], rel=1e-12, abs=0)
    assert [mode["polarization_deg"] for mode in both + horizontal] == [0, 90, 0]


def test_a_mode_file_gives_what_single_modes_give(read, tables, tmp_path):
    columns = [("Frequency", "Hz"), ("Q", ""), ("ShuntImpedance", "Ohms/m"), ("beta", "")]
    header = "".join(f'&column name={name}, units="{unit}", type=double &end\n' for name, unit in columns)
    (tmp_path / "modes.sdds").write_text(f"SDDS1\n{header}&data mode=ascii &end\n2\n2e9 3e4 6e6 1\n5e9 1e4 1e6 0\n")
    text = """F: FTRFMODE, FILENAME="modes.sdds", CUTOFF=3e9, YFACTOR=2
    T: TRFMODE, RS=6e6, Q=3e4, BETA=1, FREQ=2e9, YFACTOR=2
    L: LINE=(F, T)"""
    keys = ("frequency", "r_over_q", "q_loaded", "polarization_deg")
    listed, single = ([[mode[key] for key in keys] for mode in table["mode"]] for table in tables(read("a.lte", text)))
    np.testing.assert_allclose(listed, single, rtol=1e-12, atol=0)


def test_matrices_turn_path_length_into_a_position_ahead(read, tables, tmp_path):
    entries = np.eye(6)
    entries[0, 1], entries[4, 5] = 2, 0.3
    given = ", ".join(f"R{i + 1}{j + 1}={entries[i, j]}" for i, j in zip(*entries.nonzero(), strict=True))
    rows = "".join(f"R{i + 1}: {' '.join(map(str, row))}\n" for i, row in enumerate(entries))
    (tmp_path / "arc.txt").write_text(f"An arc\nC: 0 0 0 0 2 0\n{rows}")
    lattice = read("a.lte", f'E: EMATRIX, L=2, {given}\nM: MATR, FILENAME="arc.txt"\nL: LINE=(E, M)')
    for table in tables(for_beam(lattice, ELECTRON, 10 * ELECTRON.rest_energy, {})):
        assert (table["length"], table["matrix"][0][1]) == (2, 2)
        assert table["matrix"][4][5] == pytest.approx(-0.3 + 2 / 10**2, rel=1e-12, abs=0)


def test_k1_refers_to_a_momentum_that_only_change_p0_changes(read, tables):
    text = """Q: QUAD, L=0.1, K1=2
    KEEP: RFCA, L=1, VOLT=1e9, PHASE=90
    FOLLOW: KEEP, CHANGE_P0=1
    L: LINE=(Q, FOLLOW, Q, KEEP, Q, FOLLOW, Q)"""
    first, second, third, fourth = tables(for_beam(read("a.lte", text), ELECTRON, 1e9, {}))[::2]
    assert first["k1"] == second["k1"] == fourth["k1"] == 2
    assert third["gradient"] == pytest.approx(-2 * 2e9 / c, rel=1e-6, abs=0)


def test_a_wiggler_focuses_and_delays_as_a_particle_in_its_field_does(read, tables):
    from scipy.integrate import solve_ivp

    lattice = read("a.lte", "W: CWIGGLER, L=1, PERIODS=20, B_MAX=0.5, SINUSOIDAL=1\nL: LINE=(W)")
    (table,) = tables(for_beam(lattice, ELECTRON, 1e8, {}))
    momentum, k = ELECTRON.momentum(1e8), 2 * math.pi * 20

    def slopes(z, state):
        position, direction = state[:3], state[3:6]
        field = 0.5 * np.array([0, np.cosh(k * position[1]) * np.cos(k * z), -np.sinh(k * position[1]) * np.sin(k * z)])
        return np.array([*direction, *(-c / momentum * np.cross(direction, field)), 1]) / direction[2]

    end = solve_ivp(slopes, (0, 1), [0, 1e-6, 0, 0, 0, 1, 0], rtol=1e-9, atol=1e-15).y[:, -1]
    assert [row[2] for row in table["matrix"][2:4]] == pytest.approx(end[[1, 4]] / 1e-6, rel=2e-3, abs=0)
    assert table["time"] * c * momentum / 1e8 - 1 == pytest.approx(end[6] - 1, rel=2e-3, abs=0)


def test_one_summary_names_what_is_not_modelled(read):
    text = "S: KSEXT, L=0.2, K2=4\nK: HKICK, KICK=1e-3\nQ: QUAD, L=1, K1=1, DX=1e-3\nUNUSED: ALPH\nL: LINE=(S, K, Q)"
    lattice = read("a.lte", text)
    assert lattice.summary().endswith("would follow: HKICK (K); DX of QUAD (Q). Taken as drifts: KSEXT (S).")
    assert Lattice.from_json(lattice.to_json()) == lattice
    assert read("a.lte", CELL).summary() is None


def test_what_follows_a_missing_comma_is_passed_over_with_a_warning(read, tables):
    lattice = read("a.lte", "Q: QUAD, K1=2 TILT=0.3, L=1\nL: LINE=(Q)")
    assert [tables(lattice)[0][key] for key in ("length", "k1", "tilt_deg")] == [1, 2, 0]
    assert "a comma may be missing: 'TILT=0.3' (Q)" in lattice.summary()


def test_a_matrix_file_may_have_other_labels(read, tables, tmp_path):
    rows = "".join(f"{i}: {' '.join(map(str, row))}\n" for i, row in enumerate(np.eye(6) + 0.5 * np.eye(6, k=1)))
    (tmp_path / "arc.txt").write_text(f"An arc: 0 0 0 0 3 0\n{rows}")
    lattice = read("a.lte", 'M: MATR, FILENAME="arc.txt"\nL: LINE=(M)')
    (table,) = tables(Lattice.from_json(lattice.to_json()))
    assert (table["length"], table["matrix"][0][:2]) == (3, [1, 0.5])
    assert "without the row C (M)" in lattice.summary()


@pytest.mark.parametrize("kind", ["RFMODE", "TRFMODE"])
def test_a_mode_may_stand_for_several_cavities(read, tables, kind):
    one, three = tables(read("a.lte", f"A: {kind}, RS=1e6, Q=1e4, FREQ=2e9\nB: A, NCAVITIES=3\nL: LINE=(A, B)"))
    assert three["mode"][0]["r_over_q"] == pytest.approx(3 * one["mode"][0]["r_over_q"], rel=1e-14, abs=0)


def test_an_element_that_the_deck_replaces_is_not_refused(read):
    assert read("a.lte", "T: TWLA, L=3, EZ=2e7\nL: LINE=(T)", replaced=["t"]).length == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A: ALPH, XMAX=0.1\nL: LINE=(A)", "line 2: the ALPH A is of a type that is not modelled"),
        ('S: SCRIPT, COMMAND="touch ran"\nL: LINE=(S)', "line 2: the SCRIPT S"),
        ('% "touch ran" csh\nL: LINE=(D)', "line 2: .* neither a stored variable nor plain arithmetic"),
        ("B: CSBEND, L=1, ANGLE=0.1, FSE=0.5\nL: LINE=(B)", "line 2: the CSBEND B steers"),
        ("Q: QUAD, L=1, K1=1, FOCUS_HARDER=1\nL: LINE=(Q)", "sets FOCUSHARDER, which is not known"),
        ("C: RFCA, L=1, VOLT=1, Q=1e4\nL: LINE=(C)", "sets Q"),
        ("C: RFCA, L=1, VOLT=1, BODY_FOCUS_MODEL=BEST\nL: LINE=(C)", "BODY_FOCUS_MODEL = 'best'"),
        ("Q: QUAD, L=0.5 2 *\nL: LINE=(Q)", "more than one number"),
        ("S: KSEXT, L=1, K2=3, DX=1e-3\nL: LINE=(S)", "sets DX"),
        ("C: RFCA, VOLT=1, PHASE_REFERENCE=2\nL: LINE=(C, D, C)", "sets PHASE_REFERENCE"),
        ("E: EMATRIX, R12=3\nL: LINE=(E)", "singular"),
        ('Q: QUAD, L=1, K1="unknown 2 *"\nL: LINE=(Q)', "line 2: K1=.*% 1.5 sto unknown"),
        ('Q: QUAD, L="1 0 /"\nL: LINE=(Q)', "no finite value"),
        ("Q: QUAD, L=1,\n K1=2\nL: LINE=(Q)", "line 3: .* end that line with &"),
        ("D: DRIF, L=2\nL: LINE=(D)", "line 2: D is already defined, at .*line 1"),
        ("L: LINE=(D, DD)", 'line 2: .*"DD", which is not defined'),
        ("L: LINE=(D, 2*(D)", "never closed"),
        ("A: LINE=(D, L)\nL: LINE=(A)", "contains itself .L → A → L"),
        ("L: LINE=(1000*(1000*(1000*D)))", "more than 2,000,000 elements"),
        ("L: LINE=(" + "9" * 200 + "*D)", "more than 2,000,000 elements"),
        ("L: LINE=" + "(" * 5000 + "D" + ")" * 5000, "nested more than 100 deep"),
        ("L0: LINE=(D)\n" + "".join(f"L{n + 1}: LINE=(L{n})\n" for n in range(2000)), "nested more than 100 deep"),
        ("#include: a.lte", "line 2: a.lte includes itself"),
        ("#include: absent.lte", "line 2: there is no file 'absent.lte'"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_followed_is_refused_with_its_place(read, tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"{message}.* If elegant reads this file, `sympim-mpi import`"):
        read("a.lte", "D: DRIF, L=1\n" + text)
    assert not (tmp_path / "ran").exists()
