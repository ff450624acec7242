"""A ring's threshold against the impedance's formula, and against tracking on either side of it."""

import json
import warnings

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, find_threshold, scan
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.studies.threshold import run_search

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
DAMPING = {"damping_time_x": 2e-3, "damping_time_y": 1e-3, "damping_time_z": 1e-3}
JITTER = {"time_jitter": 1e-13, "offset_jitter": 1e-5}
LOADED = {"held": False, "q_loaded": 2e4, "detuning": -12e3}


def monopole(small, **changes):
    frequency = (327 + small.synchrotron_tune) / small.revolution
    return {"name": "higher", "frequency": frequency, "r_over_q": 20, "q_loaded": 1e4} | changes


def dipole(small, plane, **changes):
    frequency = (330 - 3 - small.tunes[plane]) / small.revolution
    mode = {"name": "dipole", "frequency": frequency, "r_over_q": 50, "q_loaded": 3000, "azimuthal": 1}
    return mode | {"polarization_deg": 90 * (plane == "y")} | changes


@pytest.mark.parametrize(("plane", "damping"), [("x", 500), ("y", 1000), ("z", 1000)])
def test_the_lowest_plane_is_found_with_its_modes(small, plane, damping):
    mode = monopole(small) if plane == "z" else dipole(small, plane)
    weak = dipole(small, "x", name="weak", r_over_q=1e-2), monopole(small, name="faint", r_over_q=1e-2)
    found = find_threshold(small.deck(*weak, mode, ring=DAMPING))
    rate = small.longitudinal_rate(7, mode) if plane == "z" else small.transverse_rate(3, plane, mode)
    assert found["threshold_A"] == pytest.approx(small.current * damping / rate, rel=5e-3, abs=0)
    assert (found["method"], found["plane"], found["coupled_bunch_mode"]) == ("linear", plane, 7 if plane == "z" else 3)
    assert (found["mode"]["name"], found["mode"]["share"]) == (mode["name"], pytest.approx(1, rel=0.01, abs=0))
    assert found["threshold_charge_C"] == pytest.approx(found["threshold_A"] * small.revolution / 10, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "case", ["narrow", "gap", "dipole and gap", "skew", "robinson", "many bunches", "below transition", "ions"]
)
def test_tracking_decays_just_below_the_threshold_and_grows_just_above(small, case):
    modes, changes = {
        "narrow": ([monopole(small, q_loaded=3e6, r_over_q=0.2)], {}),
        "gap": ([monopole(small)], {"train": {"count": 7}, "fundamental": LOADED}),
        "dipole and gap": ([dipole(small, "y", q_loaded=3e4)], {"train": {"pattern": [1, 0.5, 1, 1, 0]}}),
        "skew": ([dipole(small, "x", polarization_deg=40)], {"route": {"path": ["arc", "rf", "arc"]}}),
        "robinson": ([], {"fundamental": LOADED | {"q_loaded": 1e5, "detuning": -2500}}),
        "many bunches": ([monopole(small)], {"train": {"frequency": 1e8}}),
        "below transition": ([monopole(small)], {"arc": {"momentum_compaction": -3e-3}}),
        "ions": ([monopole(small, q_loaded=100), dipole(small, "x", r_over_q=500)], {"beam": {"species": "alpha"}}),
    }[case]
    if case == "ions":
        changes["beam"] |= {"kinetic_energy": 1e11}
    changes["train"] = JITTER | changes.get("train", {})
    deck = small.deck(*modes, ring=DAMPING | {"turns": 60_000}, **changes)
    found = find_threshold(deck)
    below, above = (deck.replace({"beam.charge": share * found["threshold_charge_C"]}) for share in (0.95, 1.05))
    assert Simulation(below).run()["ring"]["verdict"]["state"] == "stable"
    with warnings.catch_warnings(action="ignore"):  # of growth without a rate
        verdict = Simulation(above).run()["ring"]["verdict"]
    assert (verdict["state"], verdict["plane"], verdict["mode"]) == (
        "unstable",
        found["plane"],
        found["coupled_bunch_mode"],
    )


def test_a_dipole_mode_counts_with_the_beta_at_its_own_cavity(small):
    tables = small.tables(dipole(small, "x"), ring=DAMPING)
    tables["element"].append({"name": "straight", "kind": "drift", "length": 16})
    at_waist, beside = (
        find_threshold(Deck(**tables | {"route": {"path": path}}))["threshold_A"]
        for path in (["straight", "rf", "straight", "arc"], ["straight", "straight", "rf", "arc"])
    )
    assert at_waist / beside == pytest.approx(1 + (16 / 8) ** 2, rel=1e-6, abs=0)


def test_a_band_of_growth_below_a_stable_current_is_found(small):
    """The passive cavity lowers the tune as the current rises, which takes the sideband past a narrow mode."""
    third = {"name": "third", "frequency": 1.5e9, "r_over_q": 300, "q_loaded": 3e4, "detuning": 160e3}
    narrow = monopole(small, frequency=327 / small.revolution + 20e3, r_over_q=6, q_loaded=4e5)
    deck = small.deck(
        third, narrow, ring={"damping_time_z": 2e-4}, beam={"charge": 9e-9}, threshold={"max_current": 0.225}
    )
    found = find_threshold(deck)
    assert max(trial["growth_rate_per_s"] for trial in found["trials"] if trial["current_A"] > 0.2) < 0
    assert 0.05 < found["threshold_A"] < 0.13


