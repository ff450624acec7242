"""What makes Python feel like home: completion, safe changes, tables without folders, and Python's own words."""

import inspect
import json
import pydoc
import re
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import sympim_mpi
from sympim_mpi import (
    Cavity,
    InputError,
    Mode,
    Simulation,
    compare_models,
    compute_wake,
    find_threshold,
    list_modes,
    load_deck,
    load_results,
    optimum_coupling,
    route_optics,
    scan,
)
from sympim_mpi.api import calling

TESLA = {"frequency": "1.3 GHz", "r_over_q": 1036, "voltage": "25 MV", "current": "9 mA"}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_help_gives_the_keys_and_nothing_of_pydantic():
    text = pydoc.render_doc(Cavity, renderer=pydoc.plaintext)
    assert re.search(r"frequency_spread : Hz, default 0\n", text)
    assert "model_validate" not in text
    assert inspect.signature(Mode).parameters["detuning"].default == 0
    assert sympim_mpi.__version__ == version("sympim-mpi")


def test_replace_returns_a_checked_copy():
    deck = load_deck("tesla_pulse")
    changes = {"beam.charge": "3 nC", "cavity.0.mode.fundamental.pulse": None, "beam.gamma": np.float64(900)}
    settings = ["beam.charge=3 nC", "cavity.0.mode.0.pulse=", "beam.gamma=900"]
    assert deck.replace(changes) == load_deck("tesla_pulse", settings) != deck == load_deck("tesla_pulse")
    with pytest.raises(InputError, match=r"did you mean.*charge"):
        deck.replace({"beam.chrage": "3 nC"})
    with pytest.raises(InputError, match=r"cavity\.0\.mode\.0\.q0"):
        deck.replace({"cavity.0.mode.0.q_loaded": 1e11})
    with pytest.raises(InputError, match=r"did you mean.*charge"):
        deck.beam.model_copy(update={"chrage": 1e-9})


@pytest.mark.parametrize("name", sympim_mpi.examples.names())
def test_a_deck_survives_replace_unchanged(name):
    assert load_deck(name).replace({}) == load_deck(name)


def test_a_file_comes_before_an_embedded_deck():
    Path("klystron").write_text(sympim_mpi.examples.read("on_axis"), encoding="utf-8")
    assert load_deck("klystron") == load_deck("on_axis")
    with pytest.raises(InputError, match=r"choose one of: .*breakup_above"):
        load_deck("klystrom")


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_results_come_as_tables_and_leave_no_folder():
    deck = load_deck("breakup_above", ["beam.train.count=3"])
    search = find_threshold(deck)
    assert search.tables["trials"].to_dict("records") == json.loads(json.dumps(search))["trials"]
    assert list_modes(deck).tables["modes"]["name"].tolist() == ["dipole"]
    wake = compute_wake(deck)
    assert wake.tables["potential"]["Wx"].tolist() == wake["tables"]["potential"]["Wx"].tolist()
    assert len(route_optics(deck).tables["passages"]) == 2
    assert "thin" in compare_models(load_deck("four_particles")).tables["beam"]
    results = scan(deck, vary={"beam.charge": [1e-12, 2e-12]})
    assert list(Path().iterdir()) == []
    energies = results.tables["modes"]["energy_J"]
    assert energies[1] == pytest.approx(4 * energies[0], rel=1e-3)
    assert results.plot("steps").axes[0].get_ylabel() == "Steps"
    assert "scan" in results.figures and results.folder is None and "<h4>" in results._repr_html_()


def test_a_simulation_has_the_tables_of_its_folder():
    deck = load_deck("tesla_pulse", ["beam.train.count=5", "run.duration=0.6 ms"])
    simulation = Simulation(deck)
    assert re.fullmatch(
        r"<Simulation 'A pulse.*': step 0 of about \d+, t = .*; 1 cavity, 1 mode, .*>", repr(simulation)
    )
    simulation.run()
    assert "finished, t = 600 us" in repr(simulation)
    Simulation(deck).run("out")
    stored = load_results("out").tables
    assert stored.keys() == simulation.tables.keys() >= {"history", "bunches", "port_history", "modes", "ports"}
    for name, frame in simulation.tables.items():
        assert frame.equals(stored[name][frame.columns]), name


