"""Tables of wakes as users have them, the wakes of lattice files, and restarts without either."""

import os
import re
import subprocess

import numpy as np
import pysdds
import pytest
from scipy.constants import c

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, load_deck
from sympim_mpi.cavity.short_range import of_cells
from sympim_mpi.formats.wakes import read_wake
from sympim_mpi.importing.elegant import write_rpn_words

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")


def read(tmp_path, text, columns=None, encoding="utf-8"):
    """Each channel's wake at 0 and 1.5 mm behind the charge, for a structure of 2 m."""
    (path := tmp_path / "wake.txt").write_text(text, encoding=encoding)
    terms = read_wake(path, columns).over(2.0).terms
    return {term.channel: (1e-12 * term.factor * term.curve(np.array([0, 1.5e-3 / c]))).tolist() for term in terms}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("s [mm] Wz [V/pC]\n0 10\n1 8\n3 4\n", None),
        ("Delay (ps);Longitudinal (kV/nC)\n0;10\n3,335641;8,0\n10,006923;4\n", None),
        ("z,W\nm,V/C\n-0.003,4e12\n-0.001,8e12\n0,1e13\n", None),
        ("s/um  WZ/(V/pC/m)\n0 5\n1000 4\n3000 2\n", None),
        ("s [mm] Wz [V/pC]\n-1 0\n0 0\n0 10\n1 8\n3 4\n", None),
        ("s [mm] Wz [V/pC]\n0 5\n1 8\n3 4\n", None),
        ("7 0 10\n7 0.1 8\n7 0.3 4\n", ["skip", "s cm", "Wz V/pC"]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_one_wake_in_many_forms(tmp_path, text, columns, encoding):
    assert read(tmp_path, text, columns, encoding) == {"z": pytest.approx([10, 7])}


def test_a_dipole_wake_serves_both_planes_unless_there_is_another(tmp_path):
    rising = pytest.approx([0, 1500])
    assert read(tmp_path, "s[mm] Wx[V/pC/mm]\n0 0\n2 2\n") == {"xx": rising, "yy": rising}
    assert read(tmp_path, "s[mm] Wx[V/pC/mm] Wy[V/pC/m]\n0 0 0\n2 2 4\n") == {"xx": rising, "yy": pytest.approx([0, 3])}


def test_a_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in (["s (mm)", "Wz (V/pC)"], [0, 10], [1, 8]):
        book.active.append(row)
    book.save(tmp_path / "wake.xlsx")
    assert read_wake(tmp_path / "wake.xlsx").terms[0].curve.values.tolist() == [10e12, 8e12]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 10\n1 8\n", "no header"),
        ("s[mm] Wz\n0 10\n1 8\n", "has no unit"),
        ("s Wz[V/pC]\n0 10\n1 8\n", "has no unit"),
        ("s[mm] Wx[V/pC]\n0 0\n1 8\n", "not a unit like V/C/m"),
        ("s[mm] W[V/pC/m]\n0 10\n1 8\n", "could be a dipole wake"),
        ("s[mm] Wz[V/pC]\n0 10\n2 8\n1 9\n", "line 4: .* turns back"),
        ("s[mm] Wz[V/pC]\n0 10\n", "fewer than two rows"),
        ("s[mm] Wz[V/pC]\n0 0\n1 0\n", "0 in all rows"),
        ("s[mm] Wz[V/pC]\n0 10\n1 nan\n2 3\n", "not a finite number"),
    ],
)
def test_a_table_that_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("rows", "words", "values"),
    [
        ("0 -10\n1 -8\n3 -4\n", "sign is reversed", [10, 7]),
        ("0 0\n1 4\n2 10\n3 4\n", "looks like the potential", [0, 7]),
        ("-1 1\n0 5\n1 8\n3 4\n", "folded behind", [10, 7.75]),
        ("1.5 7\n1.6 6\n", "is a guess", [7, 7]),
    ],
)
def test_a_table_in_doubt(tmp_path, rows, words, values):
    with pytest.warns(ModelWarning, match=words):
        assert read(tmp_path, "s[mm] Wz[V/pC]\n" + rows) == {"z": pytest.approx(values)}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "file: missing"),
        ({"radius": 0.01, "conductivity": 1e7}, "length: missing"),
        ({"frequency": 1e9, "q_loaded": 1}, "shunt_impedance: missing"),
        ({"frequency": 1e9, "radius": 0.01}, "another kind of wake"),
    ],
)
def test_an_element_is_one_kind_of_wake(wakes, keys, words):
    with pytest.raises(InputError, match=words):
        wakes.through_element(**keys)


