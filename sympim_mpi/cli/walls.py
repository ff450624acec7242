"""Prints the figures of a cavity that is given by its wall."""

from typing import Any

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say
from sympim_mpi.studies.figures import OF_MODES, closing_rows

_NOT_RESOLVED = 1e-7  # Ω; a smaller R/Q is round-off


def print_wall(wall: dict[str, Any]) -> None:
    length, aperture, series = (with_unit(wall[name], "m", 4) for name in ("length_m", "aperture_m", "series_radius_m"))
    say(f"{wall['key']} is {length} long. Its aperture is {aperture}, and its fields hold out to r = {series}.")
    if "magnetic" in wall["ends"]:
        say("Its entrance is {}, and its exit {}. A magnetic plane has no losses.".format(*wall["ends"]))
    if tuning := wall["tuning"]:
        change = tuning["radius_change_m"]
        radius = wall["radius_m"]
        if wall["shape"] == "elliptical":
            how = f"every equator_radius was changed by {with_unit(change, 'm', 4)}"
        else:
            how = f"every r was multiplied by {radius / (radius - change):.7g}"
        say(
            f"To tune the fundamental from {with_unit(tuning['from_Hz'], 'Hz', 7)} to "
            f"{with_unit(tuning['to_Hz'], 'Hz', 7)}, {how}. The largest radius is now {with_unit(radius, 'm', 7)}."
        )
    say(f"R/Q and kick factors are for the beam's β = {wall['beta']:.6g}. Peak fields are those on the wall at 1 J.\n")
    _print_modes(wall["modes"])
    if fundamental := wall["fundamental"]:
        say()
        _print_fundamental(fundamental)
    if wall["matches"]:
        say()
        _print_matches(wall["matches"])


def _number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _print_modes(modes: list[dict[str, Any]]) -> None:
    def row(mode: dict[str, Any]) -> tuple[str, ...]:
        kick = mode["kick_factor_V_per_C_m"]
        resolved = mode["r_over_q_Ohm"] > _NOT_RESOLVED
        return (
            mode_label(mode),
            with_unit(mode["frequency_Hz"], "Hz", 7),
            f"{mode['frequency_error_Hz'] / mode['frequency_Hz']:.0e}",
            _number(mode["r_over_q_Ohm"] * resolved, 5),
            f"{mode['r_over_q_error_Ohm']:.0e}",
            _number(kick and resolved * kick / 1e12),
            _number(mode["geometry_factor_Ohm"]),
            _number(mode["q0"]),
            with_unit(mode["peak_electric_at_1J_V_per_m"], "V/m", 4),
            with_unit(mode["peak_magnetic_at_1J_T"], "T", 4),
        )

    header = "Mode|Frequency|Δf/f|R/Q (Ohm)|ΔR/Q|Kick (V/pC/m)|G (Ohm)|Q0|Peak E|Peak B"
    print_table(map(row, modes), header.split("|"), numbers_from=1)
    say("Δ is the mesh's error, estimated from above: the change with elements of one degree less.")
    explain_marks(modes)
    if modes[0]["peak_electric_at_1J_V_per_m"] is None:
        say("The field is infinite at the wall's sharp corners. Round them off to get its peak.")


def _print_fundamental(figures: dict[str, Any]) -> None:
    best = f"{figures['best_r_over_q_Ohm']:.5g} Ohm at β = {figures['best_beta']:.3g}"
    rows = [("Fundamental", figures["name"]), ("Largest R/Q", best)]
    if figures["cells"] > 1:
        rows.append(("Field flatness", f"{figures['flatness']:.1%} over {figures['cells']} cells"))
    if length := figures["active_length_m"]:
        rows.append(("Active length", with_unit(length, "m", 5)))
    print_table([*rows, *closing_rows(OF_MODES, {"fundamental": figures})])


def _print_matches(matches: list[dict[str, Any]]) -> None:
    rows = [
        (
            match["row"],
            with_unit(match["frequency_Hz"], "Hz", 7),
            _number(match["q_loaded"]),
            match["mode"] or "none",
            with_unit(match["solved_frequency_Hz"], "Hz", 7),
            f"{match['frequency_Hz'] / match['solved_frequency_Hz'] - 1:+.3%}" if match["mode"] else "-",
        )
        for match in matches
    ]
    print_table(
        rows, ("Table's row", "Frequency", "Loaded Q", "Matched to", "Solved frequency", "Shift"), numbers_from=1
    )
