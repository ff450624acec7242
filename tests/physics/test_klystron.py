"""A continuous beam in gaps and drifts, against the small-signal and ballistic theories, and the klystron."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, m_e
from scipy.special import j1, jn_zeros, jv

from sympim_mpi import Beam, Cavity, Deck, Mode, Output, Probe, Run, Simulation, examples
from sympim_mpi.deck import parse_deck

# The theories are not relativistic, so the beam is slow.
VOLTAGE, RADIUS, ROOT = 200.0, 0.1, jn_zeros(0, 1)[0]
OMEGA, SPEED = ROOT * c / RADIUS, c * np.sqrt(1 - (1 + e * VOLTAGE / (m_e * c**2)) ** -2)
PERIOD = 2 * np.pi / OMEGA


def conductance(angle):
    """Of a gridded gap, in units of I₀/V₀."""
    coupling = np.sinc(angle / (2 * np.pi))
    return coupling * (coupling - np.cos(angle / 2)) / 2


def capacitance(angle):
    """2U/V² of TM010 in a pillbox with that transit angle."""
    return epsilon_0 * np.pi * RADIUS**2 * j1(ROOT) ** 2 / (angle * SPEED / OMEGA)


def gap_deck(angle, current, periods, probes=(), **mode):
    return Deck(
        run=Run(steps_per_period=128, duration=periods * PERIOD),
        beam=Beam(current=current, voltage=VOLTAGE, radius=0, macroparticles=64),
        cavity=[
            Cavity(
                shape="pillbox",
                radius=RADIUS,
                length=angle * SPEED / OMEGA,
                mode=[Mode(name="TM010", **mode)],
            )
        ],
        probe=probes,
        output=Output(every_steps=128),
    )


def growth_rate(deck):
    """Of the mode's energy, per second, once the beam fills the gap."""
    simulation = Simulation(deck)
    simulation.run()
    rows = simulation.history()
    time, energy = rows["time_s"][4:-1], rows["mode_energy_J"][4:-1, 0]
    return np.polyfit(time, np.log(energy), 1)[0]


def test_a_gaps_beam_conductance_follows_the_formula():
    """The beam takes G V²/2 from an energy C V²/2."""
    angles, current, found = np.arange(1, 9.1, 0.5), 1e-4, []
    for angle in angles:
        deck = gap_deck(angle, current, 20, peak_field=0.01 * VOLTAGE / (angle * SPEED / OMEGA))
        found.append(-growth_rate(deck) * capacitance(angle) * VOLTAGE / current)
    assert abs(found - conductance(angles)).max() / conductance(angles).max() < 0.02


def test_an_undriven_gap_oscillates_above_its_starting_current_and_not_below():
    """The mode starts empty; the beam's front rings it."""
    angle, q = 7.5, 1000

    def growth(current):
        simulation, sizes = Simulation(gap_deck(angle, current, 1000, q_loaded=q)), []
        for _ in range(2):
            simulation.step(128 * 300)
            # The steady current displaces the amplitude; what turns in half a period is the oscillation.
            before = simulation.amplitudes()
            simulation.step(64)
            sizes.append(abs(simulation.amplitudes() - before).item())
        return np.log(sizes[1] / sizes[0])

    starting = -OMEGA * capacitance(angle) / q * VOLTAGE / conductance(angle)
    below, above = growth(0.9 * starting), growth(1.1 * starting)
    assert below < 0 < above
    assert np.interp(0, [below, above], [0.9, 1.1]) == pytest.approx(1, abs=0.02)


def test_the_rf_current_of_ballistic_bunching_follows_bessels_function():
    depth, current, angle = 0.02, 1e-9, 1.0
    bunching = np.array([0.3, 0.8, 1.3, 1.841, 2.4, 3.0])
    drifts = 2 * bunching / depth
    probes = [
        Probe(position=(drift + angle / 2) * SPEED / OMEGA, frequency=harmonic / PERIOD)
        for harmonic in (1, 2)
        for drift in drifts
    ]
    simulation = Simulation(gap_deck(angle, current, 55, probes, voltage=depth * VOLTAGE))
    simulation.run()
    rows = simulation.history()
    first, second = rows["bunches/rf_current_A"][-1].reshape(2, -1) / (2 * current)
    assert abs(first / j1(bunching) - 1).max() < 0.02
    assert abs(second - abs(jv(2, 2 * bunching))).max() < 0.02 * jv(2, 3.054)
    # Bunches form round the particle that meets the gain's rising zero, a quarter period before the crest.
    arrival = drifts + angle / 2 - np.pi / 2
    lag = np.exp(1j * (np.radians(rows["bunches/rf_phase_deg"][-1, :6]) + arrival))
    assert abs(np.angle(lag)).max() < 0.1


def test_an_unmodulated_beam_has_no_rf_current_and_carries_its_stated_current():
    simulation = Simulation(gap_deck(3.0, 1e-12, 6, [Probe(position=0.01)]))
    simulation.run()
    rows = simulation.history()
    np.testing.assert_allclose(rows["bunches/charge_C"] / PERIOD, 1e-12, rtol=1e-12)
    np.testing.assert_allclose(np.diff(rows["bunches/time_s"]), PERIOD, rtol=1e-9)
    assert rows["bunches/rf_current_A"].max() < 1e-8 * 1e-12


