"""Stopping and continuing, on one rank in this process."""

import itertools
import json
import os
import resource
import shutil
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, ModelWarning, RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import load_deck, parse_deck
from sympim_mpi.run import Tracker, runner
from sympim_mpi.storage.folder import list_checkpoints


@pytest.fixture
def run(tmp_path, endless_deck):
    """Run 600 steps of the train into a folder of the test's."""

    def run(name, *settings, **options):
        deck = load_deck(endless_deck, ["run.max_steps=600", *settings])
        return runner.run(deck, tmp_path / name, Ranks.alone(), **options)

    return run


@pytest.fixture
def unbroken(run, tmp_path):
    run("unbroken")
    return tmp_path / "unbroken"


def restart(source, *settings, **options):
    return runner.restart(source, settings, Ranks.alone(), **options)


def checkpoints(folder):
    return list_checkpoints(folder / "checkpoints")


def times(folder):
    with h5py.File(folder / "history.h5") as file:
        return list(file["time_s"])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::sympim_mpi.base.errors.ModelWarning")
@pytest.mark.parametrize("name", examples.names())
def test_every_embedded_deck_restarts_bit_for_bit(name, tmp_path, assert_same_results):
    def deck(*settings):
        return parse_deck(examples.read(name), name, tmp_path, settings)

    # Cut to what takes a moment. A train for the threshold search has no length of its own.
    train = deck().beam.train
    settings = ["beam.macroparticles=500"] if (deck().beam.macroparticles or 0) > 500 else []
    settings += ["beam.train.count=300"] if train and not deck().ring and (train.count or 301) > 300 else []
    settings += [f"run.max_steps={min(deck().run.max_steps or 20_000, 20_000)}"]
    steps = runner.run(deck(*settings), tmp_path / "unbroken", Ranks.alone())["steps"]

    assert runner.run(deck(*settings), tmp_path / "run", Ranks.alone(), stop_after=0)["status"] == "stopped"
    for _ in range(3):
        assert restart(tmp_path / "run", stop_after=max(1, steps * 3 // 10))[0]["status"] == "stopped"
    assert restart(tmp_path / "run")[0]["status"] == "finished"
    assert_same_results(tmp_path / "run", tmp_path / "unbroken")


def test_a_restart_needs_neither_the_map_nor_the_bunch_file(tmp_path, unbroken, assert_same_results):
    z = np.linspace(0, 0.2, 101)
    np.savetxt(tmp_path / "map.txt", np.c_[z, np.sin(np.pi * z / 0.2) ** 4])
    shutil.copy(unbroken / "beam.h5", tmp_path)
    text = """
        beam = { file = "beam.h5", train = { count = 3, frequency = "1 GHz" } }
        [[cavity]]
        shape = "map"
        [[cavity.mode]]
        name = "fundamental"
        file = "map.txt"
        file_columns = ["z m", "Ez"]
        frequency = "1 GHz"
        r_over_q = 100
        voltage = "1 MV"
    """
    deck = parse_deck(text, "deck", tmp_path)
    steps = runner.run(deck, tmp_path / "whole", Ranks.alone())["steps"]
    runner.run(deck, tmp_path / "run", Ranks.alone(), stop_after=steps // 4)
    (tmp_path / "map.txt").unlink()
    (tmp_path / "beam.h5").unlink()
    restart(tmp_path / "run")
    assert_same_results(tmp_path / "run", tmp_path / "whole")


def test_a_death_before_any_rename_or_removal_is_survived(run, tmp_path, unbroken, monkeypatch, assert_same_results):
    """The folder is copied as it stands at each such moment of a run, a stop, and a second run."""
    moments = itertools.count()

    def copying_first(action):
        def act(*arguments, **options):
            shutil.copytree(tmp_path / "run", tmp_path / f"moment-{next(moments)}")
            return action(*arguments, **options)

        return act

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying_first(Path.replace))
        patch.setattr(Path, "unlink", copying_first(Path.unlink))
        run("run", "checkpoint.every_steps=250", "checkpoint.keep=1", stop_after=300)
        run("run", "checkpoint.every_steps=250", "checkpoint.keep=1", resume=True)
    assert next(moments) > 15
    assert not checkpoints(tmp_path / "moment-0")
    for moment in tmp_path.glob("moment-*"):
        run(moment.name, "checkpoint.every_steps=250", "checkpoint.keep=1", resume=True)
        assert_same_results(moment, unbroken)


def test_a_stop_at_every_step_changes_nothing(run, tmp_path, assert_same_results):
    """Bunches enter and leave, and a gap is skipped, within these steps."""
    settings = ["run.max_steps=110", "output.every_steps=1"]
    run("whole", *settings)
    run("run", *settings, stop_after=45)
    while restart(tmp_path / "run", stop_after=1)[0]["status"] == "stopped":
        pass
    assert np.diff(times(tmp_path / "whole")).max() > 10 * 20e-12
    assert_same_results(tmp_path / "run", tmp_path / "whole")


def test_checkpoints_come_on_schedule_and_the_newest_stay(run, tmp_path):
    run("steps", "checkpoint.every_steps=130", "checkpoint.keep=3")
    assert list(checkpoints(tmp_path / "steps")) == [600, 520, 390]
    run("clock", "checkpoint.every=1e-9", "checkpoint.keep=100", stop_after=20)
    assert len(checkpoints(tmp_path / "clock")) > 2
    run("default")
    assert list(checkpoints(tmp_path / "default")) == [600]


def test_a_stop_at_the_last_step_is_a_finish(run):
    assert run("run", stop_after=600)["status"] == "finished"


def test_a_stopped_run_has_its_history_and_summary(run, tmp_path):
    summary = run("run", stop_after=100)
    assert summary == json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["status"], summary["steps"], summary["format_version"]) == ("stopped", 100, 1)
    with h5py.File(tmp_path / "run/history.h5") as file:
        assert file["mode_energy_J"].shape == (len([*range(0, 100, 7), 100]), 3)
        assert file["time_s"][-1] == pytest.approx(summary["time_s"], rel=1e-14, abs=0)
        assert list(file["modes/name"].asstr()) == ["TM110", "TM210", "TM111"]


def test_a_job_whose_time_is_up_at_once_still_advances(run):
    assert run("run", walltime=0)["steps"] > 0


def test_a_signal_during_set_up_stops_the_run_cleanly(run, tmp_path, unbroken, monkeypatch, assert_same_results):
    start = Tracker.start
    monkeypatch.setattr(Tracker, "start", lambda *given: signal.raise_signal(signal.SIGTERM) or start(*given))
    assert run("run")["status"] == "stopped"
    restart(tmp_path / "run")
    assert_same_results(tmp_path / "run", unbroken)


def test_a_built_tracker_runs_off_the_main_thread(endless_deck, tmp_path, unbroken, assert_same_results):
    tracker = Tracker.start(load_deck(endless_deck, ["run.max_steps=600"]), Ranks.alone())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(runner.run_tracker, tracker, tmp_path / "run").result()
    assert_same_results(tmp_path / "run", unbroken)


def test_a_finished_run_is_left_as_it_is(run, unbroken):
    before = contents(unbroken)
    with pytest.raises(InputError, match=r"already holds results.*--resume.*--overwrite"):
        run("unbroken")
    with pytest.raises(InputError, match=r"cavity\.0\.mode\.1"):
        run("unbroken", "cavity.0.mode.1.name=TM110", overwrite=True)
    assert run("unbroken", resume=True)["status"] == restart(unbroken)[0]["status"] == "finished"
    assert contents(unbroken) == before

    shutil.rmtree(unbroken / "checkpoints")
    assert run("unbroken", resume=True)["status"] == "finished"
    with pytest.raises(InputError, match="nothing from which a run can go on"):
        run("unbroken", "beam.charge=2 nC", resume=True)


def test_bad_input_creates_nothing(run, tmp_path):
    with pytest.raises(InputError):
        run("new/run", "cavity.0.mode.1.name=TM110")
    assert not (tmp_path / "new").exists()


def test_overwriting_leaves_nothing_of_the_old_run(run, unbroken):
    run("unbroken", overwrite=True, stop_after=10)
    assert list(checkpoints(unbroken)) == [10]
    assert not (unbroken / "beam.h5").exists()


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("run.max_steps=333", "run.max_steps=600"),
        ("run.duration=5 ns", "run.duration=11 ns"),
        ("beam.train.count=4", "beam.train.count=10"),
    ],
)
def test_a_finished_run_can_be_lengthened(run, tmp_path, assert_same_results, short, long):
    assert run("run", short)["steps"] < run("long", long)["steps"]
    restart(tmp_path / "run", long)
    assert_same_results(tmp_path / "run", tmp_path / "long")