ELEGANT = """
C: RFCW, L=0.7, FREQ=2.856e9, VOLT={voltage}, CELL_LENGTH=0.35, ZWAKEFILE="cell.sdds", TCOLUMN="t", WZCOLUMN="Wz"
W: WAKE, INPUTFILE="cell.sdds", TCOLUMN="t", WCOLUMN="Wz", FACTOR=3, N_BINS=0
T: TRWAKE, INPUTFILE="cell.sdds", TCOLUMN="t", WXCOLUMN="Wx", WYCOLUMN="Wx", FACTOR=5, YFACTOR=2, DX=5e-4
QUAD: TRWAKE, INPUTFILE="cell.sdds", TCOLUMN="t", WXCOLUMN="Wx", X_DRIVE_EXPONENT=0, X_PROBE_EXPONENT=1, FACTOR=-1
L: LINE=(C, W, T, QUAD)
"""


@pytest.mark.parametrize("voltage", [0, 1e-3])
def test_elegants_factors(wakes, voltage):
    wakes.sdds()
    (path := wakes.folder / "line.lte").write_text(ELEGANT.format(voltage=voltage))
    found = wakes.figures(wakes.run(run={"model": "thin"}, beam=wakes.beam(), route={"file": path}))
    one = wakes.figures(wakes.through_element(file=wakes.table()))
    assert found == pytest.approx(np.multiply(one, [5, 5, 5 / 2 - 1, 10]), rel=3e-3)


def test_a_lattice_without_its_wake_files_runs_and_says_so(wakes):
    (path := wakes.folder / "line.lte").write_text(ELEGANT.format(voltage=0))
    with pytest.warns(ModelWarning, match="files are missing"):
        assert "short_range_J" not in wakes.run(beam=wakes.beam(), route={"file": path})["energy"]


BMAD = """
parameter[e_tot] = 1e9 + m_electron
parameter[particle] = electron
parameter[geometry] = open
beginning[beta_a] = 10
beginning[beta_b] = 10
p: pipe, l = 2, sr_wake = {z_max = 0.1, amp_scale = 1.5, z_scale = 0.8,
  longitudinal = {2e13, 900, 1200, 0.2, none}, longitudinal = {1e13, 100, 0, 0.25, none},
  transverse = {3e14, 300, 700, 0, none, leading}, transverse = {1e14, 200, 500, 0, y_axis, trailing}}
c: lcavity, l = 1, rf_frequency = 1.3e9, voltage = 1e3, sr_wake = {scale_with_length = F,
  longitudinal = {4e13, 500, 0, 0.25, none}}
l: line = (p, c, t, d)
use, l
""".replace(
    "l: line",
    "t: pipe, l = 1, sr_wake = {z_long = {w = {"
    + "".join(f"{-n}e-5 {2e13 * (1 - n / 600) * (n >= 0):.6e},\n" for n in range(600, -601, -1))
    + "}}}\nd: pipe, l = 1, sr_wake = {z_long = {time_based = T, w = {"
    + "".join(f"{n * 1e-5 / c:.12e} {1e13 * (1 - n / 600) * (n >= 0):.6e},\n" for n in range(-600, 601))
    + "}}}\nl: line",
)


def through_bmad_line(wakes, macroparticles):
    (path := wakes.folder / "line.bmad").write_text(BMAD)
    return wakes.run(run={"model": "thin"}, beam=wakes.beam(macroparticles=macroparticles), route={"file": path})


def test_bmads_modes(wakes):
    gain, _, kick_x, kick_y = wakes.figures(through_bmad_line(wakes, 20_000))
    s = (np.arange(3000) + 0.5) * 1e-6
    pairs = 1e-9 * 1e-6 * np.exp(-((s / 6e-4) ** 2)) / (6e-4 * np.sqrt(np.pi))  # charge ahead by s, on average
    z = 0.8 * s
    along = 3 * (2e13 * np.exp(-900 * z) * np.sin(0.4 * np.pi - 1200 * z) + 1e13 * np.exp(-100 * z))
    dipole, quadrupole = 9e14 * np.exp(-300 * z) * np.sin(700 * z), 3e14 * np.exp(-200 * z) * np.sin(500 * z)
    expected = [1e3 - pairs @ (along + 4e13 * np.exp(-500 * s) + 3e13 * (1 - s / 6e-3)), 1e-3 * pairs @ dipole]
    assert [gain, kick_x, kick_y] == pytest.approx([*expected, -5e-4 * pairs @ (dipole + quadrupole)], rel=0.01)


