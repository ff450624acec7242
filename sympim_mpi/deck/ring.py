"""The table [ring]."""

import math

from sympim_mpi.deck.key import REQUIRED, key
from sympim_mpi.deck.signatures import RingKeys
from sympim_mpi.deck.values import SEED, Choice, Count, Flag, KeyProblem, Quantity

_DAMPING = Quantity("s", "10 ms", above=0)
_EMITTANCE = Quantity("m", "3 nm", least=0, usual=(0, 1e-4), also={"m rad": 1})
_FEEDBACK = "the damping time of a bunch-by-bunch feedback, which acts on each bunch's centre alone"
_EQUILIBRIA = {"x": "geometric_emittance_x", "y": "geometric_emittance_y", "z": "energy_spread"}


class Ring(RingKeys):
    """Closes the route, so that the beam goes round it."""

    turns: int = key(Count(1), "how many each bunch makes", REQUIRED)
    harmonic: int | None = key(
        Count(1, 10**9),
        "periods of the lowest RF frequency in one turn; if absent, the nearest to the route's flight time",
    )
    revolution_time: float | None = key(
        Quantity("s", "1 us", above=0, usual=(0, 1e-2)), "instead of `harmonic`: the time of one turn"
    )
    kinetic_energy: float | None = key(
        Quantity("eV", "3 GeV", above=0, usual=(1e3, math.inf)), "of the design particle; if absent, the beam's"
    )
    chromatic: bool = key(
        Flag(), "if `true`, each magnet acts at each particle's own energy; otherwise the optics are linear", False
    )
    energy_loss: float = key(Quantity("eV", "500 keV", least=0), "what a particle radiates in one turn", 0.0)
    damping_time_x: float | None = key(
        _DAMPING, "of the betatron and synchrotron amplitudes; if absent, that plane is undamped"
    )
    damping_time_y: float | None = key(
        _DAMPING, "of the betatron and synchrotron amplitudes; if absent, that plane is undamped"
    )
    damping_time_z: float | None = key(
        _DAMPING, "of the betatron and synchrotron amplitudes; if absent, that plane is undamped"
    )
    feedback_time_x: float | None = key(_DAMPING, _FEEDBACK)
    feedback_time_y: float | None = key(_DAMPING, _FEEDBACK)
    feedback_time_z: float | None = key(_DAMPING, _FEEDBACK)
    geometric_emittance_x: float = key(
        _EMITTANCE, "rms, to which radiation leads. Unlike the beam's, they are not normalised", 0.0
    )
    geometric_emittance_y: float = key(
        _EMITTANCE, "rms, to which radiation leads. Unlike the beam's, they are not normalised", 0.0
    )
    energy_spread: float = key(Quantity("", "0.1 %", least=0, below=0.1), "rms of δ, to which radiation leads", 0.0)
    start: str = key(
        Choice("settled", "empty"),
        '`"settled"` begins at the [equilibrium](rings.md#the-start); `"empty"` with modes that no beam has filled',
        "settled",
    )
    seed: int = key(SEED, "seed of the quantum excitation", 0)
    record_every: int | None = key(
        Count(1), "adds the bunches' rows of every such turn to the history, which by default thins them out"
    )

    _exclusive = (("harmonic", "revolution_time"),)

    def _check(self) -> None:
        for plane, name in _EQUILIBRIA.items():
            if self._given(name) and not self._given(f"damping_time_{plane}"):
                raise KeyProblem((name,), f"there is no equilibrium without damping; add damping_time_{plane}")
