"""What a cavity's designer reads first, for the command `modes`."""

from functools import lru_cache
from math import inf, pi, sqrt
from typing import Any

import numpy as np
from scipy.constants import c, mu_0

from sympim_mpi.builder.walls import WallCavity
from sympim_mpi.cavity.walls.solved import SolvedMode, SolvedWall
from sympim_mpi.deck import Cavity


def describe_wall(key: str, cavity: WallCavity, beta: float) -> dict[str, Any]:
    """For a beam of that speed. An entry of "modes" stands for both polarisations; an infinite figure is None."""
    solved = cavity.solved
    spec = cavity.spec
    loaded = {mode.name: mode.q_loaded for mode in spec.mode}
    frequencies = {name: mode.field.frequency for name, mode, _ in solved.polarised}
    modes = [
        {"name": name, **_figures(mode, spec, beta), "q_loaded": loaded[name]}
        | {"above_cutoff": solved.is_above_cutoff(mode)}
        for name, mode, second in solved.polarised
        if not second
    ]
    tuning = {"from_Hz": solved.untuned_frequency, "to_Hz": spec.tune_to, "radius_change_m": solved.radius_change}
    return {
        "key": key,
        "shape": spec.shape,
        "beta": beta,
        "length_m": solved.wall.z_end - solved.wall.z_start,
        "ends": ["magnetic" if is_magnetic else "metal" for is_magnetic in solved.wall.magnetic],
        "radius_m": solved.wall.radius,
        "aperture_m": solved.wall.bore,
        "series_radius_m": solved.series_radius,
        "tuning": tuning if spec.tune_to else None,
        "fundamental": _fundamental(cavity),
        "modes": modes,
        "matches": [
            {"row": row.name, "frequency_Hz": row.frequency, "q_loaded": row.q_loaded, "mode": name}
            | {"solved_frequency_Hz": frequencies.get(name or "")}
            for row, name in cavity.matches
        ],
    }


def _figures(mode: SolvedMode, spec: Cavity, beta: float) -> dict[str, Any]:
    field = mode.field
    r_over_q = mode.r_over_q(beta)
    figures = {
        "azimuthal": field.azimuthal,
        "frequency_Hz": field.frequency,
        "frequency_error_Hz": mode.frequency_error,
        "r_over_q_Ohm": r_over_q,
        "r_over_q_beta": beta,
        "r_over_q_error_Ohm": mode.r_over_q_error,
        "kick_factor_V_per_C_m": r_over_q * (pi * field.frequency) ** 2 / c if field.azimuthal == 1 else None,
        "geometry_factor_Ohm": mode.geometry_factor,
        "q0": mode.q0(spec.conductivity, spec.surface_resistance),
        "peak_electric_at_1J_V_per_m": mode.peak_electric,
        "peak_magnetic_at_1J_T": mu_0 * mode.peak_magnetic,
    }
    return {name: None if value == inf else value for name, value in figures.items()}


def _fundamental(cavity: WallCavity) -> dict[str, Any] | None:
    solved = cavity.solved
    spec = cavity.spec
    if solved.fundamental is None:
        return None
    name, mode, _ = solved.polarised[solved.fundamental]
    best = _best_beta(solved, solved.fundamental)
    voltage = (2 * pi * mode.field.frequency * mode.r_over_q(best)) ** 0.5
    # From iris to iris. Other walls do not say where their cells end.
    length = solved.wall.z_end - 2 * spec.pipe_length if spec.pipe_length is not None else None
    has_whole_cells = spec.shape == "elliptical" or solved.wall.pipe_radius
    electric = mode.peak_electric / voltage
    magnetic = mu_0 * mode.peak_magnetic / voltage
    if length:
        peaks = {"epk_over_eacc": electric * length, "bpk_over_eacc_mT_per_MV_per_m": 1e9 * magnetic * length}
    else:
        peaks = {"peak_electric_at_1MV_V_per_m": 1e6 * electric, "peak_magnetic_at_1MV_T": 1e6 * magnetic}
    return {
        "name": name,
        "cells": len(solved.wall.cell_edges) - 1,
        "flatness": solved.flatness,
        "best_beta": best,
        "best_r_over_q_Ohm": mode.r_over_q(best),
        "best_voltage_at_1J_V": voltage,
        "active_length_m": length,
        **{name: None if peak == inf else peak for name, peak in peaks.items()},
        "cell_coupling": _cell_coupling(solved, mode.field.frequency) if has_whole_cells else None,
    }


@lru_cache(4)  # the search takes longer than all else in a case of a scan
def _best_beta(solved: SolvedWall, place: int) -> float:
    return solved.polarised[place].mode.best_beta()


def _cell_coupling(solved: SolvedWall, pi_frequency: float) -> float | None:
    """2 (f_π − f_0)/(f_π + f_0) of an endless row of the cells.

    N cells with a flat π mode have the phase advances nπ/N for n = 1…N. Their f² is nearly linear in the cosine of the
    advance, and a little curved by the coupling to the next cell but one. That curve is carried on to the 0 mode.
    """
    cells = len(solved.wall.cell_edges) - 1
    if cells < 2:
        return None
    band = sorted((mode.field.frequency for mode in solved.modes[:cells]), key=lambda f: -abs(f - pi_frequency))
    cosines = np.cos(pi * np.arange(1, cells + 1) / cells)
    zero_frequency = sqrt(np.polynomial.Polynomial.fit(cosines, np.square(band), min(2, cells - 1))(1.0))
    return 2 * (pi_frequency - zero_frequency) / (pi_frequency + zero_frequency)
