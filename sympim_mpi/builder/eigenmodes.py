"""From a cavity's table to its `Eigenmodes`. Each `shape` of the deck finds its function in `_eigenmodes`."""

from collections import OrderedDict
from dataclasses import replace
from math import inf, pi, radians
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.ports import chain_of, coupled_modes
from sympim_mpi.builder.scatter import SPREADS_OF_MODES
from sympim_mpi.builder.spectrum import choose_modes, resonator_of
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.series import (
    SeriesMode,
    lumped_mode,
    map_voltage,
    mapped_lobe,
    mapped_mode,
    series_cavity,
    without_focusing,
)
from sympim_mpi.deck import Cavity, Deck, Mode
from sympim_mpi.formats.modes import TableMode
from sympim_mpi.lattice.station import Setting

MOST_WAVELENGTHS = 10_000  # along a lumped mode, each of which is sampled and cut into cells
# Keys on which the modes' fields do not depend.
_OF_THE_INSTALLATION = {"name", "model", "position", "q_loaded", "copies", "gap", *SPREADS_OF_MODES}
_OF_THE_INSTALLATION |= {"offset_spread", "seed", "offset_x", "offset_y", "matrix"}
_OF_THE_INSTALLATION |= {"band", "conductivity", "surface_resistance"}
_OF_THE_INSTALLATION |= {"generator_power", "phase_deg", "pulse"}
_OF_THE_SETTING = {*Setting._fields, "q_loaded", "detuning", "generator_frequency", "generator_power"}
_OF_THE_SETTING |= {"q0", "max_power", "feedback", "pulse", "feed_forward", "microphonics"}
_REMEMBERED = 32
# The latest cavities' modes, which equal tables and the cases of a scan share.
_eigenmodes_made: OrderedDict[tuple[Any, ...], Eigenmodes] = OrderedDict()


def design_beta(spec: Cavity, index: int) -> float:
    """That of the cavity's mode with this number."""
    return (spec.mode[index].design_beta if index < len(spec.mode) else None) or spec.design_beta or 1.0


