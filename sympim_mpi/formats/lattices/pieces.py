"""The elements that every language has, written with the deck's keys."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices.model import PLAIN, Settings, held_mode
from sympim_mpi.formats.modes import TableMode

Matrix = NDArray[np.float64]

# Ω. A held mode is not loaded by the beam, so this figure only fixes the unit of its amplitude.
_NOMINAL_R_OVER_Q = 100.0


class Piece(NamedTuple):
    """One element of ours. An element of another code may need several."""

    table: dict[str, Any]
    settings: Settings = PLAIN


class CannotFollow(InputError):
    """An element changes the optics or the timing in a way that is not modelled. The message lacks its place."""


def drift(length: float) -> list[Piece]:
    return [Piece({"kind": "drift", "length": length} if length else {"kind": "marker"})]


def aperture(length: float, half_width: float, half_height: float, elliptical: bool) -> list[Piece] | None:
    """A collimator, if it is a circle or a rectangle."""
    if min(half_width, half_height) <= 0 or (elliptical and half_width != half_height):
        return None
    size = {"radius": half_width} if elliptical else {"half_width": half_width, "half_height": half_height}
    jaws = Piece({"kind": "aperture", **size})
    return [jaws, *drift(length), jaws] if length else [jaws]


def _centred(piece: Piece, length: float) -> list[Piece]:
    return [*drift(length / 2), piece, *drift(length / 2)] if length else [piece]


def quadrupole(length: float, normal: float, tilt: float = 0.0, skew: float = 0.0, key: str = "k1") -> list[Piece]:
    """`key` says whether the strengths are k1 or gradients. A positive skew part is a magnet tilted by -45°."""
    if skew:
        normal, tilt = math.hypot(normal, skew), tilt - math.atan2(skew, normal) / 2
    if not (normal and length):
        return drift(length)
    return [Piece({"kind": "quadrupole", "length": length, key: normal, "tilt_deg": math.degrees(tilt)})]


def thin_quadrupole(length: float, strength: float, tilt: float = 0.0, skew: float = 0.0) -> list[Piece]:
    """A lens of 1/f = `strength`, in the middle of a drift."""
    if not (strength or skew):
        return drift(length)
    return _centred(matrix(lens(strength, tilt, skew), 0.0, "lens")[0], length)


def lens(strength: float, tilt: float, skew: float) -> Matrix:
    entries = np.eye(6)
    entries[1, 0], entries[3, 2] = -strength, strength
    entries[1, 2] = entries[3, 0] = skew
    return tilted(entries, tilt)


def solenoid(length: float, strength: float, key: str = "ks") -> list[Piece]:
    return [Piece({"kind": "solenoid", "length": length, key: strength})] if strength and length else drift(length)


class Edge(NamedTuple):
    """A bend's pole face."""

    angle: float = 0.0  # rad
    half_gap: float = 0.0  # m
    fringe_integral: float = 0.0

    def shift(self, curvature: float) -> float:
        """By how much the soft edge lessens the angle that focuses vertically."""
        soft = 2 * curvature * self.half_gap * self.fringe_integral
        return soft * (1 + math.sin(self.angle) ** 2) / math.cos(self.angle)

    def matrix(self, curvature: float) -> Matrix:
        entries = np.eye(6)
        entries[1, 0] = curvature * math.tan(self.angle)
        entries[3, 2] = -curvature * math.tan(self.angle - self.shift(curvature))
        return entries

    def to_first_order(self, curvature: float) -> "Edge":
        """The edge that focuses as this one does in a code that expands tan(angle − shift) to first order."""
        if not (shift := self.shift(curvature)):
            return self
        wanted = self.angle - math.atan(math.tan(self.angle) - shift / math.cos(self.angle) ** 2)
        return self._replace(fringe_integral=self.fringe_integral * wanted / shift)


