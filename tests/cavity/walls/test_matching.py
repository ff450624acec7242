from math import nan, pi

from sympim_mpi.cavity.walls.matching import Resonance, match_modes

SOLVED = [
    Resonance(1.300e9, 0, 1000, None),
    *(Resonance(f, 1, strength, angle) for f, strength in ((1.870e9, 2), (1.876e9, 50)) for angle in (0, pi / 2)),
]


def test_rows_find_their_own_order_and_polarisation():
    rows = [Resonance(1.8701e9, 1, nan, pi / 2), Resonance(1.302e9, 0, nan, None), Resonance(1.8699e9, 1, nan, 0)]
    assert match_modes(rows, SOLVED) == [2, 0, 1]


def test_a_strength_outweighs_a_small_shift():
    assert match_modes([Resonance(1.871e9, 1, nan, None)], SOLVED) == [1]
    assert match_modes([Resonance(1.871e9, 1, 45, None)], SOLVED) == [3]


def test_close_rows_are_twins_and_others_are_not():
    assert sorted(match_modes([Resonance(f, 1, nan, None) for f in (1.8698e9, 1.8703e9)], SOLVED)) == [1, 2]
    assert match_modes([Resonance(f, 1, nan, None) for f in (1.8675e9, 1.8727e9)], SOLVED) == [1, 3]


def test_a_row_far_from_every_mode_has_no_match():
    assert match_modes([Resonance(2.5e9, 1, nan, None), Resonance(1.87e9, 2, nan, None)], SOLVED) == [None, None]
