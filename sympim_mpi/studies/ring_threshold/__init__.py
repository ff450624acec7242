"""The stored current at which a ring's beam becomes unstable: from its linear system, or else by tracking."""

from sympim_mpi.studies.ring_threshold.search import RingSearch

__all__ = ["RingSearch"]
