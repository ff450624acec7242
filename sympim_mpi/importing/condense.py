"""From a program's orbit, element by element, to the few maps between its cavities and markers."""

import cmath
from dataclasses import replace
from math import degrees, hypot, log, pi, radians, remainder, sqrt
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from scipy.constants import c, e, epsilon_0, hbar

from sympim_mpi.base.errors import InputError, RunError
from sympim_mpi.formats.lattices.maps_file import FORMAT, VERSION, Map, MapsFile, Passage
from sympim_mpi.formats.lattices.pieces import Matrix, wavenumber
from sympim_mpi.importing.orbit import (
    Orbit,
    OrbitPassage,
    Step,
    converted,
    flight_time,
    kinetic_energy_of,
    momentum_of,
    optical_units,
    some,
)

AGREEMENT = 1e-4  # relative, between the file and the program, in the whole line's matrix and in its last momentum
_SYMPLECTIC = (
    0.01  # by which a determinant may miss 1 without a note. elegant's cavities take p for E, and miss by less
)
_ROUND_OFF = 1e-13  # an entry of a matrix below this is written as 0
_LEAST_VOLTAGE = 1e-10  # of the beam's energy. Less is round-off
_LEAST_GAIN = 1e-6  # of the momentum. An element that changes it by more counts as a cavity
_LEAST_FREQUENCY = 1e3  # Hz. A lower one stands for a steady voltage
_LEAST_OFFSET = 1e-9  # m
_LEAST_LOSS = 1e-10  # of the energy, in a turn. A ring that radiates less, as one of protons does, is taken not to


def condense(orbit: Orbit, source: Path) -> MapsFile:
    orbit = replace(orbit, steps=_with_steady_gains(orbit))
    notes = [*orbit.notes, *_check_steps(orbit, source)]
    cavities: dict[object, dict[str, Any]] = {}
    steps: list[dict[str, Any]] = []
    momentum = orbit.momentum
    for step in _joined(orbit.steps):
        if cavity := step.cavity:
            figures = {"number": len(cavities) + 1, "name": step.name, "frequency": cavity.frequency or None}
            for plane, offset in zip("xy", cavity.offset, strict=True):
                figures[f"offset_{plane}"] = offset if abs(offset) > _LEAST_OFFSET else 0.0
            number = cavities.setdefault(cavity.hardware, figures | {"mode": list(cavity.modes)})["number"]
            steps.append({"kind": "passage", "cavity": number, **_passage(step, momentum, orbit)})
            momentum = momentum_of(steps[-1]["kinetic_energy"], orbit.rest_energy)
        elif step.is_marker:
            steps.append({"kind": "marker", "name": step.name})
        else:
            steps.append({"kind": "map", "name": step.name, **_transport(step, momentum, orbit.rest_energy)})
    content = {
        "format": FORMAT,
        "version": VERSION,
        "program": orbit.program,
        "source": source.name,
        "line": orbit.line,
        "rest_energy": orbit.rest_energy,
        "charge_number": orbit.charge_number,
        "kinetic_energy": kinetic_energy_of(orbit.momentum, orbit.rest_energy),
        "steps": len(steps),
        "twiss": orbit.twiss if min(orbit.twiss.get("beta_x", 0), orbit.twiss.get("beta_y", 0)) > 0 else None,
        "ring": _ring(orbit, notes) if orbit.closes else None,
        "notes": notes,
        "cavity": list(cavities.values()),
        "step": steps,
    }
    try:
        return MapsFile.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        key = " ".join(map(str, first["loc"]))
        raise InputError(f"{source}: {orbit.program} gives {key} = {first['input']!r:.40}: {first['msg']}.") from None


def _with_steady_gains(orbit: Orbit) -> list[Step]:
    """In an open line, whatever changes the energy without RF becomes a cavity without a frequency."""
    steps = []
    momentum = orbit.momentum
    for step in orbit.steps:
        if step.cavity and step.cavity.frequency < _LEAST_FREQUENCY:
            step = step._replace(cavity=step.cavity._replace(frequency=0.0))
        if not (orbit.closes or step.cavity) and abs(step.momentum - momentum) > _LEAST_GAIN * momentum:
            step = step._replace(cavity=OrbitPassage(hardware=object()))
        steps.append(step)
        momentum = step.momentum
    return steps


def _check_steps(orbit: Orbit, source: Path) -> list[str]:
    """Refuse what the file cannot hold, and return what to note."""
    lossy = []
    momentum = orbit.momentum
    unexplained = 0.0  # eV/c
    for step in orbit.steps:
        if not (np.isfinite(step.matrix).all() and step.momentum > 0 and np.linalg.det(step.matrix[:4, :4]) > 1e-9):
            raise InputError(f"{source}: {orbit.program} gives no usable map for {step.name}. Check its optics there.")
        if orbit.closes or not step.cavity:
            unexplained += step.momentum - momentum
            if abs(unexplained) > AGREEMENT * step.momentum / 2:
                raise InputError(
                    f"{source}: the orbit's momentum changes by {unexplained / momentum:.2g} of itself up to "
                    f"{step.name}, where no cavity can stand for that. Switch off what takes or gives energy there."
                )
        if abs(np.linalg.det(step.matrix[:4, :4]) - 1) > _SYMPLECTIC:
            lossy.append(step.name)
        momentum = step.momentum
    return [f"the program's maps do not keep the normalised emittance ({some(lossy)})"] if lossy else []


