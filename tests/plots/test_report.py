"""The command `plot` on real runs, and what its pictures hold."""

import base64
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.plots import samples
from sympim_mpi.plots.bunches import draw_bunches, draw_passes, draw_probes
from sympim_mpi.plots.energy import draw_energy
from sympim_mpi.plots.modes import draw_modes, draw_spectrum
from sympim_mpi.plots.phase_space import draw_phase_space
from sympim_mpi.plots.report import draw_folder
from sympim_mpi.plots.style import with_prefix
from sympim_mpi.plots.summary import read_summary
from sympim_mpi.storage.files import open_hdf5
from sympim_mpi.studies.compare import run_comparison
from sympim_mpi.studies.folder import MODELS

NO_MPI = "import sys; sys.modules['mpi4py'] = None; from sympim_mpi.cli import main; main()"
BOX = """
[beam]
charge = "1 nC"
gamma = 50
{beam}

[[cavity]]
shape = "box"
width = "50 cm"
height = "40 cm"
length = "10 cm"
max_index = [3, 3, 1]
"""
GAUSSIAN = BOX.format(beam='macroparticles = 4000\nsigma_x = "1 mm"\nsigma_y = "2 mm"\nsigma_z = "3 mm"')


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_whole_and_quiet_under_mpirun_with_no_mpi_or_display(mpirun, train, tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nbackend: TkAgg\n")
    result = mpirun.start("-c", NO_MPI, "plot", train, env={"DISPLAY": ""}).wait()
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert result.stdout.count("report.html") == 1 and "missing" not in result.stdout
    names = ["voltage", "probes", "modes", "bunches", "energy"]
    page = Page(train / "report.html")
    embedded = [base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links]
    assert embedded == [(train / f"{name}.png").read_bytes() for name in names]
    assert not page.tags & {"script", "b", "link"}
    assert {r"<script>alert(1)</script> $\frac$ & 空洞", r"_<b>$\x$", "relative_error", "q_loaded"} <= set(page.texts)


def test_gains_are_those_of_the_summary_though_the_beam_holds_far_more(opened, train):
    ledger, results = read_summary(train)["energy"], opened(train)
    assert ledger["injected_J"] > 1e3 * ledger["stored_J"]
    flows, balance = draw_energy(results).figure.axes
    ends = {name.partition(":")[0]: curve[-1, 1] for name, curve in curves(flows).items()}
    assert ends == pytest.approx(
        {
            "Gained by the beam": ledger["beam_J"] - ledger["injected_J"],
            "Gained by the field": ledger["stored_J"] - ledger["initial_J"],
            "Into loads and walls": ledger["dissipated_J"],
        }
    )
    assert np.ptp(flows.get_ylim()) < 3 * abs(ends["Gained by the field"])
    assert balance.lines[0].get_ydata()[-1] == pytest.approx(ledger["unexplained_J"], abs=1e-14)
    names = [name.lstrip("\u200b") for axes in draw_modes(results).figure.axes for name in legend(axes)]
    assert names == [r"_<b>$\x$", "dipole"]


def test_bunches_are_told_apart_by_pass(opened, run, train_text):
    folder = run(train_text + train_text[train_text.index("[[arc]]") :])
    results = opened(folder)
    with open_hdf5(folder / "history.h5") as file:
        passes, energies = file["bunches/pass"][:], file["bunches/kinetic_energy_eV"][:]
    bunches = draw_bunches(results)
    energy = bunches.figure.axes[0]
    for number in range(3):
        drawn = curves(energy)[f"Pass {number}"]
        own = energies[passes == number]
        origin = own[0] * ("first bunch" in energy.get_ylabel())
        np.testing.assert_array_equal(drawn, np.column_stack([range(6), own - origin]))
    assert "charge (1 nC)" in bunches.caption and "mean y (0)" in bunches.caption
    assert not any("Charge" in axes.get_ylabel() or "Mean y" in axes.get_ylabel() for axes in bunches.figure.axes)
    passes = draw_passes(results)
    mean_x = next(axes for axes in passes.figure.axes if "Mean x" in axes.get_ylabel())
    assert "slot 5" in passes.caption
    np.testing.assert_allclose(mean_x.lines[0].get_ydata(), [1e-3, -1e-3, 1e-3], rtol=1e-3)  # each arc mirrors x
    # Point bunches carry twice their mean current at any harmonic.
    np.testing.assert_allclose(draw_probes(results).figure.axes[0].lines[0].get_ydata(), [2.0] * 6, rtol=1e-6)


def test_among_many_modes_the_fullest_are_named_and_none_is_dropped(opened, run):
    folder = run(BOX.format(beam="points = [[0.03, 0.02, 0]]"))
    energies = {mode["name"]: mode["energy_J"] for mode in read_summary(folder)["modes"]}
    axes = draw_modes(opened(folder)).figure.axes[0]
    assert legend(axes)[0] == max(energies, key=energies.get) and legend(axes)[8:] == ["Sum of 10 others"]
    assert sum(curve[-1, 1] for curve in curves(axes).values()) == pytest.approx(sum(energies.values()))
    dots = np.concatenate([line.get_ydata() for line in draw_spectrum(opened(folder)).figure.axes[0].lines])
    with open_hdf5(folder / "history.h5") as file:
        np.testing.assert_allclose(np.sort(dots), np.sort(file["mode_energy_J"][:].max(axis=0)))


def test_a_large_bunch_is_sampled_from_the_one_that_was_tracked(opened, run, monkeypatch):
    folder = run(GAUSSIAN, "beam.charge=0")  # so nothing changes x
    with h5py.File(folder / "beam.h5") as file:
        x = file["data/0/particles/electron/position/x"][:]
    picture = draw_phase_space(opened(folder))
    assert [axes.images[0].get_array().max() for axes in picture.figure.axes[:-1]] == [1] * 4
    assert "began with no spread" in picture.caption
    monkeypatch.setattr(samples, "MOST_PARTICLES", 1000)
    before, after = samples.bunch_before(opened(folder)), samples.bunch_after(folder / "beam.h5")
    assert before.total == after.total == 4000
    np.testing.assert_array_equal(np.sort(before.positions[0]), np.sort(x[:1000]))
    np.testing.assert_array_equal(after.positions[0], x[::4])
    np.testing.assert_allclose(after.kinetic_energies, 49 * 510998.95)


def test_a_bunch_from_a_file_is_drawn_only_while_the_file_is_the_same(opened, run, tmp_path):
    path, rows = (
        tmp_path / "bunch.csv",
        "x (mm),y (mm),z (mm),px (eV/c),py (eV/c),pz (MeV/c)\n1,0,0,0,0,20\n2,0,1,0,0,21\n",
    )
    path.write_text(rows)
    folder = run(BOX.format(beam='file = "bunch.csv"').replace("gamma = 50", ""))
    np.testing.assert_allclose(np.sort(samples.bunch_before(opened(folder)).momenta[2]), [20e6, 21e6])
    for spoil, said in (
        (lambda: path.write_text(rows.replace("21", "22")), "has changed"),
        (path.unlink, "no longer"),
    ):
        spoil()
        results = opened(folder)
        assert draw_phase_space(results).figure.axes[0].get_title("left").startswith("After")
        assert said in results.notes[0]


def test_a_killed_run_is_read_from_its_journal(opened, run, train, train_text, tmp_path):
    def kill(steps, _):
        if steps >= 150:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(train_text, "checkpoint.every_steps=150", progress=kill)
    with (tmp_path / "run" / ".journal-steps.f64").open("ab") as journal:
        journal.write(b"half a row")
    killed, whole = opened(tmp_path / "run"), opened(train)
    assert "killed" in killed.notes[0] and killed.modes == whole.modes
    assert 50 <= killed.steps.rows < whole.steps.rows and killed.bunches.rows > 0
    for part, table in ((killed.steps, whole.steps), (killed.bunches, whole.bunches)):
        np.testing.assert_equal(part.row(part.rows - 1), table.row(part.rows - 1))


def test_a_run_stopped_at_once_says_so_and_only_our_stale_pictures_go(cli, run, train_text):
    folder = run(train_text, stop_after=0)
    (folder / "passes.png").write_bytes(b"Software\0sympim-mpi plot")
    (folder / "probes.png").write_bytes(b"the user's own")
    result = cli("plot", folder)
    assert result.returncode == 0 and "stopped early" in result.stdout and "no beam.h5" in result.stdout
    assert not (folder / "passes.png").exists() and (folder / "probes.png").read_bytes() == b"the user's own"


def _drop_column(folder):
    with h5py.File(folder / "history.h5", "r+") as file:
        del file["bunches/x_m"]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda folder: (folder / "summary.json").write_text("{"), "summary.json is damaged"),
        (
            lambda folder: (folder / "summary.json").write_text('{"status": 1}'),
            "its status is missing or wrong",
        ),
        (lambda folder: (folder / "history.h5").write_bytes(b"\x89HDF"), "history.h5 is damaged"),
        (_drop_column, "history.h5 is damaged"),
        (lambda folder: (folder / "beam.h5").write_bytes(b""), "beam.h5 is damaged"),
    ],
)
def test_a_damaged_file_is_named(cli, train, spoil, said):
    spoil(train)
    result = cli("plot", train)
    assert result.returncode == 2 and said in result.stderr and not list(train.glob("*.png"))