def test_errors_speak_python_to_python_and_flags_to_the_shell(cli):
    deck = load_deck("four_particles")
    scan(deck, "--output", vary={"beam.charge": [1e-9]})
    for call, words in (
        (lambda: scan(deck, "./--output", seeds=1, study="mode"), "^study: must be one of"),
        (
            lambda: scan(deck, Path.cwd() / "--output", vary={"beam.charge": [1e-9]}),
            "/--output .*resume=True.*overwrite=True",
        ),
        (lambda: scan(deck), r'like vary=\{"beam.charge": "1nC,2nC"\}, or give seeds\.'),
        (lambda: compute_wake(deck.replace({"cavity": None})), r"Cavity\(...\)"),
        (lambda: load_deck("four_particles", ["beam.chrage=1"]), '^four_particles: setting "beam.chrage=1"'),
    ):
        with pytest.raises(InputError, match=words):
            call()
    assert '--set "beam.chrage=1"' in cli("run", "four_particles", "--set", "beam.chrage=1").stderr


def test_long_work_shows_a_bar_in_a_terminal_and_in_a_notebook_only(monkeypatch, capsys):
    def work():
        scan(load_deck("four_particles"), vary={"beam.charge": [1e-9, 2e-9]})
        return capsys.readouterr()

    monkeypatch.setattr(calling, "PATIENCE", 0.0)
    assert work() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0 cases" in work().err

    shown = []
    display = SimpleNamespace(HTML=str, display=lambda *_, **__: SimpleNamespace(update=shown.append))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with calling.working(SimpleNamespace(rank=0), "cases") as report:
        report(1, 4)
    assert shown == ['<progress value="1" max="4"></progress> 1 cases', ""]


def test_the_power_at_a_stated_q_follows_the_formula_and_is_least_at_the_optimum():
    q_loaded = np.geomspace(1e6, 1e7, 2001)
    found = optimum_coupling(**TESLA, phase_deg=-20, microphonics="40 Hz", q_loaded=q_loaded)
    loading = 1036 * q_loaded * 9e-3 / 25e6
    bracket = (1 + loading * np.cos(np.radians(20))) ** 2 + (2 * q_loaded * 40 / 1.3e9) ** 2
    np.testing.assert_allclose(found.forward_power_W, 25e6**2 / (4 * 1036 * q_loaded) * bracket, rtol=1e-12)

    found = optimum_coupling(**TESLA, microphonics=40, q0=2e7, q_loaded=q_loaded)
    detuning, best_q, power = optimum_coupling(**TESLA, microphonics=40, q0=2e7)
    assert (detuning, type(power)) == (0, float)
    assert found.forward_power_W.min() == pytest.approx(power, rel=1e-6)
    assert q_loaded[found.forward_power_W.argmin()] == pytest.approx(best_q, rel=1e-3)
    grid = optimum_coupling(**TESLA | {"current": ["1 mA", 2e-3], "voltage": [[1e6], [3e6]]})
    np.testing.assert_allclose(grid.forward_power_W, [[1e3, 2e3], [3e3, 6e3]], rtol=1e-12)
    assert optimum_coupling(**TESLA | {"current": 0}).q_loaded == np.inf


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"voltage": 0}, "voltage: must be greater than 0"),
        ({"frequency": 1.3}, "frequency: .*unit is probably missing"),
        ({"current": [1e-3, np.nan]}, "current: must be a finite"),
        ({"current": "9 MV"}, "current: "),
        ({"current": [1, 2], "voltage": [1, 2, 3]}, r"voltage has \(3,\), current has \(2,\)"),
        ({"q0": 1e6, "q_loaded": [1e5, 1e6]}, "q_loaded: must be below q0"),
    ],
)
def test_optimum_coupling_checks_its_input(changes, words):
    with pytest.raises(InputError, match=words):
        optimum_coupling(**TESLA | changes)
