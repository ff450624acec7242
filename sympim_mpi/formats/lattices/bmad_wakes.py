"""Bmad's long-range wakes as modes."""

import math
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import Assembly, FileElement, Reading, in_range
from sympim_mpi.formats.lattices.bmad_parameters import switch
from sympim_mpi.formats.lattices.includes import find_file
from sympim_mpi.formats.lattices.pieces import CannotFollow
from sympim_mpi.formats.modes import TableMode, read_mode_table


class BmadLongRange(NamedTuple):
    modes: list[tuple[list[float], float | None]]  # f, R/Q, damping, phase, m and any start values; then the angle
    options: dict[str, Any]


def scatter(element: Reading, modes: list[dict[str, Any]]) -> dict[str, float]:
    """Bmad's scatter is a fraction of each frequency. Ours is one figure in Hz, which suits the strongest mode."""
    wake = element.element.parameters.get("LR_WAKE")
    fraction = element("LR_FREQ_SPREAD") or (
        wake.options.get("FREQ_SPREAD", 0.0) if isinstance(wake, BmadLongRange) else 0.0
    )
    free = [mode for mode in modes if not mode.get("held")]
    if not (fraction and free):
        return {}
    element.note("scattered with our own random numbers, all by as many Hz as the strongest: modes with a freq_spread")
    strongest = max(free, key=lambda mode: mode["r_over_q"] * mode.get("q_loaded", 1e30))
    return {"frequency_spread": abs(float(fraction)) * strongest["frequency"]}


def wake_modes(element: Reading) -> list[dict[str, Any]]:
    wake = element.unread.pop("LR_WAKE", None)
    if not switch(element, "LR_SELF_WAKE_ON"):
        element.note("left out: self_wake_on = F")
    if name := element.text("LR_WAKE_FILE"):
        path = find_file(name, element.element.folders, element.element.place)
        return pieces.resonances(read_mode_table(path, None, "bmad", None))
    if not isinstance(wake, BmadLongRange):
        return []
    options = Reading(FileElement(element.element.name, "LR_WAKE", wake.options, element.element.place), {})
    if not switch(options, "SELF_WAKE_ON"):
        element.note("left out: self_wake_on = F")
    options.refuse("TIME_SCALE", unless=1.0)
    scale, modes = options("AMP_SCALE", 1), []
    options.accept("FREQ_SPREAD T_REF")
    options.refuse(" ".join(options.unread))
    for index, (figures, angle) in enumerate(wake.modes, 1):
        frequency, strength, damping, phase, order, *start = map(in_range, figures)
        frequency = element("RF_FREQUENCY") if frequency < 0 else frequency
        if strength and (phase or any(start) or not frequency or order not in range(21) or damping < 0):
            raise CannotFollow(f"has an lr_wake whose mode {index} is not a plain resonance that starts empty")
        if not strength:
            continue
        r_over_q = 2 * scale * strength / pieces.wavenumber(frequency) ** (2 * order)
        quality = math.pi * frequency / damping if damping else None
        mode = TableMode(f"mode{index}", frequency, r_over_q, quality, int(order), None)
        if order and angle is None:
            turned = mode._replace(name=f"mode{index}b", polarization_deg=90 / order)
            modes += [mode._replace(name=f"mode{index}a", polarization_deg=0.0), turned]
        else:
            modes.append(mode._replace(polarization_deg=360 * in_range(angle)) if order and angle is not None else mode)
    return pieces.resonances(modes)


def note_polarisations(assembly: Assembly) -> None:
    """Bmad's tracking mirrors a mode's angle, against its manual. That shows only where x and y are coupled."""

    def couples(table: dict[str, Any]) -> bool:
        if table["kind"] == "matrix":
            entries = np.array(table["matrix"])
            return bool(entries[:2, 2:4].any() or entries[2:4, :2].any())
        return table["kind"] == "solenoid" or abs(math.remainder(table.get("tilt_deg", 0.0), 90)) > 1e-3

    tables = [definition.table for definition in assembly.definitions]
    oblique = [
        table["name"]
        for table in tables
        if any(abs(math.remainder(mode.get("polarization_deg", 0.0), 90)) > 1e-3 for mode in table.get("mode", ()))
    ]
    if oblique and any(map(couples, tables)):
        heading = "read as in Bmad's manual, whose tracking mirrors them, which matters in this coupled lattice"
        assembly.notes[f"{heading}: polarisation angles"] = dict.fromkeys(oblique)