def test_a_stopped_train_can_be_lengthened(run, tmp_path, assert_same_results):
    run("run", "beam.train.count=7", stop_after=100)
    restart(tmp_path / "run", "beam.train.count=10")
    run("long", "beam.train.count=10")
    assert_same_results(tmp_path / "run", tmp_path / "long")


def test_a_changed_output_interval_holds_for_later_restarts(run, tmp_path):
    cut = run("run", stop_after=103)["time_s"]
    restart(tmp_path / "run", "output.every_steps=100", "title=Later", stop_after=1)
    restart(tmp_path / "run")
    run("fine")
    run("coarse", "output.every_steps=100")
    changed, fine, coarse = (times(tmp_path / name) for name in ("run", "fine", "coarse"))
    assert changed == [time for time in fine if time <= cut] + [time for time in coarse if time > cut]


@pytest.mark.parametrize(
    "setting", ["beam.charge=2 nC", "run.step=10 ps", "cavity.0.mode.0.voltage=1 kV", "run.max_steps=50"]
)
def test_a_change_that_contradicts_the_state_is_refused_by_name(run, tmp_path, setting):
    run("run", stop_after=100)
    before = contents(tmp_path / "run")
    with pytest.raises(InputError, match=f"^{setting.partition('=')[0]}"):
        restart(tmp_path / "run", setting)
    with pytest.raises(InputError, match=f"^{setting.partition('=')[0]}"):
        run("run", setting, resume=True)
    assert contents(tmp_path / "run") == before


