"""A designer's usual scans end in the figure that is wanted: in the table, the closing lines and the picture."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, mu_0
from scipy.special import j1, jn_zeros

from sympim_mpi import Beam, Cavity, Deck, load_deck, load_results, scan
from sympim_mpi.studies.figures import DECLARED, Figure, closing_rows, row_of

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

Q = "cavity.0.mode.0.q_loaded"
BEAM = Beam(charge="1 nC", kinetic_energy="1 GeV", points=[[0, 0, 0]])


def labels(results):
    return [axes.get_ylabel().partition(" (")[0] for axes in results.figures["scan"].axes]


def test_a_figure_is_found_summed_and_shown():
    figures = [
        Figure("ports.power_W", "Power", "W", digits=3),
        Figure("ring.tune", "Tune", digits=3),
        Figure("mode.name", "Mode", renamed="mode_name", always=True),
    ]
    summary = {"ports": [{"power_W": 1500.0}, {"power_W": None}, {"power_W": 500.0}]}
    assert row_of(figures, summary) == {"power_W": 2000.0, "mode_name": None}
    assert closing_rows(figures, summary) == [("Power", "2 kW")]


@pytest.mark.parametrize("study", DECLARED)
def test_no_two_figures_share_a_column(study):
    columns = [figure.column for figure in DECLARED[study].figures]
    assert len(set(columns)) == len(columns)


def test_forward_power_is_least_at_the_matched_q(cli):
    """P = V²/(4 (R/Q) Q) × (1 + (R/Q) Q I/V)² on the crest, which is least, and all the beam's, at Q = V/((R/Q) I)."""
    voltage, current = 25e6, 2.7e-9 * 3.25e6
    matched = voltage / (1036 * current)
    plain = [f"--set=cavity.0.mode.0.{name}=" for name in ("phase_deg", "microphonics", "max_power", "q0")]
    qualities = f"{Q}={matched / 3}:{matched * 3}:5:log"
    printed = cli("scan", "tesla_pulse", *plain, "--set=output.every_steps=999", "--vary", qualities, "--output", "q")
    results = load_results("q")
    table = results.tables["scan"]
    forward = voltage**2 / (4 * 1036 * table[Q]) * (1 + table[Q] / matched) ** 2
    np.testing.assert_allclose(table["forward_power_W"], forward, rtol=1e-3)
    np.testing.assert_allclose(table["reflected_power_W"], forward - voltage * current, rtol=0, atol=200)
    assert "kW in case 2 to " in next(line for line in printed.stdout.splitlines() if line.startswith("Forward"))
    assert labels(results)[:2] == ["Forward power", "Reflected power"]


def test_a_scan_of_modes_follows_the_pillbox_and_lists_every_mode(tmp_path):
    cavity = Cavity(shape="pillbox", radius="10 cm", length="8 cm", max_index=[2, 3, 2])
    results = scan(Deck(beam=BEAM, cavity=[cavity]), tmp_path, vary={"cavity.0.radius": "8cm:12cm:3"}, study="modes")
    table, modes = results.tables["scan"], results.tables["modes"]
    radius, zero = table["cavity.0.radius_m"], jn_zeros(0, 1)[0]
    transit = np.sinc(zero * 0.08 / (2 * np.pi * radius))
    np.testing.assert_allclose(table["frequency_Hz"], zero * c / (2 * np.pi * radius), rtol=1e-12)
    r_over_q = 2 * mu_0 * c * 0.08 * transit**2 / (np.pi * radius * zero * j1(zero) ** 2)
    np.testing.assert_allclose(table["r_over_q_Ohm"], r_over_q, rtol=1e-8)
    assert labels(results) == ["Frequency", "R/Q"]

    assert modes.groupby("case").size().min() > 12
    assert modes[modes["name"] == "TM010"]["frequency_Hz"].tolist() == table["frequency_Hz"].tolist()
    shutil.rmtree(tmp_path / "rows")
    assert load_results(tmp_path).tables["modes"].dropna(axis=1).equals(modes.dropna(axis=1))


def test_a_scan_of_an_iris_gives_the_published_figures_of_the_tesla_cell(tmp_path):
    """Aune et al., Phys. Rev. ST Accel. Beams 3, 092001: G = 270 Ω, 2.0, 4.26 mT/(MV/m) and a coupling of 1.87 %."""
    monopoles = ("tune_to=", "band=", "max_azimuthal=0", "max_frequency=1.4 GHz")
    deck = load_deck("elliptical_cavity", [f"cavity.0.{setting}" for setting in monopoles])
    results = scan(deck, tmp_path, vary={"cavity.0.mid_cell.iris_radius": ["35 mm", "36 mm"]}, study="modes")
    tesla, wider = results.tables["scan"].to_dict("records")
    published = {"geometry_factor_Ohm": 270, "epk_over_eacc": 2.0, "bpk_over_eacc_mT_per_MV_per_m": 4.26}
    for column, value in (published | {"cell_coupling": 0.0187}).items():
        assert tesla[column] == pytest.approx(value, rel=0.02), column
    # The coupling through a small hole grows with the cube of its radius.
    assert wider["cell_coupling"] / tesla["cell_coupling"] == pytest.approx((36 / 35) ** 3, rel=0.02)
    assert wider["flatness"] < tesla["flatness"]
    assert labels(results) == ["Frequency", "R/Q", "Epk / Eacc", "Bpk / Eacc"]


