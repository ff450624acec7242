"""Redraws the six figures of Abell, Cook and Webb from runs of this code.

python benchmarks/paper_figures.py [--output DIR]
"""

from pathlib import Path

from harness import options, panels, save

import numpy as np
from energy_drift import long_run, total_energy
from scaling import draw_timing
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, Mode, Run, Simulation, examples
from sympim_mpi.deck import parse_deck


def draw_energies(name: str, path: Path) -> None:
    deck = parse_deck(examples.read(name), name, Path())
    simulation = Simulation(deck)
    names = [mode["name"] for mode in simulation.run()["modes"]]
    history = simulation.history()
    time, modes = 1e9 * history["time_s"], history["mode_energy_J"]
    figure, (balance, each) = panels(2)
    for label, energy in (
        ("beam", history["beam_energy_J"]),
        ("fields", modes.sum(axis=1)),
        ("total", total_energy(history)),
    ):
        balance.plot(time, 1e3 * (energy - energy[0]), label=label)
    for label, energy, style in zip(names, modes.T, ("-", "-", "--", "-"), strict=True):
        each.semilogy(time, energy, style, label=label + " (not excited)" * int(energy.max() < 1e-20))
    balance.set(title=deck.title, xlabel="time (ns)", ylabel="change of energy (mJ)")
    each.set(xlabel="time (ns)", ylabel="energy in the mode (J)", ylim=(1e-9, 30))
    for axes, columns in ((balance, 3), (each, 2)):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False)
    save(figure, path)


def draw_long_run(path: Path) -> None:
    history = long_run(0.02, "explicit", particles=1000, every=20)
    change = total_energy(history) / total_energy(history)[0] - 1
    window = np.hanning(2000) ** 2
    mean = np.convolve(change, window / window.sum(), "valid")
    distance = 1e-3 * c * history["time_s"]
    figure, (whole, smoothed) = panels(2)
    whole.plot(distance, change, linewidth=0.3)
    whole.set(title="1,000 particles, 6 modes", xlabel="ct (km)", ylabel="ΔE/E")
    smoothed.plot(distance[1000 : 1000 + len(mean)], mean - mean[0])
    smoothed.set(title="Its running mean; the paper drifts by 1e-8", xlabel="ct (km)", ylabel="change of the mean ΔE/E")
    save(figure, path)


def one_step_error(length: float) -> float:
    """The relative change of energy in one step, with four particles well inside the cavity."""
    modes = [Mode(name=name, stored_energy=0.3, phase_deg=40 * n) for n, name in enumerate(("TM110", "TM210", "TM121"))]
    points = [[0, 0, 0], [0.02, 0, -0.01], [0, 0.02, -0.02], [0.02, 0.02, -0.03]]
    beam = Beam(charge="100 nC", gamma=10, points=points, particle_length=1e-3)
    cavity = Cavity(shape="box", width=0.1, height=0.1, length=0.2, mode=modes)
    simulation = Simulation(Deck(run=Run(step=length / c, coupling="longitudinal"), beam=beam, cavity=[cavity]))
    # The step that starts nearest to ct = 10 cm.
    simulation.step(round((0.1 - c * simulation.time) / length))
    before = simulation.summary()["energy"]
    simulation.step()
    return abs(simulation.summary()["energy"]["unexplained_J"] - before["unexplained_J"]) / (
        before["initial_J"] + before["injected_J"]
    )


def draw_order(path: Path) -> None:
    lengths = 0.1 / np.array([10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000])
    errors = np.array([one_step_error(length) for length in lengths])
    figure, axes = panels(1)
    axes.loglog(1e3 * lengths, errors, "o", label="one step")
    axes.loglog(1e3 * lengths, errors[4] * (lengths / lengths[4]) ** 3, "k:", label="h³")
    axes.set(xlabel="step c·h (mm)", ylabel="|ΔH/H|")
    axes.legend()
    save(figure, path)


if __name__ == "__main__":
    output = options(__doc__).output
    for number, name in enumerate(("on_axis", "four_particles", "long_cavity"), start=1):
        draw_energies(name, output / f"figure_{number}_{name}.png")
    draw_long_run(output / "figure_4_long_run.png")
    draw_order(output / "figure_5_order.png")
    draw_timing(output / "figure_6_timing.png")