class ModeMaker(NamedTuple):
    """Makes the modes of one [[cavity]] table."""

    key: str
    spec: Cavity
    deck: Deck
    imported: Imported
    focuses: bool  # otherwise the design field of a lumped cavity is E_z alone

    def nominal(self) -> Eigenmodes:
        """Without scatter. Tables whose fields are equal get the same object."""

        def without(table: Cavity | Mode, names: set[str]) -> tuple[Any, ...]:
            return tuple(getattr(table, name) for name in type(table).model_fields if name not in names)

        shape = (
            without(self.spec, _OF_THE_INSTALLATION | {"mode"}),
            tuple((*without(mode, _OF_THE_SETTING), mode.is_excited) for mode in self.spec.mode),
            tuple(self.imported.fields_of(self.key, self.spec)),
            tuple(self.imported.rows_of(self.key)),
            (self.deck.run.coupling, self.deck.beam.particle_radius, self.focuses),
        )
        cavity = _eigenmodes_made.pop(shape, None) or self.scattered(np.zeros(0), np.zeros(0))
        _eigenmodes_made[shape] = cavity
        if len(_eigenmodes_made) > _REMEMBERED:
            _eigenmodes_made.popitem(last=False)
        return cavity

    def scattered(self, shifts: Reals, turns: Reals) -> Eigenmodes:
        """With the lumped modes' frequencies moved by `shifts` and all lobes by `turns`, unless those are empty."""
        cavity = self._eigenmodes(shifts, turns)
        coupled = coupled_modes(self.spec, len(cavity.modes))
        modes = [
            mode._replace(design_beta=design_beta(self.spec, index), coupled=index in coupled)
            for index, mode in enumerate(cavity.modes)
        ]
        return replace(cavity, modes=modes)

    def _eigenmodes(self, shifts: Reals, turns: Reals) -> Eigenmodes:
        run = self.deck.run
        if self.spec.shape in ("box", "pillbox"):
            chosen = choose_modes(self.key, self.spec, run.adds_te_modes)
            return resonator_of(self.spec).eigenmodes(chosen, self.deck.beam.particle_radius, run.has_transverse_fields)
        cavity = self._series_cavity(shifts, turns)
        if solved := self.imported.walls.get(self.key):
            leaking = {name for name, mode, _ in solved.polarised if solved.is_above_cutoff(mode)}
            marked = [mode._replace(above_cutoff=mode.name in leaking) for mode in cavity.modes]
            return replace(cavity, modes=marked, series_radius=solved.series_radius)
        return cavity

    def _series_cavity(self, shifts: Reals, turns: Reals) -> Eigenmodes:
        """The modes that the table lists, then the rows of its mode table, then those of a travelling wave."""
        spec = self.spec
        fields = self.imported.fields_of(self.key, spec)
        maps = [field for field in fields if field]
        solved = self.imported.walls.get(self.key)
        chain = chain_of(spec) if spec.shape == "travelling" else None
        entrance = min((field.z_start for field in maps), default=0.0)
        length = chain.length if chain else spec.length or max(field.z_end for field in maps) - entrance
        radius = solved.wall.bore if solved else min([spec.radius or inf, *(field.radius for field in maps)])

        listed: list[Mode | TableMode] = [*spec.mode, *self.imported.rows_of(self.key)]
        modes: dict[str, SeriesMode] = {}
        for index, mode in enumerate(listed):
            if mode.name in modes:
                raise InputError(
                    f'{self._key_of(index)}: a mode named "{mode.name}" is listed twice. Remove or rename one.'
                )
            turn = turns[index] if len(turns) else 0.0
            if isinstance(mode, Mode) and (field := fields[index]):
                modes[mode.name] = self._mapped(index, mode, field, turn, entrance)
            else:
                modes[mode.name] = self._lumped(index, mode, shifts[index] if len(shifts) else 0.0, turn, length)
        of_chain = chain.modes(spec.generator_frequency or chain.frequency) if chain else []
        particle_radius = self.deck.beam.particle_radius
        return series_cavity(
            length, radius, [*modes.values(), *of_chain], particle_radius, self.deck.run.has_transverse_fields
        )

    def _key_of(self, index: int) -> str:
        return f"{self.key}.mode.{index}" if index < len(self.spec.mode) else f"{self.key}.mode_table"

    def _mapped(self, index: int, mode: Mode, field: MappedField, turn: float, entrance: float) -> SeriesMode:
        key = self._key_of(index)
        if self.deck.run.coupling == "full" and field.missing_transverse:
            raise InputError(
                f"{key}.file: {mode.file} cannot serve full coupling: {field.missing_transverse}. "
                'Export a fuller map, or remove run.coupling, or set it to "longitudinal".'
            )
        angle = None if mode.polarization_deg is None else radians(mode.polarization_deg)
        if turn:
            angle = (mapped_lobe(field) if angle is None else angle) + turn
        energy = map_energy(key, mode, field, design_beta(self.spec, index))
        return mapped_mode(mode.name, field, energy, angle, entrance)

    def _lumped(self, index: int, mode: Mode | TableMode, shift: float, turn: float, length: float) -> SeriesMode:
        assert mode.frequency is not None and mode.r_over_q is not None
        frequency = mode.frequency + shift
        beta = design_beta(self.spec, index)
        if length * frequency > MOST_WAVELENGTHS * beta * c:
            raise InputError(
                f"{self._key_of(index)}: at {frequency:.4g} Hz the cavity's {length:.4g} m are "
                f"{length * frequency / beta / c:.3g} wavelengths, and the limit is {MOST_WAVELENGTHS:,}. "
                "Check the units of both."
            )
        angle = radians(mode.polarization_deg or 0.0) + turn
        is_excited = isinstance(mode, Mode) and mode.is_excited
        lumped = lumped_mode(
            mode.name, frequency, mode.r_over_q, mode.azimuthal or 0, angle, length, beta, is_excited=is_excited
        )
        return without_focusing(lumped) if is_excited and not self.focuses else lumped


def map_energy(key: str, mode: Mode, field: MappedField, beta: float) -> float:
    """The energy that the mode stores at its map's own amplitude, in J."""
    if mode.r_over_q:
        voltage = map_voltage(field, beta)
        if not voltage:
            raise InputError(
                f"{key}.r_over_q: {mode.file} gives no voltage at β = {beta:g}. Set design_beta, or state map_energy."
            )
        return voltage**2 / (2 * pi * field.frequency * mode.r_over_q)
    energy = mode.map_energy or field.stored_energy
    if not energy:
        raise InputError(
            f"{key}: {mode.file} does not cover the whole cavity, so it does not give the stored energy. "
            "Add r_over_q (linac convention), or map_energy, the joules stored at the map's own amplitude."
        )
    return energy