def _joined(steps: list[Step]) -> list[Step]:
    """With neighbouring elements as one map, for up to half a turn of betatron phase, so that tunes can be counted."""
    joined: list[Step] = []
    first_name = None  # of the map that is growing
    for step in steps:
        if step.cavity or (step.is_marker and _is_nothing(step)):
            joined.append(step)
            first_name = None
            continue
        if first_name is not None:
            so_far = joined[-1]
            matrix = step.matrix @ so_far.matrix
            if not any(matrix[row, row + 1] < 0 < so_far.matrix[row, row + 1] for row in (0, 2)):
                name = f"{first_name} to {step.name}"
                joined[-1] = Step(name, so_far.length + step.length, so_far.time + step.time, matrix, step.momentum)
                continue
        first_name = step.name
        joined.append(step._replace(is_marker=False))
    return joined


def _is_nothing(step: Step) -> bool:
    scales = np.diag([1, step.momentum] * 3)
    is_unit = np.allclose(np.linalg.solve(scales, step.matrix @ scales), np.eye(6), rtol=0, atol=1e-11)
    return is_unit and abs(step.time) < 1e-18


def _transport(step: Step, momentum: float, rest_energy: float) -> dict[str, Any]:
    to_optics = np.diag(1 / optical_units(momentum, rest_energy).diagonal())
    matrix = converted(step.matrix, to_optics, to_optics)
    # A ring folds only those maps into one that leave the energy exactly alone.
    matrix = np.where(np.abs(matrix - np.eye(6)) < _ROUND_OFF, np.eye(6), matrix)
    return {"length": step.length, "time": step.time, "matrix": matrix.tolist()}


def _passage(step: Step, momentum: float, orbit: Orbit) -> dict[str, Any]:
    """The cavity's map as two halves about a thin kick, which has the orbit's gain and the map's slope of the gain."""
    cavity, rest_energy = step.cavity, orbit.rest_energy
    assert cavity
    energy = kinetic_energy_of(momentum, rest_energy)
    kick = np.eye(6)
    if orbit.closes:
        wave = cmath.rect(cavity.voltage, radians(cavity.phase_deg)) if cavity.frequency else 0j
    else:
        gain = kinetic_energy_of(step.momentum, rest_energy) - energy
        wave = complex(gain) / orbit.charge_number
        if cavity.frequency:
            kick[5, 4] = step.matrix[5, 4]
            wave += 1j * kick[5, 4] / (wavenumber(cavity.frequency) * orbit.charge_number)
        energy += gain
    if abs(wave) < _LEAST_VOLTAGE * energy:
        wave = 0j
    momentum_out = momentum_of(energy, rest_energy)

    half = cavity.first_half or _first_half(step, momentum, rest_energy)
    before = np.eye(6)
    before[:4, :4] = half.matrix[:4, :4]
    before[4, 5] = _slip(half.length, momentum, half.momentum, rest_energy)
    after = step.matrix @ np.linalg.inv(kick @ before)
    if cavity.frequency and len(orbit.whole_matrix) == 4:  # such a program's cavities take no account of the speed
        after[4:, 4:] = [[1, _slip(half.length, half.momentum, momentum_out, rest_energy)], [0, 1]]
    second = step._replace(length=step.length - half.length, time=step.time - half.time, matrix=after)
    return {
        "voltage": abs(wave),
        "phase_deg": round(remainder(degrees(cmath.phase(wave)), 360), 10),
        "kinetic_energy": energy,
        "lines": dict(cavity.lines),
        "entrance": _transport(half._replace(matrix=before), momentum, rest_energy),
        "exit": _transport(second, momentum_out, rest_energy),
    }


def _slip(length: float, momentum_in: float, momentum_out: float, rest_energy: float) -> float:
    """∫ m²/p³ ds under uniform acceleration: the metres by which each further eV gets a particle ahead."""
    energy_in, energy_out = hypot(momentum_in, rest_energy), hypot(momentum_out, rest_energy)
    crossed = energy_in * momentum_out + energy_out * momentum_in
    return length * rest_energy**2 * (energy_in + energy_out) / (momentum_in * momentum_out * crossed)