@pytest.mark.programs
def test_bmad_itself(wakes):
    ours = through_bmad_line(wakes, 100_000)
    (wakes.folder / "tao.init").write_text(
        "&tao_design_lattice\n design_lattice(1)%file = 'line.bmad'\n/\n&tao_params\n global%track_type = 'beam'\n/\n"
        "&tao_beam_init\n beam_saved_at = 'end'\n beam_init%n_particle = 20000\n beam_init%bunch_charge = 1e-9\n"
        " beam_init%random_engine = 'quasi'\n beam_init%sig_z = 3e-4\n beam_init%sig_pz = 1e-9\n"
        " beam_init%a_emit = 1e-15\n beam_init%b_emit = 1e-15\n beam_init%center = 1e-3, 0, -5e-4, 0, 0, 0\n/\n"
    )
    asked = {"input": "pipe bunch_params end\nquit\n", "capture_output": True, "text": True, "timeout": 120}
    reply = subprocess.run(["tao", "-noplot"], cwd=wakes.folder, **asked).stdout
    found = dict(re.findall(r"(\w+);REAL;\w;\s*(\S+)", reply))
    theirs = [float(found["centroid_vec_6"]) + 1e-6, float(found["sigma_66"]) ** 0.5]
    theirs += [float(found[f"centroid_vec_{row}"]) for row in (2, 4)]
    assert wakes.figures(ours) == pytest.approx(1e9 * np.array(theirs), rel=0.01)


