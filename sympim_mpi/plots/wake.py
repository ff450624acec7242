"""A cavity's wake potentials and impedances."""

import numpy as np

from sympim_mpi.plots.style import COLOURS, GREY, Picture, label, logarithmic, panels, plain, with_prefix
from sympim_mpi.plots.summary import WakeSummary

_NEAR = 5  # bunch lengths to each side of the centre


def draw_wake(wake: WakeSummary, tables: dict[str, dict[str, np.ndarray]]) -> Picture:
    """A row for the longitudinal wake, and one for the dipole wake if there is any."""
    potential = tables["potential"]
    impedance = tables["impedance"]
    sigma = wake.sigma_z_m
    rows = [("Longitudinal", "V/C", "Ohm", ["z"])]
    if planes := [plane for plane in "xy" if potential[f"W{plane}"].any()]:
        same = np.allclose(potential["Wx"], potential["Wy"], rtol=0, atol=1e-4 * np.abs(potential["Wx"]).max())
        rows.append(("Dipole", "V/C/m", "Ohm/m", planes[:1] if same else planes))
    heading = f"{plain(wake.title, 50)}: " * bool(wake.title)
    heading += f"wake of cavity.{wake.cavity} for a Gaussian bunch of {with_prefix(sigma, 'm', 3)} rms"
    figure, all_axes = panels(heading, len(rows), 3, (13, 0.4 + 3.3 * len(rows)), width_ratios=[1, 1.6, 1.2])
    for (name, unit, ohms, shown), (near, far, spectrum) in zip(rows, all_axes.reshape(-1, 3), strict=True):
        s = potential["s"]
        close = np.abs(s) <= _NEAR * sigma
        parts = {plane: _resistance(impedance, plane) for plane in shown}
        for colour, plane in zip(COLOURS, shown, strict=False):
            suffix = f" in {plane}" * (len(shown) > 1)
            for axes, part in ((near, close), (far, slice(None))):
                thick = potential[f"W{plane}Thick"][part]
                axes.plot(s[part], thick, color=colour, linestyle=":", label=f"In thick tracking{suffix}")
                axes.plot(s[part], potential[f"W{plane}"][part], color=colour, label=f"Wake potential{suffix}")
            spectrum.plot(impedance["f"], parts[plane], color=colour, linewidth=1)
        height = max(np.abs(near.get_ylim())) / potential["density"].max()
        near.fill_between(s[close], height * potential["density"][close], color=GREY, alpha=0.2, label="Bunch")
        near.legend(fontsize="small")
        near.set_title("Along the bunch; the head is on the left")
        far.set_title("Behind the bunch")
        spectrum.set_title(f"Lines are at least {with_prefix(wake.least_line_width_Hz, 'Hz', 3)} wide")
        highest = max(part.max() for part in parts.values())
        if highest > 0:
            logarithmic(spectrum, [highest * 1e-6, highest])
        spectrum.set_xlim(0, 1.1 * wake.highest_frequency_Hz)
        for axes in (near, far):
            label(axes, ("Distance behind the centre", "m"), (f"{name} wake", unit))
        label(spectrum, ("Frequency", "Hz"), (f"{name} impedance, resistive part", ohms))
    return Picture("wake", "The wake potentials of a Gaussian bunch, and the impedances.", figure)


def _resistance(impedance: dict[str, np.ndarray], plane: str) -> np.ndarray:
    """The table's dipole impedance is elegant's, which is −i times the usual one."""
    return impedance["ZzReal"] if plane == "z" else -impedance[f"Z{plane}Imag"]
