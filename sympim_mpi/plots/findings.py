"""The sentences at the top of a run's report that come from its summary."""

from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import STEADY, with_prefix

NO_GROWTH = (
    "No mode is seen to grow exponentially. A slow growth can hide in a short run; the command threshold finds it."
)


def summary_findings(results: Results) -> list[str]:
    if not (summary := results.summary):
        return []
    beam, findings = summary.beam, []
    if (tube := summary.tube) and tube.output_power_W:
        figures = [f"The tube gives {with_prefix(tube.output_power_W, 'W', 4)}"]
        figures += [f"its gain is {tube.gain_dB:.1f} dB"] if tube.gain_dB is not None else []
        figures += [f"its efficiency is {100 * tube.efficiency:.3g} %"] if tube.efficiency else []
        findings.append("; ".join(figures) + ".")
    elif not summary.ring and (gain := beam.energy_gain_eV) and abs(gain) > STEADY * beam.initial_kinetic_energy_eV:
        last = "last " * bool(results.deck and results.deck.beam.train)
        findings.append(
            f"A particle of the {last}bunch starts with {with_prefix(beam.initial_kinetic_energy_eV, 'eV')}, and on "
            f"average {'gains' if gain > 0 else 'loses'} {with_prefix(abs(gain), 'eV')}."
        )
    if beam.lost:
        findings.append(f"{beam.lost:,} macroparticle{' was' if beam.lost == 1 else 's were'} lost.")
    return findings
