"""The plain arrays on which the kernels work. This module needs NumPy alone.

Momenta are in units of mc, and potentials are scaled to match: qA/mc and qφ/mc². Time counts steps of length h
from the moment when the first slot's centre crosses z = 0; a tick is half a step.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.kernel.field_layout import FIELD_ARRAYS, SPAN
from sympim_mpi.kernel.records import INDEX, REAL

NEVER = 2**61  # a step that no run reaches

# What the loop is asked to do, and why it returns.
ADVANCE, RECORD, MOMENTUM = range(3)
(
    PAUSED,
    FINISHED,
    BUFFERS_FULL,
    SCHEDULE_EMPTY,
    POOL_FULL,
    UNBALANCED,
    NOT_FINITE,
    NOT_CONVERGED,
    ARC_SHORT,
) = range(9)

# The start of a step's message; flags for the cavities, kicks to the modes and news of the bunches follow.
LOSS_FLAG, DIVERGENCE_FLAG, MESSAGE_HEAD = range(3)

# A history row holds these, then the energy of each mode.
HISTORY_COLUMNS = (
    "time_s", "beam_energy_J", "injected_energy_J", "extracted_energy_J", "lost_energy_J",
    "dissipated_energy_J", "supplied_energy_J",
)  # fmt: skip
# A row for a bunch at the exit plane holds these, then the real and imaginary RF current at each probe.
BUNCH_COLUMNS = (
    "slot", "pass", "charge_C", "x_m", "y_m", "px_eV", "py_eV", "time_s", "kinetic_energy_eV",
    "sigma_x_m", "sigma_y_m", "sigma_t_s", "energy_spread_eV", "emittance_x_m", "emittance_y_m",
)  # fmt: skip
MOMENTS = 15  # sums that make such a row: six first moments, six second, two mixed, and the weight


def _listed(integers: str = "", reals: str = "", **others: Any) -> np.dtype[Any]:
    fields = [(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in reals.split()]
    return np.dtype([*fields, *others.items()], align=True)


# Constant during a call. `capacity` is one bunch's room in the pool, and `stride` the length of a pool's row.
# History rows are `every` steps apart, doubled whenever the run has lasted `row_limit` such intervals. While the
# modes wait for a delayed train, they are `delay_every` apart.
SETUP = _listed(
    "transverse variational continuous cavities modes probes passes every row_limit delay_every max_steps last_step"
    " template_count template_stride capacity stride slots scheduled row_room bunch_row_room",
    # solenoid = qB/2mc; rest_energy in eV; entrance and finish bound the fields and planes; exit is a wall.
    "step light_step delay charge_over_mc rest_energy solenoid entrance exit finish template_energy",
)
# All that changes and is the same on every rank. Energies are in J; `leaving` left in the latest step.
STATE = _listed("step steps recorded next_slot flying kept lost", "injected extracted lost_energy leaving")
# Derived or local, so no checkpoint holds it. An epoch is one evaluation of the fields, at one tick.
WORK = _listed(
    "epoch tick opened folded active next_return next_scheduled rows bunch_rows unbalanced", "allreduce_time"
)
MPI = _listed("allreduce wtime comm double sum max size")

# Under a continuous beam: what the load had taken when the latest period began, and in the period before.
CAVITY = _listed(
    "first_mode last_mode last_driven tick epoch step_ticks other_ticks round",
    "x y half_width half_height load period_load",
)
# A probe has a phase per tick, as a mode has; otherwise `matrix` says where the plane's 4 × 4 matrix starts.
PLANE = _listed("probe matrix", "position omega turns_low", turns=np.uint64)
# In steps: the reference particle leaves `exit_time` after its origin, and is back `steps` + `time` after it.
ARC = _listed("matrix steps", "time exit_time momentum")

# A phase per tick is turns / 2⁶⁴ + turns_low, which keeps its accuracy over any number of ticks.
# The generator's steady state is `steady` e^{i(ω + slip)t}. A static mode, with ω = 0, carries space charge.
# `push` is the generator's share of dQ/dt in the latest epoch.
MODE = _listed(
    "driven", "omega rate turns_low drive_low slip push", turns=np.uint64, drive=np.uint64, steady=np.complex128
)

# Tables of modes have four rows, with WIDTH spare columns at the end.
# `amplitudes` and `present`: a = p + ix = P + iωQ in √J, and the energy given to the load and had from the generator.
AMPLITUDE_ROWS = ("p", "x", "dissipated", "supplied")
# `couplings`: a mode's strength per p and per x; 1, or 0 if each kick replaces p; and 1/ωτ.
# `step_flows`, `other_flows`: tan θ/2, sin θ, ±1 and e^{−t/τ} − 1, of free motion over a cavity's `step_ticks` or
# `other_ticks`.

# A bunch to be made at `step`, with its jitter; the delay is in steps.
SCHEDULE = _listed("step slot origin", "charge x y delay")
# `count` is this rank's; a bunch is in an arc, with its `energy`, until step `due`. `origin` is the step at
# which its slot would cross z = 0 in this pass. Sums over lost particles are weighted, in units of mc and mc².
BUNCH = _listed("slot lap origin due count", "charge energy lost_kinetic lost_ux lost_uy")

ARRAYS: dict[str, np.dtype[Any]] = {
    "setup": SETUP, "state": STATE, "work": WORK, "mpi": MPI,
    **FIELD_ARRAYS, "spans": SPAN, "span_starts": INDEX, "near": INDEX, "hints": INDEX,
    # `amplitudes` stand at their cavity's tick, and `present` at the tick of the epoch.
    "cavities": CAVITY, "modes": MODE, "amplitudes": REAL, "present": REAL,
    "couplings": REAL, "step_flows": REAL, "other_flows": REAL,
    "strengths": REAL, "planes": PLANE, "arcs": ARC, "matrices": REAL,
    # `order` lists places in the pool: those in flight, oldest first, and then the free ones.
    "template": REAL, "pool": REAL, "bunches": BUNCH, "currents": REAL, "order": INDEX, "active": INDEX,
    "schedule": SCHEDULE,
    "message": REAL, "reply": REAL, "sums": REAL, "totals": REAL, "six": REAL,
    "history": REAL, "bunch_history": REAL, "momenta": REAL,
}  # fmt: skip
SINGLE_RECORDS = ("setup", "state", "work", "mpi")


class Arrays:
    """The arrays in ARRAYS as attributes, with the table of their addresses that kernels take."""

    def __init__(self) -> None:
        self.__dict__["addresses"] = np.zeros((2, len(ARRAYS)), np.int64)  # where each begins and ends
        for name, dtype in ARRAYS.items():
            setattr(self, name, np.zeros(() if name in SINGLE_RECORDS else 0, dtype))

    def __setattr__(self, name: str, array: NDArray[Any]) -> None:
        if array.dtype != ARRAYS[name] or not array.flags.c_contiguous:
            raise TypeError(f"{name} must be a contiguous array of {ARRAYS[name]}")
        self.__dict__[name] = array
        self.addresses[:, list(ARRAYS).index(name)] = array.ctypes.data, array.ctypes.data + array.nbytes

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)  # only tells type checkers that attributes are made at run time
