from types import SimpleNamespace

import numpy as np
import pytest

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import runner
from sympim_mpi.storage.beam_file import write_beam

CAVITY = """
    [[cavity]]
    shape = "pillbox"
    radius = "10 cm"
    length = "5 cm"
    mode = [{ name = "TM010", voltage = "1 MV" }]
"""


def test_every_column_reaches_openpmd_beamphysics(tmp_path):
    from beamphysics import ParticleGroup

    random = np.random.default_rng(0)
    columns = {name: random.random(9) for name in ("x", "y", "z", "px", "py", "pz", "weight")}
    columns["id"] = np.arange(9.0)
    bunch = SimpleNamespace(species=SPECIES["proton"], time_s=3e-9, count=9, column=columns.get)
    write_beam(tmp_path / "beam.h5", bunch, Ranks.alone())
    group = ParticleGroup(str(tmp_path / "beam.h5"))
    assert (group.species, group.n_alive, set(group.t)) == ("proton", 9, {3e-9})
    for name, values in columns.items():
        assert group[name] == pytest.approx(values, rel=1e-15), name


def test_a_runs_bunch_has_its_charge_energy_and_emittance_and_starts_another_run(tmp_path):
    from beamphysics import ParticleGroup

    beam = """
        [beam]
        charge = "0.2 nC"
        kinetic_energy = "100 MeV"
        macroparticles = 20_000
        emittance_x = "2 mm mrad"
        emittance_y = "2 mm mrad"
        beta_x = 5
        beta_y = 5
        sigma_z = "1 mm"
    """
    first = runner.run(parse_deck(beam + CAVITY, "first", tmp_path), tmp_path / "first", Ranks.alone())["beam"]
    energy = first["initial_kinetic_energy_eV"] + first["energy_gain_eV"]
    group = ParticleGroup(str(tmp_path / "first/beam.h5"))
    assert group.charge == pytest.approx(0.2e-9, rel=1e-12, abs=0)
    assert group["mean_kinetic_energy"] == pytest.approx(energy, rel=1e-9)
    # Three standard errors of a sample of this size.
    assert group.norm_emit_x == pytest.approx(2e-6, rel=3 / np.sqrt(20_000))

    deck = parse_deck('beam.file = "first/beam.h5"' + CAVITY, "second", tmp_path)
    second = runner.run(deck, tmp_path / "second", Ranks.alone())["beam"]
    assert second["macroparticles"] == 20_000
    assert second["charge_C"] == pytest.approx(0.2e-9, rel=1e-12, abs=0)
    assert second["initial_kinetic_energy_eV"] == pytest.approx(energy, rel=1e-12)
