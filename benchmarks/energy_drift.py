"""The drift of the total energy over a million steps, in a weak and in a strong field.

    python benchmarks/energy_drift.py

Six particles cross a 10 cm × 10 cm box with six modes, in steps of 1.8 mm, with as much energy in the field
as in the beam. The drift is the change of the mean energy from the first tenth of the run to the last. The
means are taken under a smooth window, which removes the bounded ripple that any split map has.
"""

from harness import options

import numpy as np
from scipy.constants import c, e, epsilon_0, m_e

from sympim_mpi import Beam, Cavity, Deck, Mode, Output, Run, Simulation

STEPS, STEP, SIDE, GAMMA = 10**6, 1.8e-3, 0.1, 50
REST_ENERGY = m_e * c**2 / e
OTHER_MODES = ("TM210", "TM120", "TM220", "TM310", "TM130")


def long_run(potential: float, integrator: str, particles: int = 6, every: int = 1) -> dict[str, np.ndarray]:
    """The history of a run in which TM110 has that peak eA/mc."""
    length = 1.01 * STEPS * STEP
    field = potential * REST_ENERGY * np.pi * np.sqrt(2) / SIDE
    stored = epsilon_0 * field**2 * SIDE**2 * length / 8
    modes = [Mode(name="TM110", peak_field=field, phase_deg=0)]
    modes += [Mode(name=name, stored_energy=1e-3 * stored, phase_deg=50 * n) for n, name in enumerate(OTHER_MODES)]
    charge = f"{stored / ((GAMMA - 1) * REST_ENERGY)} C"
    beam = Beam(charge=charge, gamma=GAMMA, macroparticles=particles, sigma_x=3e-3, sigma_y=3e-3, sigma_z=0.03)
    simulation = Simulation(
        Deck(
            run=Run(step=STEP / c, max_steps=STEPS, integrator=integrator, coupling="longitudinal"),
            beam=beam,
            cavity=[Cavity(shape="box", width=SIDE, height=SIDE, length=length, mode=modes)],
            output=Output(every_steps=every),
        )
    )
    lost = simulation.run()["beam"]["lost"]
    assert particles > 6 or not lost, "a lost particle would make the test easier"
    return simulation.history()


def total_energy(history: dict[str, np.ndarray]) -> np.ndarray:
    return history["beam_energy_J"] + history["lost_energy_J"] + history["mode_energy_J"].sum(axis=1)


def drift(history: dict[str, np.ndarray]) -> tuple[float, float]:
    """Relative: the drift, and the ripple from peak to peak."""
    total = total_energy(history)
    change = total / total[0] - 1
    window = np.hanning(len(change) // 10) ** 2
    first, last = (np.average(part, weights=window) for part in (change[: len(window)], change[-len(window) :]))
    return last - first, np.ptp(change)


if __name__ == "__main__":
    options(__doc__)
    print("| eA/mc | Integrator | Target | Drift | Ripple |\n|---|---|---|---|---|")
    for potential, integrator, target in (
        (0.02, "explicit", "< 1e-11"),
        (0.02, "variational", ""),
        (2.15, "explicit", ""),
        (2.15, "variational", "< 5e-10"),
    ):
        change, ripple = drift(long_run(potential, integrator))
        print(f"| {potential} | {integrator} | {target} | {change:.1e} | {ripple:.1e} |")
