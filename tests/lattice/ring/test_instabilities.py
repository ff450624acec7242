"""Coupled-bunch growth rates against the sums of a resonator's impedance over the beam's sidebands."""

import warnings

import numpy as np
import pytest

from sympim_mpi import Simulation

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
JITTER = {"time_jitter": 1e-12, "offset_jitter": 1e-5}


def monopole(small, **changes):
    """On the upper sideband of mode 7."""
    frequency = (327 + small.synchrotron_tune) / small.revolution
    return {"name": "higher", "frequency": frequency, "r_over_q": 20, "q_loaded": 3000} | changes


def dipole(small, plane, **changes):
    """On a lower sideband of mode 3."""
    frequency = (330 - 3 - small.tunes[plane]) / small.revolution
    mode = {"name": "dipole", "frequency": frequency, "r_over_q": 100, "q_loaded": 3000, "azimuthal": 1}
    return mode | {"polarization_deg": 90 * (plane == "y")} | changes


def test_every_longitudinal_mode_grows_as_the_impedance_says(small):
    mode = monopole(small)
    summary = Simulation(small.deck(mode, train=JITTER, ring={"turns": 10_000})).run()
    expected = [small.longitudinal_rate(number, mode) for number in range(small.bunches)]
    assert summary["ring"]["fastest"]["z"]["mode"] == 7
    assert expected[3] < -0.5 * expected[7] < 0
    np.testing.assert_allclose(small.rates(summary, "z"), expected, rtol=0.03, atol=0.003 * max(expected))


@pytest.mark.parametrize("plane", "xy")
def test_every_transverse_mode_grows_as_the_impedance_says(small, plane):
    mode = dipole(small, plane)
    summary = Simulation(small.deck(mode, train=JITTER, ring={"turns": 10_000})).run()
    expected = [small.transverse_rate(number, plane, mode) for number in range(small.bunches)]
    assert summary["ring"]["fastest"][plane]["mode"] == 3
    np.testing.assert_allclose(small.rates(summary, plane), expected, rtol=0.03, atol=0.003 * max(expected))
    assert np.abs(small.rates(summary, "y" if plane == "x" else "x")).max() < 1e-3 * max(expected)


@pytest.mark.parametrize("model", ["linear", "thick"])
@pytest.mark.parametrize("path", [["rf", "arc"], ["arc", "rf"]])
def test_the_other_models_give_the_same_rates(small, model, path):
    modes = monopole(small, r_over_q=100), dipole(small, "x", r_over_q=500)
    deck = small.deck(*modes, train=JITTER, ring={"turns": 1000}, run={"model": model}, route={"path": path})
    summary = Simulation(deck).run()
    assert small.rates(summary, "z")[7] == pytest.approx(small.longitudinal_rate(7, modes[0]), rel=0.03, abs=0)
    assert small.rates(summary, "x")[3] == pytest.approx(small.transverse_rate(3, "x", modes[1]), rel=0.03, abs=0)
    assert summary["energy"]["exchange_error"] < 1e-3


def test_every_model_ends_after_the_same_passage(small):
    """This mode's energy swings by a factor of several from one bunch to the next."""
    runs = [{"model": model} for model in ("thick", "linear")]
    decks = [small.deck(monopole(small), train=JITTER, ring={"turns": 300}, run=run) for run in runs]
    thick, linear = (Simulation(deck).run()["modes"][1]["energy_J"] for deck in decks)
    assert thick == pytest.approx(linear, rel=0.02, abs=0)


def test_radiation_damping_comes_off_every_rate(small):
    mode, damping = monopole(small), {"damping_time_x": 4e-3, "damping_time_y": 5e-3, "damping_time_z": 2e-3}
    summary = Simulation(small.deck(mode, train=JITTER, ring=damping)).run()
    assert small.rates(summary, "z")[7] == pytest.approx(small.longitudinal_rate(7, mode) - 500, rel=0, abs=5)
    np.testing.assert_allclose(small.rates(summary, "x"), -250, rtol=0.01)
    np.testing.assert_allclose(small.rates(summary, "y"), -200, rtol=0.01)


