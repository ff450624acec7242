"""The figures of each study, declared once.

A figure's line here gives it a column in a scan's table and a labelled axis in the scan's picture. With `digits`, it
also gets a row in the table that closes the command. The most telling figures come first, since a picture takes the
first ones that the scan changes.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sympim_mpi.base.messages import with_unit

Cell = float | int | str | None
_ABSENT: Any = object()
WITHOUT_PREFIX = ("", "deg", "dB", "/s", "mT/(MV/m)")
_CONSTANT = 1e-5  # a scan that changes a figure by less than this share of itself is taken not to change it
_SLIGHT = 1e-3  # and a figure that changes by less than this gives way to any that changes more
_MOST_TELLING = 4  # figures of a scan that its closing table and its picture show


@dataclass(frozen=True)
class Figure:
    source: str  # its place in the study's summary, like "beam.lost". A way through a list sums over its entries
    label: str
    unit: str = ""
    renamed: str = ""  # its column's name, if that is not the last part of the source
    digits: int = 0  # in the closing table; 0 leaves it out there
    drawn: bool = True  # whether a picture may take it unasked
    always: bool = False  # whether it has a column, which is then empty, even if the summary lacks it

    @property
    def column(self) -> str:
        return self.renamed or self.source.rpartition(".")[2]

    def shown(self, value: float, digits: int = 0) -> str:
        digits = digits or self.digits
        if self.unit in WITHOUT_PREFIX:
            return f"{value:.{digits}g} {self.unit}".strip()
        return with_unit(value, self.unit, digits)


class Declared(NamedTuple):
    """All that a study declares."""

    figures: tuple[Figure, ...]
    modes_at: str  # the list in its summary that has an entry for each mode


def _find(node: Any, path: list[str]) -> Any:
    if not path or node is None:
        return node
    if isinstance(node, list):
        values = [value for entry in node if (value := _find(entry, path)) not in (None, _ABSENT)]
        return sum(values) if values else _ABSENT
    return _find(node[path[0]], path[1:]) if path[0] in node else _ABSENT


def row_of(figures: Iterable[Figure], summary: Mapping[str, Any]) -> dict[str, Cell]:
    """The value of each figure that the summary has, by its column."""
    row: dict[str, Cell] = {}
    for figure in figures:
        if (value := _find(summary, figure.source.split("."))) is not _ABSENT:
            row[figure.column] = value
        elif figure.always:
            row.setdefault(figure.column, None)
    return row


def closing_rows(figures: Iterable[Figure], summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The label and the value of each figure that has `digits` and a value."""
    values = ((figure, _find(summary, figure.source.split("."))) for figure in figures if figure.digits)
    return [(figure.label, figure.shown(value)) for figure, value in values if value not in (None, _ABSENT)]


def is_changed(lowest: float, highest: float, share: float = _CONSTANT) -> bool:
    """Whether a figure with that range over a scan's cases is worth showing."""
    return lowest < highest and highest - lowest >= share * max(abs(lowest), abs(highest))


def most_telling(ranges: Mapping[Figure, tuple[float, float]]) -> list[Figure]:
    """The first few figures that a scan changes, from their lowest and highest values."""
    changed = [figure for figure, ends in ranges.items() if is_changed(*ends)]
    clearly = [figure for figure in changed if is_changed(*ranges[figure], share=_SLIGHT)]
    # A cavity is tuned far more finely than that.
    return [figure for figure in changed if figure in clearly or figure.unit == "Hz" or not clearly][:_MOST_TELLING]


HOM_POWER = Figure("hom_power_W", "Steady HOM power", "W", digits=4)

OF_A_RING = (
    Figure("ring.verdict.state", "Verdict", renamed="verdict", drawn=False),
    Figure("ring.sigma_t_s", "Bunch duration", "s", "ring_sigma_t_s"),
    *(
        Figure(f"ring.fastest.{plane}.growth_rate_per_s", f"Growth in {plane}", "/s", f"growth_rate_{plane}_per_s")
        for plane in "zxy"
    ),
    *(
        Figure(f"ring.fastest.{plane}.mode", f"Fastest mode in {plane}", renamed=f"mode_{plane}", drawn=False)
        for plane in "zxy"
    ),
    Figure("ring.synchronous_phase_deg", "Synchronous phase", "deg", digits=4),
    Figure("ring.phase_spread_deg", "Span of the phases along the fill", "deg"),
    Figure("ring.synchrotron_tune", "Synchrotron tune"),
    Figure("ring.current_A", "Stored current", "A", drawn=False),
)

# A scan adds "last_bunch" to a run's summary, from the history.
OF_A_RUN = (
    Figure("tube.output_power_W", "Output power", "W"),
    Figure("tube.gain_dB", "Gain", "dB"),
    Figure("tube.efficiency", "Efficiency"),
    Figure("tube.beam_power_W", "Beam power", "W", drawn=False),
    Figure("tube.drive_power_W", "Drive power", "W", drawn=False),
    *OF_A_RING,
    Figure("ports.forward_power_W", "Forward power", "W"),
    Figure("ports.reflected_power_W", "Reflected power", "W"),
    Figure("ports.peak_forward_power_W", "Peak forward power", "W", drawn=False),
    HOM_POWER,
    Figure("beam.energy_gain_eV", "Energy gain", "eV", digits=6),
    Figure("beam.energy_spread_eV", "Energy spread", "eV", digits=4),
    Figure("beam.kick_x_eV", "Kick in x", "eV"),
    Figure("beam.kick_y_eV", "Kick in y", "eV"),
    Figure("beam.lost", "Lost macroparticles"),
    Figure("energy.stored_J", "Energy in the modes", "J"),
    Figure("energy.dissipated_J", "Dissipated energy", "J", drawn=False),
    *(Figure(f"last_bunch.emittance_{plane}_m", f"Emittance in {plane}", "m") for plane in "xy"),
    *(Figure(f"beam.emittance_growth_{plane}_m", f"Emittance growth in {plane}", "m") for plane in "xy"),
    *(Figure(f"last_bunch.sigma_{plane}_m", f"Size in {plane}", "m") for plane in "xy"),
    Figure("last_bunch.sigma_t_s", "Duration of the last bunch", "s"),
    Figure("energy.relative_error", "Error of the energy balance", renamed="energy_relative_error", drawn=False),
    Figure("steps", "Steps", drawn=False),
)

