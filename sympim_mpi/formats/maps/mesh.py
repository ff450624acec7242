"""openPMD external field meshes (the BeamPhysics extension), cylindrical or rectangular."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.hdf5 import open_hdf5
from sympim_mpi.formats.maps.source import FieldFile, static_map

_LABELS = {"cylindrical": ("r", "theta", "z"), "rectangular": ("x", "y", "z")}
_MAX_POINTS = 10**8


def read_mesh(path: Path) -> FieldFile:
    try:
        with open_hdf5(path) as file, np.errstate(over="raise", invalid="raise"):
            return _read(path, _only_mesh(path, file))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, ArithmeticError) as error:
        raise InputError(
            f"{path}: is damaged, cut short or not an openPMD field mesh ({error}). Write it again."
        ) from None


def _texts(value: Any) -> list[str]:
    return [item.decode() if isinstance(item, bytes) else str(item) for item in np.ravel(value).tolist()]


def _number(node: Any, name: str, default: float) -> float:
    """Bmad writes each number as an array of one."""
    return float(np.ravel(node.attrs.get(name, default))[0])


def _only_mesh(path: Path, file: h5py.File) -> h5py.Group:
    if "externalFieldPath" not in file.attrs:
        raise InputError(f"{path}: has no externalFieldPath, so it is not an openPMD field mesh. Give a field map.")
    base, numbered, _ = _texts(file.attrs["externalFieldPath"])[0].partition("%T")
    meshes = list(file[base].values()) if numbered else [file[base]]
    if len(meshes) != 1:
        raise InputError(f"{path}: holds {len(meshes)} field meshes. Write each mode to a file of its own.")
    if not isinstance(meshes[0], h5py.Group):
        raise ValueError(f"{base} holds no group")
    return meshes[0]


def _read(path: Path, mesh: h5py.Group) -> FieldFile:
    where = f"{path}, {mesh.name}"
    for name in ("gridGeometry", "gridSize", "gridSpacing"):
        if name not in mesh.attrs:
            raise InputError(f"{where}: the attribute {name} is missing. Write the mesh again with it.")
    frequency = _number(mesh, "fundamentalFrequency", np.nan) * _number(mesh, "harmonic", 1)
    if _number(mesh, "harmonic", 1) == 0:
        raise static_map(where, "harmonic = 0")
    geometry = _texts(mesh.attrs["gridGeometry"])[0].lower()
    if geometry not in _LABELS or _number(mesh, "gridCurvatureRadius", 0):
        raise InputError(f"{where}: the grid must be straight, and its gridGeometry cylindrical or rectangular.")
    labels = _LABELS[geometry]
    polar = geometry == "cylindrical"
    shape = tuple(int(size) for size in mesh.attrs["gridSize"])
    if len(shape) != 3 or min(shape) < 1 or np.prod(shape, dtype=float) > _MAX_POINTS:
        raise InputError(f"{where}: gridSize must be three positive counts, of {_MAX_POINTS:.0e} points at most.")
    u, v, z = _axes(where, mesh, shape, polar)
    # The grid's attributes are always in the order of `labels`; arrays written from Fortran are reversed.
    fortran = _texts(mesh.attrs.get("axisLabels", labels))[0] == "z"
    scale = _number(mesh, "fieldScale", 1) * np.exp(-2j * np.pi * _number(mesh, "RFphase", 0))

    def record(name: str) -> np.ndarray:
        field = np.zeros((3, *shape), dtype=complex)
        for index, label in enumerate(labels):
            if f"{name}/{label}" in mesh:
                field[index] = _component(path, mesh[f"{name}/{label}"], shape, fortran) * scale
        return field[:, :, : len(v)]

    magnetic = record("magneticField") if "magneticField" in mesh else None
    transverse = any(f"electricField/{label}" in mesh for label in labels[:2])
    grid = Grid(polar, u, v, z, record("electricField"), magnetic, transverse and len(u) * len(v) > 1)
    return FieldFile(grid, None if np.isnan(frequency) else frequency)


def _axes(where: str, mesh: h5py.Group, shape: tuple[int, ...], polar: bool) -> list[np.ndarray]:
    spacing, origin, lower = (
        np.array(mesh.attrs.get(name, (0, 0, 0)), dtype=float).reshape(3)
        for name in ("gridSpacing", "gridOriginOffset", "gridLowerBound")
    )
    if not np.isfinite([spacing, origin, lower]).all() or (spacing[np.array(shape) > 1] <= 0).any():
        raise InputError(f"{where}: gridSpacing must be positive, and gridOriginOffset finite. Mend them.")
    if polar and (origin[:2].any() or lower[0] < 0):
        raise InputError(f"{where}: a cylindrical grid must be centred on the axis. Mend gridOriginOffset.")
    axes = []
    for index, size in enumerate(shape):
        axis = origin[index] + spacing[index] * np.arange(size)
        # Bmad counts from gridLowerBound. Other writers ignore it, and centre the grid by its origin alone.
        if index == 2 or abs(axis[0] + axis[-1]) > 1e-6 * spacing[index]:
            axis += lower[index] * spacing[index]
        axes.append(np.where(np.abs(axis) > 1e-9 * spacing[index], axis, 0.0))
    if polar and shape[1] > 1:
        turn = 2 * np.pi / spacing[1]
        if abs(turn - round(turn)) > 1e-3 or not 1 <= round(turn) <= shape[1]:
            raise InputError(f"{where}: theta must go once round the axis, in radians. Mend gridSpacing.")
        axes[1] = axes[1][: round(turn)]
    return axes


def _component(path: Path, node: Any, shape: tuple[int, ...], fortran: bool) -> np.ndarray:
    if isinstance(node, h5py.Group):
        values = np.ravel(node.attrs["value"])[0]
    else:
        fortran = fortran or _texts(node.attrs.get("gridDataOrder", "C"))[0] == "F"
        if node.shape != (shape[::-1] if fortran else shape):
            raise InputError(f"{path}, {node.name}: its shape {node.shape} is not gridSize {shape}. Mend either.")
        values = node[()].T if fortran else node[()]
    # Some solvers mark metal with NaN.
    return np.where(np.isnan(values), 0, values) * _number(node, "unitSI", 1)
