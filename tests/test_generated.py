"""The pages and the stub that are made from the code are those of today's code."""

import runpy
from pathlib import Path

import pytest

from sympim_mpi.deck.table import Table, headers

GENERATOR = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "generate.py"))
FILES = GENERATOR["generated_files"]()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_generated_file_is_up_to_date(path):
    assert path.read_text(encoding="utf-8") == FILES[path], "run `python docs/generate.py`"


def test_the_generator_restores_a_row_and_a_section():
    page = FILES[GENERATOR["ROOT"] / "docs/deck.md"]
    assert "| `sigma_x`, `sigma_y` | m |  | rms size | gaussian |\n" in page
    assert GENERATOR["deck_page"](page.replace("| rms size |", "| wrong |")) == page
    assert "| `keep` |  | 2 |" in GENERATOR["deck_page"](
        page.replace("## `[checkpoint]`", "## Gone").replace("keep", "")
    )


def test_every_table_derives_from_its_own_signature():
    source = "".join(path.read_text(encoding="utf-8") for path in (GENERATOR["ROOT"] / "sympim_mpi/deck").glob("*.py"))
    names = [table.__name__ for table in headers() if issubclass(table, Table)]
    assert [name for name in names if f"class {name}({name}Keys):" not in source] == []


def test_the_generator_restores_a_command_and_a_flag():
    page = FILES[GENERATOR["ROOT"] / "docs/commands.md"]
    assert "| `--together` | `scan` | move the keys together, and make no grid |\n" in page
    assert GENERATOR["commands_page"](page.replace("`--together`", "`--apart`").replace("`doctor`", "")) == page
