"""Voltages against time, and along a long linac."""

import numpy as np
import pytest

from sympim_mpi import examples
from sympim_mpi.plots.report import draw_folder
from sympim_mpi.plots.rf import draw_rf
from sympim_mpi.plots.summary import read_summary
from sympim_mpi.plots.voltage import draw_cavities, draw_voltage

LINAC = """
run = { model = "thin", coupling = "longitudinal" }

[beam]
charge = "1 nC"
kinetic_energy = "1 GeV"
points = [[0.001, 0, 0]]
train = { count = 5, frequency = "1 MHz" }

[[cavity]]
shape = "lumped"
length = "1 m"
mode = [
  { name = "monopole", frequency = "2.4 GHz", r_over_q = 100 },
  { name = "fundamental", frequency = "1.3 GHz", r_over_q = 1000, voltage = "1 MV" },
  { name = "dipole", frequency = "1.87 GHz", r_over_q = 50, azimuthal = 1 },
]
"""
DROP = 1e-9 * np.pi * 1.3e9 * 1000  # V for each bunch on crest: q ω (R/Q)/2


def test_each_bunch_lowers_the_voltage_by_what_it_induces(opened, run):
    picture = draw_voltage(opened(run(LINAC)))
    (line,) = picture.figure.axes[0].lines
    assert np.unique(line.get_ydata().round()) == pytest.approx(1e6 - DROP * np.arange(6)[::-1], abs=1)
    assert picture.finding == "The voltage of the mode fundamental goes from 1 MV to 979.58 kV."


def test_a_voltage_that_is_held_has_no_picture(opened, run):
    assert draw_voltage(opened(run(LINAC, "cavity.0.mode.1.held=true"))) is None


def test_800_cavities_take_a_few_lines_and_each_has_its_dot(opened, run):
    folder = run(LINAC, "cavity.0.copies=800", "cavity.0.gap=0.3", "cavity.0.frequency_spread=1MHz")
    summary = read_summary(folder)
    pictures = {picture.name: picture for picture in draw_folder(folder, summary).pictures}
    assert max(len(axes.lines) for picture in pictures.values() for axes in picture.figure.axes) <= 8
    assert pictures["voltage"].finding == "The mean voltage of the 800 cavities goes from 1 MV to 979.58 kV."
    dots = {line.get_label(): line.get_xydata() for line in draw_cavities(opened(folder)).figure.axes[-1].lines}
    cavities, peaks = dots["dipole"][np.argsort(dots["dipole"][:, 0])].T
    assert set(dots) == {"monopole", "dipole"} and cavities.tolist() == list(range(800))
    assert (peaks >= [(1 - 1e-12) * mode["energy_J"] for mode in summary["modes"][2::3]]).all()


def test_a_pulse_leads_with_its_flat_top_and_has_no_band_where_its_rows_are_few(opened, run):
    folder = run(examples.read("tesla_pulse"))
    first, *others = draw_folder(folder, read_summary(folder)).pictures
    assert first.name == "rf" and "voltage" not in [picture.name for picture in others]
    assert "25.0" in first.finding and "−10.0" in first.finding
    whole, close, _, phase, detuning, _, power, flat_top = first.figure.axes
    assert whole.get_ylim()[0] <= 0 < 24.9e6 < close.get_ylim()[0] < close.get_ylim()[1] < 25.1e6
    assert phase.get_ylim() == pytest.approx((-10, -10), abs=0.1)
    # The generator stops at 1.5 ms, and the voltage then decays with τ = Q/πf.
    times, voltages = whole.lines[0].get_data()
    late = times > 1.52e-3
    np.testing.assert_allclose(voltages[late], 25e6 * np.exp(-(times[late] - 1.5e-3) * np.pi * 1.3e9 / 3e6), rtol=2e-3)
    assert late.sum() > 50 and times[-1] > 2.48e-3
    times, forward = power.lines[0].get_data()
    assert not forward[times > 1.52e-3].any()

    # Each bunch takes q ω (R/Q)/2 from the voltage, which ripples by that much about its set point.
    middle, set_point = close.lines
    assert set_point.get_label() == "Set point" and set(set_point.get_ydata()) == {25e6}
    assert np.median(middle.get_ydata()) == pytest.approx(25e6, abs=100)
    assert np.ptp(close.patches[0].get_xy()[:, 1]) == pytest.approx(2.7e-9 * np.pi * 1.3e9 * 1036, rel=0.02)
    times, asked = whole.lines[1].get_data()
    assert np.interp([125e-6, 375e-6], times, asked) == pytest.approx([0.29 * 25e6, 0.79 * 25e6], rel=0.01)
    assert np.isnan(asked[times > 1.52e-3]).all()
    times, hertz = detuning.lines[0].get_data()
    np.testing.assert_allclose(hertz, 40 * np.sin(2 * np.pi * 300 * times), atol=0.5)
    assert power.lines[-1].get_ydata()[0] == 350e3 < power.get_ylim()[1]
    assert flat_top.lines[0].get_ydata() == pytest.approx(25e6 * 2.7e-9 * 3.25e6 * np.cos(np.radians(10)), rel=0.01)


def test_many_ports_share_three_lines_and_a_phase_of_180_degrees_does_not_flicker(opened, run):
    driven = ("q_loaded=1e4", "generator_power=25kW", "phase_deg=180", "detuning=1kHz")
    folder = run(
        LINAC, "cavity.0.copies=6", *(f"cavity.0.mode.1.{setting}" for setting in driven), "beam.train.time_jitter=5ps"
    )
    voltage, phase, _ = draw_rf(opened(folder)).figure.axes
    assert [line.get_label() for line in voltage.lines] == ["Mean of 6 ports", "Highest", "Lowest"]
    assert np.ptp(phase.get_ylim()) < 5


def test_a_route_without_cavities_is_drawn_monitor_by_monitor(run):
    route = """
    beam = { charge = "1 nC", gamma = 50, points = [[0.001, 0, 0]] }
    route = { path = ["4*cell"] }
    lines = { cell = ["lens", "screen"] }
    element = [{ name = "lens", kind = "quadrupole", length = 1, k1 = 1 }, { name = "screen", kind = "monitor" }]
    """
    folder = run(route)
    (picture,) = draw_folder(folder, read_summary(folder)).pictures
    assert picture.name == "passes" and "monitor" in picture.caption
    np.testing.assert_allclose(picture.figure.axes[0].lines[0].get_ydata()[:4], 1e-3 * np.cos([1, 2, 3, 4]), rtol=1e-5)
