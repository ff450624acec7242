"""How the kernel's records are declared, and how its arrays are made."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

WIDTH = 8  # particles that are worked on together, as one group; more would not fit into the registers of AVX2

REAL = np.dtype(np.float64)
INDEX = np.dtype(np.int64)
LANES = np.dtype([("lanes", np.float64, WIDTH)], align=True)
HALF_LANES = np.dtype([("lanes", np.float64, WIDTH // 2)], align=True)


class Field(NamedTuple):
    """One field of a record."""

    dtype: Any
    unit: str
    meaning: str
    saved: bool  # whether a checkpoint holds it


def integer(meaning: str, *, saved: bool = False, dtype: Any = np.int64) -> Field:
    return Field(dtype, "1", meaning, saved)


def real(unit: str, meaning: str, *, saved: bool = False, dtype: Any = np.float64) -> Field:
    return Field(dtype, unit, meaning, saved)


_DECLARED: dict[np.dtype[Any], dict[str, Field]] = {}


def record(**fields: Field) -> np.dtype[Any]:
    dtype = np.dtype([(name, field.dtype) for name, field in fields.items()], align=True)
    _DECLARED[dtype] = fields
    return dtype


def plain_record(names: str) -> np.dtype[Any]:
    """Of real numbers, whose names say enough."""
    return np.dtype([(name, REAL) for name in names.split()], align=True)


def numbers_in(dtype: np.dtype[Any]) -> int:
    """How much room a record takes in an array of plain numbers."""
    return dtype.itemsize // REAL.itemsize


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


class Member(NamedTuple):
    """What a structure holds under one name."""

    kind: Any  # the dtype of an array or of a single record, or the class of another structure
    is_array: bool


def array(dtype: np.dtype[Any]) -> Any:
    return Member(dtype, is_array=True)


def single(kind: "np.dtype[Any] | type[Structure]") -> Any:
    """A record or a structure of which a run has one, however many structures name it."""
    return Member(kind, is_array=False)


class Structure:
    """A few arrays with one subject. Python and the kernels read them by the same names.

    A kernel gets the address of `addresses`, which lists where each member begins and ends.
    """

    members: ClassVar[dict[str, Member]]
    dtypes: ClassVar[dict[str, np.dtype[Any]]]  # of its arrays
    addresses: NDArray[np.int64]

    def __init_subclass__(cls) -> None:
        cls.members = {name: member for name, member in vars(cls).items() if isinstance(member, Member)}
        cls.dtypes = {name: member.kind for name, member in cls.members.items() if member.is_array}

    def __init__(self, singles: dict[Any, Any] | None = None) -> None:
        """With empty arrays. `singles` has the records and structures that the run has made so far."""
        singles = {} if singles is None else singles
        self.__dict__["addresses"] = np.zeros((len(self.members), 2), np.int64)
        self.__dict__["_rows"] = {name: row for row, name in enumerate(self.members)}
        for name, (kind, is_array) in self.members.items():
            if not is_array and kind not in singles:
                singles[kind] = np.zeros((), kind) if isinstance(kind, np.dtype) else kind(singles)
            self._hold(name, np.zeros(0, kind) if is_array else singles[kind])

    def __setattr__(self, name: str, values: NDArray[Any]) -> None:
        if values.dtype != self.dtypes[name] or not values.flags.c_contiguous:
            raise TypeError(f"{name} must be a contiguous array of {self.dtypes[name]}")
        self._hold(name, values)

    def _hold(self, name: str, member: "NDArray[Any] | Structure") -> None:
        self.__dict__[name] = member
        memory = member.addresses if isinstance(member, Structure) else member
        begin = memory.ctypes.data
        self.addresses[self.__dict__["_rows"][name]] = begin, begin + memory.nbytes

    def take(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Hold those of the arrays that it has a name for."""
        for name in arrays.keys() & self.dtypes.keys():
            setattr(self, name, arrays[name])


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