def bend(
    length: float, angle: float, k1: float, entrance: Edge, exit: Edge, tilt: float, error: float = 0.0
) -> list[Piece]:
    """A sector bend, whose length is that of the arc.

    `error` is the curvature in 1/m that its field has beyond the path's. It focuses, and its steering is left out.
    """
    if angle and not length:
        raise CannotFollow("is a bend without a length")
    curvature = angle / length if angle else 0.0
    body = {"kind": "bend", "length": length, "angle_deg": math.degrees(angle), "k1": k1 + curvature * error}
    body["tilt_deg"] = math.degrees(tilt)
    if angle and not error and entrance.half_gap * entrance.fringe_integral == exit.half_gap * exit.fringe_integral:
        body |= {"entrance_edge_deg": math.degrees(entrance.angle), "exit_edge_deg": math.degrees(exit.angle)}
        return [Piece(body | {"half_gap": entrance.half_gap, "fringe_integral": entrance.fringe_integral})]
    # Our bend has one fringe for both ends, and no error. So these faces become thin lenses beside it.
    before, after = (pole_face(curvature + error, edge, tilt) for edge in (entrance, exit))
    return [*before, *([Piece(body)] if angle else quadrupole(length, k1, tilt)), *after]


def pole_face(curvature: float, edge: Edge, tilt: float) -> list[Piece]:
    entries = edge.matrix(curvature)
    return matrix(tilted(entries, tilt), 0.0) if entries[1, 0] or entries[3, 2] else []


def body_matrix(length: float, curvature: float = 0.0, k1: float = 0.0, ks: float = 0.0) -> Matrix:
    """The map of a uniform magnet, with a solenoid's end fields. Its R56 lacks the L/γ² of a particle's speed."""
    from scipy.linalg import expm

    # H = (p_x + ks y/2)²/2 + (p_y − ks x/2)²/2 + (h² + k1) x²/2 − k1 y²/2 − h x δ
    half = ks / 2
    flow = np.zeros((6, 6))
    flow[0, 1:3] = 1, half
    flow[1, [0, 3, 5]] = -(half**2) - curvature**2 - k1, half, curvature
    flow[2, [0, 3]] = -half, 1
    flow[3, 1:3] = -half, k1 - half**2
    flow[4, 0] = -curvature
    with np.errstate(all="ignore"):
        return np.asarray(expm(flow * length))


def shifted(found: list[Piece], distance: float) -> list[Piece]:
    """The same elements, that much further along the axis."""
    return [*drift(distance), *found, *drift(-distance)] if distance else found


def delay(time: float) -> list[Piece]:
    return matrix(np.eye(6), 0.0, time=time) if time else []


def arc_length(chord: float, angle: float) -> float:
    return chord * (angle / 2) / math.sin(angle / 2) if angle else chord


def matrix(entries: Matrix, length: float, coordinates: str | None = None, time: float | None = None) -> list[Piece]:
    """A 6 × 6 map. `coordinates` tells `reference.for_beam` how it is still to be converted, if at all.

    "canonical": momenta are divided by the file's reference momentum. "geometric": R56 lacks the L/γ² of a
    particle's speed. "lens": the strength refers to the file's reference momentum. "magnet": both of the last two.
    "madx": T and PT are MAD-X's.
    """
    if not np.isfinite(entries).all():
        raise CannotFollow("has a matrix that is not finite")
    table = {"kind": "matrix", "matrix": entries.tolist(), "length": length}
    return [Piece(table | ({"coordinates": coordinates} if coordinates else {}) | ({"time": time} if time else {}))]


def from_path_length(entries: Matrix) -> Matrix:
    """From a fifth coordinate that is the path length, to one that is positive ahead."""
    signs = np.array([1, 1, 1, 1, -1, 1])
    return entries * np.outer(signs, signs)


def rescaled(entries: Matrix, scales: tuple[float, ...]) -> Matrix:
    """The same map, for coordinates that are `scales` times as large."""
    return entries * np.outer(scales, np.reciprocal(scales))


def rotation(angle: float) -> Matrix:
    """To axes that are turned by `angle` from x towards y."""
    cos, sin = math.cos(angle), math.sin(angle)
    entries = np.eye(6)
    entries[:4, :4] = np.kron([[cos, sin], [-sin, cos]], np.eye(2))
    return entries


