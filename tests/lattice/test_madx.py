"""Our elements, optics and reading of TFS tables, against MAD-X."""

import warnings

import numpy as np
import pytest
from cpymad.madx import Madx

from sympim_mpi import Deck, ModelWarning, route_optics

GAMMA = 1.6  # slow, so that every factor of β shows
SPEED = (1 - GAMMA**-2) ** 0.5
BEAM = {"species": "proton", "gamma": GAMMA, "charge": 1e-12, "points": [[0, 0, 0]]}
RIGIDITY = 938.27208816e6 * GAMMA * SPEED / 299792458
START = {"beta_x": 3.0, "alpha_x": -0.4, "beta_y": 7.0, "alpha_y": 0.9}
MADX_START = {"betx": 3.0, "alfx": -0.4, "bety": 7.0, "alfy": 0.9}
DEGREE = np.pi / 180
ELEMENTS = {
    "drift": ("drift, l=1.7", {"length": 1.7}),
    "quadrupole": ("quadrupole, l=0.4, k1=1.3", {"length": 0.4, "k1": 1.3}),
    "quadrupole by gradient": ("quadrupole, l=0.4, k1=-2.1", {"length": 0.4, "gradient": -2.1 * RIGIDITY}),
    "quadrupole tilted": ("quadrupole, l=0.4, k1=1.3, tilt=20*pi/180", {"length": 0.4, "k1": 1.3, "tilt_deg": 20}),
    "solenoid": ("solenoid, l=0.8, ks=0.9", {"length": 0.8, "ks": 0.9}),
    "solenoid by field": ("solenoid, l=0.8, ks=-0.6", {"length": 0.8, "field": -0.6 * RIGIDITY}),
    "bend": ("sbend, l=1.2, angle=pi/6", {"length": 1.2, "angle_deg": 30}),
    "bend with all it can have": (
        "sbend, l=1.2, angle=-pi/9, k1=-0.4, e1=-5*pi/180, e2=-12*pi/180, hgap=0.03, fint=0.45, tilt=35*pi/180",
        {"length": 1.2, "angle_deg": -20, "k1": -0.4, "entrance_edge_deg": -5, "exit_edge_deg": -12}
        | {"half_gap": 0.03, "fringe_integral": 0.45, "tilt_deg": 35},
    ),
    "matrix": (
        "matrix, rm11=0.5, rm12=3, rm21=-0.25, rm22=0.5, rm34=2",
        {"matrix": [[0.5, 3, 0, 0], [-0.25, 0.5, 0, 0], [0, 0, 1, 2], [0, 0, 0, 1]]},
    ),
    "marker": ("marker", {}),
    "monitor": ("monitor", {}),
    "aperture": ("collimator, l=0.3", {"length": 0.3, "radius": 0.01}),
}
RING = """
qf: quadrupole, l=0.3, k1=1.9; qd: quadrupole, l=0.3, k1=-1.5; d: drift, l=0.4; bpm: monitor, l=0.1;
ba: rbend, l=1, angle=pi/8, hgap=0.02, fint=0.5;
bb: sbend, l=1, angle=pi/8, k1=0.05, e1=0.1, hgap=0.02, fint=0.4, fintx=0.1;
thin: multipole, knl={0, 0.03}; six: sextupole, l=0.2, k2=1; k: hkicker, l=0.1;
cell: line=(qf, d, ba, d, six, thin, qd, bpm, d, bb, k, d); path: line=(8*cell);
"""
COUPLED = """
q: quadrupole, l=0.3, k1=0.5, k1s=0.2, tilt=0.05; d: drift, l=1; s: solenoid, l=0.5, ks=0.3;
b: rbend, l=1, angle=0.2, e1=0.03, k1=0.1, tilt=0.3, hgap=0.02, fint=0.5;
m: multipole, knl={0, 0.1}, ksl={0, 0.05}, tilt=0.1;
e: dipedge, h=0.1, e1=0.2; t: multipole, knl={0.1}, lrad=1; x: matrix, l=0.5, rm12=0.7, rm34=0.2;
path: line=(d, q, b, s, m, d, e, t, x, q);
"""


