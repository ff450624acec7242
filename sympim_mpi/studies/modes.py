"""A deck's modes as a cavity's designer compares them, found without tracking."""

from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build
from sympim_mpi.builder.cost import describe
from sympim_mpi.builder.wall_figures import describe_wall
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.hom_power import hom_powers
from sympim_mpi.lattice.station import Station
from sympim_mpi.storage.folder import Summary


def describe_deck(deck: Deck, ranks: Ranks) -> Summary:
    """Collective. What the command `modes` prints: the modes with their steady power, the maps, walls and cost."""
    built = build(deck, ranks, untracked=True)
    found = describe(deck, built)
    if not (deck.beam.train or deck.ring):
        modes = [mode | {"steady_power_W": None} for mode in found["modes"]]
        return found | {"modes": modes, "hom_power_W": None, "incoherent_hom_power_W": None}
    powers = hom_powers(built.machine)
    powers.add_to(found["modes"])
    return found | {"hom_power_W": powers.total, "incoherent_hom_power_W": powers.incoherent}


def survey_modes(deck: Deck, ranks: Ranks) -> Summary:
    """Collective. The figures of each mode, with those of its wall if it has one, and of the first fundamental."""
    built = build(deck, ranks, untracked=True)
    machine = built.machine
    stations = machine.route.stations
    beta = machine.route.visits[0].entry.speed / c
    walls = {key: describe_wall(key, cavity, beta) for key, cavity in built.cavities.walls.items()}
    solved = {(key, mode["name"]): mode for key, wall in walls.items() for mode in wall["modes"]}
    modes = machine.describe_modes(np.zeros(machine.is_resonant.sum()))
    for mode in modes:
        del mode["energy_J"]
        # The wall lists a mode's two polarisations as one.
        of_wall = solved.get((stations[mode["cavity"]].key, mode["name"].removesuffix("s")), {})
        mode.update({name: value for name, value in of_wall.items() if name not in mode})
    powers = hom_powers(machine)
    powers.add_to(modes)
    summary: Summary = {"modes": modes, "hom_power_W": powers.total}
    if stations:
        summary["fundamental"] = _fundamental(stations[0], modes, walls.get(stations[0].key))
    return summary


def _fundamental(station: Station, modes: list[dict[str, Any]], wall: Summary | None) -> Summary | None:
    """A wall's accelerating mode. Of another cavity, the first that is set or driven, or else the lowest."""
    by_name = {mode["name"]: mode for mode in modes if mode["cavity"] == station.number}
    if wall:
        figures = wall["fundamental"]
        return figures and figures | by_name[figures["name"]] | {"largest_radius_m": wall["radius_m"]}
    if station.excited:
        return by_name[station.cavity.modes[station.excited[0]].name]
    return min(by_name.values(), key=lambda mode: mode["frequency_Hz"], default=None)
