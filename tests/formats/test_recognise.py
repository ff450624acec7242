import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.formats.bunches import read_bunch
from sympim_mpi.formats.maps import load_field_map
from sympim_mpi.formats.modes import read_mode_table
from sympim_mpi.formats.recognise import Format, recognise

SAMPLES = Path(__file__).with_name("samples")
TEXTS = [
    (Format.ELEGANT_LATTICE, '! ring\n% 0.5 sto len\n"Q:1": KQUAD, L="len", K1=2\nR: LINE=(2*"Q:1")\n'),
    (Format.ELEGANT_LATTICE, "d: drift, &\n  l=1\ncell: line = (d, d)\n"),
    (Format.BMAD_LATTICE, "parameter[e_tot] = 1e9\nc: lcavity, l = 1\nall: line = (c)\nuse, all\n"),
    (Format.BMAD_LATTICE, "call, file = 'parts.bmad'\n"),
    (Format.MADX_INPUT, "k := 0.1;\nq: quadrupole, l=1, k1:=k;\ns: sequence, l=2;\nq, at=1;\nendsequence;\n"),
    (Format.TFS, '@ NAME %05s "TWISS"\n* NAME S\n$ %s %le\n"A" 0\n'),
    (Format.SUPERFISH_INPUT, "A pillbox\n&reg kprob=1, dx=0.2 &\n&po x=0, y=0 &\n"),
    (Format.SUPERFISH_INPUT, "A pillbox\n $reg kprob=1 $\n $po x=0, y=0 $\n"),
    (Format.ELEGANT_COMMANDS, "&run_setup\n lattice = a.lte\n&end\n"),
    (Format.ASTRA_INPUT, "&NEWRUN\n RUN=1\n/\n"),
    (Format.BMAD_SHORT_RANGE, "&short_range_modes\n z_max = 1\n/\n"),
    (Format.BMAD_BUNCH, "0 ! ix_ele\n1\n2\nBEGIN_BUNCH\nelectron\n"),
    (Format.BMAD_GRID, "{geometry = rotationally_symmetric_rz,\n pt(0,0) = (1, 0, 0, 0, 0, 0)}\n"),
    (Format.IMPACT_3D, "-0.1 0.1 2\n-0.1 0.1 2\n0 1 4\n" + "(0,0) (0,0) (1,0) (0,0) (0,0) (0,0)\n" * 45),
    (Format.TRACEWIN_GRID, "4 0.2\n2 0.01\n1\n" + "0.5\n" * 15),
    (Format.TRACEWIN_GRID, "4 0.2\n2 -0.01 0.01\n2 -0.01 0.01\n1\n" + "0.5\n" * 45),
    (Format.ASTRA_3D, "3 -0.1 0 0.1\n3 -0.1 0 0.1\n4 0 0.1 0.2 0.3\n" + "1 2 3\n" * 12),
    (Format.LFS_POINTER, "version https://git-lfs.github.com/spec/v1\nsize 12\n"),
    (Format.WEB_PAGE, "\n<!DOCTYPE html>\n<p>1 2</p>\n"),
    # Tables that only look like something else
    (Format.TEXT, "Cavity: quadrupole modes, first line\nf/GHz R/Q\n1.3 50\n"),
    (Format.TEXT, "1 TM010 1.3 100\n2 TM011 2.4 70\n3 TM020 2.7 1\n4 TM021 3.1 2\n5 TM030 3.9 1\n"),
    (Format.TEXT, "1 1.3 100\n2 2.4 70\n3 3.7 10\n"),
    (Format.TEXT, "1 2.4 100 3\n2 2.7 70 3\n3 3.7 10 4\n"),
    (Format.TEXT, ""),
]


@pytest.mark.parametrize(("expected", "text"), TEXTS, ids=lambda value: getattr(value, "name", ""))
def test_neither_encoding_nor_line_ending_nor_case_matters(tmp_path, expected, text):
    for data in text.encode(), text.upper().replace("\n", "\r\n").encode("utf-16"), text.replace("\n", "\r").encode():
        (tmp_path / "file").write_bytes(data)
        assert recognise(tmp_path / "file") is expected


def test_the_name_settles_a_lattice_that_is_valid_in_both_languages(tmp_path):
    for name, expected in ("a.lte", Format.ELEGANT_LATTICE), ("a.bmad", Format.BMAD_LATTICE):
        (tmp_path / name).write_text("d: drift, l=1\nall: line=(d)\nuse, all\n")
        assert recognise(tmp_path / name) is expected


def test_binary_formats(tmp_path):
    path = tmp_path / "file"
    for pack in gzip.compress, bz2.compress, lzma.compress:
        path.write_bytes(pack(b"0 1\n"))
        assert recognise(path) is Format.COMPRESSED
    for write, expected in (np.save, Format.NUMPY), (np.savez, Format.NUMPY), (savemat, Format.MATLAB):
        with open(path, "wb") as file:
            write(file, {"a": np.ones(3)})
        assert recognise(path) is expected
    for member, expected in ("mimetype", Format.OTHER_SPREADSHEET), ("a.txt", Format.COMPRESSED):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, "0 1")
        assert recognise(path) is expected
    for group, expected in ("Step#0", Format.H5PART), ("E-Field", Format.CST_HDF5), ("data", Format.HDF5):
        with h5py.File(path, "w") as file:
            file.create_group(group)
        assert recognise(path) is expected


def test_every_reader_names_a_file_of_another_kind_and_calls_none_damaged(tmp_path):
    readers = {
        "bunches": lambda path: read_bunch(path, SPECIES["electron"]),
        "fields": load_field_map,
        "modes": lambda path: read_mode_table(path, None, "bmad", 0),
    }
    (tmp_path / "packed").write_bytes(gzip.compress(b"0 1\n"))
    for path, message in {
        SAMPLES / "fields/pillbox.T7": "Superfish T7.*cavity.mode",
        SAMPLES / "fields/rfdata1": "IMPACT-T rfdata",
        SAMPLES / "modes/bmad.dat": "Bmad namelist.*cavity.mode_table",
        tmp_path / "packed": "compressed.*gunzip",
    }.items():
        for reader in (reader for kind, reader in readers.items() if kind != path.parent.name):
            with pytest.raises(InputError, match=message) as refusal:
                reader(path)
            assert "damaged" not in str(refusal.value)
