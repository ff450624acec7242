"""What a short-range wake adds to a passage, on one core, and how its cost grows with the slices.

    python benchmarks/short_range.py [--repeats 3]

Each ratio is of two runs that follow each other. A passage includes the drifts on either side of its kick.
"""

from harness import bunch, options, spread, time_pass

from sympim_mpi import Cavity, Deck, Mode, Run, ShortRange

TARGET = 0.5  # of a passage of 100,000 particles
CAVITIES = 300
MONOPOLE = Mode(name="fundamental", frequency=2.856e9, r_over_q=4000, voltage=1e7)
DIPOLE = Mode(name="dipole", frequency=4.2e9, r_over_q=100, q_loaded=1e4, azimuthal=1)


def passage_time(particles: int, model: str, modes: list[Mode], *, slices: int | None = None, wake: bool) -> float:
    """Seconds of processor time."""
    short_range = ShortRange(iris_radius=0.0116, gap=0.0292, period=0.035, slices=slices) if wake else None
    copies = 1 if model == "thick" else CAVITIES
    cavity = Cavity(shape="lumped", length=1.05, mode=modes, copies=copies, short_range=short_range)
    beam = bunch(particles, gamma=1e4, sigma_x=1e-4, sigma_y=1e-4)
    return time_pass(Deck(run=Run(model=model), beam=beam, cavity=[cavity]))[0] / copies


def main(repeats: int) -> None:
    print("| Passage of 100,000 particles | µs without a wake | The wake adds | Target |\n|---|---|---|---|")
    for model, modes in (
        ("thin", [MONOPOLE]),
        ("thin", [MONOPOLE, DIPOLE]),
        ("linear", [MONOPOLE, DIPOLE]),
        ("thick", [MONOPOLE, DIPOLE]),
    ):
        pairs = [[passage_time(100_000, model, modes, wake=wake) for wake in (False, True)] for _ in range(repeats)]
        bare, added = spread(1e6 * pair[0] for pair in pairs), spread((pair[1] / pair[0] - 1 for pair in pairs), 2)
        print(f"| {model}, {' and '.join(mode.name for mode in modes)} | {bare} | {added} | {TARGET} |")

    print("\n| Slices, with 64 particles | µs that the wake adds | ns for each slice × log₂(slices) |\n|---|---|---|")
    for power in (6, 8, 10, 12):
        times = [
            passage_time(64, "thin", [MONOPOLE], slices=2**power, wake=True)
            - passage_time(64, "thin", [MONOPOLE], wake=False)
            for _ in range(repeats)
        ]
        each = spread(1e9 * time / (power * 2**power) for time in times)
        print(f"| {2**power:,} | {spread(1e6 * time for time in times)} | {each} |")


if __name__ == "__main__":
    main(options(__doc__).repeats)