def test_below_transition_the_other_sideband_grows(small):
    mode = monopole(small)
    summary = Simulation(small.deck(mode, train=JITTER, arc={"momentum_compaction": -small.compaction})).run()
    taken = small.current * small.resistance(small.sidebands(0, 0)[2001:], **mode).sum() * 2
    phase = -np.degrees(np.arccos((small.loss + taken) / small.voltage))
    assert summary["ring"]["synchronous_phase_deg"] == pytest.approx(phase, rel=1e-9, abs=0)
    assert small.rates(summary, "z")[3] == pytest.approx(-small.longitudinal_rate(3, mode), rel=0.03, abs=0)


def test_a_mode_that_has_saturated_keeps_the_rate_of_its_linear_growth(small):
    mode = monopole(small, r_over_q=100)
    summary = Simulation(small.deck(mode, train=JITTER, ring={"turns": 60_000})).run()
    assert max(bunch["swing_deg"] for bunch in summary["ring"]["fill"]) > 30
    assert small.rates(summary, "z")[7] == pytest.approx(small.longitudinal_rate(7, mode), rel=0.03, abs=0)
    # What the fast mode leaks into the others must not be taken for their own growth.
    assert np.nanmax(np.delete(small.rates(summary, "z"), 7)) < 0.05 * small.rates(summary, "z")[7]


@pytest.mark.parametrize(("turns", "train", "reason"), [(12, JITTER, "too few turns"), (500, {}, "not excited")])
def test_a_rate_that_cannot_be_measured_is_not_given(small, turns, train, reason):
    ring = Simulation(small.deck(train=train, ring={"turns": turns})).run()["ring"]
    assert {(own["growth_rate_per_s"], own["not_measured"]) for own in ring["coupled_bunch_modes"]} == {(None, reason)}
    assert ring["fastest"]["z"]["mode"] is None


def test_a_pattern_of_even_bunches_has_the_modes_of_those_bunches(small):
    mode, train = monopole(small), JITTER | {"frequency": small.rf, "pattern": [0, 0, 1] + 17 * [0]}
    summary = Simulation(small.deck(mode, train=train)).run()
    assert (summary["ring"]["slots"], summary["ring"]["bunches"], summary["ring"]["fill_is_even"]) == (200, 10, True)
    assert small.rates(summary, "z")[7] == pytest.approx(small.longitudinal_rate(7, mode), rel=0.03, abs=0)


def rates_with_a_gap(small, resonator, filled):
    """The eigenvalues of the bunches' linear equations. The steady wake also gives each bunch its own tune."""
    revolution, resonance = 2 * np.pi / small.revolution, 2 * np.pi * resonator["frequency"]
    lines, times = revolution * np.delete(np.arange(-5000, 5001), 5000), np.arange(filled) * small.revolution / 10
    synchrotron, q_loaded = small.synchrotron_tune * revolution, resonator["q_loaded"]

    def coupling(omega):
        impedance = resonator["r_over_q"] / 2 * q_loaded / (1 + 1j * q_loaded * (omega / resonance - resonance / omega))
        phasors = np.exp(1j * np.outer(times, omega))
        return (phasors * omega * impedance) @ phasors.conj().T

    factor = small.charge * small.slip / (2 * synchrotron * small.energy * small.revolution**2)
    return factor * np.linalg.eigvals(coupling(lines + synchrotron) - np.diag(coupling(lines).sum(axis=1))).real


@pytest.mark.parametrize("filled", [5, 8, 9])
def test_with_a_gap_the_fastest_rate_is_that_of_the_fill_and_no_other_is_made_up(small, filled):
    mode = monopole(small, r_over_q=100, q_loaded=6000)
    summary = Simulation(small.deck(mode, train=JITTER | {"count": filled}, ring={"turns": 30_000})).run()
    fastest, expected = summary["ring"]["fastest"]["z"], rates_with_a_gap(small, mode, filled).max()
    assert (fastest["mode"], fastest["growth_rate_per_s"]) == (7, pytest.approx(expected, rel=0.03, abs=0))
    assert not (np.delete(small.rates(summary, "z"), 7) > 0.05 * expected).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_growth_that_is_still_mixed_with_others_does_not_pass_for_stability(small, seed):
    deck = small.deck(dipole(small, "x"), train=JITTER | {"count": 8, "seed": seed}, ring={"turns": 10_000})
    with warnings.catch_warnings(action="ignore"):
        summary = Simulation(deck).run()
    rate = summary["ring"]["fastest"]["x"]["growth_rate_per_s"]
    assert rate is None or rate > 400 or "may be unstable" in "".join(summary["warnings"])
