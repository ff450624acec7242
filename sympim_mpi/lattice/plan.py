"""What is settled when a run starts. A restart builds its machine by the same path, with these figures given."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.cavity.eigenmodes import Reals

T = TypeVar("T")


class Plan:
    """Lists of figures by subject, in the order in which the builder asks for them."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.warnings: list[str] = []  # those of the set-up
        self.settled: dict[str, list[Reals]] = defaultdict(list)
        self._asked: dict[str, int] = defaultdict(int)

    def settle(self, subject: str, find: Callable[[], ArrayLike]) -> Reals:
        """Collective. The next figures on that subject. If they are not on record, the first rank finds them.

        Ranks on different processors thus agree on them to the last bit.
        """
        listed = self.settled[subject]
        number = self._asked[subject]
        self._asked[subject] += 1
        if number == len(listed):
            listed.append(np.array(self.on_first_rank(find), float).ravel())
        return listed[number]

    def on_first_rank(self, find: Callable[[], T]) -> T:
        """Collective. A single rank skips the exchange, which would be paid for each of thousands of cavities."""
        return find() if self.ranks.size == 1 else self.ranks.on_root(find)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        text = "".join(f"{warning}\0" for warning in self.warnings).encode(errors="replace")
        arrays: dict[str, NDArray[Any]] = {"plan/warnings": np.frombuffer(text, np.uint8)}
        for subject, listed in self.settled.items():
            arrays[f"plan/{subject}/figures"] = np.concatenate(listed)
            arrays[f"plan/{subject}/ends"] = np.cumsum([len(figures) for figures in listed])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], ranks: Ranks) -> "Plan":
        plan = cls(ranks)
        plan.warnings = arrays["plan/warnings"].tobytes().decode().split("\0")[:-1]
        for name, ends in arrays.items():
            if name.startswith("plan/") and name.endswith("/ends"):
                subject = name.split("/")[1]
                plan.settled[subject] = np.split(arrays[f"plan/{subject}/figures"], ends[:-1])
        return plan
