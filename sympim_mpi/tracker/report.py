"""A run's results with their public names: history rows, the summary, and the last bunch."""

from math import log10
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.beam.particles import COORDINATES, ID, WEIGHT
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import AMPLITUDE_ROWS, BUNCH_COLUMNS, HISTORY_COLUMNS, NOT_FINITE
from sympim_mpi.linac.cost import list_modes
from sympim_mpi.linac.engine import Engine
from sympim_mpi.linac.validity import check_tube_settled
from sympim_mpi.model_range import check_balance, check_losses, noting_warnings
from sympim_mpi.tracker.plan import Plan

Rows = dict[str, Reals]
ROUND_OFF = 1e-10  # of all the energy that came in; a smaller exchange cannot be told from none
MOMENTA = ("px", "py", "pz")


def name_rows(engine: Engine, rows: Reals, bunch_rows: Reals) -> Rows:
    named = dict(zip(HISTORY_COLUMNS, rows.T, strict=False))
    energies, resonant = rows[:, len(HISTORY_COLUMNS) :], engine.m.modes["omega"] > 0
    named["mode_energy_J"] = energies[:, resonant]
    # Summed in a fixed order, whatever the number of rows.
    named["space_charge_energy_J"] = np.ascontiguousarray(energies[:, ~resonant]).sum(axis=1)
    named |= {f"bunches/{name}": values for name, values in zip(BUNCH_COLUMNS, bunch_rows.T, strict=False)}
    # The loop counts these per elementary charge.
    per_particle = engine.line.species.charge_number
    named |= {name: per_particle * values for name, values in named.items() if name.endswith("_eV")}
    if probes := engine.line.deck.probe:
        # A train of such bunches has the current 2 f Σ q e^{−iωt} at that harmonic.
        rate = [engine.line.clock.slot_frequency or probe.frequency or 0.0 for probe in probes]
        real, imaginary = (bunch_rows[:, len(BUNCH_COLUMNS) + part :: 2] for part in (0, 1))
        named["bunches/rf_current_A"] = 2 * np.array(rate) * np.hypot(real, imaginary)
        named["bunches/rf_phase_deg"] = np.degrees(np.arctan2(imaginary, real))
    return named


def last_place(engine: Engine) -> int | None:
    """That of the last bunch to leave; if none has, of the oldest in flight."""
    places = engine.places()
    return (places[-1] if engine.m.state["kept"] >= 0 else places[0]) if places else None


def column(engine: Engine, place: int, name: str) -> Reals:
    """One quantity of this rank's part of a bunch, in m, eV/c or C."""
    if name in MOMENTA:
        values = engine.momenta(place, MOMENTA.index(name))
        values *= engine.line.species.rest_energy
        return values
    values = engine.particles(place)[COORDINATES.index(name)]
    return values * abs(engine.m.bunches[place]["charge"]) if name == "weight" else values


class OrderedBunch:
    """The last bunch, with its particles in order of id over the ranks, so that any rank count gives one file."""

    def __init__(self, engine: Engine, total: int) -> None:
        self._engine, self._place, ranks = engine, last_place(engine), engine.ranks
        self.species, self.time_s, self.count = engine.line.species, engine.time, 0
        if self._place is None:
            return
        due = int(engine.m.bunches[self._place]["due"])
        if self._place == engine.m.state["kept"] or due > engine.m.state["step"]:
            self.time_s = engine.time_at(due)
        ids = engine.particles(self._place)[ID]
        self._sending = np.argsort(ids).astype(np.uint32)
        ids = ids[self._sending]
        self._counts = np.diff(np.searchsorted(ids, np.arange(ranks.size + 1) * total / ranks.size))
        ids = ranks.exchange(ids, self._counts)
        self._arriving, self.count = np.argsort(ids, kind="stable").astype(np.uint32), len(ids)

    def column(self, name: str) -> NDArray[Any]:
        """Collective."""
        if self._place is None:
            return np.zeros(0)
        values = column(self._engine, self._place, name)[self._sending]
        values = self._engine.ranks.exchange(values, self._counts)
        return values[self._arriving]


@np.errstate(all="ignore")  # a state that has overflowed is reported at the end
def summarise(engine: Engine, plan: Plan) -> dict[str, Any]:
    line, ranks, m = engine.line, engine.ranks, engine.m
    waiting = float(m.work["allreduce_time"])
    timing = {"kernel_s": ranks.gather(engine.loop_time - waiting), "allreduce_s": ranks.gather(waiting)}
    row, _ = engine.observe()
    now = {name: values[0] for name, values in name_rows(engine, row[None], m.bunch_history[:0]).items() if len(values)}
    modes = list_modes(line, now["mode_energy_J"])
    elapsed = (int(m.state["step"]) - plan.first_step) * plan.step_s
    for mode, dissipated in zip(
        modes, m.present[AMPLITUDE_ROWS.index("dissipated"), np.flatnonzero(m.modes["omega"])].tolist(), strict=True
    ):
        mode["dissipated_power_W"] = dissipated / elapsed if elapsed else 0.0
    summary: dict[str, Any] = {
        "title": line.deck.title,
        "steps": int(m.state["steps"]),
        "step_s": plan.step_s,
        "time_s": engine.time,
        "ranks": ranks.size,
        "particles_per_rank": _held(engine),
        "beam": _beam(engine, plan),
        "modes": modes,
        "energy": _ledger(now, plan.initial_energy_J),
        "timing": timing | {"rebalances": engine.rebalances},
    }
    error = summary["energy"]["relative_error"]
    if not np.isfinite([error, *(value for value in summary["beam"].values() if isinstance(value, float))]).all():
        raise engine.failure(NOT_FINITE)
    noted = plan.warnings
    with noting_warnings(noted):
        check_balance(error, summary["energy"]["exchange_error"])
        _check_losses(engine, plan)
        if line.deck.beam.form == "continuous":
            summary["tube"] = _tube(engine)
    return summary | {"warnings": noted}


