import itertools

import numpy as np
import pytest
from scipy.constants import c
from scipy.special import jn_zeros, jnp_zeros

from sympim_mpi import Cavity, Mode
from sympim_mpi.builder.spectrum import choose_modes, expected_count


def test_max_index_gives_the_benchmarks_256_modes():
    spec = Cavity(shape="box", width=0.5, height=0.4, length=0.1, max_index=[8, 8, 3], mode=[Mode(name="TM220")])
    names = list(choose_modes("cavity.0", spec, with_te=False))
    assert (len(names), names[0], names[-1]) == (256, "TM220", "TM883")
    assert len(choose_modes("cavity.0", spec, with_te=True)) == 256 + (9 * 9 - 1) * 3


@pytest.mark.parametrize("full", [False, True])
def test_max_frequency_misses_no_mode_of_a_box(full):
    spec = Cavity(shape="box", width=0.5, height=0.07, length=0.2, max_frequency=8e9)
    expected = set()
    for m, n, p in itertools.product(range(30), repeat=3):
        if c / 2 * np.linalg.norm([m / 0.5, n / 0.07, p / 0.2]) <= 8e9:
            expected |= {("TM", m, n, p)} if m and n else set()
            expected |= {("TE", m, n, p)} if full and p and m + n else set()
    found = choose_modes("cavity.0", spec, full)
    assert {mode[:4] for mode in found.values()} == expected
    assert expected_count(spec, full) == pytest.approx(len(found), rel=0.3)


def test_max_frequency_gives_both_polarisations_of_a_pillbox():
    spec = Cavity(shape="pillbox", radius=0.1, length=0.15, max_frequency=6e9)
    count = 0
    for m, p, (zeros, lowest_p) in itertools.product(range(20), range(10), [(jn_zeros, 0), (jnp_zeros, 1)]):
        frequencies = c / (2 * np.pi) * np.hypot(zeros(m, 10) / 0.1, np.pi * p / 0.15)
        count += (frequencies <= 6e9).sum() * (2 if m else 1) * (p >= lowest_p)
    assert len(choose_modes("cavity.0", spec, with_te=True)) == count


def test_the_second_polarisation_is_at_right_angles_to_a_listed_one():
    spec = Cavity(
        shape="pillbox", radius=0.1, length=0.1, max_index=[2, 1, 0], mode=[Mode(name="TM210", polarization_deg=10)]
    )
    angles = {name: np.degrees(mode.angle) for name, mode in choose_modes("cavity.0", spec, with_te=False).items()}
    assert angles == pytest.approx({"TM210": 10, "TM010": 0, "TM110": 0, "TM110s": 90, "TM210s": 55})
