"""The RF current at the probes."""

import numpy as np

from sympim_mpi.plots.bunches import spread_out
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import TIME, Picture, label, legend, line_style, panels, with_prefix


def draw_probes(results: Results) -> Picture | None:
    if not (results.deck and results.deck.probe):
        return None
    probes, table, last = results.deck.probe, results.bunches, None
    chosen = np.argsort([probe.position for probe in probes], kind="stable")[spread_out(len(probes))]
    currents, phases = Envelope(table.rows, len(chosen)), Envelope(table.rows, len(chosen))
    for rows, columns in table.blocks("pass", "time_s", "rf_current_A", "rf_phase_deg"):
        if (own := columns["pass"] == 0).any():
            currents.add(rows[own], columns["time_s"][own], columns["rf_current_A"][own][:, chosen])
            phases.add(rows[own], columns["time_s"][own], columns["rf_phase_deg"][own][:, chosen])
            last = columns["rf_current_A"][own][-1]
    if last is None:
        return None

    figure, (current, phase, along) = panels(results.title, 3, 1, (9, 7.5))
    for number, index in enumerate(chosen):
        probe, style = probes[index], line_style(number)
        name = f"z = {with_prefix(probe.position, 'm')}"
        name += f", {with_prefix(probe.frequency, 'Hz')}" if probe.frequency else ""
        currents.draw(current, number, label=name, **style)
        phases.draw(phase, number, joined=False, **style)  # a line would cross the panel at ±180°
    label(current, TIME, ("RF current", "A"))
    label(phase, TIME, ("Phase", "°"))
    legend(current)

    frequencies = list(dict.fromkeys(probe.frequency for probe in probes))
    for frequency, marker in zip(frequencies, "os^vDP<>", strict=False):
        points = sorted((p.position, value) for p, value in zip(probes, last, strict=True) if p.frequency == frequency)
        name = with_prefix(frequency, "Hz") if frequency else "The beam's frequency"
        along.plot(*np.transpose(points), marker=marker, label=name, color="black", linewidth=0.6, markersize=5)
    along.set_ylim(0, 1.1 * np.nan_to_num(last, posinf=0).max() or 1)
    label(along, ("z", "m"), ("Last RF current", "A"))
    legend(along)
    caption = (
        "The RF current and its phase at the probes on the first pass, against the time at which each bunch "
        "left the line. Below, the last bunch's current at each probe."
    )
    return Picture("probes", caption, figure)
