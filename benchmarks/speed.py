"""The speed of thick tracking on one core, in FMA.

    python benchmarks/speed.py [--repeats 3] [--avx2]

Times are of whole passes, as `run` drives them: walls, shape and the default history included.
"""

import tempfile
from pathlib import Path

from harness import (
    FOUR_MODES,
    MANY_MODES,
    SIZE,
    box_deck,
    bunch,
    cpu_seconds,
    eleven_modes,
    fma_time,
    nine_cells,
    options,
    print_table,
    time_pass,
)

import numpy as np
from scipy.constants import c, e, m_e

from sympim_mpi import Beam, Cavity, Deck, Mode, Run, Simulation
from sympim_mpi.deck import mode_name, parse_mode_name
from tests import plain_step

ACCURACY = 1e-4, 1e-3, 1e-3  # of the yardstick's energy gain, x and p_x


def coarsest_steps(cavity: Cavity) -> int:
    """The fewest steps in a period from which on an electron of 10 MeV that enters at 1 mm has that accuracy."""

    def leaving(steps: int) -> np.ndarray:
        beam = Beam(charge=0, kinetic_energy=10e6, points=[[1e-3, 0, 0]])
        simulation = Simulation(Deck(run=Run(coupling="full", steps_per_period=steps), beam=beam, cavity=[cavity]))
        gain, rows = simulation.run()["beam"]["energy_gain_eV"], simulation.history()
        return np.array([gain, rows["bunches/x_m"][0], rows["bunches/px_eV"][0]])

    exact = leaving(400)
    return next(steps + 1 for steps in range(40, 4, -1) if (abs(leaving(steps) / exact - 1) > ACCURACY).any())


def yardstick(cavity: Cavity, particles: int, steps_per_period: int | None) -> Deck:
    beam = Beam(charge=1e-9, kinetic_energy=10e6, macroparticles=particles, sigma_x=5e-4, sigma_y=5e-4, sigma_z=1e-3)
    return Deck(run=Run(coupling="full", steps_per_period=steps_per_period), beam=beam, cavity=[cavity])


def cost(deck: Deck) -> tuple[float, int]:
    """FMA for a whole run, and its steps. The unit is taken again beside each, since the machine's speed drifts."""
    (elapsed, steps), unit = min(time_pass(deck) for _ in range(2)), fma_time()
    return elapsed / unit, steps


def step_cost(deck: Deck) -> float:
    """For each particle and step."""
    fma, steps = cost(deck)
    return fma / (steps * deck.beam.macroparticles)


def full_over_longitudinal(orders: range, **shape: object) -> float:
    names = [mode_name("TM", m, n, p) for m in orders for n in range(1, 9) for p in range(4)]
    cavity = Cavity(**shape, mode=[Mode(name=name, stored_energy=1e-3) for name in names])
    full, longitudinal = (
        step_cost(Deck(run=Run(coupling=coupling, steps_per_period=20), beam=bunch(6400), cavity=[cavity]))
        for coupling in ("full", "longitudinal")
    )
    return full / longitudinal


def plain_step_time(deck: Deck, steps: int) -> float:
    """Seconds for one plain step, with the bunch inside the cavity."""
    simulation, spec = Simulation(deck), deck.cavity[0]
    summary, own, a = simulation.summary(), simulation.particles(), simulation.amplitudes()
    indices = np.array([parse_mode_name(mode["name"])[1:] for mode in summary["modes"]])
    box = plain_step.PlainBox((spec.width, spec.height, spec.length), indices, c * summary["step_s"], summary["step_s"])
    momenta = (own[name] * e / c for name in ("px", "py", "pz"))
    state = plain_step.PlainState(
        own["x"], own["y"], own["z"] + 0.02, *momenta, own["weight"] / e, a.imag / box.omega, a.real, -e, m_e
    )
    return cpu_seconds(lambda: [plain_step.step(state, box, summary["step_s"]) for _ in range(steps)]) / steps


def measure(cavity: Cavity, steps: int) -> dict[str, float]:
    """One round of every figure."""
    coarsest, usual = (cost(yardstick(cavity, count, own))[0] / count for count, own in ((4000, steps), (4003, None)))
    many, odd = step_cost(box_deck(12_800, MANY_MODES)) / 256, step_cost(box_deck(12_347, [7, 7, 4])) / 245
    plain = plain_step_time(box_deck(1280, MANY_MODES), 2) / (1280 * 256 * fma_time())
    box = full_over_longitudinal(range(1, 9), shape="box", **SIZE)
    pillbox = full_over_longitudinal(range(4), shape="pillbox", radius=0.25, length=0.1)
    return {
        "The unit, FMA, in ns|": 1e9 * fma_time(),
        f"The yardstick, at {steps} steps a period: for each particle|≤ 5e5": coarsest,
        "The same with 4,003 particles, at the default step|≤ 5e5": usual,
        "A one-particle bunch through a thick cavity with 11 modes|≤ 3e6": cost(eleven_modes(2000))[0] / 2000,
        "12,800 particles × 256 box modes: for each particle, mode and step|≤ 8": many,
        "The same for 12,347 × 245|≤ 8": odd,
        "The same for 1,280 × 256, in plain NumPy|": plain,
        "1e6 particles × 4 modes: for each particle and step|≤ 400": step_cost(box_deck(10**6, FOUR_MODES)),
        "Full coupling over longitudinal, the same 256 TM modes of a box|≤ 3": box,
        "The same for 128 of a pillbox|≤ 3": pillbox,
    }


def main(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cavity = nine_cells(Path(folder))
        steps = coarsest_steps(cavity)
        print_table([measure(cavity, steps) for _ in range(repeats)])


if __name__ == "__main__":
    main(options(__doc__).repeats)