@pytest.fixture
def madx(tmp_path):
    with Madx(stdout=False, cwd=tmp_path) as program:
        program.command.beam(particle="proton", gamma=GAMMA)
        yield program


def in_our_coordinates(table, row):
    """MAD-X's T is −cΔt and its PT is ΔE/pc."""
    scales = np.array([1, 1, 1, 1, SPEED, 1 / SPEED])
    matrix = np.array([[table[f"re{i}{j}"][row] for j in range(1, 7)] for i in range(1, 7)])
    return matrix * np.outer(scales, 1 / scales)


def optics_of(route, twiss=None, **tables):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return route_optics(Deck(beam=BEAM, route=route, **tables), twiss=twiss)


def whole_matrix(optics):
    return np.linalg.multi_dot([np.eye(6), *optics.matrices[::-1]])


def assert_same_optics(optics, table, rows, tolerance):
    for plane in "xy":
        for ours, theirs, factor in (
            (f"beta_{plane}_m", f"bet{plane}", 1),
            (f"alpha_{plane}", f"alf{plane}", 1),
            (f"phase_{plane}_turns", f"mu{plane}", 1),
            (f"dispersion_{plane}_m", f"d{plane}", SPEED),
            (f"dispersion_slope_{plane}", f"dp{plane}", SPEED),
        ):
            expected = factor * table[theirs]
            np.testing.assert_allclose(optics.path[ours][rows], expected, rtol=tolerance, atol=tolerance, err_msg=ours)


@pytest.mark.parametrize("case", ELEMENTS)
def test_each_element_has_madxs_matrix(madx, case):
    definition, keys = ELEMENTS[case]
    madx.input(f"e: {definition}; d: drift, l=1; path: line=(e, d); use, sequence=path;")
    expected = in_our_coordinates(madx.twiss(rmatrix=True, **MADX_START), 1)
    optics = optics_of({"path": ["e"]}, element=[{"name": "e", "kind": case.split()[0], **keys}])
    np.testing.assert_allclose(optics.matrices[1], expected, rtol=0, atol=2e-8)


def test_a_line_of_elements_has_madxs_optics(madx):
    cases = ["drift", "quadrupole", "drift", "bend", "quadrupole by gradient", "aperture", "bend", "drift"] * 2
    names = [f"e{number}" for number in range(len(cases))]
    madx.input("".join(f"{name}: {ELEMENTS[case][0]};" for name, case in zip(names, cases, strict=True)))
    madx.input(f"path: line=({', '.join(names)}); use, sequence=path;")
    table = madx.twiss(**MADX_START)
    elements = [{"name": n, "kind": case.split()[0], **ELEMENTS[case][1]} for n, case in zip(names, cases, strict=True)]
    assert_same_optics(optics_of({"path": names}, START, element=elements), table, [*range(len(names) + 1), -1], 1e-7)


def rows_at_madxs(optics, table):
    """One of MAD-X's elements may be several of ours, all with its name."""
    names = [name.upper() for name in optics.path["name"]]
    rows = [row for row in range(1, len(names)) if names[row + 1 : row + 2] != [names[row]]]
    assert len(rows) == len(table.s)
    return rows


@pytest.mark.parametrize(
    "columns",
    [None, "name, keyword, s, l, betx, alfx, mux, bety, alfy, muy, dx, dpx"],
    ids=["all columns", "Twiss functions alone"],
)
def test_a_rings_tfs_table_gives_madxs_optics_back(madx, tmp_path, columns):
    madx.input(RING + "use, sequence=path;" + (f"select, flag=twiss, column={columns};" if columns else ""))
    table = madx.twiss(file="ring.tfs")
    optics = optics_of({"file": tmp_path / "ring.tfs"})
    assert optics.summary["start"] == "periodic"
    assert_same_optics(optics, table, rows_at_madxs(optics, table), 2e-7)
    tunes = [optics.summary["tune_x"], optics.summary["tune_y"]]
    assert tunes == pytest.approx([table.summary.q1, table.summary.q2], abs=1e-7)
    if columns is None:
        assert optics.summary["momentum_compaction"] == pytest.approx(table.summary.alfa, rel=1e-6, abs=0)


