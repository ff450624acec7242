"""From the file's reference momentum to fields and maps that hold for any particle.

Other codes divide a magnet's strength by a reference momentum of their own, which need not be that of the beam.
Bmad raises it by each cavity's design gain, elegant sets it to the beam's where CHANGE_P0 says so, and MAD-X keeps it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import APPROXIMATED
from sympim_mpi.formats.lattices.model import PLAIN, Definition, Lattice, PathStep, Settings, held_mode
from sympim_mpi.formats.lattices.passes import Flight

_BEHIND = 0.01  # relative, between the beam's energy and a reference that the cavities have left as it was
_BEHIND_NOTE = (
    "set for the file's reference momentum, which is not the beam's there: magnets after cavities without CHANGE_P0"
)
_SLIP = 1e-3  # of the energy
_SLIP_NOTE = f"{APPROXIMATED}: cavities in which the beam changes its speed, and so slips in phase only here"


class Particle(NamedTuple):
    rest_energy: float  # eV
    charge: float  # in units of e, with its sign

    def momentum(self, energy: float) -> float:
        """In eV/c, from the total energy in eV; 0 for a particle that has stopped."""
        return math.sqrt(max(0.0, energy - self.rest_energy) * abs(energy + self.rest_energy))

    def energy(self, momentum: float) -> float:
        return math.hypot(momentum, self.rest_energy)


def stated_energy(lattice: Lattice, particle: Particle) -> float | None:
    """The total energy in eV with which the file's reference particle starts."""
    return particle.energy(lattice.momentum) if lattice.momentum else lattice.energy


def for_beam(
    lattice: Lattice, particle: Particle, energy: float, gains: Mapping[str, float], flight: Flight | None = None
) -> Lattice:
    """The lattice for a beam that starts with this total energy in eV. `flight` is taken to its end.

    Quadrupoles and solenoids get their fields. A bend or a matrix that is meant for a certain momentum gets the key
    `momentum`, in eV/c. `gains` has the energy gains, in eV, of the cavities that the deck replaces.
    """
    flight = flight or Flight(energy)
    reference = (stated_energy(lattice, particle) if lattice.fields_are_fixed else None) or energy
    # Where the file's reference momentum is the beam's by definition, its k1 is ours, and nothing is converted.
    follows_beam = reference == energy and not lattice.fields_are_fixed
    own_gains = [_gain(table, particle, gains) for table, _ in lattice.definitions]
    revolution = c * particle.momentum(reference) / reference / (lattice.length or math.inf)  # Hz
    definitions: list[Definition] = []
    path: list[PathStep] = []
    made: dict[tuple[int, float | None, float | None], int] = {}
    first_pass: dict[int, float] = {}
    behind: dict[str, None] = {}
    slipping: dict[str, None] = {}
    for index, hardware, settings in lattice.path:
        table, place = lattice.definitions[index]
        if reference <= particle.rest_energy:
            raise InputError(
                f"{place}: the file's reference particle has stopped before {table['name']}. "
                "Check the beam's energy, and the cavities' voltages and phases."
            )
        meant_for = None
        if table["kind"] in ("quadrupole", "solenoid", "bend", "matrix") and not follows_beam:
            meant_for = particle.momentum(reference)
            if table["kind"] != "matrix" or table.get("coordinates") in ("lens", "magnet"):  # one magnet has one field
                meant_for = first_pass.setdefault(hardware, _own_momentum(settings, particle) or meant_for)
            if not lattice.fields_are_fixed and abs(energy / reference - 1) > _BEHIND and "k1" in table:
                behind[table["name"]] = None
        passing = energy if table["kind"] in ("matrix", "wiggler", "bend") else None
        if (key := (index, meant_for, passing)) not in made:
            made[key] = len(definitions)
            table = _converted(table, particle, meant_for, particle.momentum(energy))
            if "mode" in table:
                table["mode"] = [_with_frequency(mode, revolution) for mode in table["mode"]]
            definitions.append(Definition(table, place))
        path.append(PathStep(made[key], hardware, settings))
        if lattice.closes and not settings.reference_gain:  # a ring's cavities only restore what it radiates
            continue
        gain = own_gains[index] + _change_on_later_pass(table, hardware, particle, flight, energy)
        if "focusing" in table and table["name"].upper() not in gains and _slips(table, particle, energy, gain):
            slipping[table["name"]] = None
        if gain:
            follows_beam = False
            energy += settings.reference_gain * abs(particle.charge) if lattice.fields_are_fixed else gain
        if settings is not PLAIN:
            reference += settings.reference_gain * abs(particle.charge)
            if settings.reference_momentum:
                reference, follows_beam = particle.energy(settings.reference_momentum), False
            elif settings.reference_follows_beam:
                reference, follows_beam = energy, True
    flight.energy = energy
    simplified = lattice.simplified | ({_BEHIND_NOTE: list(behind)} if behind else {})
    simplified |= {_SLIP_NOTE: list(slipping)} if slipping else {}
    return replace(lattice, definitions=definitions, path=path, simplified=simplified)


