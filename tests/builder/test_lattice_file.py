"""A lattice file as a deck's route."""

import warnings

import numpy as np
import pytest

from sympim_mpi import Deck, InputError, ModelWarning, Simulation, route_optics
from sympim_mpi.deck import deck_from_json, deck_to_json

BEAM = {"kinetic_energy": 99.489e6, "charge": 1e-9, "points": [[0, 0, 0]]}  # 100 MeV in all
LINAC = """D: DRIF, L=2
Q: QUAD, L=0.2, K1=1
C: RFCA, L=1, VOLT=20e6, PHASE=70, FREQ=1.3e9, CHANGE_P0=1
L: LINE=(D, C, D, Q, C, D)
"""
# The way from the cavity back to it is 10.5 wavelengths.
ERL = """parameter[particle] = electron
parameter[e_tot] = 100e6
c: lcavity, l = 1, voltage = 50e6, rf_frequency = c_light
back: taylor, l = 9.5
t: taylor, tt12 = 6
q: quadrupole, l = 0.001, k1 = 100
linac: line[multipass] = (c)
erl: line = (linac, back, linac, t, q)
use, erl
"""


@pytest.fixture
def deck_of(tmp_path):
    def deck_of(name, text, beam=BEAM, **tables):
        (tmp_path / name).write_text(text)
        tables.setdefault("run", {"model": "thin", "coupling": "longitudinal"})
        return Deck(beam=beam, route={"file": tmp_path / name}, **tables)

    return deck_of


def lumped(**mode):
    fundamental = {"name": "pi mode", "frequency": 1.3e9, "r_over_q": 1000, **mode}
    return {"name": "c", "shape": "lumped", "length": 0.6, "mode": [fundamental]}


@pytest.mark.parametrize(
    ("cavity", "voltage", "phase"),
    [
        (lumped(), 20e6, -20),
        (lumped(voltage=5e6), 5e6, -20),
        (lumped(phase_deg=0), 20e6, 0),
        (lumped(azimuthal=1, frequency=1.9e9), 20e6, -20),
        ({"name": "C", "shape": "pillbox", "radius": 0.088, "length": 0.1, "max_index": [1, 1, 0]}, 20e6, -20),
    ],
    ids=["neither", "voltage", "phase", "dipoles alone", "pillbox"],
)
def test_a_cavity_replaces_the_files_and_takes_what_it_does_not_state(deck_of, cavity, voltage, phase):
    deck = deck_of("a.lte", LINAC, cavity=[cavity])
    for own in (deck, deck_from_json(deck_to_json(deck))):
        optics = route_optics(own)
        np.testing.assert_allclose(optics.passages["voltage_V"], voltage, rtol=1e-6, atol=0)
        np.testing.assert_allclose(optics.passages["phase_deg"], phase, rtol=0, atol=1e-6)
        centres = optics.passages["position_m"] + cavity["length"] / 2
        np.testing.assert_allclose([*centres, optics.summary["length_m"]], [2.5, 5.7, 8.2], rtol=1e-12, atol=0)


def test_a_travelling_wave_structure_takes_the_files_phase(deck_of):
    structure = {"name": "C", "shape": "travelling", "frequency": 1.3e9, "cells": 6, "phase_advance_deg": 120}
    structure |= {"group_velocity": 0.01, "r_over_q_per_length": 2000}
    with pytest.raises(InputError, match="State its generator_power"):
        route_optics(deck_of("a.lte", LINAC, cavity=[structure]))
    deck = deck_of("a.lte", LINAC, cavity=[structure | {"generator_power": 1e7}])
    for own in (deck, deck_from_json(deck_to_json(deck))):
        np.testing.assert_allclose(route_optics(own).passages["phase_deg"], -20, rtol=0, atol=1e-3)


def test_a_replacement_must_have_a_name_of_the_file(deck_of):
    with pytest.raises(InputError, match=r'cavity\.0\.name: the line L has no element "C2"'):
        route_optics(deck_of("a.lte", LINAC, cavity=[lumped() | {"name": "C2"}]))


def test_a_files_fundamental_is_not_loaded_and_a_mode_without_length_is_its_circuit(deck_of):
    text = LINAC.replace("L: LINE=(D, C,", "M: RFMODE, RA=1e7, Q=1e4, FREQ=2e9\nL: LINE=(M, D, C, M, M,")
    simulation = Simulation(deck_of("a.lte", text))
    simulation.run()
    own_wake = 1e-9 * 2 * np.pi * 2e9 * 1000 / 4  # q k, with k = ω (R/Q)/4
    expected = 2 * 20e6 * np.cos(np.radians(20)) - 3 * own_wake
    assert simulation.summary()["beam"]["energy_gain_eV"] == pytest.approx(expected, abs=1e-3 * own_wake)


@pytest.mark.parametrize(("setting", "ratio"), [("", 2.0), ("expand_lattice\nc\\2[phi0_multipass] = 0.5", 1.0)])
def test_bmads_matrices_and_k1_are_for_its_own_momentum(deck_of, setting, ratio):
    """Without phi0_multipass, Bmad's momentum goes on rising to twice that of the recovered beam."""
    optics = route_optics(deck_of("a.bmad", f"parameter[absolute_time_tracking] = T\n{ERL}{setting}"))
    assert optics.path["kinetic_energy_eV"][-1] == pytest.approx(99.489e6, rel=1e-5, abs=0)
    assert optics.matrices[-2, 0, 1] == pytest.approx(6 / ratio, rel=1e-4, abs=0)
    assert optics.matrices[-1, 1, 0] == pytest.approx(-0.1 * ratio, rel=1e-4, abs=0)