def test_a_damaged_checkpoint_gives_way_to_the_one_before(run, tmp_path, unbroken, assert_same_results):
    run("run", "checkpoint.every_steps=200", stop_after=450)
    with h5py.File(checkpoints(tmp_path / "run")[450], "r+") as file:
        file["particles/z"][0] += 1e-9
    with pytest.warns(ModelWarning, match=r"450\.h5 is damaged.*Continuing from .*400\.h5"):
        restart(tmp_path / "run")
    assert_same_results(tmp_path / "run", unbroken)


def test_an_older_checkpoint_continues_in_another_folder(run, tmp_path, unbroken, assert_same_results):
    run("run", "checkpoint.every_steps=200", stop_after=450)
    before = contents(tmp_path / "run")
    restart(checkpoints(tmp_path / "run")[400], output=tmp_path / "branch")
    assert_same_results(tmp_path / "branch", unbroken)
    assert contents(tmp_path / "run") == before
    with pytest.raises(InputError, match="already holds results"):
        restart(tmp_path / "run", output=unbroken)


def test_a_lone_checkpoint_continues_without_the_earlier_history(run, tmp_path, unbroken):
    run("run", stop_after=300)
    shutil.copy(checkpoints(tmp_path / "run")[300], tmp_path / "copy.h5")
    with pytest.warns(ModelWarning, match="history up to step 300 is absent"):
        _, folder = restart(tmp_path / "copy.h5")
    assert folder == tmp_path / "copy-continued"
    with h5py.File(folder / "history.h5") as file, h5py.File(unbroken / "history.h5") as whole:
        assert np.array_equal(file["mode_energy_J"], whole["mode_energy_J"][300 // 7 + 1 :])


@pytest.mark.parametrize(("name", "message"), [("absent", "no such folder"), (".", "there is no checkpoint")])
def test_a_restart_with_nothing_to_continue_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        restart(tmp_path / name)


@contextmanager
def files_limited_to(size):
    """Writes beyond that size fail in the kernel, as on a full disk, and for root too."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("failing", "every_steps"), [("step-", 7), ("journal", 1)])
def test_a_full_disk_is_reported_and_costs_no_checkpoint(run, tmp_path, assert_same_results, failing, every_steps):
    setting = f"output.every_steps={every_steps}"
    run("run", setting, stop_after=10)
    before = contents(tmp_path / "run/checkpoints")
    with pytest.raises(RunError, match=f"{failing}.*cannot write: File too large"), files_limited_to(12_000):
        restart(tmp_path / "run")
    assert contents(tmp_path / "run/checkpoints") == before
    restart(tmp_path / "run")
    run("whole", setting)
    assert_same_results(tmp_path / "run", tmp_path / "whole")


def test_an_unwritable_folder_is_refused_before_the_set_up(endless_deck):
    deck, ranks, user = load_deck(endless_deck), Ranks.alone(), os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o555)
        # Root may write anywhere, so it becomes nobody for a moment.
        os.seteuid(user or 65534)
        try:
            with pytest.raises(RunError, match="cannot write"):
                runner.run(deck, Path(folder, "run"), ranks, stop_after=1)
        finally:
            os.seteuid(user)


def test_a_duration_that_ended_in_a_gap_can_be_lengthened(run, tmp_path, assert_same_results):
    sparse = ["beam.train.frequency=1 MHz", "run.max_steps=", "output.every_steps=1"]
    run("run", *sparse, "run.duration=0.5 us")
    restart(tmp_path / "run", "run.duration=1.5 us")
    run("long", *sparse, "run.duration=1.5 us")
    assert_same_results(tmp_path / "run", tmp_path / "long")


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_a_feedback_that_runs_long_without_beam_hears_a_stop_and_goes_on_bit_for_bit(tmp_path, assert_same_results):
    """Its controller acts some 10⁶ times a second, and to follow it to the end at once would take many seconds."""

    def deck(duration):
        return load_deck("tesla_pulse", ["cavity.0.mode.0.pulse=", "beam.train.count=3", f"run.duration={duration} s"])

    tracker, times = Tracker.start(deck(100), Ranks.alone()), []
    for _ in range(6):
        tracker.advance(10**6)
        times.append(tracker.time)
    (port,) = tracker.arrays.modes.rf.ports
    assert times[-1] > times[-2]
    assert np.diff(times).max() < 3e6 * port["sample_time"]  # between two looks for a request to stop

    duration = times[3]
    runner.run(deck(duration), tmp_path / "unbroken", Ranks.alone())
    stopped = runner.run(deck(duration), tmp_path / "run", Ranks.alone(), stop_after=4)
    assert stopped["status"] == "stopped"
    assert stopped["time_s"] == times[1] > 0.1
    runner.restart(tmp_path / "run", [], Ranks.alone())
    assert_same_results(tmp_path / "run", tmp_path / "unbroken")
