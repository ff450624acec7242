"""The machine of a run that began in format 1. run/format_1.py translates that run's state.

Most of what that release assumed becomes ordinary figures of the plan: its step, its phases, and γ = 1 for space
charge. The rest cannot change while bunches are on their way, so `route` keeps it:

- Each pass through the one row of cavities is one section, in which every drift is stepped.
- A thin cavity is a short bump of field, in which a bunch may have been stopped.
- The fields are not corrected for the step's leading error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.beam import BeamFigures, start_of
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.path import build_path, install
from sympim_mpi.builder.ports import add_beam
from sympim_mpi.cavity.eigenmodes import Component, Eigenmodes, Profiles
from sympim_mpi.cavity.packing import CutField, cut_field
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.layout import GAP_PLANE, MONITOR, SECTION
from sympim_mpi.kernel.thick.layout import AZ, STATIC
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.elements import Monitor, PathElement
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.legs import CurrentProbe, field_end, probe_plane
from sympim_mpi.lattice.physics import Clock, Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.reference import follow_reference
from sympim_mpi.lattice.route import BuiltRoute, Leg, Plane, Section, Visit
from sympim_mpi.lattice.station import Station

_MARK = "plan/first_release"  # in every checkpoint of a later format
_KICK_STEPS = 6  # the fewest over which a kick is still summed correctly while it changes the speed


def mark(is_format_1: bool) -> dict[str, NDArray[Any]]:
    return {_MARK: np.array(int(is_format_1))}


def is_marked(settled: Mapping[str, NDArray[Any]]) -> bool:
    return bool(settled[_MARK])


def migrate_plan(deck: Deck, old: Mapping[str, NDArray[Any]], clock: Clock) -> dict[str, NDArray[Any]]:
    """The arrays of a present plan, from those of a checkpoint of format 1."""
    speeds = old["plan/speeds_m_per_s"]  # [cavity, (entry, exit)]
    mean_ux, mean_uy, mean_kinetic = old["plan/initial_means"]
    beam = BeamFigures(
        step=clock.step,
        slot_frequency=clock.slot_frequency,
        macroparticles=old["plan/macroparticles"].item(),
        charge=old["plan/charge_C"].item(),
        mean_ux=mean_ux,
        mean_uy=mean_uy,
        mean_kinetic=mean_kinetic,
        wall_speed=speeds[0, 0],
        # The bunch's length serves only estimates here, and the reference particle has done its work.
        head=0,
        tail=0,
        lead=old["plan/lead_steps"].item(),
        reference=Point(0, 0, 0, 0, 0, mean_kinetic),
    )
    plan = Plan(Ranks.alone())
    plan.settled["beam"] = [np.array(beam.figures(), float)]
    mode_counts = [len(station.frequencies) for station in install(deck, Imported.from_arrays(old)).stations]
    steady_amplitudes = np.split(old["plan/steady_amplitudes"] @ [1, 1j], np.cumsum(mode_counts)[:-1])
    for entry_and_exit, steady in zip(speeds, steady_amplitudes, strict=True):
        excitation = Excitation(0 * steady, steady)
        plan.settled["cavities"].append(np.concatenate([entry_and_exit, [1.0], excitation.figures()]))
    if len(old["plan/returns"]):
        plan.settled["arcs"] = list(old["plan/returns"])
    return plan.to_arrays() | mark(True)


def route(
    deck: Deck, imported: Imported, physics: Physics, beam: BeamFigures, plan: Plan, probes: Sequence[CurrentProbe]
) -> BuiltRoute:
    """The plan has all that the run needs of the reference particle, so a rigid one serves for the rest."""
    all_thick = deck.model_copy(update={"run": deck.run.model_copy(update={"model": "thick"})})
    cavities = Cavities(all_thick, imported)
    path = build_path(all_thick, cavities)
    stepped: dict[PathElement | Station, Station] = {}
    if deck.run.model == "thin":
        for station, (entry_speed, *_) in zip(cavities.stations, plan.settled["cavities"], strict=True):
            stepped[station] = replace(station, cavity=_as_bump(station.cavity, entry_speed, beam.step))
    start = start_of(deck, beam, untracked=True)
    visits, excitations = follow_reference(physics, [stepped.get(item, item) for item in path], start, plan)

    @cache
    def uncorrected(cavity: Eigenmodes, widths: tuple[float, float]) -> CutField:
        return cut_field(cavity, widths, 0.0, bool(physics.particle_length))

    # The results describe each cavity itself, and not its bump.
    visits = [
        visit._replace(item=item, field=uncorrected(visit.field.eigenmodes, visit.field.widths))
        if visit.field
        else visit
        for visit, item in zip(visits, path, strict=True)
    ]
    excitations = add_beam(deck, cavities.specs, visits, excitations, beam.charge, beam.slot_frequency, 0)
    legs, sections = _lay_out(visits, probes)
    lags = [0.0] * len(cavities.stations)
    harmonics = tuple(probe.frequency for probe in probes)
    return BuiltRoute(cavities.stations, excitations, legs, sections, lags, visits, harmonics)


def _lay_out(visits: list[Visit], probes: Sequence[CurrentProbe]) -> tuple[list[Leg], list[Section]]:
    """Pass n is leg 2n, a section, and the monitor at its end is leg 2n + 1."""
    legs: list[Leg] = []
    sections: list[Section] = []
    maps: list[ElementMap] = []  # since the latest cavity or monitor
    for visit in visits:
        item = visit.item
        z = visit.position
        if isinstance(item, Monitor):
            legs[-1].finish = max([legs[-1].finish, *(probe.position for probe in probes if probe.position > z)])
            sections[-1].planes += [probe_plane(number, probe.position) for number, probe in enumerate(probes)]
            legs.append(Leg(MONITOR, maps, z, final=visit is visits[-1]))
            maps = []
        elif isinstance(item, Station):
            assert visit.field
            if item.number == 0:
                lead_in = visit.field.widths[0] / 2
                first = Leg(SECTION, maps, z, straight=not legs, lead_in=lead_in, entrance=z - lead_in, station=item)
                legs.append(replace(first, section=len(sections)))
                sections.append(Section())
            elif any(element_map.acts for element_map in maps):
                sections[-1].planes.append(Plane(legs[-1].finish, GAP_PLANE, tuple(maps), True, legs[-1].exit, z))
            sections[-1].cavities.append((item, visit.field, z))
            legs[-1].exit = z + item.length
            legs[-1].finish = max(legs[-1].finish, field_end(visit.field, z))
            maps = []
        else:
            maps += visit.maps
    return legs, sections


@lru_cache(64)
def _as_bump(cavity: Eigenmodes, speed: float, step: float) -> Eigenmodes:
    """The same modes, with each one's f_z gathered into a bump of the same transit integral T(x, y).

    The bump is real, so the phase of T goes into the mode's own phase, as in thin-lens codes. Transverse
    kicks follow from the gradient of T, by Panofsky and Wenzel; TE modes give none.
    """
    components = {axis: component for axis, component in cavity.components.items() if axis == STATIC}
    if AZ not in cavity.components:
        return replace(cavity, components=components)
    centre = cavity.length / 2
    width = min(_KICK_STEPS * speed * step, cavity.length)
    bump = Profiles(
        1, lambda z: np.cos(np.pi * (z[None] - centre) / width) ** 2, centre - width / 2, centre + width / 2,
        2 * np.pi / width,
    )  # fmt: skip
    wavenumbers = 2 * np.pi * cavity.column("frequency") / speed
    turns = wavenumbers * width / (2 * np.pi)
    # A bump longer than a wavelength could have no transit integral; no step that long resolves the mode.
    of_bump = width * (0.5 * np.sinc(turns) + 0.25 * np.sinc(turns - 1) + 0.25 * np.sinc(turns + 1))
    leading = cavity.transit(speed)

    thick = cavity.components[AZ]
    parts = thick.parts.copy()
    transits = thick.transits(parts["profile"], wavenumbers[parts["mode"]])
    parts["weight"] *= (transits * np.exp(-1j * np.angle(leading))[parts["mode"]]).real / of_bump[parts["mode"]]
    parts["profile"] = 0
    components[AZ] = Component(thick.section, [bump], parts)
    amplitudes = np.abs(leading) / of_bump
    modes = [mode._replace(profile=0, amplitude=a) for mode, a in zip(cavity.modes, amplitudes, strict=True)]
    return replace(cavity, modes=modes, components=components)
