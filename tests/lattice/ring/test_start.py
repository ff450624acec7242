"""A run that starts from the equilibrium stays there."""

import json
from math import degrees, pi

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, find_equilibrium, load_results, route_optics, scan

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
LOADED = {"held": False, "q_loaded": 1e4, "detuning": -12e3}
THIRD = {"name": "third", "frequency": 1.5e9, "r_over_q": 300, "q_loaded": 3e4, "detuning": 150e3}
RADIATION = {"damping_time_z": 5e-3, "energy_spread": 7e-4, "turns": 300}
SIZELESS = {"points": None, "macroparticles": 1000, "charge": 1e-8}
GAP = {"count": 8}


def column(ring, name):
    return np.array([bunch[name] for bunch in ring["fill"]])


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({}, 1e-7),
        ({"route": {"path": ["arc", "rf"]}}, 1e-7),
        ({"train": {"pattern": [0, 0, 1, 0.5, 1, 1.2, 0, 1, 1, 1], "delay": 1e-5}}, 1e-7),
        ({"arc": {"momentum_compaction": -3e-3}}, 1e-7),
        ({"beam": {"species": "positron", "charge": 1e-8}}, 1e-7),
        ({"fundamental": LOADED | {"voltage": None, "generator_power": 4e5}}, 1e-7),
        ({"fundamental": LOADED | {"phase_deg": 78.4}}, 1e-7),
        ({"fundamental": LOADED | {"feedback": {"gain": 20, "integral_time": 1e-5, "delay": 2e-7}}}, 0.03),
        ({"run": {"model": "linear"}}, 0.01),
        ({"run": {"model": "thick"}}, 0.01),
    ],
)
def test_rigid_bunches_stand_still_from_the_first_turn(small, changes, most):
    """Their phases span degrees, and `most` is the share of that by which any may move."""
    modes = (
        THIRD | {"detuning": 900e3, "q_loaded": 1e8},
        {"name": "broad", "frequency": 7e6, "r_over_q": 5000, "q_loaded": 3},
    )
    if "run" in changes or "delay" in changes.get("train", ()):  # a broad mode does not outlast a delay
        modes = modes[:1]
    tables = {"fundamental": LOADED, "train": GAP, "ring": {"turns": 200}, "beam": {"charge": 1e-8}} | changes
    ring = Simulation(small.deck(*modes, **tables)).run()["ring"]
    span = ring["equilibrium"]["phase_spread_deg"]
    assert span > 0.1
    assert np.abs(column(ring, "phase_deg") - column(ring, "equilibrium_phase_deg")).max() < 10 * most * span
    assert column(ring, "swing_deg").max() < 10 * most * span


@pytest.mark.parametrize("train", [{}, GAP])
def test_long_bunches_keep_their_lengths_and_phases_and_the_cavities_their_voltages(small, train):
    radiation = RADIATION | {"damping_time_x": 5e-3, "geometric_emittance_x": 6e-9}
    simulation = Simulation(small.deck(THIRD, fundamental=LOADED, ring=radiation, beam=SIZELESS, train=train))
    summary = simulation.run()
    ring, rows = summary["ring"], simulation.tables["bunches"]
    lengths = column(ring, "equilibrium_sigma_t_s")
    assert lengths.min() > 1.3 * 13.8e-12
    np.testing.assert_allclose(rows.groupby("slot")["sigma_t_s"].max(), lengths, rtol=0.03)
    np.testing.assert_allclose(rows.groupby("slot")["sigma_t_s"].min(), lengths, rtol=0.03)
    assert (
        np.abs(column(ring, "phase_deg") - column(ring, "equilibrium_phase_deg")).max()
        < 0.02 * 360 * 5e8 * lengths.min()
    )
    assert ring["energy_spread_eV"] == pytest.approx(7e-4 * 1.5e9, rel=0.01, abs=0)
    assert ring["emittance_x_m"] == pytest.approx(6e-9 * 2936.4, rel=0.02, abs=0)
    assert ring["emittance_y_m"] < 1e-20
    main, third = ring["equilibrium"]["voltages"]
    assert main["voltage_V"] == pytest.approx(1.5e6, rel=1e-9, abs=0)
    assert ring["passive_modes"][0]["voltage_V"] == pytest.approx(
        third["voltage_V"], rel=0.005 + 0.03 * bool(train), abs=0
    )
    assert summary["ports"][0]["forward_power_W"] == pytest.approx(main["generator_power_W"], rel=1e-6, abs=0)
    assert summary["ports"][0]["beam_power_W"] == pytest.approx(main["beam_power_W"], rel=0.01, abs=0)
    assert main["beam_power_W"] + third["beam_power_W"] == pytest.approx(ring["current_A"] * 3e5, rel=1e-3, abs=0)