@pytest.mark.programs
@pytest.mark.parametrize("phase", [-15, 20])
def test_the_example_grows_as_in_elegant(tmp_path, phase):
    deck = load_deck("bns_damping").replace({"cavity.0.mode.0.phase_deg": phase})
    ours = Simulation(deck).run()["beam"]
    drift = {"name": "d", "kind": "drift", "length": 1}
    start = Simulation(Deck(beam=deck.beam, route={"path": ["d"]}, element=[drift])).particles()

    def write(name, **columns):
        units = {"x": "m", "y": "m", "t": "s", "p": "m$be$nc", "Wz": "V/C", "Wx": "V/C/m"}
        declared = [f'&column name={column}, units="{units.get(column, "")}", type=double &end' for column in columns]
        lines = ["SDDS1", *declared, "&data mode=ascii &end"]
        rows = np.column_stack(list(columns.values()))
        np.savetxt(tmp_path / name, rows, header="\n".join([*lines, str(len(rows))]), comments="")

    t = np.arange(3000) * 5e-6 / c
    along, across, _ = (term.curve(t) for term in of_cells(0.0116, 0.0292, 0.035).over(1).terms)
    along[0] /= 2  # elegant lets a bin feel all of its own wake
    write("cell.sdds", t=t, Wz=0.035 * along, Wx=0.035 * across)
    slopes = {f"{plane}p": start[f"p{plane}"] / start["pz"] for plane in "xy"}
    momentum = start["pz"] / deck.beam.particle.rest_energy
    write("bunch.sdds", x=start["x"], y=start["y"], **slopes, t=(start["z"].mean() - start["z"]) / c, p=momentum)
    (tmp_path / "a.lte").write_text(
        f"C: RFCW, L=3.045, VOLT=30e6, PHASE={90 + phase}, FREQ=2.856e9, CHANGE_P0=0, END1_FOCUS=1, END2_FOCUS=1, &\n"
        ' CELL_LENGTH=0.035, WAKEFILE="cell.sdds", TCOLUMN="t", WZCOLUMN="Wz", &\n'
        ' WXCOLUMN="Wx", WYCOLUMN="Wx", N_BINS=0, INTERPOLATE=1, N_KICKS=4\nQ: CHARGE, TOTAL=3e-9\n'
        # Our magnets follow a reference particle that has no wake.
        + "".join(
            f"E{n}: ENERGY, CENTRAL_ENERGY={(5e8 + n * 3e7 * np.cos(np.radians(phase))) / 510998.95}\n"
            for n in range(1, 81)
        )
        + "F: KQUAD, L=0.1, K1=1.5, N_SLICES=2\nD: KQUAD, L=0.2, K1=-1.5, N_SLICES=2\nL: LINE=(Q"
        + "".join(f", &\n F, C, E{n}, D, C, E{n + 1}, F" for n in range(1, 81, 2))
        + ")\n"
    )
    (tmp_path / "a.ele").write_text(
        f"&run_setup lattice=a.lte, p_central={momentum.mean()}, output=a.out &end\n&run_control n_steps=1 &end\n"
        "&sdds_beam input=bunch.sdds &end\n&track &end\n"
    )
    write_rpn_words(tmp_path / "words.rpn")
    environment = os.environ | {"RPN_DEFNS": "words.rpn"}
    run = subprocess.run(["elegant", "a.ele"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-1000:] + run.stderr
    # elegant's own emittance is that of the slopes, which differs where the energy spreads.
    end = {column.name: column.data[0] for column in pysdds.read(str(tmp_path / "a.out")).columns}
    initial = np.sqrt(np.linalg.det(np.cov(start["x"], start["px"], bias=True))) / 510998.95
    final = np.sqrt(np.linalg.det(np.cov(end["x"], end["xp"] * end["p"], bias=True)))
    assert ours["emittance_growth_x_m"] == pytest.approx(final - initial, rel=0.03)
    assert ours["energy_spread_eV"] == pytest.approx(end["p"].std() * 510998.95, rel=0.01)


DECK = """
run = {{ model = "{model}" }}
route = {{ file = "line.lte" }}
element = [{{ name = "W", kind = "wake", file = "wake-zx.txt" }}]

[beam]
charge = "1 nC"
kinetic_energy = "100 MeV"
macroparticles = 300
sigma_x = "0.1 mm"
sigma_y = "0.1 mm"
sigma_z = "0.3 mm"
offset_x = "1 mm"
train = {{ count = 6, frequency = "1.428 GHz" }}

[[cavity]]
name = "C"
shape = "lumped"
length = 0.1
copies = 2
mode = [{{ name = "fundamental", frequency = "2.856 GHz", r_over_q = 200 }}]
"""


def write_deck(wakes, model):
    wakes.sdds()
    wakes.table()
    (wakes.folder / "line.lte").write_text(ELEGANT.format(voltage=1e6))
    (wakes.folder / "deck.toml").write_text(DECK.format(model=model))


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
@pytest.mark.parametrize("model", ["thin", "thick"])
def test_a_restart_needs_no_table(wakes, model, cli, assert_same_results):
    write_deck(wakes, model)
    assert cli("run", "deck.toml", "--output", "unbroken").returncode == 0
    cli("run", "deck.toml", "--output", "run", "--stop-after", 7 if model == "thin" else 150)
    assert '"stopped"' in (wakes.folder / "run" / "summary.json").read_text()
    for name in ("cell.sdds", "wake-zx.txt", "line.lte"):
        (wakes.folder / name).unlink()
    result = cli("restart", "run")
    assert result.returncode == 0, result.stderr
    assert_same_results(wakes.folder / "run", wakes.folder / "unbroken")


def test_a_cavitys_wake_adds_no_allreduce(wakes, mpirun):
    script = f"""
import numpy as np
from sympim_mpi import Deck, Simulation
beam = {wakes.beam(train={"count": 5, "frequency": 1e9})!r}
cavity = {{"shape": "lumped", "length": 1, "copies": 3, "mode": [{{"name": "a", "frequency": 1e9, "r_over_q": 100}}]}}
with_wake = cavity | {{"short_range": {{"file": {str(wakes.table())!r}}}}}
decks = [Deck(run={{"model": "thin"}}, beam=beam, cavity=[one]) for one in (cavity, with_wake)]
plain, shared = (Simulation(deck).run() for deck in decks)
assert shared["timing"]["allreduces"] == plain["timing"]["allreduces"] > 0
from mpi4py import MPI
alone = Simulation(decks[1], comm=MPI.COMM_SELF).run()
for name in ("energy_gain_eV", "energy_spread_eV", "kick_x_eV", "emittance_growth_x_m"):
    np.testing.assert_allclose(shared["beam"][name], alone["beam"][name], rtol=1e-7)
np.testing.assert_allclose(shared["energy"]["short_range_J"], alone["energy"]["short_range_J"], rtol=1e-9)
"""
    for sharing in ("split", "whole"):
        mpirun.script(script, env={"SYMPIM_MPI_SHARE": sharing})


def test_units_may_stand_in_wide_brackets(tmp_path):
    (tmp_path / "wake.csv").write_text("s \uff08mm\uff09,Wz \uff3bV/pC\uff3d\n0,9\n1,8\n2,7.5\n", encoding="utf-8")
    (term,) = read_wake(tmp_path / "wake.csv").terms
    assert term.curve.values == pytest.approx([9e12, 8e12, 7.5e12])
    assert 299792458 * term.curve.delays == pytest.approx([0, 1e-3, 2e-3])