def _change_on_later_pass(
    table: dict[str, Any], hardware: int, particle: Particle, flight: Flight, energy: float
) -> float:
    """Takes `flight` through an element. Returns the eV by which the time there changes the file's own gain."""
    speed = c * particle.momentum(energy) / energy or c
    mode = held_mode(table)
    if mode is None:
        flight.fly(table, speed)
        return 0.0
    flight.fly(table, speed, 0.5)
    is_first = not flight.has_met(hardware)
    met = flight.meet(hardware, table)
    flight.fly(table, speed, 0.5)
    return 0.0 if is_first else abs(particle.charge) * met.real - _gain(table, particle, {})


def _slips(table: dict[str, Any], particle: Particle, energy: float, gain: float) -> bool:
    """Whether a cavity's gain differs from that in the file's program, which keeps its particle in phase."""
    mode = held_mode(table)
    before, after = particle.momentum(energy), particle.momentum(energy + gain)
    if not (mode and before and after):
        return False
    slip = pieces.wavenumber(mode["frequency"]) * table["length"] * abs(energy / before - (energy + gain) / after)
    shift = 0.4 * slip  # rad, of the mean phase. The factor is fitted to Bmad, from 2 to 40 MeV
    change = shift * abs(math.sin(math.radians(mode["phase_deg"]))) + shift**2 / 2
    return bool(abs(particle.charge) * mode["voltage"] * change > _SLIP * (energy + gain))


def _gain(table: dict[str, Any], particle: Particle, gains: Mapping[str, float]) -> float:
    if table["name"].upper() in gains:
        return gains[table["name"].upper()]
    mode = held_mode(table)
    return abs(particle.charge) * mode["voltage"] * math.cos(math.radians(mode["phase_deg"])) if mode else 0.0


def _with_frequency(mode: dict[str, Any], revolution: float) -> dict[str, Any]:
    mode = dict(mode)
    if "harmonic" in mode:
        mode["frequency"] = mode.pop("harmonic") * revolution
    return mode


def _own_momentum(settings: Settings, particle: Particle) -> float | None:
    return particle.momentum(settings.own_energy) if settings.own_energy else settings.own_momentum


def _converted(table: dict[str, Any], particle: Particle, meant_for: float | None, momentum: float) -> dict[str, Any]:
    """`meant_for` is the file's reference momentum, unless that is the beam's. `momentum` is the beam's by design."""
    table, kind = dict(table), table["kind"]
    if kind == "wiggler":
        return _wiggler(table, particle, momentum)
    if kind == "matrix":
        return _matrix(table, particle, meant_for, momentum)
    if meant_for is None:
        return table
    rigidity = meant_for / (particle.charge * c)  # T m, with the charge's sign
    if kind == "quadrupole" and "k1" in table:
        table["gradient"] = table.pop("k1") * rigidity
    elif kind == "solenoid" and "ks" in table:
        table["field"] = table.pop("ks") * rigidity
    elif kind == "bend":
        table["momentum"] = meant_for
        if "gradient" in table:
            table["k1"] = table.pop("gradient") / rigidity
    return table


def _matrix(table: dict[str, Any], particle: Particle, meant_for: float | None, momentum: float) -> dict[str, Any]:
    coordinates = table.pop("coordinates", None)
    if coordinates in ("canonical", "lens", "magnet") and meant_for:
        table["momentum"] = meant_for
        # Bmad's map keeps its reference particle's time for any momentum.
        if table["length"] and "time" not in table and coordinates != "magnet":
            table["time"] = table["length"] * particle.energy(meant_for) / (meant_for * c)
    if coordinates in ("geometric", "madx", "magnet") and momentum:
        entries, speed = np.array(table["matrix"]), momentum / particle.energy(momentum)
        if coordinates == "madx":
            entries = pieces.rescaled(entries, (1, 1, 1, 1, speed, 1 / speed))
        else:
            entries[4, 5] += table["length"] * (1 - speed**2)
        table["matrix"] = entries.tolist()
    return table


def _wiggler(table: dict[str, Any], particle: Particle, momentum: float) -> dict[str, Any]:
    """Averaged over a period, a field B focuses in its own direction with k = (B/Bρ)²/2, and lengthens the path."""
    length, entries = table["length"], np.eye(6)
    if not momentum:
        return {"name": table["name"], "kind": "drift", "length": length}
    strengths = [abs(field * particle.charge * c / momentum) / math.sqrt(2) for field in table["field"]]  # √k
    for first, root in zip((0, 2), strengths, strict=True):
        cos, sinc = math.cos(root * length), length * np.sinc(root * length / math.pi)
        entries[first : first + 2, first : first + 2] = [[cos, sinc], [-(root**2) * sinc, cos]]
    detour = length * sum(root**2 for root in strengths) * (table["period"] / (2 * math.pi)) ** 2 / 2
    speed = momentum / particle.energy(momentum)
    entries[4, 5] = 2 * detour + length * (1 - speed**2)
    time = (length + detour) / (speed * c)
    return {"name": table["name"], "kind": "matrix", "matrix": entries.tolist(), "length": length, "time": time}
