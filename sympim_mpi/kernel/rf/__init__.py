"""The RF system in time: ports, the modes that share one, and the generators' controller."""
