"""The command `modes`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import duration, with_unit
from sympim_mpi.cli import options
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.plot import print_written
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say
from sympim_mpi.cli.walls import print_wall
from sympim_mpi.studies.figures import HOM_POWER, closing_rows

if TYPE_CHECKING:
    from sympim_mpi.deck import Deck

_MODES_SHOWN = 1000
_ABOUT_HOM_POWER = """
The steady power holds for these exact frequencies. For its range, scan frequency_spread with seeds.
Both powers count only the listed modes. `wake` says whether they reach high enough for the bunch."""


def modes(
    deck: options.DeckArgument,
    settings: options.Settings = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw the modes' fields.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", metavar="DIR", help="Where --plot writes; by default as for run."),
    ] = None,
) -> None:
    """Check a deck without tracking, and list its modes with their scatter, its step and the expected cost."""
    with on_all_ranks() as job:
        if output and not plot:
            raise InputError("--output: only --plot writes anything. Add it, or leave out --output.")
        checked = job.read_deck(deck, settings)
        from sympim_mpi.studies.modes import describe_deck

        found = describe_deck(checked, job.ranks)
        if checked.title:
            say(checked.title + "\n")
        _print_modes(found["modes"])
        _print_scatter(checked)
        say()
        if found["maps"]:
            _print_maps(found["maps"])
            say()
        for wall in found["walls"]:
            print_wall(wall)
            say()
        _print_cost(found)
        if found["hom_power_W"]:
            say(_ABOUT_HOM_POWER)
        if plot:
            from sympim_mpi.plots.fields import write_fields

            say()
            folder = options.output_folder(output, deck)
            print_written(*job.ranks.on_root(lambda: write_fields(checked, folder)))


def _print_modes(listed: list[dict[str, Any]]) -> None:
    rows = [
        (
            str(mode["cavity"]),
            mode_label(mode),
            with_unit(mode["frequency_Hz"], "Hz", 7),
            f"{mode['r_over_q_Ohm']:.5g}",
            f"{mode['r_over_q_beta']:.6g}",
            f"{mode['q_loaded']:.4g}" if mode["q_loaded"] else "-",
            with_unit(mode["energy_J"], "J"),
        )
        for mode in listed[:_MODES_SHOWN]
    ]
    header = ("Cavity", "Mode", "Frequency", "R/Q (Ohm)", "at β", "Loaded Q", "Energy at t = 0")
    print_table(rows, header, numbers_from=2)
    if len(listed) > _MODES_SHOWN:
        say(f"and {len(listed) - _MODES_SHOWN:,} more")
    explain_marks(listed[:_MODES_SHOWN])


def _print_scatter(deck: "Deck") -> None:
    for number, cavity in enumerate(deck.cavity):
        spreads = []
        if cavity.frequency_spread:
            spreads.append(f"frequencies by {with_unit(cavity.frequency_spread, 'Hz')} rms")
        if cavity.q_spread:
            spreads.append(f"ln Q by {cavity.q_spread:g} rms")
        if cavity.detuning_spread:
            spreads.append(f"detuning by {with_unit(cavity.detuning_spread, 'Hz')} rms")
        if spreads:
            say(
                f"cavity.{number} scatters its modes' {' and their '.join(spreads)}. The table shows the draw with "
                f"seed {cavity.seed}, not the design values. Modes that are set or driven scatter only in detuning."
            )


def _print_maps(listed: list[dict[str, Any]]) -> None:
    rows = [
        (
            field_map["key"],
            field_map["name"],
            with_unit(field_map["frequency_Hz"], "Hz", 7),
            with_unit(field_map["length_m"], "m"),
            with_unit(field_map["voltage_per_peak_field_m"], "m"),
            f"{field_map['r_over_q_Ohm']:.5g}",
            with_unit(field_map["radius_m"], "m", 3),
            f"{field_map['residual']:.1e}",
        )
        for field_map in listed
    ]
    header = ("Map", "Mode", "Frequency", "Length", "V / peak Ez", "R/Q (Ohm)", "Usable radius", "Residual")
    print_table(rows, header, numbers_from=2)


def _hom_power_rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    if not found["hom_power_W"]:
        return closing_rows([HOM_POWER], found)
    most = max(found["modes"], key=lambda mode: mode["steady_power_W"] or 0.0)
    share = most["steady_power_W"] / found["hom_power_W"]
    return [
        *closing_rows([HOM_POWER], found),
        ("Most of it in", f"{mode_label(most)} of cavity {most['cavity']} ({share:.0%})"),
        ("Incoherent, k q I", HOM_POWER.shown(found["incoherent_hom_power_W"])),
    ]


def _print_cost(found: dict[str, Any]) -> None:
    endless = found["steps"] is None
    print_table(
        [
            ("Modes", f"{len(found['modes']):,}"),
            *_hom_power_rows(found),
            ("Macroparticles", f"{found['particles']:,}"),
            ("Step", with_unit(found["step_s"], "s", 4)),
            ("Steps", "no end: the train has no count" if endless else f"about {found['steps']:,}"),
            ("Time on one core", "-" if endless else f"{duration(found['seconds'])} (modelled)"),
            ("Memory", with_unit(found["memory_bytes"], "B", 2)),
            ("Suggested ranks", f"{found['suggested_ranks']:,}"),
        ]
    )
