"""What a user's type checker makes of the package. Mypy fails here if a line that is marked as wrong passes."""

import sympim_mpi
from sympim_mpi import Beam, Cavity, Deck, Mode, list_modes

mode = Mode(name="a", frequency="1.3 GHz", r_over_q=100)
deck = Deck(beam=Beam(charge=1e-9, gamma=50, points=[[0, 0, 0]]), cavity=[Cavity(shape="lumped", mode=[mode])])
frequency: float | None = deck.replace({"beam.charge": "3 nC"}).cavity[0].mode[0].frequency
list_modes(deck).tables["modes"]

Mode(nme="a")  # type: ignore[call-arg]
Mode(name="a", held="yes")  # type: ignore[arg-type]
Deck()  # type: ignore[call-arg]
charge = deck.beam.chrage  # type: ignore[attr-defined]
sympim_mpi.load_dek("klystron")  # type: ignore[attr-defined]
