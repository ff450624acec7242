"""Walls that several tests share."""

from math import pi

from sympim_mpi.cavity.walls.elliptical import EllipticalCavity, HalfCellShape
from sympim_mpi.cavity.walls.geometry import Segment, checked_wall, polygon_wall

RADIUS, LENGTH = 0.1, 0.13
PILLBOX_POINTS = [[0, 0], [0, RADIUS], [LENGTH, RADIUS], [LENGTH, 0]]
PILLBOX = polygon_wall(PILLBOX_POINTS)
SPHERE = checked_wall([Segment(complex(-RADIUS), complex(RADIUS), -pi)], ["one pole", "the other"])
NOSE_CONES = polygon_wall([
    [0, 0], [0, 0.005], [0.026, 0.005], [0.026, 0.008], [0.018, 0.008], [0.018, 0.026], [0.042, 0.026],
    [0.042, 0.008], [0.034, 0.008], [0.034, 0.005], [0.06, 0.005], [0.06, 0],
])  # fmt: skip
TESLA_CELL = HalfCellShape(0.0577, 0.035, 0.1033, (0.012, 0.019), (0.042, 0.042))


def tesla_cells(cells, pipe_length=0.08):
    return EllipticalCavity(cells, pipe_length, TESLA_CELL, TESLA_CELL, TESLA_CELL)


TESLA_KEYS = TESLA_CELL._asdict()
