"""What is settled when a run starts. A restart takes it from the checkpoint and never works it out again."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import floor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.linac.clock import Clock
from sympim_mpi.linac.files import Imported
from sympim_mpi.linac.line import Line, Return
from sympim_mpi.linac.setup import Setup
from sympim_mpi.linac.stations import build_stations


@dataclass
class Plan:
    """The names are those of the checkpoint's datasets."""

    step_s: float
    slot_frequency_Hz: float
    lead_steps: int
    first_step: int
    pass_steps: float
    macroparticles: int
    charge_C: float
    initial_means: Reals  # of u_x, u_y and γ − 1
    initial_energy_J: float  # in the modes, at the first step
    speeds_m_per_s: Reals  # [cavity, (in, out)] of the reference particle
    steady_amplitudes: Reals  # [mode, (real, imaginary)]
    returns: Reals  # [arc, (exit time, momentum)]
    gammas: Reals  # [cavity], of the beam whose space charge it holds
    warnings_utf8: NDArray[np.uint8]  # those of the set-up, each ended by a zero

    @classmethod
    def of(cls, setup: Setup) -> "Plan":
        line, source = setup.orbit.line, setup.source
        steady = np.concatenate([element.steady for element in line.elements])
        return cls(
            step_s=line.clock.step,
            slot_frequency_Hz=line.clock.slot_frequency,
            lead_steps=setup.lead,
            first_step=min(-setup.lead, floor(-line.delay / line.clock.step)),
            pass_steps=setup.pass_steps,
            macroparticles=source.total,
            charge_C=source.charge,
            initial_means=source.means[[3, 4, 6]],
            initial_energy_J=0.0,
            speeds_m_per_s=np.array(setup.orbit.speeds),
            steady_amplitudes=np.column_stack([steady.real, steady.imag]),
            returns=np.array(line.returns, float).reshape(-1, 2),
            gammas=np.array([element.gamma for element in line.elements]),
            warnings_utf8=np.frombuffer(
                "".join(f"{text}\0" for text in setup.warnings).encode(errors="replace"), np.uint8
            ),
        )

    @property
    def warnings(self) -> list[str]:
        return self.warnings_utf8.tobytes().decode().split("\0")[:-1]

    def line(self, deck: Deck, imported: Imported) -> Line:
        line = Line(deck, Clock(self.step_s, self.slot_frequency_Hz))
        line.returns = [Return(*leaving) for leaving in self.returns.tolist()]
        steady, first = self.steady_amplitudes @ np.array([1, 1j]), 0
        stations = build_stations(deck, imported)
        for station, speeds, gamma in zip(stations, self.speeds_m_per_s.tolist(), self.gammas.tolist(), strict=True):
            own = steady[first : first + len(station.frequencies)]
            line.elements.append(line.element(station, speeds[0], speeds[1], gamma)._replace(steady=own))
            first += len(own)
        return line

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {f"plan/{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Plan":
        # A run of the first release goes on with the electrostatic space charge that it began with.
        ones = np.ones(len(arrays["plan/speeds_m_per_s"]))
        arrays = {"plan/gammas": ones, "plan/warnings_utf8": np.zeros(0, np.uint8), **arrays}
        stored = {field.name: arrays[f"plan/{field.name}"] for field in fields(cls)}
        values: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in stored.items()}
        return cls(**values)
