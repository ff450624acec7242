from pathlib import Path

import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import parse_deck

BOX = """\
[beam]
species = "electron"
charge = "192 nC"
gamma = 50
points = [[0.0, 0.0, 0.0]]

[[cavity]]
shape = "box"
width = "50 cm"
height = "40 cm"
length = "10 cm"

[[cavity.mode]]
name = "TM110"
voltage = "511 kV"

[[cavity.mode]]
name = "TM210"
"""


@pytest.fixture(scope="session")
def box_text():
    return BOX


@pytest.fixture
def box():
    """box(*settings, edit=(old, new)) reads a sound deck with those changes."""

    def read(*settings, edit=("", "")):
        assert edit[0] in BOX
        return parse_deck(BOX.replace(*edit, 1), "my.toml", Path("/decks"), settings)

    return read


@pytest.fixture
def refusal(box):
    """Like box, but returns the message that refuses the deck."""

    def read(*settings, **options):
        with pytest.raises(InputError) as caught:
            box(*settings, **options)
        message = str(caught.value)
        assert message.startswith("my.toml: ") and "\n" not in message and len(message) < 500
        return message

    return read
