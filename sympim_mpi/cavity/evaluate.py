"""A mode's field at any points, in plain NumPy: for pictures, and as a check on the kernels."""

import numpy as np
from numpy.typing import ArrayLike

from sympim_mpi.cavity.eigenmodes import Component, Disc, Reals, Rectangle
from sympim_mpi.kernel.thick.layout import AX, AY


def evaluate(component: Component, axis: int, mode: int, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Reals:
    """One mode's f along `axis`, or its φ. The coordinates broadcast, and z counts from the entrance."""
    x, y, z = (np.asarray(values, float) for values in (x, y, z))
    parts = component.parts[component.parts["mode"] == mode]
    result = np.zeros(np.broadcast_shapes(x.shape, y.shape, z.shape))
    for profile in np.unique(parts["profile"]):
        across = patterns(component, axis, parts[parts["profile"] == profile], x, y).sum(axis=0)
        result += across * _profile(component, profile, z)
    return result


def patterns(component: Component, axis: int, parts: np.ndarray, x: Reals, y: Reals) -> Reals:
    """Each of those parts across the section, weight × U V, as [part, …]."""
    x, y = np.broadcast_arrays(x, y)
    u, v = np.arange(parts["u"].max() + 1), np.arange(parts["v"].max() + 1)
    if isinstance(component.section, Rectangle):
        all_u, all_v = _in_rectangle(component.section, axis, u, v, x, y)
    else:
        all_u, all_v = _in_disc(component.section, u, v, x, y)
    return np.asarray(parts["weight"].reshape(-1, *[1] * x.ndim) * all_u[parts["u"]] * all_v[parts["v"]])


def _profile(component: Component, number: int, z: Reals) -> Reals:
    for group in component.profiles:
        if number < group.count:
            break
        number -= group.count
    values = group.evaluate(z.clip(group.start, group.end).ravel())[number].reshape(z.shape)
    return np.where((z >= group.start) & (z <= group.end), values, 0.0)


def _in_rectangle(
    section: Rectangle, axis: int, u: np.ndarray, v: np.ndarray, x: Reals, y: Reals
) -> tuple[Reals, Reals]:
    along_x, along_y = (np.cos if axis == direction else np.sin for direction in (AX, AY))
    angle_x, angle_y = np.pi * (x / section.width + 0.5), np.pi * (y / section.height + 0.5)
    return along_x(np.multiply.outer(u, angle_x)), along_y(np.multiply.outer(v, angle_y))


def _in_disc(section: Disc, u: np.ndarray, v: np.ndarray, x: Reals, y: Reals) -> tuple[Reals, Reals]:
    w = (x + 1j * y) / section.radius
    s = np.abs(w) ** 2
    polynomials = []
    before, now = np.zeros(w.shape), np.ones(w.shape)
    for slope, offset, previous in section.recurrence[: len(v)].tolist():
        # A rule with no slope starts a new family of polynomials.
        before, now = (now, (slope * s + offset) * now - previous * before) if slope else (0 * s, 1 + 0 * s)
        polynomials.append(now)
    angular = [(np.imag if index and index % 2 == 0 else np.real)(w ** ((index + 1) // 2)) for index in u.tolist()]
    return np.array(angular), np.array(polynomials)
