"""A scan's cases: which deck each one is. A case is made from its number alone, so none needs to be kept."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Deck, deck_from_json, deck_to_json
from sympim_mpi.deck.values import SEED, Count, Quantity, shown
from sympim_mpi.studies.figures import Cell
from sympim_mpi.studies.scan.values import (
    expand,
    first_value,
    kind_at,
    plain_key,
    refuse_too_many,
    split_values,
    unquoted,
)

Varied = Mapping[str, str | Iterable[Any]]


@dataclass(frozen=True)
class Axis:
    """A varied key and its values."""

    key: str
    unit: str  # of the cells, in SI
    values: list[str]  # as --set takes them
    cells: list[Cell]  # as the table shows them

    @property
    def column(self) -> str:
        """The key, with its unit at the end as in all results."""
        unit = self.unit.removeprefix("1").replace("/", " per ").split()
        suffix = "".join(f"_{word}" for word in unit)
        return self.key.removesuffix(suffix) + suffix


@dataclass(frozen=True)
class Cases:
    """The cases in order: the first key changes most slowly, and the seed fastest."""

    deck: str  # as JSON, before any key is varied
    axes: list[Axis]
    together: bool  # the keys move together, and make no grid
    seeds: range
    cavities: int  # how many [[cavity]] tables take the seed
    noise_keys: Sequence[str] = ()  # a ring's and a lattice file's, which take it too; none in earlier releases

    @classmethod
    def of(
        cls,
        deck: Deck,
        varied: Varied,
        *,
        together: bool = False,
        seeds: int | str | range | None = None,
        folder: Path = Path(),
    ) -> "Cases":
        """A varied file's path starts from `folder`."""
        text = deck_to_json(deck)
        seed_range = _read_seeds(seeds)
        if not (varied or seed_range):
            raise InputError("There is nothing to scan. Vary a key, like --vary beam.charge=1nC,2nC, or give --seeds.")
        axes = _read_axes(text, varied, folder)
        _refuse_overlaps([axis.key for axis in axes], bool(seed_range))
        if together and len({len(axis.values) for axis in axes}) > 1:
            counts = ", ".join(f"{axis.key} has {len(axis.values)}" for axis in axes)
            raise InputError(f"--together: the keys need equally many values, but {counts}.")
        noise_keys = ["ring.seed", *["beam.train.seed"] * bool(deck.beam.train)] if deck.ring else []
        noise_keys += ["route.seed"] if deck.route and deck.route.file else []
        noise_keys = [key for key in noise_keys if key not in (axis.key.lower() for axis in axes)]
        cases = cls(text, axes, together and len(axes) > 1, seed_range, len(deck.cavity), noise_keys)
        refuse_too_many(cases.count)
        return cases

    @property
    def count(self) -> int:
        lengths = [len(axis.values) for axis in self.axes]
        return math.prod(lengths[:1] if self.together else lengths) * max(1, len(self.seeds))

    def _places(self, number: int) -> tuple[list[int], int | None]:
        """The case's index on each axis, and its seed."""
        rest, place = divmod(number, max(1, len(self.seeds)))
        indices = []
        for axis in reversed(self.axes):
            indices.append(rest % len(axis.values))
            rest //= 1 if self.together else len(axis.values)
        return indices[::-1], self.seeds[place] if self.seeds else None

    def _settings(self, number: int) -> list[str]:
        indices, _ = self._places(number)
        return [f"{axis.key}={axis.values[index]}" for axis, index in zip(self.axes, indices, strict=True)]

    def deck_of(self, number: int) -> Deck:
        _, seed = self._places(number)
        keys = [*(f"cavity.{index}.seed" for index in range(self.cavities)), *self.noise_keys]
        seeded = [f"{key}={seed}" for key in keys if seed is not None]
        return deck_from_json(self.deck, self._settings(number) + seeded)

    def cells_of(self, number: int) -> dict[str, Cell]:
        """The start of the case's row in the table."""
        indices, seed = self._places(number)
        cells = {axis.column: axis.cells[index] for axis, index in zip(self.axes, indices, strict=True)}
        return {"case": number, **cells} | ({} if seed is None else {"seed": seed})

    def name_of(self, number: int) -> str:
        """The case, for a message."""
        _, seed = self._places(number)
        return f"case {number} ({', '.join(self._settings(number) + [f'seed {seed}'] * (seed is not None))})"


def read_vary_flags(flags: Iterable[str]) -> dict[str, str]:
    varied: dict[str, str] = {}
    for flag in flags:
        key, equals, values = flag.partition("=")
        if not (equals and key.strip()):
            raise InputError(
                f"--vary {shown(flag)}: write KEY=VALUES, like beam.charge=1nC,2nC or arc.0.time=9ns:11ns:21"
            )
        if key in varied:
            raise InputError(f"--vary {key}: given twice. Put all its values in one list.")
        varied[key] = values
    return varied


def _read_axes(deck: str, varied: Varied, folder: Path) -> list[Axis]:
    entries = []
    for key, values in varied.items():
        with _about(key):
            entries.append((plain_key(key), split_values(values)))
    try:
        # A key may make its own table, so only a deck that has all the keys can tell what they hold.
        first = deck_from_json(deck, [f"{key}={first_value(typed[0])}" for key, typed in entries])
    except InputError as error:
        raise InputError(f"case 0: {str(error).replace('--set', '--vary', 1)}") from None
    axes = []
    for key, typed in entries:
        kind = kind_at(first, key)
        with _about(key):
            expanded = expand(typed, kind, folder)
            texts = [unquoted(value) for value in expanded]
            cells: list[Cell] = [kind.read(text) if isinstance(kind, Quantity | Count) else text for text in texts]
        axes.append(Axis(key, kind.unit if isinstance(kind, Quantity) else "", expanded, cells))
    return axes


@contextmanager
def _about(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"--vary {key}: {error}") from None


def _refuse_overlaps(keys: list[str], seeded: bool) -> None:
    lowered = [key.lower() for key in keys]
    for place, key in enumerate(lowered):
        if any(f"{earlier}.".startswith(f"{key}.") for earlier in lowered[:place]):
            raise InputError(f"--vary {key}: would undo an earlier --vary. Give each key once.")
        if seeded and key.startswith("cavity.") and key.endswith(".seed"):
            raise InputError(f"--vary {key}: --seeds sets that key too. Give only one of them.")


def _read_seeds(seeds: int | str | range | None) -> range:
    """N means the seeds 0 to N − 1, and "FIRST:LAST" those from FIRST to LAST."""
    if seeds is None:
        return range(0)
    try:
        if isinstance(seeds, str) and ":" in seeds:
            first, _, last = seeds.partition(":")
            seeds = range(SEED.read(first), SEED.read(last) + 1)
        elif not isinstance(seeds, range):
            seeds = range(Count(1).read(seeds))
        if not seeds:
            raise InputError("the last seed must not be below the first")
    except InputError as error:
        raise InputError(f"--seeds: {error}. Give a count like 100, or the first and the last like 100:199.") from None
    refuse_too_many((seeds[-1] - seeds[0]) // seeds.step + 1)
    return seeds
