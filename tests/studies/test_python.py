"""The studies as functions, and their folders as tables and figures."""

import json
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

from sympim_mpi import (
    InputError,
    Simulation,
    compare_models,
    find_threshold,
    load_deck,
    load_results,
    route_optics,
    scan,
)
from sympim_mpi.run import Tracker

pytestmark = pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")

Q = "cavity.0.mode.0.q_loaded"
SHORT = "beam.train.count=3"


def test_find_threshold_returns_what_the_command_writes(cli, one_mode, one_mode_file):
    cli("threshold", one_mode_file, "--output", "command")
    written = json.loads(Path("command/summary.json").read_text())
    assert find_threshold(one_mode()) == find_threshold(one_mode(), "function") == written
    results = load_results("command")
    assert results.deck == one_mode()
    assert results.tables["trials"].to_dict("records") == written["trials"]
    assert results.figures["threshold"]._repr_png_().startswith(b"\x89PNG")


def test_a_run_opens_as_frames_figures_and_an_openpmd_bunch(one_mode, tmp_path):
    from beamphysics import ParticleGroup

    summary = Simulation(one_mode(SHORT, "probe.0.position=1 mm")).run(tmp_path)
    results = load_results(tmp_path)
    history, bunches = results.tables["history"], results.tables["bunches"]
    with h5py.File(tmp_path / "history.h5") as file:
        assert history["cavity_0_dipole_energy_J"].tolist() == file["mode_energy_J"][:, 0].tolist()
        assert bunches["probe_0_rf_current_A"].tolist() == file["bunches/rf_current_A"][:, 0].tolist()
    assert sorted(zip(bunches["slot"], bunches["pass"], strict=True)) == [(s, p) for s in range(3) for p in range(2)]
    assert results.tables["modes"]["energy_J"].tolist() == [summary["modes"][0]["energy_J"]]
    assert {"energy", "bunches"} <= set(results.figures)
    assert ParticleGroup(results.beam_file).charge == pytest.approx(10e-12, rel=1e-12, abs=0)


def test_a_comparison_opens(one_mode, tmp_path):
    summary = compare_models(one_mode(SHORT), tmp_path)
    results = load_results(tmp_path)
    assert results.summary == summary
    assert results.tables["beam"].loc["kick_x_eV", "thin"] == summary["beam"]["kick_x_eV"]["thin"]
    assert results.beam_file is None
    assert "comparison" in results.figures


def test_a_route_shows_itself_and_its_folder_opens(cli, one_mode, one_mode_file):
    optics = route_optics(one_mode())
    assert "data:image/png" in optics._repr_html_() and "4.405e-09" in optics._repr_html_()
    cli("route", one_mode_file, "--output", "route")
    results = load_results("route")
    assert results.tables["route"]["beta_x_m"].tolist() == optics.path["beta_x_m"].tolist()
    assert list(results.figures) == ["route"]
    assert cli("plot", "route", "--output", "drawn").returncode == 0
    assert sorted(path.name for path in Path("drawn").iterdir()) == ["report.html", "route.png"]


def test_a_scan_takes_numpys_integers_and_one_setting_needs_no_list(one_mode_file, tmp_path):
    deck = load_deck(one_mode_file, SHORT).replace({"cavity.0.q_spread": 0.1})
    assert deck.beam.train.count == 3
    results = scan(deck, tmp_path / "out", vary={"beam.train.count": np.arange(1, 3)}, seeds=np.int64(2))
    assert results.tables["scan"]["status"].tolist() == ["finished"] * 4


def test_a_folder_of_the_first_release_opens():
    folder = Path(__file__).parents[1] / "storage/format_1"
    results = load_results(folder)
    assert (
        results.tables["modes"].to_dict("records")[0] == json.loads((folder / "summary.json").read_text())["modes"][0]
    )


def test_a_scan_gives_back_its_values_even_from_the_table_alone(one_mode, tmp_path):
    names = ["=1+1", "007", "NA", "'a;-b", "<b>é</b>"]
    varied = {"cavity.0.mode.0.name": names, Q: np.geomspace(300, 900, 5)}
    results = scan(one_mode(SHORT, "title=<script>"), tmp_path, vary=varied, together=True)
    table = results.tables["scan"]
    assert table["cavity.0.mode.0.name"].tolist() == names
    assert table[Q].tolist() == varied[Q].tolist()
    assert "&lt;script&gt;" in results._repr_html_() and "<script>" not in results._repr_html_()
    for part in ("rows", "cases"):
        shutil.rmtree(tmp_path / part)
    assert load_results(tmp_path).tables["scan"].equals(table)


def test_an_interrupted_scan_can_be_opened_and_continued(one_mode, tmp_path):
    def interrupt(done, _):
        if not done:
            signal.raise_signal(signal.SIGINT)

    study = {"deck": one_mode(SHORT), "output": tmp_path, "vary": {Q: "100:300:3"}}
    with pytest.raises(KeyboardInterrupt):
        scan(**study, progress=interrupt)
    assert load_results(tmp_path).summary["status"] == "stopped"
    assert scan(**study, resume=True).tables["scan"]["status"].tolist() == ["finished"] * 3


def test_an_interrupted_simulation_goes_on_to_the_same_end(one_mode, monkeypatch):
    deck = one_mode("beam.train.count=20")
    simulation, advance, handler = Simulation(deck), Tracker.advance, signal.getsignal(signal.SIGINT)

    def interrupted_advance(tracker, steps):
        signal.raise_signal(signal.SIGINT)
        advance(tracker, min(steps, 50))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tracker, "advance", interrupted_advance)
        simulation.run()
    assert simulation.steps == 50
    assert signal.getsignal(signal.SIGINT) is handler
    assert simulation.run()["modes"] == Simulation(deck).run()["modes"]


def test_bad_calls_raise_input_errors(one_mode, tmp_path):
    for call, message in (
        (lambda: find_threshold("deck.toml"), "takes a Deck"),
        (lambda: scan(one_mode(), tmp_path, vary=[Q]), "dictionary"),
        (lambda: scan(one_mode(), tmp_path, vary={Q: 3}), "list of values"),
        (lambda: load_results(tmp_path), "holds no results"),
        (lambda: load_results(tmp_path / "absent"), "no such folder"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_deck_shows_its_keys_with_units_in_a_notebook(one_mode):
    html = one_mode("cavity.0.mode.0.name=<i>")._repr_html_()
    assert all(text in html for text in ("2.1 GHz", "10 pC", "4.405 ns", "&lt;i&gt;"))
    assert "<i>" not in html and "detuning" not in html