def test_a_phasing_element_overrules_the_files_phase_without_a_warning(deck_of):
    phasing = {"name": "back", "kind": "phasing", "phase_deg": 175}
    text = ERL + "expand_lattice\nc\\2[phi0_multipass] = 0.5"
    with warnings.catch_warnings(record=True, action="always") as caught:
        phases = route_optics(deck_of("a.bmad", text, element=[phasing])).passages["phase_deg"]
    assert phases[1] == pytest.approx(175, abs=1e-6)
    assert [each.message for each in caught if "the file has pass" in str(each.message)] == []


def test_a_phase_that_the_time_of_flight_does_not_give_is_named_and_can_be_mended(deck_of):
    text = ERL.replace("9.5", "9.25") + "expand_lattice\nc\\2[phi0_multipass] = 0.5"
    with pytest.warns(ModelWarning, match=r"line 3 \(c\): the file has pass 2 at a phase of -?180.0°, but .* 90.0°"):
        route_optics(deck_of("a.bmad", text))
    phasing = {"name": "back", "kind": "phasing", "phase_deg": 180}
    phases = route_optics(deck_of("a.bmad", text, element=[phasing])).passages["phase_deg"]
    np.testing.assert_allclose(np.abs(phases), [0, 180], rtol=0, atol=1e-6)


def test_a_bend_that_is_set_for_another_momentum_is_refused(deck_of):
    text = LINAC.replace(", CHANGE_P0=1", "").replace("Q: QUAD,", "Q: SBEN, ANGLE=0.1,")
    with pytest.warns(ModelWarning, match="without CHANGE_P0"), pytest.raises(InputError, match=r"lte, line 2 \(Q\)"):
        route_optics(deck_of("a.lte", text))


def test_another_beam_than_the_files_is_not_taken_in_silence(deck_of):
    text = "parameter[absolute_time_tracking] = T\n" + ERL
    with pytest.raises(InputError, match='is for the species "electron"'):
        route_optics(deck_of("a.bmad", text, BEAM | {"species": "positron"}))
    with pytest.warns(ModelWarning, match=r"starts with the kinetic energy 99\.489 MeV, and the beam with 100 MeV"):
        route_optics(deck_of("a.bmad", text, BEAM | {"kinetic_energy": 100e6}))


@pytest.mark.parametrize(
    ("energy", "steps", "told"), [(5e6, 300, "slips in phase"), (30e6, 1, "n_rf_steps are too few"), (30e6, 10, None)]
)
def test_a_cavity_that_bmad_would_track_otherwise_is_named(deck_of, energy, steps, told):
    text = f"""parameter[particle] = electron; parameter[e_tot] = {energy}
    c: lcavity, l = 1.04, rf_frequency = 1.3e9, voltage = 5e6, phi0 = 0.03, n_rf_steps = {steps}
    l: line = (c)"""
    with warnings.catch_warnings(record=True, action="always") as caught:
        route_optics(deck_of("a.bmad", text, BEAM | {"kinetic_energy": energy - 0.511e6}))
    assert [told in str(each.message) for each in caught] == [True] * bool(told)


def test_elegants_one_turn_map_has_its_stated_optics(deck_of):
    text = "R: ILMATRIX, L=100, NUX=0.3, NUY=0.8, BETAX=5, ALPHAX=1, BETAY=7, ETAX=0.2, ETAPX=0.1, ALPHAC=2e-3"
    optics = route_optics(deck_of("a.lte", text + "\nL: LINE=(R)"))
    found = [optics.summary[key] for key in ("tune_x", "tune_y", "momentum_compaction")]
    found += [optics.path[key][0] for key in ("beta_x_m", "alpha_x", "dispersion_x_m", "dispersion_slope_x")]
    assert found == pytest.approx([0.3, 0.8, 2e-3, 5, 1, 0.2, 0.1], rel=1e-6, abs=0)


def test_a_restart_needs_no_lattice_file(cli, tmp_path, assert_same_results):
    (tmp_path / "a.lte").write_text(LINAC.replace("L: LINE=(D,", "T: TRFMODE, RS=1e7, Q=1e4, FREQ=2e9\nL: LINE=(T, D,"))
    (tmp_path / "a.toml").write_text("""
        run.model = "thin"
        route.file = "a.lte"
        beam = { gamma = 200, charge = 1e-9, points = [[1e-3, 0, 0]], train = { frequency = 1.3e8, count = 20 } }
        [[cavity]]
        name = "C"
        shape = "lumped"
        length = 0.6
        mode = [{ name = "a", frequency = 1.3e9, r_over_q = 9 }]
    """)
    assert cli("run", "a.toml", "--output", "whole").returncode == 0
    assert cli("run", "a.toml", "--output", "parts", "--stop-after", "25").returncode == 75
    (tmp_path / "a.lte").unlink()
    assert cli("restart", "parts").returncode == 0
    assert_same_results(tmp_path / "whole", tmp_path / "parts")
