"""Turns the state in a checkpoint of format 1 into that of the present format. Its particles stay as they are.

Such a run has one row of cavities that each pass takes in full, and it goes on like that: every drift is stepped.
Pass n is therefore leg 2n, a section, and the monitor at its end is leg 2n + 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.imported import Imported
from sympim_mpi.builder.machine import BeamFigures, install
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.physics import Clock, Point
from sympim_mpi.lattice.plan import Plan

_AMPLITUDES = {"p": "mode_p", "x": "mode_x", "dissipated": "dissipated", "supplied": "supplied"}


def migrate(deck: Deck, old: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    new = {name: values for name, values in old.items() if not name.startswith(("plan/", "amplitudes/"))}
    new |= {f"modes/{name}": old[f"amplitudes/{own}"] for own, name in _AMPLITUDES.items()}
    clock = Clock(float(old["plan/step_s"]), float(old["plan/slot_frequency_Hz"]))
    is_flying = np.arange(len(old["bunches/slot"])) < old["state/flying"]
    is_waiting = is_flying & (old["bunches/due"] > old["state/step"])
    return (
        new
        | _plan(deck, old, clock).to_arrays()
        | {
            "flying": old["state/flying"],
            "state/initial_energy": old["plan/initial_energy_J"],
            "state/recorded_steps": old["state/steps"],
            "state/waiting_energy": old["bunches/energy"][is_waiting].sum(),
            "bunches/origin": old["bunches/slot"] * clock.steps_per_slot,
            "bunches/leg": 2 * old["bunches/lap"],
            "bunches/passes": old["bunches/lap"],
            "bunches/inside": (is_flying & ~is_waiting).astype(int),
        }
    )


def _plan(deck: Deck, old: Mapping[str, NDArray[Any]], clock: Clock) -> Plan:
    plan, speeds, means = Plan(Ranks.alone(), first_release=True), old["plan/speeds_m_per_s"], old["plan/initial_means"]
    size, lead = (old["plan/macroparticles"].item(), old["plan/charge_C"].item()), old["plan/lead_steps"].item()
    # The bunch's length serves only estimates here, and the reference particle has done its work.
    beam = BeamFigures(
        clock.step, clock.slot_frequency, *size, *means, speeds[0, 0], 0, 0, lead, Point(0, 0, 0, 0, 0, means[2])
    )  # type: ignore[call-arg]
    plan.settled["beam"] = [np.array(beam.figures(), float)]
    counts = [len(station.frequencies) for station in install(deck, Imported.from_arrays(old)).stations]
    for own, steady in zip(
        speeds, np.split(old["plan/steady_amplitudes"] @ [1, 1j], np.cumsum(counts)[:-1]), strict=True
    ):
        plan.settled["cavities"].append(np.concatenate([own, [1.0], Excitation(0 * steady, steady).figures()]))
    if len(old["plan/returns"]):
        plan.settled["arcs"] = list(old["plan/returns"])
    return plan