def klystron(*settings):
    return parse_deck(examples.read("klystron"), "klystron", Path(), settings)


@pytest.mark.filterwarnings("error")
def test_the_klystrons_power_balance_closes():
    simulation = Simulation(klystron("run.steps_per_period=160", "output.every_steps=160"))
    summary = simulation.run()
    rows, tube = simulation.history(), summary["tube"]
    assert summary["beam"]["lost"] == 0
    assert (tube["beam_power_W"], tube["drive_power_W"]) == (40e3, 200)

    def power(name):
        """The mean over the last whole period."""
        return (rows[name][-2] - rows[name][-3]) * 3e9

    spent = 2.0 * rows["bunches/kinetic_energy_eV"][-1]
    stored = (rows["mode_energy_J"][-2] - rows["mode_energy_J"][-3]).sum() * 3e9
    unexplained = 40e3 + power("supplied_energy_J") - spent - power("dissipated_energy_J") - stored
    assert abs(unexplained) / tube["beam_power_W"] < 1e-3
    assert abs(unexplained) / tube["output_power_W"] < 1e-3
    assert summary["energy"]["relative_error"] < 1e-4

    # What the beam has lost comes out, but for the little that the input gap gives or takes.
    assert tube["output_power_W"] == pytest.approx(40e3 - spent, abs=tube["drive_power_W"])
    assert tube["efficiency"] == pytest.approx(tube["output_power_W"] / 40e3)
    assert tube["gain_dB"] == pytest.approx(10 * np.log10(tube["output_power_W"] / 200))


def test_the_small_signal_gain_of_two_gaps_is_the_ballistic_one():
    """Drive to voltage, voltage to current and current to power, each from the equivalent circuit."""
    current, drive, r_over_q, q, angle, drift = 1e-5, 2e-5, 100.0, 50, 2.0, 40.0
    keys = {"frequency": 1 / PERIOD, "r_over_q": r_over_q, "q_loaded": q}
    gap = {"shape": "lumped", "length": angle * SPEED / OMEGA}
    deck = Deck(
        run=Run(steps_per_period=64, duration=200 * PERIOD),
        beam=Beam(current=current, voltage=VOLTAGE, radius=0, macroparticles=32),
        cavity=[
            Cavity(**gap, mode=[Mode(name="input", generator_power=drive, **keys)]),
            Cavity(**gap, position=drift * SPEED / OMEGA, mode=[Mode(name="output", **keys)]),
        ],
    )
    seen = r_over_q * np.sinc(angle / (2 * np.pi)) ** 2  # R/Q at the beam's speed
    rf_current = 2 * current * j1(np.sqrt(4 * seen * q * drive) * drift / (2 * VOLTAGE))
    expected = rf_current**2 * seen * q / 4
    assert Simulation(deck).run()["tube"]["output_power_W"] == pytest.approx(expected, rel=0.01, abs=0)


def test_an_undriven_klystron_is_quiet():
    """The macroparticles' noise repeats in every period, so it is amplified like a drive."""
    summary = Simulation(klystron("cavity.0.mode.0.generator_power=0")).run()
    assert summary["tube"]["output_power_W"] < 1e-6 * summary["tube"]["beam_power_W"]


SHARES = """
import json
from pathlib import Path
from mpi4py import MPI
from sympim_mpi import Simulation, load_deck

for name, field in (("held", 0.12), ("scraped", 0.015)):
    deck = load_deck("tube.toml", ["run.duration=6 ns", f"run.solenoid_field={field}"])
    simulation, counts = Simulation(deck), []
    while not simulation.finished:
        simulation.step(150)
        counts.append(MPI.COMM_WORLD.allgather(len(simulation.particles()["id"])))
    simulation.run(f"{name}_{MPI.COMM_WORLD.size}")
    if MPI.COMM_WORLD.rank == 0:
        Path(f"{name}.json").write_text(json.dumps(counts))
"""


def test_the_klystron_is_the_same_on_two_ranks_and_evenly_shared(mpirun, assert_same_results, tmp_path):
    """With its own solenoid, and with one so weak that much of the beam is lost."""
    (tmp_path / "tube.toml").write_text(examples.read("klystron"), encoding="utf-8")
    for ranks in (1, 2):
        mpirun.script(SHARES, ranks=ranks)
    for name, imbalance in (("held", 1.0), ("scraped", 1.05)):
        assert_same_results(tmp_path / f"{name}_2", tmp_path / f"{name}_1", within=1e-11)
        lost = json.loads((tmp_path / f"{name}_2" / "summary.json").read_text())["beam"]["lost"]
        assert bool(lost) == (name == "scraped")
        counts = np.array(json.loads((tmp_path / f"{name}.json").read_text()))
        assert (counts.max(axis=1) / counts.mean(axis=1)).max() <= imbalance