def _first_half(step: Step, momentum: float, rest_energy: float) -> Step:
    """The way to a cavity's centre, from its whole map.

    Against τ = ∫ ds/p, a particle moves in a straight line in a travelling wave, and along a sine in a standing one.
    So its offsets at the two ends give that at the centre, whatever the lenses at those ends. The sine's phase advance
    θ follows from M₁₂ = τ sin θ/θ.
    """
    energies = hypot(momentum, rest_energy), hypot(step.momentum, rest_energy)
    at_centre = sqrt((sum(energies) / 2) ** 2 - rest_energy**2)
    matrix = np.eye(6)
    if step.length:
        first = _optical_length(step.length / 2, momentum, at_centre, rest_energy)
        whole = _optical_length(step.length, momentum, step.momentum, rest_energy)
        for row in (0, 2):
            lack = 1 - min(max(step.matrix[row, row + 1] / whole, 0.3), 2.0)
            turns = cmath.sqrt(6 * lack + 1.8 * lack**2 + 1.1 * lack**3) / pi  # θ/π, by the inverse series
            shares = np.array([1 - first / whole, first / whole])
            of_entrance, of_exit = (shares * np.sinc(shares * turns) / np.sinc(turns)).real
            matrix[row, row : row + 2] = of_exit * step.matrix[row, row : row + 2] + [of_entrance, 0]
            matrix[row + 1, row + 1] = 1 / matrix[row, row]
    share = flight_time(1, momentum, at_centre, rest_energy) / flight_time(2, momentum, step.momentum, rest_energy)
    return Step(step.name, step.length / 2, share * step.time, matrix, at_centre)


def _optical_length(length: float, momentum_in: float, momentum_out: float, rest_energy: float) -> float:
    """∫ ds/p under uniform acceleration."""
    energy_in, energy_out = hypot(momentum_in, rest_energy), hypot(momentum_out, rest_energy)
    if abs(momentum_out / momentum_in - 1) < 1e-5:
        return 2 * length / (momentum_in + momentum_out)
    return length * log((energy_out + momentum_out) / (energy_in + momentum_in)) / (energy_out - energy_in)


def _ring(orbit: Orbit, notes: list[str]) -> dict[str, float]:
    """The revolution time, and what the radiation integrals give (M. Sands, SLAC-121)."""
    revolution = sum(step.time for step in orbit.steps)
    if not revolution > 0:
        raise InputError(f"the ring {orbit.line} has no length, so a turn takes no time. Give its elements lengths.")
    ring = {"revolution_time": revolution}
    energy = hypot(orbit.momentum, orbit.rest_energy)
    gamma = energy / orbit.rest_energy
    integrals = orbit.integrals
    if integrals is None:
        return ring
    loss = orbit.charge_number**2 * e / (6 * pi * epsilon_0) * gamma**4 * (orbit.momentum / energy) ** 3 * integrals.i2
    if not loss > _LEAST_LOSS * energy:
        return ring
    ring["energy_loss"] = loss
    excitation = 55 / (32 * sqrt(3)) * hbar * c / (e * orbit.rest_energy) * gamma**2
    planes = {
        "x": (integrals.i2 - integrals.i4_x, integrals.i5_x),
        "y": (integrals.i2 - integrals.i4_y, integrals.i5_y),
        "z": (2 * integrals.i2 + integrals.i4_x + integrals.i4_y, integrals.i3),
    }
    for plane, (damping, driving) in planes.items():
        if not damping > 0:
            notes.append(f"radiation does not damp the motion in {plane}, and is left out there")
            continue
        ring[f"damping_time_{plane}"] = 2 * energy * revolution * integrals.i2 / (loss * damping)
        variance = excitation * max(driving, 0.0) / damping
        ring |= {"energy_spread": sqrt(variance)} if plane == "z" else {f"geometric_emittance_{plane}": variance}
    return ring


def check_against_program(maps: MapsFile, orbit: Orbit, source: Path) -> tuple[float, float]:
    """By how much the file, as it is read back, misses the program's matrix of the whole line and its last momentum."""
    frequencies = {cavity.number: cavity.frequency or 0.0 for cavity in maps.cavity}
    energy = maps.kinetic_energy

    def units() -> Matrix:
        return optical_units(momentum_of(energy, maps.rest_energy), maps.rest_energy)

    at_start = units()
    whole = np.eye(6)
    for step in maps.step:
        if isinstance(step, Map):
            whole = np.array(step.matrix) @ whole
        elif isinstance(step, Passage):
            whole = units() @ np.array(step.entrance.matrix) @ whole
            if not maps.ring:
                wave = maps.charge_number * cmath.rect(step.voltage, radians(step.phase_deg))
                whole[5] += wave.imag * wavenumber(frequencies[step.cavity]) * whole[4]
                energy += wave.real
            whole = np.array(step.exit.matrix) @ np.linalg.solve(units(), whole)
    size = len(orbit.whole_matrix)
    theirs = np.linalg.solve(units()[:size, :size], orbit.whole_matrix @ at_start[:size, :size])
    matrix_error = float(np.abs(whole[:size, :size] - theirs).max() / np.abs(theirs).max())
    energy_error = abs(momentum_of(energy, maps.rest_energy) / orbit.final_momentum - 1)
    if not (matrix_error <= AGREEMENT and energy_error <= AGREEMENT):
        raise RunError(
            f"{source}: the import fails its own check, so nothing is written. The maps together miss the whole "
            f"line's matrix in {orbit.program} by {matrix_error:.1e}, and its last momentum by {energy_error:.1e}. "
            f"The limit is {AGREEMENT:g}. Import a shorter line to find the element at fault."
        )
    return matrix_error, float(energy_error)
