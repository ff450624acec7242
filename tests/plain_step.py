"""The paper's step for TM modes of a box, in plain NumPy and SI. No run uses it.

It shares no code with the kernels, so it is the tests' reference for them, and the benchmarks' baseline.
Arrays are [particle] or [particle, mode].
"""

from dataclasses import dataclass

import numpy as np
from scipy.constants import c, epsilon_0


class PlainBox:
    """F_ℓ = N sin k_x(x + w/2) sin k_y(y + h/2) cos k_z z, cut off at the end walls and averaged over a top-hat.

    N makes up for holding Q during a step h. The transverse field is ∇⊥G, with G = −(k_z/k⊥)² ∫F dz without that.
    """

    def __init__(self, size: tuple[float, float, float], indices: np.ndarray, top_hat: float, h: float) -> None:
        self.size, self.top_hat = size, top_hat
        self.kx, self.ky, self.kz = (np.pi * np.asarray(indices) / size).T
        k = np.sqrt(self.kx**2 + self.ky**2 + self.kz**2)
        self.omega = c * k
        self.norm = np.hypot(self.kx, self.ky) / k * np.sqrt(np.where(self.kz > 0, 8, 4) / (epsilon_0 * np.prod(size)))
        hold = np.sinc(self.omega * h / (2 * np.pi))
        self.norm /= hold
        self.g_ratio = -hold * self.kz**2 / (self.kx**2 + self.ky**2)

    def across(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The transverse factor, and its derivatives by x and y."""
        u, v = np.outer(x + self.size[0] / 2, self.kx), np.outer(y + self.size[1] / 2, self.ky)
        sin_u, sin_v = self.norm * np.sin(u), np.sin(v)
        return sin_u * sin_v, self.norm * self.kx * np.cos(u) * sin_v, self.ky * sin_u * np.cos(v)

    def along(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitudinal factor, and its antiderivative."""
        ahead, behind = self._integrals(z + self.top_hat / 2), self._integrals(z - self.top_hat / 2)
        return (ahead[0] - behind[0]) / self.top_hat, (ahead[1] - behind[1]) / self.top_hat

    def _integrals(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G′ and G, the first and second antiderivatives of cos k_z z between the walls."""
        inside = z.clip(0, self.size[2])[:, None]
        first = inside * np.sinc(self.kz * inside / np.pi)
        second = 0.5 * (inside * np.sinc(self.kz * inside / (2 * np.pi))) ** 2
        return first, second + first * (z[:, None] - inside)


@dataclass
class PlainState:
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    px: np.ndarray  # canonical, of one real particle
    py: np.ndarray
    pz: np.ndarray
    w: np.ndarray  # real particles in each macroparticle
    Q: np.ndarray
    P: np.ndarray
    q: float
    m: float


def rotate(s: PlainState, box: PlainBox, h: float) -> None:
    cos, sin = np.cos(box.omega * h), np.sin(box.omega * h)
    s.Q, s.P = cos * s.Q + sin * s.P / box.omega, cos * s.P - sin * box.omega * s.Q


def mechanical_pz(s: PlainState, box: PlainBox) -> np.ndarray:
    result: np.ndarray = s.pz - s.q * (box.across(s.x, s.y)[0] * box.along(s.z)[0]) @ s.Q
    return result


def drift(s: PlainState, gamma: np.ndarray, h: float) -> None:
    s.x, s.y = s.x + h * s.px / (gamma * s.m), s.y + h * s.py / (gamma * s.m)


def couple_z(s: PlainState, box: PlainBox, gamma: np.ndarray, h: float) -> None:
    """𝒜 𝒟 𝒜⁻¹, with the two 𝒜 joined in one definite integral."""
    across, across_dx, across_dy = box.across(s.x, s.y)
    along, antiderivative = box.along(s.z)
    pi = s.pz - s.q * (across * along) @ s.Q
    s.z = s.z + h * pi / (gamma * s.m)
    along, at_end = box.along(s.z)
    integral = at_end - antiderivative
    s.px = s.px + s.q * (across_dx * integral) @ s.Q
    s.py = s.py + s.q * (across_dy * integral) @ s.Q
    s.pz = pi + s.q * (across * along) @ s.Q
    s.P = s.P + s.q * s.w @ (across * integral)


def step(s: PlainState, box: PlainBox, h: float) -> None:
    rotate(s, box, h / 2)
    gamma = np.sqrt(1 + (s.px**2 + s.py**2 + mechanical_pz(s, box) ** 2) / (s.m * c) ** 2)
    drift(s, gamma, h / 2)
    couple_z(s, box, gamma, h)
    drift(s, gamma, h / 2)
    rotate(s, box, h / 2)


def gradient_of_g(s: PlainState, box: PlainBox) -> tuple[np.ndarray, np.ndarray]:
    """q∇G as [axis, particle], and each mode's q Σ w G_ℓ."""
    across, across_dx, across_dy = box.across(s.x, s.y)
    slope, along = (box.g_ratio * own for own in box.along(s.z))
    return s.q * np.array([across_dx * along, across_dy * along, across * slope]) @ s.Q, s.q * s.w @ (across * along)


def change_gauge(s: PlainState, box: PlainBox, sign: int) -> None:
    (dx, dy, dz), deposit = gradient_of_g(s, box)
    s.px, s.py, s.pz, s.P = s.px + sign * dx, s.py + sign * dy, s.pz + sign * dz, s.P + sign * deposit


def full_step(s: PlainState, box: PlainBox, h: float) -> None:
    """With the transverse fields too."""
    rotate(s, box, h / 2)
    (ax, ay, _), _ = gradient_of_g(s, box)
    gamma = np.sqrt(1 + ((s.px - ax) ** 2 + (s.py - ay) ** 2 + mechanical_pz(s, box) ** 2) / (s.m * c) ** 2)
    couple_z(s, box, gamma, h / 2)
    change_gauge(s, box, -1)
    drift(s, gamma, h)
    change_gauge(s, box, 1)
    couple_z(s, box, gamma, h / 2)
    rotate(s, box, h / 2)
