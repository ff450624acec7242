"""Space charge with its magnetic force, and through a tube's gaps."""

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, m_e, pi

from sympim_mpi import Beam, Cavity, Deck, InputError, Mode, ModelWarning, Probe, Run, Simulation


def gap(radius, **keys):
    return Cavity(shape="lumped", length="1 cm", radius=radius, mode=[Mode(name="gap", frequency="2856 MHz", **keys)])


def tube(length, space_charge, radius="15.9 mm"):
    return Cavity(shape="pillbox", radius=radius, length=length, space_charge=space_charge)


def test_a_klystron_at_350_kv_has_the_gain_of_space_charge_wave_theory():
    """Without the magnetic force, the theory gives 30.3 dB."""
    figures = {"radius": "15.9 mm", "r_over_q": 40, "q_loaded": 50}
    deck = Deck(
        run=Run(duration="50 ns", solenoid_field="0.4 T", step="8 ps"),
        beam=Beam(current="400 A", voltage="350 kV", radius="11 mm", macroparticles=64),
        cavity=[gap(**figures, generator_power="100 W"), *[tube("25 cm", [0, 4, 16]), gap(**figures)] * 3],
    )
    with pytest.warns(ModelWarning) as told:
        summary = Simulation(deck).run()
    assert summary["tube"]["gain_dB"] == pytest.approx(41.4, abs=1.0)
    assert any("own potential is 7.4% of its voltage" in str(each.message) for each in told)


@pytest.mark.parametrize("gamma", [1.2, 4.0])
def test_the_force_at_a_long_beams_edge_falls_as_one_over_gamma_squared(gamma):
    current, radius, length, speed = 0.01, 0.004, 0.4, c * np.sqrt(1 - gamma**-2)
    beam = Beam(
        current=current, voltage=(gamma - 1) * m_e * c**2 / e, radius=radius, macroparticles=128, frequency="6 GHz"
    )
    run = Run(duration=2.5 * length / speed, step=0.002 / speed)
    simulation = Simulation(Deck(run=run, beam=beam, cavity=[tube(length, [0, 6, 30], radius="6 mm")]))
    simulation.run()
    found = simulation.particles()
    inside = (found["z"] > 0.3) & (found["z"] < 0.38)
    x, y, z, px, py = (found[name][inside] for name in ("x", "y", "z", "px", "py"))
    # In a uniform beam E_r = I r / 2πε₀vb², and the magnetic force leaves 1/γ² of it.
    kicks = current / (2 * pi * epsilon_0 * speed * radius**2 * gamma**2) * z * c / speed
    assert (x * px + y * py).sum() == pytest.approx((kicks * (x * x + y * y)).sum(), rel=0.04, abs=0)


def currents(cavities, **run):
    buncher = gap("4 mm", r_over_q=1e-3, voltage="500 V")
    deck = Deck(
        run=Run(duration="2.5 ns", solenoid_field="0.15 T", step="7 ps", **run),
        beam=Beam(current="2 A", voltage="20 kV", radius="2.6 mm", macroparticles=32),
        cavity=[buncher, *cavities],
        probe=[Probe(position="9.5 cm")],
    )
    simulation = Simulation(deck)
    summary = simulation.run()
    return simulation.history()["bunches/rf_current_A"][-1, 0], summary["energy"]["space_charge_J"]


def test_with_open_gaps_the_tubes_are_one_long_tube():
    pieces = [tube("4 cm", [0, 3, 8], "4 mm"), gap("4 mm", r_over_q=1e-9), tube("4 cm", [0, 3, 8], "4 mm")]
    whole = currents([tube("9 cm", [0, 3, 18], "4 mm")])
    assert currents(pieces, space_charge_gaps="open") == pytest.approx(whole, rel=1e-6, abs=0)
    assert currents(pieces)[0] > 1.05 * whole[0]


def test_tubes_of_different_widths_cannot_be_joined():
    with pytest.raises(InputError, match=r"cavity\.2: .*cross-section or offset is not that of cavity\.1"):
        currents([tube("4 cm", [0, 3, 8], "4 mm"), tube("4 cm", [0, 3, 8], "5 mm")], space_charge_gaps="open")


def test_a_beam_that_is_accelerated_within_its_space_charge_is_told():
    beam = Beam(charge="1 pC", kinetic_energy="500 keV", points=[[0, 0, 0]])
    modes = [Mode(name="TM010", voltage="1 MV")]
    cavity = Cavity(shape="pillbox", radius="9 cm", length="8 cm", space_charge=[0, 2, 2], mode=modes)
    with pytest.warns(ModelWarning, match=r"cavity\.0\.space_charge: is that of a beam at γ = 1\.98"):
        Simulation(Deck(beam=beam, cavity=[cavity]))
