"""One bunch, and its file in each format as that format defines it. Every reader must give it back."""

import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import c, e

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, Z
from sympim_mpi.beam.species import SPECIES
from sympim_mpi.formats.bunches.loading import load_bunch

MC2 = SPECIES["electron"].rest_energy
N, CHARGE = 7, 70e-12


def bunch(equal_weights=False):
    """A slow bunch, off the axis and with a wide spread of speeds, centred on z = 0 at t = 0."""
    rng = np.random.default_rng(5)
    table = np.vstack([1e-3 + 1e-3 * rng.normal(size=(3, N)), 0.01 * rng.normal(size=(3, N)), np.ones(N), range(N)])
    table[UZ] = rng.uniform(0.2, 0.9, N)
    table[WEIGHT] = 1 if equal_weights else rng.uniform(1, 3, N)
    table[WEIGHT] /= table[WEIGHT].sum()
    table[Z] -= table[WEIGHT] @ table[Z]
    return table


def velocity(table):
    return c * table[UX : UZ + 1] / np.sqrt(1 + (table[UX : UZ + 1] ** 2).sum(axis=0))


def at_plane(table):
    """x, y and the time at which each particle crosses z = 0."""
    time = -table[Z] / velocity(table)[2]
    return *(table[:2] + velocity(table)[:2] * time), time


def load(path, species="electron", page=None, columns=None):
    return load_bunch(path, SPECIES[species], Ranks.alone(), page, columns)


def check(found, table, charge=CHARGE):
    assert_allclose(found[0], table, rtol=1e-10, atol=1e-14)
    assert found[1] == (charge and pytest.approx(charge, rel=1e-12, abs=0))


def rows(*columns, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.array(columns).T.tolist())


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_openpmd(path, status=(1,) * N, weight=CHARGE):
    """Iteration 10 has the bunch at one z, long after t = 0, and iteration 9 has it at one time."""
    table = bunch()
    x, y, time = at_plane(table)
    momenta = table[UX : UZ + 1] * MC2 - [[0], [0], [2e5]]
    with h5py.File(path, "w") as file:
        file.attrs.update(basePath=np.bytes_("/data/%T/"), particlesPath="particles/")
        for name, (*position, t) in {"9": (*table[:3], 0.0), "10": (x, y, 0.0, time)}.items():
            group = file.create_group(f"data/{name}/particles")
            group.attrs["speciesType"] = np.bytes_("electron")
            records = {
                **{f"position/{axis}": (1e3 * values, 1e-3) for axis, values in zip("xyz", position, strict=True)},
                **{f"momentum/{axis}": (values, e / c) for axis, values in zip("xyz", momenta, strict=True)},
                "positionOffset/z": (4e3, 1),
                "momentumOffset/z": (0.2, 1e6 * e / c),
                "time": (t, 1),
                "timeOffset": (np.full(N, 100.0), 1),
                "weight": (weight * table[WEIGHT], 1),
                "particleStatus": (np.array(status), 1),
            }
            for record, (values, unit) in records.items():
                if np.ndim(values):
                    group[record] = values
                else:
                    group.create_group(record).attrs.update(value=[values], shape=[N])
                group[record].attrs["unitSI"] = [unit]
    return path


def astra_text(status=(5,) * N, cathode=False, index=1):
    table = bunch()
    x, y, z, clock = *table[:3], np.linspace(0, 1, N)
    if cathode:
        (x, y, time), z = at_plane(table), np.zeros(N)
        clock = 1e9 * time
    px, py, pz = table[UX : UZ + 1] * MC2
    z, pz, clock = (np.r_[row[0], row[1:] - row[0]] for row in (z + 2.5, pz, clock))
    return rows(x, y, z, px, py, pz, clock, -1e9 * CHARGE * table[WEIGHT], np.full(N, index), status)


def sdds_bytes(mode, charge=CHARGE, counted=True):
    """Page 2 has the bunch, and page 1 only three of its particles."""
    table = bunch(equal_weights=True)
    x, y, time = at_plane(table)
    p = np.linalg.norm(table[UX : UZ + 1], axis=0)
    values = np.array([1e3 * x, table[UX] / table[UZ], y, table[UY] / table[UZ], time + 1e-10, p, range(N)])
    units = {"x": "mm", "xp": "", "y": "m", "yp": "", "t": "s", "p": "m$be$nc", "other": ""}
    data = (
        f"SDDS1\n!# {'big' if mode == '>' else 'little'}-endian\n"
        "&parameter name=Label, type=string, &end\n"
        "&parameter name=Step, type=long, fixed_value=1, &end\n"
        "&parameter name=Charge, type=double, units=C, &end\n"
        + "".join(f'&column name={name}, units="{unit}", type=double, &end\n' for name, unit in units.items())
        + f"&data mode={'ascii' if mode == 'ascii' else 'binary'}, no_row_counts={int(not counted)}, &end\n"
    ).encode()
    for page in (values[:, :3], values):
        count = page.shape[1]
        if mode == "ascii":
            body = f"{count}\n{rows(*page)}" if counted else f"{rows(*page)}\n"
            data += f'! page\n"a b"\n{charge!r}\n{body}'.encode()
        else:
            data += struct.pack(f"{mode}ii3sd", count, 3, b"a b", charge) + page.T.astype(f"{mode}f8").tobytes()
    return data


def plain_text(uz=None):
    table = bunch()
    table[UZ] = table[UZ] if uz is None else uz
    return "x/m,y/m,z/m,ux,uy,uz,q/C\n" + rows(*table[:6], -CHARGE * table[WEIGHT], separator=",")
