"""Maxwell's equations for one azimuthal order m, in finite elements.

(E_z, E_r) cos mθ lies in H(curl), and u = r E_θ, with sin mθ, in H¹ of one order higher. A mode makes

    ∫ [r (curl E)² + |mE + ∇u|² / r] dr dz = k² ∫ [r |E|² + u² / r] dr dz

stationary. For m = 0 there is no u, which leaves the modes with E_z. The tangential E is held at zero on metal. On a
magnetic plane nothing is held, and the tangential H then vanishes by itself.
"""

from collections.abc import Iterator
from math import pi, sqrt
from typing import Any, NamedTuple

import ngsolve
import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, epsilon_0, mu_0
from scipy.sparse import csr_matrix

from sympim_mpi.base.progress import Counter
from sympim_mpi.base.stopping import raise_if_interrupted
from sympim_mpi.cavity.walls.eigenproblem import Pencil

Reals = NDArray[np.float64]


class Surface(NamedTuple):
    """A mode's figures on the wall, when it stores 1 J."""

    geometry_factor: float  # Ω: Q₀ times the surface resistance
    peak_electric: float  # V/m
    peak_magnetic: float  # A/m


class Elements:
    """The modes of order m on a mesh whose coordinates count in `unit`, with polynomials of a degree."""

    def __init__(self, mesh: Any, unit: float, m: int, degree: int) -> None:
        self.mesh = mesh
        self.unit = unit
        self.m = m
        self.degree = degree
        metal = "wall|axis" if m else "wall"
        r = ngsolve.y
        in_plane = ngsolve.HCurl(mesh, order=degree, dirichlet=metal)
        potentials = ngsolve.H1(mesh, order=degree + 1, dirichlet=metal)
        space = in_plane * potentials if m else in_plane
        self._solution = ngsolve.GridFunction(space)
        trial, test = space.TnT()
        self._free = np.array(space.FreeDofs(), bool)

        def matrix(integrand: Any) -> Any:
            raise_if_interrupted()
            form = ngsolve.BilinearForm(integrand * ngsolve.dx(bonus_intorder=3)).Assemble()
            # The arrays are views of the form's own memory.
            whole = csr_matrix(tuple(np.array(part) for part in form.mat.CSR()))
            return whole[self._free][:, self._free]

        stiffness = matrix(r * self._curl(trial) * self._curl(test))
        mass = matrix(r * self._field(trial) * self._field(test))
        # The gradient of every potential has no curl, and so is a mode of zero frequency.
        self.pencil = Pencil(stiffness, mass, potentials.FreeDofs().NumSet())
        unknowns = self._solution.components if m else self._solution
        self._electric = self._field(unknowns)
        self._magnetic = self._curl(unknowns)
        self._wavenumber = 0.0
        self._counts: dict[float, int] = {}

    def _field(self, unknowns: Any) -> Any:
        """E along z, r and θ."""
        in_plane, u = unknowns if self.m else (unknowns, 0)
        return ngsolve.CF((in_plane, u / ngsolve.y))

    def _curl(self, unknowns: Any) -> Any:
        """The part of curl E along θ, and then those in the plane, up to their signs and order."""
        if not self.m:
            return ngsolve.CF((ngsolve.curl(unknowns), 0, 0))
        in_plane, u = unknowns
        return ngsolve.CF((ngsolve.curl(in_plane), (self.m * in_plane + ngsolve.grad(u)) / ngsolve.y))

    def _eigenvalue(self, frequency: float) -> float:
        return (2 * pi * frequency / c * self.unit) ** 2

    def count_below(self, frequency: float) -> int:
        if frequency not in self._counts:
            self._counts[frequency] = self.pencil.count_below(self._eigenvalue(frequency))
        return self._counts[frequency]

    def slices(self, frequency: float) -> list[tuple[float, float, int]]:
        """The spectrum up to there, divided for `modes`."""
        return self.pencil.slices(self._eigenvalue(frequency), self.count_below(frequency))

    def modes(self, slices: list[tuple[float, float, int]]) -> Iterator[float]:
        """The frequency of each mode in turn. Until the next is asked for, the other methods describe that one."""
        around = pi if self.m else 2 * pi  # ∫ cos² mθ dθ
        counter = Counter(f"Searching for the modes with m = {self.m}: iteration", 0)
        for low, high, count in slices:
            values, vectors = self.pencil.between(low, high, count, counter)
            for value, vector in zip(values, vectors.T, strict=True):
                energy = epsilon_0 / 2 * around * self.unit**3 * (vector @ (self.pencil.mass @ vector))
                self._solution.vec.FV().NumPy()[self._free] = vector / sqrt(energy)
                self._wavenumber = sqrt(value) / self.unit
                yield self._wavenumber * c / (2 * pi)

    def electric(self, located: NDArray[Any]) -> Reals:
        """E_z, E_r and E_θ in V/m at 1 J, at points of the mesh, as [component, point]."""
        return np.asarray(self._electric(located)).T

    def surface(self) -> Surface:
        electric, curl = (ngsolve.BoundaryFromVolumeCF(field) for field in (self._electric, self._magnetic))
        wall = self.mesh.Boundaries("wall")
        order = 2 * self.degree + 2
        points = self.mesh.MapToAllElements(ngsolve.IntegrationRule(ngsolve.SEGM, order), wall)
        omega = c * self._wavenumber
        to_field = 1 / (omega * mu_0 * self.unit)  # from curl E to H
        squares = ngsolve.Integrate(ngsolve.y * curl * curl, self.mesh, definedon=wall, order=order)
        loss_per_ohm = (pi if self.m else 2 * pi) / 2 * squares * (to_field * self.unit) ** 2
        # H_θ and the H in the plane peak at different θ.
        curls = np.abs(curl(points))
        magnetic = to_field * max(curls[:, 0].max(), np.hypot(curls[:, 1], curls[:, 2]).max())
        return Surface(omega / loss_per_ohm, float(np.hypot(*electric(points).T[:2]).max()), float(magnetic))
