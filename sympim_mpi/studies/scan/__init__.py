"""Scans: many cases of one deck, shared among ranks and jobs, with one table of results."""
