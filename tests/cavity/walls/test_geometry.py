from cmath import phase
from itertools import pairwise

import numpy as np
import pytest

from sympim_mpi import InputError
from sympim_mpi.cavity.walls.contact import _overlapping_boxes, first_contact
from sympim_mpi.cavity.walls.elliptical import EllipticalCavity, HalfCellShape
from sympim_mpi.cavity.walls.geometry import Segment, Wall, polygon_wall
from sympim_mpi.cavity.walls.smoothing import smoothed
from tests.walls import NOSE_CONES, PILLBOX, PILLBOX_POINTS, RADIUS, SPHERE, TESLA_CELL, tesla_cells

REENTRANT = HalfCellShape(0.0577, 0.035, 0.0987, (0.0072, 0.0092), (0.0519, 0.0365))


@pytest.mark.parametrize(
    "points",
    [
        PILLBOX_POINTS[::-1],
        [*PILLBOX_POINTS, [0, 0]],
        [*PILLBOX_POINTS[2:], *PILLBOX_POINTS[:3]],
        [[0, 0], [0, 0.05], [0, 0.05], [0, 0.1], [0.05, 0.1], [0.13, 0.1], [0.13, 1e-18]],
        [[0.05, 0], *PILLBOX_POINTS, [0.05, 0]],
    ],
    ids=["backwards", "closed", "from a corner", "needless points", "from the middle of the axis"],
)
def test_every_way_to_draw_a_pillbox_gives_one_wall(points):
    assert polygon_wall(points) == PILLBOX


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0], [0, 1], [2, 1], [1, 2], [1, 0]], "near z = 1 m, r = 1 m.*point 2 to point 3.*point 4 to point 5"),
        ([[0, 0], [0, 2], [0, 1], [1, 1], [1, 0]], "touches itself.*point 1 to point 2.*point 2 to point 3"),
        ([[0, 0], [0, 2], [2, 2], [0, 1], [2, 0]], "touches itself near z = 0 m, r = 1 m"),
        ([[0, 0], [0, 1], [1, -0.5], [2, 0]], r"below the axis at point 3 \(z = 1 m, r = -0.5 m\)"),
        ([[0, 0], [0, 1], [1, 1]], "does not close: it stops at point 3.*z = 1 m, r = 0"),
        ([[0, 1], [1, 1], [1, 0]], "does not close: it stops at point 1"),
        ([[0, 0], [1, 1], [2, 0], [3, 1], [4, 0]], "touches the axis at point 3"),
        ([[0, 0], [-1, 1], [1, 1], [0, 0]], "no stretch of the axis"),
        ([[0, 0], [1, 0]], "encloses nothing"),
        ([[0, 0]], "encloses nothing"),
    ],
)
def test_a_bad_wall_is_refused_by_its_point(points, message):
    with pytest.raises(InputError, match=message):
        polygon_wall(points)


@pytest.mark.parametrize("half", [TESLA_CELL, REENTRANT])
def test_a_half_cell_lies_on_its_ellipses_and_has_no_kink(half):
    iris, line, equator = half.segments()
    centres = (
        1j * (half.iris_radius + half.iris_axes[1]),
        half.half_length + 1j * (half.equator_radius - half.equator_axes[1]),
    )
    for arc, centre, (a, b) in zip((iris, equator), centres, (half.iris_axes, half.equator_axes), strict=True):
        points = arc.at(np.linspace(0, 1, 7)) - centre
        assert np.hypot(points.real / a, points.imag / b) == pytest.approx(1, rel=1e-12)
    for one, other in pairwise((iris, line, equator)):
        assert phase(one.direction(1) / other.direction(0)) == pytest.approx(0, abs=1e-9)
    assert (line.direction(0).real < 0) == (half is REENTRANT)


def test_two_circles_that_just_touch_are_joined_there():
    half = HalfCellShape(0.05, 0.03, 0.08, (0.01, 0.01), (0.04, 0.04))
    wall = EllipticalCavity(1, 0.0, half, half, half).wall()
    assert [bool(segment.sweep) for segment in wall.segments] == [False, True, True, True, True, False]
    assert wall.area == pytest.approx(2 * (0.04 * 0.05 + np.pi / 4 * (0.04**2 - 0.01**2)), rel=1e-3)


def test_ellipses_that_overlap_have_no_tangent():
    with pytest.raises(InputError, match=r"no common tangent.*iris_axes"):
        TESLA_CELL._replace(iris_axes=(0.02, 0.019)).segments()


def test_cells_that_cut_into_each_other_are_named():
    bulging = HalfCellShape(0.04, 0.03, 0.16, (0.005, 0.005), (0.05, 0.03))
    with pytest.raises(InputError, match=r"crosses.*half cell 2.*half cell 3"):
        EllipticalCavity(2, 0.1, bulging, bulging, bulging).wall()


def test_a_walls_features_are_found():
    wall = tesla_cells(3).wall()
    assert wall.cell_edges == pytest.approx([0, 0.1954, 0.3108, 0.5062], abs=1e-12)
    assert (wall.bore, wall.pipe_radius, wall.sharp_corners) == (pytest.approx(0.035), 0.035, [])
    assert (NOSE_CONES.bore, len(NOSE_CONES.sharp_corners), len(NOSE_CONES.cell_edges)) == (0.005, 4, 2)
    assert (PILLBOX.bore, PILLBOX.pipe_radius) == (RADIUS, None)
    assert (SPHERE.bore, SPHERE.flat_ends) == (pytest.approx(RADIUS, rel=0.03), (0, 0))
    assert Wall.from_array(wall.to_array()) == wall