@pytest.mark.parametrize("written", ["all rows", "some rows", "sector map"])
def test_a_coupled_lines_tfs_table_gives_madxs_matrix_back(madx, tmp_path, written):
    madx.input(COUPLED + "use, sequence=path;" + 'select, flag=twiss, pattern="^[qs]";' * (written == "some rows"))
    table = madx.twiss(file="line.tfs", rmatrix=True, sectormap=True, sectorfile="sector.tfs", **MADX_START)
    optics = optics_of({"file": tmp_path / ("sector.tfs" if written == "sector map" else "line.tfs")})
    np.testing.assert_allclose(whole_matrix(optics), in_our_coordinates(table, -1), rtol=0, atol=2e-7)


@pytest.mark.parametrize("matrices", [True, False], ids=["RMATRIX", "Twiss functions"])
def test_a_field_error_that_only_the_tables_optics_hold_is_not_lost(madx, tmp_path, matrices):
    madx.input(RING + "use, sequence=path; select, flag=error, pattern=qf; efcomp, dkn={0, 0.02};")
    table = madx.twiss(file="line.tfs", rmatrix=matrices, **MADX_START)
    with pytest.warns(ModelWarning, match=r"which their own columns do not give: QUADRUPOLE \(QF\)\."):
        optics = route_optics(Deck(beam=BEAM, route={"file": tmp_path / "line.tfs"}))
    assert_same_optics(optics, table, rows_at_madxs(optics, table), 1e-6)


@pytest.mark.parametrize(("gradient", "tolerance"), [(", k1l", 1e-6), ("", 1e-5)])
def test_bends_between_twiss_functions_keep_their_r56(madx, tmp_path, gradient, tolerance):
    columns = "name, keyword, s, l, angle, betx, alfx, mux, bety, alfy, muy, dx, dpx"
    madx.input(f"{RING} use, sequence=path; select, flag=twiss, column={columns}{gradient};")
    table = madx.twiss(file="ring.tfs")
    found = optics_of({"file": tmp_path / "ring.tfs"}).summary["momentum_compaction"]
    assert found == pytest.approx(table.summary.alfa, rel=tolerance, abs=0)


def test_a_coupled_ring_has_madxs_tunes_and_ripken_functions(madx, tmp_path):
    madx.input(RING + "s: solenoid, l=0.5, ks=0.2; ring: line=(path, s); use, sequence=ring;")
    table = madx.twiss(file="ring.tfs", ripken=True)
    optics = optics_of({"file": tmp_path / "ring.tfs"})
    rows = rows_at_madxs(optics, table)
    assert optics.summary["coupled"]
    tunes = [optics.summary["tune_x"], optics.summary["tune_y"]]
    assert tunes == pytest.approx([table.summary.q1, table.summary.q2], abs=1e-7)
    np.testing.assert_allclose(optics.path["beta_x_m"][rows], table.beta11, rtol=1e-6, atol=0)
    np.testing.assert_allclose(optics.path["beta_y_m"][rows], table.beta22, rtol=1e-6, atol=0)


def test_a_tfs_cavity_has_madxs_gain_and_slope(madx, tmp_path):
    madx.input("c: rfcavity, volt=0.002, lag=0.4, freq=200; d: drift, l=1; path: line=(d, c); use, sequence=path;")
    table = madx.twiss(file="line.tfs", rmatrix=True, **MADX_START)
    optics = optics_of({"file": tmp_path / "line.tfs"})
    gain = np.ptp(optics.path["kinetic_energy_eV"])
    assert gain == pytest.approx(table.pt[-1] * table.summary.pc * 1e9, rel=1e-6, abs=0)
    assert whole_matrix(optics)[5, 4] == pytest.approx(in_our_coordinates(table, -1)[5, 4], rel=1e-4, abs=0)
