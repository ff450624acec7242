"""The base of each table of a deck, like `ModeKeys` for `Mode`. When the program runs, they are all just `Table`.

Editors and type checkers read signatures.pyi instead, in which each base has its table's constructor.
docs/generate.py writes that file from the tables' own keys.
"""

from sympim_mpi.deck.table import Table


def __getattr__(name: str) -> type[Table]:
    if not name.endswith("Keys"):
        raise AttributeError(name)
    return Table
