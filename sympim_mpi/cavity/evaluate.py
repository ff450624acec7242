"""A mode's field at any points, in plain NumPy: for pictures, and as a check on the kernels."""

import numpy as np
from numpy.typing import ArrayLike

from sympim_mpi.cavity.eigenmodes import Component, Disc, Reals, Rectangle
from sympim_mpi.kernel.field_layout import AX, AY


def evaluate(component: Component, axis: int, mode: int, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Reals:
    """One mode's f along `axis`, or its φ. The coordinates broadcast, and z counts from the entrance."""
    x, y, z = (np.asarray(values, float) for values in (x, y, z))
    parts = component.parts[component.parts["mode"] == mode]
    result = np.zeros(np.broadcast_shapes(x.shape, y.shape, z.shape))
    for profile in np.unique(parts["profile"]):
        own = parts[parts["profile"] == profile]
        if isinstance(component.section, Rectangle):
            across = _in_rectangle(component.section, axis, own, x, y)
        else:
            across = _in_disc(component.section, own, x, y)
        result += across * _profile(component, profile, z)
    return result


def _profile(component: Component, number: int, z: Reals) -> Reals:
    for group in component.profiles:
        if number < group.count:
            break
        number -= group.count
    values = group.evaluate(z.clip(group.start, group.end).ravel())[number].reshape(z.shape)
    return np.where((z >= group.start) & (z <= group.end), values, 0.0)


def _in_rectangle(section: Rectangle, axis: int, parts: np.ndarray, x: Reals, y: Reals) -> Reals:
    along_x, along_y = (np.cos if axis == own else np.sin for own in (AX, AY))
    angle_x, angle_y = np.pi * (x / section.width + 0.5), np.pi * (y / section.height + 0.5)
    return np.asarray(sum(w * along_x(u * angle_x) * along_y(v * angle_y) for _, _, u, v, w in parts.tolist()))


def _in_disc(section: Disc, parts: np.ndarray, x: Reals, y: Reals) -> Reals:
    w = (x + 1j * y) / section.radius
    s, result = np.abs(w) ** 2, np.zeros(w.shape)
    before, now = np.zeros(w.shape), np.ones(w.shape)
    for v, (slope, offset, previous) in enumerate(section.recurrence[: parts["v"].max() + 1].tolist()):
        # A rule with no slope starts a new family of polynomials.
        before, now = (now, (slope * s + offset) * now - previous * before) if slope else (0 * s, 1 + 0 * s)
        for _, _, u, _, weight in parts[parts["v"] == v].tolist():
            power = w ** ((u + 1) // 2)
            result += weight * now * (power.imag if u and u % 2 == 0 else power.real)
    return result
