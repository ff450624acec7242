"""What is settled when a run starts. A restart builds its machine by the same path, with these figures given."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.cavity.eigenmodes import Reals


class Plan:
    """Lists of figures by subject, in the order in which the builder asks for them."""

    def __init__(self, ranks: Ranks, *, first_release: bool = False) -> None:
        self.ranks = ranks
        # A run or a search of format 1 goes on with the physics that it began with: every drift is stepped, a thin
        # cavity is a short bump of field, space charge is electrostatic, and the reference meets unfilled cavities.
        self.first_release = first_release
        self.warnings: list[str] = []  # those of the set-up
        self.settled: dict[str, list[Reals]] = defaultdict(list)
        self._asked: dict[str, int] = defaultdict(int)

    def settle(self, subject: str, find: Callable[[], ArrayLike]) -> Reals:
        """Collective. The next figures on that subject. If they are not on record, the first rank finds them.

        Ranks on different processors thus agree on them to the last bit.
        """
        listed, number = self.settled[subject], self._asked[subject]
        self._asked[subject] += 1
        if number == len(listed):
            figures = find() if self.ranks.size == 1 else self.ranks.on_root(find)
            listed.append(np.array(figures, float).ravel())
        return listed[number]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        text = "".join(f"{warning}\0" for warning in self.warnings).encode(errors="replace")
        arrays = {
            "plan/first_release": np.array(int(self.first_release)),
            "plan/warnings": np.frombuffer(text, np.uint8),
        }
        for subject, listed in self.settled.items():
            arrays[f"plan/{subject}/figures"] = np.concatenate(listed)
            arrays[f"plan/{subject}/ends"] = np.cumsum([len(figures) for figures in listed])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], ranks: Ranks) -> "Plan":
        plan = cls(ranks, first_release=bool(arrays["plan/first_release"]))
        plan.warnings = arrays["plan/warnings"].tobytes().decode().split("\0")[:-1]
        for name, ends in arrays.items():
            if name.startswith("plan/") and name.endswith("/ends"):
                subject = name.split("/")[1]
                plan.settled[subject] = np.split(arrays[f"plan/{subject}/figures"], ends[:-1])
        return plan
