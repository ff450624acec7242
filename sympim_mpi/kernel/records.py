"""How the kernel's records are declared, and how its arrays are made."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

REAL, INDEX = np.dtype(np.float64), np.dtype(np.int64)


class Field(NamedTuple):
    """One field of a record."""

    dtype: Any
    unit: str
    meaning: str
    saved: bool  # whether a checkpoint holds it


def whole(meaning: str, *, saved: bool = False, dtype: Any = np.int64) -> Field:
    return Field(dtype, "1", meaning, saved)


def real(unit: str, meaning: str, *, saved: bool = False, dtype: Any = np.float64) -> Field:
    return Field(dtype, unit, meaning, saved)


_DECLARED: dict[np.dtype[Any], dict[str, Field]] = {}


def record(**fields: Field) -> np.dtype[Any]:
    dtype = np.dtype([(name, field.dtype) for name, field in fields.items()], align=True)
    _DECLARED[dtype] = fields
    return dtype


def saved_fields(dtype: np.dtype[Any]) -> dict[str, Field]:
    """The fields of a record that belong to a run's state."""
    return {name: field for name, field in _DECLARED.get(dtype, {}).items() if field.saved}


def records(dtype: np.dtype[Any], count: int = 1, /, **fields: Any) -> NDArray[Any]:
    result = np.zeros(count, dtype)
    for name, values in fields.items():
        result[name] = values
    return result


def aligned_zeros(shape: int | tuple[int, ...], dtype: np.dtype[Any] = REAL) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Pieces:
    """Gathers the kernel's arrays piece by piece."""

    def __init__(self, dtypes: Mapping[str, np.dtype[Any]]) -> None:
        self._dtypes = dtypes
        self._pieces: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self.lengths: dict[str, int] = defaultdict(int)

    def add(self, name: str, values: ArrayLike) -> int:
        """Append to an array, and return where the values start."""
        piece = np.asarray(values, self._dtypes[name]).ravel()
        self._pieces[name].append(piece)
        self.lengths[name] += len(piece)
        return self.lengths[name] - len(piece)

    def add_records(self, name: str, count: int = 1, /, **fields: Any) -> int:
        return self.add(name, records(self._dtypes[name], count, **fields))

    def joined(self) -> dict[str, NDArray[Any]]:
        arrays = {name: aligned_zeros(self.lengths[name], self._dtypes[name]) for name in self._pieces}
        for name, array in arrays.items():
            np.concatenate(self._pieces[name], out=array)
        return arrays
