"""A deck as it is and through the thin-lens model, side by side."""

from functools import partial
from pathlib import Path

from sympim_mpi import runner
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError
from sympim_mpi.parallel import Ranks
from sympim_mpi.stopping import StopRequest
from sympim_mpi.storage.files import open_hdf5
from sympim_mpi.storage.folder import OutputFolder, Summary
from sympim_mpi.storage.history import HISTORY
from sympim_mpi.studies.folder import MODELS, claim

_OF_SUMMARY = ("energy_gain_eV", "kick_x_eV", "kick_y_eV", "lost")
_OF_LAST_BUNCH = ("energy_spread_eV", "emittance_x_m", "emittance_y_m", "sigma_x_m", "sigma_y_m", "sigma_t_s")


def run_comparison(
    deck: Deck,
    folder: Path,
    ranks: Ranks,
    *,
    resume: bool = False,
    overwrite: bool = False,
    stop_after: int | None = None,
    walltime: float | None = None,
    progress: runner.Progress | None = None,
) -> Summary:
    """Collective. Run both models into folders of their names, and return what summary.json holds.

    `stop_after` counts the steps of each run, and `walltime` those of both together.
    """
    if deck.run.model != "thick":
        raise InputError("run.model: `compare` runs both models itself. Remove the key.")
    with StopRequest(walltime), OutputFolder(folder, ranks) as output:
        claim(output, "compare", MODELS, resume=resume, overwrite=overwrite)
        runs = {}
        # The second run begins even if the first was stopped, so that no older result stays beside a new one.
        for model in MODELS:
            own = deck.model_copy(update={"run": deck.run.model_copy(update={"model": model})})
            runs[model] = runner.run(
                own, output.path / model, ranks, resume=resume, overwrite=overwrite, stop_after=stop_after,
                walltime=walltime, progress=progress,
            )  # fmt: skip
            if model == "thick":
                output.create(clear=True)
                if overwrite:
                    output.remove_drawings()
        summary: Summary = {"status": "stopped", "study": "compare", "title": deck.title}
        if all(run["status"] == "finished" for run in runs.values()):
            summary |= {"status": "finished", **ranks.on_root(partial(_differences, output.path, runs))}
        return output.write_summary(summary)


def _differences(folder: Path, runs: dict[str, Summary]) -> Summary:
    thick, thin = (
        {name: runs[model]["beam"][name] for name in _OF_SUMMARY} | last_bunch(folder / model) for model in MODELS
    )
    modes = [
        {name: one[name] for name in ("cavity", "name", "frequency_Hz")}
        | {"energy_J": _pair(one["energy_J"], other["energy_J"])}
        for one, other in zip(runs["thick"]["modes"], runs["thin"]["modes"], strict=True)
    ]
    return {"beam": {name: _pair(thick[name], thin[name]) for name in thick}, "modes": modes}


def last_bunch(folder: Path) -> dict[str, float | None]:
    """Its figures at the exit; None if no charge has left."""
    try:
        with open_hdf5(folder / HISTORY) as file:
            rows = file["bunches"]
            has_left = len(rows["charge_C"]) > 0
            values = {name: float(rows[name][-1]) if has_left else None for name in _OF_LAST_BUNCH}
    except (OSError, KeyError) as error:
        raise InputError(f"{folder / HISTORY}: cannot be read ({error}). Run again with --overwrite.") from None
    return {name: value if value == value else None for name, value in values.items()}


def _pair(thick: float | None, thin: float | None) -> dict[str, float | None]:
    relative = (thin - thick) / abs(thick) if thick and thin is not None else None
    return {"thick": thick, "thin": thin, "relative_difference": relative}
