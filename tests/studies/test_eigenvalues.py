import numpy as np
import pytest
from scipy.linalg import block_diag

from sympim_mpi.studies.threshold.eigenvalues import large_eigenvalues, may_reach


def with_eigenvalues(sizes, seed):
    """A matrix that is far from normal."""
    random = np.random.default_rng(seed)
    values = sizes * np.exp(2j * np.pi * random.random(len(sizes)))
    vectors = random.normal(size=(len(sizes), len(sizes), 2)) @ [1, 1j]
    return values, vectors * values @ np.linalg.inv(vectors)


@pytest.mark.parametrize("largest", [0.9, 1.1, 3, 10, 30, 1e4])
@pytest.mark.parametrize("falls_as", [0.3, 1, 2])
def test_every_large_eigenvalue_is_found_however_slowly_the_others_fall(largest, falls_as):
    for seed in range(10):
        values, matrix = with_eigenvalues(largest / np.arange(1, 65) ** falls_as, seed)
        (found,) = large_eigenvalues(matrix[None], 0.5)
        for value in values[np.abs(values) > 0.75]:
            assert np.abs(found - value).min() < 0.01 * abs(value)
        assert np.abs(found).max() < 1.01 * largest


def test_many_weak_modes_that_act_together_are_not_hidden_by_strong_ones_in_the_other_plane():
    together = np.full((44, 44), 1 / 44)
    (found,) = large_eigenvalues(block_diag(np.diag(4 / np.arange(1, 21) ** 1.5), together)[None] + 0j, 0.5)
    assert np.abs(found - 1).min() < 1e-3


@pytest.mark.parametrize("largest", [1.001, 2, 1e30])
def test_only_matrices_without_a_large_eigenvalue_are_passed_over(largest):
    sizes = 1 / np.arange(1, 41)
    matrices = np.array([with_eigenvalues(top * sizes, seed)[1] for seed in range(5) for top in (largest, 0.7)])
    assert may_reach(matrices, 1.0).tolist() == [True, False] * 5
