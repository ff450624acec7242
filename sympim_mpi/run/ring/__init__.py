"""What a ring's run has recorded, and what its summary says of that."""

from sympim_mpi.run.ring.records import centres_of, with_all_columns
from sympim_mpi.run.ring.summary import describe_ring

__all__ = ["centres_of", "describe_ring", "with_all_columns"]