def test_the_coupling_of_inner_cells_is_that_of_their_zero_and_pi_modes():
    cells = load_deck("inner_cells")
    (coupling,) = scan(cells, vary={"cavity.0.cells": [3]}, study="modes").tables["scan"]["cell_coupling"]
    ends = {"cavity.0.ends": [["metal"] * 2, ["magnetic"] * 2]}
    zero, pi = scan(cells.replace({"cavity.0.cells": 1}), vary=ends, study="modes").tables["scan"]["frequency_Hz"]
    assert coupling == pytest.approx(2 * (pi - zero) / (pi + zero), rel=1e-3)


def test_a_histogram_of_hom_power_follows_each_drawn_resonance():
    """A mode that lies δf from a line of the beam's current takes I² (R/Q) Q / (1 + (2Q δf/f)²)."""
    beam = {"beam.train.frequency": "1.3 GHz", "beam.charge": "10 pC"}
    mode = {"name": "a", "frequency": "2.6 GHz", "r_over_q": 10, "q_loaded": 1e4}
    cavity = Cavity(shape="lumped", length=0.05, mode=[mode], frequency_spread="1 MHz", q_spread=0.3)
    results = scan(Deck(beam=BEAM, cavity=[cavity]).replace(beam), seeds=20, study="modes")
    drawn = results.tables["modes"]
    detuning = 2 * drawn["q_loaded"] * (drawn["frequency_Hz"] / 2.6e9 - 1)
    expected = 13e-3**2 * 10 * drawn["q_loaded"] / (1 + detuning**2)
    np.testing.assert_allclose(results.tables["scan"]["hom_power_W"], expected, rtol=2e-3)
    (power,) = (figure for figure in results.summary["changed"] if figure["column"] == "hom_power_W")
    assert power["mean"] == pytest.approx(expected.mean(), rel=2e-3)
    (axes,) = results.plot("hom_power_W").axes
    assert sum(bar.get_height() for bar in axes.patches) == 20


def test_a_scan_of_wakes_gives_the_loss_factor(tmp_path):
    beam = Beam(charge="1 nC", gamma=1e4, macroparticles=8, sigma_x=0, sigma_y=0, sigma_z="1 cm")
    cavity = Cavity(shape="lumped", length="10 cm", mode=[{"name": "a", "frequency": "1.3 GHz", "r_over_q": 100}])
    table = scan(Deck(beam=beam, cavity=[cavity]), tmp_path, vary={"beam.sigma_z": "1cm,5cm"}, study="wake").tables
    omega = 2 * np.pi * 1.3e9
    expected = omega * 100 / 4 * np.exp(-((omega * table["scan"]["beam.sigma_z_m"] / c) ** 2))
    np.testing.assert_allclose(table["scan"]["loss_factor_V_per_C"], expected, rtol=1e-6)
    assert table["modes"]["loss_factor_V_per_C"].tolist() == table["scan"]["loss_factor_V_per_C"].tolist()


def test_plot_takes_a_column_and_finished_cases_keep_no_checkpoint(cli):
    flags = ("scan", "four_particles", "--vary", "beam.charge=1nC,2nC", "--output")
    cli(*flags, "out")
    cli(*flags, "kept", "--keep-checkpoints")
    assert [len(list(Path(name).glob("cases/*/checkpoints/*"))) for name in ("out", "kept")] == [0, 2]
    assert cli("plot", "out/cases/1").returncode == 0
    for name in ("rows/1.json", "cases/1/summary.json"):  # as if it had been killed just before its end
        Path("out", name).unlink()
    assert cli("restart", "out").returncode == 0
    assert load_results("out").tables["modes"].equals(load_results("kept").tables["modes"])

    assert cli("plot", "out").returncode == 0
    default = Path("out/scan.png").read_bytes()
    assert cli("plot", "out", "--column", "cavity_0_TM110_energy_J").returncode == 0
    assert Path("out/scan.png").read_bytes() != default
    assert "Did you mean stored_J?" in cli("plot", "out", "--column", "stored").stderr
    assert "holds no scan" in cli("plot", "out/cases/1", "--column", "steps").stderr
