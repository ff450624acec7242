"""A ring whose fundamental is loaded by the beam: Robinson's stability, the generator's power, and a gap."""

from math import pi, sin

import numpy as np
import pytest

from sympim_mpi import ModelWarning, Simulation, load_results

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
Q = 2e4


def loaded(detuning, **others):
    return {"held": False, "q_loaded": Q, "detuning": detuning} | others


def robinson_rate(small, detuning):
    """The root of the small oscillation's own equation, in which the beam also shifts the frequency.

    The stated voltage includes what the steady beam induces, so only the sidebands are left.
    """
    bare, carrier = 2 * pi * small.synchrotron_tune / small.revolution, 2 * pi * small.rf
    resonance = carrier + 2 * pi * detuning

    def impedance(omega):
        return 100 * Q / (1 + 1j * Q * (omega / resonance - resonance / omega))

    root = complex(bare)
    for _ in range(100):
        sidebands = sum((own + root) * impedance(own + root) for own in (carrier, -carrier))
        root = np.sqrt(bare**2 - 1j * small.current * small.slip / (small.energy * small.revolution) * sidebands)
    return -root.imag


@pytest.mark.parametrize("detuning", [-8e3, 8e3])
def test_the_sign_of_the_detuning_decides_robinson_stability(small, detuning):
    deck = small.deck(fundamental=loaded(detuning), beam={"points": [[0, 0, 1e-3]]}, ring={"turns": 3000})
    rate = small.rates(Simulation(deck).run(), "z")[0]
    assert np.sign(rate) == np.sign(detuning)
    resonator = {"frequency": small.rf + detuning, "r_over_q": 200, "q_loaded": Q}
    assert rate == pytest.approx(robinson_rate(small, detuning), rel=0.01, abs=0)
    assert rate == pytest.approx(small.longitudinal_rate(0, resonator), rel=0.03, abs=0)


@pytest.mark.parametrize("feedback", [None, {"gain": 2, "integral_time": 1e-4, "delay": 1e-6}])
def test_a_detuned_loaded_ring_keeps_its_energy_for_1e5_turns_at_the_textbook_power(small, feedback):
    detuning, damping = -8e3, {"turns": 100_000, "damping_time_z": 1e-3}
    summary = Simulation(small.deck(fundamental=loaded(detuning, feedback=feedback), ring=damping)).run()
    ring, (port,) = summary["ring"], summary["ports"]
    assert abs(ring["energy_offset_eV"]) < 1e-9 * small.energy
    assert max(abs(bunch["phase_deg"]) for bunch in ring["fill"]) < 0.02
    loading = 200 * Q * small.current / small.voltage
    brackets = (1 + loading * np.cos(small.phase)) ** 2 + (
        2 * Q * detuning / small.rf + loading * sin(small.phase)
    ) ** 2
    assert port["forward_power_W"] == pytest.approx(small.voltage**2 / (4 * 200 * Q) * brackets, rel=2e-3, abs=0)
    assert port["beam_power_W"] == pytest.approx(small.current * small.loss, rel=1e-4, abs=0)
    assert summary["energy"]["exchange_error"] < 1e-8


def test_a_gap_spreads_the_phases_along_the_fill(small, tmp_path):
    train, damping = {"frequency": 40 / small.revolution, "count": 30}, {"turns": 6000, "damping_time_z": 2e-4}
    deck = small.deck(fundamental=loaded(-8e3), train=train, ring=damping, beam={"charge": 1e-9})
    ring = Simulation(deck).run(tmp_path)["ring"]
    assert (ring["bunches"], ring["fill_is_even"]) == (30, False)
    # Each bunch takes ω (R/Q) q/2 from the voltage, and the generator gives back the mean over all slots.
    step = 2 * pi * small.rf * 200 / 2 * 1e-9 * (1 - 30 / 40) / (small.voltage * sin(small.phase))
    phases = np.radians([bunch["phase_deg"] for bunch in ring["fill"]])
    np.testing.assert_allclose(np.diff(phases), -step, rtol=0.03)
    assert ring["phase_spread_deg"] == pytest.approx(np.degrees(29 * step), rel=0.01, abs=0)
    assert "fill" in load_results(tmp_path).figures


@pytest.mark.parametrize(
    ("fundamental", "message"),
    [
        (loaded(0, generator_power=1.5e6**2 / (800 * Q)), r"generator_power: with the beam it leads to 1.4\d MV at 78"),
        ({"held": False}, "nothing restores what the beam"),
    ],
)
def test_a_voltage_that_will_not_last_is_warned_of(small, fundamental, message):
    with pytest.warns(ModelWarning, match=message):
        Simulation(small.deck(fundamental=fundamental))
