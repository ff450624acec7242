"""Files can be read while the same program has them open in h5py, as a notebook would."""

import h5py
import pytest

from sympim_mpi import Simulation, load_deck


@pytest.mark.parametrize(
    ("mode", "locking"), [("r", None), ("r+", None), ("r", False), ("r", True), ("r", "best-effort")]
)
def test_a_bunch_file_that_is_open_gives_the_same_run(tmp_path, mode, locking):
    def gain(beam, output=None):
        (tmp_path / "deck.toml").write_text(f"""
            beam = {beam}
            [[cavity]]
            shape = "box"
            width = 0.2
            height = 0.16
            length = 0.06
            mode = [{{ name = "TM110", voltage = "200 kV" }}]
        """)
        return Simulation(load_deck(tmp_path / "deck.toml")).run(output)["beam"]["energy_gain_eV"]

    gain('{ charge = "1 nC", gamma = 50, points = [[0, 0, 0], [1e-3, 0, 1e-3]] }', tmp_path / "first")
    from_file = '{ file = "first/beam.h5" }'
    with h5py.File(tmp_path / "first/beam.h5", mode, locking=locking) as held:
        while_open = gain(from_file)
        assert list(held), "the user's own handle must stay open"
    assert while_open == gain(from_file) > 1e5
