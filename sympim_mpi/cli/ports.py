"""The ports' rows in the table that closes a run."""

from typing import Any

from sympim_mpi.messages import with_unit

_PORTS_SHOWN = 2
_FLOWS = {
    "forward": "forward",
    "reflected": "reflected",
    "beam": "to the beam",
    "dissipated": "in the walls",
    "output": "at the output",
}
_NEGLIGIBLE = 1e-9  # of a port's largest power


def port_rows(ports: list[dict[str, Any]]) -> list[tuple[str, str]]:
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