def test_a_fast_rf_feedback_flattens_the_phases_along_the_fill_as_computed(small):
    regulated = LOADED | {"feedback": {"gain": 60, "integral_time": 1e-6, "delay": 5e-8}}
    ring = {"turns": 2000, "damping_time_z": 5e-5}
    tracked = Simulation(small.deck(fundamental=regulated, train=GAP, ring=ring)).run()["ring"]
    computed, span = column(tracked, "equilibrium_phase_deg"), tracked["phase_spread_deg"]
    without = [bunch["phase_deg"] for bunch in find_equilibrium(small.deck(fundamental=LOADED, train=GAP))["fill"]]
    assert np.ptp(column(tracked, "phase_deg") - computed) < 0.03 * span < 0.1 * np.ptp(computed - without)


def test_a_slow_proton_has_the_textbook_tune_in_the_design_and_in_the_equilibrium(small):
    ring = Simulation(small.deck(beam={"species": "proton", "kinetic_energy": 938.272e6, "charge": 0})).run()["ring"]
    tune = np.sqrt(200 * (0.25 - 3e-3) * 1.5e6 * np.sin(small.phase) / (2 * pi * 0.75 * 2 * 938.272e6))
    assert ring["synchrotron_tune"] == pytest.approx(np.arcsin(pi * tune) / pi, rel=1e-5, abs=0)
    assert ring["equilibrium"]["loaded_synchrotron_tune"] == pytest.approx(ring["synchrotron_tune"], rel=1e-9, abs=0)


def test_a_bunch_is_drawn_with_the_tilt_of_its_place_in_the_ring(small):
    deck = small.deck(ring=RADIATION | {"turns": 30}, beam=SIZELESS, arc={"momentum_compaction": 0.05})
    simulation = Simulation(deck)
    simulation.run()
    lengths = simulation.tables["bunches"]["sigma_t_s"]
    assert np.ptp(lengths) < 0.03 * lengths.mean()  # an upright one would swing by 12 %


def test_unequal_cavities_are_each_followed_by_their_own_loss(small):
    tables = small.tables(route={"path": ["rf", "arc", "weak", "arc"]}, ring={"turns": 100})
    strong = tables["cavity"][0]
    tables["cavity"].append(strong | {"name": "weak", "mode": [strong["mode"][0] | {"voltage": 5e5}]})
    assert column(Simulation(Deck(**tables)).run()["ring"], "swing_deg").max() < 1e-6


def test_a_bucket_far_from_the_design_particle_keeps_its_bunch(small):
    deck = small.deck(fundamental={"phase_deg": -80}, beam={"points": [[0, 0, -0.15]]}, ring={"turns": 300})
    with pytest.warns(ModelWarning, match="The bunches will lie at that phase"):
        summary = Simulation(deck).run()
    assert summary["beam"]["lost"] == 0
    assert summary["ring"]["fill"][0]["equilibrium_phase_deg"] == pytest.approx(
        80 + degrees(small.phase), rel=1e-6, abs=0
    )


def test_each_bunch_of_an_uneven_fill_starts_with_its_own_profile(small):
    broad = {"name": "broad", "frequency": 2e10, "r_over_q": 16000, "q_loaded": 1}
    train, beam = {"pattern": [1, 0.1, 0, 0, 0.5]}, SIZELESS | {"charge": 1e-9}
    simulation = Simulation(small.deck(broad, ring=RADIATION | {"turns": 1}, beam=beam, train=train))
    lengths = column(simulation.run()["ring"], "equilibrium_sigma_t_s")
    assert lengths[0] > 1.2 * lengths[1]
    np.testing.assert_allclose(simulation.tables["bunches"]["sigma_t_s"], lengths, rtol=5e-3)


def test_a_beam_with_sizes_keeps_them_and_its_modes_are_filled_for_those(small):
    beam = SIZELESS | {"sigma_x": 1e-4, "sigma_y": 1e-5, "sigma_z": 1e-3, "energy_spread": 1e-4}
    simulation = Simulation(small.deck(THIRD, ring=RADIATION | {"turns": 2}, beam=beam))
    ring = simulation.run()["ring"]
    assert simulation.tables["bunches"]["sigma_t_s"][0] == pytest.approx(1e-3 / 3e8, rel=0.05, abs=0)
    short_bunches = ring["current_A"] * 300 * 3e4 / np.hypot(1, 2 * 3e4 * 150e3 / 1.5e9)
    assert ring["passive_modes"][0]["voltage_V"] == pytest.approx(short_bunches, rel=0.004, abs=0)
    assert ring["equilibrium"]["passive_voltage_V"] < 0.985 * short_bunches


