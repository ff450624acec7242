"""From a deck to one frozen machine, with its checks and its cost. No other package reads a deck's physics."""

from sympim_mpi.builder.machine import Built, build, check

__all__ = ["Built", "build", "check"]
