"""The linear system of whole bunches: its two solutions against each other, and against formulas."""

from dataclasses import replace
from math import pi

import numpy as np
import pytest

from sympim_mpi.ring.coupled_bunch import Oscillations
from sympim_mpi.ring.haissinski import find_equilibrium


@pytest.mark.parametrize("seed", range(6))
def test_the_roots_of_an_even_fill_are_the_eigenvalues_of_its_matrix(stored, seed):
    random = np.random.default_rng(seed)
    lines = random.integers(250, 900, 6) + random.choice([0.0097, -0.0097, 0.003, 0.4], 6)
    modes = list(zip(lines / 4e-7, random.uniform(1, 30, 6), 10 ** random.uniform(1, 7, 6), strict=True))
    found = find_equilibrium(stored(*modes, modes[0], slots=40, charge=1e-9, spread=0.0))
    dipoles = found.beam.poles._replace(residues=1e-7j * found.beam.poles.residues)
    for oscillations in (Oscillations.longitudinal(found, 1e-4), Oscillations.transverse(found, dipoles, 4.4, 1e-4)):
        roots, exponents = oscillations.exponents_of_an_even_fill(), oscillations.exponents_of_the_matrix()
        np.testing.assert_allclose(np.sort(roots.real)[-80:], np.sort(exponents.real)[-80:], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("slots", "filled"), [(20, None), (50, None), (50, range(49))])
@pytest.mark.parametrize("spread", [0.0, 3e-3])
def test_the_fastest_mode_and_its_cause_are_those_of_the_strongest_sideband(stored, slots, filled, spread):
    tune = find_equilibrium(stored(spread=spread)).rigid_tunes[0]
    weak, strong = ((311 + tune) / 4e-7, 1, 5000), ((607 + tune) / 4e-7, 2, 5000)
    found = find_equilibrium(stored(weak, strong, slots=slots, filled=filled, charge=1e-9, spread=spread))
    fastest = Oscillations.longitudinal(found, 0.0).fastest()
    assert (fastest.mode, fastest.cavity_mode) == (7, 2)
    omega = 2 * pi * strong[0]
    rate = found.beam.fill.current * 3e-3 * omega * 5000 / (4 * pi * tune * 1.5e9)
    assert fastest.rate == pytest.approx(
        rate * np.exp(-((omega * found.profiles.lengths.mean()) ** 2)), rel=0.02, abs=0
    )


def test_robinsons_limit_is_where_the_generator_no_longer_focuses(stored):
    """With Y = I (R/Q) Q/V and the tuning angle ψ, it is at Y sin 2|ψ| = 2 sin φ."""

    def fastest(share):
        current = share * 2 * np.sqrt(1 - 0.2**2) * 1.5e6 / (200 * 1e5)
        beam = stored((500e6 - 2500, 200, 1e5), charge=current * 4e-7 / 20, spread=0.0)
        answer = beam.poles.residues / (2j * pi * 500e6 - beam.poles.exponents)
        found = find_equilibrium(replace(beam, drives=beam.drives._replace(answers=answer)))
        return Oscillations.longitudinal(found, 1e-3).fastest()

    below, above = fastest(0.99), fastest(1.01)
    assert below.rate < 0 < above.rate
    assert (above.mode, above.cavity_mode, round(above.tune, 9)) == (0, 1, 0.0)