THRESHOLD = Figure("threshold_A", "Threshold", "A", always=True)

OF_A_SEARCH = (
    THRESHOLD,
    Figure("uncertainty_A", "Uncertainty", "A", drawn=False, always=True),
    Figure("stable_up_to_A", "Stable up to", "A", drawn=False, always=True),
    Figure("mode.name", "Mode at fault", renamed="mode_name", drawn=False, always=True),
    Figure("mode.cavity", "Cavity at fault", renamed="mode_cavity", drawn=False, always=True),
    Figure("mode.frequency_Hz", "Frequency of the mode at fault", "Hz", "mode_frequency_Hz", drawn=False, always=True),
    Figure("mode.share", "Share of the mode at fault", renamed="mode_share", drawn=False, always=True),
    Figure("threshold_charge_C", "Bunch charge at the threshold", "C", drawn=False, always=True),
    Figure("beam_frequency_Hz", "Frequency of the beam's motion", "Hz", drawn=False, always=True),
    Figure("sensitivity.per_ps_of_return_time_A", "Change for 1 ps of return time", "A", drawn=False),
    Figure("sensitivity.per_MHz_of_frequency_A", "Change for 1 MHz of the mode at fault", "A", drawn=False),
    Figure("sensitivity.per_percent_of_q_A", "Change for 1 % of its Q", "A", drawn=False),
    Figure("method", "Found by", drawn=False),
    Figure("plane", "Plane at fault", drawn=False),
    Figure("coupled_bunch_mode", "Coupled-bunch mode", drawn=False),
    Figure("field_shift", "Shift of the field", drawn=False, always=True),
)

OF_MODES = (
    Figure("fundamental.frequency_Hz", "Frequency", "Hz"),
    Figure("fundamental.r_over_q_Ohm", "R/Q", "Ohm"),
    Figure("fundamental.epk_over_eacc", "Epk / Eacc", digits=4),
    Figure("fundamental.bpk_over_eacc_mT_per_MV_per_m", "Bpk / Eacc", "mT/(MV/m)", digits=4),
    Figure("fundamental.peak_electric_at_1MV_V_per_m", "Peak E at 1 MV", "V/m", digits=4),
    Figure("fundamental.peak_magnetic_at_1MV_T", "Peak B at 1 MV", "T", digits=4),
    HOM_POWER,
    Figure("fundamental.cell_coupling", "Cell-to-cell coupling", digits=4),
    Figure("fundamental.flatness", "Field flatness"),
    Figure("fundamental.geometry_factor_Ohm", "G", "Ohm"),
    Figure("fundamental.best_beta", "β of the largest R/Q", drawn=False),
    Figure("fundamental.best_r_over_q_Ohm", "Largest R/Q", "Ohm", drawn=False),
    Figure("fundamental.q0", "Q₀"),
    Figure("fundamental.largest_radius_m", "Largest radius", "m"),
)

OF_A_WAKE = (
    Figure("loss_factor_V_per_C", "Loss factor", "V/C"),
    *(Figure(f"kick_factor_{plane}_V_per_C_m", f"Kick factor in {plane}", "V/C/m") for plane in "xy"),
    Figure("sigma_z_m", "Bunch length", "m", drawn=False),
)

OF_AN_EQUILIBRIUM = (
    Figure("current_A", "Stored current", "A", digits=4, drawn=False),
    Figure("sigma_t_s", "Bunch duration", "s", digits=4, always=True),
    Figure("passive_voltage_V", "Largest passive voltage", "V"),
    Figure("generator_power_W", "Power of all generators", "W"),
    Figure("phase_spread_deg", "Span of the phases along the fill", "deg", digits=3),
    Figure("synchronous_phase_deg", "Synchronous phase", "deg", digits=4),
    Figure("loaded_synchrotron_tune", "Loaded synchrotron tune", digits=4),
    Figure("synchrotron_tune_spread", "Its spread in a bunch", digits=2),
    Figure("shortest_sigma_t_s", "Shortest bunch", "s", drawn=False),
    Figure("longest_sigma_t_s", "Longest bunch", "s", drawn=False),
    Figure("highest_current_A", "Highest current that has one", "A", digits=3, always=True),
)

DECLARED = {
    "equilibrium": Declared(OF_AN_EQUILIBRIUM, "voltages"),
    "run": Declared(OF_A_RUN, "modes"),
    "threshold": Declared(OF_A_SEARCH, "dangerous_modes"),
    "modes": Declared(OF_MODES, "modes"),
    "wake": Declared(OF_A_WAKE, "modes"),
}