def test_a_taper_with_rounded_figures_does_not_cross_itself():
    random = np.random.default_rng(0)
    for widening, count in zip(10 ** random.uniform(-7, -2, 40), random.integers(5, 200, 40), strict=True):
        along = np.linspace(0, 1, count)
        barrel = np.column_stack([0.11 * along, 0.09 + widening * along]).round(8).tolist()
        assert polygon_wall([[0, 0], *barrel, [0.11, 0]]).area == pytest.approx(0.11 * (0.09 + widening / 2))


def test_a_line_meets_itself_exactly_when_whole_numbers_say_so():
    def side(a, b, point):
        return np.sign(((point - a) * (b - a).conjugate()).imag)

    def holds(a, b, point):
        return side(a, b, point) == 0 and ((point - a) * (point - b).conjugate()).real <= 0

    def meet(a, b, c, d):
        crossing = side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0
        return crossing or holds(a, b, c) or holds(a, b, d) or holds(c, d, a) or holds(c, d, b)

    random = np.random.default_rng(1)
    verdicts = []
    for _ in range(500):
        points = random.permutation((np.arange(6) + 1j * np.arange(6)[:, None]).ravel())[:5]
        folds = any(holds(a, b, c) or holds(b, c, a) for a, b, c in zip(points, points[1:], points[2:], strict=False))
        verdicts.append(folds or any(meet(*points[i : i + 2], *points[j : j + 2]) for i, j in ((0, 2), (0, 3), (1, 3))))
        assert bool(first_contact(points, 1e-9)) == verdicts[-1], points
    assert 100 < sum(verdicts) < 400


def test_a_long_wall_is_not_checked_pair_by_pair():
    points = tesla_cells(300).wall().outline
    assert sum(len(earlier) for earlier, _ in _overlapping_boxes(points, 1e-6)) < len(points)


def cell_between(pipe):
    """A bulge between two pipes of 50 mm radius and 120 mm length, of which this is the first."""
    along = np.linspace(0, 1, 61)[1:-1]
    points = [*pipe, *(0.12 + 0.11 * along + 1j * (0.075 - 0.025 * np.cos(2 * np.pi * along)))]
    points += [0.35 - point.conjugate() for point in reversed(pipe)]
    return smoothed(polygon_wall([[point.real, point.imag] for point in points]))


ALONG = np.linspace(0, 1, 41)
PIPES = {
    "bowed": [0j, *(0.12 * ALONG + 1j * (0.05 + 2e-4 * ALONG * (1 - ALONG)))],
    "noisy": [0j, *(0.12 * ALONG + 1j * np.random.default_rng(2).normal(0.05, 5e-5, 41))],
    "rounded rim": [0j, *(0.003 + 0.047j + 0.003 * np.exp(1j * np.pi * (1 - ALONG / 2))), 0.12 + 0.05j],
    "tilted plate": [0j, 1e-4 + 0.05j, 0.12 + 0.05j],
}


@pytest.mark.parametrize("kind", PIPES)
def test_a_pipe_is_found_however_it_was_measured(kind):
    assert cell_between(PIPES[kind]).pipe_radius == pytest.approx(0.05, rel=1e-2)


def test_a_closed_cavity_has_no_pipe():
    chamfered = polygon_wall([[0, 0], [0, 0.07], [0.03, 0.1], [0.1, 0.1], [0.13, 0.07], [0.13, 0]])
    assert [wall.pipe_radius for wall in (chamfered, SPHERE, SPHERE.widened(0.2))] == [None] * 3


def test_a_mirror_gives_the_whole_of_half_a_cell():
    whole = tesla_cells(1, 0.0)._replace(ends=("magnetic", "magnetic")).wall()
    equator = complex(TESLA_CELL.half_length, TESLA_CELL.equator_radius)
    left = Wall((*whole.segments[:4], Segment(equator, complex(equator.real))))
    right = Wall((Segment(complex(equator.real), equator), *whole.segments[4:]))
    for found in (left.with_ends(("magnetic", "mirror")), right.with_ends(("mirror", "magnetic"))):
        assert found.magnetic == (True, True)
        assert found.to_array() == pytest.approx(whole.to_array(), abs=1e-15)
    assert right.with_ends(("mirror", "metal")).magnetic == (False, False)


def test_a_wall_that_slopes_into_a_magnetic_plane_has_an_edge_there():
    cone = polygon_wall([[0, 0], [0, 0.03], [0.05, 0.1], [0.1, 0.1], [0.1, 0]])
    assert cone.sharp_corners == cone.with_ends(("metal", "magnetic")).sharp_corners == []
    assert cone.with_ends(("magnetic", "metal")).sharp_corners == [0.03j]


def test_only_a_flat_outermost_end_can_be_a_plane():
    gun = polygon_wall([[0, 0], [0, 0.02], [-0.03, 0.02], [-0.03, 0.1], [0.1, 0.1], [0.1, 0]])
    for wall in (SPHERE, gun):
        with pytest.raises(InputError, match='the entrance cannot be "magnetic"'):
            wall.with_ends(("magnetic", "metal"))
    with pytest.raises(InputError, match="only one end"):
        PILLBOX.with_ends(("mirror", "mirror"))
