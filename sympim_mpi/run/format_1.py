"""Turns the state in a checkpoint of format 1 into that of the present format. Its particles stay as they are.

builder/format_1.py builds its machine, in which pass n is leg 2n.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.builder.format_1 import migrate_plan
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.physics import Clock

_AMPLITUDES = {"p": "mode_p", "x": "mode_x", "dissipated": "dissipated", "supplied": "supplied"}


def migrate(deck: Deck, old: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    new = {name: values for name, values in old.items() if not name.startswith(("plan/", "amplitudes/"))}
    new |= {f"modes/{name}": old[f"amplitudes/{old_name}"] for old_name, name in _AMPLITUDES.items()}
    clock = Clock(float(old["plan/step_s"]), float(old["plan/slot_frequency_Hz"]))
    is_flying = np.arange(len(old["bunches/slot"])) < old["state/flying"]
    is_waiting = is_flying & (old["bunches/due"] > old["state/step"])
    return (
        new
        | migrate_plan(deck, old, clock)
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
