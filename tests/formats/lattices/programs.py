"""Ask real Bmad and elegant for a line's optics, and the same of our readers.

Each answer has the map from the start to the end on (x, x′, y, y′, z, δ), with z positive ahead, the flight time in s,
and the momentum at the end in eV/c.
"""

import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.constants import c, physical_constants

from sympim_mpi import Deck, route_optics
from sympim_mpi.importing.elegant import write_rpn_words

ELECTRON = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6
_COLUMNS = "ele.name,ele.s,ele.ref_time,ele.p0c,ele.e_tot," + ",".join(f"orbit.vec.{n}" for n in range(1, 7))
_NO_RADIATION = "set bmad_com radiation_damping_on = F\n"


class ProgramRefused(Exception):
    pass


def ask_bmad(path, timeout=30):
    listings = [f"pipe lat_list -track_only 1@0>>*|model {columns}\n" for columns in (_COLUMNS, "ele.mat6")]
    commands = "".join([_NO_RADIATION, "pipe branch1 1@0\n", *listings, "quit\n"])
    reply = subprocess.run(
        ["tao", "-lat", path.name, "-noplot", "-noinit", "-rf_on"],
        input=commands,
        cwd=path.parent,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    ).stdout
    try:
        start, _, branch, figures, matrices, _ = reply.split("Tao> ")
        cells = np.hstack([_cells(figures, 11), _cells(matrices, 36)])
        table = cells[:, 1:].astype(float)
    except ValueError:
        raise ProgramRefused(reply[-600:]) from None
    stated = {row.split(";")[0]: row.split(";")[-1].strip().lower() for row in branch.splitlines()}
    time, reference, energy, orbit = table[:, 1], table[:, 2], table[:, 3], table[:, 4:10]
    if "[ERROR" in start or "[FATAL" in start or not table[1:, 10:].any(axis=1).all():
        raise ProgramRefused(start[-600:])
    scales = np.ones((len(table), 6))
    scales[:, 1::2] = 1 + orbit[:, 5:]  # Bmad divides momenta by its reference, and not by the particle's
    maps = [np.eye(6)]
    for entries in table[1:, 10:]:
        maps.append(entries.reshape(6, 6) @ maps[-1])
    maps = np.array(maps) / scales[:, :, None] * scales[0]
    momenta = reference * scales[:, 5]
    reference_species = stated["param.particle"]
    species = stated["param.default_tracking_species"]
    antiparticle = {"electron": "positron", "positron": "electron"}.get(reference_species)
    rest_energy = np.sqrt(energy[0] ** 2 - reference[0] ** 2)
    time = time - orbit[:, 4] * np.hypot(momenta, rest_energy) / (momenta * c)
    return {
        "species": {"ref_particle": reference_species, "anti_ref_particle": antiparticle}.get(species, species),
        "start_momentum": reference[0],
        "closes": stated["param.geometry"] == "closed",
        "matrix": maps[-1].tolist(),
        "time": time[-1] - time[0],
        "momentum": momenta[-1],
        "along": {"name": cells[:, 0], "s": table[:, 0], "maps": maps, "orbit": orbit, "rest_energy": rest_energy},
    }


def _cells(listing, columns):
    return np.array(re.findall(r"[^;\s]+", listing.partition("\n")[2])).reshape(-1, columns)


def ask_elegant(path, momentum, timeout=60):
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "maps.sdds"
        (Path(folder) / "ask.ele").write_text(
            f'&run_setup lattice="{path.name}", p_central_mev={momentum / 1e6!r}, default_order=1 &end\n'
            f'&matrix_output SDDS_output="{output}", SDDS_output_order=1 &end\n'
            f'&twiss_output filename="{folder}/twiss.sdds", matched=0, beta_x=1, beta_y=1 &end\n'
        )
        write_rpn_words(Path(folder) / "defns.rpn")
        reply = subprocess.run(
            ["elegant", f"{folder}/ask.ele"],
            cwd=path.parent,
            env={"RPN_DEFNS": f"{folder}/defns.rpn"} | os.environ,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
        )
        if reply.returncode or not output.exists():
            raise ProgramRefused((reply.stdout + reply.stderr)[-600:])
        entries = ",".join(f"R{row}{column}" for row in range(1, 7) for column in range(1, 7))
        rows = _columns(output, f"ElementName,s,C1,C2,C3,C4,C5,C6,{entries}")
        references = _columns(f"{folder}/twiss.sdds", "pCentral0")[:, 0].astype(float) * ELECTRON
    table = rows[:, 1:].astype(float)
    signs = np.array([1, 1, 1, 1, -1, 1])
    maps = table[:, 7:].reshape(-1, 6, 6) * np.outer(signs, signs)
    maps[:, 5] /= 1 + table[:, 6:7]
    maps[:, 4, 5] += table[:, 5] / (1 + (momentum / ELECTRON) ** 2)  # the change of speed, if there is no acceleration
    return {
        "species": "electron",
        "start_momentum": momentum,
        "matrix": maps[-1].tolist(),
        "length": table[-1, 5],
        "momentum": references[-1] * (1 + table[-1, 6]),
        "along": {"name": rows[:, 0], "s": table[:, 0], "maps": maps, "orbit": table[:, 1:7]},
    }


def _columns(path, names):
    reply = subprocess.run(["sdds2stream", path, f"-columns={names}"], capture_output=True, text=True, check=True)
    return np.array([row.split() for row in reply.stdout.splitlines()])


def ask_ours(path, species, momentum):
    beam = {"species": species, "charge": 1e-15, "points": [[0, 0, 0]]}
    rest_energy = Deck(beam=beam | {"gamma": 2}, route={"file": path}).beam.particle.rest_energy
    beam["kinetic_energy"] = np.hypot(momentum, rest_energy) - rest_energy
    with warnings.catch_warnings(record=True, action="always") as caught:
        deck = Deck(run={"model": "linear"}, beam=beam, route={"file": path})
        optics = route_optics(deck, twiss={"beta_x": 1.0})
    maps = [np.eye(6)]
    for entries in optics.matrices[1:]:
        maps.append(entries @ maps[-1])
    kinetic = optics.path["kinetic_energy_eV"]
    momenta = np.sqrt(kinetic * (kinetic + 2 * rest_energy))
    speeds = momenta / (kinetic + rest_energy)
    return {
        "closes": optics.summary["closes"],
        "matrix": maps[-1].tolist(),
        "time": optics.summary["flight_time_s"],
        "length": c * speeds[1:] @ np.diff(optics.path["time_s"]),
        "momentum": momenta[-1],
        "warnings": [str(each.message) for each in caught],
        "along": {"name": optics.path["name"], "s": optics.path["position_m"], "maps": np.array(maps)},
    }
