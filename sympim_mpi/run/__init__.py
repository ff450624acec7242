"""A run in progress: how it starts and resumes, and what it reports."""

from sympim_mpi.run.tracker import OverdueError, Tracker

__all__ = ["OverdueError", "Tracker"]