def test_a_wrong_folder_is_refused(cli, train, tmp_path):
    (tmp_path / "young").mkdir()
    (tmp_path / "young" / ".journal-steps.f64").touch()
    for arguments, said in (
        (["nowhere"], "no such folder"),
        (["train/beam.h5"], "is a file"),
        (["."], "holds no results. Name a run's own folder, such as train"),
        (["young"], "has written no checkpoint"),
        (["train", "--output", "train/beam.h5/x"], "cannot be written"),
    ):
        result = cli("plot", *arguments)
        assert result.returncode == 2 and said in result.stderr


@pytest.mark.parametrize(
    ("found", "said"),
    [
        ({"threshold_A": 0.015}, "Threshold: 15 mA"),
        ({"threshold_A": None, "stable_up_to_A": 10}, "Stable up to 10 A"),
    ],
)
def test_growth_rates_are_drawn_against_current(tmp_path, found, said):
    trials = [{"current_A": 0.02, "growth_rate_per_s": 5e3}, {"current_A": 0.01, "growth_rate_per_s": -5e3}]
    (picture,) = draw_folder(tmp_path, {"study": "threshold", "trials": trials, **found}).pictures
    (axes,) = picture.figure.axes
    assert legend(axes) == ["Grows", "Decays", said] and axes.get_ylabel() == "Growth rate (1/ms)"
    assert curves(axes)["Grows"].tolist() == [[0.02, 5e3]]


def test_a_comparison_shows_each_model_its_own_figures(tmp_path):
    deck = parse_deck(
        BOX.format(beam="points = [[0.03, 0.02, 0]]"),
        "deck",
        tmp_path,
        ["beam.gamma=1.1", "run.coupling=full"],
    )
    gain = run_comparison(deck, tmp_path, Ranks.alone())["beam"]["energy_gain_eV"]
    (picture,), _, drawn, _ = draw_folder(tmp_path, read_summary(tmp_path))
    bars, gains = picture.figure.axes[0], np.array([gain[model] for model in MODELS])
    assert drawn == deck and gains[0] != gains[-1]
    assert [own[0].get_width() for own in bars.containers] == (gains / np.abs(gains).max()).tolist()
    assert {with_prefix(value, "eV") for value in gains} <= {text.get_text() for text in bars.texts}
