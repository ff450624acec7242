"""What a Python user calls: a `Simulation`, the studies as functions, and their results."""