def tilted(entries: Matrix, tilt: float) -> Matrix:
    return rotation(-tilt) @ entries @ rotation(tilt) if tilt else entries


def twiss_matrix(start: tuple[float, float], end: tuple[float, float], advance: float) -> Matrix:
    """The 2 × 2 map between two pairs of β and α, with a phase advance in radians."""
    (beta0, alpha0), (beta1, alpha1) = start, end
    if min(beta0, beta1) <= 0:
        raise CannotFollow("has a β that is not positive")
    cos, sin = math.cos(advance), math.sin(advance)
    leave = np.array([[1, 0], [alpha0, beta0]]) / math.sqrt(beta0)
    arrive = np.array([[beta1, 0], [-alpha1, 1]]) / math.sqrt(beta1)
    return arrive @ np.array([[cos, sin], [-sin, cos]]) @ leave


def with_dispersion(entries: Matrix, before: Matrix, after: Matrix) -> Matrix:
    """The transverse map, with the terms that take one dispersion (D_x, D_x′, D_y, D_y′) to another. R56 is not set."""
    entries = entries.copy()
    entries[:4, 5] = made = after - entries[:4, :4] @ before
    entries[4, :4] = np.array([-made[1], made[0], -made[3], made[2]]) @ entries[:4, :4]  # as symplecticity demands
    return entries


def wiggler(length: float, period: float, vertical_field: float, horizontal_field: float) -> list[Piece]:
    """A sinusoidal wiggler with these peak fields in T, which `reference.for_beam` turns into a matrix."""
    if not (length and (vertical_field or horizontal_field)):
        return drift(length)
    return [Piece({"kind": "wiggler", "length": length, "period": period, "field": [horizontal_field, vertical_field]})]


def fundamental(frequency: float, voltage: float, phase_deg: float, harmonic: float = 0.0) -> dict[str, Any]:
    """An accelerating mode that is held at its voltage. Phase 0 is the crest, and a positive one is later.

    Without a frequency, `reference.for_beam` finds it from the harmonic number.
    """
    if frequency < 0 or not (frequency or harmonic > 0):
        raise CannotFollow("has a voltage but no frequency")
    phase_deg = math.remainder(phase_deg + (180 if voltage < 0 else 0), 360)
    figures = {"frequency": frequency, "r_over_q": _NOMINAL_R_OVER_Q, "voltage": abs(voltage), "phase_deg": phase_deg}
    return {"name": "fundamental", **figures, "held": True} | ({} if frequency else {"harmonic": harmonic})


def wavenumber(frequency: float) -> float:
    return 2 * math.pi * frequency / c


def resonances(modes: Iterable[TableMode]) -> list[dict[str, Any]]:
    """Modes that only the beam drives. Those without strength are no modes."""
    keys = ("name", "frequency", "r_over_q", "q_loaded", "azimuthal", "polarization_deg")
    tables = []
    for mode in modes:
        if mode.r_over_q < 0 or (mode.q_loaded is not None and mode.q_loaded <= 0.5):
            raise CannotFollow("has a mode with a negative strength, or with a loaded Q of 0.5 or less")
        if mode.r_over_q:
            tables.append({key: getattr(mode, key) for key in keys if getattr(mode, key) is not None})
    return tables


def focusing(entrance: bool = False, exit: bool = False, standing: bool = False, **more: float) -> dict[str, Any]:
    """What the file's own program gives a cavity, with the fields of `lattice.focusing.StatedFocusing`."""
    return {"entrance": entrance, "exit": exit, "standing": standing, **more}


def cavity(length: float, modes: list[dict[str, Any]], settings: Settings = PLAIN, **keys: Any) -> list[Piece]:
    """One with a voltage has no focusing, unless the key `focusing` gives it some."""
    if not modes:
        return [drift(length)[0]._replace(settings=settings)]
    if length < 0:
        raise CannotFollow("is a cavity of negative length")
    table = {"kind": "cavity", "shape": "lumped", "length": length, "mode": modes}
    table |= {"focusing": focusing()} if held_mode(table) else {}
    return [Piece(table | {key: value for key, value in keys.items() if value}, settings)]
