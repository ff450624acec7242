"""The keys of a cavity that is given by its wall: its half cells, its bands of modes, and its modes' names."""

import re

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import shown
from sympim_mpi.cavity.walls import elliptical
from sympim_mpi.cavity.walls.geometry import END_KINDS
from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.signatures import BandKeys, HalfCellKeys
from sympim_mpi.deck.values import FREQUENCY, Choice, Count, KeyProblem, ListOf, Quantity

WALL_SHAPES = ("elliptical", "contour")
WALLS = " ".join(WALL_SHAPES)  # as `key` takes them
FUNDAMENTAL = "fundamental"
HALF_CELLS = ("mid_cell", "first_cell", "last_cell")
POINTS = ListOf(ListOf(Quantity("m", "35 mm"), "[0.1, 0.035]", (2,)), "[[0, 0], [0, 0.1], [0.2, 0.1], [0.2, 0]]")

ENDS = ListOf(Choice(*END_KINDS), '["metal", "magnetic"]', (2,))

_SIZE = Quantity("m", "35 mm", above=0, usual=(0, 2))
_AXES = ListOf(_SIZE, '["12 mm", "19 mm"]', (2,))
_SOLVED_NAME = re.compile(r"m(\d{1,3})[_ ](\d{1,6})(s?)", re.ASCII)


class HalfCell(HalfCellKeys):
    """The wall from an iris to an equator: two ellipses, joined by their common tangent."""

    half_length: float = key(_SIZE, "distance in z from the iris to the equator", REQUIRED)
    iris_radius: float = key(_SIZE, "radius of the opening", REQUIRED)
    equator_radius: float = key(_SIZE, "the cell's largest radius", REQUIRED)
    iris_axes: tuple[float, float] = key(_AXES, "half axes `[z, r]` of the ellipse at the iris", REQUIRED)
    equator_axes: tuple[float, float] = key(
        _AXES, "half axes `[z, r]` of the ellipse at the equator. A common tangent joins the two", REQUIRED
    )

    def dimensions(self) -> elliptical.HalfCellShape:
        return elliptical.HalfCellShape(**self.model_dump())

    def _check(self) -> None:
        self.dimensions().segments()


class Band(BandKeys):
    """The loaded Q of the solved modes in a range of frequencies."""

    q_loaded: float = key(Quantity("", "3e4", above=0), "of the modes in this band", REQUIRED)
    min_frequency: float | None = key(FREQUENCY, "where the band begins; if absent, at the lowest mode")
    max_frequency: float | None = key(FREQUENCY, "where it ends; if absent, at the highest")
    azimuthal: int | None = key(Count(0, 100), "m of its modes; if absent, any")

    def _check(self) -> None:
        if self.min_frequency and self.max_frequency and self.min_frequency >= self.max_frequency:
            raise KeyProblem(("max_frequency",), "must be above min_frequency")

    def holds(self, frequency: float, azimuthal: int) -> bool:
        within = (self.min_frequency or 0.0) <= frequency <= (self.max_frequency or frequency)
        return within and self.azimuthal in (None, azimuthal)


def solved_mode_name(name: str) -> str:
    """The one spelling of a solved mode's name."""
    text = name.strip().lower()
    match = _SOLVED_NAME.fullmatch(text)
    if match and int(match[2]) and (int(match[1]) or not match[3]):
        return f"m{int(match[1])}_{int(match[2])}{match[3]}"
    if text != FUNDAMENTAL:
        raise InputError(
            f'{shown(name)} is not the name of a solved mode; write "{FUNDAMENTAL}", or like "m0_2" for the second '
            'lowest with m = 0, "m1_7" for the seventh with m = 1, and "m1_7s" for its second polarisation'
        )
    return text
