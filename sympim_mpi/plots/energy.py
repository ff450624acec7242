"""The energy of the beam and of the field against time, and their balance."""

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Columns, HistoryTable, RunFolder
from sympim_mpi.plots.style import TIME, Picture, label, legend, line_style, panels, with_prefix

BEAM_GAIN, FIELD_GAIN, DISSIPATED, SUPPLIED, UNEXPLAINED = range(5)
_FLOWS = {
    BEAM_GAIN: "Gained by the beam",
    FIELD_GAIN: "Gained by the field",
    DISSIPATED: "Dissipated",
    SUPPLIED: "Supplied",
}
_ROUND_OFF = 1e-12  # of the largest sum in the ledger


def ledger(steps: HistoryTable) -> Envelope:
    """The curves named above. Gains count from the first row, and the beam's includes what has left."""
    envelope = steps.envelope(UNEXPLAINED + 1)
    first = steps.row(0)
    for rows, columns in steps.blocks(*steps.shapes):
        envelope.add(rows, columns["time_s"], np.column_stack(_changes(columns, first)))
    return envelope


def _changes(rows: Columns, first: Columns) -> tuple[Reals, ...]:
    beam, field, dissipated, supplied = (
        now - then for now, then in zip(_accounts(rows), _accounts(first), strict=True)
    )
    return beam, field, dissipated, supplied, beam + field + dissipated - supplied


def _accounts(row: Columns) -> tuple[Reals, ...]:
    beam = row["beam_energy_J"] + row["extracted_energy_J"] + row["lost_energy_J"] - row["injected_energy_J"]
    beam = beam + row.get("radiated_energy_J", 0.0)
    field = row["mode_energy_J"].sum(axis=-1) + row["space_charge_energy_J"]
    return beam, field, row["dissipated_energy_J"] + row.get("short_range_energy_J", 0.0), row["supplied_energy_J"]


def draw_energy(results: RunFolder) -> Picture | None:
    # The energy of the bunches in flight is not drawn: rows are written while a bunch is in a cavity, so between
    # them a line would show a beam where there is none.
    if not results.steps.rows:
        return None
    curves = ledger(results.steps)
    first = results.steps.row(0)
    last = results.steps.row(results.steps.rows - 1)
    of_field = _ROUND_OFF * np.nan_to_num(_accounts(last)[1:], posinf=0).max()
    round_off = max(of_field, _ROUND_OFF * float(last["injected_energy_J"]))
    flows = [curve for curve in _FLOWS if curves.size(curve) > (round_off if curve == BEAM_GAIN else of_field)]
    if not flows:
        return None
    has_error = bool(curves.size(UNEXPLAINED) > round_off)
    heights = [2.4, 1][: 1 + has_error]
    figure, all_axes = panels(
        results.title, len(heights), 1, (9, 0.9 + 1.2 * sum(heights)), sharex=True, height_ratios=heights
    )
    for curve in flows:
        curves.draw(all_axes[0], curve, label=_FLOWS[curve], **line_style(curve))
    label(all_axes[0], y=("Energy since the start", "J"))
    legend(all_axes[0])
    caption = "Where the energy has gone. The beam's gain " + (
        "includes the particles that have left." if BEAM_GAIN in flows else "is too small to be told from round-off."
    )
    caption += " It also includes what they have radiated." * ("radiated_energy_J" in last)
    caption += " What short-range wakes have taken counts as dissipated." * ("short_range_energy_J" in last)
    if has_error:
        curves.draw(all_axes[1], UNEXPLAINED, color="black", linewidth=1)
        scale = max(map(curves.size, flows))
        at_the_end = abs(float(_changes(last, first)[UNEXPLAINED]))
        all_axes[1].set_title(
            f"Error over the largest curve: {at_the_end / scale:.1e} at the end, "
            f"{curves.size(UNEXPLAINED) / scale:.1e} at most"
        )
        label(all_axes[1], y=("Unexplained", "J"))
        caption += " The error of the balance is the two gains, plus the energy dissipated, less that supplied."
    else:
        caption += f" The balance holds to round-off, {with_prefix(curves.size(UNEXPLAINED), 'J', 2)}."
    label(all_axes[-1], x=TIME)
    return Picture("energy", caption, figure)
