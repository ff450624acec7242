"""From what a user types to the deck of each case."""

import numpy as np
import pytest

from sympim_mpi import InputError
from sympim_mpi.studies.scan.cases import Cases, read_vary_flags

Q = "cavity.0.mode.0.q_loaded"


def rows(cases):
    return [tuple(cases.cells_of(number).values())[1:] for number in range(cases.count)]


@pytest.mark.parametrize(
    ("key", "values", "column", "expected"),
    [
        (Q, "1e4,3e4, 2e5", Q, [1e4, 3e4, 2e5]),
        (Q, "1e2:1e5:4:log", Q, [1e2, 1e3, 1e4, 1e5]),
        (Q, np.array([5.0, 7.0]), Q, [5, 7]),
        (Q, "1:3:3,10", Q, [1, 2, 3, 10]),
        ("beam.charge", '1 nC,"2 nC",3e-9,4pC', "beam.charge_C", [1e-9, 2e-9, 3e-9, 4e-12]),
        ("beam.charge", "500 pC:1.5 nC:3", "beam.charge_C", [5e-10, 1e-9, 1.5e-9]),
        ("beam.charge", ["1 nC", 2e-9], "beam.charge_C", [1e-9, 2e-9]),
        ("beam.offset_x", "-0.1mm:0.2mm:4", "beam.offset_x_m", [-1e-4, 0, 1e-4, 2e-4]),
        ("beam.offset_x", "0:2 mm:3", "beam.offset_x_m", [0, 1e-3, 2e-3]),
        ("cavity[0].mode[0].phase_deg", "0:90 deg:3", "cavity.0.mode.0.phase_deg", [0, 45, 90]),
        ("cavity.0.mode.0.peak_field", "1 MV/m", "cavity.0.mode.0.peak_field_V_per_m", [1e6]),
        ("cavity.0.mode.Dipole.detuning", "1kHz,2kHz", "cavity.0.mode.Dipole.detuning_Hz", [1e3, 2e3]),
        ("beam.train.count", "1:100:5:LOG", "beam.train.count", [1, 3, 10, 32, 100]),
        ("arc.0.matrix.0.1", "-10:-5:2", "arc.0.matrix.0.1", [-10, -5]),
        ("beam.train.pattern", "[1, 0],[1, 1, 0]", "beam.train.pattern", ["[1, 0]", "[1, 1, 0]"]),
        ("beam.train.pattern", [(1, 0)], "beam.train.pattern", ["[1, 0]"]),
        ("run.model", "thick,thin", "run.model", ["thick", "thin"]),
        ("title", "Tom's,\"a, b\",1:2:3,Ann's", "title", ["Tom's", "a, b", "1:2:3", "Ann's"]),
    ],
)
def test_values_are_read_as_meant(one_mode, key, values, column, expected):
    cases = Cases.of(one_mode(), {key: values})
    assert [cases.cells_of(number)[column] for number in range(cases.count)] == expected


def test_a_case_is_the_deck_that_set_gives(one_mode):
    cases = Cases.of(one_mode(), {"arc.0.time": "4.1 ns:4.5 ns:5", "beam.gamma": "50,60"}, seeds="7:8")
    assert cases.deck_of(11) == one_mode("arc.0.time=4.3 ns", "beam.gamma=60", "cavity.0.seed=8")


def test_keys_make_a_grid_or_move_together(one_mode):
    varied = {Q: "1,2", "beam.gamma": "5,6"}
    assert rows(Cases.of(one_mode(), varied)) == [(1, 5), (1, 6), (2, 5), (2, 6)]
    assert rows(Cases.of(one_mode(), varied, together=True, seeds=2)) == [(1, 5, 0), (1, 5, 1), (2, 6, 0), (2, 6, 1)]


def test_a_varied_path_starts_from_the_folder_of_the_deck(one_mode, tmp_path):
    deck = one_mode("beam.points=", "beam.kinetic_energy=", "beam.file=a.h5")
    assert Cases.of(deck, {"beam.file": "b.h5"}, folder=tmp_path).deck_of(0).beam.file == tmp_path / "b.h5"


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        ([], {}, "nothing to scan"),
        ([Q], {}, "KEY=VALUES"),
        ([f"{Q}="], {}, "a value is missing"),
        ([f"{Q}=1,,2"], {}, "a value is missing"),
        ([f"{Q}=1", f"{Q}=2"], {}, "given twice"),
        ([f"{Q}=1", f"{Q.upper()}=2"], {}, "each key once"),
        (["beam.chrage=1nC"], {}, "did you mean charge"),
        (["beam.charge=1nC,2m"], {}, "wrong kind of unit"),
        (["cavity.0.length=1,2,4 cm"], {}, "like 1 cm"),
        (["cavity.0.length=1:4cm:4"], {}, "like 1 cm"),
        ([f"{Q}=1:2"], {}, "FIRST:LAST:COUNT"),
        ([f"{Q}=1:2:0.1"], {}, "whole number"),
        ([f"{Q}=1:1e999:3"], {}, "finite"),
        (["beam.offset_x=0:1mm:3:log"], {}, "reaches 0"),
        (["beam.train.count=1:3:5"], {}, "different whole numbers"),
        ([f"{Q}=1,2", "beam.gamma=5"], {"together": True}, "equally many"),
        (["cavity.0.seed=1,2"], {"seeds": 2}, "--seeds sets that key too"),
        ([], {"seeds": "0"}, "--seeds"),
        ([], {"seeds": "5:4"}, "--seeds"),
        ([], {"seeds": "1e12"}, "limit is 100,000"),
        ([f"{Q}=1:2:1e12"], {}, "limit is 100,000"),
        ([f"{Q}=1:2:1000", "beam.gamma=5:6:101"], {}, "101,000 cases"),
    ],
)
def test_what_cannot_be_meant_is_refused(one_mode, flags, options, message):
    with pytest.raises(InputError, match=message):
        Cases.of(one_mode(), read_vary_flags(flags), **options)
