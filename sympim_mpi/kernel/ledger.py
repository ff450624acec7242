"""The beam's accounts of energy. A convoy books its bunches in no fixed order, so the sums are made exactly."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline


@inline
def credit(account: Any, energy: float) -> None:
    """Knuth's sum of two numbers, which also gives the error of its rounding."""
    total = account.total + energy
    added = total - account.total
    account.rest += (account.total - (total - added)) + (energy - added)
    account.total = total


@inline
def transfer(source: Any, target: Any) -> None:
    """All that an account holds."""
    credit(target, source.total)
    credit(target, source.rest)
    source.total = source.rest = 0.0


@inline
def balance(account: Any) -> float:
    energy: float = account.total + account.rest
    return energy
