"""The table that closes a run."""

import shlex
from pathlib import Path
from typing import Any

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli.job import STOPPED
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say
from sympim_mpi.studies.figures import OF_A_RUN, closing_rows

_MODES_SHOWN = 6
_PORTS_SHOWN = 2
_FLOWS = {
    "forward": "forward",
    "reflected": "reflected",
    "beam": "to the beam",
    "dissipated": "in the walls",
    "output": "at the output",
}
_NEGLIGIBLE = 1e-9  # of a port's largest power


def close_run(summary: dict[str, Any], folder: Path) -> None:
    """Print the closing table, and exit with the run's status."""
    beam = summary["beam"]
    stopped = summary["status"] == "stopped"
    step = with_unit(summary["step_s"], "s", 4)
    say(f"{'Stopped' if stopped else 'Finished'} after {summary['steps']:,} steps of {step}.")
    if "ring" in summary:
        # Over many turns, what the last bunch has gained tells nothing.
        rows = [*_ring_rows(summary["ring"]), *closing_rows(OF_A_RUN, summary | {"beam": {}})]
    else:
        rows = closing_rows(OF_A_RUN, summary)
    if beam["lost"]:
        rows.append(("Lost macroparticles", f"{beam['lost']:,}"))
    rows += _mode_rows(summary["modes"])
    rows += _port_rows(summary.get("ports", []))
    if (tube := summary.get("tube")) and tube["gain_dB"] is not None:
        rows.append(("Output power", f"{with_unit(tube['output_power_W'], 'W')}, a gain of {tube['gain_dB']:.1f} dB"))
    energy = summary["energy"]
    # A finished run of the first release has no such figure.
    of_exchange = f", {energy['exchange_error']:.1e} of the energy exchanged" if "exchange_error" in energy else ""
    rows.append(("Energy balance", f"{energy['relative_error']:.1e} relative error{of_exchange}"))
    if errors := [error for error in summary.get("step_error", {}).values() if error is not None]:
        rows.append(("Error of the step", "about {:.1g} in the gain, {:.1g} across, {:.1g} in wakes".format(*errors)))
    rows.append(("Particles per rank", _shares(summary["particles_per_rank"], summary["timing"])))
    rows.append(("Results", str(folder)))
    print_table(rows)
    explain_marks(_fullest(summary["modes"])[0])
    if stopped:
        say(f"To continue: sympim-mpi restart {shlex.quote(str(folder))}")
        raise typer.Exit(STOPPED)


def _ring_rows(ring: dict[str, Any]) -> list[tuple[str, str]]:
    tunes = (f"{ring[name]:.6g}" for name in ("tune_x", "tune_y", "synchrotron_tune") if ring[name])
    rows = [
        ("Turns", f"{ring['turns']:,} of {with_unit(ring['revolution_time_s'], 's')}"),
        ("Current", f"{with_unit(ring['current_A'], 'A')} in {ring['bunches']:,} of {ring['slots']:,} slots"),
        ("Tunes", ", ".join(tunes)),
    ]
    if not ring["fill_is_even"] and ring["phase_spread_deg"] is not None:
        rows.append(("Phases along the fill", f"span {ring['phase_spread_deg']:.3g} deg"))
    if (equilibrium := ring.get("equilibrium")) and equilibrium["sigma_t_s"]:
        rows.append(("Equilibrium duration", with_unit(equilibrium["sigma_t_s"], "s", 4)))
    if ring.get("sigma_t_s"):
        rows.append(("Tracked duration", with_unit(ring["sigma_t_s"], "s", 4)))
    for mode in sorted(ring.get("passive_modes", []), key=lambda mode: -mode["voltage_V"])[:_PORTS_SHOWN]:
        rows.append((f"Voltage in {mode['name']}", with_unit(mode["voltage_V"], "V", 4)))
    count = len(ring["coupled_bunch_modes"]) // len(ring["fastest"])
    for plane, fastest in ring["fastest"].items():
        if fastest["growth_rate_per_s"] is not None:
            which = "all alike" if fastest["mode"] is None else f"mode {fastest['mode']}"
            measured = f"{fastest['modes_measured']:,} of {count:,} modes measured"
            rows.append((f"Fastest growth in {plane}", f"{which}, {_rate(fastest)} ({measured})"))
    if verdict := ring.get("verdict"):  # a finished run of an earlier release has none
        rate = "" if verdict["growth_rate_per_s"] is None else f", {_rate(verdict)}"
        rows.append(("Verdict", f"{verdict['state']}{rate}. {verdict['reason']}"))
    return rows


