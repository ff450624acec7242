"""Keeps the step that was chosen for a deck with a solved wall, whose many modes make that choice take seconds."""

import numpy as np

from sympim_mpi.base.cache import Arrays, digest, kept
from sympim_mpi.builder.accuracy import StepErrors, fit_step
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.step import StepRange
from sympim_mpi.deck import Checkpoint, Output, deck_to_json
from sympim_mpi.lattice.physics import Clock, Physics
from sympim_mpi.lattice.reference import Path, Start


def fit_or_recall_step(
    cavities: Cavities, physics: Physics, steps: StepRange, path: Path, start: Start, charge: float
) -> tuple[Clock, StepErrors]:
    """What `fit_step` gives. It is found again after any change to the deck's physics, its files or the program."""
    if not cavities.imported.walls:
        return fit_step(physics, steps, path, start, charge)

    def fit() -> Arrays:
        clock, errors = fit_step(physics, steps, path, start, charge)
        return {name: np.array(value) for name, value in vars(clock).items()} | {"errors": np.array(errors)}

    def read(arrays: Arrays) -> tuple[Clock, StepErrors]:
        return Clock(*(arrays[name].item() for name in vars(physics.clock))), StepErrors(*arrays["errors"].tolist())

    deck = cavities.deck.model_copy(update={"title": "", "output": Output(), "checkpoint": Checkpoint()})
    files = [values.tobytes() for values in cavities.imported.to_arrays().values()]
    figures = repr((physics, steps, start, charge, cavities.as_maps))
    return kept("steps", digest([deck_to_json(deck), figures, *files], "."), fit, read)
