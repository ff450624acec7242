"""beam.h5: one bunch in openPMD 2.0, with the BeamPhysics extension."""

from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, e

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.species import OTHER, Species
from sympim_mpi.storage.files import fixed_text
from sympim_mpi.storage.shared_file import Writer, write_columns


class Bunch(Protocol):
    """One rank's part of a bunch, at one instant."""

    @property
    def species(self) -> Species: ...

    @property
    def time_s(self) -> float: ...

    @property
    def count(self) -> int: ...

    def column(self, name: str) -> NDArray[Any]:
        """Collective."""


class _Unit(NamedTuple):
    symbol: str
    in_si: float
    dimension: tuple[int, ...]  # powers of m, kg, s, A, K, mol, cd


_METRE = _Unit("m", 1.0, (1, 0, 0, 0, 0, 0, 0))
_EV_OVER_C = _Unit("eV/c", e / c, (1, 1, -1, 0, 0, 0, 0))
_EV_OVER_C2 = _Unit("eV/c^2", e / c**2, (0, 1, 0, 0, 0, 0, 0))
_COULOMB = _Unit("C", 1.0, (0, 0, 1, 1, 0, 0, 0))
_SECOND = _Unit("s", 1.0, (0, 0, 1, 0, 0, 0, 0))
_NUMBER = _Unit("1", 1.0, (0, 0, 0, 0, 0, 0, 0))

# Each record component's name in a Bunch, and its unit.
_RECORDS = {
    **{f"position/{axis}": (axis, _METRE) for axis in "xyz"},
    **{f"momentum/{axis}": (f"p{axis}", _EV_OVER_C) for axis in "xyz"},
    "weight": ("weight", _COULOMB),
    "id": ("id", _NUMBER),
}
_ALIVE = 1


def write_beam(path: Path, bunch: Bunch, ranks: Ranks, writer: Writer | None = None) -> None:
    """Collective. Only one column of the bunch is in memory at a time."""
    home = f"data/0/particles/{bunch.species.name}/"
    count = int(ranks.sum([bunch.count])[0])
    charge = float(ranks.sum([bunch.column("weight").sum()])[0])

    def describe(file: h5py.File) -> None:
        _describe_standard(file)
        file["data/0"].attrs.update(time=bunch.time_s, dt=0.0, timeUnitSI=1.0)
        group = file[home]
        group.attrs.update(speciesType=fixed_text(bunch.species.name), numParticles=count)
        group.attrs.update(totalCharge=charge, chargeUnitSI=1.0)
        for record, (_, unit) in _RECORDS.items():
            _set_unit(group[record], unit)
        _set_unit(group["position"], _METRE)
        _set_unit(group["momentum"], _EV_OVER_C)
        # A record that is the same for all particles is a group with a value.
        constants = [("time", bunch.time_s, _SECOND), ("particleStatus", _ALIVE, _NUMBER)]
        if bunch.species.name == OTHER:
            constants += [("mass", bunch.species.rest_energy, _EV_OVER_C2), ("charge", bunch.species.charge, _COULOMB)]
        for record, value, unit in constants:
            group.create_group(record).attrs.update(value=value, shape=np.array([count], dtype=np.uint64))
            _set_unit(group[record], unit)

    write_columns(
        path,
        ranks,
        count=bunch.count,
        dtypes={home + record: np.int64 if record == "id" else np.float64 for record in _RECORDS},
        pieces=lambda name: [bunch.column(_RECORDS[name.removeprefix(home)][0])],
        describe=describe,
        writer=writer,
    )


def _describe_standard(file: h5py.File) -> None:
    """The attributes by which a reader knows an openPMD file, and finds its particles."""
    attributes = {
        "openPMD": "2.0.0",
        "openPMDextension": "BeamPhysics;SpeciesType",
        "basePath": "/data/%T/",
        "particlesPath": "particles/",
        "iterationEncoding": "groupBased",
        "iterationFormat": "/data/%T/",
        "software": "sympim-mpi",
        "softwareVersion": version("sympim-mpi"),
    }
    for key, text in attributes.items():
        file.attrs[key] = fixed_text(text)


def _set_unit(record: h5py.HLObject, unit: _Unit) -> None:
    record.attrs["unitSI"] = unit.in_si
    record.attrs["unitDimension"] = np.array(unit.dimension, dtype=np.float64)
    record.attrs["unitSymbol"] = fixed_text(unit.symbol)