def test_an_empty_start_has_the_phase_of_the_loss_alone_and_empty_modes(small):
    deck = small.deck(THIRD, ring=RADIATION | {"turns": 2, "start": "empty"}, beam=SIZELESS)
    ring = Simulation(deck).run()["ring"]
    assert ring["synchronous_phase_deg"] == pytest.approx(degrees(small.phase), rel=1e-12, abs=0)
    assert ring["passive_modes"][0]["voltage_V"] == pytest.approx(30 * 1e-8 * pi * 1.5e9 * 300, rel=0.2, abs=0)
    assert (ring["equilibrium"], ring["sigma_t_s"]) == (None, pytest.approx(13.83e-12, rel=0.01, abs=0))


def test_without_an_equilibrium_each_way_in_tells_the_highest_current(small):
    on_resonance, words = (
        THIRD | {"frequency": 5e8, "detuning": 0},
        r"no equilibrium at 250 mA; the highest current that has one is [\d.]+ mA",
    )
    with pytest.raises(InputError, match=words):
        Simulation(small.deck(on_resonance, ring=RADIATION, beam=SIZELESS))
    rigid = small.deck(on_resonance, beam={"charge": 1e-8})
    with pytest.warns(ModelWarning, match=words):
        Simulation(rigid)
    with pytest.warns(ModelWarning, match=words):
        found = find_equilibrium(rigid)
    assert (found["exists"], found["highest_current_A"]) == (False, pytest.approx(1.2e6 / 9e6, rel=0.02, abs=0))
    Simulation(rigid.replace({"ring.start": "empty"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beam": SIZELESS}, "ring.energy_spread: missing; a beam without sizes"),
        ({"beam": SIZELESS | {"energy_spread": 1e-3}, "ring": RADIATION}, "beam.sigma_z: missing"),
        (
            {
                "beam": SIZELESS,
                "ring": RADIATION,
                "fundamental": LOADED | {"generator_power": 1e5, "pulse": {"stop": 1}},
            },
            "follows a pulse",
        ),
        ({"beam": SIZELESS, "ring": RADIATION, "train": {"frequency": 7.5e6}}, "slots are not buckets"),
    ],
)
def test_a_beam_without_sizes_needs_an_equilibrium(small, changes, message):
    with pytest.raises(InputError, match=message):
        Simulation(small.deck(**changes))


def test_an_ideal_flat_potential_is_not_called_unstable(small):
    main = np.arccos(0.2 * 9 / 8)
    third = -1.5e6 * complex(np.cos(main) / 9, np.sin(main) / 3)
    active = {
        "voltage": abs(third),
        "phase_deg": degrees(np.angle(third)),
        "held": True,
        "detuning": 0,
        "q_loaded": None,
    }
    ring = Simulation(small.deck(THIRD | active, ring=RADIATION, beam=SIZELESS)).run()["ring"]
    assert ring["sigma_t_s"] == pytest.approx(ring["equilibrium"]["sigma_t_s"], rel=0.02, abs=0)
    assert ring["sigma_t_s"] > 3 * 13.8e-12
    assert ring["verdict"]["state"] == "stable"


def test_chromatic_is_told_of_where_it_does_nothing(small):
    with pytest.warns(ModelWarning, match="ring.chromatic: does nothing"):
        Simulation(small.deck(ring={"chromatic": True}))
    route_optics(small.deck())


def test_the_command_writes_what_python_returns(cli, tmp_path):
    result = cli("equilibrium", "light_source", "--output", "found")
    assert (result.returncode, result.stderr) == (0, "")
    assert {"profiles.png", "fill.png", "profiles.csv"} <= {path.name for path in (tmp_path / "found").iterdir()}
    summary, profiles = (
        json.loads((tmp_path / "found/summary.json").read_text()),
        load_results(tmp_path / "found").tables["profiles"],
    )
    last = profiles[profiles["slot"] == 27]
    assert np.trapezoid(last["density_per_s"], last["time_s"]) == pytest.approx(1, rel=1e-6, abs=0)
    centre = np.average(last["time_s"], weights=last["density_per_s"])
    assert 360e8 * centre == pytest.approx(summary["fill"][-1]["phase_deg"], rel=1e-6, abs=0)
    assert cli("equilibrium", "light_source", "--output", "found").returncode == 2
    assert "only a stored beam" in cli("equilibrium", "default", "--output", "linac").stderr


def test_a_scan_of_the_detuning_goes_on_where_there_is_no_equilibrium(small):
    deck = Deck(**small.tables(THIRD, ring=RADIATION, beam={"charge": 1e-8}))
    tunings = {"cavity.0.mode.1.detuning": [0, 150e3, 300e3], "cavity.0.mode.1.frequency": [5e8, 1.5e9, 1.5e9]}
    with pytest.warns(ModelWarning, match="case 0: ring: there is no equilibrium"):
        table = scan(deck, vary=tunings, together=True, study="equilibrium").tables["scan"]
    assert table["highest_current_A"].notna().tolist() == [True, False, False]
    assert table["sigma_t_s"][1] > 1.2 * table["sigma_t_s"][2] > 1.2 * 13.9e-12
