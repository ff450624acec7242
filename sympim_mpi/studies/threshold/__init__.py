"""The beam break-up threshold, from the linear response of the passage maps."""

from sympim_mpi.studies.threshold.search import Search, find_threshold, run_search, search_for

__all__ = ["Search", "find_threshold", "run_search", "search_for"]
