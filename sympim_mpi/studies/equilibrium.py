"""A ring's equilibrium by itself, without tracking."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build
from sympim_mpi.builder.ring.checks import no_equilibrium_at
from sympim_mpi.deck import Beam, Deck
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.ring.equilibrium import NoEquilibrium
from sympim_mpi.run.ring.equilibrium import bunch_columns, describe_equilibrium, profile_columns, telling_profiles
from sympim_mpi.storage.files import replacing
from sympim_mpi.storage.folder import SUMMARY_VERSION, Summary
from sympim_mpi.studies.folder import optional_folder

PROFILES = "profiles.csv"
_SAMPLE = 100  # macroparticles of the bunch that the builder draws, which nothing here looks at


def run_equilibrium(deck: Deck, folder: Path | None, ranks: Ranks, *, overwrite: bool = False) -> Summary:
    """Collective. Returns what summary.json holds, and under "tables" the columns of the profiles."""
    if deck.ring is None:
        raise InputError("ring: missing, and only a stored beam has an equilibrium. Add a [ring] table.")
    with optional_folder(folder, ranks, overwrite=overwrite) as output:
        noted: list[str] = []
        with noting_warnings(noted):
            figures, profiles = _describe(build(_settled(deck), ranks, untracked=True).machine)
        summary = {"status": "finished", "study": "equilibrium", "title": deck.title, **figures, "warnings": noted}
        if output:
            output.begin(overwrite=True)
            ranks.on_root(lambda: _write_profiles(output.path / PROFILES, profiles))
            output.write_summary(summary)
    return {"format_version": SUMMARY_VERSION, **summary, "tables": {"profiles": profiles}}


def _settled(deck: Deck) -> Deck:
    """With the beam that radiation leads to, whatever is injected."""
    assert deck.ring
    beam = deck.beam
    if deck.ring.energy_spread and beam.form != "file":
        kept = {name: getattr(beam, name) for name in ("species", "charge", "gamma", "kinetic_energy", "train")}
        sizeless = Beam(macroparticles=_SAMPLE, charge=0, gamma=2)
        beam = sizeless.model_copy(update=kept)  # the deck's values have been checked
    return deck.model_copy(update={"beam": beam, "ring": deck.ring.model_copy(update={"start": "settled"})})


def _describe(machine: Machine) -> tuple[Summary, dict[str, NDArray[Any]]]:
    ring = machine.ring
    assert ring
    equilibrium, reason = ring.equilibrium, ring.why_no_equilibrium
    if isinstance(reason, NoEquilibrium):
        warn(f"ring: {no_equilibrium_at(ring.fill.current, reason)}.")
        return {"exists": False, "current_A": ring.fill.current, "highest_current_A": reason.highest_current}, {}
    if equilibrium is None:
        raise InputError(f"ring: no equilibrium can be computed, since {reason}. `run` can still track the beam.")
    columns = {"slot": ring.fill.filled, "charge_C": ring.fill.charges} | bunch_columns(equilibrium)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    figures = {"exists": True, **describe_equilibrium(machine, equilibrium), "slots": ring.slots}
    figures |= {
        "fill": [dict(zip(columns, row, strict=True)) for row in rows],
        "profiles": telling_profiles(equilibrium),
    }
    profiles = profile_columns(equilibrium)
    if not profiles:
        return figures, {}
    slots = np.repeat(equilibrium.beam.distinct.filled, equilibrium.potentials.shape[1])
    return figures, {"slot": slots} | {name: values.ravel() for name, values in profiles.items()}


def _write_profiles(path: Path, columns: dict[str, NDArray[Any]]) -> None:
    if not columns:  # one that an earlier study has left would pass for this one's
        path.unlink(missing_ok=True)
        return
    text = io.BytesIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.9g", ",", header=",".join(columns), comments="")
    with replacing(path) as partial:
        partial.write_bytes(text.getvalue())