def _rate(found: dict[str, Any]) -> str:
    uncertainty = float(f"{round(found['uncertainty_per_s'], 6):.2g}")
    return f"{found['growth_rate_per_s']:+.4g} ± {uncertainty:g} /s"


def _fullest(modes: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The modes that get a row each, and the rest."""
    if len(modes) <= _MODES_SHOWN + 1:
        return modes, []
    by_energy = sorted(modes, key=lambda mode: -mode["energy_J"])
    return by_energy[:_MODES_SHOWN], by_energy[_MODES_SHOWN:]


def _mode_rows(modes: list[dict[str, Any]]) -> list[tuple[str, str]]:
    several_cavities = len({mode["cavity"] for mode in modes}) > 1
    modes, rest = _fullest(modes)
    rows = [
        (f"Energy in {mode_label(mode)}" + f" of cavity {mode['cavity']}" * several_cavities, mode["energy_J"])
        for mode in modes
    ]
    if rest:
        rows.append((f"Energy in {len(rest):,} other modes", sum(mode["energy_J"] for mode in rest)))
    return [(label, with_unit(energy, "J")) for label, energy in rows]


def _shares(counts: list[int], timing: dict[str, Any]) -> str:
    spread = f"{min(counts):,}" + f" to {max(counts):,}" * (min(counts) < max(counts))
    if len(counts) == 1:
        return f"{spread} on 1 rank"
    if timing.get("sharing") == "none":
        return f"{spread} on each of {len(counts):,} ranks: the work is too small to share, so one rank is as fast"
    calls = f", with {timing['allreduces']:,} Allreduces" if "allreduces" in timing else ""
    return f"{spread} on {len(counts):,} ranks{calls}"


def _port_rows(ports: list[dict[str, Any]]) -> list[tuple[str, str]]:
    rows = []
    for port in ports[:_PORTS_SHOWN]:
        name = port["name"] + f" of cavity {port['cavity']}" * (ports[0]["cavity"] != ports[-1]["cavity"])
        powers = {words: port[f"{flow}_power_W"] for flow, words in _FLOWS.items()}
        least = _NEGLIGIBLE * max(map(abs, powers.values()))
        flows = [f"{with_unit(power, 'W', 4)} {words}" for words, power in powers.items() if abs(power) > least]
        rows.append((f"Power at {name}", ", ".join(flows) or "none"))
        voltage = f"{with_unit(port['voltage_V'], 'V', 5)} at {round(port['phase_deg'], 2) + 0.0:g}°"
        if port["voltage_error_rms"] is not None and port["gain_limit"] is not None:  # under feedback
            voltage += f"; rms errors {port['voltage_error_rms']:.1e} and {port['phase_error_rms_deg']:.2g}°"
        rows.append(("Its voltage", voltage))
        if (best := port["optimum"]) and best["q_loaded"]:
            tuning = f"a detuning of {with_unit(best['detuning_Hz'], 'Hz', 4)} and a loaded Q of {best['q_loaded']:.3g}"
            rows.append(("Its least power", f"{with_unit(best['forward_power_W'], 'W', 4)}, at {tuning}"))
    if len(ports) > _PORTS_SHOWN:
        forward = with_unit(sum(port["forward_power_W"] for port in ports), "W", 4)
        rows.append((f"Power at all {len(ports):,} ports", f"{forward} forward"))
    return rows
