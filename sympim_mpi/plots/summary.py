"""The fields of summary.json that the pictures use."""

import json
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from sympim_mpi.base.errors import InputError
from sympim_mpi.storage.folder import SUMMARY, SUMMARY_VERSION

Checked = TypeVar("Checked", bound=BaseModel)


class _Fields(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class ModeSummary(_Fields):
    cavity: int
    name: str
    frequency_Hz: float
    azimuthal: int | None = None
    r_over_q_Ohm: float | None = None


class BeamSummary(_Fields):
    macroparticles: int
    lost: int = 0
    initial_kinetic_energy_eV: float
    energy_gain_eV: float | None
    kick_x_eV: float | None
    kick_y_eV: float | None


class Timing(_Fields):
    kernel_s: list[float]
    allreduce_s: list[float]
    io_s: list[float]

    @model_validator(mode="after")
    def _one_for_each_rank(self) -> Self:
        if not len(self.kernel_s) == len(self.allreduce_s) == len(self.io_s) > 0:
            raise ValueError("the lists differ in length")
        return self


class Tube(_Fields):
    output_power_W: float | None
    gain_dB: float | None
    efficiency: float | None


Plane = Literal["x", "y", "z", "length"]


class CoupledBunchMode(_Fields):
    plane: Plane | None
    mode: int | None
    growth_rate_per_s: float | None
    uncertainty_per_s: float | None


class VerdictSummary(CoupledBunchMode):
    state: Literal["stable", "unstable", "undecided"]
    reason: str


class ModeHistory(_Fields):
    plane: Plane
    mode: int
    turns: list[int]
    amplitudes: list[float]
    noise: float | None


class FilledSlot(_Fields):
    slot: int
    charge_C: float | None
    phase_deg: float | None
    phase_error_deg: float | None = None
    equilibrium_phase_deg: float | None = None
    sigma_t_s: float | None = None
    sigma_t_error_s: float | None = None
    equilibrium_sigma_t_s: float | None = None


class Profile(_Fields):
    slot: int
    time_s: list[float]
    density_per_s: list[float]
    potential: list[float]


class RingSummary(_Fields):
    slots: int
    revolution_time_s: float
    fill_is_even: bool
    phase_spread_deg: float | None
    coupled_bunch_modes: list[CoupledBunchMode]
    fill: list[FilledSlot]
    verdict: VerdictSummary | None = None
    bunch_length_modes: list[CoupledBunchMode] = []
    strongest_modes: list[ModeHistory] = []
    profiles: list[Profile] = []


class EquilibriumSummary(_Fields):
    title: str
    slots: int = 0
    fill: list[FilledSlot] = []
    profiles: list[Profile] = []


class PortSummary(_Fields):
    cavity: int
    name: str
    frequency_Hz: float
    voltage_V: float
    phase_deg: float
    forward_power_W: float


class RunSummary(_Fields):
    status: str
    steps: int
    beam: BeamSummary
    modes: list[ModeSummary]
    timing: Timing
    ports: list[PortSummary] = []
    tube: Tube | None = None
    ring: RingSummary | None = None
    warnings: list[str] = []


class TrialSummary(_Fields):
    current_A: float
    growth_rate_per_s: float


class DangerousMode(ModeSummary):
    threshold_A: float


class ThresholdSummary(_Fields):
    threshold_A: float | None = None
    stable_up_to_A: float | None = None
    mode: ModeSummary | None = None
    trials: list[TrialSummary]
    dangerous_modes: list[DangerousMode] = []


class WakeSummary(_Fields):
    title: str
    cavity: int
    sigma_z_m: float
    highest_frequency_Hz: float
    least_line_width_Hz: float


def read_summary(folder: Path) -> dict[str, Any]:
    """All that the folder's summary.json holds; empty if there is none."""
    path = folder / SUMMARY
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}. Check its permissions.") from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise damaged(path, "it is no JSON object")
    if content.get("format_version", SUMMARY_VERSION) != SUMMARY_VERSION:
        raise InputError(f"{path}: has another format than this sympim-mpi reads. Use the one that wrote it.")
    return content


def checked(model: type[Checked], content: dict[str, Any], folder: Path) -> Checked:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise damaged(folder / SUMMARY, f"its {key} is missing or wrong") from None


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged: {reason}. Restore a sound copy, or move it away to draw the rest.")