def test_the_search_by_tracking_finds_the_same_and_can_be_stopped(small, tmp_path):
    deck = small.deck(monopole(small), ring=DAMPING)
    tracked = deck.replace({"threshold.method": "tracking"})
    stops = 0
    while (found := run_search(tracked, tmp_path, Ranks.alone(), resume=True, walltime=1e-9))["status"] == "stopped":
        stops += 1
    assert stops > len(found["runs"]) > 2
    assert (found["method"], found["plane"], found["coupled_bunch_mode"], found["mode"]["name"]) == (
        "tracking",
        "z",
        7,
        "higher",
    )
    assert found["threshold_A"] == pytest.approx(find_threshold(deck)["threshold_A"], rel=3e-3, abs=0)


@pytest.mark.parametrize(
    ("mode", "changes", "words"),
    [
        ({"r_over_q": 2}, {"ring": {"damping_time_z": 0.05}}, "Landau damping"),
        ({"frequency": 1500.135e6, "r_over_q": 300, "q_loaded": 3e4}, {"ring": {"damping_time_z": 1e-5}}, "flattened"),
        ({"frequency": 2e10 + 24e3}, {}, "its shape can oscillate"),
        ({"frequency": 5e9, "r_over_q": 4e3, "q_loaded": 1, "azimuthal": 1}, {}, "couples its transverse modes"),
        ({}, {"fundamental": LOADED | {"feedback": {"gain": 2, "delay": 1e-6}}}, "a feedback regulates"),
    ],
)
def test_what_the_linear_system_leaves_out_is_named(small, mode, changes, words):
    ring = DAMPING | {"energy_spread": 7e-4} | changes.get("ring", {})
    tables = changes | {
        "ring": ring,
        "beam": {"points": None, "macroparticles": 100},
        "threshold": {"method": "linear"},
    }
    with pytest.warns(ModelWarning) as caught:
        find_threshold(small.deck(monopole(small) | mode, **tables))
    assert any(words in str(warning.message) for warning in caught)


def test_a_ring_may_be_stable_to_the_limit_or_end_with_its_equilibrium(small):
    found = find_threshold(small.deck(monopole(small, r_over_q=0.01), ring=DAMPING))
    assert (found["threshold_A"], found["stable_up_to_A"]) == (None, 10.0)
    lossy = {"name": "broad", "frequency": 1e10, "r_over_q": 100, "q_loaded": 1}
    with pytest.warns(ModelWarning, match="no equilibrium above"):
        found = find_threshold(small.deck(lossy, ring=DAMPING, threshold={"max_current": 100}))
    assert found["threshold_charge_C"] == pytest.approx(1.2e6 / (np.pi * 1e10 * 100 / 2), rel=0.02, abs=0)


@pytest.mark.parametrize(
    ("modes", "ring", "message"),
    [
        (0, DAMPING, "no mode is filled by the beam"),
        ({"q_loaded": None}, DAMPING, "cavity.0.q_loaded: missing, so higher is undamped"),
        ({}, {}, "ring.damping_time_z: missing"),
    ],
)
def test_a_ring_without_a_threshold_is_refused(small, modes, ring, message):
    with pytest.raises(InputError, match=message):
        find_threshold(small.deck(*[monopole(small, **modes)] if modes != 0 else [], ring=ring))


def test_seeds_scatter_a_threshold_and_draw_a_runs_noise_anew(small, tmp_path):
    deck = small.deck(monopole(small), ring=DAMPING, cavity={"frequency_spread": 3e4})
    table = scan(deck, study="threshold", seeds=3).tables["scan"]
    assert (table["threshold_A"].nunique(), set(table["plane"])) == (3, {"z"})
    noisy = small.deck(ring=DAMPING | {"turns": 40, "energy_spread": 7e-4}, beam={"points": None, "macroparticles": 30})
    assert scan(noisy, tmp_path, seeds=3).tables["scan"]["ring_sigma_t_s"].nunique() == 3
    # A scan of an earlier release gave all its cases the same noise, and goes on like that.
    plan = json.loads((tmp_path / "scan.json").read_text())
    del plan["cases"]["noise_keys"]
    (tmp_path / "scan.json").write_text(json.dumps(plan))
    (tmp_path / "rows/2.json").unlink()
    for path in (tmp_path / "cases/2").glob("*.*"):
        path.unlink()
    lengths = scan(noisy, tmp_path, seeds=3, resume=True).tables["scan"]["ring_sigma_t_s"]
    assert lengths[2] == lengths[0]


def test_the_command_names_the_modes_and_the_way(cli):
    result = cli("threshold", "storage_ring", "--output", "found")
    assert (result.returncode, result.stderr) == (0, "")
    for words in ("7 in z", "higher monopole of cavity 0", "the linear system"):
        assert words in result.stdout
    assert cli("plot", "found").returncode == 0