def _held(engine: Engine) -> list[int]:
    """How many particles of a bunch each rank was dealt; for a single bunch that was restarted, how many it holds."""
    place = last_place(engine)
    dealt = engine.ranks.gather(int(engine.m.setup["template_count"]))
    return dealt if any(dealt) or place is None else engine.ranks.gather(int(engine.m.bunches[place]["count"]))


def _check_losses(engine: Engine, plan: Plan) -> None:
    lost, place = int(engine.m.state["lost"]), last_place(engine)
    if not lost or place is None:
        return
    # Macroparticles may differ in charge, and only the bunches at hand still have their weights.
    of_last = 1 - float(engine.ranks.sum(engine.particles(place)[WEIGHT].sum()))
    if not engine.slots.steps_apart:
        check_losses(of_last, "the charge")
        return
    of_all = lost / (plan.macroparticles * max(1, engine.slots.filled_before(int(engine.m.state["next_slot"]))))
    check_losses(*max((of_all, "all macroparticles"), (of_last, "the last bunch's charge")))


def _beam(engine: Engine, plan: Plan) -> dict[str, Any]:
    rest_energy, place = engine.line.species.rest_energy, last_place(engine)
    changes: list[float | None] = [None] * 3
    if place is not None:
        # A lost particle counts with what it had when it was lost.
        bunch, weight = engine.m.bunches[place], engine.particles(place)[WEIGHT]
        sums, square = np.zeros(3), np.zeros(len(weight))
        for axis in range(3):
            momenta = engine.momenta(place, axis)
            sums[axis] = np.multiply(weight, momenta).sum()
            square += np.square(momenta, out=momenta)
        np.add(np.sqrt(np.add(square, 1, out=momenta), out=momenta), 1, out=momenta)
        sums[2] = np.multiply(weight, np.divide(square, momenta, out=square), out=square).sum()
        lost = bunch["lost_ux"], bunch["lost_uy"], bunch["lost_kinetic"]
        changes = (rest_energy * (engine.ranks.sum(sums) + lost - plan.initial_means)).tolist()
    return {
        "species": engine.line.species.name,
        "macroparticles": plan.macroparticles,
        "charge_C": plan.charge_C,
        "initial_kinetic_energy_eV": float(rest_energy * plan.initial_means[-1]),
        "lost": int(engine.m.state["lost"]),
        "energy_gain_eV": changes[2],
        "kick_x_eV": changes[0],
        "kick_y_eV": changes[1],
    }


def _ledger(now: dict[str, Any], initial: float) -> dict[str, float]:
    income = {
        "initial_J": initial,
        "injected_J": now["injected_energy_J"],
        "supplied_J": now["supplied_energy_J"],
    }
    spent = {
        "beam_J": now["beam_energy_J"] + now["extracted_energy_J"],
        "lost_J": now["lost_energy_J"],
        "stored_J": now["mode_energy_J"].sum(),
        "space_charge_J": now["space_charge_energy_J"],
        "dissipated_J": now["dissipated_energy_J"],
    }
    unexplained, scale = sum(spent.values()) - sum(income.values()), sum(map(abs, income.values()))
    ledger = income | spent | {"unexplained_J": unexplained, "relative_error": abs(unexplained) / scale if scale else 0}
    of_beam = spent["beam_J"] + spent["lost_J"] - income["injected_J"]
    exchanged = max(abs(of_beam), abs(unexplained - of_beam))  # the second is what the fields gave or took
    ledger["exchanged_J"] = exchanged
    ledger["exchange_error"] = abs(unexplained) / max(exchanged, ROUND_OFF * scale) if scale else 0
    return {name: float(value) for name, value in ledger.items()}


def _tube(engine: Engine) -> dict[str, float | None]:
    """A klystron's powers. Its output is that of the last undriven cavity with a load, in the latest period."""
    deck, stations = engine.line.deck, [element.station for element in engine.line.elements]
    loads = [
        number
        for number, station in enumerate(stations)
        if station.rates.any() and not any(mode.generator_power for mode in station.spec.mode)
    ]
    output = float(engine.m.cavities["period_load"][loads[-1]]) * engine.line.clock.slot_frequency if loads else 0.0
    drive = sum(mode.generator_power or 0.0 for station in stations for mode in station.spec.mode)
    if output > 0 and drive:
        check_tube_settled(engine.line, loads[-1], engine.time)
    beam = (deck.beam.current or 0.0) * (deck.beam.voltage or 0.0)
    return {
        "beam_power_W": beam,
        "drive_power_W": drive,
        "output_power_W": output,
        "gain_dB": 10 * log10(output / drive) if output > 0 and drive else None,
        "efficiency": output / beam if beam else None,
    }
