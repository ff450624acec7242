"""The example `light_source` in pyAT and here: the bunches' lengths and phases, and the passive cavity's voltage.

    python benchmarks/harmonic_cavity.py

It needs the package accelerator-toolbox, and takes about a minute. In both codes the main cavity keeps its voltage
whatever the beam takes. pyAT starts from natural bunches and an empty cavity, so the damping is made faster.
"""

from typing import Any

import harness  # noqa: F401

import numpy as np
from scipy.constants import c

from sympim_mpi import Deck, Simulation, load_deck

TURNS, AVERAGED, PARTICLES = 4000, 1500, 2000


def make_deck() -> Deck:
    main = "cavity.rf.mode.main"
    return load_deck("light_source").replace(
        {f"{main}.q_loaded": None, f"{main}.detuning": None, f"{main}.held": True}
        | {"ring.turns": TURNS, "ring.damping_time_z": "0.1 ms", "beam.macroparticles": PARTICLES}
    )


def pyat_ring(deck: Deck) -> tuple[Any, np.ndarray]:
    """The same ring in pyAT, and its particles at the start."""
    import at
    from at.collective import CavityMode, add_beamloading

    table, train, (arc,) = deck.ring, deck.beam.train, deck.element
    main, third = (cavity.mode[0] for cavity in deck.cavity)
    revolution, energy = table.harmonic / main.frequency, deck.beam.kinetic_energy + deck.beam.particle.rest_energy
    ring = at.simple_ring(
        energy, c * revolution, [table.harmonic, 3 * table.harmonic], arc.tune_x, arc.tune_y, [main.voltage, 0.0],
        arc.momentum_compaction, U0=table.energy_loss, espread=table.energy_spread,
        tauz=table.damping_time_z / revolution,
    )  # fmt: skip
    ring.set_fillpattern((np.arange(table.harmonic) < train.count).astype(float))
    ring.beam_current = deck.beam.charge * train.count / revolution
    _, passive = ring.get_uint32_index(at.RFCavity)
    resistance = third.r_over_q / 2 * third.q_loaded
    add_beamloading(
        ring, third.q_loaded, resistance, 0.0, cavpts=[passive], cavitymode=CavityMode.PASSIVE, detune=third.detuning,
        ts=0.0, TunerGain=0.0, Gain=[0.0, 0.0],
    )  # fmt: skip

    particles = np.zeros((6, deck.beam.macroparticles * train.count), order="F")
    particles[4:] = np.random.default_rng(0).normal(size=particles[4:].shape) * [[table.energy_spread], [0.015]]
    # Its cavity gives −V sin(k(ct − lag)), and a particle's sixth coordinate is ct.
    lag, wavenumber = ring.get_elements(at.RFCavity)[0].TimeLag, 2 * np.pi * main.frequency / c
    particles[5] += lag - np.arcsin(table.energy_loss / main.voltage) / wavenumber
    return ring, particles


def in_pyat(deck: Deck) -> tuple[np.ndarray, np.ndarray, float]:
    """Each bunch's rms duration in s and its phase to the main RF in deg; and the voltage."""
    import at

    (ring, particles), train = pyat_ring(deck), deck.beam.train
    main, passive = ring.get_uint32_index(at.RFCavity)
    lag, wavenumber = ring[main].TimeLag, 2 * np.pi * deck.cavity[0].mode[0].frequency / c
    ring.track(particles, nturns=TURNS - AVERAGED, refpts=None, in_place=True)
    samples = []
    for _ in range(AVERAGED // 5):
        ring.track(particles, nturns=5, refpts=None, in_place=True, keep_counter=True)
        late = particles[5].reshape(PARTICLES, train.count)
        phases = 90 + np.degrees(wavenumber * (late.mean(axis=0) - lag))
        samples.append((late.std(axis=0) / c, phases, np.full(train.count, ring[passive].Vbeam[0])))
    lengths, phases, voltages = np.mean(samples, axis=0)
    return lengths, phases, float(voltages[0])


def main() -> None:
    deck = make_deck()
    ring = Simulation(deck).run()["ring"]
    columns = {name: np.array([bunch[name] for bunch in ring["fill"]]) for name in ring["fill"][0]}
    phase = ring["synchronous_phase_deg"]
    results = {
        "Equilibrium": (
            columns["equilibrium_sigma_t_s"],
            phase + columns["equilibrium_phase_deg"],
            ring["equilibrium"]["passive_voltage_V"],
        ),
        "Tracked": (columns["sigma_t_s"], phase + columns["phase_deg"], ring["passive_modes"][0]["voltage_V"]),
        "pyAT": in_pyat(deck),
    }
    print("| | Duration (ps) | Phase (deg) | First less last phase (deg) | Voltage (kV) |\n|---|---|---|---|---|")
    for name, (lengths, phases, voltage) in results.items():
        figures = 1e12 * lengths.mean(), phases.mean(), phases[0] - phases[-1], voltage / 1e3
        print(f"| {name} | " + " | ".join(f"{figure:.2f}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
