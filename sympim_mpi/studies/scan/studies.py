"""What a scan can do with each case, and which figures of the result go into the case's row."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import check
from sympim_mpi.deck import Deck
from sympim_mpi.run import runner
from sympim_mpi.storage.folder import Summary
from sympim_mpi.studies.compare import last_bunch
from sympim_mpi.studies.scan.cases import Cell
from sympim_mpi.studies.threshold import Search, run_search

_MODES_WITH_A_COLUMN = 12


class Study(NamedTuple):
    check: Callable[[Deck, Ranks], object]  # refuses a bad deck, and tracks nothing
    run: Callable[..., Summary]  # the function behind the command of that name
    figures: Callable[[Summary, Path], dict[str, Cell]]  # from the summary and the folder of a finished case


def _figures_of_a_run(summary: Summary, folder: Path) -> dict[str, Cell]:
    figures: dict[str, Cell] = dict(summary.get("tube", {}))
    if ring := summary.get("ring"):
        for plane, fastest in ring["fastest"].items():
            figures |= {f"growth_rate_{plane}_per_s": fastest["growth_rate_per_s"], f"mode_{plane}": fastest["mode"]}
        figures["phase_spread_deg"] = ring["phase_spread_deg"]
    figures |= {name: summary["beam"][name] for name in ("energy_gain_eV", "kick_x_eV", "kick_y_eV", "lost")}
    figures |= last_bunch(folder)
    figures |= {name: summary["energy"][name] for name in ("stored_J", "dissipated_J")}
    if len(summary["modes"]) <= _MODES_WITH_A_COLUMN:
        for mode in summary["modes"]:
            figures[f"cavity_{mode['cavity']}_{mode['name']}_energy_J"] = mode["energy_J"]
    return figures | {"energy_relative_error": summary["energy"]["relative_error"], "steps": summary["steps"]}


def _figures_of_a_search(summary: Summary, _folder: Path) -> dict[str, Cell]:
    figures = {name: summary.get(name) for name in ("threshold_A", "uncertainty_A", "stable_up_to_A")}
    figures |= {
        f"mode_{name}": summary.get("mode", {}).get(name) for name in ("name", "cavity", "frequency_Hz", "share")
    }
    return figures | {name: summary.get(name) for name in ("threshold_charge_C", "beam_frequency_Hz", "field_shift")}


STUDIES = {
    "run": Study(check, runner.run, _figures_of_a_run),
    "threshold": Study(partial(Search, rigid=True), run_search, _figures_of_a_search),
}
