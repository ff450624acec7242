"""elegant's bunches, in SDDS."""

import pytest

from sympim_mpi.base.errors import InputError
from tests.formats.bunches.writers import bunch, check, load, save, sdds_bytes

pytestmark = pytest.mark.filterwarnings("error::sympim_mpi.base.errors.ModelWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("mode", ["<", ">", "ascii"])
def test_elegant_pages(tmp_path, mode):
    path = save(tmp_path / "b", sdds_bytes(mode))
    check(load(path), bunch(equal_weights=True))
    assert load(path, page=1)[0].shape == (8, 3)
    assert load(save(path, sdds_bytes(mode, charge=0.0)))[1] is None


def test_elegant_text_as_an_editor_saves_it(tmp_path):
    text = sdds_bytes("ascii", counted=False).decode().replace("! page", "! µ").replace("\n", "\r\n")
    check(load(save(tmp_path / "b", text.encode("utf-16"))), bunch(equal_weights=True))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (sdds_bytes("<")[:-9], {}, "cut short"),
        (sdds_bytes("<"), {"page": 0}, "beam.file_page from 1 to 2"),
        (sdds_bytes("<"), {"columns": ("x m",)}, "Remove beam.file_columns"),
        (sdds_bytes("<").replace(b"name=p,", b"name=q,"), {}, "no column p"),
        (sdds_bytes("ascii").rsplit(b"\n", 2)[0], {}, "line 30: .*cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_line_or_the_key(tmp_path, content, keys, message):
    with pytest.raises(InputError, match="bunch.dat.*" + message):
        load(save(tmp_path / "bunch.dat", content), **keys)
