"""The beam's accounts of energy. A convoy books its bunches in no fixed order, so the sums are made exactly."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import as_rounded


@inline
def sums_of(account: Any) -> tuple[float, float]:
    return account.total, account.rest


@inline
def with_term(sums: tuple[float, float], energy: float) -> tuple[float, float]:
    """Knuth's sum of two numbers, which also gives the error of its rounding."""
    before, rest = sums
    energy = as_rounded(energy)
    total = before + energy
    added = total - before
    return total, rest + ((before - (total - added)) + (energy - added))


@inline
def credit(account: Any, energy: float) -> None:
    account.total, account.rest = with_term(sums_of(account), energy)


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
