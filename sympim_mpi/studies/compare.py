"""A deck in the thick, the linear and the thin model, side by side."""

from functools import partial
from pathlib import Path

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.deck import Deck, as_begun, deck_from_json
from sympim_mpi.run import runner
from sympim_mpi.storage.files import open_hdf5
from sympim_mpi.storage.folder import OutputFolder, Summary
from sympim_mpi.storage.history import HISTORY, read_input
from sympim_mpi.storage.resuming import Resumable
from sympim_mpi.studies.folder import MODELS, holds_study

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
    """Collective. Run each model into folders of their names, and return what summary.json holds.

    `stop_after` counts the steps of each run, and `walltime` those of all together.
    """
    if deck.run.model != "thick":
        raise InputError("run.model: `compare` runs every model itself. Remove the key.")
    with StopRequest(walltime), OutputFolder(folder, ranks) as output:
        is_begun = partial(holds_study, output, "compare", MODELS)
        Resumable("comparison").continues_in(output, is_begun, resume=resume, overwrite=overwrite)
        runs = {}
        # A later run begins even if an earlier one was stopped, so that no older result stays beside a new one.
        for model in MODELS:
            in_model = deck.model_copy(update={"run": deck.run.model_copy(update={"model": model})})
            if model != "thick" and resume and not (output.path / model).exists():
                # The models must have one coupling, and a comparison of format 1 keeps that of its day.
                in_model = as_begun(
                    in_model, deck_from_json(ranks.on_root(lambda: read_input(output.path / "thick")) or "")
                )
            try:
                runs[model] = runner.run(
                    in_model, output.path / model, ranks, resume=resume, overwrite=overwrite, stop_after=stop_after,
                    walltime=walltime, progress=progress,
                )  # fmt: skip
            except InputError as error:
                if model != "linear":
                    raise
                # A beam that turns back has no linear map, and the other two models can still be compared.
                warn(f"The linear model is left out: {error}")
            if model == "thick":
                output.begin(overwrite=overwrite)
        summary: Summary = {"status": "stopped", "study": "compare", "title": deck.title}
        if all(run["status"] == "finished" for run in runs.values()):
            summary |= {"status": "finished", **ranks.on_root(partial(_differences, output.path, runs))}
        return output.write_summary(summary)


def _differences(folder: Path, runs: dict[str, Summary]) -> Summary:
    beams = {
        model: {name: run["beam"][name] for name in _OF_SUMMARY} | last_bunch(folder / model)
        for model, run in runs.items()
    }
    modes = [
        {name: mode[name] for name in ("cavity", "name", "frequency_Hz")}
        | {"above_cutoff": mode.get("above_cutoff", False)}  # which runs that earlier releases finished do not say
        | {"energy_J": _side_by_side({model: run["modes"][number]["energy_J"] for model, run in runs.items()})}
        for number, mode in enumerate(runs["thick"]["modes"])
    ]
    beam = {name: _side_by_side({model: figures[name] for model, figures in beams.items()}) for name in beams["thick"]}
    return {"beam": beam, "modes": modes}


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


def _side_by_side(figures: dict[str, float | None]) -> dict[str, float | None]:
    """One figure by model, and how the two maps' differ from the thick model's, relative to that."""
    thick, linear, thin = (figures.get(model) for model in MODELS)
    of_linear, of_thin = (
        (value - thick) / abs(thick) if thick and value is not None else None for value in (linear, thin)
    )
    return {
        "thick": thick,
        "linear": linear,
        "thin": thin,
        "linear_difference": of_linear,
        "relative_difference": of_thin,
    }
